"""Transitions at epsilon = 0: where a slope of F, G or D passes 1 (section 4.2)."""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse._base import checks, limits
from jaxsparse.model import Model
from jaxsparse.model.brackets import Interval
from jaxsparse.model.dials import Dial
from jaxsparse.theory.asymmetric import maps, stationary
from jaxsparse.theory.asymmetric.loss import StabilityLoss
from jaxsparse.theory.asymmetric.paramagnet import LeadingFactor
from jaxsparse.theory.criterion import MESSAGES, SCAN_POINTS, Criterion, Locator
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.plan import Plan

_LARGEST_LATTICE = 2**16
"""The points at which one F takes some milliseconds, and a search a second."""
_LARGEST_FOR_EACH_TYPE = 2**13
"""With populations a search also takes hundreds of Jacobians, so it needs a smaller lattice."""


def _slope_at_zero(function: Callable[[Array], Array]) -> Array:
    return jax.jvp(function, (jnp.zeros(()),), (jnp.ones(()),))[1]


def _slope_bound(model: Model, sign: int) -> Array:
    """A bound on sign * F'(0) at every beta, for where the quadrature cannot reach.

    F'(0) is c <sign(J) g(|J|)>, where g, the pull of one input, rises from 0 to at most 1.
    """
    values, probabilities = model.bonds.atoms()
    if (blur := model.bonds.blur) is not None:
        favour = jax.scipy.special.erf(sign * values / (2**0.5 * blur))
        return model.degrees.mean_degree * jnp.sum(probabilities * jnp.maximum(favour, 0))
    order = jnp.argsort(-abs(values))
    sizes, pulls = abs(values)[order], jnp.cumsum((sign * jnp.sign(values) * probabilities)[order])
    # Bonds of one size have one g, so only the sums that end with a size count.
    return model.degrees.mean_degree * jnp.max(
        jnp.where(jnp.diff(sizes, append=-1.0) < 0, pulls, 0)
    )


class MagnetizationSlope(Criterion):
    """F'(0)."""

    plan: Plan = eqx.field(static=True)

    def excess(self, model: Model) -> Array:
        # A rate only scales F'(0) - 1, so it would move no root, and blur the search near 0.
        slope = maps.slope_of_F(model.replace(rate=1) if self.sign > 0 else model, self.plan)
        if self.plan.kind != "quadrature":
            return self.sign * slope - 1
        bound = jax.lax.stop_gradient(_slope_bound(model, self.sign))
        beyond = jnp.where(bound < 1, bound - 1, jnp.nan)
        return jnp.where(plans.resolved(model, self.plan), self.sign * slope - 1, beyond)

    def continuous(self, model: Model) -> Array:
        return self.sign * maps.slope_of_F(model, self.plan, order=3) < 0

    def is_cheap(self, model: Model) -> bool:
        return self.plan.kind == "fourier" and not self.plan.by_degree


class OverlapSlope(Criterion):
    """G'(0)."""

    plan: Plan = eqx.field(static=True)

    def excess(self, model: Model) -> Array:
        G, zeros = maps.build_G(model.replace(rate=1), self.plan), jnp.zeros(2)
        slope = _slope_at_zero(lambda q: G(q, zeros, zeros))
        # G is convex, so G'(0) <= G(1) - G(0) <= 1 even where the quadrature cannot show it.
        return jnp.where(plans.resolved(model, self.plan), slope - 1, -1)

    def search_options(self, model: Model, dial: Dial, interval: Interval) -> dict[str, object]:
        # There is no root, so a few points are enough to show that.
        return {"points": 5, "exhaustive": False}


class DamageSlope(Criterion):
    """D'(0) over two steps, in the stationary state that m0 leads to."""

    plan_F: Plan = eqx.field(static=True)
    plan_D: Plan = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    exact: ClassVar[bool] = False
    messages: ClassVar[Mapping[str, str]] = MESSAGES | {
        "found": "damage starts to spread here",
        "preempted": (
            "damage starts to spread here in the state that m0 leads to, but that state is "
            "unstable; use a non-zero m0 to reach the stable one"
        ),
        "no_transition": "no transition: damage dies out throughout the bracket",
        "always_ordered": "no transition: damage spreads throughout the bracket",
        "frozen": "no transition: damage at most neither grows nor dies, to within rounding",
        "jump": "the growth of damage changes by a jump, with no critical point",
        "not_converged": "the stationary state did not converge; raise max_steps",
    }

    def excess(self, model: Model) -> tuple[Array, Array]:
        state = stationary.settle(model, self.plan_F, self.max_steps)
        cycle = stationary.cycle_from(
            stationary.follow(state.x, model, self.plan_F), model, self.plan_F
        )
        D = maps.build_D(model, self.plan_D)
        slopes = jax.lax.map(lambda m: _slope_at_zero(lambda d: D(d, m)), cycle)
        return slopes[0] * slopes[1] - 1, state.converged

    def search_options(self, model: Model, dial: Dial, interval: Interval) -> dict[str, object]:
        return {"points": SCAN_POINTS}

    def preempted(self, model: Model) -> Array:
        return stationary.is_unstable(stationary.settle(model, self.plan_F, self.max_steps))


def refusal(model: Model, transition: str) -> str | None:
    """Why there is no criterion for this transition, if there is none."""
    if transition == "replica_symmetry":
        return "replica symmetry can break only in equilibrium, at epsilon=1"
    if transition == "chaotic":
        return maps.refusal(model, pairs=True) or plans.refusal(model, lattice=True)
    return maps.refusal(model)


def criterion(model: Model, transition: str, max_steps: int, bonds_vary: bool) -> Locator:
    """The criterion, with any quadrature fine enough for `model`."""
    if transition == "spin_glass":
        plan, cost = maps.plan_G(model.replace(beta=0.0, rate=1), nodes=256)
        limits.require(cost, "The search for a spin glass", "There is none at epsilon=0.")
        return OverlapSlope(transition, plan)
    if transition == "chaotic":
        plan, cost = maps.plan_G(model, nodes=256, damage=True)
        limits.require(cost, "The search for chaos", "simulate(..., damage=...) measures it.")
        return DamageSlope(transition, maps.plan_F(model, lattice=True), plan, max_steps)
    plan = _plan_for_search(model, bonds_vary)
    if transition == "stability":
        return StabilityLoss(plan, max_steps)
    return (LeadingFactor if model.populations else MagnetizationSlope)(transition, plan)


def _plan_for_search(model: Model, bonds_vary: bool) -> Plan:
    """The plan for F. It is a lattice if that is affordable, which is exact up to beta = inf."""
    size, beta = plans.lattice_size(model, merge=not bonds_vary), checks.known(model.beta)
    is_frozen = beta is not None and math.isinf(beta)
    largest = _LARGEST_LATTICE if is_frozen or not model.populations else _LARGEST_FOR_EACH_TYPE
    return maps.plan_F(model, lattice=size <= largest, merge=not bonds_vary)
