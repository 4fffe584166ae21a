"""Keep compiled programs on disk, so that a second run of a command skips compiling."""

import contextlib
import glob
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_FAILURE = re.compile(
    r"Error (?P<action>reading|writing) persistent compilation cache entry for '(?P<program>.*?)'"
)


@contextlib.contextmanager
def compiled_programs(keep: bool) -> Iterator[None]:
    """Use JAX's compilation cache in this block, or forbid it, and then restore JAX's settings."""
    folder = _folder() if keep else None
    settings: dict[str, str | float | None] = {
        "jax_compilation_cache_dir": folder,
        # By default JAX keeps only programs that took a second, and most of ours take less.
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    if folder and jax.config.jax_logging_level in (None, "NOTSET"):  # type: ignore[attr-defined]
        # On some CPUs XLA logs a false alarm for every program that it loads (jax issue 38445).
        settings["jax_logging_level"] = "CRITICAL"
    before = {name: getattr(jax.config, name) for name in settings}
    _apply(settings)
    try:
        with _healing(folder):
            yield
    finally:
        _apply(before)


@contextlib.contextmanager
def _healing(folder: str | None) -> Iterator[None]:
    """Delete the entries that JAX fails to read or write, in place of its warnings about them.

    JAX then compiles, with the same results. But it never writes over an entry, so one that a
    full disk has cut short would otherwise be compiled again in every later run.
    """
    with warnings.catch_warnings():
        show = warnings.showwarning

        def heal_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
            failure = _FAILURE.match(str(message))
            if not failure:
                show(message, *details, **named)
            elif folder:
                _delete_damaged(Path(folder), failure["program"], failure["action"] == "reading")

        warnings.filterwarnings("always", _FAILURE.pattern)
        warnings.showwarning = heal_or_show
        yield


def _delete_damaged(folder: Path, program: str, unreadable: bool) -> None:
    """JAX names only the program, which has an entry for each shape of its arguments."""
    with contextlib.suppress(OSError):  # The folder may be read-only, or shared with another run.
        entries = list(folder.glob(f"{glob.escape(program)}-*-cache"))
        damaged = [entry for entry in entries if not _unpacks(entry)]
        if unreadable and not damaged:
            damaged = entries  # One of them is at fault, and nothing tells which.
        for entry in damaged:
            entry.unlink(missing_ok=True)


def _unpacks(entry: Path) -> bool:
    """Whether an entry is a whole stream of zlib, which is how JAX stores it by default."""
    try:
        zlib.decompress(entry.read_bytes())
    except zlib.error:
        return False
    return True


def _folder() -> str | None:
    """The folder that the user gave JAX, or else ours, or None if that cannot be made."""
    if chosen := jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return chosen
    folder = platformdirs.user_cache_path("jaxsparse", appauthor=False)
    try:
        # Entries are machine code, so nobody else may write them.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return str(folder)


def _apply(settings: dict[str, str | float | None]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
