"""Stationary states at epsilon = 0 as curves, followed by arclength continuation.

A *place* is the vector (m, u): a magnetization for each population, and a number u that runs from
0 to 1 across the bracket. The states m = F(m) lie on curves of places. One step goes along the
tangent, and Newton's method then returns to the curve at the same distance, so folds need no care.

`follow` takes such steps until the state's stability is about to change. It halves any step that
goes too far, and so ends just short of the change; `bifurcations` then pins that down.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.model.brackets import Interval
from jaxsparse.model.dials import Dial
from jaxsparse.theory.asymmetric import maps
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.plan import Plan

Drift = Callable[[Float[Array, " population"]], Float[Array, " population"]]

LONGEST_STEP = 1 / 32
"""As fine as the scan for the other transitions."""
MOST_TRIALS = 4000
"""A curve with a few sharp turns takes some hundreds."""
_NEWTON_STEPS = 8
"""Quadratic convergence needs four. More than twice that means that the step was too long."""
_LONGEST_NEWTON_STEP = 0.5
"""A quarter of the range of m, which keeps a poor guess from being thrown far away."""
_LARGEST_TURN = 0.15
"""The angle between successive tangents, in radians, at which a drawn curve looks smooth."""
_MARGIN_CHANGE, _MARGIN_SLACK = 0.5, 0.003
"""A step may change the margin by this share, plus the slack. So steps shorten where a state is
nearly neutral, and do not jump over a narrow window of instability."""


def neutral_margin() -> float:
    """The margin below which rounding can change how curves connect.

    An error e in F splits two crossing curves into two that avoid each other, with margins of
    about 2 sqrt(e). F is good to a few rounding units.
    """
    return 8 * checks.rounding_unit() ** 0.5


def drift_of(model: Model, plan: Plan) -> Drift:
    """F(m) - m at a rate of 1. With a rate r, one step moves m by r times this."""
    F = maps.build_F(model.replace(rate=1), plan, clip=False)
    return lambda m: F(m) - m


def work_of(plan: Plan) -> int:
    """About the number of terms in one Jacobian of F."""
    return plan.types**2 * plan.size(plan.ranges()[0]) * (plan.most - plan.fewest + 1)


def growth(slope: Complex[Array, "..."], rate: ArrayLike) -> Float[Array, "..."]:
    """Positive if a mode grows. `slope` is its eigenvalue in the Jacobian of the drift.

    One step multiplies the mode by z = 1 + rate * slope. This is (|z|^2 - 1) / (2 rate), which
    keeps its size however small the rate is.
    """
    return slope.real + rate * (slope.real**2 + slope.imag**2) / 2


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Of a function from vectors to vectors."""
    along = jax.vmap(lambda way: jax.jvp(function, (x,), (way,)), out_axes=(None, 1))
    return along(jnp.eye(x.size))


