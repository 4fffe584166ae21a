"""The points of a curve of stationary states at which a mode is neutral, with their derivatives.

One system of equations defines all four kinds. With G the drift, J its Jacobian in m, and a left
eigenvector v of J whose eigenvalue is s:

    G + mu Re(v) = 0        a stationary state, if mu = 0
    v J = s v               the mode, scaled so that its product with a fixed guess is 1
    growth(s) = 0           it is neutral
    mu = 0,  or where two curves cross  Re(v) . dG/du = 0

Where curves cross, mu = 0 would leave the system singular. The other choice (Moore's) is regular,
and mu then measures how far the curves are from truly crossing.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxsparse._base import checks, roots
from jaxsparse._base.records import Status
from jaxsparse.theory.asymmetric.curves import (
    Curves,
    Drift,
    Waypoint,
    growth,
    neutral_margin,
    value_and_jacobian,
)
from jaxsparse.theory.criterion import KINDS

Unknowns = TypeVar("Unknowns")
Given = TypeVar("Given")

_NEWTON_STEPS = 12
"""Three do at a simple eigenvalue. At a multiple one each gains only a factor of about 2."""
_LEAST_SLOPE_KEPT = 0.1
"""A mode that only tends to neutrality draws Newton's method on to where nothing depends on u."""


class Mode(NamedTuple):
    """A left eigenvector of the drift's Jacobian and its eigenvalue, each in two real parts."""

    vector: Float[Array, "2 population"]
    slope: Float[Array, "2"]

    def misses(self, image: Array, guess: Array) -> list[Array]:
        """Zero for an eigenpair, if `image` is the vector times the Jacobian."""
        vector, slope = _complex(self.vector), _complex(self.slope)
        unbalanced = image - _parts(slope * vector)
        return [unbalanced, _parts(jnp.sum(_complex(guess).conj() * vector) - 1)]


class Neutral(NamedTuple):
    """The unknowns of the system."""

    place: Float[Array, " place"]
    mode: Mode
    imperfection: Float[Array, ""]


class Bifurcation(NamedTuple):
    """What `pinpoint` found."""

    solution: Neutral
    jacobian: Float[Array, "population place"]
    crossing: Bool[Array, ""]
    found: Bool[Array, ""]
    kind: Status
    continuous: Bool[Array, ""]


def _complex(parts: Array) -> Array:
    return jax.lax.complex(parts[0], parts[1])


def _parts(z: Array) -> Array:
    return jnp.stack([z.real, z.imag])


def chosen_mode(jacobian: Float[Array, "n n"], cost: Callable[[Array], Array]) -> Mode:
    """The mode whose eigenvalue has the least `cost`, with a vector of unit length."""
    if len(jacobian) == 1:
        return Mode(jnp.array([[1.0], [0.0]]), jnp.append(jacobian[0], 0.0))
    slopes, vectors = jnp.linalg.eig(jacobian.T)
    best = jnp.argmin(cost(slopes))
    slope, vector = _parts(slopes[best]), vectors[:, best]
    # Rounding can split a double real eigenvalue into a complex pair.
    kept = jnp.array([True, abs(slope[1]) > neutral_margin()])
    vector = jnp.where(kept[:, None], _parts(vector / vector[jnp.argmax(abs(vector))]), 0)
    return Mode(vector / jnp.linalg.norm(vector), jnp.where(kept, slope, 0))


class _Local(NamedTuple):
    """All that the system needs to know of the model at one place."""

    drift: Float[Array, "*point population"]
    jacobian: Float[Array, "*point population place"]
    rate: Float[Array, "*point"]


def _local(curves: Curves, place: Array) -> _Local:
    return _Local(*value_and_jacobian(curves.drift, place), curves.rate(place[-1]))


def _misses(unknowns: Neutral, local: _Local, guess: Array, crossing: Array) -> list[Array]:
    _, mode, imperfection = unknowns
    image = _times(mode.vector, local.jacobian)
    return [
        local.drift + imperfection * mode.vector[0],
        *mode.misses(image[:, :-1], guess),
        growth(_complex(mode.slope), local.rate),
        jnp.where(crossing, image[0, -1], imperfection),
    ]


def _equations(unknowns: Neutral, given: tuple[Curves, Array, Array]) -> list[Array]:
    curves, guess, crossing = given
    return _misses(unknowns, _local(curves, unknowns.place), guess, crossing)


def _linearised(curves: Curves, centre: Array) -> Callable[[Array], _Local]:
    """`_local`, exact at `centre` and with slopes from differences.

    Newton's method needs no better slopes, and second derivatives of F would double the compiling.
    """
    inwards = jnp.where(centre > 0.5, -1, 1) * checks.rounding_unit() ** 0.5
    places = jnp.vstack([centre, centre[None] + jnp.diag(inwards)])
    nearby = jax.lax.map(lambda place: _local(curves, place), places)

    def at(place: Array) -> _Local:
        weights = (place - centre) / inwards
        return jax.tree.map(
            lambda x: x[0] + jnp.tensordot(weights, x[1:] - x[:1], 1, precision="highest"), nearby
        )

    return at


