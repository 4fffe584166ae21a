"""Sort a graph's nodes into groups by degree, in arrays whose shapes other graphs can share.

Spare room changes neither a node's noise nor its arithmetic, so results do not depend on it.
"""

import dataclasses
import math
import weakref
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from jaxsparse._base import checks
from jaxsparse.graphs import Graph
from jaxsparse.simulation import shapes
from jaxsparse.simulation.cells import SPARE
from jaxsparse.simulation.packed import NEGATIVE, Packed
from jaxsparse.simulation.shapes import Room, Style
from jaxsparse.simulation.weighted import Weighted

# A state of more cells outgrows the cache; rows of more words fill its lines well enough.
_STAGED_CELLS, _STAGED_WORDS = 4 * 10**6, 4


class Layout(eqx.Module):
    """A graph as the kernels read it. The state lists the groups' slots one after another."""

    groups: tuple[Packed | Weighted, ...]
    slots: Int32[Array, " size"]  # The slot of each node.
    unit: Float[Array, ""]  # The coupling J of a link of weight one.
    valid: Bool[Array, ""]

    @property
    def num_slots(self) -> int:
        return sum(group.nodes.size for group in self.groups)


class _Links(NamedTuple):
    """Links sorted by target, in NumPy or JAX. Each array ends with one entry for spare slots."""

    xp: Any
    sources: Any
    weights: Any
    first: Any  # For each node, the index of its first link.
    degrees: Any
    slack: Any


_layouts: dict[int, tuple[Any, Layout]] = {}


def arrange(graph: Graph, packable: bool, words: int, degree_range: tuple[int, int]) -> Layout:
    """The layout of `graph`, remembered for as long as the graph lives.

    `packable` allows the bit-parallel kernel, and each device runs `words` words of replicas.
    Room is left for degrees in `degree_range`.
    """
    if checks.is_traced(graph):
        return _traced_layout(graph, packable)
    staged = graph.size * words >= _STAGED_CELLS and words <= _STAGED_WORDS
    options = (packable, staged, checks.working_float())
    known, layout = _layouts.get(id(graph), (None, None))
    if layout is None or known != options:
        with jax.ensure_compile_time_eval():
            layout = _host_layout(graph, packable, degree_range)
            groups = (g.staged() if staged and isinstance(g, Packed) else g for g in layout.groups)
            layout = jax.device_put(dataclasses.replace(layout, groups=tuple(groups)))
        if all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(graph)):  # So immutable.
            _layouts[id(graph)] = options, layout
            weakref.finalize(graph, _layouts.pop, id(graph), None)
    return layout


def _host_layout(graph: Graph, packable: bool, degree_range: tuple[int, int]) -> Layout:
    couplings = np.asarray(checks.real("couplings", graph.couplings, ndim=(1,)))
    sources, targets = np.asarray(graph.sources), np.asarray(graph.targets)
    for ends in (sources, targets):
        if ends.shape != couplings.shape or np.any((ends < 0) | (ends >= graph.size)):
            raise ValueError("graph has links that its constructor would refuse; rebuild it")
    if np.any(targets[1:] < targets[:-1]):
        order = np.argsort(targets, kind="stable")
        sources, targets, couplings = sources[order], targets[order], couplings[order]
    links, unit, uniform = _links(np, sources, targets, couplings, graph.size)
    style = Style.of(graph.size, graph.num_links)
    rooms = shapes.plan(style, np.bincount(links.degrees[:-1]), degree_range)
    groups, slots = _fill(links, style, rooms, packable and bool(uniform), style.widths[-1])
    return Layout(groups, slots, unit, np.True_)  # type: ignore[arg-type]


@jax.jit(static_argnames="packable")
def _traced_layout(graph: Graph, packable: bool) -> Layout:
    """A layout whose shapes need no degrees: either kernel has room for every node."""
    order = jnp.argsort(graph.targets, stable=True)
    couplings = graph.couplings.astype(checks.working_float())[order]
    sources, targets = graph.sources[order], graph.targets[order]
    links, unit, uniform = _links(jnp, sources, targets, couplings, graph.size)
    style = Style.of(graph.size, graph.num_links)
    width = style.widths[-1]
    rows = graph.size + graph.num_links // style.hub_width
    hubs = Room(0, math.inf, style.hub_width, style.slots(graph.size), rows)
    packed = Room(0, width, width, style.slots(graph.size + width * style.tile))
    rooms = (packed, hubs) if packable else (hubs,)
    groups, slots = _fill(links, style, rooms, True, jnp.where(packable & uniform, width, -1))
    ends = jnp.concatenate([sources, targets])
    valid = jnp.isfinite(couplings).all() & ((ends >= 0) & (ends < graph.size)).all()
    return Layout(groups, slots, unit, valid)


