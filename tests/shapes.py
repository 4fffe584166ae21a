"""Run the shape annotations, as `make test-all` does through `pytest --jaxtyping-packages`.

mypy checks the other annotations. A general checker would also refuse the bad arguments whose error
messages the tests compare. Here NumPy arrays and numbers pass for JAX arrays, as they do in JAX.
"""

import functools
import inspect
import types
import typing
from collections.abc import Sequence

import jaxtyping
import numpy as np

mismatches = []
"""Collected, not raised, so that no `except` can hide one. conftest.py fails the test."""


def is_array(annotation):
    return inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray)


def has_shapes(annotation):
    return is_array(annotation) or any(map(has_shapes, typing.get_args(annotation)))


@functools.cache
def of_any_library(annotation):
    return annotation.dtype[typing.Any, annotation.dim_str]


def matches(value, annotation):
    origin, parts = typing.get_origin(annotation), typing.get_args(annotation)
    if is_array(annotation):
        value = np.asarray(value) if isinstance(value, int | float) else value
        try:
            return hasattr(value, "shape") and isinstance(value, of_any_library(annotation))
        except jaxtyping.AnnotationError:
            return False  # An axis such as "steps+1" names an argument as "{steps}+1".
    if origin in (typing.Union, types.UnionType):
        return any(matches(value, part) for part in parts)
    if origin is dict:
        return isinstance(value, dict) and all(matches(x, parts[1]) for x in value.values())
    if origin is tuple and ... not in parts:
        fitting = isinstance(value, Sequence) and len(value) == len(parts)
        return fitting and all(map(matches, value, parts))
    if origin in (tuple, list, Sequence):
        return isinstance(value, Sequence) and all(matches(x, parts[0]) for x in value)
    # In a union, the other classes must not match every array.
    plain = inspect.isclass(annotation) and annotation is not typing.Any
    return isinstance(value, annotation) if plain and not typing.is_typeddict(annotation) else True


def check(function):
    """The type checker that jaxtyping applies to each function's arguments and result."""
    shaped = {name: kind for name, kind in function.__annotations__.items() if has_shapes(kind)}
    if not shaped:
        return function
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checked(*args, **kwargs):
        values = signature.bind(*args, **kwargs).arguments
        values["return"] = function(*args, **kwargs)
        for name, kind in shaped.items():
            if name in values and not matches(values[name], kind):
                found = {x: describe(values[x]) for x in shaped if x in values}
                where = f"{function.__module__}.{function.__qualname__}"
                mismatches.append(f"{where}: {name} is not {kind}, among {found}")
        return values["return"]

    # Warnings point at the first line outside the package, which must not be this wrapper.
    checked.__code__ = checked.__code__.replace(co_filename=inspect.getfile(function))
    return checked


def describe(value):
    if isinstance(value, tuple | list):
        return [describe(part) for part in value]
    return f"{value.dtype}{list(value.shape)}" if hasattr(value, "dtype") else type(value).__name__
