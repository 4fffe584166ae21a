"""A search for a transition, on a grid of other parameters, and what it returns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsparse._base.records import Record, Status
from jaxsparse.model import Model, brackets
from jaxsparse.theory.criterion import Criterion, locate

_LARGEST_BATCH = 2**22
"""The most points times degrees to hold at once."""


class Search(NamedTuple):
    """A search for a transition in the parameter `name`, at each point of the grid `axes`."""

    name: str
    transition: str
    bracket: brackets.Bracket
    max_steps: int
    axes: dict[str, Array]


class Located(NamedTuple):
    """The result of a `Search`, with one array axis for each of its axes."""

    value: Array
    found: Array
    status: Status
    stderr: Array | None = None


class CriticalPoint(Record):
    """A transition in one parameter.

    Attributes:
        value: the critical value, or NaN if none was found.
        found: whether there is a value. A pre-empted line has one: see `status`.
        status: how the search ended.
        exact: False if the value comes from an approximation.
        parameter: the name of the parameter.
        transition: the order that appears.
        stderr: the error of `value` from `Sampled`, which allows for finite size and time.
    """

    value: Float[Array, "..."]
    found: Bool[Array, "..."]
    status: Status
    exact: bool = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    transition: str = eqx.field(static=True)
    stderr: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)


class PhaseBoundary(CriticalPoint):
    """Critical points on a grid, with one array axis for each entry of `along`."""

    # Two tuples, because JAX would sort the keys of a dict and so lose the order of the axes.
    _names: tuple[str, ...] = eqx.field(static=True)
    _axes: tuple[Float[Array, " _point"], ...]

    @property
    def along(self) -> dict[str, Float[Array, " _point"]]:
        """The values of the other parameters, in the order of the axes."""
        return dict(zip(self._names, self._axes, strict=True))

    def _rows(self) -> dict[str, Any]:
        return super()._rows() | {f"along[{name!r}]": axis for name, axis in self.along.items()}


def located(criterion: Criterion, model: Model, search: Search) -> Located:
    """Where a criterion passes 1, at each point of the search's grid."""
    model = brackets.with_fixed_table(model)
    if not search.axes:
        return Located(*locate(criterion, model, search.name, search.bracket))
    names, axes = tuple(search.axes), tuple(search.axes.values())
    return Located(*_on_grid(criterion, model, search.name, search.bracket, names, axes))


@jax.jit(static_argnames=("name", "names"))  # Not a `program`: large grids need the best code.
def _on_grid(
    criterion: Criterion,
    model: Model,
    name: str,
    bracket: brackets.Bracket,
    names: tuple[str, ...],
    axes: tuple[Array, ...],
) -> tuple[Array, Array, Status]:
    def one(values: list[Array]) -> tuple[Array, Array, Status]:
        changed = model.replace(**dict(zip(names, values, strict=True)))
        return locate(criterion, changed, name, bracket)

    points = [grid.ravel() for grid in jnp.meshgrid(*axes, indexing="ij")]
    small = points[0].size * (model.degrees.k_max + 200) <= _LARGEST_BATCH
    found = (
        jax.vmap(one)(points) if small and criterion.is_cheap(model) else jax.lax.map(one, points)
    )
    return jax.tree.map(lambda x: x.reshape([axis.size for axis in axes]), found)
