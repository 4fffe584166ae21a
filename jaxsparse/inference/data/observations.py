"""Read a user's table of observations: one row per record, one column per time."""

import operator
import sys

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsparse._base import checks


def numbers(name: str, value: ArrayLike) -> np.ndarray:
    """An array of real numbers or booleans. What is `missing` becomes NaN."""
    if checks.is_traced(value):
        raise TypeError(
            f"{name} is summarised on the host, so it cannot be traced: build the data outside "
            "jit and vmap, then pass them in"
        )
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    return _rectangular(name, value)


def table(name: str, value: ArrayLike, row: str, steps: int | None) -> np.ndarray:
    """`numbers` with one row per `row` and one column per time, and not empty."""
    array = numbers(name, value)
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


def missing(array: np.ndarray) -> np.ndarray:
    """Where an array holds NaN, None, or one of pandas's marks for a missing value."""
    # Such a mark can exist only if pandas is already imported.
    if pandas := sys.modules.get("pandas"):
        return pandas.isna(array) if array.dtype == object else array != array
    return (array != array) | (array == None)  # noqa: E711


def _rectangular(name: str, value: ArrayLike) -> np.ndarray:
    rows = value.tolist() if isinstance(value, np.ndarray) and value.dtype == object else value
    if isinstance(rows, list | tuple):
        lengths = [operator.length_hint(row) if np.iterable(row) else 1 for row in rows]
        for index, length in enumerate(lengths):
            if length != lengths[0]:
                raise ValueError(
                    f"{name} has ragged rows: row 0 has length {lengths[0]} and row {index} has "
                    f"length {length}. Every row needs one value per time from t = 0"
                )
    wrong = f"{name} must be a table of real numbers, got {checks.describe(value)}"
    try:
        array = np.asarray(rows)
        if array.dtype == object:
            array = np.where(missing(array), np.nan, array).astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(wrong) from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (bool, jnp.integer, jnp.floating)):
        raise TypeError(wrong)
    return array


def reject(name: str, array: np.ndarray, wrong: np.ndarray, rule: str) -> None:
    """Raise for the first entry that is `wrong`."""
    if wrong.any():
        row, column = np.unravel_index(wrong.argmax(), wrong.shape)
        raise ValueError(
            f"{name} must be {rule}, got {array[row, column]} in row {row}, column {column}"
        )


def transposed(name: str, array: np.ndarray, row: str, evidence: str) -> ValueError:
    """The error for a table that seems to have time along its first axis."""
    return ValueError(
        f"{name} of shape {array.shape} looks transposed: {evidence}. Give one row per {row} and "
        f"one column per time, or confirm this shape with steps={array.shape[1] - 1}"
    )
