"""Draw one graph for each of several nearby models, so that they differ as little as they can.

Each graph has its own model's law. Links are drawn once, for the largest epsilon or Poisson c, and
edited down to the others. Each pair of nodes keeps one uniform number, which the bond law's
quantile function turns into its bond. All uniform numbers are stratified, so that the share of
negative bonds, say, does not scatter from graph to graph.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array

from jaxsparse._base.arrays import on_device
from jaxsparse.graphs import sampling, typed, wiring
from jaxsparse.graphs.graph import Graph
from jaxsparse.model import Model, Poisson
from jaxsparse.model.ensemble import Ensemble
from jaxsparse.model.varying import Parameter

_ALMOST_ONE = 1 - 1e-7

_Wiring = tuple[np.ndarray, typed.Layout]
"""The sorted keys of a graph's links, and the types of its nodes."""


def coupled_graphs(key: Array, models: Sequence[Model], size: int) -> list[Graph]:
    """A graph for each model. Models with one ensemble get the same object.

    Epsilon, or else the c of a Poisson law, can vary along with the bonds. Graphs that differ in
    any other way are unrelated: see `can_couple`.
    """
    with jax.ensure_compile_time_eval():
        rng = sampling.generator(key)
        ensembles = [sampling.wiring_ensemble(model) for model in models]
        wirings = _wirings(rng, ensembles, size)
        uniforms = _bond_uniforms(rng, wirings)
        graphs: dict[tuple, Graph] = {}
        chosen = []
        for ensemble, (links, layout), uniform in zip(ensembles, wirings, uniforms, strict=True):
            identity = id(links), _values([kind.bonds for kind in ensemble.kinds])
            if identity not in graphs:
                couplings = sampling.bonds_at(ensemble, layout, links, uniform)
                graphs[identity] = sampling.graph_of(ensemble, layout, links, couplings)
            chosen.append(graphs[identity])
    return chosen


def can_couple(model: Model, parameter: Parameter) -> bool:
    """Whether nearby values of a parameter give nearby graphs, as a derivative needs."""
    if parameter.owner == "degrees":
        return isinstance(parameter.part, Poisson) and len(model.populations or ()) <= 1
    return parameter.role != "share"


def _values(tree: object) -> tuple[bytes, ...]:
    return tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))


def _stratified(rng: np.random.Generator, count: int) -> np.ndarray:
    """Uniform numbers in random order, one in each of `count` equal parts of (0, 1)."""
    return (rng.permutation(count) + rng.uniform(1e-6, 1 - 1e-6, count)) / max(count, 1)


def _wirings(rng: np.random.Generator, ensembles: Sequence[Ensemble], size: int) -> list[_Wiring]:
    first, epsilons = ensembles[0], [float(each.epsilon) for each in ensembles]
    besides_epsilon = {_values((x.types, [kind.weight for kind in x.kinds])) for x in ensembles}
    same_epsilon = len(set(epsilons)) == 1
    if len(besides_epsilon) == 1 and same_epsilon:
        return [sampling.draw_wiring(rng, first, size)[::2]] * len(ensembles)
    if len(besides_epsilon) == 1:
        return _fewer_pairs(rng, first, epsilons, size)
    if first.count == 1 and isinstance(first.types[0].degrees, Poisson) and same_epsilon:
        return _fewer_links(rng, ensembles, size)
    return [sampling.draw_wiring(rng, each, size)[::2] for each in ensembles]


def _fewer_pairs(
    rng: np.random.Generator, ensemble: Ensemble, epsilons: list[float], size: int
) -> list[_Wiring]:
    """Lower epsilon by turning two-way pairs into one-way inputs with fresh sources."""
    top = max(epsilons)
    # At exactly 1 an odd number of inputs would be refused.
    drawn_at = on_device(min(top, _ALMOST_ONE))
    ensemble = dataclasses.replace(ensemble, varying_epsilon=drawn_at, fixed_epsilon=None)
    links, pairs, layout = sampling.draw_wiring(rng, ensemble, size)
    degrees = np.bincount(links // size, minlength=size)
    levels, above, found = top * _stratified(rng, pairs.size), top, {}
    for epsilon in sorted(set(epsilons), reverse=True):
        broken = pairs[(epsilon <= levels) & (levels < above)]
        if ensemble.count == 1:
            kept = np.delete(links, np.searchsorted(links, wiring.both_ways(broken, size)))
            links = wiring.fill_inputs(rng, kept, degrees)
        else:
            links = typed.with_pairs_broken(rng, layout, links, broken)
        found[epsilon], above = (links, layout), epsilon
    return [found[epsilon] for epsilon in epsilons]


def _fewer_links(
    rng: np.random.Generator, ensembles: Sequence[Ensemble], size: int
) -> list[_Wiring]:
    """Lower a Poisson c by deleting links, both directions of a two-way pair together."""
    means = [float(each.mean_degree) for each in ensembles]
    links, pairs, layout = sampling.draw_wiring(rng, ensembles[means.index(max(means))], size)
    paired = np.searchsorted(links, wiring.both_ways(pairs, size))
    single = np.delete(np.arange(links.size), paired)
    levels = np.empty(links.size)
    levels[paired] = np.tile(_stratified(rng, pairs.size), 2)
    levels[single] = _stratified(rng, single.size)
    return [(links[levels * max(means) < c], layout) for c in means]


def _bond_uniforms(rng: np.random.Generator, wirings: list[_Wiring]) -> list[np.ndarray]:
    """A uniform number for each link, shared by all links between the same two nodes."""
    layout = wirings[0][1]
    size, types = layout.size, layout.counts.size
    distinct = {id(links): links for links, _ in wirings}
    pairs = [wiring.pair_keys(*np.divmod(links, size), size) for links in distinct.values()]
    every, index = np.unique(np.concatenate(pairs), return_inverse=True)
    indices = np.split(index, np.cumsum([part.size for part in pairs])[:-1])
    # Pairs with as many links as each other in every wiring form one stratified set. So the links
    # in which two graphs differ do not scatter in their mean bond either.
    sets = sum(3**n * np.bincount(part, minlength=every.size) for n, part in enumerate(indices))
    if types > 1:  # Nor does that of the links between any two types.
        low, high = (layout.membership[end] for end in np.divmod(every, size))
        sets = (sets * types + low) * types + high
    order = np.argsort(sets, kind="stable")
    uniform = np.empty(every.size)
    for members in np.split(order, np.flatnonzero(np.diff(np.asarray(sets)[order])) + 1):
        uniform[members] = _stratified(rng, members.size)
    found = {name: uniform[part] for name, part in zip(distinct, indices, strict=True)}
    return [found[id(links)] for links, _ in wirings]
