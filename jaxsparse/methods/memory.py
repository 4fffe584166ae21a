"""The finite-memory closure as a method."""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsparse._base import advice, checks, limits
from jaxsparse.graphs import Graph
from jaxsparse.methods.base import Located, Method, Question, Search, Settling, located
from jaxsparse.methods.exact import Exact
from jaxsparse.methods.results import Evolution, Stationary, evolution_of, stationary_of
from jaxsparse.model import Model
from jaxsparse.model.model import is_asymmetric, locate
from jaxsparse.model.update import update_of
from jaxsparse.theory.asymmetric import maps
from jaxsparse.theory.asymmetric import series as asymmetric_series
from jaxsparse.theory.asymmetric import stationary as asymmetric_stationary
from jaxsparse.theory.criterion import symmetry_refusal
from jaxsparse.theory.memory import accuracy, planning, series, stability, stationary
from jaxsparse.theory.memory.closure import Closure
from jaxsparse.theory.memory.ensemble import EnsembleClosure
from jaxsparse.theory.memory.network import Wiring

_SHARED_HORIZON, _SHARED_HORIZON_ON_GRAPHS = 64, 16
"""Up to so many steps, all horizons share one program."""


class Memory(Method):
    """The finite-memory closure: each link remembers its last 2 * `depth` spins.

    It is exact up to t = 2 * depth and at epsilon = 0, and its time is linear in the steps. On a
    given graph it also neglects short loops. Where frozen disorder is strong it issues an
    `AccuracyWarning`.

    Args:
        depth: the spins remembered at each end of a link.
        classes: what the closure knows of a node in an ensemble. "degree" is its in-degree.
            "links" adds how many of its links are two-way and how many negative, which recovers
            part of the frozen disorder. That suits small degrees, and a given graph needs neither.
        resolution: a graph with many unequal couplings on a node needs a quadrature, which is
            sized from the values. Under `jit` or `vmap` it has a default size times `resolution`,
            and gives NaN if that is too coarse. It warns of this unless `resolution` is given.

    >>> js.Memory(3)
    Memory(depth=3, classes='degree')
    """

    depth: int = eqx.field(static=True)
    classes: str = eqx.field(static=True)
    resolution: int | None = eqx.field(static=True)

    def __init__(
        self,
        depth: int,
        *,
        classes: Literal["degree", "links"] = "degree",
        resolution: int | None = None,
    ) -> None:
        self.depth = checks.integer("depth", depth, 1)
        self.classes = checks.choice("classes", classes, ("degree", "links"))
        self.resolution = (
            None if resolution is None else checks.integer("resolution", resolution, 1)
        )

    @staticmethod
    def usage() -> str:
        return advice.either("method=jaxsparse.Memory(depth)", "--depth N") + " to approximate it"

    @classmethod
    def refusal(cls, question: Question) -> str | None:
        task, model, graph, transition = question
        if task == "correlation":
            return "Memory forgets the distant past, so it has no correlation"
        if transition not in (None, "ferromagnetic", "oscillating"):
            return (
                "Memory forgets the distant past, so it cannot detect a spin glass, broken replica "
                "symmetry or chaos"
            )
        if graph is None and model.bonds.unit is None:
            return f"Memory covers PlusMinus bonds only, got {type(model.bonds).__name__}"
        if transition is not None and (reason := symmetry_refusal(model, transition)):
            return reason
        if graph is None and is_asymmetric(model):  # There the closure is the exact map.
            return maps.refusal(model)
        if update_of(model).uses_own_spin:
            return (
                "Memory follows every other spin of a node, which a rate below 1, a self-coupling "
                "or a rule that uses its own spin would tie together"
            )
        return None if graph is None else planning.refusal(model, graph)

    def _closure(
        self, model: Model, graph: Graph | None, steps: int, job: str | None = None
    ) -> Closure:
        if graph is not None:
            wiring = Wiring.of(graph)
            return planning.closure_of(model, wiring, self.depth, self.resolution, steps, job)
        return self._ensemble(model, 1 if job else steps)

    def _ensemble(self, model: Model, steps: int) -> EnsembleClosure:
        closure = EnsembleClosure(self.depth, self.classes)
        closure.require(model, steps)
        return closure

    def evolve(self, model: Model, steps: int, graph: Graph | None) -> Evolution:
        if steps == 0:
            later = jnp.zeros(0 if graph is None else (0, graph.size))
        elif graph is None and is_asymmetric(model):
            later = asymmetric_series.magnetization(model, steps)
        else:
            closure = self._closure(model, graph, steps)
            least = _SHARED_HORIZON if graph is None else _SHARED_HORIZON_ON_GRAPHS
            later = series.magnetization(model, closure, steps, least)
        if steps > 2 * self.depth:
            accuracy.warn_if_doubtful(model, graph, equilibrium=False)
        return evolution_of(model, later, exact=False)

    def stationary(self, model: Model, graph: Graph | None, settling: Settling) -> Stationary:
        settling.require_no_grid()
        if graph is None and is_asymmetric(model):
            state = asymmetric_stationary.solve(model, settling.max_steps)
            return stationary_of(state, model, exact=False)
        closure = self._closure(model, graph, stationary.TYPICAL_STEPS, "The stationary state")
        accuracy.warn_if_doubtful(model, graph, equilibrium=True)
        state = stationary.solve(model, closure, settling.max_steps)
        result = stationary_of(state, (model, closure), exact=False)
        if graph is not None:
            return result
        # Not computed, since jax_debug_nans would take it for a failure.
        return dataclasses.replace(
            result, overlap=jax.device_put(np.array(np.nan, result.cycle.dtype))
        )

    def critical_points(self, model: Model, graph: Graph | None, search: Search) -> Located:
        if graph is not None:
            found = self._on_graph(model, graph, search)
        elif is_asymmetric(model):
            return Exact().critical_points(model, graph, search)
        else:
            closure = self._ensemble(model, 1)
            criterion = stability.EnsembleEigenvalue(
                search.transition, closure, search.max_steps, closure.is_brief(model)
            )
            found = located(criterion, model, search)
        if points := _judged_points(model, search, found):
            accuracy.warn_if_doubtful(model, graph, equilibrium=True, points=points)
        return found

    def _on_graph(self, model: Model, graph: Graph, search: Search) -> Located:
        dial, transition, bracket, max_steps, axes = search
        for name in dial.names:
            if name != "beta" and (name == "epsilon" or locate(model, name)[0] != "rule"):
                raise ValueError(
                    f"{name!r} describes the ensemble, which a given graph replaces; search in "
                    "beta or in a parameter of the rule, or leave out graph="
                )
        criteria = stability.graph_criteria(
            model, graph, self.depth, self.resolution, dial.name, transition, bracket, max_steps
        )
        found = located(next(criteria), model, search)
        for tried in range(1, 8):
            status = checks.known(found.status)
            # A hidden status cannot say when to stop, but the second quadrature ends as usual.
            if tried > 1 if status is None else not np.any(status.name == "unresolved"):
                break
            try:
                found = located(next(criteria), model, search)
            except (StopIteration, limits.TooLargeError):
                break
        return found


def _judged_points(model: Model, search: Search, found: Located) -> dict[str, Any] | None:
    """Where the closure has given a verdict: at a transition, or else at the search's cold end."""
    known = checks.known(
        (search.dial, search.dial.start(model), search.bracket, search.axes, found)
    )
    if known is None:
        return None
    dial, given, bracket, axes, found = known
    otherwise = given if dial.name != "beta" else np.inf if bracket is None else bracket[1]
    judged = np.asarray(found.found) | (found.status.name == "no_transition")
    grids = dict(
        zip(axes, np.meshgrid(*map(np.asarray, axes.values()), indexing="ij"), strict=True)
    )
    points = grids | dial.changes_at_each(np.where(found.found, found.value, otherwise))
    return {name: values[judged] for name, values in points.items()} if judged.any() else None
