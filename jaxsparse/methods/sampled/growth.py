"""The critical value p_c from the growth of a small amplitude z of order.

Near p_c, and once the spins have forgotten their start,

    z(t + 1) - z(t) = a (p - p_c) z - b s z,

where the saturation s is z^2, or z above an absorbing state. Least squares over the second half of
the runs gives a, b and p_c. No run has to reach its stationary state, so critical slowing costs
nothing.

The law holds only while z is small, and near a jump z runs away. So each run counts only until it
reaches a ceiling, and the fit takes in the next order, s^2 z, where that matters.

It is also a mean-field law. In few dimensions a small amplitude grows even at p_c, ever more
slowly, so the estimate from time t is off by a multiple of t^(-1 / (nu z)), in the usual critical
exponents. The estimates from t, t / 2, t / 4, ... then show where they are heading.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsparse.methods.sampled.statistics import widening

_SYMMETRIC_DRIFT, _ABSORBING_DRIFT = 0.5, 0.6
"""1 / (nu z), which is 0.46 for the Ising model in two dimensions and 0.58 for directed percolation
in one. In more dimensions it is larger, but there the drift itself is small."""
_MOST_WINDOWS = 5
_CLEAR_JUMP = 3
"""The errors by which b must be negative to set a drift aside. On a lattice b is barely positive,
so two could be reached by chance."""
_FEWEST_STEPS = 4
"""The end of the earliest window that has a change of z to show."""

Amplitudes = Float[np.ndarray, "sample replica value rung time"]


class Estimate(NamedTuple):
    """A value with its standard error."""

    value: float
    noise: float

    def is_clear(self, errors: float = 2) -> bool:
        """Whether it differs from zero by so many errors."""
        return abs(self.value) > errors * self.noise


class GrowthFit(NamedTuple):
    """What runs of one length say."""

    critical: Estimate
    slope: Estimate
    """a, for one step."""
    braking: Estimate
    """b. It is negative if the order speeds its own growth, as before a jump."""
    shift: Estimate
    """Of p_c, from the estimate at half the time."""
    rounding: float
    """The width in p over which the finite size rounds the transition."""
    drift: Estimate
    """Of p_c, from now until infinite time."""
    limit: Estimate | None
    """p_c at infinite time, if the estimates clearly drift."""

    @property
    def nears_jump(self) -> bool:
        return self.braking.value < 0 and self.braking.is_clear()


class _Law(NamedTuple):
    """The two sides of the equation of growth, at each step."""

    terms: list[Amplitudes]
    """z, ±z for the two values of p, s z, and the next order s^2 z."""
    changes: np.ndarray

    def without_next_order(self) -> "_Law":
        return self._replace(terms=self.terms[:3])

    def sums(self, end: int) -> np.ndarray:
        """Over the second half of `end` steps: of each term, and last of the changes."""
        stop = min(end - 1, self.changes.shape[-1])  # The last z has no change after it.
        window = slice(end // 2 - 1, stop)
        return np.stack([x[..., window].sum(axis=-1) for x in (*self.terms, self.changes)], -1)


def fit_growth(
    z: Amplitudes,
    saturation: Amplitudes,
    pair: tuple[float, float],
    *,
    absorbing: bool,
    drifts_from: float = math.inf,
    ceiling: float = math.inf,
) -> GrowthFit | None:
    """The estimate, or None if the noise hides the slope.

    Args:
        z: by independent sample, replica, value of the `pair`, starting amplitude and time.
        saturation: s, in the same form.
        pair: the two values of p.
        absorbing: whether the noise of z vanishes with z.
        drifts_from: the earliest time whose estimate may be extrapolated.
        ceiling: the z up to which the law holds.
    """
    steps, half_width = z.shape[-1] + 1, (pair[1] - pair[0]) / 2
    law = _chosen_law(z, saturation, ceiling, is_mean_field=drifts_from == math.inf)

    ends = [steps >> halvings for halvings in range(_MOST_WINDOWS)]
    ends = ends[:2] + [end for end in ends[2:] if end >= max(_FEWEST_STEPS, drifts_from)]
    # By window, by the sample that is left out, and by term.
    coefficients = np.array([_least_squares(law.sums(end)) for end in ends])
    # The growth rate is at_middle ± tilt at the two values of p, and `saturated` is -b.
    at_middle, tilt, saturated, *_ = np.moveaxis(coefficients, -1, 0)
    if not (_jackknife(tilt[0]).is_clear() and np.all(tilt)):
        return None
    criticals = pair[0] + half_width * (1 - at_middle / tilt)

    # z diffuses by D in each step (D z above an absorbing state), which blurs its growth by
    # sqrt(b D).
    last = law.sums(steps)
    kicks = np.mean((last[..., -1] - last[..., :-1] @ coefficients[0, 0]) ** 2)
    diffusion = kicks / (last[..., 0].mean() if absorbing else steps / 2)
    blur = math.sqrt(abs(saturated[0, 0] * diffusion))
    drift, limit = _extrapolated(np.array(ends), criticals, absorbing)
    return GrowthFit(
        critical=_jackknife(criticals[0]),
        slope=_jackknife(tilt[0] / half_width),
        braking=_jackknife(-saturated[0]),
        shift=_jackknife(criticals[0] - criticals[1]),
        rounding=blur * half_width / abs(tilt[0, 0]),
        drift=drift,
        limit=limit,
    )


def _chosen_law(z: Amplitudes, saturation: Amplitudes, ceiling: float, is_mean_field: bool) -> _Law:
    """The next order adds noise, so it is fitted only where it is needed."""
    steps = z.shape[-1] + 1
    longer = _law_of(z, saturation, ceiling)
    shorter = longer.without_next_order()

    def last_coefficient(law: _Law) -> Estimate:
        return _jackknife(_least_squares(law.sums(steps))[:, -1])

    speeding = last_coefficient(shorter)  # -b
    if speeding.value > 0 and speeding.is_clear(_CLEAR_JUMP):
        return longer
    if is_mean_field:
        return longer if last_coefficient(longer).is_clear() else shorter
    # In few dimensions z is large even at p_c, and the next order would stand in for the drift.
    return _law_of(z, saturation, math.inf).without_next_order()


def _law_of(z: Amplitudes, saturation: Amplitudes, ceiling: float) -> _Law:
    # Dropping whole runs that grew would bias the fit. Stopping each at the ceiling does not.
    is_running = np.maximum.accumulate(z, axis=-1) < ceiling
    small = z * is_running
    sides = np.array([-1.0, 1.0])[:, None, None]
    terms = [small, sides * small, saturation * small, saturation**2 * small]
    return _Law(terms, changes=np.diff(z) * is_running[..., :-1])


def _least_squares(terms: np.ndarray) -> Float[np.ndarray, "left_out term"]:
    """The coefficients from all samples, and then from all but each one."""
    # Averaging before the fit keeps each replica's own noise out of the regressors.
    rows = terms.mean(axis=1).reshape(len(terms), -1, terms.shape[-1])
    sums = [rows.sum(axis=0), *(rows.sum(axis=0) - rows)]
    return np.array([np.linalg.lstsq(x[:, :-1], x[:, -1])[0] for x in sums])


def _jackknife(values: Float[np.ndarray, " left_out"]) -> Estimate:
    count = len(values) - 1
    return Estimate(values[0], values[1:].std() * math.sqrt(count - 1) * widening(count))


def _extrapolated(
    times: np.ndarray, criticals: Float[np.ndarray, "window left_out"], absorbing: bool
) -> tuple[Estimate, Estimate | None]:
    """How far p_c has still to drift, and its limit if that drift is clear."""
    if len(times) < 3:  # Two estimates always lie on a line.
        return Estimate(0.0, 0.0), None
    remoteness = (times / times[0]) ** -(_ABSORBING_DRIFT if absorbing else _SYMMETRIC_DRIFT)
    # The noise of an estimate falls about as the fourth root of the time.
    lag, limit = np.polyfit(remoteness, criticals, 1, w=times**0.25)
    drift = _jackknife(-lag)
    return drift, _jackknife(limit) if drift.is_clear() else None
