"""A rough estimate of the share of false links, for where the model has been seen to fail.

Each way of failing leaves its own trace and misses the others', so the largest estimate counts.
"""

from collections.abc import Sequence

import numpy as np
import scipy.optimize
import scipy.special

from jaxsparse.inference.reconstruction import correlograms, peaks
from jaxsparse.inference.reconstruction.correlograms import Sources
from jaxsparse.inference.reconstruction.regression import Fits, Regression
from jaxsparse.inference.reconstruction.windows import LagWindow

_SAMPLE = 128
_BACKWARD_LAG = -2
"""Not -1, at which a true link in the other direction shows."""
_FAINT = 1 / 8
"""The share of a link's z-score under which its backward one is passed over.

So a strong link does not count as false for the little input that its ends also share.
"""
_BULK = 1.0
"""Chi-squares under this say little about the tail, and are left out of its fit."""


def share(
    regression: Regression,
    fits: Fits,
    threshold: float,
    windows: Sequence[LagWindow] | None,
    random: np.random.Generator,
) -> float:
    """The estimate, from the links into a sample of the nodes of `fits`."""
    design = regression.design
    sample = fits[np.sort(random.permutation(len(fits.nodes))[:_SAMPLE])]
    targets, slots = regression.links(sample)
    if not targets.size:
        return 0.0
    sources = Sources(design, np.arange(design.size))
    links = targets, sample.rows[targets, slots] % design.size
    unlinked = sample.nodes[:, None] != sources.nodes
    unlinked[links] = False

    if windows:
        # A pair's score is the best of many, and falls off like a chi-square only when it is large.
        scores = peaks.find(regression, sample, sources, windows, threshold).scores
        return _in_the_tail(scores[unlinked], threshold / 2, threshold) / targets.size
    backward, forward = _z_scores(regression, sample, sources)
    return max(
        _also_backward(forward[links], backward[links]),
        _in_the_tail(forward[unlinked] ** 2, _BULK, threshold) / targets.size,
    )


def _z_scores(regression: Regression, fits: Fits, sources: Sources) -> np.ndarray:
    """Each pair's z-scores at the backward lag and at lag 1, given the target's other links."""
    lags = range(_BACKWARD_LAG, 2)
    parts = []
    for batch in correlograms.batches(regression.design, len(fits.nodes), sources, lags):
        counts = correlograms.of_fits(regression, fits[batch], sources, lags, on_trial=True)
        tests = peaks.WindowTests(counts, sources)
        parts.append([tests.against_fit(one, peaks.EVERY_PAIR) for one in (lags[:1], lags[-1:])])
    return np.concatenate(parts, axis=1)


def _also_backward(forward: np.ndarray, backward: np.ndarray) -> float:
    """The share of links that stand for shared input, which looks the same in reverse.

    A true link's backward z-score is noise, so it agrees in sign as often as it disagrees.
    """
    agreement = np.sign(forward * backward) * (abs(backward) > _FAINT * abs(forward))
    return float(agreement.mean())


def _in_the_tail(squares: np.ndarray, bulk: float, threshold: float) -> float:
    """How many pairs would pass `threshold` if the unlinked pairs' law of z^2 went on past it.

    That law is a chi-square whose scale is fitted from `bulk` up: an empirical null.
    """
    squares = squares[(squares > bulk) & (squares < threshold)]
    if not squares.size:
        return 0.0

    def masses(scale: float) -> tuple[float, float]:
        past_bulk, past_threshold = scipy.special.chdtrc(1, np.array([bulk, threshold]) / scale)
        return past_bulk - past_threshold, past_threshold

    def loss(scale: float) -> float:
        return (squares.mean() / scale + np.log(scale)) / 2 + np.log(masses(scale)[0])

    # A few pairs can suggest a tail of any length, so its scale is bounded.
    inside, beyond = masses(scipy.optimize.minimize_scalar(loss, bounds=(0.3, threshold / 3)).x)
    return float(squares.size * beyond / inside)
