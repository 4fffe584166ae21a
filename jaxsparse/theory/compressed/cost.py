"""What a run would cost, known before any table is built."""

import math

from jaxsparse._base import limits
from jaxsparse.theory.compressed.blueprint import Blueprint, halves, level_of

COSTED_STEPS = 10
"""The limit on work applies to so many steps. A long run is no danger: it shows its progress."""

_PASSES = 5
"""Full contractions of each fork in one step. The projection is one, and each of three sweeps
closes the fork in three directions, with about a third of the pairs of columns."""

_LIVE_COPIES = 16
"""Of an enlarged fork, among the runs and their intermediate results."""

_BYTES = 8


def cost_of(blueprint: Blueprint, rank: int, runs: int) -> limits.Cost:
    """The cost of `COSTED_STEPS` steps. The sums dominate, since only they have three long legs."""
    shared = 2 if blueprint.whole_paths else 1
    work = memory = 0.0
    for degrees in blueprint.degrees:
        for level, (forks, largest) in _sums_by_level(degrees).items():
            parent, left, right = (_symbols(blueprint, k) for k in (largest, *halves(largest)))
            own, below = (blueprint.rank_of("sum", x, rank) for x in (level, level - 1))
            table = forks * shared * parent * left * right
            tensor = forks * shared * parent * own * below**2
            work += 2 * _PASSES * (tensor * right * below + table * below**2)
            memory += _BYTES * (3 * table + _LIVE_COPIES * tensor)
    records = len(blueprint.degrees) * blueprint.recorded_steps**2
    work += 2 * _PASSES * records * rank * max(map(len, blueprint.degrees))
    memory += _BYTES * _LIVE_COPIES * records * max(map(len, blueprint.degrees))
    return limits.Cost(work * runs * COSTED_STEPS, memory)


def _sums_by_level(degrees: tuple[int, ...]) -> dict[int, tuple[int, int]]:
    """For each level, how many sums of two or more inputs it holds, and the largest."""
    counts = {k - is_two_way for k in degrees for is_two_way in (0, 1)}
    newest = counts
    while newest:
        newest = {half for count in newest if count > 1 for half in halves(count)} - counts
        counts |= newest
    levels: dict[int, tuple[int, int]] = {}
    for count in sorted(count for count in counts if count > 1):
        forks, _ = levels.get(level_of(count), (0, 0))
        levels[level_of(count)] = forks + 1, count
    return levels


def _symbols(blueprint: Blueprint, count: int) -> float:
    """About how many values a sum of `count` inputs can have."""
    units = len(blueprint.units)
    # The points of a lattice within `count` steps of zero, of which half have the right parity.
    reached = sum(2**i * math.comb(units, i) * math.comb(count, i) for i in range(units + 1))
    longest_steps = [
        max((abs(x.coupling[i]) for x in blueprint.inputs), default=1) for i in range(units)
    ]
    stretch = math.prod(2 * step if step > 1 else 1 for step in longest_steps)
    return stretch * (reached + 1) / 2
