"""Sort a graph's nodes into groups by degree, in arrays whose shapes other graphs can share.

Spare room changes neither a node's noise nor its arithmetic, so results do not depend on it.
"""

import math
import weakref
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxsparse._base import checks
from jaxsparse._base.reuse import Plan, Planner, Room, margin
from jaxsparse.graphs import Graph
from jaxsparse.graphs.graph import LARGEST_SIZE
from jaxsparse.simulation.kernels.lanes import BLOCK, LANES
from jaxsparse.simulation.kernels.noise import SPARE
from jaxsparse.simulation.kernels.packed import Packed
from jaxsparse.simulation.kernels.weighted import FAN_IN, Weighted

_WIDTHS = {3.6: (3, 7), 11.3: (3, 7, 15), math.inf: (15, 31)}
"""By mean degree. The bounds avoid round numbers, about which sampled graphs would scatter.

Wider kernels take too long to compile.
"""

_PATTERN_WIDTH = 3
"""The most inputs for which the packed kernel has an entry per pattern."""

# A state of more cells outgrows the cache; rows of more words fill its lines well enough.
_ROUTED_CELLS, _ROUTED_WORDS = 4 * 10**6, 4

_FEW_CELLS = 2**14

_planner = Planner(negligible_work=4000, growth=1.2)
_arranged: dict[int, tuple[Any, Any]] = {}


class Network(eqx.Module):
    """A graph as the kernels read it. The state lists the groups' slots one after another."""

    groups: tuple[Packed | Weighted, ...]
    unit: Float[ArrayLike, ""]  # The coupling J of a link of weight one.
    valid: Bool[ArrayLike, ""]

    @property
    def num_slots(self) -> int:
        return sum(np.size(group.nodes) for group in self.groups)


class Grouping(NamedTuple):
    """How nodes are grouped. It follows from the numbers of nodes and links alone.

    A node is padded to the first of `widths` that holds its inputs; past them it is a hub, with
    rows of `hub_width` inputs. Groups have whole tiles and, if large, whole blocks of slots.
    """

    widths: tuple[int, ...]
    tile: int
    block: int

    @classmethod
    def of(cls, size: int, links: float) -> "Grouping":
        widths = next(widths for bound, widths in _WIDTHS.items() if links < bound * size)
        per_degree = size // (widths[-1] + 1)
        tile = next((tile for tile in (256, 64, 8) if per_degree >= 8 * tile), 1)
        return cls(widths, tile, max(tile, BLOCK if size >= 16 * BLOCK else 1))

    @property
    def hub_width(self) -> int:
        return self.widths[-1] + 1

    def widest_packed(self, uniform: bool, vary_by_node: bool, lanes: int) -> int:
        """The most inputs of a packed node. `uniform` is whether all links have one strength."""
        if lanes <= LANES // 4 and (vary_by_node or not uniform):  # Tables would not pay.
            return -1
        return (
            self.widths[-1] if uniform else _PATTERN_WIDTH if _PATTERN_WIDTH in self.widths else -1
        )


