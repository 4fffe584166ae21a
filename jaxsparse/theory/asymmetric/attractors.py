"""The fixed point that iterating F or G reaches, for one number or for one per population."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import checks, roots

_LONGEST_CORRECTION = 1e-2
"""Newton's method only polishes. A longer step could land on another fixed point."""
_MOST_CORRECTIONS = 40
"""At a critical point each correction removes only a third of the error."""
_SQUARINGS = 50
"""The norm of the 2^50-th power of a matrix gives its spectral radius to rounding."""


def attractor(
    step: Callable[[Array], Array], start: Array, max_steps: ArrayLike
) -> roots.Attractor:
    """The limit of iterating a map of [-1, 1]^n. For n > 1, `.slope` is the spectral radius."""
    if start.size == 1:
        only = roots.attractor(
            lambda x: step(x.reshape(start.shape)).reshape(()), start.reshape(()), max_steps
        )
        return only._replace(x=only.x.reshape(start.shape))

    # Iteration decides which point is reached, and need not go on until rounding stops it.
    rounding = checks.rounding_unit()
    tolerance = rounding**0.75
    near, reached = roots.fixed_point(step, start, tolerance=tolerance, max_steps=max_steps)
    x, drift, jacobian = _polished(step, near)

    # A cycle also comes back to itself after several steps, but it still drifts in one.
    converged = reached & (abs(drift).max() <= 16 * tolerance)
    amplification = abs(jnp.linalg.inv(jnp.eye(x.size) - jacobian))
    error = jnp.sum(amplification * (abs(drift) + 16 * rounding)[None, :], axis=1).max()
    error = jnp.fmin(error, _LONGEST_CORRECTION)
    return roots.Attractor(x, _spectral_radius(jacobian), error, converged)


def _polished(step: Callable[[Array], Array], start: Array) -> tuple[Array, Array, Array]:
    """Newton's corrections, while short and helpful: the point, its drift and the Jacobian."""

    def correct(carry: tuple) -> tuple:
        count, _, trial, best = carry
        jacobian, image = jax.jacfwd(lambda x: (step(x),) * 2, has_aux=True)(trial)
        drift = image - trial
        helped = (count == 0) | (abs(drift).max() < abs(best[1]).max())
        best = jax.tree.map(lambda *x: jnp.where(helped, *x), (trial, drift, jacobian), best)
        move = jnp.linalg.solve(jnp.eye(trial.size) - jacobian, drift)
        goes_on = helped & (abs(move).max() <= _LONGEST_CORRECTION)
        return count + 1, goes_on, jnp.clip(trial + move, -1, 1), best

    first = 0, jnp.array(True), start, (start, jnp.zeros_like(start), jnp.zeros(start.shape * 2))
    return jax.lax.while_loop(lambda x: x[1] & (x[0] < _MOST_CORRECTIONS), correct, first)[-1]


def _spectral_radius(matrix: Float[Array, "n n"]) -> Float[Array, ""]:
    """By Gelfand's formula, which unlike `eigvals` runs on every device."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        norm = abs(power).max()
        unit = power / jnp.where(norm > 0, norm, 1)
        return jnp.matmul(unit, unit, precision="highest"), jnp.log(norm)

    _, log_norms = jax.lax.scan(square, matrix, length=_SQUARINGS)
    return jnp.exp(jnp.sum(log_norms * 0.5 ** jnp.arange(_SQUARINGS, dtype=float)))
