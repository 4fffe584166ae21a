"""The general kernel, in which each lane sums its own field."""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, UInt32

from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.conditions import Conditions, Kernel, State, gather, signed_sum
from jaxsparse.simulation.kernels.hints import unfused

_BLOCK, _MANY_CELLS, _FAN_IN = 256, 1024, 4


class Weighted(eqx.Module):
    """Nodes with any weights, fields and degrees.

    Inputs come in rows of equal width. A node has one row or, among hubs, as many as it needs, so
    that a hub pads no other node.
    """

    nodes: UInt32[ArrayLike, " slots"]
    sources: UInt32[ArrayLike, "width rows"]
    weights: Float[ArrayLike, "width rows"]
    degrees: Int32[ArrayLike, " slots"]
    magnitudes: Float[ArrayLike, " slots"]  # The sum of |weights|, or zero if their sums are exact.
    first_rows: Int32[ArrayLike, " slots"] | None = None
    rows_left: Int32[ArrayLike, " rows"] | None = None  # Of the same node, this row included.
    most_rows: Int32[ArrayLike, ""] | None = None

    def kernel(
        self: Any, conditions: Conditions, seeds: Array, first: int, lanes: int, time: Array
    ) -> Kernel:
        """The update of the first `lanes` lanes of these slots, which start at `first`."""

        slots, words = self.nodes.size, seeds.shape[-1]
        # Each lane in turn runs along a block of cells, whose data lie together in the cache.
        block = math.gcd(slots, -(-_BLOCK // 2 ** (words.bit_length() - 1)))
        blocks = slots // block if 4 * block * words >= _BLOCK else 1
        # Up to four lanes at a time hide each other's latency, but take longer to compile.
        together = -(-lanes // 8) if slots * words >= _MANY_CELLS else 1
        parts = 8 if together > 1 else lanes

        def by_block(values: Array) -> Array:
            return values.reshape(-1, blocks, values.shape[1] // blocks).swapaxes(0, 1)

        def by_cell(values: Array) -> Array:
            return by_block(jnp.repeat(values.reshape(-1, slots), words, axis=-1))

        def split(values: Array) -> list[Array]:
            return [values[:, j : j + 1] for j in range(values.shape[1])]

        conditions = conditions.by_slot(by_cell)
        degrees, magnitudes = by_cell(self.degrees), by_cell(self.magnitudes)
        if self.rows_left is None:
            sources, weights = by_block(self.sources).ravel(), by_cell(self.weights)

        def update(state: State, keys: Array, time: Array) -> tuple[Array, Any]:
            def own_seeds() -> list[Array]:
                return [seed[first : first + slots].reshape(blocks, 1, -1) for seed in seeds]

            def threshold(byte: int) -> tuple[Array, Any]:
                lane, spin = lax.broadcasted_iota(np.uint32, (1, parts, 1), 1) + 8 * byte, 1
                if conditions.uses_own_spin:
                    own = state[first : first + slots].reshape(blocks, 1, -1)
                    spin = jnp.where((own >> lane) & 1 == 0, -1.0, 1.0)
                if self.rows_left is None:
                    total = signed_sum(split(inputs), split(weights), lane)
                else:
                    total = inputs[:, 8 * byte : 8 * byte + parts]
                return conditions.threshold(spin, total, degrees, magnitudes)

            def draw() -> tuple[Array, Any]:
                limits, failed = zip(*map(threshold, range(together)), strict=True)
                lane, random = lax.broadcasted_iota(np.uint32, (1, parts, 1), 1), own_seeds()
                up = noise.draw_lanes(random, keys, split(planes), lane, limits)
                return up, failed[0] is None or ~(jnp.stack(failed).any(0) & (random[1] != 0)).any()

            if self.rows_left is None:
                inputs = gather(state, sources).reshape(weights.shape)
            else:
                inputs = self._hub_totals(state, parts * together)
                inputs = inputs.reshape(blocks, -1, parts * together).swapaxes(1, 2)
            planes = noise.mix(own_seeds(), *keys[:, None, : noise.PLANES, None])
            up, valid = unfused(time, draw)
            return functools.reduce(lax.bitwise_or, split(up)).reshape(-1, words), valid

        return update

    def _hub_totals(self: Any, state: State, lanes: int) -> Array:
        """Each hub's total, added as a tree: a GPU would not fix the order of a scatter-add."""
        lane = lax.broadcasted_iota(np.uint32, (1, 1, lanes), 2)
        inputs, weights = gather(state, self.sources)[..., None], self.weights[..., None, None]
        sums = signed_sum(inputs, weights, lane).reshape(self.rows_left.size, -1)

        def absorb(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            sums, stride = carry
            total, row = sums, lax.iota(np.int32, len(sums))
            for j in range(1, _FAN_IN):
                is_own = j * stride < self.rows_left
                later = gather(sums, jnp.where(is_own, row + j * stride, 0))
                total += jnp.where(is_own[:, None], later, 0)
            return total, _FAN_IN * stride

        sums, _ = lax.while_loop(
            lambda carry: carry[1] < self.most_rows, absorb, (sums, np.int32(1))
        )
        return gather(sums, self.first_rows)
