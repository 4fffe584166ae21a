"""A recording laid out for one logistic regression per node.

A node's weights belong, in this order, to a constant, the covariates, its own spin, its history
terms, and its links. Every input is centred, so the first weight is the node's mean field, and a
missing input stands at its mean.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Int8

from jaxsparse.inference.reconstruction import history, kernels

EMPTY = -1
"""The row of a slot that holds no link."""
_TILE = 1024
_SMALL_NETWORK = 256


class Moments(NamedTuple):
    """Minus the log-likelihood of each node, and its derivatives in the weights."""

    loss: Float[np.ndarray, " nodes"]
    third: Float[np.ndarray, " nodes"]
    score: Float[np.ndarray, "nodes weights"]
    information: Float[np.ndarray, "nodes weights weights"]


class Shortlist(NamedTuple):
    """The best new sources of some nodes, best first."""

    rows: Int[np.ndarray, "nodes candidates"]
    promise: Float[np.ndarray, "nodes candidates"]


class Design:
    """The inputs and outcomes of all nodes.

    Rows 0 to size - 1 of the table are the spins, and the next `size` are the same series, each
    rotated in time by its own lag. The history terms follow, term by term.
    """

    def __init__(
        self,
        spins: Int8[np.ndarray, "nodes time"],
        age: Int[np.ndarray, " time"],
        covariates: Float[np.ndarray, "covariates time"],
        most_terms: int,
        random: np.random.Generator,
    ) -> None:
        self.spins, self.age = spins, age
        self.on_batch: Callable[[], Any] = lambda: None
        self.size, steps = spins.shape
        self.common = 1 + len(covariates)
        self.outcomes = np.zeros_like(spins)
        self.outcomes[:, :-1] = spins[:, 1:] * (age[1:] > 0)

        seen = np.count_nonzero(spins, axis=1)
        self.means = spins.sum(1) / np.maximum(seen, 1)
        self.variances = (1 - self.means**2) * seen / steps
        # One more entry, for EMPTY, whose scale and centre of zero make its input vanish.
        rows = (2 + most_terms) * self.size
        self.scales, self.centres = np.zeros((2, rows + 1), np.float32)
        self.scales[: 2 * self.size], self.centres[: 2 * self.size] = 1, np.tile(self.means, 2)

        self._count = -(-steps // _TILE)
        self._length = -(-steps // (64 * self._count)) * 64
        self._codes = np.zeros((self._count, rows, self._length), np.int8)
        self._has_history = np.zeros(self.size, bool)
        lags = random.integers(steps // 8, steps - steps // 8, self.size)
        rotations = np.lib.stride_tricks.sliding_window_view(np.tile(spins, 2), steps, axis=1)
        shifted = rotations[np.arange(self.size), lags]
        self._codes[:, : self.size] = self._tiled(spins)
        self._codes[:, self.size : 2 * self.size] = self._tiled(shifted)
        shared = np.vstack([np.ones(steps), covariates]).astype(np.float32)
        parts = self._codes, self._tiled(shared), self._tiled(self.outcomes)
        self._tiles = kernels.Tiles(*jax.device_put(parts))

    def _tiled(self, series: np.ndarray) -> np.ndarray:
        padded = np.pad(series, [(0, 0), (0, self._count * self._length - series.shape[1])])
        return padded.reshape(len(series), self._count, self._length).swapaxes(0, 1)

    def add_history(self, nodes: Int[np.ndarray, " nodes"]) -> None:
        """Fill in the history terms of `nodes`. Most recordings need them for a sample only."""
        nodes = nodes[~self._has_history[nodes]]
        terms = self._codes.shape[1] // self.size - 2
        if not (terms and nodes.size):
            return
        # A new table, because the device may share the old one's memory.
        self._codes = self._codes.copy()
        for term, counts in enumerate(history.counts(self.spins[nodes], self.age, terms)):
            # Plus one, because a code of zero is a missing value.
            codes, rows = (history.UNITS + 1)[counts], (2 + term) * self.size + nodes
            self._codes[:, rows] = self._tiled(codes)
            self.scales[rows], self.centres[rows] = history.UNIT, history.UNIT * codes.mean(1)
        self._has_history[nodes] = True
        self._tiles = self._tiles._replace(codes=jax.device_put(self._codes))

    def restricted(self, kept: Bool[np.ndarray, "... time"]) -> "Design":
        """The same design, in which only the `kept` updates count."""
        design = copy.copy(self)
        design.outcomes = self.outcomes * kept
        design._tiles = self._tiles._replace(outcomes=jax.device_put(self._tiled(design.outcomes)))
        return design

    def own_rows(self, nodes: Int[np.ndarray, " nodes"], terms: int) -> np.ndarray:
        """The rows of each node's own spin and of its first `terms` history terms."""
        return nodes[:, None] + self.size * np.array([0, *range(2, 2 + terms)])

    def skews(self, rows: Int[np.ndarray, "..."]) -> np.ndarray:
        """The third cumulant of a spin over its second."""
        return -2 * self.centres[rows]

    def _inputs(self, rows: np.ndarray) -> kernels.Inputs:
        stored = np.where(rows == EMPTY, 0, rows).astype(np.int32)
        return kernels.Inputs(stored, self.scales[rows], self.centres[rows])

    def _fetched(self, pending: list[tuple]) -> Iterator[list[np.ndarray]]:
        for parts in pending:
            yield [np.asarray(part) for part in parts]
            self.on_batch()

    def moments(self, nodes: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> Moments:
        """The `Moments` of `nodes`, with inputs from `rows`. Each width compiles one program."""
        pending = [
            kernels.moments(
                self._tiles,
                nodes[batch].astype(np.int32),
                self._inputs(rows[batch]),
                weights[batch].astype(np.float32),
            )
            for batch in _batches(len(nodes), 32 if self.size > _SMALL_NETWORK else 8)
        ]
        sums = [[part.sum(0, dtype=float) for part in parts] for parts in self._fetched(pending)]
        return Moments(*(np.concatenate(parts)[: len(nodes)] for parts in zip(*sums, strict=True)))

    def _fit_batches(self, fits: Any, size: int) -> Iterator[kernels.Batch]:
        spare = [(0, 0), (0, -fits.rows.shape[1] % 128)]
        for batch in _batches(len(fits.nodes), min(size, self.size)):
            yield kernels.Batch(
                fits.nodes[batch].astype(np.int32),
                self._inputs(np.pad(fits.rows[batch], spare, constant_values=EMPTY)),
                np.pad(fits.weights[batch], spare).astype(np.float32),
                fits.information[batch].astype(np.float32),
                fits.skews[batch].astype(np.float32),
                np.int32(fits.filled[batch].max()),
            )

    def shortlist(self, fits: Any, penalty: float, shifted: bool) -> Shortlist:
        """The `Shortlist` of `fits`, among the real series or among the `shifted` ones."""
        sources = np.arange(self.size) + shifted * self.size
        candidates = kernels.Candidates(
            self._inputs(sources), self.variances.astype(np.float32), self.skews(sources)
        )
        # One large product is the most efficient, unless it would be mostly padding.
        few = self.size > _SMALL_NETWORK and len(fits.nodes) < min(self.size, 1024) / 2
        pending = [
            kernels.shortlist(self._tiles, batch, candidates, np.float32(penalty))
            for batch in self._fit_batches(fits, 64 if few else 1024)
        ]
        promise, which = map(np.concatenate, zip(*self._fetched(pending), strict=True))
        return Shortlist(sources[which[: len(fits.nodes)]], promise[: len(fits.nodes)])

    def residual_products(self, fits: Any, most: int) -> Float[np.ndarray, "3 nodes nodes"]:
        """`kernels.residual_products` for the fits of at most `most` nodes."""
        (batch,), count = self._fit_batches(fits, most), len(fits.nodes)
        return np.asarray(kernels.residual_products(self._tiles, batch), float)[:, :count, :count]


def _batches(count: int, size: int) -> np.ndarray:
    """Indices in batches of one size, so that one program serves all. The last one repeats."""
    return np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
