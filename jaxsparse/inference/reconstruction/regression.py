"""The logistic regressions of many nodes on given inputs, by Newton's method."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsparse.inference.reconstruction import history
from jaxsparse.inference.reconstruction.design import EMPTY, Design

WEAK_PRIOR = 1.0
"""The standard deviation of a weight about which nothing is assumed."""

_FIELD_PRIOR = 5.0
_LONGEST_STEP = 0.75
_MOST_STEPS = 60


class Settings(NamedTuple):
    """The steps of own history, and the standard deviations of the Gaussian priors."""

    history: int = 0
    prior: float = WEAK_PRIOR
    history_prior: float = WEAK_PRIOR


@dataclasses.dataclass
class Fits:
    """One regression for each of some nodes. Indexing picks nodes, as for an array."""

    nodes: Int[np.ndarray, " nodes"]
    rows: Int[np.ndarray, "nodes slots"]
    """The inputs, with the empty slots last."""
    weights: Float[np.ndarray, "nodes weights"]
    variances: Float[np.ndarray, "nodes weights"]
    evidence: Float[np.ndarray, "nodes slots"]
    """A cautious value of each link's likelihood ratio. Infinite for what cannot be dropped."""
    loss: Float[np.ndarray, " nodes"]
    """Minus the log of likelihood times prior."""
    information: Float[np.ndarray, " nodes"]
    """The information about the mean field."""
    skews: Float[np.ndarray, " nodes"]
    accuracy: Float[np.ndarray, " nodes"]
    """The length of the last Newton step, or infinity if the steps did not converge."""

    def __getitem__(self, index: np.ndarray) -> "Fits":
        return Fits(**{name: value[index] for name, value in vars(self).items()})

    def __setitem__(self, index: np.ndarray, other: "Fits") -> None:
        slots = other.rows.shape[1] - self.rows.shape[1]
        for name, fill in (("rows", EMPTY), ("weights", 0), ("variances", 0), ("evidence", np.inf)):
            mine, theirs = getattr(self, name), getattr(other, name)
            width = mine.shape[1] + max(slots, 0)
            setattr(self, name, resized(mine, width, fill))
            getattr(self, name)[index] = resized(theirs, width, fill)
        for name in ("nodes", "loss", "information", "skews", "accuracy"):
            getattr(self, name)[index] = getattr(other, name)

    @property
    def filled(self) -> Int[np.ndarray, " nodes"]:
        """The number of inputs of each node, the shared ones aside."""
        return (self.rows != EMPTY).sum(1)


def resized(table: np.ndarray, width: int, fill: float = 0) -> np.ndarray:
    """The table cut or padded to `width` columns."""
    if width <= table.shape[1]:
        return table[:, :width]
    return np.hstack([table, np.full((len(table), width - table.shape[1]), fill, table.dtype)])


