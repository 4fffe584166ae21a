"""What one two-way link passes on, and how the paramagnet responds to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse.model import Model
from jaxsparse.model.rules import reduced_field
from jaxsparse.model.traits import coupling_scale
from jaxsparse.theory.one_type import bond_law, degree_law

_GAUSSIAN_RANGE = 8.0
_NODES_PER_PANEL = 12
_TANH_PANELS = np.array([-18.0, -9.0, -4.0, -1.5, 0.0, 1.5, 4.0, 9.0, 18.0])


class Tanh(NamedTuple):
    """tanh(x) by way of exp(-2 |x|), which stays accurate for tiny and for huge x."""

    sign: Array
    decay: Array
    rise: Array
    """1 - decay."""

    @classmethod
    def of(cls, x: Array) -> "Tanh":
        sign = jnp.where(x < 0, -1.0, 1.0)
        return cls(sign, jnp.exp(-2 * sign * x), -jnp.expm1(-2 * sign * x))

    @classmethod
    def ratio(cls, x: Array, largest: Array) -> "Tanh":
        """tanh(x) / tanh(largest)."""
        sign, decay, rise = cls.of(x)
        whole = -jnp.expm1(-2 * (largest + sign * x))
        decay *= -jnp.expm1(-2 * (largest - sign * x)) / whole
        return cls(sign, decay, rise * (1 + jnp.exp(-2 * largest)) / whole)


def bias(link: Tanh, field: Tanh) -> Array:
    """atanh(link * field): the cavity map of one link, with everything multiplied by beta."""
    size = jnp.log1p(link.rise * field.rise / (link.decay + field.decay)) / 2
    return link.sign * field.sign * size


def gain(link: Tanh, field: Tanh) -> Array:
    """|d bias / d field|."""
    share = field.decay / (link.decay + field.decay)
    return share * link.rise * (1 + link.decay) / (1 + link.decay * field.decay)


def bond_nodes(
    model: Model, beta: Array, panels: int = 8
) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """Couplings and weights that average functions of tanh(beta * coupling) at any beta."""
    bonds, scale = bond_law(model), coupling_scale(model)
    values, weights = bonds.atoms()
    if (blur := bonds.blur) is None:
        return values * scale, weights

    def around(mean: Array) -> tuple[Array, Array]:
        # Gauss-Legendre panels follow the bell, and also the step of tanh around a zero coupling.
        # That edge must move with the parameters, or derivatives at beta = inf would miss the step.
        inside = abs(mean) < _GAUSSIAN_RANGE * blur
        zero = jnp.where(inside, -mean / jnp.where(inside, blur, 1), _GAUSSIAN_RANGE)
        steepness = jax.lax.stop_gradient(jnp.where(blur > 0, beta, 0) * scale * blur)
        width = 1 / jnp.maximum(steepness, 1 / _GAUSSIAN_RANGE)
        step = jnp.clip(zero + width * _TANH_PANELS, -_GAUSSIAN_RANGE, _GAUSSIAN_RANGE)
        bell = jnp.linspace(-_GAUSSIAN_RANGE, _GAUSSIAN_RANGE, panels + 1)
        edges = jnp.sort(jnp.concatenate([bell, step]))

        nodes, shares = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
        halves = jnp.diff(edges)[:, None] / 2
        z = (edges[:-1, None] + halves * (1 + nodes[None, :])).ravel()
        masses = (halves * shares[None, :]).ravel() * jnp.exp(-(z**2) / 2)
        return (mean + blur * z) * scale, masses / masses.sum()

    couplings, masses = jax.vmap(around)(values)
    return couplings.ravel(), (masses * weights[:, None]).ravel()


def branching(model: Model) -> Float[Array, ""]:
    """B = <k (k - 1)> / <k>, the mean number of further links at the end of a link."""
    excess = degree_law(model).excess_pmf()
    return jnp.sum(excess * jnp.arange(excess.size, dtype=float))


def paramagnet_growth(model: Model) -> tuple[Array, Array]:
    """The factors by which one step multiplies the mean, and the variance, of small fields.

    B <tanh(beta J / c)>  and  B <tanh^2(beta J / c)>
    """
    couplings, weights = bond_nodes(model, model.beta)
    slopes, links = jnp.tanh(reduced_field(model.beta, couplings)), branching(model)
    return links * jnp.sum(weights * slopes), links * jnp.sum(weights * slopes**2)
