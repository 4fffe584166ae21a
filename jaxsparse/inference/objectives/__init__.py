"""What `fit` needs to know about a kind of data.

Only the theory's prediction and its Jacobian are compiled. The statistics are done on the host in
float64, so they neither recompile for new data nor lose digits to sums over many rows.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxsparse.inference.objectives.goodness import Goodness


class Point(NamedTuple):
    """The cost, which is minus the log-likelihood up to a constant, and its expansion at `x`.

    `full_scale` is the information that a well-determined parameter of size one would have.
    """

    x: np.ndarray
    cost: float
    gradient: np.ndarray
    information: np.ndarray
    full_scale: float
    prediction: Any = None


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
