"""The cavity equations on a grid (section 5.2).

    u = atanh(tanh(beta J / c) tanh(beta h)) / beta,    h = theta + u_1 + ... + u_k

A link passes on the bias u, given the cavity field h at its other end. The paper's Q(h) is the law
of h when k has the law (k + 1) p(k + 1) / c, and its P(h), of the local field, that for p(k).

The state is the law of u, as masses on nodes that span the largest coupling. The grid of fields is
the same grid continued for k_max inputs, so that no field can fall off it.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jaxtyping import Array, ArrayLike, Float, Int

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.model.rules import reduced_field
from jaxsparse.model.traits import coupling_scale
from jaxsparse.theory.equilibrium import links
from jaxsparse.theory.equilibrium.links import Tanh
from jaxsparse.theory.one_type import bond_law, degree_law
from jaxsparse.theory.star.groups import generating

SPARE_NODES = 2
"""Nodes beyond each end, since a lopsided stencil at the end would amplify ripples."""
LARGEST_BATCH = 2**22
"""The most nodes times fields to hold at once."""
_GAUSSIAN_SPAN = 6.0
"""Standard deviations within the grid. Couplings beyond them, 2e-9 of all, count as at its edge."""

# Lagrange's shares for the nodes around a point, as polynomials in its offset from the one below.
_LINEAR = np.array([[-1, 1], [1, 0]])
_CUBIC = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-2, -3, 6, -1], [0, 6, 0, 0]]) / 6


class _Stencil(NamedTuple):
    """Where to put unit masses that lie between nodes."""

    nodes: Int[Array, "... point"]
    shares: Float[Array, "... point"]


def _stencil(x: Array, resolution: int, stride: Array, cubic: bool) -> _Stencil:
    """For positions x in [-1, 1], on every `stride`-th node.

    Cubic shares keep three moments, and so second derivatives too, but some are negative.
    """
    table = jnp.expand_dims(jnp.asarray(_CUBIC if cubic else _LINEAR, float), range(1, x.ndim + 1))
    cells = resolution / stride
    below = jnp.clip(jnp.floor(x * cells), -cells, cells - 1)[..., None]
    offset, shares = (x * cells)[..., None] - below, table[0]
    for coefficients in table[1:]:
        shares = shares * offset + coefficients
    around = jnp.expand_dims(jnp.arange(len(table), dtype=float) - int(cubic), range(x.ndim))
    nodes = (below + around) * stride + resolution + SPARE_NODES
    return _Stencil(nodes.astype(jnp.int32), shares)


def _collect(size: int, places: Array, masses: Array) -> Array:
    """The sum of the masses at each place."""
    total = jnp.zeros(size).at[places.ravel()]
    return total.add(masses.ravel(), mode="drop", wrap_negative_indices=False)


def largest_coupling(model: Model) -> Float[Array, ""]:
    """The bound on a bias, or 1 if all couplings vanish."""
    largest = bond_law(model).largest(widths=_GAUSSIAN_SPAN)
    return jnp.where(largest > 0, largest, 1) * coupling_scale(model)


def largest_beta(model: Model, resolution: int) -> Float[Array, ""]:
    """Past this, tanh(beta h) is too steep for the grid, or its tails for the float."""
    return min(resolution / 4, np.finfo(checks.working_float()).maxexp / 4) / largest_coupling(
        model
    )


def input_laws(model: Model) -> Float[Array, "3 k"]:
    """The weight of k inputs in Q(h), in its derivative in one of them, and in P(h)."""
    local = degree_law(model).pmf()
    cavity = jnp.pad(degree_law(model).excess_pmf(), (0, 2))
    others = cavity[1:] * jnp.arange(1.0, cavity.size)
    return jnp.stack([cavity[: local.size], others[: local.size], local])


class CavityMap(eqx.Module):
    """One step of the cavity equation, discretised for one model.

    A field becomes a bias in two stages. It is first squeezed into [-1, 1], as by the strongest
    link; then one small matrix applies the whole bond law.
    """

    model: Model
    laws: Float[Array, "3 k"]
    beta: Float[Array, ""]
    """The model's beta, or the largest that the grid resolves."""
    fields: Float[Array, " field"]
    """In the order of an FFT: from theta upwards, and then from the lowest."""
    squeeze: _Stencil
    transfers: Float[Array, "2 node node"]
    """From squeezed fields to biases. The second weights each link by the square of its gain."""

    def __init__(
        self,
        model: Model,
        resolution: int,
        *,
        coarse: ArrayLike = False,
        cubic: bool = True,
        laws: Array | None = None,
    ) -> None:
        self.model, self.laws = model, input_laws(model) if laws is None else laws
        # The coarse grid uses every other node of the same arrays, and so the same compiled code.
        stride, half = jnp.where(coarse, 2.0, 1.0), resolution + SPARE_NODES
        unit, limit = largest_coupling(model), largest_beta(model, resolution)
        # A lowered beta differs between the two grids, to expose that error too.
        self.beta = jnp.where(model.beta > limit, limit * jnp.where(coarse, 2 / 3, 1), model.beta)
        strength = self.beta * unit + checks.rounding_unit()
        strongest = Tanh.of(strength)

        length = scipy.fft.next_fast_len(2 * half * max(degree_law(model).k_max, 1) + 1, real=True)
        cells = jnp.arange(length, dtype=float)
        cells = jnp.where(cells > length // 2, cells - length, cells)
        self.fields = model.theta + cells * unit / resolution
        squeezed = links.bias(strongest, Tanh.of(strength / unit * self.fields))
        self.squeeze = _stencil(squeezed / strength, resolution, stride, cubic)

        couplings, weights = links.bond_nodes(model, self.beta, max(8, resolution // 8))
        couplings = couplings / unit
        couplings = jnp.where(abs(couplings) > 1 + 1e-6, jnp.sign(couplings), couplings)
        weaker = Tanh.ratio(strength * couplings[None, :], strength)
        nodes = strength * jnp.arange(-half, half + 1, dtype=float)[:, None] / resolution
        passed = _stencil(links.bias(weaker, Tanh.of(nodes)) / strength, resolution, stride, cubic)
        # The strongest link's gain, at the field that it squeezes to each node.
        first = jnp.expm1(-2 * (strength - nodes)) * jnp.expm1(-2 * (strength + nodes))
        gains = first / jnp.expm1(-4 * strength) * links.gain(weaker, Tanh.of(nodes))
        factors = jnp.stack([jnp.ones_like(gains), gains**2]) * weights[None, None, :]
        size = 2 * half + 1
        rows = size * jnp.arange(2 * size, dtype=jnp.int32).reshape(2, size, 1, 1)
        places, masses = rows + passed.nodes[None], factors[..., None] * passed.shares[None]
        self.transfers = _collect(2 * size**2, places, masses).reshape(2, size, size)

    def start(self, m0: Array) -> Float[Array, " node"]:
        """The biases from spins that are fixed at ±1, with the mean m0."""
        down, up = self.transfers[0, SPARE_NODES], self.transfers[0, -1 - SPARE_NODES]
        return (down * (1 - m0) + up * (1 + m0)) / 2

    def _summed(self, biases: Float[Array, " node"], law: Array) -> Float[Array, " field"]:
        """The masses of a sum of biases whose number has the weights `law`."""
        half, degrees = biases.size // 2, degree_law(self.model)
        gap = jnp.zeros(self.fields.size - biases.size)
        waves = jnp.fft.rfft(jnp.concatenate([biases[half:], gap, biases[:half]]))
        # No law has a wave above 1. On the way to one, a hub's power of such a wave would overflow.
        power = jax.lax.stop_gradient(waves.real**2 + waves.imag**2)
        excess = jnp.maximum(power / (1 + 8 / max(degrees.k_max, 1)), 1)
        waves *= (1 / (waves[0].real * excess)).astype(waves.dtype)
        inputs = range(max(degrees.k_min - 2, 0), degrees.k_max + 1)
        return jnp.fft.irfft(generating(law, inputs, waves), self.fields.size)

    def _each(self, function: Callable[[Array], Array], items: Array) -> Array:
        """`function` of each item: side by side, or in turn where that would take much memory."""
        small = self.fields.size * self.transfers.shape[1] <= LARGEST_BATCH
        return jax.vmap(function)(items) if small else jax.lax.map(function, items)

    def sums(self, biases: Float[Array, "time node"]) -> Float[Array, "time 3 field"]:
        """The masses of the fields for each of `input_laws`: Q(h), its derivative, and P(h)."""
        return self._each(lambda x: jax.vmap(self._summed, (None, 0))(x, self.laws), biases)

    def step(self, biases: Float[Array, " node"]) -> Float[Array, " node"]:
        """The biases one step later."""
        masses = self.squeeze.shares * self._summed(biases, self.laws[0])[:, None]
        squeezed = _collect(biases.size, self.squeeze.nodes, masses)
        return jnp.matmul(squeezed, self.transfers[0], precision="highest")

    def steps(self, biases: Float[Array, " node"], count: int) -> Float[Array, "{count} node"]:
        """The biases after each of the next `count` steps."""
        return jax.lax.scan(lambda last, _: (self.step(last),) * 2, biases, length=count)[1]

    def linearised(self, sums: Float[Array, "2 3 field"]) -> Float[Array, "2 node node"]:
        """How two steps carry a change of the law, and a squared difference between two replicas.

        `sums` are those of even and odd times, and the matrices act on rows at an odd time. Both
        follow a path of the graph whose other inputs are in equilibrium, so they differ only in the
        weight of a link. A difference is amplified according to the field that it sits on, which
        is why the paramagnet's criterion does not hold in an ordered state.
        """
        size, length = self.transfers.shape[1], self.fields.size
        others = jnp.fft.rfft(sums[:, 1]).conj()

        def landing(node: Array) -> Array:
            """The mass that is squeezed to `node`, given the time and one input's bias."""
            stencil = zip(self.squeeze.nodes.T, self.squeeze.shares.T, strict=True)
            shares = sum(jnp.where(places == node, shares, 0) for places, shares in stencil)
            correlated = jnp.fft.irfft(jnp.fft.rfft(shares)[None, :] * others, length)
            return correlated[:, np.arange(size) - size // 2]

        landings = self._each(landing, jnp.arange(size, dtype=jnp.int32))
        steps = jnp.einsum("ytu,kyv->tkuv", landings, self.transfers, precision="highest")
        # A law keeps its total mass: what one node gains, the middle one loses.
        steps -= steps[:, :, size // 2, None] * jnp.array([1.0, 0.0])[None, :, None, None]
        return jnp.matmul(steps[1], steps[0], precision="highest")

    def moments(self, sums: Float[Array, "2 3 field"]) -> Float[Array, "2 3"]:
        """The magnetization, the overlap, and the part of 1 - overlap from spins with inputs."""
        means, isolated = jnp.tanh(self.beta * self.fields), self.laws[2, 0]
        powers = jnp.stack([means, means**2, 1 - means**2], axis=-1)
        # Isolated spins need no grid, and so feel the true beta.
        alone = jnp.tanh(reduced_field(self.model.beta, self.model.theta))
        correction = jnp.stack([alone, alone**2, jnp.zeros(())]) - powers[0]
        return jnp.matmul(sums[:, 2], powers, precision="highest") + isolated * correction[None, :]
