"""Derivatives that are right or NaN.

A small error in a value does not bound the error in its derivative. So each derivative, of any
order, is taken on both grids, and is NaN where they disagree.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.theory.equilibrium.grid import largest_coupling

Observe = Callable[[PyTree, Any, Array, int], Array]
"""(model, a grid's data, whether it is the coarse one, order) -> values, exact to that order."""

_RELATIVE, _ABSOLUTE = 5.0, 0.1
"""The disagreement allowed, over the tolerance. The fine grid's error is about a tenth of it."""
_MOST_FORWARD = 8


def units_of(model: Model, doubted: ArrayLike) -> Model:
    """The natural size of each parameter. It is 0, which gives NaN, for any that is `doubted`.

    Only beta, theta and the sizes of bonds can be: the others do not change what the grid resolves.
    """
    coupling = largest_coupling(model)
    bond = coupling / coupling_scale(model)

    def unit(path: tuple, leaf: Array) -> Array:
        part, name = path[0].name, path[-1].name
        if name in ("beta", "theta") or (part == "bonds" and name not in ("eta", "probabilities")):
            size = {"beta": 1 / coupling, "theta": coupling}.get(name, bond)
            return jnp.full_like(leaf, jnp.where(doubted, 0, size))
        return jnp.ones_like(leaf)

    return jax.tree.map_with_path(unit, model)


def tightened(tolerance: ArrayLike, too_cold: Array) -> Array:
    """The tolerance to compare with. Where beta is lowered, the fine grid is hardly the better."""
    return jnp.where(too_cold, 0.1, 1) * tolerance


def compared(
    values: Array, model: PyTree, observe: Observe, grids: Any, units: PyTree, tolerance: ArrayLike
) -> Array:
    """`values`, with the derivatives in `model` of `observe`, which is traced only to take them.

    Args:
        values: what `observe` gives on the fine grid. They should be of order one.
        model: the parameters.
        observe: it must not close over traced values.
        grids: its data for the fine and the coarse grid, along a first axis.
        units: from `units_of`.
        tolerance: that of the values.
    """
    given = grids, units, jnp.full_like(values, _ABSOLUTE), jnp.asarray(tolerance)
    values, given = jax.lax.stop_gradient((values, given))
    return _compared(values, model, given, observe=observe, taken=())


@eqx.filter_custom_jvp
def _compared(
    values: Array, model: Model, given: tuple, *, observe: Observe, taken: tuple
) -> Array:
    """`taken` lists, for each derivative that `values` already is, the leaves that it is in."""
    return values


@_compared.def_jvp
def _compared_jvp(primals: tuple, tangents: tuple, *, observe: Observe, taken: tuple) -> tuple:
    values, model, (grids, units, floor, tolerance) = primals
    values = _compared(*primals, observe=observe, taken=taken)
    by_path = dict(jax.tree.leaves_with_path(tangents[1]))
    paths = [path for path, _ in jax.tree.leaves_with_path(model)]
    moving = tuple(index for index, path in enumerate(paths) if path in by_path)
    if not moving:
        return values, jnp.zeros_like(values)
    taken = (*taken, moving)

    def on_grid(grid: tuple) -> Array:
        def function(model: Model) -> Array:
            return observe(model, grid[0], grid[1], len(taken))

        for leaves in taken:
            function = _jacobian(function, leaves)
        return function(jax.lax.stop_gradient(model))

    def spread(vector: Array) -> Array:
        return jnp.broadcast_to(vector, fine.shape)

    fine, coarse = jax.lax.map(on_grid, (grids, jnp.array([False, True])))
    unit = spread(_joined(units, moving))
    floor = jnp.where(unit > 0, floor[..., None] / jnp.where(unit > 0, unit, 1), -1)
    agreed = (floor > 0) & (abs(fine - coarse) <= tolerance * (_RELATIVE * abs(fine) + floor))
    given = grids, units, jnp.where(agreed, floor, -1), tolerance
    slopes = _compared(jnp.where(agreed, fine, 1), model, given, observe=observe, taken=taken)

    # Only a derivative that is asked for may be NaN. That is not linear, and a custom solve is the
    # public way to choose a transpose freely.
    def spoil(_: Callable, t: Array) -> Array:
        return jnp.where(agreed | (t == 0), t, jnp.nan)

    change = spread(jnp.concatenate([by_path[paths[index]].ravel() for index in moving]))
    change = jax.lax.custom_linear_solve(lambda t: t, change, spoil, spoil)
    return values, jnp.sum(slopes * change, axis=-1)


def _joined(model: Model, chosen: tuple[int, ...]) -> Array:
    leaves = jax.tree.leaves(model)
    return jnp.concatenate([leaves[index].ravel() for index in chosen])


def _jacobian(function: Callable[[Model], Array], chosen: tuple[int, ...]) -> Callable:
    """The derivative of `function` in some leaves of the model, along one new last axis."""

    def jacobian(model: Model) -> Array:
        def of_vector(vector: Array) -> Array:
            leaves, structure = jax.tree.flatten(model)
            for index in chosen:
                part, vector = jnp.split(vector, [leaves[index].size])
                leaves[index] = part.reshape(leaves[index].shape)
            return function(jax.tree.unflatten(structure, leaves))

        vector = _joined(model, chosen)
        return (jax.jacfwd if vector.size <= _MOST_FORWARD else jax.jacrev)(of_vector)(vector)

    return jacobian
