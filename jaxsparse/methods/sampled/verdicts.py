"""How a search by simulation can end, and the range that it covers."""

import math
from typing import NamedTuple

import numpy as np

from jaxsparse.methods.sampled.growth import GrowthFit
from jaxsparse.methods.sampled.statistics import beyond_noise

MESSAGES = {
    "found": "the disordered state loses stability here",
    "no_transition": "this order grows at no value tried in the bracket, so there is no transition",
    "always_ordered": "no transition: this order grows at every value tried in the bracket",
    "marginal": "the transition, if there is one, lies within its error of an end of the bracket",
    "jump": "the stability changes by a jump, with no critical point",
    "field": "no transition out of a paramagnet: theta is not zero, so there is none; set theta=0",
    "ageing": (
        "the runs have not settled: spins still remember their start, as in or near a glassy "
        "phase; raise max_steps (and set_limits, if that ended them), or narrow the bracket"
    ),
    "unresolved": (
        "the noise hides how the order's growth depends on this parameter; use a larger size or "
        "more graphs, or on a given graph more replicas. A small graph with hubs may have no "
        "sharp transition at all: follow stationary along the parameter, or use "
        "method=jaxsparse.Memory(depth) without self-couplings"
    ),
    "too_small": (
        "so few nodes have no sharp transition, since noise destroys any order in time; use a "
        "larger size, or for a given graph the per-node theory, method=jaxsparse.Memory(depth)"
    ),
}

_DOUBTED_EXTRAPOLATION = 1 / 3
"""The share of an extrapolation that counts as error, since the true exponent is not known."""


class Outcome(NamedTuple):
    """The result of one search."""

    status: str
    value: float = math.nan
    stderr: float = math.nan
    ordered_side: int = 0
    """1 if there is order above the value, and -1 if below."""
    continuous: bool | None = None
    drifts: bool = False
    """Whether the value is extrapolated in time, as in few dimensions."""

    def towards_order(self, distance: float) -> float:
        """The value so far into the ordered phase, or out of it for a negative distance."""
        return self.value + self.ordered_side * distance


class SearchRange(NamedTuple):
    """The values that a search may try, and the size at which the parameter matters."""

    low: float
    high: float
    scale: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def clipped(self, value: float) -> float:
        return float(np.clip(value, self.low, self.high))

    def magnitude(self, value: float) -> float:
        """What a relative change of this value is relative to. It stays finite at zero."""
        return max(abs(value), 0.01 * self.scale)

    def pair(self, centre: float, width: float) -> tuple[float, float]:
        """Two values `width` apart, as nearly around `centre` as the ends allow."""
        width = min(width, self.width)
        left = float(np.clip(centre - width / 2, self.low, self.high - width))
        return left, min(left + width, self.high)


def value_and_error(growth: GrowthFit) -> tuple[float, float]:
    """p_c, and its error from noise, from the finite time and from the finite size."""
    if growth.limit is None:
        value, noise = growth.critical
        from_time = max(float(beyond_noise(*growth.shift)), abs(growth.drift.value))
    else:
        value, noise = growth.limit
        from_time = _DOUBTED_EXTRAPOLATION * abs(growth.drift.value)
    return value, math.hypot(noise, from_time, growth.rounding / 2)


def verdict(growth: GrowthFit, pair: tuple[float, float], span: SearchRange) -> Outcome:
    """The outcome from the last pair of runs."""
    value, error = value_and_error(growth)
    side = 1 if growth.slope.value > 0 else -1
    inside = min(value - span.low, span.high - value)
    if inside <= -2 * error:
        decays = side * (pair[0] - value) < 0
        return Outcome("no_transition" if decays else "always_ordered")
    if inside <= 0:
        return Outcome("marginal")

    # The growth is not quite linear in p. Take it to bend on the scale of p itself.
    measured = growth.critical.value
    bend_scale = max(span.magnitude(measured), 4 * (pair[1] - pair[0]))
    bending = (measured - pair[0]) * (measured - pair[1]) / bend_scale
    continuous = growth.braking.value > 0 if growth.braking.is_clear(3) else None
    error = math.hypot(error, bending)
    return Outcome("found", value, error, side, continuous, drifts=growth.limit is not None)
