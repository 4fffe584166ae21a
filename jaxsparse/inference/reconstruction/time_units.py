"""Times that carry their unit: arrays of the package `quantities`, and timedeltas.

`quantities` and pandas are never imported.
"""

import datetime
from typing import Any, NamedTuple

import numpy as np

from jaxsparse._base import checks

DEFAULT_BIN = 0.01
"""In seconds."""


class _Measured(NamedTuple):
    numbers: np.ndarray
    seconds: float
    """How long their unit lasts."""


def _measured(value: Any) -> _Measured | None:
    """The numbers and their unit, or None if `value` has no unit that is understood."""
    if hasattr(value, "rescale") and hasattr(value, "units"):
        try:
            return _Measured(value.magnitude, float(value.units.rescale("s")))
        except ValueError:
            raise ValueError(f"expected a time, got a quantity in {value.dimensionality}") from None
    if isinstance(value, datetime.timedelta):
        return _Measured(np.asarray(value / datetime.timedelta(seconds=1)), 1.0)
    if getattr(getattr(value, "dtype", None), "kind", None) == "m":
        spans = np.asarray(value)
        tick = np.ones((), spans.dtype)
        return _Measured(spans / tick, float(tick / np.timedelta64(1, "s")))
    return None


def has_unit(value: object) -> bool:
    return _measured(value) is not None


def in_unit(value: object, seconds: float) -> object:
    """A time as a number of units that last so many `seconds`. Without a unit it stays as it is."""
    measured = _measured(value)
    if measured is None:
        return value
    if measured.seconds == seconds:
        return measured.numbers  # Its precision tells how near a bin's edge a spike may be.
    return measured.numbers.astype(float) * (measured.seconds / seconds)


def in_one_unit(
    times: object, width: object, start: object, stop: object
) -> tuple[object, object, object, object]:
    """Spike times and the scalars that go with them, as plain numbers in the unit of the times."""
    scalars = width, start, stop
    for value in scalars:
        if not has_unit(value) and (hasattr(value, "units") or hasattr(value, "unit")):
            raise TypeError(
                "only timedeltas and the units of the package quantities are understood, got "
                f"{value!r}; give bin, start and stop as plain numbers, in the unit of times"
            )

    one_by_one = isinstance(times, list | tuple)
    parts: Any = times if one_by_one else [times]
    first = next(filter(None, map(_measured, parts)), None)
    if first is None and any(map(has_unit, scalars)):
        checks.warn(
            "times has no unit, unlike bin, start or stop, so it was taken to be in seconds"
        )
    seconds = 1.0 if first is None else first.seconds

    if first is not None:
        times = [in_unit(x, seconds) for x in parts] if one_by_one else in_unit(times, seconds)
    width = DEFAULT_BIN / seconds if width is None else in_unit(width, seconds)
    return times, width, in_unit(start, seconds), in_unit(stop, seconds)
