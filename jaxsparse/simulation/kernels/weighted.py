"""The general kernel, in which each lane has a field of its own.

    inputs --(sums.py)--> a total --(the rule)--> a threshold --+
                                                                +--> one bit for each lane and cell
    the cell's ten random words -----------------------> u  ----+

It runs along a block of cells once for each turn of a `Sweep`. A turn gives a word with only its
own lanes set, and the words of all turns are joined at the end.
"""

import functools
from typing import NamedTuple

import equinox as eqx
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
    columns_of,
)
from jaxsparse.simulation.kernels.generator import Counters
from jaxsparse.simulation.kernels.hints import unfused
from jaxsparse.simulation.kernels.lanes import FEW_LANES
from jaxsparse.simulation.kernels.sums import CountedRows, OneRow, RealRows, Sweep

_MANY_CELLS = 1024
"""From here on lanes are handled together. They hide each other's latency, but compile slowly."""


class Weighted(eqx.Module):
    """Nodes with any weights, fields and degrees."""

    nodes: UInt32[Array, " slots"]
    degrees: Int32[Array, " slots"]
    magnitudes: Float[Array, " slots"]  # The sum of |weights|, or zero if all are ±1.
    inputs: OneRow | RealRows | CountedRows

    def kernel(self, place: GroupPlace) -> "WeightedKernel":
        return WeightedKernel(self, place)


class Drawn(NamedTuple):
    """The spins of each turn, and whether a user's rule has failed to give a probability."""

    spins: UInt32[Array, "blocks turns cells"]
    failed: ArrayLike


class WeightedKernel:
    """The update of a `Weighted` group. Make it once for a run, and put it `under` each field."""

    def __init__(self, group: Weighted, place: GroupPlace) -> None:
        self.place, self.sweep = place, _sweep(group, place)
        self._read = group.inputs.reader(self.sweep)
        self._degrees = self.sweep.of_slots(group.degrees)
        self._magnitudes = self.sweep.of_slots(group.magnitudes)

    def under(self, conditions: Conditions, shared: Thresholds | None, time: Array) -> GroupUpdate:
        """The update under these conditions. This kernel uses no tables."""
        return functools.partial(self._update, conditions.by_slot(self.sweep.of_slots))

    def _update(
        self, conditions: Conditions, state: Spins, key: Array, time: Array
    ) -> tuple[UInt32[Array, "own_slots words"], ArrayLike]:
        drawn = unfused(time, lambda: self._draw(conditions, state, key, time))
        joined = unfused(time, lambda: functools.reduce(lax.bitwise_or, columns_of(drawn.spins)))
        return joined.reshape(-1, self.sweep.words), drawn.failed

    def _draw(self, conditions: Conditions, state: Spins, key: Array, time: Array) -> Drawn:
        own = self.sweep.of_cells(state[self.place.slots])
        counters = Counters(*map(self.sweep.of_cells, self.place.counters[:, self.place.slots]))
        totals = self._read(state, time)
        uniforms = self._uniforms(counters, key, time)
        rate_threshold = conditions.rate_threshold()

        spins, failed = jnp.uint32(0), jnp.bool_(False)
        for lane, total, uniform in zip(self.sweep.lanes(), totals, uniforms, strict=True):
            bit = np.uint32(1) << lane
            spin = jnp.where(own & bit == 0, -1.0, 1.0) if conditions.uses_own_spin else 1
            limits = conditions.thresholds(spin, total, self._degrees, self._magnitudes)
            drawn = jnp.where(noise.below(uniform, limits.values), bit, noise.NONE)
            if rate_threshold is not None:
                drawn = jnp.where(noise.below(uniform, rate_threshold), drawn, own & bit)
            spins |= drawn
            failed |= limits.any_failed(counters.nodes != noise.SPARE)
        return Drawn(noise.clear_spare(spins, counters), failed)

    def _uniforms(self, counters: Counters, key: Array, time: Array) -> list[Array]:
        """u for each of `Sweep.lanes`."""
        turn = self.sweep.lanes()[0]
        if self.place.lanes <= FEW_LANES:  # A word for each lane costs less than ten for all.
            return [counters.block(key, turn)[0]]

        def all_blocks() -> tuple[Array, Array]:
            return counters.block(key, lax.broadcasted_iota(np.uint32, (1, noise.WORDS // 2, 1), 1))

        firsts, seconds = map(columns_of, unfused(time, all_blocks))
        words = [word for block in zip(firsts, seconds, strict=True) for word in block]
        return noise.uniforms(words, turn, self.sweep.together)


def _sweep(group: Weighted, place: GroupPlace) -> Sweep:
    """A turn for each lane, or eight turns of several lanes. Counters come in eight lanes."""
    slots, words = group.nodes.size, place.words
    blocks = group.inputs.blocks(slots, words)
    wants_eights = slots * words >= _MANY_CELLS or isinstance(group.inputs, CountedRows)
    if wants_eights and place.lanes > 8:
        return Sweep(blocks, turns=8, together=-(-place.lanes // 8), words=words)
    return Sweep(blocks, turns=place.lanes, together=1, words=words)
