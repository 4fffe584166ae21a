"""The covariance of the noise in recorded magnetizations, as a filter that makes it white.

A run is one series in time for each population, or a single series. Here they lie end to end, in
one flat last axis.
"""

from typing import Literal, TypeVar

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxsparse._base.arrays import on_device

Values = TypeVar("Values", np.ndarray, Array)

_RUNS_PER_VALUE = 4
"""With this many runs per value, weights from the sample covariance gain more than they cost."""
_ORDER = 2
"""Two lags follow the two sublattices."""
_PRIOR_VALUES = 10
"""The taps are shrunk as if so many further values had shown no correlation."""
_NOMINAL_NOISE = 1e-3
"""Sets only the optimiser's tolerance, for data whose noise cannot be measured."""
_NO_NOISE = 1e-12


class RunNoise(eqx.Module):
    """The noise of one run.

    Attributes:
        kind: the covariance behind the filter.
        filter: for "sample" a matrix, and otherwise the taps of each series.
        constant: the log-likelihood of a prediction equal to the mean of the runs.
    """

    kind: Literal["sample", "autoregressive", "unknown"] = eqx.field(static=True)
    filter: Float[Array | np.ndarray, "_ _"]
    constant: Float[Array | np.ndarray, ""]

    @classmethod
    def of(cls, departures: Float[np.ndarray, "run series time"]) -> "RunNoise":
        """From each run's departure from the mean."""
        flat = departures.reshape(len(departures), -1)
        noise = _estimated(departures)
        normalisation = len(flat) * np.log(noise.gains(flat.shape[1]) / np.sqrt(2 * np.pi)).sum()
        constant = normalisation - np.sum(noise.whiten(flat) ** 2) / 2
        return cls(noise.kind, on_device(noise.filter), on_device(constant))

    def on_host(self) -> "RunNoise":
        """The same in NumPy's float64."""
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), self)

    def whiten(self, values: Values) -> Values:
        """Turn noise along the last axis into independent standard normals."""
        if self.kind == "sample":
            with jax.default_matmul_precision("highest"):
                return values @ self.filter.T  # type: ignore[return-value]
        lagged = _lagged(values.reshape(-1, len(self.filter), values.shape[-1] // len(self.filter)))
        return (lagged * self.filter[None, :, None, :]).sum(axis=-1).reshape(values.shape)

    def gains(self, size: int) -> np.ndarray:
        """One over the size of the fresh noise in each of a run's `size` values."""
        taps = np.asarray(self.filter)
        return (
            taps.diagonal() if self.kind == "sample" else np.repeat(taps[:, 0], size // len(taps))
        )


def _lagged(values: Values) -> Values:
    """values[..., t - lag] for each lag along a new last axis, with zeros before t = 0."""
    earlier = np.arange(values.shape[-1])[:, None] - np.arange(_ORDER + 1)[None, :]
    inside = (earlier >= 0).reshape((1,) * (values.ndim - 1) + earlier.shape)
    return values[..., np.maximum(earlier, 0)] * inside.astype(values.dtype)


def _estimated(departures: np.ndarray) -> RunNoise:
    """The filter, without its constant."""
    count, series, _ = departures.shape
    no_taps, zero = np.tile(np.eye(_ORDER + 1)[0], (series, 1)), np.zeros(())
    noisy = abs(departures).max(axis=(0, 2)) > _NO_NOISE
    if not noisy.any():
        return RunNoise("unknown", no_taps / _NOMINAL_NOISE, zero)

    flat = departures.reshape(count, -1)
    if count >= _RUNS_PER_VALUE * flat.shape[1]:
        covariance = flat.T @ flat / (count - 1)
        spectrum = np.linalg.eigvalsh(covariance)
        if spectrum[0] > 1e-6 * spectrum[-1]:
            root = np.linalg.cholesky(covariance)
            inverse = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
            return RunNoise("sample", inverse, zero)

    # So few numbers, pooled and shrunk, cannot overfit. A population that never varies gets the
    # weight of the steadiest that does.
    measured = np.array([_autoregression(departures[:, i]) for i in np.flatnonzero(noisy)])
    taps = no_taps * measured[:, 0].max()
    taps[noisy] = measured
    return RunNoise("autoregressive", taps, zero)


def _autoregression(departures: Float[np.ndarray, "run time"]) -> np.ndarray:
    """The taps that leave one series with fresh noise of variance 1."""
    count, times = departures.shape
    lagged = _lagged(departures).reshape(-1, _ORDER + 1)
    moments, values = lagged.T @ lagged, (count - 1) * times
    ridge = _PRIOR_VALUES * moments[0, 0] / values * np.eye(_ORDER)
    taps = np.append(1, -np.linalg.solve(moments[1:, 1:] + ridge, moments[0, 1:]))
    return taps / np.sqrt(taps @ moments @ taps / values)
