"""m(t) and C(t, t') from each run."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse.model.ensemble import Ensemble
from jaxsparse.theory.compressed import loops, runs
from jaxsparse.theory.compressed.differences import Problem, with_derivatives
from jaxsparse.theory.compressed.runs import Moments, NetworkRun, RunPlan

_SHORT_RUN, _STRIDES_IF_SHORT = 12, (4.0, 1.0)
"""Rounding moves m by 5e-8, which is 0.1% of a difference over the usual step. A short run builds
up little curvature, so it first tries a wider step."""


def moments(plan: RunPlan, ensemble: Ensemble, steps: int, *, trusting: bool = False) -> Moments:
    """Each run's moments for t = 1..steps. All of a run is NaN if it went unstable."""
    fixed = loops.detached(ensemble)
    metric, chances = runs.numbers_of(plan.tree, fixed)

    def solve(plan: RunPlan, started: list[NetworkRun], _: Array) -> Moments:
        return _unless_unstable(runs.advance(plan, started, steps)[1])

    started = [runs.start(plan.tree, metric, chances, setting) for setting in plan.settings]
    is_absorbed = runs.is_absorbed(plan.tree, metric, chances)
    found = _unless_at_rest(solve(plan, started, jnp.zeros(())), fixed, is_absorbed)
    problem = Problem(solve, trusting, _STRIDES_IF_SHORT if steps <= _SHORT_RUN else (1.0,))
    return with_derivatives(found, problem, plan, ensemble, jnp.zeros(()))


@jax.jit
def _unless_unstable(found: Moments) -> Moments:
    """NaN for all of a run that ends in NaN: the values just before a blow-up are wrong too."""
    return jnp.where(jnp.isnan(found[:, -1:]), jnp.nan, found)


@jax.jit
def _unless_at_rest(found: Moments, ensemble: Ensemble, is_absorbed: Array) -> Moments:
    """A start that cannot move, in place of the runs. Rounding would drive them off it."""
    has_record = found.shape[-1] > 1  # Without a magnetization, C(t, t') still moves.
    stays = is_absorbed if has_record else is_absorbed | ensemble.stays_unmagnetized()
    at_rest = jnp.ones(found.shape[2:]).at[:, 0].set(ensemble.m0)
    return jnp.where(stays, at_rest[None, None], found)


def correlations(plan: RunPlan, ensemble: Ensemble, steps: int) -> Float[Array, "run time time"]:
    """Each run's C(t, t') for t, t' = 0..steps. Without whole paths, odd lags are zero."""
    found = moments(plan, ensemble, steps)
    # Row t - 1 holds the products of s(t) with 1, s(0), s(1), ...
    lower = jnp.pad(ensemble.mean(found[..., 1 : steps + 1], axis=2), ((0, 0), (1, 0), (0, 1)))
    both = jnp.tril(lower, -1) + jnp.tril(lower, -1).mT + jnp.eye(steps + 1)[None]

    # If rounding has broken the symmetry, m^2 has entered C. So far it would be under 1e-4.
    is_broken = ensemble.stays_unmagnetized() & (abs(found[..., 0]).max(axis=(1, 2)) > 1e-2)
    return jnp.where(is_broken[:, None, None], jnp.nan, both)
