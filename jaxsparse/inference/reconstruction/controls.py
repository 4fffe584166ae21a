"""Two checks on the error control, which fails without a sign where the model does not hold."""

import dataclasses

import numpy as np
import scipy.special

from jaxsparse.inference.reconstruction import search
from jaxsparse.inference.reconstruction.regression import Fits, Regression

_SAMPLE = 128
_TOLERATED = 0.05
"""The excess variance of a pair's z-score that would add about half again to the false links."""


def shifted_links(regression: Regression, fits: Fits, threshold: float) -> int:
    """How many links from time-shifted series pass the same test. They are added to `fits`.

    The real links stay in. Without them even a perfect model would leave slow residuals.
    """
    before = fits.filled.sum()
    search.grow(dataclasses.replace(regression, shifted=True), fits, threshold)
    return int(fits.filled.sum() - before)


def too_many(shifted: int, expected: float) -> bool:
    """Whether the shifted links exceed their `expected` number both clearly and by much."""
    return bool(shifted > 1.5 * expected and scipy.special.pdtrc(shifted - 1, expected) < 1e-3)


def move_together(regression: Regression, fits: Fits, random: np.random.Generator) -> bool:
    """Whether linked nodes err together within one step. `fits` holds every node, in order.

    The model makes the updates of one step independent. An unrecorded input correlates them, with
    either sign, and shifting the series would only hide it.
    """
    targets, slots = regression.links(fits)
    ends = random.permutation(np.column_stack([fits.rows[targets, slots], targets])).ravel()
    nodes = ends[np.sort(np.unique(ends, return_index=True)[1])][:_SAMPLE]
    if not nodes.size:
        return False
    products, squares, fourths = regression.design.residual_products(fits[nodes], _SAMPLE)
    power = np.diag(products).clip(1e-12)
    weights = np.triu(1 / np.outer(power, power), 1)
    # The square of a sum, less its squares, has mean zero however rare or bursty the spikes are.
    excess = np.sum(weights * (products**2 - squares))
    # Two nodes that never coincided would seem to have no noise, so independence sets a floor.
    noise = np.maximum(weights**2 * (squares**2 - fourths), regression.design.age.size**-2.0)
    variance = 2 * np.triu(noise, 1).sum()
    return bool(excess > 5 * np.sqrt(variance) and excess > _TOLERATED * np.sum(weights * squares))
