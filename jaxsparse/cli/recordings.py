"""Read a recording: a raster as text, .npy or .mat, or a table of spike times."""

import dataclasses
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxsparse._base import checks
from jaxsparse.graphs.reading import couplings, rows, text
from jaxsparse.graphs.reading.rows import Row
from jaxsparse.inference.reconstruction import raster as rasters
from jaxsparse.inference.reconstruction.raster import Raster

_SPIN_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(
    ("", "nan", "na", "n/a", "null", "none", "<na>"), np.nan
)
_TIME = re.compile(r"(spike ?)?(t|time|time ?stamp|second|frame|sample)s?( .*)?")
_UNIT = re.compile(
    r"(spike ?)?((unit|neuron|channel|electrode|cluster|cell|node|gene)s?( ?\w+)?|id)"
)
_TRIAL = re.compile(r"trials?( ?(id|index|number|no))?")
_NOT_SECONDS = re.compile(r"\b(ms|msec|milliseconds?|us|µs|μs|frames?|samples?)\b")
_SHEET_ERROR = re.compile(r"#(N/A|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)")
_SPIKE_FLAGS = ("time", "unit", "bin", "start", "stop")


@dataclasses.dataclass(frozen=True)
class Options:
    """The flags of `jaxsparse reconstruct` that say how to read a file."""

    time: int | str | None = None
    unit: int | str | None = None
    bin: float | None = None
    start: float | None = None
    stop: float | None = None
    transpose: bool = False
    variable: str | None = None
    sheet: int | str | None = None
    skip: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_bytes: int = 500_000_000


def read_recording(path: Path, options: Options) -> Raster:
    """The raster in a file, whose kind is found from its content."""
    data = text.read_bytes(path, options.max_bytes)
    if (array := _binary(data, path, options.variable)) is not None:
        _refuse(options, _SPIKE_FLAGS, "a raster")
        trials = array if isinstance(array, list) or array.ndim == 3 else [array]
        return Raster([trial.T if options.transpose else trial for trial in trials])
    _refuse(options, ["variable"], "a text file")
    table = _Table(path, data, options)
    if columns := _spike_columns(table, options):
        _refuse(options, ["transpose"], "spike times")
        return _spikes(table, *columns, options)
    _refuse(options, _SPIKE_FLAGS, "a raster; for spike times give --time and --unit")
    return _raster(table, options.transpose)


def read_covariates(path: Path, options: Options) -> np.ndarray:
    """The numbers in a file, with a row per time. A text file may have a header."""
    data = text.read_bytes(path, options.max_bytes)
    if (array := _binary(data, path, None)) is not None:
        return array
    table = _Table(path, data, Options(decimal=options.decimal, encoding=options.encoding))
    body = [(line, rows.tidy(cells)) for line, cells in table.rows()]
    body = body[not all(map(couplings.is_number, body[0][1])) :]
    cells = [(line, cell) for line, row in _rectangular(body) for cell in row]
    return table.numbers(cells, "a covariate").reshape(len(body), -1)


def _refuse(options: Options, names: Iterable[str], content: str) -> None:
    for name in names:
        if getattr(options, name) is not None and getattr(options, name) is not False:
            raise ValueError(f"--{name} does not apply: the file holds {content}")


def _binary(data: bytes, path: Path, variable: str | None) -> Any:
    """The array, or the list of trials, in a NumPy or MATLAB file. None for any other file."""
    matlab = data.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("this is a MATLAB 7.3 file; write it again with save(..., '-v7')")
    if not (matlab or data.startswith(b"\x93NUMPY")):
        return None
    try:
        if not matlab:
            return np.load(io.BytesIO(data), allow_pickle=False)
        content = scipy.io.loadmat(io.BytesIO(data))
    except MemoryError:
        raise
    except Exception as error:  # These readers raise all kinds on a damaged file.
        raise ValueError(f"the file is damaged, or holds more than arrays: {error}") from None
    arrays = {name: _matlab_table(value) for name, value in content.items() if name[0] != "_"}
    tables = [name for name, value in arrays.items() if value is not None]
    if variable in tables or (variable is None and len(tables) == 1):
        return arrays[variable or tables[0]]
    if not tables:
        raise ValueError("no variable is a 2-d matrix, or a cell array with one for each trial")
    raise ValueError(f"choose one of the file's matrices with --variable: {', '.join(tables)}")


