"""Choose each node's sources: add those that pass a likelihood-ratio test, drop those that fail.

All nodes share one threshold, that of Benjamini and Hochberg for the current number of links.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from jaxsparse.inference.reconstruction import kernels
from jaxsparse.inference.reconstruction.design import EMPTY
from jaxsparse.inference.reconstruction.regression import Fits, Regression, packed, resized, slack
from jaxsparse.inference.reconstruction.tiled import TiledDesign

_MOST_ADDED = 8
MOST_ROUNDS = 200
_FREE_ROUNDS = 40


class Found(NamedTuple):
    """The end of a search."""

    fits: Fits
    threshold: float
    settled: bool


def threshold_for(fdr: float, links: float, pairs: float) -> float:
    """The likelihood ratio that `fdr * links` of `pairs` unlinked pairs exceed by chance."""
    return float(scipy.special.chdtri(1, fdr * min(max(links, 1) / max(pairs, 1), 1)))


def search(
    regression: Regression,
    fits: Fits,
    fdr: float,
    report: Callable[[int], None],
    rounds: int = MOST_ROUNDS,
) -> Found:
    """Improve `fits` in place until no node changes. `report` gets the links after each round."""
    count = len(fits.nodes)
    pairs = count * (int(np.count_nonzero(regression.design.variances)) - 1)

    def links() -> int:
        return int(fits.filled.sum()) - count * regression.own

    threshold = threshold_for(fdr, max(links(), count), pairs)
    # The best ratio among the sources that a node lacks. It is unknown once the node has changed.
    runner_up = np.full(count, np.inf)
    for number in range(rounds):
        runner_up[prune(regression, fits, threshold) > -np.inf] = np.inf
        active = np.flatnonzero(runner_up > threshold)
        if active.size:
            some = fits[active]
            runner_up[active] = grow(regression, some, threshold)
            fits[active] = some
        report(links())
        previous, threshold = threshold, threshold_for(fdr, links(), pairs)
        if number >= _FREE_ROUNDS:
            # A link that comes and goes with the threshold could cycle for ever.
            threshold = max(threshold, previous)
        if runner_up.max() <= threshold <= fits.evidence.min():
            return Found(fits, threshold, True)
    return Found(fits, threshold, False)


def grow(regression: Regression, fits: Fits, threshold: float) -> np.ndarray:
    """Add promising links and prune, in place, where that pays for the links that it adds.

    Returns the best ratio among each node's rejected sources, or infinity if it is unknown
    because the node has changed.
    """
    rows, start, runner_up = _propose(regression, fits, threshold)
    tried = np.flatnonzero((rows != EMPTY).sum(1) > fits.filled)
    if tried.size:
        old, new = fits[tried], regression.fit(fits.nodes[tried], rows[tried], start[tried])
        runner_up[tried] = np.maximum(runner_up[tried], prune(regression, new, threshold))
        # Each change must lower this one objective, so the search cannot cycle.
        gain = 2 * (old.loss - new.loss) - threshold * (new.filled - old.filled)
        before = np.sort(resized(old.rows, new.rows.shape[1], EMPTY))
        changed = (gain > 0) & (before != np.sort(new.rows)).any(1)
        fits[tried[changed]] = new[changed]
        # A faint link or two hardly move the field, so a new shortlist would be the same.
        moved = 2 * abs(old.loss - new.loss) > np.minimum(0.02 * old.information, 4 * threshold)
        tried = tried[changed & moved]
    runner_up = np.minimum(runner_up, threshold)
    runner_up[tried] = np.inf
    return runner_up


def _propose(
    regression: Regression, fits: Fits, threshold: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows with the likely links added, weights to start from, and the best ratio left out."""
    design, common = regression.design, regression.design.common
    assert isinstance(design, TiledDesign)
    shortlist = design.shortlist(fits, regression.settings.prior**-2, regression.shifted)
    information = fits.information[:, None] * design.variances[shortlist.rows % design.size]
    hopes = shortlist.promise * slack(np.sqrt(shortlist.promise / (information + 1)))
    if not regression.shifted:
        # The shortlist underrates a source that resembles the present ones, so its best all stay.
        hopes[:, :3] *= 3
    listed = np.logical_or.accumulate(hopes[:, ::-1] > threshold, axis=1)[:, ::-1]
    slots = fits.filled.max() + listed.shape[1]
    rows, weights = resized(fits.rows, slots, EMPTY).copy(), resized(fits.weights, common + slots)
    node, rank = np.nonzero(listed)
    rows[node, fits.filled[node] + rank] = shortlist.rows[node, rank]
    weights, runner_up = weights.copy(), np.where(listed, 0, shortlist.promise).max(1).astype(float)

    hopeful = np.flatnonzero(listed[:, 0])
    for group, width in regression.by_width(rows[hopeful]):
        group = hopeful[group]
        inputs, start = resized(rows[group], width - common, EMPTY), resized(weights[group], width)
        _, _, score, information = design.moments(fits.nodes[group], inputs, start)
        penalties = regression.penalties(width)
        skews = np.pad(fits.skews[group, None] * design.skews(inputs), [(0, 0), (common, 0)])
        inside, step, left_out = _forward(
            score - penalties * start,
            information + np.diag(penalties),
            skews,
            np.arange(width) < common + fits.filled[group, None],
            threshold,
        )
        runner_up[group] = np.maximum(runner_up[group], left_out)
        rows[group] = resized(np.where(inside[:, common:], inputs, EMPTY), slots, EMPTY)
        weights[group] = resized(start + step, common + slots)
    return *packed(rows, weights), runner_up


