"""A basis for real-valued couplings and Glauber's rule, from the Fourier integral of tanh.

    tanh(x) = integral over u > 0 of sin(u x) / sinh(pi u / 2)

The midpoint rule with step du repeats the function, with alternating sign, every 2 pi / du. For
|x| <= reach and an error exp(-L), that period must be reach + L / 2, and the nodes must extend to
u = 2 L / pi. L is called `log_precision`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from jaxsparse.model import Model, Poisson
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.model import coupling_scale
from jaxsparse.theory.star.bases import Node, Waves, along_last, as_complex

_MOST_LOG_PRECISION = 40.0
_GAUSSIAN_RANGE = 5.8
"""Standard deviations kept on each side. The weight beyond them is 7e-9."""


class Quadrature(Waves):
    """Midpoint nodes of both signs, and u = 0 between them for the constant."""

    angles: Float[Array, "bond point"]
    frequencies: Float[Array, " point"]
    weights: Float[Array, " point"]

    def one(self) -> Inexact[Array, " point"]:
        return jnp.zeros(self.weights.size, complex).at[self.weights.size // 2].set(1)

    def mean_spin(self, node: Node) -> Inexact[Array, "*node point"]:
        update, given = (
            node.update,
            (node.spin, node.theta, 0 if node.held is None else node.held, node.degree),
        )
        spin, theta, held, _ = jnp.broadcast_arrays(*(jnp.asarray(x, float) for x in given))
        field = theta + held + (0 if update.self_coupling is None else update.self_coupling * spin)
        waves = jnp.exp(
            1j * as_complex(field[..., None] * along_last(self.frequencies, field[..., None]))
        )
        tanh = -0.5j * waves * along_last(self.weights, waves)
        return update.at_rate(tanh, as_complex(spin[..., None]) * along_last(self.one(), waves))


def nodes_needed(reach: ArrayLike, log_precision: float, smoothing: ArrayLike = 0.0) -> Array:
    """Positive nodes for an error exp(-log_precision) while |beta h| <= reach.

    If beta h is known to carry Gaussian noise of width `smoothing`, fewer suffice.
    """
    highest = jnp.minimum(
        2 * log_precision / math.pi, math.sqrt(2 * log_precision) / jnp.asarray(smoothing)
    )
    return highest * (reach + log_precision / 2) / (2 * math.pi)


def midpoints(
    index: Array, nodes: ArrayLike, reach: Array, log_precision: float
) -> tuple[Array, Array]:
    """The u and the weight of the node `index` among `nodes`, elementwise.

    Any nodes beyond `nodes_needed` go into more precision.
    """
    reach, budget = jax.lax.stop_gradient(reach), 2 * math.pi**2 * nodes
    affordable = budget / (reach + jnp.hypot(reach, jnp.sqrt(budget)))
    step = 2 * math.pi / (reach + jnp.clip(affordable, log_precision, _MOST_LOG_PRECISION) / 2)
    u = step * (index + 0.5)
    return u, -2 * step * jnp.exp(-math.pi * u / 2) / jnp.expm1(-math.pi * u)


def quadrature(
    beta: Array, couplings: Float[Array, " bond"], reach: Array, nodes: int, log_precision: float
) -> Quadrature:
    """The basis with `nodes` positive nodes."""
    u, weights = midpoints(jnp.arange(nodes, dtype=float), nodes, reach, log_precision)

    def mirrored(x: Array) -> Array:
        return jnp.concatenate([-x[::-1], jnp.zeros(1), x])

    frequencies = beta * mirrored(u)
    return Quadrature(jnp.outer(couplings, frequencies), frequencies, mirrored(weights))


def largest_sum(model: Model, log_precision: float) -> Float[Array, ""]:
    """A Chernoff bound on a node's summed |couplings|, passed with odds exp(-log_precision)."""
    bonds, degrees = model.bonds, model.degrees
    unit = bonds.largest(widths=1)
    rates = jnp.asarray(np.geomspace(1e-3, 30, 48)) / jnp.where(unit > 0, unit, 1)
    log_mean = bonds.log_growth(rates)
    log_total = degrees.k_max * log_mean
    if isinstance(degrees, Poisson):
        # One more input covers a cavity's own link, and derivatives in c.
        poisson = (degrees.c + 1e-3) * jnp.expm1(log_mean) + log_mean
        log_total = jnp.minimum(log_total, poisson)
    bound = jnp.min((log_total + log_precision) / rates)
    return jnp.where(unit > 0, bound, 0) * coupling_scale(model)


def blurred_atoms(bonds: BondLaw, count: int) -> tuple[Array, Array]:
    """`count` atoms in place of each blurred one, by the trapezoid rule.

    That beats Gauss-Hermite on functions with poles near the real axis.
    """
    x = np.linspace(-_GAUSSIAN_RANGE, _GAUSSIAN_RANGE, count)
    bell = np.exp(-(x**2) / 2)
    values, probabilities = bonds.atoms()
    assert bonds.blur is not None
    shifted = values[:, None] + bonds.blur * jnp.asarray(x)[None, :]
    return shifted.ravel(), jnp.outer(probabilities, jnp.asarray(bell / bell.sum())).ravel()


def blurred_atoms_needed(width: Array, log_precision: float) -> Array:
    """Atoms for an error exp(-log_precision), given beta * std of a coupling as `width`."""
    # The poles of tanh lie this many standard deviations off the real axis.
    distance = jnp.minimum(math.pi / (2 * width), math.sqrt(2 * log_precision))
    spacing = 2 * math.pi * distance / (log_precision + distance**2 / 2)
    return 2 * _GAUSSIAN_RANGE / spacing + 1


def enough(needed: Array, have: int) -> Bool[Array, ""]:
    """Whether `have` suffices, with slack for rounding between one evaluation and the next."""
    return needed <= have * (1 + 1e-5)
