"""Standard errors from few independent samples."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxsparse._base import checks


def module_for(*trees: Any) -> Any:
    """NumPy, which compiles nothing, unless a value is traced."""
    return jnp if checks.is_traced(*trees) else np


def widening(count: int) -> float:
    """The factor with which 1.96 standard errors of `count` samples cover 95%, by Student's law."""
    return float(scipy.special.stdtrit(count - 1, 0.975) / scipy.special.ndtri(0.975))


def mean_and_error(samples: Any) -> tuple[Any, Any]:
    """The mean of independent samples along the first axis, and its widened standard error."""
    count = len(samples)
    # Summing small differences keeps float32 accurate, and equal values exact.
    shifted = samples - samples[:1]
    error = shifted.std(axis=0, ddof=1) * (widening(count) / math.sqrt(count))
    return samples[0] + shifted.mean(axis=0), error


def beyond_noise(value: Any, error: Any) -> Any:
    """The size of a noisy value, less what its noise alone would give."""
    xp = module_for(value, error)
    return xp.sqrt(xp.maximum(value**2 - error**2, 0))
