"""Fixed points of the finite-memory closure."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks, roots
from jaxsparse._base.programs import program
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.traits import stays_unmagnetized
from jaxsparse.model.update import update_of
from jaxsparse.theory import outcomes
from jaxsparse.theory.memory import accuracy, windows
from jaxsparse.theory.memory.closure import Closure, Step, off_the_edges
from jaxsparse.theory.memory.windows import ClosureState

_SAME_STATE = 1e-2
"""Means that differ by less belong to one state. Slow convergence leaves less than this."""


def _twice(step: Step) -> Step:
    return lambda state: jax.lax.fori_loop(0, 2, lambda _, x: step(x), state)


def _limit(
    model: Model, closure: Closure, max_steps: ArrayLike
) -> tuple[ClosureState, Bool[Array, ""]]:
    """The state at late even times, and whether it has converged."""
    symmetric, state = stays_unmagnetized(model), closure.initial_state(model)
    if closure.depth > 1:  # At first the windows reach back before t = 0.
        state = jax.lax.fori_loop(
            1, 2 * closure.depth + 1, lambda t, x: closure.steady_step(model, t)(x), state
        )
    two_steps = _twice(closure.steady_step(model))
    return roots.fixed_point(
        lambda state: windows.kept_symmetric(two_steps(state), symmetric),
        state,
        tolerance=windows.tolerance(state),
        max_steps=jnp.asarray(max_steps) // 2,
        positive=True,
    )


def _limit_and_rival(
    model: Model, closure: Closure, max_steps: ArrayLike
) -> tuple[ClosureState, Bool[Array, ""], Bool[Array, ""]]:
    """`_limit`, and whether it is in doubt because a full start of the same sign ends elsewhere.

    With nearly no noise, the dynamics leaves a disordered state by slow coarsening. The closure
    cannot follow that, and may stay. Glauber's rule is spared: its closure keeps the equilibrium's
    stability.
    """
    if update_of(model).is_tanh:
        return *_limit(model, closure, max_steps), jnp.array(False)
    doubted = accuracy.forgets_too_much(model, closure)
    leaning = jnp.where(model.m0 == 0, jnp.sum(model.theta), model.m0)
    starts = jnp.stack([model.m0, jnp.where(leaning < 0, -1.0, 1.0)])
    budgets = jnp.stack([jnp.asarray(max_steps), jnp.where(doubted, max_steps, 0)])
    # One compiled body serves both starts.
    states, converged = jax.lax.map(
        lambda run: _limit(model.replace(m0=run[0]), closure, run[1]), (starts, budgets)
    )
    own, rival = jax.vmap(closure.magnetization, (None, 0))(model, states)
    elsewhere = jnp.max(abs(own - rival)) > _SAME_STATE
    return jax.tree.map(lambda x: x[0], states), converged[0], doubted & elsewhere


def _leading_mode(model: Model, closure: Closure, state: ClosureState) -> roots.Eigenpair:
    """The disturbance of a fixed point that two steps amplify most."""
    linear = jax.linearize(_twice(closure.steady_step(model)), state)[1]
    return roots.dominant_eigenpair(
        lambda change: closure.recurrent(linear(change)),
        closure.disturbance(model),
        tolerance=_margin(),
        threshold=1.0,
    )


def _margin() -> float:
    """How far from 1 an eigenvalue must be for its side to count."""
    return checks.rounding_unit() ** 0.5


def _residual(state: ClosureState, given: tuple[Model, Closure]) -> ClosureState:
    model, closure = given
    return jax.tree.map(jnp.subtract, _twice(closure.steady_step(model))(state), state)


@program()
def solve(model: Model, closure: Closure, max_steps: ArrayLike) -> outcomes.Cycle:
    """The state reached from m0."""
    valid, model = closure.is_valid(model), off_the_edges(model)
    fixed = jax.lax.stop_gradient((model, closure))
    state, converged, has_rival = _limit_and_rival(*fixed, max_steps)
    mode = _leading_mode(*fixed, state)

    growth, converged = abs(mode.value), converged & mode.converged
    frozen = abs(growth - 1) <= _margin()
    found = valid & converged & ~frozen
    status = Status.first(
        outcomes.MESSAGES,
        invalid=~valid,
        not_converged=~converged,
        frozen=frozen,
        unstable=growth > 1 + _margin(),
        several_states=has_rival,
    )

    model, closure = roots.detach_unless((model, closure), found)
    state = roots.implicit(_residual, state, (model, closure))
    one_step_before = state._replace(nodes=state.earlier_nodes)
    cycle = jnp.stack([closure.magnetization(model, x) for x in (state, one_step_before)])
    cycle -= jax.lax.stop_gradient(jnp.where(stays_unmagnetized(model), cycle, 0))
    return _outcome(cycle, found, status)


def _outcome(cycle: Float[Array, "2 ..."], found: Array, status: Status) -> outcomes.Cycle:
    """The result for an ensemble's magnetization, or for that of each node of a graph."""
    if cycle.ndim == 1:
        # The closure forgets the distant past, so it has no overlap. `Memory` puts NaN for the 0.
        return outcomes.Cycle(cycle, jnp.zeros(()), outcomes.period(cycle, found), found, status)
    # Nodes may alternate even where their mean does not.
    most_alternating = jnp.argmax(abs(cycle[0] - cycle[1]))
    period = outcomes.period(cycle[:, most_alternating], found)
    overlap = jnp.mean(cycle[0] ** 2)  # On a given graph two replicas in one state are independent.
    return outcomes.Cycle(cycle.mean(axis=1), overlap, period, found, status, cycle[0])
