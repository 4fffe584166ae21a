"""Iterate the cavity map to its limit, without critical slowing down.

Newton's method would as readily converge to an unstable state. Here, plain steps alternate with
leaps over very many steps of the linearised map, which go only where the iteration itself would.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsparse._base import checks
from jaxsparse.theory.equilibrium.grid import CavityMap
from jaxsparse.theory.one_type import degree_law

T = TypeVar("T", bound=tuple)

_STEPS_PER_ROUND = 64
"""They cost about as much as the linearisation that ends the round."""
_BRISK = 0.75
"""While two steps shrink the change by this factor, going on is cheaper than leaping."""
_SAFELY_STABLE = 0.9
"""No change of grid takes a spectral radius from here to 1."""
_ENOUGH_FOR_AN_ERROR = 1e-9
"""A second grid only gives an error, which is 1e-8 or more. So its law need be no stiller."""
_LONGEST_LEAP = 1.0
"""In total mass moved. It takes a sharp peak about half a cell."""
_DECIDED = 12.0
"""A map is stable, or unstable, once the logarithm of a power's norm is this far from zero."""


class Limit(NamedTuple):
    """Where an iteration ended."""

    biases: Float[Array, " node"]
    """At odd times."""
    moments: Float[Array, "2 3"]
    """`CavityMap.moments`, at even and at odd times."""
    growth: Float[Array, "2"]
    """The spectral radii of `CavityMap.linearised`."""
    reached: Bool[Array, ""]

    @classmethod
    def unknown(cls, biases: Float[Array, " node"]) -> "Limit":
        return cls(biases, jnp.zeros((2, 3)), jnp.full(2, jnp.inf, float), jnp.array(False))


class Guidance(NamedTuple):
    """What is known of an iteration beforehand."""

    symmetric: Bool[Array, ""]
    """Whether to keep the law symmetric, so that rounding cannot choose a sign."""
    capture: Float[Array, ""]
    """A law whose mean square, in cells, is below this is taken for the paramagnet."""
    goal: Float[Array, " node"]
    """Infinite, or else a known limit. Then only `reached` counts: whether it is that one."""
    growth: Float[Array, "2"]
    """Infinite, or else the limit's `growth` on another grid, to stand in if it is safely small."""

    @property
    def has_no_slow_mode(self) -> Bool[Array, ""]:
        return self.growth[0] < _SAFELY_STABLE


class _Steps(NamedTuple):
    """The end of a run of plain steps."""

    more: Bool[Array, ""]
    taken: Int[Array, ""]
    laws: tuple[Array, Array, Array]
    """The last three, of which the first and the last are at odd times."""
    moved: Float[Array, ""]
    """The mass that the last two steps moved."""
    moved_earlier: Float[Array, ""]
    """The same, one step before."""
    to_goal: Float[Array, ""]
    spread: Float[Array, ""]


def _negligible(cavity: CavityMap, guidance: Guidance) -> Array:
    """The mass that two steps may move in a law that stands still."""
    rounding = max(1e-13, checks.rounding_unit() * (32 + degree_law(cavity.model).k_max))
    return jnp.where(guidance.has_no_slow_mode, max(rounding, _ENOUGH_FOR_AN_ERROR), rounding)


def _near() -> float:
    """Two laws that differ by less mass are one state."""
    return checks.rounding_unit() ** 0.25


def _plain_steps(cavity: CavityMap, start: Array, guidance: Guidance, most: Array) -> _Steps:
    """An even number of steps: a round of them, or fewer if they arrive, or more if brisk."""
    cells = jnp.arange(start.size, dtype=float) - start.size // 2
    paramagnet = (cells == 0).astype(float)
    negligible = _negligible(cavity, guidance)

    def step(done: _Steps) -> _Steps:
        _, older, last = done.laws
        new = cavity.step(last)
        new = jnp.where(guidance.symmetric, (new + new[::-1]) / 2, new)
        new = jnp.where(abs(done.spread) < guidance.capture, paramagnet, new)
        moved, to_goal, spread = _sums(abs(new - older), abs(new - guidance.goal), new * cells**2)

        count = done.taken + 1
        under_way = (moved > negligible) & (to_goal > 4 * _near()) & (count < most)
        worthwhile = (count < _STEPS_PER_ROUND) | (moved < _BRISK * done.moved_earlier)
        more = (under_way & worthwhile) | (count % 2 == 1)
        return _Steps(more, count, (older, last, new), moved, done.moved, to_goal, spread)

    far = jnp.array(jnp.inf, float)
    first = _Steps(jnp.array(True), jnp.zeros((), int), (start,) * 3, far, far, far, far)
    return _repeat(step, first)


