"""Which likelihood a record can afford, and the exact laws of its windows."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse._base import checks, limits
from jaxsparse.inference.data.patterns import KINDS, LONGEST_LAG, LONGEST_WINDOW, Patterns
from jaxsparse.methods import Memory, Question
from jaxsparse.model import Model
from jaxsparse.model.model import is_asymmetric, is_valid
from jaxsparse.model.update import update_of
from jaxsparse.theory.asymmetric import maps, series
from jaxsparse.theory.paths import sublattice, whole
from jaxsparse.theory.paths.recursion import path_plan
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.bases import path_spins
from jaxsparse.theory.star.plan import Plan, resolved

Laws = list[Float[Array, "_window _path"]]


def _refusal(model: Model, kind: str) -> str | None:
    """Why a kind of likelihood does not hold for this model, if it does not."""
    if kind != "paths" and update_of(model).uses_own_spin:
        return (
            "with a rate below 1, a self-coupling or a rule that uses its own spin, only whole "
            'paths have a law that closes. Use likelihood="paths"'
        )
    if kind == "pairs" and not is_asymmetric(model):
        return "it needs epsilon to be fixed at a plain 0"
    return None


def _alternatives(model: Model, kind: str) -> str:
    """What to do with a record that is too long for this kind."""
    ways = ["Keep only the first columns."]
    if not _refusal(model, "sublattices"):
        if kind == "paths":
            ways.append('likelihood="sublattices" reaches twice as far.')
        if kind != "pairs":
            ways.append("With epsilon fixed at 0, pairs allow any length.")
    if not Memory.refusal(Question("evolve", model)):
        ways.append("Or fit Magnetizations with method=jaxsparse.Memory(depth).")
    return " ".join(ways)


def _structural_plan(model: Model, axes: int) -> Plan:
    """The plan that the model gets when its values are unknown."""
    found: list[Plan] = []
    with checks.fixed_sizes_accepted():
        jax.eval_shape(lambda traced: found.append(path_plan(traced, axes)), model)
    return found[0]


def choose(model: Model, steps: int, wanted: str | None, most_work: float = math.inf) -> str:
    """The kind of likelihood: whole paths if affordable. It never depends on parameter values."""
    if wanted is not None and (
        reason := _refusal(model, checks.choice("likelihood", wanted, KINDS))
    ):
        raise ValueError(f'likelihood="{wanted}" does not hold here: {reason}')
    if steps == 0:
        return "paths"
    if reason := plans.refusal(model):
        raise ValueError(f"there is no likelihood for this model: {reason}")
    if wanted is None and steps < LONGEST_WINDOW:
        cost = whole.cost(_structural_plan(model, min(steps, 4)), steps)
        wanted = "paths" if cost.work <= most_work and limits.fits(cost) else None
    kind = wanted or next(kind for kind in reversed(KINDS) if not _refusal(model, kind))

    if not Patterns(kind, steps, gaps=False).possible:
        _checked_plan(model, kind, steps)  # Its limit is usually the lower one.
        longest = LONGEST_WINDOW * (1 if kind == "paths" else 2) - 1
        raise limits.TooLargeError(
            f"The likelihood of {kind} allows at most steps={longest}, got {steps}. "
            + _alternatives(model, kind)
        )
    return kind


def _checked_plan(model: Model, kind: str, steps: int) -> Plan:
    job, others = f"The likelihood of {kind}", _alternatives(model, kind)
    if kind != "pairs":
        return (whole if kind == "paths" else sublattice).checked_plan(model, steps, job, others)
    plan, (work, memory) = maps.plan_G(model, nodes=128)
    limits.require_horizon(
        lambda t: limits.Cost(work * t * LONGEST_LAG, memory), steps, job, others
    )
    return plan


def window_laws(model: Model, kind: str, steps: int, *, quick: bool = False) -> tuple[Laws, Array]:
    """The law of each window, and a bound on the absolute error of an entry.

    With `quick`, whole paths too are summed by transforms, rather than by positive terms.
    """
    plan = _checked_plan(model, kind, steps)
    if kind == "sublattices":
        return [P[None] for P in sublattice.final_laws(model, plan, steps)], _noise(plan)
    if kind == "pairs":
        return [_pair_laws(model, series.magnetization(model, steps), plan)], _noise(plan)
    law = (
        whole.solve(model, jnp.zeros(()), plan, steps)
        if quick
        else whole.path_distribution(model, steps)
    )
    return [law.P[None]], law.noise


def _noise(plan: Plan) -> Array:
    quadrature = math.exp(-plan.log_precision) / 4 if plan.kind == "quadrature" else 0.0
    return jnp.asarray(max(4 * checks.rounding_unit(), quadrature))


@functools.partial(jax.jit, static_argnames="plan")
def _pair_laws(model: Model, later: Float[Array, " steps"], plan: Plan) -> Float[Array, "pair 4"]:
    """At epsilon = 0 a pair's law follows from m(t), m(t') and C(t, t'); each lag is a chain."""
    steps, m = later.size, jnp.concatenate([model.m0[None], later])
    products = series.lagged_products(model, plan, m[:, None], min(LONGEST_LAG, steps))[..., 0]
    first, second = Patterns("pairs", steps, gaps=False).blocks()[0].T
    a, b = path_spins(2).astype(m.dtype).T[:, None, :]
    laws = 1 + m[first, None] * a + m[second, None] * b
    laws += products[first, second - first - 1, None] * (a * b)
    return checks.nan_unless(laws / 4, is_valid(model) & resolved(model, plan))
