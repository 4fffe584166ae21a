"""What each side of a cut can tell about the other: two Gram matrices, found by sweeps.

A *test* is a product of centred spins on one side of a cut, resolved by the forks that lead to
them. It is a vector on the cut. The tests below and above have the Gram matrices L L' and R R':

    L L' = sum over the cut's forks X of  probability X (G_left (x) G_right) X',   G = u u' + g L L'
    R R' = sum over the cut's uses X of   context X (H_parent (x) G_sibling) X',   H = e e' + g R R'

Here u and e are the traces, which are projected out of the results, and the discount g acts once
for each link that is crossed.

No Gram matrix is formed. Each is applied to the tests of the opposite side, and replaced by the
Nystrom approximation on those. So the sweeps are also a subspace iteration towards the leading
singular vectors of L' R, which is all that the truncation needs.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse.theory.compressed.contraction import (
    ByLayer,
    Columns,
    Enlarged,
    Term,
    centred,
    with_trace,
)
from jaxsparse.theory.compressed.traces import Traces, uninformed
from jaxsparse.theory.compressed.tree import Layer, LayerName

_CYCLES = 3
"""Sweeps up and down in each step. Two are less accurate for Metropolis, and one is unstable."""

_SPARE = 4
"""Columns beyond the rank, so that the last ones that are kept converge too."""

_STRONG = 4
"""The columns that are paired with all others. All pairs cost double, and move m by 1e-4."""

_PROBE = 1e-6
"""The size of the probes in a sketch: above what leaks through the shift, and below real tests."""

_SHIFT = 1000
"""In rounding units. It keeps a Cholesky factor finite, and drops columns that repeat others."""


class Tests(NamedTuple):
    """The factors L and R of each layer."""

    below: ByLayer
    above: ByLayer


class Sweeper(NamedTuple):
    enlarged: Enlarged
    traces: Traces
    leaf_tests: ByLayer
    """With the trace as their first column."""
    probes: ByLayer
    kappa: Array

    def rise(self, tests: Tests, places: Iterable[LayerName]) -> Tests:
        """Renew L in these layers, in turn."""
        below = dict(tests.below)
        for place in places:
            terms = self.enlarged.from_below(place, self._factors_of_G(below))
            u, e = self.traces.below[place], self.traces.above[place]
            below[place] = self._factor(place, terms, u, e, opposite=tests.above[place])
        return Tests(below, tests.above)

    def descend(self, tests: Tests, places: Iterable[LayerName]) -> Tests:
        """Renew R in these layers, in turn."""
        above, below = dict(tests.above), self._factors_of_G(tests.below)
        for place in places:
            terms = self.enlarged.from_above(place, below, self._factors_of_H(above))
            u, e = self.traces.below[place], self.traces.above[place]
            above[place] = self._factor(place, terms, e, u, opposite=tests.below[place])
        return Tests(tests.below, above)

    def _factors_of_G(self, below: ByLayer) -> ByLayer:
        """On the way up, a link has been crossed once it is a single input."""
        return self.leaf_tests | {
            place: with_trace(self.traces.below[place], self._discounted(place, "sum", columns))
            for place, columns in below.items()
        }

    def _factors_of_H(self, above: ByLayer) -> ByLayer:
        return self.leaf_tests | {
            place: with_trace(self.traces.above[place], self._discounted(place, "link", columns))
            for place, columns in above.items()
        }

    def _discounted(self, place: LayerName, kind: str, columns: Columns) -> Columns:
        if (place.kind, place.level) != (kind, 0):
            return columns
        node_types = np.array([cut.node_type for cut in self.enlarged.tree.layers[place].cuts])
        return jnp.sqrt(self.enlarged.metric.discount[node_types])[:, None, None] * columns

    def _factor(
        self, place: LayerName, terms: list[Term], trace: Columns, dual: Columns, opposite: Columns
    ) -> Columns:
        """L or R: as much of the terms' Gram matrix as the opposite side's tests can see."""
        largest = abs(opposite).max(axis=(1, 2), keepdims=True) + _smallest()
        sketch = centred(opposite / largest + _PROBE * self.probes[place], dual, trace)
        image = overlap = jnp.zeros(())
        for term in terms:
            tests = self._tests_through(term)
            seen = tests.mT @ sketch[term.rows]
            image += term.mixed(tests @ seen)
            overlap += term.mixed(seen.mT @ seen)
        return centred(_nystrom(image, overlap), trace, dual)

    def _tests_through(self, term: Term) -> Columns:
        """The tests that reach a cut through each fork, from pairs of its other legs' columns."""
        every, strong, weak = slice(None), slice(_STRONG), slice(_STRONG, None)
        counts = term.first.shape[-1], term.second.shape[-1]
        # Columns come strongest first, so a pair of weak ones adds nothing but cost.
        blocks = (
            [(every, strong), (strong, weak)] if min(counts) > 2 * _STRONG else [(every, every)]
        )

        # Column 0 of each leg is its trace. Tests that pass into no further cut pay kappa: the pair
        # of traces, and the tests on a leaf, which is always the second leg.
        first, second = np.indices(counts)
        ends_here = (first == 0) & ((second == 0) | term.second_place.is_leaf)
        price = jnp.where(ends_here, jnp.sqrt(self.kappa), 1)

        tests = [term.closed(*block) * price[block][None, None] for block in blocks]
        return jnp.concatenate([x.reshape(*x.shape[:2], -1) for x in tests], axis=-1)