def _leap(
    cavity: CavityMap, sums: Array, change: Array, symmetric: Array
) -> tuple[Array, Array, Float[Array, "2"]]:
    """By the linearised map: a safe leap, the whole distance left, and the spectral radii."""
    matrices = cavity.linearised(sums)
    # A symmetric law leaps without its odd modes. Its replica symmetry is known exactly, so the
    # map that leaves them out takes the place of the replicas' map.
    without_odd_modes = (matrices[:1] + matrices[:1, :, ::-1]) / 2
    replaced = symmetric & (jnp.arange(2) == 1)[:, None, None]
    powers = _extrapolate(jnp.where(replaced, without_odd_modes, matrices), change)
    leap, distance = (jnp.where(symmetric, x[1], x[0]) for x in (powers.leap, powers.reach))
    return leap, distance, jnp.exp(powers.rate)


def iterate(cavity: CavityMap, start: Array, guidance: Guidance, max_steps: Array) -> Limit:
    """The limit of the iteration from the biases `start`, which are those of an odd time."""
    negligible = _negligible(cavity, guidance)

    def one_round(carry: tuple) -> tuple:
        _, left, moved_before, limit = carry
        steps = _plain_steps(cavity, limit.biases, guidance, left)
        earlier, even, odd = steps.laws
        sums = cavity.sums(jnp.stack([even, odd]))
        # Many inputs add more rounding, which shows as a change that has stopped shrinking.
        stalled = (steps.moved <= 1000 * negligible) & (2 * steps.moved > moved_before)
        still = (steps.moved <= negligible) | stalled

        # A law may stand still and yet be far from its limit, if some mode is very slow.
        at_goal = steps.to_goal <= 4 * _near()
        leap, distance, growth = jax.lax.cond(
            at_goal | (still & guidance.has_no_slow_mode),
            lambda: (jnp.zeros_like(odd), jnp.zeros(()), guidance.growth),
            lambda: _leap(cavity, sums, odd - earlier, guidance.symmetric),
        )
        converged = still & (distance <= _near())

        left -= jnp.maximum(steps.taken, _STEPS_PER_ROUND)
        more = ~at_goal & ~converged & (left > 0) & jnp.isfinite(steps.moved)
        biases = jnp.where(converged, odd, earlier + leap)
        reached = jnp.where(jnp.isinf(guidance.goal[0]), converged, at_goal)
        return more, left, steps.moved, Limit(biases, cavity.moments(sums), growth, reached)

    first = jnp.array(True), max_steps, jnp.array(jnp.inf, float), Limit.unknown(start)
    return _repeat(one_round, first)[-1]


class _Powers(NamedTuple):
    """Linear maps to the power `steps`, as exp(scale) * matrix, and what they make of a change."""

    undecided: Bool[Array, ""]
    steps: Float[Array, ""]
    matrix: Float[Array, "map node node"]
    scale: Float[Array, " map"]
    rate: Float[Array, " map"]
    """The logarithm of the spectral radius."""
    total: Float[Array, "map node"]
    """The change, summed over the steps."""
    reach: Float[Array, " map"]
    """The size of that sum."""
    leap: Float[Array, "map node"]
    """The last such sum that was short enough to trust."""


def _extrapolate(matrices: Array, change: Array) -> _Powers:
    """Square some linear maps until the powers of each have clearly decayed or grown."""

    def double(old: _Powers) -> _Powers:
        # The sum over twice the steps is the old sum, plus its image under the old power.
        image = jnp.einsum("ku,kuv->kv", old.total, old.matrix, precision="highest")
        total = old.total + jnp.exp(jnp.minimum(old.scale, _DECIDED))[:, None] * image
        reach = abs(total).sum(axis=1)
        short = (reach <= _LONGEST_LEAP) & (old.scale < _DECIDED)
        leap = jnp.where(short[:, None], total, old.leap)

        squared = jnp.matmul(old.matrix, old.matrix, precision="highest")
        size = abs(squared).sum(axis=(1, 2)) + np.finfo(squared.dtype).tiny
        gained = old.scale + jnp.log(size)
        matrix, scale = squared / size[:, None, None], old.scale + gained

        rounding_decides = old.steps >= checks.rounding_unit() ** -0.8
        more = (abs(scale) < _DECIDED).any() & ~rounding_decides
        more |= old.steps < 4  # The first powers say more of the norm than of the spectrum.
        return _Powers(more, 2 * old.steps, matrix, scale, gained / old.steps, total, reach, leap)

    zeros, changes = jnp.zeros(len(matrices)), jnp.stack([change] * len(matrices))
    first = _Powers(jnp.array(True), jnp.ones(()), matrices, zeros, zeros, changes, zeros, changes)
    return _repeat(double, first)


def _repeat(body: Callable[[T], T], first: T) -> T:
    """Apply `body` for as long as the first item that it returns is true."""
    return jax.lax.while_loop(lambda carry: carry[0], body, first)


def _sums(*arrays: Array) -> tuple[Array, ...]:
    """The sums of vectors. XLA compiles several as one kernel, and each single one as three."""
    zeros = (jnp.zeros(()),) * len(arrays)
    return jax.lax.reduce(arrays, zeros, lambda a, b: tuple(map(jnp.add, a, b)), [0])
