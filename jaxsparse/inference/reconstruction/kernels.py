"""The compiled sums over time: all the work that grows with the length of a recording.

Time is cut into tiles, so that a node's inputs stay in the cache and no sum in float32 is long.
Sampling noise exceeds float32's rounding by orders of magnitude, whatever the working dtype.
"""

import functools
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32, Int8, Int32

SHORTLIST = 16
"""The most candidates that a node considers in one round."""

Values = TypeVar("Values", Array, np.ndarray)
_einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


class Tiles(NamedTuple):
    """A recording on the device. A code of zero is a missing value."""

    codes: Int8[Array, "*tiles rows length"]
    shared: Float32[Array, "*tiles shared length"]
    outcomes: Int8[Array, "*tiles nodes length"]


class InputRows(NamedTuple):
    """Rows of `Tiles.codes` for each node of a batch. An input is code * scale - centre."""

    rows: Int32[ArrayLike, "*shape"]
    scales: Float32[ArrayLike, "*shape"]
    centres: Float32[ArrayLike, "*shape"]


def _decoded(codes: Array, scales: ArrayLike, centres: ArrayLike) -> Array:
    scales, centres = jnp.expand_dims(scales, -1), jnp.expand_dims(centres, -1)
    return jnp.where(codes == 0, 0, codes.astype(jnp.float32) * scales - centres)


def _rows(table: Array, rows: ArrayLike) -> Array:
    return table.at[rows].get(mode="promise_in_bounds")


def _residual_and_variance(fields: Array, outcomes: Array) -> tuple[Array, Array, Array]:
    """sigma - tanh h, 1 - tanh^2 h and -log P(sigma | h), each zero where sigma is missing."""
    # Written in exp(-2|h|), because 1 - tanh h rounds to zero for a node that is nearly silent.
    spins = outcomes.astype(jnp.float32)
    seen, aligned = abs(spins), spins * fields
    odds = jnp.exp(-2 * abs(fields))
    likely = 1 / (1 + odds)
    residual = 2 * spins * likely * jnp.where(aligned < 0, 1, odds)
    loss = jnp.maximum(-2 * aligned, 0) - seen * jnp.log(likely)
    return residual, 4 * seen * odds * likely**2, loss


@jax.jit
def moments(
    tiles: Tiles, nodes: Int32[ArrayLike, " batch"], inputs: InputRows, weights: Array
) -> tuple[Array, Array, Array, Array]:
    """The loss, third cumulant, score and information of each tile and node.

    The weights belong to the shared inputs and then to `inputs`.
    """

    def one_tile(tile: Tiles) -> tuple[Array, Array, Array, Array]:
        own = _decoded(_rows(tile.codes, inputs.rows), inputs.scales, inputs.centres)
        shared = jnp.broadcast_to(tile.shared, (len(own), *tile.shared.shape))
        design = jnp.concatenate([shared, own], axis=1)
        outcomes = _rows(tile.outcomes, nodes)
        fields = _einsum("bk,bkt->bt", weights, design)
        residual, variance, loss = _residual_and_variance(fields, outcomes)
        return (
            loss.sum(1),
            (2 * (residual - outcomes.astype(jnp.float32)) * variance).sum(1),
            _einsum("bt,bkt->bk", residual, design),
            _einsum("bkt,blt->bkl", design * variance[:, None], design),
        )

    return jax.lax.map(one_tile, tiles)


def deviance(score: Values, information: Values, skew: Values, xp: ModuleType = jnp) -> Values:
    """The likelihood ratio that a new input would reach, from the first three cumulants.

    score^2 / information takes one chance coincidence of two rare spikes for a certain link. With
    `skew` the third cumulant over the second, this is exact for Gaussian and for Poisson counts.
    """
    z = xp.maximum(skew * score / information, -1 + 1e-6)
    small = abs(z) < 0.03
    safe = xp.where(small, 1, z)
    correction = xp.where(small, 1 - z / 3, 2 * ((1 + safe) * xp.log1p(safe) - safe) / safe**2)
    return score**2 / information * correction


class Candidates(NamedTuple):
    """The rows that may become links, with the variance and the skew of each."""

    inputs: InputRows
    variances: Float32[ArrayLike, " nodes"]
    skews: Float32[ArrayLike, " nodes"]


class Batch(NamedTuple):
    """The fits of some nodes. Only `filled` inputs are read, so one program serves any degree."""

    nodes: Int32[ArrayLike, " batch"]
    inputs: InputRows
    weights: Float32[ArrayLike, "batch weights"]
    information: Float32[ArrayLike, " batch"]
    skews: Float32[ArrayLike, " batch"]
    filled: Int32[ArrayLike, ""]


def _residuals(tile: Tiles, batch: Batch) -> Float32[Array, "batch length"]:
    """sigma - tanh h for each node and update, or zero where sigma is missing."""
    common, weights = len(tile.shared), jnp.asarray(batch.weights)

    def add_input(slot: Array, fields: Array) -> Array:
        rows, scales, centres = (jnp.asarray(part)[:, slot] for part in batch.inputs)
        values = _decoded(_rows(tile.codes, rows), scales, centres)
        return fields + weights[:, common + slot, None] * values

    fields = _einsum("bk,kt->bt", weights[:, :common], tile.shared)
    fields = jax.lax.fori_loop(jnp.int32(0), batch.filled, add_input, fields)
    return _residual_and_variance(fields, _rows(tile.outcomes, batch.nodes))[0]


@jax.jit
def shortlist(
    tiles: Tiles, batch: Batch, candidates: Candidates, penalty: Float32[ArrayLike, ""]
) -> tuple[Array, Array]:
    """Each node's most promising new sources: their `deviance`, and their node numbers."""
    sources, count, size = candidates.inputs, jnp.size(batch.nodes), tiles.outcomes.shape[1]

    def add_tile(score: Array, tile: Tiles) -> tuple[Array, None]:
        values = _decoded(_rows(tile.codes, sources.rows), sources.scales, sources.centres)
        return score + jnp.einsum("bt,st->bs", _residuals(tile, batch), values), None

    score, _ = jax.lax.scan(add_tile, jnp.zeros((count, size), jnp.float32), tiles)
    information = jnp.einsum("b,s->bs", batch.information, candidates.variances) + penalty
    promise = deviance(score, information, jnp.einsum("b,s->bs", batch.skews, candidates.skews))
    # A node is no candidate for itself, and neither is a source that it has already.
    taken = jnp.asarray(batch.inputs.rows) - jnp.asarray(sources.rows)[0]
    present = (taken >= 0) & (jnp.asarray(batch.inputs.scales) > 0)
    taken = jnp.column_stack([jnp.where(present, taken, size), batch.nodes])
    promise = promise.at[jnp.arange(count)[:, None], taken].set(0, mode="drop")
    best, which = jax.lax.top_k(promise, min(SHORTLIST, size))
    return best, which
