"""The bifurcation diagram."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse._base.arrays import on_device
from jaxsparse._base.records import Record, Status, has_values
from jaxsparse.methods import exact_transitions
from jaxsparse.methods.search import CriticalPoint, Search
from jaxsparse.model import Model, brackets
from jaxsparse.model.dials import ModelFunction
from jaxsparse.model.ensemble import describe
from jaxsparse.theory import outcomes
from jaxsparse.theory.asymmetric import diagram, maps
from jaxsparse.theory.asymmetric.curves import Curves
from jaxsparse.verbs.transitions import checked_family, with_room

_POINT_FOUND = (("found", "a state changes its stability here"),)


class Branch(Record):
    """Stationary states along one curve, all stable or all unstable.

    Attributes:
        value: the parameter, in order along the curve.
        magnetization: the state at each value.
        stable: whether the states are stable.
        population_magnetization: the state of each population, if the model has any.
    """

    value: Float[Array, " point"]
    magnetization: Float[Array, " point"]
    stable: bool = eqx.field(static=True)
    population_magnetization: Float[Array, "point population"] | None = None


class BifurcationDiagram(Record):
    """The stationary states of period 1 against one parameter.

    Attributes:
        branches: the curves, cut into a `Branch` between any two special points.
        points: the special points in ascending order, each a `CriticalPoint` with its `value`,
            `kind` and `magnetization`.
        status: "complete", or else why a branch may be missing.
        parameter: the name of the parameter, or of the function's argument.
        populations: the names of the populations, if the model has any.
    """

    branches: tuple[Branch, ...]
    points: tuple[CriticalPoint, ...]
    status: Status
    parameter: str = eqx.field(static=True)
    populations: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def _rows(self) -> dict[str, object]:
        if not has_values(self):
            return super()._rows()
        points = [f"{point.kind.name} at {point.value:.6g}" for point in self.points if point.kind]
        return super()._rows() | {"branches": len(self.branches), "points": points}


def branches(
    model: Model | ModelFunction, name: str | None = None, *, bracket: object = None
) -> BifurcationDiagram:
    """Every stationary state against the parameter `name`, stable or not, at epsilon = 0.

    The states are followed through their folds, and onto the branches that cross them. A warning
    says if a branch may have been missed. `plot.branches` draws the result. It works under no
    `jit`, `vmap` or `grad`; `critical_point(..., transition="stability")` does.

    Args:
        model: a model, or a function from one number to a model. Its `m0` plays no part.
        name: the parameter to vary, unless `model` is a function.
        bracket: (low, high); by default the parameter's domain, if that is bounded.

    Returns:
        A `BifurcationDiagram`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=1.0), beta=3.0)
    >>> for point in js.branches(model, "theta", bracket=(-0.5, 0.5)).points:
    ...     print(f"{point.kind.name} {point.value:.4f} {point.magnetization:.4f}")
    fold -0.1768 0.8338
    fold 0.1768 -0.8338
    """
    model, dial, bracket = checked_family(model, name, bracket, in_field=True)
    if checks.is_traced(model, dial, bracket, jax.device_put(0)):
        raise TypeError(
            "branches decides as it goes how many curves there are, so it works under no jit, vmap "
            'or grad; critical_point(..., transition="stability") does'
        )
    if dial.name is not None and not brackets.is_bounded(model, dial.name, bracket):
        raise ValueError(f"{dial.name!r} has no natural range, so branches needs a finite bracket")
    search = Search(dial, "stability", bracket, outcomes.MAX_STEPS, {})
    model = with_room(model, search)
    maps.checked_model(model, "branches", populations=True)
    curves = exact_transitions.curves(model, search)
    atlas = diagram.Atlas(curves)
    atlas.explore()

    code = list(diagram.MESSAGES).index(atlas.outcome)
    status = Status(jax.device_put(np.int32(code)), tuple(diagram.MESSAGES.items()))
    if atlas.outcome != "complete":
        checks.warn(diagram.MESSAGES[atlas.outcome])
    lines = tuple(_branch(curves, piece) for piece in atlas.pieces)
    ascending = sorted(atlas.bifurcations, key=lambda point: point.solution.place[-1])
    points = tuple(_point(curves, point) for point in ascending)
    return BifurcationDiagram(lines, points, status, dial.label, describe(model).names)


def _states(curves: Curves, places: np.ndarray) -> dict:
    """The fields of a result for one place, or for an array of them."""
    places = np.clip(places, -1, 1)
    values, means = diagram.readings(curves, np.atleast_2d(places))
    return {
        "value": on_device(values.reshape(places.shape[:-1])),
        "magnetization": on_device(means.reshape(places.shape[:-1])),
        "population_magnetization": curves.model.populations and on_device(places[..., :-1]),
    }


def _branch(curves: Curves, piece: diagram.Piece) -> Branch:
    return Branch(**_states(curves, piece.places), stable=piece.unstable_modes == 0)


def _point(curves: Curves, point: diagram.Bifurcation) -> CriticalPoint:
    found, kind, continuous, code = jax.device_put(
        (point.found, point.kind, point.continuous, np.int32(0))
    )
    return CriticalPoint(
        **_states(curves, np.asarray(point.solution.place)),
        found=found,
        status=Status(code, _POINT_FOUND),
        exact=True,
        parameter=curves.dial.label,
        transition="stability",
        continuous=continuous,
        kind=kind,
    )
