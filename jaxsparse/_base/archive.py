"""The container of every saved file: a pickle-free .npz with a JSON header.

The member `header` is a string of JSON with the keys "format", "version" and "kind", and whatever
the writer adds. Every other member is a plain array.
"""

import contextlib
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from jaxsparse._base import checks, limits

FORMAT = "jaxsparse"
VERSION = 1
_ENVELOPE = ("format", "version", "kind")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OSError)


def as_path(path: object, name: str = "path") -> Path:
    """A file's path, with a leading ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a string or a Path, got {checks.describe(path)}")
    return Path(path).expanduser()


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends without an error.

    Every output goes through here, so a crash or a full disk leaves the old file or the whole new
    one. A pipe or a device has nothing to lose, and is written directly.
    """
    path = as_path(path)
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder, not a file")
    if path.exists() and not path.is_file():
        with open(path, "wb") as stream:
            yield stream
        return

    path = path.resolve()  # A symbolic link stays, and its target is replaced.
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    scratch = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with open(scratch, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, scratch)
        os.replace(scratch, path)
    except OSError as error:
        if error.errno and error.filename in (None, str(scratch)):
            error.filename = str(path)  # The user has never heard of the scratch file.
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write(
    path: str | os.PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, ArrayLike]
) -> None:
    """Write exactly to `path`. `kind` says what the file holds: "object" or "checkpoint"."""
    path = as_path(path)
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"cannot write {path}: it is a folder or a device, not a file")
    text = json.dumps({**header, "format": FORMAT, "version": VERSION, "kind": kind})
    members = {**arrays, "header": np.array(text.encode("ascii"))}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        for name, value in members.items():
            with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


def read(path: str | os.PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays that `write` was given. Any other file is a `ValueError`."""
    path = as_path(path)
    with open(path, "rb") as file:
        start = file.read(2)
        if not start:
            raise ValueError(f"{path} is empty: the file is truncated")
        if not b"PK".startswith(start):
            raise ValueError(f"{path} is not a jaxsparse file: it is not an .npz archive")
        try:
            bundle = zipfile.ZipFile(file)
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error
        if "header.npy" not in bundle.namelist():
            raise ValueError(f"{path} is not a jaxsparse file: it has no jaxsparse header")
        unpacked = sum(entry.file_size for entry in bundle.infolist())
        limits.require(limits.Cost(0, unpacked), f"loading {path}", "The file is too large.")
        header = _checked_header(path, _member(path, bundle, "header.npy"), kind)
        names = [name for name in bundle.namelist() if name != "header.npy"]
        return header, {name.removesuffix(".npy"): _member(path, bundle, name) for name in names}


def _member(path: Path, bundle: zipfile.ZipFile, name: str) -> np.ndarray:
    try:
        with bundle.open(name) as member:
            # NumPy allocates what the member claims to hold, so check the claim first.
            np.lib.format.read_magic(member)
            shape, _, dtype = np.lib.format.read_array_header_1_0(member)
            if dtype.hasobject:
                raise ValueError("it holds pickled objects, which jaxsparse never loads")
            if member.tell() + math.prod(shape) * dtype.itemsize != bundle.getinfo(name).file_size:
                raise ValueError("its length does not match its shape")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)
    except Exception as error:  # A garbled member can fail in the zip, zlib or literal parsers.
        raise ValueError(f"{path} is damaged: cannot read {name}: {error}") from error


def _checked_header(path: Path, stored: np.ndarray, kind: str) -> dict[str, Any]:
    try:
        header = json.loads(stored.item())
    except (TypeError, ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a jaxsparse file: it has no jaxsparse header")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {checks.describe(version)}")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the version {VERSION} "
            "that this release reads; upgrade jaxsparse"
        )
    if header.get("kind") != kind:
        raise ValueError(f"{path} is a jaxsparse {header.get('kind')} file, not a {kind} file")
    return {name: value for name, value in header.items() if name not in _ENVELOPE}
