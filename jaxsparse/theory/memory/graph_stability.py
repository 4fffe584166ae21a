"""The transition of a given graph, from the closure."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks, roots
from jaxsparse._base.arrays import on_device
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.brackets import Bracket, Interval
from jaxsparse.model.dials import Dial
from jaxsparse.model.traits import coupling_scale
from jaxsparse.theory.criterion import Criterion, SearchEnd
from jaxsparse.theory.memory import planning, responses
from jaxsparse.theory.memory.closure import Step
from jaxsparse.theory.memory.network import GraphClosure, Wiring
from jaxsparse.theory.memory.stability import (
    CLOSURE_MESSAGES,
    ClosureEigenvalue,
    Excess,
    freezing_strength,
    spanning,
)
from jaxsparse.theory.memory.windows import ClosureState

_SHARE_OF_STEPS = 10
"""A graph's steps are dear, so about this many trial values share `max_steps`."""
_FIRST_REACH, _USUAL_REACH = 8.0, 64.0
"""Beta times a typical node's summed |couplings|: where the first quadrature of a search ends, and
where a search with a quadrature ends unless its bracket goes further."""
_MOST_QUADRATURES = 8
"""Each reaches 8 times as far as the last, so the size limits end the series sooner."""

_MESSAGES = CLOSURE_MESSAGES | {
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


class _Betas(NamedTuple):
    """The landmarks of a search in beta."""

    scale: Array
    low: Array
    end: Array
    """Where the search should end."""
    resolved: Array
    """How far the quadrature reaches."""


class GraphEigenvalue(ClosureEigenvalue):
    """A graph's paramagnet gives way when any eigenvalue passes 1 in modulus, whatever its kind."""

    closure: GraphClosure
    bracket: Bracket
    """The user's bracket for beta, or (0, inf); None for any other dial."""
    on_whole_sums: GraphClosure | None
    """The same closure without a quadrature: quicker, but with no derivatives in the couplings."""
    one_sign: bool = eqx.field(static=True)
    """Whether the couplings are known to have one sign."""

    messages: ClassVar[Mapping[str, str]] = _MESSAGES

    def for_search(self) -> Criterion:
        quicker = self.on_whole_sums
        if quicker is None or quicker.sources.size != self.closure.sources.size:
            return self
        # The root must still lie within reach of the quadrature that differentiates it.
        closure = dataclasses.replace(quicker, resolved=self.closure.resolved)
        return dataclasses.replace(self, closure=closure, on_whole_sums=None)

    def leading(self, operator: Step, start: ClosureState, tolerance: float) -> roots.Eigenpair:
        return roots.dominant_eigenpair(operator, start, tolerance=tolerance, threshold=1.0)

    def drive(self, model: Model) -> Float[Array, ""]:
        return responses.to_all_inputs(model, self.closure.typical_node(model))

    def excess(self, model: Model) -> Excess:
        _, trusted, state, pair = super().excess(model)
        # A locked cluster holds an eigenvalue at 1 to within the step's error. That is no root.
        step_error = checks.rounding_unit() ** 0.62
        return abs(pair.value) - 1 - step_error, trusted, state, pair

    def continuous(self, model: Model) -> Array | None:
        # With both signs, saturating one node can strengthen another.
        return jnp.array(True) if self.one_sign else None

    def _betas(self, model: Model, bracket: tuple[Array, Array]) -> _Betas:
        closure, (low, high) = self.closure, bracket
        strengths = closure.strengths(model)
        typical = strengths.sum() / jnp.sum(closure.degrees > 0, dtype=float)
        scale = 1 / jnp.where(typical > 0, typical, 1)

        sizes = abs(closure.couplings) * coupling_scale(model)
        counted = (sizes > 0) & (closure.targets < strengths.size)
        weakest = jnp.min(sizes, where=counted, initial=1 / scale)
        # Two-way links lock, and every cluster of them is a slow mode to wait for.
        saturated = freezing_strength() / (2 if closure.sources.size else 1) / weakest
        resolved = jnp.full_like(saturated, jnp.inf)
        if closure.resolved is not None:
            saturated = jnp.minimum(saturated, _USUAL_REACH * scale)
            resolved = jnp.min(closure.resolved / strengths)
        end = jnp.where(jnp.isinf(high), jnp.maximum(saturated, 2 * low), high)
        return _Betas(scale, low, end, resolved)

    def interval(self, model: Model, dial: Dial, bracket: Bracket) -> Interval:
        if self.bracket is None:
            return super().interval(model, dial, bracket)
        scale, low, end, resolved = self._betas(model, self.bracket)
        return Interval(low, jnp.clip(resolved, low, end), scale)

    def _outran_quadrature(self, end: SearchEnd) -> Bool[Array, ""]:
        """Whether a finer quadrature might change the outcome."""
        root, model, dial, interval, *_ = end
        if self.closure.resolved is None:
            return jnp.array(False)
        if self.bracket is None:  # A function may move beta in any way.
            along = jax.lax.map(
                lambda x: self.closure.resolves(dial.set(model, x)), spanning(interval)
            )
            return ~jnp.where(root.found, self.closure.resolves(model), along.all())
        _, low, high, resolved = self._betas(model, self.bracket)
        stopped_short = resolved < high * (1 - 1e-5)
        stable_so_far = ~(root.found | root.unresolved | root.positive)
        return (resolved <= low) | (stopped_short & stable_so_far)

    def status(self, end: SearchEnd) -> Status:
        root = end.root
        _, pair = root.extra
        return Status.first(
            self.messages,
            invalid=~(end.valid & jnp.isfinite(self.closure.couplings).all()),
            field=end.field,
            unresolved=self._outran_quadrature(end),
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

    messages: ClassVar[Mapping[str, str]] = _MESSAGES | {
        "no_transition": "no transition: the network is acyclic, so nothing can sustain order"
    }

    def excess(self, model: Model) -> Array:
        return -jnp.ones(())


class GraphCriteria:
    """The criteria for one search on a graph with cycles, which differ only in their quadrature.

    Most networks order long before their couplings saturate, and the finest would cost them dear.
    So try each of `reaches` in turn, until a search is not "unresolved".
    """

    def __init__(self, model: Model, wiring: Wiring, depth: int, resolution: int | None) -> None:
        self._model, self._depth, self._resolution = model, depth, resolution
        self._wiring = wiring = wiring.for_feedback(depth)
        self._relative_strengths, typical = planning.relative_strengths(wiring)
        known_graph = checks.known(wiring.graph)
        self._one_sign = known_graph is not None and _has_one_sign(known_graph.couplings)

        self._on_whole_sums = None
        first = _FIRST_REACH * (resolution or 1)
        if not planning.needs_quadrature(wiring, depth):
            self.reaches = [first]
        elif typical is None:
            planning.warn_if_blind(resolution)
            self.reaches = [planning.BLIND_REACH * (resolution or 1)]
        else:
            growth = _USUAL_REACH / _FIRST_REACH
            self.reaches = [first * growth**n for n in range(_MOST_QUADRATURES)]
            # Under `grad` the couplings' values are known, and only the derivative may need one.
            plain = wiring._replace(graph=known_graph or wiring.graph)
            if not planning.needs_quadrature(plain, depth):
                self._on_whole_sums = self._closure(plain, None)

    def _closure(self, wiring: Wiring, reach: np.ndarray | None) -> GraphClosure:
        method = self._depth, self._resolution
        return planning.closure_of(self._model, wiring, *method, planning.SEARCH, reach)

    def criterion(
        self, reach: float, transition: str, dial: Dial, bracket: Bracket, max_steps: int
    ) -> GraphEigenvalue:
        """The criterion whose quadrature, if it has one, goes as far as `reach`."""
        every_beta = on_device(0.0), on_device(np.inf)
        return GraphEigenvalue(
            transition=transition,
            closure=self._closure(self._wiring, reach * self._relative_strengths),
            max_steps=-(-max_steps // _SHARE_OF_STEPS),
            bracket=(bracket or every_beta) if dial.name == "beta" else None,
            on_whole_sums=self._on_whole_sums,
            one_sign=self._one_sign,
        )


def _has_one_sign(couplings: Array) -> bool:
    values = np.asarray(couplings)
    return bool(np.all(values >= 0) or np.all(values <= 0))