def plan(
    grouping: Grouping,
    counts: np.ndarray,
    degree_range: tuple[int, int],
    words: int,
    counted: bool = True,
) -> Plan:
    """Rooms of slots, and of hubs' rows, for `counts[k]` nodes of each degree k.

    Degrees in `degree_range` get a little room even if this graph has none of them. `counted` is
    whether the packed kernel takes all but the hubs.
    """
    size, present, k = int(counts.sum()), np.flatnonzero(counts), np.arange(counts.size)
    is_hub, largest = k >= grouping.hub_width, min(degree_range[1], size - 1)
    slots = np.where(is_hub, counts, _round_up(counts, grouping.tile))
    rows = is_hub * -(-k // grouping.hub_width)
    rooms, hub_rows = [], []
    if present.size == 1 and not is_hub[-1]:
        nearby = size // 100 + 64 // words  # Of other sizes.
        rooms.append(Room(int(k[-1]), int(k[-1]), int(_round_up(size + nearby, grouping.tile))))
    else:
        widths, deep = grouping.widths, max(largest, k[-1]) > FAN_IN * grouping.hub_width
        # A small graph gains less from a narrow kernel than it takes to compile.
        if counted and size * words <= _FEW_CELLS and k[-1] > widths[0] == 3:
            widths = widths[1:]
        highs = (*widths, LARGEST_SIZE if deep else FAN_IN * grouping.hub_width)
        for low, high in zip((0, *(width + 1 for width in widths)), highs, strict=True):
            count = int(counts[low : high + 1].sum())
            if count or (present.size > 1 and low <= largest and high >= degree_range[0]):
                unfilled = 0 if high == highs[-1] else (high - low + 1) * (grouping.tile - 1)
                rooms.append(Room(low, high, count + min(margin(count), size) + unfilled))
        if rooms[-1].most == highs[-1]:
            spare = margin(counts @ rows**2) + largest // grouping.hub_width
            hub_rows.append(rooms[-1]._replace(space=int(counts @ rows) + spare))

    def work(plan: Plan) -> float:
        width = grouping.hub_width
        per_slot = sum(room.space * (min(room.most, width) + 4) for room in plan[0])
        return words * (per_slot + sum(room.space * width for room in plan[1]))

    fresh = tuple(rooms), tuple(hub_rows)
    return _planner.choose((grouping, counted), (slots, counts * rows), fresh, work)


def array_module(*trees: Any) -> Any:
    """NumPy, which compiles nothing, unless a leaf is traced."""
    return jnp if checks.is_traced(*trees) else np


class _Links(NamedTuple):
    """Links sorted by target, in NumPy or JAX. Each array ends with one entry for spare slots."""

    xp: Any
    sources: Any
    weights: Any
    first: Any  # For each node, the index of its first link.
    degrees: Any
    magnitudes: Any


def arrange(
    graph: Graph, vary_by_node: bool, lanes: int, words: int, degree_range: tuple[int, int]
) -> tuple[Network, Any]:
    """The network of `graph` and each node's slot, remembered for as long as the graph lives.

    Each device runs `lanes` lanes of `words` words. Room is left for degrees in `degree_range`.
    """
    if checks.is_traced(graph.sources, graph.targets, graph.couplings):
        links = graph.sources, graph.targets, graph.couplings
        return _arrange_traced(*links, graph.size, vary_by_node, lanes)
    options = (vary_by_node, lanes, words, checks.working_float())
    known, arranged = _arranged.get(id(graph), (None, None))
    if known != options:
        with jax.ensure_compile_time_eval():
            network, slots = _arrange_on_host(graph, vary_by_node, lanes, words, degree_range)
            arranged = jax.device_put(network), slots
        if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(graph)):  # So immutable.
            if known is None:
                weakref.finalize(graph, _arranged.pop, id(graph), None)
            _arranged[id(graph)] = options, arranged
    return arranged


def _arrange_on_host(
    graph: Graph, vary_by_node: bool, lanes: int, words: int, degree_range: tuple[int, int]
) -> tuple[Network, np.ndarray]:
    couplings = np.asarray(checks.real("couplings", graph.couplings, ndim=(1,)))
    sources, targets = np.asarray(graph.sources), np.asarray(graph.targets)
    for ends in (sources, targets):
        if ends.shape != couplings.shape or np.any((ends < 0) | (ends >= graph.size)):
            raise ValueError("graph has links that its constructor would refuse; rebuild it")
    if np.any(targets[1:] < targets[:-1]):
        order = np.argsort(targets, kind="stable")
        sources, targets, couplings = sources[order], targets[order], couplings[order]
    links, unit, uniform = _links(np, sources, targets, couplings, graph.size)
    grouping = Grouping.of(graph.size, graph.num_links)
    widest = grouping.widest_packed(uniform, vary_by_node, lanes)
    counts, counted = np.bincount(links.degrees[:-1]), widest == grouping.widths[-1]
    rooms, rows = plan(grouping, counts, degree_range, words, counted)
    packed = "counted" if uniform else "patterns"
    kinds = [(packed if room.most <= widest else "weighted", room, True) for room in rooms]
    groups, slots = _fill(links, grouping, kinds, grouping.widths[-1], sum(r.space for r in rows))
    if graph.size * words >= _ROUTED_CELLS and words <= _ROUTED_WORDS:
        groups = tuple(group.routed() if isinstance(group, Packed) else group for group in groups)
    return Network(groups, unit, np.True_), slots


