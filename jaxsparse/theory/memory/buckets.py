"""A given graph at any depth: nodes of like in-degree share a kernel, in padded buckets."""

import math
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsparse._base import checks, limits
from jaxsparse._base.reuse import Planner, Room, RoomPlan, margin
from jaxsparse.graphs.graph import Graph
from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import network, slots, windows
from jaxsparse.theory.memory.closure import NextSpins, SpinLaws
from jaxsparse.theory.memory.network import GraphClosure, Wiring, padded
from jaxsparse.theory.memory.windows import ClosureState, FieldWindow
from jaxsparse.theory.star import bases, kernel, quadrature

_MOST_ENUMERATED = {1: 8, 2: 6}
ALWAYS_ENUMERATED = 5
_MOST_SEPARATE_DEGREE = 4
_SPARE_SHARE = 0.1
"""The most work that the spare room of one bucket may add, past what is negligible."""
_NEGLIGIBLE_WORK = 2e4

Summation = Literal["unit", "enumerated", "quadrature"]

_planner = Planner(_NEGLIGIBLE_WORK)


class Bucket(eqx.Module):
    """Nodes that share one compiled kernel. A spare slot holds a spare link.

    `origins` indexes the two-way links' tables followed by the nodes' tables, and `lattice` holds
    each node's basis for unit couplings, if the bucket mixes degrees.
    """

    nodes: Int[Array, " node"]
    degrees: Int[Array, " node"]
    links: Int[Array, "node slot"]
    origins: Int[Array, "node slot"]
    lattice: bases.FourierLattice | None
    kind: Summation = eqx.field(static=True)
    points: int = eqx.field(static=True)


class Buckets(GraphClosure):
    """`slots` finds each table among the buckets' slots, and `places` each node among their nodes.

    Both count from 1, and 0 is a fair coin.
    """

    buckets: tuple[Bucket, ...]
    slots: Int[Array, " table"]
    places: Int[Array, " size"]

    def _kernels(
        self,
        model: Model,
        bucket: Bucket,
        window: FieldWindow,
        inputs: Float[Array, "node a slot s"],
    ) -> Float[Array, "node a slot b newest"]:
        update, scale = update_of(model), coupling_scale(model)

        def one_node(_: Array, arguments: tuple) -> Array:
            node, degree, couplings, reach, lattice, laws = arguments
            own = window if window.theta.ndim == 1 else window._replace(theta=window.theta[:, node])
            if bucket.kind == "unit":
                unit = abs(self.couplings[0]) * scale
                return slots.unit_kernels(update, degree, unit, own, couplings, lattice, laws)
            basis: bases.Basis = (
                bases.enumeration(couplings * scale)
                if reach is None
                else (
                    quadrature.quadrature(
                        model.beta,
                        couplings * scale,
                        reach,
                        bucket.points // 2,
                        network.log_precision(),
                    )
                )
            )
            return slots.real_kernels(update, degree, basis, own, laws)

        reach = self.reach(model)[bucket.nodes] if bucket.kind == "quadrature" else None
        couplings = self.couplings[bucket.links]
        arguments = bucket.nodes, bucket.degrees, couplings, reach, bucket.lattice, inputs
        points = bucket.links.shape[1] * (2 * bucket.points) ** self.depth
        return kernel.over_rows(one_node, arguments, points)

    def spin_laws(self, model: Model) -> SpinLaws:
        def laws(window: FieldWindow, state: ClosureState) -> NextSpins:
            paths, size = state.nodes.shape
            one_way = jnp.broadcast_to(state.nodes, (paths, paths, size))
            offered = jnp.concatenate([windows.answers(state.links), one_way], 2).transpose(2, 0, 1)
            by_node, by_slot = [jnp.full((paths, 2, 1), 0.5)], [jnp.ones((1, paths, paths, 2))]
            for bucket in self.buckets:
                inputs = offered[bucket.origins].swapaxes(1, 2)
                kernels = self._kernels(model, bucket, window, inputs)
                by_node.append(slots.node_law(kernels, inputs))
                by_slot.append(kernels.swapaxes(1, 2).reshape(-1, paths, paths, 2))
            kernels = jnp.concatenate(by_slot)[self.slots].transpose(1, 3, 2, 0)
            on_nodes = jnp.concatenate(by_node, 2)[..., self.places]
            return NextSpins(windows.next_spin_law(kernels), on_nodes)

        return lambda window: lambda state: laws(window, state)


def is_unit(graph: Graph) -> bool:
    """Whether all couplings have one size, and none is traced."""
    if checks.is_traced(graph.couplings):
        return False
    sizes = np.unique(np.abs(np.asarray(graph.couplings)))
    return sizes.size == 1 and bool(sizes[0] > 0)


def most_enumerated(depth: int) -> int:
    """Up to this in-degree, unequal couplings are summed over every state of the inputs."""
    return _MOST_ENUMERATED.get(depth, ALWAYS_ENUMERATED)


def _basis(unit: bool, depth: int, degree: int, reach: np.ndarray) -> tuple[Summation, int]:
    """The kind of a bucket, and its points on one time axis."""
    if unit:
        return "unit", degree
    if degree <= most_enumerated(depth):
        return "enumerated", 2**degree
    nodes = bases.rounded_size(network.quadrature_nodes(reach).max(), 64)
    return "quadrature", 2 * nodes + 1


