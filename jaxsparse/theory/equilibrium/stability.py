"""Transitions at epsilon = 1, from the cavity map (section 5.2)."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse._base import checks, roots
from jaxsparse.model import Model
from jaxsparse.model.brackets import Interval
from jaxsparse.model.dials import Dial
from jaxsparse.theory.criterion import MESSAGES, Criterion
from jaxsparse.theory.equilibrium import derivatives, solver, stationary
from jaxsparse.theory.equilibrium.grid import largest_beta
from jaxsparse.theory.equilibrium.links import paramagnet_growth
from jaxsparse.theory.one_type import bond_law

_SCAN_POINTS = 17


class CavitySlope(Criterion):
    """The cavity map linearised at the paramagnet: B <tanh> = ±1, or B <tanh^2> = 1."""

    def excess(self, model: Model) -> Array:
        mean, variance = paramagnet_growth(model)
        return (variance if self.transition == "spin_glass" else self.sign * mean) - 1

    def preempted(self, model: Model) -> Array:
        mean, variance = paramagnet_growth(model)
        rival = abs(mean) if self.transition == "spin_glass" else variance
        return rival > 1 + 1000 * checks.rounding_unit()

    def continuous(self, model: Model) -> Array:
        # Beyond the linear term, the equations for <tanh(beta h)> and <tanh^2(beta h)> have only
        # terms that oppose the order, as long as no rival order pre-empts it.
        return jnp.array(True)

    def is_cheap(self, model: Model) -> bool:
        return True


class ReplicaGrowth(Criterion):
    """The de Almeida-Thouless line: two replicas of the state from `cavity_fields` drift apart.

    The mean square difference D between their cavity fields obeys D' = sum_l (du / dh_l)^2 D_l.
    """

    resolution: int = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    messages: ClassVar[Mapping[str, str]] = MESSAGES | {
        "found": "replica symmetry becomes unstable here",
        "no_transition": "no transition: replica symmetry is stable throughout the bracket",
        "always_ordered": "no transition: replica symmetry is unstable throughout the bracket",
        "marginal": "no transition: replica symmetry at most becomes marginally stable",
        "jump": "the state changes by a jump, and the stability of replica symmetry with it",
        "unresolved": (
            "the cavity equations were not solved well enough in part of the bracket, as happens "
            "at low temperature; narrow the bracket, lower beta, or give the bonds as Discrete or "
            "Gaussian with a higher resolution"
        ),
    }

    def excess(self, model: Model) -> tuple[Array, ...]:
        model, tolerance = solver.with_sign_chosen(model), solver.TOLERANCE
        state = solver.solve(model, self.resolution, tolerance, self.max_steps, rivals=False)
        fine, coarse = jnp.sqrt(state.replica_growth) - 1
        # The fine grid's error is a tenth of the change, except for that from a lowered beta.
        lowered = model.beta > largest_beta(model, self.resolution)
        error = abs(fine - coarse) * jnp.where(lowered, 2, 0.2)
        accurate = state.found & (error <= tolerance)
        clear = state.converged & (4 * abs(fine - coarse) < abs(fine))
        trusted = accurate | clear | state.unmagnetized
        return fine, trusted, state.biases, state.unmagnetized, state.too_cold

    def search_options(self, model: Model, dial: Dial, interval: Interval) -> dict[str, Any]:
        noise = checks.rounding_unit() ** 0.6
        return {"points": _SCAN_POINTS, "noise": noise, "exhaustive": dial.name != "beta"}

    def differentiable(self, root: roots.Root, dial: Dial, model: Model) -> Array:
        biases, unmagnetized, too_cold = root.extra
        units = derivatives.units_of(dial.set(model, root.x), too_cold)
        # The line has a cusp at zero field, where it meets the spin-glass transition.
        units = eqx.tree_at(lambda x: x.theta, units, jnp.where(unmagnetized, 0, units.theta))
        size = jnp.where(root.x == 0, 1, abs(root.x))
        grids = biases, *(jnp.stack([x, x]) for x in (root.x, size, unmagnetized))
        doubted = too_cold | (unmagnetized & ("theta" in dial.names))
        dial_units = jax.tree.map(lambda x: jnp.where(doubted, 0.0, jnp.ones(jnp.shape(x))), dial)
        observe = functools.partial(_critical, resolution=self.resolution)
        tolerance = derivatives.tightened(solver.TOLERANCE, too_cold)
        return size * derivatives.compared(
            root.x / size, (model, dial), observe, grids, (units, dial_units), tolerance
        )


def _critical(
    parameters: tuple[Model, Dial], grid: tuple, coarse: Array, order: int, resolution: int
) -> Array:
    """The critical value on one grid, over its size, for `derivatives.compared`."""

    def residual(x: Array, given: tuple) -> Array:
        model, dial, biases, coarse, unmagnetized = given
        model = dial.set(model, x)
        cavity, sums = solver.followed(model, biases, coarse, order, resolution)
        # The last unknown of this bordered system vanishes where the matrix has the eigenvalue 1.
        matrix = cavity.linearised(sums)[1] - jnp.eye(biases.size)
        bordered = jnp.pad(matrix, (0, 1), constant_values=1).at[-1, -1].set(0)
        gap = jnp.linalg.solve(bordered, jnp.eye(len(bordered))[-1])[-1]
        return jnp.where(unmagnetized, paramagnet_growth(model)[1] - 1, gap)

    biases, x, size, unmagnetized = grid
    return roots.implicit(residual, x, (*parameters, biases, coarse, unmagnetized)) / size


def refusal(model: Model, transition: str) -> str | None:
    """Why there is no criterion for this transition, if there is none."""
    if transition == "chaotic":
        return "the chaotic transition is known exactly only at epsilon=0"
    return stationary.refusal(model)


def criterion(model: Model, transition: str, max_steps: int) -> Criterion:
    """The criterion for a transition that is not refused."""
    if transition != "replica_symmetry":
        return CavitySlope(transition)
    resolution = solver.checked_resolution(model, None) * (bond_law(model).chosen_resolution or 1)
    return ReplicaGrowth(transition, solver.checked_resolution(model, resolution), max_steps)
