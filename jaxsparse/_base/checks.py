"""The one way to check arguments.

A concrete value is checked in Python and raises at once. A traced value cannot be, so the same
rule is evaluated in the compiled program and `nan_unless` turns the result into NaN.
"""

import contextlib
import contextvars
import dataclasses
import functools
import math
import operator
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np
from jaxtyping import Array, ArrayLike

T = TypeVar("T")


def working_float() -> np.dtype:
    """The dtype of every computation: float64 if JAX has it enabled, else float32."""
    return jnp.result_type(float)


def rounding_unit() -> float:
    """The rounding unit of the working dtype."""
    return float(np.finfo(working_float()).eps)


def is_traced(*trees: object) -> bool:
    """Whether any leaf is being transformed by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def known(tree: T) -> T | None:
    """The values of a pytree, to size arrays by, or None where `jit` or `vmap` hides them."""
    leaves, structure = jax.tree.flatten(tree)
    values = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in leaves]
    return None if any(x is None for x in values) else jax.tree.unflatten(structure, values)


def describe(value: object) -> str:
    """A value as an error message should show it: short, and without array wrappers."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return f"random keys of shape {value.shape}"
        return np.array2string(np.asarray(value), threshold=8, separator=", ")
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


@dataclasses.dataclass(frozen=True)
class Domain:
    """A closed interval of allowed values. Infinite ends count only if `infinite` is set."""

    low: float = -math.inf
    high: float = math.inf
    infinite: bool = False

    def contains(self, x: Any) -> Any:
        """Elementwise membership, for NumPy and JAX arrays. NaN is never a member."""
        inside = (x >= self.low) & (x <= self.high)
        return inside if self.infinite else inside & (abs(x) < math.inf)

    def __str__(self) -> str:
        if self.low == -math.inf and self.high == math.inf:
            return "a number" if self.infinite else "finite"
        closing = "]" if self.infinite or self.high < math.inf else ")"
        return f"in [{self.low:g}, {self.high:g}{closing}"


FINITE = Domain()
NON_NEGATIVE = Domain(0)
UNIT = Domain(0, 1)
SIGNED_UNIT = Domain(-1, 1)


def real(
    name: str, value: Any, domain: Domain = FINITE, *, ndim: Collection[int] | None = (0,)
) -> Array:
    """Convert to the working float, checking the rank and, if concrete, the domain.

    `ndim=None` allows any rank. A concrete value stays concrete inside `jit`.
    """
    traced = is_traced(value)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; give them values, as with .filled(0)")
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers, got {describe(value)}") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"{name} must be a real number or an array of them, got {describe(value)}")
    if ndim is not None and array.ndim not in ndim:
        wanted = " or ".join("a scalar" if n == 0 else f"a {n}-d array" for n in sorted(ndim))
        hint = "; use jax.vmap to sweep over values" if array.ndim > max(ndim) else ""
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}{hint}")
    if not traced:
        outside = ~domain.contains(array.astype(np.float64))
        if outside.any():
            where = f" at index {np.argwhere(outside)[0].tolist()}" if array.ndim else ""
            raise ValueError(f"{name} must be {domain}, got {array[outside][0]}{where}")
    if traced:
        return jnp.asarray(array, dtype=working_float())
    if _needs_no_conversion(value):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(array.astype(working_float()))


def _needs_no_conversion(value: object) -> bool:
    """Whether a value is an array as `real` makes them, which saves most of its time."""
    if not isinstance(value, jax.Array) or value.dtype != working_float():
        return False
    return not (value.weak_type or value.committed)


def weights(name: str, value: object) -> Array:
    """A table of numbers that are not negative, and not all zero."""
    table = real(name, value, NON_NEGATIVE, ndim=(1,))
    if table.size == 0:
        raise ValueError(f"{name} must not be empty")
    if not is_traced(table) and not np.asarray(table).any():
        raise ValueError(f"{name} must have a positive sum, got a sum of 0")
    return table


def probabilities(name: str, value: object) -> Array:
    """A table of probabilities that sum to one."""
    table = weights(name, value)
    if not is_traced(table):
        total = np.asarray(table, dtype=np.float64).sum()
        if not sums_to_one(total, table.size):
            raise ValueError(f"{name} must sum to 1, got a sum of {total:.9g}; divide by the sum")
    return table


def sums_to_one(total: float, terms: int) -> bool:
    # Wide enough for tables that were once float32, whatever the working dtype is now.
    return abs(total - 1) <= 1e-6 * max(1.0, math.log2(terms))


