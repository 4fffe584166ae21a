"""What the two kernels share: the law of a spin, their place in the state, and reading inputs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, UInt32

from jaxsparse.model.update import Update, local_field
from jaxsparse.simulation.kernels import noise

Spins = UInt32[Array, "slots words"]

GroupUpdate = Callable[[Spins, Array, Array], tuple[Spins, ArrayLike]]
"""From the state, the key and the time: a group's next spins, and whether a user's rule failed."""


class Thresholds(NamedTuple):
    """Thresholds, and where a user's rule gave no probability. A built-in rule has None there."""

    values: Array
    failed: Array | None

    def any_failed(self, used: Array) -> ArrayLike:
        """Whether the rule has failed in any of the places that are `used`."""
        return np.False_ if self.failed is None else (self.failed & used).any()


class Conditions(NamedTuple):
    """What decides a group's spins besides their inputs. Arrays have one value per slot."""

    update: Update  # Of a spin that is updated, so without the rate.
    rate: Float[Array, ""] | None
    theta: Float[Array, "..."]
    scale: Float[Array, ""]  # The coupling of a link of weight one.
    self_couplings: Float[Array, "..."] | None

    @property
    def uses_own_spin(self) -> bool:
        """Whether the law of an updated spin depends on its present value."""
        return self.update.uses_own_spin or self.self_couplings is not None

    def by_slot(self, function: Callable[[Array], Array]) -> Self:
        """The same, with `function` applied to the values per slot."""
        own = None if self.self_couplings is None else function(self.self_couplings)
        theta = function(self.theta) if self.theta.ndim else self.theta
        return self._replace(theta=theta, self_couplings=own)

    def rate_threshold(self) -> Array | None:
        """The threshold below which a spin is updated, or None if all are."""
        return None if self.rate is None else noise.threshold_of(self.rate)

    def thresholds(
        self, spin: ArrayLike, total: Array, degree: Array, magnitude: ArrayLike
    ) -> Thresholds:
        """The thresholds below which the next spins are up.

        `total` sums the inputs' weights times their spins. `magnitude` sums their |weights|, or is
        zero if all weights are ±1.
        """
        update = self.update.with_self_coupling(self.self_couplings)
        inputs, magnitude = self.scale * total, abs(self.scale) * magnitude
        if update.is_tanh and not update.uses_own_spin:
            # The rarer outcome opposes the field, so one exponential is enough.
            field = local_field(*jnp.broadcast_arrays(self.theta, inputs, magnitude))
            rarer = update.rule.up(jnp.asarray(spin), -abs(field), degree, update.beta)
            return Thresholds(noise.threshold(rarer, field > 0, self.rate), None)
        up = update.probability(1, spin, self.theta, inputs, degree, magnitude)
        down = update.probability(-1, spin, self.theta, inputs, degree, magnitude)
        mostly_up = down < up
        values = noise.threshold(jnp.where(mostly_up, down, up), mostly_up, self.rate)
        return Thresholds(values, None if update.rule.is_trusted else jnp.isnan(up))


class GroupPlace(NamedTuple):
    """Where a group lies in the state."""

    slots: slice
    lanes: int  # In use in each word.
    counters: UInt32[Array, "2 slots words"]  # The two arrays of `Counters`, for all groups.

    @property
    def words(self) -> int:
        return self.counters.shape[-1]


def gather(state: Array, slots: Array) -> Array:
    """`state[slots]`, without the handling of negative indices."""
    kept = tuple(range(slots.ndim, slots.ndim + state.ndim - 1))
    axes = lax.GatherDimensionNumbers(kept, (0,), (0,))
    return lax.gather(
        state, slots[..., None], axes, (1, *state.shape[1:]), mode="promise_in_bounds"
    )


def signed_sum(
    inputs: Sequence[Array] | Array, weights: Sequence[Array] | Array, lane: Array | np.uint32
) -> Array:
    """The sum, in their order, of the weights times the spins in lane number `lane` of `inputs`."""
    bit = np.uint32(1) << lane
    terms = [
        jnp.where(word & bit == 0, -weight, weight)
        for word, weight in zip(inputs, weights, strict=True)
    ]
    return sum(terms[1:], terms[0])


def columns_of(values: Array) -> list[Array]:
    """The slices along the second axis, which each keeps with length one."""
    return list(lax.split(values, [1] * values.shape[1], axis=1))
