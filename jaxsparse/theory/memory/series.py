"""The closure's time series."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import checks
from jaxsparse._base.programs import program
from jaxsparse.model import Model
from jaxsparse.model.traits import stays_unmagnetized
from jaxsparse.theory.memory import windows
from jaxsparse.theory.memory.closure import Closure, off_the_edges
from jaxsparse.theory.memory.windows import ClosureState, FieldWindow


def magnetization(model: Model, closure: Closure, steps: int, least: int) -> Float[Array, "..."]:
    """m(t), or each node's, for t = 1..steps.

    One program serves all horizons up to the next power of two, or up to `least`.
    """
    return _series(model, closure, steps, (max(steps, least) - 1).bit_length())[:steps]


@program("doublings")
def _series(model: Model, closure: Closure, steps: ArrayLike, doublings: int) -> Array:
    valid, model = closure.is_valid(model), off_the_edges(model)
    dynamics, theta = closure.dynamics(model), jnp.atleast_1d(model.theta)
    symmetric = stays_unmagnetized(model)

    def step(state: ClosureState, t: Array) -> ClosureState:
        times = t - 2 * jnp.arange(closure.depth)[::-1]
        window = FieldWindow(theta[jnp.clip(times - 1, 0, len(theta) - 1)], times > 0)
        return windows.kept_symmetric(dynamics(window)(state), symmetric)

    def advance(state: ClosureState, t: Array) -> tuple[ClosureState, Array]:
        state = jax.lax.cond(t <= steps, step, lambda state, _: state, state, t)
        return state, closure.magnetization(model, state)

    # Two levels of recomputation make the memory of a gradient grow as sqrt(steps).
    @jax.checkpoint
    def advance_block(state: ClosureState, times: Array) -> tuple[ClosureState, Array]:
        return jax.lax.scan(jax.checkpoint(advance, prevent_cse=False), state, times)

    times = 1 + jnp.arange(2**doublings).reshape(2 ** (doublings // 2), -1)
    means = jax.lax.scan(advance_block, closure.initial_state(model), times)[1]
    return checks.nan_unless(means.reshape(times.size, *means.shape[2:]), valid)
