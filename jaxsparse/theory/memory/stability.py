"""Transitions from the finite-memory closure, linearised at its symmetric state."""

import abc
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import checks, roots
from jaxsparse._base.records import Status
from jaxsparse.graphs.graph import Graph
from jaxsparse.model import Model, brackets
from jaxsparse.model.dials import Dial
from jaxsparse.model.model import coupling_scale, locate
from jaxsparse.model.update import update_of
from jaxsparse.theory.asymmetric import maps
from jaxsparse.theory.criterion import MESSAGES, Criterion
from jaxsparse.theory.equilibrium.stability import CavitySlope
from jaxsparse.theory.memory import planning, windows
from jaxsparse.theory.memory.closure import Closure, Step
from jaxsparse.theory.memory.network import Network, Wiring
from jaxsparse.theory.memory.windows import State

_TYPICAL_STEPS = 500
_SHARE_OF_STEPS = 10
"""On a graph, whose steps are dear, about so many trial values share `max_steps`."""
_SHORT_OF_ENDS = 1e-3
_FIRST_REACH, _USUAL_REACH = 8.0, 64.0
"""Beta times a typical node's summed |couplings|: where the first quadrature of a search ends, and
where a search with a quadrature ends unless its bracket goes further."""


def _freezing() -> float:
    """The beta J at which a search stops.

    Locked clusters relax at a rate near exp(-2 beta J), so an eigenvalue tends to 1 on cooling. Up
    to here its side of 1 can still be told.
    """
    return -math.log(checks.rounding_unit()) / 6


class ClosureEigenvalue(Criterion):
    """The leading eigenvalue of one step, on perturbations that are odd under a spin flip."""

    closure: Closure
    max_steps: int = eqx.field(static=True)

    exact: ClassVar[bool] = False
    compiles_derivative: ClassVar[bool] = True

    @abc.abstractmethod
    def _leading(self, operator: Step, start: State, tolerance: float) -> roots.Eigenpair:
        """The eigenvalue whose modulus decides, of the step times `sign`."""

    def _can_grow(self, model: Model) -> Array:
        return jnp.array(True)

    def _odd_image(self, image: State) -> State:
        return jax.tree.map(
            lambda x: self.sign * x, self.closure.recurrent(windows.odd_part(image))
        )

    def excess(self, model: Model) -> tuple[Array, Array, State, roots.Eigenpair]:
        """Also gives the symmetric state and the eigenpair."""
        step, can_grow = self.closure.steady_step(model), self._can_grow(model)
        start = self.closure.initial_state(model.replace(m0=0.0))
        state, converged = roots.fixed_point(
            lambda state: windows.even_part(step(state)),
            start,
            tolerance=jnp.where(can_grow, windows.tolerance(start), jnp.inf),
            max_steps=self.max_steps,
            positive=True,
        )
        linear = jax.linearize(step, state)[1]
        pair = self._leading(
            lambda change: self._odd_image(linear(change)),
            jax.tree.map(lambda x: jnp.where(can_grow, x, 0), self.closure.disturbance(model)),
            checks.rounding_unit() ** 0.7,
        )
        return pair.value - 1, converged & pair.converged, state, pair

    def interval(self, model: Model, dial: Dial, bracket: brackets.Bracket) -> brackets.Interval:
        low, high, scale = super().interval(model, dial, bracket)
        if dial.name in (None, "beta", "epsilon") or locate(model, dial.label)[0] != "rule":
            return brackets.Interval(low, high, scale)
        # A rule without noise freezes, which holds an eigenvalue at 1 with no transition.
        gap = _SHORT_OF_ENDS * jnp.minimum(high - low, 1)
        return brackets.Interval(low + gap, high - gap, scale)

    def search_options(
        self, model: Model, dial: Dial, interval: brackets.Interval
    ) -> dict[str, Any]:
        # Symmetry can first help order and then hinder it, so epsilon may have two roots.
        return {
            "points": 3 if dial.name == "eta" else 9,
            "exhaustive": dial.name == "epsilon",
            "noise": checks.rounding_unit() ** 0.5,
        }

    def differentiable(self, root: roots.Root, dial: Dial, model: Model) -> Array:
        state, pair = root.extra
        unknowns = state, pair.vector, root.x
        return roots.implicit_last(_residual, unknowns, (self, model, dial), root.found)


