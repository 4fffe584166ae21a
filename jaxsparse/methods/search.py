"""A search for a transition, on a grid of other parameters, and what it returns."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks
from jaxsparse._base.records import Record, Status
from jaxsparse.model import Model, brackets
from jaxsparse.model.dials import Dial
from jaxsparse.model.ensemble import describe
from jaxsparse.model.tables import with_fixed_tables
from jaxsparse.theory.criterion import Located, Locator

_LARGEST_BATCH = 2**22
"""The most numbers to hold at once, where the points of a grid are searched side by side."""
_NUMBERS_PER_SEARCH = 200
"""What one search holds besides its table of degrees, roughly."""


class Search(NamedTuple):
    """A search for a transition along `dial`, at each point of the grid `axes`."""

    dial: Dial
    transition: str
    bracket: brackets.Bracket
    max_steps: int
    axes: dict[str, Array]

    @property
    def varied(self) -> tuple[str, ...]:
        """Every parameter that takes more than one value."""
        return (*self.dial.names, *self.axes)

    def known_values(self) -> dict[str, np.ndarray]:
        """What parameters become at the bracket's ends and on the grid, where that is known."""
        values: dict[str, object] = dict(self.axes)
        if self.bracket is not None:
            low, high = map(self.dial.changes, self.bracket)
            values |= {name: (low[name], high[name]) for name in self.dial.names}
        known = {name: checks.known(value) for name, value in values.items()}
        return {name: np.asarray(value) for name, value in known.items() if value is not None}

    def models(self, model: Model) -> Iterator[Model]:
        """The model at each point of a known grid, with the last axis changing fastest."""
        for values in itertools.product(*map(np.asarray, self.axes.values())):
            yield model.replace(dict(zip(self.axes, values, strict=True)))


class CriticalPoint(Record):
    """A transition in one parameter.

    Attributes:
        value: the critical value, or NaN if none was found.
        found: whether there is a value. A pre-empted line has one: see `status`.
        status: how the search ended.
        exact: False if the value comes from an approximation.
        parameter: the name of the parameter, or of the function's argument.
        transition: the order that appears.
        stderr: the error of `value` from `Sampled`, which allows for finite size and time.
        error: the error of `value` from `Compressed`.
        continuous: whether the order grows from zero, or None if the method cannot tell. If it
            does not, the state jumps and there is hysteresis. False where nothing was found.
        kind: how the state is lost: "fold", "branch", "period_two" or "complex_pair", and "none"
            where nothing was found. It compares like a status. None for glasses and chaos.
        magnetization: for `transition="stability"`, that of the state where it is lost.
        population_magnetization: the same for each population, along the last axis.
    """

    value: Float[Array, "..."]
    found: Bool[Array, "..."]
    status: Status
    exact: bool = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    transition: str = eqx.field(static=True)
    stderr: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)
    error: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)
    continuous: Bool[Array, "..."] | None = eqx.field(default=None, kw_only=True)
    kind: Status | None = eqx.field(default=None, kw_only=True)
    magnetization: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)
    population_magnetization: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)


class PhaseBoundary(CriticalPoint):
    """Critical points on a grid, with one array axis for each entry of `along`."""

    # Two tuples, because JAX would sort the keys of a dict and so lose the order of the axes.
    _names: tuple[str, ...] = eqx.field(static=True)
    _axes: tuple[Float[Array, " _point"], ...]

    @property
    def along(self) -> dict[str, Float[Array, " _point"]]:
        """The values of the other parameters, in the order of the axes."""
        return dict(zip(self._names, self._axes, strict=True))

    def _rows(self) -> dict[str, object]:
        return super()._rows() | {f"along[{name!r}]": axis for name, axis in self.along.items()}


def located(locator: Locator, model: Model, search: Search) -> Located:
    """What a compiled search finds at each point of the search's grid."""
    model = with_fixed_tables(model)
    if not search.axes:
        return locator.locate(model, search.dial, search.bracket)
    names, axes = tuple(search.axes), tuple(search.axes.values())
    return _on_grid(locator, model, search.dial, search.bracket, names, axes)


@jax.jit(static_argnames="names")  # Not a `program`: large grids need the best code.
def _on_grid(
    locator: Locator,
    model: Model,
    dial: Dial,
    bracket: brackets.Bracket,
    names: tuple[str, ...],
    axes: tuple[Array, ...],
) -> Located:
    def at_point(values: list[Array]) -> Located:
        changed = model.replace(dict(zip(names, values, strict=True)))
        return locator.locate(changed, dial, bracket)

    points = [grid.ravel() for grid in jnp.meshgrid(*axes, indexing="ij")]
    held = points[0].size * (describe(model).k_max + _NUMBERS_PER_SEARCH)
    if held <= _LARGEST_BATCH and locator.is_cheap(model):
        found = jax.vmap(at_point)(points)
    else:
        found = jax.lax.map(at_point, points)
    shape = tuple(axis.size for axis in axes)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)
