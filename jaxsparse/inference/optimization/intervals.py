"""Standard errors from the information, and confidence intervals from the profile likelihood.

The profile of a parameter is the cost, minimised over all the others. An interval ends where that
has risen by height^2 / 2, and the height is a quantile such as 1.96. The search for an end starts
at the end that the standard error suggests, which is right wherever the cost is a parabola.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from jaxsparse.inference.objectives import Assessment, CostPoint
from jaxsparse.inference.optimization.restarts import Optima
from jaxsparse.inference.optimization.scoring import descend, rank_tolerance, scaled_information
from jaxsparse.inference.optimization.space import Space

_MOST_PROFILES = 12
"""Each parameter costs two searches, so a fit of more gets its intervals from the errors."""
_CLOSE = 0.03
"""The relative error of a signed root at which rescaling the distance finishes the job."""
_MOST_EXTENSIONS = 8
"""All but the first at least double the distance, so the last is past a hundred error bars."""
_PROFILE_STEPS = 30
"""Of a descent that starts beside its solution, and usually needs a few."""
_STRETCHED = 3.0
"""An interval so many times wider than its standard error suggests makes that error misleading."""
_LEAST_INFORMATION = 1e-4
"""It stands for an error bar of a hundred times the parameter itself."""
_CLEAR_LEAK = 1e-3
"""A parameter with this share of its square in flat directions is undetermined, whatever else."""


class Curvature(NamedTuple):
    """The information's inverse on the directions that the data determine, and their number.

    `flat` marks the parameters that change along the other directions, and `inert` those of them
    that have no effect even by themselves.
    """

    inverse: np.ndarray
    rank: int
    flat: np.ndarray
    inert: np.ndarray


def _curvature(space: Space, point: CostPoint, *, hold_edges: bool = False) -> Curvature:
    """Split the directions into the determined and the flat, perhaps only along the boundary."""
    information, scale = scaled_information(space, point), space.scale(point.x)
    directions = space.directions(space.on_edge(point.x) & hold_edges)
    values, vectors = np.linalg.eigh(directions.T @ information @ directions)
    vectors = directions @ vectors
    rounding = rank_tolerance() * max(point.full_scale, values.max(initial=0))
    least = max(rounding, _LEAST_INFORMATION)
    kept = values > least
    inverse = (vectors[:, kept] / values[None, kept]) @ vectors[:, kept].T

    # A parameter is spoilt if flat directions could add as much to its error as the others give.
    leak = np.sum(vectors[:, ~kept] ** 2, axis=1)
    is_beyond_rounding = leak > 100 * rank_tolerance()
    flat = (leak > _CLEAR_LEAK) | (is_beyond_rounding & (leak / least > inverse.diagonal()))
    inert = flat & (information.diagonal() <= least)
    return Curvature(inverse * np.outer(scale, scale), int(kept.sum()), flat, inert)


class Region(NamedTuple):
    """The two ends for each parameter.

    `stretched` marks intervals that are far wider than the standard error suggests, and `rival`
    is a separate optimum that they had to take in.
    """

    ends: np.ndarray
    stretched: np.ndarray
    rival: np.ndarray | None = None


class Uncertainty(NamedTuple):
    """The statistics of an optimum."""

    curvature: Curvature
    assessment: Assessment
    covariance: np.ndarray
    region: Region


def uncertainty(optima: Optima, level: float) -> Uncertainty:
    """The statistics of the best optimum so far."""
    space, point = optima.space, optima.best.point
    # A parameter that the boundary holds cannot absorb residuals.
    fitted, curvature = _curvature(space, point, hold_edges=True), _curvature(space, point)
    assessment = optima.objective.assess(point, fitted.inverse, fitted.rank)
    covariance = np.full(curvature.inverse.shape, np.nan)
    if assessment.variability is not None:
        covariance = curvature.inverse @ assessment.variability @ curvature.inverse
        covariance = (covariance + covariance.T) / 2
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
    region = _region(optima, curvature, assessment, covariance, level)
    covariance[curvature.flat, :] = covariance[:, curvature.flat] = np.nan
    covariance[curvature.flat, curvature.flat] = np.inf
    return Uncertainty(curvature, assessment, covariance, region)


def _region(
    optima: Optima,
    curvature: Curvature,
    assessment: Assessment,
    covariance: np.ndarray,
    level: float,
) -> Region:
    """Profile intervals. Those of a failed fit, or of many parameters, come from the errors."""
    space, best = optima.space, optima.best.point
    nowhere = np.zeros(best.x.size, bool)
    if assessment.variability is None:
        return Region(np.full((2, best.x.size), np.nan), nowhere)
    quantile = scipy.special.stdtrit(assessment.dof, (1 + level) / 2)
    errors, naive = np.sqrt(covariance.diagonal()), curvature.inverse.diagonal()
    widths = np.where(curvature.flat, np.inf, quantile * errors)
    ends = np.clip([best.x - widths, best.x + widths], space.low[None], space.high[None])
    if not optima.best.converged or assessment.goodness.rejects:
        return Region(ends, nowhere)

    regular = ~curvature.flat & (naive > 0) & (errors > 0)
    # Scaling the likelihood ratio by the sandwich's excess makes it a pivot again. Where that is
    # unknown, the largest excess in any direction stands in.
    excess = np.linalg.eigvals(curvature.inverse @ assessment.variability).real.max()
    heights = np.full(best.x.size, quantile * np.sqrt(max(excess, 1)))
    heights[regular] = widths[regular] / np.sqrt(naive[regular])

    noise_is_known = curvature.rank > 0 or assessment.dof == np.inf
    are_few = best.x.size <= _MOST_PROFILES
    profiled = (regular | (curvature.inert & noise_is_known)) & are_few
    for i in np.flatnonzero(profiled).tolist():
        if regular[i]:  # To the end of the parabola's interval, with the others following.
            move = curvature.inverse[i] * widths[i] / naive[i]
        else:
            move = np.eye(best.x.size)[i] * space.scale(best.x) / 2
        for side, sign in enumerate((-1, 1)):
            ends[side, i] = _end(optima, best.x, i, sign * move, heights[i], ends[side, i])

    rival = _rival(optima, heights, ends[0] - widths / 2, ends[1] + widths / 2)
    for i in np.flatnonzero(regular | curvature.inert).tolist():
        for side, sign in enumerate((-1, 1)):
            ends[side, i] = _past_visited(optima, i, sign, heights[i], ends[side, i], profiled[i])
    stretched = regular & (abs(ends - best.x[None]).max(axis=0) > _STRETCHED * widths)
    return Region(ends, stretched, rival)


def _rival(
    optima: Optima, heights: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray | None:
    """An optimum that the data allow, although a parameter lies outside `low` to `high`."""
    for point, converged, *_ in optima.descents:
        is_allowed = 2 * (point.cost - optima.best.point.cost) < heights**2
        is_outside = (point.x < low) | (point.x > high)
        if converged and np.any(is_allowed & is_outside):
            return point.x
    return None


def _past_visited(
    optima: Optima, i: int, sign: int, height: float, end: float, go_on: bool
) -> float:
    """A profile can stick in a local optimum, so take in any admissible point seen elsewhere."""
    best = optima.best.point
    admitted = (point.x for point in optima.visited if 2 * (point.cost - best.cost) <= height**2)
    x = max(admitted, key=lambda x: sign * x[i])
    if sign * (x[i] - end) <= _CLOSE * abs(x[i] - best.x[i]):
        return end
    move = np.eye(x.size)[i] * (x[i] - end) / 4
    return _end(optima, x, i, move, height, x[i]) if go_on else x[i]


class _NoProfile(Exception):
    """The theory has no answer along the way."""


def _end(
    optima: Optima, origin: np.ndarray, i: int, move: np.ndarray, height: float, fallback: float
) -> float:
    """Where the cost, minimised over all but entry `i`, has risen by height^2 / 2.

    `origin` is inside the interval, and `move` a guess at the way from there to its end.
    """
    space, lowest = optima.space, optima.best.point.cost
    edge = space.high[i] if move[i] > 0 else space.low[i]
    furthest = (edge - origin[i]) / move[i]
    if furthest <= 0:
        return edge
    solved = {0.0: origin}

    @functools.cache
    def excess(reach: float) -> float:
        """The profile's signed root at origin + reach * move, over the height, less 1."""
        if reach == 0:
            return -1.0
        nearest = max(done for done in solved if done < reach)
        x = solved[nearest] + (reach - nearest) * move
        pinned = space.pinned(i, np.clip(x[i], space.low[i], space.high[i]))
        start = optima.evaluate(pinned.project(x))
        if start is None:
            raise _NoProfile
        hundredth_of_rise = height**2 / 200
        found = descend(optima.evaluate, pinned, start, _PROFILE_STEPS, tolerance=hundredth_of_rise)
        solved[reach] = found.point.x
        rise = found.point.cost - found.remaining * found.converged - lowest
        return np.sqrt(2 * max(rise, 0)) / height - 1

    inside, reach = 0.0, min(1.0, furthest)
    try:
        for _ in range(_MOST_EXTENSIONS):
            if excess(reach) < 0 and reach == furthest:
                break
            # On a plateau, as for large beta, rescaling would stop short.
            if reach <= 1 and abs(excess(reach)) < _CLOSE:
                return origin[i] + min(reach / (1 + excess(reach)), furthest) * move[i]
            if excess(reach) > 0:
                root = scipy.optimize.brentq(excess, inside, reach, xtol=1e-9, rtol=_CLOSE / 2)
                return origin[i] + root * move[i]
            inside, reach = reach, min(_extended(reach, excess(reach)), furthest)
    except _NoProfile:
        return fallback if inside == 0 else edge
    return edge


def _extended(reach: float, excess: float) -> float:
    """The next distance to try: a little past where a parabola would end, and at most fourfold."""
    growth = 1.05 / max(1 + excess, 0.25)
    has_fallen_short_before = reach > 1
    return reach * (max(growth, 2) if has_fallen_short_before else growth)
