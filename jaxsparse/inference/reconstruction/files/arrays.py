"""Find the recording among a file's named arrays. It has one of four layouts:

a table of spins, or a cell or stack of such trials
a table with a row per spike
two vectors, of the spikes' times and of their units
a cell with a vector of times for each unit
"""

import re

import numpy as np
import scipy.sparse

from jaxsparse.inference.reconstruction.files import binning
from jaxsparse.inference.reconstruction.files.cells import TIME, TRIAL, UNIT, plain_name
from jaxsparse.inference.reconstruction.files.containers import Named
from jaxsparse.inference.reconstruction.files.options import FOR_SPIKES, Options, spelled
from jaxsparse.inference.reconstruction.raster import Raster
from jaxsparse.inference.spins import as_signs


def read(named: Named, options: Options) -> Raster:
    """The raster of the one recording, or of the one that the options name."""
    if "header" in named and "jaxsparse" in str(named["header"]):
        raise ValueError("this file was written by jaxsparse.save; read it with jaxsparse.load")
    whole = [name for name, value in named.items() if _is_table(value) or _is_cell_of_times(value)]
    by_name = isinstance(options.time, str) or isinstance(options.unit, str)
    has_raster = any(_holds_spins(named[name]) for name in whole)
    may_be_vectors = options.variable is None and (by_name or not has_raster)
    if may_be_vectors and (raster := _from_vectors(named, options, required=by_name)) is not None:
        return raster
    if not whole:
        raise ValueError(
            "no array is a table, or a cell of trials or of spike times. If two of them hold each "
            f"spike's time and unit, name them with {spelled('time', 'unit')}. {_listed(named)}"
        )
    if options.variable not in whole and (options.variable or len(whole) > 1):
        raise ValueError(
            f"choose one of the file's arrays with {spelled('variable')}: {', '.join(whole)}"
        )
    return _from_array(named[options.variable or whole[0]], options)


def only_table(named: Named) -> np.ndarray | list:
    """The file's one table of numbers, or its one vector. A cell gives a list of tables."""
    tables = [value for value in named.values() if _is_table(value)]
    tables = tables or [value.ravel() for value in named.values() if _is_vector(value)]
    if len(tables) != 1:
        raise ValueError(f"the file must hold one table of numbers. {_listed(named)}")
    return list(tables[0].ravel()) if tables[0].dtype == object else tables[0]


def _from_array(array: np.ndarray, options: Options) -> Raster:
    if _is_cell_of_times(array):
        return _from_cell_of_times(array, options)
    is_plain = isinstance(array, np.ndarray) and array.ndim == 2 and array.dtype != object
    if is_plain and (options.names_columns or (2 in array.shape and not _holds_spins(array))):
        return _from_columns(array, options)
    options.refuse(FOR_SPIKES, "a raster")
    trials = array.ravel() if array.dtype == object else array if array.ndim == 3 else [array]
    return Raster([trial.T if options.transpose else trial for trial in trials])


def _from_columns(table: np.ndarray, options: Options) -> Raster:
    columns = table if table.shape[0] == 2 < table.shape[1] else table.T
    time, unit = options.time, options.unit
    if not options.names_columns:
        fractions = [bool(np.any(column % 1 > 0)) for column in columns]  # Only times have them.
        if sum(fractions) == 1:
            time, unit = fractions.index(True), fractions.index(False)
    if time == unit or not {time, unit} <= {*range(len(columns))}:
        raise ValueError(
            f"the array of shape {table.shape} is not read as spins; if it has a row per spike, "
            f"give {spelled('time', 'unit')} as two different columns, by their numbers from 0"
        )
    return binning.from_spikes(columns[time], columns[unit], options)


def _from_vectors(named: Named, options: Options, required: bool) -> Raster | None:
    vectors = {name: value.ravel() for name, value in named.items() if _is_vector(value, "biufUS")}

    def called(given: int | str | None, pattern: re.Pattern) -> list[str]:
        # A field may be named with or without its struct.
        if given is not None:
            return [name for name in vectors if given in (name, name.rpartition(".")[2])]
        return [name for name in vectors if pattern.fullmatch(plain_name(name.rpartition(".")[2]))]

    pairs = [
        (time, unit)
        for time in called(options.time, TIME)
        for unit in called(options.unit, UNIT)
        if time != unit and vectors[time].size == vectors[unit].size
    ]
    if len(pairs) > 1 or (required and not pairs):
        raise ValueError(
            f"{spelled('time', 'unit')} must name the two arrays, of one length, that hold each "
            f"spike's time and unit. {_listed(named)}"
        )
    if not pairs:
        return None
    ((time, unit),) = pairs
    times, units = vectors[time], vectors[unit]
    trials = [vectors[name] for name in called(None, TRIAL) if vectors[name].size == times.size]
    units = units.astype(str) if units.dtype.kind == "S" else units
    return binning.from_spikes(times, units, options, trials=trials[0] if trials else (), name=time)


def _from_cell_of_times(cell: np.ndarray, options: Options) -> Raster:
    options.refuse(["time", "unit"], "a cell of spike times for each unit")
    if cell.size != max(cell.shape):
        raise ValueError(
            f"the cell has shape {cell.shape}, which leaves open which axis is units and which "
            "is trials; give each spike's time, unit and trial as three vectors of those names"
        )
    trains = [train.ravel() for train in cell.ravel()]
    times = np.concatenate([train for train in trains if train.size])
    if not as_signs(times).wrong:
        raise ValueError("the cell holds spins and not times; join its vectors into one matrix")
    units = np.repeat(np.arange(len(trains)), [train.size for train in trains])
    return binning.from_spikes(times, units, options, labels=range(len(trains)))


def _is_vector(value: object, kinds: str = "biuf") -> bool:
    """MATLAB's vectors have two axes."""
    if not (isinstance(value, np.ndarray) and value.dtype.kind in kinds):
        return False
    return value.size > 1 and value.size == max(value.shape)


def _is_table(value: object) -> bool:
    """Whether it is a matrix of numbers, or a stack or a cell of them."""
    if scipy.sparse.issparse(value):
        return True
    if not isinstance(value, np.ndarray) or not value.size:
        return False
    if value.dtype == object:
        return value.ndim > 0 and all(_is_table(x) and x.dtype != object for x in value.ravel())
    return value.dtype.kind in "biuf" and value.ndim in (2, 3) and min(value.shape[-2:]) > 1


def _is_cell_of_times(value: np.ndarray) -> bool:
    if value.dtype != object:
        return False
    entries = value.ravel()
    numeric = all(isinstance(x, np.ndarray) and x.dtype.kind in "iuf" for x in entries)
    return numeric and any(map(_is_vector, entries)) and not any(map(_is_table, entries))


def _holds_spins(value: np.ndarray) -> bool:
    if scipy.sparse.issparse(value):
        return True
    return _is_table(value) and (value.dtype == object or not as_signs(value).wrong)


def _listed(named: Named) -> str:
    def described(value: np.ndarray) -> str:
        return "(objects, which are not read)" if value.dtype == object else str(value.shape)

    entries = [f"{name} {described(value)}" for name, value in named.items()]
    more = ", ..." if len(entries) > 12 else ""
    return f"The file has {', '.join(entries[:12]) or 'no arrays'}{more}"
