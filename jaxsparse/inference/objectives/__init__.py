"""What `fit` needs to know about a kind of data.

Only the theory's prediction and its Jacobian are compiled. The statistics are done on the host in
float64, so they neither recompile for new data nor lose digits to sums over many rows.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import PyTree

from jaxsparse.inference.objectives.goodness import Goodness
from jaxsparse.model import Model


class CostPoint(NamedTuple):
    """The cost, which is minus the log-likelihood up to a constant, and its expansion at `x`.

    `full_scale` is the information that a well-determined parameter of size one would have.
    """

    x: np.ndarray
    cost: float
    gradient: np.ndarray
    information: np.ndarray
    full_scale: float
    prediction: PyTree = None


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
    """A cost that depends on the model only through its predictions."""

    kind: str
    notes: list[str]

    @property
    def predictor(self) -> Callable[[Model], PyTree]:
        """A hashable function from a model to its predictions."""

    def expand(self, x: np.ndarray, values: PyTree, slopes: PyTree) -> CostPoint:
        """The cost about `x`, from the predictions and their derivatives along a first axis."""

    def assess(self, point: CostPoint, inverse: np.ndarray, rank: int) -> Assessment:
        """Errors and goodness of fit, given the inverse and the rank of the information."""
