"""A given graph at depth 1, in one small program whatever its degrees.

A node's mean spin is a sum of waves in its field. Its inputs are independent, so the mean of a wave
is a product over them:

    m = Re sum_p weight_p prod_l (cos x_lp + i m_l sin x_lp)

Here m_l is the mean of input l given the node's own last spin, and x_lp is its coupling times the
frequency of wave p. Nodes differ in their numbers of waves and of inputs. So a node's waves are cut
into *pieces* of one width, and each piece takes one *cell* for each input. The pieces lie end to
end in *lanes*, and one scan down the rows gives every product:

              lane 0      lane 1
    row 0     A, input 0  B, input 0      A, B and C are pieces.
    row 1     A, input 1  B, input 1      A product starts afresh at a piece's first cell,
    row 2     A, input 2  C, input 0      and is complete at its last.
    row 3     A, input 3  spare

`packing` lays the cells out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.model.traits import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import network, windows
from jaxsparse.theory.memory.closure import NextSpins, SpinLaws
from jaxsparse.theory.memory.network import GraphClosure
from jaxsparse.theory.memory.windows import ClosureState, FieldWindow
from jaxsparse.theory.star import bases, quadrature


class LaneCells(NamedTuple):
    """The inputs of one kind, one-way or two-way. A spare cell has the factor 1."""

    links: Int[Array, "row lane"]
    origins: Int[Array, "row lane"]
    """The node or the table that gives the input's mean."""
    pieces: Int[Array, "row lane"]
    first: Bool[Array, "row lane"]
    ends: Int[Array, " piece"]
    """The flat index of each piece's last cell, or of a spare one."""


class WholeSums(NamedTuple):
    """For couplings that are whole multiples of `unit`: a term for each sum and piece of a node."""

    unit: Float[ArrayLike, ""]
    nodes: Int[Array, " term"]
    pieces: Int[Array, " term"]
    sums: Int[Array, " term"]


class _NodeWaves(NamedTuple):
    frequencies: Float[Array, "piece wave"]
    """Per unit of unscaled coupling."""
    weights_at: Callable[[Array], Array]
    """Each wave's complex weight, given each node's theta."""


class _PhasedCells(NamedTuple):
    """Cells with their cos x and sin x, which do not depend on the state."""

    cells: LaneCells
    cos: Float[Array, "row lane wave"]
    sin: Float[Array, "row lane wave"]


class Lanes(GraphClosure):
    """With `whole_sums` the waves are exact for any rule; without, they are tanh's quadrature."""

    nodes: Int[Array, " piece"]
    offsets: Int[Array, " piece"]
    """The number of the piece's first wave, or -1 for a spare piece."""
    waves: Int[Array, " piece"]
    """How many waves the piece's node has."""
    one_way: LaneCells | None
    two_way: LaneCells | None
    any_table: Int[Array, " size"]
    """One of the tables that has the node as its centre, or -1."""
    whole_sums: WholeSums | None
    width: int = eqx.field(static=True)

    def _numbered_waves(self) -> tuple[Float[Array, "piece wave"], Float[Array, "piece 1"]]:
        """Each wave's number among its node's, and how many those are."""
        numbers = self.offsets[:, None] + jnp.arange(self.width)[None, :]
        return numbers.astype(float), self.waves.astype(float)[:, None]

    def _waves_of_tanh(self, model: Model) -> _NodeWaves:
        """tanh(beta h) = sum_p size_p sin(u_p h), by the midpoint rule on its Fourier integral."""
        reach = self.reach(model)[self.nodes, None]
        u, sizes = quadrature.midpoints(*self._numbered_waves(), reach, network.log_precision())
        u *= model.beta
        sizes = jnp.where(self.offsets[:, None] < 0, 0, sizes)

        def weights_at(theta: Array) -> Array:
            phases = u * theta[self.nodes, None]
            return jax.lax.complex(sizes * jnp.sin(phases), -sizes * jnp.cos(phases))

        return _NodeWaves(u * coupling_scale(model), weights_at)

    def _waves_of_rule(self, model: Model, terms: WholeSums) -> _NodeWaves:
        """The discrete Fourier transform of the rule, over the sums that a node can receive."""
        numbers, count = self._numbered_waves()
        # Sums lie two apart, so 2 * count angles over a range of pi tell them all apart. Half a
        # step off zero, they form conjugate pairs, and only the positive one of each is kept.
        angles = math.pi * (numbers + 0.5) / (2 * count)
        sums = terms.sums.astype(float)
        phases = angles[terms.pieces] * sums[:, None]
        transform = jax.lax.complex(jnp.cos(phases), -jnp.sin(phases))

        def weights_at(theta: Array) -> Array:
            inputs = terms.unit * coupling_scale(model) * sums
            means = update_of(model).mean(0, theta[terms.nodes], inputs, self.degrees[terms.nodes])
            summands = transform * bases.as_complex(means)[:, None]
            return jax.ops.segment_sum(summands, terms.pieces, len(count)) / bases.as_complex(count)

        return _NodeWaves(angles / terms.unit, weights_at)

    def _phased(self, cells: LaneCells | None, waves: _NodeWaves) -> _PhasedCells | None:
        if cells is None:
            return None
        phases = self.couplings[cells.links, None] * waves.frequencies[cells.pieces]
        return _PhasedCells(cells, jnp.cos(phases), jnp.sin(phases))

    def spin_laws(self, model: Model) -> SpinLaws:
        if self.whole_sums is None:
            waves = self._waves_of_tanh(model)
        else:
            waves = self._waves_of_rule(model, self.whole_sums)
        one_way, two_way = self._phased(self.one_way, waves), self._phased(self.two_way, waves)

        def laws_in(window: FieldWindow) -> Callable[[ClosureState], NextSpins]:
            weights = waves.weights_at(jnp.broadcast_to(window.theta[-1], self.degrees.shape))
            return lambda state: self._next_spins(weights, one_way, two_way, state)

        return laws_in

    def _next_spins(
        self,
        weights: Complex[Array, "piece wave"],
        one_way: _PhasedCells | None,
        two_way: _PhasedCells | None,
        state: ClosureState,
    ) -> NextSpins:
        if one_way is not None:
            weights *= _one_way_products(one_way, windows.node_means(state))
        # This is the whole answer for a node without two-way inputs.
        node_means = jax.ops.segment_sum(weights.real.sum(axis=1), self.nodes, self.degrees.size)
        if two_way is None:
            return NextSpins(jnp.zeros((2, 2, 2, 0)), _law(jnp.stack([node_means, node_means])))

        answers = windows.answers(state.links)
        input_means = answers[:, 1] - answers[:, 0]
        even, odd = _with_one_input_held(two_way, weights, input_means)
        held_means = jnp.stack([even - odd, even + odd], axis=1)
        # Averaging over the held input completes the star. Any one of a node's tables will do.
        completed = (even + input_means * odd)[:, self.any_table]
        node_means = jnp.where(self.any_table[None, :] < 0, node_means[None, :], completed)
        return NextSpins(_law(held_means), _law(node_means))


