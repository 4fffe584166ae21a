"""The exact solution on sublattice paths.

Under parallel updates a spin at t, t - 2, ... feels only its neighbours at t - 1, t - 3, ..., so
the P/Q equations close on paths of half the length. That needs an update that ignores its own spin.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse._base import checks, limits
from jaxsparse.model import Model
from jaxsparse.model.model import check_schedule, field_schedule, is_valid
from jaxsparse.theory.paths.recursion import (
    Forcing,
    Star,
    Tables,
    initial_law,
    path_plan,
    step_cost,
)
from jaxsparse.theory.star.bases import path_spins
from jaxsparse.theory.star.plan import Plan, resolved

_NEGLIGIBLE_WORK = 2e7

Advance = Callable[[Forcing], Tables]
Observer = Callable[[Star, Advance, Forcing, Array, Tables], Array]
"""Measures a step, given the step as a function, its forcing, its times and its result."""


def _cost(plan: Plan, steps: int) -> limits.Cost:
    costs = [step_cost(plan, (t + 1) // 2, 2 ** (t // 2)) for t in range(1, steps + 1)]
    return limits.Cost(sum(c.work for c in costs), max((c.memory for c in costs), default=0))


def checked_plan(model: Model, steps: int, job: str, alternative: str) -> Plan:
    """The plan for `steps` steps, if they are within the limits."""
    check_schedule(model, steps)
    plan = functools.cache(lambda axes: path_plan(model, axes))
    limits.require_horizon(lambda t: _cost(plan(min((t + 1) // 2, 4)), t), steps, job, alternative)
    return plan(min((steps + 1) // 2, 4))


def _shared_axes(plan: Plan, steps: int) -> int:
    """The path length at which the early steps share one compiled loop, padded to that length."""
    allowed = max(_NEGLIGIBLE_WORK, _cost(plan, steps).work / 10)
    lengths = range(1, (steps + 1) // 2 + 1)
    return max((n for n in lengths if 2 * n * step_cost(plan, n, 2**n).work <= allowed), default=1)


def _solve(model: Model, plan: Plan, steps: int, observe: Observer) -> Float[Array, "steps ..."]:
    """What `observe` measures at t = 1..steps."""
    star = Star(model, plan)
    axes = _shared_axes(plan, steps)
    early = min(2 * axes, steps)

    # Fair coins at negative times pad the early paths.
    past = jnp.full((2 * axes + 1, 2), 0.5).at[-1].set(initial_law(model.m0))
    forcings = jax.tree.map(
        lambda *parts: jnp.concatenate(parts),
        star.no_forcing(past),
        star.forcing(field_schedule(model, steps)),
    )

    def step(tables: Tables, t: Array | int, length: int, prior: Array | None) -> tuple:
        times = t - 2 * jnp.arange(length)[::-1]
        forcing = jax.tree.map(lambda x: x[times + 2 * axes], forcings)
        advance = functools.partial(star.step, tables, prior=prior)
        result = advance(forcing)
        return result, observe(star, advance, forcing, times, result)

    def padded_step(tables: Tables, t: Array) -> tuple[Tables, Array]:
        shortened = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], 2, -1).sum(axis=-2), tables)
        return step(shortened, t, axes, past[t])

    P = jnp.tile(past[-1], 2**axes) / 2**axes
    tables = Tables(P, jnp.broadcast_to(P, (2**axes, plan.atoms, P.size)))
    tables, first = jax.lax.scan(padded_step, tables, jnp.arange(1, early + 1))
    measured = [first]
    for t in range(early + 1, steps + 1):
        tables, value = step(tables, t, (t + 1) // 2, None if t % 2 else past[-1])
        measured.append(value[None])
    return checks.nan_unless(jnp.concatenate(measured), is_valid(model) & resolved(model, plan))


def _newest_mean(tables: Tables) -> Array:
    return jnp.sum(tables.P[1::2] - tables.P[::2])


def _by_time(values: Array, times: Array, size: int) -> Array:
    """Spread values over an axis of real times, dropping those of the fictitious past."""
    return jnp.sum(jnp.where(times[:, None] == jnp.arange(size)[None, :], values[:, None], 0), 0)


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def magnetization(model: Model, plan: Plan, steps: int) -> Float[Array, " steps"]:
    """m(t) for t = 1..steps."""
    return _solve(model, plan, steps, lambda *step: _newest_mean(step[-1]))


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def correlation(model: Model, plan: Plan, steps: int) -> Float[Array, "{steps}+1 {steps}+1"]:
    """C(t, t') for t > 0 and t' = t, t - 2, ..., with zero elsewhere."""

    def observe(
        star: Star, advance: Advance, forcing: Forcing, times: Array, tables: Tables
    ) -> Array:
        spins = path_spins(tables.P.size.bit_length() - 1)
        products = jnp.sum(tables.P[:, None] * jnp.asarray(spins * spins[:, -1:], float), axis=0)
        return _by_time(products, times[-1] - 2 * jnp.arange(products.size)[::-1], steps + 1)

    return jnp.pad(_solve(model, plan, steps, observe), ((1, 0), (0, 0)))


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def response(model: Model, plan: Plan, steps: int) -> Float[Array, "steps steps"]:
    """d m(t) / d theta'(t') for t = 1..steps."""
    theta = field_schedule(model, steps)

    def observe(
        star: Star, advance: Advance, forcing: Forcing, times: Array, tables: Tables
    ) -> Array:
        def keep_past(probed: Array, plain: Array) -> Array:
            return jnp.where(jnp.expand_dims(times > 0, range(1, plain.ndim)), probed, plain)

        def probed_mean(probe: Array) -> Array:
            probed = star.forcing(theta[jnp.maximum(times - 1, 0)] + probe)
            return _newest_mean(advance(jax.tree.map(keep_past, probed, forcing)))

        return _by_time(jax.grad(probed_mean)(jnp.zeros(times.shape)), times - 1, steps)

    return _solve(model, plan, steps, observe)


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def final_laws(model: Model, plan: Plan, steps: int) -> tuple[Array, Array]:
    """The laws of the two sublattice paths, which end at t = steps - 1 and at t = steps >= 1."""
    size = 2 ** (steps // 2 + 2)

    def observe(
        star: Star, advance: Advance, forcing: Forcing, times: Array, tables: Tables
    ) -> Array:
        return jnp.pad(tables.P, (0, size - tables.P.size))

    first = jnp.pad(initial_law(model.m0), (0, size - 2))
    laws = jnp.concatenate([first[None], _solve(model, plan, steps, observe)])
    before, last = (laws[t].reshape(-1, 2 ** (t // 2 + 1)).sum(axis=0) for t in (steps - 1, steps))
    return before, last
