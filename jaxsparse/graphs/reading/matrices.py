"""Adjacency matrices: dense ones, with or without names, and Matrix Market."""

import collections
import itertools
import re
from collections.abc import Iterable, Iterator

from jaxsparse._base.advice import option
from jaxsparse.graphs.reading.couplings import MISSING, is_number
from jaxsparse.graphs.reading.document import Document
from jaxsparse.graphs.reading.header import is_header
from jaxsparse.graphs.reading.rows import SAMPLE, Row, clean, quote, tidy
from jaxsparse.graphs.reading.table import (
    Table,
    counted_rows,
    named_table,
    numbered_nodes,
    whole_number,
)

_ZERO = re.compile(r"\s*([+-]?(0+[.,]?0*|[.,]0+)([eE][+-]?\d+)?)?\s*")
_BANNER = re.compile(
    r"\s*%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    r"(general|symmetric|hermitian|skew-symmetric)\b"
)


def _table(
    doc: Document, entries: Iterable[Row], nodes: Iterable[str], two_way: bool, otherwise: str = ""
) -> Table:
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


def _frame(doc: Document) -> tuple[list[str], list[Row], bool]:
    """The names across the top, the first rows below them, and whether those start with a name."""
    width = max(len(cells) for _, cells in doc.sample[len(doc.sample) // 2 :])
    titles = itertools.takewhile(lambda row: len(row[1]) < width - 1, doc.sample)
    rows = doc.sample[sum(not is_number(cells[0]) for _, cells in titles) :]
    first, side = rows[0][1], [cells[0] for _, cells in rows[1:]]
    cornerless = len(first) < width
    across = first[not cornerless :]
    # Numbers are names if they come again down the side, or count the columns.
    again = len({*side}) == len(side) and {*side} <= {*across} and len({*across}) == len(across)
    again = again and (len(side) > 3 or cornerless or not is_number(first[0]))
    counting = first in ([str(n + k) for n in range(width)] for k in (0, 1))
    has_side = again or not all(_is_entry(cell, doc) for cell in side)
    named = again or (has_side and not first[0]) or not all(_is_entry(n, doc) for n in first[1:])
    named = named or (counting and len(side) == min(width, SAMPLE - 1))
    if not (named if doc.header is None else doc.header):
        return [], rows, not _is_entry(first[0], doc)
    has_side = has_side or cornerless or not first[0]
    return across if has_side else first, rows[1:], has_side


def _is_entry(cell: str, doc: Document) -> bool:
    return not cell or cell.casefold() in MISSING or doc.vocabulary.is_coupling(cell)


def is_matrix(doc: Document) -> bool:
    """Whether the rows hold couplings, and are square or named alike on both axes."""
    if doc.matrix_rows or len(doc.sample) < 3:
        return bool(doc.matrix_rows)
    top, rows, has_side = _frame(doc)
    side = {cells[0] for _, cells in rows if has_side}
    body = [cells[has_side:] for _, cells in rows]
    counts = collections.Counter(itertools.chain(*body))
    odd = sum(count for cell, count in counts.items() if not _is_entry(cell, doc))
    shared = sum(not is_number(name) for name in side & {*top})
    # A few odd cells should be errors in a matrix, and not make an edge list of it.
    if not body or odd > (counts.total() / 4 if shared > 1 else len(body) // 3):
        return False
    if shared > bool(odd) or (top and side == {*top}):
        return True
    size = len(top) or max(map(len, body))
    if is_header(doc.sample[-len(rows) - bool(top)][1][:4], doc) or (odd and size <= 4):
        return False
    if size != len(body) or size > 4:
        return size >= len(body) > 4
    # So small a square could be an edge list, but hardly with these nodes or an empty diagonal.
    nodes = {whole_number(cell) for cells in body for cell in cells[:2]}
    diagonal = "".join(cell for i, cells in enumerate(body) for cell in cells[i : i + 1])
    return bool({None, -1} & nodes) or nodes <= {0, 1} or not diagonal.strip("0.,e+-")


def read_dense(doc: Document) -> Table:
    """A row per node. With names on both axes, the two may differ in order and in members."""
    top, first, has_side = _frame(doc) if doc.sample else ([], [], False)
    if not first:
        raise ValueError("the matrix has no rows")
    rows = [line for line, _ in doc.rows() if line >= first[0][0]]
    side = [clean(cells[0]) for line, cells in doc.rows() if has_side and line >= rows[0]]
    numbers = [str(node) for node in range(len(rows))]
    # R and pandas number the axis of a matrix that has no names of its own.
    worded = [axis for axis in (side, top) if not all(map(str.isdecimal, axis))]
    if len(worded) == 1 and len(side) == len(top):
        side = top = worded[0]
    side, top = side or top or numbers, top or side or numbers
    if len({*side}) < len(side) or len({*top}) < len(top) or "" in side + top:
        raise ValueError("the names of the matrix's rows, or of its columns, repeat or are missing")
    if top != side and [re.sub(r"^(?=\d)", "X", re.sub(r"[^\w.]", ".", n)) for n in side] == top:
        top = side  # R rewrites column names so that they can be variables.
    otherwise = "" if has_side else f". For one link per row, pass {option(format='edges')}"
    if unmatched := len({*side} ^ {*top}):
        doc.notes.append(f"{unmatched} name(s) stand on only one axis of the matrix")

    def entries() -> Iterator[Row]:
        body = (row for row in doc.rows() if row[0] >= rows[0])
        for name, (line, cells) in zip(side, body, strict=False):
            cells = cells[has_side:]
            if len(side) != len(rows) or len(cells) < len(top) or tidy(cells[len(top) :]):
                raise ValueError(
                    f"line {line}: a matrix must be square, or have names on both axes, but one of "
                    f"its {len(rows)} rows has {len(cells)} entries. For one link per row, pass "
                    f"{option(format='edges')}"
                )
            yield from ((line, [name, *entry]) for entry in zip(top, cells, strict=False))

    return _table(doc, entries(), side + top, False, otherwise)


def read_matrix_market(doc: Document) -> Table:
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
    whole = len(counts) == 2 + (layout == "coordinate") and all(map(str.isdecimal, counts))
    if not whole or int(counts[0]) != int(counts[1]):
        raise ValueError(f"line {line}: expected the size of a square matrix, got {quote(counts)}")
    size, skew = int(counts[0]), symmetry == "skew-symmetric"
    nodes, two_way = numbered_nodes(size), symmetry in ("symmetric", "hermitian")
    if layout == "coordinate":
        entries = counted_rows(rows, 3 - (field == "pattern"), size, int(counts[2]), line, two_way)
    else:
        values = [(line, cell) for line, cells in rows for cell in cells]
        count = size**2 if symmetry == "general" else size * (size + 1 - 2 * skew) // 2
        if len(values) != count:
            raise ValueError(f"line {line} announces {count} entries, but there are {len(values)}")
        columns = range(1, size + 1)
        places = (
            (i, j) for j in columns for i in columns if symmetry == "general" or i >= j + skew
        )
        entries = ((n, [str(i), str(j), x]) for (n, x), (i, j) in zip(values, places, strict=True))
    return _table(doc, _with_opposites(entries) if skew else entries, nodes, two_way)


def _with_opposites(entries: Iterable[Row]) -> Iterator[Row]:
    for line, (row, column, value) in entries:
        yield line, [row, column, value]
        yield line, [column, row, value[1:] if value[0] == "-" else "-" + value.lstrip("+")]