def _matlab_table(value: Any) -> Any:
    if value.dtype == object:
        trials = [_matlab_table(trial) for trial in value.ravel()]
        return trials if trials and all(hasattr(trial, "shape") for trial in trials) else None
    return (
        value if value.dtype.kind in "biuf" and value.ndim == 2 and min(value.shape) > 1 else None
    )


class _Table:
    """A text file's or a spreadsheet's rows of cells."""

    def __init__(self, path: Path, data: bytes, options: Options) -> None:
        if options.sheet is not None or text.is_packed(data):
            notes: list[str] = []
            data = text.sheet_as_text(path, data, options.sheet, options.max_bytes, notes)
            options = dataclasses.replace(options, encoding="utf-8", delimiter="\t")
            for note in notes:
                checks.warn(note)
        self._data, self._decimal = data, options.decimal
        self._encoding = text.find_encoding(data, options.encoding)
        self._dialect = rows.find_dialect(
            self._lines(), options.delimiter, ("#", "%"), options.skip, couplings.is_number
        )
        self.head = [
            (line, rows.tidy(cells)) for line, cells in itertools.islice(self.rows(), rows.SAMPLE)
        ]
        if not self.head:
            raise ValueError("the file has no rows")

    def _lines(self) -> Iterable[str]:
        # A row that starts with a spreadsheet's error has a missing value, and is no comment.
        lines = text.lines(self._data, self._encoding.name)
        return (_SHEET_ERROR.sub("N/A", line) if "#" in line else line for line in lines)

    def rows(self, after: int = 0) -> Iterator[Row]:
        """The rows below line `after`, without blank ones and comments."""
        found = self._dialect.rows(self._lines(), lambda line, comment: None)
        return (row for row in found if row[0] > after)

    def rows_without_values(self) -> list[int]:
        """The lines of delimiters alone, which `rows` passes over."""
        mark = self._dialect.delimiter
        return [
            number
            for number, line in enumerate(self._lines(), 1)
            if mark != rows.SPACES and mark in line and not line.strip(mark + ' \t\n"')
            if number > self._dialect.skip
        ]

    def check_names(self, names: Iterable[Any]) -> None:
        """Say so if the names depend on a guess at the encoding."""
        if not all(str(name).isascii() for name in names):
            if self._encoding.error:
                raise ValueError(self._encoding.error)
            if self._encoding.note:
                checks.warn(self._encoding.note)

    def numbers(self, cells: list[tuple[int, str]], what: str) -> np.ndarray:
        """The values of cells, each given with its line."""
        commas = [(line, cell) for line, cell in cells if "," in cell]
        points = any("." in cell for _, cell in cells)
        grouped = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
        decimal = self._decimal or ("," if commas and not points else ".")
        if commas and not self._decimal and (points or grouped):
            raise ValueError(
                f"line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or "
                "thousands; pass --decimal , or --decimal ."
            )
        marks = str.maketrans({"−": "-", ",": None, ".": None} | {decimal: "."})
        values = np.empty(len(cells))
        for index, (line, cell) in enumerate(cells):
            try:
                values[index] = float(cell.translate(marks))
            except ValueError:
                values[index] = np.nan
            if not np.isfinite(values[index]):
                raise ValueError(f"line {line}: {what} must be a number, got {cell!r}")
        return values


def _spin(cell: str) -> float | None:
    """A cell's value if it can stand in a raster, and otherwise None."""
    word = rows.clean(cell).lower()
    if re.fullmatch(r"[+\-−]?[01]([.,]0*)?(e[+-]?0+)?", word):
        return float(word.replace(",", ".").replace("−", "-"))
    return _SPIN_WORDS.get(word)


