"""A recording laid out for one logistic regression per node.

A node's weights belong, in this order, to a constant, the covariates, its own spin, its history
terms, and its links. Every input is centred, so the first weight is the node's mean field, and a
missing input stands at its mean.

An input is named by its row, `block * size + node`. The blocks are:

    0        the spins
    1        the same series, each rotated in time by its own lag
    2 to 7   the history terms
    8 on     the sums of spins over each `LagWindow`, which are computed when needed
"""

import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from jaxsparse.inference.reconstruction import history, patterns
from jaxsparse.inference.reconstruction.windows import LagWindow, coded_counts

EMPTY = -1
"""The row of a slot that holds no link."""
_FIRST_HISTORY_BLOCK = 2
_FIRST_WINDOW_BLOCK = _FIRST_HISTORY_BLOCK + history.num_terms(history.LONGEST)


class Moments(NamedTuple):
    """Minus the log-likelihood of each node, and its derivatives in the weights."""

    loss: Float[np.ndarray, " nodes"]
    third: Float[np.ndarray, " nodes"]
    score: Float[np.ndarray, "nodes weights"]
    information: Float[np.ndarray, "nodes weights weights"]


class Coded(NamedTuple):
    """An input in one byte per time. Its value is code * scale - centre, or 0 for a code of 0."""

    codes: Int8[np.ndarray, " time"]
    scale: float
    centre: float

    def at(self, times: np.ndarray) -> "Coded":
        return self._replace(codes=self.codes[times])

    def values(self, dtype: type = np.float32) -> Float[np.ndarray, " time"]:
        return (self.codes.astype(dtype) * self.scale - self.centre) * (self.codes != 0)


class _DistinctUpdates(NamedTuple):
    """The distinct updates of one node, with inputs from `rows`."""

    rows: list[int]
    tally: patterns.PatternCounts
    inputs: list[Coded]


