"""Iterate the cavity map to its limit, without critical slowing down.

Newton's method would as readily converge to an unstable state. Here, plain steps alternate with
leaps over very many steps of the linearised map, which go only where the iteration itself would.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks
from jaxsparse.theory.equilibrium.grid import CavityMap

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
    noise, near = max(1e-13, rounding * (32 + cavity.model.degrees.k_max)), rounding**0.25
    cells = jnp.arange(start.size, dtype=float) - start.size // 2
    yes, no = jnp.array(True), jnp.array(False)

    def one_round(carry: tuple) -> tuple:
        _, left, limit = carry

        def step(carry: tuple) -> tuple:
            _, count, (_, older, last), (_, _, spread) = carry
            new = cavity.step(last)
            new = jnp.where(symmetric, (new + new[::-1]) / 2, new)
            new = jnp.where(abs(spread) < capture, (cells == 0).astype(float), new)
            sizes = _sums(abs(new - older), abs(new - goal), new * cells**2)
            more = (sizes[0] > noise) & (sizes[1] > 4 * near)
            more &= count + 1 < jnp.minimum(left, _STEPS_PER_ROUND)
            return more | (count % 2 == 0), count + 1, (older, last, new), sizes

        first = yes, 0, (limit.biases,) * 3, (jnp.array(jnp.inf, float),) * 3
        _, _, (earlier, even, odd), (moved, to_goal, _) = _repeat(step, first)

        def examine() -> tuple[Array, Limit]:
            sums = jax.vmap(cavity.sums)(jnp.stack([even, odd]))
            matrices = cavity.linearised(sums)
            # A symmetric law leaps without its odd modes. Its replica symmetry is known exactly.
            mirrored = (matrices[:1] + matrices[:1, :, ::-1]) / 2
            matrices = jnp.where(
                symmetric & (jnp.arange(2) == 1)[:, None, None], mirrored, matrices
            )
            growth, leaps, ahead = _extrapolate(matrices, odd - earlier)
            leap, rest = (jnp.where(symmetric, x[1], x[0]) for x in (leaps, ahead))
            converged = (moved <= noise) & (rest <= near)
            biases = jnp.where(converged, odd, earlier + leap)
            more = ~converged & (left > _STEPS_PER_ROUND) & jnp.isfinite(moved)
            return more, Limit(biases, cavity.moments(sums), growth, converged & jnp.isinf(goal[0]))

        more, limit = jax.lax.cond(
            to_goal <= 4 * near, lambda: (no, limit._replace(reached=yes)), examine
        )
        return more, left - _STEPS_PER_ROUND, limit

    return _repeat(one_round, (yes, max_steps, Limit(start, jnp.zeros((2, 3)), jnp.zeros(2), no)))[
        2
    ]


def _extrapolate(matrices: Array, change: Array) -> tuple[Array, Array, Array]:
    """Square some linear maps until the powers of each have clearly decayed or grown.

    Returns:
        For each, its spectral radius; the sum of `change` over as many steps as one leap may take;
        and the size of that sum over all the steps.
    """

    def double(carry: tuple) -> tuple:
        # The map to the power `steps` is exp(scale) * power.
        _, steps, power, scale, total, leap, _, _ = carry
        later = jnp.einsum("ku,kuv->kv", total, power, precision="highest")
        total += jnp.exp(jnp.minimum(scale, _DECIDED))[:, None] * later
        ahead = _sums(abs(total), abs(total))[0]
        leap = jnp.where(
            (ahead <= _LONGEST_LEAP)[:, None] & (scale < _DECIDED)[:, None], total, leap
        )
        squared = jnp.matmul(power, power, precision="highest")
        flat = abs(squared).reshape(len(power), -1)
        size = _sums(flat, flat)[0] + np.finfo(flat.dtype).tiny
        gained = scale + jnp.log(size)
        more = (abs(scale + gained) < _DECIDED).any() & (steps < checks.rounding_unit() ** -0.8)
        power = squared / size[:, None, None]
        return (
            more | (steps < 4),
            2 * steps,
            power,
            scale + gained,
            total,
            leap,
            ahead,
            gained / steps,
        )

    zeros, changes = jnp.zeros(len(matrices)), jnp.stack([change] * len(matrices))
    first = jnp.array(True), jnp.ones(()), matrices, zeros, changes, changes, zeros, zeros
    *_, leaps, ahead, rates = _repeat(double, first)
    return jnp.exp(rates), leaps, ahead


def _repeat(body: Callable[[tuple], tuple], first: tuple) -> tuple:
    """Apply `body` for as long as the first item that it returns is true."""
    return jax.lax.while_loop(lambda carry: carry[0], body, first)


def _sums(*arrays: Array) -> tuple[Array, ...]:
    """Sums over the last axis. XLA compiles several as one kernel, and each single one as three."""
    zeros = (jnp.zeros(()),) * len(arrays)
    return jax.lax.reduce(
        arrays, zeros, lambda a, b: tuple(map(jnp.add, a, b)), [arrays[0].ndim - 1]
    )
