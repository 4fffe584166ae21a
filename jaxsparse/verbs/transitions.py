"""Critical points and phase boundaries."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.graphs import Graph
from jaxsparse.methods import Method, Question, Search, able
from jaxsparse.methods.base import Located
from jaxsparse.methods.results import CriticalPoint, PhaseBoundary
from jaxsparse.model import Model, Poisson, Regular, brackets
from jaxsparse.model.model import constant_field, with_leaves
from jaxsparse.theory import outcomes
from jaxsparse.theory.criterion import IN_FIELD, OUT_OF_PARAMAGNET
from jaxsparse.verbs.dynamics import checked_on


def critical_point(
    model: Model,
    name: str,
    *,
    transition: str = "ferromagnetic",
    bracket: Any = None,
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
    found = _locate(model, graph, method, Search(name, transition, bracket, max_steps, {}))
    return CriticalPoint(
        **found._asdict(), exact=method is None, parameter=name, transition=transition
    )


def phase_boundary(
    model: Model,
    name: str,
    *,
    along: Mapping[str, Any],
    transition: str = "ferromagnetic",
    bracket: Any = None,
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
    checks.instance("model", model, Model)
    axes = _checked_axes(model, name, along)

    def locate(model: Model, axes: dict[str, Array]) -> Located:
        return _locate(model, graph, method, Search(name, transition, bracket, max_steps, axes))

    if "c" in axes and isinstance(model.degrees, Regular):
        others = {key: axis for key, axis in axes.items() if key != "c"}
        slices = [locate(model.replace(c=c), others) for c in axes["c"].tolist()]
        found = jax.tree.map(lambda *x: jnp.stack(x, axis=list(axes).index("c")), *slices)
    else:
        found = locate(model, axes)
    labels = {"exact": method is None, "parameter": name, "transition": transition}
    return PhaseBoundary(**found._asdict() | labels, _names=tuple(axes), _axes=tuple(axes.values()))


def _checked_axes(model: Model, name: str, along: Any) -> dict[str, Array]:
    if not isinstance(along, Mapping):
        raise TypeError(
            f"along must be a dict such as {{'eta': array}}, got {checks.describe(along)}"
        )
    if not along:
        raise ValueError("along must name at least one parameter; use critical_point for none")
    if name in along:
        raise ValueError(f"{name!r} is the parameter searched for, so it cannot be in along")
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


def _locate(model: Any, graph: Any, method: Any, search: Search) -> Located:
    """Check the arguments, make room for the largest values asked for, and ask the method."""
    model, (name, transition, bracket, max_steps, axes) = checked_on(model, graph), search
    checks.choice("transition", transition, OUT_OF_PARAMAGNET + IN_FIELD)
    bracket = brackets.checked_bracket(model, name, bracket, in_field=transition in IN_FIELD)
    constant_field(model, "a search for a transition")
    model = with_leaves(model, [name, *axes])
    reach = (axes | ({} if bracket is None else {name: bracket[1]})).get("c")
    if isinstance(model.degrees, Poisson) and reach is not None and not checks.is_traced(reach):
        model = model.replace(c=np.max(np.asarray(reach)))
    search = Search(name, transition, bracket, outcomes.checked_steps(max_steps), axes)
    method = able(method, Question("transition", model, graph, transition))
    return method.critical_points(model, graph, search)
