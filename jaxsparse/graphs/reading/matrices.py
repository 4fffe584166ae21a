"""Adjacency matrices: dense ones, with or without names, and Matrix Market."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxsparse._base.advice import option
from jaxsparse.graphs.reading.couplings import MISSING, is_number
from jaxsparse.graphs.reading.document import Document
from jaxsparse.graphs.reading.header import is_header, role_in
from jaxsparse.graphs.reading.rows import SAMPLE, Row, clean, quote, tidy
from jaxsparse.graphs.reading.table import (
    LinkTable,
    counted_rows,
    named_table,
    numbered_nodes,
    whole_number,
)

_SMALL = 4
"""The widest that a plain edge list gets: two nodes, a coupling and a time."""
_WIDEST_MARGIN = 4
_ZERO = re.compile(r"\s*([+-]?(0+[.,]?0*|[.,]0+)([eE][+-]?\d+)?)?\s*")
_BANNER = re.compile(
    r"\s*%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    r"(general|symmetric|hermitian|skew-symmetric)\b"
)


def _table(
    doc: Document, entries: Iterable[Row], nodes: Iterable[str], two_way: bool, otherwise: str = ""
) -> LinkTable:
    """The table of entries [row, column, value], saying which way they were read."""
    if doc.matrix_rows is None and not two_way:
        doc.notes.append(
            "this was read as a matrix whose rows are sources, so that entry [i, j] feeds i into "
            f"j; pass {option(rows='sources')} if that is right, or {option(rows='targets')} for "
            f"a coupling matrix J_ij{otherwise}"
        )
    ends = ["target", "source"] if doc.matrix_rows == "targets" else ["source", "target"]
    links = (entry for entry in entries if entry[1][2] != "0" and not _ZERO.fullmatch(entry[1][2]))
    return named_table(doc, [*ends, "weight"], links, nodes=nodes, two_way=two_way, is_matrix=True)


class _Frame(NamedTuple):
    """Where a dense matrix has its names.

    corner   top   top   top        The corner, the top and the side may each be absent.
    side     entries ...
    side     entries ...
    """

    heading: list[str]
    """The row that holds the names across the top, or nothing."""
    top: list[str]
    rows: list[Row]
    """The first rows below the top."""
    has_side: bool
    margin: int = 0
    """The columns before the side, which name groups of nodes."""
    rows_are: str | None = None
    """What words in the margins say: "sources" or "targets"."""

    def name(self, cells: list[str]) -> str:
        return clean("".join(cells[self.margin : self.margin + 1]))

    def entries(self, cells: list[str]) -> list[str]:
        return cells[self.margin + 1 :] if self.has_side else cells


def _is_entry(cell: str, doc: Document) -> bool:
    return not cell or cell.casefold() in MISSING or doc.vocabulary.is_coupling(cell)


def _all_entries(cells: list[str], doc: Document) -> bool:
    return all(_is_entry(cell, doc) for cell in cells)


def _frame(doc: Document) -> _Frame:
    """The frame that the first rows suggest."""
    return (doc.header is not False and _frame_in_margins(doc)) or _plain_frame(doc)


def _frame_in_margins(doc: Document) -> _Frame | None:
    """The frame of a matrix with groups of nodes above it or beside it, as connectomes have.

    Its top and side are the row and the column that share their names.
    """
    for above, margin in itertools.product(range(_WIDEST_MARGIN + 1), repeat=2):
        if not (above or margin) or len(doc.sample) < above + 3:
            continue
        (_, heading), *rows = doc.sample[above:]
        frame = _Frame(heading, heading[margin + 1 :], rows, True, margin)
        side = {frame.name(cells) for _, cells in rows}
        shared = {name for name in side & {*frame.top} if not _is_entry(name, doc)}
        alike = len(shared) >= max(2, min(len(frame.top), len(rows)) / 2)
        if alike and frame.name(heading) not in shared and "" not in frame.top:
            of_columns = role_in([cell for _, cells in doc.sample[:above] for cell in cells])
            of_rows = role_in([cell for _, cells in rows for cell in cells[:margin]])
            # A word above the matrix alone could be any title.
            stated = of_rows and of_rows != of_columns
            return frame._replace(rows_are=of_rows if stated else None)
    return None


def _plain_frame(doc: Document) -> _Frame:
    """The frame without margins: skip any titles, then judge the first row and first column."""
    # The later rows give the width, since titles and a top without its corner are shorter.
    width = max(len(cells) for _, cells in doc.sample[len(doc.sample) // 2 :])
    # A title is shorter than a row of names without its corner, and starts with a word.
    short = itertools.takewhile(lambda row: len(row[1]) < width - 1, doc.sample)
    titles = sum(not is_number(cells[0]) for _, cells in short)
    rows = doc.sample[titles:]

    first, side = rows[0][1], [cells[0] for _, cells in rows[1:]]
    has_corner = len(first) >= width
    across = first[1:] if has_corner else first
    alike = _named_alike(across, side, numeric_corner=has_corner and is_number(first[0]))
    side_has_names = alike or not _all_entries(side, doc)

    has_top = doc.header
    if has_top is None:
        has_top = (
            alike
            or not _all_entries(first[1:], doc)
            or (side_has_names and not first[0])
            or _numbers_the_columns(first, width, len(side))
        )
    if not has_top:
        return _Frame([], [], rows, has_side=not _is_entry(first[0], doc))
    has_side = side_has_names or not has_corner or not first[0]
    return _Frame(first, across if has_side else first, rows[1:], has_side)


def _named_alike(across: list[str], side: list[str], numeric_corner: bool) -> bool:
    """Whether the first column repeats the first row, which makes names even of numbers."""
    distinct = len({*side}) == len(side) and len({*across}) == len(across)
    could_be_chance = numeric_corner and len(side) < _SMALL
    return distinct and {*side} <= {*across} and not could_be_chance


def _numbers_the_columns(first: list[str], width: int, rows_below: int) -> bool:
    """Whether the first row counts from 0 or 1, and the rest is square as far as it is sampled."""
    counts = any(first == [str(start + n) for n in range(width)] for start in (0, 1))
    return counts and rows_below == min(width, SAMPLE - 1)


def is_matrix(doc: Document) -> bool:
    """Whether the rows hold couplings, and are square or named alike on both axes."""
    if doc.matrix_rows or len(doc.sample) < 3:
        return bool(doc.matrix_rows)
    frame = _frame(doc)
    body = [frame.entries(cells) for _, cells in frame.rows]
    if not body:
        return False
    side = {frame.name(cells) for _, cells in frame.rows} if frame.has_side else set()
    shared_names = sum(not is_number(name) for name in side & {*frame.top})
    counts = collections.Counter(itertools.chain(*body))
    odd_cells = sum(count for cell, count in counts.items() if not _is_entry(cell, doc))

    # A few odd cells should be errors in a matrix, and not make an edge list of it. Names that
    # both axes share excuse more of them. An edge list of names has at least one in every row.
    excused = counts.total() / 4 if shared_names > 1 else len(body) // 3
    if odd_cells > excused:
        return False
    if shared_names >= (2 if odd_cells else 1) or (frame.top and side == {*frame.top}):
        return True

    # The names settle nothing, so the shape must.
    if is_header((frame.heading or frame.rows[0][1])[:_SMALL], doc):
        return False
    size = len(frame.top) or max(map(len, body))
    if size > _SMALL:
        return _SMALL < len(body) <= size  # The sample may end before the last row.
    return size == len(body) and not odd_cells and _unlike_links(body)


def _unlike_links(square: list[list[str]]) -> bool:
    """A small square could be an edge list, but hardly with these nodes or an empty diagonal."""
    nodes = {whole_number(cell) for cells in square for cell in cells[:2]}
    unlikely_nodes = None in nodes or -1 in nodes or nodes <= {0, 1}
    diagonal = "".join(cells[i] for i, cells in enumerate(square) if i < len(cells))
    return unlikely_nodes or not diagonal.strip("0.,e+-")


def read_dense(doc: Document) -> LinkTable:
    """A row per node. With names on both axes, the two may differ in order and in members."""
    frame = _frame(doc) if doc.sample else None
    if not (frame and frame.rows):
        raise ValueError("the matrix has no rows")

    def body() -> Iterator[Row]:
        return (row for row in doc.rows() if row[0] >= frame.rows[0][0])

    first_cells = [frame.name(cells) for _, cells in body()]
    count = len(first_cells)
    side, top = _names(first_cells if frame.has_side else [], frame.top, count)
    if unmatched := len({*side} ^ {*top}):
        doc.notes.append(f"{unmatched} name(s) stand on only one axis of the matrix")
    if frame.rows_are and doc.matrix_rows is None:
        doc.matrix_rows = frame.rows_are
        doc.notes.append(
            f"the rows were read as {frame.rows_are}, as the margin says; pass "
            f"{option(rows=frame.rows_are)} if that is right"
        )
    as_links = f". For one link per row, pass {option(format='edges')}"

    def entries() -> Iterator[Row]:
        for name, (line, row) in zip(side, body(), strict=False):
            cells = frame.entries(row)
            if len(side) != count or len(cells) < len(top) or tidy(cells[len(top) :]):
                raise ValueError(
                    f"line {line}: a matrix must be square, or have names on both axes, but one of "
                    f"its {count} rows has {len(cells)} entries{as_links}"
                )
            yield from ((line, [name, *entry]) for entry in zip(top, cells, strict=False))

    return _table(doc, entries(), side + top, False, "" if frame.has_side else as_links)


def _names(side: list[str], top: list[str], count: int) -> tuple[list[str], list[str]]:
    """The nodes of the `count` rows and of the columns. An axis without names takes the other's."""
    # R and pandas number the axis of a matrix that has no names of its own.
    worded = [axis for axis in (side, top) if not all(map(str.isdecimal, axis))]
    if len(worded) == 1 and len(side) == len(top):
        side = top = worded[0]
    numbers = [str(node) for node in range(count)]
    side, top = side or top or numbers, top or side or numbers
    if len({*side}) < len(side) or len({*top}) < len(top) or "" in side + top:
        raise ValueError("the names of the matrix's rows, or of its columns, repeat or are missing")
    if top == [_as_r_variable(name) for name in side]:
        top = side
    return side, top


