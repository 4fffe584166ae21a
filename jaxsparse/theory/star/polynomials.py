"""Generating functions: polynomials with real coefficients, at many points of the unit disk."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

_LONGEST_HORNER = 32
"""Horner's rule is unrolled into one pass over memory, which compiles quickly up to here."""


def power(z: Array, exponent: int | Int[Array, ""], largest: int = 0) -> Array:
    """z ** exponent by squaring, smooth at z = 0. A traced exponent is at most `largest`."""
    if isinstance(exponent, int):
        return jax.lax.integer_pow(z, exponent)
    result = jnp.ones_like(z)
    for bit in range(largest.bit_length()):
        result = jnp.where((exponent >> bit) & 1 == 1, result * z, result)
        z = z * z
    return result


def polynomial(coefficients: Float[Array, " term"], z: Inexact[Array, "*points"]) -> Array:
    """sum_i coefficients[i] z^i."""
    terms = coefficients.size
    if terms <= _LONGEST_HORNER:
        coefficients = coefficients.astype(z.dtype)
        total = jnp.full_like(z, coefficients[-1])
        for index in reversed(range(terms - 1)):
            total = total * z + coefficients[index]
        return total

    # Paterson and Stockmeyer's scheme leaves nearly all the work to one matrix product.
    width = 2 ** math.ceil(math.log2(terms) / 2)
    blocks = jnp.pad(coefficients, (0, -terms % width)).reshape(-1, width)
    leap, powers = jax.lax.scan(
        lambda last, _: (last * z.ravel(), last), jnp.ones(z.size, z.dtype), length=width
    )
    real, imaginary = (
        jnp.matmul(blocks, part, precision="highest") for part in (powers.real, powers.imag)
    )
    total, _ = jax.lax.scan(
        lambda total, block: (total * leap + jax.lax.complex(*block), None),
        jnp.zeros_like(leap),
        (real, imaginary),
        reverse=True,
    )
    return total.reshape(z.shape)


def polynomial_work(terms: int) -> float:
    """Floating-point operations per complex point, weighted by how fast each kind runs."""
    return 16 * terms if terms <= _LONGEST_HORNER else 64 * math.sqrt(terms) + 2 * terms


def polynomial_arrays(terms: int) -> float:
    """How many more real arrays of the points' size `polynomial` holds than Horner's rule would."""
    return 0.0 if terms <= _LONGEST_HORNER else 4 * math.sqrt(terms)
