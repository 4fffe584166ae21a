"""The law of the summed input paths, mixed over the number of inputs."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jaxsparse.theory.star import bases, kronecker
from jaxsparse.theory.star.polynomials import polynomial, power

_MOST_UNROLLED = 11
"""Each input on a growing grid is compiled on its own, which pays only for a few."""


def generating(shares: Float[Array, " k"], inputs: range, z: Array) -> Array:
    """sum of shares[k] z^k over k in `inputs`."""
    coefficients = shares[inputs.start : inputs.stop : inputs.step]
    return power(z, inputs.start) * polynomial(coefficients, power(z, inputs.step))


def terms(shares: Float[Array, " k"], inputs: range, z: Array, separate: bool) -> Array:
    """The terms of `generating` along a new first axis if `separate`, and otherwise their sum."""
    if not separate or len(inputs) == 1:
        return generating(shares, inputs, z)[None]
    leap = power(z, inputs.step)
    coefficients = shares[inputs.start : inputs.stop : inputs.step].astype(z.dtype)
    first = power(z, inputs.start)
    return jax.lax.scan(lambda last, share: (last * leap, share * last), first, coefficients)[1]


def path_factors(basis: bases.Basis, axes: int) -> list[Inexact[Array, "bond _path _point"]]:
    """The factors for `kronecker.spread`. A real result needs only half of the first axis."""
    factors = [basis.factors()] * axes
    if isinstance(basis, bases.Waves):
        factors[0] = bases.upper_half(factors[0])
    blocks = kronecker.blocks(axes, factors[-1].shape[-1])
    return [kronecker.merge([factors[axis] for axis in block]) for block in blocks]


def grid_grows(inputs: range) -> bool:
    """Whether `convolve` enlarges its grid with each input, in place of one loop on the last."""
    return len(inputs) == 1 and inputs[0] <= _MOST_UNROLLED


def convolve(
    law: Float[Array, " path"], shares: Float[Array, "table k"], inputs: range
) -> Float[Array, "table point"]:
    """The mixture of convolution powers of a law of ±1 paths, by sums of positive terms alone."""
    axes, size = law.size.bit_length() - 1, inputs[-1] + 1
    if grid_grows(inputs):
        counts = jnp.ones(1)
        for done in range(inputs[0]):
            counts = _add_input(counts, law, done + 1, grow=True)
        return shares[:, inputs[0], None] * counts[None, :]

    diagonal = sum(size**axis for axis in range(axes))
    used = jnp.zeros(size).at[inputs.start :: inputs.step].set(1)

    @jax.checkpoint
    def include(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        counts, total = carry
        centred = jnp.roll(counts, (size - 1 - k) // 2 * diagonal)
        total += used[k] * shares[:, k, None] * centred[None, :]
        return (_add_input(counts, law, size, grow=False), total), None

    start = jnp.zeros(size**axes).at[0].set(1), jnp.zeros((len(shares), size**axes))
    return jax.lax.scan(include, start, jnp.arange(size))[0][1]


def _add_input(counts: Array, law: Array, size: int, *, grow: bool) -> Array:
    """One more convolution, from a grid of side `size` to one of the same or the next size."""
    x = law[:, None] * counts[None, :]
    axes, extra = law.size.bit_length() - 1, int(grow)
    keep = (0, 0, 0)
    for axis in range(axes):
        down, up = x.reshape(2, -1, size, size ** (axes - 1 - axis))
        x = jax.lax.pad(down, 0.0, (keep, (0, extra, 0), keep))
        x += jax.lax.pad(up, 0.0, (keep, (1, extra - 1, 0), keep))
    return x.ravel()
