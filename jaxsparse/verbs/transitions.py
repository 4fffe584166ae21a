"""Critical points and phase boundaries."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse._base.records import Status
from jaxsparse.graphs import Graph
from jaxsparse.methods import Method, Question, Search, able
from jaxsparse.methods.search import CriticalPoint, PhaseBoundary
from jaxsparse.model import Model, Regular, brackets, dials, names
from jaxsparse.model.dials import Dial, ModelFunction
from jaxsparse.model.fields import constant_field
from jaxsparse.model.tables import with_room_for
from jaxsparse.model.varying import with_leaves
from jaxsparse.theory import outcomes
from jaxsparse.theory.criterion import IN_FIELD, KINDS, OUT_OF_PARAMAGNET, Located
from jaxsparse.verbs.dynamics import checked_on

_KIND_OF = {"ferromagnetic": "branch", "oscillating": "period_two"}
_HYSTERESIS = (
    ", but by a jump: the transition is discontinuous, so expect hysteresis, with the other state "
    "lasting past this value on the way back"
)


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
    """The value of the parameter `name` at which a state loses stability.

    By default the state is the paramagnet, and a small magnetization is then multiplied by 1 at
    each step. The factor is F'(0) at epsilon = 0, and the slope of the cavity map at epsilon = 1.
    The value has derivatives of every order in the other parameters.

    Args:
        model: a model, or a function from one number to a model, which ties parameters together.
            A function takes no `name`, and needs a bracket.
        name: any continuous scalar parameter, such as `"eta"`, `"beta"`, `"c"` or `"I->E.J"`.
        transition: out of the paramagnet, which needs theta = 0: `"ferromagnetic"`,
            `"oscillating"` (period 2) or `"spin_glass"`. Or of the state that `m0` leads to:
            `"replica_symmetry"` at epsilon = 1; `"chaotic"`, where damage starts to spread, at
            epsilon = 0; and `"stability"` at epsilon = 0, which is the nearest loss of any kind.
            Only that last one uses the model's own value of `name`, as the place to start; with a
            function it starts at the bracket's first end.
        bracket: (low, high) to search; by default the parameter's whole domain. For a Poisson c
            that is as far as its table reaches. A function's bracket may run downwards.
        method: for 0 < epsilon < 1, to vary epsilon, or for other update rules: `Sampled(key)`,
            `Compressed()` or `Memory(depth)`.
        graph: a graph whose own transition is wanted, in place of the ensemble's.
        max_steps: the most steps to iterate for each trial value.

    Returns:
        A `CriticalPoint`. Its `.value` is NaN if there is none, and `.status` says why.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.9), beta=3.0)
    >>> print(f"{js.critical_point(model, 'eta').value:.6f}")
    0.759021
    >>> end = js.critical_point(model.replace(m0=1.0), "theta", transition="stability")
    >>> print(f"{end.value:.4f}", end.kind.name)
    -0.0797 fold
    """
    model, search = _checked_search(model, name, transition, bracket, graph, max_steps)
    found = _locate(model, graph, method, search)
    return CriticalPoint(**_fields(found, method, search))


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

    With a function, these are parameters of its model that do not depend on its argument.

    Returns a `PhaseBoundary`, whose fields have one axis for each entry of `along`, in its order.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.9), beta=3.0)
    >>> line = js.phase_boundary(model, "beta", along={"eta": [0.5, 0.9]})
    >>> print(np.asarray(line.value).round(4), line.status.name)
    [   nan 1.7931] ['no_transition' 'found']
    """
    model, search = _checked_search(model, name, transition, bracket, graph, max_steps)
    axes = _checked_axes(model, search.dial, along)
    found = _locate(model, graph, method, search._replace(axes=axes))
    fields = _fields(found, method, search)
    return PhaseBoundary(**fields, _names=tuple(axes), _axes=tuple(axes.values()))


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


def is_whole_degree(model: Model, name: str) -> bool:
    """Whether a name is the c of `Regular`, which fixes array shapes."""
    where = names.address(model, checks.instance("a parameter's name", name, str, "a string"))
    return isinstance(names.part_at(model, where), Regular)


def _checked_axes(model: Model, dial: Dial, along: object) -> dict[str, Array]:
    if not isinstance(along, Mapping):
        raise TypeError(
            f"along must be a dict such as {{'eta': array}}, got {checks.describe(along)}"
        )
    if not along:
        raise ValueError("along must name at least one parameter; use critical_point for none")
    for name in along.keys() & set(dial.names):
        raise ValueError(f"{name!r} is a parameter searched for, so it cannot be in along")
    return {name: _checked_axis(model, name, values) for name, values in along.items()}


def _checked_axis(model: Model, name: str, values: object) -> Array:
    whole = is_whole_degree(model, name)
    domain = checks.NON_NEGATIVE if whole else brackets.scalar_domain(model, name)
    axis = checks.real(f"along[{name!r}]", values, domain, ndim=None)
    if axis.ndim != 1 or axis.size == 0:
        raise ValueError(f"along[{name!r}] must be a non-empty 1-d array, got shape {axis.shape}")
    if whole and checks.is_traced(axis):
        raise TypeError(f"the c of Regular fixes array shapes, so along[{name!r}] cannot be traced")
    return axis


def with_room(model: Model, search: Search) -> Model:
    """The model with each varied parameter as a leaf, and tables that hold its largest value."""
    return with_room_for(with_leaves(model, search.varied), search.known_values())


def _locate(model: Model, graph: Graph | None, method: Method | None, search: Search) -> Located:
    """Ask the method. Each whole degree on the grid needs a search of its own."""
    for position, (name, degrees) in enumerate(search.axes.items()):
        if is_whole_degree(model, name):
            others = {key: axis for key, axis in search.axes.items() if key != name}
            rest = search._replace(axes=others)
            models = [model.replace({name: degree}) for degree in degrees.tolist()]
            return _stacked([_locate(each, graph, method, rest) for each in models], position)
    model = with_room(model, search)
    method = able(method, Question("transition", model, graph, search.transition))
    return method.critical_points(model, graph, search)


def _stacked(slices: list[Located], axis: int) -> Located:
    if any(each.continuous is None for each in slices):
        slices = [each._replace(continuous=None) for each in slices]
    return jax.tree.map(lambda *parts: jnp.stack(parts, axis=axis), *slices)


def _fields(found: Located, method: Method | None, search: Search) -> dict:
    """The fields of a result: what the method found, and what follows from that."""
    if search.transition in _KIND_OF:
        found = found._replace(kind=_kind(found.found, _KIND_OF[search.transition]))
    if found.continuous is not None:
        found = found._replace(status=_with_hysteresis(found.status, found.continuous))
    labels = {"parameter": search.dial.label, "transition": search.transition}
    return found._asdict() | labels | {"exact": method is None}


@jax.jit(static_argnames="name")
def _kind(found: Array, name: str) -> Status:
    return Status.first(KINDS, **{name: found})


@jax.jit
def _with_hysteresis(status: Status, continuous: Array) -> Status:
    """Still "found", but with a message of its own where the state jumps."""
    variant = "found/discontinuous", dict(status.outcomes)["found"] + _HYSTERESIS
    jumps = (status == "found") & ~continuous
    return Status(jnp.where(jumps, len(status.outcomes), status.code), (*status.outcomes, variant))
