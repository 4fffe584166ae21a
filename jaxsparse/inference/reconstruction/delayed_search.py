"""Choose each node's sources and their delays.

A link must pass two tests at one threshold, that of Benjamini and Hochberg. Its window must stand
out in the pair's correlogram (`peaks`), which shared slow input cannot fake. And the regression
must need it, which rules out a chain or a common source among the recorded nodes. Each round
scores every pair given the target's other links, and refits the nodes whose links have changed.
"""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Int

from jaxsparse.inference.reconstruction import peaks
from jaxsparse.inference.reconstruction.correlograms import Sources
from jaxsparse.inference.reconstruction.design import EMPTY
from jaxsparse.inference.reconstruction.regression import Fits, Regression, packed
from jaxsparse.inference.reconstruction.search import MOST_ROUNDS, Found, prune, threshold_for
from jaxsparse.inference.reconstruction.windows import LagWindow

_MOST_ADDED = 16
"""Per node and round. At first most peaks may be echoes of a few links."""
_FREE_ROUNDS = 4
"""After these, a node whose links did not just grow may only lose some, so nothing can cycle."""


def search(
    windows: Sequence[LagWindow],
    regression: Regression,
    fits: Fits,
    fdr: float,
    report: Callable[[int], None],
    rounds: int = MOST_ROUNDS,
) -> Found:
    """As `search.search`, for links that act in one of `windows`."""
    design, count = regression.design, len(fits.nodes)
    sources = Sources(design, np.arange(design.size))
    pairs = count * (int(np.count_nonzero(design.variances)) - 1)
    tests = pairs * peaks.tests_per_pair(windows)

    # Tables with a row per target and a column per source.
    scores = np.zeros((count, design.size))
    best_rows = np.zeros((count, design.size), int)
    present = _rows_by_source(regression, fits)

    threshold = threshold_for(fdr, count, tests)  # To begin with, expect one link per node.
    changed, grew = np.arange(count), np.ones(count, bool)
    for number in range(rounds):
        if changed.size:
            found = peaks.find(regression, fits[changed], sources, windows, threshold, True)
            scores[changed] = found.scores
            best_rows[changed] = design.window_rows(sources.nodes, found.windows)
        free = grew | (number < _FREE_ROUNDS)
        wanted = _wanted_rows(present, best_rows, scores, threshold, free)
        tried = np.flatnonzero((wanted != present).any(1))
        if tried.size:
            fits[tried] = _fitted(regression, fits[tried], wanted[tried])
        prune(regression, fits, threshold)

        before, present = present, _rows_by_source(regression, fits)
        changed = np.flatnonzero((present != before).any(1))
        grew = (present != EMPTY).sum(1) > (before != EMPTY).sum(1)
        links = int(np.count_nonzero(present != EMPTY))
        report(links)
        previous, threshold = threshold, threshold_for(fdr, links, tests)
        if not changed.size and threshold == previous:
            return Found(fits, threshold, True)
    return Found(fits, threshold, False)


def _rows_by_source(regression: Regression, fits: Fits) -> Int[np.ndarray, "targets sources"]:
    size = regression.design.size
    table = np.full((len(fits.nodes), size), EMPTY)
    targets, slots = regression.links(fits)
    rows = fits.rows[targets, slots]
    table[targets, rows % size] = rows
    return table


def _wanted_rows(
    present: Int[np.ndarray, "targets sources"],
    best: Int[np.ndarray, "targets sources"],
    scores: np.ndarray,
    threshold: float,
    free: Bool[np.ndarray, " targets"],
) -> Int[np.ndarray, "targets sources"]:
    """The links to fit next. Only `free` targets gain links, or move them to a better window."""
    linked, passing = present != EMPTY, scores > threshold
    ranks = np.argsort(np.argsort(np.where(linked, 0, -scores), axis=1), axis=1)
    taken = passing & free[:, None] & (linked | (ranks < _MOST_ADDED))
    wanted = np.where(taken, best, present)

    # Two links may each fail only because of the other, so a node loses one at a time.
    failing = linked & ~passing
    losers = np.flatnonzero(failing.any(1))
    weakest = np.where(failing, scores, np.inf)[losers].argmin(1)
    wanted[losers, weakest] = EMPTY
    return wanted


def _fitted(regression: Regression, fits: Fits, links: np.ndarray) -> Fits:
    """The nodes of `fits`, with these `links` in place of their own."""
    own = regression.own
    rows = np.hstack([fits.rows[:, :own], links])
    start = np.hstack([fits.weights[:, : regression.design.common + own], np.zeros(links.shape)])
    return regression.fit(fits.nodes, *packed(rows, start))
