"""The objective for `Magnetizations`: a Gaussian about the theory's m(t)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from jaxsparse._base import limits
from jaxsparse.inference.data.magnetizations import Magnetizations
from jaxsparse.inference.objectives import Assessment, CostPoint, goodness, populations
from jaxsparse.inference.objectives.goodness import Goodness
from jaxsparse.methods import Method
from jaxsparse.model import Model
from jaxsparse.verbs.dynamics import evolve

_WELL_DETERMINED_SLOPE = 0.1
"""How much a parameter of size one usually moves m(t)."""


@dataclasses.dataclass(frozen=True)
class PredictedSeries:
    """The theory's m(t), or that of the named populations end to end, as a hashable function."""

    steps: int
    method: Method | None
    names: tuple[str, ...] | None

    def __call__(self, model: Model) -> Float[Array, " value"]:
        try:
            result = evolve(model, self.steps, method=self.method)
        except limits.TooLargeError as error:
            raise limits.TooLargeError(
                f"{error} A likelihood cannot use Sampled, but it can keep only the first times."
            ) from None
        if self.names is None:
            return result.magnetization
        by_population = jnp.transpose(result.population_magnetization)  # type: ignore[arg-type]
        return by_population[populations.indices(model, self.names)].ravel()


class _Prediction(NamedTuple):
    values: np.ndarray
    jacobian: np.ndarray
    """Whitened."""


class LeastSquares:
    """Generalised least squares on the mean of the runs."""

    kind = "gaussian"

    def __init__(self, data: Magnetizations, method: Method | None) -> None:
        self.predictor = PredictedSeries(data.steps, method, data.population_names)
        self.noise = data.noise().on_host()
        self.shape = data.mean.shape
        self.runs = np.stack([run.T.ravel() for run in np.asarray(data.runs, float)])
        self.notes = []
        if method is not None:
            self.notes.append(f"m(t) is from {method}, whose bias is not in the error bars.")

    def _whitened(self, values: np.ndarray) -> np.ndarray:
        """In units of the noise of the mean."""
        return np.sqrt(len(self.runs)) * self.noise.whiten(values)

    def expand(self, x: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> CostPoint:
        residual = self._whitened(self.runs.mean(axis=0) - values)
        jacobian = self._whitened(slopes)
        usual_slopes = _WELL_DETERMINED_SLOPE * self.noise.gains(values.size)
        return CostPoint(
            x=x,
            cost=residual @ residual / 2,
            gradient=-jacobian @ residual,
            information=jacobian @ jacobian.T,
            full_scale=len(self.runs) * np.sum(usual_slopes**2),
            prediction=_Prediction(values, jacobian),
        )

    def assess(self, point: CostPoint, inverse: np.ndarray, rank: int) -> Assessment:
        fitted = point.prediction.values.reshape(self.shape[::-1]).T
        if self.noise.kind == "unknown":
            return Assessment(np.nan, fitted, None, 0.0, Goodness())
        left_to_test = self.runs.shape[1] - rank
        if self.noise.kind == "sample":
            variability, dof, test = self._with_sample_weights(point, left_to_test)
        else:
            variability, dof, test = self._with_fixed_weights(point, inverse, left_to_test)
        return Assessment(float(self.noise.constant) - point.cost, fitted, variability, dof, test)

    def _with_sample_weights(
        self, point: CostPoint, left: int
    ) -> tuple[np.ndarray, float, Goodness]:
        """Rao's growth-curve intervals and Hotelling's test, which are exact for Gaussian runs."""
        count, hotelling = len(self.runs), 2 * point.cost
        # Each of the `left` directions that the fit leaves over serves as a covariate. That costs
        # a degree of freedom, and widens the intervals by the misfit along them.
        dof = count - 1 - left
        variability = point.information * (count - 1 + hotelling) / dof
        if not left:
            return variability, dof, Goodness()
        statistic = hotelling * (count - left) / (count - 1)
        p_value = scipy.special.fdtrc(left, count - left, max(statistic, 0) / left)
        return variability, dof, Goodness(statistic, left, p_value)

    def _with_fixed_weights(
        self, point: CostPoint, inverse: np.ndarray, left: int
    ) -> tuple[np.ndarray, float, Goodness]:
        """An estimate is then a mean over runs, so Student's t applies as it stands."""
        (values, jacobian), count = point.prediction, len(self.runs)
        shares = np.full(count, 1 / count)
        # Each run's share of the residual and of the gradient. Their scatter measures the noise.
        residuals = self._whitened(self.runs - values[None, :]) / count
        scores = residuals @ jacobian.T
        spread = goodness.centred(scores, shares)
        # The fit absorbs part of each run's noise, along the derivatives.
        unexplained = residuals - (scores - scores.mean(axis=0)) @ inverse @ jacobian
        test = goodness.mean_zero(unexplained, shares, floor=1e-6) if left else Goodness()
        return spread.T @ spread, count - 1, test
