"""`jax.jit` for the large solvers, whose first call is nearly all compiling."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jaxlib.version

from jaxsparse._base import checks

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OPTIONS: dict[str, dict[str, object]] = {
    # The older generator of CPU code compiles faster. Later releases no longer have it.
    "0.10": {"xla_cpu_use_fusion_emitters": False},
    "0.12": {},
}
"""For each release of jaxlib that has been measured. An unknown option would be an error."""
_QUICK, _UNOPTIMISED = 1, 0
"""Levels of optimisation. The first runs as fast as the default, and the second a fifth as fast."""


def _is_brief(node: object) -> bool:
    return getattr(node, "brief", False) is True


def program(
    *static: str, brief: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A decorator like `jax.jit`, with these arguments static, that is quicker to compile.

    `brief` says that the work is too little for optimised code to pay. So does a static field of
    that name in a part of an argument. JAX takes options for the compiler only at the top level, so
    within a transformation this is plain `jit`.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        plain = jax.jit(function, static_argnames=static)
        options = _OPTIONS.get(".".join(jaxlib.version.__version__.split(".")[:2]))
        if options is None:
            return plain
        at_level = {
            level: jax.jit(
                function,
                static_argnames=static,
                compiler_options={**options, "xla_backend_optimization_level": level},
            )
            for level in (_QUICK, _UNOPTIMISED)
        }

        @functools.wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            # Inside a user's jit even a constant is traced.
            nested = checks.is_traced(arguments, keywords, jax.device_put(0))
            if nested or jax.default_backend() != "cpu":
                return plain(*arguments, **keywords)
            is_brief = brief or any(map(_is_brief, jax.tree.leaves(arguments, _is_brief)))
            return at_level[_UNOPTIMISED if is_brief else _QUICK](*arguments, **keywords)

        return call

    return decorate
