"""The stationary state reached from m0."""

from jaxtyping import ArrayLike

from jaxsparse.graphs import Graph
from jaxsparse.methods import Method, Question, able
from jaxsparse.methods.base import Settling
from jaxsparse.methods.results import Stationary, with_population_means
from jaxsparse.model import Model
from jaxsparse.model.fields import constant_field
from jaxsparse.theory import outcomes
from jaxsparse.theory.equilibrium import solver
from jaxsparse.verbs.dynamics import checked_on


def stationary(
    model: Model,
    *,
    method: Method | None = None,
    graph: Graph | None = None,
    max_steps: int = outcomes.MAX_STEPS,
    resolution: int | None = None,
    tolerance: ArrayLike = solver.TOLERANCE,
) -> Stationary:
    """The state reached from `m0` in a constant field, with implicit derivatives.

    At epsilon = 0 it solves m = F(m) and q = G(q; m), and at epsilon = 1 the cavity equations.
    Without a field, m0 = 0 stays at m = 0 even where that is unstable, and the status says so.

    Args:
        model: with a theta that is constant in time.
        method: for 0 < epsilon < 1, for other update rules, or for a derivative in epsilon:
            `Compressed()`, `Sampled(key)`, which has error bars, or `Memory(depth)`.
        graph: a graph to solve node by node in place of the ensemble, which needs a method.
        max_steps: the most steps to iterate.
        resolution: at epsilon = 1, as for `cavity_fields`.
        tolerance: at epsilon = 1, as for `cavity_fields`.

    Returns:
        A `Stationary`. Check its `.status`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=-0.8), beta=3.0, m0=0.4)
    >>> state = js.stationary(model)
    >>> print(f"{state.cycle[0]:.4f} {state.cycle[1]:.4f} {state.period}")
    0.5719 -0.5719 2
    """
    model = checked_on(model, graph)
    constant_field(model, "stationary")
    settling = Settling(
        outcomes.checked_steps(max_steps), resolution, solver.checked_tolerance(tolerance)
    )
    state = able(method, Question("stationary", model, graph)).stationary(model, graph, settling)
    return with_population_means(state, model, graph)
