"""The numbers on the tree: how likely each fork is, what the rule does, and what matters most."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse.model.ensemble import Ensemble
from jaxsparse.theory.compressed import couplings
from jaxsparse.theory.compressed.blueprint import OBSERVER
from jaxsparse.theory.compressed.tree import PARENT, Group, Key, LayerName, Tree

_RECORDER = 0.1
"""How much the node whose past is recorded matters, against an ordinary one."""

_UNUSED = 1e-12
"""Added to each use's weight, so that a cut of probability zero still has a context."""

_LEAST_BRANCHING = 2.0
"""Tests must fade with distance even on a chain, or the sweeps would not converge."""


class Chances(NamedTuple):
    """The model as the network sees it. Every number is a probability."""

    forks: dict[Key, Float[Array, " _fork"]]
    """Of each fork, among those with the same parent."""
    new_spins: dict[Key, Float[Array, "_time _fork _own _felt _summed _new"]]
    """The tables of the nodes. The axis of time has length 1 if the field is constant."""
    starts_up: Float[Array, " type"]

    @property
    def times(self) -> int:
        """The length of the axis of time."""
        return max(map(len, self.new_spins.values()))

    def at(self, time: Array) -> "Chances":
        """Those of one step, so that one compiled step serves a schedule of any length."""
        return self if self.times == 1 else self._replace(new_spins=_rows_at(self.new_spins, time))


@jax.jit
def _rows_at(tables: dict[Key, Array], time: Array) -> dict[Key, Array]:
    return {key: table[jnp.minimum(time, len(table) - 1)][None] for key, table in tables.items()}


class Metric(NamedTuple):
    """What guides the truncation. The exact result does not depend on it."""

    context: dict[tuple[Key, int], Float[Array, " _fork"]]
    """The weight of each use of a cut, among all its uses."""
    discount: Float[Array, " type"]
    """What a test loses with each link that it crosses: one over the branching ratio."""


def chances_of(tree: Tree, ensemble: Ensemble) -> Chances:
    degree_laws = _degree_laws(tree, ensemble)
    input_shares = couplings.input_shares(ensemble, tree.blueprint.inputs)
    forks = {
        key: _fork_probabilities(group, degree_laws, input_shares)
        for key, group in tree.groups.items()
    }
    units = couplings.unit_values(ensemble, tree.blueprint.units)
    new_spins = {
        key: _rule_table(group, ensemble, units, occurs=forks[key] > 0)
        for key, group in tree.groups.items()
        if group.rulebook is not None
    }
    return Chances(forks, new_spins, starts_up=(1 + ensemble.m0) / 2)


def _degree_laws(tree: Tree, ensemble: Ensemble) -> Float[Array, "2 type k"]:
    """The degree of a node at the far end of a one-way link, and of a two-way link."""
    plain = ensemble.pmf()
    along_two_way = jnp.pad(ensemble.excess_pmf(), ((0, 0), (1, 0)))[:, : plain.shape[1]]
    laws = jnp.stack([plain, along_two_way])
    largest = np.array([degrees[-1] for degrees in tree.blueprint.degrees])[:, None]
    counts_as = np.minimum(np.arange(plain.shape[1])[None, :], largest)
    types = np.arange(ensemble.count)[:, None]
    return jnp.zeros_like(laws).at[:, types, counts_as].add(laws)


def _fork_probabilities(group: Group, degree_laws: Array, input_shares: Array) -> Array:
    if group.forks[0].input is not None:
        return input_shares[np.array([fork.input for fork in group.forks])]
    if group.forks[0].degree is None:
        return jnp.ones(len(group.forks))
    two_way = np.array([fork.legs[PARENT].inputs for fork in group.forks])
    return degree_laws[two_way, group.node_types, group.degrees]


def _rule_table(group: Group, ensemble: Ensemble, units: Array, occurs: Array) -> Array:
    """The probability of the new spin. The axes are those of `Chances.new_spins`."""
    assert group.rulebook is not None
    side = group.places[PARENT].side

    def along(axis: int, values: Array | np.ndarray) -> Array | np.ndarray:
        return values.reshape([-1 if x == axis else 1 for x in range(6)])

    possible = group.rulebook.possible[None, :, None, :, :, None].astype(float)
    if not side.listens:
        return jnp.repeat(possible, len(side.spins), axis=2)

    multiples = jnp.asarray(group.rulebook.field, float)[None, :, None, :, :, None, :]
    theta = jnp.atleast_2d(ensemble.theta)[:, group.node_types]
    # A user's rule need not be defined for a degree that never occurs.
    lone = ensemble.lone_degrees()[group.node_types]
    degree = jnp.where(group.degrees == 0, lone, group.degrees)
    chance = ensemble.update.probability(
        next_spin=along(5, np.array([-1, 1])),
        # A side that only listens has a rule that ignores this spin.
        spin=along(2, np.array(side.spins if side.speaks else [1])),
        theta=theta[:, :, None, None, None, None],
        inputs=multiples @ units,
        degree=along(1, degree),
        magnitude=abs(multiples) @ abs(units),
    )
    chance = jnp.where(jnp.isnan(chance) & ~along(1, occurs), 0.5, chance)
    return jnp.where(possible > 0, chance, 0)


def metric_of(tree: Tree, ensemble: Ensemble, chances: Chances) -> Metric:
    excess = ensemble.excess_pmf()
    branching = excess @ jnp.arange(excess.shape[1], dtype=float)
    return Metric(_contexts(tree, ensemble, chances), 1 / jnp.maximum(branching, _LEAST_BRANCHING))


def _contexts(tree: Tree, ensemble: Ensemble, chances: Chances) -> dict[tuple[Key, int], Array]:
    """A cut has one basis for all its uses. Each counts by how often it occurs in the tree."""
    readers = tree.places("link") + tree.places("record")
    occurs = {place: _reader_weights(tree, place, ensemble) for place in readers}
    contexts = {}
    for place in [*reversed(tree.places("sum")), *tree.places("link")]:
        total = jnp.zeros(len(tree.layers[place].cuts))
        weights = {}
        for key, leg in tree.above(place):
            group = tree.groups[key]
            of_parent = occurs[key[PARENT]][group.rows(PARENT)]
            weights[key, leg] = of_parent * chances.forks[key] + _UNUSED
            total = total.at[group.rows(leg)].add(weights[key, leg])
        for (key, leg), weight in weights.items():
            contexts[key, leg] = weight / total[tree.groups[key].rows(leg)]
        occurs[place] = total
    return contexts


def _reader_weights(tree: Tree, place: LayerName, ensemble: Ensemble) -> Array:
    """How much each way of reading a node matters, for a layer of links or of records."""
    cuts = tree.layers[place].cuts
    node_types = np.array([cut.node_type for cut in cuts])
    # Far above `_UNUSED`, so that an empty population still weighs its own forks.
    of_type = ensemble.shares[node_types] + _UNUSED**0.5
    if place.kind == "record":
        return _RECORDER * of_type
    two_way = (1 - OBSERVER) * ensemble.two_way_shares.sum(axis=1)[node_types]
    is_two_way = np.array([cut.inputs == 1 for cut in cuts])
    return jnp.where(is_two_way, two_way, 1 - two_way) * of_type
