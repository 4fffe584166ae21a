"""Hints to XLA. None changes a result. `time` is any traced number that is not negative."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jaxtyping import Array

T = TypeVar("T")

WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
"""An option for the compiler, which otherwise uses only half the width of AVX-512."""


def unfused(time: Array, compute: Callable[[], T]) -> T:
    """`compute()`, in kernels of its own.

    A gather, reshape or concatenation that is fused with a long kernel keeps it from being
    vectorised. On the CPU, XLA may fuse across `optimization_barrier`, but never across a branch.
    """
    once = jax.jit(compute, inline=True)
    shapes = once.eval_shape()

    def never() -> T:
        return jax.tree.map(lambda x: lax.full(x.shape, 0, x.dtype), shapes)

    return lax.cond(time >= 0, once, never)


def keep_threaded(time: Array) -> Array:
    """`time` itself, by way of a sort.

    jaxlib 0.12 compiles a whole loop on the CPU into one single-threaded kernel, however large
    its arrays, unless the loop holds an operation that such a kernel cannot. Sorting is one.
    """
    if jaxlib.version.__version__.startswith("0.10."):
        return time
    return jnp.sort(jnp.stack([time + 1, time]))[0]
