"""Kronecker products, applied a few time axes at once as plain matrix products.

Each product moves the axis that it treats to the other end of the array. So arrays keep a low
rank, nothing is transposed, and after the last product the axes are in order again.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

_WIDEST = 64
"""The most points in a block of axes. Past that, a product is limited by its arithmetic."""
_WIDEST_ON_SMALL_GRID, _SMALL_GRID = 100, 100_000
"""On a small grid the overhead of each product outweighs its arithmetic, so blocks are wider."""


def blocks(axes: int, points: int) -> list[range]:
    """Neighbouring axes to treat together: more arithmetic, but fewer passes over memory."""
    largest = _WIDEST_ON_SMALL_GRID if points**axes < _SMALL_GRID else _WIDEST
    longest = 1
    while max(points, 2) ** (longest + 1) <= largest:
        longest += 1
    count = -(-axes // longest)
    edges = [-(-axes * index // count) for index in range(count + 1)]
    return [range(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]


def merge(factors: Sequence[Array]) -> Array:
    """The Kronecker product over every axis but the first, which is the bond."""
    merged = factors[0]
    rank = merged.ndim - 1
    for factor in factors[1:]:
        left = jnp.expand_dims(merged, range(2, 2 * rank + 1, 2))
        right = jnp.expand_dims(factor, range(1, 2 * rank, 2))
        sizes = [a * b for a, b in zip(merged.shape[1:], factor.shape[1:], strict=True)]
        merged = (left * right).reshape(-1, *sizes)
    return merged


def _product(left: Array, right: Array, axes: tuple[int, int]) -> Array:
    """Contract one axis of each of two stacks of matrices.

    XLA transposes large arrays around an `einsum` or a batch of one, which doubles the time.
    """
    dtype = left.dtype if jnp.iscomplexobj(left) else right.dtype
    left, right = left.astype(dtype), right.astype(dtype)

    def one(x: Array, y: Array) -> Array:
        return jax.lax.dot_general(x, y, ((axes[:1], axes[1:]), ((), ())), precision="highest")

    return one(left[0], right[0])[None] if len(left) == 1 else jax.vmap(one)(left, right)


def spread(
    factors: Sequence[Inexact[Array, "bond _path _point"]], x: Inexact[Array, "bond path"]
) -> Inexact[Array, " point"]:
    """Transform a law of paths to the points of the basis, and sum over the bond."""
    bonds = len(x)
    for factor in factors[:0:-1]:
        x = _product(factor, x.reshape(bonds, -1, factor.shape[1]), (0, 1))
    # The last product sums over the bond too, so the full grid exists only once.
    _, paths, points = factors[0].shape
    x = x.reshape(bonds, -1, paths).swapaxes(0, 1).reshape(1, -1, bonds * paths)
    return _product(factors[0].reshape(1, -1, points), x, (0, 1)).ravel()


def gather(
    factors: Sequence[Inexact[Array, "bond _path _point"]], y: Inexact[Array, " point"]
) -> Inexact[Array, "bond path"]:
    """The transpose of `spread`, with factors of its own."""
    bonds, paths, points = factors[0].shape
    y = _product(y.reshape(1, points, -1), factors[0].reshape(1, -1, points), (0, 1))
    y = y.reshape(-1, bonds, paths).swapaxes(0, 1)
    for factor in factors[1:]:
        y = _product(y.reshape(bonds, factor.shape[2], -1), factor, (0, 1))
    return y.reshape(bonds, -1)
