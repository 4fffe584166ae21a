"""Known signals that may drive every node: a stimulus, a phase, the running speed."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsparse._base import checks
from jaxsparse.inference import order
from jaxsparse.inference.reconstruction.raster import Raster


def as_covariates(value: Any, raster: Raster) -> Float[np.ndarray, "covariates time"]:
    """One row per covariate, whose entry t acts on the update from t to t + 1."""
    if value is None:
        return np.zeros((0, raster.steps))
    lengths = raster.lengths
    listed = isinstance(value, list | tuple) or np.ndim(value) == 3
    if listed and len(value) == len(lengths) and np.ndim(value[0]):
        parts = [_table(part, length) for part, length in zip(value, lengths, strict=True)]
        if len({len(part) for part in parts}) > 1:
            raise ValueError("covariates must have the same columns in every trial")
        return np.hstack(parts)
    return _table(value, raster.steps)


def _table(value: object, steps: int) -> np.ndarray:
    order.warn_if_backwards("covariates", value, "index")
    try:
        table = np.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"covariates must be numbers, got {checks.describe(value)}") from None
    if table.ndim not in (1, 2) or len(table) not in (steps, steps - 1):
        raise ValueError(
            f"covariates must have a row for each of {steps} times and a column per covariate, or "
            f"be a list of such tables, one per trial; got shape {table.shape}"
        )
    table = table.reshape(len(table), -1)
    if not np.isfinite(table).all():
        row, column = np.argwhere(~np.isfinite(table))[0]
        raise ValueError(
            f"covariates must be finite, got {table[row, column]} in row {row}, column {column}"
        )
    # The last time has no update to act on, so its row may be left out.
    return table[np.minimum(np.arange(steps), len(table) - 1)].T
