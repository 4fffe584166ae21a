"""Choose the history and the priors that best predict the last fifth of a recording.

The choice is one for all nodes, so a sample of them decides it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsparse.inference.reconstruction import history, search
from jaxsparse.inference.reconstruction.design import Design
from jaxsparse.inference.reconstruction.regression import WEAK_PRIOR, Fits, Regression, Settings

_ROUNDS = 2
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


class _Trial(NamedTuple):
    regression: Regression
    fits: Fits
    loss: float


def choose(
    design: Design,
    nodes: np.ndarray,
    fdr: float,
    depth: int | None,
    prior: float | None,
    random: np.random.Generator,
    report: Callable[[int], None],
) -> Choice:
    """The best settings for `nodes`. A `depth` or a `prior` that is not None is kept."""
    # At least 64 nodes, and more where short records make each say little.
    sample = np.sort(random.permutation(nodes)[: max(64, 300_000 // design.age.size)])
    design.add_history(sample)
    updates = np.cumsum(design.outcomes[sample].any(0))
    early = updates <= 0.8 * updates[-1]
    training, held_out = design.restricted(early), design.restricted(~early)

    def judged(regression: Regression, fits: Fits) -> _Trial:
        loss = Regression(held_out, regression.settings).losses(fits).sum()
        return _Trial(regression, fits, float(loss))

    def varied(trial: _Trial, threshold: float = 0.0, **changes: float) -> _Trial:
        regression = Regression(training, trial.regression.settings._replace(**changes))  # type: ignore[arg-type]
        fits = regression.refit(trial.fits, trial.regression)
        search.prune(regression, fits, threshold)
        return judged(regression, fits)

    def linked(trial: _Trial) -> tuple[_Trial, float]:
        copy = trial.fits[np.arange(sample.size)]
        found = search.search(trial.regression, copy, fdr, report, _ROUNDS)
        return judged(trial.regression, found.fits), found.threshold

    regression = Regression(training, Settings(prior=prior or WEAK_PRIOR))
    unlinked = plain = judged(regression, regression.unlinked(sample))
    if depth != 0:
        trial = varied(plain, history=depth or history.LONGEST, history_prior=_HISTORY_PRIORS[0])
        if depth or trial.loss < plain.loss:
            others = [varied(trial, history_prior=sd) for sd in _HISTORY_PRIORS[1:]]
            trial = min(trial, *others, key=lambda trial: trial.loss)
            for shorter in () if depth else _SHORTER_HISTORIES:
                trial = min(trial, varied(trial, history=shorter), key=lambda trial: trial.loss)
            unlinked = trial if depth or trial.loss < plain.loss - _MARGIN else plain

    best, threshold = linked(unlinked)
    if unlinked is not plain and not depth:
        # Without links a node's past stands in for its sources, so history must win again.
        rival, rival_threshold = linked(varied(best, history=0))
        if rival.loss < best.loss + _MARGIN:
            best, threshold, unlinked = rival, rival_threshold, plain

    if not prior:
        # Shrinkage always gains a little, but it costs true links and biases the others.
        margin = _MARGIN + 0.03 * max(unlinked.loss - best.loss, 0)
        targets, slots = best.regression.links(best.fits)
        couplings, trial = best.fits.weights[targets, design.common + slots], best
        # Two priors win ties. Large couplings are held back even by the weak one. Bursts, which
        # show in the need for history, make rare coincidences look like strong links.
        large = np.sum(couplings**2) > 0.5 * couplings.size
        favoured = _PRIORS[0] if best.regression.settings.history else 3.0 if large else None
        for sd in (3.0,) * (favoured == 3) + _PRIORS:
            trial = varied(trial, threshold, prior=sd)
            if trial.loss < best.loss + (margin if sd == favoured else -margin):
                best = trial
            elif trial.loss > best.loss + _MARGIN:
                break

    count = max(int(np.count_nonzero(held_out.outcomes[sample])), 1)
    return Choice(best.regression.settings, -best.loss / count, -unlinked.loss / count)
