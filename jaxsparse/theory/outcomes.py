"""What the searches for a stationary state share: how they can end, and when they give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsparse._base import checks
from jaxsparse._base.records import Status

MAX_STEPS = 20_000

MESSAGES = {
    "converged": "a stable stationary state was reached",
    "unstable": (
        "the start lies on an unstable state, which the least disturbance leaves; "
        "use a non-zero m0 to reach the stable one"
    ),
    "replica_symmetry_broken": (
        "replica symmetry is unstable here (a glassy phase), so the values are only "
        "approximate; compare with simulate"
    ),
    "not_converged": (
        "the iteration did not converge to a state of period 1 or 2, as happens very near a "
        "transition, in a glassy phase or where populations oscillate; raise max_steps, or follow "
        "the dynamics with evolve"
    ),
    "unresolved": (
        "the grid does not resolve the fields at this beta; raise the resolution (of "
        "cavity_fields or stationary at epsilon=1, of the bond law at epsilon=0), or lower beta"
    ),
    "frozen": (
        "the closure has a mode that neither grows nor decays, as it does when spins freeze, so "
        "the state depends on the whole history; follow it with evolve, or lower beta"
    ),
    "invalid": "a traced parameter is outside its domain, or a traced Poisson c outran its k_max",
    "several_states": (
        "there are several stable states and the choice is open: this is one of them, but the "
        "dynamics from this m0 may reach another; m0=1 and m0=-1 give the extreme ones, and "
        "simulate shows which is reached"
    ),
    "low_temperature": (
        "this is the low-temperature equilibrium; the dynamics freezes at this beta, in a state "
        "that depends on m0, and need not reach it; follow the dynamics with simulate"
    ),
}


class Cycle(NamedTuple):
    """What a solver found, failures included. The magnetization is at even, then odd times."""

    magnetization: Float[Array, "2"]
    overlap: Float[Array, ""]
    period: Int[Array, ""]
    found: Bool[Array, ""]
    status: Status
    sites: Float[Array, " size"] | None = None
    stable: Bool[Array, ""] | None = None
    """None if only the status "converged" is stable."""
    populations: Float[Array, " population"] | None = None


def checked_steps(max_steps: object) -> int:
    """A limit on iterations."""
    return checks.integer("max_steps", max_steps, 1, 10**9)


def period(
    cycle: Float[Array, "2 *population"], found: Array, error: ArrayLike | None = None
) -> Int[Array, "*population"]:
    """2 if the magnetization alternates by more than its error, else 1; 0 without a state."""
    error = checks.rounding_unit() ** 0.4 if error is None else error
    return jnp.where(found, jnp.where(abs(cycle[0] - cycle[1]) > error, 2, 1), 0)
