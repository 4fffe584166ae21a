"""Which likelihood a record can afford, and the exact laws of its windows."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks, limits
from jaxsparse.inference.cells import KINDS, LONGEST_LAG, LONGEST_WINDOW, Cells
from jaxsparse.model import Model
from jaxsparse.model.model import field_schedule, is_asymmetric, is_valid
from jaxsparse.theory.asymmetric import maps, series
from jaxsparse.theory.paths import sublattice, whole
from jaxsparse.theory.paths.recursion import path_plan
from jaxsparse.theory.star import kernel
from jaxsparse.theory.star.bases import path_spins
from jaxsparse.theory.star.plan import Plan, resolved

Laws = list[Float[Array, "window path"]]

_SHORTER = (
    "Keep only the first columns, or fit Magnetizations with method=jaxsparse.Memory(depth). "
    "With epsilon fixed at 0, any length works."
)
_COMPOSITE = 'likelihood="sublattices" reaches twice as far.'


def _structural_plan(model: Model, axes: int) -> Plan:
    """The plan that the model gets when its values are unknown."""
    plans: list[Plan] = []
    with checks.fixed_sizes_accepted():
        jax.eval_shape(lambda traced: plans.append(path_plan(traced, axes)), model)
    return plans[0]


def choose(model: Model, steps: int, wanted: str | None, most_work: float = math.inf) -> str:
    """The kind of likelihood: whole paths if affordable. It never depends on parameter values."""
    if wanted is not None:
        checks.choice("likelihood", wanted, KINDS)
    if wanted == "pairs" and not is_asymmetric(model):
        raise ValueError('likelihood="pairs" needs epsilon to be fixed at a plain 0')
    if steps == 0:
        return "paths"
    if wanted is None and steps < LONGEST_WINDOW:
        cost = whole.cost(_structural_plan(model, min(steps, 4)), steps)
        wanted = "paths" if cost.work <= most_work and limits.fits(cost) else None
    kind = wanted or ("pairs" if is_asymmetric(model) else "sublattices")

    if not Cells(kind, steps, gaps=False).possible:
        job = f"The likelihood of {kind}"
        if kind == "paths":
            whole.checked_plan(model, steps, job, _COMPOSITE)
        else:
            sublattice.checked_plan(model, steps, job, _SHORTER)
        longest = LONGEST_WINDOW * (1 if kind == "paths" else 2) - 1
        raise limits.TooLargeError(f"{job} allows at most steps={longest}, got {steps}. {_SHORTER}")
    return kind


def window_laws(model: Model, kind: str, steps: int, *, quick: bool = False) -> tuple[Laws, Array]:
    """The law of each window, and a bound on the absolute error of an entry.

    With `quick`, whole paths too are summed by transforms, rather than by positive terms.
    """
    if kind == "paths":
        plan = whole.checked_plan(model, steps, "The likelihood of paths", _COMPOSITE)
        if quick:
            law = whole.solve(model, jnp.zeros(()), plan, steps)
        else:
            law = whole.path_distribution(model, steps)
        return [law.P[None]], law.noise
    if kind == "sublattices":
        plan = sublattice.checked_plan(model, steps, "The likelihood of sublattices", _SHORTER)
        return [P[None] for P in sublattice.final_laws(model, plan, steps)], _noise(plan)
    plan, cost = maps.plan_G(model, nodes=128)
    limits.require_horizon(
        lambda t: limits.Cost(cost.work * t * LONGEST_LAG, cost.memory),
        steps,
        "The likelihood of pairs",
        "Keep only the first columns.",
    )
    return [_pair_laws(model, series.magnetization(model, steps), plan)], _noise(plan)


def _noise(plan: Plan) -> Array:
    quadrature = math.exp(-plan.log_precision) / 4 if plan.kind == "quadrature" else 0.0
    return jnp.asarray(max(4 * checks.rounding_unit(), quadrature))


@functools.partial(jax.jit, static_argnames="plan")
def _pair_laws(model: Model, later: Float[Array, " steps"], plan: Plan) -> Float[Array, "pair 4"]:
    """At epsilon = 0 a pair's law follows from m(t), m(t') and C(t, t'); each lag is a chain."""
    steps, m = later.size, jnp.concatenate([model.m0[None], later])
    theta, G = field_schedule(model, steps), maps.build_G(model, plan)
    lags = np.arange(1, min(LONGEST_LAG, steps) + 1)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(products: Array, t: Array) -> tuple[Array, Array]:
        def one_lag(index: Array, product: Array) -> Array:
            # Chains that have run past the last step are never read.
            times = jnp.stack([t, jnp.minimum(t + index + 1, steps - 1)])
            return G(product, m[times], theta[times])

        return kernel.over_rows(one_lag, products, plan.size(plan.ranges()[0]) ** 2), products

    _, products = jax.lax.scan(step, m[0] * m[lags], jnp.arange(steps))
    first, second = Cells("pairs", steps, gaps=False).blocks()[0].T
    a, b = path_spins(2).T[:, None, :]
    laws = 1 + m[first, None] * a + m[second, None] * b
    laws += products[first, second - first - 1, None] * (a * b)
    return checks.nan_unless(laws / 4, is_valid(model) & resolved(model, plan))
