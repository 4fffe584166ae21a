"""Let nodes that rarely change borrow from the others how likely a change is.

A node that is silent while fitting says nothing of how long it will stay on once it wakes, but the
other nodes do. So each node's chance of being +1 after a -1 is taken as a draw from one beta
distribution, which is fitted to all nodes, and likewise its chance after a +1. Where a node's own
counts are few, its field after that value is shifted to give the posterior mean of the chance.
"""

import dataclasses

import numpy as np
import scipy.optimize
import scipy.special
from jaxtyping import Float, Int

from jaxsparse.inference.reconstruction.design import Design
from jaxsparse.inference.reconstruction.regression import Fits

_ENOUGH = 30
"""With this many of either outcome a node knows its own odds to a quarter, and is left alone."""
_OUTLIERS = 0.02
"""The prior chance that a node is unlike the others, as a dead electrode is among busy ones."""
_HALF = 0.5
"""An outlier gets half a count of each outcome: Jeffreys' prior."""
_VALUES = (-1, 1)


def shared(design: Design, fits: Fits) -> Fits:
    """The fits, with the mean fields and self-couplings of those that know little adjusted."""
    shifts = np.zeros((2, len(fits.nodes)))
    for shift, value in zip(shifts, _VALUES, strict=True):
        after = design.outcomes * (design.spins == value)
        ups, downs = np.count_nonzero(after > 0, axis=1), np.count_nonzero(after < 0, axis=1)
        scarce = np.flatnonzero(np.minimum(ups, downs)[fits.nodes] < _ENOUGH)
        if not scarce.size:
            continue
        wanted = posterior_log_odds(ups, downs)[fits.nodes]
        for index in scarce.tolist():
            fitted = _mean_log_odds(_fields_after(design, fits, index, value))
            shift[index] = (wanted[index] - fitted) / 2

    after_down, after_up = shifts
    self_coupling = (after_up - after_down) / 2
    weights = fits.weights.copy()
    weights[:, design.common] += self_coupling
    weights[:, 0] += (after_up + after_down) / 2 + self_coupling * design.means[fits.nodes]
    return dataclasses.replace(fits, weights=weights)


def posterior_log_odds(
    ups: Int[np.ndarray, " nodes"], downs: Int[np.ndarray, " nodes"]
) -> Float[np.ndarray, " nodes"]:
    """The log odds of +1 for each node, given the counts of all."""

    def log_evidence(a: float, b: float) -> np.ndarray:
        return scipy.special.betaln(a + ups, b + downs) - scipy.special.betaln(a, b)

    as_outlier = np.log(_OUTLIERS) + log_evidence(_HALF, _HALF)

    def as_typical(a: float, b: float) -> np.ndarray:
        return np.log1p(-_OUTLIERS) + log_evidence(a, b)

    def loss(logs: np.ndarray) -> float:
        a, b = np.exp(logs)
        # Uniform in the mean and in about the spread, so that a few alike nodes prove little.
        hyperprior = np.log(a * b) - 2.5 * np.log(a + b)
        return -np.logaddexp(as_typical(a, b), as_outlier).sum() - hyperprior

    # The parameters act as counts: at least a half of each outcome, and at most all that were seen.
    least, most = np.log(_HALF), np.log(np.array([ups.sum(), downs.sum()]) + 1.0)
    start = np.maximum(most - np.log(len(ups)), least)
    bounds = [(least, limit) for limit in most]
    a, b = np.exp(scipy.optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds).x)

    typical = scipy.special.expit(as_typical(a, b) - as_outlier)

    def chance(counts: np.ndarray, added: float) -> np.ndarray:
        alone = (counts + _HALF) / (ups + downs + 2 * _HALF)
        return typical * (counts + added) / (ups + downs + a + b) + (1 - typical) * alone

    return np.log(chance(ups, a) / chance(downs, b))


def _fields_after(design: Design, fits: Fits, index: int, value: int) -> np.ndarray:
    """A node's fields in the updates that start from `value`, or its typical one if none does."""
    node, weights = fits.nodes[index], fits.weights[index]
    updates = (design.spins[node] == value) & (design.outcomes[node] != 0)
    if updates.any():
        return design.fields(fits.rows[index], weights)[updates].astype(float)
    return np.array([weights[0] + weights[design.common] * (value - design.means[node])])


def _mean_log_odds(fields: np.ndarray) -> float:
    """The log odds of +1, averaged over updates with these fields."""
    return np.log(scipy.special.expit(2 * fields).sum() / scipy.special.expit(-2 * fields).sum())