def step_cost(wiring: Wiring, depth: int, reach: np.ndarray) -> limits.Cost:
    """The cost of one step, with any quadrature good up to each node's `reach`."""
    unit, work, memory, tables = is_unit(wiring.graph), 0.0, 0.0, float(wiring.graph.size)
    for room in _rooms(wiring.degrees, 0, depth):
        own = reach[room.members(wiring.degrees)]
        points = float(_basis(unit, depth, room.most, own)[1]) ** depth
        work += room.space * room.most * (2**depth * points * 120 + 4**depth * 200)
        memory, tables = max(memory, 60 * room.most * points), tables + room.space * room.most
    return limits.Cost(work, memory + 80 * tables * 4.0**depth)


def arrange(wiring: Wiring, depth: int, reach: np.ndarray, k_max: int) -> Buckets:
    """The closure of this wiring, with spare room for in-degrees up to `k_max`."""
    graph, degrees, unit = wiring.graph, wiring.degrees, is_unit(wiring.graph)
    if not unit and degrees.max() <= most_enumerated(depth):
        k_max = min(k_max, most_enumerated(depth))  # Spare room must not bring in a quadrature.
    rooms, pairs = _shared_rooms(degrees, wiring.pairs.shape[1], k_max, depth)
    tables, starts = wiring.tables(pairs), np.cumsum(degrees) - degrees
    origins = np.append(np.where(tables < 0, 2 * pairs + np.asarray(graph.sources), tables), 0)
    places, quadrature_nodes = np.zeros((2, graph.size), int)
    buckets, slot_of, filled, placed = [], np.zeros(graph.num_links + 1, int), 1, 1
    for room in rooms:
        (fewest, most, count), members = room, room.members(degrees)
        used = np.arange(most) < padded(degrees[members], count)[:, None]
        sorted_at = (padded(starts[members], count)[:, None] + np.arange(most)) * used
        links: Any = np.where(used, wiring.links[sorted_at], graph.num_links)
        slot_of[links.ravel()] = filled + np.arange(links.size)
        places[members] = placed + np.arange(members.size)
        filled, placed = filled + links.size, placed + count
        inputs = padded(degrees[members], count, most)
        kind, points = _basis(unit, depth, most, np.append(reach[members], 0))
        quadrature_nodes[members] = points // 2 * (kind == "quadrature")
        lattice = bases.unit_lattice(1.0, most, inputs - 1) if unit and fewest < most else None
        nodes = padded(members, count)
        buckets.append(Bucket(nodes, inputs, links, origins[links], lattice, kind, points))
    return Buckets(
        depth=depth,
        **wiring.closure_fields(pairs, quadrature_nodes if quadrature_nodes.any() else None),
        buckets=tuple(buckets),
        slots=padded(slot_of[wiring.pairs], pairs).ravel(),
        places=places,  # type: ignore[arg-type]
    )


def _shared_rooms(
    degrees: np.ndarray, pairs: int, k_max: int, depth: int
) -> tuple[tuple[Room, ...], int]:
    """The buckets' rooms and the space for two-way pairs, of an earlier program if they fit."""
    if not degrees.any():
        return (), 0
    counts = np.bincount(degrees[degrees > 0])

    def work(plan: RoomPlan) -> float:
        rooms, (two_way,) = plan
        if rooms[0].most > max(k_max, counts.size - 1):
            return math.inf
        return sum(room.space * _node_work(room.most, depth) for room in rooms) + two_way.space

    fresh = tuple(_rooms(degrees, k_max, depth)), (Room(0, 0, pairs and pairs + margin(pairs)),)
    rooms, (paired,) = _planner.choose(
        (degrees.size, pairs > 0), (counts, np.array([pairs])), fresh, work
    )
    return rooms, paired.space


def _node_work(degree: int, depth: int) -> float:
    return float(degree) ** (min(depth, 16) + 1)


def _rooms(degrees: np.ndarray, k_max: int, depth: int) -> list[Room]:
    present, counts = np.unique(degrees[degrees > 0], return_counts=True)
    work = sum(n * _node_work(k, depth) for k, n in zip(present, counts, strict=True))
    budget, top = _SPARE_SHARE * work + _NEGLIGIBLE_WORK, int(present.max(initial=0))
    # Another graph of the ensemble may have a larger hub.
    larger = min(k_max, top * 3 // 2)
    if present.size > 1 and larger > top > _MOST_SEPARATE_DEGREE:
        hubs = counts[present > larger * 5 // 8].sum()
        top = larger if hubs * _node_work(larger, depth) <= budget else top

    rooms = []
    while present.size:
        below = min(max(top * 5 // 8, _MOST_SEPARATE_DEGREE), top - 1)
        if top <= ALWAYS_ENUMERATED and counts.sum() * _node_work(top, depth) <= _NEGLIGIBLE_WORK:
            below = 0  # Compiling a kernel for each degree would take longer than it saves.
        inside = present > below
        alone = present[inside].tolist() == [top]
        count = int(counts[inside].sum())
        spare = min(margin(count), int(budget / _node_work(top, depth)), degrees.size - count)
        rooms.append(Room(top if alone else below + 1, top, count + spare))
        present, counts = present[~inside], counts[~inside]
        top = int(present.max(initial=0))
    return rooms
