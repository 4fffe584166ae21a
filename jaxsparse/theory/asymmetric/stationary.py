"""Stationary states at epsilon = 0: m = F(m) and q = G(q; m), or a cycle of two of each."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks, limits, roots
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.checking import is_valid
from jaxsparse.model.ensemble import describe
from jaxsparse.model.tables import with_spare_degrees
from jaxsparse.model.traits import favours_no_sign
from jaxsparse.theory import outcomes
from jaxsparse.theory.asymmetric import maps
from jaxsparse.theory.asymmetric.attractors import attractor
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.plan import Plan

_USUAL_STEPS_OF_G = 20
"""About how often a search for the overlap evaluates G."""


def two_steps(m: Array, model: Model, plan: Plan) -> Array:
    """F(F(m)), whose fixed points are the states of period 1 and 2."""
    F = maps.build_F(model, plan)
    return jax.lax.fori_loop(0, 2, lambda _, m: F(m), m)


def settle(model: Model, plan: Plan, max_steps: ArrayLike) -> roots.Attractor:
    """The magnetization at late even times, of each population if any. Not differentiable."""
    model = jax.lax.stop_gradient(model)
    ensemble = describe(model)
    m0 = ensemble.as_declared(ensemble.m0)
    # Rounding would lose a tiny m0, and without a field only its direction matters.
    size, least = abs(m0).max(), checks.rounding_unit() ** 0.5
    is_tiny = ensemble.favours_no_sign() & (size > 0) & (size < least)
    start = jnp.where(is_tiny, least * (m0 / size), m0)
    return attractor(lambda m: two_steps(m, model, plan), start, jnp.asarray(max_steps) // 2)


def is_unstable(state: roots.Attractor) -> Array:
    return state.slope > 1 + 64 * checks.rounding_unit()


def follow(m: Array, model: Model, plan: Plan) -> Array:
    """A fixed point of two steps, with its derivatives."""
    return roots.implicit(lambda m, model: two_steps(m, model, plan) - m, m, model)


def cycle_from(m: Array, model: Model, plan: Plan) -> Array:
    """m and F(m)."""
    return jnp.stack([m, maps.build_F(model, plan)(m)])


def solve(model: Model, max_steps: int) -> outcomes.Cycle:
    """The state reached from m0."""
    model = with_spare_degrees(model)
    plan_G, cost = maps.plan_G(model.replace(rate=1), nodes=256, merge=True)
    advice = "Use evolve, which gives the magnetization alone."
    limits.require(
        limits.Cost(_USUAL_STEPS_OF_G * cost.work, cost.memory), "The stationary overlap", advice
    )
    return _solve(model, maps.plan_F(model, merge=True), plan_G, max_steps)


@functools.partial(jax.jit, static_argnames=("plan", "plan_G"))
def _solve(model: Model, plan: Plan, plan_G: Plan, max_steps: int) -> outcomes.Cycle:
    def next_overlap(q: Array, cycle: Array, model: Model) -> Array:
        # A rate changes how fast a node's mean settles, but not where.
        G, theta = maps.build_G(model.replace(rate=1), plan_G), describe(model).theta
        theta = jnp.stack([theta, theta])
        q, _ = jax.lax.scan(lambda q, m: (G(q, jnp.stack([m, m]), theta), None), q, cycle)
        return q

    fixed = jax.lax.stop_gradient(model)
    state = settle(fixed, plan, max_steps)
    vanishes = favours_no_sign(fixed) & (abs(state.x).max() < checks.rounding_unit())
    m = jnp.where(vanishes, 0, state.x)
    cycle = cycle_from(m, fixed, plan)
    # Two replicas start independent, with overlap m^2.
    shared = attractor(lambda q: next_overlap(q, cycle, fixed), m**2, max_steps // 2)

    resolved = plans.resolved(fixed, plan) & plans.resolved(fixed, plan_G)
    converged = state.converged & shared.converged
    found = is_valid(model) & resolved & converged
    status = Status.first(
        outcomes.MESSAGES,
        invalid=~is_valid(model),
        unresolved=~resolved,
        not_converged=~converged,
        unstable=is_unstable(state),
    )
    # The state has period 2 if any population alternates.
    period = outcomes.period(cycle, found, 4 * state.error).max()

    model = roots.detach_unless(model, found)
    m = follow(m, model, plan)
    cycle = cycle_from(m, model, plan)
    q = jnp.where(jnp.all(m == 0) & favours_no_sign(fixed), 0, shared.x)
    q = roots.implicit(lambda q, given: next_overlap(q, *given) - q, q, (cycle, model))
    # At a rate below 1 a cycle's overlap depends on the spins' whole past.
    ensemble = describe(model)
    if ensemble.update.rate is not None:
        q = checks.nan_unless(q, period != 2)
    if ensemble.names is None:
        return outcomes.Cycle(cycle, q, period, found, status)
    means = ensemble.mean(cycle), ensemble.mean(q)
    return outcomes.Cycle(*means, period, found, status, populations=m)
