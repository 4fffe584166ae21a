"""Iterate the cavity map to its limit, without critical slowing down.

Newton's method would as readily converge to an unstable state. Here, plain steps alternate with
leaps over very many steps of the linearised map, which go only where the iteration itself would.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks
from jaxsparse.theory.equilibrium.grid import CavityMap
from jaxsparse.theory.one_type import degree_law

T = TypeVar("T", bound=tuple)

_STEPS_PER_ROUND = 64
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


def iterate(
    cavity: CavityMap, start: Array, goal: Array, symmetric: Array, capture: Array, max_steps: Array
) -> Limit:
    """The limit of the iteration from the biases `start`, which are those of an odd time.

    Args:
        cavity: the map.
        start: a law of biases.
        goal: infinite, or else a known limit. Then only `reached` counts: whether it is that one.
        symmetric: whether to keep the law symmetric, so that rounding cannot choose a sign.
        capture: a law whose mean square, in cells, is below this is taken for the paramagnet.
        max_steps: the most steps to take.
    """
    rounding = checks.rounding_unit()
    noise, near = max(1e-13, rounding * (32 + degree_law(cavity.model).k_max)), rounding**0.25
    cells = jnp.arange(start.size, dtype=float) - start.size // 2
    yes, no, far = jnp.array(True), jnp.array(False), jnp.array(jnp.inf, float)

    def one_round(carry: tuple) -> tuple:
        _, left, moved_before, limit = carry

        def step(carry: tuple) -> tuple:
            _, count, (_, older, last), (_, _, spread) = carry
            new = cavity.step(last)
            new = jnp.where(symmetric, (new + new[::-1]) / 2, new)
            new = jnp.where(abs(spread) < capture, (cells == 0).astype(float), new)
            sizes = _sums(abs(new - older), abs(new - goal), new * cells**2)
            more = (sizes[0] > noise) & (sizes[1] > 4 * near)
            more &= count + 1 < jnp.minimum(left, _STEPS_PER_ROUND)
            return more | (count % 2 == 0), count + 1, (older, last, new), sizes

        first = yes, 0, (limit.biases,) * 3, (far,) * 3
        _, _, (earlier, even, odd), (moved, to_goal, _) = _repeat(step, first)

        def examine() -> tuple[Array, Limit]:
            sums = cavity.sums(jnp.stack([even, odd]))
            matrices = cavity.linearised(sums)
            # A symmetric law leaps without its odd modes. Its replica symmetry is known exactly.
            mirrored = (matrices[:1] + matrices[:1, :, ::-1]) / 2
            replaced = symmetric & (jnp.arange(2) == 1)[:, None, None]
            powers = _extrapolate(jnp.where(replaced, mirrored, matrices), odd - earlier)
            leap, rest = (jnp.where(symmetric, x[1], x[0]) for x in (powers.leap, powers.reach))
            # Many inputs add more rounding, which shows as a change that has stopped shrinking.
            stalled = (moved <= 1000 * noise) & (2 * moved > moved_before)
            converged = ((moved <= noise) | stalled) & (rest <= near)
            biases = jnp.where(converged, odd, earlier + leap)
            more = ~converged & (left > _STEPS_PER_ROUND) & jnp.isfinite(moved)
            reached = converged & jnp.isinf(goal[0])
            return more, Limit(biases, cavity.moments(sums), jnp.exp(powers.rate), reached)

        more, limit = jax.lax.cond(
            to_goal <= 4 * near, lambda: (no, limit._replace(reached=yes)), examine
        )
        return more, left - _STEPS_PER_ROUND, moved, limit

    blank = Limit(start, jnp.zeros((2, 3)), jnp.zeros(2), no)
    return _repeat(one_round, (yes, max_steps, far, blank))[-1]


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
        later = jnp.einsum("ku,kuv->kv", old.total, old.matrix, precision="highest")
        total = old.total + jnp.exp(jnp.minimum(old.scale, _DECIDED))[:, None] * later
        reach = abs(total).sum(axis=1)
        short = (reach <= _LONGEST_LEAP) & (old.scale < _DECIDED)
        leap = jnp.where(short[:, None], total, old.leap)
        squared = jnp.matmul(old.matrix, old.matrix, precision="highest")
        size = abs(squared).sum(axis=(1, 2)) + np.finfo(squared.dtype).tiny
        gained = old.scale + jnp.log(size)
        matrix, scale = squared / size[:, None, None], old.scale + gained
        more = (abs(scale) < _DECIDED).any() & (old.steps < checks.rounding_unit() ** -0.8)
        more |= old.steps < 4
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
