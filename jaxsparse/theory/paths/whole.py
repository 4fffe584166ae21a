"""The law of a spin's whole path, and what follows from it for any update rule."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsparse._base import checks, limits
from jaxsparse._base.records import Record
from jaxsparse.model import Model
from jaxsparse.model.checking import checked, is_valid
from jaxsparse.model.ensemble import Ensemble, describe
from jaxsparse.model.fields import check_schedule
from jaxsparse.theory.paths.recursion import Star, Tables, initial_law, path_plan, step_cost
from jaxsparse.theory.star.bases import path_spins
from jaxsparse.theory.star.plan import SAMPLED, Plan, resolved

_MOST_COUNTING_WORK = 1e11
"""Sums of positive terms are slower than transforms, and are used up to a few seconds."""
_KNOWN_ABOVE = 100
"""A probability this many times the noise has a logarithm that is right to 0.01."""
_FLOOR = 1e-3
"""A possible path gets at least this share of the noise, so that it is never called impossible."""


class PathDistribution(Record):
    """The probabilities of every path of one spin, from t = 0.

    Attributes:
        paths: one row of ±1 per path, earliest time first, in lexicographic order.
        P: the law for a random node.
        Q: the law for a node reached along a link, with that link removed.
        noise: a bound on the absolute error of an entry. It is zero where the sums had positive
            terms only, so that even the smallest entries have full relative accuracy.
        population_P: P for a node of each population, if the model has any.
        populations: their names.
    """

    paths: Int[Array, "path time"]
    P: Float[Array, " path"]
    Q: Float[Array, " path"]
    noise: Float[Array, ""]
    population_P: Float[Array, "population path"] | None = None
    populations: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def log_prob(self, spins: ArrayLike | Sequence) -> Float[Array, "..."]:
        """log P of paths given as ±1 along the last axis.

        An impossible path gives -inf. A probability too close to `noise` to be known gives NaN.
        """
        spins = checks.real("spins", spins, ndim=None)
        length = self.paths.shape[-1]
        if spins.shape[-1:] != (length,):
            raise ValueError(f"spins must have {length} times on the last axis, got {spins.shape}")
        if not checks.is_traced(spins) and (abs(np.asarray(spins)) != 1).any():
            raise ValueError(f"spins must all be -1 or +1, got {checks.describe(spins)}")
        places = jnp.broadcast_to(2 ** jnp.arange(length)[::-1], spins.shape)
        P = jnp.take(self.P, jnp.sum(jnp.where(spins > 0, places, 0), axis=-1), axis=-1)
        impossible = P == 0
        logs = jnp.where(impossible, -jnp.inf, jnp.log(jnp.where(impossible, 1, P)))
        noise = jnp.expand_dims(self.noise, range(self.noise.ndim, P.ndim))
        spins_valid = jnp.broadcast_to((abs(spins) == 1).all(axis=-1), P.shape)
        return checks.nan_unless(logs, (impossible | (_KNOWN_ABOVE * noise <= P)) & spins_valid)


def cost(plan: Plan, steps: int) -> limits.Cost:
    costs = [
        step_cost(plan, t, 2 ** (t - 1 + plan.by_spin))
        for t in (*range(1, steps + 1), max(steps, 1))
    ]
    return limits.Cost(sum(c.work for c in costs), 2 * costs[-1].memory)


def checked_plan(
    model: Model, steps: int, job: str, alternative: str, probe: Array | None = None
) -> Plan:
    """The plan for whole paths of `steps` steps, if they are within the limits."""
    check_schedule(model, steps)
    plan = functools.cache(lambda axes: path_plan(model, axes, probe))
    limits.require_horizon(lambda t: cost(plan(min(t, 4)), t), steps, job, alternative)
    return plan(min(steps, 4))


def path_distribution(
    model: Model, steps: int, *, probe: ArrayLike | Sequence[float] | None = None
) -> PathDistribution:
    """The paper's P(sigma | theta') and Q(sigma | theta'), for t = 0..steps (section 3.1).

    Args:
        model: any model.
        steps: the horizon. The cost grows as (2 k_max)^steps.
        probe: the extra field theta' on the one spin, a scalar or one value per step.

    Returns:
        A `PathDistribution`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, epsilon=1, m0=0.4)
    >>> law = js.path_distribution(model, steps=2)
    >>> print(f"{law.P @ law.paths[:, 2]:.6f} {law.log_prob([1, -1, 1]):.4f}")
    0.280146 -1.5229
    """
    model, steps = checked(model), checks.integer("steps", steps)
    probe = checks.real("probe", 0.0 if probe is None else probe, ndim=(0, 1))
    if probe.ndim and probe.shape != (steps,):
        raise ValueError(f"probe must be a scalar or have steps={steps} values, got {probe.size}")
    alternative = f"simulate(..., record=...) gives paths of any length. {SAMPLED}"
    plan = checked_plan(model, steps, "path_distribution", alternative, probe)
    if plan.kind in ("real", "fourier"):
        counting = dataclasses.replace(plan, kind="counts")
        needed = cost(counting, steps)
        if needed.work <= _MOST_COUNTING_WORK and limits.fits(needed):
            plan = counting
    return solve(model, probe, plan, steps)


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def solve(model: Model, probe: Array, plan: Plan, steps: int) -> PathDistribution:
    """The distribution, with arguments already checked."""
    ensemble = describe(model)
    star, prior = Star(ensemble, plan, probe), initial_law(ensemble.m0)
    theta = ensemble.field_schedule(steps)
    tables = Tables(prior, jnp.broadcast_to(prior[:, None, None], (plan.types, 1, plan.atoms, 2)))
    forcings = star.forcing(theta)
    for t in range(1, steps):
        tables = star.step(tables, forcings.at(slice(t)), prior, min(t, 2))
    P = Q = prior
    if steps:
        probed, free = theta + probe.reshape(-1, 1), min(steps, 2)
        P = star.step(tables, star.forcing(probed), prior, free).P
        Q = star.step(tables, star.forcing(probed, held_input=False), prior, free).Q[:, 0, 0]

    noise = jnp.zeros(())
    if plan.kind != "counts":
        noise += (plan.most + 1) * checks.rounding_unit()
        if plan.kind == "quadrature":
            noise = jnp.maximum(noise, np.exp(-plan.log_precision) / 4)
        # Lift what rounding made zero or negative, unless the first spin is impossible.
        floor = jnp.repeat(prior, 2**steps, axis=1) * noise * _FLOOR
        P, Q = (checks.clipped(x, floor) for x in (P, Q))

    paths, by_population = jnp.asarray(path_spins(steps + 1)), P if ensemble.names else None
    P, Q = ensemble.mean(P, axis=0), _mean_over_links(ensemble, Q)
    valid = is_valid(model) & resolved(model, plan, probe) & jnp.isfinite(probe).all()
    return checks.nan_unless(
        PathDistribution(paths, P, Q, noise, by_population, ensemble.names), valid
    )


def _mean_over_links(ensemble: Ensemble, laws: Float[Array, "type path"]) -> Float[Array, " path"]:
    """A link leads to each type in proportion to its inputs. Without any, all nodes count alike."""
    if ensemble.count == 1:
        return laws[0]
    inputs = jnp.where(ensemble.mean_degree > 0, ensemble.mean_degrees, 1)
    return ensemble.mean(inputs[:, None] * laws, axis=0) / ensemble.mean(inputs)


def _means(P: Float[Array, "*population path"], paths: Array) -> Float[Array, "time *population"]:
    return jnp.matmul(P, paths.astype(float), precision="highest").T


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def magnetization(model: Model, plan: Plan, steps: int) -> Float[Array, "steps *population"]:
    """m(t) for t = 1..steps, of each population if there are any."""
    law = solve(model, jnp.zeros(()), plan, steps)
    return _means(law.P if law.population_P is None else law.population_P, law.paths)[1:]


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def correlation(model: Model, plan: Plan, steps: int) -> Float[Array, "{steps}+1 {steps}+1"]:
    """C(t, t')."""
    law = solve(model, jnp.zeros(()), plan, steps)
    spins = law.paths.astype(float)
    return jnp.matmul(spins.T, law.P[:, None] * spins, precision="highest")


@functools.partial(jax.jit, static_argnames=("plan", "steps"))
def response(model: Model, plan: Plan, steps: int) -> Float[Array, "steps steps"]:
    """d m(t) / d theta'(t') for t = 1..steps (section 3.2)."""

    def probed_means(probe: Array) -> Array:
        law = solve(model, probe, plan, steps)
        return _means(law.P, law.paths)[1:]

    slopes = jax.jacfwd(probed_means)(jnp.zeros(steps))
    return checks.nan_unless(jnp.tril(slopes), ~jnp.isnan(slopes).any())
