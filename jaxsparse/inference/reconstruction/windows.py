"""The lags at which a link acts, and the input that it then gives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Int8

DURATIONS = (1, 2, 4, 8)
"""A synapse acts for a few milliseconds, so these serve for bins from about 1 ms upwards."""


class LagWindow(NamedTuple):
    """The lags from `delay` to `delay + duration - 1`. Lag 1 is the step before the update."""

    delay: int
    duration: int

    @property
    def lags(self) -> range:
        return range(self.delay, self.delay + self.duration)

    @property
    def number(self) -> int:
        """Its place among all windows, by delay and then by duration."""
        return (self.delay - 1) * len(DURATIONS) + DURATIONS.index(self.duration)

    @classmethod
    def numbered(cls, number: int) -> "LagWindow":
        """The window with this `number`."""
        earlier_delays, kind = divmod(number, len(DURATIONS))
        return cls(earlier_delays + 1, DURATIONS[kind])


def starting_at(delays: range) -> list[LagWindow]:
    """Every window with one of these delays."""
    return [LagWindow(delay, duration) for delay in delays for duration in DURATIONS]


def coded_counts(
    spins: Int8[np.ndarray, " time"], age: Int[np.ndarray, " time"], window: LagWindow
) -> Int8[np.ndarray, " time"]:
    """One plus the number of +1s in the window, for the update from each time to the next.

    It is 0, for missing, where the window lacks a value or begins before its trial.
    """
    steps = len(spins)
    codes = np.ones(steps, np.int8)
    complete = age >= window.lags[-1] - 1
    for lag in window.lags:
        back = min(lag - 1, steps)
        earlier = spins[: steps - back]
        codes[back:] += earlier > 0
        complete[back:] &= earlier != 0
    return codes * complete
