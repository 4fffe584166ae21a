"""`read_raster`: a recording in a file, as a grid of spins or as spike times.

Text and spreadsheets become `cells`, which `grid` or `spikes` reads. Binary files become named
arrays in `containers`, among which `arrays` finds the recording. `sorters` reads the layouts of
phy and NWB. All spike times end in `binning`.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxsparse._base import archive
from jaxsparse._base.limits import TooLargeError
from jaxsparse.graphs.reading import couplings, rows, text
from jaxsparse.inference.reconstruction.files import arrays, containers, sorters
from jaxsparse.inference.reconstruction.files.cells import Cells, rectangular
from jaxsparse.inference.reconstruction.files.grid import read_grid
from jaxsparse.inference.reconstruction.files.options import FOR_SPIKES, Options, spelled
from jaxsparse.inference.reconstruction.files.spikes import read_spikes, spike_columns
from jaxsparse.inference.reconstruction.raster import Raster


def read_raster(
    path: str | os.PathLike,
    bin: object = None,
    *,
    start: object = None,
    stop: object = None,
    time: int | str | None = None,
    unit: int | str | None = None,
    transpose: bool = False,
    variable: str | None = None,
    sheet: int | str | None = None,
    skip: int = 0,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    max_bytes: int = 500_000_000,
) -> Raster:
    """Read a recording: a table of spins with a row per time, or the times of spikes.

    It may be text, .xlsx, .npy, .npz, .mat, NWB, or a folder from Kilosort or phy. The kind is
    found from the content. NWB and MATLAB 7.3 need h5py: install `jaxsparse[hdf5]`.

    Args:
        bin: for spike times, the length of a step in the file's unit. The default is 0.01 s.
        start, stop: the span of spike times to keep, as for `Raster.from_spikes`.
        time, unit: the columns or arrays that hold each spike's time and its unit, by name. A
            column may also be given by its number from 0.
        transpose: whether the rows of a table of spins are nodes.
        variable: which array of a .mat, .npz or HDF5 file to read.
        sheet, skip, delimiter, decimal, encoding, max_bytes: as for `read_graph`.

    >>> from pathlib import Path
    >>> _ = Path("spikes.csv").write_text("time,unit\\n0.001,a\\n0.015,b\\n0.032,a\\n")
    >>> raster = js.read_raster("spikes.csv", bin=0.01)
    >>> raster.labels, raster.spins.T.tolist()
    (('a', 'b'), [[1, -1, -1, 1], [-1, 1, -1, -1]])
    """
    file = archive.as_path(path)
    options = Options(
        *(bin, start, stop, time, unit, transpose, variable),
        *(sheet, skip, delimiter, decimal, encoding, max_bytes),
    )
    with _naming(file):
        if folder := sorters.phy_folder(file):
            return sorters.read_phy(folder, options)
        # An HDF5 file may be huge, and is read in parts.
        if file.is_file() and containers.is_hdf5(_first_bytes(file)):
            with containers.opened_hdf5(file) as root:
                if sorters.is_nwb(root):
                    return sorters.read_nwb(root, options)
                return arrays.read(containers.hdf5_arrays(root, options.max_bytes), options)
        data = text.read_bytes(file, options.max_bytes)
        if (named := containers.named_arrays(file, data, options.max_bytes)) is not None:
            return arrays.read(named, options)
        return _from_cells(Cells(file, data, options), options)


def _from_cells(cells: Cells, options: Options) -> Raster:
    options.refuse(["variable"], "text")
    if columns := spike_columns(cells, options):
        return read_spikes(cells, columns, options)
    options.refuse(FOR_SPIKES, f"a raster; for spike times give {spelled('time', 'unit')}")
    return read_grid(cells, options.transpose)


def read_covariates(path: Path, options: Options) -> np.ndarray | list:
    """The numbers in a file, with a row per time. A text file may have a header."""
    with _naming(path):
        data = text.read_bytes(path, options.max_bytes)
        if (named := containers.named_arrays(path, data, options.max_bytes)) is not None:
            return arrays.only_table(named)
        table = Cells(path, data, Options(decimal=options.decimal, encoding=options.encoding))
        body = [(line, rows.tidy(cells)) for line, cells in table.rows()]
        if not all(map(couplings.is_number, body[0][1])):
            body = body[1:]
        if not body:
            raise ValueError("the file has no rows below its header")
        cells = [(line, cell) for line, row in rectangular(body) for cell in row]
        return table.numbers(cells, "a covariate").reshape(len(body), -1)


def _first_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(1024)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Errors about the content say which file is meant."""
    try:
        yield
    except TooLargeError:
        raise
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
