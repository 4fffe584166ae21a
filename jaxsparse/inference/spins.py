"""From a user's table to numbers, and from numbers to spins. Callers word their own errors."""

import sys
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int8

Place = tuple[int, ...]


class Signs(NamedTuple):
    """A table as ±1, with 0 for a missing value, and the first place of some values in it.

    A table may write an inactive spin as 0 or as -1. If it has both, a 0 could as well be a tie
    or a gap, so callers refuse it.
    """

    spins: Int8[np.ndarray, "..."]
    wrong: Place | None
    """A value that is no spin."""
    zero: Place | None
    minus: Place | None


def missing(array: np.ndarray) -> np.ndarray:
    """Where an array holds NaN, None, or one of pandas's marks for a missing value."""
    # Such a mark can exist only if pandas is already imported.
    if pandas := sys.modules.get("pandas"):
        return pandas.isna(array) if array.dtype == object else array != array
    return (array != array) | (array == None)  # noqa: E711


def as_numbers(table: object) -> np.ndarray:
    """An array of real numbers or booleans, with NaN for what is masked or `missing`.

    Anything else is a `TypeError` or a `ValueError`.
    """
    if isinstance(table, np.ma.MaskedArray):
        return np.ma.filled(table.astype(float), np.nan)
    array = np.asarray(table)
    if array.dtype == object:
        array = np.where(missing(array), np.nan, array).astype(float)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (bool, jnp.integer, jnp.floating)):
        raise TypeError(f"it holds values of type {array.dtype}")
    return array


def as_signs(values: np.ndarray) -> Signs:
    """The `Signs` of a table of ±1, of 0 and 1, or of booleans, in which NaN is missing."""
    up, zero = values == 1, values == 0
    minus = (values < 0) & (abs(values) == 1)  # An unsigned type cannot be compared with -1.
    wrong = ~(up | zero | minus) & (values == values)
    return Signs(up.astype(np.int8) - (zero | minus), *map(_first, (wrong, zero, minus)))


def _first(mask: np.ndarray) -> Place | None:
    return tuple(map(int, np.unravel_index(mask.argmax(), mask.shape))) if mask.any() else None