@jax.jit(static_argnames=("size", "vary_by_node", "lanes"))
def _arrange_traced(
    sources: Any, targets: Any, couplings: Any, size: int, vary_by_node: bool, lanes: int
) -> tuple[Network, Any]:
    """A network whose shapes need no degrees: each kernel has room for every node."""
    order = jnp.argsort(targets, stable=True)
    couplings = couplings.astype(checks.working_float())[order]
    links, unit, uniform = _links(jnp, sources[order], targets[order], couplings, size)
    grouping = Grouping.of(size, sources.size)
    counted, patterns = (grouping.widest_packed(x, vary_by_node, lanes) for x in (True, False))
    kinds = [
        (kind, Room(0, widest, size + (widest + 1) * grouping.tile), used)
        for kind, widest, used in (("counted", counted, uniform), ("patterns", patterns, ~uniform))
        if widest >= 0
    ]
    kinds.append(("weighted", Room(0, LARGEST_SIZE, size), True))
    widest = jnp.where(uniform, counted, patterns).astype(np.int32)
    groups, slots = _fill(links, grouping, kinds, widest, size + sources.size // grouping.hub_width)
    ends = jnp.concatenate([sources, targets])
    valid = jnp.isfinite(couplings).all() & ((ends >= 0) & (ends < size)).all()
    return Network(groups, unit, valid), slots


def _fill(
    links: _Links, grouping: Grouping, kinds: list[tuple[str, Room, Any]], widest: Any, rows: int
) -> tuple[tuple[Packed | Weighted, ...], Any]:
    """The groups, and each node's slot.

    `kinds` gives each group's kernel, its room, and whether it is used. Nodes with more than
    `widest` inputs are hubs, which have `rows` rows in all.
    """
    xp, degrees, hub = links.xp, links.degrees[:-1], grouping.hub_width
    size, classes = degrees.size, xp.where(degrees > widest, hub, degrees).astype(np.uint8)
    order = xp.argsort(classes, stable=True).astype(np.int32)
    counts = _bincount(xp, classes.astype(np.int32), None, hub + 1).astype(np.int32)
    first = xp.cumsum(counts, dtype=np.int32) - counts
    members = []
    for _, room, used in kinds:
        own = np.array([hub]) if room.most >= hub else np.arange(room.fewest, room.most + 1)
        lengths = _round_up(counts[own], grouping.tile)  # Each degree starts a new tile.
        starts = xp.cumsum(lengths, dtype=np.int32) - lengths
        # One slot more than is needed makes sure of a spare one, for absent inputs to read.
        blocks = -(-(room.space + 1) // grouping.block)
        # Long rows of an odd number of blocks compete less for the same lines of the cache.
        slot = xp.arange((blocks | (blocks > 64)) * grouping.block, dtype=np.int32)
        run = xp.searchsorted(starts, slot, side="right") - 1
        within = slot - starts[run]
        index = xp.minimum(first[own][run] + within, size - 1)
        members.append(xp.where(used & (within < counts[own][run]), order[index], size))
    slots = _inverse(xp, xp.concatenate(members), size + 1)
    links = links._replace(sources=slots[links.sources].astype(np.uint32))

    def group(kind: str, room: Room, nodes: Any) -> Packed | Weighted:
        names, degrees = (
            xp.where(nodes == size, SPARE, nodes.astype(np.uint32)),
            links.degrees[nodes],
        )
        if room.most >= hub:
            sources, weights, *rest = _hub_inputs(links, nodes, hub, rows)
            rest = rest if room.most > FAN_IN * hub else rest[:-1]
            return Weighted(names, sources, weights, degrees, links.magnitudes[nodes], *rest)
        sources, weights = _inputs(links, links.first[nodes], degrees, max(room.most, 1))
        if kind == "weighted":
            return Weighted(names, sources, weights, degrees, links.magnitudes[nodes])
        if kind == "patterns":
            return Packed(names, sources, degrees[:: grouping.tile], None, weights)
        negative: Any = sum((row < 0).astype(np.uint32) << j for j, row in enumerate(weights))
        return Packed(names, sources, degrees[:: grouping.tile], negative, None)

    groups = (group(*kind[:2], nodes) for kind, nodes in zip(kinds, members, strict=True))
    return tuple(groups), slots[:-1]


def _round_up(count: Any, multiple: int) -> Any:
    return -(-count // multiple) * multiple


def _bincount(xp: Any, values: Any, weights: Any, length: int) -> Any:
    return xp.bincount(values, weights, **{"minlength" if xp is np else "length": length})


def _inverse(xp: Any, nodes: Any, length: int) -> Any:
    """The last position in `nodes` of each number below `length`."""
    positions, inverse = xp.arange(nodes.size, dtype=np.int32), xp.zeros(length, np.int32)
    if xp is jnp:
        return inverse.at[nodes].max(positions)
    inverse[nodes] = positions
    return inverse


def _links(
    xp: Any, sources: Any, targets: Any, couplings: Any, size: int
) -> tuple[_Links, Any, Any]:
    """The links, the coupling of weight one, and whether all weights are ±1."""
    dtype, strengths = couplings.dtype, abs(couplings)
    largest = strengths.max(initial=0)
    uniform = (strengths == largest).all()
    degrees = _bincount(xp, targets, None, size + 1).astype(np.int32)
    magnitudes = xp.where(uniform, 0, _bincount(xp, targets, strengths, size + 1)).astype(dtype)
    weights = xp.pad(xp.where(uniform, xp.sign(couplings), couplings), (0, 1))
    first = xp.cumsum(degrees, dtype=np.int32) - degrees
    sources = xp.pad(sources, (0, 1), constant_values=size)
    links = _Links(xp, sources, weights, first, degrees, magnitudes)
    return links, xp.where(uniform, largest, 1).astype(dtype), uniform


def _inputs(links: _Links, first: Any, count: Any, width: int) -> tuple[Any, Any]:
    """Sources and weights of `count` links from `first` on, padded with weight zero."""
    xp = links.xp
    column = xp.arange(width, dtype=np.int32)[:, None]
    index = xp.where(column < count[None], first[None] + column, links.sources.size - 1)
    return links.sources[index], links.weights[index]


def _hub_inputs(links: _Links, nodes: Any, width: int, rows: int) -> tuple[Any, ...]:
    """`_inputs` in `rows` rows, and the last three fields of `Weighted`."""
    xp, degrees = links.xp, links.degrees[nodes]
    counts = xp.where(nodes < links.degrees.size - 1, xp.maximum(-(-degrees // width), 1), 0)
    ends, row = xp.cumsum(counts, dtype=np.int32), xp.arange(rows, dtype=np.int32)
    # Spare rows fall to the last slot, which is spare too.
    owners = xp.minimum(xp.searchsorted(ends, row, side="right"), nodes.size - 1)
    starts = ends - counts.astype(np.int32)
    done = width * (row - starts[owners])
    inputs = _inputs(links, links.first[nodes][owners] + done, degrees[owners] - done, width)
    return *inputs, xp.minimum(starts, rows - 1), ends[owners] - row, counts.max().astype(np.int32)
