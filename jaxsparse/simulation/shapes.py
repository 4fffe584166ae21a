"""Choose array shapes with room to spare, so that like graphs share one compiled program."""

import math
from typing import NamedTuple

import numpy as np

from jaxsparse._base import reuse
from jaxsparse.simulation.counting import BLOCK

_WIDTHS = {3.6: (3, 7), 11.3: (3, 7, 15), math.inf: (15, 31)}
"""By mean degree. The bounds avoid round numbers, about which sampled graphs would scatter.

Wider kernels take too long to compile.
"""


class Style(NamedTuple):
    """How nodes are grouped. It follows from the numbers of nodes and links alone.

    A node is padded to the first of `widths` that holds its inputs; past them it is a hub.
    """

    size: int
    widths: tuple[int, ...]
    tile: int

    @classmethod
    def of(cls, size: int, links: float) -> "Style":
        widths = next(widths for bound, widths in _WIDTHS.items() if links < bound * size)
        per_degree = size // (widths[-1] + 1)
        tile = next((tile for tile in (256, 64, 8) if per_degree >= 8 * tile), 1)
        return cls(size, widths, tile)

    @property
    def hub_width(self) -> int:
        """The inputs in one of a hub's rows."""
        return self.widths[-1] + 1

    def slots(self, count: float) -> int:
        """At least `count` slots, in whole tiles and, if many, in whole blocks."""
        return round_up(count, max(self.tile, BLOCK if self.size >= 16 * BLOCK else 1))


class Room(NamedTuple):
    """The space for nodes of degrees `low` to `high`. Only hubs have `rows`."""

    low: int
    high: float
    width: int
    slots: int
    rows: int = 0


_planner = reuse.Planner(negligible_work=2000)


def plan(style: Style, counts: np.ndarray, degree_range: tuple[int, int]) -> tuple[Room, ...]:
    """Rooms for `counts[k]` nodes of each degree k: earlier ones if they fit well enough.

    Degrees in `degree_range` get a little room even if this graph has none of them.
    """
    present = np.flatnonzero(counts)
    if present.size == 1 and present[0] <= style.widths[-1]:
        degree = int(present[0])
        return (Room(degree, degree, max(degree, 1), style.slots(style.size)),)

    smallest, largest = degree_range[0], min(degree_range[1], style.size - 1)
    fresh = []
    lows = (0, *(width + 1 for width in style.widths))
    for low, high in zip(lows, (*style.widths, math.inf), strict=True):
        degrees = present[(present >= low) & (present <= high)]
        if degrees.size or (present.size > 1 and low <= largest and high >= smallest):
            fresh.append(_rooms(style, low, high, degrees, counts[degrees], largest)[1])

    def unpack(plan: reuse.Plan) -> tuple[Room, ...]:
        return tuple(
            Room(low, high, high, slots)
            if high < style.hub_width
            else Room(low, math.inf, style.hub_width, slots, plan[1][0].space)
            for low, high, slots in plan[0]
        )

    k = np.arange(counts.size)
    is_hub = k >= style.hub_width
    slots = np.where(is_hub, counts, -(-counts // style.tile) * style.tile)
    rows = is_hub * counts * -(-k // style.hub_width)
    draft = (
        tuple(reuse.Room(r.low, int(min(r.high, 2**31)), r.slots) for r in fresh),
        tuple(reuse.Room(r.low, 2**31, r.rows) for r in fresh if r.rows),
    )
    return unpack(_planner.choose(style, (slots, rows), draft, lambda plan: _work(unpack(plan))))


def _rooms(
    style: Style, low: int, high: float, degrees: np.ndarray, counts: np.ndarray, largest: int
) -> tuple[Room, Room]:
    """The space that these nodes need, and that with room for the ensemble's fluctuations."""
    nodes = int(counts.sum())
    roomy = min(style.size, nodes + 6 * math.sqrt(nodes) + 4)
    if high < math.inf:
        exact = Room(low, high, int(high), sum(round_up(count, style.tile) for count in counts))
        return exact, exact._replace(slots=style.slots(roomy + (high - low) * style.tile))
    each = np.ceil(degrees / style.hub_width)
    exact = Room(low, high, style.hub_width, nodes, int(counts @ each))
    spare = 6 * math.sqrt(counts @ each**2) + largest / style.hub_width + 8
    return exact, exact._replace(slots=style.slots(roomy), rows=int(exact.rows + spare))


def _work(rooms: tuple[Room, ...]) -> int:
    return sum(room.slots * (room.width + 4) + room.rows * room.width for room in rooms)


def round_up(count: float, multiple: int) -> int:
    """The first multiple of `multiple` that is at least `count`."""
    return math.ceil(count / multiple) * multiple
