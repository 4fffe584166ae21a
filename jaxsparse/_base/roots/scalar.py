"""Roots of a scalar function: scan an interval, then close in on one change of sign.

Why not optimistix: its only bracketing solver is bisection, which raises on a bad bracket and takes
about six times as many evaluations as Chandrupatla's method, used here.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks

T = TypeVar("T")

_MOST_REFINEMENTS = 200
"""Several times the 53 halvings that reach the rounding of float64."""
_MOST_SCANS = 6
"""Each is 16 times closer than the last, with 33 points, so six resolve 1e-7 of the interval."""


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
    rising: Array
    """The function increases with x at the root."""
    extra: tuple = ()
    """Whatever else the function gave at `x`, if that is a root."""


def find_root(
    function: Callable[[Array], Array | tuple],
    low: ArrayLike,
    high: ArrayLike,
    *,
    points: int = 2,
    scale: ArrayLike | None = None,
    prefer: ArrayLike | None = None,
    noise: float | None = None,
    exhaustive: bool = True,
) -> Root:
    """The first `Root` on the way from `low` to `high`. Not differentiable: see `implicit`.

    The scan and the refinement share one loop, so that `function` is compiled only once.

    Args:
        function: of order one. It gives NaN where it fails, or else (estimate, trusted, *extra):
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
    first, last = (squeezed(end, scale) for end in ends)

    def position(u: Array) -> Array:
        return jnp.clip(unsqueezed(u, scale), jnp.minimum(*ends), jnp.maximum(*ends))

    @jax.jit
    def evaluate(u: Array) -> tuple[_Evaluated, tuple]:
        result = function(position(u))
        value, trusted, *extra = result if isinstance(result, tuple) else (result, True)
        return _Evaluated(u, value, trusted & ~jnp.isnan(value)), tuple(extra)

    def bracket_of(scan: _SignScan) -> _Bracket:
        changes = _changes(scan.values, noise)
        cell = jnp.argmax(changes)
        if prefer is not None:
            ahead = (scan.grid[1:] - squeezed(jnp.asarray(prefer, float), scale)) * (last - first)
            past = changes & (ahead > 0)
            cell = jnp.where(past.any(), jnp.argmax(past), points - 2 - jnp.argmax(changes[::-1]))
        a, b = (_Evaluated(scan.grid[i], scan.values[i], scan.trusted[i]) for i in (cell, cell + 1))
        floor = checks.rounding_unit() * abs(b.x - a.x)
        return _Bracket(a, b, a.value / (a.value - b.value), floor, jnp.zeros((), int))

    def advance(hunt: _Hunt) -> _Hunt:
        point, extra = evaluate(hunt.next)
        was_scanning = hunt.scan.open
        scan = _either(was_scanning, hunt.scan.after(point, noise, exhaustive), hunt.scan)
        bracket = _either(hunt.narrowing, hunt.bracket.after(point), hunt.bracket)
        bracket = _either(was_scanning, bracket_of(scan), bracket)

        crossed = ~scan.open & _changes(scan.values, noise).any()
        narrowing = crossed & bracket.is_open(noise)
        following = jnp.where(narrowing, bracket.trial(), bracket.best().x)
        # The last call must be at the root, to leave its extras.
        again = crossed & (following != hunt.next) & ~jnp.isnan(hunt.next) & bool(extra)
        following = jnp.where(scan.open, scan.grid[scan.filled], following)
        return _Hunt(scan.open | narrowing | again, following, scan, bracket, narrowing, extra)

    yes, zero = jnp.array(True), jnp.zeros((), int)
    nowhere = _Evaluated(first, first, yes)
    start = _Hunt(
        goes_on=yes,
        next=first,
        scan=_SignScan(jnp.linspace(first, last, points), *_blank(points), zero, zero, yes, yes),
        bracket=_Bracket(nowhere, nowhere, first, first, zero),
        narrowing=~yes,
        extra=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), evaluate.eval_shape(first)[1]),
    )
    end = jax.lax.while_loop(lambda hunt: hunt.goes_on, advance, start)
    scan, bracket = end.scan, end.bracket

    changes = _changes(scan.values, noise)
    crossed = changes.any()
    u, value, sound = bracket.best()
    vanishes = abs(value) <= noise**0.5  # Generous, since a steep function cannot get nearer.
    return Root(
        x=position(jnp.where(crossed, u, (first + last) / 2)),
        found=crossed & sound & vanishes,
        several=jnp.count_nonzero(changes) > 1,
        jump=crossed & sound & ~vanishes,
        unresolved=jnp.where(crossed, ~sound, ~scan.all_trusted),
        marginal=~crossed & (abs(scan.values) <= noise).any(),
        positive=(scan.values > noise).all(),
        rising=(bracket.b.value - bracket.a.value) * (bracket.b.x - bracket.a.x) > 0,
        extra=end.extra,
    )


