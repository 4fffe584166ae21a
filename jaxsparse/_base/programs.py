"""`jax.jit` for the large solvers, whose first call is nearly all compiling."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from jaxsparse._base import checks

# jaxlib 0.10 still has its older generator of CPU code, which compiles much faster.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


def program(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator like `jax.jit`, with these arguments static, that is quicker to compile.

    JAX takes options for the compiler only at the top level, so within a transformation this is
    plain `jit`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, static_argnames=static)
        if not jaxlib.version.__version__.startswith("0.10."):
            return plain
        quick = jax.jit(function, static_argnames=static, compiler_options=_QUICK)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            # Inside a user's jit even a constant is traced.
            nested = checks.is_traced(arguments, keywords, jax.device_put(0))
            return (plain if nested else quick)(*arguments, **keywords)

        return call

    return decorate
