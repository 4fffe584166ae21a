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
from jaxsparse.model.checking import is_valid
from jaxsparse.model.ensemble import describe
from jaxsparse.model.fields import check_schedule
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
"""Work that takes far less time than compiling one more step."""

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
    ensemble = describe(model)
    star, start = Star(ensemble, plan), initial_law(ensemble.m0)
    axes = _shared_axes(plan, steps)
    early = min(2 * axes, steps)

    # Fair coins at negative times pad the early paths.
    past = jnp.full((plan.types, 2 * axes + 1, 2), 0.5).at[:, -1].set(start)
    forcings = jax.tree.map(
        lambda *parts: jnp.concatenate(parts, axis=1),
        star.no_forcing(past),
        star.forcing(ensemble.field_schedule(steps)),
    )

    def step(tables: Tables, t: Array | int, length: int, prior: Array | None) -> tuple:
        times = t - 2 * jnp.arange(length)[::-1]
        forcing = forcings.at(times + 2 * axes)
        advance = functools.partial(star.step, tables, prior=prior)
        result = advance(forcing)
        return result, observe(star, advance, forcing, times, result)

    def padded_step(tables: Tables, t: Array) -> tuple[Tables, Array]:
        shortened = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], 2, -1).sum(axis=-2), tables)
        return step(shortened, t, axes, past[:, t])

    P = jnp.tile(start, 2**axes) / 2**axes
    Q = jnp.broadcast_to(P[:, None, None], (plan.types, 2**axes, plan.atoms, P.shape[1]))
    tables, first = jax.lax.scan(padded_step, Tables(P, Q), jnp.arange(1, early + 1))
    measured = [first]
    for t in range(early + 1, steps + 1):
        tables, value = step(tables, t, (t + 1) // 2, None if t % 2 else start)
        measured.append(value[None])
    return checks.nan_unless(jnp.concatenate(measured), is_valid(model) & resolved(model, plan))


def _newest_means(tables: Tables) -> Float[Array, " type"]:
    return jnp.sum(tables.P[:, 1::2] - tables.P[:, ::2], axis=1)


def _by_time(values: Array, times: Array, size: int) -> Array:
    """Spread values over an axis of real times, dropping those of the fictitious past."""
    return jnp.sum(jnp.where(times[:, None] == jnp.arange(size)[None, :], values[:, None], 0), 0)


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def magnetization(model: Model, plan: Plan, steps: int) -> Float[Array, "steps *population"]:
    """m(t) for t = 1..steps, of each population if there are any."""
    means = _solve(model, plan, steps, lambda *step: _newest_means(step[-1]))
    return describe(model).as_declared(means)


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def correlation(model: Model, plan: Plan, steps: int) -> Float[Array, "{steps}+1 {steps}+1"]:
    """C(t, t') for t > 0 and t' = t, t - 2, ..., with zero elsewhere."""

    def observe(
        star: Star, advance: Advance, forcing: Forcing, times: Array, tables: Tables
    ) -> Array:
        P = star.ensemble.mean(tables.P, axis=0)
        spins = path_spins(P.size.bit_length() - 1)
        products = jnp.sum(P[:, None] * jnp.asarray(spins * spins[:, -1:], float), axis=0)
        return _by_time(products, times[-1] - 2 * jnp.arange(products.size)[::-1], steps + 1)

    return jnp.pad(_solve(model, plan, steps, observe), ((1, 0), (0, 0)))


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def response(model: Model, plan: Plan, steps: int) -> Float[Array, "steps steps"]:
    """d m(t) / d theta'(t') for t = 1..steps."""
    theta = describe(model).field_schedule(steps)

    def observe(
        star: Star, advance: Advance, forcing: Forcing, times: Array, tables: Tables
    ) -> Array:
        def keep_past(probed: Array, plain: Array) -> Array:
            is_real = jnp.expand_dims(times > 0, (0, *range(2, plain.ndim)))
            return jnp.where(is_real, probed, plain)

        def probed_mean(probe: Array) -> Array:
            probed = star.forcing(theta[jnp.maximum(times - 1, 0)] + probe[:, None])
            means = _newest_means(advance(jax.tree.map(keep_past, probed, forcing)))
            return star.ensemble.mean(means)

        return _by_time(jax.grad(probed_mean)(jnp.zeros(times.shape)), times - 1, steps)

    return _solve(model, plan, steps, observe)


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def final_laws(model: Model, plan: Plan, steps: int) -> tuple[Array, Array]:
    """The laws of the two sublattice paths, which end at t = steps - 1 and at t = steps >= 1.

    With populations each has a first axis for them.
    """
    ensemble, size = describe(model), 2 ** (steps // 2 + 2)

    def padded(P: Array) -> Array:
        return jnp.pad(P, ((0, 0), (0, size - P.shape[1])))

    later = _solve(model, plan, steps, lambda *step: padded(step[-1].P))
    laws = jnp.concatenate([padded(initial_law(ensemble.m0))[None], later])

    def without_padding(t: int) -> Array:
        law = laws[t].reshape(plan.types, -1, 2 ** (t // 2 + 1)).sum(axis=1)
        return ensemble.as_declared(law, axis=0)

    return without_padding(steps - 1), without_padding(steps)
