"""Small disturbances of a state at rest: the paramagnet, or an absorbing state."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks

_MAGNETIZATION = 0.015
"""The paramagnet's own correlations take up the rank, and would drown a much smaller seed."""

_ACTIVITY = {"float64": 2e-4, "float32": 1e-2}
"""In an absorbing state nothing competes with the seed, so only rounding limits it."""


@jax.jit
def nudged(rest: Float[Array, " type"], size: float = 1.0) -> Float[Array, " type"]:
    """An m0 near `rest`, whose entries are all 0 or all ±1."""
    # Unequal, so that it overlaps a mode in which two alike populations oppose each other.
    pattern = 0.65 + 0.35 * np.cos(2.4 * np.arange(rest.size))
    seed = jnp.where(rest == 0, size_at(0), -rest * size_at(-1))
    return rest + size * seed * pattern.astype(rest.dtype)


def size_at(rest: float) -> float:
    """The size of a seed on the state at rest with this magnetization."""
    return _MAGNETIZATION if rest == 0 else _ACTIVITY[checks.working_float().name]


def least_visible() -> float:
    """An amplitude below this is lost in rounding and fading."""
    return max(1e-9, 100 * checks.rounding_unit())
