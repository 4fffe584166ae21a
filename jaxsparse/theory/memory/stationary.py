"""Fixed points of the finite-memory closure."""

import functools

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks, roots
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.model import is_valid, stays_unmagnetized
from jaxsparse.theory import outcomes
from jaxsparse.theory.memory import ensemble, windows
from jaxsparse.theory.memory.ensemble import Closure
from jaxsparse.theory.memory.windows import State, Window


def even_part(state: State) -> State:
    """The part of a state, or of a change in one, that a spin flip leaves alone."""
    return jax.tree.map(lambda x, flipped: (x + flipped) / 2, state, windows.flip(state))


def odd_part(state: State) -> State:
    """The part that a spin flip negates."""
    return jax.tree.map(lambda x, flipped: (x - flipped) / 2, state, windows.flip(state))


def magnetizing_change(model: Model, closure: Closure) -> State:
    """An odd perturbation, from which to look for the most unstable one."""
    return odd_part(ensemble.initial_state(model.replace(m0=0.5), closure))


def tolerance(state: State) -> Array:
    """The change in a state at which iteration stops."""
    return checks.rounding_unit() ** 0.8 * jnp.maximum(1, jnp.linalg.norm(ravel_pytree(state)[0]))


@functools.partial(jax.jit, static_argnames="closure")
def solve(model: Model, closure: Closure, max_steps: ArrayLike) -> outcomes.Cycle:
    """The state reached from m0. The closure forgets the distant past, so it has no overlap."""
    fixed, depth = jax.lax.stop_gradient(model), closure.depth
    symmetric = stays_unmagnetized(fixed)

    def early_step(t: Array, state: State) -> State:
        window = Window(jnp.full(depth, fixed.theta), t > 2 * jnp.arange(depth)[::-1])
        return ensemble.step(fixed, closure, state, window)

    def two_steps(state: State, model: Model) -> State:
        return jax.lax.fori_loop(0, 2, lambda _, x: ensemble.step(model, closure, x), state)

    def iterate(state: State) -> State:
        state = two_steps(state, fixed)
        # Rounding must not choose a sign that the model does not.
        return jax.tree.map(functools.partial(jnp.where, symmetric), even_part(state), state)

    state = jax.lax.fori_loop(1, 2 * depth + 1, early_step, ensemble.initial_state(fixed, closure))
    state, converged = roots.fixed_point(
        iterate,
        state,
        tolerance=tolerance(state),
        max_steps=jnp.asarray(max_steps) // 2,
        positive=True,
    )
    margin = checks.rounding_unit() ** 0.5
    growth, decided = roots.spectral_radius(
        lambda change: jax.jvp(lambda x: two_steps(x, fixed), (state,), (change,))[1],
        magnetizing_change(fixed, closure),
        tolerance=margin,
    )
    converged &= decided
    frozen = abs(growth - 1) <= margin
    found = is_valid(model) & converged & ~frozen
    status = Status.first(
        outcomes.MESSAGES,
        invalid=~is_valid(model),
        not_converged=~converged,
        frozen=frozen,
        unstable=growth > 1 + margin,
    )

    def residual(state: State, model: Model) -> State:
        return jax.tree.map(jnp.subtract, two_steps(state, model), state)

    model = roots.detach_unless(model, found)
    state = roots.implicit(residual, state, model)
    before = state._replace(nodes=state.earlier_nodes)
    cycle = jnp.stack([ensemble.magnetization(model, closure, x) for x in (state, before)])
    cycle -= jax.lax.stop_gradient(jnp.where(symmetric, cycle, 0))
    return outcomes.Cycle(
        cycle, jnp.full((), jnp.nan), outcomes.period(cycle, found), found, status
    )
