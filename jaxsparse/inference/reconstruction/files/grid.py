"""A table with a row for each time."""

from typing import NamedTuple

import numpy as np

from jaxsparse._base import checks
from jaxsparse._base.advice import option
from jaxsparse.graphs.reading import couplings, rows
from jaxsparse.graphs.reading.rows import Row
from jaxsparse.inference import order
from jaxsparse.inference.reconstruction.files.cells import (
    TIME,
    TRIAL,
    Cells,
    all_spins,
    plain_name,
    rectangular,
    spin_value,
)
from jaxsparse.inference.reconstruction.files.options import spelled
from jaxsparse.inference.reconstruction.raster import Raster, from_signs, report_oddities
from jaxsparse.inference.spins import as_signs


class _Grid(NamedTuple):
    """The rows below the header, all of one `width`. The header is empty if there is none."""

    header: list[str]
    lines: np.ndarray
    cells: list[list[str]]
    width: int

    def column(self, index: int) -> list[str]:
        return [rows.clean(cells[index]) for cells in self.cells]


def read_grid(table: Cells, transpose: bool) -> Raster:
    """A grid of spins, perhaps under a title and a header, and beside times, names or trials."""
    grid = _grid(table)
    words = [plain_name(name) for name in grid.header]
    trial = next((column for column, word in enumerate(words) if TRIAL.fullmatch(word)), None)
    index = _index_column(grid, words, trial)
    kept = [column for column in range(grid.width) if column not in (trial, index)]
    spins = _spins(grid, kept)

    if transpose:
        spins, lengths = spins.T, [len(kept)]
        labels = None if index is None else grid.column(index)
        if grid.header:
            times = [grid.header[column] for column in kept]
            order.require_rising(times, np.full(len(kept), grid.lines[0] - 1), np.zeros(0, int))
    else:
        spins, lengths = _in_trials(table, grid, spins, trial, index)
        labels = [grid.header[column] for column in kept] if grid.header else None
    table.check_names(labels or ())
    numbered = labels == [str(node) for node in range(spins.shape[1])]
    raster = from_signs(np.ascontiguousarray(spins), lengths, None if numbered else labels)
    report_oddities(raster)
    return raster


def _grid(table: Cells) -> _Grid:
    lead = _text_above(table.head)
    if len(table.head) == len(lead) == 1:
        raise ValueError(f"the file has no rows below {rows.quote(lead[0][1])}")
    if len(lead) == len(table.head):
        line, cells = lead[len(lead) // 2]
        raise _no_spin(line, rows.quote(cells))
    body = rectangular(list(table.rows(lead[-1][0] if lead else 0)))
    lines, grid = np.array([line for line, _ in body]), [cells for _, cells in body]
    width = len(grid[0])
    header = lead.pop()[1] if lead and len(lead[-1][1]) > 1 else []
    # A delimiter at the end of every line is no column.
    while width > len(header) and not any(rows.clean(cells[width - 1]) for cells in grid):
        width -= 1
    if header and len(header) not in (width, width - 1):
        raise ValueError(
            f"the header {rows.quote(header)} has {len(header)} names for {width} columns; if it "
            f"is a title, pass over it with {option(skip=...)}"
        )
    if lead:
        checks.warn(f"skipped {len(lead)} line(s) of text: {rows.quote(lead[0][1])}")
    if len(header) == width - 1:
        header = header and ["", *header]  # R writes no name above its row names.
    return _Grid(header, lines, grid, width)


def _text_above(head: list[Row]) -> list[Row]:
    """The titles and the header. A row of spins with a stray value must not pass for either."""
    lead: list[Row] = []
    for line, cells in head:
        below_header = bool(lead) and len(lead[-1][1]) >= max(len(cells) - 1, 2)
        if not (_is_worded(cells, below_header) or (_is_numbered(cells) and not below_header)):
            break
        lead.append((line, cells))
    return lead


def _is_worded(cells: list[str], below_header: bool) -> bool:
    """Whether a row has words past its first cell, which may be a date or a node's name."""
    values = cells[1:] or cells
    has_word = any(spin_value(cell) is None and not couplings.is_number(cell) for cell in values)
    mostly_distinct = len(set(cells)) > len(cells) / 2
    mostly_spins = (
        sum(bool(cell) and spin_value(cell) is not None for cell in cells) >= len(cells) / 2
    )
    return has_word and mostly_distinct and not (below_header and mostly_spins)


def _is_numbered(cells: list[str]) -> bool:
    """Whether a row could name the nodes by numbers. pandas calls two of them 0 and 1."""
    distinct = len(set(cells)) == len(cells)
    return cells == ["", "0", "1"] or (distinct and not all_spins(cells[1:] or cells))


def _index_column(grid: _Grid, words: list[str], trial: int | None) -> int | None:
    """The column of times or of names, if there is one."""
    timed = [column for column, word in enumerate(words) if TIME.fullmatch(word)]
    first = 1 if trial == 0 else 0
    column = timed[0] if timed and words[0] else first
    values = grid.column(column)
    named = column in timed or (column < len(words) and not words[column])
    # A column of spins with one stray value is no index: that value must be reported.
    varied = len(set(values)) >= min(len(values), 5)
    return column if (named or varied) and not all_spins(set(values)) else None


def _spins(grid: _Grid, columns: list[int]) -> np.ndarray:
    known: dict[str, float | None] = {}
    values = np.empty((len(grid.cells), len(columns)), np.float16)
    for row, whole in enumerate(grid.cells):
        cells = [whole[column] for column in columns]
        for cell in set(cells) - known.keys():
            if (value := spin_value(cell)) is None:
                raise _no_spin(grid.lines[row], repr(cell))
            known[cell] = value
        values[row] = [known[cell] for cell in cells]

    signs = as_signs(values)
    if signs.zero and signs.minus:
        zeros_are_rarer = np.count_nonzero(values == 0) <= np.count_nonzero(values == -1)
        row, place = signs.zero if zeros_are_rarer else signs.minus
        column = repr(grid.header[columns[place]]) if grid.header else columns[place]
        raise ValueError(
            f"line {grid.lines[row]}, column {column}: the table has both -1 and 0, and this is "
            f"the first {values[row, place]:g}. Use ±1, or 0 and 1, and leave a tie or a missing "
            "value empty"
        )
    return signs.spins


def _no_spin(line: int, found: str) -> ValueError:
    return ValueError(
        f"line {line}: a raster holds ±1, or 0 and 1, got {found}. Threshold counts or traces "
        f"first; for spike times give {spelled('time', 'unit')}"
    )


def _in_trials(
    table: Cells, grid: _Grid, spins: np.ndarray, trial: int | None, index: int | None
) -> tuple[np.ndarray, list[int]]:
    """The spins with a row for every step, and the length of each trial."""
    names = np.array([] if trial is None else grid.column(trial))
    starts = np.flatnonzero(names[1:] != names[:-1]) + 1
    lines = grid.lines
    if index is None:
        # Without times, a row of empty cells is a step at which nothing was recorded.
        gaps = [line for line in table.rows_without_values() if lines[0] < line < lines[-1]]
        places = np.searchsorted(lines, gaps)
        spins = np.insert(spins, places, 0, axis=0)
        starts += np.searchsorted(places, starts, side="right")
    elif all(map(couplings.is_number, times := grid.column(index))):
        numbers = table.numbers(list(zip(lines.tolist(), times, strict=True)), "a time")
        order.require_even(numbers, lines, starts)
    else:
        order.require_rising(times, lines, starts)
    return spins, np.diff([0, *starts, len(spins)]).tolist()
