"""How often a target fires at each lag after a source, against how often its fit expects.

A node's events are the times of its rarer value: a neuron's spikes, or the pauses of a gene that
is mostly on.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Bool, Float, Int

from jaxsparse.inference.reconstruction.design import Design
from jaxsparse.inference.reconstruction.regression import Fits, Regression
from jaxsparse.inference.reconstruction.windows import DURATIONS

Events: TypeAlias = np.ndarray | scipy.sparse.csr_array
"""A row per source and a column per time."""

_CACHED_ENTRIES = 1 << 17
_SPARSE_RATE = 0.06
"""Events per step under which a sparse product beats a dense one."""
_BATCH_ENTRIES = 1 << 23
"""The most targets times steps, or pairs times lags, to hold at once."""


class Correlograms(NamedTuple):
    """The coincidences of pairs of nodes at each lag. The source comes first at positive lags."""

    observed: Float[np.ndarray, "targets sources lags"]
    expected: Float[np.ndarray, "targets sources lags"]
    lags: range
    randomness: Float[np.ndarray, " targets"]
    """The variance of a target's events under its fit, over that of a Poisson count."""
    skews: Float[np.ndarray, "targets sources"]
    """A count's third cumulant over its second: 1 for rare events, and 0 for unbiased spins."""


def event_signs(design: Design) -> Int[np.ndarray, " nodes"]:
    """Each node's rarer value."""
    return np.where(design.means > 0, -1, 1).astype(np.int8)


class Sources:
    """The events of some nodes, or of their time-shifted series."""

    def __init__(self, design: Design, nodes: np.ndarray, shifted: bool = False) -> None:
        spins = design.shifted_spins if shifted else design.spins
        self.nodes = nodes
        self._events = spins[nodes] == event_signs(design)[nodes, None]
        self._trial = np.cumsum(design.age == 0)
        self._rates = np.count_nonzero(self._events, axis=1) / design.steps
        if self._rates.mean() < _SPARSE_RATE:
            self._matrix = scipy.sparse.csr_array(self._events, dtype=np.float32)
        else:
            self._matrix = self._events.astype(np.float32)

    @functools.cached_property
    def autocovariance(self) -> Float[np.ndarray, "sources lags"]:
        """From lag 0 to the length of a window with its flank, in units of the rate of events."""
        lags, steps = np.arange(3 * max(DURATIONS))[:, None], self._events.shape[1]
        both = [row[(np.flatnonzero(row) + lags) % steps].sum(1) for row in self._events]
        rates = self._rates[:, None]
        return (np.array(both) / steps - rates**2) / np.maximum(rates, 1e-30)

    def sums(
        self, series: Float[np.ndarray, "time columns"], lags: range, which: slice = slice(None)
    ) -> Float[np.ndarray, "columns sources lags"]:
        """The sum of `series[t + lag]` over the events t of `which` sources, within a trial."""
        matrix, (steps, columns) = self._matrix[which], series.shape
        margin = max(-lags[0], lags[-1], 0)
        series = np.pad(series, [(margin, margin), (0, 0)])
        trial, one_trial = np.pad(self._trial, margin), self._trial[-1] == 1
        sums = np.zeros((len(lags), matrix.shape[0], columns))
        # Every lag reads the same stretch of the series, so a stretch should fit in the cache.
        length = max(_CACHED_ENTRIES // columns, 4096)
        for start in range(0, steps, length):
            now = slice(start, min(start + length, steps))
            events = matrix[:, now]
            for total, lag in zip(sums, lags, strict=True):
                later = slice(now.start + margin + lag, now.stop + margin + lag)
                kept = events if one_trial else _masked(events, self._trial[now] == trial[later])
                total += kept @ series[later]
        return sums.T


def _masked(events: Events, kept: Bool[np.ndarray, " time"]) -> Events:
    if isinstance(events, np.ndarray):
        return events * kept
    values = kept[events.indices].astype(np.float32)
    return scipy.sparse.csr_array((values, events.indices, events.indptr), events.shape)


def batches(design: Design, count: int, sources: Sources, lags: range) -> Iterator[np.ndarray]:
    """Positions of `count` targets, in groups whose correlograms take little memory."""
    size = max(_BATCH_ENTRIES // max(design.steps, sources.nodes.size * len(lags)), 4)
    yield from np.array_split(np.arange(count), -(-count // size))


def of_fits(
    regression: Regression, fits: Fits, sources: Sources, lags: range, on_trial: bool = False
) -> Correlograms:
    """The correlograms of the nodes of `fits` with `sources`.

    If the links are `on_trial`, each linked pair's expectation leaves out that one link.
    """
    design, count = regression.design, len(fits.nodes)
    signs = event_signs(design)[fits.nodes]
    # Column t of a design is the update that ends at t + 1, and the last column holds none.
    outcomes = np.roll(design.outcomes[fits.nodes], 1, axis=1) * signs[:, None]
    fields = np.array(list(map(design.fields, fits.rows, fits.weights)))

    def chances(target: int, field: np.ndarray) -> np.ndarray:
        """The probability of an event at each time at which one could have been seen."""
        return scipy.special.expit(2 * signs[target] * np.roll(field, 1)) * (outcomes[target] != 0)

    chance = np.array([chances(target, field) for target, field in enumerate(fields)])
    randomness = 1 - np.square(chance).sum(1) / np.maximum(chance.sum(1), 1e-30)
    series = np.ascontiguousarray(np.vstack([outcomes > 0, chance]).T)
    sums = sources.sums(series, lags)
    observed, expected = sums[:count], sums[count:]

    if on_trial:
        place = {node: index for index, node in enumerate(sources.nodes.tolist())}
        for target, slot in zip(*regression.links(fits), strict=True):
            row, weight = int(fits.rows[target, slot]), fits.weights[target, design.common + slot]
            without = fields[target] - float(weight) * design.coded(row).values()
            source = place[row % design.size]
            alone = slice(source, source + 1)
            expected[target, alone] = sources.sums(chances(target, without)[:, None], lags, alone)[
                0
            ]
    design.on_batch()
    skews = abs(np.outer(design.means[fits.nodes], design.means[sources.nodes]))
    return Correlograms(observed, expected, lags, randomness.astype(float), skews)