def _pseudo_inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """At a multiple eigenvalue the mode is not unique, and this leaves it as it is."""
    cutoff = checks.rounding_unit() ** 0.7  # Above the rounding of a matrix of order one.
    return jnp.linalg.pinv(jnp.nan_to_num(matrix), rtol=cutoff)


def _balanced_inverse(matrix: Float[Array, "n n"], column: int) -> Float[Array, "n n"]:
    """The same, whatever the scale of the unknown in one `column`, and however steep F is."""
    columns = jnp.ones(len(matrix)).at[column].set(1 / jnp.linalg.norm(matrix[:, column]))
    matrix = matrix * columns[None, :]
    rows = 1 / jnp.maximum(jnp.linalg.norm(matrix, axis=1), 1)
    return columns[:, None] * _pseudo_inverse(rows[:, None] * matrix) * rows[None, :]


def _solved(curves: Curves, guess: Neutral, crossing: Array) -> tuple[Neutral, Array, Array]:
    """Newton's method: the solution, the drift's Jacobian there, and whether it converged."""
    start, unflatten = ravel_pytree(guess)
    u_index = guess.place.size - 1

    def newton(flat: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        local = _linearised(curves, unflatten(flat).place)

        def misses(flat: Array) -> Array:
            unknowns = unflatten(flat)
            parts = _misses(unknowns, local(unknowns.place), guess.mode.vector, crossing)
            return ravel_pytree(parts)[0]

        miss, matrix = value_and_jacobian(misses, flat)
        moved = flat - jnp.matmul(_balanced_inverse(matrix, u_index), miss, precision="highest")
        moved = moved.at[u_index].set(jnp.clip(moved[u_index], 0, 1))
        relative_miss = abs(miss) / jnp.maximum(jnp.linalg.norm(matrix, axis=1), 1)
        return moved, (relative_miss.max(), matrix[:, : u_index + 1])

    flat, (miss, in_place) = jax.lax.scan(newton, start, length=_NEWTON_STEPS)
    slope_in_u = jnp.linalg.norm(in_place[:, :, u_index], axis=1)
    converged = miss[-1] <= checks.rounding_unit() ** 0.75
    converged &= slope_in_u[-1] > _LEAST_SLOPE_KEPT * slope_in_u[0]
    return unflatten(flat), in_place[-1, :u_index], converged


def pinpoint(curves: Curves, last: Waypoint, wanted: Array) -> Bifurcation:
    """The bifurcation just beyond the end of an arc. Not differentiable: see `followed`."""
    near = last.place
    rate, margin = curves.rate(near[-1]), neutral_margin()

    def distance_from_neutral(slopes: Array) -> Array:
        # With two sublattices the factors +1 and -1 come together, and +1 says more.
        return abs(growth(slopes, rate)) + margin / 100 * abs(slopes)

    guess = Neutral(near, chosen_mode(last.jacobian, distance_from_neutral), jnp.zeros(()))
    both, jacobians, converged = jax.lax.map(
        lambda x: _solved(curves, guess, x), jnp.array([False, True])
    )

    # Into a pitchfork the margin falls as a square, or near a tricritical point as a fourth power.
    reach = 4 * margin**0.25
    converged &= abs(both.place[:, :-1] - near[None, :-1]).max(axis=1) < reach
    converged &= abs(both.imperfection) <= 64 * checks.rounding_unit()
    # The singular system converges on a crossing too, if slowly.
    plain, crossed = both.place
    same_point = jnp.linalg.norm(plain - crossed) < jnp.linalg.norm(near - crossed) / 2 + 8 * margin
    is_still = jnp.linalg.norm(guess.mode.slope) < 1  # A real neutral slope is 0, or -2 / rate.
    is_real = guess.mode.slope[1] == 0
    crossing = is_real & is_still & converged[1] & (same_point | ~converged[0])

    solution, jacobian = jax.tree.map(lambda x: jnp.where(crossing, x[1], x[0]), (both, jacobians))
    m, u = solution.place[:-1], solution.place[-1]
    found = wanted & (crossing | converged[0]) & curves.is_resolved(u)
    kind = Status.first(
        KINDS, none=~found, complex_pair=~is_real, period_two=~is_still, branch=crossing, fold=True
    )

    def drift_there(m: Array) -> Array:
        return curves.drift(jnp.append(m, u))

    gentle = is_continuous(drift_there, curves.rate(u), m, jacobian[:, :-1], solution.mode)
    return Bifurcation(solution, jacobian, crossing, found, kind, found & (kind != "fold") & gentle)


def followed(curves: Curves, point: Bifurcation) -> tuple[Array, Float[Array, " population"]]:
    """The dial's value and the state at a bifurcation, with their derivatives in `curves`."""
    moving = roots.detach_unless(curves, point.found)
    given = moving, point.solution.mode.vector, point.crossing
    place = implied(_equations, point.solution, given, point.solution.place.size - 1).place
    place = roots.held_by(place, (moving, point), condition=_imperfection, slack=neutral_margin())
    return roots.nan_unless_found((moving.value(place[-1]), place[:-1]), point.found, curves)


def _imperfection(given: tuple[Curves, Bifurcation]) -> Array:
    """The drift along the neutral mode. Unless it is zero, two curves that crossed do not meet."""
    curves, point = given
    place, mode, _ = point.solution
    return jnp.where(point.crossing, jnp.sum(mode.vector[0] * curves.drift(place)), 0)


def implied(
    equations: Callable[[Unknowns, Given], list[Array]],
    solution: Unknowns,
    given: Given,
    column: int,
) -> Unknowns:
    """`roots.implicit`, for equations that a multiple eigenvalue may make singular."""
    origin, unflatten = ravel_pytree(jax.lax.stop_gradient(solution))

    def misses(flat: Array, given: Given) -> Array:
        return ravel_pytree(equations(unflatten(flat), given))[0]

    def regular(flat: Array, data: tuple[Given, Array, Array, Array]) -> Array:
        """The same equations with the identity as Jacobian. Free directions are held still."""
        given, origin, inverse, free = data
        return _times(inverse, misses(flat, given)) + _times(free, flat - origin)

    matrix = jax.jacfwd(misses)(origin, jax.lax.stop_gradient(given))
    inverse = _balanced_inverse(matrix, column)
    free = jnp.eye(origin.size) - _times(inverse, matrix)
    return unflatten(roots.implicit(regular, origin, (given, origin, inverse, free)))


def _times(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def is_continuous(
    drift: Drift, rate: ArrayLike, m: Array, jacobian: Array, mode: Mode
) -> Bool[Array, ""]:
    """Whether the new state grows from zero, where a mode of m turns unstable other than by a fold.

    One step takes the mode's amplitude z to factor * z + a z^2 + c z |z|^2, where c includes what z
    does through the other modes (the normal form). The new state is near if they hold z back.
    """
    margin, identity = neutral_margin(), jnp.eye(m.size, dtype=complex)
    left, slope = _complex(mode.vector), _complex(mode.slope)
    factor = 1 + jnp.asarray(rate).astype(complex) * slope

    def response(shift: ArrayLike, force: Array) -> Array:
        """(shift - J)^-1 force, kept finite where the shift is an eigenvalue."""
        return jnp.linalg.solve((shift + margin) * identity - jacobian.astype(complex), force)

    right = response(slope, left.conj())
    right /= right[jnp.argmax(abs(right))]
    left /= jnp.sum(left * right)
    bend, twist = _jacobian_along(drift, m, right)

    shifted = response(0, _times(bend, right.conj()))
    doubled = response(slope * (factor + 1), _times(bend, right))
    cubic = _times(twist, right.conj()) + 2 * _times(bend, shifted) + _times(bend.conj(), doubled)
    cubic_holds = (factor.conj() * jnp.sum(left * cubic)).real < 0

    # With a quadratic term two curves exchange their stability. That is gentle, unless the stable
    # one lies beyond an absorbing state, at |m| > 1.
    quadratic = jnp.sum(left * _times(bend, right)).real
    outwards = jnp.sum(jnp.where(abs(m) > 1 - margin, m * right.real, 0))
    exchanges = (abs(slope) < margin) & (abs(quadratic) > margin)
    return jnp.where(exchanges, quadratic * outwards >= 0, cubic_holds)


def _jacobian_along(
    drift: Drift, m: Array, direction: Complex[Array, " n"]
) -> tuple[Complex[Array, "n n"], Complex[Array, "n n"]]:
    """The first and second derivatives of the Jacobian along a complex direction a + ib.

    Only signs will count, and the drift is a polynomial in m. So differences are good enough, and
    they compile in a quarter of the time.
    """
    step = checks.rounding_unit() ** (1 / 4)
    a, b = step * direction.real, step * direction.imag
    shifts = jnp.stack([0 * a, a, b, a + b, -a, -b, -a - b])
    jacobians = jax.lax.map(jax.jacfwd(drift), m[None] + shifts)
    middle, ahead, behind = jacobians[:1], jacobians[1:4], jacobians[4:]
    in_a, in_b, _ = (ahead - behind) / (2 * step)
    in_aa, in_bb, in_sum = (ahead - 2 * middle + behind) / step**2
    twice_in_ab = in_sum - in_aa - in_bb
    return jax.lax.complex(in_a, in_b), jax.lax.complex(in_aa - in_bb, twice_in_ab)
