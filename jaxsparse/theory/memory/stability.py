"""Transitions at any epsilon, from the finite-memory closure linearised at its symmetric state."""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxsparse._base import checks, roots
from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.asymmetric import maps
from jaxsparse.theory.criterion import Criterion
from jaxsparse.theory.equilibrium.stability import CavitySlope
from jaxsparse.theory.memory import ensemble, stationary
from jaxsparse.theory.memory.ensemble import Closure
from jaxsparse.theory.memory.windows import State


class ClosureEigenvalue(Criterion):
    """The leading eigenvalue of one step, on perturbations that are odd under a spin flip.

    Reversing every bond, and the spins at odd times, leaves the dynamics alone and negates that
    eigenvalue. So the oscillating transition is the ferromagnetic one of the reversed bonds.
    """

    closure: Closure = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    exact: ClassVar[bool] = False

    def excess(self, model: Model) -> tuple[Array, Array]:
        def leading() -> tuple[Array, Array]:
            value, _, _, converged = _mode(self._ferromagnet(model), self.closure, self.max_steps)
            return value - 1, converged

        pull = model.bonds._sign_bias() * model.bonds._unit
        if not update_of(model).is_tanh:  # Another rule may go against its field.
            pull = maps.slope_of_F(model, maps.plan_F(model))
        return jax.lax.cond(self.sign * pull > 0, leading, lambda: (-jnp.ones(()), jnp.array(True)))

    def largest_beta(self, model: Model) -> Any:
        # Locked clusters relax at a rate near exp(-2 beta J / c), so an eigenvalue tends to 1
        # on cooling. Stop while its side of 1 can still be told.
        coupling = abs(model.bonds._unit) * coupling_scale(model)
        return -math.log(checks.rounding_unit()) / 6 / jnp.where(coupling > 0, coupling, 1)

    def search_options(self, model: Model, name: str) -> dict[str, Any]:
        # Symmetry can first help order and then hinder it, so epsilon may have two roots.
        return {
            "points": 3 if name == "eta" else 9,
            "exhaustive": name == "epsilon",
            "noise": checks.rounding_unit() ** 0.5,
        }

    def differentiable(self, root: roots.Root, name: str, model: Model) -> Array:
        x = root.x

        def residual(unknowns: tuple[State, State, Array], model: Model) -> tuple:
            state, vector, x = unknowns
            critical = self._ferromagnet(model.replace(**{name: x}))
            moved, image = _linearised(critical, self.closure, state, vector)
            misses = jax.tree.map(jnp.subtract, (moved, image), (state, vector))
            return *misses, (1 - jnp.sum(ravel_pytree(vector)[0] ** 2)) / 2

        critical = jax.lax.stop_gradient(self._ferromagnet(model.replace(**{name: x})))
        _, state, vector, _ = _mode(critical, self.closure, self.max_steps)
        return roots.implicit(residual, (state, vector, x), model)[2]

    def preempted(self, model: Model) -> Array:
        # The closure cannot see a spin glass, but at epsilon = 1 the cavity method can.
        has_cavity = (model.epsilon == 1) & update_of(model).is_tanh
        return has_cavity & CavitySlope(self.transition).preempted(model)

    def _ferromagnet(self, model: Model) -> Model:
        return model.replace(J=self.sign * model.bonds._unit, m0=0.0, theta=0.0)


def _linearised(model: Model, closure: Closure, state: State, change: State) -> tuple[State, State]:
    """One step of a symmetric state, and of an odd perturbation of it."""
    step = functools.partial(ensemble.step, model, closure)
    moved, image = jax.jvp(step, (stationary.even_part(state),), (stationary.odd_part(change),))
    return stationary.even_part(moved), stationary.odd_part(image)


@functools.partial(jax.jit, static_argnames=("closure", "max_steps"))
def _mode(model: Model, closure: Closure, max_steps: int) -> tuple[Array, State, State, Array]:
    """The leading eigenvalue, the symmetric state, the eigenvector, and whether all converged."""
    start = ensemble.initial_state(model, closure)
    state, converged = roots.fixed_point(
        lambda state: stationary.even_part(ensemble.step(model, closure, state)),
        start,
        tolerance=stationary.tolerance(start),
        max_steps=max_steps,
        positive=True,
    )
    value, vector, decided, _ = roots.rightmost_eigenpair(
        lambda change: _linearised(model, closure, state, change)[1],
        stationary.magnetizing_change(model, closure),
        tolerance=checks.rounding_unit() ** 0.7,
    )
    return value, state, vector, converged & decided
