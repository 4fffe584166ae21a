"""Lay a graph out in `lanes`, on the host. That module has the picture and the words."""

from typing import NamedTuple

import numpy as np

from jaxsparse._base import checks, limits
from jaxsparse._base.reuse import Planner, Room, margin
from jaxsparse.theory.memory import network
from jaxsparse.theory.memory.lanes import LaneCells, Lanes, WholeSums
from jaxsparse.theory.memory.network import Wiring, padded
from jaxsparse.theory.star import bases

_WIDTHS = (2, 4, 8, 16)
_CELL_OVERHEAD = 2
"""A cell's index lookups cost about as much as this many waves."""
_MOST_LANES = 4096
"""A row of this many cells still fits in a processor's cache."""
_FEWEST_ROWS = 32
"""Graphs with small degrees all get this many, and so can share a program."""
_NEGLIGIBLE_TERMS = 1e6

_planner = Planner(negligible_work=2e3)


def common_unit(wiring: Wiring) -> float | None:
    """A coupling of which all are small whole multiples, if there is one and none is traced."""
    if checks.is_traced(wiring.graph.couplings):
        return None
    sizes = np.abs(np.asarray(wiring.graph.couplings, np.float64))
    unit = sizes[sizes > 0].min() if sizes.any() else 1.0
    multiples = np.round(sizes / unit)
    if not np.all(abs(multiples * unit - sizes) <= 2 * checks.rounding_unit() * sizes):
        return None
    # A node's transform has a term for each sum and each wave. Allow an average multiple of two.
    terms = np.sum((wiring.totals(multiples) + 1.0) ** 2)
    terms_if_equal = np.sum((wiring.degrees + 1.0) ** 2)
    return float(unit) if terms <= 4 * terms_if_equal + _NEGLIGIBLE_TERMS else None


def _largest_sums(wiring: Wiring, unit: float) -> np.ndarray:
    """Each node's summed |couplings|, in units."""
    multiples = np.round(np.abs(np.asarray(wiring.graph.couplings)) / unit)
    return wiring.totals(multiples).astype(int)


def _waves_needed(wiring: Wiring, unit: float | None, reach: np.ndarray) -> np.ndarray:
    if unit is None:
        needed = network.quadrature_nodes(reach)
    else:
        needed = _largest_sums(wiring, unit) // 2 + 1  # The other half are their conjugates.
    return np.where(wiring.degrees > 0, needed, 0)


def step_cost(wiring: Wiring, unit: float | None, reach: np.ndarray) -> limits.Cost:
    """The cost of one step, on multiples of `unit` or else with a quadrature up to `reach`."""
    two_way = wiring.totals(wiring.is_two_way())
    # A two-way input is multiplied in both directions, for both spins of the centre.
    entries = float(_waves_needed(wiring, unit, reach) @ (wiring.degrees + 4.0 * two_way))
    return limits.Cost(work=50 * entries + 500 * wiring.graph.size, memory=60 * entries)


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Where runs of these lengths begin, when they are laid end to end."""
    return np.cumsum(lengths) - lengths


def _entries(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths laid end to end: each entry's run, and its place in that run."""
    runs = np.repeat(np.arange(lengths.size), lengths)
    return runs, np.arange(runs.size) - _starts(lengths)[runs]


