"""The closure on an infinite graph, with nodes classed by their in-degree.

Signs are folded into the inputs' paths, and inputs of every kind are mixed into one law. So the
sum over a node's inputs is a single power, and degrees in the hundreds are within reach.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import limits
from jaxsparse.model import Model
from jaxsparse.theory.memory import windows
from jaxsparse.theory.memory.closure import NextSpins, SpinLaws
from jaxsparse.theory.memory.degree_sums import bucket_kernels
from jaxsparse.theory.memory.windows import ClosureState, FieldWindow
from jaxsparse.theory.one_type import bond_law, degree_law
from jaxsparse.theory.star import bases

_NEGLIGIBLE_POINTS = 2**16
_SMALL_SHARE = 0.5
"""A bucket takes a second to compile. So all lower degrees share one once that has at most this
share of the top bucket's points."""


def linked_degrees(model: Model) -> range:
    """The degrees of nodes with inputs; never empty, so that no table is."""
    return range(max(degree_law(model).k_min, 1), max(degree_law(model).k_max, 1) + 1)


def _buckets(degrees: range, depth: int) -> list[range]:
    """Runs of degrees that share one compiled kernel, at the size of their largest."""
    buckets: list[range] = []
    top = degrees[-1]
    while top >= degrees[0]:
        all_the_rest = _points(range(1, top + 1), depth)
        if all_the_rest <= _NEGLIGIBLE_POINTS:
            below = 0  # Compiling more kernels would take longer than they save.
        elif degrees[-1] - 1 <= bases.MOST_REAL_INPUTS:
            below = top - 1
        elif buckets and all_the_rest <= _SMALL_SHARE * _points(buckets[0], depth):
            below = 0
        else:
            below = top * 5 // 8 if top > 6 else 0
        buckets.append(range(max(below + 1, degrees[0]), top + 1))
        top = below
    return buckets[::-1]


def _points(bucket: range, depth: int) -> float:
    """The points at which a bucket's kernel is computed, over all its degrees and rows."""
    return len(bucket) * (2.0 * bucket[-1]) ** depth


def step_cost(model: Model, depth: int) -> limits.Cost:
    """The cost of one step."""
    degrees = linked_degrees(model)
    table = 2.0 * len(degrees) ** 2 * 4**depth
    points = sum(_points(bucket, depth) for bucket in _buckets(degrees, depth))
    work = 200 * table + points * (64 + 16 * math.log2(degrees[-1]))
    return limits.Cost(work, 8 * (10 * table + 6 * float(degrees[-1]) ** depth))


def class_count(model: Model) -> int:
    return len(linked_degrees(model))


def node_shares(model: Model) -> Float[Array, " node"]:
    pmf, degrees = degree_law(model).pmf(), linked_degrees(model)
    return jnp.append(pmf[0], jnp.append(pmf, 0)[degrees.start : degrees.stop])


def _input_laws(model: Model) -> Callable[[ClosureState], Float[Array, "a s k"]]:
    """mu_k: the law of an input's path times its bond's sign, given the centre's path."""
    signs, shares = bond_law(model).atoms()[1], node_shares(model)
    ends = jnp.outer(signs, degree_law(model).excess_pmf()[linked_degrees(model).start - 1 :])

    def inputs(state: ClosureState) -> Array:
        by_sign = windows.mean_answers(state.links, ends, over=(0, 2))
        two_way = by_sign[:, ::-1, 0] + by_sign[:, :, 1]
        anyone = jnp.sum(state.nodes * shares[None, :], axis=1)
        one_way = signs[0] * anyone[::-1] + signs[1] * anyone
        return model.epsilon * two_way + (1 - model.epsilon) * one_way[None, :, None]

    return inputs


def spin_laws(model: Model, values_only: bool) -> SpinLaws:
    """Indexed by [a, newest, s, sign, class] and [a, newest, class]."""
    degrees, input_laws = linked_degrees(model), _input_laws(model)

    def laws_in(window: FieldWindow) -> Callable[[ClosureState], NextSpins]:
        buckets = _buckets(degrees, len(window.theta))
        sums = [bucket_kernels(model, window, bucket, values_only) for bucket in buckets]

        def laws(state: ClosureState) -> NextSpins:
            inputs = input_laws(state)
            edges = np.cumsum([len(bucket) for bucket in buckets[:-1]], dtype=int)
            by_bucket = jnp.split(jnp.moveaxis(inputs, 2, 0), edges)
            parts = [kernels(laws) for kernels, laws in zip(sums, by_bucket, strict=True)]
            kernels = jnp.concatenate(parts).transpose(1, 3, 2, 0)
            cavity = windows.next_spin_law(kernels)
            linked = windows.next_spin_law(jnp.sum(kernels * inputs[:, None], axis=2))
            return NextSpins(jnp.stack([cavity[:, :, ::-1], cavity], axis=3), linked)

        return laws

    return laws_in
