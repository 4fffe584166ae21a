"""Try a user's rule on the fields that a model can give it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.degrees import DegreeLaw
from jaxsparse.model.update import Update

_MOST_POINTS = 33

_FAULTS = (
    "must return a probability in [0, 1], but gives {up:.6g}",
    "declares uses_own_spin = False, but gives {up:.6g}, and another value for the other spin,",
    "declares symmetric = True, but gives {up:.6g}, and not 1 minus that for the reversed spin and "
    "field,",
)


def _spread(count: int) -> np.ndarray:
    """Up to `_MOST_POINTS` of the numbers below `count`, including the first few and the last."""
    return (
        np.unique(np.geomspace(1, count, _MOST_POINTS).round().astype(int) - 1)
        if count > _MOST_POINTS
        else np.arange(count)
    )


@jax.jit
def trials(
    update: Update, degrees: DegreeLaw, bonds: BondLaw, scale: Array, theta: Array
) -> tuple[Bool[Array, "3 trial"], Float[Array, "4 trial"]]:
    """Which of `_FAULTS` each trial shows, and its spin, field, degree and outcome.

    A trial is a node whose inputs have one bond, and of which some share is up.
    """
    update, degrees, bonds, scale, theta = jax.lax.stop_gradient(
        (update, degrees, bonds, scale, theta)
    )
    values = bonds.atoms()[0]
    values = jnp.sort(abs(values))[_spread(values.size)]
    if bonds.blur is not None:
        values = jnp.concatenate([values, values + 3 * bonds.blur])
    thetas = jnp.stack([theta.min(), theta.max()]) if theta.size else jnp.zeros(1)
    ks = degrees.k_min + _spread(degrees.k_max - degrees.k_min + 1)
    shares = np.linspace(0, 1, min(degrees.k_max + 1, _MOST_POINTS))
    axes = (jnp.asarray(x, float) for x in ([-1, 1], thetas, values, ks, shares))
    spin, theta, value, k, share = (x.ravel() for x in jnp.meshgrid(*axes))
    inputs = (2 * jnp.round(share * k) - k) * value * scale
    spin, field, k = update._rule_arguments(spin, theta, inputs, k, None)

    def up(spin: Array, field: Array) -> Array:
        outcome = update.rule.up(spin, field, k, update.beta)
        return jnp.broadcast_to(outcome, field.shape).astype(field.dtype)

    outcome, slack = up(spin, field), 64 * checks.rounding_unit()
    faults = jnp.stack(
        [
            ~((outcome >= -slack) & (outcome <= 1 + slack)),
            (abs(up(-spin, field) - outcome) > slack) & (not update.rule.uses_own_spin),
            (abs(up(-spin, -field) + outcome - 1) > slack) & update.rule.symmetric,
        ]
    )
    occurs = degrees.pmf()[k.astype(int)] > 0
    return faults & occurs[None, :], jnp.stack([spin, field, k, outcome])


def require_sound(rule_name: str, faults: Any, cases: Any) -> None:
    """Raise for the first fault that `trials` found."""
    for fault, trial in np.argwhere(np.asarray(faults))[:1]:
        spin, field, degree, up = np.asarray(cases)[:, trial]
        raise ValueError(
            f"the rule {rule_name} {_FAULTS[fault].format(up=up)} at spin={spin:+g}, "
            f"field={field:.6g} and degree={degree:g}"
        )
