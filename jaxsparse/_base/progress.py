"""The one place that makes progress bars."""

import sys

from tqdm import tqdm

QUIET_SECONDS = 3.0
"""A job that ends sooner than this shows no bar."""

_NOTEBOOKS = ("ipykernel", "marimo", "pyodide_kernel")
"""Packages whose stand-in for standard error can redraw a line, though it is no terminal."""


def progress_bar(
    description: str,
    *,
    wanted: bool = True,
    total: int | None = None,
    done: int = 0,
    unit: str = "step",
    layout: str | None = None,
) -> tqdm:
    """A bar on standard error, for a `with` block. It vanishes when the job ends.

    It shows only in a terminal or a notebook: in a log file, each redrawing would be a new line.
    `done` is the count to start from, and `layout` is tqdm's `bar_format`.
    """
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        unit=unit,
        bar_format=layout,
        delay=QUIET_SECONDS,
        leave=False,
        disable=not (wanted and _can_redraw()),
    )


def _can_redraw() -> bool:
    stream = sys.stderr
    if type(stream).__module__.partition(".")[0] in _NOTEBOOKS:
        return True
    return hasattr(stream, "isatty") and stream.isatty()
