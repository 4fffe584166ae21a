"""From tables and spike times to the arrays of a `Raster`."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxsparse._base import checks, limits
from jaxsparse.graphs.labels import Labels, as_labels
from jaxsparse.inference import order
from jaxsparse.inference.spins import Signs, as_numbers, as_signs

POSITIVE = checks.Domain(np.finfo(float).tiny)


def require_updates(lengths: Sequence[int]) -> None:
    """Raise unless some trial has two steps."""
    if max(lengths, default=0) < 2:
        raise ValueError(
            f"a raster needs a trial of at least 2 steps, got {max(lengths, default=0)}; rows are "
            "times and columns are nodes"
        )


def parsed(spins: Any, labels: Any) -> tuple[np.ndarray, tuple[int, ...], Sequence[Hashable]]:
    """The signs of all trials, their lengths, and the nodes' names."""
    if checks.is_traced(spins):
        raise TypeError("spins cannot be traced: build the raster outside jit, vmap and grad")
    listed = isinstance(spins, list | tuple) and len(spins) and _is_table(spins[0])
    trials = list(spins) if listed or getattr(spins, "ndim", 0) == 3 else [spins]
    columns = list(trials[0].columns) if trials and hasattr(trials[0], "columns") else None
    tables: list[np.ndarray] = []
    codings: dict[int, str] = {}  # Where 0 and -1 first stand for an inactive node.
    for number, trial in enumerate(trials):
        name = f"trial {number}" if len(trials) > 1 else "spins"
        if columns is not None and list(getattr(trial, "columns", columns)) != columns:
            if set(trial.columns) != set(columns):
                odd = Labels(set(trial.columns) ^ set(columns))
                raise ValueError(f"{name} and trial 0 differ in their columns: {odd}")
            trial = trial[columns]
        order.warn_if_backwards(name, trial, "index")
        table, _, zero, minus = _signs(name, trial)
        if tables and table.shape[1] != tables[0].shape[1]:
            raise ValueError(
                f"{name} has {table.shape[1]} columns and trial 0 has {tables[0].shape[1]}; rows "
                "are times and columns are nodes, so the trials may be transposed"
            )
        tables.append(table)
        for value, place in ((0, zero), (-1, minus)):
            if place:
                codings.setdefault(value, f"row {place[0]}, column {place[1]} of {name}")
    if len(codings) > 1:
        raise ValueError(
            f"spins has both -1 and 0, first in {codings[-1]} and in {codings[0]}: use ±1, or 0 "
            "and 1, and NaN for a missing value"
        )
    lengths = tuple(len(table) for table in tables)
    require_updates(lengths)
    size = tables[0].shape[1]
    if hasattr(labels, "__len__") and size != len(labels) == lengths[0]:
        raise ValueError(
            f"spins looks transposed: it has {len(labels)} rows, one for each label, and {size} "
            "columns, but rows are times and columns are nodes. Pass its transpose"
        )
    return np.concatenate(tables), lengths, as_labels(columns if labels is None else labels, size)


def _is_table(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and np.iterable(value[0]) and not isinstance(value[0], str)
    return getattr(value, "ndim", 0) == 2 or hasattr(value, "columns")


def _signs(name: str, table: Any) -> Signs:
    if scipy.sparse.issparse(table):
        job = f"a raster of shape {table.shape}"
        limits.require(limits.Cost(0, 8.0 * math.prod(table.shape)), job, "Use fewer steps.")
        table = table.tocsr()
        # Narrow first: dense doubles would take eight times the raster's memory.
        table = table.astype(np.int8) if np.isin(table.data, (-1, 0, 1)).all() else table
        table = table.toarray()
    values = _numbers(name, table)
    if values.ndim != 2 or not values.size:
        raise ValueError(
            f"{name} must be a table with a row per time and a column per node, got shape "
            f"{values.shape}; for spike times use Raster.from_spikes"
        )
    signs = as_signs(values)
    if signs.wrong:
        row, column = signs.wrong
        where = repr(list(table.columns)[column]) if hasattr(table, "columns") else column
        raise ValueError(
            f"{name} must be ±1, 0 and 1, booleans or NaN, got {values[row, column]:g} in row "
            f"{row}, column {where}. Leave out a column of times, and threshold counts or traces, "
            "as in counts > 0"
        )
    return signs


def _numbers(name: str, table: object) -> np.ndarray:
    try:
        return as_numbers(table)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers, in rows of one length: {error}") from None


def scalar(name: str, value: object, domain: checks.Domain = checks.FINITE) -> float:
    """A scalar in double precision, whatever the working dtype."""
    number = _numbers(name, value)
    if number.ndim or number.dtype == bool or not domain.contains(number.astype(float)):
        wanted = "a positive" if domain is POSITIVE else "a finite"
        raise ValueError(f"{name} must be {wanted} number, got {checks.describe(value)}")
    return float(number)


def spike_times(times: object) -> np.ndarray:
    """The times as a vector of finite numbers, in their own precision."""
    given = _numbers("times", times)
    if given.ndim != 1 or not given.size:
        raise ValueError(f"times must list at least one spike, got shape {given.shape}")
    if not np.isfinite(given).all():
        index = np.isfinite(given).argmin()
        raise ValueError(f"times must be finite, got {given[index]} at index {index}")
    return given


def binned(
    given: np.ndarray, width: float, start: object, stop: object
) -> tuple[np.ndarray, float]:
    """Each spike's bin, and the number of bins. Both are floats, since they may be absurd."""
    times = given.astype(float)
    # 0.3 / 0.1 is just under 3, yet that spike belongs to the bin that starts at 0.3.
    rounding = float(np.finfo(np.float32).eps) / 2 if given.dtype == np.float32 else 1e-15

    def position(time: np.ndarray | float, origin: float, side: int) -> np.ndarray:
        return np.divide(time - origin + side * rounding * (np.abs(time) + abs(origin)), width)

    earliest = min(float(np.floor(position(times.min(), 0, 1))) * width, 0)
    origin = earliest if start is None else scalar("start", start)
    bins = np.floor(position(times, origin, 1))
    if stop is None:
        return bins, max(bins.max() + 1, 0)
    if (stop := scalar("stop", stop)) <= origin:
        raise ValueError(f"stop must come after the start, {origin:g}, got {stop:g}")
    return np.where(times < stop, bins, -1), float(np.ceil(position(stop, origin, -1)))


def numbered(
    what: str, names: Any, labels: Any, count: int
) -> tuple[np.ndarray, Sequence[Hashable]]:
    """The position of each spike's name among the labels, and those labels."""
    given = np.asarray(names, object if isinstance(names, list | tuple) else None)
    if given.shape != (count,):
        raise ValueError(f"{what} must name each of the {count} spikes, got shape {given.shape}")
    names = given.tolist()
    distinct = {name.item() if isinstance(name, np.generic) else name for name in set(names)}
    # NaN differs from itself, and pandas' NA answers with NA.
    if any(name is None or (name != name) is not False for name in distinct):
        raise ValueError(f"{what} must name every spike, but some are missing (None or NaN)")
    if labels is None:
        labels = sorted(distinct, key=lambda name: (isinstance(name, str), name))
        if all(isinstance(name, float) and name.is_integer() for name in labels):
            labels = [int(name) for name in labels]
    labels = as_labels(labels, len(labels) if hasattr(labels, "__len__") else 0)
    position = {label: number for number, label in enumerate(labels)}
    if unknown := Labels(distinct - position.keys()):
        raise ValueError(f"labels lacks {len(unknown)} of the units that fire: {unknown}")
    return np.fromiter(map(position.__getitem__, names), np.int64, count), labels
