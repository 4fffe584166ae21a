"""Laws of the last few spins of a link or a node, and how they move on by one step.

A link's table is indexed by [a, s, ...], where a is the centre's path and s the path of the other
end, each spin of which comes one step later. A node's table is indexed by [a, ...]. Batch axes come
last, so that sums over spins vectorise.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks
from jaxsparse.model.update import Update
from jaxsparse.theory.star import bases, kernel


class ClosureState(NamedTuple):
    """The closure at one time. Every table is normalised over its spins."""

    links: Float[Array, "a s ..."]
    nodes: Float[Array, "a node"]
    """The law of each node's spins at t, t - 2, ...."""
    earlier_nodes: Float[Array, "a node"]
    """The same one step before, which is the other sublattice."""


class FieldWindow(NamedTuple):
    """The fields that made the centre's last `depth` spins, and which of those follow t = 0."""

    theta: Float[Array, "depth ..."]
    driven: Bool[Array, " depth"]

    def weights(self, basis: bases.Basis, driven: kernel.Weights) -> kernel.Weights:
        """Put fair coins in place of the spins that no input has acted on."""
        coins = kernel.unforced_weights(basis, jnp.full((len(driven), 2), 0.5), driven.shape[1])
        return jnp.where(self.driven[:, None, None, None, None, None], driven, coins)


def initial_state(depth: int, node_m0: Array, link_m0: Array) -> ClosureState:
    """The state at t = 0, after a past of fair coins. `link_m0` is for each link's newer end."""
    paths = 2**depth

    def law(m0: Array) -> Array:
        # The floor keeps conditional laws, and so derivatives, right at m0 = ±1.
        newest = jnp.stack([1 - m0, 1 + m0]) + checks.rounding_unit() ** 2
        return jnp.tile(newest, (paths // 2, *[1] * m0.ndim)) / paths

    links = jnp.broadcast_to(law(link_m0) / paths, (paths, paths, *link_m0.shape))
    return ClosureState(links, law(node_m0), jnp.full((paths, *node_m0.shape), 1 / paths))


def _flipped(state: ClosureState) -> ClosureState:
    return ClosureState(state.links[::-1, ::-1], state.nodes[::-1], state.earlier_nodes[::-1])


def even_part(state: ClosureState) -> ClosureState:
    """The part of a state, or of a change in one, that a spin flip leaves alone."""
    return jax.tree.map(lambda x, flipped: (x + flipped) / 2, state, _flipped(state))


def odd_part(state: ClosureState) -> ClosureState:
    """The part that a spin flip negates."""
    return jax.tree.map(lambda x, flipped: (x - flipped) / 2, state, _flipped(state))


def kept_symmetric(state: ClosureState, symmetric: Bool[Array, ""]) -> ClosureState:
    """The state, without an odd part if it should have none, but with all its derivatives.

    Rounding errors would otherwise grow into a spontaneous magnetization.
    """
    odd = jax.lax.stop_gradient(odd_part(state))
    return jax.tree.map(lambda x, odd: x - jnp.where(symmetric, odd, 0), state, odd)


def tolerance(state: ClosureState) -> Float[Array, ""]:
    """The change in a state at which iteration stops."""
    return checks.rounding_unit() ** 0.8 * jnp.maximum(1, jnp.linalg.norm(ravel_pytree(state)[0]))


def node_means(state: ClosureState) -> Float[Array, " node"]:
    """The mean of each node's newest spin."""
    return jnp.sum(state.nodes[1::2] - state.nodes[::2], axis=0)


def share(part: Array, whole: Array, smallest: float | None = None) -> Array:
    """part / whole for a binary choice, and 1/2 where `whole` is too small to mean anything."""
    if smallest is None:
        smallest = float(jnp.finfo(whole.dtype).tiny) ** 0.5
    return _share(part, whole, smallest)


def _inverse(whole: Array, smallest: float) -> Array:
    return jnp.where(whole > smallest, 1, 0 * whole) / jnp.maximum(whole, smallest)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _share(part: Array, whole: Array, smallest: float) -> Array:
    return jnp.where(whole > smallest, part * _inverse(whole, smallest), 0.5)


@_share.defjvp
def _share_jvp(smallest: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # This form needs no 1 / whole^2, which would overflow, and few arrays from the forward pass.
    ratio = _share(*primals, smallest)
    return ratio, (tangents[0] - ratio * tangents[1]) * _inverse(primals[1], smallest)


def answers(links: Float[Array, "a s ..."]) -> Float[Array, "a s ..."]:
    """The law of s if a were imposed: the product of each s_u's law given all earlier spins."""
    paths, batch = len(links), links.shape[2:]
    split = links.reshape(paths // 2, 2, paths // 2, 2, *batch)
    before = split[:, :, :, :1] + split[:, :, :, 1:]
    newest = share(split, before)
    if paths > 2:
        newest *= answers(before[:, 0, :, 0] + before[:, 1, :, 0])[:, None, :, None]
    return newest.reshape(links.shape)


def mean_answers(
    links: Float[Array, "a s sign c c"], ends: Float[Array, "sign c"], over: tuple[int, ...]
) -> Float[Array, "a s sign c"]:
    """`answers`, summed over the other end's class with the prior weights `ends`.

    The centre's oldest spin is all that the window knows of the kind of link, so the weights are
    conditioned on it. They are normalised `over` these of the axes (sign, class, other class).
    """
    axes = tuple(axis + 1 for axis in over)
    weights = links.reshape(2, -1, *links.shape[2:]).sum(axis=1) * ends[None, :, None, :]
    weights = share(weights, weights.sum(axis=axes, keepdims=True))
    weights = jnp.repeat(weights / weights.sum(axis=axes, keepdims=True), len(links) // 2, axis=0)
    return jnp.sum(answers(links) * weights[:, None], axis=-1)


def next_spin_law(kernel_values: Float[Array, "a newest ..."]) -> Float[Array, "a newest ..."]:
    """Normalise the star kernel over its newest spin, which discards its view of the past."""
    values = checks.clipped(kernel_values, low=0)
    return share(values, values[:, :1] + values[:, 1:], smallest=4 * checks.rounding_unit())


def lone_spin_law(
    update: Update, theta: Float[Array, " node"], degree: ArrayLike
) -> Float[Array, "2 node"]:
    """The law of a spin without inputs."""
    return update.probability(bases.SPINS[:, None], 0, theta[None, :], 0, degree)


def extend(table: Float[Array, "a ..."], law: Float[Array, "a newest ..."]) -> Array:
    """The table with the next spin appended to the path a, and its oldest forgotten."""
    half = len(table) // 2
    joint = table[:half, None] * law[:half] + table[half:, None] * law[half:]
    return joint.reshape(table.shape)


def normalised(state: ClosureState) -> ClosureState:
    """The state without the drift that rounding leaves in its sums."""
    links = state.links / state.links.sum(axis=(0, 1), keepdims=True)
    return ClosureState(
        links, state.nodes / state.nodes.sum(axis=0, keepdims=True), state.earlier_nodes
    )
