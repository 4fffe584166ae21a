"""A graph's inputs, arranged for the closure: nodes of like in-degree in padded buckets."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsparse._base import checks, limits
from jaxsparse.graphs.graph import Graph, reverse_links
from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.theory.memory import room as rooms
from jaxsparse.theory.star import bases, quadrature

LOG_PRECISION = 24.0
_MOST_ENUMERATED = {1: 8, 2: 6}
FEWEST_ENUMERATED = 5
_BLIND_BETA = 10.0
"""Where beta is hidden, a quadrature allows for this beta times a typical node's total input."""


class Bucket(eqx.Module):
    """Nodes that share one compiled kernel. Padding slots have a coupling of zero.

    `origins` indexes the two-way links' tables followed by the nodes' tables, and `lattice` holds
    each node's basis for unit couplings, if the bucket mixes degrees.
    """

    nodes: Int[Array, " node"]
    origins: Int[Array, "node slot"]
    couplings: Float[Array, "node slot"]
    lattice: bases.FourierLattice | None
    kind: Literal["unit", "enumerated", "quadrature"] = eqx.field(static=True)
    points: int = eqx.field(static=True)


class Layout(eqx.Module):
    """The buckets, and where their results belong.

    A two-way link's table has its target as centre, and the second half of these links are the
    first half reversed. `slots` finds each among all the buckets' slots, and `places` finds each
    node among the isolated nodes followed by the buckets' nodes. `unit` is the common |J|, if any.
    Spare room is filled with copies of node 0 and link 0, whose results are never read.
    """

    buckets: tuple[Bucket, ...]
    isolated: Int[Array, " isolated"]
    sources: Int[Array, " link"]
    slots: Int[Array, " link"]
    places: Int[Array, " size"]
    unit: Float[Array, ""]


def _padded(values: np.ndarray, size: int, filler: int = 0) -> np.ndarray:
    return np.pad(values, (0, size - values.size), constant_values=filler)


def _is_unit(graph: Graph) -> bool:
    if checks.is_traced(graph.couplings):
        return False
    sizes = np.unique(np.abs(np.asarray(graph.couplings)))
    return sizes.size == 1 and bool(sizes[0] > 0)


def has_lattices(graph: Graph) -> bool:
    """Whether no node needs a quadrature, at any depth."""
    return (
        _is_unit(graph)
        or np.bincount(np.asarray(graph.targets)).max(initial=0) <= FEWEST_ENUMERATED
    )


def reach(model: Model, couplings: Float[Array, "node slot"]) -> Float[Array, ""]:
    """The largest |beta h| of any of these nodes."""
    inputs = jnp.max(jnp.sum(abs(couplings), axis=1)) * coupling_scale(model)
    return model.beta * (jnp.max(abs(model.theta), initial=0) + inputs)


def log_precision() -> float:
    return min(LOG_PRECISION, -math.log(checks.rounding_unit()))


def _rounded_up(x: float) -> float:
    """The next power of two from 1 on."""
    return float(np.exp2(np.ceil(np.log2(np.maximum(x, 1)))))


def _allowed_reach(model: Model, graph: Graph, couplings: Array | np.ndarray) -> float:
    """A bound on `reach` where the parameters are known, and otherwise one for any usual beta."""
    weights, known = checks.known((graph.couplings, couplings)), checks.known(model)
    if weights is None:
        return _BLIND_BETA * max(couplings.shape[1] * graph.size / graph.num_links, 2)
    typical = float(np.abs(weights[0]).sum()) / graph.size or 1.0
    relative = float(np.abs(weights[1]).sum(axis=1).max()) / typical
    if known is None:
        return _BLIND_BETA * max(relative, 2)
    # Rounding up makes all buckets grow together, so a sweep seldom recompiles.
    beta, scale = float(known.beta), float(coupling_scale(known))
    field = beta * float(np.abs(known.theta).max(initial=0))
    return _rounded_up(field) + _rounded_up(beta * scale * typical) * relative


