"""From a graph to the groups that the kernels update."""

import weakref
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32

from jaxsparse._base import checks
from jaxsparse._base.arrays import AnyArray, array_module
from jaxsparse._base.reuse import Room
from jaxsparse.graphs import Graph
from jaxsparse.graphs.graph import LARGEST_SIZE
from jaxsparse.simulation.kernels.lanes import FEW_LANES
from jaxsparse.simulation.kernels.noise import SPARE
from jaxsparse.simulation.kernels.packed import Packed
from jaxsparse.simulation.kernels.sums import FAN_IN, CountedRows, OneRow, RealRows
from jaxsparse.simulation.kernels.weighted import Weighted
from jaxsparse.simulation.layout import slots as placing
from jaxsparse.simulation.layout.digits import Digits
from jaxsparse.simulation.layout.grouping import Demand, Grouping, plan
from jaxsparse.simulation.layout.links import LinkList, negative_bits
from jaxsparse.simulation.layout.slots import Census

# A state of more cells outgrows the cache; rows of more words fill its lines well enough.
_ROUTED_CELLS, _ROUTED_WORDS = 4 * 10**6, 4


class Arrangement(eqx.Module):
    """A graph as the kernels read it. The state lists the groups' slots one after another."""

    groups: tuple[Packed | Weighted, ...]
    unit: Float[ArrayLike, ""]  # The coupling J of a link of weight one.
    valid: Bool[Array, ""] | np.bool_
    field_of_slot: Int32[Array, " slots"] | None  # Its population, if that decides its field.
    census: Census | None

    @property
    def num_slots(self) -> int:
        return sum(np.size(group.nodes) for group in self.groups)


class Purpose(NamedTuple):
    """The runs that an arrangement is for."""

    lanes: int
    words: int  # On each device.
    populations: tuple[str, ...]  # Those to count, if any.
    field_by_population: bool
    vary_by_node: bool  # Whether nodes have fields or self-couplings of their own.


Arranged = tuple[Arrangement, AnyArray]
"""An arrangement, and each node's slot."""

_remembered: dict[int, tuple[tuple[Purpose, np.dtype], Arranged]] = {}


def arrange(
    graph: Graph, membership: AnyArray | None, purpose: Purpose, degree_range: tuple[int, int]
) -> Arranged:
    """The arrangement of `graph`, which is remembered for as long as the graph lives.

    `membership` has each node's index in `purpose.populations`. Room is left for other graphs with
    degrees in `degree_range`.
    """
    if checks.is_traced(graph.sources, graph.targets, graph.couplings, membership):
        links = graph.sources, graph.targets, graph.couplings
        return _arrange_traced(*links, membership, graph.size, purpose)
    options = purpose, checks.working_float()
    earlier = _remembered.get(id(graph))
    if earlier is not None and earlier[0] == options:
        return earlier[1]
    with jax.ensure_compile_time_eval():
        membership = None if membership is None else np.asarray(membership)
        arrangement, slots = _arrange_on_host(graph, membership, purpose, degree_range)
        arranged = jax.device_put(arrangement), slots
    if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(graph)):  # So immutable.
        if earlier is None:
            weakref.finalize(graph, _remembered.pop, id(graph), None)
        _remembered[id(graph)] = options, arranged
    return arranged


