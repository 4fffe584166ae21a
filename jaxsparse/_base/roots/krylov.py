"""Linear algebra on a linearised step, which is known only by its action on a vector.

Each routine calls the operator in one place. JAX's own GMRES compiles it several times over, which
for a step of the closure costs far more than the solve, and does not say whether it converged.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxsparse._base import checks

T = TypeVar("T")

_EIGEN_SIZE, _SOLVE_SIZE = 20, 48
_MOST_RESTARTS = 40
_SQUARINGS, _SQUARINGS_FOR_RIVALS = 40, 7
_SHARE_OF_GAP = 1e-3


def _dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


@jax.jit
def _unit(x: Array) -> Array:
    size = jnp.linalg.norm(x)
    return x / jnp.where(size > 0, size, 1)


def _arnoldi(
    matvec: Callable[[Array], Array], start: Array, size: int
) -> tuple[Float[Array, "{size}+1 n"], Float[Array, "{size}+1 {size}"]]:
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


def _dominant(matrix: Array, squarings: ArrayLike = _SQUARINGS) -> tuple[Array, Array]:
    """The spectral radius, and a unit vector in its invariant subspace, by repeated squaring."""

    def square(_: Array, carry: tuple) -> tuple:
        power, logarithm, weight = carry
        logarithm += jnp.log(jnp.linalg.norm(power)) * weight
        return _dot(_unit(power), _unit(power)), logarithm, weight / 2

    first = matrix, jnp.zeros(()), jnp.ones(())
    power, logarithm, _ = jax.lax.fori_loop(0, squarings, square, first)
    return jnp.exp(logarithm), _unit(power[:, 0])


class Eigenpair(NamedTuple):
    """An eigenvalue and its unit eigenvector. Not differentiable: see `implicit`.

    For a complex pair, `value` is the modulus, and `vector` lies in the pair's plane.
    """

    value: Array
    vector: PyTree
    converged: Array
    is_real: Array


def _restarted(
    operator: Callable[[T], T],
    start: T,
    tolerance: float,
    threshold: float | None,
    choose: Callable[[Array], tuple[Array, Array, Array, Array, Array]],
) -> Eigenpair:
    """Arnoldi iteration, restarted from a vector that `choose` finds in the Hessenberg matrix.

    `choose` gives a value, its vector, its residual, whether it is real, and the next start. Power
    iteration would stall on the nearly opposite eigenvalues that parallel dynamics has.
    """
    flat, unflatten = ravel_pytree(start)
    size = min(_EIGEN_SIZE, flat.size)

    def matvec(x: Array) -> Array:
        return ravel_pytree(operator(unflatten(x)))[0]

    def restart(carry: tuple) -> tuple:
        count, _, start = carry
        basis, hessenberg = _arnoldi(matvec, start, size)
        value, ritz, miss, is_real, following = choose(hessenberg)
        gap = 0 if threshold is None else jnp.minimum(abs(abs(value) - threshold), 1)
        enough = jnp.maximum(tolerance, _SHARE_OF_GAP * gap**2) * jnp.maximum(1, abs(value))
        vector, following = _dot(jnp.stack([ritz, following]), basis[:size])
        return count + 1, Eigenpair(value, vector, miss <= enough, is_real), following

    def unfinished(carry: tuple) -> Array:
        return ~carry[1].converged & ~jnp.isnan(carry[1].value) & (carry[0] < _MOST_RESTARTS)

    no = jnp.array(False)
    pair = jax.lax.while_loop(
        unfinished, restart, (0, Eigenpair(jnp.zeros(()), flat, no, no), flat)
    )[1]
    return pair._replace(vector=unflatten(pair.vector))


def _rayleigh(hessenberg: Array, ritz: Array) -> tuple[Array, Array]:
    """The real eigenvalue that best fits a unit vector, and the residual."""
    image = _dot(hessenberg, ritz)
    value = _dot(ritz, image[:-1])
    return value, jnp.linalg.norm(image - value * jnp.append(ritz, 0.0))


def rightmost_eigenpair(
    operator: Callable[[T], T], start: T, *, tolerance: float, threshold: float | None = None
) -> Eigenpair:
    """The largest real eigenvalue that `start` excites.

    Far from a `threshold` in modulus, it is found only well enough to tell its side.
    """

    def rightmost(hessenberg: Array) -> tuple[Array, Array, Array, Array, Array]:
        # Powers of the shifted matrix single out the rightmost eigenvalue, on any device.
        shift = (1 + jnp.linalg.norm(hessenberg)) * jnp.eye(len(hessenberg) - 1)
        ritz = _dominant(hessenberg[:-1] + shift)[1]
        value, miss = _rayleigh(hessenberg, ritz)
        return value, ritz, miss, jnp.array(True), ritz

    return _restarted(operator, start, tolerance, threshold, rightmost)


def dominant_eigenpair(
    operator: Callable[[T], T], start: T, *, tolerance: float, threshold: float | None = None
) -> Eigenpair:
    """The eigenvalue of largest modulus that `start` excites; of several, the positive one.

    See `rightmost_eigenpair` for `threshold`.
    """
    tilt = tolerance**0.5

    def dominant(hessenberg: Array) -> tuple[Array, Array, Array, Array, Array]:
        tilted = hessenberg[:-1] + tilt * jnp.eye(len(hessenberg) - 1)
        # A lower power keeps the rivals in the next start, in case one of them is the winner.
        matrices = jnp.stack([tilted, hessenberg[:-1], hessenberg[:-1]])
        squarings = jnp.array([_SQUARINGS, _SQUARINGS, _SQUARINGS_FOR_RIVALS])
        (_, radius, _), (ritz, _, rivals) = jax.lax.map(
            lambda x: _dominant(*x), (matrices, squarings)
        )
        value, misfit = _rayleigh(hessenberg, ritz)
        miss = abs(_dot(hessenberg[-1], ritz))
        is_real = misfit <= miss + tilt
        return jnp.where(is_real, value, radius), ritz, miss, is_real, rivals

    return _restarted(operator, start, tolerance, threshold, dominant)
