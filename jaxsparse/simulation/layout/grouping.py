"""Sort a graph's nodes into groups by in-degree, and plan the room of each."""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxsparse._base.reuse import Planner, Room, RoomPlan, margin
from jaxsparse.graphs.graph import LARGEST_SIZE
from jaxsparse.simulation.kernels.lanes import BLOCK, FEW_LANES
from jaxsparse.simulation.kernels.sums import COUNTED_WIDTH, FAN_IN, VECTOR_CELLS, slots_of_a_block

_WIDTHS = {3.6: (3, 7), 11.3: (3, 7, 15), math.inf: (15, 31)}
"""By mean degree. The bounds avoid round numbers, about which sampled graphs would scatter.

Wider kernels take too long to compile.
"""

_PATTERN_WIDTH = 3
"""The most inputs for which the packed kernel has an entry per pattern."""

_UNCOUNTED_WIDTH = 7
"""Up to so many unequal whole weights are quicker to add in each lane than to count."""

_TILES = (256, 64, 8)
_TILES_IN_A_RUN = 8
"""The tile is the longest that gives an average run so many, which keeps padding near 1/16."""

_BLOCKS_WORTH_ALIGNING = 16
"""From here on, groups are whole blocks of `lane_totals`, which then need not copy the state."""

_FEW_CELLS = 2**14
"""A smaller state gains less from the narrowest kernel than it takes to compile."""

_NEARBY = 32
"""A group with nearly all nodes has room for a graph that is larger by one part in so many."""

_DRAW_WORK = 4
"""The work of drawing a slot's spins, in that of reading inputs."""

_planner = Planner(negligible_work=4000, growth=1.2)


class Grouping(NamedTuple):
    """How nodes are grouped.

    Attributes:
        widths: a node is padded to the first of these that holds its inputs. Past them it is a hub.
        fields: how many classes of node are kept apart, since each has a field of its own.
        tile: the slots of a tile, whose nodes all have one degree and one field.
        block: a multiple of `tile`, which divides the slots of every group.
        row_width: the inputs in one row of a hub.
        hub_tile: for hubs whose rows are counted, the hubs of a tile. Otherwise None.
    """

    widths: tuple[int, ...]
    fields: int
    tile: int
    block: int
    row_width: int
    hub_tile: int | None = None

    @classmethod
    def of(cls, size: int, links: float, fields: int = 1) -> Self:
        """The grouping for any weights. It follows from the numbers of nodes and links alone."""
        widths = next(widths for bound, widths in _WIDTHS.items() if links < bound * size)
        run = size // ((widths[-1] + 1) * fields)
        tile = next((tile for tile in _TILES if run >= _TILES_IN_A_RUN * tile), 1)
        block = max(tile, BLOCK if size >= _BLOCKS_WORTH_ALIGNING * BLOCK else VECTOR_CELLS)
        return cls(widths, fields, tile, block, widths[-1] + 1)

    def with_counted_hubs(self, uniform: bool, words: int) -> Self:
        """The grouping for small whole weights, which are all ±1 if `uniform`."""
        return self._replace(
            widths=tuple(width for width in self.widths if uniform or width <= _UNCOUNTED_WIDTH),
            row_width=COUNTED_WIDTH,
            hub_tile=slots_of_a_block(words),
        )

    @property
    def hub_degree(self) -> int:
        """The fewest inputs of a hub."""
        return self.widths[-1] + 1 if self.widths else 0

    def widest_packed(self, uniform: bool, vary_by_node: bool, lanes: int) -> int:
        """The most inputs of a packed node, or -1. `uniform` is whether all weights are ±1."""
        needs_own_tables = vary_by_node or not uniform
        if needs_own_tables and lanes <= FEW_LANES:
            return -1
        if uniform:
            return self.widths[-1]
        return _PATTERN_WIDTH if _PATTERN_WIDTH in self.widths else -1

    def slots_for(self, nodes: np.ndarray) -> np.ndarray:
        """The most slots that so many nodes of one degree take: each field starts a new tile."""
        padded = nodes + self.fields * (self.tile - 1)
        return np.where(nodes > 0, padded - padded % self.tile, 0)


class Demand(NamedTuple):
    """What one graph needs room for."""

    nodes: np.ndarray  # Of each degree, up to the largest.
    rows: np.ndarray  # Of all the hubs of each degree.
    most_rows: int  # Of one hub.

    @classmethod
    def of(cls, degrees: np.ndarray, rows: np.ndarray) -> Self:
        """From each node's degree and, for a hub, its rows."""
        return cls(np.bincount(degrees), np.bincount(degrees, rows).astype(int), int(rows.max()))


