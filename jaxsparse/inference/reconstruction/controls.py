"""Checks on the error control, which fails without a sign where the model does not hold."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.special

from jaxsparse.inference.reconstruction import peaks, search
from jaxsparse.inference.reconstruction.correlograms import Sources
from jaxsparse.inference.reconstruction.regression import Fits, Regression
from jaxsparse.inference.reconstruction.windows import LagWindow, starting_at

_FALSE_ALARM = 1e-3
_LINKED_SAMPLE = 128
_PAIRED_SAMPLE = 100
"""The most sources, and targets, at whose longer lags to look. The work is their product."""
_FURTHER_LAGS = 31
"""How far to look past the longest delay. In bins of 1 ms that covers nearly every synapse."""
_TOLERATED = 0.05
"""The excess variance of a pair's z-score that would add about half again to the false links."""
_BLOCK = 1 << 14


def shifted_links(
    regression: Regression, fits: Fits, threshold: float, windows: Sequence[LagWindow] | None
) -> int:
    """How many links from time-shifted series pass the same test. `fits` is spoilt.

    The real links stay in. Without them even a perfect model would leave slow residuals.
    """
    design = regression.design
    if windows:
        sources = Sources(design, np.arange(design.size), shifted=True)
        scores = peaks.find(regression, fits, sources, windows, threshold).scores
        return int(np.count_nonzero(scores > threshold))
    before = fits.filled.sum()
    search.grow(dataclasses.replace(regression, shifted=True), fits, threshold)
    return int(fits.filled.sum() - before)


def too_many(shifted: int, expected: float) -> bool:
    """Whether the shifted links exceed their `expected` number both clearly and by much."""
    clearly = scipy.special.pdtrc(shifted - 1, expected) < _FALSE_ALARM
    return bool(shifted > 1.5 * expected and clearly)


def longer_delays(
    regression: Regression, fits: Fits, allowed: int | None, random: np.random.Generator
) -> list[int]:
    """The delays past those `allowed` at which a pair has a peak that chance cannot explain.

    It looks at the pairs among a sample of the nodes of `fits`.
    """
    design, longest = regression.design, allowed or 1
    sample = fits[np.sort(random.permutation(len(fits.nodes))[:_PAIRED_SAMPLE])]
    windows = starting_at(range(longest + 1, longest + 1 + _FURTHER_LAGS))
    # Bonferroni's bound, over every pair and window.
    threshold = search.threshold_for(_FALSE_ALARM, 1, sample.nodes.size**2 * len(windows))
    sources = Sources(design, sample.nodes)
    found = peaks.find(regression, sample, sources, windows, threshold)
    delays = {
        (target, int(sample.nodes[source])): LagWindow.numbered(found.windows[target, source]).delay
        for target, source in np.argwhere(found.scores > threshold).tolist()
    }
    if allowed:
        # The fading tail of a link that was found is no further link.
        for target, slot in zip(*regression.links(sample), strict=True):
            row = sample.rows[target, slot]
            pair = target, row % design.size
            if delays.get(pair, 0) >= design.window(row).lags.stop:
                del delays[pair]
    return sorted(map(int, delays.values()))


def move_together(regression: Regression, fits: Fits, random: np.random.Generator) -> bool:
    """Whether linked nodes err together within one step. `fits` holds every node, in order.

    The model makes the updates of one step independent. An unrecorded input correlates them, with
    either sign, and shifting the series would only hide it.
    """
    design = regression.design
    targets, slots = regression.links(fits)
    links = np.column_stack([fits.rows[targets, slots] % design.size, targets])
    ends = random.permutation(links).ravel()
    nodes = ends[np.sort(np.unique(ends, return_index=True)[1])][:_LINKED_SAMPLE]
    if not nodes.size:
        return False
    products, squares, fourths = _residual_products(regression, fits[nodes])
    power = np.diag(products).clip(1e-12)
    weights = np.triu(1 / np.outer(power, power), 1)
    # The square of a sum, less its squares, has mean zero however rare or bursty the spikes are.
    excess = np.sum(weights * (products**2 - squares))
    # Two nodes that never coincided would seem to have no noise, so independence sets a floor.
    noise = np.maximum(weights**2 * (squares**2 - fourths), design.steps**-2.0)
    variance = 2 * np.triu(noise, 1).sum()
    return bool(excess > 5 * np.sqrt(variance) and excess > _TOLERATED * np.sum(weights * squares))


def _residual_products(regression: Regression, fits: Fits) -> np.ndarray:
    """The sums over time of a, a^2 and a^4, where a is the product of two nodes' residuals."""
    design, count = regression.design, len(fits.nodes)
    fields = np.array(list(map(design.fields, fits.rows, fits.weights)))
    sums = np.zeros((3, count, count))
    for start in range(0, design.steps, _BLOCK):
        times = slice(start, start + _BLOCK)
        spins = design.outcomes[fits.nodes, times]
        # This is sigma - tanh h, and 0 where sigma is missing.
        powers = 2 * spins * scipy.special.expit(-2.0 * spins * fields[:, times])
        for total in sums:
            total += powers @ powers.T
            powers = powers**2
    return sums
