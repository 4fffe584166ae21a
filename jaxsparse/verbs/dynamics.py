"""Questions about the course of time."""

from typing import Any, Literal

from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse.graphs import Graph
from jaxsparse.methods import Exact, Method, Question, able
from jaxsparse.methods.results import Evolution, Sensitivity, with_population_means
from jaxsparse.model import Model
from jaxsparse.model.checking import checked
from jaxsparse.model.fields import check_schedule
from jaxsparse.model.varying import with_leaves


def checked_on(model: object, graph: object) -> Model:
    """The checked model, which on a given graph may have values per node."""
    return checked(model, graph=None if graph is None else checks.instance("graph", graph, Graph))


def _checked_run(model: object, steps: object, graph: object) -> tuple[Model, int]:
    model, steps = checked_on(model, graph), checks.integer("steps", steps)
    check_schedule(model, steps)
    return model, steps


def evolve(
    model: Model, steps: int, *, method: Method | None = None, graph: Graph | None = None
) -> Evolution:
    """The magnetization m(t) for t = 0..steps, in the limit of infinitely many spins.

    At epsilon = 0 this iterates F, for any number of steps. Otherwise it solves the paper's P/Q
    equations on sublattice paths, at a cost of about (2 k_max)^(steps / 2). An update that depends
    on the spin's own value needs whole paths, which cost (2 k_max)^steps. That holds at epsilon = 0
    too, unless it does so only through `rate`.

    Args:
        model: any model.
        steps: the number of parallel updates.
        method: None for the exact solution. For long times, `Compressed()` has no noise and
            estimates its error, `Sampled(key)` takes every model and gives error bars, and
            `Memory(depth)` is a quick approximation for ±J bonds.
        graph: a graph to solve node by node in place of the ensemble, which needs a method. Its
            couplings replace the model's bonds, and are divided by the model's c if `normalize`.

    Returns:
        An `Evolution`, whose `.magnetization` has `steps + 1` entries. With populations,
        `.population_magnetization` has a column for each.

    Raises:
        TooLargeError: past the limits; the message gives the horizon that fits.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, epsilon=1, m0=0.4)
    >>> print(js.evolve(model, steps=4).magnetization.round(4))
    [0.4    0.2095 0.2801 0.1838 0.2374]
    """
    model, steps = _checked_run(model, steps, graph)
    run = able(method, Question("evolve", model, graph)).evolve(model, steps, graph)
    return with_population_means(run, model, graph)


def sensitivity(
    model: Model, steps: int, name: str, *, method: Method | None = None, graph: Graph | None = None
) -> Sensitivity:
    """The derivative of m(t) in the parameter `name`, for t = 0..steps.

    Args:
        model, steps, method, graph: as for `evolve`.
        name: any continuous parameter, such as `"beta"`, `"eta"`, `"I->E.J"` or a rule's own.

    Returns:
        A `Sensitivity`, with `.value`, and with `Sampled` also `.stderr`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, epsilon=1, m0=0.4)
    >>> print(js.sensitivity(model, 2, "m0").value.round(4))
    [1.     0.5171 0.6806]
    """
    model, steps = _checked_run(model, steps, graph)
    model = with_leaves(model, [name])
    return able(method, Question("evolve", model, graph)).sensitivity(model, steps, graph, name)


def correlation(
    model: Model,
    steps: int,
    *,
    lags: Literal["all", "even"] = "all",
    method: Method | None = None,
    graph: Graph | None = None,
) -> Any:
    """C(t, t') = <sigma(t) sigma(t')>, averaged over nodes, and not connected.

    At epsilon = 0 any horizon is cheap, if the update ignores the spin's own value. Otherwise odd
    lags need whole paths; `lags="even"` leaves them as NaN and reaches the horizon of `evolve`.
    `Sampled(key)` as `method` reaches any time, also on a given `graph`.

    Returns:
        An array of shape (steps + 1, steps + 1). From `Sampled` or `Compressed` it is the `.value`
        of a record that also has `.stderr` or `.error`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, epsilon=1, m0=0.4)
    >>> print(js.correlation(model, steps=2, lags="even")[0].round(3))
    [1.      nan 0.566]
    """
    model, steps = _checked_run(model, steps, graph)
    checks.choice("lags", lags, ("all", "even"))
    return able(method, Question("correlation", model, graph)).correlation(
        model, steps, graph, lags
    )


def response(model: Model, steps: int) -> Float[Array, "times steps"]:
    """d m(t) / d theta'(t'), for a probe field theta' on the observed spin alone (section 3.2).

    It has the horizon of `evolve`. If the update ignores the spin's own value, it vanishes unless
    t - t' is odd and positive. For the response to a field on all spins, use `sensitivity`.

    Returns:
        An array of shape (steps + 1, steps), indexed by t and t'.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, epsilon=1, m0=0.4)
    >>> print(js.response(model, steps=3)[3].round(3))
    [0.457 0.    0.693]
    """
    return Exact().response(*_checked_run(model, steps, None))
