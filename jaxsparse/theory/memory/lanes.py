"""A given graph at depth 1, in one small program whatever its degrees.

A node's mean spin is a sum of waves, Re sum_p weight_p prod_l (cos x_lp + i m_l sin x_lp), where
m_l is the mean of input l given the node's own last spin, and x_lp is its coupling times the
frequency p. A node's waves are cut into pieces of one width. Each piece takes one cell for each
input, and the pieces lie end to end in lanes, so that one scan gives every product.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxsparse._base import checks, limits
from jaxsparse._base.reuse import Planner, Room, margin
from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import network, windows
from jaxsparse.theory.memory.closure import SpinLaws
from jaxsparse.theory.memory.network import Network, Wiring, padded
from jaxsparse.theory.memory.windows import State, Window
from jaxsparse.theory.star import bases, quadrature

_WIDTHS = (2, 4, 8, 16)
_MOST_LANES = 4096
_NEGLIGIBLE_TERMS = 1e6

_planner = Planner(negligible_work=2e3)


class Cells(NamedTuple):
    """The inputs of one kind, one-way or two-way. A spare cell has the factor 1."""

    links: Int[Array, "row lane"]
    origins: Int[Array, "row lane"]
    """The node or the table that gives the input's mean."""
    pieces: Int[Array, "row lane"]
    first: Bool[Array, "row lane"]
    ends: Int[Array, " piece"]
    """The flat index of each piece's last cell, or of a spare one."""


class Lattice(NamedTuple):
    """For couplings that are whole multiples of `unit`: a term for each sum and piece of a node."""

    unit: Float[ArrayLike, ""]
    nodes: Int[Array, " term"]
    pieces: Int[Array, " term"]
    sums: Int[Array, " term"]


class Lanes(Network):
    """With a `lattice` the waves are exact for any rule; without, they are tanh's quadrature."""

    nodes: Int[Array, " piece"]
    offsets: Int[Array, " piece"]
    """The number of the piece's first wave, or -1 for a spare piece."""
    waves: Int[Array, " piece"]
    """How many waves the piece's node has."""
    one_way: Cells | None
    two_way: Cells | None
    any_table: Int[Array, " size"]
    """One of the tables that has the node as its centre, or -1."""
    lattice: Lattice | None
    width: int = eqx.field(static=True)

    def _waves(self, model: Model) -> tuple[Float[Array, "piece wave"], Any]:
        """The frequencies per unit of coupling, and the weights as a function of each theta."""
        index = (self.offsets[:, None] + jnp.arange(self.width)[None, :]).astype(float)
        count, scale = self.waves.astype(float)[:, None], coupling_scale(model)
        if self.lattice is None:
            reach = self.reach(model)[self.nodes, None]
            u, weights = quadrature.midpoints(index, count, reach, network.log_precision())
            u, weights = model.beta * u, jnp.where(self.offsets[:, None] < 0, 0, weights)

            def of_tanh(theta: Array) -> Array:
                phases = u * theta[self.nodes, None]
                return jax.lax.complex(weights * jnp.sin(phases), -weights * jnp.cos(phases))

            return u * scale, of_tanh

        unit, nodes, pieces, sums = self.lattice
        angles, sums = math.pi * (index + 0.5) / (2 * count), sums.astype(float)
        phases = angles[pieces] * sums[:, None]
        transform = jax.lax.complex(jnp.cos(phases), -jnp.sin(phases))

        def of_rule(theta: Array) -> Array:
            means = update_of(model).mean(0, theta[nodes], unit * scale * sums, self.degrees[nodes])
            terms = transform * bases.as_complex(means)[:, None]
            return jax.ops.segment_sum(terms, pieces, len(count)) / bases.as_complex(count)

        return angles / unit, of_rule

    def spin_laws(self, model: Model) -> SpinLaws:
        frequencies, weights_at = self._waves(model)
        size, one_way, two_way = self.degrees.size, self.one_way, self.two_way

        def parts(cells: Cells | None) -> Any:
            if cells is None:
                return None, None
            phases = self.couplings[cells.links, None] * frequencies[cells.pieces]
            return jnp.cos(phases), jnp.sin(phases)

        (one_cos, one_sin), (cos, sin) = parts(one_way), parts(two_way)

        def laws(weights: Array, state: State) -> tuple[Array, Array]:
            if one_way is not None:
                means = windows.node_means(state)[one_way.origins, None]
                factors = jax.lax.complex(one_cos, means * one_sin)
                products = _earlier_in_piece(factors, one_way.first[..., None]) * factors
                weights *= products.reshape(-1, self.width)[one_way.ends]
            full = jax.ops.segment_sum(weights.real.sum(axis=1), self.nodes, size)
            if two_way is None:
                return jnp.zeros((2, 2, 2, 0)), _law(jnp.stack([full, full]))

            answers = windows.answers(state.links)
            means = answers[:, 1] - answers[:, 0]
            factors = jax.lax.complex(
                *jnp.broadcast_arrays(
                    cos[:, :, None], means.T[two_way.origins, :, None] * sin[:, :, None]
                )
            )
            first = two_way.first[..., None, None]
            others = _earlier_in_piece(factors, first) * weights[two_way.pieces, None]
            others *= _earlier_in_piece(factors, jnp.roll(first, -1, axis=0), reverse=True)
            terms = jnp.stack([others.real * cos[:, :, None], -others.imag * sin[:, :, None]], 2)
            sums = jnp.zeros((means.shape[1], 2, 2)).at[two_way.origins].add(terms.sum(axis=-1))
            # With that one input held at b, the node's mean is even + b * odd.
            even, odd = sums.transpose(1, 2, 0)
            completed = (even + means * odd)[:, self.any_table]
            full = jnp.where(self.any_table[None, :] < 0, full[None, :], completed)
            return _law(jnp.stack([even - odd, even + odd], axis=1)), _law(full)

        def laws_in(window: Window) -> Any:
            weights = weights_at(jnp.broadcast_to(window.theta[-1], (size,)))
            return lambda state: laws(weights, state)

        return laws_in


