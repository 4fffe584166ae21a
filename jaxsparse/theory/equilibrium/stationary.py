"""The stationary state at epsilon = 1 (section 5.2)."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks, programs
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.checking import checked, is_valid
from jaxsparse.model.fields import constant_field
from jaxsparse.model.rules import reduced_field
from jaxsparse.model.traits import is_reciprocal
from jaxsparse.model.update import update_of
from jaxsparse.theory import one_type, outcomes
from jaxsparse.theory.equilibrium import links, solver
from jaxsparse.theory.one_type import degree_law
from jaxsparse.theory.star.plan import SAMPLED

_LONGEST_WAIT = 1e9
"""Steps. A spin flips against one link about once in exp(2 beta J / c)."""
_FAIR_SHARE = 0.01


def refusal(model: Model) -> str | None:
    """Why the cavity equations do not hold for this model, if they do not."""
    if reason := one_type.refusal(model, "the cavity equations"):
        return reason
    update = update_of(model)
    if update.is_tanh and not update.uses_own_spin:
        return None
    return "the cavity equations hold only for Glauber's rule, at rate=1 and with no self-coupling"


def checked_model(model: Model, caller: str) -> Model:
    """The model of a public function that holds only at epsilon = 1, in a constant field."""
    model = checked(model)
    if not is_reciprocal(model):
        raise ValueError(
            f"{caller} holds only for epsilon=1, given as a plain Python number, got "
            f"epsilon={checks.describe(model.epsilon)}; use model.replace(epsilon=1)"
        )
    constant_field(model, caller)
    if reason := refusal(model):
        raise ValueError(f"{caller} does not hold here: {reason}. {SAMPLED}")
    return model


def solve(
    model: Model, max_steps: int, resolution: int | None, tolerance: ArrayLike
) -> outcomes.Cycle:
    """The equilibrium that m0 leads to."""
    return _solve(model, solver.checked_resolution(model, resolution), tolerance, max_steps)


@programs.program("resolution")
def _solve(model: Model, resolution: int, tolerance: ArrayLike, max_steps: int) -> outcomes.Cycle:
    state = solver.solve(model, resolution, tolerance, max_steps)
    return cycle_of(model, state, resolution, tolerance)


def cycle_of(
    model: Model, state: solver.Equilibrium, resolution: int, tolerance: ArrayLike
) -> outcomes.Cycle:
    """The solution's moments, with their derivatives, and how the search for it ended."""
    status = Status.first(
        outcomes.MESSAGES,
        invalid=~is_valid(model),
        not_converged=~state.converged,
        unresolved=~state.found,
        unstable=state.growth > 1 + solver.margin(),
        replica_symmetry_broken=state.replica_growth[0] > 1 + solver.margin(),
        low_temperature=_freezes(jax.lax.stop_gradient(model)),
        several_states=state.open_choice,
    )
    moments = solver.moments(model, state, resolution, tolerance)
    period = outcomes.period(state.moments[:, 0], state.found)
    stable = is_stable(state)
    return outcomes.Cycle(moments[:, 0], moments[0, 1], period, state.found, status, stable=stable)


def is_stable(state: solver.Equilibrium) -> Array:
    """Whether a solution was found, and no disturbance or difference of replicas grows."""
    return state.found & (jnp.maximum(state.growth, state.replica_growth[0]) <= 1 + solver.margin())


def _freezes(model: Model) -> Array:
    """Whether a spin practically never flips against a link, for a fair share of the links."""
    couplings, weights = links.bond_nodes(model, model.beta)
    rigid = 2 * abs(reduced_field(model.beta, couplings)) > math.log(_LONGEST_WAIT)
    return (jnp.where(rigid, weights, 0).sum() > _FAIR_SHARE) & (degree_law(model).mean_degree > 0)
