"""The objective for `Trajectories`: multinomial counts in the windows of a likelihood."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import PyTree

from jaxsparse._base import checks
from jaxsparse.inference.data.patterns import LONGEST_LAG
from jaxsparse.inference.data.trajectories import Trajectories
from jaxsparse.inference.objectives import Assessment, CostPoint, goodness, path_laws
from jaxsparse.model import Model
from jaxsparse.theory.star.bases import path_spins

_FEWEST_EXPECTED = 5
_REFUTED = 1e-6
_MOST_GROUPS = 400
_MOST_GROUP_COUNTS = 2e7
_COMPOSITES = {
    "sublattices": "the two sublattices",
    "pairs": f"pairs of times up to {LONGEST_LAG} apart",
}


@dataclasses.dataclass(frozen=True)
class _Laws:
    """The laws of the windows, as a hashable function of the model."""

    kind: str
    steps: int
    names: tuple[str, ...] | None

    def __call__(self, model: Model) -> path_laws.WindowLaws:
        return path_laws.window_laws(model, self.kind, self.steps, self.names, quick=True)


class _Expected(NamedTuple):
    """What the theory predicts at one point."""

    tables: list[np.ndarray]
    """The laws of each block's paths."""
    P: np.ndarray
    """The probability of each pattern."""
    jacobian: np.ndarray
    impossible: np.ndarray
    """The patterns that neither occur nor can."""
    noise: float