def _law(means: Float[Array, "a ..."]) -> Float[Array, "a 2 ..."]:
    means += jax.lax.stop_gradient(jnp.clip(means, -1, 1) - means)
    return jnp.stack([1 - means, 1 + means], axis=1) / 2


def _earlier_in_piece(
    factors: Complex[Array, "row ..."], first: Array, reverse: bool = False
) -> Complex[Array, "row ..."]:
    """For each cell, the product over those before it in its piece. Dividing would lose digits."""

    def advance(product: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        product = jnp.where(row[1], 1, product)
        return product * row[0], product

    return jax.lax.scan(advance, jnp.ones_like(factors[0]), (factors, first), reverse=reverse)[1]


def lattice_unit(wiring: Wiring) -> float | None:
    """A coupling of which all are small whole multiples, if there is one and none is traced."""
    if checks.is_traced(wiring.graph.couplings):
        return None
    sizes = np.abs(np.asarray(wiring.graph.couplings, np.float64))
    unit = sizes[sizes > 0].min() if sizes.any() else 1.0
    multiples = np.round(sizes / unit)
    whole = np.all(abs(multiples * unit - sizes) <= 2 * checks.rounding_unit() * sizes)
    terms, least = (np.sum((x + 1.0) ** 2) for x in (wiring.totals(multiples), wiring.degrees))
    return float(unit) if whole and terms <= 4 * least + _NEGLIGIBLE_TERMS else None


def _largest_sums(wiring: Wiring, unit: float) -> np.ndarray:
    return wiring.totals(np.round(np.abs(np.asarray(wiring.graph.couplings)) / unit)).astype(int)


def _waves_needed(wiring: Wiring, unit: float | None, reach: np.ndarray | None) -> np.ndarray:
    needed = (
        network.quadrature_nodes(reach) if unit is None else _largest_sums(wiring, unit) // 2 + 1
    )
    return np.where(wiring.degrees > 0, needed, 0)


def step_cost(wiring: Wiring, unit: float | None, reach: np.ndarray | None) -> limits.Cost:
    """The cost of one step, on the lattice of `unit` or else with a quadrature up to `reach`."""
    two_way = wiring.totals(wiring.tables(0) >= 0)
    entries = float(_waves_needed(wiring, unit, reach) @ (wiring.degrees + 4.0 * two_way))
    return limits.Cost(50 * entries + 500 * wiring.graph.size, 60 * entries)


def _packed(lengths: np.ndarray) -> tuple[np.ndarray, int, int]:
    """The first cell of each piece, counted lane after lane; the rows; and the cells used."""
    rows = bases.rounded_size(max(lengths.max(initial=0), lengths.sum() / _MOST_LANES), 32)
    order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    ends = np.cumsum(lengths[order])
    starts, places, done, used = ends - lengths[order], np.zeros(lengths.size, int), 0, 0
    while done < order.size:
        fitting = slice(done, np.searchsorted(ends, starts[done] + rows, side="right"))
        places[order[fitting]] = used + starts[fitting] - starts[done]
        done, used = fitting.stop, used + rows
    return places, rows, used


def _counting(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: each entry's run, and its place in that run."""
    runs = np.repeat(np.arange(lengths.size), lengths)
    return runs, np.arange(runs.size) - (np.cumsum(lengths) - lengths)[runs]


def _with_room(family: tuple, counts: list[int]) -> list[int]:
    """The counts with room to spare, as in an earlier program if it fits. Zero stays zero."""
    fresh = tuple((Room(0, 0, n and n + margin(4 * n)),) for n in counts)
    plan = _planner.choose(
        (family, *map(bool, counts)),
        [np.array([n and n + 1]) for n in counts],
        fresh,
        lambda plan: sum(room.space for (room,) in plan),
    )
    return [room.space for (room,) in plan]


def arrange(wiring: Wiring, unit: float | None, reach: np.ndarray | None) -> Lanes:
    """The closure of this wiring. See `step_cost` for the arguments."""
    graph, needed = wiring.graph, _waves_needed(wiring, unit, reach).astype(int)
    width = min(_WIDTHS, key=lambda w: (w + 2) * (-(-needed // w) @ wiring.degrees))
    counts = -(-needed // width)
    nodes, numbers = _counting(counts)
    sources, targets = np.asarray(graph.sources), np.asarray(graph.targets)
    paired = wiring.tables(0)[wiring.links] >= 0
    kinds = wiring.links[~paired], wiring.links[paired]
    degrees = [np.bincount(targets[links], minlength=graph.size) for links in kinds]
    places, rows, used = zip(*(_packed(k[nodes]) for k in degrees), strict=True)
    largest = None if unit is None else _largest_sums(wiring, unit)[nodes]
    terms = 0 if largest is None else int(np.sum(largest + 1))
    pieces, terms, pairs, *space = _with_room(
        (graph.size, width, rows), [nodes.size + 1, terms, wiring.pairs.shape[1], *used]
    )
    tables = wiring.tables(pairs)

    def cells(kind: int, origins: np.ndarray, spare_origin: int) -> Cells | None:
        if not used[kind]:
            return None
        lengths, lanes = degrees[kind][nodes], -(-space[kind] // rows[kind])
        piece, slot = _counting(lengths)
        links = kinds[kind][(np.cumsum(degrees[kind]) - degrees[kind])[nodes[piece]] + slot]

        def flat(cell: np.ndarray) -> np.ndarray:
            return cell % rows[kind] * lanes + cell // rows[kind]

        def table(values: np.ndarray, spare: Any) -> Any:
            filled = np.full(rows[kind] * lanes, spare)
            filled[flat(places[kind][piece] + slot)] = values
            return filled.reshape(rows[kind], lanes)

        last = rows[kind] * lanes - 1
        return Cells(
            table(links, graph.num_links),
            table(origins[links], spare_origin),
            table(piece, pieces - 1),
            table(slot == 0, True),
            padded(np.where(lengths > 0, flat(places[kind] + lengths - 1), last), pieces, last),
        )

    lattice = None
    if largest is not None:
        piece, ups = _counting(largest + 1)
        # A spare term repeats the first, since a rule need not be defined at other sums.
        repeated = padded(np.arange(piece.size), terms)
        sums = (2 * ups - largest[piece])[repeated]
        lattice = Lattice(
            np.array(unit), nodes[piece[repeated]], padded(piece, terms, pieces), sums
        )
    any_table: Any = np.full(graph.size, -1)
    any_table[targets[kinds[1]]] = tables[kinds[1]]
    return Lanes(
        depth=1,
        **wiring.network_fields(pairs, counts * width if unit is None else None),
        nodes=padded(nodes, pieces),
        offsets=padded(numbers * width, pieces, -1),
        waves=padded(counts[nodes] * width, pieces, 1),
        one_way=cells(0, sources, 0),
        two_way=cells(1, tables, 0),
        any_table=any_table,
        lattice=lattice,
        width=width,
    )
