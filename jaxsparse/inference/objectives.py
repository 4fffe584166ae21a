"""What `fit` needs to know about a kind of data, and that for `Magnetizations`.

Only the theory's prediction and its Jacobian are compiled. The statistics are done on the host in
float64, so they neither recompile for new data nor lose digits to sums over many rows.
"""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.stats
from jaxtyping import Array

from jaxsparse.inference import goodness
from jaxsparse.inference.goodness import Goodness
from jaxsparse.inference.magnetizations import Magnetizations, gains, whiten
from jaxsparse.inference.scoring import Point
from jaxsparse.methods import Memory
from jaxsparse.model import Model
from jaxsparse.verbs.dynamics import evolve


class Assessment(NamedTuple):
    """The statistics of an optimum.

    `variability` is the covariance of the gradient, or None if the data cannot measure it, and
    `dof` the degrees of freedom of that estimate. `rounding` is the squared shift, in standard
    errors, that the theory's rounding could cause.
    """

    log_likelihood: float
    magnetization: np.ndarray
    variability: np.ndarray | None
    dof: float
    goodness: Goodness
    rounding: float = 0.0


class Objective(Protocol):
    """`predictor` is a hashable function from a model to a pytree of predictions."""

    kind: str
    predictor: Any
    notes: list[str]

    def expand(self, x: np.ndarray, values: Any, slopes: Any) -> Point:
        """The cost about `x`, from the predictions and their derivatives along a first axis."""

    def assess(self, point: Point, inverse: np.ndarray, rank: int) -> Assessment:
        """Errors and goodness of fit, given the inverse and the rank of the information."""


@dataclasses.dataclass(frozen=True)
class _Series:
    steps: int
    method: Memory | None

    def __call__(self, model: Model) -> Array:
        return evolve(model, self.steps, method=self.method).magnetization


class SeriesObjective:
    """Generalised least squares on the mean of the runs."""

    kind = "gaussian"

    def __init__(self, data: Magnetizations, method: Memory | None) -> None:
        self.predictor = _Series(data.steps, method)
        self.noise, self.constant = data._noise, float(data._constant)
        self.filter, self.runs = np.asarray(data._filter, float), np.asarray(data.runs, float)
        self.notes = []
        if method is not None:
            self.notes.append(
                f"m(t) is from the closure {method}, whose bias is not in the error bars."
            )

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(len(self.runs)) * whiten(self.filter, values)

    def expand(self, x: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> Point:
        residual, jacobian = self._whitened(self.runs.mean(axis=0) - values), self._whitened(slopes)
        full_scale = len(self.runs) * np.sum(gains(self.filter, len(values)) ** 2) / 100
        cost, gradient = residual @ residual / 2, -jacobian @ residual
        return Point(x, cost, gradient, jacobian @ jacobian.T, full_scale, (values, jacobian))

    def assess(self, point: Point, inverse: np.ndarray, rank: int) -> Assessment:
        (values, jacobian), (count, times) = point.prediction, self.runs.shape
        height, left = self.constant - point.cost, times - rank
        if self.noise == "unknown":
            return Assessment(np.nan, values, None, 0.0, Goodness())

        if self.noise == "sample":
            # Rao's growth-curve intervals and Hotelling's test are exact for Gaussian runs.
            hotelling, dof = 2 * point.cost, count - 1 - left
            variability = point.information * (count - 1 + hotelling) / dof
            test = Goodness()
            if left:
                statistic = hotelling * (count - left) / (count - 1)
                p_value = scipy.stats.f.sf(statistic / left, left, count - left)
                test = Goodness(statistic, left, p_value)
            return Assessment(height, values, variability, dof, test)

        # With fixed weights an estimate is a mean over runs, so Student's t applies as it stands.
        residuals = self._whitened(self.runs - values[None, :]) / count
        shares, scores = np.full(count, 1 / count), residuals @ jacobian.T
        spread = goodness.centred(scores, shares)
        unexplained = residuals - (scores - scores.mean(axis=0)) @ inverse @ jacobian
        test = goodness.mean_zero(unexplained, shares, 1e-6) if left else Goodness()
        return Assessment(height, values, spread.T @ spread, count - 1, test)
