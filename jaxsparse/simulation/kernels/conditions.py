"""What the two kernels share: the law of a spin, and how they read their inputs."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxsparse.model.update import Update, local_field
from jaxsparse.simulation.kernels import noise

State = UInt32[Array, "slots words"]


class Conditions(NamedTuple):
    """What decides a group's spins besides their inputs. Arrays have one value per slot."""

    update: Update  # Of a spin that is updated, so without the rate.
    rate: Float[Array, ""] | None
    theta: Float[Array, "..."]
    scale: Float[Array, ""]  # The coupling of a link of weight one.
    self_couplings: Float[Array, "..."] | None
    by_degree: Any = None  # The `packed.tables` of each degree, where nothing else matters.

    @property
    def vary_by_node(self) -> bool:
        return self.theta.ndim > 0 or self.self_couplings is not None

    @property
    def uses_own_spin(self) -> bool:
        return self.update.uses_own_spin or self.self_couplings is not None

    def by_slot(self, function: Callable[[Array], Array]) -> "Conditions":
        """The same, with `function` applied to the values per slot."""
        own = None if self.self_couplings is None else function(self.self_couplings)
        theta = function(self.theta) if self.theta.ndim else self.theta
        return self._replace(theta=theta, self_couplings=own)

    def threshold(
        self, spin: Any, total: Array, degree: Array, magnitude: Any
    ) -> tuple[Array, Any]:
        """The threshold of the next spin, and where a user's rule gave no probability.

        `total` sums the inputs' weights times their spins. `magnitude` sums their |weights|, or is
        zero if `total` is exact.
        """
        update = self.update.with_self_coupling(self.self_couplings)
        inputs, magnitude = self.scale * total, abs(self.scale) * magnitude
        if update.is_tanh and not update.uses_own_spin:  # The rarer outcome opposes the field.
            field = local_field(*jnp.broadcast_arrays(self.theta, inputs, magnitude))
            rarer = update.rule.up(spin, -abs(field), degree, update.beta)
            return noise.threshold(rarer, field > 0, self.rate), None
        up, down = (
            update.probability(next_spin, spin, self.theta, inputs, degree, magnitude)
            for next_spin in (1, -1)
        )
        failed = None if update.rule._trusted else jnp.isnan(up)
        return noise.threshold(jnp.where(down < up, down, up), down < up, self.rate), failed


class Kernel(NamedTuple):
    """One group's update, in two stages.

    `prepare(conditions)` does what holds for as long as the field does. Given its result,
    `update(prepared, state, key, time)` returns the group's next spins, and whether a user's rule
    has failed to give a probability.
    """

    prepare: Callable[[Conditions], Any]
    update: Callable[[Any, State, Array, Array], tuple[Array, Any]]


def gather(state: Array, slots: Array) -> Array:
    """`state[slots]`, without the handling of negative indices."""
    kept = tuple(range(slots.ndim, slots.ndim + state.ndim - 1))
    axes = lax.GatherDimensionNumbers(kept, (0,), (0,))
    return lax.gather(
        state, slots[..., None], axes, (1, *state.shape[1:]), mode="promise_in_bounds"
    )


def signed_sum(inputs: Iterable[Any], weights: Iterable[Array], lane: Any) -> Array:
    """The sum, in their order, of the weights times the spins in lane number `lane` of `inputs`."""
    bit = np.uint32(1) << lane
    terms = [
        jnp.where(word & bit == 0, -weight, weight)
        for word, weight in zip(inputs, weights, strict=True)
    ]
    return sum(terms[1:], terms[0])
