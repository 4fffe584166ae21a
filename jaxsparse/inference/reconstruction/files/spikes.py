"""A table with a row for each spike."""

import itertools
import re

import numpy as np

from jaxsparse.graphs.reading import couplings, rows
from jaxsparse.graphs.reading.rows import Row
from jaxsparse.inference.reconstruction.files.cells import (
    TIME,
    TRIAL,
    Cells,
    Options,
    all_spins,
    plain_name,
)
from jaxsparse.inference.reconstruction.raster import Raster

_UNIT = re.compile(
    r"(spike ?)?((unit|neuron|channel|electrode|cluster|cell|node|gene)s?( ?\w+)?|id)"
)
_NOT_SECONDS = re.compile(r"\b(ms|msec|milliseconds?|us|µs|μs|frames?|samples?)\b")


def spike_columns(table: Cells, options: Options) -> tuple[Row | None, int, int] | None:
    """The header, and the columns of times and of units. None if the table is a raster."""
    chosen = options.time is not None or options.unit is not None
    body = [cells for _, cells in table.head[len(table.head) // 2 :]]
    width = max(map(len, body))
    values = map(set, itertools.zip_longest(*body, fillvalue=""))
    spins = sum(any(column) and all_spins(column) for column in values)
    # A raster may also have times and trials. A single column of spins may be the units 0 and 1.
    if not chosen and spins >= max(width - 2, 2):
        return None

    def find(cells: list[str], given: int | str | None, pattern: re.Pattern) -> list[int]:
        if isinstance(given, int):
            return [given]
        names = enumerate(map(plain_name, cells))
        return [
            i
            for i, name in names
            if (name == plain_name(given) if given else pattern.fullmatch(name))
        ]

    for line, cells in table.head:
        times, units = find(cells, options.time, TIME), find(cells, options.unit, _UNIT)
        if not (times and units) or max(times + units) >= len(cells):
            continue
        for flag, columns in (("time", times), ("unit", units)):
            if len(columns) > 1:
                names = " or ".join(repr(cells[column]) for column in columns)
                raise ValueError(f"line {line}: choose the column {names} with --{flag}")
        if times == units:
            raise ValueError("--time and --unit must be different columns")
        return None if couplings.is_number(cells[times[0]]) else (line, cells), times[0], units[0]

    if not chosen and all(map(all_spins, body)):
        return None
    if not chosen and width == 2:
        # Only times have fractions.
        fractions = [
            any(re.fullmatch(r"-?[\d.,]*[.,]\d*[1-9]\d*(e.\d+)?", c[i]) for c in body if c[i:])
            for i in (0, 1)
        ]
        if sum(fractions) == 1:
            time, (line, first) = fractions.index(True), table.head[0]
            numeric = couplings.is_number("".join(first[time : time + 1]))
            return None if numeric else (line, first), time, 1 - time
    if chosen or width == 2:
        raise ValueError(
            "cannot find the columns of the spike times and of the units in "
            f"{rows.quote(table.head[0][1])}; give both --time and --unit, by name or by a number "
            "from 0"
        )
    return None


def read_spikes(table: Cells, header: Row | None, time: int, unit: int, options: Options) -> Raster:
    """The raster of the spikes in these columns."""
    line, names = header or (0, [])
    words = [plain_name(name) for name in names]
    trial = [column for column, name in enumerate(words) if TRIAL.fullmatch(name)][:1]
    times, units, trials = [], [], []
    for number, cells in table.rows(line):
        when, who, *which = (rows.clean("".join(cells[i : i + 1])) for i in (time, unit, *trial))
        # Acquisition software lists its settings in other columns, beside and below the spikes.
        if when or who:
            if not who:
                raise ValueError(f"line {number}: the spike at {when!r} has no unit")
            times.append((number, when))
            units.append(who)
            trials.extend(which)
    if units and plain_name(units[-1]) in ("total", "sum") and units.count(units[-1]) == 1:
        raise ValueError(f"line {times[-1][0]} looks like a total and not a spike; delete it")
    if not times:
        raise ValueError("the file lists no spikes")
    values = table.numbers(times, "a spike's time")
    table.check_names(set(units))
    if options.bin is None and (
        (words and _NOT_SECONDS.search(words[time])) or (values == np.rint(values)).all()
    ):
        raise ValueError("the times do not seem to be in seconds; give --bin, in their unit")
    numbered = all(re.fullmatch(r"0|[1-9]\d*", name) for name in set(units))
    return Raster.from_spikes(
        values,
        list(map(int, units)) if numbered else units,
        0.01 if options.bin is None else options.bin,
        start=options.start,
        stop=options.stop,
        trials=trials if _overlap(values, trials) else None,
    )


def _overlap(times: np.ndarray, trials: list[str]) -> bool:
    """Whether each trial has its own clock. On one clock, trials follow one another."""
    in_order = np.array(trials)[np.argsort(times, kind="stable")] if trials else np.zeros(0)
    return int(np.count_nonzero(in_order[1:] != in_order[:-1])) >= max(len(set(trials)), 1)
