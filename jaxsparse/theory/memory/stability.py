"""Transitions from the finite-memory closure, linearised at its symmetric state."""

import abc
import math
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks, roots
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.brackets import Bracket, Interval
from jaxsparse.model.dials import Dial
from jaxsparse.model.names import address
from jaxsparse.model.traits import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.model.varying import parameter_named
from jaxsparse.theory.asymmetric import maps
from jaxsparse.theory.criterion import MESSAGES, Criterion, SearchEnd
from jaxsparse.theory.equilibrium.stability import CavitySlope
from jaxsparse.theory.memory import accuracy, responses, windows
from jaxsparse.theory.memory.closure import Closure, Step
from jaxsparse.theory.memory.windows import ClosureState
from jaxsparse.theory.one_type import bond_law

CLOSURE_MESSAGES = MESSAGES | {
    "several_states": (
        "the closure finds the paramagnet stable where order also lasts and spins nearly freeze. "
        "There it can hold a paramagnet that the dynamics leaves, so this is no verdict; widen "
        "the bracket towards more noise, or use method=jaxsparse.Compressed() for an ensemble, "
        "or method=jaxsparse.Sampled(key)"
    )
}

Excess = tuple[Array, Array, ClosureState, roots.Eigenpair]
"""The eigenvalue less 1, whether it has converged, the symmetric state and the eigenpair."""

_SHORT_OF_ENDS = 1e-3
_GAUGED_POINTS = 65
_PROBE_STEPS = 256
_LASTING = 0.97
"""In a probe's second half, critical order falls to 0.71 of itself, or 0.84 if tricritical."""
_FAINTEST_ORDER = 0.01


def freezing_strength() -> float:
    """The beta J at which a search stops.

    Locked clusters relax at a rate near exp(-2 beta J), so an eigenvalue tends to 1 on cooling. Up
    to here its side of 1 can still be told.
    """
    return -math.log(checks.rounding_unit()) / 6


def spanning(interval: Interval) -> Float[Array, " point"]:
    """Points across an interval, spaced as a search spaces its own."""
    low, high, scale = interval
    if scale is None:
        return jnp.linspace(low, high, _GAUGED_POINTS)
    ends = (jnp.where(jnp.isinf(x), jnp.sign(x), x / (scale + abs(x))) for x in (low, high))
    squeezed = jnp.linspace(next(ends), next(ends), _GAUGED_POINTS)
    points = scale * squeezed / (1 - abs(squeezed))
    return jnp.clip(points, jnp.minimum(low, high), jnp.maximum(low, high))