def _all_spins(cells: Iterable[str]) -> bool:
    return all(_spin(cell) is not None for cell in cells)


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def _spike_columns(table: _Table, options: Options) -> tuple[Row | None, int, int] | None:
    """The header, and the columns of times and of units. None if the table is a raster."""
    chosen = options.time is not None or options.unit is not None
    body = [cells for _, cells in table.head[len(table.head) // 2 :]]
    width = max(map(len, body))
    values = map(set, itertools.zip_longest(*body, fillvalue=""))
    spins = sum(any(column) and _all_spins(column) for column in values)
    # A raster may also have times and trials. A single column of spins may be the units 0 and 1.
    if not chosen and spins >= max(width - 2, 2):
        return None

    def find(cells: list[str], given: int | str | None, pattern: re.Pattern) -> list[int]:
        if isinstance(given, int):
            return [given]
        names = enumerate(map(_words, cells))
        return [
            i for i, name in names if (name == _words(given) if given else pattern.fullmatch(name))
        ]

    for line, cells in table.head:
        times, units = find(cells, options.time, _TIME), find(cells, options.unit, _UNIT)
        if not (times and units) or max(times + units) >= len(cells):
            continue
        for flag, columns in (("time", times), ("unit", units)):
            if len(columns) > 1:
                names = " or ".join(repr(cells[column]) for column in columns)
                raise ValueError(f"line {line}: choose the column {names} with --{flag}")
        if times == units:
            raise ValueError("--time and --unit must be different columns")
        return None if couplings.is_number(cells[times[0]]) else (line, cells), times[0], units[0]

    if not chosen and all(map(_all_spins, body)):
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


def _spikes(table: _Table, header: Row | None, time: int, unit: int, options: Options) -> Raster:
    line, names = header or (0, [])
    words = [_words(name) for name in names]
    trial = [column for column, name in enumerate(words) if _TRIAL.fullmatch(name)][:1]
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
    if units and _words(units[-1]) in ("total", "sum") and units.count(units[-1]) == 1:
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


def _rectangular(body: list[Row]) -> list[Row]:
    for line, cells in body:
        if len(cells) != len(body[0][1]):
            raise ValueError(
                f"line {line} has {len(cells)} cells, but line {body[0][0]} has {len(body[0][1])}"
            )
    return body


def _text_above(head: list[Row]) -> list[Row]:
    """The titles and the header. A row of spins with a stray number must not pass for either."""
    lead: list[Row] = []
    for line, cells in head:
        values = cells[1:] or cells
        worded = any(_spin(cell) is None and not couplings.is_number(cell) for cell in values)
        headed = bool(lead) and len(lead[-1][1]) >= max(len(cells) - 1, 2)
        numbered = len(set(cells)) == len(cells) and not headed and not _all_spins(values)
        spins = sum(bool(cell) and _spin(cell) is not None for cell in cells)
        worded &= len(set(cells)) > len(cells) / 2 and not (headed and spins >= len(cells) / 2)
        if not (worded or numbered or cells == ["", "0", "1"]):
            break
        lead.append((line, cells))
    return lead


def _raster(table: _Table, transpose: bool) -> Raster:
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
    body = _rectangular(list(table.rows(lead[-1][0] if lead else 0)))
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

    words = [_words(name) for name in header or ()]
    trial = [index for index, name in enumerate(words) if _TRIAL.fullmatch(name)][:1]
    timed = [index for index, name in enumerate(words) if _TIME.fullmatch(name)]
    first = timed[0] if timed and words[0] else int(trial == [0])
    index = [cell for _, cell in column(first)]
    # A column of spins with one stray value is no index: that value must be reported.
    named = first in timed or words[first : first + 1] == [""]
    indexed = not _all_spins(set(index)) and (named or len(set(index)) >= min(len(index), 5))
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
            if (value := _spin(cell)) is None:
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
