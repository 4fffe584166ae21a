"""Recorded magnetizations of whole systems, and the covariance of their noise."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxsparse._base.arrays import on_device
from jaxsparse._base.records import Record
from jaxsparse.inference.data import observations

_RUNS_PER_TIME = 4
"""With this many runs per time, weights from the sample covariance gain more than they cost."""
_ORDER = 2
_PRIOR_VALUES = 10
_NOMINAL_NOISE = 1e-3
"""Sets only the optimiser's tolerance, for data whose noise cannot be measured."""


class Magnetizations(Record):
    """The magnetization m(t) of independent runs, each from t = 0.

    Runs that share a graph are not independent: average them into one row first.

    Args:
        runs: one row per run and one column per time. Error bars need two or more rows.
        steps: the number of steps, if you want it checked. It also switches off the test for a
            transposed table.

    Attributes:
        mean: the mean over runs.
        stderr: its standard error.

    >>> data = js.Magnetizations([[0.5, 0.25, 0.125], [0.5, 0.75, 0.375]])
    >>> data.steps, data.mean.tolist()
    (2, [0.5, 0.5, 0.25])
    """

    runs: Float[Array, "run time"]
    mean: Float[Array, " time"]
    stderr: Float[Array, " time"]
    _filter: Float[Array, "..."]
    """The argument of `whiten` that turns the noise of a run into independent standard normals."""
    _constant: Float[Array, ""]
    """The log-likelihood of a prediction equal to the mean."""
    _noise: str = eqx.field(static=True)
    """The covariance behind the filter: "sample", "autoregressive" or "unknown"."""

    def __init__(self, runs: Any, *, steps: int | None = None) -> None:
        array = observations.table("runs", runs, "run", steps).astype(float)
        rule = "magnetizations from -1 to 1, with none missing"
        observations.reject("runs", array, ~(abs(array) <= 1 + 1e-6), rule)
        if steps is None and _looks_transposed(array):
            evidence = "its rows start far apart, and then hardly move"
            raise observations.transposed("runs", array, "run", evidence)

        count, times = array.shape
        noise = array - array.mean(axis=0)[None, :]
        self._noise, whitening = _whitening(noise)
        normalisation = count * np.log(gains(whitening, times) / np.sqrt(2 * np.pi)).sum()
        self._constant = on_device(normalisation - np.sum(whiten(whitening, noise) ** 2) / 2)
        self._filter, self.runs = on_device(whitening), on_device(array)
        self.mean = on_device(array.mean(axis=0))
        variance = array.var(axis=0, ddof=1) if count > 1 else np.full(times, np.nan)
        self.stderr = on_device(np.sqrt(variance / count))

    @property
    def steps(self) -> int:
        """The number of updates, one fewer than the columns."""
        return self.runs.shape[-1] - 1


def _looks_transposed(array: np.ndarray) -> bool:
    """Real runs all start from m0, so their first column varies no more than a row does."""
    if min(array.shape) < 3:
        return False
    return bool(array[:, 0].std() > 5 * array.std(axis=1).max() + 1e-6)


def _lagged(values: Any) -> Any:
    """values[..., t - lag] for each lag along a new last axis, with zeros before t = 0."""
    earlier = np.arange(values.shape[-1])[:, None] - np.arange(_ORDER + 1)[None, :]
    inside = (earlier >= 0).reshape((1,) * (values.ndim - 1) + earlier.shape)
    return values[..., np.maximum(earlier, 0)] * inside.astype(values.dtype)


def whiten(whitening: Any, values: Any) -> Any:
    """Apply a matrix, or a filter's taps, along the last axis of a NumPy or JAX array."""
    with jax.default_matmul_precision("highest"):
        return values @ whitening.T if whitening.ndim == 2 else _lagged(values) @ whitening


def gains(whitening: np.ndarray, times: int) -> np.ndarray:
    """One over the size of the fresh noise at each time."""
    return whitening.diagonal() if whitening.ndim == 2 else np.full(times, whitening[0])


def _whitening(noise: np.ndarray) -> tuple[str, np.ndarray]:
    count, times = noise.shape
    if abs(noise).max() <= 1e-12:
        return "unknown", np.eye(_ORDER + 1)[0] / _NOMINAL_NOISE
    if count >= _RUNS_PER_TIME * times:
        covariance = noise.T @ noise / (count - 1)
        spectrum = np.linalg.eigvalsh(covariance)
        if spectrum[0] > 1e-6 * spectrum[-1]:
            root = np.linalg.cholesky(covariance)
            return "sample", scipy.linalg.solve_triangular(root, np.eye(times), lower=True)

    # Two lags follow the two sublattices. So few numbers, pooled and shrunk, cannot overfit.
    lagged = _lagged(noise).reshape(-1, _ORDER + 1)
    values = (count - 1) * times
    moments = lagged.T @ lagged
    ridge = _PRIOR_VALUES * moments[0, 0] / values * np.eye(_ORDER)
    taps = np.append(1, -np.linalg.solve(moments[1:, 1:] + ridge, moments[0, 1:]))
    return "autoregressive", taps / np.sqrt(taps @ moments @ taps / values)
