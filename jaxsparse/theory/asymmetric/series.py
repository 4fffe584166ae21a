"""Time series at epsilon = 0, by iterating F and G (section 4.1)."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks, limits
from jaxsparse.model import Model
from jaxsparse.model.model import field_schedule, is_valid, with_spare_degrees
from jaxsparse.theory.asymmetric import maps
from jaxsparse.theory.star import kernel
from jaxsparse.theory.star.plan import SAMPLED, Plan, resolved


def magnetization(model: Model, steps: int) -> Float[Array, " steps"]:
    """m(t) for t = 1..steps."""
    model = with_spare_degrees(model)
    return _series(model, maps.plan_F(model, steps), steps, slopes=False)


def response(model: Model, steps: int) -> Float[Array, "steps steps"]:
    """d m(t) / d theta'(t') for t = 1..steps. Only t' = t - 1 has any effect."""
    model = with_spare_degrees(model)
    slopes = _series(model, maps.plan_F(model, steps), steps, slopes=True)
    return slopes[:, None] * jnp.eye(steps)


@functools.partial(jax.jit, static_argnames=("plan", "steps", "slopes"))
def _series(model: Model, plan: Plan, steps: int, slopes: bool) -> Array:
    F = maps.build_F(model, plan)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(m: Array, theta: Array | None) -> tuple[Array, Array]:
        if slopes:
            return jax.jvp(functools.partial(F, m), (theta,), (jnp.ones(()),))
        return (F(m, theta),) * 2

    schedule = field_schedule(model, steps) if slopes or model.theta.ndim else None
    _, series = jax.lax.scan(step, model.m0, schedule, length=steps)
    return checks.nan_unless(series, is_valid(model) & resolved(model, plan))


def correlation(model: Model, steps: int) -> Float[Array, "{steps}+1 {steps}+1"]:
    """C(t, t') below the diagonal, with zero elsewhere."""
    if steps <= 20:
        model = with_spare_degrees(model) if checks.is_traced(model.degrees) else model
    plan, cost = maps.plan_G(model, nodes=256 if steps <= 20 else 96)
    limits.require_horizon(
        lambda t: limits.Cost(cost.work * t * t / 2, cost.memory + 40.0 * t * t),
        steps,
        "correlation",
        SAMPLED,
    )
    m = jnp.concatenate([model.m0[None], magnetization(model, steps)])
    return _correlation(model, m, plan)


@functools.partial(jax.jit, static_argnames="plan")
def _correlation(model: Model, m: Array, plan: Plan) -> Array:
    steps = m.size - 1
    theta, G = field_schedule(model, steps), maps.build_G(model, plan)
    table = jnp.zeros((steps + 1, steps + 1)).at[1:, 0].set(m[0] * m[1:])
    if steps > 1:
        # Each lag is a chain of its own. Lags d and steps - d share a lane, so lanes are equal.
        index, lane = jnp.meshgrid(jnp.arange(steps), jnp.arange(1, steps // 2 + 1), indexing="ij")
        second = index >= steps - lane
        earlier = jnp.where(second, index - (steps - lane), index)
        later = earlier + jnp.where(second, steps - lane, lane)
        points = int(np.prod([plan.size(plan.ranges()[0])] * 2))

        def one_lane(_: Array, arguments: tuple[Array, Array]) -> Array:
            product, times = arguments
            product = jnp.where(times[0] == 0, m[0] * m[times[1]], product)
            return G(product, m[times], theta[times])

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def step(products: Array, times: Array) -> tuple[Array, Array]:
            products = kernel.over_rows(one_lane, (products, times), points)
            return products, products

        _, products = jax.lax.scan(step, jnp.zeros(steps // 2), jnp.stack([earlier, later], -1))
        # The middle lag of an even horizon runs twice, and must count once.
        products = jnp.where(second & (2 * lane == steps), 0, products)
        table = table.at[later + 1, earlier + 1].add(products)
    return checks.nan_unless(table, is_valid(model) & resolved(model, plan))
