"""Derivatives that are right or NaN.

A small error in a value does not bound the error in its derivative. So each derivative, of any
order, is taken on both grids, and is NaN where they disagree.

`_compared` returns its values unchanged. Its rule for differentiation computes their whole Jacobian
on each grid, compares the two, and passes the fine one through `_compared` again. So the next
derivative meets the same rule, with the Jacobian as its values.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxsparse.model import Model
from jaxsparse.model.traits import coupling_scale
from jaxsparse.theory.equilibrium.grid import largest_coupling
from jaxsparse.theory.one_type import bond_law

Observe = Callable[[PyTree, PyTree, Array, int], Array]
"""(parameters, a grid's data, whether it is coarse, order) -> values, exact to that order."""

Leaves = tuple[int, ...]
"""Some of the parameters, by their places among the leaves."""

_RELATIVE, _ABSOLUTE = 5.0, 0.1
"""The disagreement allowed, over the tolerance. The fine grid's error is about a tenth of it."""
_REJECTED = -1.0
"""A floor that no derivative can meet, and that every higher one inherits."""
_MOST_FORWARD = 8
"""With more parameters than this, a Jacobian is cheaper in reverse mode."""


def units_of(model: Model, doubted: ArrayLike) -> Model:
    """The natural size of each parameter. It is 0, which gives NaN, for any that is `doubted`.

    Only beta, theta and the sizes of bonds can be: the others do not change what the grid resolves.
    """
    field = largest_coupling(model)
    bond = field / coupling_scale(model)
    descriptors = bond_law(model).parameter_descriptors()
    couplings = [name for name, each in descriptors.items() if each.role == "coupling"]

    def with_dimension(model: Model) -> list[Array]:
        return [model.beta, model.theta, *(getattr(model.bonds, name) for name in couplings)]

    sizes = [1 / field, field, *(bond for _ in couplings)]
    units = [
        jnp.full_like(leaf, jnp.where(doubted, 0, size))
        for leaf, size in zip(with_dimension(model), sizes, strict=True)
    ]
    return eqx.tree_at(with_dimension, jax.tree.map(jnp.ones_like, model), units)


def tightened(tolerance: ArrayLike, too_cold: Array) -> Array:
    """The tolerance to compare with. Where beta is lowered, the fine grid is hardly the better."""
    return jnp.where(too_cold, 0.1, 1) * tolerance


class _Comparison(NamedTuple):
    """What is needed to judge the next derivative of some values."""

    grids: PyTree
    units: PyTree
    floor: Array
    """For each value, the size below which it counts as zero; or `_REJECTED`."""
    tolerance: Array


def compared(
    values: Array,
    parameters: PyTree,
    observe: Observe,
    grids: PyTree,
    units: PyTree,
    tolerance: ArrayLike,
) -> Array:
    """`values`, with the derivatives of `observe`, which is traced only to take them.

    Args:
        values: what `observe` gives on the fine grid. They should be of order one.
        parameters: what they depend on.
        observe: it must not close over traced values.
        grids: its data for the fine and the coarse grid, along a first axis.
        units: the natural size of each of the parameters, as from `units_of`.
        tolerance: that of the values.
    """
    comparison = _Comparison(grids, units, jnp.full_like(values, _ABSOLUTE), jnp.asarray(tolerance))
    values, comparison = jax.lax.stop_gradient((values, comparison))
    return _compared(values, parameters, comparison, observe=observe, taken=())


@eqx.filter_custom_jvp
def _compared(
    values: Array,
    parameters: PyTree,
    comparison: _Comparison,
    *,
    observe: Observe,
    taken: tuple[Leaves, ...],
) -> Array:
    """`taken` lists, for each derivative that `values` already is, the leaves that it is in."""
    return values


@_compared.def_jvp
def _compared_jvp(
    primals: tuple, tangents: tuple, *, observe: Observe, taken: tuple[Leaves, ...]
) -> tuple[Array, Array]:
    _, parameters, comparison = primals
    values = _compared(*primals, observe=observe, taken=taken)
    moving, moves = _moving(parameters, tangents[1])
    if not moving:
        return values, jnp.zeros_like(values)

    taken = (*taken, moving)
    fine, coarse = _on_both_grids(observe, parameters, comparison.grids, taken)
    agreed, floor = _agreement(fine, coarse, comparison, moving)

    # A rejected slope may be infinite or NaN, so 1 holds its place until it is asked for.
    slopes = jnp.where(agreed, fine, 1)
    next_order = comparison._replace(floor=jnp.where(agreed, floor, _REJECTED))
    slopes = _compared(slopes, parameters, next_order, observe=observe, taken=taken)
    change = jnp.broadcast_to(_flat(moves), slopes.shape)
    return values, jnp.sum(slopes * _nan_if_rejected(change, agreed), axis=-1)


def _moving(parameters: PyTree, tangents: PyTree) -> tuple[Leaves, list[Array]]:
    """The leaves that have tangents, and those tangents."""
    by_path = dict(jax.tree.leaves_with_path(tangents))
    paths = [path for path, _ in jax.tree.leaves_with_path(parameters)]
    moving = tuple(index for index, path in enumerate(paths) if path in by_path)
    return moving, [by_path[paths[index]] for index in moving]


def _on_both_grids(
    observe: Observe, parameters: PyTree, grids: PyTree, taken: tuple[Leaves, ...]
) -> Array:
    """The derivative on the fine and on the coarse grid, with a last axis for each of `taken`."""

    def on_grid(grid: tuple[PyTree, Array]) -> Array:
        data, is_coarse = grid

        def function(parameters: PyTree) -> Array:
            return observe(parameters, data, is_coarse, len(taken))

        for leaves in taken:
            function = _jacobian(function, leaves)
        return function(jax.lax.stop_gradient(parameters))

    return jax.lax.map(on_grid, (grids, jnp.array([False, True])))


def _agreement(
    fine: Array, coarse: Array, comparison: _Comparison, moving: Leaves
) -> tuple[Bool[Array, "..."], Array]:
    """Where the two grids' slopes agree, and the size below which a slope counts as zero."""
    unit = jnp.broadcast_to(_vector_of(comparison.units, moving), fine.shape)
    floor = comparison.floor[..., None] / jnp.where(unit > 0, unit, 1)
    eligible = (unit > 0) & (floor > 0)
    allowed = comparison.tolerance * (_RELATIVE * abs(fine) + floor)
    return eligible & (abs(fine - coarse) <= allowed), floor


def _nan_if_rejected(change: Array, agreed: Array) -> Array:
    """The change, with NaN where it is not zero and so asks for a rejected slope.

    That is not linear, and a custom solve is the public way to choose a transpose freely.
    """

    def spoil(_: Callable, change: Array) -> Array:
        return jnp.where(agreed | (change == 0), change, jnp.nan)

    return jax.lax.custom_linear_solve(lambda x: x, change, solve=spoil, transpose_solve=spoil)


def _flat(arrays: list[Array]) -> Array:
    return jnp.concatenate([array.ravel() for array in arrays])


def _vector_of(parameters: PyTree, chosen: Leaves) -> Array:
    leaves = jax.tree.leaves(parameters)
    return _flat([leaves[index] for index in chosen])


def _jacobian(function: Callable[[PyTree], Array], chosen: Leaves) -> Callable:
    """The derivative of `function` in some leaves of its argument, along one new last axis."""

    def jacobian(parameters: PyTree) -> Array:
        def of_vector(vector: Array) -> Array:
            leaves, structure = jax.tree.flatten(parameters)
            for index in chosen:
                part, vector = jnp.split(vector, [leaves[index].size])
                leaves[index] = part.reshape(leaves[index].shape)
            return function(jax.tree.unflatten(structure, leaves))

        vector = _vector_of(parameters, chosen)
        differentiate = jax.jacfwd if vector.size <= _MOST_FORWARD else jax.jacrev
        return differentiate(of_vector)(vector)

    return jacobian
