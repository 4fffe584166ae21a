"""Exact bases in which adding an input multiplies.

An input with bond v and spin s has a row of factors, `factors[v, s]`. A function of the summed
inputs is expanded as f = sum_j coefficient[j] * product over inputs of factors[v, s, j], so its
mean over independent inputs needs only the mean of each factor. Spins are indexed (-1, +1).
"""

import abc
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxsparse.model.update import Update

# Integers, because JAX caches a float constant in the precision of its first use.
SPINS = np.array([-1, 1], np.int8)
MOST_REAL_INPUTS = 3
"""Up to this many ±J inputs, real points are accurate, and each degree is cheapest on its own."""


def spins() -> Float[Array, "2"]:
    """`SPINS` in the working dtype."""
    return jnp.asarray(SPINS, float)


def as_complex(x: ArrayLike) -> Array:
    return jnp.asarray(x, complex)


class Node(NamedTuple):
    """All that a spin's update depends on, besides the inputs that a basis sums.

    The arrays are broadcast together. `held` is the term of one more input, if there is one, and
    `degree` counts it.
    """

    update: Update
    theta: ArrayLike
    degree: ArrayLike
    spin: ArrayLike = 0
    held: ArrayLike | None = None


class Basis(eqx.Module):
    """Expansions of the update rule, as functions of the summed inputs."""

    @abc.abstractmethod
    def factors(self) -> Inexact[Array, "bond 2 point"]:
        """What one input contributes at each point."""

    @abc.abstractmethod
    def one(self) -> Inexact[Array, " point"]:
        """The coefficients of the constant 1."""

    @abc.abstractmethod
    def mean_spin(self, node: Node) -> Inexact[Array, "*node point"]:
        """The coefficients of the next spin's mean."""

    def spin_law(self, node: Node) -> Inexact[Array, "2 *node point"]:
        """The coefficients of the probabilities of -1 and of +1."""
        mean = self.mean_spin(node)
        one = jnp.broadcast_to(self.one(), mean.shape)
        return jnp.stack([one - mean, one + mean]) / 2


class Waves(Basis):
    """A basis with factors exp(i s angles), whose points come in conjugate pairs, ascending."""

    angles: eqx.AbstractVar[Float[Array, "bond point"]]

    def factors(self) -> Inexact[Array, "bond 2 point"]:
        up = jnp.exp(1j * as_complex(self.angles))
        return jnp.stack([up.conj(), up], axis=1)


def upper_half(x: Array, *, doubled: bool = False) -> Array:
    """Drop one point of each conjugate pair from the last axis, doubling the other if asked.

    A real sum over all points is the real part of the doubled sum over the upper half.
    """
    size = x.shape[-1]
    half = x[..., size // 2 :]
    if not doubled:
        return half
    return half * along_last(np.where(np.arange(half.shape[-1]) < size % 2, 1, 2), half)


def along_last(vector: ArrayLike, like: Array) -> Array:
    """`vector` with the rank and dtype of `like`, along its last axis."""
    return jnp.expand_dims(jnp.asarray(vector, like.dtype), range(like.ndim - 1))


class Lattice(Basis):
    """A basis for a sum that takes finitely many values. Exact at every beta, and for any rule.

    At each point, `counts` is how many more inputs of each coupling are up than down.
    """

    counts: Float[Array, "*stack point bond"]
    couplings: Float[Array, "*stack bond"]

    @abc.abstractmethod
    def expand(self, values: Float[Array, "... point"]) -> Inexact[Array, "... point"]:
        """From a function's values at the points to its coefficients."""

    def one(self) -> Inexact[Array, " point"]:
        return self.expand(jnp.ones_like(self.counts[:, 0]))

    def arguments(self, node: Node) -> tuple[Array, Array, Array, Array, Array]:
        """The arguments of `Update.mean` at each point, along a last axis."""
        holds = int(node.held is not None)
        given = node.spin, node.theta, node.degree, node.held if holds else 0
        arrays = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in given))
        spin, theta, degree, held = (x[..., None] for x in arrays)
        terms = self.counts * self.couplings[None, :]
        inputs, magnitude = (along_last(x.sum(axis=1), held) for x in (terms, abs(terms)))
        if not node.update.rule.is_trusted:
            # A user's rule need not be defined for sums that a node of this degree cannot have.
            needed = along_last(jnp.where(terms == 0, 0, abs(self.counts)).sum(axis=1), held)
            beyond = needed > degree - holds
            usable = jnp.maximum(degree - holds, 0) * self.couplings[0]
            inputs, magnitude = jnp.where(beyond, usable, inputs), jnp.where(beyond, 0, magnitude)
        return spin, theta, inputs + held, degree, magnitude + abs(held)

    def mean_spin(self, node: Node) -> Inexact[Array, "*node point"]:
        return self.expand(node.update.mean(*self.arguments(node)))

    def spin_law(self, node: Node) -> Inexact[Array, "2 *node point"]:
        arguments = self.arguments(node)
        next_spins = SPINS.reshape(2, *[1] * arguments[0].ndim)
        return self.expand(node.update.probability(next_spins, *arguments))


