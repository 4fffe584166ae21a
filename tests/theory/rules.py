"""A user's rule for the closure's tests."""

import jax
import jax.numpy as jnp

import jaxsparse as js


class Crowd(js.Rule):
    """It ignores its own spin, has no up-down symmetry, and depends on the degree."""

    bias: float

    uses_own_spin = False

    def up(self, spin, field, degree, beta):
        return jax.nn.sigmoid(beta * field / jnp.sqrt(1 + degree) + self.bias * (degree - 1))
