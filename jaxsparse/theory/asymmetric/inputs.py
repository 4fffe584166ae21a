"""The characteristic function z of one input at epsilon = 0, for one copy of the system or two.

An input with the bond J and the spin sigma adds J sigma to the field. At a point of a basis of
waves that is the factor exp(i x sigma), where the angle x is odd in J. Its mean is

    z = <cos x> + i m <sin x>

over the bond, if the input's mean spin is m. With several types, each source brings its own m. Two
copies with the angles x and y give x + y where their spins agree, and x - y where they differ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxsparse.theory.star import bases
from jaxsparse.theory.star.couplings import Couplings


class _Average(NamedTuple):
    """The mean over a type's inputs of a wave, times a number that depends on the source.

    It is sum over channels of (mixing @ numbers)[channel] * waves[channel]. A channel is a slot if
    there are few of those. Otherwise it is a source, with the sum over slots done beforehand.
    """

    mixing: Float[Array, "type channel source"]
    waves: Float[Array, "type channel x y"]

    def __call__(self, numbers: Float[Array, " source"]) -> Float[Array, "type x y"]:
        amounts = jnp.sum(self.mixing * numbers[None, None, :], axis=2)
        return jnp.sum(amounts[:, :, None, None] * self.waves, axis=1)


class Characteristic(NamedTuple):
    """z for each type, on the upper half of the first copy's points."""

    cosine: _Average
    sine: _Average

    def of_one(self, m: Float[Array, " type"]) -> Complex[Array, "type x"]:
        return jax.lax.complex(self.cosine(jnp.ones_like(m)), self.sine(m))[:, :, 0]

    def of_two(
        self, q: Float[Array, " type"], m: Float[Array, "2 type"]
    ) -> Complex[Array, "type x y"]:
        """For two copies with the overlaps q and the means m[0] and m[1]."""
        agree = jax.lax.complex(self.cosine((1 + q) / 2), self.sine((m[0] + m[1]) / 2))
        differ = jax.lax.complex(self.cosine((1 - q) / 2), self.sine((m[0] - m[1]) / 2))
        return agree + differ[:, :, ::-1]  # The points are symmetric, so reversing them negates y.


def channel_count(types: int, slots: int, is_blurred: bool) -> int:
    """Noise of a different width in each slot keeps the slots apart."""
    return slots if is_blurred else min(slots, types)


def characteristic(
    shares: Float[Array, "type source"], couplings: Couplings, basis: bases.Waves, copies: int
) -> Characteristic:
    """For one or two `copies`, in a stack of bases with one for each type."""
    types, slots = couplings.values.shape
    even, odd = (shares[:, :, None] * x for x in (couplings.weights, couplings.biases))
    x, y = _points_of_copies(basis.angles, copies)

    if channel_count(types, slots, couplings.blurs is not None) == slots:
        angles = x[..., :, None] + y[..., None, :]
        cosines, sines = jnp.cos(angles), jnp.sin(angles)
        if couplings.blurs is not None:
            widths = couplings.blurs[:, :, None] * basis.frequencies[:, None, :]  # type: ignore[attr-defined]
            u, v = _points_of_copies(widths, copies)
            damping = jnp.exp(-((u[..., :, None] + v[..., None, :]) ** 2) / 2)
            cosines, sines = cosines * damping, sines * damping
        even, odd = even.swapaxes(1, 2), odd.swapaxes(1, 2)
        return Characteristic(_Average(even, cosines), _Average(odd, sines))

    # By the addition theorems, the sums over many slots are matrix products.
    def summed(weights: Array, of_x: Array, of_y: Array) -> Array:
        weighted = weights[..., None] * of_x[:, None]
        return jnp.einsum("tsvx,tvy->tsxy", weighted, of_y, precision="highest")

    cos_x, sin_x, cos_y, sin_y = jnp.cos(x), jnp.sin(x), jnp.cos(y), jnp.sin(y)
    cosines = summed(even, cos_x, cos_y) - summed(even, sin_x, sin_y)
    sines = summed(odd, sin_x, cos_y) + summed(odd, cos_x, sin_y)
    each_source = jnp.broadcast_to(jnp.eye(types), (types, types, types))
    return Characteristic(_Average(each_source, cosines), _Average(each_source, sines))


def _points_of_copies(angles: Array, copies: int) -> tuple[Array, Array]:
    """Half of the points for the first copy. A second that is absent has the one angle 0."""
    return bases.upper_half(angles), angles if copies == 2 else jnp.zeros_like(angles[..., :1])
