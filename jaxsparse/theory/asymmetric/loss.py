"""The transition "stability": where the stationary state that m0 leads to is lost."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import checks, roots
from jaxsparse._base.programs import program
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.brackets import Bracket
from jaxsparse.model.checking import is_valid
from jaxsparse.model.dials import Dial
from jaxsparse.model.ensemble import describe
from jaxsparse.theory.asymmetric import bifurcations
from jaxsparse.theory.asymmetric.bifurcations import Bifurcation
from jaxsparse.theory.asymmetric.curves import (
    Arc,
    Curves,
    Waypoint,
    corrected,
    follow,
    neutral_margin,
    work_of,
)
from jaxsparse.theory.criterion import MESSAGES as SHARED_MESSAGES
from jaxsparse.theory.criterion import Located, Locator
from jaxsparse.theory.star.plan import Plan

MESSAGES = {
    "found": "the state is lost here",
    "no_transition": "no transition: the state stays stable throughout the bracket",
    "unstable": (
        "m0 lies on a state that is unstable where the search starts; use another m0, or start "
        "from a value at which that state is stable"
    ),
    "not_converged": (
        "m0 leads to no constant state where the search starts: it oscillates, or needs more than "
        "max_steps; start from a value at which the state is at rest"
    ),
    "marginal": (
        "the state becomes neutral to within rounding but is not seen to be lost, as at zero "
        "temperature, in a tiny field or at an end of the bracket; move the bracket, or use float64"
    ),
    "unresolved": (
        "the state could not be followed, because F jumps, as it does at beta=inf, or because the "
        "quadrature is too coarse; narrow the bracket, or raise the resolution of the bond law"
    ),
    "invalid": SHARED_MESSAGES["invalid"],
}


class Loss(NamedTuple):
    """How a state was followed. `point.found` holds only if the status is "found"."""

    point: Bifurcation
    status: Status
    last_state: Float[Array, " population"]


class StabilityLoss(Locator):
    """Follows the state both ways from the dial's start."""

    plan: Plan = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    @property
    def brief(self) -> bool:
        """Whether a search takes under a second even in code that is not optimised."""
        return work_of(self.plan) <= 10**6

    def locate(self, model: Model, dial: Dial, bracket: Bracket) -> Located:
        given = model, dial, bracket
        loss, located = _search(self, *(checks.known(given) or jax.lax.stop_gradient(given)))
        if not checks.is_traced(model, dial):
            return located
        return _followed(self, model, dial, bracket, loss)

    def curves(self, model: Model, dial: Dial, bracket: Bracket) -> Curves:
        return Curves(model, dial, dial.interval(model, bracket), self.plan)


@program()
def _search(
    search: StabilityLoss, model: Model, dial: Dial, bracket: Bracket
) -> tuple[Loss, Located]:
    curves = search.curves(model, dial, bracket)
    u = curves.u_of(dial.start(model))
    start, _ = resting_state(curves, describe(curves.model_at(u)).m0, u, search.max_steps)
    loss = nearest_loss(curves, start, jnp.array([1.0, -1.0]), dial.accepts(model, bracket))
    place = checks.nan_unless(loss.point.solution.place, loss.point.found)
    return loss, _located(curves, loss, curves.value(place[-1]), place[:-1])


@jax.jit
def _followed(
    search: StabilityLoss, model: Model, dial: Dial, bracket: Bracket, loss: Loss
) -> Located:
    curves = search.curves(model, dial, bracket)
    return _located(curves, loss, *bifurcations.followed(curves, loss.point))


def _located(curves: Curves, loss: Loss, value: Array, state: Array) -> Located:
    point, state = loss.point, checks.clipped(state, -1, 1)
    ensemble = describe(curves.dial.set(curves.model, value))
    return Located(
        value,
        point.found,
        loss.status,
        continuous=point.continuous,
        kind=point.kind,
        magnetization=ensemble.mean(state),
        population_magnetization=None if ensemble.names is None else state,
    )


def resting_state(
    curves: Curves, m0: Float[Array, " population"], u: Array, max_steps: ArrayLike
) -> tuple[Waypoint, Array]:
    """The state that m0 leads to, and whether the iteration ended, on it or on a short cycle.

    The state has `converged` only if it is constant.
    """
    rate, tolerance = curves.rate(u), checks.rounding_unit() ** 0.75

    def step(m: Array) -> Array:
        return jnp.clip(m + rate * curves.drift(jnp.append(m, u)), -1, 1)

    m, ended = roots.fixed_point(step, m0, tolerance=tolerance, max_steps=max_steps)
    place = jnp.append(m, u)
    start = corrected(curves, place, place, keep_u=True)
    # Close to a transition the iteration is slow, and stops this far short.
    is_near = abs(start.place - place).max() < neutral_margin() ** 0.5
    return start._replace(converged=start.converged & is_near), ended


def nearest_loss(
    curves: Curves, start: Waypoint, headings: Float[Array, " way"], valid: ArrayLike
) -> Loss:
    """Follow a state towards larger u (heading 1) or smaller u (-1), or both, until it is lost."""
    is_stable = start.unstable_modes == 0

    usable = start._replace(converged=start.converged & is_stable)

    def one_way(heading: Array) -> Arc:
        return follow(curves, usable._replace(tangent=heading * start.tangent))

    ways = jax.lax.map(one_way, headings)
    distances = abs(curves.value(ways.last.place[:, -1]) - curves.value(start.place[-1]))
    nearest = jnp.argmin(jnp.where(ways.left, jnp.inf, distances))
    arc = jax.tree.map(lambda x: x[nearest], ways)
    end = arc.last.place

    valid &= is_valid(curves.model_at(end[-1]))
    point = bifurcations.pinpoint(curves, arc.last, valid & arc.may_bifurcate)
    status = Status.first(
        MESSAGES,
        invalid=~valid,
        not_converged=~start.converged & curves.is_resolved(start.place[-1]),
        unstable=start.converged & ~is_stable,
        no_transition=start.converged & arc.left,
        found=point.found,
        marginal=start.converged & arc.is_nearly_neutral,
        unresolved=True,
    )
    return Loss(point, status, end[:-1])
