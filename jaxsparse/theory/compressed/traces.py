"""The two vectors on each cut that sum out one of its sides, and the fixed bases of the leaves."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse.theory.compressed.contraction import ByLayer, Columns, Enlarged, mixture
from jaxsparse.theory.compressed.tree import Layer, Tree


class Traces(NamedTuple):
    """One column for each cut. The product of the two is 1."""

    below: ByLayer
    """All that lies below the cut, summed out."""
    above: ByLayer


def leaf_bases(tree: Tree, time: Array) -> ByLayer:
    """For each leaf, the matrix from its enlarged index to its new one."""
    bases = {}
    for place, layer in tree.layers.items():
        if place.kind == "empty":  # It takes any spin, and holds nothing.
            basis = jnp.ones((layer.symbols, 1))
        elif place.kind == "spin":
            basis = _spin_basis(layer)
        elif place.kind == "record":
            basis = _record_basis(layer, tree.blueprint.recorded_steps, time)
        else:
            continue
        bases[place] = jnp.broadcast_to(basis, (len(layer.cuts), *basis.shape))
    return bases


def _spin_basis(layer: Layer) -> Array:
    """Read the old spin from the moments (1, s), and write the new one into them."""
    side = layer.place.side
    read = np.vander(side.spins, 2, increasing=True) / len(side.spins)
    write = np.vander((-1, 1) if side.listens else (0,), 2, increasing=True)
    return jnp.asarray(np.einsum("oi,nj->onij", read, write).reshape(-1, 2), float)


def _record_basis(layer: Layer, steps: int, time: Array) -> Array:
    """Keep the moments (1, s(0), s(1), ...) of one node, and add that of its present spin."""
    indices = jnp.arange(steps + 1)
    new_moment = jnp.outer(indices == 0, indices == time + 1)
    spins = layer.place.side.spins
    return jnp.concatenate([jnp.eye(steps + 1) + spin * new_moment for spin in spins])


def traces_of(enlarged: Enlarged, leaves: ByLayer) -> Traces:
    """One pass up and one down. By causality, any start with the right marginal will do."""
    tree = enlarged.tree
    below = {place: basis[..., :1] for place, basis in leaves.items()}
    above = dict(below)
    links, sums = tree.places("link"), tree.places("sum")
    for place in links + sums:
        old_trace = jnp.eye(enlarged.rank_of(place), 1)[None]
        below[place] = uninformed(tree.layers[place], old_trace, rising=True)
        above[place] = uninformed(tree.layers[place], old_trace, rising=False)

    # Where only silence travels, that start is already right.
    for place in links + sums:
        if tree.layers[place].carries(rising=True):
            below[place] = mixture(enlarged.from_below(place, below))
    for place in sums[::-1] + links:
        if tree.layers[place].carries(rising=False) and tree.above(place):
            terms = enlarged.from_above(place, below, above)
            is_used = sum(term.mixing.sum(axis=1) for term in terms) > 0
            trace = jnp.where(jnp.reshape(is_used, (-1, 1, 1)), mixture(terms), above[place])
            above[place] = trace / (trace.mT @ below[place])
    return Traces(below, above)


def uninformed(layer: Layer, old: Float[Array, "#cut index column"], rising: bool) -> Columns:
    """Vectors on the old index, enlarged for a side that sends all its symbols equally often."""
    in_use = layer.in_use.astype(float)
    sent = in_use.sum(axis=layer.symbol_axis(rising), keepdims=True)
    law = (in_use / jnp.maximum(sent, 1)).reshape(len(layer.cuts), -1)
    return (law[:, :, None, None] * old[:, None]).reshape(len(layer.cuts), -1, old.shape[-1])
