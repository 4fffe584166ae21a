"""Linear algebra on a linearised step, which is known only by its action on a vector.

Each routine calls the operator in one place. JAX's own GMRES compiles it several times over, which
for a step of the closure costs far more than the solve, and does not say whether it converged.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsparse._base import checks

T = TypeVar("T")

_EIGEN_SIZE, _SOLVE_SIZE = 20, 48
_MOST_RESTARTS = 40
_SQUARINGS = 40


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _unit(x: Array) -> Array:
    size = jnp.linalg.norm(x)
    return x / jnp.where(size > 0, size, 1)


def _arnoldi(
    matvec: Callable[[Array], Array], start: Array, size: int
) -> tuple[Float[Array, "size+1 n"], Float[Array, "size+1 size"]]:
    """An orthonormal basis of the Krylov space, and the operator in it. Unused rows are zero."""

    def extend(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, hessenberg = carry
        image = matvec(basis[index])
        rest, column = image, jnp.zeros(size + 1)
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality near convergence.
            overlaps = _dot(basis, rest)
            rest, column = rest - _dot(overlaps, basis), column + overlaps
        length = jnp.linalg.norm(rest)
        exhausted = length <= 8 * checks.rounding_unit() * jnp.linalg.norm(image)
        column = column.at[index + 1].set(jnp.where(exhausted, 0, length))
        basis = basis.at[index + 1].set(jnp.where(exhausted, 0, _unit(rest)))
        return basis, hessenberg.at[:, index].set(column)

    basis = jnp.zeros((size + 1, start.size)).at[0].set(_unit(start))
    return jax.lax.fori_loop(0, size, extend, (basis, jnp.zeros((size + 1, size))))


def gmres(matvec: Callable[[Array], Array], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """The solution of matvec(x) = b, or NaN if it was not reached."""
    size, target = min(_SOLVE_SIZE, b.size), checks.rounding_unit() ** 0.8

    def restart(carry: tuple) -> tuple:
        count, x, residual = carry
        basis, hessenberg = _arnoldi(matvec, residual, size)
        wanted = _dot(basis, residual)
        weights = jnp.linalg.lstsq(hessenberg, wanted, rcond=4 * checks.rounding_unit())[0]
        left = _dot(wanted - _dot(hessenberg, weights), basis)
        return count + 1, x + _dot(weights, basis[:size]), left

    def unfinished(carry: tuple) -> Array:
        return (jnp.linalg.norm(carry[2]) > target) & (carry[0] < _MOST_RESTARTS)

    _, x, residual = jax.lax.while_loop(unfinished, restart, (0, jnp.zeros_like(b), _unit(b)))
    return jnp.where(jnp.linalg.norm(residual) <= target, x * jnp.linalg.norm(b), jnp.nan)


def _dominant(matrix: Array) -> tuple[Array, Array]:
    """The spectral radius, and a unit vector in its invariant subspace, by repeated squaring."""

    def square(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, logarithm = carry
        logarithm += jnp.log(jnp.linalg.norm(power)) * 0.5**index
        return _dot(_unit(power), _unit(power)), logarithm

    power, logarithm = jax.lax.fori_loop(0, _SQUARINGS, square, (matrix, jnp.zeros(())))
    return jnp.exp(logarithm), _unit(power[:, 0])


def _restarted(
    operator: Callable[[T], T],
    start: T,
    tolerance: float,
    choose: Callable[[Array], tuple[Array, Array, Array]],
) -> tuple[Array, T, Array]:
    """Arnoldi iteration, restarted from the vector that `choose` finds in the Hessenberg matrix.

    `choose` gives a value, that vector and its residual. Power iteration would stall on the nearly
    opposite eigenvalues that parallel dynamics has.
    """
    flat, unflatten = ravel_pytree(start)
    size = min(_EIGEN_SIZE, flat.size)

    def matvec(x: Array) -> Array:
        return ravel_pytree(operator(unflatten(x)))[0]

    def restart(carry: tuple) -> tuple:
        count, _, vector, _ = carry
        basis, hessenberg = _arnoldi(matvec, vector, size)
        value, ritz, miss = choose(hessenberg)
        return count + 1, value, _unit(_dot(ritz, basis[:size])), miss / jnp.maximum(1, abs(value))

    def unfinished(carry: tuple) -> Array:
        return (carry[3] > tolerance) & (carry[0] < _MOST_RESTARTS)

    first = 0, jnp.zeros(()), flat, jnp.full((), jnp.inf)
    _, value, vector, miss = jax.lax.while_loop(unfinished, restart, first)
    return value, unflatten(vector), miss <= tolerance


def spectral_radius(
    operator: Callable[[T], T], start: T, *, tolerance: float
) -> tuple[Array, Array]:
    """The largest modulus of any eigenvalue that `start` excites, and convergence."""

    def largest(hessenberg: Array) -> tuple[Array, Array, Array]:
        radius, ritz = _dominant(hessenberg[:-1])
        return radius, ritz, abs(_dot(hessenberg[-1], ritz))

    radius, _, converged = _restarted(operator, start, tolerance, largest)
    return radius, converged


def leading_eigenpair(
    operator: Callable[[T], T], start: T, *, tolerance: float
) -> tuple[Array, T, Array]:
    """The largest real eigenvalue that `start` excites, a unit eigenvector, and convergence.

    Not differentiable: see `implicit`.
    """

    def rightmost(hessenberg: Array) -> tuple[Array, Array, Array]:
        # Powers of the shifted matrix single out the rightmost eigenvalue, on any device.
        shift = (1 + jnp.linalg.norm(hessenberg)) * jnp.eye(len(hessenberg) - 1)
        ritz = _dominant(hessenberg[:-1] + shift)[1]
        image = _dot(hessenberg, ritz)
        value = _dot(ritz, image[:-1])
        return value, ritz, jnp.linalg.norm(image - value * jnp.append(ritz, 0.0))

    return _restarted(operator, start, tolerance, rightmost)