def plan(
    grouping: Grouping, demand: Demand, degree_range: tuple[int, int], words: int, all_packed: bool
) -> tuple[tuple[Room, ...], int]:
    """The room of each group, and the rows of the hubs: those of an earlier graph, if they suit.

    Degrees in `degree_range` get a little room even if this graph has none of them. `all_packed` is
    whether the packed kernel takes all but the hubs.
    """
    size, highest = int(demand.nodes.sum()), demand.nodes.size - 1
    degree_range = degree_range[0], min(degree_range[1], size - 1)
    is_regular = demand.nodes[highest] == size
    rooms: tuple[Room, ...]
    if is_regular and highest < grouping.hub_degree:
        rooms = (_regular_room(grouping, size, highest, words),)
    else:
        skips_narrowest = all_packed and size * words <= _FEW_CELLS and highest > _PATTERN_WIDTH
        rooms = _rooms(grouping, demand.nodes, degree_range, is_regular, skips_narrowest)
    hubs = [room for room in rooms if room.most >= grouping.hub_degree]
    rows = tuple(x._replace(space=_row_space(grouping, demand, degree_range[1])) for x in hubs)

    def work(plan: RoomPlan) -> float:
        rooms, rows = plan
        of_slots = sum(x.space * (min(x.most, grouping.row_width) + _DRAW_WORK) for x in rooms)
        return words * (of_slots + sum(x.space * grouping.row_width for x in rows))

    is_hub = np.arange(highest + 1) >= grouping.hub_degree
    needed_slots = np.where(is_hub, demand.nodes, grouping.slots_for(demand.nodes))
    needed_rows = demand.rows.copy()
    needed_rows[-1] += _row_padding(grouping, demand.most_rows)
    family = grouping, all_packed
    rooms, rows = _planner.choose(family, (needed_slots, needed_rows), (rooms, rows), work)
    return rooms, sum(room.space for room in rows)


def _regular_room(grouping: Grouping, size: int, degree: int, words: int) -> Room:
    """The room of a regular graph. Graphs of nearby sizes fit too: 1% more, and 64 cells."""
    nearby = size // 100 + 64 // words
    return Room(degree, degree, int(grouping.slots_for(np.array(size + nearby))))


def _rooms(
    grouping: Grouping,
    nodes: np.ndarray,
    degree_range: tuple[int, int],
    is_regular: bool,
    skips_narrowest: bool,
) -> tuple[Room, ...]:
    """A room for each width, and one for hubs, unless no graph of this kind would use it."""
    widths = [x for x in grouping.widths if not (skips_narrowest and x == _PATTERN_WIDTH)]
    # Hubs with real weights need no loop over the levels of their tree while one level will do.
    one_level = FAN_IN * grouping.row_width
    is_shallow = grouping.hub_tile is None and max(degree_range[1], nodes.size - 1) <= one_level
    highs = [*widths, one_level if is_shallow else LARGEST_SIZE]
    lows = [0, *(width + 1 for width in widths)]
    size, rooms = int(nodes.sum()), []
    for low, high in zip(lows, highs, strict=True):
        count = int(nodes[low : high + 1].sum())
        may_occur = not is_regular and low <= degree_range[1] and high >= degree_range[0]
        if count or may_occur:
            runs = (high - low + 1) * grouping.fields if high < grouping.hub_degree else 0
            # Room for the scatter between graphs, but for few more nodes than there are.
            spare = min(margin(count), size - count + size // _NEARBY)
            # Each run may leave all but one slot of its last tile empty.
            rooms.append(Room(low, high, count + spare + runs * (grouping.tile - 1)))
    return tuple(rooms)


def _row_space(grouping: Grouping, demand: Demand, largest_degree: int) -> int:
    """The rows of this graph's hubs, with room for their scatter, and for one of the largest."""
    rows = int(demand.rows.sum())
    squares = np.sum(demand.rows.astype(float) ** 2 / np.maximum(demand.nodes, 1))
    variance = max(0, squares - rows**2 / demand.nodes.sum())  # Of a sum over independent nodes.
    spare = max(margin(variance), rows // _NEARBY)
    longest = max(demand.most_rows, largest_degree // grouping.row_width)
    return rows + spare + longest + _row_padding(grouping, longest)


def _row_padding(grouping: Grouping, most_rows: int) -> int:
    """A bound on the rows that pad the tiles of counted hubs, which are sorted by their rows."""
    return ((grouping.hub_tile or 1) - 1) * most_rows
