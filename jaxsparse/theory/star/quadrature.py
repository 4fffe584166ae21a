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

from jaxsparse.model import Poisson
from jaxsparse.model.ensemble import Ensemble
from jaxsparse.theory.star.bases import Node, Waves, along_last, as_complex
from jaxsparse.theory.star.couplings import GAUSSIAN_RANGE, Couplings

_MOST_LOG_PRECISION = 40.0
"""Past exp(-40), more precision is lost in rounding."""
_RATES = np.geomspace(1e-3, 30, 48)
"""The rates at which to try a Chernoff bound, in units of the largest coupling."""
_FLOOR = 1e-3
"""Added to probabilities and to c in a bound, so that it holds for derivatives at zero too."""


class Quadrature(Waves):
    """Midpoint nodes of both signs, and u = 0 between them for the constant."""

    angles: Float[Array, "bond point"]
    frequencies: Float[Array, " point"]
    weights: Float[Array, " point"]

    def one(self) -> Inexact[Array, " point"]:
        return jnp.zeros(self.weights.size, complex).at[self.weights.size // 2].set(1)

    def mean_spin(self, node: Node) -> Inexact[Array, "*node point"]:
        update, held = node.update, 0 if node.held is None else node.held
        given = (jnp.asarray(x, float) for x in (node.spin, node.theta, held, node.degree))
        spin, theta, held, _ = (x[..., None] for x in jnp.broadcast_arrays(*given))
        field = theta + held
        if update.self_coupling is not None:
            field += update.self_coupling * spin
        waves = jnp.exp(1j * as_complex(field * along_last(self.frequencies, field)))
        tanh = -0.5j * waves * along_last(self.weights, waves)
        kept = as_complex(spin) * along_last(self.one(), waves)
        return update.at_rate(tanh, kept)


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


def largest_sum(ensemble: Ensemble, couplings: Couplings, log_precision: float) -> Float[Array, ""]:
    """A Chernoff bound on any node's summed |couplings|, passed with odds exp(-log_precision)."""
    sizes, blurs = abs(couplings.values), couplings.blurs
    unit = jnp.max(sizes if blurs is None else sizes + blurs)
    # A copy, since JAX would remember the array itself in the precision of its first use.
    rates = _RATES.astype(unit.dtype)[:, None] / jnp.where(unit > 0, unit, 1)

    # log <exp(rate |J|)> for one input of each type, as [rate, type].
    exponents = rates[:, :, None] * sizes[None]
    if blurs is not None:
        exponents += math.log(2) + (rates[:, :, None] * blurs[None]) ** 2 / 2
    weights = jnp.sum(ensemble.input_shares[:, :, None] * couplings.weights, axis=1)
    log_weights = jnp.log(weights + _FLOOR / weights.shape[1])
    of_one = jax.nn.logsumexp(exponents + log_weights[None], axis=2)

    laws = [each.degrees for each in ensemble.types]
    of_all = jnp.asarray([[law.k_max for law in laws]], float) * of_one
    # A Poisson law has a tighter bound. One more input covers a cavity's own link.
    of_poisson = (ensemble.mean_degrees[None] + _FLOOR) * jnp.expm1(of_one) + of_one
    is_poisson = np.array([[isinstance(law, Poisson) for law in laws]])
    of_all = jnp.where(is_poisson, jnp.minimum(of_all, of_poisson), of_all)
    bound = jnp.min((of_all + log_precision) / rates, axis=0).max()
    return jnp.where(unit > 0, bound, 0)


def blurred_atoms_needed(width: Array, log_precision: float) -> Array:
    """Atoms for an error exp(-log_precision), given beta * std of a coupling as `width`."""
    # The poles of tanh lie this many standard deviations off the real axis.
    distance = jnp.minimum(math.pi / (2 * width), math.sqrt(2 * log_precision))
    spacing = 2 * math.pi * distance / (log_precision + distance**2 / 2)
    return 2 * GAUSSIAN_RANGE / spacing + 1


def enough(needed: Array, have: int) -> Bool[Array, ""]:
    """Whether `have` suffices, with slack for rounding between one evaluation and the next."""
    return needed <= have * (1 + 1e-5)
