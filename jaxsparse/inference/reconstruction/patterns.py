"""One node's likelihood, summed over the distinct patterns of its inputs and not over time.

In short bins a neuron is nearly always silent, and so are its sources. A million steps then hold
only a few thousand patterns, and counting those once makes every later Newton step cheap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Float, Int


class PatternCounts(NamedTuple):
    """One time at which each pattern occurs, and how often it does."""

    times: Int[np.ndarray, " patterns"]
    counts: Int[np.ndarray, " patterns"]


def tally(series: Sequence[np.ndarray]) -> PatternCounts:
    """The patterns that the `series` form together."""
    # Merging equal neighbours first leaves far less to sort.
    runs = _changes(series)
    lengths = np.diff(runs, append=len(series[0]))
    order = np.lexsort([values[runs] for values in series])
    times = runs[order]
    firsts = _changes([values[times] for values in series])
    return PatternCounts(times[firsts], np.add.reduceat(lengths[order], firsts))


def _changes(series: Sequence[np.ndarray]) -> np.ndarray:
    """The first position, and each one at which some series differs from the position before."""
    changed = np.zeros(len(series[0]), bool)
    changed[0] = True
    for values in series:
        changed[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(changed)


def moments(
    inputs: Float[np.ndarray, "weights patterns"],
    outcomes: Int[np.ndarray, " patterns"],
    counts: Int[np.ndarray, " patterns"],
    weights: Float[np.ndarray, " weights"],
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """The loss, third cumulant, score and information, as in `kernels.moments`."""
    fields = weights @ inputs
    log_probabilities = scipy.special.log_expit(2 * outcomes * fields)
    surprise = -np.expm1(log_probabilities)  # The probability of the other outcome.
    residuals = 2 * outcomes * surprise
    variances = 4 * counts * surprise * (1 - surprise)
    return (
        -counts @ log_probabilities,
        2 * (residuals - outcomes) @ variances,
        inputs @ (counts * residuals),
        (inputs * variances) @ inputs.T,
    )