def _as_r_variable(name: str) -> str:
    """R rewrites the names of columns, and not those of rows."""
    return re.sub(r"^(?=\d)", "X", re.sub(r"[^\w.]", ".", name))


def read_matrix_market(doc: Document) -> LinkTable:
    """Entries with their places, counted from 1, or column by column. Symmetry stores a half."""
    first = next((line for line in doc.lines() if line.strip()), "")
    if not (banner := _BANNER.match(first.casefold())):
        raise ValueError(
            f"the first line, {first[:80]!r}, does not declare a real matrix, as "
            "'%%MatrixMarket matrix coordinate real general' would; for a list of links, pass "
            f"{option(format='edges')}"
        )
    layout, field, symmetry = banner.groups()
    numbered = enumerate(map(str.split, doc.lines()), 1)
    rows = (row for row in numbered if row[1] and not row[1][0].startswith(("%", "#")))
    line, counts = next(rows, (1, []))
    wanted = 3 if layout == "coordinate" else 2  # Rows, columns, and perhaps entries.
    whole = len(counts) == wanted and all(map(str.isdecimal, counts))
    if not whole or int(counts[0]) != int(counts[1]):
        raise ValueError(f"line {line}: expected the size of a square matrix, got {quote(counts)}")
    size, skew = int(counts[0]), symmetry == "skew-symmetric"
    nodes, two_way = numbered_nodes(size), symmetry in ("symmetric", "hermitian")
    if layout == "coordinate":
        width = 2 if field == "pattern" else 3
        entries = counted_rows(rows, width, size, int(counts[2]), line, two_way)
    else:
        entries = _by_columns(rows, size, symmetry, line)
    return _table(doc, _with_opposites(entries) if skew else entries, nodes, two_way)


def _by_columns(rows: Iterable[Row], size: int, symmetry: str, announced: int) -> Iterator[Row]:
    """The entries of the dense layout: all, the lower triangle, or that without its diagonal."""
    values = [(line, cell) for line, cells in rows for cell in cells]
    gap = 1 if symmetry == "skew-symmetric" else 0
    count = size**2 if symmetry == "general" else size * (size + 1 - 2 * gap) // 2
    if len(values) != count:
        raise ValueError(f"line {announced} announces {count} entries, but there are {len(values)}")
    places = (
        (row, column)
        for column in range(1, size + 1)
        for row in range(1 if symmetry == "general" else column + gap, size + 1)
    )
    pairs = zip(values, places, strict=True)
    return ((line, [str(row), str(column), value]) for (line, value), (row, column) in pairs)


def _with_opposites(entries: Iterable[Row]) -> Iterator[Row]:
    for line, (row, column, value) in entries:
        yield line, [row, column, value]
        yield line, [column, row, value[1:] if value[0] == "-" else "-" + value.lstrip("+")]
