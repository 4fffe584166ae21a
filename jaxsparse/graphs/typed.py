"""Random links between several types of node.

Nodes are numbered type by type. Each input of a node is a *stub*, which is given a source type and
is marked as two-way or not. Then:

1. Two-way stubs from b into a are paired at random with those from a into b.
2. Every other stub picks its source uniformly among the nodes of its source type.

A finite graph cannot always hold what the stubs ask for. A two-way stub that finds no partner
becomes one-way, and a stub whose source type has no node left picks another type. In-degrees are
always kept. A few such changes pass, more draw a warning, and many are an error.

Links and pairs are held as keys, as in `wiring`.
"""

from typing import NamedTuple

import numpy as np

from jaxsparse._base import checks
from jaxsparse.graphs import wiring
from jaxsparse.model.ensemble import Ensemble, pairable_shares

_MOST_STALLS = 30
"""Rounds of swaps in a row that may mend nothing, before the faulty pairs are given up."""
_REDRAWS = 300
"""Tries for a stub's source. The last free node among 30 is found in all but 4e-5 of cases."""
_WARNED_SHARE, _REFUSED_SHARE = 0.01, 0.1
"""The share of stubs that may be changed in silence, and at all."""


class Layout(NamedTuple):
    """The types of a graph's nodes, and the ensemble's shares of inputs, as [target, source]."""

    names: tuple[str, ...]
    counts: np.ndarray
    input_shares: np.ndarray
    two_way_shares: np.ndarray

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def membership(self) -> np.ndarray:
        return np.repeat(np.arange(self.counts.size), self.counts)


class _Stubs(NamedTuple):
    """Inputs that have no source yet: the node of each, and the type that it wants."""

    nodes: np.ndarray
    wanted: np.ndarray

    def select(self, chosen: np.ndarray) -> "_Stubs":
        return _Stubs(self.nodes[chosen], self.wanted[chosen])


