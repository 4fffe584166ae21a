"""Whether a table runs forwards in time. Backwards, every cause would pass for an effect."""

import re
from typing import Any, Literal

import numpy as np

from jaxsparse._base import checks
from jaxsparse._base.advice import option

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PART = re.compile(rf"\d+|(?<![a-z])(?:{'|'.join(_MONTHS)})")
_DATE_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1), (1, 0, 2))
"""Where year, month and day stand in 2020-07-18, 18.07.2020, 07/18/2020 and Jul 2020."""
_TIME_NAME = re.compile(r"(t|time|timestamp|step|frame|date|day|year)s?([^a-z].*)?")
_MOSTLY = 0.9
"""A table is backwards if more than this share of its steps fall."""
_LABELS_READ = 1000
"""Enough of a DataFrame's labels to tell their direction."""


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
            f"line {lines[row]}: the first column goes from {times[row - 1]:.12g} to "
            f"{times[row]:.12g}, but a raster's times must rise in equal steps. Give absent times "
            "a row of empty cells, or add a column named trial; if the rows are nodes, pass "
            f"{option(transpose=True)}"
        )


def require_rising(labels: list[str], lines: np.ndarray, starts: np.ndarray) -> None:
    """The same for dates, or names with numbers. Their steps may differ, as weekends make them."""
    within = np.setdiff1d(np.arange(1, len(labels)), starts)
    steps = _directions(labels, within)
    falling = within[steps < 0]
    if not falling.size:
        return
    row = falling[0]
    step = f"line {lines[row]}: the times go from {labels[row - 1]!r} to {labels[row]!r}"
    if _mostly_fall(steps):
        raise ValueError(
            f"{step}, but a raster's times must rise. With the newest first every link would "
            "be reversed, so sort them from the oldest"
        )
    checks.warn(
        f"{step}, and fall {falling.size} time(s) in all. They were taken as they stand, "
        "each one step after the last"
    )


def warn_if_backwards(name: str, table: object, axis: Literal["index", "columns"]) -> None:
    """Warn if `table` is from pandas, and the times that label this `axis` fall."""
    labels = getattr(table, axis, None) if hasattr(table, "iloc") else None
    if labels is not None and len(labels) > 1 and _are_falling_times(labels):
        checks.warn(
            f"the times in the {axis} of {name} fall, from {labels[0]} to {labels[-1]}, but were "
            "taken as they stand. With the newest first every cause passes for an effect, so sort "
            "them from the oldest, or confirm this order with .to_numpy()"
        )


def _are_falling_times(labels: Any) -> bool:
    kind = labels.inferred_type
    if kind == "string":
        first = list(map(str, labels[:_LABELS_READ]))
        return _mostly_fall(_directions(first, np.arange(1, len(first))))
    # Unnamed numbers only count rows, and they fall in a table that was turned the right way.
    is_named_time = _TIME_NAME.fullmatch(str(labels.name).lower()) is not None
    are_times = kind.startswith(("date", "time", "period")) or is_named_time
    return are_times and labels.is_monotonic_decreasing and not labels.is_monotonic_increasing


def _mostly_fall(steps: np.ndarray) -> bool:
    return bool(np.count_nonzero(steps < 0) > _MOSTLY * np.count_nonzero(steps))


def _directions(labels: list[str], rows: np.ndarray) -> np.ndarray:
    """For each of these rows: +1 if its label is later than the one before, and -1 if earlier."""
    parts = [_numbers_in(label) for label in labels]

    def under(order: tuple[int, ...]) -> np.ndarray:
        keys = [[part[i] for i in order] + part[3:] for part in parts]
        return np.array([(keys[row] > keys[row - 1]) - (keys[row] < keys[row - 1]) for row in rows])

    # Under the true order of the parts, the steps agree best with each other.
    return max(map(under, _DATE_ORDERS), key=lambda steps: abs(steps.sum()))


def _numbers_in(label: str) -> list[int]:
    """The numbers in a label, padded to three. A month's name counts as its number."""
    label = label.lower()
    found = [int(x) if x.isdecimal() else _MONTHS.index(x) + 1 for x in _PART.findall(label)]
    if half := re.search(r"(\d+)((?::\d+)+)\s*([ap])m\b", label):
        hour = len(_PART.findall(label[: half.start()]))
        found[hour] = found[hour] % 12 + (12 if half[3] == "p" else 0)
    return found + [0] * (3 - len(found))
