"""Check that a rule is what it declares, on the fields that an ensemble can give it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks
from jaxsparse.model.ensemble import Ensemble

_MOST_POINTS = 33
"""The most bonds, degrees and shares of inputs to try."""
_NOISE_WIDTHS = 3
"""How far out a blurred bond is tried."""

_FAULTS = (
    "must return a probability in [0, 1], but gives {up:.6g}",
    "declares uses_own_spin = False, but gives {up:.6g}, and another value for the other spin,",
    "declares symmetric = True, but gives {up:.6g}, and not 1 minus that for the reversed spin and "
    "field,",
)

_MISCOUNTS = (
    "every coupling must be +1, but not all bonds are 1: use PlusMinus(1.0) and normalize=False",
    "every coupling must be +1, but they are divided by the mean degree: pass normalize=False",
    "its field must come from the inputs alone, but theta is not 0",
    "its field must come from the inputs alone, but self_coupling is not 0",
)


def _spread(count: int) -> np.ndarray:
    """Up to `_MOST_POINTS` of the numbers below `count`, including the first few and the last."""
    if count <= _MOST_POINTS:
        return np.arange(count)
    return np.unique(np.geomspace(1, count, _MOST_POINTS).round().astype(int) - 1)


def _bond_sizes(ensemble: Ensemble, target: int) -> Array:
    """A choice of the |bonds| into one type."""
    laws = [kind.bonds for kind in ensemble.kinds_into(target)]
    sizes = [abs(law.atoms()[0]) for law in laws]
    blurred = zip(sizes, (law.blur for law in laws), strict=True)
    sizes += [size + _NOISE_WIDTHS * blur for size, blur in blurred if blur is not None]
    ordered = jnp.sort(jnp.concatenate(sizes)) if sizes else jnp.zeros(1)
    return ordered[_spread(ordered.size)]


def _cases(ensemble: Ensemble, index: int) -> Float[Array, "5 trial"]:
    """For one type: each trial's spin, theta, summed bonds and degree, and that degree's p(k)."""
    degrees = ensemble.types[index].degrees
    theta = ensemble.theta[..., index]
    thetas = jnp.stack([theta.min(), theta.max()]) if theta.size else jnp.zeros(1)
    ks = degrees.k_min + _spread(degrees.k_max - degrees.k_min + 1)
    shares_up = np.linspace(0, 1, min(degrees.k_max + 1, _MOST_POINTS))
    axes = [-1, 1], thetas, _bond_sizes(ensemble, index), ks, shares_up
    grid = jnp.meshgrid(*(jnp.asarray(axis, float) for axis in axes))
    spin, theta, bond, k, share_up = (x.ravel() for x in grid)
    summed = (2 * jnp.round(share_up * k) - k) * bond
    return jnp.stack([spin, theta, summed, k, degrees.pmf()[k.astype(int)]])


@jax.jit
def trials(ensemble: Ensemble) -> tuple[Bool[Array, "3 trial"], Float[Array, "4 trial"]]:
    """Which of `_FAULTS` each trial shows, and its spin, field, degree and outcome.

    A trial is a node whose inputs have one bond, and of which some share is up.
    """
    ensemble = jax.lax.stop_gradient(ensemble)
    update = ensemble.update
    cases = jnp.concatenate([_cases(ensemble, index) for index in range(ensemble.count)], axis=1)
    spin, theta, summed, k, weight = cases
    spin, field, k = update.rule_arguments(spin, theta, summed * ensemble.coupling_scale, k, None)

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
    return faults & (weight > 0)[None, :], jnp.stack([spin, field, k, outcome])


def require_sound(ensemble: Ensemble) -> None:
    """Raise for the first fault that `trials` finds in an ensemble whose values are known."""
    with jax.ensure_compile_time_eval():
        faults, cases = map(np.asarray, trials(ensemble))
    for fault, trial in np.argwhere(faults)[:1]:
        spin, field, degree, up = cases[:, trial]
        raise ValueError(
            f"the rule {type(ensemble.update.rule).__name__} {_FAULTS[fault].format(up=up)} at "
            f"spin={spin:+g}, field={field:.6g} and degree={degree:g}"
        )


def is_one(couplings: Array) -> Bool[Array, "..."]:
    """Whether each coupling is 1, to within the rounding of a bond divided by c."""
    return abs(couplings - 1) <= 8 * checks.rounding_unit()


@jax.jit
def miscounts(ensemble: Ensemble) -> Bool[Array, "4"]:
    """Which of `_MISCOUNTS` keep the field from being (inputs that are up) - (those down)."""
    ensemble = jax.lax.stop_gradient(ensemble)
    scale, no = ensemble.coupling_scale, jnp.array(False)
    wrong_bonds = wrong_couplings = no
    for kind in ensemble.kinds:
        values, probabilities = kind.bonds.atoms()
        is_blurred = no if kind.bonds.blur is None else kind.bonds.blur != 0
        wrong_bonds |= is_blurred | jnp.any((probabilities != 0) & ~is_one(values))
        wrong_couplings |= is_blurred | jnp.any((probabilities != 0) & ~is_one(values * scale))
    own = ensemble.update.self_coupling
    has_own = no if own is None else jnp.any(own != 0)
    has_field = jnp.any(ensemble.theta != 0)
    return jnp.stack([wrong_couplings & wrong_bonds, wrong_couplings, has_field, has_own])


def counting_error(rule_name: str, fault: str) -> ValueError:
    return ValueError(f"the rule {rule_name} counts its inputs, so {fault}")


def require_counted(rule_name: str, ensemble: Ensemble) -> None:
    """Raise for the first of `miscounts`, in an ensemble whose values are known."""
    with jax.ensure_compile_time_eval():
        faults = np.asarray(miscounts(ensemble))
    if faults.any():
        raise counting_error(rule_name, _MISCOUNTS[faults.argmax()])