class FourierLattice(Lattice, Waves):
    """Roots of unity: stable for any number of inputs."""

    angles: Float[Array, "*stack bond point"]
    shift: Inexact[Array, "*stack point"]

    def expand(self, values: Inexact[Array, "... point"]) -> Inexact[Array, "... point"]:
        size, values = values.shape[-1], as_complex(values)
        centring = _turn(np.arange(size) * (size - 1), 2 * size)
        spectrum = jnp.fft.fft(values * along_last(centring, values))
        return spectrum * along_last(self.shift, values) / size


def _turn(numerator: np.ndarray, denominator: int) -> np.ndarray:
    """exp(2 pi i numerator / denominator), reduced in integers so that no digits are lost."""
    return np.exp(2j * np.pi * (numerator % denominator) / denominator)


def unit_lattice(coupling: ArrayLike, size: int, inputs: ArrayLike) -> FourierLattice:
    """For sums of ±coupling with the parity of `inputs`, and fewer than `size` terms.

    An array of `inputs` gives a stack of bases, to be used under `vmap`.
    """
    parity = np.asarray(inputs)[..., None]
    doubled_index = 2 * np.arange(size) - (size - 1)
    lowest = -(size - 1) + (size - 1 - parity) % 2
    angles = np.broadcast_to(np.pi * doubled_index / (2 * size), (*parity.shape, size))
    return FourierLattice(
        jnp.asarray(lowest + 2.0 * np.arange(size))[..., None],
        jnp.full(parity.shape, coupling, float),
        jnp.asarray(angles),
        jnp.asarray(_turn(-doubled_index * lowest, 4 * size)),
    )


def coded_lattice_size(values: int, inputs: int) -> int:
    return (2 * inputs + 1) ** min(values, 64)  # Past that it is only ever too large.


def coded_lattice(couplings: Float[Array, " bond"], inputs: int) -> FourierLattice:
    """For up to `inputs` inputs with a few arbitrary couplings.

    The sum is fixed by each coupling's net count, and these are the digits of one integer.
    """
    base, size = 2 * inputs + 1, coded_lattice_size(len(couplings), inputs)
    places = base ** np.arange(len(couplings))
    counts = np.arange(size)[:, None] // places % base - inputs
    index = np.arange(size) - size // 2
    angles, shift = np.angle(_turn(places[:, None] * index, size)), _turn(index * (size // 2), size)
    return FourierLattice(
        jnp.asarray(counts, float), couplings, jnp.asarray(angles), jnp.asarray(shift)
    )


class RealLattice(Lattice):
    """Points spread evenly on the real projective line, for a fixed number of ±J inputs.

    Real arithmetic is several times faster, but the conditioning worsens exponentially with the
    number of inputs.
    """

    def _points(self) -> np.ndarray:
        size = self.counts.shape[-2]
        angles = np.pi / 4 + np.pi * np.arange(size) / size
        return np.stack([np.cos(angles), np.sin(angles)])

    def factors(self) -> Inexact[Array, "bond 2 point"]:
        return jnp.asarray(self._points()[None])

    def expand(self, values: Float[Array, "... point"]) -> Inexact[Array, "... point"]:
        down, up = self._points()
        ups = np.arange(len(up))
        monomials = up[:, None] ** ups * down[:, None] ** ups[::-1]
        return jnp.matmul(values, jnp.asarray(np.linalg.inv(monomials)), precision="highest")


class Counts(Lattice):
    """No transform at all: the points are the values of the sum. Nothing can cancel."""

    def factors(self) -> Inexact[Array, "bond 2 point"]:
        raise TypeError("counts are convolved, not multiplied")

    def expand(self, values: Float[Array, "... point"]) -> Inexact[Array, "... point"]:
        return values


def unit_sums(coupling: ArrayLike, inputs: int) -> tuple[Array, Array]:
    """A lattice's `counts` and `couplings` for exactly `inputs` terms ±coupling, ascending."""
    return jnp.arange(-inputs, inputs + 1, 2, dtype=float)[:, None], jnp.full(1, coupling, float)


def fixed_lattice(coupling: ArrayLike, inputs: int) -> Lattice:
    """The fastest stable basis for exactly `inputs` terms ±coupling."""
    if inputs <= MOST_REAL_INPUTS:
        return RealLattice(*unit_sums(coupling, inputs))
    return unit_lattice(coupling, inputs + 1, inputs)


class Enumeration(Counts):
    """One point for each state of a few inputs, each of which has a bond of its own."""

    def factors(self) -> Inexact[Array, "bond 2 point"]:
        states = path_spins(self.couplings.shape[-1])
        return jnp.asarray(states.T[:, None, :] == SPINS[:, None], dtype=float)


def enumeration(couplings: Float[Array, " bond"]) -> Enumeration:
    return Enumeration(jnp.asarray(path_spins(len(couplings)), float), couplings)


def path_spins(length: int) -> np.ndarray:
    """Every path of `length` spins as a row of ±1, in lexicographic order."""
    bits = np.arange(2**length)[:, None] >> np.arange(length)[::-1] & 1
    return (2 * bits - 1).astype(np.int8)


def rounded_size(needed: float, smallest: int) -> int:
    """The first of smallest * (1, 1.5, 2, 3, 4, ...) to reach `needed`; few sizes, few compiles."""
    if needed <= smallest:
        return smallest
    power = smallest * 2 ** math.floor(math.log2(needed / smallest))
    return next(size for size in (power, power * 3 // 2, power * 2) if size >= needed)
