"""How strongly a spin answers its inputs: a rough gauge of how cold a model is, for any rule."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.stats import binom
from jaxtyping import Array, ArrayLike, Float

from jaxsparse.model import Model
from jaxsparse.model.update import update_of

_MOST_INPUTS = 64
"""A node with more inputs is gauged as if it had this many, which keeps one small table for all."""


class TypicalNode(NamedTuple):
    """A node that stands for all: its number of inputs, and the size of their scaled couplings."""

    degree: Float[Array, ""]
    coupling: Float[Array, ""]


def _means_by_count(
    model: Model, node: TypicalNode, theta: ArrayLike
) -> tuple[Float[Array, ""], Float[Array, " count"]]:
    """The node's degree, and its mean spin when 0, 1, 2, ... of its inputs are up."""
    degree = jnp.minimum(node.degree, _MOST_INPUTS)
    ups = jnp.minimum(jnp.arange(_MOST_INPUTS + 1.0), degree)
    return degree, update_of(model).mean(0, theta, node.coupling * (2 * ups - degree), degree)


def to_one_input(
    model: Model, node: TypicalNode, couplings: Float[Array, "*link"]
) -> Float[Array, "*link"]:
    """tanh(beta |coupling|), or what takes its place in another rule: from 0 to 1."""
    update = update_of(model)
    up, down = update.mean(0, 0, jnp.stack([couplings, -couplings]), node.degree)
    alone = jnp.nan_to_num(abs(up - down) / 2)
    if update.is_tanh:
        return alone
    # Another rule need not be steepest at zero field: think of a threshold.
    means = _means_by_count(model, node, jnp.mean(model.theta))[1]
    steepest = jnp.nan_to_num(abs(jnp.diff(means)) / 2).max()
    return jnp.maximum(alone, steepest)


def to_all_inputs(model: Model, node: TypicalNode) -> Float[Array, ""]:
    """The slope of the node's mean spin in the common mean of independent inputs, at zero."""
    degree, means = _means_by_count(model, node, 0)
    ups = jnp.arange(_MOST_INPUTS + 1.0)
    return jnp.nan_to_num(jnp.sum(binom.pmf(ups, degree, 0.5) * (2 * ups - degree) * means))
