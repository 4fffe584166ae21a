"""What fixes the network's shape: the degrees that it holds, the kinds of input, and the ranks."""

import collections
import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from jaxsparse._base import checks
from jaxsparse.model.degrees import DegreeLaw, Poisson
from jaxsparse.model.ensemble import Ensemble
from jaxsparse.theory.compressed.couplings import Input, Unit, inputs_of

OBSERVER = 0.2
"""How much it matters to read m off a node, against feeding its neighbours."""

POISSON_TAIL = 1e-4
"""Poisson's rarest degrees, with this share of the links, count as the largest that is kept."""

_RANK_EXPONENT = 0.2
"""A sum that occurs w times for each node gets w^0.2 of the rank: rare sums cost most, and matter
least."""

_RANK_STEPS = 6
"""Ranks come in sixths of the full one, so that nearby degree laws share a compiled program."""

_LEAST_RANK = 4


class Blueprint(NamedTuple):
    """The static description of a network. Equal blueprints share their compiled programs."""

    degrees: tuple[tuple[int, ...], ...]
    """The in-degrees of each type."""
    inputs: tuple[Input, ...]
    units: tuple[Unit, ...]
    whole_paths: bool
    """Whether the spins at odd and even times are followed together."""
    sum_sixths: tuple[int, ...]
    """The rank of each level of sums, in sixths of the links' rank."""
    recorded_steps: int
    """How many of one node's past spins are kept, for C(t, t')."""

    def rank_of(self, kind: str, level: int, rank: int) -> int:
        """The length of the index on a cut of this kind, in a network of this rank."""
        if kind == "sum":
            reduced = round(rank * self.sum_sixths[level] / _RANK_STEPS)
            return min(rank, max(reduced, _LEAST_RANK))
        return {"link": rank, "spin": 2, "empty": 1, "record": self.recorded_steps + 1}[kind]


def halves(count: int) -> tuple[int, int]:
    """The two sums that a sum is made of. One degree k then needs only 2 log k sums."""
    return count - count // 2, count // 2


def level_of(count: int) -> int:
    """The layer of a sum: 0 for one input, 1 for two, 2 for up to four, and so on."""
    return (count - 1).bit_length()


def blueprint_of(
    ensemble: Ensemble, *, whole_paths: bool = False, recorded_steps: int = 0
) -> Blueprint:
    """The smallest network that holds the ensemble, wherever its traced values may move."""
    laws = [planned_law(each.degrees) for each in ensemble.types]
    inputs, units = inputs_of(ensemble)
    # A node without inputs cannot be the far end of a two-way link.
    inputs = tuple(x for x in inputs if x.back is None or max(laws[x.source]) > 0)
    two_way = {0: 0.0, 1: 1.0, None: 0.5}[ensemble.fixed_epsilon] * (1 - OBSERVER)
    return Blueprint(
        degrees=tuple(tuple(law) for law in laws),
        inputs=inputs,
        units=units,
        whole_paths=whole_paths or ensemble.update.uses_own_spin,
        sum_sixths=_sum_sixths(laws, two_way),
        recorded_steps=recorded_steps,
    )


def planned_law(law: DegreeLaw) -> dict[int, float]:
    """The degrees to hold, each with a probability that is good enough to choose ranks by."""
    if isinstance(law, Poisson):
        known = checks.known(law.c)
        # Whole numbers, so that a sweep over c seldom compiles.
        c = max(1, math.ceil(law.reachable_domain("c").high if known is None else float(known)))
        return dict(enumerate(_poisson_without_tail(c, law.k_max)))
    degrees = range(law.k_min, law.k_max + 1)
    known_law = checks.known(law)
    if known_law is None:
        return dict.fromkeys(degrees, 1 / len(degrees))
    with jax.ensure_compile_time_eval():
        pmf = np.asarray(known_law.pmf())
    # A probability of zero that is traced has a derivative.
    return {k: float(pmf[k]) for k in degrees if pmf[k] > 0 or checks.is_traced(law)}


def _poisson_without_tail(c: int, k_max: int) -> np.ndarray:
    degrees = np.arange(k_max + 1)
    # The nodes with more than k inputs hold the share P(degree >= k) of the links.
    links_beyond = scipy.special.gammainc(degrees, c)
    kept = degrees[: np.count_nonzero(links_beyond > POISSON_TAIL) + 1]
    return np.exp(kept * np.log(c) - c - scipy.special.gammaln(kept + 1))


def _sum_sixths(laws: list[dict[int, float]], two_way: float) -> tuple[int, ...]:
    """Each level's rank follows the commonest of its sums."""
    largest = max(max(law) for law in laws)
    commonest = np.zeros(level_of(max(largest, 1)) + 1)
    for law in laws:
        for count, occurs in _occurrences(law, two_way).items():
            commonest[level_of(count)] = max(commonest[level_of(count)], occurs)
    share = np.minimum(commonest, 1) ** _RANK_EXPONENT
    return tuple(np.round(share * _RANK_STEPS).astype(int).tolist())


def _occurrences(law: dict[int, float], two_way: float) -> dict[int, float]:
    """How often a sum of each number of inputs occurs in a node."""
    mean_degree = sum(k * probability for k, probability in law.items()) or 1
    occurs: dict[int, float] = collections.defaultdict(float)
    for k, probability in law.items():
        occurs[k] += (1 - two_way) * probability
        occurs[k - 1] += two_way * k * probability / mean_degree
    for count in range(max(law), 1, -1):
        for half in halves(count):
            occurs[half] += occurs[count]
    return {count: weight for count, weight in occurs.items() if count > 0}