def _quadrature_points(model: Model, graph: Graph, couplings: Array | np.ndarray) -> int:
    with jax.ensure_compile_time_eval():
        needed = float(
            quadrature.nodes_needed(_allowed_reach(model, graph, couplings), log_precision())
        )
    if not needed < 2**24:
        raise ValueError(
            f"beta={checks.describe(model.beta)} is too large for Memory on a graph with unequal "
            f"|couplings| and in-degree {couplings.shape[1]}. Use a smaller beta, or simulate"
        )
    return 2 * bases.rounded_size(needed, 64) + 1


def arrange(model: Model, graph: Graph, depth: int) -> Layout:
    """Sort the graph's links into buckets. Links must be concrete; couplings need not be."""
    opposite = reverse_links(graph)
    sources, targets = np.asarray(graph.sources), np.asarray(graph.targets)
    degrees = np.bincount(targets, minlength=graph.size)
    by_target, starts = np.argsort(targets, kind="stable"), np.cumsum(degrees) - degrees
    forward = np.flatnonzero(opposite > np.arange(opposite.size))
    unit, enumerated, k_max = (
        _is_unit(graph),
        _MOST_ENUMERATED.get(depth, FEWEST_ENUMERATED),
        model.degrees.k_max,
    )
    if not unit and degrees.max(initial=0) <= enumerated:
        k_max = min(k_max, enumerated)  # Spare room must not bring in a quadrature.
    shape = rooms.choose(degrees, forward.size, k_max, depth)
    two_way = np.concatenate([_padded(half, shape.pairs) for half in (forward, opposite[forward])])
    origins = two_way.size + sources
    origins[forward] = np.arange(forward.size)
    origins[opposite[forward]] = shape.pairs + np.arange(forward.size)
    all_couplings = (
        graph.couplings if checks.is_traced(graph.couplings) else np.asarray(graph.couplings)
    )

    isolated, places = np.flatnonzero(degrees == 0), np.zeros(graph.size, int)
    places[isolated], placed = np.arange(isolated.size), shape.isolated
    buckets, slots, filled = [], np.zeros(graph.num_links, int), 0
    for room in shape.rooms:
        (fewest, most, count), members = room, room.members(degrees)
        nodes, inputs = _padded(members, count), _padded(degrees[members], count, 1)
        used = np.arange(most) < inputs[:, None]
        links = by_target[_padded(starts[members], count)[:, None] + np.arange(most) * used]
        real = np.flatnonzero(used[: members.size])
        slots[links.ravel()[real]] = filled + real
        places[members] = placed + np.arange(members.size)
        filled, placed = filled + links.size, placed + count
        couplings, lattice = all_couplings[links] * used, None
        if unit:
            kind, points = "unit", most
            if fewest < most:
                lattice = bases.unit_lattice(1.0, most, inputs - 1)
        elif most <= enumerated:
            kind, points = "enumerated", 2**most
        else:
            kind, points = "quadrature", _quadrature_points(model, graph, couplings)
        buckets.append(Bucket(nodes, origins[links], couplings, lattice, kind, points))  # type: ignore[arg-type]

    indices = (_padded(isolated, shape.isolated), sources[two_way], slots[two_way], places)
    size = abs(all_couplings[0]) if unit else 1.0
    return Layout(tuple(buckets), *map(jnp.asarray, (*indices, size)))


def step_cost(layout: Layout, depth: int) -> limits.Cost:
    """The cost of one step."""
    work = memory = 0.0
    for bucket in layout.buckets:
        count, slots = bucket.origins.shape
        points = float(bucket.points) ** depth
        work += count * slots * (2**depth * points * 120 + 4**depth * 200)
        memory = max(memory, 60 * slots * points)
    tables = sum(bucket.origins.size for bucket in layout.buckets) * 4.0**depth
    return limits.Cost(work, memory + 80 * tables)
