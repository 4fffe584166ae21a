"""The bit-parallel kernel, for nodes whose field takes few values."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, UInt32

from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.conditions import Conditions, Kernel, State, gather, signed_sum
from jaxsparse.simulation.kernels.generator import Counters
from jaxsparse.simulation.kernels.hints import unfused
from jaxsparse.simulation.kernels.lanes import LANES, binary_sum

_BLOCK_BITS = 17
_VECTOR = 8


class Packed(eqx.Module):
    """Nodes whose 32 lanes look up their probabilities, and draw their spins, all at once.

    With links of weight ±1 the table has an entry for each count of aligned inputs. With `weights`
    it has one for each pattern of the inputs. A rule that uses the spin's own value doubles it.
    The slots come in tiles of equal degree, which share one table if nothing else tells them apart.
    """

    nodes: UInt32[Array, " slots"]
    sources: UInt32[Array, "width slots"]  # Absent inputs read a spare slot.
    degrees: Int32[Array, " tiles"]
    negative: UInt32[Array, " slots"] | None  # Bit j is set if input j has weight -1.
    weights: Float[Array, "width slots"] | None
    route: UInt32[Array, " routes"] | None = None  # See `routed`.

    def routed(self) -> "Packed":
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

    def kernel(
        self, conditions: Conditions, counters: Array, first: int, lanes: int, time: Array
    ) -> Kernel:
        """The update of the first `lanes` lanes of these slots, which start at `first`."""
        (width, slots), words, tiles = self.sources.shape, counters.shape[-1], self.degrees.size
        has_own_tables = self.weights is not None or conditions.vary_by_node
        # With few replicas, several nodes of a tile share a word, and the noise of the first.
        lanes = LANES if has_own_tables else 1 << (lanes - 1).bit_length()
        sharing = min(LANES // lanes, slots // tiles)
        # The kernel runs along rows of cells, and reads a row's table once.
        rows = tiles if not has_own_tables else slots if words >= _VECTOR else 1
        nodes, used = self.nodes.reshape(rows, sharing, -1), self.nodes != noise.SPARE

        def by_cell(values: Array) -> Array:
            if values.shape[-1] == rows:
                return values[..., None]
            return jnp.repeat(values, words, axis=-1).reshape(*values.shape[:-1], rows, -1)

        def share(cells: Array) -> Array:
            if lanes < LANES:
                return _fold(cells.reshape(-1, *nodes.shape).astype(np.uint32), lanes)
            return cells.reshape(len(cells), rows, -1)

        def flips(negative: Array) -> list[Array]:
            return [noise.spread(negative, j) for j in range(width)]

        if self.negative is not None:
            signs = (
                share(jnp.stack(flips(self.negative))) if lanes < LANES else by_cell(self.negative)
            )

        if conditions.rate is not None:
            rate_limit = noise.threshold_of(conditions.rate)

        def prepare(conditions: Conditions) -> tuple[Array, Any]:
            if has_own_tables:
                degrees = jnp.repeat(self.degrees, slots // tiles)
                terms, failed = tables(conditions, width, degrees, time, self.weights)
            else:
                terms, failed = jax.tree.map(
                    lambda x: gather(x.T, self.degrees).T, conditions.by_degree
                )
                terms = terms[: (width + 1) << conditions.uses_own_spin]
            return by_cell(terms), failed is not None and (
                failed & used[:: slots // failed.size]
            ).any()

        def update(prepared: Any, state: State, key: Array, time: Array) -> tuple[Array, Any]:
            def draw() -> Array:
                bits = list(inputs)
                if self.negative is not None:
                    aligning = signs if lanes < LANES else flips(signs)
                    bits = binary_sum([bit ^ x for bit, x in zip(bits, aligning, strict=True)])
                mine = counters[:, first : first + slots].reshape(2, rows, sharing, -1)
                cells = Counters(*mine[:, :, 0])
                random = cells.words(key, noise.WORDS)
                bits = [*own, *bits] if conditions.uses_own_spin else bits
                up = noise.below_table(random, bits, list(terms))
                if conditions.rate is not None:
                    updated = noise.below_table(random, [], [rate_limit])
                    up = noise.choose(updated, up, own[0])
                return noise.clear_spare(up, cells)

            (terms, failed), sources = prepared, self.sources.ravel()
            narrow = unfused(time, lambda: state.astype(jnp.uint8)) if lanes <= 8 else state
            if self.route is not None:
                narrow, sources = unfused(time, lambda: gather(narrow, sources)), self.route
            inputs = unfused(time, lambda: gather(narrow, sources)).reshape(width, slots, words)
            inputs = unfused(time, lambda: share(inputs)) if lanes < LANES else share(inputs)
            own = share(state[None, first : first + slots])
            up = unfused(time, draw)
            if sharing > 1:
                up = jnp.where(nodes == noise.SPARE, 0, up[:, None] >> _offsets(sharing, lanes))
            return up.reshape(-1, words), failed

        return Kernel(prepare, update)


def tables(
    conditions: Conditions, width: int, degrees: Array, time: Array, weights: Any = None
) -> tuple[Array, Any]:
    """A column of `noise.polynomial` for each node, and whether a user's rule fails in it."""
    own, dtype = int(conditions.uses_own_spin), conditions.scale.dtype
    entries = width + 1 if weights is None else 2**width
    entry, degrees = np.arange(entries << own, dtype=np.int32)[:, None], degrees[None]
    spin, entry = 2 * (entry & 1) - 1, entry >> own
    if weights is None:  # Counts past the degree never occur, so a rule must not see them.
        sums, magnitude = (2 * jnp.minimum(entry, degrees) - degrees).astype(dtype), 0.0
    else:
        patterns = [(entry >> j).astype(np.uint32) for j in range(width)]
        sums = signed_sum(patterns, weights[:, None], np.uint32(0))
        magnitude = sum(abs(weights[:, None]))
    conditions = conditions.by_slot(lambda x: x[None])
    limits, failed = unfused(time, lambda: conditions.threshold(spin, sums, degrees, magnitude))
    return noise.polynomial(limits), None if failed is None else failed.any(0)


def _offsets(sharing: int, lanes: int) -> Array:
    return lanes * jnp.arange(sharing, dtype=jnp.uint32)[None, :, None]


def _fold(inputs: Array, lanes: int) -> UInt32[Array, "width tiles cells"]:
    """Set the low `lanes` bits of the entries along the third axis side by side."""
    fields = inputs & np.uint32((1 << lanes) - 1)
    return (fields << _offsets(inputs.shape[2], lanes)[None]).sum(2, dtype=jnp.uint32)
