"""Confidence intervals from the profile likelihood, which respects curvature and boundaries."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.stats

from jaxsparse.inference.curvature import Curvature
from jaxsparse.inference.objectives import Assessment
from jaxsparse.inference.scoring import climb
from jaxsparse.inference.search import Search

_MOST_PROFILES = 12
_CLOSE = 0.03
"""The relative error of a signed root at which rescaling the distance finishes the job."""
_MOST_EXTENSIONS = 8
_PROFILE_STEPS = 30
_STRETCHED = 3.0


class Region(NamedTuple):
    """The two ends for each parameter.

    `stretched` marks intervals that are far wider than the standard error suggests, and `rival`
    is a separate optimum that they had to take in.
    """

    ends: np.ndarray
    stretched: np.ndarray
    rival: np.ndarray | None = None


def region(
    search: Search, shape: Curvature, assessment: Assessment, covariance: np.ndarray, level: float
) -> Region:
    """Profile intervals. Those of a failed fit, or of many parameters, come from the errors."""
    space, best = search.space, search.best.point
    nowhere = np.zeros(best.x.size, bool)
    if assessment.variability is None:
        return Region(np.full((2, best.x.size), np.nan), nowhere)
    quantile = scipy.stats.t.ppf((1 + level) / 2, assessment.dof)
    errors, naive = np.sqrt(covariance.diagonal()), shape.inverse.diagonal()
    widths = np.where(shape.flat, np.inf, quantile * errors)
    ends = np.clip([best.x - widths, best.x + widths], space.low[None], space.high[None])
    if not search.best.converged or assessment.goodness.rejects:
        return Region(ends, nowhere)

    # Scaling the likelihood ratio by the sandwich's excess makes it a pivot again. Where that is
    # unknown, the largest excess in any direction stands in.
    regular = ~shape.flat & (naive > 0) & (errors > 0)
    excess = np.linalg.eigvals(shape.inverse @ assessment.variability).real.max()
    heights = np.full(best.x.size, quantile * np.sqrt(max(excess, 1)))
    heights[regular] = widths[regular] / np.sqrt(naive[regular])

    measured = shape.rank > 0 or assessment.dof == np.inf
    profiled = np.flatnonzero((regular | (shape.lone & measured)) & (best.x.size <= _MOST_PROFILES))
    for i in profiled.tolist():
        move = np.eye(best.x.size)[i] * space.scale(best.x) / 2
        if regular[i]:
            move = shape.inverse[i] * widths[i] / naive[i]
        for side, sign in enumerate((-1, 1)):
            ends[side, i] = _end(search, best.x, i, sign * move, heights[i], ends[side, i])

    rivals = [
        point.x
        for point, converged, *_ in search.climbs
        if converged
        and np.any(
            (2 * (point.cost - best.cost) < heights**2)
            & ((point.x < ends[0] - widths / 2) | (point.x > ends[1] + widths / 2))
        )
    ]
    for i in np.flatnonzero(regular | shape.lone).tolist():
        for side, sign in enumerate((-1, 1)):
            ends[side, i] = _with_spare_degrees(
                search, i, sign, heights[i], ends[side, i], i in profiled
            )
    stretched = regular & (abs(ends - best.x[None]).max(axis=0) > _STRETCHED * widths)
    return Region(ends, stretched, rivals[0] if rivals else None)


def _with_spare_degrees(
    search: Search, i: int, sign: int, height: float, end: float, go_on: bool
) -> float:
    """A profile can stick in a local optimum, so take in any admissible point seen elsewhere."""
    best = search.best.point
    admitted = (point.x for point in search.visited if 2 * (point.cost - best.cost) <= height**2)
    x = max(admitted, key=lambda x: sign * x[i])
    if sign * (x[i] - end) <= _CLOSE * abs(x[i] - best.x[i]):
        return end
    move = np.eye(x.size)[i] * (x[i] - end) / 4
    return _end(search, x, i, move, height, x[i]) if go_on else x[i]


class _NoProfile(Exception):
    """The theory has no answer along the way."""


def _end(
    search: Search, origin: np.ndarray, i: int, move: np.ndarray, height: float, fallback: float
) -> float:
    """Where the cost, minimised over all but entry `i`, has risen by height^2 / 2.

    `origin` is inside the interval, and `move` a guess at the way from there to its end.
    """
    space, lowest = search.space, search.best.point.cost
    edge = space.high[i] if move[i] > 0 else space.low[i]
    furthest = (edge - origin[i]) / move[i]
    if furthest <= 0:
        return edge
    solved = {0.0: origin}

    @functools.cache
    def excess(reach: float) -> float:
        if reach == 0:
            return -1.0
        nearest = max(done for done in solved if done < reach)
        x = solved[nearest] + (reach - nearest) * move
        pinned = space.pinned(i, np.clip(x[i], space.low[i], space.high[i]))
        start = search.evaluate(pinned.project(x))
        if start is None:
            raise _NoProfile
        found = climb(search.evaluate, pinned, start, _PROFILE_STEPS, tolerance=height**2 / 200)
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
            growth = 1.05 / max(1 + excess(reach), 0.25)
            inside, reach = reach, min(reach * max(growth, 2 * (reach > 1)), furthest)
    except _NoProfile:
        return fallback if inside == 0 else edge
    return edge
