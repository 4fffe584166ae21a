"""Maximum-likelihood estimates of a model's parameters."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jaxsparse._base import checks, limits
from jaxsparse.inference import curvature, findings, intervals, laws
from jaxsparse.inference.curvature import Curvature
from jaxsparse.inference.likelihood import Data, checked_problem
from jaxsparse.inference.magnetizations import Magnetizations
from jaxsparse.inference.objectives import Assessment, Objective, SeriesObjective
from jaxsparse.inference.path_objective import PathObjective
from jaxsparse.inference.result import Fit
from jaxsparse.inference.search import Search
from jaxsparse.inference.space import Space, unpack
from jaxsparse.inference.tables import on_device
from jaxsparse.methods import Memory
from jaxsparse.model import Model

_SOLVES = 100
"""About how often a fit solves the theory, each time with a derivative for every free number."""
_MOST_PATH_WORK = 2e8
"""With so many solves, a fit turns to a composite well before a limit."""
_QUIET_SECONDS = 30


def fit(
    model: Model,
    data: Data,
    *,
    free: str | Iterable[str],
    method: Memory | None = None,
    likelihood: str | None = None,
    level: float = 0.95,
    restarts: int = 3,
    max_steps: int = 200,
    progress: bool = True,
) -> Fit:
    """Maximise the likelihood over the `free` parameters, within their domains.

    The search is driven from Python, so it cannot be traced. It compiles once for each structure
    of the model, number of steps and set of free names.

    Args:
        model: the fixed parameters, and a start for the free ones. A free `theta` or table of
            `probabilities` keeps the shape that it has here.
        data: `Trajectories` or `Magnetizations`.
        free: flat names, as for `Model.replace`.
        method: for `Magnetizations`, None for the exact m(t), or `Memory(depth)`.
        likelihood: for `Trajectories`, "paths", or the composite "sublattices" or "pairs". By
            default it is "paths" while that is quick. The result says which was used.
        level: the confidence of the intervals.
        restarts: further starting points, against local optima. A poor fit gets twice as many more.
        max_steps: the most steps from each start.
        progress: whether a fit longer than half a minute counts its solves on the screen.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.8), beta=1.0)
    >>> data = js.Trajectories([[1]] * 70 + [[-1]] * 30)
    >>> result = js.fit(model, data, free="m0")
    >>> print(f"{result.estimates['m0']:.3f} ± {result.stderr['m0']:.3f}")
    0.400 ± 0.092
    """
    if checks.is_traced(model, data):
        raise TypeError("fit cannot run under jit, vmap or grad; log_likelihood can")
    model = checked_problem(model, data, method, likelihood)
    restarts, max_steps = (
        checks.integer("restarts", restarts),
        checks.integer("max_steps", max_steps),
    )
    checks.real("level", level, checks.Domain(0.01, 1 - 1e-12))
    level, quiet = float(level), not checks.flag("progress", progress)
    space = Space.of(model, free)
    # As arrays, the starting values also turn a static epsilon into a leaf.
    model = model.replace(**unpack(space.layout, space.start))

    objective: Objective
    if isinstance(data, Magnetizations):
        objective = SeriesObjective(data, method)
    else:
        objective = PathObjective(data, laws.choose(model, data.steps, likelihood, _MOST_PATH_WORK))
    bar = tqdm(desc="fit", unit=" solves", delay=_QUIET_SECONDS, leave=False, disable=quiet)
    with bar, limits.repeated(_SOLVES * (1 + space.start.size)):
        search = Search(model, space, objective, max_steps, bar.update)
        search.explore(restarts)
        summary = _summary(search, level)
        if not search.best.converged or summary.assessment.goodness.rejects:
            search.explore(2 * restarts)
            summary = _summary(search, level)
        elif search.follow_lowest():
            summary = _summary(search, level)
    return _result(search, summary, data, method, level)


class _Summary(NamedTuple):
    shape: Curvature
    assessment: Assessment
    covariance: np.ndarray
    region: intervals.Region


def _summary(search: Search, level: float) -> _Summary:
    """The statistics of the best optimum so far."""
    space, point = search.space, search.best.point
    # A parameter that the boundary holds cannot absorb residuals.
    fitted, shape = curvature.at(space, point, hold_edges=True), curvature.at(space, point)
    assessment = search.objective.assess(point, fitted.inverse, fitted.rank)
    covariance = np.full(shape.inverse.shape, np.nan)
    if assessment.variability is not None:
        covariance = shape.inverse @ assessment.variability @ shape.inverse
        covariance = (covariance + covariance.T) / 2
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
    region = intervals.region(search, shape, assessment, covariance, level)
    covariance[shape.flat, :] = covariance[:, shape.flat] = np.nan
    covariance[shape.flat, shape.flat] = np.inf
    return _Summary(shape, assessment, covariance, region)


def _result(
    search: Search, summary: _Summary, data: Data, method: Memory | None, level: float
) -> Fit:
    space, x = search.space, search.best.point.x
    shape, assessment, covariance, region = summary

    def by_name(values: np.ndarray) -> dict[str, Any]:
        return {name: on_device(part.T) for name, part in unpack(space.layout, values.T).items()}

    return Fit(
        model=search.model.replace(**by_name(x)),
        estimates=by_name(x),
        stderr=by_name(np.sqrt(covariance.diagonal())),
        intervals=by_name(region.ends),
        covariance=on_device(covariance),
        dof=on_device(assessment.dof),
        log_likelihood=on_device(assessment.log_likelihood),
        chi_square=on_device(assessment.goodness.statistic),
        chi_square_dof=on_device(assessment.goodness.dof),
        p_value=on_device(assessment.goodness.p_value),
        prediction=on_device(assessment.magnetization),
        data=data,
        status=findings.status(search, shape, assessment, region),
        method=method,
        converged=bool(search.best.converged),
        free=tuple(name for name, _ in space.layout),
        labels=space.labels,
        likelihood=search.objective.kind,
        level=level,
        evaluations=search.evaluations,
    )
