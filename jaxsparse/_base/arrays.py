"""Move between NumPy and JAX without compiling anything."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxsparse._base import checks


def array_module(*trees: object) -> ModuleType:
    """NumPy, which compiles nothing, unless a leaf is traced."""
    return jnp if checks.is_traced(*trees) else np


def on_device(value: ArrayLike, dtype: DTypeLike | None = None) -> jax.Array:
    """Concrete numbers as a JAX array of `dtype`, by default the working float.

    The result stays concrete inside `jit`.
    """
    array = np.asarray(value, checks.working_float() if dtype is None else dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)
