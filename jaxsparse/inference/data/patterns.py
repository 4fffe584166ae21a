"""The patterns of spins that each likelihood counts.

A likelihood multiplies the laws of one or more windows of times. What a row shows in a window is
its pattern, numbered with one digit per time, earliest first: 0 for -1, 1 for +1, and 2 for a gap
if the data have any. Summing the gaps out is then one small matrix applied along each time.

Rows that carry a population's label are counted apart, in one stratum for each label.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsparse.inference.data.noise import Values

KINDS = ("paths", "sublattices", "pairs")
LONGEST_WINDOW = 14
LONGEST_LAG = 6

_OUTCOMES = np.array([[1, 0], [0, 1], [1, 1]], np.int8)
"""The spins that each digit allows."""
_SAME_GAPS = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
_DIGITS = np.array([2, 1, 0], np.int32)
"""Indexed by the spin: 0 for a gap, +1 or -1."""
_CHUNK = 2**21


def along_times(matrix: np.ndarray, values: Values, times: int) -> Values:
    """Apply `matrix` to every digit of the last axis."""
    leading, width, matrix = values.shape[:-1], matrix.shape[1], matrix.astype(values.dtype)
    for later in range(times):
        values = values.reshape(-1, width, len(matrix) ** later)
        first, *others = (values[:, None, i, :] * matrix[None, :, i, None] for i in range(width))
        values = sum(others, first)
    return values.reshape(*leading, -1)


class WindowBlock(NamedTuple):
    """Windows of one length, for the rows of one stratum."""

    times: np.ndarray
    """With shape (window, time)."""
    stratum: int
    patterns: slice
    """Its place among all patterns."""


@dataclasses.dataclass(frozen=True)
class WindowPatterns:
    """The patterns of one kind of likelihood, for records of `steps` steps, with or without `gaps`.

    Laws come as one array of shape (..., window, path) for each block, and values on patterns as
    one flat last axis.
    """

    kind: str
    steps: int
    gaps: bool
    strata: int = 1

    def windows(self) -> list[np.ndarray]:
        """The times of the windows of each length, with shape (window, time)."""
        times = np.arange(self.steps + 1)
        if self.kind == "paths":
            return [times[None]]
        if self.kind == "sublattices":
            return [times[None, last % 2 :: 2] for last in (self.steps - 1, self.steps)]
        earlier, later = np.meshgrid(times, 1 + np.arange(LONGEST_LAG), indexing="ij")
        pairs = np.stack([earlier, earlier + later], axis=-1)
        return [pairs[pairs[..., 1] <= self.steps]]

    def blocks(self) -> list[WindowBlock]:
        """`windows` for the first stratum, then for the second, and so on."""
        blocks, windows, start = [], self.windows(), 0
        for stratum in range(self.strata):
            for times in windows:
                stop = start + len(times) * self._base ** times.shape[1]
                blocks.append(WindowBlock(times, stratum, slice(start, stop)))
                start = stop
        return blocks

    @property
    def _base(self) -> int:
        return 3 if self.gaps else 2

    @property
    def possible(self) -> bool:
        """Whether the windows exist, and are short enough to tabulate."""
        if self.kind != "paths" and self.steps == 0:
            return False
        return all(times.shape[1] <= LONGEST_WINDOW for times in self.windows())

    @property
    def size(self) -> int:
        return self.blocks()[-1].patterns.stop

    def occurrences(
        self, spins: np.ndarray, strata: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Chunks of rows, with the pattern that each row has in each window of a block."""
        for times, stratum, patterns in self.blocks():
            windows, length = times.shape
            starts = patterns.start + self._base**length * np.arange(windows)[None, :]
            members, chunk = np.flatnonzero(strata == stratum), max(_CHUNK // windows, 1)
            for first in range(0, members.size, chunk):
                rows = members[first : first + chunk]
                digits = _DIGITS[spins[rows]]
                codes = np.zeros((1, 1), np.int32)
                for column in times.T:
                    codes = self._base * codes + digits[:, column]
                yield rows, starts + codes

    def count(
        self, spins: np.ndarray, strata: np.ndarray, group: np.ndarray | None = None
    ) -> np.ndarray:
        """The rows in each pattern, with shape (group, pattern)."""
        group = np.zeros(len(spins), int) if group is None else group
        size = self.size
        counts = np.zeros((group.max() + 1) * size, np.int64)
        for rows, patterns in self.occurrences(spins, strata):
            np.add.at(counts, (size * group[rows, None] + patterns).ravel(), 1)
        return counts.reshape(-1, size)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Values on patterns, as one array of shape (..., window, pattern) per block."""
        return [
            values[..., block.patterns].reshape(*values.shape[:-1], len(block.times), -1)
            for block in self.blocks()
        ]

    def _mapped(self, matrix: np.ndarray, parts: Sequence[Values]) -> list[Values]:
        if not self.gaps:
            return list(parts)
        pairs = zip(parts, self.blocks(), strict=True)
        return [along_times(matrix, part, block.times.shape[1]) for part, block in pairs]

    def probabilities(self, laws: Sequence[Values]) -> Values:
        """For each pattern, the sum of the law over the paths that it allows."""
        return _flat(self._mapped(_OUTCOMES, laws))

    def gather(self, values: np.ndarray) -> list[np.ndarray]:
        """For each path, the sum of `values` over the patterns that allow it."""
        return self._mapped(_OUTCOMES.T, self.split(values))

    def trials(self, counts: np.ndarray) -> np.ndarray:
        """For each pattern, the rows of its stratum that have the same gaps in its window."""
        parts = self.split(counts)
        if self.gaps:
            return _flat(self._mapped(_SAME_GAPS, parts))
        return _flat([np.full_like(part, part[0].sum()) for part in parts])


def _flat(parts: Sequence[Values]) -> Values:
    xp = parts[0].__array_namespace__()
    return xp.concatenate([part.reshape(*part.shape[:-2], -1) for part in parts], axis=-1)