def eigenvalues(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """NaN for a matrix that is not finite."""
    if len(matrix) == 1:
        return jax.lax.complex(matrix[0], jnp.zeros(1))
    return jnp.linalg.eigvals(matrix)


class Curves(eqx.Module):
    """The stationary states of all the models that a dial reaches within an interval."""

    model: Model
    dial: Dial
    interval: Interval
    plan: Plan = eqx.field(static=True)

    @property
    def brief(self) -> bool:
        """Whether F is so cheap that compiling outweighs a whole diagram: see `program`."""
        return work_of(self.plan) <= 10**5

    @property
    def _fixed(self) -> Interval:
        """The interval only names the values, so no derivative may pass through it."""
        return jax.lax.stop_gradient(self.interval)

    def _squeezed_ends(self) -> tuple[Array, Array]:
        low, high = (self._fixed.squeezed(end) for end in self._fixed[:2])
        # Just inside, since an end may be infinite, or a rule's derivative may be infinite there.
        inset = 16 * checks.rounding_unit() * (high - low)
        return low + inset, high - inset

    def value(self, u: ArrayLike) -> Array:
        """The dial's value at u."""
        low, high = self._squeezed_ends()
        return self._fixed.unsqueezed(low + u * (high - low))

    def u_of(self, value: ArrayLike) -> Array:
        """The inverse of `value`, or the nearer end for a value outside the interval."""
        low, high = self._squeezed_ends()
        return jnp.clip((self._fixed.squeezed(value) - low) / (high - low), 0, 1)

    def model_at(self, u: ArrayLike) -> Model:
        return self.dial.set(self.model, self.value(u))

    def rate(self, u: ArrayLike) -> Array:
        return jnp.asarray(self.model_at(u).rate, float)

    def drift(self, place: Float[Array, " place"]) -> Float[Array, " population"]:
        """Zero on the curves."""
        return _drift(self, place)

    def is_resolved(self, u: ArrayLike) -> Array:
        """Whether any quadrature in F is fine enough."""
        return plans.resolved(self.model_at(u), self.plan)


@jax.jit  # A search uses F in several places, and should trace it only once.
def _drift(curves: Curves, place: Array) -> Array:
    return drift_of(curves.model_at(place[-1]), curves.plan)(place[:-1])


class Waypoint(NamedTuple):
    """A place on a curve, and what is known of the state there."""

    place: Float[Array, " place"]
    tangent: Float[Array, " place"]
    jacobian: Float[Array, "population population"]
    unstable_modes: Int[Array, ""]
    margin: Float[Array, ""]
    """How far the most nearly neutral mode's `growth` is from zero."""
    converged: Bool[Array, ""]


def corrected(
    curves: Curves,
    guess: Float[Array, " place"],
    centre: Float[Array, " place"],
    keep_u: ArrayLike,
    most_steps: int = _NEWTON_STEPS,
) -> Waypoint:
    """Newton's method from `guess`, at its distance from `centre`, or with `keep_u` at its u.

    The tangent points away from `centre`, or with `keep_u` towards larger u.
    """
    radius = jnp.linalg.norm(guess - centre)
    last_axis = jnp.eye(guess.size)[-1]
    rounding = checks.rounding_unit()

    def newton(carry: tuple) -> tuple:
        count, _, place, _, _ = carry
        drift, jacobian = value_and_jacobian(curves.drift, place)
        distance = jnp.linalg.norm(place - centre)
        normal = jnp.where(keep_u, last_axis, (place - centre) / jnp.where(keep_u, 1, distance))
        misses = jnp.append(drift, jnp.where(keep_u, 0, distance - radius))
        # One matrix gives both the correction and the tangent, which is normal to every gradient.
        matrix = jnp.vstack([jacobian, normal])
        change, tangent = jnp.linalg.solve(matrix, jnp.stack([-misses, last_axis], axis=1)).T
        size = jnp.linalg.norm(change)
        # Near a crossing the matrix is nearly singular, and blows rounding up into large changes.
        within_rounding = abs(misses).max() <= 8 * rounding
        small = size <= rounding**0.6
        moved = place + change * jnp.minimum(1, _LONGEST_NEWTON_STEP / size)
        moved = moved.at[-1].set(jnp.clip(moved[-1], 0, 1))
        place = jnp.where(within_rounding & ~small, place, moved)
        return count + 1, small | within_rounding, place, jacobian[:, :-1], tangent

    populations = guess.size - 1
    first = 0, jnp.array(False), guess, jnp.zeros((populations, populations)), last_axis
    _, converged, place, jacobian, tangent = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] < most_steps), newton, first
    )
    growths = growth(eigenvalues(jacobian), curves.rate(place[-1]))
    converged &= jnp.isfinite(growths).all() & curves.is_resolved(place[-1])
    tangent /= jnp.linalg.norm(tangent)
    unstable_modes = jnp.count_nonzero(growths > 0)
    return Waypoint(place, tangent, jacobian, unstable_modes, abs(growths).min(), converged)


class Arc(NamedTuple):
    """A part of a curve with one stability. It stopped at `last`, for one of three reasons."""

    last: Waypoint
    left: Bool[Array, ""]
    """It reached an end of the bracket."""
    changes: Bool[Array, ""]
    """Its stability is about to change. If neither holds, it could not be followed further."""
    places: Float[Array, "kept place"]
    filled: Int[Array, ""]
    """How many of `places` have been reached."""

    @property
    def is_nearly_neutral(self) -> Array:
        """Whether the last state is one near a bifurcation, as opposed to one before a jump."""
        return self.last.margin < neutral_margin() ** 0.5

    @property
    def may_bifurcate(self) -> Array:
        return ~self.left & self.last.converged & (self.changes | self.is_nearly_neutral)


