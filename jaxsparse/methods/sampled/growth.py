"""The critical value p_c from the growth of a small amplitude z of order.

Near p_c, and once the spins have forgotten their start,

    z(t + 1) - z(t) = a (p - p_c) z - b z^n,

with n = 3, or 2 for an absorbing state. Least squares gives a, b and p_c. No run has to reach its
stationary state, so critical slowing costs nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsparse.methods.sampled.statistics import widening


class Fit(NamedTuple):
    """The estimate from runs of one length."""

    value: float
    noise: float
    slope: float  # a
    slope_noise: float
    shift: float  # From the estimate at half the time.
    shift_noise: float
    rounding: float  # The width in p over which the finite size rounds the transition.


def fit_growth(z: np.ndarray, pair: list[float], absorbing: bool) -> Fit | None:
    """The estimate, or None if the noise hides the slope.

    `z` is indexed by independent sample, replica, value of the `pair`, starting amplitude and time.
    """
    count, steps, power = len(z), z.shape[-1] + 1, 2 if absorbing else 3
    sides = np.array([-1.0, 1.0])[:, None]

    def terms(window: np.ndarray) -> np.ndarray:
        """The sums of z, ±z and z^n over a window, and the change of z."""
        linear, cubic = ((window[..., :-1] ** n).sum(axis=-1) for n in (1, power))
        return np.stack([linear, sides * linear, cubic, window[..., -1] - window[..., 0]], -1)

    def solve(terms: np.ndarray) -> np.ndarray:
        """The coefficients from all samples, and then from all but each one."""
        # Averaging before the fit keeps each replica's own noise out of the regressors.
        rows = terms.mean(axis=1).reshape(count, -1, 4)
        sums = [rows.sum(axis=0), *(rows.sum(axis=0) - rows)]
        return np.array([np.linalg.lstsq(x[:, :3], x[:, 3])[0] for x in sums])

    def jackknife(x: np.ndarray) -> tuple[float, float]:
        return x[0], x[1:].std() * math.sqrt(count - 1) * widening(count)

    last = terms(z[..., steps // 2 - 1 :])
    late, early = solve(last), solve(terms(z[..., steps // 4 - 1 : steps // 2]))
    tilt, tilt_noise = jackknife(late[:, 1])
    if not (abs(tilt) > 2 * tilt_noise and np.all(early[:, 1]) and np.all(late[:, 1])):
        return None
    half = (pair[1] - pair[0]) / 2
    now, before = (pair[0] + half * (1 - x[:, 0] / x[:, 1]) for x in (late, early))
    # z diffuses by D per step (D z above an absorbing state), which blurs its growth by
    # sqrt(b D).
    kicks = np.mean((last[..., 3] - last[..., :3] @ late[0]) ** 2)
    diffusion = kicks / (last[..., 0].mean() if absorbing else steps / 2)
    rounding = math.sqrt(abs(late[0, 2]) * diffusion) * half / abs(tilt)
    return Fit(*jackknife(now), *jackknife(late[:, 1] / half), *jackknife(now - before), rounding)
