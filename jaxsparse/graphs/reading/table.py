"""The table that every format gives, and the way from its rows to links."""

import array
import collections
import decimal
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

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


class LinkTable(NamedTuple):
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


def named_table(
    doc: Document, names: list[str], rows: Iterable[Row], **fields: object
) -> LinkTable:
    """The table of a format that says which columns are "source" and "target"."""
    rest = iter(rows)
    first = list(rest if isinstance(rows, list) else itertools.islice(rest, SAMPLE))
    ends = names.index("source"), names.index("target")
    columns = choose_columns(doc, names, [cells for _, cells in first], ends)
    return LinkTable(itertools.chain(first, rest), names, columns, **fields)  # type: ignore[arg-type]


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


class _NodeNumbers:
    """Numbers the nodes in the order in which they appear."""

    def __init__(self, table: LinkTable, fold_case: bool) -> None:
        self.numbers: dict[str, int] = {}
        self.by_cell: dict[str, int] = {}
        """The cells that have passed `ends_of`, so that most rows cost two look-ups."""
        self._fold_case = fold_case
        self._columns = table.columns.source, table.columns.target
        self._heading = [name.casefold() for name in table.names]

    def number(self, cell: str) -> int:
        return self.numbers.setdefault(self._name(cell), len(self.numbers))

    def ends_of(self, line: int, cells: list[str]) -> list[int] | None:
        """The source and target of a row, or None if it is no link."""
        ends = [cells[column] for column in self._columns]
        source, target = map(self._name, ends)
        # Files that were joined end to end have their header again in the middle.
        in_heading = source.casefold() in self._heading
        if in_heading and [*map(str.casefold, tidy(cells))] == self._heading:
            return None
        if not (source and target):
            if not tidy(cells):
                return None
            raise ValueError(f"line {line}: the row {quote(cells)} lacks a source or target")
        if "\n" in source + target:
            raise ValueError(f"line {line}: the row {quote(cells)} has a line break in a name")
        numbers = [self.numbers.setdefault(name, len(self.numbers)) for name in (source, target)]
        self.by_cell.update(zip(ends, numbers, strict=True))
        return numbers

    def _name(self, cell: str) -> str:
        return clean(cell).casefold() if self._fold_case else clean(cell)


def collect(table: LinkTable, doc: Document) -> Links:
    """One link per row, with the nodes numbered in the order of their sorted labels."""
    source, target, _, _ = table.columns
    rest = iter(table.rows)
    first = list(itertools.islice(rest, SAMPLE))
    texts = text_columns(first, table.columns)
    types = _TWO_WAY_TYPES if doc.two_way is None else {kind.casefold() for kind in doc.two_way}
    typed: dict[str, list[int]] = collections.defaultdict(list)
    values = _coupling_columns(table.columns, doc)
    readers = [(index, column.add) for index, column in values.items()]
    nodes, ends = _NodeNumbers(table, doc.fold_case), array.array("i")
    known = nodes.by_cell.get
    for line, cells in itertools.chain(first, rest):
        pair: Any = known(cells[source]), known(cells[target])
        if None in pair and not (pair := nodes.ends_of(line, cells)):
            continue
        for index in texts:
            if (kind := cells[index].strip().casefold()) in types:
                typed[kind].append(len(ends) // 2)
        ends.extend(pair)
        for index, add in readers:
            add(cells[index], line)
    for name in table.nodes:
        nodes.number(name)
    if not nodes.numbers:
        raise ValueError("there are no links, and no nodes")

    couplings = _couplings(table.columns, values, len(ends) // 2)
    labels, ranks = _sorted_labels(list(nodes.numbers))
    sources, targets = ranks[np.array(ends)].reshape(-1, 2).T
    links = Links(sources, targets, couplings, labels)
    links = links._replace(two_way=np.array(table.two_way, bool))
    two_way = links.two_way | _typed_two_way(links, typed, doc)
    table.audit(links)
    _note_doubtful_names(set(nodes.numbers), doc.notes)
    kept = couplings != 0 if table.is_matrix else slice(None)
    return Links(sources[kept], targets[kept], couplings[kept], labels, two_way[kept])


def _coupling_columns(columns: Columns, doc: Document) -> dict[int, CouplingColumn]:
    """An empty collector for each column that enters the coupling."""
    vocabularies = dict.fromkeys(columns.factors, doc.vocabulary)
    vocabularies |= dict.fromkeys(columns.flags, doc.vocabulary.with_defaults(FLAGS))
    return {
        index: CouplingColumn(vocabulary, doc.decimal, doc.dialect.delimiter)
        for index, vocabulary in vocabularies.items()
    }


def _couplings(columns: Columns, values: dict[int, CouplingColumn], count: int) -> np.ndarray:
    couplings = np.ones(count)
    for index in columns.factors:
        couplings *= values[index].finish()
    if columns.flags:
        up, down = (values[index].finish() for index in columns.flags)
        couplings *= up - down
    return couplings


def text_columns(rows: list[Row], columns: Columns) -> list[int]:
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
    if twins := case_twins(nodes):
        notes.append(f"{twins}; pass {option(fold_case=True)} to join them")


def case_twins(nodes: set[str]) -> str | None:
    """A note on the names that differ only in letter case, if there are any."""
    if len({name.casefold() for name in nodes}) == len(nodes):
        return None
    spellings = {name.casefold(): name for name in sorted(nodes)}
    twin = min(nodes - set(spellings.values()))
    return (
        f"{len(nodes) - len(spellings)} name(s) differ from another only in letter case, such "
        f"as {twin!r} and {spellings[twin.casefold()]!r}, and were read as different nodes"
    )