def rounded_counts(rng: np.random.Generator, shares: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers that sum to `total`: each total * share, rounded up or down at random."""
    edges = np.append(np.minimum(total * np.cumsum(shares)[:-1], total), total)
    return np.diff(np.floor(edges + rng.random()), prepend=0).astype(np.int64)


def draw_layout(
    rng: np.random.Generator, ensemble: Ensemble, degrees: np.ndarray, size: int
) -> Layout:
    """How many of `size` nodes each type gets. `degrees` are the types' mean degrees."""
    assert ensemble.names is not None
    # In NumPy, since gathering hundreds of kinds into one array takes seconds to compile.
    shares = np.array([each.weight for each in ensemble.types], np.float64)
    inputs = np.zeros((ensemble.count, ensemble.count))
    for kind in ensemble.kinds:
        inputs[kind.target, kind.source] = kind.weight
    shares /= shares.sum()
    inputs /= np.maximum(inputs.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    pairable = np.asarray(pairable_shares(shares * degrees, inputs), np.float64)
    two_way = float(ensemble.epsilon) * pairable

    counts = rounded_counts(rng, shares, size)
    feeds = (shares * degrees) @ inputs > 0
    for index in np.flatnonzero((counts == 0) & (feeds | (shares > 0))):
        remedy = (
            f"a size of at least {1 / shares[index]:.0f}" if shares[index] else "a share above 0"
        )
        raise ValueError(
            f"no graph of size={size} can hold the population {ensemble.names[index]!r}: its share "
            f"of {shares[index]:.3g} gives it no node. It needs {remedy}"
        )
    return Layout(ensemble.names, counts, inputs, two_way)


def draw_links(
    rng: np.random.Generator, layout: Layout, degrees: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted keys of all links for these in-degrees, and those of the two-way pairs."""
    stubs, two_way = _draw_stubs(rng, layout, degrees)
    first, second = _draw_partners(rng, layout, stubs, np.flatnonzero(two_way))
    first, second = _without_faults(rng, layout, stubs, first, second)
    # Rounding alone leaves a few stubs of each kind over, and the degrees' own scatter some more.
    kinds = np.count_nonzero(layout.two_way_shares)
    rounding = int(kinds) + int(np.sqrt(two_way.sum()))
    _judge(
        layout,
        "two-way inputs found no partner",
        two_way.sum() - 2 * first.size,
        two_way.sum(),
        rounding,
    )

    pairs = np.sort(wiring.pair_keys(stubs.nodes[first], stubs.nodes[second], layout.size))
    single = np.delete(np.arange(two_way.size), np.append(first, second))
    links = np.sort(wiring.both_ways(pairs, layout.size))
    return _with_sources(rng, layout, links, stubs.select(single)), pairs


def with_pairs_broken(
    rng: np.random.Generator, layout: Layout, links: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """The links with both directions of these pairs drawn afresh, from the same types."""
    broken = wiring.both_ways(pairs, layout.size)
    targets, sources = np.divmod(broken, layout.size)
    kept = np.delete(links, np.searchsorted(links, broken))
    return _with_sources(rng, layout, kept, _Stubs(targets, layout.membership[sources]))


def _draw_stubs(
    rng: np.random.Generator, layout: Layout, degrees: np.ndarray
) -> tuple[_Stubs, np.ndarray]:
    """Every input, and whether it is two-way.

    Each kind gets its expected number of a type's inputs, so that opposite kinds nearly match.
    """
    types = layout.counts.size
    totals = np.bincount(layout.membership, degrees, types).astype(np.int64)
    one_way = np.maximum(layout.input_shares - layout.two_way_shares, 0)
    chances = np.concatenate([one_way, layout.two_way_shares], axis=1)
    drawn = [np.zeros(0, np.int64)]
    for target in np.flatnonzero(totals):
        possible = np.flatnonzero(chances[target])
        shares = chances[target, possible] / chances[target].sum()
        counts = rounded_counts(rng, shares, totals[target])
        drawn.append(rng.permutation(np.repeat(possible, counts)))
    two_way, wanted = np.divmod(np.concatenate(drawn), types)
    return _Stubs(np.repeat(np.arange(layout.size), degrees), wanted), two_way.astype(bool)


def _kinds(layout: Layout, stubs: _Stubs) -> np.ndarray:
    return layout.membership[stubs.nodes] * layout.counts.size + stubs.wanted


def _draw_partners(
    rng: np.random.Generator, layout: Layout, stubs: _Stubs, two_way: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The two stubs of each pair. Pairs are sorted by the kind of their first stub."""
    types, shuffled = layout.counts.size, rng.permutation(two_way)
    kinds = _kinds(layout, stubs.select(shuffled))
    ends = np.cumsum(np.bincount(kinds, minlength=types**2))
    by_kind = np.split(shuffled[np.argsort(kinds, kind="stable")], ends[:-1])
    firsts, seconds = [], []
    for a, b in zip(*np.triu_indices(types), strict=True):
        there, back = by_kind[a * types + b], by_kind[b * types + a]
        if a == b:
            there, back = there[::2], there[1::2]
        count = min(there.size, back.size)
        firsts.append(there[:count])
        seconds.append(back[:count])
    return np.concatenate(firsts), np.concatenate(seconds)


def _without_faults(
    rng: np.random.Generator, layout: Layout, stubs: _Stubs, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mend self-links and repeated pairs by swaps within a kind, and drop those that remain."""
    size, nodes, kinds = layout.size, stubs.nodes, _kinds(layout, stubs.select(first))
    first, second = first.copy(), second.copy()
    stalls, fewest = 0, first.size + 1
    while True:
        keys = wiring.pair_keys(nodes[first], nodes[second], size)
        order = np.argsort(keys, kind="stable")
        is_faulty = nodes[first] == nodes[second]
        is_faulty[order] |= wiring.repeats(keys[order])
        faults = np.flatnonzero(is_faulty)
        stalls, fewest = (0, faults.size) if faults.size < fewest else (stalls + 1, fewest)
        if faults.size == 0 or stalls == _MOST_STALLS:
            return first[~is_faulty], second[~is_faulty]

        # Each faulty pair offers to trade second stubs with a random pair of its kind.
        start, stop = (np.searchsorted(kinds, kinds[faults], side) for side in ("left", "right"))  # type: ignore[call-overload]
        offers = np.stack([faults, rng.integers(start, stop)])
        # Within a type either stub can be the second, which lets a self-link meet any other pair.
        within = stubs.wanted[first[faults]] == stubs.wanted[second[faults]]
        turned = np.unique(offers[1, within & (rng.random(faults.size) < 0.5)])
        first[turned], second[turned] = second[turned], first[turned]

        ends = nodes[first[offers]], nodes[second[offers[::-1]]]
        proposed = wiring.pair_keys(*ends, size)
        clashes = (ends[0] == ends[1]) | wiring.contains(keys[order], proposed)
        clashes |= _is_repeated(offers) | _is_repeated(proposed)
        accepted = offers[:, ~clashes.any(axis=0)]
        second[accepted] = second[accepted[::-1]]


def _is_repeated(values: np.ndarray) -> np.ndarray:
    """True for every copy of a value after its first."""
    is_first = np.zeros(values.size, bool)
    is_first[np.unique(values.T, return_index=True)[1]] = True
    return ~is_first.reshape(values.T.shape).T


def _with_sources(
    rng: np.random.Generator, layout: Layout, links: np.ndarray, stubs: _Stubs
) -> np.ndarray:
    """The sorted `links`, and one more for each stub."""
    total = links.size + stubs.nodes.size
    links, stubs = _draw_sources(rng, layout, links, stubs)
    _judge(
        layout, "inputs found no free node in their source population", stubs.nodes.size, total, 1
    )
    for _ in range(_MOST_STALLS):
        if stubs.nodes.size == 0:
            return links
        edges = np.cumsum(layout.input_shares[layout.membership[stubs.nodes]], axis=1)
        wanted = np.sum(edges <= rng.random((len(edges), 1)) * edges[:, -1:], axis=1)
        links, stubs = _draw_sources(rng, layout, links, _Stubs(stubs.nodes, wanted))
    name = layout.names[layout.membership[stubs.nodes[0]]]
    raise ValueError(
        f"no graph of size={layout.size} can hold this ensemble: a node of {name!r} has more "
        "inputs than its source populations have nodes; use a larger size"
    )


def _draw_sources(
    rng: np.random.Generator, layout: Layout, links: np.ndarray, stubs: _Stubs
) -> tuple[np.ndarray, _Stubs]:
    """Add a link for each stub that finds a new source. Returns those that did not, too."""
    size, starts = layout.size, np.cumsum(layout.counts) - layout.counts
    for _ in range(_REDRAWS):
        if stubs.nodes.size == 0:
            break
        sources = starts[stubs.wanted] + rng.integers(layout.counts[stubs.wanted])
        keys = stubs.nodes * size + sources
        order = np.argsort(keys, kind="stable")
        keys, stubs = keys[order], stubs.select(order)
        again = (
            wiring.repeats(keys) | wiring.contains(links, keys) | (sources[order] == stubs.nodes)
        )
        if not again.all():
            links = wiring.merge(links, keys[~again])
        stubs = stubs.select(again)
    return links, stubs


def _judge(layout: Layout, fault: str, changed: int, total: int, rounding: int) -> None:
    """Warn or raise if more stubs were changed than rounding explains."""
    excess, what = changed - rounding, f"{changed} of {total} {fault}"
    if excess > _REFUSED_SHARE * total:
        raise ValueError(
            f"no graph of size={layout.size} can hold this ensemble: {what}. A population has too "
            "few nodes for the links asked of it; use a larger size, or a smaller epsilon"
        )
    if excess > _WARNED_SHARE * total:
        checks.warn(f"size={layout.size} is small for these populations: {what}, and were redrawn")
