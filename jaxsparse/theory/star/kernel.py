"""The star kernel R: the probability of a centre's path a, given one input's path b.

    R_k(a | b) = sum over s_1..s_k of  prod_l mu(s_l | a')  prod_u w(a_u | b_u + sum_l s_lu)

Paths are indexed by their bits, with the earliest time most significant and +1 as 1.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from jaxsparse.model.update import Update
from jaxsparse.theory.star import bases, kronecker

_BATCH_POINTS = 2**16
"""A batch of this many complex numbers, 1 MB, stays in the cache."""

T = TypeVar("T")

Weights = Inexact[Array, "time bond own 2 2 point"]
"""The coefficients of w(a | b + inputs), indexed by [time, bond, own, a, b, point].

`own` is the centre's previous spin. That axis has length one for a rule that ignores it.
"""


def rule_weights(
    basis: bases.Basis,
    update: Update,
    theta: Float[Array, " time"],
    couplings: Float[Array, " bond"] | None,
    degree: ArrayLike,
) -> Weights:
    """The update rule at each time, with one input of each coupling, if any, held at -1 and +1."""
    own = bases.SPINS[: 1 + update.uses_own_spin, None]
    held = None if couplings is None else jnp.outer(couplings, bases.spins())[:, None, :]
    law = basis.spin_law(bases.Node(update, theta[:, None, None, None], degree, own, held))
    return jnp.moveaxis(jnp.broadcast_to(law, (*law.shape[:-2], 2, law.shape[-1])), 0, 3)


def unforced_weights(basis: bases.Basis, laws: Float[Array, "time 2"], bonds: int) -> Weights:
    """Weights for spins that ignore their inputs: those at t = 0, and fictitious earlier ones."""
    one = basis.one()
    weights = laws.astype(one.dtype)[:, None, None, :, None, None] * one.reshape(1, 1, 1, 1, 1, -1)
    return jnp.broadcast_to(weights, (len(laws), bonds, 1, 2, 2, one.size))


def weight_tables(basis: bases.Basis, weights: Weights, free: int) -> list[Array]:
    """Merge the weights into blocks indexed by [bond, row, b, point], ready for `weigh`.

    A time's digit of the row is (own, a). The last `free` spins of a are not looked up: both values
    are computed, along with b.
    """
    axes, bonds, own, _, _, points = weights.shape
    factors = [w.reshape(bonds, 2 * own, 2, points) for w in weights[: axes - free]]
    factors += [w.swapaxes(2, 3).reshape(bonds, own, 4, points) for w in weights[axes - free :]]
    if isinstance(basis, bases.Waves):
        factors[0] = bases.upper_half(factors[0], doubled=True)
    blocks = kronecker.blocks(axes, points)
    return [kronecker.merge([factors[axis] for axis in block]) for block in blocks]


def weigh(
    tables: Sequence[Array], row: Int[Array, ""], summed: Inexact[Array, " point"], free: int
) -> Float[Array, "bond b newest"]:
    """R(a | b), from the transformed law of the other inputs' sum.

    The low digits of `row` are those of the times before the `free` newest: see `weight_tables`.
    """
    factors = []
    for table in reversed(tables):
        row, index = jnp.divmod(row, table.shape[1])
        factors.append(jax.lax.dynamic_index_in_dim(table, index, axis=1, keepdims=False))
    result = kronecker.gather(factors[::-1], summed).real
    bonds = len(result)
    if free == 2:
        result = result.reshape(-1, 2, 2, 2).swapaxes(1, 2)
    return result.reshape(bonds, -1, 2**free)


def over_rows(function: Callable[..., T], inputs: object, points: int) -> T:
    """Map function(row index, row) in batches that fit the cache, recomputing for gradients."""
    rows = len(jax.tree.leaves(inputs)[0])
    arguments = jnp.arange(rows), inputs
    if rows * points <= _BATCH_POINTS:
        return jax.vmap(function)(*arguments)
    batch = 2 ** max((_BATCH_POINTS // points).bit_length() - 1, 0)
    recomputed = jax.checkpoint(lambda pair: function(*pair), prevent_cse=False)
    return jax.lax.map(recomputed, arguments, batch_size=batch if batch > 1 else None)
