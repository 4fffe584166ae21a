"""One step in time: enlarge the network exactly, and cut it back to its rank."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsparse.theory.compressed.balance import balance
from jaxsparse.theory.compressed.contraction import (
    ByLayer,
    Columns,
    Enlarged,
    centred,
    mixture,
    with_trace,
)
from jaxsparse.theory.compressed.network import Chances, Metric
from jaxsparse.theory.compressed.sweeps import tests_of
from jaxsparse.theory.compressed.traces import Traces, leaf_bases, traces_of
from jaxsparse.theory.compressed.tree import Key, LayerName, Tree


class Tensors(NamedTuple):
    """The law of all spins at one time."""

    cores: dict[Key, Float[Array, "..."]]
    """With the axes (fork, parent, left, right). Index 0 of each leg is its trace."""
    singular_values: dict[LayerName, Float[Array, "..."]]
    """How much each further index of each cut carries."""


def independent_spins(tree: Tree, chances: Chances, rank: int) -> Tensors:
    """The network at t = 0. Only the traces are in use, and a spin's leg holds (1, m0)."""
    ranks = {place: tree.blueprint.rank_of(place.kind, place.level, rank) for place in tree.layers}
    cores = {}
    for key, group in tree.groups.items():
        core = jnp.zeros((len(group.forks), *(ranks[place] for place in key)))
        cores[key] = core.at[:, 0, 0, 0].set(1)
        if group.rulebook is not None:
            m0 = 2 * chances.starts_up[group.node_types] - 1
            cores[key] = cores[key].at[:, 0, 0, 1].set(m0)
    singular_values = {
        place: jnp.zeros((len(layer.cuts), ranks[place] - 1))
        for place, layer in tree.layers.items()
        if not place.is_leaf
    }
    return Tensors(cores, singular_values)


def step(
    tree: Tree,
    metric: Metric,
    chances: Chances,
    time: Int[Array, ""],
    kappa: Float[Array, ""],
    tensors: Tensors,
) -> tuple[Tensors, Float[Array, "type moment"]]:
    """The network at `time` + 1, and there the means of s, s s(0), s s(1), ... for each type.

    `chances` are those of this step alone.
    """
    enlarged = _enlarge(tree, metric, chances, tensors)
    leaves = leaf_bases(tree, time)
    traces = traces_of(enlarged, leaves)
    leaf_tests = _leaf_tests(enlarged, leaves, traces, time)
    tests = tests_of(enlarged, traces, leaf_tests, tensors.singular_values, kappa)

    embed, project, singular_values = dict(leaves), dict(leaves), {}
    for place in tests.below:
        embed[place], project[place], singular_values[place] = balance(
            tests.below[place],
            tests.above[place],
            traces.below[place],
            traces.above[place],
            enlarged.rank_of(place),
        )
    cores: dict[Key, Array] = {}
    for place in [*tests.below, *tree.places("record")]:
        cores |= _projected(enlarged, place, project[place], embed)

    # The side that has listened speaks next.
    traded = Tensors(
        {(key[0].twin, key[1].twin, key[2].twin): core for key, core in cores.items()},
        {place.twin: values for place, values in singular_values.items()},
    )
    return traded, _moments(enlarged, cores)


def _enlarge(tree: Tree, metric: Metric, chances: Chances, tensors: Tensors) -> Enlarged:
    tables = {
        key: chances.new_spins[key][0] if group.table is None else jnp.asarray(group.table, float)
        for key, group in tree.groups.items()
    }
    return Enlarged(tree, metric, chances.forks, tables, tensors.cores)


def next_means(tree: Tree, metric: Metric, chances: Chances, time: Array) -> Float[Array, " type"]:
    """m(time + 1), if the spins at `time` were independent and had the means m0."""
    enlarged = _enlarge(tree, metric, chances.at(time), independent_spins(tree, chances, rank=1))
    leaves = leaf_bases(tree, time)
    return _new_means(enlarged, leaves, traces_of(enlarged, leaves))[:, 0, 0]


def _new_means(enlarged: Enlarged, leaves: ByLayer, traces: Traces) -> Float[Array, "type 1 1"]:
    link, spin = (
        LayerName(enlarged.tree.listener, "link"),
        LayerName(enlarged.tree.listener, "spin"),
    )
    with_new_spin = mixture(enlarged.from_below(link, traces.below | {spin: leaves[spin][..., 1:]}))
    return (traces.above[link].mT @ with_new_spin)[_one_way_rows(enlarged.tree, link)]


def _leaf_tests(enlarged: Enlarged, leaves: ByLayer, traces: Traces, time: Array) -> ByLayer:
    """Each leaf's trace and its tests: the new spins, and the recorded ones, less their means.

    Dividing by their deviations, as chi-square would, makes a dying epidemic stall.
    """
    tests = {place: basis[..., :1] for place, basis in leaves.items()}
    spin = LayerName(enlarged.tree.listener, "spin")
    deviation = leaves[spin][..., 1:] - _new_means(enlarged, leaves, traces) * tests[spin]
    tests[spin] = with_trace(tests[spin], deviation)

    for place in enlarged.tree.places("record"):
        law = mixture(enlarged.from_below(place, traces.below))
        past = centred(leaves[place][..., 1:], tests[place], law)
        # All past spins together weigh as much as one present spin.
        tests[place] = with_trace(tests[place], past / jnp.sqrt(time.astype(float) + 1))
    return tests


def _one_way_rows(tree: Tree, place: LayerName) -> np.ndarray:
    """Where a layer holds each type of node as it is when nothing acts back on it."""
    return np.flatnonzero([cut.inputs == 0 for cut in tree.layers[place].cuts])


def _projected(
    enlarged: Enlarged, place: LayerName, project: Columns, embed: ByLayer
) -> dict[Key, Array]:
    """The new cores of the forks below one layer."""
    terms = enlarged.from_below(place, embed)
    cores = {
        term.key: jnp.einsum("fxi,fxjk->fijk", project[term.rows], term.closed()) for term in terms
    }
    if place.is_leaf:
        return cores
    # With all below summed out, a cut must hold its trace. The drift from that is only rounding,
    # but each step would multiply it by the branching ratio.
    summed_out = sum(term.mixed(cores[term.key][:, :, 0, 0]) for term in terms)
    drift = summed_out - jnp.eye(1, project.shape[-1])
    return {term.key: cores[term.key].at[:, :, 0, 0].add(-drift[term.rows]) for term in terms}


def _moments(enlarged: Enlarged, cores: dict[Key, Array]) -> Float[Array, "type moment"]:
    tree = enlarged.tree
    recording = tree.blueprint.recorded_steps > 0
    reader = LayerName(tree.listener, "record" if recording else "link")
    moments = jnp.zeros((len(tree.layers[reader].cuts), tree.blueprint.recorded_steps + 1))
    for key in tree.below(reader):
        with_new_spin = cores[key][:, : moments.shape[1], 0, 1]
        weighted = enlarged.probabilities[key][:, None] * with_new_spin
        moments = moments.at[tree.groups[key].rows(0)].add(weighted)
    return moments[_one_way_rows(tree, reader)]