def packed(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same inputs and weights, with the empty slots last and at zero."""
    common = weights.shape[1] - rows.shape[1]
    order = np.argsort(rows == EMPTY, axis=1, kind="stable")[:, : (rows != EMPTY).sum(1).max()]
    rows = np.take_along_axis(rows, order, 1)
    links = np.take_along_axis(weights[:, common:], order, 1) * (rows != EMPTY)
    return rows, np.hstack([weights[:, :common], links])


def slack(weights: np.ndarray) -> np.ndarray:
    """The factor by which an estimate of a likelihood ratio may be off. Large weights are worse."""
    return np.exp(np.minimum(abs(weights), np.log(2)))


@dataclasses.dataclass(frozen=True)
class Regression:
    """A design with its settings."""

    design: Design
    settings: Settings
    shifted: bool = False
    """Whether only links from the time-shifted series are on trial."""

    @property
    def own(self) -> int:
        """The number of slots before the links: the node's spin and its history terms."""
        return 1 + history.num_terms(self.settings.history)

    def penalties(self, width: int) -> Float[np.ndarray, " width"]:
        """One over the prior variance of each weight."""
        common, settings = self.design.common, self.settings
        priors = np.full(width, settings.prior, float)
        priors[: common + self.own] = settings.history_prior
        priors[: common + 1] = WEAK_PRIOR
        priors[0] = _FIELD_PRIOR
        return priors**-2

    def links(self, fits: Fits) -> tuple[np.ndarray, np.ndarray]:
        """The position in `fits` and the slot of each link, ordered by target and then source."""
        targets, slots = np.nonzero(fits.rows[:, self.own :] != EMPTY)
        sources = fits.rows[targets, self.own + slots] % self.design.size
        order = np.lexsort((sources, targets))
        return targets[order], self.own + slots[order]

    def by_width(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
        """Groups of nodes, each with a number of weights that holds them: 8, 12, 16, 24, 32, ..."""
        needed = np.maximum(self.design.common + (rows != EMPTY).sum(1), 8)
        unit = 2 ** (np.ceil(np.log2(needed)).astype(int) - 2)
        widths = -(-needed // unit) * unit
        for width in np.unique(widths):
            yield np.flatnonzero(widths == width), int(width)

    def unlinked(self, nodes: Int[np.ndarray, " nodes"]) -> Fits:
        """The fits without links."""
        rows = self.design.own_rows(nodes, self.own - 1)
        return self.fit(nodes, rows, self._rates_alone(nodes, self.design.common + self.own))

    def _rates_alone(self, nodes: Int[np.ndarray, " nodes"], width: int) -> np.ndarray:
        """Weights with only a mean field, from each node's count of either spin plus a half."""
        outcomes = self.design.outcomes[nodes]
        means = outcomes.sum(1) / (np.count_nonzero(outcomes, axis=1) + 1)
        return resized(np.arctanh(means)[:, None], width)

    def fit(
        self, nodes: np.ndarray, rows: np.ndarray, start: np.ndarray, tolerance: float = 0.03
    ) -> Fits:
        """The most probable weights, from `start`. The last step is under `tolerance`."""
        common, count = self.design.common, len(nodes)
        weights, variances = np.zeros((2, *start.shape))
        loss, information, skews, accuracy = np.zeros((4, count))
        for group, width in self.by_width(rows):
            found = self._newton(
                nodes[group],
                resized(rows[group], width - common, EMPTY),
                resized(start[group], width),
                tolerance,
            )
            weights[group], variances[group] = (resized(x, start.shape[1]) for x in found[:2])
            loss[group], information[group], skews[group], accuracy[group] = found[2:]

        # The ratio that three cumulants give for setting a weight to zero, as in `deviance`.
        link = (rows >= self.shifted * self.design.size) & (np.arange(rows.shape[1]) >= self.own)
        couplings = weights[:, common:]
        z = np.clip(skews[:, None] * self.design.skews(rows) * couplings, -30, 30)
        z = np.where(abs(z) < 1e-4, 1e-4, z)
        ratio = couplings**2 / np.where(link, variances[:, common:], 1)
        ratio *= np.minimum(2 * (np.expm1(-z) + z) / z**2, 1.5)
        evidence = np.where(link, ratio / slack(couplings), np.inf)
        return Fits(nodes, rows, weights, variances, evidence, loss, information, skews, accuracy)

    def _newton(
        self, nodes: np.ndarray, rows: np.ndarray, weights: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, ...]:
        count, width = weights.shape
        penalties = self.penalties(width)
        weights, (steps, variances) = weights.copy(), np.zeros((2, count, width))
        (loss, accuracy), (information, skews) = np.full((2, count), np.inf), np.zeros((2, count))
        for _ in range(_MOST_STEPS):
            active = np.flatnonzero(accuracy == np.inf)
            if not active.size:
                break
            trial = weights[active] + steps[active]
            moments = self.design.moments(nodes[active], rows[active], trial)
            value = moments.loss + trial**2 @ penalties / 2
            # The allowance is for rounding in float32.
            better = value <= loss[active] * (1 + 1e-6) + 1e-3
            steps[active[~better]] /= 2
            active, trial, value = active[better], trial[better], value[better]
            _, third, score, curvature = (part[better] for part in moments)

            covariance = np.linalg.inv(curvature + np.diag(penalties))
            gradient = score - penalties * trial
            step = np.einsum("bkl,bl->bk", covariance, gradient)
            length, gain = abs(step).max(1), np.sum(step * gradient, 1) / 2
            done = (length < tolerance) & (gain < 100 * tolerance) | (gain < tolerance**2 / 10)
            accuracy[active] = np.where(done, length, np.inf)
            weights[active] = trial + done[:, None] * step
            loss[active] = value - done * gain
            steps[active] = step * (_LONGEST_STEP / np.maximum(length, _LONGEST_STEP))[:, None]
            variances[active] = np.einsum("bkk->bk", covariance)
            information[active] = curvature[:, 0, 0]
            skews[active] = third / np.maximum(curvature[:, 0, 0], 1e-30)
        return weights, variances, loss, information, skews, accuracy

    def refit(self, fits: Fits, previous: "Regression", tolerance: float = 0.03) -> Fits:
        """The links of `fits`, which came from `previous`, under these data and settings."""
        common, kept = self.design.common, min(self.own, previous.own)
        own = self.design.own_rows(fits.nodes, self.own - 1)
        start = [
            resized(fits.weights[:, : common + kept], common + self.own),
            fits.weights[:, common + previous.own :],
        ]
        rows = np.hstack([own, fits.rows[:, previous.own :]])
        return self.fit(fits.nodes, rows, np.hstack(start), tolerance)

    def losses(self, fits: Fits) -> Float[np.ndarray, " nodes"]:
        """Minus the log-likelihood of this design's updates under `fits`."""
        losses = np.zeros(len(fits.nodes))
        for group, width in self.by_width(fits.rows):
            rows = resized(fits.rows[group], width - self.design.common, EMPTY)
            weights = resized(fits.weights[group], width)
            losses[group] = self.design.moments(fits.nodes[group], rows, weights).loss
        return losses