def _fill(
    links: _Links, style: Style, rooms: tuple[Room, ...], packed: bool, widest: Any
) -> tuple[tuple[Packed | Weighted, ...], Any]:
    """The groups, and each node's slot. Nodes with more than `widest` inputs are hubs."""
    xp, degrees = links.xp, links.degrees[:-1]
    hub = style.widths[-1] + 1
    kinds = xp.where(degrees > widest, hub, degrees).astype(np.uint8)
    order = xp.argsort(kinds, stable=True).astype(np.int32)
    counts = _bincount(xp, kinds, None, hub + 1).astype(np.int32)
    first = xp.cumsum(counts, dtype=np.int32) - counts
    members = []
    for room in rooms:
        own = np.array([hub]) if room.rows else np.arange(room.low, int(room.high) + 1)
        lengths = -(-counts[own] // style.tile) * style.tile  # Each degree starts a new tile.
        starts = xp.cumsum(lengths, dtype=np.int32) - lengths
        slot = xp.arange(room.slots, dtype=np.int32)
        run = xp.searchsorted(starts, slot, side="right") - 1
        within = slot - starts[run]
        index = xp.minimum(first[own][run] + within, style.size - 1)
        members.append(xp.where(within < counts[own][run], order[index], style.size))
    slots = _inverse(xp, xp.concatenate(members), style.size + 1)
    links = links._replace(sources=slots[links.sources])

    def group(room: Room, nodes: Any) -> Packed | Weighted:
        if room.rows:
            return _hubs(links, nodes, room)
        names, degrees = _names(links, nodes), links.degrees[nodes]
        sources, weights = _inputs(links, links.first[nodes], degrees, room.width)
        if packed:
            return Packed(names, sources | NEGATIVE * (weights < 0), degrees[:: style.tile])
        return Weighted(names, sources, weights, None, links.slack[nodes])

    return tuple(map(group, rooms, members)), slots[:-1]


def _bincount(xp: Any, values: Any, weights: Any, length: int) -> Any:
    return xp.bincount(values, weights, **{"minlength" if xp is np else "length": length})


def _inverse(xp: Any, nodes: Any, length: int) -> Any:
    """The position in `nodes` of each number below `length`."""
    positions, inverse = xp.arange(nodes.size, dtype=np.int32), xp.zeros(length, np.int32)
    if xp is jnp:
        return inverse.at[nodes].set(positions)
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
    total = _bincount(xp, targets, strengths, size + 1)
    slack = xp.where(uniform, 0, 4 * checks.rounding_unit() * total).astype(dtype)
    weights = xp.where(uniform, xp.sign(couplings), couplings)
    first = xp.cumsum(degrees, dtype=np.int32) - degrees
    links = _Links(xp, xp.pad(sources, (0, 1)), xp.pad(weights, (0, 1)), first, degrees, slack)
    return links, xp.where(uniform, largest, 1).astype(dtype), uniform


def _names(links: _Links, nodes: Any) -> Any:
    return links.xp.where(nodes == links.degrees.size - 1, SPARE, nodes.astype(np.uint32))


def _inputs(links: _Links, first: Any, count: Any, width: int) -> tuple[Any, Any]:
    """Sources and weights of `count` links from `first` on, padded with weight zero."""
    xp = links.xp
    column = xp.arange(width, dtype=np.int32)[:, None]
    index = xp.where(column < count[None], first[None] + column, links.sources.size - 1)
    return links.sources[index].astype(np.uint32), links.weights[index]


def _hubs(links: _Links, nodes: Any, room: Room) -> Weighted:
    xp, degrees = links.xp, links.degrees[nodes]
    rows = -(-degrees // room.width)
    ends, row = xp.cumsum(rows), xp.arange(room.rows)
    # Spare rows fall to the last slot, past its degree, where they have no weight.
    owners = xp.minimum(xp.searchsorted(ends, row, side="right"), nodes.size - 1).astype(np.int32)
    done = room.width * (row - (ends - rows)[owners])
    inputs = _inputs(links, links.first[nodes][owners] + done, degrees[owners] - done, room.width)
    return Weighted(_names(links, nodes), *inputs, owners, links.slack[nodes])
