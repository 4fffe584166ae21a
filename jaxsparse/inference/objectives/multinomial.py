"""The objective for `Trajectories`: multinomial counts in the windows of a likelihood."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special

from jaxsparse._base import checks
from jaxsparse.inference.data.patterns import LONGEST_LAG
from jaxsparse.inference.data.trajectories import Trajectories
from jaxsparse.inference.objectives import Assessment, Point, goodness, path_laws
from jaxsparse.model import Model
from jaxsparse.theory.star.bases import path_spins

_FEWEST_EXPECTED = 5
_MOST_GROUPS = 400
_MOST_GROUP_COUNTS = 2e7
_COMPOSITES = {
    "sublattices": "the two sublattices",
    "pairs": f"pairs of times up to {LONGEST_LAG} apart",
}


@dataclasses.dataclass(frozen=True)
class _Laws:
    kind: str
    steps: int

    def __call__(self, model: Model) -> Any:
        return path_laws.window_laws(model, self.kind, self.steps, quick=True)


class Multinomial:
    """Half the deviance of the counts."""

    def __init__(self, data: Trajectories, kind: str) -> None:
        self.kind, self.predictor, self.patterns = (
            kind,
            _Laws(kind, data.steps),
            data._patterns(kind),
        )
        self.counts = np.asarray(data._counts[kind], float)
        self.trials = self.patterns.trials(self.counts)
        self.spins = np.asarray(data.spins)
        self.run = None if data.run is None else np.asarray(data.run)
        self.notes = []
        if kind in _COMPOSITES:
            self.notes.append(
                f"The likelihood is composite, over {_COMPOSITES[kind]}, with sandwich errors."
            )
        if self.run is not None:
            self.notes.append("Errors allow for dependence within each marked run.")

    def expand(self, x: np.ndarray, values: Any, slopes: Any) -> Point:
        # A floor keeps the cost finite far from the optimum. Normalising afresh cancels the part
        # of the rounding error that would grow with the number of rows.
        floor = checks.rounding_unit() / 8
        tables = [np.maximum(table, 0) + floor for table in values[0]]
        tables = [table / table.sum(axis=-1, keepdims=True) for table in tables]
        tangents = [
            slope - table[None] * slope.sum(axis=-1, keepdims=True)
            for table, slope in zip(tables, slopes[0], strict=True)
        ]
        P, jacobian = self.patterns.probabilities(tables), self.patterns.probabilities(tangents)
        expected = self.trials * P
        cost = np.sum(scipy.special.kl_div(self.counts, expected))
        gradient = jacobian @ (self.trials - self.counts / P)

        # An empty pattern of probability zero bounds a parameter to about one count, not exactly.
        empty = (self.counts == 0) & (self.patterns.probabilities(values[0]) <= floor / 8)
        weights = np.where(empty, self.trials**2, self.trials / P)
        information = (jacobian * weights[None, :]) @ jacobian.T
        full_scale = len(self.spins) * sum(len(times) for times in self.patterns.blocks())
        prediction = tables, P, jacobian, empty, max(float(values[1]), floor)
        return Point(x, cost, gradient, information, full_scale, prediction)

    def assess(self, point: Point, inverse: np.ndarray, rank: int) -> Assessment:
        tables, P, jacobian, empty, noise = point.prediction
        scores = jacobian.T / P[:, None]
        weights = np.count_nonzero(self.spins, axis=1).astype(float)
        unit = np.arange(len(weights)) if self.run is None else self.run
        shares = np.bincount(unit, weights) / weights.sum()
        measurable = np.count_nonzero(shares) > 1

        variability, dof = None, 0.0
        if self.kind == "paths" and self.run is None:
            variability, dof = point.information, np.inf
        elif measurable:
            totals = np.zeros((len(shares), len(point.x)))
            for rows, patterns in self.patterns.locate(self.spins):
                for total, score in zip(totals.T, scores.T, strict=True):
                    total += np.bincount(unit[rows], score[patterns].sum(axis=1), len(shares))
            spread = goodness.centred(totals, shares)
            unseen = jacobian[:, empty] * self.trials[None, empty]
            variability, dof = spread.T @ spread + unseen @ unseen.T, goodness.spread_dof(shares)

        test = self._test(point, inverse, weights) if measurable else goodness.Goodness()
        # However patterns are pooled, one row that is all but impossible refutes the model.
        chance = np.sum(self.trials * P, where=P[self.counts > 0].min() >= P)
        if chance < 1e-6 and not test.p_value < chance:
            test = test._replace(p_value=chance)
        rounding = np.sum((self.trials * noise) ** 2 / (1 + self.trials * P))
        height = self.counts @ np.log(P)
        return Assessment(height, self._magnetization(tables), variability, dof, test, rounding)

    def _magnetization(self, tables: list[np.ndarray]) -> np.ndarray:
        m = np.zeros(self.patterns.steps + 1)
        for times, table in zip(self.patterns.blocks(), tables, strict=True):
            m[times] = table @ path_spins(times.shape[1])
        return m

    def _groups(self, weights: np.ndarray) -> np.ndarray:
        """Independent groups of rows: the runs, or if there are many, a seeded merger of them."""
        most = int(np.clip(_MOST_GROUP_COUNTS / self.patterns.size, 16, _MOST_GROUPS))
        unit = self.run
        if unit is None:
            # Ranks, so that the order of the rows has no effect.
            keys = np.ascontiguousarray(self.spins).view(f"S{self.spins.shape[1]}")[:, 0]
            unit = np.argsort(np.argsort(keys, kind="stable"))
        informative = np.flatnonzero(np.bincount(unit, weights))
        group = np.zeros(unit.max() + 1, int)
        group[informative] = np.random.default_rng(0).permutation(informative.size) % most
        return group[unit]

    def _test(self, point: Point, inverse: np.ndarray, weights: np.ndarray) -> goodness.Goodness:
        """Pearson residuals of pooled paths. A row with gaps counts as its conditional law."""
        tables, P, jacobian, *_ = point.prediction
        group, scores = self._groups(weights), jacobian / P[None, :]
        counts = self.patterns.count(self.spins, group)
        shares, sizes = np.bincount(group, weights) / weights.sum(), np.bincount(group)
        # The fit absorbs part of each group's noise, along the derivative of the residuals.
        shifts = (counts @ scores.T - np.outer(shares, scores @ self.counts)) @ inverse
        imputed = self.patterns.gather(counts / P[None, :])
        absorbed = self.patterns.gather(scores * self.trials[None, :])

        residuals = []
        for table, ratio, slope in zip(tables, imputed, absorbed, strict=True):
            excess = table[None] * (ratio - sizes[:, None, None] - np.tensordot(shifts, slope, 1))
            bins = _pools(len(self.spins) * table).ravel()
            expected = np.bincount(bins, len(self.spins) * table.ravel())
            pooled = np.stack([np.bincount(bins, row.ravel()) for row in excess])
            residuals.append(pooled / np.sqrt(expected)[None, :])
        return goodness.mean_zero(np.concatenate(residuals, axis=1), shares, 1e-3)


def _pools(expected: np.ndarray) -> np.ndarray:
    """A bin for each window's paths, which joins the rarest until enough rows are expected."""
    bins, current = np.zeros(expected.shape, int), -1
    for window, row in zip(bins, expected, strict=True):
        filled = np.inf
        for path in np.argsort(row, kind="stable"):
            if filled >= _FEWEST_EXPECTED:
                current, filled = current + 1, 0.0
            window[path] = current
            filled += row[path]
    return bins
