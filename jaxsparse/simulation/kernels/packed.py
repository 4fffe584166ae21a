"""The bit-parallel kernel, for nodes whose field takes few values.

All that a node can see is listed in a table of thresholds. A step never looks at a single lane:

    inputs, a word each       the entry's number, in planes          32 new spins
      0110 ... 1   --+          ones    1010 ... 1   --+
      1100 ... 1   --+--------> twos    0101 ... 1   --+-- noise.below_table -->  0111 ... 1
      0011 ... 1   --+

If the weights are ±1, adders count each lane's aligned inputs, and the count is the entry's number.
With other weights the inputs themselves spell the number, so k inputs need 2^k entries. A rule
that reads the spin's own value doubles the table, and that spin is the number's lowest bit.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int32, UInt32

from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.conditions import (
    Conditions,
    GroupPlace,
    GroupUpdate,
    Spins,
    Thresholds,
    gather,
    signed_sum,
)
from jaxsparse.simulation.kernels.generator import Counters
from jaxsparse.simulation.kernels.hints import unfused
from jaxsparse.simulation.kernels.lanes import LANES, binary_sum

_BLOCK_BITS = 17
"""So many bits number the slots of a block that fits in a core's cache: 0.5 MB for each word."""

_VECTOR = 8
"""The words that one vector instruction takes. A shorter row of cells would waste it."""

_BYTE = 8
"""So few lanes are read from a copy of the state in bytes, which caches hold better."""


class Packed(eqx.Module):
    """Nodes whose 32 lanes look up their thresholds, and draw their spins, all at once.

    The slots come in tiles of equal degree. Either the nodes of a tile share a column of
    `shared_tables`, or each has a table of its own.
    """

    nodes: UInt32[Array, " slots"]
    sources: UInt32[Array, "width slots"]  # Absent inputs read a spare slot.
    degrees: Int32[Array, " tiles"]
    columns: Int32[Array, " tiles"] | None
    negative: UInt32[Array, " slots"] | None  # For weights ±1: bit j is set if input j has -1.
    weights: Float[Array, "width slots"] | None  # For any others.
    route: UInt32[Array, " routes"] | None = None  # See `routed`.

    @property
    def width(self) -> int:
        return len(self.sources)

    def routed(self) -> Self:
        """The same group, for a state too large for the cache. It needs NumPy arrays.

        Inputs are first read in the order of their source's block, which fits in the cache. Then
        `route` puts them in place, drawing on one sequential stream per block.
        """
        sources = np.ravel(self.sources)
        order = np.argsort((sources >> _BLOCK_BITS).astype(np.uint16), stable=True)
        route = np.empty_like(sources)
        route[order] = np.arange(order.size, dtype=np.uint32)
        ordered = sources[order].reshape(np.shape(self.sources))
        return dataclasses.replace(self, sources=ordered, route=route)  # type: ignore[arg-type]

    def kernel(self, place: GroupPlace) -> "PackedKernel":
        return PackedKernel(self, place)


