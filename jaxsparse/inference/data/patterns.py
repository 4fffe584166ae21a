"""The patterns of spins that each likelihood counts.

A likelihood multiplies the laws of one or more windows of times. What a row shows in a window is
its pattern, numbered with one digit per time, earliest first: 0 for -1, 1 for +1, and 2 for a gap
if the data have any. Summing the gaps out is then one small matrix applied along each time.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

KINDS = ("paths", "sublattices", "pairs")
LONGEST_WINDOW = 14
LONGEST_LAG = 6

_OUTCOMES = np.array([[1, 0], [0, 1], [1, 1]], np.int8)
"""The spins that each digit allows."""
_CHUNK = 2**21


def along_times(matrix: np.ndarray, values: Any, times: int) -> Any:
    """Apply `matrix` to every digit of the last axis, for NumPy and JAX arrays."""
    leading, width, matrix = values.shape[:-1], matrix.shape[1], matrix.astype(values.dtype)
    for later in range(times):
        values = values.reshape(-1, width, len(matrix) ** later)
        values = sum(matrix[None, :, i, None] * values[:, None, i, :] for i in range(width))
    return values.reshape(*leading, -1)


@dataclasses.dataclass(frozen=True)
class Patterns:
    """The patterns of one kind of likelihood, for records of `steps` steps, with or without `gaps`.

    Windows of one length form a block. Laws come as one array of shape (..., window, path) per
    block, and values on patterns as one flat last axis.
    """

    kind: str
    steps: int
    gaps: bool

    def blocks(self) -> list[np.ndarray]:
        """The times of each block, with shape (window, time)."""
        times = np.arange(self.steps + 1)
        if self.kind == "paths":
            return [times[None]]
        if self.kind == "sublattices":
            return [times[None, last % 2 :: 2] for last in (self.steps - 1, self.steps)]
        earlier, later = np.meshgrid(times, 1 + np.arange(LONGEST_LAG), indexing="ij")
        pairs = np.stack([earlier, earlier + later], axis=-1)
        return [pairs[pairs[..., 1] <= self.steps]]

    @property
    def possible(self) -> bool:
        """Whether the windows exist, and are short enough to tabulate."""
        if self.kind != "paths" and self.steps == 0:
            return False
        return all(times.shape[1] <= LONGEST_WINDOW for times in self.blocks())

    @property
    def size(self) -> int:
        return sum(len(times) * (2 + self.gaps) ** times.shape[1] for times in self.blocks())

    def locate(self, spins: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Chunks of rows, with the pattern that each row has in each window of a block."""
        base, offset = 2 + self.gaps, 0
        for times in self.blocks():
            windows, length = times.shape
            starts = offset + base**length * np.arange(windows)[None, :]
            offset += windows * base**length
            chunk = max(_CHUNK // windows, 1)
            for first in range(0, len(spins), chunk):
                rows = slice(first, first + chunk)
                digits = np.array([2, 1, 0], np.int32)[spins[rows]]
                codes = np.zeros((1, 1), np.int32)
                for column in times.T:
                    codes = base * codes + digits[:, column]
                yield rows, starts + codes

    def count(self, spins: np.ndarray, group: np.ndarray | None = None) -> np.ndarray:
        """The rows in each pattern, with shape (group, pattern)."""
        group = np.zeros(len(spins), int) if group is None else group
        size = self.size
        counts = np.zeros((group.max() + 1) * size, np.int64)
        for rows, patterns in self.locate(spins):
            np.add.at(counts, (size * group[rows, None] + patterns).ravel(), 1)
        return counts.reshape(-1, size)

    def split(self, values: Any) -> list[Any]:
        """Values on patterns, as one array of shape (..., window, pattern) per block."""
        parts, offset = [], 0
        for times in self.blocks():
            size = len(times) * (2 + self.gaps) ** times.shape[1]
            part = values[..., offset : offset + size]
            parts.append(part.reshape(*values.shape[:-1], len(times), -1))
            offset += size
        return parts

    def _mapped(self, matrix: np.ndarray, parts: Sequence[Any]) -> list[Any]:
        if not self.gaps:
            return list(parts)
        pairs = zip(parts, self.blocks(), strict=True)
        return [along_times(matrix, part, times.shape[1]) for part, times in pairs]

    def probabilities(self, laws: Sequence[Any]) -> Any:
        """For each pattern, the sum of the law over the paths that it allows."""
        return _flat(self._mapped(_OUTCOMES, laws))

    def gather(self, values: np.ndarray) -> list[np.ndarray]:
        """For each path, the sum of `values` over the patterns that allow it."""
        return self._mapped(_OUTCOMES.T, self.split(values))

    def trials(self, counts: np.ndarray) -> np.ndarray:
        """For each pattern, the rows that have the same gaps in its window."""
        if self.gaps:
            same_gaps = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
            return _flat(self._mapped(same_gaps, self.split(counts)))
        return np.full_like(counts, self.split(counts)[0][0].sum())


def _flat(parts: Sequence[Any]) -> Any:
    xp = parts[0].__array_namespace__()
    return xp.concatenate([part.reshape(*part.shape[:-2], -1) for part in parts], axis=-1)
