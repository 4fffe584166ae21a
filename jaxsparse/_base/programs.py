"""`jax.jit` for the large solvers, whose first call is nearly all compiling."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from jaxsparse._base import checks


def _options(level: int) -> dict[str, Any]:
    """jaxlib 0.10's older generator of CPU code compiles faster, and at level 1 runs as fast."""
    return {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": level}


def _is_brief(node: Any) -> bool:
    return getattr(node, "brief", False) is True


def program(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator like `jax.jit`, with these arguments static, that is quicker to compile.

    A part of an argument may have the static field `brief`, to say that the arrays are too small
    for optimised code to pay. JAX takes options for the compiler only at the top level, so within a
    transformation this is plain `jit`.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        plain = jax.jit(function, static_argnames=static)
        if not jaxlib.version.__version__.startswith("0.10."):
            return plain
        unoptimised, quick = (
            jax.jit(function, static_argnames=static, compiler_options=_options(level))
            for level in (0, 1)
        )

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            # Inside a user's jit even a constant is traced.
            nested = checks.is_traced(arguments, keywords, jax.device_put(0))
            if nested or jax.default_backend() != "cpu":
                return plain(*arguments, **keywords)
            brief = any(map(_is_brief, jax.tree.leaves(arguments, _is_brief)))
            return (unoptimised if brief else quick)(*arguments, **keywords)

        return call

    return decorate
