"""A test of whether residuals have mean zero, valid with few units and many dimensions."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

_POOR_FIT = 1e-3


class Goodness(NamedTuple):
    """A statistic that is near `dof` if the model holds, and its p-value. NaN if untestable."""

    statistic: float = np.nan
    dof: float = 0.0
    p_value: float = np.nan

    @property
    def rejects(self) -> bool:
        return bool(self.p_value < _POOR_FIT)


def centred(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Each unit's departure from its share of the total, scaled so that squares are unbiased."""
    departures = values - shares[:, None] * values.sum(axis=0, keepdims=True)
    return departures / np.sqrt(1 - shares)[:, None]


def spread_dof(shares: np.ndarray) -> float:
    """The degrees of freedom of a variance from `centred`: one fewer than the units, if equal."""
    terms = shares**2 / (1 - shares)
    return float(1 / (np.sum(shares**2) + terms.sum() ** 2 - np.sum(terms**2)))


def mean_zero(residuals: np.ndarray, shares: np.ndarray, floor: float) -> Goodness:
    """A rotation test of the squared length of the sum of independent units' residual vectors.

    If the units are Gaussian with mean zero, their sum is no more special than any other unit
    combination of them, whatever their covariance. So nothing is inverted, and two units suffice.
    A length and a spread that are both below `floor` leave nothing to test.
    """
    length = float(np.sum(residuals.sum(axis=0) ** 2))
    scatter = _narrow_square(centred(residuals, shares))
    spread = float(scatter.trace())
    if spread <= floor:
        return Goodness() if length <= 100 * floor else Goodness(np.inf, 1.0, 0.0)

    spectrum = np.linalg.eigvalsh(_narrow_square(residuals / np.sqrt(shares)[:, None]))
    p_value = _chance_positive(np.pad(spectrum, (0, len(shares) - spectrum.size)) - length)

    # For display only: the scale and the degrees of freedom of the nearest chi-square.
    n, dimensions = spread_dof(shares), residuals.shape[1]
    square = (np.sum(scatter**2) - spread**2 / n) * n**2 / max((n - 1) * (n + 2), 1e-9)
    dof = spread**2 / np.clip(square, spread**2 / dimensions, spread**2)
    return Goodness(dof * length / spread, dof, p_value)


def _narrow_square(matrix: np.ndarray) -> np.ndarray:
    return matrix.T @ matrix if matrix.shape[1] < len(matrix) else matrix @ matrix.T


def _chance_positive(weights: np.ndarray) -> float:
    """The chance that sum_i weights[i] z_i^2 > 0 for standard normal z, accurate in the tail.

    The moment generating function is inverted along a line through its saddle point.
    """
    if weights.max() <= 1e-14 * abs(weights).max():
        return 0.0
    weights = weights / weights.max()
    saddle = scipy.optimize.brentq(
        lambda s: np.sum(weights / (1 - 2 * s * weights)) - 1 / s, 1e-12, 0.5 - 1e-12
    )
    width = (2 * np.sum((weights / (1 - 2 * saddle * weights)) ** 2) + saddle**-2) ** -0.5
    spacing = 0.15
    grid = spacing * (0.5 + np.arange(160))
    s = saddle + 1j * width * np.sinh(grid)
    generating = np.exp(-np.log(1 - 2 * s[:, None] * weights[None, :]).sum(axis=1) / 2)
    integral = spacing * width * np.sum((generating / s).real * np.cosh(grid))
    return float(np.clip(integral / np.pi, 0, 1))
