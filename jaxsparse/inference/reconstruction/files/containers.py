"""The named arrays in a file of NumPy, MATLAB or HDF5. Nothing is unpickled or run."""

import contextlib
import io
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.io
import scipy.sparse

from jaxsparse._base.limits import TooLargeError
from jaxsparse.graphs.reading.text import require_size

if TYPE_CHECKING:
    import h5py

Named: TypeAlias = dict[str, np.ndarray | scipy.sparse.sparray]
"""Arrays by name. A MATLAB cell is an array of arrays, and a field is named "struct.field"."""

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER = 512


def is_hdf5(start: bytes) -> bool:
    """Whether a file with these first bytes is HDF5, as NWB and MATLAB 7.3 are."""
    return start.startswith((_HDF5, b"MATLAB 7.3")) or start[_MATLAB_HEADER:].startswith(_HDF5)


def named_arrays(path: Path, data: bytes, max_bytes: int) -> Named | None:
    """The arrays in `data`, or None if it is text or a spreadsheet."""
    stream = io.BytesIO(data)
    if is_hdf5(data[:1024]):
        with opened_hdf5(stream) as root:
            return hdf5_arrays(root, max_bytes)
    with _reporting_damage():
        if data.startswith(b"\x93NUMPY"):
            return _with_fields("array", np.load(stream, allow_pickle=False))
        if data.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            variables = scipy.io.loadmat(stream).items()
            found = (_matlab_arrays(name, value) for name, value in variables if name[0] != "_")
            return dict(item for each in found for item in each.items())
        if data.startswith(b"PK") and (path.suffix.lower() == ".npz" or b".npy" in data[:1024]):
            return _npz_arrays(path, stream, max_bytes)
    return None


@contextlib.contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (MemoryError, TooLargeError):
        raise
    except Exception as error:  # These readers raise all kinds on a damaged file.
        raise ValueError(f"the file is damaged, or holds more than arrays: {error}") from None


def _with_fields(name: str, array: np.ndarray) -> Named:
    """A structured array's fields count as arrays of their own."""
    if array.dtype.names:
        return {f"{name}.{field}": array[field] for field in array.dtype.names}
    return {name: array}


def _npz_arrays(path: Path, stream: io.BytesIO, max_bytes: int) -> Named:
    with zipfile.ZipFile(stream) as bundle:
        require_size(path, sum(entry.file_size for entry in bundle.infolist()), max_bytes)
    stream.seek(0)
    members = np.load(stream, allow_pickle=False)
    if {"format", "shape", "data"} <= {*members}:
        stream.seek(0)
        return {"array": scipy.sparse.load_npz(stream)}
    named: Named = {}
    for name in members:
        try:
            named |= _with_fields(name, members[name])
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            named[name] = np.array(None)  # Pickled notes need not hide the arrays beside them.
    return named


def _matlab_arrays(name: str, value: np.ndarray) -> Named:
    """The field of a single struct is a variable, and that of several structs is a cell."""
    if not value.dtype.names:
        return {name: value}
    named: Named = {}
    for path, field in _with_fields(name, value).items():
        named |= _matlab_arrays(path, field.item()) if field.size == 1 else {path: field}
    return named


@contextlib.contextmanager
def opened_hdf5(source: Path | io.BytesIO) -> Iterator["h5py.File"]:
    """The file, for reading. Damage that shows within the block is a `ValueError`."""
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "this is an HDF5 file, as NWB and MATLAB 7.3 are, and reading it needs h5py: run "
            "pip install 'jaxsparse[hdf5]'. MATLAB can also write it with save(..., '-v7')"
        ) from None
    try:
        with h5py.File(source, "r") as root:
            yield root
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"the HDF5 file is truncated or damaged: {error}. If it is MATLAB's, write it again, "
            "perhaps with save(..., '-v7')"
        ) from None


def hdf5_arrays(root: "h5py.File", max_bytes: int) -> Named:
    """Every dataset. MATLAB's get back the shape that they have in MATLAB."""
    import h5py

    items: dict[str, h5py.HLObject] = {}
    root.visititems(items.__setitem__)
    size = sum(item.nbytes for item in items.values() if isinstance(item, h5py.Dataset))
    require_size(Path(root.filename), size, max_bytes)

    named: Named = {}
    for path, item in items.items():
        is_value = isinstance(item, h5py.Dataset) or "MATLAB_sparse" in item.attrs
        # MATLAB keeps the entries of its cells under "#refs#".
        is_part = path.startswith("#") or "MATLAB_sparse" in item.parent.attrs
        if is_value and not is_part:
            named |= _with_fields(path.replace("/", "."), _hdf5_value(item, depth=0))
    return named


def _hdf5_value(item: "h5py.HLObject", depth: int) -> np.ndarray | scipy.sparse.sparray:
    import h5py

    kind = item.attrs.get("MATLAB_class")
    if "MATLAB_sparse" in item.attrs:
        shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
        parts = [np.asarray(item.get(name, np.zeros(0, int))) for name in ("data", "ir", "jc")]
        return scipy.sparse.csc_array(tuple(parts), shape)
    if item.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if not isinstance(item, h5py.Dataset) or kind in (b"char", "char") or depth > 1:
        return np.array(None)
    values = np.asarray(item[()])
    if h5py.check_ref_dtype(item.dtype):
        cell = np.empty(values.shape, object)
        for place, reference in np.ndenumerate(values):
            cell[place] = _hdf5_value(item.file[reference], depth + 1)
        return cell.T
    if h5py.check_string_dtype(item.dtype):
        return np.asarray(item.asstr()[()], str)
    return values if kind is None else values.T
