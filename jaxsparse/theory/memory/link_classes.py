"""The closure on an infinite graph, with nodes classed by the kinds of their links.

A link is two-way or one-way, and negative or positive. A class is a multiset of these four kinds,
and is solved like a node of a given graph. `links[a, s, sign, c, c']` is the law of the window
given the classes of the centre and of the other end.
"""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import limits
from jaxsparse.model import Model
from jaxsparse.model.traits import coupling_scale, is_reciprocal
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import degree_classes, slots, windows
from jaxsparse.theory.memory.closure import NextSpins, SpinLaws
from jaxsparse.theory.memory.windows import ClosureState, FieldWindow
from jaxsparse.theory.one_type import bond_law, degree_law
from jaxsparse.theory.star import kernel

_SIGNS = np.array([-1, 1, -1, 1])
"""The sign of each kind of link. The first two kinds are two-way."""


def _kind_count(model: Model) -> int:
    return 2 if is_reciprocal(model) else 4


def _classes(model: Model) -> list[np.ndarray]:
    """For each degree, the kind in each slot of each class."""
    kinds = range(_kind_count(model))
    return [
        np.array(list(itertools.combinations_with_replacement(kinds, k)))
        for k in degree_classes.linked_degrees(model)
    ]


def step_cost(model: Model, depth: int) -> limits.Cost:
    kinds = _kind_count(model)
    counts = {k: math.comb(k + kinds - 1, k) for k in degree_classes.linked_degrees(model)}
    table = 2.0 * sum(counts.values()) ** 2 * 4**depth
    points = sum(count * k * (2.0 * k) ** depth for k, count in counts.items())
    return limits.Cost(
        200 * table + 120 * points, 80 * table + 60 * float(max(counts)) ** (depth + 1)
    )


def class_count(model: Model) -> int:
    return sum(len(group) for group in _classes(model))


def _chance(model: Model, kinds: np.ndarray) -> Float[Array, " class"]:
    """The probability that independent links are of these kinds, in any order."""
    ways = jnp.array([model.epsilon, 1 - model.epsilon], float)
    shares = jnp.outer(ways, bond_law(model).atoms()[1]).ravel()
    repeats = [math.prod(map(math.factorial, np.bincount(row, minlength=1))) for row in kinds]
    orders = np.array([math.factorial(kinds.shape[1]) / repeat for repeat in repeats])
    return jnp.prod(shares[kinds], axis=1) * orders


def node_shares(model: Model) -> Float[Array, " node"]:
    isolated, *linked = degree_classes.node_shares(model)
    parts = [p * _chance(model, group) for p, group in zip(linked, _classes(model), strict=True)]
    return jnp.concatenate([isolated[None], *parts])


def _slot_of(group: np.ndarray, kind: int) -> np.ndarray:
    """Each class's first slot of this kind. Where there is none, the answer gets no weight."""
    return (group == kind).argmax(axis=1)


def _ends(model: Model, kind: int) -> Float[Array, " class"]:
    """The law of the class at the far end of a two-way link of this kind."""
    parts, excess = [], degree_law(model).excess_pmf()
    for group in _classes(model):
        others = np.arange(group.shape[1]) != _slot_of(group, kind)[:, None]
        rest = group[others].reshape(len(group), -1)
        parts.append(excess[rest.shape[1]] * (group == kind).any(axis=1) * _chance(model, rest))
    return jnp.concatenate(parts)


def spin_laws(model: Model) -> SpinLaws:
    """Indexed by [a, newest, s, sign, class] and [a, newest, class]."""
    return lambda window: lambda state: _laws(model, state, window)


def _laws(model: Model, state: ClosureState, window: FieldWindow) -> NextSpins:
    paths, depth = len(state.nodes), len(window.theta)
    ends = jnp.stack([_ends(model, kind) for kind in (0, 1)])
    two_way = windows.mean_answers(state.links, ends, over=(2,))
    anyone = jnp.sum(state.nodes * node_shares(model)[None, :], axis=1)
    one_way = jnp.broadcast_to(anyone[None, :, None, None], two_way.shape)
    offered = jnp.concatenate([two_way, one_way], axis=2).transpose(3, 2, 0, 1)
    unit = bond_law(model).unit * coupling_scale(model)

    def one_class(_: Array, arguments: tuple[Array, Array]) -> Array:
        signs, laws = arguments
        return slots.unit_kernels(update_of(model), len(signs), unit, window, signs, None, laws)

    by_link, by_node, done = [], [], 0
    for group in _classes(model):
        members, degree = np.arange(len(group)), group.shape[1]
        inputs = offered[done + members[:, None], group].swapaxes(1, 2)
        points = degree * paths * degree**depth
        kernels = kernel.over_rows(one_class, (jnp.asarray(_SIGNS[group]), inputs), points)
        by_node.append(slots.node_law(kernels, inputs))
        by_link.append(jnp.stack([kernels[members, :, _slot_of(group, kind)] for kind in (0, 1)]))
        done += len(group)
    cavity = windows.next_spin_law(jnp.concatenate(by_link, axis=1).transpose(2, 4, 3, 0, 1))
    return NextSpins(cavity, jnp.concatenate(by_node, axis=2))