def follow(curves: Curves, start: Waypoint, *, keep_places: bool = False) -> Arc:
    """The curve from `start`, in the direction of its tangent."""
    rounding = checks.rounding_unit()
    short, shortest = rounding**0.5, 16 * rounding

    def attempt(carry: tuple[Arc, Array, Array, Array]) -> tuple[Arc, Array, Array, Array]:
        arc, length, was_taken, trials = carry
        here = arc.last
        there, length = _step(curves, here, length)
        changes = there.converged & _changes_stability(here, there)
        # A rule with a kink bends the curve at every scale, so a short step need not be smooth.
        is_short = length <= short
        taken = there.converged & ~changes & (is_short | _is_smooth(here, there))

        places = arc.places
        if keep_places:
            places = places.at[arc.filled].set(there.place)
        last = jax.tree.map(lambda new, old: jnp.where(taken, new, old), there, here)
        arc = Arc(last, _leaves(last), changes & is_short, places, arc.filled + taken.astype(int))
        # Growing only after two good steps makes the approach to a change a bisection.
        factor = jnp.where(taken, jnp.where(was_taken, 2.0, 1.0), 0.5)
        return arc, jnp.minimum(factor * length, LONGEST_STEP), taken, trials + 1

    def goes_on(carry: tuple[Arc, Array, Array, Array]) -> Array:
        arc, length, _, trials = carry
        stuck = ~(length > shortest) | (trials >= MOST_TRIALS) | ~arc.last.converged
        return ~(arc.left | arc.changes | stuck)

    places = jnp.tile(start.place, (MOST_TRIALS + 1 if keep_places else 0, 1))
    no, one = jnp.array(False), jnp.ones((), int)
    first = Arc(start, _leaves(start), no, places, one), jnp.array(LONGEST_STEP / 4), no, one
    return jax.lax.while_loop(goes_on, attempt, first)[0]


def _step(curves: Curves, here: Waypoint, length: Array) -> tuple[Waypoint, Array]:
    """The waypoint `length` further on, or at the bracket's end if that is nearer; and how far."""
    u, heading = here.place[-1], here.tangent[-1]
    end = jnp.where(heading > 0, 1.0, 0.0)
    at_end = abs(length * heading) >= abs(end - u)
    length = jnp.where(at_end, (end - u) / heading, length)
    guess = here.place + length * here.tangent
    guess = guess.at[-1].set(jnp.where(at_end, end, guess[-1]))
    there = corrected(curves, guess, here.place, keep_u=at_end)
    # With a fixed u Newton's method could reach another curve, and on a sphere it could go back.
    on_course = jnp.linalg.norm(there.place - guess) <= 1.5 * length + 16 * checks.rounding_unit()
    tangent = jnp.where(at_end & (heading < 0), -there.tangent, there.tangent)
    return there._replace(tangent=tangent, converged=there.converged & on_course), length


def _leaves(waypoint: Waypoint) -> Array:
    u, heading = waypoint.place[-1], waypoint.tangent[-1]
    return jnp.where(heading > 0, 1 - u, u) <= 4 * checks.rounding_unit()


def _changes_stability(here: Waypoint, there: Waypoint) -> Array:
    # Where a symmetric pair of states meets the one between them, the curve turns back with no
    # change in the count.
    turns_back = here.tangent[-1] * there.tangent[-1] < 0
    nears_neutral = (there.margin < neutral_margin()) & (there.margin <= here.margin)
    return (there.unstable_modes != here.unstable_modes) | turns_back | nears_neutral


def _is_smooth(here: Waypoint, there: Waypoint) -> Array:
    chord = there.place - here.place
    directions = jnp.stack([there.tangent, chord / jnp.linalg.norm(chord)])
    straight = jnp.linalg.norm(directions - here.tangent[None], axis=1).max() <= _LARGEST_TURN
    allowed = _MARGIN_CHANGE * here.margin + _MARGIN_SLACK
    return straight & (abs(there.margin - here.margin) <= allowed)
