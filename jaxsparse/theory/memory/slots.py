"""The star kernel of one node whose inputs, its slots, each follow a law of their own."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsparse.model.update import Update
from jaxsparse.theory.memory import windows
from jaxsparse.theory.memory.windows import FieldWindow
from jaxsparse.theory.star import bases, groups, kernel, kronecker


def _all_but_one(x: Array) -> Array:
    """For each slot, the product over the other slots. Dividing would fail at zeros."""
    one = jnp.ones_like(x[0])
    if len(x) <= 4:
        others = ([x[j] for j in range(len(x)) if j != i] for i in range(len(x)))
        return jnp.stack([functools.reduce(jnp.multiply, rest, one) for rest in others])
    before, after = (
        jax.lax.scan(lambda total, item: (total * item, total), one, x, reverse=reverse)[1]
        for reverse in (False, True)
    )
    return before * after


def unit_kernels(
    update: Update,
    degree: ArrayLike,
    unit: Array,
    window: FieldWindow,
    couplings: Array,
    lattice: bases.FourierLattice | None,
    inputs: Array,
) -> Float[Array, "a slot b newest"]:
    """One node's kernels for couplings ±unit. With the signs in the paths, slots share weights."""
    basis = bases.fixed_lattice(unit, len(couplings) - 1)
    if lattice is not None:
        basis = dataclasses.replace(lattice, couplings=unit[None])
    weights = window.weights(
        basis, kernel.rule_weights(basis, update, window.theta, unit[None], degree)
    )
    tables = kernel.weight_tables(basis, weights, free=1)
    factors, negative = groups.path_factors(basis, len(weights)), couplings[:, None] < 0

    def one_row(row: Array, laws: Array) -> Array:
        laws = jnp.where(negative, laws[:, ::-1], laws)
        transformed = jax.vmap(lambda law: kronecker.spread(factors, law[None]))(laws)
        if lattice is not None:
            transformed = jnp.where(couplings[:, None] == 0, 1, transformed)
        result = jax.vmap(lambda x: kernel.weigh(tables, row, x, 1)[0])(_all_but_one(transformed))
        return jnp.where(negative[..., None], result[:, ::-1], result)

    return kernel.over_rows(one_row, inputs, len(couplings) ** (len(weights) + 1))


def real_kernels(
    update: Update, degree: Array, basis: bases.Basis, window: FieldWindow, inputs: Array
) -> Float[Array, "a slot b newest"]:
    """One node's kernels for any couplings, in a basis that has one bond for each slot."""
    law, depth = (
        basis.spin_law(bases.Node(update, window.theta, degree)).swapaxes(0, 1),
        len(window.theta),
    )
    coins = jnp.broadcast_to(basis.one() / 2, law.shape)
    law = jnp.where(window.driven[:, None, None], law, coins)
    weights = law[:, None, None, :, None, :] * basis.factors()[None, :, None, None, :, :]
    tables, factors = kernel.weight_tables(basis, weights, 1), groups.path_factors(basis, depth)

    def one_row(row: Array, laws: Array) -> Array:
        # Each slot is a problem of its own, with a bond axis of length one.
        own_factors, own_laws, own_tables = jax.tree.map(
            lambda x: x[:, None], (factors, laws, tables)
        )
        others = _all_but_one(jax.vmap(kronecker.spread)(own_factors, own_laws))
        return jax.vmap(lambda t, x: kernel.weigh(t, row, x, 1)[0])(own_tables, others)

    return kernel.over_rows(one_row, inputs, inputs.shape[1] * law.shape[-1] ** depth)


def node_law(
    kernels: Float[Array, "node a slot b newest"], inputs: Float[Array, "node a slot s"]
) -> Float[Array, "a newest node"]:
    """The law of each node's next spin given its own window. Any one slot completes the star."""
    full = jnp.sum(kernels[:, :, 0] * inputs[:, :, 0, :, None], axis=2)
    return windows.next_spin_law(jnp.moveaxis(full, 0, 2))
