"""Roots of a scalar function: scan an interval, then close in on one change of sign.

optimistix's only bracketing solver is bisection, which raises on a bad bracket and takes about six
times as many evaluations as Chandrupatla's method, used here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks

_MOST_REFINEMENTS = 200
_MOST_SCANS = 6

Trusted = Callable[[Array], tuple[Array, Array]]


class Root(NamedTuple):
    """What a search saw. Without a root, `x` is a placeholder within the interval."""

    x: Array
    found: Array
    several: Array
    """The scan saw more than one change of sign."""
    jump: Array
    """The function changes sign without passing through zero."""
    unresolved: Array
    """The function could not be evaluated where it mattered."""
    marginal: Array
    """The function reaches zero to within its noise, but does not pass it."""
    positive: Array
    """The function is positive throughout."""


def find_root(
    function: Callable[[Array], Any],
    low: ArrayLike,
    high: ArrayLike,
    *,
    points: int = 2,
    scale: ArrayLike | None = None,
    prefer: ArrayLike | None = None,
    noise: float | None = None,
    exhaustive: bool = True,
) -> Root:
    """The first root on the way from `low` to `high`. Not differentiable: see `implicit`.

    Args:
        function: of order one. It gives NaN where it fails, or else a pair (estimate, trusted):
            an untrusted estimate may steer the search, but is never accepted as a root.
        low: where the scan starts.
        high: where it ends; it may lie below `low`.
        points: the size of the scan. Two are enough for a monotonic function. With more, a scan
            without a change of sign is repeated around the point nearest to zero.
        scale: space the scan evenly in x / (scale + |x|), which allows infinite ends.
        prefer: take the first root past this point or, failing that, the last one before it.
        noise: values up to this are too near zero for their sign to count.
        exhaustive: if False, stop scanning at the first change of sign.
    """
    noise = 64 * checks.rounding_unit() if noise is None else noise
    ends = jnp.asarray(low, float), jnp.asarray(high, float)
    first, last = (_squeeze(end, scale) for end in ends)

    def position(u: Array) -> Array:
        x = u if scale is None else scale * u / (1 - abs(u))
        return jnp.clip(x, jnp.minimum(*ends), jnp.maximum(*ends))

    @jax.jit
    def evaluate(u: Array) -> tuple[Array, Array]:
        result = function(position(u))
        value, trusted = result if isinstance(result, tuple) else (result, True)
        return value, trusted & ~jnp.isnan(value)

    grid, values, trusted = _scan(evaluate, first, last, points, noise, exhaustive)
    changes = _changes(values, noise)
    cell = jnp.argmax(changes)
    if prefer is not None:
        past = changes & ((grid[1:] - _squeeze(jnp.asarray(prefer), scale)) * (last - first) > 0)
        cell = jnp.where(past.any(), jnp.argmax(past), points - 2 - jnp.argmax(changes[::-1]))

    crossed = changes.any()
    sides = [(grid[i], values[i], trusted[i]) for i in (cell, cell + 1)]
    u, value, sound = _refine(evaluate, _Point(*sides[0]), _Point(*sides[1]), crossed, noise)
    zero = abs(value) <= noise**0.5
    return Root(
        x=position(jnp.where(crossed, u, (first + last) / 2)),
        found=crossed & sound & zero,
        several=changes.sum() > 1,
        jump=crossed & sound & ~zero,
        unresolved=jnp.where(crossed, ~sound, ~trusted.all()),
        marginal=~crossed & (abs(values) <= noise).any(),
        positive=(values > noise).all(),
    )


def _squeeze(x: Array, scale: ArrayLike | None) -> Array:
    return x if scale is None else jnp.where(jnp.isinf(x), jnp.sign(x), x / (scale + abs(x)))


def _changes(values: Array, noise: float) -> Array:
    """Where the sign changes. Noise is not positive, so rounding alone never makes a root."""
    above, below = values > noise, values <= noise
    return (above[:-1] & below[1:]) | (below[:-1] & above[1:])


def _scan(
    evaluate: Trusted, first: Array, last: Array, points: int, noise: float, exhaustive: bool
) -> tuple[Array, Array, Array]:
    """A grid, the values on it, and whether each is trusted."""

    def sweep(grid: Array) -> tuple[Array, Array]:
        if exhaustive:
            return jax.lax.map(evaluate, grid)

        def visit(carry: tuple) -> tuple:
            index, values, trusted = carry
            value, sound = evaluate(grid[index])
            return index + 1, values.at[index].set(value), trusted.at[index].set(sound)

        def unfinished(carry: tuple) -> Array:
            return (carry[0] < points) & ~_changes(carry[1], noise).any()

        return jax.lax.while_loop(unfinished, visit, (0, *blank))[1:]

    blank = jnp.full(points, jnp.nan), jnp.ones(points, bool)
    grid = jnp.linspace(first, last, points)
    if points == 2:
        return grid, *sweep(grid)

    def rescan(carry: tuple) -> tuple:
        count, _, grid, (_, _, earlier) = carry
        values, trusted = sweep(grid)
        # Two roots, or a root and the edge of what can be evaluated, may share one cell.
        nearest = jnp.argmin(jnp.nan_to_num(abs(values), nan=jnp.inf))
        more = ~_changes(values, noise).any() & (nearest > 0) & (nearest < points - 1)
        more &= abs(values[nearest]) < abs(values[-1]) - noise
        more |= ~_changes(values, noise).any() & (nearest > 0) & jnp.isnan(values[-1])
        closer = jnp.linspace(grid[nearest - 1], grid[nearest + 1], points)
        doubted = ~earlier.all() & ~_changes(values, noise).any()
        return count + 1, more, closer, (grid, values, trusted & ~doubted)

    scans = _MOST_SCANS if exhaustive else 2
    start = 0, jnp.array(True), grid, (grid, *blank)
    return jax.lax.while_loop(lambda carry: carry[1] & (carry[0] < scans), rescan, start)[3]


class _Point(NamedTuple):
    x: Array
    value: Array
    trusted: Array


def _either(condition: Array, one: _Point, other: _Point) -> _Point:
    return _Point(*(jnp.where(condition, *pair) for pair in zip(one, other, strict=True)))


def _refine(evaluate: Trusted, a: _Point, b: _Point, active: Array, noise: float) -> _Point:
    """Inverse quadratic interpolation where it is safe, and bisection elsewhere."""
    good_enough = max(noise / 1024, 2 * checks.rounding_unit())
    floor = checks.rounding_unit() * abs(b.x - a.x)

    def best(a: _Point, b: _Point) -> _Point:
        return _either(abs(b.value) < abs(a.value), b, a)

    def least_step(a: _Point, b: _Point) -> Array:
        return checks.rounding_unit() * (abs(a.x) + floor) / abs(b.x - a.x)

    def unfinished(carry: tuple) -> Array:
        count, a, b, _ = carry
        open_ = (a.value * b.value < 0) & (least_step(a, b) < 0.5)
        return active & open_ & (abs(best(a, b).value) > good_enough) & (count < _MOST_REFINEMENTS)

    def step(carry: tuple) -> tuple:
        count, a, b, fraction = carry
        least = least_step(a, b)
        x = a.x + jnp.clip(fraction, least, 1 - least) * (b.x - a.x)
        new = _Point(x, *evaluate(x))
        same_side = (new.value > 0) == (a.value > 0)
        a, b, c = new, _either(same_side, b, a), _either(same_side, a, b)
        span, rise = (a.x - b.x) / (c.x - b.x), (a.value - b.value) / (c.value - b.value)
        safe = (rise**2 < span) & ((1 - rise) ** 2 < 1 - span)
        towards_b = a.value / (b.value - a.value) * c.value / (b.value - c.value)
        towards_c = a.value / (c.value - a.value) * b.value / (c.value - b.value)
        fraction = towards_b + (c.x - a.x) / (b.x - a.x) * towards_c
        return count + 1, a, b, jnp.where(safe, fraction, 0.5)

    _, a, b, _ = jax.lax.while_loop(unfinished, step, (0, a, b, a.value / (a.value - b.value)))
    return best(a, b)