def _smallest() -> float:
    """A length that stands in for zero. Its fourth power does not underflow."""
    return float(np.finfo(checks.working_float()).tiny) ** 0.25


def _nystrom(image: Columns, overlap: Float[Array, "cut column column"]) -> Columns:
    """A factor of G S (S' G S)^-1 S' G, from the image G S and the overlap S' G S of a sketch S."""
    lengths = jnp.sqrt(jnp.diagonal(overlap, axis1=1, axis2=2))[:, None, :] + _smallest()
    identity = jnp.broadcast_to(jnp.eye(overlap.shape[-1]), overlap.shape)
    shift = _SHIFT * checks.rounding_unit() * identity
    triangle = jnp.linalg.cholesky(overlap / lengths / lengths.mT + shift, symmetrize_input=False)
    # Solving for the image itself would start BLAS's threads, which stall on a busy machine.
    inverse = jax.lax.linalg.triangular_solve(triangle, identity, lower=True, transpose_a=True)
    return (image / lengths) @ inverse


def tests_of(
    enlarged: Enlarged,
    traces: Traces,
    leaf_tests: ByLayer,
    singular_values: dict[LayerName, Array],
    kappa: Array,
) -> Tests:
    """L and R of every layer."""
    tree = enlarged.tree
    links, sums = tree.places("link"), tree.places("sum")
    tests, probes = Tests({}, {}), {}
    for place in links + sums:
        layer, values = tree.layers[place], singular_values[place]
        u, e = traces.below[place], traces.above[place]
        old = _inherited(values)
        tests.below[place] = centred(uninformed(layer, old, rising=True), u, e)
        tests.above[place] = centred(uninformed(layer, old, rising=False), e, u)
        probes[place] = _probes(layer, values)
    sweeper = Sweeper(enlarged, traces, leaf_tests, probes, kappa)
    used = [place for place in sums[::-1] + links if tree.above(place)]

    def cycle(_: Array, tests: Tests) -> Tests:
        return sweeper.descend(sweeper.rise(tests, sums + links), used)

    # The links go first as well, since the new spins are what there is to test.
    return jax.lax.fori_loop(0, _CYCLES, cycle, sweeper.rise(tests, links))


def _inherited(values: Float[Array, "cut index"]) -> Float[Array, "cut old column"]:
    """The last step's tests, which stand in for those too deep for the sweeps to reach."""
    # Each step's values feed the next, so their sum is held under 1 or it could run away.
    lengths = jnp.sqrt(values / (1 + values.sum(axis=1, keepdims=True)))
    diagonal = lengths[:, :, None] * jnp.eye(values.shape[1])[None]
    return jnp.pad(diagonal, ((0, 0), (1, 0), (0, _SPARE)))


def _probes(layer: Layer, values: Float[Array, "cut index"]) -> Columns:
    """Generic columns, through which new directions enter a sketch.

    Each touches one old index that is in use. Dense ones would feel the arbitrary signs of the last
    SVD, and make the result jump with the parameters.
    """
    cuts, indices = values.shape
    columns = np.arange(indices + _SPARE)
    generic = np.cos(np.outer(np.arange(1, layer.symbols + 1) ** 1.5, columns + 1))
    by_symbol = layer.in_use.reshape(cuts, -1, 1) * jnp.asarray(generic, float)[None]
    # The first `in_use` columns hold the last step's tests. The empty ones after them need probes
    # most, so they touch the old indices 0, 1, ..., `in_use` in turn.
    in_use = jnp.sum(values > 0, axis=1, keepdims=True)
    touched = (columns[None, :] - in_use) % (in_use + 1)
    by_old_index = jnp.arange(indices + 1)[None, :, None] == touched[:, None, :]
    return (by_symbol[:, :, None, :] * by_old_index[:, None]).reshape(cuts, -1, columns.size)
