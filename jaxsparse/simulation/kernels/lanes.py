"""Count set bits lane by lane, without unpacking the words."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32, UInt32

from jaxsparse.simulation.kernels.hints import unfused

LANES = 32

FEW_LANES = 8
"""With no more lanes than this, work on whole words costs more than work on each lane."""

BLOCK = 128
"""The rows that `block_totals` adds: their count still fits in a byte."""


def binary_sum(planes: Sequence[Array]) -> list[Array]:
    """The bits of each lane's sum over `planes`, least significant first.

    A carry-save adder turns three planes of one worth into one of that worth and one of twice it.
    """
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


def lane_totals(
    words: UInt32[Array, "rows words"], lanes: int, time: Array
) -> Int32[Array, "32 words"]:
    """For each lane of each column, the number of rows in which it is set.

    Lanes from `lanes` on may be skipped.
    """
    if missing := -len(words) % BLOCK:
        words = unfused(time, functools.partial(jnp.pad, words, ((0, missing), (0, 0))))
    return in_32_lanes(block_totals(words, lanes, time).sum(1, dtype=jnp.int32))


def block_totals(
    words: UInt32[Array, "rows words"], lanes: int, time: Array
) -> UInt32[Array, "lanes blocks words"]:
    """`lane_totals` for each block of 128 rows. Of n blocks, block b has rows b, b + n, ..."""
    rows, columns = words.shape
    # Eight rows fit in 4-bit counters, eight to a word, and sixteen of those in 8-bit counters.
    nibbles = _add_fields(words.reshape(1, 8, -1), min(lanes, 4), 1, 0x11111111)
    sixteenths = nibbles.reshape(len(nibbles), 16, -1)
    octets = unfused(time, lambda: _add_fields(sixteenths, 1 + (lanes > 4), 4, 0x0F0F0F0F))
    shifts = np.arange(0, lanes, 8, dtype=np.uint32)[:, None, None]
    return ((octets[None] >> shifts) & 0xFF).reshape(-1, rows // BLOCK, columns)


def in_32_lanes(totals: Array) -> Array:
    """Totals with zeros for the lanes that were skipped, on the last axis but one."""
    widths = [(0, 0)] * totals.ndim
    widths[-2] = (0, LANES - totals.shape[-2])
    return jnp.pad(totals, widths)


def _add_fields(words: Array, count: int, stride: int, mask: int) -> Array:
    """The sum of (words >> shift) & mask along the second axis, for `count` shifts in turn."""
    shifts = stride * lax.broadcasted_iota(np.uint32, (count, 1, 1, 1), 0)
    terms = [
        lax.bitwise_and(lax.shift_right_logical(word, shifts), np.uint32(mask))
        for word in lax.split(words[None], [1] * words.shape[1], axis=2)
    ]
    return functools.reduce(lax.add, terms).reshape(-1, words.shape[-1])