class ClosureEigenvalue(Criterion):
    """The leading eigenvalue of one step, on perturbations that are odd under a spin flip.

    With nearly no noise the closure can hold a false paramagnet, for any rule but Glauber's. The
    eigenvalue then passes 1 twice:

        noise    0 ....... 0.005 ....... 0.1 ....... 0.5     (majority vote, 3-regular)
                   "stable"      unstable      stable

    So the root that counts is the first on the way from the hottest point of the interval.
    """

    closure: Closure
    max_steps: int = eqx.field(static=True)

    exact: ClassVar[bool] = False
    messages: ClassVar[Mapping[str, str]] = CLOSURE_MESSAGES
    compiles_derivative: ClassVar[bool] = True

    @abc.abstractmethod
    def leading(self, operator: Step, start: ClosureState, tolerance: float) -> roots.Eigenpair:
        """The eigenvalue whose modulus decides, of the step times `sign`."""

    @abc.abstractmethod
    def drive(self, model: Model) -> Float[Array, ""]:
        """A rough growth factor of this order, without memory. It is 0 where a model is hottest."""

    def can_grow(self, model: Model) -> Bool[Array, ""]:
        """False where the order is ruled out, which saves finding the eigenvalue."""
        return jnp.array(True)

    def odd_image(self, image: ClosureState) -> ClosureState:
        """The part of a step's result that bears on this order, signed so that it tends to +1."""
        odd = self.closure.recurrent(windows.odd_part(image))
        return jax.tree.map(lambda x: self.sign * x, odd)

    def excess(self, model: Model) -> Excess:
        step, can_grow = self.closure.steady_step(model), self.can_grow(model)
        start = self.closure.initial_state(model.replace(m0=0.0))
        state, converged = roots.fixed_point(
            lambda state: windows.even_part(step(state)),
            start,
            tolerance=jnp.where(can_grow, windows.tolerance(start), jnp.inf),
            max_steps=self.max_steps,
            positive=True,
        )
        linear = jax.linearize(step, state)[1]
        pair = self.leading(
            lambda change: self.odd_image(linear(change)),
            jax.tree.map(lambda x: jnp.where(can_grow, x, 0), self.closure.disturbance(model)),
            checks.rounding_unit() ** 0.7,
        )
        return pair.value - 1, converged & pair.converged, state, pair

    def _hottest_and_coldest(
        self, model: Model, dial: Dial, interval: Interval
    ) -> tuple[Array, Array]:
        """The values of the dial that favour order least, and this order most."""
        points = spanning(interval)
        drives = jax.vmap(lambda x: self.drive(dial.set(model, x)))(points)
        return points[jnp.argmin(abs(drives))], points[jnp.argmax(drives)]

    def interval(self, model: Model, dial: Dial, bracket: Bracket) -> Interval:
        low, high, scale = super().interval(model, dial, bracket)
        if update_of(model).is_tanh or dial.name == "beta":
            return Interval(low, high, scale)
        if is_of_rule(model, dial.name):
            # A rule without noise freezes, which holds an eigenvalue at 1 with no transition.
            gap = _SHORT_OF_ENDS * jnp.minimum(high - low, 1)
            low, high = low + gap, high - gap
        # The scan runs from hot to cold.
        hottest, coldest = self._hottest_and_coldest(model, dial, Interval(low, high, scale))
        backwards = coldest < hottest
        return Interval(jnp.where(backwards, high, low), jnp.where(backwards, low, high), scale)

    def search_options(self, model: Model, dial: Dial, interval: Interval) -> dict[str, ArrayLike]:
        noise = checks.rounding_unit() ** 0.5
        if update_of(model).is_tanh:
            # Symmetry can first help order and then hinder it, so epsilon may have two roots.
            # Growth is nearly linear in the bonds' bias, so that needs fewer points.
            is_bias = dial.name is not None and parameter_named(model, dial.name).role == "bias"
            points = 3 if is_bias else 9
            return {"points": points, "exhaustive": dial.name == "epsilon", "noise": noise}
        hottest, _ = self._hottest_and_coldest(model, dial, interval)
        return {"points": 9, "exhaustive": dial.name != "beta", "noise": noise, "prefer": hottest}

    def verdict(self, end: SearchEnd) -> tuple[Status, Array | None]:
        """`status` takes the closure's paramagnet for a true one, which this checks."""
        root, model, dial, interval, *_ = end
        if update_of(model).is_tanh:
            return super().verdict(end)
        hottest, coldest = self._hottest_and_coldest(model, dial, interval)
        # Further roots in the cold belong to the false paramagnet.
        cold_end_doubted = accuracy.forgets_too_much(dial.set(model, coldest), self.closure)
        root = root._replace(several=root.several & ~cold_end_doubted)
        status = self.status(end._replace(root=root))

        # Probe at the root, in the pattern that grows there; or else at the coldest point.
        probed = dial.set(model, jnp.where(root.found, root.x, coldest))
        _, pair = root.extra
        pattern = jnp.where(root.found, self.closure.magnetization(probed, pair.vector), 1)
        order_lasts = _order_lasts(probed, self.closure, pattern)

        stable_when_colder = root.rising != (root.x > hottest)
        claims_stability = (status == "no_transition") | ((status == "found") & stable_when_colder)
        doubted = claims_stability & order_lasts & accuracy.forgets_too_much(probed, self.closure)
        no_verdict = Status.first(self.messages, several_states=True)
        status = jax.tree.map(lambda x, y: jnp.where(doubted, x, y), no_verdict, status)
        return status, ~order_lasts

    def differentiable(self, root: roots.Root, dial: Dial, model: Model) -> Array:
        state, pair = root.extra
        unknowns = state, pair.vector, root.x
        return roots.implicit_last(_residual, unknowns, (self, model, dial), root.found)


