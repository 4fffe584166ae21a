"""The table that every format gives, and the way from its rows to links."""

import array
import collections
import decimal
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsparse._base import limits
from jaxsparse._base.advice import option
from jaxsparse.graphs.conversion import Links, link_keys
from jaxsparse.graphs.reading.couplings import FLAGS, MISSING, CouplingColumn, is_number
from jaxsparse.graphs.reading.document import Document
from jaxsparse.graphs.reading.header import Columns, choose_columns
from jaxsparse.graphs.reading.rows import SAMPLE, Row, clean, quote, tidy

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,30}")
_WHOLE_FLOAT = re.compile(r"-?[0-9]{1,30}[.,][0-9]+([eE]\+?[0-9]{1,2})?")
_TWO_WAY_TYPES = {"electrical", "electric", "elec", "ej", "gj", "gap", "undirected", "mutual"} | {
    f"gap{space}junction" for space in ("", " ", "_", "-")
}


class Table(NamedTuple):
    """Rows of one width, each a link."""

    rows: Iterable[Row]
    names: list[str]
    columns: Columns
    nodes: Iterable[str] = ()
    """Names that are nodes even if no link has them."""
    two_way: bool | list[bool] = False
    """Whether the format makes every row, or each row, two-way."""
    is_matrix: bool = False
    """Whether a coupling of 0 means that there is no link."""
    audit: Callable[[Links], None] = lambda links: None
    """Checks what was guessed, once all links are known."""


def named_table(doc: Document, names: list[str], rows: Iterable[Row], **fields: object) -> Table:
    """The table of a format that says which columns are "source" and "target"."""
    rest = iter(rows)
    first = list(rest if isinstance(rows, list) else itertools.islice(rest, SAMPLE))
    ends = names.index("source"), names.index("target")
    columns = choose_columns(doc, names, [cells for _, cells in first], ends)
    return Table(itertools.chain(first, rest), names, columns, **fields)  # type: ignore[arg-type]


def numbered_nodes(size: int) -> Iterator[str]:
    """The names 1 to `size`, which a few bytes of a file can announce."""
    limits.require(limits.Cost(0, 400 * size), f"a graph of {size:,} nodes", "The file says so.")
    return map(str, range(1, size + 1))


def counted_rows(
    rows: Iterable[Row], width: int, size: int, count: int, announced: int, two_way: bool
) -> Iterator[Row]:
    """Two node numbers and a weight per row, checked against the line that `announced` them."""
    plain = option(format="edges", skip=announced, **({"undirected": True} if two_way else {}))
    advice = f"To read the rows as they stand, without nodes that lack links, pass {plain}"
    found = 0
    for line, raw in rows:
        cells = tidy(raw)
        ends = [int(cell) if cell.isdecimal() else 0 for cell in cells[:2]]
        if len(cells) != width or not 1 <= min(ends) <= max(ends) <= size:
            raise ValueError(
                f"line {line}: the row {quote(cells)} should have {width} numbers, the first two "
                f"from 1 to {size}. {advice}"
            )
        found += 1
        yield line, [*map(str, ends), *(cells[2:] or ["1"])]
    if found != count:
        raise ValueError(
            f"line {announced} announces {count} links, but there are {found}: the file may be "
            f"truncated. {advice}"
        )


