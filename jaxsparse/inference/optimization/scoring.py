"""Damped Fisher scoring within bounds, as an optax transformation, and the loop that runs it.

The Jacobian that the error bars need also gives the curvature. So one compiled program serves the
whole fit, and about ten calls of it reach an optimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import optax
import scipy.linalg
import scipy.optimize

from jaxsparse._base import checks
from jaxsparse.inference.objectives import Point
from jaxsparse.inference.optimization.space import Space

_FIRST_DAMPING = 1e-4
_MOST_UNSOLVED = 6


Evaluate = Callable[[np.ndarray], Point | None]
"""Gives None where the theory has no answer."""


def rank_tolerance() -> float:
    """The share of the largest information below which a direction counts as flat."""
    return max(checks.rounding_unit() / 4, 1e-12)


def scaled_information(space: Space, point: Point) -> np.ndarray:
    """The information in units of `space.scale`."""
    scale = space.scale(point.x)
    return point.information * np.outer(scale, scale)


def bounded_step(space: Space, point: Point, damping: float = 0.0) -> tuple[np.ndarray, float]:
    """The best move of the damped quadratic model within the domain, and its predicted gain."""
    information, size = scaled_information(space, point), point.full_scale
    scale, movable = space.scale(point.x), space.low < space.high
    step, gradient, sums = np.zeros_like(scale), point.gradient * scale, space.sums()
    if not movable.any():
        return step, 0.0
    ridge = size * (damping + rank_tolerance()) + 1e-13 * information.diagonal()
    curvature = (information + np.diag(ridge) + size * sums.T @ sums)[np.ix_(movable, movable)]
    root = scipy.linalg.cholesky(curvature / size)
    target = -scipy.linalg.solve_triangular(root, gradient[movable] / size, trans="T")
    # Heavy rows hold the sums of the tables.
    matrix = np.concatenate([root, 1e4 * sums[:, movable]])
    bounds = [np.clip((edge - point.x) / scale, -1, 1)[movable] for edge in (space.low, space.high)]
    target = np.append(target, np.zeros(len(sums)))
    step[movable] = scipy.optimize.lsq_linear(matrix, target, bounds, "bvls", tol=1e-15).x
    return step * scale, float(-gradient @ step - step @ information @ step / 2)


class ScoringState(NamedTuple):
    """`promised` is the gain that was predicted for the last step from `best`."""

    best: Point
    damping: float
    promised: float
    corrected: bool = False


def _correction(space: Space, point: Point, state: ScoringState) -> np.ndarray | None:
    """For a step that ran up the side of a curved valley, the short way back to its floor."""
    shortfall = point.cost - (state.best.cost - state.promised)
    if state.corrected or shortfall < 0.3 * state.promised:
        return None
    damping = scaled_information(space, point).trace() / point.full_scale
    for _ in range(6):
        damping /= 10
        step, gain = bounded_step(space, point, damping)
        if shortfall - gain < 0.2 * state.promised:
            return step
    return None


def fisher_scoring(space: Space) -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt steps from the best point so far, with a second-order correction.

    `update` reads the gradient at the last proposal from its whole expansion, `point`.
    """

    def init(params: Any) -> Any:
        return None

    def update(gradient: Any, state: Any, params: Any, *, point: Point | None) -> tuple[Any, Any]:
        if state is None:
            best, damping = point, _FIRST_DAMPING
        elif point is not None and (step := _correction(space, point, state)) is not None:
            return step, state._replace(corrected=True)
        elif point is None or not point.cost < state.best.cost:
            best, damping = state.best, max(10 * state.damping, rank_tolerance())
        else:
            kept = (state.best.cost - point.cost) / max(state.promised, 1e-300)
            damping = state.damping * (0.03 if kept > 0.7 else 1 if kept > 0.3 else 4)
            best, damping = point, max(damping, rank_tolerance())
        assert best is not None
        step, promised = bounded_step(space, best, damping)
        return best.x + step - params, ScoringState(best, damping, promised)

    return optax.GradientTransformationExtraArgs(init, update)


class Descent(NamedTuple):
    """Where a search ended. `unsolved` is a point past which the theory had no answer."""

    point: Point
    converged: bool
    remaining: float
    unsolved: np.ndarray | None = None


def descend(
    evaluate: Evaluate,
    space: Space,
    start: Point,
    max_steps: int,
    *,
    tolerance: float = 0.0,
    abandon: Callable[[Point], bool] = lambda point: False,
) -> Descent:
    """Descend until a full step would gain less than `tolerance`, or than rounding allows."""
    optimizer = fisher_scoring(space)
    x = start.x
    state: Any = optimizer.init(x)
    point: Point | None = start
    unsolved: list[np.ndarray] = []
    tolerance = max(tolerance, 1e-7, 1e3 * checks.rounding_unit())
    for step in range(max_steps + 1):
        updates, state = optimizer.update(point and point.gradient, state, x, point=point)
        best: Point = state.best
        remaining = bounded_step(space, best)[1]
        if remaining <= tolerance + 10 * checks.rounding_unit() * abs(best.cost):
            return Descent(best, True, remaining)
        if state.promised <= tolerance / 100 or state.damping > 1e12:
            # No step helps any more. That is an optimum if it lies well within the error bars.
            if remaining <= 0.02 + 1e-4 * best.cost:
                return Descent(best, True, remaining)
            break
        if step == max_steps or len(unsolved) >= _MOST_UNSOLVED or abandon(best):
            break
        x = space.project(np.asarray(optax.apply_updates(x, updates), float))
        point = evaluate(x)
        if point is None:
            unsolved.append(x)
    return Descent(best, False, remaining, unsolved[-1] if unsolved else None)
