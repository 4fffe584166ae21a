"""Three ways to sum a node's inputs, lane by lane, for the weighted kernel.

`OneRow` is for nodes with few inputs. Those with more are "hubs", and have as many rows of inputs
as they need, so that a hub pads no other node: `CountedRows` for small whole weights, and
`RealRows` for any others. Each has a `reader`, which does at once what holds for the whole run.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, UInt32

from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.conditions import Spins, columns_of, gather, signed_sum
from jaxsparse.simulation.kernels.hints import unfused
from jaxsparse.simulation.kernels.lanes import binary_sum

FAN_IN = 4
"""The rows of a hub with real weights that are added at once."""

COUNTED_WIDTH = 15
"""The inputs of a counted row: the most whose count fits in four planes."""

VECTOR_CELLS = 16
"""The cells of the widest vector. A block of so many stays in registers for all 32 lanes."""


class Sweep(NamedTuple):
    """The order of the weighted kernel, whose arrays are (blocks, turns, cells of a block).

    Each block of cells gets several turns. Turn n handles lane n, and with it lanes n + 8, n + 16
    and n + 24, up to `together` lanes in all.
    """

    blocks: int
    turns: int
    together: int
    words: int

    def lanes(self) -> list[Array]:
        """The numbers of the lanes that are handled together, in each turn."""
        turn = lax.broadcasted_iota(np.uint32, (1, self.turns, 1), 1)
        return [turn + 8 * n for n in range(self.together)]

    def of_cells(self, cells: Array) -> Array:
        """From (slots, words)."""
        return cells.reshape(self.blocks, 1, -1)

    def of_slots(self, values: Array) -> Array:
        """From one value for each slot."""
        return self.of_cells(jnp.repeat(values, self.words))


Reader = Callable[[Spins, Array], list[Array]]
"""From the state and the time, the sum of weight times spin for each of `Sweep.lanes`."""


def slots_of_a_block(words: int) -> int:
    """The fewest slots whose cells fill whole vectors."""
    return VECTOR_CELLS // math.gcd(words, VECTOR_CELLS)


class OneRow(eqx.Module):
    """The same number of inputs for every node. Absent ones have weight zero."""

    sources: UInt32[Array, "width slots"]
    weights: Float[Array, "width slots"]

    def blocks(self, slots: int, words: int) -> int:
        return slots // slots_of_a_block(words)

    def reader(self, sweep: Sweep) -> Reader:
        def by_block(values: Array) -> Array:
            """(blocks, width, slots of a block), so that a block's data lie together."""
            return values.reshape(len(values), sweep.blocks, -1).swapaxes(0, 1)

        sources = by_block(self.sources).ravel()
        weights = jnp.repeat(by_block(self.weights), sweep.words, axis=-1)

        def read(state: Spins, time: Array) -> list[Array]:
            inputs = unfused(time, lambda: gather(state, sources)).reshape(weights.shape)
            terms = columns_of(inputs), columns_of(weights)
            return [signed_sum(*terms, lane) for lane in sweep.lanes()]

        return read


class RealRows(eqx.Module):
    """Rows of inputs, node after node. A node's rows are added as a tree, in place:

        rows        0  1  2  3  4  5  6  7  8
        stride 1    +--+--+--+  +--+--+--+  +
        stride 4    +-----------+-----------+      The sum ends up in the node's first row.

    A scatter-add would be shorter, but a GPU would not fix its order, and so its rounding.
    """

    sources: UInt32[Array, "width rows"]
    weights: Float[Array, "width rows"]
    first_rows: Int32[Array, " slots"]
    rows_left: Int32[Array, " rows"]  # Of the same node, this row included.
    most_rows: Int32[Array, ""] | None  # Of one node, if that may exceed `FAN_IN`.

    def blocks(self, slots: int, words: int) -> int:
        return slots // slots_of_a_block(words)

    def reader(self, sweep: Sweep) -> Reader:
        lanes = sweep.turns * sweep.together

        def read(state: Spins, time: Array) -> list[Array]:
            by_node = self._add_rows(self._sum_each_row(state, lanes, time))
            by_lane = unfused(
                time, lambda: by_node.reshape(sweep.blocks, -1, lanes).swapaxes(1, 2).ravel()
            ).reshape(sweep.blocks, lanes, -1)
            return [by_lane[:, 8 * n :][:, : sweep.turns] for n in range(sweep.together)]

        return read

    def _sum_each_row(self, state: Spins, lanes: int, time: Array) -> Float[Array, "rows _"]:
        inputs = gather(state, self.sources.ravel()).reshape(*self.sources.shape, -1)

        def add_inputs() -> Array:
            lane = lax.broadcasted_iota(np.uint32, (1, 1, lanes), 2)
            return signed_sum(inputs[..., None], self.weights[..., None, None], lane)

        return unfused(time, add_inputs).reshape(self.rows_left.size, -1)

    def _add_rows(self, sums: Array) -> Float[Array, "slots _"]:
        most_rows = self.most_rows
        if most_rows is None:
            return self._add_following(sums, self.first_rows, 1)

        def is_unfinished(level: tuple[Array, Array]) -> Array:
            return FAN_IN * level[1] < most_rows

        def next_level(level: tuple[Array, Array]) -> tuple[Array, Array]:
            sums, stride = level
            every_row = lax.iota(np.int32, len(sums))
            return self._add_following(sums, every_row, stride), FAN_IN * stride

        sums, stride = lax.while_loop(is_unfinished, next_level, (sums, jnp.int32(1)))
        return self._add_following(sums, self.first_rows, stride)

    def _add_following(self, sums: Array, rows: Array, stride: ArrayLike) -> Array:
        """Each of `rows`, plus the node's next few rows at this `stride`."""
        left, last = gather(self.rows_left, rows)[:, None], np.int32(len(sums) - 1)
        parts = []
        for skip in (j * stride for j in range(FAN_IN)):
            part = gather(sums, lax.min(rows + skip, last))
            parts.append(jnp.where(skip < left, part, 0))
        return sum(parts[1:], parts[0])