class Design:
    """The inputs and outcomes of all nodes. `outcomes[:, t]` are the spins at t + 1, or 0."""

    def __init__(
        self,
        spins: Int8[np.ndarray, "nodes time"],
        age: Int[np.ndarray, " time"],
        covariates: Float[np.ndarray, "covariates time"],
        most_terms: int,
        random: np.random.Generator,
    ) -> None:
        self.spins, self.age = spins, age
        self.on_batch: Callable[[], object] = lambda: None
        self.size, self.steps = size, steps = spins.shape
        self.shared = np.vstack([np.ones(steps), covariates]).astype(np.float32)
        self.common = len(self.shared)
        self.outcomes = np.zeros_like(spins)
        self.outcomes[:, :-1] = spins[:, 1:] * (age[1:] > 0)

        seen = np.count_nonzero(spins, axis=1)
        self.means = spins.sum(1) / np.maximum(seen, 1)
        self.variances = (1 - self.means**2) * seen / steps

        # Far enough from 0, in both directions, to leave any true link behind.
        lags = random.integers(steps // 8, steps - steps // 8, size)
        rotations = np.lib.stride_tricks.sliding_window_view(np.tile(spins, 2), steps, axis=1)
        self.shifted_spins = rotations[np.arange(size), lags]

        self._terms = most_terms
        self._history = np.zeros((most_terms * size, steps), np.int8)
        self._has_history = np.zeros(size, bool)
        # One more entry, for EMPTY, whose scale and centre of zero make its input vanish.
        rows = (_FIRST_HISTORY_BLOCK + most_terms) * size
        self.scales, self.centres = np.zeros((2, rows + 1), np.float32)
        self.scales[: 2 * size], self.centres[: 2 * size] = 1, np.tile(self.means, 2)
        self._patterns: dict[int, _DistinctUpdates] = {}

    @property
    def changing(self) -> Bool[np.ndarray, " nodes"]:
        """Whether each node has an update and takes both values, so that it can have links."""
        return self.outcomes.any(1) & (self.variances > 0)

    def add_history(self, nodes: Int[np.ndarray, " nodes"]) -> bool:
        """Fill in the history terms of `nodes`, and say whether any was new.

        Most recordings need them for a sample only.
        """
        nodes = nodes[~self._has_history[nodes]]
        for term, counts in enumerate(history.counts(self.spins[nodes], self.age, self._terms)):
            codes = (history.UNITS + 1)[counts]  # Plus one, because zero is a missing value.
            self._history[term * self.size + nodes] = codes
            rows = (_FIRST_HISTORY_BLOCK + term) * self.size + nodes
            self.scales[rows], self.centres[rows] = history.UNIT, history.UNIT * codes.mean(1)
        self._has_history[nodes] = True
        return bool(self._terms and nodes.size)

    def restricted(self, kept: Bool[np.ndarray, "... time"]) -> Self:
        """The same design, in which only the `kept` updates count."""
        design = copy.copy(self)
        design.outcomes = self.outcomes * kept
        design._patterns = {}
        return design

    def own_rows(self, nodes: Int[np.ndarray, " nodes"], terms: int) -> np.ndarray:
        """The rows of each node's own spin and of its first `terms` history terms."""
        blocks = [0, *range(_FIRST_HISTORY_BLOCK, _FIRST_HISTORY_BLOCK + terms)]
        return nodes[:, None] + self.size * np.array(blocks)

    def window_rows(self, sources: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The rows of links from `sources`, given the `LagWindow.number` of each."""
        return (_FIRST_WINDOW_BLOCK + numbers) * self.size + sources

    def window(self, row: int) -> LagWindow:
        """The lags at which the link with this row acts."""
        return LagWindow.numbered(max(row // self.size - _FIRST_WINDOW_BLOCK, 0))

    def skews(self, rows: Int[np.ndarray, "..."]) -> np.ndarray:
        """The third cumulant of a spin, or of a sum of independent spins, over its second."""
        is_window = rows >= _FIRST_WINDOW_BLOCK * self.size
        return -2 * self.centres[np.where(is_window, rows % self.size, rows)]

    def coded(self, row: int) -> Coded:
        """The input with this row."""
        block, node = divmod(row, self.size)
        if block >= _FIRST_WINDOW_BLOCK:
            # With n of its spins up, the sum is 2n - duration, and the code is n + 1.
            window = self.window(row)
            centre = 2 + window.duration * (1 + float(self.means[node]))
            return Coded(coded_counts(self.spins[node], self.age, window), 2.0, centre)
        if block >= _FIRST_HISTORY_BLOCK:
            codes = self._history[row - _FIRST_HISTORY_BLOCK * self.size]
        else:
            codes = (self.shifted_spins if block else self.spins)[node]
        return Coded(codes, float(self.scales[row]), float(self.centres[row]))

    def fields(self, rows: np.ndarray, weights: np.ndarray) -> Float[np.ndarray, " time"]:
        """One node's h for the update from each time to the next."""
        fields = weights[: self.common].astype(np.float32) @ self.shared
        for row, weight in zip(rows.tolist(), weights[self.common :].tolist(), strict=True):
            if row != EMPTY:
                fields += weight * self.coded(row).values()
        return fields

    def moments(self, nodes: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> Moments:
        """The `Moments` of `nodes`, with inputs from `rows`."""
        results = []
        for node, own_rows, own_weights in zip(nodes.tolist(), rows, weights, strict=True):
            _, (times, counts), coded = self._patterns_of(node, own_rows)
            inputs = np.zeros((len(own_weights), len(times)))
            inputs[: self.common] = self.shared[:, times]
            for slot, each in enumerate(coded, self.common):
                inputs[slot] = each.values(np.float64)
            outcomes = self.outcomes[node, times]
            results.append(patterns.moments(inputs, outcomes, counts, own_weights))
        self.on_batch()
        return Moments(*map(np.array, zip(*results, strict=True)))

    def _patterns_of(self, node: int, slots: np.ndarray) -> _DistinctUpdates:
        """A node's last patterns are kept, because Newton's method asks for them several times."""
        rows = slots[slots != EMPTY].tolist()
        if node not in self._patterns or self._patterns[node].rows != rows:
            inputs, outcomes = [self.coded(row) for row in rows], self.outcomes[node]
            series = [outcomes, *(each.codes for each in inputs), *self.shared[1:]]
            times, counts = patterns.tally(series)
            seen = outcomes[times] != 0
            tally = patterns.PatternCounts(times[seen], counts[seen])
            self._patterns[node] = _DistinctUpdates(
                rows, tally, [each.at(tally.times) for each in inputs]
            )
        return self._patterns[node]
