"""The shape of the magnetized branches at epsilon = 0: how they begin, and where they end."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks
from jaxsparse._base.programs import program
from jaxsparse._base.records import Record, Status
from jaxsparse.model import Model
from jaxsparse.model.checking import is_valid
from jaxsparse.model.dials import Named
from jaxsparse.model.ensemble import describe
from jaxsparse.model.traits import stays_unmagnetized
from jaxsparse.theory import outcomes
from jaxsparse.theory.asymmetric import bifurcations, loss, maps
from jaxsparse.theory.asymmetric.curves import Curves
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.plan import Plan

_MESSAGES = {
    "found": "the branch ends at this field, and the magnetization jumps",
    "no_transition": (
        "the branch has no end: the magnetization follows the field to zero, or it oscillates"
    ),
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
    valid = is_valid(model) & plans.resolved(model, plan)
    return checks.nan_unless(third(jnp.zeros(())) / 6, valid)


def spinodal(model: Model, *, max_steps: int = outcomes.MAX_STEPS) -> Spinodal:
    """The field at which a branch of stationary states ends, at epsilon = 0.

    Take the state reached from `m0` (from m0 = 1 if there is neither an m0 nor a field), and turn
    the field against its magnetization. The branch ends where m = F(m) and F'(m) = 1. This is
    `critical_point(model, "theta", transition="stability")` in that one direction. Returns a
    `Spinodal`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=1.0), beta=3.0, m0=1.0)
    >>> end = js.spinodal(model)
    >>> print(f"{end.value:.4f} {end.magnetization:.4f}")
    -0.1768 0.8338
    """
    model = maps.checked_model(model, "spinodal", populations=True)
    return _spinodal(model, maps.plan_F(model, merge=True), outcomes.checked_steps(max_steps))


@program("plan")
def _spinodal(model: Model, plan: Plan, max_steps: int) -> Spinodal:
    dial = Named("theta")
    curves = Curves(model, dial, dial.interval(model, None), plan)
    fixed = jax.lax.stop_gradient(curves)
    m0 = jnp.where(stays_unmagnetized(fixed.model), 1, describe(fixed.model).m0)
    start, settled = loss.resting_state(fixed, m0, fixed.u_of(fixed.model.theta), max_steps)

    mean = describe(model).mean
    side = jnp.where(mean(start.place[:-1]) < 0, -1.0, 1.0)
    end = loss.nearest_loss(fixed, start, -side[None], is_valid(fixed.model))
    found = end.point.kind == "fold"
    # A state that has changed sign with the field needs no quadrature that reaches further.
    has_followed = start.converged & (side * mean(end.last_state) < 0)
    has_stalled = (end.status == "unresolved") | (end.status == "marginal")
    status = Status.first(
        _MESSAGES,
        invalid=end.status == "invalid",
        found=found,
        not_converged=~settled,
        unresolved=has_stalled & ~has_followed,
        no_transition=True,
    )
    field, last_state = bifurcations.followed(curves, end.point._replace(found=found))
    return Spinodal(field, mean(last_state), found, status)
