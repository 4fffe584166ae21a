"""Move between NumPy and JAX without compiling anything."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxsparse._base import checks

AnyArray = np.ndarray | jax.Array
"""In NumPy if it is known, and in JAX if it is traced."""


def array_module(*trees: object) -> ModuleType:
    """NumPy, which compiles nothing, unless a leaf is traced."""
    return jnp if checks.is_traced(*trees) else np


def bincount(values: AnyArray, weights: AnyArray | None, length: int) -> AnyArray:
    """`bincount` of values under `length`, in either library."""
    if checks.is_traced(values, weights):
        return jnp.bincount(values, weights, length=length)
    return np.bincount(values, weights, minlength=length)


def on_device(value: ArrayLike, dtype: DTypeLike | None = None) -> jax.Array:
    """Concrete numbers as a JAX array of `dtype`, by default the working float.

    The result stays concrete inside `jit`.
    """
    array = np.asarray(value, checks.working_float() if dtype is None else dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)
