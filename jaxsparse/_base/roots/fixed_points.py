"""The fixed point that iteration reaches from a given start, without critical slowing down.

Newton's method alone would as readily converge to an unstable point. Both solvers here leap only
in the direction in which the iteration is already moving. Neither is differentiable: see
`implicit`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks

T = TypeVar("T")

_LONGEST_LEAP = 1 / 32
_LEAPS_PER_STAGE = 24
_STEPS_PER_STRIDE = 4 * _LEAPS_PER_STAGE


class Attractor(NamedTuple):
    """A fixed point of a scalar map, the map's slope there, and an estimate of the error."""

    x: Array
    slope: Array
    error: Array
    converged: Array


def attractor(step: Callable[[Array], Array], start: Array, max_steps: ArrayLike) -> Attractor:
    """The limit of iterating a map of [-1, 1] into itself. A start on a fixed point stays."""
    rounding = checks.rounding_unit()

    def advance(carry: tuple) -> tuple:
        count, _, x, _, previous, longest = carry
        image, slope = jax.jvp(step, (x,), (jnp.ones_like(x),))
        drift = image - x
        turned = drift * previous < 0
        longest = jnp.where(turned, longest / 2, longest)
        newton = jnp.minimum(abs(drift / (1 - slope)), longest)
        leap = jnp.sign(drift) * jnp.maximum(abs(drift), newton)
        move = jnp.where((abs(slope - 1) < 0.5) & (drift != 0), leap, drift)
        settled = (abs(move) <= rounding * (abs(x) + rounding)) | (
            turned & (abs(drift) <= 32 * rounding)
        )
        done = (drift == 0) | (settled & (slope <= 1 + 32 * rounding)) | jnp.isnan(drift)
        moved = jnp.where(done, x, jnp.clip(x + move, -1, 1))
        return count + 1, done, moved, slope, drift, longest

    zero = jnp.zeros_like(start)
    first = 0, jnp.array(False), start, zero, zero, zero + _LONGEST_LEAP
    _, done, x, slope, drift, _ = jax.lax.while_loop(
        lambda carry: ~carry[1] & jnp.less(carry[0], max_steps), advance, first
    )
    error = (abs(drift) + 4 * rounding) / abs(1 - slope)
    return Attractor(x, slope, error, done & ~jnp.isnan(drift))


def fixed_point(
    step: Callable[[T], T],
    start: T,
    *,
    tolerance: ArrayLike,
    max_steps: ArrayLike,
    positive: bool = False,
) -> tuple[T, Array]:
    """The limit of iterating `step` on a pytree, and whether about `max_steps` steps reached it.

    Whenever one slow mode is all that is left, its geometric series is summed. Stages of ever
    longer strides lift slower modes clear of rounding. `positive` keeps a leap from making an
    entry negative.
    """
    flat, unflatten = ravel_pytree(start)

    def leap(x: Array, stride: Array) -> Array:
        def run(x: Array, _: None) -> tuple[Array, Array]:
            x = ravel_pytree(jax.lax.fori_loop(0, stride, lambda _, x: step(x), unflatten(x)))[0]
            return x, x

        x, visited = jax.lax.scan(run, x, length=4)
        oldest, earlier, later = jnp.diff(visited, axis=0)
        ratio = jnp.sum(earlier * later) / jnp.sum(earlier * earlier)
        size, gap = jnp.linalg.norm(later), abs(1 - ratio)
        misfit = jnp.maximum(
            *(jnp.linalg.norm(b - ratio * a) for a, b in ((oldest, earlier), (earlier, later)))
        )
        aligned = (ratio > 0) & (misfit < 0.3 * gap * size)
        # A state must not leap through zero: past it lies the other branch, or no law at all.
        longest = jnp.minimum(_LONGEST_LEAP, 0.75 * jnp.linalg.norm(x))
        factor = jnp.minimum(ratio / gap, longest / size)
        moved = x + jnp.where(aligned, factor, 0) * later
        return jnp.maximum(moved, x / 2) if positive else moved

    def advance(carry: tuple) -> tuple:
        x, _, count, stride, left = carry
        new_stage = count % _LEAPS_PER_STAGE == 0
        longer = jnp.clip(left // _STEPS_PER_STRIDE, 1, jnp.where(count == 0, 2, 4 * stride))
        stride = jnp.where(new_stage, longer, stride)
        moved = leap(x, stride)
        return moved, jnp.linalg.norm(moved - x), count + 1, stride, left - 4 * stride

    def unfinished(carry: tuple) -> Array:
        _, change, count, _, left = carry
        return (change >= tolerance) & ((left > 0) | (count % _LEAPS_PER_STAGE > 0) | (count == 0))

    left = jnp.asarray(max_steps, int)
    first = flat, jnp.full((), jnp.inf, flat.dtype), 0 * left, 0 * left, left
    x, change, *_ = jax.lax.while_loop(unfinished, advance, first)
    return unflatten(x), change < tolerance
