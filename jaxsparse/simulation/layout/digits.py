"""Split the small whole weights of hubs into binary digits, for `CountedRows`. NumPy only."""

from typing import NamedTuple, Self

import numpy as np

from jaxsparse.simulation.kernels.sums import COUNTED_WIDTH, CountedRows
from jaxsparse.simulation.layout.links import LinkList, negative_bits
from jaxsparse.simulation.layout.slots import pieces_at, starts_of

_MOST_DIGITS = 10
"""A weight is small if it has no more binary digits. Each digit needs rows of its own."""

_LARGEST_COUNT = 2**23
"""Up to here float32 holds twice a count exactly."""

_LINKS_PER_ROW = 2
"""A counted row costs about as much as adding so many real weights in every lane."""

_NEGLIGIBLE_ROWS = 1000
"""So few rows are always counted. Small graphs of one ensemble then share their program."""


class Digits(NamedTuple):
    """The ones in the binary forms of the hubs' weights. Each is an input that a row counts."""

    links: np.ndarray  # The link of each one: digit after digit, and by target within a digit.
    counts: np.ndarray  # (digits, nodes): the ones of each node in each digit.
    unit: float  # The weight of digit 0.

    @classmethod
    def of(cls, links: LinkList, hub_degree: int, tile: int) -> Self | None:
        """The digits, or None unless the weights are small whole numbers that are worth counting.

        Halves and quarters count as whole, since a power of two changes no rounding.
        """
        degrees = np.asarray(links.degrees)
        strengths = abs(np.asarray(links.weights[:-1]))
        _, exponent = np.frexp(strengths.max(initial=0))
        scaled = np.ldexp(strengths, _MOST_DIGITS - exponent)
        whole = scaled.astype(np.uint16)
        if np.any(whole != scaled) or np.count_nonzero(whole) != np.count_nonzero(strengths):
            return None
        in_use = int(np.bitwise_or.reduce(whole, initial=0))
        if not in_use:
            return None
        lowest = (in_use & -in_use).bit_length() - 1

        is_hub = degrees >= hub_degree
        whole *= np.repeat(is_hub, degrees)
        ones = [np.flatnonzero(whole >> digit & 1) for digit in range(lowest, _MOST_DIGITS)]
        edges = np.append(links.first, strengths.size)
        counts = np.array([np.diff(np.searchsorted(x, edges)) for x in ones], np.int32)
        digits = cls(np.concatenate(ones), counts, 2.0 ** (int(exponent) + lowest - _MOST_DIGITS))

        rows = digits.rows()
        padded_rows = rows.sum() + tile * rows.max()
        pays = padded_rows <= degrees[is_hub].sum() / _LINKS_PER_ROW + _NEGLIGIBLE_ROWS
        return digits if pays and digits.totals().max() <= _LARGEST_COUNT else None

    def rows(self) -> np.ndarray:
        """The rows that each node needs."""
        return self._rows_by_digit().sum(axis=0)

    def totals(self) -> np.ndarray:
        """The sum of each node's |weights|, in units."""
        return self._worths() @ self.counts

    def counted_rows(
        self, links: LinkList, nodes: np.ndarray, tile: int, rows: int, largest_degree: int
    ) -> CountedRows:
        """The inputs of the hubs in the slots `nodes`, in at least `rows` rows.

        Counters have room for a node of `largest_degree`, so that like graphs get the same kind.
        """
        # Each slot's rows, digit after digit. A "piece" is one digit of one slot.
        piece_rows = self._rows_by_digit()[:, nodes].T
        piece, row_of_piece = pieces_at(piece_rows.ravel(), int(piece_rows.sum()))
        slot, digit = np.divmod(piece, len(self.counts))
        slot_rows = piece_rows.sum(axis=1)
        row_of_slot = np.arange(slot.size) - starts_of(slot_rows)[slot]

        # A tile has as many slabs as its longest node has rows. Spare slabs fall to the last tile.
        tile_slabs, slabs = slot_rows.reshape(-1, tile).max(axis=1), -(-rows // tile)
        owners, _ = pieces_at(tile_slabs, slabs)
        place = starts_of(tile_slabs)[slot // tile] + row_of_slot, slot % tile

        skipped = COUNTED_WIDTH * row_of_piece
        first_ones = starts_of(self.counts.ravel()).reshape(self.counts.shape)
        first, count, worth = np.zeros((3, slabs, tile), np.int32)
        first[place] = first_ones[digit, nodes[slot]] + skipped
        count[place] = self.counts[digit, nodes[slot]] - skipped
        worth[place] = self._worths()[digit]

        chosen = np.append(self.links, links.sources.size - 1)  # And the absent link.
        ones = links._replace(sources=links.sources[chosen], weights=links.weights[chosen])
        sources, weights = ones.rows(first.ravel(), count.ravel(), COUNTED_WIDTH)
        totals, dtype = self.totals(), links.weights.dtype
        largest_total = max(totals.max(), largest_degree * self._worths()[-1])
        arrays = (
            sources.reshape(COUNTED_WIDTH, slabs, tile).swapaxes(0, 1).copy(),
            negative_bits(weights).reshape(slabs, tile),
            worth.astype(np.uint32),
            owners,
            totals[nodes].astype(dtype),
            np.array(self.unit, dtype),
        )
        counter_bits = 8 if largest_total < 2**8 else 16 if largest_total < 2**16 else 32
        return CountedRows(*arrays, counter_bits)  # type: ignore[arg-type]

    def _rows_by_digit(self) -> np.ndarray:
        return -(-self.counts // COUNTED_WIDTH)

    def _worths(self) -> np.ndarray:
        return 1 << np.arange(len(self.counts), dtype=np.int64)