class TableRows(NamedTuple):
    """The kernel runs along rows of cells, and reads a row's table only once.

    A row is a tile if tables are shared. If the replicas then leave most of a word empty, the tile
    is cut into parts, which are laid side by side in one word and use the noise of the first:

        a tile of 8 nodes, 8 lanes each       a row of 2 words
        a b | c d | e f | g h         -->     [g e c a] [h f d b]
    """

    number: int
    parts: int
    lanes: int  # Of each node: 32, or a smaller power of two if words are shared.
    words: int

    @classmethod
    def of(cls, group: Packed, place: GroupPlace) -> Self:
        slots, tiles = group.nodes.size, group.degrees.size
        if group.columns is None:
            # Tables differ. Unless a node fills a vector alone, its table is copied for each cell.
            return cls(slots if place.words >= _VECTOR else 1, 1, LANES, place.words)
        lanes = 1 << (place.lanes - 1).bit_length()
        return cls(tiles, min(LANES // lanes, slots // tiles), lanes, place.words)

    @property
    def shares_words(self) -> bool:
        return self.lanes < LANES

    def of_values(self, values: Array) -> Array:
        """From a last axis over rows or over slots, to axes over rows and their cells."""
        if values.shape[-1] == self.number:
            return values[..., None]
        by_cell = jnp.repeat(values, self.words, axis=-1)
        return by_cell.reshape(*values.shape[:-1], self.number, -1)

    def of_spins(self, spins: Array) -> UInt32[Array, "copies rows cells"]:
        """From several copies of (slots, words) to rows."""
        if not self.shares_words:
            return spins.reshape(len(spins), self.number, -1)
        by_part = spins.reshape(len(spins), self.number, self.parts, -1).astype(np.uint32)
        in_use = by_part & np.uint32((1 << self.lanes) - 1)
        return (in_use << self._offsets()[None]).sum(2, dtype=jnp.uint32)

    def of_counters(self, counters: Array) -> Counters:
        """The counters of each row's first part."""
        return Counters(*counters.reshape(2, self.number, self.parts, -1)[:, :, 0])

    def to_spins(self, rows: Array, nodes: Array) -> Spins:
        """The inverse of `of_spins`. Lanes that are not in use are left with other nodes' spins."""
        if self.parts > 1:
            is_spare = nodes.reshape(self.number, self.parts, -1) == noise.SPARE
            rows = jnp.where(is_spare, 0, rows[:, None] >> self._offsets())
        return rows.reshape(-1, self.words)

    def _offsets(self) -> Array:
        return self.lanes * jnp.arange(self.parts, dtype=jnp.uint32)[None, :, None]


class PackedLaw(NamedTuple):
    """What holds for as long as the field does."""

    terms: UInt32[Array, "entries rows _"]  # The `noise.polynomial` of the tables.
    uses_own_spin: bool
    rate_threshold: Array | None
    failed: ArrayLike


class PackedKernel:
    """The update of a `Packed` group. Make it once for a run, and put it `under` each field."""

    def __init__(self, group: Packed, place: GroupPlace) -> None:
        self.group, self.place, self.rows = group, place, TableRows.of(group, place)
        if group.negative is None:
            return
        if self.rows.shares_words:  # The nodes of a word differ in their signs.
            self._negative = self.rows.of_spins(jnp.stack(self._masks(group.negative)))
        else:
            self._negative = self.rows.of_values(group.negative)

    def under(self, conditions: Conditions, shared: Thresholds | None, time: Array) -> GroupUpdate:
        """The update under these conditions, with tables of its own or those that are `shared`."""
        group, used = self.group, self.group.nodes != noise.SPARE
        tile = group.nodes.size // group.degrees.size
        if shared is None or group.columns is None:
            degrees = jnp.repeat(group.degrees, tile)
            tables = _tables(conditions, group.width, degrees, group.weights, time)
        else:
            columns, used = group.columns, used[::tile]
            tables = jax.tree.map(lambda table: gather(table.T, columns).T, shared)
            entries = (group.width + 1) << conditions.uses_own_spin
            tables = tables._replace(values=tables.values[:entries])
        law = PackedLaw(
            self.rows.of_values(tables.values),
            conditions.uses_own_spin,
            conditions.rate_threshold(),
            tables.any_failed(used),
        )
        return functools.partial(self._update, law)

    def _update(
        self, law: PackedLaw, state: Spins, key: Array, time: Array
    ) -> tuple[UInt32[Array, "own_slots words"], ArrayLike]:
        inputs = self._inputs(state, time)
        (own,) = self.rows.of_spins(state[None, self.place.slots])
        spins = unfused(time, lambda: self._draw(law, list(inputs), own, key))
        return self.rows.to_spins(spins, self.group.nodes), law.failed

    def _inputs(self, state: Spins, time: Array) -> UInt32[Array, "width rows cells"]:
        group, rows = self.group, self.rows
        sources, readable = group.sources.ravel(), state
        if rows.lanes <= _BYTE:
            readable = unfused(time, lambda: state.astype(jnp.uint8))
        if group.route is not None:
            readable, sources = unfused(time, lambda: gather(readable, sources)), group.route
        inputs = unfused(time, lambda: gather(readable, sources))
        inputs = inputs.reshape(group.width, -1, rows.words)
        if rows.shares_words:
            return unfused(time, lambda: rows.of_spins(inputs))
        return rows.of_spins(inputs)

    def _draw(self, law: PackedLaw, inputs: list[Array], own: Array, key: Array) -> Array:
        number = inputs if self.group.negative is None else self._count_aligned(inputs)
        if law.uses_own_spin:
            number = [own, *number]
        counters = self.rows.of_counters(self.place.counters[:, self.place.slots])
        random = counters.words(key, noise.WORDS)
        spins = noise.below_table(random, number, list(law.terms))
        if law.rate_threshold is not None:
            is_updated = noise.below_table(random, [], [law.rate_threshold])
            spins = noise.choose(is_updated, spins, own)
        return noise.clear_spare(spins, counters)

    def _count_aligned(self, inputs: list[Array]) -> list[Array]:
        masks = self._negative if self.rows.shares_words else self._masks(self._negative)
        return binary_sum([word ^ mask for word, mask in zip(inputs, masks, strict=True)])

    def _masks(self, negative: Array) -> list[Array]:
        """For each input, all ones where its weight is -1."""
        return [noise.spread(negative, j) for j in range(self.group.width)]


def shared_tables(conditions: Conditions, width: int, time: Array) -> Thresholds:
    """The tables for weights ±1, where `conditions.theta` is a scalar or lists a few fields.

    Column `degree * fields + n` is for a node of that degree in field number n.
    """
    fields = conditions.theta.size
    degrees = jnp.repeat(lax.iota(np.int32, width + 1), fields)
    by_column = conditions.by_slot(lambda theta: jnp.tile(theta, width + 1))
    return _tables(by_column, width, degrees, None, time)


def _tables(
    conditions: Conditions, width: int, degrees: Array, weights: Array | None, time: Array
) -> Thresholds:
    """A column of `noise.polynomial` for each of `degrees`, and whether the rule fails in it."""
    own_bits = int(conditions.uses_own_spin)
    input_entries = width + 1 if weights is None else 2**width
    entry = np.arange(input_entries << own_bits, dtype=np.int32)[:, None]
    spin, number = 2 * (entry & 1) - 1, entry >> own_bits
    degrees = degrees[None]
    magnitude: ArrayLike = 0.0
    if weights is None:
        aligned = jnp.minimum(number, degrees)  # More never occur, so a rule must not see them.
        total = (2 * aligned - degrees).astype(conditions.scale.dtype)
    else:
        inputs = jnp.asarray([number >> j for j in range(width)], np.uint32)
        total = signed_sum(inputs, weights[:, None], np.uint32(0))
        magnitude = sum(abs(weights[:, None]))
    conditions = conditions.by_slot(lambda values: values[None])
    limits, failed = unfused(time, lambda: conditions.thresholds(spin, total, degrees, magnitude))
    return Thresholds(noise.polynomial(limits), None if failed is None else failed.any(0))
