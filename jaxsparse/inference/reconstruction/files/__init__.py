"""Read a recording: a raster as text, .npy or .mat, or a table of spike times."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from jaxsparse.graphs.reading import couplings, rows, text
from jaxsparse.inference.reconstruction.files.cells import Cells, Options, rectangular
from jaxsparse.inference.reconstruction.files.grid import read_grid
from jaxsparse.inference.reconstruction.files.spikes import read_spikes, spike_columns
from jaxsparse.inference.reconstruction.raster import Raster

__all__ = ["Options", "read_covariates", "read_recording"]

_SPIKE_FLAGS = ("time", "unit", "bin", "start", "stop")


def read_recording(path: Path, options: Options) -> Raster:
    """The raster in a file, whose kind is found from its content."""
    data = text.read_bytes(path, options.max_bytes)
    if (array := _binary(data, path, options.variable)) is not None:
        _refuse(options, _SPIKE_FLAGS, "a raster")
        trials = array if isinstance(array, list) or array.ndim == 3 else [array]
        return Raster([trial.T if options.transpose else trial for trial in trials])
    _refuse(options, ["variable"], "a text file")
    table = Cells(path, data, options)
    if columns := spike_columns(table, options):
        _refuse(options, ["transpose"], "spike times")
        return read_spikes(table, *columns, options)
    _refuse(options, _SPIKE_FLAGS, "a raster; for spike times give --time and --unit")
    return read_grid(table, options.transpose)


def read_covariates(path: Path, options: Options) -> np.ndarray:
    """The numbers in a file, with a row per time. A text file may have a header."""
    data = text.read_bytes(path, options.max_bytes)
    if (array := _binary(data, path, None)) is not None:
        return array
    table = Cells(path, data, Options(decimal=options.decimal, encoding=options.encoding))
    body = [(line, rows.tidy(cells)) for line, cells in table.rows()]
    body = body[not all(map(couplings.is_number, body[0][1])) :]
    cells = [(line, cell) for line, row in rectangular(body) for cell in row]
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
