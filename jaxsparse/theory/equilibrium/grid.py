"""The cavity map on a grid.

The state is the law of the bias u that a link passes on, as masses on 2 n + 1 nodes that span the
largest coupling. A field is theta plus a sum of biases, so the grid of fields is the same grid
continued for k_max inputs, and no field can fall off it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.theory.equilibrium import links
from jaxsparse.theory.star.groups import generating

_GAUSSIAN_SPAN = 6.0
"""Standard deviations within the grid. Couplings beyond them, 2e-9 of all, count as at its edge."""
_SATURATION = 20.0


class _Stencil(NamedTuple):
    """Where to put unit masses that lie between nodes."""

    nodes: Int[Array, "... point"]
    shares: Float[Array, "... point"]


def _stencil(x: Array, cells: Array, centre: int, cubic: bool) -> _Stencil:
    """For positions x in [-1, 1], on a grid with `cells` cells on each side of node `centre`.

    Cubic shares keep three moments, and so second derivatives too, but some are negative.
    """
    points = 4 if cubic else 2
    x = x * cells
    first = jnp.clip(jnp.floor(x).astype(int) - (points // 2 - 1), -cells, cells - points + 1)
    t = x - first
    shares = [1 - t, t]
    if cubic:
        a, b, c = t - 1, t - 2, t - 3
        shares = [-a * b * c / 6, t * b * c / 2, -t * a * c / 2, t * a * b / 6]
    nodes = [first + centre + point for point in range(points)]
    return _Stencil(jnp.stack(nodes, axis=-1), jnp.stack(shares, axis=-1))


def largest_coupling(model: Model) -> Float[Array, ""]:
    """The bound on a bias, or 1 if all couplings vanish."""
    largest = model.bonds._largest(widths=_GAUSSIAN_SPAN)
    return jnp.where(largest > 0, largest, 1) * coupling_scale(model)


class CavityMap(eqx.Module):
    """One step of the cavity equation, discretised for one model.

    A field becomes a bias in two stages. It is first squeezed into [-1, 1], as by the strongest
    link; then one small matrix applies the whole bond law.
    """

    model: Model
    beta: Float[Array, ""]
    """The model's beta, or the largest that the grid resolves."""
    fields: Float[Array, " field"]
    squeeze: _Stencil
    transfer: Float[Array, "node node"]
    variance_transfer: Float[Array, "node node"]
    """`transfer`, with each path weighted by the square of the link's gain."""
    frozen: Float[Array, "2 node"]
    """The biases from a spin fixed at -1 and at +1."""

    def __init__(
        self, model: Model, resolution: int, *, coarse: ArrayLike = False, cubic: bool = True
    ) -> None:
        # The coarse grid uses the middle half of the same arrays, and so the same compiled code.
        cells = jnp.where(coarse, resolution // 2, resolution)
        unit, size = largest_coupling(model), 2 * resolution + 1
        reach = max(model.degrees.k_max, 1) * resolution
        self.model = model
        self.fields = model.theta + jnp.arange(-reach, reach + 1) * unit / cells
        # The two grids differ both in beta and in beta times the spacing, to expose both errors.
        limit = cells / jnp.where(coarse, 3, 4) / unit
        self.beta = jnp.where(model.beta < limit, model.beta, limit)

        # Any squeeze would do, so it need not follow the parameters' derivatives.
        fields = self.fields / unit
        strength = self.beta * unit + checks.rounding_unit()
        firm = jax.lax.stop_gradient(jnp.maximum(strength, 0.25 / abs(fields).max()))
        reduced = jnp.clip(firm * fields, -firm - _SATURATION, firm + _SATURATION)
        self.squeeze = _stencil(links.bias(firm, reduced) / firm, cells, resolution, cubic)
        nodes = jnp.arange(-resolution, resolution + 1) / cells
        sources = strength * _unsqueeze(firm, jnp.clip(nodes, -1, 1))[:, None] / firm

        couplings, weights = links.bond_nodes(model, self.beta, max(8, resolution // 8))
        couplings = couplings / unit
        couplings = jnp.where(abs(couplings) > 1 + 1e-6, jnp.sign(couplings), couplings)[None, :]
        passed = _stencil(
            links.bias(strength * couplings, sources) / strength, cells, resolution, cubic
        )
        rows = np.arange(size)[:, None, None]

        def matrix(weights: Array) -> Array:
            masses = passed.shares * weights[..., None]
            return jnp.zeros((size, size)).at[rows, passed.nodes].add(masses)

        self.transfer = matrix(weights[None, :])
        gains = links.gain(strength * couplings, sources)
        self.variance_transfer = matrix(weights[None, :] * gains**2)
        self.frozen = self.transfer[resolution + jnp.array([-1, 1]) * cells]

    def _sum(self, biases: Array, shares: Array, inputs: range) -> Float[Array, " field"]:
        """The law of a sum of biases whose number has the law `shares`."""
        half, reach = biases.size // 2, self.fields.size // 2
        length = scipy.fft.next_fast_len(self.fields.size, real=True)
        padded = jnp.concatenate([biases[half:], jnp.zeros(length - biases.size), biases[:half]])
        summed = jnp.fft.irfft(generating(shares, inputs, jnp.fft.rfft(padded)), length)
        return jnp.concatenate([summed[-reach:], summed[: reach + 1]])

    def local(self, biases: Float[Array, " node"]) -> Float[Array, " field"]:
        """The masses of the field on a node."""
        degrees = self.model.degrees
        return self._sum(biases, degrees.pmf(), range(degrees.k_min, degrees.k_max + 1))

    def cavity(self, biases: Float[Array, " node"]) -> Float[Array, " field"]:
        """The masses of the field at the end of a link, without that link."""
        degrees = self.model.degrees
        inputs = range(max(degrees.k_min - 1, 0), max(degrees.k_max, 1))
        return self._sum(biases, degrees.excess_pmf(), inputs)

    def pass_on(self, fields: Float[Array, " field"], transfer: Array) -> Float[Array, " node"]:
        """From masses on the fields to masses on the biases."""
        masses = self.squeeze.shares * fields[:, None]
        squeezed = jnp.zeros(len(transfer)).at[self.squeeze.nodes].add(masses)
        return jnp.matmul(squeezed, transfer, precision="highest")

    def step(self, biases: Float[Array, " node"]) -> Float[Array, " node"]:
        """The biases one step later."""
        passed = self.pass_on(self.cavity(biases), self.transfer)
        return passed / passed.sum()

    def steps(self, biases: Float[Array, " node"], count: int) -> Float[Array, " node"]:
        """The biases `count` steps later."""
        return jax.lax.fori_loop(0, count, lambda _, biases: self.step(biases), biases)

    def moments(self, biases: Float[Array, " node"]) -> Float[Array, "2"]:
        """The magnetization and the overlap of the spins that feel these biases."""
        masses, means = self.local(biases), jnp.tanh(self.beta * self.fields)
        return jnp.stack([jnp.sum(masses * means), jnp.sum(masses * means**2)]) / masses.sum()


def _unsqueeze(strength: Array, y: Array) -> Array:
    """The field h for which bias(strength, h) = strength * y."""
    ratio = jnp.expm1(-2 * strength * (1 + y)) / jnp.expm1(-2 * strength * (1 - y))
    return strength * y + jnp.clip(jnp.log(abs(ratio)) / 2, -_SATURATION, _SATURATION)