def collect(table: Table, doc: Document) -> Links:
    """One link per row, with the nodes numbered in the order of their sorted labels."""
    source, target, factors, flags = table.columns
    rest = iter(table.rows)
    first = list(itertools.islice(rest, SAMPLE))
    texts = _text_columns(first, table.columns)
    types = _TWO_WAY_TYPES if doc.two_way is None else {kind.casefold() for kind in doc.two_way}
    typed: dict[str, list[int]] = collections.defaultdict(list)
    values = {
        index: CouplingColumn(
            doc.vocabulary.with_defaults(FLAGS if index in flags else {}),
            doc.decimal,
            doc.dialect.delimiter,
        )
        for index in factors + flags
    }
    readers = [(index, column.add) for index, column in values.items()]
    numbers: dict[str, int] = collections.defaultdict(itertools.count().__next__)
    spell = (lambda cell: clean(cell).casefold()) if doc.fold_case else clean
    heading = [name.casefold() for name in table.names]
    ends = array.array("i")
    # Cells that have passed the checks below, so that most rows cost two look-ups.
    known: dict[str, int] = {}
    for line, cells in itertools.chain(first, rest):
        start, end = known.get(cells[source]), known.get(cells[target])
        if start is None or end is None:
            names = spell(cells[source]), spell(cells[target])
            # Files that were joined end to end have their header again in the middle.
            if names[0].casefold() in heading and [*map(str.casefold, tidy(cells))] == heading:
                continue
            if not all(names) or "\n" in names[0] + names[1]:
                if not tidy(cells):
                    continue
                problem = "has a line break in a name" if all(names) else "lacks a source or target"
                raise ValueError(f"line {line}: the row {quote(cells)} {problem}")
            start = known[cells[source]] = numbers[names[0]]
            end = known[cells[target]] = numbers[names[1]]
        for index in texts:
            if (kind := cells[index].strip().casefold()) in types:
                typed[kind].append(len(ends) // 2)
        ends.append(start)
        ends.append(end)
        for index, add in readers:
            add(cells[index], line)
    for name in table.nodes:
        numbers.setdefault(spell(name), len(numbers))
    if not numbers:
        raise ValueError("there are no links, and no nodes")

    couplings = np.ones(len(ends) // 2)
    for index in factors:
        couplings *= values[index].finish()
    if flags:
        couplings *= values[flags[0]].finish() - values[flags[1]].finish()
    labels, ranks = _sorted_labels(list(numbers))
    nodes = ranks[np.array(ends)]
    links = Links(nodes[::2], nodes[1::2], couplings, labels)
    links = links._replace(two_way=np.array(table.two_way, bool))
    two_way = links.two_way | _typed_two_way(links, typed, doc)
    table.audit(links)
    _note_doubtful_names(set(numbers), doc.notes)
    kept = couplings != 0 if table.is_matrix else slice(None)
    return Links(links.sources[kept], links.targets[kept], couplings[kept], labels, two_way[kept])


def _text_columns(rows: list[Row], columns: Columns) -> list[int]:
    """The columns that could hold a row's type."""
    cells = zip(*(cells for _, cells in rows), strict=False)
    worded = (
        i for i, column in enumerate(cells) if not all(map(is_number, tidy({*column}) or [""]))
    )
    return [index for index in worded if index not in (columns.source, columns.target)]


def _typed_two_way(links: Links, typed: dict[str, list[int]], doc: Document) -> np.ndarray:
    """The rows of the user's two-way types, unless their reverse is listed with the same type."""
    for kind in doc.two_way or ():
        if kind.casefold() not in typed:
            raise ValueError(f"{option(two_way=kind)} matches no row: no cell holds that word")
    lonely = np.zeros(links.sources.size, bool)
    for rows in typed.values():
        ends, size = (links.sources[rows], links.targets[rows]), len(links.labels)
        lonely[rows] |= ~np.isin(link_keys(*ends, size), link_keys(*ends[::-1], size))
    lonely &= ~np.asarray(links.two_way)
    if doc.two_way is None and lonely.any():
        kinds = tuple(typed) if len(typed) > 1 else next(iter(typed))
        doc.notes.append(
            f"{lonely.sum()} row(s) of type {kinds!r} have no reverse, and were read as one-way "
            f"links; pass {option(two_way=kinds)} to add it, or {option(two_way=False)}"
        )
    return lonely & (doc.two_way is not None)


def whole_number(name: str) -> int | None:
    """7 for "7" and "7.0e+00", but not for "007", which is a name."""
    if _INTEGER.fullmatch(name):
        return int(name)
    if _WHOLE_FLOAT.fullmatch(name) and not re.fullmatch(r"[1-9]\d{0,2}[.,]000", name):
        value = decimal.Decimal(name.replace(",", "."))
        return int(value) if value == int(value) else None
    return None


def _sorted_labels(names: list[str]) -> tuple[list, np.ndarray]:
    """The labels in order, as integers if they all are, and each name's place among them."""
    whole = list(itertools.takewhile(lambda n: n is not None, map(whole_number, names)))
    values: list = whole if len(whole) == len(names) else names
    labels = sorted(set(values))
    rank = {label: index for index, label in enumerate(labels)}
    return labels, np.array([rank[value] for value in values], np.int32)


def _note_doubtful_names(nodes: set[str], notes: list[str]) -> None:
    if missing := sorted(name for name in nodes if name.casefold() in MISSING):
        notes.append(f"{missing} may mark missing values, but were read as names of nodes")
    if len({name.casefold() for name in nodes}) < len(nodes):
        spellings = {name.casefold(): name for name in sorted(nodes)}
        twin = min(nodes - set(spellings.values()))
        notes.append(
            f"{len(nodes) - len(spellings)} name(s) differ from another only in letter case, such "
            f"as {twin!r} and {spellings[twin.casefold()]!r}, and were read as different nodes; "
            f"pass {option(fold_case=True)} to join them"
        )
