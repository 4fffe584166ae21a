"""Choose the history and the priors that best predict the last fifth of a recording.

The choice is one for all nodes, so a sample of them decides it.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsparse.inference.reconstruction import history, persistence, search
from jaxsparse.inference.reconstruction.design import Design
from jaxsparse.inference.reconstruction.regression import WEAK_PRIOR, Fits, Regression, Settings

LinkSearch = Callable[[Regression, Fits, int], search.Found]
"""Improves fits for at most so many rounds."""

_ROUNDS = 2
_WIDE_PRIOR = 3.0
_PRIORS = (0.3, 0.1, 0.03)
_HISTORY_PRIORS = (0.1, 0.03, 0.3, WEAK_PRIOR)
_SHORTER_HISTORIES = (16, 4)
_MARGIN = 5.0
"""The gain, in nats, that history or a stronger prior must bring. Both cost interpretability."""


class Choice(NamedTuple):
    """The settings, and the held-out log-likelihood per update with and without links."""

    settings: Settings
    held_out: float
    held_out_unlinked: float


class _Candidate(NamedTuple):
    """Fits on the first four fifths, and minus their log-likelihood on the last."""

    regression: Regression
    fits: Fits
    loss: float


def choose(
    design: Design,
    sample: np.ndarray,
    depth: int | None,
    prior: float | None,
    find_links: LinkSearch,
) -> Choice:
    """The best settings for the nodes of `sample`. A `depth` or a `prior` that is given is kept."""
    design.add_history(sample)
    contest = _Contest(design, sample, find_links)
    plain = contest.unlinked(Settings(prior=prior or WEAK_PRIOR))
    unlinked = plain if depth == 0 else _with_best_history(contest, plain, depth)

    best, threshold = contest.linked(unlinked)
    if unlinked is not plain and not depth:
        # Without links a node's past stands in for its sources, so history must win again.
        rival, rival_threshold = contest.linked(contest.varied(best, history=0))
        if rival.loss < best.loss + _MARGIN:
            best, threshold, unlinked = rival, rival_threshold, plain
    if not prior:
        best = _with_best_prior(contest, best, threshold, gain=unlinked.loss - best.loss)

    return Choice(best.regression.settings, contest.score(best), contest.score(unlinked))


class _Contest:
    """Makes candidates, and judges them."""

    def __init__(self, design: Design, sample: np.ndarray, find_links: LinkSearch) -> None:
        updates = np.cumsum(design.outcomes[sample].any(0))
        early = updates <= 0.8 * updates[-1]
        self.training, self.held_out = design.restricted(early), design.restricted(~early)
        self._sample, self._find_links = sample, find_links

    def unlinked(self, settings: Settings) -> _Candidate:
        regression = Regression(self.training, settings)
        return self._judged(regression, regression.unlinked(self._sample))

    def varied(self, old: _Candidate, threshold: float = 0.0, **changes: float) -> _Candidate:
        """The same links under other settings, without those that now fail `threshold`."""
        settings = old.regression.settings._replace(**changes)  # type: ignore[arg-type]
        regression = Regression(self.training, settings)
        fits = regression.refit(old.fits, old.regression)
        search.prune(regression, fits, threshold)
        return self._judged(regression, fits)

    def linked(self, old: _Candidate) -> tuple[_Candidate, float]:
        """The candidate after a short search for links, and the threshold that they passed."""
        copy = old.fits[np.arange(self._sample.size)]
        found = self._find_links(old.regression, copy, _ROUNDS)
        return self._judged(old.regression, found.fits), found.threshold

    def score(self, candidate: _Candidate) -> float:
        """The held-out log-likelihood per update, once persistence is shared as in the result."""
        fits = persistence.shared(self.training, candidate.fits)
        updates = int(np.count_nonzero(self.held_out.outcomes[self._sample]))
        return -self._judged(candidate.regression, fits).loss / max(updates, 1)

    def _judged(self, regression: Regression, fits: Fits) -> _Candidate:
        loss = Regression(self.held_out, regression.settings).losses(fits).sum()
        return _Candidate(regression, fits, float(loss))


def _with_best_history(contest: _Contest, plain: _Candidate, depth: int | None) -> _Candidate:
    """The best prior on the history terms and, unless `depth` is given, their best number."""
    loss = operator.attrgetter("loss")
    first, *other_priors = _HISTORY_PRIORS
    best = contest.varied(plain, history=depth or history.LONGEST, history_prior=first)
    if not (depth or best.loss < plain.loss):
        return plain
    best = min(best, *(contest.varied(best, history_prior=sd) for sd in other_priors), key=loss)
    if depth:
        return best
    for shorter in _SHORTER_HISTORIES:
        best = min(best, contest.varied(best, history=shorter), key=loss)
    return best if best.loss < plain.loss - _MARGIN else plain


def _with_best_prior(
    contest: _Contest, best: _Candidate, threshold: float, gain: float
) -> _Candidate:
    """The best prior on the links, which have brought `gain` nats."""
    # Shrinkage always gains a little, but it costs true links and biases the others.
    margin = _MARGIN + 0.03 * max(gain, 0)
    favoured = _favoured_prior(best, gain)
    priors = (_WIDE_PRIOR, *_PRIORS) if favoured == _WIDE_PRIOR else _PRIORS
    candidate = best
    for prior in priors:
        candidate = contest.varied(candidate, threshold, prior=prior)
        if candidate.loss < best.loss + (margin if prior == favoured else -margin):
            best = candidate
        elif candidate.loss > best.loss + _MARGIN:
            break
    return best


def _favoured_prior(candidate: _Candidate, gain: float) -> float | None:
    """The prior that wins ties, if any."""
    regression, fits, _ = candidate
    if regression.settings.history:
        return _PRIORS[0]  # Bursts make rare coincidences look like strong links.
    targets, slots = regression.links(fits)
    couplings = fits.weights[targets, regression.design.common + slots]
    held_back = np.sum(couplings**2) > 0.5 * WEAK_PRIOR**2 * couplings.size
    # Links that predict nothing are large only because they rest on a coincidence or two.
    return _WIDE_PRIOR if held_back and gain > _MARGIN else None
