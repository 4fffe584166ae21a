"""`read_graph`: its options, and the order of its stages."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence

from jaxsparse._base import archive, checks
from jaxsparse._base.advice import option
from jaxsparse._base.limits import TooLargeError
from jaxsparse.graphs.conversion import ROWS, SELF_LINKS, merge
from jaxsparse.graphs.graph import Graph
from jaxsparse.graphs.reading import text
from jaxsparse.graphs.reading.couplings import Vocabulary
from jaxsparse.graphs.reading.document import Column, Document
from jaxsparse.graphs.reading.formats import READERS, recognise
from jaxsparse.graphs.reading.selection import selected
from jaxsparse.graphs.reading.table import collect

FORMATS = (*READERS, "xlsx")


def read_graph(
    path: str | os.PathLike,
    format: str | None = None,
    fold_case: bool = False,
    *,
    source: Column | None = None,
    target: Column | None = None,
    coupling: Column | Sequence[Column] | None = None,
    words: Mapping[str, float] | None = None,
    signs_only: bool = False,
    undirected: bool = False,
    two_way: str | Sequence[str] | bool | None = None,
    where: Mapping[Column, str | Sequence[str]] | None = None,
    self_links: str = "drop",
    rows: str | None = None,
    sheet: int | str | None = None,
    header: bool | None = None,
    skip: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    comments: str | Sequence[str] = ("#", "%", "//"),
    encoding: str | None = None,
    max_bytes: int = 500_000_000,
) -> Graph:
    """Read a network file. Each link runs from its source into its target's field.

    The format, compression, encoding, delimiter, header and decimal mark are found from the name
    and the content. Repeated links are summed and self-links dropped, with a warning that counts
    them. A guess is a warning that names the option which settles it, and a row that cannot be
    read is an error that gives its line.

    Args:
        format: "edges" (one link per row), "sif", "topo", "konect", "gset", "mtx", "matrix",
            "gml", "graphml", "gexf", "pajek" or "xlsx".
        fold_case: join names that differ only in letter case. The labels are then in lower case.
        source, target: columns, by name or by number from 0. By default the header decides, and
            otherwise they are the first two.
        coupling: the column of couplings, several columns to multiply, or False to set every
            coupling to 1. By default the header decides, and otherwise it is the third. A pair of
            flags, such as is_stimulation and is_inhibition, gives their difference. In GML and
            GraphML the columns are the edges' attributes.
        words: values of words in that column, such as `{"dual": 0}`. Signs, and words such as
            activation and repression, are known.
        signs_only: keep only the sign of each link's summed coupling.
        undirected: let each row give a link in both directions.
        two_way: the types of row, such as "electrical", that also give their reverse where the
            file does not list it. False for none.
        where: keep only the rows with one of these values in each of these columns, as in
            `{"Type": ["S", "Sp", "EJ"]}`.
        self_links: "keep" makes self-links the graph's `self_couplings`.
        rows: whether the rows of a matrix are its "sources", the default, or its "targets".
        sheet: the sheet of a workbook, by name or by number from 0. The default is the first
            that holds a table.
        header: whether there is a header row.
        skip: the number of lines to pass over first.
        delimiter: one character; " " means any run of spaces and tabs.
        decimal: "." or ",".
        comments: what a comment line starts with; `()` for no comments.
        encoding: the code page of a file without a byte-order mark.
        max_bytes: the largest text accepted, after decompression.

    Returns:
        A `Graph` with its nodes in the order of their sorted names, which `.labels` keeps.

    >>> from pathlib import Path
    >>> _ = Path("genes.csv").write_text("from,to,effect\\ncrp,araC,activation\\naraC,araB,-\\n")
    >>> graph = js.read_graph("genes.csv")
    >>> graph.labels, graph.sources.tolist(), graph.targets.tolist(), graph.couplings.tolist()
    (('araB', 'araC', 'crp'), [1, 2], [0, 1], [-1.0, 1.0])
    """
    file = archive.as_path(path)
    notes: list[str] = []
    options = {
        "vocabulary": Vocabulary(words),
        "fold_case": checks.flag("fold_case", fold_case),
        "source": None if source is None else name_or_number("source", source),
        "target": None if target is None else name_or_number("target", target),
        "coupling": _several("coupling", coupling, name_or_number),
        "two_way": () if checks.flag("undirected", undirected) else _several("two_way", two_way),
        "where": _conditions(where),
        "matrix_rows": None if rows is None else checks.choice("rows", rows, ROWS),
        "header": None if header is None else checks.flag("header", header),
        "skip": checks.integer("skip", skip),
        "decimal": decimal,
        "comments": _several("comments", comments) or (),
    }
    format = None if format is None else checks.choice("format", format, FORMATS)
    sheet = None if sheet is None else name_or_number("sheet", sheet)
    signs_only = checks.flag("signs_only", signs_only)
    max_bytes = checks.integer("max_bytes", max_bytes, 1)
    checks.choice("self_links", self_links, SELF_LINKS)
    check_text_options(delimiter, decimal, encoding)

    try:
        data = text.read_bytes(file, max_bytes)
        if format == "xlsx" or sheet is not None or text.is_packed(data):
            data = text.sheet_as_text(file, data, sheet, max_bytes, notes)
            format, encoding, delimiter = None if format == "xlsx" else format, "utf-8", "\t"
        codec = text.find_encoding(data, encoding)
        suffixes = [suffix.lower() for suffix in file.suffixes]
        doc = Document(
            data,
            codec.name,
            suffixes,
            format=format,
            delimiter=delimiter,
            notes=notes,
            **options,  # type: ignore[arg-type]
        )
        table = READERS[format or recognise(doc)](doc)
        if rows and not table.is_matrix:
            raise ValueError(f"{option(rows=rows)} is for matrices, and this is not read as one")
        links = collect(selected(table, doc), doc)
        if not all(str(label).isascii() for label in links.labels):
            if codec.error:
                raise ValueError(codec.error)
            notes += [codec.note] if codec.note else []
        links = links._replace(two_way=links.two_way | undirected)
        graph = Graph(**merge(links, notes, self_links, signs_only))
    except TooLargeError:
        raise
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    for note in notes:
        warnings.warn(f"{file.name}: {note}", stacklevel=2)
    return graph


def check_text_options(delimiter: object, decimal: object, encoding: object) -> None:
    """Check the options that every reader of text has. Each may be None."""
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in "\"'\r\n"
    ):
        raise ValueError(f"delimiter must be one character, not a quote, got {delimiter!r}")
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if encoding is not None:
        checks.instance("encoding", encoding, str, "a string")


def name_or_number(name: str, value: object) -> Column:
    """A checked column or sheet."""
    return value if isinstance(value, str) else checks.integer(name, value)


def _conditions(where: object) -> dict[Column, tuple[str, ...]]:
    if where is None:
        return {}
    if not isinstance(where, Mapping):
        raise TypeError(
            f"where must be a dict from columns to values, got {checks.describe(where)}"
        )
    several = list | tuple | set | frozenset
    return {
        name_or_number("a column of where", column): tuple(
            map(str, values if isinstance(values, several) else [values])
        )
        for column, values in where.items()
    }


def _string(name: str, value: object) -> str:
    return checks.instance(name, value, str, "a string, or several")


def _several(
    name: str, value: object, check: Callable[[str, object], Column] = _string
) -> tuple | None:
    """One value or many as a tuple. False and the empty string stand for none."""
    if value is None or value is False:
        return None if value is None else ()
    items = value if isinstance(value, list | tuple) else [value]
    return tuple(check(name, item) for item in items if item != "")
