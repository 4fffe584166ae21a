"""The stationary state at epsilon = 1 (section 5.2)."""

import functools
from typing import Any

import jax
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.model import checked, constant_field, is_reciprocal, is_valid
from jaxsparse.model.update import update_of
from jaxsparse.theory import outcomes
from jaxsparse.theory.equilibrium import solver
from jaxsparse.theory.star.plan import SAMPLED


def refusal(model: Model) -> str | None:
    """Why the cavity equations do not hold for this model's update, if they do not."""
    update = update_of(model)
    if update.is_tanh and not update.uses_own_spin:
        return None
    return "the cavity equations hold only for Glauber's rule, at rate=1 and with no self-coupling"


def checked_model(model: Any, caller: str) -> Model:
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


def solve(model: Model, max_steps: int, resolution: int | None, tolerance: Any) -> outcomes.Cycle:
    """The state reached from m0."""
    return _solve(model, solver.checked_resolution(model, resolution), tolerance, max_steps)


@functools.partial(jax.jit, static_argnames="resolution")
def _solve(model: Model, resolution: int, tolerance: Array, max_steps: int) -> outcomes.Cycle:
    state = solver.solve(model, resolution, tolerance, max_steps)
    period = outcomes.period(state.magnetization, state.found)
    status = status_of(model, state)
    return outcomes.Cycle(state.magnetization, state.overlap[0], period, state.found, status)


def status_of(model: Model, state: solver.Equilibrium) -> Status:
    """How the solution of the cavity equation ended."""
    return Status.first(
        outcomes.MESSAGES,
        invalid=~is_valid(model),
        not_converged=~state.converged,
        unresolved=~state.found,
        unstable=state.growth > 1 + solver.margin(),
        replica_symmetry_broken=state.variance_growth > 1 + solver.margin(),
    )
