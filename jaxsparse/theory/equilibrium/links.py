"""What one two-way link passes on, and how the paramagnet responds to it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.model.rules import reduced_field

_GAUSSIAN_RANGE = 8.0
_NODES_PER_PANEL = 12
_TANH_PANELS = np.array([-18.0, -9.0, -4.0, -1.5, 0.0, 1.5, 4.0, 9.0, 18.0])


def bias(coupling: Array, field: Array) -> Array:
    """atanh(tanh(coupling) tanh(field)), accurate for tiny and for huge arguments.

    This is the cavity map of one link, with everything multiplied by beta.
    """
    product = jnp.tanh(coupling) * jnp.tanh(field)
    weak = abs(product) < 0.5
    plus, minus = coupling + field, coupling - field
    strong = (jnp.logaddexp(plus, -plus) - jnp.logaddexp(minus, -minus)) / 2
    return jnp.where(weak, jnp.arctanh(jnp.where(weak, product, 0)), strong)


def gain(coupling: Array, field: Array) -> Array:
    """The derivative of `bias` in the field."""
    coupling, field = jnp.broadcast_arrays(coupling, field)
    return jax.jvp(lambda h: bias(coupling, h), (field,), (jnp.ones_like(field),))[1]


def bond_nodes(
    model: Model, beta: Array, panels: int = 8
) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
    """Couplings and weights that average functions of tanh(beta * coupling) at any beta."""
    bonds, scale = model.bonds, coupling_scale(model)
    values, weights = bonds._atoms()
    if (blur := bonds._blur) is None:
        return values * scale, weights

    def around(mean: Array) -> tuple[Array, Array]:
        # Gauss-Legendre panels follow the bell, and also the step of tanh around a zero coupling.
        # That edge must move with the parameters, or derivatives at beta = inf would miss the step.
        inside = abs(mean) < _GAUSSIAN_RANGE * blur
        zero = jnp.where(inside, -mean / jnp.where(inside, blur, 1), _GAUSSIAN_RANGE)
        width = jnp.fmin(1 / jax.lax.stop_gradient(beta * scale * blur), _GAUSSIAN_RANGE)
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


def paramagnet_growth(model: Model) -> tuple[Array, Array]:
    """The factors by which one step multiplies the mean, and the variance, of small fields.

    They come to B <tanh(beta J / c)> and B <tanh^2(beta J / c)>, with B = <k (k - 1)> / <k>.
    """
    couplings, weights = bond_nodes(model, model.beta)
    slopes = gain(reduced_field(model.beta, couplings), jnp.zeros(()))
    excess = model.degrees.excess_pmf()
    branching = jnp.sum(excess * jnp.arange(excess.size, dtype=float))
    return branching * jnp.sum(weights * slopes), branching * jnp.sum(weights * slopes**2)