def _forward(
    score: np.ndarray,
    information: np.ndarray,
    skews: np.ndarray,
    inside: np.ndarray,
    threshold: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Admit inputs one at a time, each judged given all those `inside`, on the quadratic model.

    Returns which are inside at the end, a step towards their fit, and the best ratio left out.
    """

    def solved(right: np.ndarray) -> np.ndarray:
        both = inside[:, :, None] & inside[:, None, :]
        return np.linalg.solve(
            np.where(both, information, np.eye(width)), right * inside[..., None]
        )

    width, each = score.shape[1], np.arange(len(score))
    explained = solved(information)
    remainder = information - information @ explained
    unexplained = score - np.einsum("bkl,bk->bl", explained, score)
    for added in range(_MOST_ADDED + 1):
        variances = np.maximum(np.einsum("bkk->bk", remainder), 1e-9)
        ratios = np.where(inside, 0, kernels.deviance(unexplained, variances, skews, np))
        best = ratios.argmax(1)
        variance, pull = variances[each, best], unexplained[each, best]
        admitted = ratios[each, best] * slack(pull / variance) > threshold
        if added == _MOST_ADDED or not admitted.any():
            break
        inside[each, best] |= admitted
        column = remainder[each, :, best] * (admitted / variance)[:, None]
        unexplained = unexplained - column * pull[:, None]
        remainder = remainder - column[:, :, None] * remainder[each, best][:, None, :]
    step = solved(score[..., None])[..., 0]
    # Strong inputs flatten the likelihood, so the step falls short: discriminant analysis says how.
    share = np.sum(step * score, 1) / np.maximum(information[:, 0, 0], 1)
    step /= 1 - np.minimum(share, 0.5)[:, None]
    # For rare spikes the quadratic model overshoots, and the Poisson one does not.
    z = np.maximum(abs(skews * step), 1e-9)
    step *= np.where(skews * step > 0, np.log1p(z) / z, 1)
    return inside, np.clip(step, -1, 1), ratios.max(1)


def prune(regression: Regression, fits: Fits, threshold: float) -> np.ndarray:
    """Drop, in place and weakest first, the links whose likelihood ratio is under `threshold`.

    Returns the best ratio among each node's dropped links, or minus infinity if there were none.
    """
    dropped = np.full(len(fits.nodes), -np.inf)
    while (doubtful := np.flatnonzero(fits.evidence.min(1) < threshold)).size:
        slot, each = fits.evidence[doubtful].argmin(1), np.arange(doubtful.size)
        rows = fits.rows[doubtful]
        rows[each, slot] = EMPTY
        without = regression.fit(fits.nodes[doubtful], *packed(rows, fits.weights[doubtful]))
        ratio = 2 * (without.loss - fits.loss[doubtful])
        fits.evidence[doubtful, slot] = ratio
        failed = ratio < threshold
        fits[doubtful[failed]] = without[failed]
        dropped[doubtful[failed]] = np.maximum(dropped[doubtful[failed]], ratio[failed])
    return dropped
