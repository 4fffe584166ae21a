"""Time series at epsilon = 0, by iterating F and G (section 4.1)."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse._base import checks, limits
from jaxsparse.model import Model
from jaxsparse.model.checking import is_valid
from jaxsparse.model.ensemble import describe
from jaxsparse.model.tables import with_spare_degrees
from jaxsparse.theory.asymmetric import maps
from jaxsparse.theory.star import kernel
from jaxsparse.theory.star.plan import SAMPLED, Plan, resolved

_SHORT = 20
"""Up to this many steps, G can afford a finer quadrature and spare degrees."""


def magnetization(model: Model, steps: int) -> Float[Array, "steps *population"]:
    """m(t) for t = 1..steps, of each population if there are any."""
    model = with_spare_degrees(model)
    return _series(model, maps.plan_F(model, steps, merge=True), steps, slopes=False)


def response(model: Model, steps: int) -> Float[Array, "steps steps"]:
    """d m(t) / d theta'(t') for t = 1..steps. Only t' = t - 1 has any effect."""
    model = with_spare_degrees(model)
    slopes = _series(model, maps.plan_F(model, steps, merge=True), steps, slopes=True)
    return slopes[:, None] * jnp.eye(steps)


@functools.partial(jax.jit, static_argnames=("plan", "steps", "slopes"))
def _series(model: Model, plan: Plan, steps: int, slopes: bool) -> Array:
    ensemble, F = describe(model), maps.build_F(model, plan)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(m: Array, theta: Array | None) -> tuple[Array, Array]:
        if slopes:
            return jax.jvp(functools.partial(F, m), (theta,), (jnp.ones(plan.types),))
        return (F(m, theta),) * 2

    schedule = ensemble.field_schedule(steps) if slopes or ensemble.has_schedule else None
    _, series = jax.lax.scan(step, ensemble.m0, schedule, length=steps)
    series = ensemble.mean(series) if slopes else ensemble.as_declared(series)
    return checks.nan_unless(series, is_valid(model) & resolved(model, plan))


def correlation(model: Model, steps: int) -> Float[Array, "{steps}+1 {steps}+1"]:
    """C(t, t') below the diagonal, with zero elsewhere."""
    if steps <= _SHORT and checks.is_traced([each.degrees for each in describe(model).types]):
        model = with_spare_degrees(model)
    plan, cost = maps.plan_G(model, nodes=256 if steps <= _SHORT else 96, merge=True)
    kept = 40.0 * plan.types  # The bytes for each pair of times.
    limits.require_horizon(
        lambda t: limits.Cost(cost.work * t * t / 2, cost.memory + kept * t * t),
        steps,
        "correlation",
        SAMPLED,
    )
    return _correlation(model, magnetization(model, steps), plan)


@functools.partial(jax.jit, static_argnames="plan")
def _correlation(model: Model, later: Array, plan: Plan) -> Array:
    steps, ensemble = len(later), describe(model)
    m = jnp.concatenate([ensemble.m0[None], later.reshape(steps, plan.types)])
    products = ensemble.mean(lagged_products(model, plan, m, longest=steps))
    t, earlier = jnp.indices((steps + 1, steps + 1))
    table = jnp.tril(products.at[earlier, t - earlier - 1].get(mode="clip"), -1)
    return checks.nan_unless(table, is_valid(model) & resolved(model, plan))


def lagged_products(
    model: Model, plan: Plan, m: Float[Array, "time type"], longest: int
) -> Float[Array, "time-1 {longest} type"]:
    """C(t, t + lag) at [t, lag - 1] for lags up to `longest`, and 0 past the last time of m.

    Each lag is a chain of its own, which starts from independent spins:

        C(0, lag) = m(0) m(lag),    C(t + 1, t + 1 + lag) = G(C(t, t + lag))

    A longer lag has a shorter chain. So the chains run in lanes of equal length: lane 1 has the lag
    1 and then the longest, lane 2 the lag 2 and then the next longest, and so on.
    """
    steps = len(m) - 1
    theta, G = describe(model).field_schedule(steps), maps.build_G(model, plan)
    lanes, length = (longest + 1) // 2, 2 * steps - longest - 1

    # The two times from which each lane advances, at each of its positions.
    position, lane = jnp.indices((length, lanes))
    first_lag, second_lag = lane + 1, longest - lane
    in_second = position >= steps - first_lag
    earlier = jnp.where(in_second, position - (steps - first_lag), position)
    times = jnp.stack([earlier, earlier + jnp.where(in_second, second_lag, first_lag)], axis=-1)

    def advance(_: Array, arguments: tuple[Array, Array]) -> Array:
        product, pair = arguments
        product = jnp.where(pair[0] == 0, m[0] * m[pair[1]], product)
        return G(product, m[pair], theta[pair])

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(products: Array, pairs: Array) -> tuple[Array, Array]:
        points = plan.types * plan.size(plan.ranges()[0]) ** 2
        products = kernel.over_rows(advance, (products, pairs), points)
        return products, products

    starts = (m[:1] * m[1 : longest + 1])[None]
    if steps == 1:
        return starts
    _, chains = jax.lax.scan(step, jnp.zeros((lanes, plan.types)), times)

    # Read each chain back from its lane.
    t, lag = jnp.meshgrid(jnp.arange(1, steps), jnp.arange(1, longest + 1), indexing="ij")
    lane = jnp.minimum(lag - 1, longest - lag)
    position = t - 1 + jnp.where(lag > lanes, steps - (lane + 1), 0)
    found = chains.at[position, lane].get(mode="clip")
    return jnp.concatenate([starts, jnp.where((t + lag <= steps)[..., None], found, 0)])
