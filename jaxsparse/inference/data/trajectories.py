"""Recorded paths of single spins."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jaxsparse._base import checks
from jaxsparse._base.arrays import on_device
from jaxsparse._base.records import Record
from jaxsparse.inference.data import observations
from jaxsparse.inference.data.patterns import KINDS, WindowPatterns
from jaxsparse.inference.spins import as_signs, missing

_LONGEST_UNQUESTIONED = 32


class PathCounts(NamedTuple):
    """How many rows show each pattern."""

    patterns: WindowPatterns
    counts: Int[Array, " pattern"]


class Trajectories(Record):
    """The paths of spins that were chosen at random, each from t = 0.

    Args:
        spins: one row per spin and one column per time, as ±1, as 0 and 1, or as booleans. NaN,
            None or `pandas.NA` marks a missing value. Whether a value is missing must not depend
            on the spins.
        run: a label for each row. Rows with one label may depend on each other, and errors are
            then estimated from the spread between labels. Without it rows must be independent,
            as they are when they are a small share of a large graph.
        populations: the name of each row's population. Spins then need be chosen at random only
            within each, in any proportions.
        steps: the number of steps, if you want it checked. It is needed for a long table with
            fewer rows than columns, which is otherwise taken to be transposed.

    Attributes:
        spins: ±1, with 0 for a missing value.
        run: the labels, numbered from 0, or None.
        population_names: the populations that have rows, in sorted order, or None.
        membership: each row's index among them, or None.
        mean: the observed m(t). With populations, it has a column for each.
        stderr: its standard error, from the spread between runs if they are marked.

    >>> data = js.Trajectories([[1, 1, 0], [0, 1, np.nan]])
    >>> data.steps, data.mean.tolist()
    (2, [0.0, 1.0, -1.0])
    """

    spins: Int[Array, "row time"]
    run: Int[Array, " row"] | None
    mean: Float[Array, "time ..."]
    stderr: Float[Array, "time ..."]
    population_names: tuple[str, ...] | None = eqx.field(static=True)
    membership: Int[Array, " row"] | None
    _counts: dict[str, Int[Array, " pattern"]]
    _gaps: bool = eqx.field(static=True)

    def __init__(
        self,
        spins: ArrayLike,
        run: ArrayLike | None = None,
        *,
        populations: ArrayLike | None = None,
        steps: int | None = None,
    ) -> None:
        array = observations.table("spins", spins, "spin", steps)
        signs = _signs(array)
        if steps is None and array.shape[1] > max(len(array), _LONGEST_UNQUESTIONED):
            raise observations.transposed("spins", array, "spin", "it has more times than spins")
        self.spins = on_device(signs, np.int8)
        self._gaps = not signs.all()

        runs = None
        if run is not None:
            _, runs = np.unique(_labels("run", run, spins, len(signs)), return_inverse=True)
        self.run = None if runs is None else on_device(runs, np.int32)

        if populations is None:
            self.population_names = self.membership = None
            strata, moments = np.zeros(len(signs), int), np.array(_mean_and_error(signs, runs))
        else:
            labels = _labels("populations", populations, spins, len(signs)).astype(str)
            names, strata = np.unique(labels, return_inverse=True)
            self.population_names = tuple(names.tolist())
            self.membership = on_device(strata, np.int32)
            moments = _by_stratum(signs, runs, strata)
        self.mean, self.stderr = map(on_device, moments)
        self._counts = {
            patterns.kind: on_device(patterns.count(signs, strata)[0], np.int32)
            for patterns in map(self._patterns, KINDS)
            if patterns.possible
        }

    @property
    def steps(self) -> int:
        """The number of updates, one fewer than the columns."""
        return self.spins.shape[-1] - 1

    def tally(self, likelihood: str) -> PathCounts:
        """For a kind of likelihood: all that it needs of the rows."""
        return PathCounts(self._patterns(likelihood), self._counts[likelihood])

    def _patterns(self, kind: str) -> WindowPatterns:
        strata = 1 if self.population_names is None else len(self.population_names)
        return WindowPatterns(kind, self.steps, self._gaps, strata)


def _signs(array: np.ndarray) -> np.ndarray:
    signs = as_signs(array)
    rule = "spin values (-1 and +1, or 0 and 1, or booleans) or NaN for a missing value"
    if signs.wrong is not None:
        raise observations.wrong_entry("spins", array, signs.wrong, rule)
    if signs.minus is not None and signs.zero is not None:
        raise observations.wrong_entry("spins", array, signs.zero, f"{rule}, not a mix of -1 and 0")
    if not signs.spins.any():
        raise ValueError("spins is empty of observations: every value is missing (NaN)")
    return signs.spins


def _labels(name: str, value: ArrayLike, spins: ArrayLike, rows: int) -> np.ndarray:
    """One label for each row of the user's `spins`."""
    if checks.is_traced(value):
        raise TypeError(f"{name} cannot be traced: build the data outside jit and vmap")
    labels = np.asarray(value)
    if labels.shape != (rows,):
        raise ValueError(
            f"{name} must have one label for each of {rows} rows, got shape {labels.shape}"
        )
    if missing(labels).any() or np.ma.is_masked(value):
        raise ValueError(f"{name} must label every row, but has a missing value")
    indexed = hasattr(spins, "iloc") and hasattr(value, "iloc")
    if indexed and not value.index.equals(spins.index):  # type: ignore[union-attr]
        raise ValueError(
            f"{name} and spins are indexed differently. Pass {name}.loc[spins.index] to match "
            f"their rows by label, or {name}.to_numpy() to match them by position"
        )
    return labels


def _by_stratum(signs: np.ndarray, run: np.ndarray | None, strata: np.ndarray) -> np.ndarray:
    """`_mean_and_error` with a last axis of strata."""
    members = (strata == stratum for stratum in range(strata.max() + 1))
    columns = [_mean_and_error(signs[rows], None if run is None else run[rows]) for rows in members]
    return np.stack(columns, axis=-1)


def _mean_and_error(signs: np.ndarray, run: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    seen = np.count_nonzero(signs, axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = signs.sum(axis=0) / seen
        if run is None:
            return mean, np.sqrt((1 - mean**2) / (seen - 1))
        sums, sizes = (np.stack([np.bincount(run, x) for x in y.T]) for y in (signs, abs(signs)))
        spread = (sums - sizes * mean[:, None]) ** 2 / (1 - sizes / seen[:, None])
        lone = np.count_nonzero(sizes, axis=1) < 2
        return mean, np.where(lone, np.nan, np.sqrt(spread.sum(axis=1)) / seen)
