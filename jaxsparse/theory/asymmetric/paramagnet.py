"""The paramagnet of several populations at epsilon = 0, whose F'(0) is a matrix."""

from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse._base import roots
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.dials import Dial
from jaxsparse.theory.asymmetric import bifurcations
from jaxsparse.theory.asymmetric.bifurcations import Mode
from jaxsparse.theory.asymmetric.curves import drift_of, eigenvalues, growth, neutral_margin
from jaxsparse.theory.criterion import MESSAGES, Criterion, SearchEnd
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.plan import Plan


class LeadingFactor(Criterion):
    """The eigenvalue of F'(0) that lies furthest towards +1, or for period 2 towards -1."""

    plan: Plan = eqx.field(static=True)

    messages: ClassVar[Mapping[str, str]] = MESSAGES | {
        "preempted": (
            "the line is pre-empted: the paramagnet has already started to oscillate, or to order "
            'otherwise; transition="stability" gives its first loss'
        ),
        "no_transition": (
            "this order appears nowhere in the bracket, so there is no transition; the populations "
            'may still start to oscillate, which transition="stability" finds'
        ),
        "complex_pair": (
            "the paramagnet gives way to a complex pair of eigenvalues, which is an oscillation, "
            'and not to this order; transition="stability" finds where'
        ),
    }

    def _jacobian(self, model: Model) -> Float[Array, "population population"]:
        return jax.jacfwd(drift_of(model, self.plan))(jnp.zeros(self.plan.types))

    def _excess_of(self, slopes: Array, model: Model) -> Array:
        """For eigenvalues of the drift. A rate only scales F'(0) - 1, and moves no root at +1."""
        return slopes.real if self.sign > 0 else -2 - model.rate * slopes.real

    def _mode(self, model: Model) -> Mode:
        def lag(slopes: Array) -> Array:
            return -self._excess_of(slopes, model)

        return bifurcations.chosen_mode(self._jacobian(model), lag)

    def excess(self, model: Model) -> Array:
        excess = self._excess_of(eigenvalues(self._jacobian(model)), model).max()
        return jnp.where(plans.resolved(model, self.plan), excess, jnp.nan)

    def differentiable(self, root: roots.Root, dial: Dial, model: Model) -> Array:
        mode = self._mode(jax.lax.stop_gradient(dial.set(model, root.x)))
        given = self, model, dial, mode.vector
        return bifurcations.implied(_equations, (root.x, mode), given, column=0)[0]

    def preempted(self, model: Model) -> Array:
        return growth(eigenvalues(self._jacobian(model)), model.rate).max() > neutral_margin()

    def status(self, end: SearchEnd) -> Status:
        usual = super().status(end)
        is_transition = end.root.found & end.valid & ~jnp.asarray(end.field)
        rotates = is_transition & (self._mode(end.model).slope[1] != 0)
        code = jnp.where(rotates, list(self.messages).index("complex_pair"), usual.code)
        return Status(code, usual.outcomes)

    def continuous(self, model: Model) -> Array:
        drift, paramagnet = drift_of(model, self.plan), jnp.zeros(self.plan.types)
        rate = jnp.asarray(model.rate, float)
        return bifurcations.is_continuous(
            drift, rate, paramagnet, self._jacobian(model), self._mode(model)
        )

    def misses(self, model: Model, mode: Mode, guess: Array) -> list[Array]:
        """Zero if `mode` is an eigenpair of this model, and critical."""
        image = jnp.matmul(mode.vector, self._jacobian(model), precision="highest")
        return [*mode.misses(image, guess), self._excess_of(mode.slope[0], model)]


def _equations(
    unknowns: tuple[Array, Mode], given: tuple[LeadingFactor, Model, Dial, Array]
) -> list[Array]:
    (x, mode), (criterion, model, dial, guess) = unknowns, given
    return criterion.misses(dial.set(model, x), mode, guess)
