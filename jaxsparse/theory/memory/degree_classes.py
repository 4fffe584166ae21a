"""The closure on an infinite graph, with nodes classed by their in-degree.

Signs are folded into the inputs' paths, and inputs of every kind are mixed into one law. So the
sum over a node's inputs is a single power, and degrees in the hundreds are within reach.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import limits
from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import windows
from jaxsparse.theory.memory.windows import State, Window
from jaxsparse.theory.star import bases, groups, kernel, kronecker
from jaxsparse.theory.star.polynomials import power


def linked_degrees(model: Model) -> range:
    """The degrees of nodes with inputs; never empty, so that no table is."""
    return range(max(model.degrees.k_min, 1), max(model.degrees.k_max, 1) + 1)


def _buckets(degrees: range) -> list[range]:
    """Runs of degrees that share one compiled kernel, at the size of their largest."""
    if degrees[-1] - 1 <= bases.MOST_REAL_INPUTS:
        return [range(k, k + 1) for k in degrees]
    buckets, top = [], degrees[-1]
    while top >= degrees[0]:
        below = max(top * 5 // 8 if top > 6 else 0, degrees[0] - 1)
        buckets.append(range(below + 1, top + 1))
        top = below
    return buckets[::-1]


def step_cost(model: Model, depth: int) -> limits.Cost:
    """The cost of one step."""
    degrees = linked_degrees(model)
    table = 2.0 * len(degrees) ** 2 * 4**depth
    points = sum(len(bucket) * (2.0 * bucket[-1]) ** depth for bucket in _buckets(degrees))
    work = 200 * table + points * (64 + 16 * math.log2(degrees[-1]))
    return limits.Cost(work, 8 * (10 * table + 6 * float(degrees[-1]) ** depth))


def class_count(model: Model) -> int:
    return len(linked_degrees(model))


def node_shares(model: Model) -> Float[Array, " node"]:
    pmf, degrees = model.degrees.pmf(), linked_degrees(model)
    return jnp.append(pmf[0], jnp.append(pmf, 0)[degrees.start : degrees.stop])


def _inputs(model: Model, state: State) -> Float[Array, "a s k"]:
    """mu_k: the law of an input's path times its bond's sign, given the centre's path."""
    signs = model.bonds._atoms()[1]
    ends = model.degrees.excess_pmf()[linked_degrees(model).start - 1 :]
    by_sign = windows.mean_answers(state.links, jnp.outer(signs, ends), over=(0, 2))
    two_way = by_sign[:, ::-1, 0] + by_sign[:, :, 1]

    anyone = jnp.sum(state.nodes * node_shares(model)[None, :], axis=1)
    one_way = signs[0] * anyone[::-1] + signs[1] * anyone
    return model.epsilon * two_way + (1 - model.epsilon) * one_way[None, :, None]


def _kernels(
    model: Model, window: Window, degrees: range, inputs: Float[Array, "k a s"]
) -> Float[Array, "k a b newest"]:
    """R_{k - 1} for a bucket of degrees."""
    coupling, depth = model.bonds._unit * coupling_scale(model), len(window.theta)
    others, size = np.array(degrees) - 1, degrees[-1]

    def one_degree(basis: bases.Basis, exponent: int | Array, laws: Array) -> Array:
        weights = kernel.rule_weights(
            basis, update_of(model), window.theta, coupling[None], exponent + 1
        )
        tables = kernel.weight_tables(basis, window.weights(basis, weights), free=1)
        factors = groups.path_factors(basis, depth)

        def one_row(row: Array, law: Array) -> Array:
            summed = power(kronecker.spread(factors, law[None]), exponent, size - 1)
            return kernel.weigh(tables, row, summed, free=1)[0]

        return kernel.over_rows(one_row, laws, size**depth)

    if len(degrees) > 1:
        arguments = bases.unit_lattice(coupling, size, others), jnp.asarray(others), inputs
        return kernel.over_rows(lambda _, x: one_degree(*x), arguments, (2 * size) ** depth)
    return one_degree(bases.fixed_lattice(coupling, size - 1), size - 1, inputs[0])[None]


def next_spin_laws(model: Model, state: State, window: Window) -> tuple[Array, Array]:
    """The next spin's law given a link's window, and given a node's own."""
    degrees, inputs = linked_degrees(model), _inputs(model, state)
    by_degree = jnp.moveaxis(inputs, 2, 0)
    kernels = jnp.concatenate(
        [
            _kernels(model, window, bucket, by_degree[bucket[0] - degrees[0] :][: len(bucket)])
            for bucket in _buckets(degrees)
        ]
    ).transpose(1, 3, 2, 0)

    cavity = windows.next_spin_law(kernels)
    linked = windows.next_spin_law(jnp.sum(kernels * inputs[:, None], axis=2))
    return jnp.stack([cavity[:, :, ::-1], cavity], axis=3), linked
