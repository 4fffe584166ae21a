"""The laws that describe a given graph, as one population or as several."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol, Self, runtime_checkable

import numpy as np
from jaxtyping import Array

from jaxsparse.model.bonds import BondLaw, Discrete, PlusMinus
from jaxsparse.model.degrees import Degrees
from jaxsparse.model.populations import Population

NodeLabels = str | Sequence[Hashable] | Mapping[Hashable, Hashable] | np.ndarray | Array
"""The population of each node, or "degrees"."""


@runtime_checkable
class GraphLike(Protocol):
    """What a model needs of a `Graph`, which lies above it in the order of imports."""

    @property
    def size(self) -> int: ...
    @property
    def sources(self) -> Array: ...
    @property
    def targets(self) -> Array: ...
    @property
    def couplings(self) -> Array: ...
    @property
    def self_couplings(self) -> Array | None: ...
    @property
    def membership(self) -> Array | None: ...
    @property
    def population_names(self) -> tuple[str, ...] | None: ...

    def with_populations(self, populations: NodeLabels | None) -> Self: ...


def bond_law(couplings: np.ndarray) -> BondLaw:
    """The law of a list of couplings: `PlusMinus` if they have one magnitude."""
    if couplings.size == 0:
        return PlusMinus(1.0)
    values, counts = np.unique(couplings, return_counts=True)
    if np.all(abs(values) == abs(values[0])):
        return PlusMinus(np.sign(couplings).mean(), abs(values[0]))
    return Discrete(values, counts / couplings.size)


def in_degrees(graph: GraphLike) -> np.ndarray:
    return np.bincount(np.asarray(graph.targets), minlength=graph.size)


def populations_of(graph: GraphLike, reciprocity: float) -> tuple[dict[str, Population], float]:
    """The populations of a graph that knows each node's, and the epsilon that matches it.

    That epsilon gives the ensemble as many two-way links as the graph has.
    """
    assert graph.population_names is not None
    names, membership = graph.population_names, np.asarray(graph.membership, np.int64)
    degrees, couplings = in_degrees(graph), np.asarray(graph.couplings, np.float64)
    sources, targets = (membership[np.asarray(end)] for end in (graph.sources, graph.targets))
    links = np.bincount(targets * len(names) + sources, minlength=len(names) ** 2)
    links = links.reshape(len(names), len(names))

    populations = {}
    for target in np.unique(membership):
        members, incoming = membership == target, np.flatnonzero(targets == target)
        inputs = {}
        for source in np.flatnonzero(links[target]):
            bonds = bond_law(couplings[incoming[sources[incoming] == source]])
            inputs[names[source]] = links[target, source] / incoming.size, bonds
        law = Degrees.from_sequence(degrees[members])
        populations[names[target]] = Population(members.mean(), law, inputs)

    two_way, possible = round(reciprocity * couplings.size), np.minimum(links, links.T).sum()
    return populations, two_way / max(int(possible), 1)
