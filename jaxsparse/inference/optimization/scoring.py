"""Damped Fisher scoring within bounds: Levenberg-Marquardt steps, with a second-order correction.

The Jacobian that the error bars need also gives the curvature. So one compiled program serves the
whole fit, and about ten calls of it reach an optimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from jaxsparse._base import checks
from jaxsparse.inference.objectives import CostPoint
from jaxsparse.inference.optimization.space import Space

_FIRST_DAMPING = 1e-4
_HOPELESS_DAMPING = 1e12
_MOST_UNSOLVED = 6
_WELL_WITHIN_ERRORS = 0.02
"""A gain this small moves the estimates by a fifth of a standard error."""
_HEAVY_ROW = 1e4
"""The weight that makes a least-squares row a constraint, to half of float64's digits."""

Evaluate = Callable[[np.ndarray], CostPoint | None]
"""Gives None where the theory has no answer."""


def rank_tolerance() -> float:
    """The share of the largest information below which a direction counts as flat."""
    return max(checks.rounding_unit() / 4, 1e-12)


def scaled_information(space: Space, point: CostPoint) -> np.ndarray:
    """The information in units of `space.scale`."""
    scale = space.scale(point.x)
    return point.information * np.outer(scale, scale)


def bounded_step(space: Space, point: CostPoint, damping: float = 0.0) -> tuple[np.ndarray, float]:
    """The best move of the damped quadratic model within the domain, and its predicted gain."""
    scale, movable = space.scale(point.x), space.low < space.high
    step = np.zeros_like(scale)
    if not movable.any():
        return step, 0.0
    information, gradient = scaled_information(space, point), point.gradient * scale
    size, sums = point.full_scale, space.sums()

    # With curvature = root.T @ root, the model's cost is |root @ step - target|^2 and a constant.
    ridge = size * (damping + rank_tolerance()) + 1e-13 * information.diagonal()
    curvature = information + np.diag(ridge) + size * sums.T @ sums
    root = scipy.linalg.cholesky(curvature[np.ix_(movable, movable)] / size)
    target = -scipy.linalg.solve_triangular(root, gradient[movable] / size, trans="T")

    # Further rows hold the sums of the tables. No entry moves by more than its scale.
    matrix = np.concatenate([root, _HEAVY_ROW * sums[:, movable]])
    target = np.append(target, np.zeros(len(sums)))
    bounds = [np.clip((edge - point.x) / scale, -1, 1)[movable] for edge in (space.low, space.high)]
    step[movable] = scipy.optimize.lsq_linear(matrix, target, bounds, "bvls", tol=1e-15).x
    return step * scale, float(-gradient @ step - step @ information @ step / 2)


class _Proposal(NamedTuple):
    """The next point to try, and the gain over the `best` so far that was predicted for it."""

    x: np.ndarray
    promised: float
    best: CostPoint
    damping: float
    corrected: bool = False


def _step_from(space: Space, best: CostPoint, damping: float) -> _Proposal:
    damping = max(damping, rank_tolerance())
    step, promised = bounded_step(space, best, damping)
    return _Proposal(best.x + step, promised, best, damping)


def _correction(space: Space, tried: _Proposal, point: CostPoint) -> np.ndarray | None:
    """For a step that ran up the side of a curved valley, the short way back to its floor."""
    shortfall = point.cost - (tried.best.cost - tried.promised)
    if tried.corrected or shortfall < 0.3 * tried.promised:
        return None
    # Heavy damping moves only across the valley. Ease it until most of the shortfall is made good.
    damping = scaled_information(space, point).trace() / point.full_scale
    for _ in range(6):
        damping /= 10
        step, gain = bounded_step(space, point, damping)
        if shortfall - gain < 0.2 * tried.promised:
            return step
    return None


def _next_proposal(space: Space, tried: _Proposal, point: CostPoint | None) -> _Proposal:
    """What to try next, given the `point` that a proposal gave."""
    if point is not None and (step := _correction(space, tried, point)) is not None:
        return tried._replace(x=point.x + step, corrected=True)
    if point is None or not point.cost < tried.best.cost:
        return _step_from(space, tried.best, 10 * tried.damping)
    # Trust the quadratic model more if it kept its promise, and less if it fell well short.
    kept = (tried.best.cost - point.cost) / max(tried.promised, 1e-300)
    change = 0.03 if kept > 0.7 else 1 if kept > 0.3 else 4
    return _step_from(space, point, change * tried.damping)


class Descent(NamedTuple):
    """Where a search ended. `unsolved` is a point past which the theory had no answer."""

    point: CostPoint
    converged: bool
    remaining: float
    unsolved: np.ndarray | None = None


def descend(
    evaluate: Evaluate,
    space: Space,
    start: CostPoint,
    max_steps: int,
    *,
    tolerance: float = 0.0,
    abandon: Callable[[CostPoint], bool] = lambda point: False,
) -> Descent:
    """Descend until a full step would gain less than `tolerance`, or than rounding allows."""
    tolerance = max(tolerance, 1e-7, 1e3 * checks.rounding_unit())
    proposal = _step_from(space, start, _FIRST_DAMPING)
    unsolved: list[np.ndarray] = []
    for step in range(max_steps + 1):
        best = proposal.best
        _, remaining = bounded_step(space, best)
        if remaining <= tolerance + 10 * checks.rounding_unit() * abs(best.cost):
            return Descent(best, True, remaining)

        no_step_helps = proposal.promised <= tolerance / 100 or proposal.damping > _HOPELESS_DAMPING
        if no_step_helps and remaining <= _WELL_WITHIN_ERRORS + 1e-4 * best.cost:
            return Descent(best, True, remaining)
        if no_step_helps or step == max_steps or len(unsolved) >= _MOST_UNSOLVED or abandon(best):
            break

        x = space.project(proposal.x)
        point = evaluate(x)
        if point is None:
            unsolved.append(x)
        proposal = _next_proposal(space, proposal, point)
    return Descent(best, False, remaining, unsolved[-1] if unsolved else None)