class Multinomial:
    """Half the deviance of the counts."""

    def __init__(self, data: Trajectories, kind: str) -> None:
        self.kind = kind
        self.predictor = _Laws(kind, data.steps, data.population_names)
        self.patterns, counts = data.tally(kind)
        self.counts = np.asarray(counts, float)
        self.trials = self.patterns.trials(self.counts)

        self.spins, self.shape = np.asarray(data.spins), data.mean.shape
        self.run = None if data.run is None else np.asarray(data.run)
        self.strata = np.zeros(len(self.spins), int)
        if data.membership is not None:
            self.strata = np.asarray(data.membership)
        self.weights = np.count_nonzero(self.spins, axis=1).astype(float)

        self.notes = []
        if kind in _COMPOSITES:
            self.notes.append(
                f"The likelihood is composite, over {_COMPOSITES[kind]}, with sandwich errors."
            )
        if self.run is not None:
            self.notes.append("Errors allow for dependence within each marked run.")

    def expand(self, x: np.ndarray, values: PyTree, slopes: PyTree) -> CostPoint:
        # A floor keeps the cost finite far from the optimum. Normalising afresh cancels the part
        # of the rounding error that would grow with the number of rows.
        floor = checks.rounding_unit() / 8
        tables = [np.maximum(table, 0) + floor for table in values.tables]
        tables = [table / table.sum(axis=-1, keepdims=True) for table in tables]
        tangents = [
            slope - table[None] * slope.sum(axis=-1, keepdims=True)
            for table, slope in zip(tables, slopes.tables, strict=True)
        ]
        P, jacobian = self.patterns.probabilities(tables), self.patterns.probabilities(tangents)

        # An empty pattern of probability zero bounds a parameter to about one count, not exactly.
        impossible = (self.counts == 0) & (self.patterns.probabilities(values.tables) <= floor / 8)
        weights = np.where(impossible, self.trials**2, self.trials / P)
        return CostPoint(
            x=x,
            cost=np.sum(scipy.special.kl_div(self.counts, self.trials * P)),
            gradient=jacobian @ (self.trials - self.counts / P),
            information=(jacobian * weights[None, :]) @ jacobian.T,
            full_scale=len(self.spins) * sum(map(len, self.patterns.windows())),
            prediction=_Expected(tables, P, jacobian, impossible, max(float(values.noise), floor)),
        )

    def assess(self, point: CostPoint, inverse: np.ndarray, rank: int) -> Assessment:
        expected, P = point.prediction, point.prediction.P
        # The independent units are the runs, or else the rows.
        unit = np.arange(len(self.spins)) if self.run is None else self.run
        shares = np.bincount(unit, self.weights) / self.weights.sum()
        measurable = np.count_nonzero(shares) > 1

        variability, dof = None, 0.0
        if self.kind == "paths" and self.run is None:
            variability, dof = point.information, np.inf
        elif measurable:
            variability = self._spread_of_scores(expected, unit, shares)
            dof = goodness.spread_dof(shares)

        test = self._test(expected, inverse) if measurable else goodness.Goodness()
        # However patterns are pooled, one row that is all but impossible refutes the model.
        chance = np.sum(self.trials * P, where=P[self.counts > 0].min() >= P)
        if chance < _REFUTED and not test.p_value < chance:
            test = test._replace(p_value=chance)
        rounding = np.sum((self.trials * expected.noise) ** 2 / (1 + self.trials * P))
        fitted = self._magnetization(expected.tables)
        return Assessment(self.counts @ np.log(P), fitted, variability, dof, test, rounding)

    def _spread_of_scores(
        self, expected: _Expected, unit: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        """The covariance of the gradient, from the spread between units."""
        scores = expected.jacobian / expected.P[None, :]
        totals = np.zeros((len(scores), len(shares)))
        for rows, patterns in self.patterns.occurrences(self.spins, self.strata):
            for total, score in zip(totals, scores, strict=True):
                total += np.bincount(unit[rows], score[patterns].sum(axis=1), len(shares))
        spread = goodness.centred(totals.T, shares)
        unseen = (expected.jacobian * self.trials[None, :])[:, expected.impossible]
        return spread.T @ spread + unseen @ unseen.T

    def _magnetization(self, tables: list[np.ndarray]) -> np.ndarray:
        m = np.zeros((self.patterns.steps + 1, self.patterns.strata))
        for (times, stratum, _), table in zip(self.patterns.blocks(), tables, strict=True):
            m[times, stratum] = table @ path_spins(times.shape[1])
        return m.reshape(self.shape)

    def _groups(self) -> np.ndarray:
        """Independent groups of rows: the runs, or if there are many, a seeded merger of them."""
        most = int(np.clip(_MOST_GROUP_COUNTS / self.patterns.size, 16, _MOST_GROUPS))
        unit = self.run
        if unit is None:
            # Ranks, so that the order of the rows has no effect.
            keys = np.ascontiguousarray(self.spins).view(f"S{self.spins.shape[1]}")[:, 0]
            unit = np.argsort(np.lexsort((keys, self.strata)))
        informative = np.flatnonzero(np.bincount(unit, self.weights))
        group = np.zeros(unit.max() + 1, int)
        group[informative] = np.random.default_rng(0).permutation(informative.size) % most
        return group[unit]

    def _test(self, expected: _Expected, inverse: np.ndarray) -> goodness.Goodness:
        """Pearson residuals of pooled paths. A row with gaps counts as its conditional law."""
        group = self._groups()
        counts = self.patterns.count(self.spins, self.strata, group)
        shares = np.bincount(group, self.weights) / self.weights.sum()
        imputed = self.patterns.gather(counts / expected.P[None, :])
        # The fit absorbs part of each group's noise, along the derivative of the residuals.
        scores = expected.jacobian / expected.P[None, :]
        shifts = (counts @ scores.T - np.outer(shares, scores @ self.counts)) @ inverse
        absorbed = self.patterns.gather(scores * self.trials[None, :])

        residuals = []
        blocks = zip(self.patterns.blocks(), expected.tables, imputed, absorbed, strict=True)
        for block, table, ratio, slope in blocks:
            rows = np.bincount(group, self.strata == block.stratum)
            excess = table[None] * (ratio - rows[:, None, None] - np.tensordot(shifts, slope, 1))
            bins = _pools(rows.sum() * table).ravel()
            in_bins = np.bincount(bins, rows.sum() * table.ravel())
            pooled = np.stack([np.bincount(bins, of_group.ravel()) for of_group in excess])
            residuals.append(pooled / np.sqrt(in_bins)[None, :])
        return goodness.mean_zero(np.concatenate(residuals, axis=1), shares, floor=1e-3)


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
