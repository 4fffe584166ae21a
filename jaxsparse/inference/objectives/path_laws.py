"""Which likelihood a record can afford, and the exact laws of its windows."""

import math
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse._base import checks, limits
from jaxsparse.inference.data.patterns import KINDS, LONGEST_LAG, LONGEST_WINDOW, WindowPatterns
from jaxsparse.inference.objectives import populations
from jaxsparse.methods import Method, Question, Sampled
from jaxsparse.model import Model
from jaxsparse.model.checking import is_valid
from jaxsparse.model.ensemble import describe
from jaxsparse.model.traits import is_asymmetric
from jaxsparse.model.update import update_of
from jaxsparse.theory.asymmetric import maps, series
from jaxsparse.theory.paths import recursion, sublattice, whole
from jaxsparse.theory.paths.recursion import path_plan
from jaxsparse.theory.star.bases import path_spins
from jaxsparse.theory.star.plan import Plan, resolved


class WindowLaws(NamedTuple):
    """The laws of each block of `WindowPatterns`, and a bound on the absolute error of an entry."""

    tables: list[Float[Array, "_window _path"]]
    noise: Float[Array, ""]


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
    if usages := _usages(model, exact=False):
        ways.append(f"Or fit Magnetizations, with {', or '.join(usages)}.")
    return " ".join(ways)


def _usages(model: Model, *, exact: bool) -> list[str]:
    """How to choose each method without noise that covers this model."""
    kinds = (kind for kind in Method.__subclasses__() if kind is not Sampled)
    able = (kind for kind in kinds if not kind.refusal(Question("evolve", model)))
    return [kind.usage() for kind in able if kind.exact == exact]


def methods_for_magnetizations(model: Model) -> str:
    """A sentence that names the methods which a likelihood can use for this model."""
    usages = [*_usages(model, exact=True), *_usages(model, exact=False)]
    return f"Use {', or '.join(usages)}." if usages else "No other method covers this model."


def _structural_plan(model: Model, free: Collection[str], axes: int) -> Plan:
    """The plan that the model gets when its values are unknown, except for any held bonds."""
    held, found = dict(populations.held_bonds(model, free)), []
    with checks.fixed_sizes_accepted():
        jax.eval_shape(lambda traced: found.append(path_plan(traced.replace(held), axes)), model)
    return found[0]


def choose(
    model: Model,
    steps: int,
    wanted: str | None,
    free: Collection[str] = (),
    most_work: float = math.inf,
) -> str:
    """The kind of likelihood: whole paths if affordable. No `free` parameter's value affects it."""
    if wanted is not None:
        reason = _refusal(model, checks.choice("likelihood", wanted, KINDS))
        if reason:
            raise ValueError(f'likelihood="{wanted}" does not hold here: {reason}')
    if steps == 0:
        return "paths"
    if reason := recursion.refusal(model):
        raise ValueError(f"there is no likelihood for this model: {reason}")
    if wanted is None and steps < LONGEST_WINDOW:
        cost = whole.cost(_structural_plan(model, free, min(steps, 4)), steps)
        wanted = "paths" if cost.work <= most_work and limits.fits(cost) else None
    kind = wanted or next(kind for kind in reversed(KINDS) if not _refusal(model, kind))

    if not WindowPatterns(kind, steps, gaps=False).possible:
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
    plan, (work, memory) = maps.plan_G(model, nodes=128, merge=True)
    limits.require_horizon(
        lambda t: limits.Cost(work * t * LONGEST_LAG, memory), steps, job, others
    )
    return plan


def window_laws(
    model: Model, kind: str, steps: int, names: tuple[str, ...] | None, *, quick: bool = False
) -> WindowLaws:
    """The laws of the windows in each of the named populations, or else of a node of any.

    With `quick`, whole paths too are summed by transforms, rather than by positive terms.
    """
    plan = _checked_plan(model, kind, steps)
    noise = _noise(plan)
    if kind == "pairs":
        by_type = [_pair_laws(model, series.magnetization(model, steps), plan)]
    elif kind == "sublattices":
        by_type = [P.reshape(plan.types, 1, -1) for P in sublattice.final_laws(model, plan, steps)]
    else:
        if quick:
            law = whole.solve(model, jnp.zeros(()), plan, steps)
        else:
            law = whole.path_distribution(model, steps)
        P = law.P if law.population_P is None else law.population_P
        by_type, noise = [P.reshape(plan.types, 1, -1)], law.noise
    return WindowLaws(_in_blocks(model, by_type, names), noise)


@jax.jit(static_argnames="names")
def _in_blocks(
    model: Model, by_type: list[Float[Array, "type _window _path"]], names: tuple[str, ...] | None
) -> list[Array]:
    by_stratum = [populations.by_stratum(model, laws, names) for laws in by_type]
    return [laws for of_stratum in zip(*by_stratum, strict=True) for laws in of_stratum]


def _noise(plan: Plan) -> Array:
    quadrature = math.exp(-plan.log_precision) / 4 if plan.kind == "quadrature" else 0.0
    return jnp.asarray(max(4 * checks.rounding_unit(), quadrature))


@jax.jit(static_argnames="plan")
def _pair_laws(
    model: Model, later: Float[Array, "steps ..."], plan: Plan
) -> Float[Array, "type pair 4"]:
    """At epsilon = 0 a pair's law follows from m(t), m(t') and C(t, t')."""
    steps = len(later)
    m = jnp.concatenate([describe(model).m0[None], later.reshape(steps, plan.types)])
    products = series.lagged_products(model, plan, m, min(LONGEST_LAG, steps))
    first, second = WindowPatterns("pairs", steps, gaps=False).windows()[0].T
    moments = jnp.stack([m[first], m[second], products[first, second - first - 1]])

    a, b = path_spins(2).T
    signs = jnp.asarray([a, b, a * b], m.dtype)
    laws = (1 + jnp.einsum("kpt,ks->tps", moments, signs, precision="highest")) / 4
    return checks.nan_unless(laws, is_valid(model) & resolved(model, plan))
