"""Keep compiled programs on disk, so that a second run of a command skips compiling."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache


@contextlib.contextmanager
def compiled_programs(keep: bool) -> Iterator[None]:
    """Use JAX's compilation cache in this block, or forbid it, and then restore JAX's settings."""
    folder = _folder() if keep else None
    settings: dict[str, Any] = {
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
        with warnings.catch_warnings():
            # After a full disk or a damaged entry JAX simply compiles, with the same results.
            warnings.filterwarnings(
                "ignore", "Error (reading|writing) persistent compilation cache"
            )
            yield
    finally:
        _apply(before)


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


def _apply(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