class _LaneLayout(NamedTuple):
    """Where the cells of one kind of input go. Cells are numbered down lane 0, then lane 1, ..."""

    links: np.ndarray
    """The inputs of this kind, in order of their targets."""
    first_links: np.ndarray
    """For each piece, where its node's inputs begin among them."""
    lengths: np.ndarray
    """For each piece, how many they are."""
    first_cells: np.ndarray
    rows: int
    cells_used: int

    @classmethod
    def of(cls, wiring: Wiring, links: np.ndarray, piece_nodes: np.ndarray) -> "_LaneLayout":
        targets = np.asarray(wiring.graph.targets)[links]
        degrees = np.bincount(targets, minlength=wiring.graph.size)
        lengths = degrees[piece_nodes]
        needed = max(lengths.max(initial=0), lengths.sum() / _MOST_LANES)
        rows = bases.rounded_size(needed, _FEWEST_ROWS)
        first_cells, lanes = _fill_lanes(lengths, rows)
        return cls(links, _starts(degrees)[piece_nodes], lengths, first_cells, rows, lanes * rows)

    def cells(self, space: int, pieces: int, origins: np.ndarray) -> LaneCells | None:
        """The arrays, with room for `space` cells and so many pieces. `origins` is by link."""
        if not self.cells_used:
            return None
        lanes = -(-space // self.rows)
        piece, slot = _entries(self.lengths)
        links = self.links[self.first_links[piece] + slot]

        def flat_index(cell: np.ndarray) -> np.ndarray:
            lane, row = np.divmod(cell, self.rows)
            return row * lanes + lane

        def laid_out(values: np.ndarray, spare: int) -> np.ndarray:
            table = np.full(self.rows * lanes, spare, values.dtype)
            table[flat_index(self.first_cells[piece] + slot)] = values
            return table.reshape(self.rows, lanes)

        # The last cell, the last piece and the link after the graph's last are always spare.
        spare_cell, spare_piece, spare_link = self.rows * lanes - 1, pieces - 1, origins.size
        last_cells = flat_index(self.first_cells + self.lengths - 1)
        ends = np.where(self.lengths > 0, last_cells, spare_cell)
        tables = (
            laid_out(links, spare_link),
            laid_out(origins[links].astype(int), 0),
            laid_out(piece, spare_piece),
            laid_out(slot == 0, True),
        )
        return LaneCells._make([*tables, padded(ends, pieces, spare_cell)])


def _fill_lanes(lengths: np.ndarray, rows: int) -> tuple[np.ndarray, int]:
    """The first cell of each piece, and the number of lanes.

    The longest pieces go first. One that does not fit in the rest of a lane starts the next.
    """
    longest_first = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
    starts = _starts(lengths[longest_first])
    ends = starts + lengths[longest_first]
    first_cells, placed, lane = np.zeros(lengths.size, int), 0, 0
    while placed < longest_first.size:
        top = starts[placed]
        fitting = slice(placed, np.searchsorted(ends, top + rows, side="right"))
        first_cells[longest_first[fitting]] = lane * rows + starts[fitting] - top
        placed, lane = fitting.stop, lane + 1
    return first_cells, lane


class _Sizes(NamedTuple):
    """The lengths of the arrays."""

    pieces: int
    terms: int
    pairs: int
    one_way_cells: int
    two_way_cells: int

    def with_room(self, family: tuple) -> "_Sizes":
        """Sizes with at least one to spare, as in an earlier program if it fits. 0 stays 0."""
        # Cells come a node at a time, so a count varies about twice as much as Poisson's would.
        roomy = [count + margin(variance=4 * count) if count else 0 for count in self]
        plan = _planner.choose(
            family=(family, *map(bool, self)),
            needs=[np.array([count + 1 if count else 0]) for count in self],
            fresh=tuple((Room(0, 0, space),) for space in roomy),
            work=lambda plan: sum(room.space for (room,) in plan),
        )
        return _Sizes(*(room.space for (room,) in plan))


def _whole_sums(
    unit: float, largest: np.ndarray, piece_nodes: np.ndarray, sizes: _Sizes
) -> WholeSums:
    """A term for each of the sums -n, 2 - n, ..., n of each piece, where n is its `largest`."""
    piece, ups = _entries(largest + 1)
    sums = 2 * ups - largest[piece]
    # A spare term repeats the first, since a rule need not be defined at other sums. It belongs to
    # a piece past the last, and so is dropped.
    term = padded(np.arange(piece.size), sizes.terms, 0)
    return WholeSums(
        unit=np.array(unit),
        nodes=piece_nodes[piece][term],
        pieces=padded(piece, sizes.terms, sizes.pieces),
        sums=sums[term],
    )


def arrange(wiring: Wiring, unit: float | None, reach: np.ndarray) -> Lanes:
    """The closure of this wiring. See `step_cost` for the arguments."""
    graph = wiring.graph
    needed = _waves_needed(wiring, unit, reach).astype(int)

    def pieces_of(width: int) -> np.ndarray:
        return -(-needed // width)

    width = min(_WIDTHS, key=lambda w: (w + _CELL_OVERHEAD) * (pieces_of(w) @ wiring.degrees))
    waves = pieces_of(width) * width
    piece_nodes, piece_numbers = _entries(pieces_of(width))

    paired = wiring.is_two_way()[wiring.links]
    one_way = _LaneLayout.of(wiring, wiring.links[~paired], piece_nodes)
    two_way = _LaneLayout.of(wiring, wiring.links[paired], piece_nodes)
    largest = np.zeros(0, int) if unit is None else _largest_sums(wiring, unit)[piece_nodes]
    sizes = _Sizes(
        pieces=piece_nodes.size + 1,
        terms=int(np.sum(largest + 1)),
        pairs=wiring.pairs.shape[1],
        one_way_cells=one_way.cells_used,
        two_way_cells=two_way.cells_used,
    ).with_room(family=(graph.size, width, one_way.rows, two_way.rows))

    tables = wiring.tables(sizes.pairs)
    any_table = np.full(graph.size, -1)
    any_table[np.asarray(graph.targets)[two_way.links]] = tables[two_way.links]
    return Lanes(
        depth=1,
        **wiring.closure_fields(sizes.pairs, waves if unit is None else None),
        nodes=padded(piece_nodes, sizes.pieces),
        offsets=padded(piece_numbers * width, sizes.pieces, -1),
        waves=padded(waves[piece_nodes], sizes.pieces, 1),
        one_way=one_way.cells(sizes.one_way_cells, sizes.pieces, np.asarray(graph.sources)),
        two_way=two_way.cells(sizes.two_way_cells, sizes.pieces, tables),
        any_table=any_table,  # type: ignore[arg-type]
        whole_sums=None if unit is None else _whole_sums(unit, largest, piece_nodes, sizes),
        width=width,
    )
