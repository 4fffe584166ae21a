"""Standard errors from few independent samples."""

import math

import scipy.special

from jaxsparse._base.arrays import AnyArray, array_module


def widening(count: int, tests: int = 1) -> float:
    """The factor with which 1.96 standard errors of `count` samples cover 95%, by Student's law.

    With several `tests`, all of them together are covered so often.
    """
    return float(scipy.special.stdtrit(count - 1, 1 - 0.025 / tests) / scipy.special.ndtri(0.975))


def mean_and_error(samples: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The mean of independent samples along the first axis, and its widened standard error."""
    count = len(samples)
    # Summing small differences keeps float32 accurate, and equal values exact.
    shifted = samples - samples[:1]
    error = shifted.std(axis=0, ddof=1) * (widening(count) / math.sqrt(count))
    return samples[0] + shifted.mean(axis=0), error


def beyond_noise(value: AnyArray | float, error: AnyArray | float) -> AnyArray:
    """The size of a noisy value, less what its noise alone would give."""
    xp = array_module(value, error)
    return xp.sqrt(xp.maximum(value**2 - error**2, 0))
