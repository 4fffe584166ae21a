"""The shape of the magnetized branches at epsilon = 0: how they begin, and where they end."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks, roots
from jaxsparse._base.records import Record, Status
from jaxsparse.model import Model, brackets
from jaxsparse.model.model import is_valid, stays_unmagnetized
from jaxsparse.theory import outcomes
from jaxsparse.theory.asymmetric import maps, stationary
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.plan import Plan

_SCAN_POINTS = 65

_MESSAGES = {
    "found": "the branch ends at this field, and the magnetization jumps",
    "no_transition": "the branch has no end: the magnetization follows the field to zero",
    "unresolved": (
        "F is not smooth or not resolved in theta at this beta; lower beta, or raise the "
        "resolution of the bond law"
    ),
    "not_converged": outcomes.MESSAGES["not_converged"],
    "invalid": outcomes.MESSAGES["invalid"],
}


class Spinodal(Record):
    """The end of a branch of stationary states.

    Attributes:
        value: the field theta at which the branch ends, or NaN if it has no end.
        magnetization: the branch's last magnetization.
        found: whether there is an end.
        status: how the search ended.
    """

    value: Float[Array, ""]
    magnetization: Float[Array, ""]
    found: Bool[Array, ""]
    status: Status


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def cubic_coefficient(model: Model) -> Float[Array, ""]:
    """The coefficient of m^3 in F(m) around m = 0, at epsilon = 0.

    At a critical point, the transition is continuous if this has the opposite sign to F'(0), and
    the magnetization then grows as m^2 = (1 - |F'(0)|) / (coefficient * sign F'(0)).
    Returns a scalar.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=1.0), beta=np.inf)
    >>> print(f"{js.cubic_coefficient(model):.3f}")
    -0.500
    """
    model = maps.checked_model(model, "cubic_coefficient")
    return _cubic_coefficient(model, maps.plan_F(model))


@functools.partial(jax.jit, static_argnames="plan")
def _cubic_coefficient(model: Model, plan: Plan) -> Array:
    third = _derivative(_derivative(_derivative(maps.build_F(model, plan))))
    return checks.nan_unless(
        third(jnp.zeros(())) / 6, is_valid(model) & plans.resolved(model, plan)
    )


def spinodal(model: Model, *, max_steps: int = outcomes.MAX_STEPS) -> Spinodal:
    """The field at which a branch of stationary states ends, at epsilon = 0.

    Take the state reached from `m0` (from m0 = 1 if there is neither an m0 nor a field), and turn
    the field against its magnetization. The branch ends where m = F(m) and F'(m) = 1. Returns a
    `Spinodal`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=1.0), beta=3.0, m0=1.0)
    >>> end = js.spinodal(model)
    >>> print(f"{end.value:.4f} {end.magnetization:.4f}")
    -0.1768 0.8338
    """
    model = maps.checked_model(model, "spinodal")
    return _spinodal(model, maps.plan_F(model), outcomes.checked_steps(max_steps))


@functools.partial(jax.jit, static_argnames="plan")
def _spinodal(model: Model, plan: Plan, max_steps: int) -> Spinodal:
    fixed = jax.lax.stop_gradient(model)
    undecided = stays_unmagnetized(fixed)
    state = stationary.settle(fixed.replace(m0=jnp.where(undecided, 1, fixed.m0)), plan, max_steps)

    def residual(point: tuple[Array, Array], model: Model) -> tuple[Array, Array]:
        m, F = point[1], maps.build_F(model.replace(theta=point[0]), plan)
        image, slope = jax.jvp(F, (m,), (jnp.ones_like(m),))
        return image - m, slope - 1

    # The branch folds back as a function of the field, but the field is a function of m.
    @jax.jit
    def holding_field(m: Array) -> roots.Root:
        def miss(theta: Array) -> tuple[Array, Array]:
            resolved = plans.resolved(fixed.replace(theta=theta), plan)
            return jnp.where(resolved, residual((theta, m), fixed)[0], jnp.sign(theta)), resolved

        low, high, scale = brackets.interval(fixed, "theta", None)
        return roots.find_root(miss, low, high, scale=scale)

    def excess(m: Array) -> Array:
        field = holding_field(m)
        return jnp.where(field.found, residual((field.x, m), fixed)[1], jnp.nan)

    saturated = 1 - checks.rounding_unit() ** 0.5
    start = jnp.clip(state.x, -saturated, saturated)
    root = roots.find_root(excess, start, 0.0, points=_SCAN_POINTS)
    resolved = plans.resolved(fixed, plan) & ~root.unresolved & ~root.jump
    # Past a stretch that could not be evaluated, a fold need not be this branch's end.
    resolved &= excess(start) <= 64 * checks.rounding_unit()
    found = is_valid(model) & state.converged & resolved & root.found
    status = Status.first(
        _MESSAGES,
        invalid=~is_valid(model),
        not_converged=~state.converged,
        unresolved=~resolved,
        no_transition=~found,
    )
    point = holding_field(root.x).x, root.x
    point = roots.implicit(residual, point, roots.detach_unless(model, found))
    field, magnetization = roots.nan_unless_found(point, found, model)
    return Spinodal(field, magnetization, found, status)
