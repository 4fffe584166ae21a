"""Critical points and phase boundaries."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.graphs import Graph
from jaxsparse.methods import Method, Question, Search, able
from jaxsparse.methods.search import CriticalPoint, PhaseBoundary
from jaxsparse.model import Model, Poisson, Regular, brackets, dials
from jaxsparse.model.dials import Dial, ModelFunction
from jaxsparse.model.model import constant_field, with_leaves
from jaxsparse.theory import outcomes
from jaxsparse.theory.criterion import IN_FIELD, OUT_OF_PARAMAGNET, Located
from jaxsparse.verbs.dynamics import checked_on


def critical_point(
    model: Model | ModelFunction,
    name: str | None = None,
    *,
    transition: str = "ferromagnetic",
    bracket: object = None,
    method: Method | None = None,
    graph: Graph | None = None,
    max_steps: int = outcomes.MAX_STEPS,
) -> CriticalPoint:
    """The value of the parameter `name` at which the paramagnet loses stability.

    That is where a small perturbation is multiplied by 1 at each step (by -1 for `"oscillating"`).
    The factor is F'(0) or G'(0) at epsilon = 0, and the slope of the cavity map at epsilon = 1.
    The value has derivatives of every order in the other parameters.

    Args:
        model: with theta = 0, except for the last two transitions. Its own value of `name` is
            ignored.
        name: any continuous scalar parameter, such as `"eta"`, `"beta"`, `"mean"` or `"c"`.
        transition: `"ferromagnetic"`, `"oscillating"` (period 2) or `"spin_glass"`; or, of the
            stationary state that `m0` leads to, `"replica_symmetry"` at epsilon = 1 and
            `"chaotic"`, where damage starts to spread, at epsilon = 0.
        bracket: (low, high) to search; by default the parameter's whole domain. For a Poisson c
            that is as far as its table reaches.
        method: for 0 < epsilon < 1, to vary epsilon, or for other update rules: `Sampled(key)`,
            which has error bars, or `Memory(depth)`.
        graph: a graph whose own transition is wanted, in place of the ensemble's.
        max_steps: the most steps to iterate for each trial value.

    Returns:
        A `CriticalPoint`. Its `.value` is NaN if there is none, and `.status` says why.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.9), beta=3.0)
    >>> print(f"{js.critical_point(model, 'eta').value:.6f}")
    0.759021
    """
    model, search = _checked_search(model, name, transition, bracket, graph, max_steps)
    found = _locate(model, graph, method, search)
    return CriticalPoint(
        **found._asdict(), exact=method is None, parameter=search.dial.label, transition=transition
    )


def phase_boundary(
    model: Model | ModelFunction,
    name: str | None = None,
    *,
    along: Mapping[str, object],
    transition: str = "ferromagnetic",
    bracket: object = None,
    method: Method | None = None,
    graph: Graph | None = None,
    max_steps: int = outcomes.MAX_STEPS,
) -> PhaseBoundary:
    """`critical_point` on a grid: `along` maps other parameters to 1-d arrays of their values.

    Returns a `PhaseBoundary`, whose fields have one axis for each entry of `along`, in its order.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.9), beta=3.0)
    >>> line = js.phase_boundary(model, "beta", along={"eta": [0.5, 0.9]})
    >>> print(np.asarray(line.value).round(4), line.status.name)
    [   nan 1.7931] ['no_transition' 'found']
    """
    model, search = _checked_search(model, name, transition, bracket, graph, max_steps)
    axes = _checked_axes(model, search.dial, along)

    def locate(model: Model, axes: dict[str, Array]) -> Located:
        return _locate(model, graph, method, search._replace(axes=axes))

    if "c" in axes and isinstance(model.degrees, Regular):
        others = {key: axis for key, axis in axes.items() if key != "c"}
        slices = [locate(model.replace(c=c), others) for c in axes["c"].tolist()]
        found = jax.tree.map(lambda *x: jnp.stack(x, axis=list(axes).index("c")), *slices)
    else:
        found = locate(model, axes)
    labels = {"exact": method is None, "parameter": search.dial.label, "transition": transition}
    return PhaseBoundary(**found._asdict() | labels, _names=tuple(axes), _axes=tuple(axes.values()))


def _checked_axes(model: Model, dial: Dial, along: object) -> dict[str, Array]:
    if not isinstance(along, Mapping):
        raise TypeError(
            f"along must be a dict such as {{'eta': array}}, got {checks.describe(along)}"
        )
    if not along:
        raise ValueError("along must name at least one parameter; use critical_point for none")
    for name in along.keys() & set(dial.names):
        raise ValueError(f"{name!r} is a parameter searched for, so it cannot be in along")
    axes = {}
    for key, values in along.items():
        whole = key == "c" and isinstance(model.degrees, Regular)
        domain = checks.NON_NEGATIVE if whole else brackets.scalar_domain(model, key)
        axes[key] = checks.real(f"along[{key!r}]", values, domain, ndim=None)
        if axes[key].ndim != 1 or axes[key].size == 0:
            raise ValueError(
                f"along[{key!r}] must be a non-empty 1-d array, got shape {axes[key].shape}"
            )
        if whole and checks.is_traced(axes[key]):
            raise TypeError("the c of Regular fixes array shapes, so along['c'] cannot be traced")
    return axes


def checked_family(
    model: Model | ModelFunction,
    name: str | None,
    bracket: object,
    graph: Graph | None = None,
    *,
    in_field: bool,
) -> tuple[Model, Dial, brackets.Bracket]:
    """A model and a name, or a function, as a checked model, its dial and the bracket."""
    dial: Dial
    if callable(model):
        if name is not None:
            raise TypeError(f"a function takes the place of a model and a name, got {name=} too")
        model, dial, bracket = dials.tie(model, bracket)
        model = checked_on(model, graph)
    else:
        model = checked_on(model, graph)
        if name is None:
            raise TypeError("name the parameter to vary, or pass a function in place of the model")
        bracket = brackets.checked_bracket(model, name, bracket, in_field=in_field)
        dial = dials.Named(name)
    constant_field(model, "a search for a transition")
    return model, dial, bracket


def with_room(model: Model, search: Search) -> Model:
    """The model with each varied parameter as a leaf, and tables that hold its largest value."""
    model = with_leaves(model, search.varied)
    means = search.known_values().get("c")
    if isinstance(model.degrees, Poisson) and means is not None:
        # A table grows with its mean, and never shrinks.
        model = model.replace(c=means.max()).replace(c=model.degrees.c)
    return model


def _locate(model: Model, graph: Graph | None, method: Method | None, search: Search) -> Located:
    model = with_room(model, search)
    method = able(method, Question("transition", model, graph, search.transition))
    return method.critical_points(model, graph, search)


def _checked_search(
    model: Model | ModelFunction,
    name: str | None,
    transition: str,
    bracket: object,
    graph: Graph | None,
    max_steps: int,
) -> tuple[Model, Search]:
    checks.choice("transition", transition, OUT_OF_PARAMAGNET + IN_FIELD)
    in_field = transition in IN_FIELD
    model, dial, bracket = checked_family(model, name, bracket, graph, in_field=in_field)
    return model, Search(dial, transition, bracket, outcomes.checked_steps(max_steps), {})
