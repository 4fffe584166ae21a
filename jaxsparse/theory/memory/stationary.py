"""Fixed points of the finite-memory closure."""

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from jaxsparse._base import checks, roots
from jaxsparse._base.programs import program
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.model import stays_unmagnetized
from jaxsparse.theory import outcomes
from jaxsparse.theory.memory import windows
from jaxsparse.theory.memory.closure import Closure, Step, off_the_edges
from jaxsparse.theory.memory.windows import State

TYPICAL_STEPS = 100


def _twice(step: Step) -> Step:
    return lambda state: jax.lax.fori_loop(0, 2, lambda _, x: step(x), state)


@program()
def solve(model: Model, closure: Closure, max_steps: ArrayLike) -> outcomes.Cycle:
    """The state reached from m0.

    The closure forgets the distant past, so an ensemble has no overlap. On a given graph, two
    replicas in one state are independent.
    """
    valid, model = closure.is_valid(model), off_the_edges(model)
    fixed, held = jax.lax.stop_gradient((model, closure))
    symmetric, state = stays_unmagnetized(fixed), held.initial_state(fixed)
    if held.depth > 1:
        state = jax.lax.fori_loop(
            1, 2 * held.depth + 1, lambda t, x: held.steady_step(fixed, t)(x), state
        )
    two_steps = _twice(held.steady_step(fixed))
    state, converged = roots.fixed_point(
        lambda state: windows.kept_symmetric(two_steps(state), symmetric),
        state,
        tolerance=windows.tolerance(state),
        max_steps=jnp.asarray(max_steps) // 2,
        positive=True,
    )
    margin, linear = checks.rounding_unit() ** 0.5, jax.linearize(two_steps, state)[1]
    mode = roots.dominant_eigenpair(
        lambda change: held.recurrent(linear(change)),
        held.disturbance(fixed),
        tolerance=margin,
        threshold=1.0,
    )
    growth, converged = abs(mode.value), converged & mode.converged
    frozen = abs(growth - 1) <= margin
    found = valid & converged & ~frozen
    status = Status.first(
        outcomes.MESSAGES,
        invalid=~valid,
        not_converged=~converged,
        frozen=frozen,
        unstable=growth > 1 + margin,
    )

    def residual(state: State, given: tuple[Model, Closure]) -> State:
        return jax.tree.map(jnp.subtract, _twice(given[1].steady_step(given[0]))(state), state)

    model, closure = roots.detach_unless((model, closure), found)
    state = roots.implicit(residual, state, (model, closure))
    before = state._replace(nodes=state.earlier_nodes)
    cycle = jnp.stack([closure.magnetization(model, x) for x in (state, before)])
    cycle -= jax.lax.stop_gradient(jnp.where(symmetric, cycle, 0))
    if cycle.ndim == 1:
        # The zero holds the overlap's place, which `Memory` fills with NaN.
        return outcomes.Cycle(cycle, jnp.zeros(()), outcomes.period(cycle, found), found, status)
    # Nodes may alternate even where their mean does not.
    period = outcomes.period(cycle[:, jnp.argmax(abs(cycle[0] - cycle[1]))], found)
    overlap = jnp.mean(cycle[0] ** 2)
    return outcomes.Cycle(cycle.mean(axis=1), overlap, period, found, status, cycle[0])
