"""A graph's links by target, and the rows of inputs that the kernels read."""

from typing import NamedTuple, Self

import numpy as np

from jaxsparse._base.arrays import AnyArray, array_module, bincount
from jaxsparse.simulation.kernels.sums import OneRow, RealRows
from jaxsparse.simulation.layout.slots import pieces_at, starts_of


class LinkList(NamedTuple):
    """Links sorted by target. A coupling is `unit` times a weight.

    The arrays over links end with an absent link, of weight zero, from a spare slot. Those over
    nodes end with the node of the spare slots, which has no inputs.
    """

    sources: AnyArray
    weights: AnyArray
    first: AnyArray  # The index of each node's first link.
    degrees: AnyArray
    magnitudes: AnyArray  # The sum of each node's |weights|, or zero if `uniform`.
    unit: AnyArray
    uniform: AnyArray  # Whether all couplings have one strength, so that the weights are ±1.

    @classmethod
    def of(cls, sources: AnyArray, targets: AnyArray, couplings: AnyArray, size: int) -> Self:
        """From links that are sorted by target."""
        xp, dtype = array_module(sources, targets, couplings), couplings.dtype
        strengths = xp.abs(couplings)
        largest = strengths.max(initial=0)
        uniform = (strengths == largest).all()
        degrees = bincount(targets, None, size + 1).astype(np.int32)
        return cls(
            sources=xp.pad(sources, (0, 1), constant_values=size),
            weights=xp.pad(xp.where(uniform, xp.sign(couplings), couplings), (0, 1)),
            first=starts_of(degrees),
            degrees=degrees,
            magnitudes=xp.where(uniform, 0, bincount(targets, strengths, size + 1)).astype(dtype),
            unit=xp.where(uniform, largest, 1).astype(dtype),
            uniform=uniform,
        )

    def rows(self, first: AnyArray, count: AnyArray, width: int) -> tuple[AnyArray, AnyArray]:
        """Sources and weights, of shape (width, rows). A row has `count` links from `first` on."""
        xp = array_module(self, first)
        column = xp.arange(width, dtype=np.int32)[:, None]
        absent = self.sources.size - 1
        index = xp.where(column < count[None], first[None] + column, absent)
        return self.sources[index], self.weights[index]

    def one_row(self, nodes: AnyArray, width: int) -> OneRow:
        """The inputs of nodes that have at most `width`."""
        return OneRow(*self.rows(self.first[nodes], self.degrees[nodes], width))  # type: ignore[arg-type]

    def real_rows(self, nodes: AnyArray, width: int, rows: int, is_deep: bool) -> RealRows:
        """The inputs of hubs, in `rows` rows. `is_deep` is whether their tree needs a loop."""
        xp, degrees = array_module(self, nodes), self.degrees[nodes]
        is_spare = nodes == self.degrees.size - 1
        counts = xp.where(is_spare, 0, xp.maximum(-(-degrees // width), 1)).astype(np.int32)
        # Spare rows fall to the last slot, which is spare too.
        owners, row_of_owner = pieces_at(counts, rows)
        skipped = width * row_of_owner
        inputs = self.rows(self.first[nodes][owners] + skipped, degrees[owners] - skipped, width)
        return RealRows(
            *inputs,  # type: ignore[arg-type]
            first_rows=xp.minimum(starts_of(counts), rows - 1),
            rows_left=counts[owners] - row_of_owner,
            most_rows=counts.max() if is_deep else None,
        )


def negative_bits(weights: AnyArray) -> AnyArray:
    """From (width, rows), a word for each row, whose bit j is set if weight j is negative."""
    bits = [(column < 0).astype(np.uint32) << j for j, column in enumerate(weights)]
    return sum(bits[1:], bits[0])