def _residual(unknowns: tuple, given: tuple[ClosureEigenvalue, Model, Dial]) -> tuple:
    """The equations of the symmetric state, the eigenvector and the critical value.

    One step of a slightly ordered state holds both the even and the odd equations, to second order.
    Differentiating a linearised step instead would compile for twice as long.
    """
    (state, vector, x), (test, model, dial) = unknowns, given
    order = checks.rounding_unit() ** (1 / 3)
    parts = windows.even_part(state), windows.odd_part(vector)
    step = test.closure.steady_step(dial.set(model, x))
    moved = step(jax.tree.map(lambda even, odd: even + order * odd, *parts))
    image = jax.tree.map(lambda odd: odd / order, test._odd_image(moved))
    misses = jax.tree.map(jnp.subtract, (windows.even_part(moved), image), (state, vector))
    return *misses, (1 - jnp.sum(ravel_pytree(vector)[0] ** 2)) / 2


class EnsembleEigenvalue(ClosureEigenvalue):
    """Only the order that the bonds' bias favours can appear in an ensemble."""

    brief: bool = eqx.field(static=True)
    """Whether a step is so cheap that compiling outweighs many searches: see `program`."""

    def _leading(self, operator: Step, start: State, tolerance: float) -> roots.Eigenpair:
        return roots.rightmost_eigenpair(operator, start, tolerance=tolerance, threshold=1.0)

    def _can_grow(self, model: Model) -> Array:
        if update_of(model).is_tanh:
            return self.sign * model.bonds.sign_bias() * model.bonds.unit > 0
        # Another rule may go against its field.
        return self.sign * maps.slope_of_F(model, maps.plan_F(model)) > 0

    def largest_beta(self, model: Model) -> Any:
        coupling = abs(model.bonds.unit) * coupling_scale(model)
        return _freezing() / jnp.where(coupling > 0, coupling, 1)

    def preempted(self, model: Model) -> Array:
        # The closure cannot see a spin glass, but at epsilon = 1 the cavity method can.
        has_cavity = (model.epsilon == 1) & update_of(model).is_tanh
        return has_cavity & CavitySlope(self.transition).preempted(model)


_GRAPH_MESSAGES = MESSAGES | {
    "no_transition": (
        "no transition: the paramagnet of this network is stable throughout the bracket, which for "
        "beta by default ends where the couplings saturate; Memory cannot see a spin glass"
    ),
    "not_converged": (
        "no transition was found, but the closure did not converge in part of the bracket, as "
        "where spins freeze in a frustrated network; narrow the bracket, raise max_steps, or use "
        "method=jaxsparse.Sampled(key)"
    ),
    "unresolved": (
        "the paramagnet is stable as far as the quadrature reaches, which is short of the "
        "bracket's end; under jit or vmap give Memory a larger resolution, and otherwise raise the "
        "limits with set_limits"
    ),
    "complex_pair": (
        "the paramagnet gives way to a complex pair of eigenvalues, which is an oscillation of "
        "another period than 2, and not to this order; follow it with evolve"
    ),
    "other_order": (
        "the paramagnet first gives way to the other one of the transitions 'ferromagnetic' and "
        "'oscillating'; search for that"
    ),
}