class CountedRows(eqx.Module):
    """Small whole weights, which adders count in planes for all 32 lanes at once.

    A weight is split into its binary digits, so an input of weight -5 is a negative input in a row
    of worth 1, and another in a row of worth 4. Nodes come in tiles, and a "slab" is one row of
    each node of a tile:

                    tile 0      tile 1
                   a b c d     e f g h
        slabs      1 1 1 1     1 1 1 1       (the worth of each row; a dot is padding)
                   1 4 2 2     2 . . .
                   4 . . .

    A step has three stages:

    1. Carry-save adders count each row's aligned inputs, in four planes.
    2. The planes become counters of `counter_bits` bits, several lanes to a word. So one
       multiplication applies the row's worth, and one addition joins two rows, for several lanes.
    3. The slabs of each tile are added. Whole numbers add exactly, in any order.
    """

    sources: UInt32[Array, "slabs width tile"]
    negative: UInt32[Array, "slabs tile"]  # Bit j is set if input j has a negative weight.
    worth: UInt32[Array, "slabs tile"]
    owners: Int32[Array, " slabs"]  # Tiles, in ascending order.
    all_aligned: Float[Array, " slots"]  # A node's count if all its inputs are aligned.
    unit: Float[Array, ""]  # The weight of worth 1: a power of two, so that it rounds nothing.
    counter_bits: int = eqx.field(static=True)

    def blocks(self, slots: int, words: int) -> int:
        return slots * words // VECTOR_CELLS

    def reader(self, sweep: Sweep) -> Reader:
        slabs, width, tile = self.sources.shape
        by_block = slabs, -1, 1, VECTOR_CELLS
        negative = jnp.repeat(self.negative, sweep.words).reshape(by_block)
        worth = jnp.repeat(self.worth, sweep.words).reshape(by_block)
        all_aligned = sweep.of_slots(self.all_aligned)

        def read(state: Spins, time: Array) -> list[Array]:
            inputs = unfused(time, lambda: gather(state, self.sources.ravel()))

            def count_each_row() -> Array:
                words = columns_of(inputs.reshape(slabs, width, -1))
                aligned = [
                    word.reshape(by_block) ^ noise.spread(negative, j)
                    for j, word in enumerate(words)
                ]
                return worth * self._as_counters(binary_sum(aligned))

            by_slab = unfused(time, count_each_row).reshape(slabs, -1)
            tiles = self.all_aligned.size // tile
            counters = unfused(time, lambda: _add_slabs(by_slab, self.owners, tiles))
            counters = counters.reshape(sweep.blocks, self.counter_bits, VECTOR_CELLS)
            counts = [self._eight_lanes(counters, 8 * n) for n in range(sweep.together)]
            # The sum is aligned minus opposed, and the two add up to `all_aligned`.
            return [self.unit * (2 * x.astype(all_aligned.dtype) - all_aligned) for x in counts]

        return read

    def _as_counters(self, planes: list[Array]) -> Array:
        """With b bits to a counter, word n holds the counts of lanes n, n + b, and so on."""
        bits = self.counter_bits
        lowest_bits = np.uint32(sum(1 << start for start in range(0, 32, bits)))
        word = lax.broadcasted_iota(np.uint32, (1, 1, bits, 1), 2)
        digits = [((plane >> word) & lowest_bits) << place for place, plane in enumerate(planes)]
        return sum(digits[1:], digits[0])

    def _eight_lanes(self, counters: Array, first: int) -> Int32[Array, "blocks 8 cells"]:
        """The counts of the lanes from `first` on."""
        word = first % self.counter_bits
        counts = counters[:, word : word + 8] >> (first - word)
        return (counts & np.uint32(2**self.counter_bits - 1)).astype(np.int32)


def _add_slabs(slabs: Array, owners: Array, tiles: int) -> Array:
    return jax.ops.segment_sum(
        slabs, owners, tiles, indices_are_sorted=True, mode="promise_in_bounds"
    )
