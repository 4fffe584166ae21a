"""Whether a window of lags stands out in a pair's correlogram.

A link shows as a narrow peak or trough after the source's event. Input that the two nodes share
shows as a broad one. So the coincidences in a window are compared with three things: the flank
before it, the flank after it, and the fit's expectation. The weakest of the three likelihood
ratios is the window's score, and it is zero unless all three differences have one sign.

                      ###
                      ###
                  . . ### . .            a link
          . . . . . . ### . . . . .      shared input
          ------0---------------------> lag
               before     after
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from jaxsparse.inference.reconstruction import correlograms
from jaxsparse.inference.reconstruction.correlograms import Correlograms, Sources
from jaxsparse.inference.reconstruction.regression import Fits, Regression
from jaxsparse.inference.reconstruction.windows import LagWindow

Pairs = tuple[np.ndarray | slice, ...]
EVERY_PAIR = (slice(None), slice(None))

LEAST_JUMP = 1.3
"""The least factor between the odds in a window and before it: that of a coupling of 0.07.

A chain through an unrecorded neuron also gives a narrow peak, but one as weak as the product of
two links. In the simulated networks most of those stay under this, and hardly any link does.
"""
_HOPELESS = 3.0
"""A window whose chi-square is under this passes no threshold, so its flanks are not looked at."""
_TINY = 1e-12


class Peaks(NamedTuple):
    """The score of each pair, and the `LagWindow.number` of its best window."""

    scores: Float[np.ndarray, "targets sources"]
    windows: Int[np.ndarray, "targets sources"]


class _Coincidences(NamedTuple):
    observed: np.ndarray
    expected: np.ndarray

    @property
    def level(self) -> np.ndarray:
        return self.observed / self.expected


class _Contrast(NamedTuple):
    """The signed root of a likelihood ratio, and the factor between the two levels."""

    root: np.ndarray
    ratio: np.ndarray


def tests_per_pair(windows: Sequence[LagWindow]) -> float:
    """How many independent tests the windows amount to. Each overlaps its neighbours."""
    return len(windows) / 2


def flanks(window: LagWindow) -> tuple[range, range]:
    """The lags before a window and after it.

    A synapse sets in at once and fades slowly, so the flank after it is twice as long. A single
    lag would be a noisy baseline, so it gets two before it, but never lag -1, where a link in the
    other direction shows.
    """
    start, stop = window.lags.start, window.lags.stop
    first = max(start - 2, 0) if window.duration == 1 else start - window.duration
    return range(first, start), range(stop, stop + 2 * window.duration)


def find(
    regression: Regression,
    fits: Fits,
    sources: Sources,
    windows: Sequence[LagWindow],
    threshold: float,
    on_trial: bool = False,
) -> Peaks:
    """The `Peaks` from `sources` to the nodes of `fits`. `on_trial` is as for the correlograms.

    Of the windows that pass `threshold`, the best is the one that the fit explains least.
    """
    sides = [flanks(window) for window in windows]
    lags = range(min(before.start for before, _ in sides), max(after.stop for _, after in sides))
    numbers = np.array([window.number for window in windows])
    parts = []
    for batch in correlograms.batches(regression.design, len(fits.nodes), sources, lags):
        counts = correlograms.of_fits(regression, fits[batch], sources, lags, on_trial)
        tests = WindowTests(counts, sources)
        scores, misfits = np.stack([tests.scores(window) for window in windows], axis=-1)
        best = scores.max(-1)
        passing = scores >= np.minimum(best, threshold)[..., None]
        parts.append((best, numbers[np.where(passing, misfits, -1).argmax(-1)]))
    found = Peaks(*map(np.concatenate, zip(*parts, strict=True)))
    found.scores[fits.nodes[:, None] == sources.nodes] = 0
    return found


class WindowTests:
    """Tests on ranges of lags, for the `pairs` with given targets and sources."""

    def __init__(self, counts: Correlograms, sources: Sources) -> None:
        def running(values: np.ndarray) -> np.ndarray:
            return np.cumsum(np.pad(np.moveaxis(values, -1, 0), [(1, 0), (0, 0), (0, 0)]), axis=0)

        self._totals = _Coincidences(running(counts.observed), running(counts.expected))
        self._first_lag = counts.lags.start
        self._randomness, self._skews = counts.randomness, counts.skews
        self._autocovariance = sources.autocovariance

    def scores(self, window: LagWindow) -> Float[np.ndarray, "2 targets sources"]:
        """The window's score for each pair, and its chi-square against the fit alone."""
        observed, expected = self._counts(window.lags, EVERY_PAIR)
        variance = expected * self._dispersion(np.ones(window.duration))
        misfit = (observed - expected) ** 2 / np.maximum(variance, _TINY)
        pairs = np.nonzero(misfit > _HOPELESS)

        surprise = self.against_fit(window.lags, pairs)
        before, after = (self.against(window.lags, flank, pairs) for flank in flanks(window))
        weakest = np.min(np.sign(surprise) * np.array([surprise, before.root, after.root]), axis=0)
        weakest[(before.ratio > 1 / LEAST_JUMP) & (before.ratio < LEAST_JUMP)] = 0
        scores = np.zeros_like(misfit)
        scores[pairs] = np.maximum(weakest, 0) ** 2
        return np.stack([scores, misfit])

    def against_fit(self, lags: range, pairs: Pairs) -> np.ndarray:
        """The signed root of Poisson's likelihood ratio for the coincidences at `lags`."""
        dispersion = self._dispersion(np.ones(len(lags)))[pairs]
        counts = _random_part(self._counts(lags, pairs), dispersion)
        return _signed_root([counts], dispersion, self._skews[pairs])

    def against(self, lags: range, others: range, pairs: Pairs) -> _Contrast:
        """A binomial test of how the coincidences divide between `lags` and adjoining `others`.

        Whatever raises or lowers both alike drops out.
        """
        contrast = np.r_[np.ones(len(lags)), np.full(len(others), -len(lags) / len(others))]
        dispersion = self._dispersion(contrast)[pairs]
        inside = _random_part(self._counts(lags, pairs), dispersion)
        outside = _random_part(self._counts(others, pairs), dispersion)
        level = (inside.observed + outside.observed) / (inside.expected + outside.expected)
        alike = [_Coincidences(part.observed, level * part.expected) for part in (inside, outside)]
        root = _signed_root(alike, dispersion, self._skews[pairs])
        return _Contrast(root, inside.level / np.maximum(outside.level, _TINY))

    def _counts(self, lags: range, pairs: Pairs) -> _Coincidences:
        start, stop = lags.start - self._first_lag, lags.stop - self._first_lag
        return _Coincidences(*(total[stop][pairs] - total[start][pairs] for total in self._totals))

    def _dispersion(self, contrast: np.ndarray) -> Float[np.ndarray, "targets sources"]:
        """The variance of a weighted sum over successive lags, over that of Poisson counts.

        It is about 1 for rare, independent spikes, more for bursts, and 1/4 for unbiased spins.
        """
        positions = np.arange(contrast.size)
        covariance = self._autocovariance[:, abs(positions[:, None] - positions)]
        of_source = covariance @ contrast @ contrast / (contrast @ contrast)
        return np.maximum(np.outer(self._randomness, of_source), _TINY)


def _random_part(counts: _Coincidences, dispersion: np.ndarray) -> _Coincidences:
    """Counts that vary less than Poisson's, without the part of them that was certain."""
    certain = counts.expected * np.maximum(1 - dispersion, 0)
    observed, expected = counts.observed - certain, counts.expected - certain
    return _Coincidences(np.maximum(observed, 0), np.maximum(expected, _TINY))


def _signed_root(
    cells: list[_Coincidences], dispersion: np.ndarray, skews: np.ndarray
) -> np.ndarray:
    """The root of the cells' likelihood ratio, with the sign of the first cell's excess."""
    ratio = sum(2 * scipy.special.kl_div(*cell) for cell in cells)
    # Poisson's ratio rates a trough up to twice as high as Pearson's. Only skewed counts earn that.
    pearson = sum((seen - due) ** 2 / np.maximum(due, _TINY) for seen, due in cells)
    ratio = np.clip(ratio, 0, (1 + skews) * pearson)
    # Counts that vary more than Poisson's are worth that much less.
    ratio /= np.maximum(dispersion, 1)
    return np.sign(cells[0].observed - cells[0].expected) * np.sqrt(ratio)
