"""Recorded magnetizations of whole systems, or of their populations."""

from collections.abc import Iterable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jaxsparse._base import checks
from jaxsparse._base.arrays import on_device
from jaxsparse._base.records import Record
from jaxsparse.inference.data import observations
from jaxsparse.inference.data.noise import RunNoise


class Magnetizations(Record):
    """The magnetization m(t) of independent runs, each from t = 0.

    Runs that share a graph are not independent: average them into one row first.

    Args:
        runs: one row per run and one column per time. Error bars need two or more rows.
        populations: the names of the populations that were recorded, which may be only some of
            the model's. `runs` then has the shape (runs, times, populations). With a single name,
            the last axis may be left out.
        steps: the number of steps, if you want it checked. It also switches off the test for a
            transposed table.

    Attributes:
        mean: the mean over runs. With populations, it has a column for each.
        stderr: its standard error.
        population_names: the names of those columns, or None.

    >>> data = js.Magnetizations([[0.5, 0.25, 0.125], [0.5, 0.75, 0.375]])
    >>> data.steps, data.mean.tolist()
    (2, [0.5, 0.5, 0.25])
    """

    runs: Float[Array, "run time ..."]
    mean: Float[Array, "time ..."]
    stderr: Float[Array, "time ..."]
    population_names: tuple[str, ...] | None = eqx.field(static=True)
    _noise: RunNoise

    def __init__(
        self,
        runs: ArrayLike,
        *,
        populations: str | Iterable[str] | None = None,
        steps: int | None = None,
    ) -> None:
        self.population_names = names = None if populations is None else _names(populations)
        tables = [runs] if names is None else _by_population(runs, len(names))
        series = np.stack([_checked_table(table, steps) for table in tables], axis=1)
        self._noise = RunNoise.of(series - series.mean(axis=0, keepdims=True))

        array = series[:, 0] if names is None else series.swapaxes(1, 2)
        count = len(array)
        variance = array.var(axis=0, ddof=1) if count > 1 else np.full(array.shape[1:], np.nan)
        self.runs = on_device(array)
        self.mean = on_device(array.mean(axis=0))
        self.stderr = on_device(np.sqrt(variance / count))

    @property
    def steps(self) -> int:
        """The number of updates, one fewer than the times."""
        return self.runs.shape[-1 if self.population_names is None else -2] - 1

    def noise(self) -> RunNoise:
        """For the likelihood: what the runs say of their own noise."""
        return self._noise


def _names(populations: str | Iterable[str]) -> tuple[str, ...]:
    if not isinstance(populations, Iterable):
        raise TypeError(f'populations must be names, such as ["E", "I"], got {populations!r}')
    names = (populations,) if isinstance(populations, str) else tuple(map(str, populations))
    if not names or len(set(names)) < len(names):
        raise ValueError(
            f"populations must name each recorded population once, got {checks.describe(names)}. "
            "Stack the populations of each run, in the shape (runs, times, populations)"
        )
    return names


def _by_population(runs: ArrayLike, count: int) -> list[ArrayLike]:
    """A table for each of `count` populations."""
    array = observations.numbers("runs", runs)
    if count == 1 and array.ndim == 2:
        return [runs]  # A DataFrame keeps its times, whose order is checked.
    if array.ndim != 3 or array.shape[2] != count:
        raise ValueError(
            f"with {count} populations, runs must have the shape (runs, times, {count}), got "
            f"{array.shape}" + ("; write [runs] for one run" if array.ndim == 2 else "")
        )
    return list(np.moveaxis(array, 2, 0))


def _checked_table(runs: ArrayLike, steps: int | None) -> np.ndarray:
    array = observations.table("runs", runs, "run", steps).astype(float)
    wrong = np.argwhere(~(abs(array) <= 1 + 1e-6))
    if wrong.size:
        rule = "magnetizations from -1 to 1, with none missing"
        raise observations.wrong_entry("runs", array, tuple(wrong[0]), rule)
    if steps is None and _looks_transposed(array):
        evidence = "its rows start far apart, and then hardly move"
        raise observations.transposed("runs", array, "run", evidence)
    return array


def _looks_transposed(array: np.ndarray) -> bool:
    """Real runs all start from m0, so their first column varies no more than a row does."""
    if min(array.shape) < 3:
        return False
    return bool(array[:, 0].std() > 5 * array.std(axis=1).max() + 1e-6)
