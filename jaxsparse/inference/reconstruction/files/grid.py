"""A table with a row for each time."""

import numpy as np

from jaxsparse._base import checks
from jaxsparse.graphs.reading import couplings, rows
from jaxsparse.graphs.reading.rows import Row
from jaxsparse.inference.reconstruction import raster as rasters
from jaxsparse.inference.reconstruction.files.cells import (
    TIME,
    TRIAL,
    Cells,
    all_spins,
    plain_name,
    rectangular,
    spin_value,
)
from jaxsparse.inference.reconstruction.raster import Raster


def _text_above(head: list[Row]) -> list[Row]:
    """The titles and the header. A row of spins with a stray number must not pass for either."""
    lead: list[Row] = []
    for line, cells in head:
        values = cells[1:] or cells
        worded = any(spin_value(cell) is None and not couplings.is_number(cell) for cell in values)
        headed = bool(lead) and len(lead[-1][1]) >= max(len(cells) - 1, 2)
        numbered = len(set(cells)) == len(cells) and not headed and not all_spins(values)
        spins = sum(bool(cell) and spin_value(cell) is not None for cell in cells)
        worded &= len(set(cells)) > len(cells) / 2 and not (headed and spins >= len(cells) / 2)
        if not (worded or numbered or cells == ["", "0", "1"]):
            break
        lead.append((line, cells))
    return lead


def read_grid(table: Cells, transpose: bool) -> Raster:
    """A grid of spins, perhaps under a title and a header, and beside times, names or trials."""
    lead = _text_above(table.head)
    if len(table.head) == len(lead) == 1:
        raise ValueError(f"the file has no rows below {rows.quote(lead[0][1])}")
    if len(lead) == len(table.head):
        line, cells = lead[len(lead) // 2]
        raise ValueError(
            f"line {line}: a raster holds ±1, or 0 and 1, got {rows.quote(cells)}. Threshold "
            "counts or traces first; for spike times give --time and --unit"
        )
    body = rectangular(list(table.rows(lead[-1][0] if lead else 0)))
    lines, grid = np.array([line for line, _ in body]), [cells for _, cells in body]
    width = len(grid[0])
    header = lead.pop()[1] if lead and len(lead[-1][1]) > 1 else None
    # A delimiter at the end of every line is no column.
    while width > len(header or ()) and not any(rows.clean(cells[width - 1]) for cells in grid):
        width -= 1
    if header and len(header) not in (width, width - 1):
        raise ValueError(
            f"the header {rows.quote(header)} has {len(header)} names for {width} columns; if it "
            "is a title, pass over it with --skip"
        )
    if lead:
        checks.warn(f"skipped {len(lead)} line(s) of text: {rows.quote(lead[0][1])}")
    header = header and [""] * (width - len(header)) + header

    def column(index: int) -> list[tuple[int, str]]:
        return [(line, rows.clean(cells[index])) for line, cells in body]

    words = [plain_name(name) for name in header or ()]
    trial = [index for index, name in enumerate(words) if TRIAL.fullmatch(name)][:1]
    timed = [index for index, name in enumerate(words) if TIME.fullmatch(name)]
    first = timed[0] if timed and words[0] else int(trial == [0])
    index = [cell for _, cell in column(first)]
    # A column of spins with one stray value is no index: that value must be reported.
    named = first in timed or words[first : first + 1] == [""]
    indexed = not all_spins(set(index)) and (named or len(set(index)) >= min(len(index), 5))
    kept = [i for i in range(width) if i not in trial and not (indexed and i == first)]
    values = _spins(lines, grid, kept)
    labels = header and [header[i] for i in kept]

    if transpose:
        values, labels, lengths = values.T, index if indexed else None, [len(kept)]
    else:
        names = np.array([cell for _, cell in column(trial[0])] if trial else [""] * len(lines))
        starts = np.flatnonzero(names[1:] != names[:-1]) + 1
        if indexed and all(map(couplings.is_number, index)):
            _require_even(table.numbers(column(first), "a time"), lines, starts)
        elif not indexed:
            gaps = np.array([n for n in table.rows_without_values() if lines[0] < n < lines[-1]])
            places = np.searchsorted(lines, gaps)
            values = np.insert(values, places, np.nan, axis=0)
            starts += np.searchsorted(places, starts, side="right")
        lengths = np.diff([0, *starts, len(values)]).tolist()
    table.check_names(labels or ())
    numbered = labels == [str(node) for node in range(values.shape[1])]
    trials = np.split(values, np.cumsum(lengths)[:-1])
    raster = rasters.from_table(trials, None if numbered else labels)
    rasters.report_oddities(raster)
    return raster


def _spins(lines: np.ndarray, grid: list[list[str]], columns: list[int]) -> np.ndarray:
    known: dict[str, float | None] = {}
    values = np.empty((len(grid), len(columns)), np.float16)
    for row, cells in enumerate(grid):
        cells = [cells[column] for column in columns]
        for cell in set(cells) - known.keys():
            if (value := spin_value(cell)) is None:
                raise ValueError(
                    f"line {lines[row]}: a raster holds ±1, or 0 and 1, got {cell!r}. Threshold "
                    "counts or traces first; for spike times give --time and --unit"
                )
            known[cell] = value
        values[row] = [known[cell] for cell in cells]
    return values


def _require_even(times: np.ndarray, lines: np.ndarray, starts: np.ndarray) -> None:
    """Rows that are absent or out of order would join spins that are not one step apart."""
    within = np.setdiff1d(np.arange(1, len(times)), starts)
    steps = times[within] - times[within - 1]
    uneven = ~(abs(steps - np.median(steps)) < 0.5 * np.median(steps))
    if uneven.any():
        row = within[uneven.argmax()]
        raise ValueError(
            f"line {lines[row]}: the first column goes from {times[row - 1]:g} to {times[row]:g}, "
            "but a raster's times must rise in equal steps. Give absent times a row of empty "
            "cells, or add a column named trial; if the rows are nodes, pass --transpose"
        )
