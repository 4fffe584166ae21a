"""Maximum-likelihood estimates of a model's parameters."""

from collections.abc import Iterable

from jaxsparse._base import checks, limits
from jaxsparse._base.progress import progress_bar
from jaxsparse.inference.data.magnetizations import Magnetizations
from jaxsparse.inference.estimates import Fit, fit_of
from jaxsparse.inference.likelihood import Data, checked_problem
from jaxsparse.inference.objectives import Objective, path_laws
from jaxsparse.inference.objectives.least_squares import LeastSquares
from jaxsparse.inference.objectives.multinomial import Multinomial
from jaxsparse.inference.optimization.intervals import uncertainty
from jaxsparse.inference.optimization.restarts import Optima
from jaxsparse.inference.optimization.space import Space, unpack
from jaxsparse.methods import Method
from jaxsparse.model import Model

_SOLVES = 100
"""About how often a fit solves the theory, each time with a derivative for every free number."""
_MOST_PATH_WORK = 2e8
"""With so many solves, a fit turns to a composite well before a limit."""


def fit(
    model: Model,
    data: Data,
    *,
    free: str | Iterable[str],
    method: Method | None = None,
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
        free: flat names, as for `Model.replace`, which include those of the rule and of
            populations, such as "I->E.J".
        method: for `Magnetizations`, None for the exact m(t), or `Compressed()` or `Memory(depth)`.
        likelihood: for `Trajectories`, "paths", or the composite "sublattices" or "pairs". By
            default it is "paths" while that is quick. The result says which was used.
        level: the confidence of the intervals.
        restarts: further starting points, against local optima. A poor fit gets twice as many more.
        max_steps: the most steps from each start.
        progress: whether a long fit counts its solves, in a terminal or a notebook.

    Returns:
        A `Fit`, with the estimates, their errors and intervals, and a test of the fit.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.8), beta=1.0)
    >>> data = js.Trajectories([[1]] * 70 + [[-1]] * 30)
    >>> result = js.fit(model, data, free="m0")
    >>> print(f"{result.estimates['m0']:.3f} ± {result.stderr['m0']:.3f}")
    0.400 ± 0.092
    """
    if checks.is_traced(model, data):
        raise TypeError("fit cannot run under jit, vmap or grad; log_likelihood can")
    model = checked_problem(model, data, method, likelihood)
    restarts = checks.integer("restarts", restarts)
    max_steps = checks.integer("max_steps", max_steps)
    checks.real("level", level, checks.Domain(0.01, 1 - 1e-12))
    level, progress = float(level), checks.flag("progress", progress)
    space = Space.of(model, free)
    # As arrays, the starting values also turn a plain epsilon, rate or self_coupling into a leaf.
    model = model.replace(unpack(space.shapes, space.start))

    objective: Objective
    if isinstance(data, Magnetizations):
        objective = LeastSquares(data, method)
    else:
        kind = path_laws.choose(model, data.steps, likelihood, space.names, _MOST_PATH_WORK)
        objective = Multinomial(data, kind)
    bar = progress_bar("fit", wanted=progress, unit=" solves")
    with bar, limits.repeated(_SOLVES * (1 + space.start.size)):
        optima = Optima(model, space, objective, max_steps, bar.update)
        optima.explore(restarts)
        summary = uncertainty(optima, level)
        if not optima.best.converged or summary.assessment.goodness.rejects:
            optima.explore(2 * restarts)
            summary = uncertainty(optima, level)
        elif optima.follow_lowest():
            summary = uncertainty(optima, level)
    result = fit_of(optima, summary, data, method, level)
    if not result.exact:
        # The search's values were traced, so only now can the method warn of its accuracy.
        objective.predictor(result.model)
    return result
