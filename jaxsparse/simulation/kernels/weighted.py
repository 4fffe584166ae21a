"""The general kernel, in which each lane sums its own field."""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, UInt32

from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.conditions import Conditions, Kernel, State, gather, signed_sum
from jaxsparse.simulation.kernels.generator import Counters
from jaxsparse.simulation.kernels.hints import unfused

FAN_IN = 4
"""The rows of a hub that are added at once."""

_BLOCK, _MANY_CELLS = 128, 1024


class Weighted(eqx.Module):
    """Nodes with any weights, fields and degrees.

    Inputs come in rows of equal width. A node has one row or, among hubs, as many as it needs, so
    that a hub pads no other node.
    """

    nodes: UInt32[Array, " slots"]
    sources: UInt32[Array, "width rows"]
    weights: Float[Array, "width rows"]
    degrees: Int32[Array, " slots"]
    magnitudes: Float[Array, " slots"]  # The sum of |weights|, or zero if their sums are exact.
    first_rows: Int32[Array, " slots"] | None = None
    rows_left: Int32[Array, " rows"] | None = None  # Of the same node, this row included.
    most_rows: Int32[Array, ""] | None = None  # Of one node, if that may exceed `FAN_IN`.

    def kernel(
        self, conditions: Conditions, counters: Array, first: int, lanes: int, time: Array
    ) -> Kernel:
        """The update of the first `lanes` lanes of these slots, which start at `first`."""
        slots, words, are_hubs = self.nodes.size, counters.shape[-1], self.rows_left is not None
        # Each lane in turn runs along a block of cells, whose data lie together in the cache.
        block = math.gcd(slots, max(1, _BLOCK >> (words.bit_length() - 1)))
        blocks = slots // block if 4 * block * words >= _BLOCK else 1
        # Up to four lanes at a time hide each other's latency, but take longer to compile.
        together = -(-lanes // 8) if slots * words >= _MANY_CELLS else 1
        parts = 8 if together > 1 else lanes

        def by_block(values: Array) -> Array:
            """From (..., slots) to (blocks, ..., slots of a block)."""
            return values.reshape(-1, blocks, slots // blocks).swapaxes(0, 1)

        def by_cell(values: Array) -> Array:
            return jnp.repeat(by_block(values), words, axis=-1)

        def own(cells: Array) -> Array:
            return cells[first : first + slots].reshape(blocks, 1, -1)

        degrees, magnitudes = by_cell(self.degrees), by_cell(self.magnitudes)
        if not are_hubs:
            sources, weights = by_block(self.sources).ravel(), by_cell(self.weights)

        def update(
            conditions: Conditions, state: State, key: Array, time: Array
        ) -> tuple[Array, Any]:
            def threshold(byte: int) -> tuple[Array, Any]:
                lane = _numbers(parts) + 8 * byte
                spin: Any = 1
                if conditions.uses_own_spin:
                    spin = jnp.where((own(state) >> lane) & 1 == 0, -1.0, 1.0)
                if are_hubs:
                    total = totals.reshape(blocks, parts * together, -1)[:, 8 * byte :][:, :parts]
                else:
                    total = signed_sum(_split(inputs), _split(weights), lane)
                return conditions.threshold(spin, total, degrees, magnitudes)

            def draw() -> tuple[Array, Any]:
                limits, failed = zip(*map(threshold, range(together)), strict=True)
                if lanes > 8:
                    random = [x for pair in zip(*map(_split, blocks_), strict=True) for x in pair]
                    uniforms = noise.uniforms(random, _numbers(parts), together)
                else:
                    uniforms = [cells.block(key, _numbers(parts))[0]]
                up: Any = noise.NONE
                for byte, (uniform, limit) in enumerate(zip(uniforms, limits, strict=True)):
                    lane = np.uint32(1) << (_numbers(parts) + 8 * byte)
                    spin = jnp.where(noise.below(uniform, limit), lane, noise.NONE)
                    if conditions.rate is not None:
                        updated = noise.below(uniform, noise.threshold_of(conditions.rate))
                        spin = jnp.where(updated, spin, own(state) & lane)
                    up = up | spin
                return noise.clear_spare(up, cells), failed[0] is not None and (
                    jnp.stack(failed).any(0) & (cells.nodes != noise.SPARE)
                ).any()

            cells = Counters(*map(own, counters))
            blocks_ = cells.block(key, _numbers(noise.WORDS // 2))
            if are_hubs:
                totals = self._hub_totals(state, parts * together, time)
                totals = totals.reshape(blocks, -1, parts * together).swapaxes(1, 2).ravel()
            else:
                inputs = unfused(time, lambda: gather(state, sources)).reshape(weights.shape)
            up, failed = unfused(time, draw)
            joined = unfused(time, lambda: functools.reduce(lax.bitwise_or, _split(up)))
            return joined.reshape(-1, words), failed

        return Kernel(lambda conditions: conditions.by_slot(by_cell), update)

    def _hub_totals(self: Any, state: State, lanes: int, time: Array) -> Array:
        """Each hub's total, added as a tree: a GPU would not fix the order of a scatter-add."""
        inputs = gather(state, self.sources.ravel()).reshape(*self.sources.shape, -1)

        def add_inputs() -> Array:
            lane = lax.broadcasted_iota(np.uint32, (1, 1, lanes), 2)
            return signed_sum(inputs[..., None], self.weights[..., None, None], lane)

        sums = unfused(time, add_inputs).reshape(self.rows_left.size, -1)

        def add_rows(sums: Array, rows: Array, stride: Any) -> Array:
            left, parts = gather(self.rows_left, rows)[:, None], []
            for skip in (j * stride for j in range(FAN_IN)):
                part = gather(sums, lax.min(rows + skip, np.int32(len(sums) - 1)))
                parts.append(jnp.where(skip < left, part, 0))
            return sum(parts[1:], parts[0])

        def add_level(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            sums, stride = carry
            return add_rows(sums, lax.iota(np.int32, len(sums)), stride), FAN_IN * stride

        if self.most_rows is None:
            return add_rows(sums, self.first_rows, 1)
        start: Any = sums, np.int32(1)
        sums, stride = lax.while_loop(lambda x: FAN_IN * x[1] < self.most_rows, add_level, start)
        return add_rows(sums, self.first_rows, stride)


def _numbers(lanes: int) -> Array:
    return lax.broadcasted_iota(np.uint32, (1, lanes, 1), 1)


def _split(values: Array) -> list[Array]:
    return list(lax.split(values, [1] * values.shape[1], axis=1))
