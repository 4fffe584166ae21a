"""Whether a raster's first column runs forwards in time. Backwards, every link would reverse."""

import re

import numpy as np

from jaxsparse._base import checks
from jaxsparse._base.advice import option

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PART = re.compile(rf"\d+|(?<![a-z])(?:{'|'.join(_MONTHS)})")
_DATE_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1), (1, 0, 2))
"""Where year, month and day stand in 2020-07-18, 18.07.2020, 07/18/2020 and Jul 2020."""


def require_even(times: np.ndarray, lines: np.ndarray, starts: np.ndarray) -> None:
    """Rows that are absent or out of order would join spins that are not one step apart.

    `starts` are the rows at which a new trial begins.
    """
    within = np.setdiff1d(np.arange(1, len(times)), starts)
    steps = times[within] - times[within - 1]
    uneven = ~(abs(steps - np.median(steps)) < 0.5 * np.median(steps))
    if uneven.any():
        row = within[uneven.argmax()]
        raise ValueError(
            f"line {lines[row]}: the first column goes from {times[row - 1]:g} to {times[row]:g}, "
            "but a raster's times must rise in equal steps. Give absent times a row of empty "
            "cells, or add a column named trial; if the rows are nodes, pass "
            f"{option(transpose=True)}"
        )


def require_rising(labels: list[str], lines: np.ndarray, starts: np.ndarray) -> None:
    """The same for dates, or names with numbers. Their steps may differ, as weekends make them."""
    parts = [_numbers_in(label) for label in labels]
    within = np.setdiff1d(np.arange(1, len(labels)), starts)

    def directions(order: tuple[int, ...]) -> np.ndarray:
        keys = [[part[i] for i in order] + part[3:] for part in parts]
        return np.array(
            [(keys[row] > keys[row - 1]) - (keys[row] < keys[row - 1]) for row in within]
        )

    # Under the true order of the parts, the steps agree best with each other.
    steps = max(map(directions, _DATE_ORDERS), key=lambda steps: abs(steps.sum()))
    falling = within[steps < 0]
    if not falling.size:
        return
    row = falling[0]
    step = f"line {lines[row]}: the times go from {labels[row - 1]!r} to {labels[row]!r}"
    if falling.size > 0.9 * np.count_nonzero(steps):
        raise ValueError(
            f"{step}, but a raster's times must rise. With the newest first every link would "
            "be reversed, so sort them from the oldest"
        )
    checks.warn(
        f"{step}, and fall {falling.size} time(s) in all. They were taken as they stand, "
        "each one step after the last"
    )


def _numbers_in(label: str) -> list[int]:
    """The numbers in a label, padded to three. A month's name counts as its number."""
    label = label.lower()
    found = [int(x) if x.isdecimal() else _MONTHS.index(x) + 1 for x in _PART.findall(label)]
    if half := re.search(r"(\d+)((?::\d+)+)\s*([ap])m\b", label):
        hour = len(_PART.findall(label[: half.start()]))
        found[hour] = found[hour] % 12 + (12 if half[3] == "p" else 0)
    return found + [0] * (3 - len(found))
