"""`read_graph`: its options, and the order of its stages."""

import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from jaxsparse._base import archive, checks
from jaxsparse._base.limits import TooLargeError
from jaxsparse.graphs.conversion import SELF_LINKS, Links, merge
from jaxsparse.graphs.graph import Graph
from jaxsparse.graphs.reading import links, text
from jaxsparse.graphs.reading.couplings import CouplingColumn, Vocabulary
from jaxsparse.graphs.reading.layout import Choices, Layout, find_layout
from jaxsparse.graphs.reading.rows import SAMPLE, Dialect, find_dialect, tidy

Column = int | str


def read_graph(
    path: str | os.PathLike,
    *,
    source: Column | None = None,
    target: Column | None = None,
    coupling: Column | Sequence[Column] | None = None,
    words: Mapping[str, float] | None = None,
    signs_only: bool = False,
    undirected: bool = False,
    self_links: str = "drop",
    header: bool | None = None,
    skip: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    comments: str | Sequence[str] = ("#", "%", "//"),
    encoding: str | None = None,
    max_bytes: int = 500_000_000,
) -> Graph:
    """Read an edge list: one link per row, from its source into its target's field.

    Compression, encoding, delimiter, header and decimal mark are found from the content. Nodes
    are numbered in the order of their sorted names, which `.labels` keeps. Repeated links are
    summed and self-links dropped, with a warning that counts them. Any other row that cannot be
    read is an error that gives its line.

    Args:
        source, target: columns, by name or by number from 0. By default the header decides, and
            otherwise they are the first two.
        coupling: the column of couplings, several columns to multiply, or False to set every
            coupling to 1. By default the header decides, and otherwise it is the third.
        words: values of words in that column, such as `{"dual": 0}`. Signs, and words such as
            activation and repression, are known.
        signs_only: keep only the sign of each link's summed coupling.
        undirected: let each row give a link in both directions.
        self_links: "keep" makes them the graph's `self_couplings`.
        header: whether there is a header row.
        skip: the number of lines to pass over first.
        delimiter: one character; " " means any run of spaces and tabs.
        decimal: "." or ",".
        comments: what a comment line starts with; `()` for no comments.
        encoding: the code page of a file without a byte-order mark.
        max_bytes: the largest text accepted, after decompression.

    >>> from pathlib import Path
    >>> _ = Path("genes.csv").write_text("from,to,effect\\ncrp,araC,activation\\naraC,araB,-\\n")
    >>> graph = js.read_graph("genes.csv")
    >>> graph.labels, graph.sources.tolist(), graph.targets.tolist(), graph.couplings.tolist()
    (('araB', 'araC', 'crp'), [1, 2], [0, 1], [-1.0, 1.0])
    """
    file = archive.as_path(path)
    choices = Choices(
        None if header is None else checks.flag("header", header),
        None if source is None else _column("source", source),
        None if target is None else _column("target", target),
        _coupling_columns(coupling),
    )
    vocabulary = Vocabulary(words)
    signs_only = checks.flag("signs_only", signs_only)
    undirected = checks.flag("undirected", undirected)
    skip, max_bytes = checks.integer("skip", skip), checks.integer("max_bytes", max_bytes, 1)
    checks.choice("self_links", self_links, SELF_LINKS)
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in "\"'\r\n"
    ):
        raise ValueError(f"delimiter must be one character, not a quote, got {delimiter!r}")
    if encoding is not None:
        checks.instance("encoding", encoding, str, "a string")
    markers = comments if isinstance(comments, list | tuple) else [comments]
    markers = tuple(checks.instance("comments", m, str, "strings") for m in markers if m)

    notes: list[str] = []
    try:
        data = text.read_bytes(file, max_bytes)
        codec = text.find_encoding(data, encoding)
        lines = text.lines(data, codec.name)
        dialect = find_dialect(lines, delimiter, markers, skip, vocabulary.is_coupling)
        found = _read_links(data, codec.name, dialect, choices, vocabulary, decimal, notes)
        if not all(str(label).isascii() for label in found.labels):
            if codec.error:
                raise ValueError(codec.error)
            notes += [codec.note] if codec.note else []
        graph = Graph(**merge(Links(*found, undirected), notes, self_links, signs_only))
    except TooLargeError:
        raise
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    for note in notes:
        warnings.warn(f"{file.name}: {note}", stacklevel=2)
    return graph


def _column(name: str, value: Any) -> Column:
    return value if isinstance(value, str) else checks.integer(name, value)


def _coupling_columns(coupling: Any) -> tuple[Column, ...] | None:
    if coupling is None or coupling is False:
        return None if coupling is None else ()
    several = coupling if isinstance(coupling, list | tuple) else [coupling]
    return tuple(_column("coupling", column) for column in several)


def _read_links(
    data: bytes,
    encoding: str,
    dialect: Dialect,
    choices: Choices,
    vocabulary: Vocabulary,
    decimal: str | None,
    notes: list[str],
) -> links.Links:
    remarks: list[tuple[int, str]] = []
    rows = dialect.rows(text.lines(data, encoding), lambda *remark: remarks.append(remark))
    sample = list(itertools.islice(rows, SAMPLE))
    layout = find_layout(sample, remarks, dialect, choices, vocabulary.is_coupling, notes)
    columns = {i: CouplingColumn(vocabulary, decimal, dialect.delimiter) for i in layout.coupling}
    ragged = None not in (choices.source, choices.target, choices.coupling)
    found = links.collect(itertools.chain(sample, rows), layout, dialect, columns, ragged)
    notes += links.audit(found, layout, choices.header is None, vocabulary.is_coupling)
    hidden = [remark for remark in remarks if _is_link(remark, layout, dialect, vocabulary)]
    if hidden:
        line, content = hidden[0]
        notes.append(
            f"{len(hidden)} comment line(s) look like links, the first being line {line}, "
            f"{content[:60]!r}; if names start with {content[0]!r}, pass comments=()"
        )
    return found


def _is_link(
    remark: tuple[int, str], layout: Layout, dialect: Dialect, vocabulary: Vocabulary
) -> bool:
    """Whether a comment could be a row whose first name starts like one, such as a hashtag."""
    line, content = remark
    cells = tidy(dialect.split(content[:2000]))
    if len(cells) != layout.width or not content.lstrip("#%/")[:1].strip():
        return False
    if layout.names and not layout.coupling and line < layout.first_line:
        return False
    return all(vocabulary.is_coupling(cells[column]) for column in layout.coupling)
