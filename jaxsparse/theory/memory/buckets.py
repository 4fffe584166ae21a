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
from jaxsparse.model.traits import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import network, slots, windows
from jaxsparse.theory.memory.closure import NextSpins, SpinLaws
from jaxsparse.theory.memory.network import GraphClosure, Wiring, padded
from jaxsparse.theory.memory.windows import ClosureState, FieldWindow
from jaxsparse.theory.star import bases, kernel, quadrature

_MOST_ENUMERATED = {1: 8, 2: 6}
"""By depth: up to so many inputs, their 2^k states are fewer than a quadrature's points."""
ALWAYS_ENUMERATED = 5
_MOST_SEPARATE_DEGREE = 4
"""Up to here each degree has its own bucket, since most nodes of a sparse graph are there."""
_LOWEST_IN_A_BUCKET = 5 / 8
"""As a share of its largest degree. Wider buckets pad more, and narrower ones compile more."""
_NEXT_HUB = 3 / 2
"""How much larger the largest hub of the next graph from an ensemble may be."""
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
            basis = _real_basis(model, couplings * scale, reach, bucket.points)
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


def _real_basis(model: Model, couplings: Array, reach: Array | None, points: int) -> bases.Basis:
    """For one node with unequal couplings. Without a `reach` its inputs are enumerated."""
    if reach is None:
        return bases.enumeration(couplings)
    return quadrature.quadrature(model.beta, couplings, reach, points // 2, network.log_precision())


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
    """The cost of one step, with any quadrature good up to each node's `reach`.

    The factors are operations and bytes for each point and table entry, fitted to runs on a CPU.
    """
    unit = is_unit(wiring.graph)
    work, of_largest_node, tables = 0.0, 0.0, float(wiring.graph.size)
    for room in _rooms(wiring.degrees, 0, depth):
        _, points_on_an_axis = _basis(unit, depth, room.most, reach[room.members(wiring.degrees)])
        points = float(points_on_an_axis) ** depth
        slot_count = room.space * room.most
        work += slot_count * (2**depth * points * 120 + 4**depth * 200)
        of_largest_node = max(of_largest_node, 60 * room.most * points)
        tables += slot_count
    return limits.Cost(work, of_largest_node + 80 * tables * 4.0**depth)


def arrange(wiring: Wiring, depth: int, reach: np.ndarray, k_max: int) -> Buckets:
    """The closure of this wiring, with spare room for in-degrees up to `k_max`."""
    graph, degrees = wiring.graph, wiring.degrees
    if not is_unit(graph) and degrees.max() <= most_enumerated(depth):
        k_max = min(k_max, most_enumerated(depth))  # Spare room must not bring in a quadrature.
    rooms, pairs = _shared_rooms(degrees, wiring.pairs.shape[1], k_max, depth)
    origins = _origins(wiring, pairs)
    buckets = tuple(_bucket(wiring, room, origins, depth, reach) for room in rooms)

    # Number the slots and the nodes of all buckets in one sequence each, from 1.
    slot_of_link = np.zeros(graph.num_links + 1, int)
    places, quadrature_nodes = np.zeros((2, graph.size), int)
    next_slot = next_place = 1
    for room, bucket in zip(rooms, buckets, strict=True):
        members = room.members(degrees)
        slot_of_link[bucket.links.ravel()] = next_slot + np.arange(bucket.links.size)
        places[members] = next_place + np.arange(members.size)
        if bucket.kind == "quadrature":
            quadrature_nodes[members] = bucket.points // 2
        next_slot += bucket.links.size
        next_place += room.space
    return Buckets(
        depth=depth,
        **wiring.closure_fields(pairs, quadrature_nodes if quadrature_nodes.any() else None),
        buckets=buckets,
        slots=padded(slot_of_link[wiring.pairs], pairs).ravel(),
        places=places,  # type: ignore[arg-type]
    )


def _origins(wiring: Wiring, pairs: int) -> np.ndarray:
    """For each link and the spare one, the table that gives the law of its input."""
    own_table = wiring.tables(pairs)
    table_of_source = 2 * pairs + np.asarray(wiring.graph.sources)
    return np.append(np.where(own_table < 0, table_of_source, own_table), 0)


def _bucket(
    wiring: Wiring, room: Room, origins: np.ndarray, depth: int, reach: np.ndarray
) -> Bucket:
    """The nodes of one room, with a row of slots each."""
    members, unit = room.members(wiring.degrees), is_unit(wiring.graph)
    first_inputs = (np.cumsum(wiring.degrees) - wiring.degrees)[members]
    slot_numbers = np.arange(room.most)
    is_used = slot_numbers < padded(wiring.degrees[members], room.space)[:, None]
    positions = np.where(is_used, padded(first_inputs, room.space)[:, None] + slot_numbers, 0)
    links: Any = np.where(is_used, wiring.links[positions], wiring.graph.num_links)

    degrees = padded(wiring.degrees[members], room.space, filler=room.most)
    kind, points = _basis(unit, depth, room.most, np.append(reach[members], 0))
    mixes_degrees = room.fewest < room.most
    lattice = bases.unit_lattice(1.0, room.most, degrees - 1) if unit and mixes_degrees else None
    nodes = padded(members, room.space)
    return Bucket(nodes, degrees, links, origins[links], lattice, kind, points)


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

    for_pairs = Room(0, 0, pairs + margin(pairs) if pairs else 0)
    fresh = tuple(_rooms(degrees, k_max, depth)), (for_pairs,)
    family, needs = (degrees.size, pairs > 0), (counts, np.array([pairs]))
    rooms, (for_pairs,) = _planner.choose(family, needs, fresh, work)
    return rooms, for_pairs.space


def _node_work(degree: int, depth: int) -> float:
    """Roughly. The power is capped only so that an absurd depth reaches its refusal."""
    return float(degree) ** (min(depth, 16) + 1)


def _rooms(degrees: np.ndarray, k_max: int, depth: int) -> list[Room]:
    """Cut the degrees into buckets, from the largest down."""
    present, counts = np.unique(degrees[degrees > 0], return_counts=True)
    work = sum(n * _node_work(k, depth) for k, n in zip(present, counts, strict=True))
    spare_work = _SPARE_SHARE * work + _NEGLIGIBLE_WORK

    top = int(present.max(initial=0))
    next_hub = min(k_max, int(_NEXT_HUB * top))
    if present.size > 1 and next_hub > top > _MOST_SEPARATE_DEGREE:
        in_its_bucket = counts[present > int(_LOWEST_IN_A_BUCKET * next_hub)].sum()
        if in_its_bucket * _node_work(next_hub, depth) <= spare_work:
            top = next_hub

    rooms = []
    while present.size:
        below = _next_lower_top(top, int(counts.sum()), depth)
        inside = present > below
        count = int(counts[inside].sum())
        affordable = int(spare_work / _node_work(top, depth))
        spare = min(margin(count), affordable, degrees.size - count)
        has_one_degree = present[inside].tolist() == [top]
        rooms.append(Room(top if has_one_degree else below + 1, top, count + spare))
        present, counts = present[~inside], counts[~inside]
        top = int(present.max(initial=0))
    return rooms


def _next_lower_top(top: int, nodes_left: int, depth: int) -> int:
    """The largest degree that stays out of the bucket of `top`."""
    if top <= ALWAYS_ENUMERATED and nodes_left * _node_work(top, depth) <= _NEGLIGIBLE_WORK:
        return 0  # Compiling a kernel for each degree would take longer than it saves.
    return min(max(int(_LOWEST_IN_A_BUCKET * top), _MOST_SEPARATE_DEGREE), top - 1)
