"""Array shapes for the closure on a graph, with room to spare so that like graphs share them."""

import math
from typing import NamedTuple

import numpy as np

from jaxsparse._base.reuse import Plan, Planner, Room, margin

_MOST_SEPARATE_DEGREE = 4
_SPARE_SHARE = 0.1
"""The most work that the spare room of one bucket may add, past what is negligible."""
_NEGLIGIBLE_WORK = 2e4

_planner = Planner(_NEGLIGIBLE_WORK)


class Shape(NamedTuple):
    """The rooms for nodes with inputs, and the space for isolated nodes and for two-way pairs."""

    rooms: tuple[Room, ...]
    isolated: int
    pairs: int


def choose(degrees: np.ndarray, pairs: int, k_max: int, depth: int) -> Shape:
    """An earlier shape if it fits well enough, or a new one. `k_max` bounds the spare degrees."""
    if not degrees.any():
        return Shape((), degrees.size, 0)
    counts = np.bincount(degrees)

    def work(plan: Plan) -> float:
        rooms, (two_way,) = plan
        if rooms[0].most > max(k_max, counts.size - 1):
            return math.inf
        return sum(room.space * _node_work(room.most, depth) for room in rooms) + two_way.space

    alone, paired = (Room(0, 0, int(count) + margin(count)) for count in (counts[0], pairs))
    fresh = (*_rooms(degrees, k_max, depth), alone), (paired,)
    (*rooms, alone), (paired,) = _planner.choose(
        degrees.size, (counts, np.array([pairs])), fresh, work
    )
    return Shape(tuple(rooms), alone.space, paired.space)


def _node_work(degree: int, depth: int) -> float:
    return float(degree) ** (min(depth, 16) + 1)


def _rooms(degrees: np.ndarray, k_max: int, depth: int) -> list[Room]:
    present, counts = np.unique(degrees[degrees > 0], return_counts=True)
    work = sum(n * _node_work(k, depth) for k, n in zip(present, counts, strict=True))
    budget, top = _SPARE_SHARE * work + _NEGLIGIBLE_WORK, int(present[-1])
    # Another graph of the ensemble may have a larger hub.
    larger = min(k_max, top * 3 // 2)
    if present.size > 1 and larger > top > _MOST_SEPARATE_DEGREE:
        hubs = counts[present > larger * 5 // 8].sum()
        top = larger if hubs * _node_work(larger, depth) <= budget else top

    rooms = []
    while present.size:
        below = min(max(top * 5 // 8, _MOST_SEPARATE_DEGREE), top - 1)
        inside = present > below
        alone = present[inside].tolist() == [top]
        count = int(counts[inside].sum())
        spare = min(margin(count), int(budget / _node_work(top, depth)), degrees.size - count)
        rooms.append(Room(top if alone else below + 1, top, count + spare))
        present, counts = present[~inside], counts[~inside]
        top = int(present.max(initial=0))
    return rooms
