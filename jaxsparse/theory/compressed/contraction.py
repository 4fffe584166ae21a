"""The enlarged network, which holds the law of the spins one step later exactly.

An enlarged fork is its table times its core, so each leg has the index (symbol, old index). It is
too large to form, and is only ever closed on two of its legs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse.theory.compressed.network import Metric
from jaxsparse.theory.compressed.tree import LEFT, PARENT, RIGHT, Key, LayerName, Tree

Columns = Float[Array, "_cut _index _column"]
"""Some vectors on the enlarged index of each cut in a layer."""

ByLayer = dict[LayerName, Columns]


class Term(NamedTuple):
    """A group of forks as one layer sees it: open towards that layer, and closed on two legs."""

    key: Key
    table: Float[Array, "fork shared open first second"]
    core: Float[Array, "fork _open _first _second"]
    first: Float[Array, "fork _first_index _first_column"]
    second: Float[Array, "fork _second_index _second_column"]
    second_place: LayerName
    rows: np.ndarray
    """Where each fork's open leg lies in the layer."""
    mixing: Float[Array, "cut fork"]
    """The weight of each fork in each cut of the layer."""

    def closed(self, first: slice = slice(None), second: slice = slice(None)) -> Array:
        """The forks closed by each pair of these columns: (fork, open index, first, second)."""
        ends = self.first[..., first], self.second[..., second]
        if self._work(*ends) <= self._swapped()._work(*reversed(ends)):
            return _contract(self.table, self.core, *ends)
        return _contract(self.table.mT, self.core.mT, *reversed(ends)).mT

    def mixed(self, by_fork: Array) -> Array:
        """The weighted sum over the forks of each cut."""
        return jnp.tensordot(self.mixing, by_fork, 1)

    def _swapped(self) -> "Term":
        return self._replace(table=self.table.mT, core=self.core.mT)

    def _work(self, first: Array, second: Array) -> int:
        """The multiplications in the three products of `_contract`."""
        (p, q, r), (i, j, k) = self.table.shape[2:], self.core.shape[1:]
        a, b = first.shape[-1], second.shape[-1]
        return q * k * (i * j * a + p * r * b + p * i * a * b)


def _contract(table: Array, core: Array, first: Array, second: Array) -> Array:
    # f: fork, s: shared spin, pqr: the legs' symbols, ijk: their old indices, ab: columns.
    (f, s, _, q, r), (_, _, j, k) = table.shape, core.shape
    with_core = jnp.einsum("fijk,fsqja->fsqkia", core, first.reshape(f, s, q, j, -1))
    with_table = jnp.einsum("fspqr,fsrkb->fspbqk", table, second.reshape(f, s, r, k, -1))
    both = jnp.einsum("fspbqk,fsqkia->fspiab", with_table, with_core)
    return both.reshape(f, -1, *both.shape[-2:])


class Enlarged(NamedTuple):
    tree: Tree
    metric: Metric
    probabilities: dict[Key, Array]
    tables: dict[Key, Array]
    cores: dict[Key, Array]

    def from_below(self, place: LayerName, below: ByLayer) -> list[Term]:
        """The forks that a layer's cuts are mixtures of, with both children closed."""
        terms = []
        for key in self.tree.below(place):
            closing = {LEFT: below[key[LEFT]], RIGHT: below[key[RIGHT]]}
            terms.append(self._term(key, PARENT, closing, self.probabilities[key]))
        return terms

    def from_above(self, place: LayerName, below: ByLayer, above: ByLayer) -> list[Term]:
        """The forks that use a layer's cuts, with the parent and the sibling closed."""
        terms = []
        for key, leg in self.tree.above(place):
            weights = self.metric.context[key, leg]
            if self.tree.groups[key].has_equal_halves:
                if leg == RIGHT:
                    continue
                weights = 2 * weights  # The left half stands for both.
            sibling = LEFT if leg == RIGHT else RIGHT
            closing = {PARENT: above[key[PARENT]], sibling: below[key[sibling]]}
            terms.append(self._term(key, leg, closing, weights))
        return terms

    def rank_of(self, place: LayerName) -> int:
        """The length of a layer's old index."""
        key = next(key for key in self.cores if place in key)
        return self.cores[key].shape[1 + key.index(place)]

    def _term(self, key: Key, open_leg: int, closing: dict[int, Columns], weights: Array) -> Term:
        group, legs = self.tree.groups[key], np.array([open_leg, *closing])
        first, second = (columns[group.rows(leg)] for leg, columns in closing.items())
        cuts = np.arange(len(self.tree.layers[key[open_leg]].cuts))
        return Term(
            key,
            self.tables[key].transpose(0, 1, *(2 + legs)),
            self.cores[key].transpose(0, *(1 + legs)),
            first,
            second,
            second_place=key[legs[2]],
            rows=group.rows(open_leg),
            mixing=(cuts[:, None] == group.rows(open_leg)[None, :]) * weights[None, :],
        )


def mixture(terms: list[Term]) -> Columns:
    """A layer's vector, from terms whose other legs are each closed by one column."""
    return sum((term.mixed(term.closed()[..., 0]) for term in terms), jnp.zeros(()))


def centred(columns: Columns, trace: Columns, dual_trace: Columns) -> Columns:
    """The columns less their part along the trace, which is kept exactly and so never competes."""
    return columns - trace @ (dual_trace.mT @ columns)


def with_trace(trace: Columns, columns: Columns) -> Columns:
    return jnp.concatenate([trace, columns], axis=-1)
