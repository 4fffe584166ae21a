"""A design on the device, for links that act after one step. `kernels` has its compiled sums."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Int8

from jaxsparse.inference.reconstruction import kernels
from jaxsparse.inference.reconstruction.design import EMPTY, Design, Moments
from jaxsparse.inference.reconstruction.regression import Fits

_TILE = 1024
_SMALL_NETWORK = 256


class Shortlist(NamedTuple):
    """The best new sources of some nodes, best first."""

    rows: Int[np.ndarray, "nodes candidates"]
    promise: Float[np.ndarray, "nodes candidates"]


class TiledDesign(Design):
    """A design that sums over many nodes at once, and can score every absent link."""

    def __init__(
        self,
        spins: Int8[np.ndarray, "nodes time"],
        age: Int[np.ndarray, " time"],
        covariates: Float[np.ndarray, "covariates time"],
        most_terms: int,
        random: np.random.Generator,
    ) -> None:
        super().__init__(spins, age, covariates, most_terms, random)
        self._count = -(-self.steps // _TILE)
        self._length = -(-self.steps // (64 * self._count)) * 64
        self._tiles = kernels.Tiles(
            self._tiled_codes(), self._tiled(self.shared), self._tiled(self.outcomes)
        )

    def _tiled(self, *tables: np.ndarray) -> Array:
        """The rows of all `tables` on the device, with time cut into tiles and padded by zeros."""
        shape = self._count, sum(map(len, tables)), self._length
        tiles = np.zeros(shape, tables[0].dtype)
        for number, tile in enumerate(tiles):
            times = slice(number * self._length, (number + 1) * self._length)
            part = np.concatenate([table[:, times] for table in tables])
            tile[:, : part.shape[1]] = part
        return jax.device_put(tiles)

    def _tiled_codes(self) -> Array:
        return self._tiled(self.spins, self.shifted_spins, self._history)

    def add_history(self, nodes: Int[np.ndarray, " nodes"]) -> bool:
        if added := super().add_history(nodes):
            self._tiles = self._tiles._replace(codes=self._tiled_codes())
        return added

    def restricted(self, kept: Bool[np.ndarray, "... time"]) -> Self:
        design = super().restricted(kept)
        design._tiles = self._tiles._replace(outcomes=self._tiled(design.outcomes))
        return design

    def _inputs(self, rows: np.ndarray) -> kernels.InputRows:
        stored = np.where(rows == EMPTY, 0, rows).astype(np.int32)
        return kernels.InputRows(stored, self.scales[rows], self.centres[rows])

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

    def _fit_batches(self, fits: Fits, size: int) -> Iterator[kernels.Batch]:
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

    def shortlist(self, fits: Fits, penalty: float, shifted: bool) -> Shortlist:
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


def _batches(count: int, size: int) -> np.ndarray:
    """Indices in batches of one size, so that one program serves all. The last one repeats."""
    return np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
