"""Plan array shapes with room to spare, so that like graphs share one compiled program."""

import collections
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

_TOLERATED_WASTE = 1.25
"""A program that is compiled already may do so much more work than a fresh one would."""


class Room(NamedTuple):
    """The `space` that an array has for what belongs to nodes of in-degree `fewest` to `most`."""

    fewest: int
    most: int
    space: int

    def members(self, degrees: np.ndarray) -> np.ndarray:
        """The nodes whose in-degrees belong here."""
        return np.flatnonzero((degrees >= self.fewest) & (degrees <= self.most))


RoomPlan = tuple[tuple[Room, ...], ...]
"""The rooms for each kind of item, such as nodes and links."""


def margin(variance: float) -> int:
    """The spare space for a count that varies so much between graphs of one ensemble."""
    return math.ceil(6 * math.sqrt(variance)) + 6


class Planner:
    """Remembers the plans of one kind of program, to prefer those that are compiled already.

    Extra work up to `negligible_work` does not count as waste. A graph that just outgrows a plan
    gets `growth` times the space, since the next one may well be larger again.
    """

    def __init__(self, negligible_work: float, growth: float = 1.0) -> None:
        self._negligible_work, self._growth = negligible_work, growth
        self._plans: collections.deque[tuple[Hashable, RoomPlan]] = collections.deque(maxlen=64)

    def choose(
        self,
        family: Hashable,
        needs: Sequence[np.ndarray],
        fresh: RoomPlan,
        work: Callable[[RoomPlan], float],
    ) -> RoomPlan:
        """An earlier plan of this `family` that is large enough and wastes little, or `fresh`.

        `needs[i][k]` is the space that the nodes of degree k take up in the i-th kind of room.
        """
        if jax.process_count() > 1:  # All hosts must choose alike, whatever each has run before.
            return fresh
        affordable = _TOLERATED_WASTE * work(fresh) + self._negligible_work
        earlier = [plan for name, plan in tuple(self._plans) if name == family]
        for plan in earlier:
            if work(plan) <= affordable and all(map(_holds, plan, needs)):
                return plan
        if any(work(plan) <= work(fresh) <= self._growth * work(plan) for plan in earlier):
            fresh = tuple(
                tuple(room._replace(space=int(self._growth * room.space)) for room in rooms)
                for rooms in fresh
            )
        self._plans.append((family, fresh))
        return fresh

    def clear(self) -> None:
        self._plans.clear()


def _holds(rooms: tuple[Room, ...], need: np.ndarray) -> bool:
    taken = [need[room.fewest : room.most + 1].sum() for room in rooms]
    fits = all(count <= room.space for count, room in zip(taken, rooms, strict=True))
    return fits and sum(taken) == need.sum()
