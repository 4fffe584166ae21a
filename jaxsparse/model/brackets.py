"""The interval in which to search for each parameter."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks
from jaxsparse._base.arrays import on_device
from jaxsparse._base.roots import scalar
from jaxsparse.model.model import Model
from jaxsparse.model.varying import natural_size, parameter_named

Bracket = tuple[Array, Array] | None

_FARTHEST = 1e6
"""Stands for infinity, in units of the scale, where a parameter must be finite."""
_STEEPEST_POWER = 100.0
"""An exponent at which a power law has all its weight on one degree."""


class Interval(NamedTuple):
    """The arguments of the same names for `roots.find_root`."""

    low: Array
    high: Array
    scale: Array | float | None

    def squeezed(self, x: ArrayLike) -> Array:
        """The coordinate in which a search is even."""
        return scalar.squeezed(jnp.asarray(x, float), self.scale)

    def unsqueezed(self, position: Array) -> Array:
        """The inverse of `squeezed`."""
        return scalar.unsqueezed(position, self.scale)


def scalar_domain(model: Model, name: str) -> checks.Domain:
    """The domain of a parameter that is one number."""
    parameter = parameter_named(model, name)
    # One number may take the place of a field for each node.
    if parameter.value.ndim and parameter.role != "field":
        raise ValueError(
            f"{name!r} is a table, and a search can vary only single numbers; "
            "pass a function that builds the model from one number"
        )
    return parameter.domain


def checked_bracket(model: Model, name: str, bracket: object, *, in_field: bool = False) -> Bracket:
    """Check the searched parameter, and the user's interval for it if there is one.

    `in_field` is for a transition that does not start from the paramagnet.
    """
    domain, parameter = scalar_domain(model, name), parameter_named(model, name)
    if parameter.role == "magnetization":
        raise ValueError(
            f"there is no critical value of {name!r}, which only says where the dynamics starts. "
            "The unstable states from branches are the thresholds between starts"
        )
    if parameter.role == "field" and parameter.field == "theta" and not in_field:
        raise ValueError(
            f"there is no critical value of {name!r}: the paramagnet exists only without a field. "
            'For the field at which a branch ends, use spinodal or transition="stability"'
        )
    if bracket is None and parameter.owner == "rule":
        # Its domain may have been found by trial, which compiled code cannot repeat.
        bracket = max(domain.low, -_FARTHEST), min(domain.high, _FARTHEST)
    if bracket is None:
        return None
    what = f"each end of a bracket for {name}"
    low, high = (checks.real(what, end, domain) for end in ends_of(bracket))
    if not checks.is_traced(low, high) and not float(low) < float(high):
        raise ValueError(f"bracket must have low < high, got ({low}, {high})")
    return low, high


def ends_of(bracket: object) -> tuple[ArrayLike, ArrayLike]:
    """The two entries of a user's bracket."""
    try:
        first, last = bracket  # type: ignore[misc]
    except (TypeError, ValueError):
        raise TypeError(
            f"bracket must be a pair (low, high), got {checks.describe(bracket)}"
        ) from None
    return first, last  # type: ignore[has-type]


def is_bounded(model: Model, name: str, bracket: Bracket) -> bool:
    """Whether a known bracket, or else the domain, has two ends that a figure could show."""
    domain = parameter_named(model, name).domain
    ends = bracket or (domain.low, domain.high)
    return all(abs(float(end)) < _FARTHEST for end in ends)


def is_valid_bracket(model: Model, name: str, bracket: Bracket) -> ArrayLike:
    """The traced form of `checked_bracket`, which also holds c to its Poisson table."""
    if bracket is None:
        return True
    domain, (low, high) = parameter_named(model, name).reachable_domain, bracket
    return domain.contains(low) & domain.contains(high) & (low < high)


def interval(model: Model, name: str, bracket: Bracket) -> Interval:
    """The bracket or else the whole domain, with the size at which the parameter matters."""
    parameter = parameter_named(model, name)
    domain = parameter.reachable_domain
    # A rule's probability, such as that of an infection, often matters most when it is small.
    is_even = parameter.role in ("bias", "probability", "share") and parameter.owner != "rule"
    scale = None if is_even else natural_size(model, name)
    if bracket is not None:
        return Interval(*bracket, scale)
    if scale is None or domain.infinite or domain.high < math.inf:
        return Interval(on_device(domain.low), on_device(domain.high), scale)
    high = _STEEPEST_POWER if parameter.role == "exponent" else _FARTHEST * scale
    return Interval(jnp.maximum(domain.low, -high), jnp.asarray(high, float), scale)