def _arrange_on_host(
    graph: Graph, membership: AnyArray | None, purpose: Purpose, degree_range: tuple[int, int]
) -> Arranged:
    """Groups that fit the graph's degrees and weights."""
    links = _checked_links(graph)
    degrees, uniform = np.asarray(links.degrees[:-1]), bool(links.uniform)
    grouping, has_own_tables = _grouping(graph.size, graph.num_links, purpose)
    grouping, digits = _with_counted_hubs(grouping, links, purpose)
    is_hub = degrees >= grouping.hub_degree
    rows = is_hub * -(-degrees // grouping.row_width) if digits is None else digits.rows()[:-1]

    widest = grouping.widest_packed(uniform, has_own_tables, purpose.lanes)
    all_packed = widest == grouping.hub_degree - 1
    demand = Demand.of(degrees, rows)
    rooms, row_space = plan(grouping, demand, degree_range, purpose.words, all_packed)

    builder = GroupBuilder(grouping, links, membership, is_hub, has_own_tables)
    if digits is not None:
        builder.sort_hubs(rows)
    members = builder.place([builder.occupants(room) for room in rooms])
    groups: list[Packed | Weighted] = []
    for room, nodes in zip(rooms, members, strict=True):
        if room.most <= widest:
            groups.append(builder.packed(nodes, room.most, uniform))
        elif room.most < grouping.hub_degree:
            groups.append(builder.weighted(nodes, builder.links.one_row(nodes, max(room.most, 1))))
        elif digits is None:
            groups.append(builder.real_hubs(nodes, room, row_space))
        else:
            largest_degree = min(degree_range[1], graph.size - 1)
            groups.append(builder.counted_hubs(nodes, digits, row_space, largest_degree))
    if graph.size * purpose.words >= _ROUTED_CELLS and purpose.words <= _ROUTED_WORDS:
        groups = [group.routed() if isinstance(group, Packed) else group for group in groups]
    return builder.finish(groups, purpose, np.True_)


@jax.jit(static_argnames=("size", "purpose"))
def _arrange_traced(
    sources: Array,
    targets: Array,
    couplings: Array,
    membership: Array | None,
    size: int,
    purpose: Purpose,
) -> Arranged:
    """Groups whose shapes need no degrees or weights: each has room for every node."""
    order = jnp.argsort(targets, stable=True)
    couplings = couplings.astype(checks.working_float())
    links = LinkList.of(sources[order], targets[order], couplings[order], size)
    grouping, has_own_tables = _grouping(size, sources.size, purpose)

    # There is a packed group for weights ±1 and another for the rest, and one of them stays empty.
    widest = {x: grouping.widest_packed(x, has_own_tables, purpose.lanes) for x in (True, False)}
    is_hub = links.degrees[:-1] > jnp.where(links.uniform, widest[True], widest[False])
    builder = GroupBuilder(grouping, links, membership, is_hub, has_own_tables)
    kinds = [(uniform, width) for uniform, width in widest.items() if width >= 0]
    wanted: list[AnyArray] = []
    for uniform, width in kinds:
        room = Room(0, width, size + (width + 1) * grouping.fields * grouping.tile)
        wanted.append(jnp.where(links.uniform == uniform, builder.occupants(room), size))
    hub_room = Room(0, LARGEST_SIZE, size)
    *members, hubs = builder.place([*wanted, builder.occupants(hub_room)])

    groups: list[Packed | Weighted] = [
        builder.packed(nodes, width, uniform)
        for nodes, (uniform, width) in zip(members, kinds, strict=True)
    ]
    groups.append(builder.real_hubs(hubs, hub_room, size + sources.size // grouping.row_width))
    ends = jnp.concatenate([sources, targets])
    valid = jnp.isfinite(couplings).all() & ((ends >= 0) & (ends < size)).all()
    if membership is not None:
        valid &= ((membership >= 0) & (membership < len(purpose.populations))).all()
    return builder.finish(groups, purpose, valid)


def _checked_links(graph: Graph) -> LinkList:
    couplings = np.asarray(checks.real("couplings", graph.couplings, ndim=(1,)))
    sources, targets = np.asarray(graph.sources), np.asarray(graph.targets)
    for ends in (sources, targets):
        if ends.shape != couplings.shape or np.any((ends < 0) | (ends >= graph.size)):
            raise ValueError("graph has links that its constructor would refuse; rebuild it")
    if np.any(targets[1:] < targets[:-1]):
        order = np.argsort(targets, kind="stable")
        sources, targets, couplings = sources[order], targets[order], couplings[order]
    return LinkList.of(sources, targets, couplings, graph.size)


def _grouping(size: int, links: int, purpose: Purpose) -> tuple[Grouping, bool]:
    """The grouping, and whether every packed node needs a table of its own."""
    plain = Grouping.of(size, links)
    if purpose.vary_by_node or not purpose.field_by_population:
        return plain, purpose.vary_by_node
    by_population = Grouping.of(size, links, len(purpose.populations))
    if by_population.tile == 1:  # Too few nodes would share a table.
        return plain, True
    return by_population, False


def _with_counted_hubs(
    grouping: Grouping, links: LinkList, purpose: Purpose
) -> tuple[Grouping, Digits | None]:
    """The grouping for small whole weights with their digits, or else the same and None."""
    if purpose.lanes <= FEW_LANES:
        return grouping, None
    counting = grouping.with_counted_hubs(bool(links.uniform), purpose.words)
    digits = Digits.of(links, counting.hub_degree, counting.hub_tile or 1)
    return grouping if digits is None else counting, digits


class GroupBuilder:
    """Builds the groups of one graph: `place` their `occupants`, make each group, and `finish`."""

    def __init__(
        self,
        grouping: Grouping,
        links: LinkList,
        membership: AnyArray | None,
        is_hub: AnyArray,
        has_own_tables: bool,
    ) -> None:
        self.grouping, self.links, self.has_own_tables = grouping, links, has_own_tables
        self.xp, self.size = array_module(links), is_hub.size
        # Like the arrays of `links`, these end with an entry for the spare slots.
        self.membership = None if membership is None else self.xp.pad(membership, (0, 1))
        fields = self.membership if grouping.fields > 1 else None
        self.keys = placing.run_keys(grouping, links.degrees, fields)
        self.runs = placing.sort_nodes(grouping, self.keys[:-1], is_hub)

    def sort_hubs(self, rows: np.ndarray) -> None:
        """Put the hubs with the most rows first, so that those of one tile differ little."""
        order = np.array(self.runs.order)
        hubs = order[self.runs.starts[-1] :]
        hubs[:] = hubs[np.argsort(-rows[hubs], stable=True)]
        self.runs = self.runs._replace(order=order)

    def occupants(self, room: Room) -> AnyArray:
        return placing.occupants(self.grouping, self.runs, room)

    def place(self, members: list[AnyArray]) -> list[AnyArray]:
        """Fix the node in each slot of each group. From now on, the links' sources are slots."""
        self.nodes = self.xp.concatenate(members)
        self.slots = placing.slots_of(self.nodes, self.size)
        self.links = self.links._replace(sources=self.slots[self.links.sources].astype(np.uint32))
        return members

    def packed(self, nodes: AnyArray, width: int, uniform: bool) -> Packed:
        inputs = self.links.one_row(nodes, max(width, 1))
        first_of_tiles = nodes[:: self.grouping.tile]
        shares_tables = uniform and not self.has_own_tables
        arrays = (
            self.links.degrees[first_of_tiles],
            self.keys[first_of_tiles] if shares_tables else None,
            negative_bits(inputs.weights) if uniform else None,
            None if uniform else inputs.weights,
        )
        return Packed(self._names(nodes), inputs.sources, *arrays)  # type: ignore[arg-type]

    def weighted(self, nodes: AnyArray, inputs: OneRow | RealRows | CountedRows) -> Weighted:
        arrays = self.links.degrees[nodes], self.links.magnitudes[nodes]
        return Weighted(self._names(nodes), *arrays, inputs)  # type: ignore[arg-type]

    def real_hubs(self, nodes: AnyArray, room: Room, rows: int) -> Weighted:
        width = self.grouping.row_width
        is_deep = room.most > FAN_IN * width
        return self.weighted(nodes, self.links.real_rows(nodes, width, rows, is_deep))

    def counted_hubs(
        self, nodes: AnyArray, digits: Digits, rows: int, largest_degree: int
    ) -> Weighted:
        tile = self.grouping.hub_tile or 1
        inputs = digits.counted_rows(self.links, np.asarray(nodes), tile, rows, largest_degree)
        return self.weighted(nodes, inputs)

    def finish(
        self, groups: list[Packed | Weighted], purpose: Purpose, valid: Array | np.bool_
    ) -> Arranged:
        field_of_slot = census = None
        if self.membership is not None:
            by_slot, count = self.membership[self.nodes], len(purpose.populations)
            field_of_slot = by_slot if purpose.field_by_population else None
            counted_in = self.xp.where(self.nodes == self.size, count, by_slot)
            census = Census.of(counted_in, count, spare_slot=self.slots[-1])
        arrangement = Arrangement(tuple(groups), self.links.unit, valid, field_of_slot, census)
        return arrangement, self.slots[:-1]

    def _names(self, nodes: AnyArray) -> Array:
        return self.xp.where(nodes == self.size, SPARE, nodes.astype(np.uint32))