def is_of_rule(model: Model, name: str | None) -> bool:
    """Whether `name` is a parameter of the update rule."""
    return name is not None and address(model, name).owner == "rule"


def _order_lasts(model: Model, closure: Closure, pattern: Float[Array, "..."]) -> Bool[Array, ""]:
    """Whether spins that start with the signs of `pattern` stay ordered, where it has weight."""
    step = closure.steady_step(model)

    def run(state: ClosureState, _: None) -> tuple[ClosureState, Array]:
        state = jax.lax.fori_loop(0, _PROBE_STEPS, lambda _, state: step(state), state)
        means = closure.magnetization(model, state)
        return state, jnp.linalg.norm(jnp.ravel(means * pattern)) / jnp.linalg.norm(pattern.ravel())

    start = closure.initial_state(model.replace(m0=jnp.sign(pattern)))
    earlier, later = jax.lax.scan(run, start, length=2)[1]
    return (later > _LASTING * earlier) & (later > _FAINTEST_ORDER)


def _residual(unknowns: tuple, given: tuple[ClosureEigenvalue, Model, Dial]) -> tuple:
    """The equations of the symmetric state, the eigenvector and the critical value.

    One step of a slightly ordered state holds both the even and the odd equations, to second order.
    Differentiating a linearised step instead would compile for twice as long.
    """
    (state, vector, x), (test, model, dial) = unknowns, given
    order = checks.rounding_unit() ** (1 / 3)  # It balances the third order against rounding.
    parts = windows.even_part(state), windows.odd_part(vector)
    step = test.closure.steady_step(dial.set(model, x))
    moved = step(jax.tree.map(lambda even, odd: even + order * odd, *parts))
    image = jax.tree.map(lambda odd: odd / order, test.odd_image(moved))
    misses = jax.tree.map(jnp.subtract, (windows.even_part(moved), image), (state, vector))
    return *misses, (1 - jnp.sum(ravel_pytree(vector)[0] ** 2)) / 2


class EnsembleEigenvalue(ClosureEigenvalue):
    """Only the order that the bonds' bias favours can appear in an ensemble."""

    brief: bool = eqx.field(static=True)
    """Whether a step is so cheap that compiling outweighs many searches: see `program`."""

    def leading(self, operator: Step, start: ClosureState, tolerance: float) -> roots.Eigenpair:
        return roots.rightmost_eigenpair(operator, start, tolerance=tolerance, threshold=1.0)

    def drive(self, model: Model) -> Float[Array, ""]:
        mean_sign = bond_law(model).sign_bias() * jnp.sign(bond_law(model).unit)
        slope = responses.to_all_inputs(model, self.closure.typical_node(model))
        return self.sign * mean_sign * slope

    def can_grow(self, model: Model) -> Bool[Array, ""]:
        if update_of(model).is_tanh:
            return self.sign * bond_law(model).sign_bias() * bond_law(model).unit > 0
        # Another rule may go against its field.
        return self.sign * maps.slope_of_F(model, maps.plan_F(model)) > 0

    def continuous(self, model: Model) -> Array:
        return jnp.array(True)  # tanh only saturates, so order cannot strengthen itself.

    def largest_beta(self, model: Model) -> Array:
        coupling = abs(bond_law(model).unit) * coupling_scale(model)
        return freezing_strength() / jnp.where(coupling > 0, coupling, 1)

    def preempted(self, model: Model) -> Array:
        # The closure cannot see a spin glass, but at epsilon = 1 the cavity method can.
        has_cavity = (model.epsilon == 1) & update_of(model).is_tanh
        return has_cavity & CavitySlope(self.transition).preempted(model)
