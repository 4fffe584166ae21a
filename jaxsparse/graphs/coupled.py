"""Draw one graph for each of several nearby models, so that they differ as little as they can.

Each graph has its own model's law. Links are drawn once, for the largest epsilon or Poisson c, and
edited down to the others. Each pair of nodes keeps one uniform number, which the bond law's
quantile function turns into its bond. All uniform numbers are stratified, so that the share of
negative bonds, say, does not scatter from graph to graph.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.special

from jaxsparse.graphs import sampling, wiring
from jaxsparse.graphs.graph import Graph
from jaxsparse.model import Model, Poisson

_ALMOST_ONE = 1 - 1e-7


def coupled_graphs(key: Any, models: Sequence[Model], size: int) -> list[Graph]:
    """A graph for each model. Models with one ensemble get the same object.

    Epsilon, or else the c of a Poisson law, can vary along with the bonds. Graphs whose degree
    laws differ in any other way are unrelated.
    """
    with jax.ensure_compile_time_eval():
        rng = sampling.generator(key)
        wirings = _wirings(rng, models, size)
        uniforms = _bond_uniforms(rng, wirings, size)
        graphs: dict[Any, Graph] = {}
        chosen = []
        for model, links, uniform in zip(models, wirings, uniforms, strict=True):
            ensemble = id(links), _values(model.bonds)
            if ensemble not in graphs:
                targets, sources = np.divmod(links, size)
                graphs[ensemble] = Graph(sources, targets, _quantile(model.bonds, uniform), size)
            chosen.append(graphs[ensemble])
    return chosen


def _values(tree: Any) -> tuple[bytes, ...]:
    return tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))


def _stratified(rng: np.random.Generator, count: int) -> np.ndarray:
    """Uniform numbers in random order, one in each of `count` equal parts of (0, 1)."""
    return (rng.permutation(count) + rng.uniform(1e-6, 1 - 1e-6, count)) / max(count, 1)


def _quantile(bonds: Any, uniform: np.ndarray) -> np.ndarray:
    """The bonds that these uniform numbers stand for."""
    values, weights = (np.asarray(part, np.float64) for part in bonds.atoms())
    edges = np.append(0, np.cumsum(weights)) / weights.sum()
    atoms = np.searchsorted(edges[1:-1], uniform)
    if bonds.blur is None:
        return values[atoms]
    within = (uniform - edges[atoms]) / np.diff(edges)[atoms]
    return values[atoms] + float(bonds.blur) * scipy.special.ndtri(within)


def _wirings(rng: np.random.Generator, models: Sequence[Model], size: int) -> list[np.ndarray]:
    """The sorted keys of each model's links."""
    first, epsilons = models[0], [float(model.epsilon) for model in models]
    if len({_values(model.degrees) for model in models}) == 1:
        if len(set(epsilons)) == 1:
            return [sampling.draw_links(rng, first.degrees, epsilons[0], size)[0]] * len(models)
        return _fewer_pairs(rng, first.degrees, epsilons, size)
    if isinstance(first.degrees, Poisson) and len(set(epsilons)) == 1:
        return _fewer_links(rng, [model.degrees for model in models], epsilons[0], size)
    return [sampling.draw_links(rng, m.degrees, float(m.epsilon), size)[0] for m in models]


def _fewer_pairs(
    rng: np.random.Generator, law: Any, epsilons: list[float], size: int
) -> list[np.ndarray]:
    """Lower epsilon by turning two-way pairs into one-way inputs with fresh sources."""
    top = max(epsilons)
    # At exactly 1 an odd number of inputs would be refused.
    links, pairs = sampling.draw_links(rng, law, min(top, _ALMOST_ONE), size)
    degrees = np.bincount(links // size, minlength=size)
    levels, above, found = top * _stratified(rng, pairs.size), top, {}
    for epsilon in sorted(set(epsilons), reverse=True):
        broken = wiring.both_ways(pairs[(epsilon <= levels) & (levels < above)], size)
        kept = np.delete(links, np.searchsorted(links, broken))
        links = found[epsilon] = wiring.fill_inputs(rng, kept, degrees)
        above = epsilon
    return [found[epsilon] for epsilon in epsilons]


def _fewer_links(
    rng: np.random.Generator, laws: list[Any], epsilon: float, size: int
) -> list[np.ndarray]:
    """Lower a Poisson c by deleting links, both directions of a two-way pair together."""
    top = max(laws, key=lambda law: float(law.c))
    links, pairs = sampling.draw_links(rng, top, epsilon, size)
    paired = np.searchsorted(links, wiring.both_ways(pairs, size))
    single = np.delete(np.arange(links.size), paired)
    levels = np.empty(links.size)
    levels[paired] = np.tile(_stratified(rng, pairs.size), 2)
    levels[single] = _stratified(rng, single.size)
    return [links[levels * float(top.c) < float(law.c)] for law in laws]


def _bond_uniforms(
    rng: np.random.Generator, wirings: list[np.ndarray], size: int
) -> list[np.ndarray]:
    """A uniform number for each link, shared by all links between the same two nodes."""
    distinct = {id(links): links for links in wirings}
    pairs = [wiring.pair_keys(*np.divmod(links, size), size) for links in distinct.values()]
    every, index = np.unique(np.concatenate(pairs), return_inverse=True)
    indices = np.split(index, np.cumsum([part.size for part in pairs])[:-1])
    # Pairs with as many links as each other in every wiring form one stratified set. So the links
    # in which two graphs differ do not scatter in their mean bond either.
    kinds = sum(3**n * np.bincount(part, minlength=every.size) for n, part in enumerate(indices))
    uniform = np.empty(every.size)
    for kind in np.flatnonzero(np.bincount(kinds)):
        members = np.flatnonzero(kinds == kind)
        uniform[members] = _stratified(rng, members.size)
    found = {name: uniform[part] for name, part in zip(distinct, indices, strict=True)}
    return [found[id(links)] for links in wirings]