def _one_way_products(
    inputs: _PhasedCells, node_means: Float[Array, " size"]
) -> Complex[Array, "piece wave"]:
    """The product of each piece's factors."""
    cells = inputs.cells
    factors = jax.lax.complex(inputs.cos, node_means[cells.origins, None] * inputs.sin)
    running = _earlier_in_piece(factors, cells.first[..., None]) * factors
    return running.reshape(-1, running.shape[-1])[cells.ends]


def _with_one_input_held(
    inputs: _PhasedCells, weights: Complex[Array, "piece wave"], means: Float[Array, "a table"]
) -> Float[Array, "2 a table"]:
    """(even, odd): the centre's mean is even + b * odd when a table's input is held at b = ±1.

    `a` is the centre's last spin, on which the `means` of its two-way inputs depend.
    """
    # Arrays have the axes (row, lane, a, wave).
    cells, cos, sin = inputs.cells, inputs.cos[:, :, None], inputs.sin[:, :, None]
    factors = jax.lax.complex(*jnp.broadcast_arrays(cos, means.T[cells.origins, :, None] * sin))
    first = cells.first[..., None, None]
    # All factors but its own, for each cell: those before it times those after it.
    last = jnp.roll(first, -1, axis=0)
    others = _earlier_in_piece(factors, first) * weights[cells.pieces, None]
    others *= _earlier_in_piece(factors, last, reverse=True)

    # The held input's factor is cos x + i b sin x.
    by_cell = jnp.stack([others.real * cos, -others.imag * sin], axis=2).sum(axis=-1)
    by_table = jnp.zeros((means.shape[1], 2, 2)).at[cells.origins].add(by_cell)
    return by_table.transpose(1, 2, 0)


def _law(means: Float[Array, "a ..."]) -> Float[Array, "a 2 ..."]:
    means = checks.clipped(means, -1, 1)
    return jnp.stack([1 - means, 1 + means], axis=1) / 2


def _earlier_in_piece(
    factors: Complex[Array, "row ..."], first: Array, reverse: bool = False
) -> Complex[Array, "row ..."]:
    """For each cell, the product over those before it in its piece. Dividing would lose digits."""

    def advance(product: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, starts_piece = row
        product = jnp.where(starts_piece, 1, product)
        return product * factor, product

    return jax.lax.scan(advance, jnp.ones_like(factors[0]), (factors, first), reverse=reverse)[1]
