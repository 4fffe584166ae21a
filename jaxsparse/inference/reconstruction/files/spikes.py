"""A table with a row for each spike."""

import itertools
import re
from typing import NamedTuple

from jaxsparse.graphs.reading import couplings, rows
from jaxsparse.graphs.reading.rows import Row
from jaxsparse.graphs.reading.table import whole_number
from jaxsparse.inference.reconstruction.files import binning
from jaxsparse.inference.reconstruction.files.cells import (
    TIME,
    TRIAL,
    UNIT,
    Cells,
    all_spins,
    plain_name,
)
from jaxsparse.inference.reconstruction.files.options import Options, spelled
from jaxsparse.inference.reconstruction.raster import Raster

_FRACTION = re.compile(r"-?[\d.,]*[.,]\d*[1-9]\d*(e.\d+)?")


class SpikeColumns(NamedTuple):
    """The header, if there is one, and the columns of the times and of the units."""

    header: Row | None
    time: int
    unit: int


def spike_columns(table: Cells, options: Options) -> SpikeColumns | None:
    """Where the spikes are, or None if the table is a raster."""
    body = [cells for _, cells in table.head[len(table.head) // 2 :]]
    columns = [set(column) for column in itertools.zip_longest(*body, fillvalue="")]
    spins = sum(any(column) and all_spins(column) for column in columns)
    # A raster may also have times and trials. A single column of spins may be the units 0 and 1.
    if not options.names_columns and spins >= max(len(columns) - 2, 2):
        return None
    if found := _by_name(table, options):
        return found

    if not options.names_columns:
        if len(columns) != 2 or all(map(all_spins, columns)):
            return None
        # Of two columns, only the times have fractions.
        fractions = [any(map(_FRACTION.fullmatch, column)) for column in columns]
        if sum(fractions) == 1:
            return _below(table.head[0], fractions.index(True), fractions.index(False))
    raise ValueError(
        "cannot find the columns of the spike times and of the units in "
        f"{rows.quote(table.head[0][1])}; give both {spelled('time', 'unit')}, by name or by a "
        "number from 0"
    )


def _by_name(table: Cells, options: Options) -> SpikeColumns | None:
    """The columns in the first row that has both, as the user or custom calls them."""
    for line, cells in table.head:
        times, units = _called(cells, options.time, TIME), _called(cells, options.unit, UNIT)
        if not (times and units) or max(times + units) >= len(cells):
            continue
        for option, columns in (("time", times), ("unit", units)):
            if len(columns) > 1:
                names = " or ".join(repr(cells[column]) for column in columns)
                raise ValueError(f"line {line}: choose the column {names} with {spelled(option)}")
        if times == units:
            raise ValueError(f"{spelled('time', 'unit')} must be different columns")
        return _below((line, cells), times[0], units[0])
    return None


def _called(cells: list[str], given: int | str | None, custom: re.Pattern) -> list[int]:
    if isinstance(given, int):
        return [given]
    pattern = re.compile(re.escape(plain_name(given))) if given else custom
    return [index for index, cell in enumerate(cells) if pattern.fullmatch(plain_name(cell))]


def _below(first: Row, time: int, unit: int) -> SpikeColumns:
    """The `first` row is a header unless it has a time."""
    is_spike = time < len(first[1]) and couplings.is_number(first[1][time])
    return SpikeColumns(None if is_spike else first, time, unit)


def read_spikes(table: Cells, columns: SpikeColumns, options: Options) -> Raster:
    """The raster of the spikes in these columns."""
    line, names = columns.header or (0, [])
    trial = [index for index, name in enumerate(names) if TRIAL.fullmatch(plain_name(name))][:1]
    wanted = columns.time, columns.unit, *trial
    times, units, trials = [], [], []
    for number, cells in table.rows(line):
        when, who, *which = (rows.clean(cells[i]) if i < len(cells) else "" for i in wanted)
        # Acquisition software lists its settings in other columns, beside and below the spikes.
        if when or who:
            if not who:
                raise ValueError(f"line {number}: the spike at {when!r} has no unit")
            times.append((number, when))
            units.append(who)
            trials.extend(which)
    if units and plain_name(units[-1]) in ("total", "sum") and units.count(units[-1]) == 1:
        raise ValueError(f"line {times[-1][0]} looks like a total and not a spike; delete it")
    values = table.numbers(times, "a spike's time")
    table.check_names(set(units))
    numbers = {name: whole_number(name) for name in set(units)}
    labels = units if None in numbers.values() else [numbers[name] for name in units]
    name = names[columns.time] if columns.time < len(names) else ""
    return binning.from_spikes(values, labels, options, trials=trials, name=name)
