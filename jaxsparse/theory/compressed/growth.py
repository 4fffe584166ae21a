"""How fast a small disturbance of a state at rest grows, per step.

An amplitude z of order changes as d log z / dt = rate - bend z^n, with n = 2 for the paramagnet and
1 for an absorbing state. The tangent at z = 0 would be lost in the truncation, so two runs start
from small seeds, and the rate is extrapolated from them.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse.model.ensemble import Ensemble
from jaxsparse.theory.compressed import loops, runs, seeds
from jaxsparse.theory.compressed.differences import Problem, with_derivatives
from jaxsparse.theory.compressed.runs import NetworkRun, RunPlan, Setting

_SATURATED = 0.25
"""An amplitude past this has grown, whatever it does next."""

_LARGE_SEED = 0.08
"""Large enough to show the first nonlinear term, and small enough not to show the second."""

_FAR = 0.5
"""The size of the rate that stands for growth or decay too fast to measure."""

_RATE_STRIDE = 8.0
"""A rate is noisier than m, and nearly linear in the parameters, so it takes longer steps."""

_ALIGNED = 0.9
"""The least cosine between the populations' amplitudes, from one step to the next."""


class Order(eqx.Module):
    """The order that is looked for."""

    rest: float = eqx.field(static=True)
    """The magnetization of the state at rest: 0, or -1 for an absorbing state."""
    alternates: bool = eqx.field(static=True)

    def seed(self, types: int, size: float) -> Float[Array, " type"]:
        return seeds.nudged(jnp.full(types, self.rest, float), size)


class Growth(NamedTuple):
    """What was measured after a quarter of a run, half of it, and all of it."""

    rates: Float[Array, "3"]
    """Extrapolated to zero amplitude."""
    correction: Float[Array, ""]
    """What that extrapolation added to the last rate. NaN if the larger seed was of no use."""
    smaller_seed: Float[Array, ""]
    """The last rate of the smaller seed's own run."""


def measure(plan: RunPlan, ensemble: Ensemble, order: Order, steps: int) -> Growth:
    """The growth of two seeds in the main setting."""
    main = plan.settings[0]
    m = _histories(plan, ensemble, order, steps, [(main, 1.0), (main, 2.0)])
    return _extrapolated(m, order)


def saturates(plan: RunPlan, ensemble: Ensemble, order: Order, steps: int) -> Array:
    """Whether a large seed falls behind a small one, as at a continuous transition.

    The bend of `measure` is too slight for its sign to be trusted.
    """
    main, size = plan.settings[0], _LARGE_SEED / seeds.size_at(order.rest)
    return _falls_behind(
        _histories(plan, ensemble, order, steps, [(main, 1.0), (main, size)]), order
    )


@jax.jit
def _falls_behind(m: Float[Array, "2 time type"], order: Order) -> Array:
    steps = m.shape[1]
    small, large = jnp.linalg.norm(m - order.rest, axis=-1)
    lead = large / small
    early = steps // 8 * 2  # Of the same parity as the end.
    return lead[-1] < lead[early - 1 - steps % 2]


def is_measured(rates: Array) -> Array:
    """Whether the seed had neither saturated, nor vanished, nor turned into another order."""
    return abs(rates) < _FAR


def last_rates(
    plan: RunPlan, ensemble: Ensemble, order: Order, steps: int, settings: tuple[Setting, ...]
) -> Float[Array, " run"]:
    """The last rate of the smaller seed, in each of these settings."""
    m = _histories(plan, ensemble, order, steps, [(setting, 1.0) for setting in settings])
    return _rates(m, order)[0][:, -1]


def differentiable_rate(plan: RunPlan, ensemble: Ensemble, order: Order, steps: int) -> Array:
    """The main run's `last_rates`, with its derivatives."""

    def solve(plan: RunPlan, started: list[NetworkRun], _: Array) -> Array:
        return _rates(runs.advance(plan, started, steps)[1][..., 0], order)[0][:, -1]

    rates = last_rates(plan, loops.detached(ensemble), order, steps, plan.settings)
    seeded = _with_m0(ensemble, order.seed(ensemble.count, 1.0))
    problem = Problem(solve, strides=(_RATE_STRIDE,))
    return with_derivatives(rates, problem, plan, seeded, jnp.zeros(()))[0]


def _with_m0(ensemble: Ensemble, m0: Float[Array, " type"]) -> Ensemble:
    types = (dataclasses.replace(x, own_m0=m0[i]) for i, x in enumerate(ensemble.types))
    return dataclasses.replace(ensemble, types=tuple(types))


def _histories(
    plan: RunPlan, ensemble: Ensemble, order: Order, steps: int, wanted: list[tuple[Setting, float]]
) -> Float[Array, "run time type"]:
    """m(t) for each pair of a setting and a seed's size."""
    metric, chances = runs.numbers_of(plan.tree, ensemble)
    started = []
    for setting, size in wanted:
        seeded = runs.starting_at(chances, order.seed(ensemble.count, size))
        started.append(runs.start(plan.tree, metric, seeded, setting))
    return runs.advance(plan, started, steps)[1][..., 0]


@jax.jit
def _rates(m: Float[Array, "run time type"], order: Order) -> tuple[Array, Array]:
    """Each run's rate at three times, and its z^n there. Both have the axes (run, 3)."""
    steps = m.shape[1]
    signs = (-1.0) ** np.arange(1, steps + 1) if order.alternates else np.ones(steps)
    z = (m - order.rest) * signs.astype(m.dtype)[None, :, None]
    size = jnp.linalg.norm(z, axis=-1)

    # Windows of even length, since odd and even times need not lie on one curve.
    ends = np.array([steps // 4, steps // 2, steps]) // 2 * 2 - 1
    widths = np.maximum(ends // 16, 1) * 2
    now, before = size[:, ends], size[:, ends - widths]
    rates = jnp.log(now / before) / widths.astype(m.dtype)[None, :]
    amplitudes = (now * before) ** (0.5 if order.rest else 1)

    # Another order, such as a cycle, turns z from one step to the next.
    overlaps = jnp.sum(z[:, ends] * z[:, ends - 1], axis=-1)
    is_this_order = overlaps > _ALIGNED * now * size[:, ends - 1]
    has_vanished = now < seeds.least_visible()
    rates = jnp.where(now > _SATURATED, _FAR, rates)
    rates = jnp.where(is_this_order & ~has_vanished, rates, -_FAR)
    return jnp.where(jnp.isnan(now), jnp.nan, rates), amplitudes


@jax.jit
def _extrapolated(m: Float[Array, "2 time type"], order: Order) -> Growth:
    (smaller, larger), (low, high) = _rates(m, order)
    # Once the amplitudes have drawn together, they no longer tell the bend.
    tells_bend = is_measured(smaller) & is_measured(larger) & (high > 1.2 * low)
    corrections = jnp.where(tells_bend, (smaller - larger) * low / (high - low), 0)
    return Growth(
        smaller + corrections, jnp.where(tells_bend[-1], corrections[-1], jnp.nan), smaller[-1]
    )
