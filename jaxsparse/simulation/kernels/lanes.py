"""Count set bits lane by lane, without unpacking the words."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, UInt32

from jaxsparse.simulation.kernels.hints import unfused

LANES = 32
BLOCK = 128
"""`lane_totals` is fastest for a multiple of this many rows."""


def binary_sum(planes: Sequence[Array]) -> list[Array]:
    """The bits of each lane's sum over `planes`, least significant first."""
    bits, column = [], list(planes)
    while column:
        carries = []
        while len(column) > 1:
            a, b = column.pop(), column.pop()
            total, carry = a ^ b, a & b
            if column:
                c = column.pop()
                total, carry = total ^ c, carry | (total & c)
            column.append(total)
            carries.append(carry)
        bits.append(column[0])
        column = carries
    return bits


def unpack(words: UInt32[Array, "..."], lanes: int = LANES) -> UInt32[Array, "... lanes"]:
    """The bit of each lane, along a new last axis."""
    shifts = jnp.arange(lanes, dtype=jnp.uint32).reshape((1,) * words.ndim + (lanes,))
    return (words[..., None] >> shifts) & 1


def lane_totals(
    words: UInt32[Array, "rows words"], lanes: int, time: Array
) -> Int32[Array, "32 words"]:
    """For each lane of each column, the number of rows in which it is set.

    Lanes from `lanes` on may be skipped.
    """
    rows, columns = words.shape
    if rows % BLOCK:
        return unpack(words).sum(0, dtype=jnp.int32).T
    # Eight rows fit in 4-bit counters, eight to a word, and sixteen of those in 8-bit counters.
    nibbles = _add_fields(words.reshape(1, 8, -1), min(lanes, 4), 1, 0x11111111)
    sixteenths = nibbles.reshape(len(nibbles), 16, -1)
    octets = unfused(time, lambda: _add_fields(sixteenths, 1 + (lanes > 4), 4, 0x0F0F0F0F))
    shifts = np.arange(0, lanes, 8, dtype=np.uint32)[:, None, None]
    totals = ((octets[None] >> shifts) & 0xFF).reshape(-1, rows // BLOCK, columns)
    return jnp.pad(totals.sum(1, dtype=jnp.int32), ((0, LANES - len(totals)), (0, 0)))


def _add_fields(words: Array, count: int, stride: int, mask: int) -> Array:
    """The sum of (words >> shift) & mask along the second axis, for `count` shifts in turn."""
    shifts = stride * lax.broadcasted_iota(np.uint32, (count, 1, 1, 1), 0)
    terms = [
        lax.bitwise_and(lax.shift_right_logical(word, shifts), np.uint32(mask))
        for word in lax.split(words[None], [1] * words.shape[1], axis=2)
    ]
    return functools.reduce(lax.add, terms).reshape(-1, words.shape[-1])
