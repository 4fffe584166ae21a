"""Read a user's table of observations: one row per record, one column per time."""

import operator

import numpy as np
from numpy.typing import ArrayLike

from jaxsparse._base import checks
from jaxsparse.inference import order, spins


def numbers(name: str, value: ArrayLike) -> np.ndarray:
    """An array of real numbers or booleans. What is missing becomes NaN."""
    if checks.is_traced(value):
        raise TypeError(
            f"{name} is summarised on the host, so it cannot be traced: build the data outside "
            "jit and vmap, then pass them in"
        )
    has_objects = isinstance(value, np.ndarray) and value.dtype == object
    rows = np.ma.asarray(value).tolist() if has_objects else value
    if isinstance(rows, list | tuple):
        _require_equal_lengths(name, rows)
    try:
        return spins.as_numbers(rows)
    except (TypeError, ValueError) as error:
        wrong = f"{name} must be a table of real numbers, got {checks.describe(value)}"
        raise TypeError(wrong) from error


def table(name: str, value: ArrayLike, row: str, steps: int | None) -> np.ndarray:
    """`numbers` with one row per `row` and one column per time, and not empty."""
    array = numbers(name, value)
    order.warn_if_backwards(name, value, "columns")
    if array.size == 0:
        raise ValueError(f"{name} is empty, with shape {array.shape}: give one row per {row}")
    if array.ndim != 2:
        hint = f"write [{name}] for one {row}" if array.ndim < 2 else "use reshape(-1, steps + 1)"
        raise ValueError(
            f"{name} must be a 2-d array with one row per {row} and one column per time, got "
            f"shape {array.shape}; {hint}"
        )
    if steps is not None and array.shape[1] != checks.integer("steps", steps) + 1:
        hint = "; it looks transposed" if array.shape[0] == steps + 1 else ""
        raise ValueError(
            f"{name} must have steps + 1 = {steps + 1} columns, got shape {array.shape}{hint}"
        )
    return array


def _require_equal_lengths(name: str, rows: list | tuple) -> None:
    lengths = [operator.length_hint(row) if np.iterable(row) else 1 for row in rows]
    for index, length in enumerate(lengths):
        if length != lengths[0]:
            raise ValueError(
                f"{name} has ragged rows: row 0 has length {lengths[0]} and row {index} has "
                f"length {length}. Every row needs one value per time from t = 0"
            )


def wrong_entry(name: str, array: np.ndarray, place: spins.Place, rule: str) -> ValueError:
    """The error for an entry that breaks the `rule`."""
    row, column = place
    return ValueError(f"{name} must be {rule}, got {array[place]} in row {row}, column {column}")


def transposed(name: str, array: np.ndarray, row: str, evidence: str) -> ValueError:
    """The error for a table that seems to have time along its first axis."""
    return ValueError(
        f"{name} of shape {array.shape} looks transposed: {evidence}. Give one row per {row} and "
        f"one column per time, or confirm this shape with steps={array.shape[1] - 1}"
    )
