"""The interval in which to search for each parameter."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks
from jaxsparse.model.degrees import Poisson
from jaxsparse.model.model import Model, coupling_scale, locate, parameter

Bracket = tuple[Array, Array] | None

_FARTHEST = 1e6
"""Stands for infinity, in units of the scale, where a parameter must be finite."""
_STEEPEST_POWER = 100.0
_DEGREE_SCALE = 4.0


class Interval(NamedTuple):
    """The arguments of the same names for `roots.find_root`."""

    low: Any
    high: Any
    scale: Any


def scalar_domain(model: Model, name: str) -> checks.Domain:
    """The domain of a parameter that is one number."""
    value, domain = parameter(model, name)
    if value.ndim and name != "theta":
        raise ValueError(
            f"{name!r} is a table, and a search can vary only single numbers; "
            "use jax.vmap or jax.grad over a function that builds the model"
        )
    return domain


def checked_bracket(model: Model, name: str, bracket: Any, *, in_field: bool = False) -> Bracket:
    """Check the searched parameter, and the user's interval for it if there is one.

    `in_field` is for a transition that does not start from the paramagnet.
    """
    domain = scalar_domain(model, name)
    if name == "m0" or (name == "theta" and not in_field):
        raise ValueError(
            f"there is no critical value of {name!r}: the paramagnet exists only at theta=0, "
            "whatever m0 is. For the field at which a branch ends, use spinodal"
        )
    if bracket is None and _owner(model, name) == "rule":
        # Its domain may have been found by trial, which compiled code cannot repeat.
        bracket = max(domain.low, -_FARTHEST), min(domain.high, _FARTHEST)
    if bracket is None:
        return None
    what = f"each end of a bracket for {name}"
    low, high = (checks.real(what, end, domain) for end in ends_of(bracket))
    if not checks.is_traced(low, high) and not float(low) < float(high):
        raise ValueError(f"bracket must have low < high, got ({low}, {high})")
    return low, high


def ends_of(bracket: Any) -> tuple[ArrayLike, ArrayLike]:
    """The two entries of a user's bracket."""
    try:
        first, last = bracket
    except (TypeError, ValueError):
        raise TypeError(
            f"bracket must be a pair (low, high), got {checks.describe(bracket)}"
        ) from None
    return first, last


def with_fixed_table(model: Model) -> Model:
    """The model with any Poisson table fixed at its size, to which a search then keeps."""
    if isinstance(model.degrees, Poisson):
        return model.replace(degrees=model.degrees._replace(k_max=model.degrees.k_max))
    return model


def is_valid_bracket(model: Model, name: str, bracket: Bracket) -> Any:
    """The traced form of `checked_bracket`, which also holds c to its Poisson table."""
    if bracket is None:
        return True
    domain = _domain(model, name)
    return domain.contains(bracket[0]) & domain.contains(bracket[1]) & (bracket[0] < bracket[1])


def _owner(model: Model, name: str) -> str:
    """The part that holds a parameter, or "model"."""
    return "model" if hasattr(model, name) else locate(model, name)[0]


def _domain(model: Model, name: str) -> checks.Domain:
    if _owner(model, name) == "degrees" and locate(model, name)[1] == "c":
        return checks.Domain(0, model.degrees._largest_c())
    return parameter(model, name)[1]


def interval(model: Model, name: str, bracket: Bracket) -> Interval:
    """The bracket or else the whole domain, with the size at which the parameter matters."""
    domain, scale = _domain(model, name), _scale(model, name)
    if bracket is not None:
        return Interval(*bracket, scale)
    if domain.infinite or domain.high < math.inf:
        return Interval(domain.low, domain.high, scale)
    high = _STEEPEST_POWER if _owner(model, name) == "degrees" else _FARTHEST * scale
    return Interval(jnp.maximum(domain.low, -high), high, scale)


def _scale(model: Model, name: str) -> Any:
    if name in ("eta", "epsilon", "rate"):
        return None
    if _owner(model, name) in ("degrees", "rule"):
        return _DEGREE_SCALE if _owner(model, name) == "degrees" else 1.0
    inputs = model.degrees.mean_degree * coupling_scale(model)
    if name == "beta":
        scale = 1 / (inputs * model.bonds.typical())
    elif name in ("theta", "self_coupling"):
        scale = 1 / model.beta + inputs * model.bonds.typical()
    else:
        scale = 1 / (inputs * model.beta) + model.replace(**{name: 0.0}).bonds.typical()
    return jnp.where((scale > 0) & (scale < jnp.inf), scale, 1)
