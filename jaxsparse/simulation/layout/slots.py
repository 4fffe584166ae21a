"""Give each node a slot in the state.

The nodes are sorted into runs of one degree and one field, and the hubs form a last run. Each run
starts a new tile, and each group ends with spare slots. With tiles of four:

    group      |      up to 3 inputs       |   up to 7     |   hubs    |
    degree     | 1 1 . . 2 2 2 2 2 . . . . | 5 5 5 . . . . | 9 40 . .  |
    node       | c f     a d e h k         | b g j         | i l       |      (a dot is spare)

A spare slot holds the node number `size`, and its spins are always zero. Absent inputs read one.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int32

from jaxsparse._base.arrays import AnyArray, array_module, bincount
from jaxsparse._base.reuse import Room
from jaxsparse.simulation.kernels.conditions import Spins, gather
from jaxsparse.simulation.kernels.hints import unfused
from jaxsparse.simulation.kernels.lanes import BLOCK, block_totals, in_32_lanes
from jaxsparse.simulation.layout.grouping import Grouping

_LONG_GROUP = 64
"""A group of more blocks gets an odd number, so that its rows compete less in the cache."""


class SortedRuns(NamedTuple):
    """Items in the order of a small key. Those with the same key form a run."""

    order: AnyArray
    starts: AnyArray  # Of each run, in `order`.
    counts: AnyArray

    @classmethod
    def by(cls, keys: AnyArray, runs: int) -> Self:
        xp = array_module(keys)
        narrow = keys.astype(np.min_scalar_type(runs))  # NumPy sorts these in linear time.
        counts = bincount(keys, None, runs).astype(np.int32)
        return cls(xp.argsort(narrow, stable=True).astype(np.int32), starts_of(counts), counts)

    def item(self, run: AnyArray, position: AnyArray, absent: int | AnyArray) -> AnyArray:
        """The item at a position within a run, or `absent` past the run's end."""
        xp = array_module(self, run)
        index = xp.minimum(self.starts[run] + position, self.order.size - 1)
        return xp.where(position < self.counts[run], self.order[index], absent)


def starts_of(lengths: AnyArray) -> AnyArray:
    """Where each piece starts, if pieces of these lengths lie end to end."""
    return array_module(lengths).cumsum(lengths, dtype=np.int32) - lengths.astype(np.int32)


def pieces_at(lengths: AnyArray, count: int) -> tuple[AnyArray, AnyArray]:
    """For the first `count` places: the piece that each lies in, and its position in that piece.

    Places past the end belong to the last piece, at positions past its length.
    """
    xp, starts = array_module(lengths), starts_of(lengths)
    place = xp.arange(count, dtype=np.int32)
    piece = xp.searchsorted(starts, place, side="right").astype(np.int32) - 1
    return piece, place - starts[piece]


def run_keys(grouping: Grouping, degrees: AnyArray, fields: AnyArray | None) -> AnyArray:
    """The run of each node that is no hub. It is also its column in `packed.shared_tables`."""
    return degrees if fields is None else degrees * grouping.fields + fields


def sort_nodes(grouping: Grouping, keys: AnyArray, is_hub: AnyArray) -> SortedRuns:
    """The nodes in runs, from their `run_keys`."""
    hubs = grouping.hub_degree * grouping.fields
    return SortedRuns.by(array_module(keys, is_hub).where(is_hub, hubs, keys), hubs + 1)


def occupants(grouping: Grouping, runs: SortedRuns, room: Room) -> AnyArray:
    """The node in each slot of a group."""
    if room.most >= grouping.hub_degree:
        first, stop = len(runs.counts) - 1, len(runs.counts)
    else:
        first, stop = room.fewest * grouping.fields, (room.most + 1) * grouping.fields
    tiles = -(-runs.counts[first:stop] // grouping.tile)
    # One slot more than the room makes sure of a spare one.
    blocks = -(-(room.space + 1) // grouping.block)
    if blocks > _LONG_GROUP:
        blocks |= 1
    piece, position = pieces_at(tiles * grouping.tile, blocks * grouping.block)
    return runs.item(first + piece, position, absent=runs.order.size)


def slots_of(nodes: AnyArray, size: int) -> AnyArray:
    """The inverse of `occupants`, for all groups: each node's slot, and then a spare one."""
    xp = array_module(nodes)
    positions, slots = xp.arange(nodes.size, dtype=np.int32), xp.zeros(size + 1, np.int32)
    if xp is not np:
        return slots.at[nodes].max(positions)
    slots[nodes] = positions
    return slots


class Census(eqx.Module):
    """The slots by population, to count each population's up spins for the price of one reading.

    `block_totals` adds up the columns of a table with 128 rows. Each population gets whole columns,
    and fills them row by row, so that the state is read nearly in order:

        population     0  0  0  |  1  |  (spare)
        members        a  b  c  |  u  |  .
                       d  e  .  |  v  |  .
    """

    members: Int32[Array, "128 columns"]  # Slots.
    owners: Int32[Array, " columns"]
    sizes: Int32[Array, " populations"]

    @classmethod
    def of(cls, by_slot: AnyArray, populations: int, spare_slot: AnyArray) -> Self:
        """From each slot's population, which is `populations` for a spare slot."""
        runs = SortedRuns.by(by_slot, populations + 1)
        sizes = runs.counts[:populations]
        widths = -(-sizes // BLOCK)
        owners, column = pieces_at(widths, by_slot.size // BLOCK + populations)
        position = np.arange(BLOCK, dtype=np.int32)[:, None] * widths[owners][None] + column[None]
        xp = array_module(position)
        position = xp.where((column < widths[owners])[None], position, by_slot.size)
        return cls(runs.item(owners[None], position, spare_slot), owners, sizes)  # type: ignore[arg-type]

    def count(self, state: Spins, lanes: int, time: Array) -> Int32[Array, "populations 32 words"]:
        """The up spins of each population in each replica."""
        in_order = unfused(time, lambda: gather(state, self.members.ravel()))
        by_column = block_totals(in_order, lanes, time).swapaxes(0, 1).astype(np.int32)
        totals = jax.ops.segment_sum(
            by_column, self.owners, self.sizes.size, True, mode="promise_in_bounds"
        )
        return in_32_lanes(totals)
