"""The objective for `Magnetizations`: a Gaussian about the theory's m(t)."""

import dataclasses

import numpy as np
import scipy.special
from jaxtyping import Array

from jaxsparse.inference.data.magnetizations import Magnetizations, gains, whiten
from jaxsparse.inference.objectives import Assessment, Point, goodness
from jaxsparse.inference.objectives.goodness import Goodness
from jaxsparse.methods import Memory
from jaxsparse.model import Model
from jaxsparse.verbs.dynamics import evolve


@dataclasses.dataclass(frozen=True)
class Series:
    """The theory's m(t), as a hashable function of the model."""

    steps: int
    method: Memory | None

    def __call__(self, model: Model) -> Array:
        try:
            return evolve(model, self.steps, method=self.method).magnetization
        except ValueError as error:
            if "Sampled" not in str(error):
                raise
            note = "A likelihood cannot use Sampled, though: keep only the first columns, or change"
            raise type(error)(f"{error} {note} the model.") from None


class LeastSquares:
    """Generalised least squares on the mean of the runs."""

    kind = "gaussian"

    def __init__(self, data: Magnetizations, method: Memory | None) -> None:
        self.predictor = Series(data.steps, method)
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
                p_value = scipy.special.fdtrc(left, count - left, max(statistic, 0) / left)
                test = Goodness(statistic, left, p_value)
            return Assessment(height, values, variability, dof, test)

        # With fixed weights an estimate is a mean over runs, so Student's t applies as it stands.
        residuals = self._whitened(self.runs - values[None, :]) / count
        shares, scores = np.full(count, 1 / count), residuals @ jacobian.T
        spread = goodness.centred(scores, shares)
        unexplained = residuals - (scores - scores.mean(axis=0)) @ inverse @ jacobian
        test = goodness.mean_zero(unexplained, shares, 1e-6) if left else Goodness()
        return Assessment(height, values, spread.T @ spread, count - 1, test)