def integer(name: str, value: Any, minimum: int = 0, maximum: int | None = None) -> int:
    """A whole number that fixes array shapes. Floats such as 1e5 pass if they are whole."""
    if is_traced(value):
        raise TypeError(
            f"{name} fixes array shapes, so it must be a plain integer, not a traced value; "
            "close over it or mark it static"
        )
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {describe(value)}") from None
    if number < minimum or (maximum is not None and number > maximum):
        allowed = f"at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be {allowed}, got {number}")
    return number


def flag(name: str, value: object) -> bool:
    """True or False, and nothing that is merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {describe(value)}")
    return bool(value)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """One of a fixed set of strings."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {listed}, got {describe(value)}")
    return value


def instance(name: str, value: object, kind: type[T], wanted: str | None = None) -> T:
    """An instance of `kind`, which the message calls `wanted`."""
    if not isinstance(value, kind):
        wanted = wanted or f"a jaxsparse.{kind.__name__}"
        raise TypeError(f"{name} must be {wanted}, got {describe(value)}")
    return value


def random_key(value: object) -> Array:
    """One typed random key, from `jax.random.key` or the older `jax.random.PRNGKey`.

    A concrete key stays concrete inside `jit`.
    """
    if isinstance(value, jax.Array | np.ndarray):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            if value.shape == ():
                return value  # type: ignore[return-value]
        elif value.dtype == np.uint32 and value.shape in ((2,), (4,)):
            # An older key does not name its generator: two words are Threefry's, four an rbg's.
            default = jax.config.values["jax_default_prng_impl"]
            impl = "threefry2x32" if value.size == 2 else default if "rbg" in default else "rbg"
            with jax.ensure_compile_time_eval():
                return jax.random.wrap_key_data(jax.device_put(value), impl=impl)
    raise TypeError(f"key must be one random key, such as jax.random.key(0), got {describe(value)}")


def nan_unless(tree: T, valid: ArrayLike) -> T:
    """Turn every float leaf, and its derivatives, into NaN unless `valid`."""
    # 0 / 0 and not `where`, which JAX cannot vmap over an explicitly sharded axis.
    one = jnp.asarray(valid).astype(working_float())
    factor = one / one

    def spoil(leaf: Array) -> Array:
        dtype = jnp.result_type(leaf)
        return leaf * factor.astype(dtype) if jnp.issubdtype(dtype, jnp.inexact) else leaf

    return jax.tree.map(spoil, tree)


def clipped(x: Array, low: ArrayLike | None = None, high: ArrayLike | None = None) -> Array:
    """`x` moved into [low, high], with its derivatives left alone. This undoes rounding."""
    return x + jax.lax.stop_gradient(jnp.clip(x, low, high) - x)


@jax.custom_jvp
def pinned(x: Array) -> Array:
    """Zeros, to add to a result that holds only while `x` keeps its value.

    A derivative is NaN if it moves `x`, and is otherwise untouched.
    """
    return jnp.zeros_like(x)


@pinned.defjvp
def _pinned_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # This is not linear, and a custom solve is the public way to choose a transpose freely.
    def spoil(_: object, change: Array) -> Array:
        return jnp.where(change == 0, jnp.zeros_like(change), jnp.nan)

    return pinned(*primals), jax.lax.custom_linear_solve(lambda t: t, tangents[0], spoil, spoil)


def constant(tree: T, message: str) -> T:
    """The same values, which raise a `TypeError` with `message` if they are differentiated."""

    def guard(leaf: Array) -> Array:
        is_real = is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return _refusing(message, leaf) if is_real else leaf

    return jax.tree.map(guard, tree) if is_traced(tree) else tree


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, x: Array) -> Array:
    return x


@_refusing.defjvp
def _refuse(message: str, primals: tuple, tangents: tuple) -> NoReturn:
    raise TypeError(message)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the first line outside this package and JAX."""
    package, frame, level = os.path.dirname(os.path.dirname(__file__)), sys._getframe(), 1
    others = (*eqx.__path__, *jax.__path__, *jaxtyping.__path__)
    inside = tuple(x + os.sep for x in (package, *others))
    while frame.f_back and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


_fixed_sizes_accepted = contextvars.ContextVar("fixed_sizes_accepted", default=False)


def warn_of_fixed_size(limit: str, remedy: str) -> None:
    """Say that an array's size cannot follow a value that `jit` or `vmap` hides."""
    if not _fixed_sizes_accepted.get():
        warn(f"{limit}, which a sampler or an optimiser takes for a wall. {remedy}.")


@contextlib.contextmanager
def fixed_sizes_accepted() -> Iterator[None]:
    """Silence `warn_of_fixed_size`, for a caller that reports such a wall itself."""
    token = _fixed_sizes_accepted.set(True)
    try:
        yield
    finally:
        _fixed_sizes_accepted.reset(token)
