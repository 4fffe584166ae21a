"""One step of one spin. The theory and the simulator both take its law from here."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks
from jaxsparse.model.rules import Rule

if TYPE_CHECKING:
    from jaxsparse.model.model import Model


def local_field(theta: Array, inputs: Array, magnitude: Array) -> Array:
    """theta + inputs, and exactly zero where they cancel. `magnitude` sums the inputs' |terms|.

    Rounding would otherwise decide ties at large beta. A theta, however small, still decides a tie
    among the inputs.
    """

    def snapped(x: Array, size: Array) -> Array:
        return x - jax.lax.stop_gradient(
            jnp.where(abs(x) <= 4 * checks.rounding_unit() * size, x, 0)
        )

    inputs = snapped(inputs, magnitude)
    return snapped(theta + inputs, jnp.where(inputs == 0, 0, magnitude + abs(theta)))


class Update(eqx.Module):
    """With probability `rate` a spin follows `rule`, and otherwise it keeps its value.

    None stands for a rate of 1, and for no self-coupling. Array arguments are broadcast together;
    `inputs` is the sum over the other nodes, and `magnitude` that of its |terms| if they differ.
    """

    rule: Rule
    beta: Float[Array, ""]
    rate: Float[Array, ""] | None
    self_coupling: Float[Array, "..."] | None

    @property
    def uses_own_spin(self) -> bool:
        """Whether a spin's next value depends on its present one, which ties the sublattices."""
        return self.rule.uses_own_spin or self.rate is not None or self.self_coupling is not None

    @property
    def uses_degree(self) -> bool:
        """Whether nodes of different degree respond differently to one field."""
        return not self.rule.is_trusted and self.rule.reads_argument("degree")

    @property
    def symmetric(self) -> bool:
        """Whether reversing all spins and fields reverses the outcome."""
        return self.rule.symmetric

    @property
    def is_tanh(self) -> bool:
        """Whether the rule is Glauber's, with any rate and self-coupling."""
        return self.rule.is_glauber

    def favours_no_sign(self, theta: Array) -> Bool[Array, ""]:
        """Whether the dynamics in the fields `theta` has up-down symmetry."""
        return jnp.all(theta == 0) & self.symmetric

    def with_self_coupling(self, extra: Array | None) -> "Update":
        """The same with a further self-coupling, such as a graph's own for each node."""
        if extra is not None and self.self_coupling is not None:
            extra += self.self_coupling
        return self if extra is None else dataclasses.replace(self, self_coupling=extra)

    def probability(
        self,
        next_spin: ArrayLike,
        spin: ArrayLike,
        theta: ArrayLike,
        inputs: ArrayLike,
        degree: ArrayLike,
        magnitude: ArrayLike | None = None,
    ) -> Array:
        """The probability of `next_spin`, or NaN where a user's rule gives no probability."""
        arguments = self.rule_arguments(spin, theta, inputs, degree, magnitude)
        next_spin, spin, field, degree = jnp.broadcast_arrays(_float(next_spin), *arguments)
        updated = self.rule.next_spin_probability(next_spin, spin, field, degree, self.beta)
        return self.at_rate(updated, (1 + next_spin * spin) / 2)

    def mean(
        self,
        spin: ArrayLike,
        theta: ArrayLike,
        inputs: ArrayLike,
        degree: ArrayLike,
        magnitude: ArrayLike | None = None,
    ) -> Array:
        """The mean of the next spin, which for the paper's rule is tanh(beta (theta + inputs))."""
        arguments = self.rule_arguments(spin, theta, inputs, degree, magnitude)
        spin, field, degree = jnp.broadcast_arrays(*arguments)
        return self.at_rate(self.rule.next_spin_mean(spin, field, degree, self.beta), spin)

    def at_rate(self, updated: Array, kept: ArrayLike) -> Array:
        """Mix a mean over updated spins with that over spins that keep their value."""
        if self.rate is None:
            return updated
        rate = self.rate.astype(updated.dtype)
        return rate * updated + (1 - rate) * kept

    def rule_arguments(
        self,
        spin: ArrayLike,
        theta: ArrayLike,
        inputs: ArrayLike,
        degree: ArrayLike,
        magnitude: ArrayLike | None,
    ) -> tuple[Array, Array, Array]:
        """The spin, the field and the degree, as the rule receives them."""
        spin, inputs = _float(spin), _float(inputs)
        magnitude = abs(inputs) if magnitude is None else _float(magnitude)
        if self.self_coupling is not None:
            own, spin, inputs, magnitude = jnp.broadcast_arrays(
                self.self_coupling, spin, inputs, magnitude
            )
            inputs, magnitude = inputs + own * spin, magnitude + abs(own)
        field = local_field(*jnp.broadcast_arrays(_float(theta), inputs, magnitude))
        return spin, field, _float(degree)


def _float(x: ArrayLike) -> Array:
    return jnp.asarray(x, checks.working_float())


def update_of(model: "Model") -> Update:
    """The update of a `Model`'s spins."""
    rate, own = (None if isinstance(x, int) else x for x in (model.rate, model.self_coupling))
    return Update(model.rule, model.beta, rate, own)