def unsqueezed(u: Array, scale: ArrayLike | None) -> Array:
    """The inverse of `squeezed`."""
    return u if scale is None else scale * u / (1 - abs(u))


def squeezed(x: Array, scale: ArrayLike | None) -> Array:
    """x / (scale + |x|), which brings infinity to 1. Without a scale it is x."""
    return x if scale is None else jnp.where(jnp.isinf(x), jnp.sign(x), x / (scale + abs(x)))


def _changes(values: Array, noise: float) -> Array:
    """Where the sign changes. Noise is not positive, so rounding alone never makes a root."""
    above, below = values > noise, values <= noise
    return (above[:-1] & below[1:]) | (below[:-1] & above[1:])


def _either(condition: Array, one: T, other: T) -> T:
    return jax.tree.map(lambda x, y: jax.lax.select(condition, x, y), one, other)


def _blank(points: int) -> tuple[Array, Array]:
    return jnp.full(points, jnp.nan, float), jnp.ones(points, bool)


class _Evaluated(NamedTuple):
    x: Array
    value: Array
    trusted: Array


class _SignScan(NamedTuple):
    """A grid with `filled` values so far, after `rounds` coarser ones without a change of sign."""

    grid: Array
    values: Array
    trusted: Array
    filled: Array
    rounds: Array
    all_trusted: Array
    open: Array

    def after(self, point: _Evaluated, noise: float, exhaustive: bool) -> "_SignScan":
        """The scan with one more point; or a closer one, if this one has ended in doubt."""
        points = len(self.grid)
        here = jnp.arange(points) == self.filled
        values = jnp.where(here, point.value, self.values)
        crossed = _changes(values, noise).any()
        scan = self._replace(
            values=values,
            trusted=jnp.where(here, point.trusted, self.trusted),
            filled=self.filled + 1,
            all_trusted=self.all_trusted & point.trusted,
            open=(self.filled < points - 1) & (exhaustive | ~crossed),
        )
        if points == 2:
            return scan
        # Two roots, or a root and the edge of what can be evaluated, may share one cell.
        nearest = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, abs(values)))
        dips = (nearest < points - 1) & (abs(values[nearest]) < abs(values[-1]) - noise)
        doubt = ~scan.open & ~crossed & (nearest > 0) & (dips | jnp.isnan(values[-1]))
        grid = jnp.linspace(self.grid[nearest - 1], self.grid[nearest + 1], points)
        closer = _SignScan(
            grid, *_blank(points), 0 * self.filled, self.rounds + 1, scan.all_trusted, doubt
        )
        return _either(doubt & (closer.rounds < (_MOST_SCANS if exhaustive else 2)), closer, scan)


class _Bracket(NamedTuple):
    """Two points around a root, and the `fraction` of the way from a to b at which to look next."""

    a: _Evaluated
    b: _Evaluated
    fraction: Array
    floor: Array
    rounds: Array

    def best(self) -> _Evaluated:
        return _either(abs(self.b.value) < abs(self.a.value), self.b, self.a)

    def _least_step(self) -> Array:
        return checks.rounding_unit() * (abs(self.a.x) + self.floor) / abs(self.b.x - self.a.x)

    def is_open(self, noise: float) -> Array:
        # The noise is a cautious bound, so go on well below it where rounding allows.
        good_enough = max(noise / 1024, 2 * checks.rounding_unit())
        wide = (self.a.value * self.b.value < 0) & (self._least_step() < 0.5)
        return wide & (abs(self.best().value) > good_enough) & (self.rounds < _MOST_REFINEMENTS)

    def trial(self) -> Array:
        least = self._least_step()
        return self.a.x + jnp.clip(self.fraction, least, 1 - least) * (self.b.x - self.a.x)

    def after(self, new: _Evaluated) -> "_Bracket":
        """Inverse quadratic interpolation where it is safe, and bisection elsewhere."""
        same_side = (new.value > 0) == (self.a.value > 0)
        a, (b, c) = new, _either(same_side, (self.b, self.a), (self.a, self.b))
        span, rise = (a.x - b.x) / (c.x - b.x), (a.value - b.value) / (c.value - b.value)
        safe = (rise**2 < span) & ((1 - rise) ** 2 < 1 - span)
        towards_b = a.value / (b.value - a.value) * c.value / (b.value - c.value)
        towards_c = a.value / (c.value - a.value) * b.value / (c.value - b.value)
        fraction = towards_b + (c.x - a.x) / (b.x - a.x) * towards_c
        return _Bracket(a, b, jnp.where(safe, fraction, 0.5), self.floor, self.rounds + 1)


class _Hunt(NamedTuple):
    """The state of the one loop, which first scans and then narrows a bracket."""

    goes_on: Array
    next: Array
    scan: _SignScan
    bracket: _Bracket
    narrowing: Array
    extra: tuple