class GraphEigenvalue(ClosureEigenvalue):
    """A graph's paramagnet gives way when any eigenvalue passes 1 in modulus, whatever its kind."""

    closure: Network
    bracket: brackets.Bracket
    """The user's bracket for beta, or (0, inf); None for another parameter."""
    on_lattice: Network | None
    """The same closure without a quadrature: quicker, but with no derivatives in the couplings."""

    messages: ClassVar[Mapping[str, str]] = _GRAPH_MESSAGES

    def for_search(self) -> Criterion:
        if self.on_lattice is None or self.on_lattice.sources.size != self.closure.sources.size:
            return self
        # The root must still lie within reach of the quadrature that differentiates it.
        closure = dataclasses.replace(self.on_lattice, resolved=self.closure.resolved)
        return dataclasses.replace(self, closure=closure, on_lattice=None)

    def _leading(self, operator: Step, start: State, tolerance: float) -> roots.Eigenpair:
        return roots.dominant_eigenpair(operator, start, tolerance=tolerance, threshold=1.0)

    def excess(self, model: Model) -> tuple[Array, Array, State, roots.Eigenpair]:
        _, trusted, state, pair = super().excess(model)
        # A locked cluster holds an eigenvalue at 1 to within the step's error. That is no root.
        return abs(pair.value) - 1 - checks.rounding_unit() ** 0.62, trusted, state, pair

    def _betas(self, model: Model) -> tuple[Array, Array, Array]:
        """Its scale, where the search should end, and how far the quadrature reaches."""
        network, (low, high) = self.closure, self.bracket  # type: ignore[misc]
        strengths, sizes = network.strengths(model), abs(network.couplings) * coupling_scale(model)
        typical = strengths.sum() / jnp.sum(network.degrees > 0, dtype=float)
        scale = 1 / jnp.where(typical > 0, typical, 1)
        counts = (sizes > 0) & (network.targets < strengths.size)
        # Two-way links lock, and every cluster of them is a slow mode to wait for.
        saturated = _freezing() / (2 if network.sources.size else 1)
        end = saturated / jnp.min(sizes, where=counts, initial=1 / scale)
        resolved = jnp.full_like(end, jnp.inf)
        if network.resolved is not None:
            end = jnp.minimum(end, _USUAL_REACH * scale)
            resolved = jnp.min(network.resolved / strengths)
        return scale, jnp.where(jnp.isinf(high), jnp.maximum(end, 2 * low), high), resolved

    def interval(self, model: Model, dial: Dial, bracket: brackets.Bracket) -> brackets.Interval:
        if self.bracket is None:
            return super().interval(model, dial, bracket)
        scale, end, resolved = self._betas(model)
        return brackets.Interval(self.bracket[0], jnp.clip(resolved, self.bracket[0], end), scale)

    def status(self, root: roots.Root, valid: Array, field: ArrayLike, model: Model) -> Status:
        pair, beyond, short = root.extra[1], jnp.array(False), jnp.array(False)
        if self.bracket is not None:
            _, end, resolved = self._betas(model)
            beyond, short = resolved <= self.bracket[0], resolved < end * (1 - 1e-5)
        return Status.first(
            self.messages,
            invalid=~(valid & jnp.isfinite(self.closure.couplings).all()),
            field=field,
            unresolved=beyond | (short & ~(root.found | root.unresolved | root.positive)),
            complex_pair=root.found & ~pair.is_real,
            other_order=root.found & (pair.value < 0),
            found=root.found,
            not_converged=root.unresolved,
            jump=root.jump,
            always_ordered=root.positive,
            marginal=root.marginal,
            no_transition=True,
        )


class Acyclic(Criterion):
    """Without a cycle nothing feeds back, so every perturbation dies."""

    couplings: Float[Array, " link"]

    messages: ClassVar[Mapping[str, str]] = _GRAPH_MESSAGES | {
        "no_transition": "no transition: the network is acyclic, so nothing can sustain order"
    }

    def excess(self, model: Model) -> Array:
        return -jnp.ones(())


def graph_criteria(
    model: Model,
    graph: Graph,
    depth: int,
    resolution: int | None,
    name: str | None,
    transition: str,
    bracket: brackets.Bracket,
    max_steps: int,
) -> Iterator[Criterion]:
    """Criteria with ever finer quadratures, to try until a search is not "unresolved".

    Most networks order long before their couplings saturate, and the finest would cost them dear.
    """
    wiring = Wiring.of(graph)
    if not wiring.cyclic.any():
        yield Acyclic(transition, graph.couplings)
        return
    wiring = wiring.for_feedback(depth)
    relative, typical = planning.relative_strengths(wiring)
    quadrature = planning.needs_quadrature(wiring, depth)
    if quadrature and typical is None:
        planning.warn_if_blind(resolution)
    reach = (planning.BLIND_REACH if typical is None else _FIRST_REACH) * (resolution or 1)
    betas: Any = (bracket or (np.array(0.0), np.array(np.inf))) if name == "beta" else None
    job, steps = (depth, resolution, _TYPICAL_STEPS, "A search"), -(-max_steps // _SHARE_OF_STEPS)
    plain, on_lattice = wiring._replace(graph=checks.known(graph) or graph), None
    if quadrature and not planning.needs_quadrature(plain, depth):
        on_lattice = planning.closure_of(model, plain, *job)
    while True:
        closure = planning.closure_of(model, wiring, *job, reach * relative)
        yield GraphEigenvalue(transition, closure, steps, betas, on_lattice)
        if not quadrature or typical is None:
            return
        reach *= _USUAL_REACH / _FIRST_REACH
