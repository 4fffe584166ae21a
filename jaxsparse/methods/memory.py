"""The finite-memory closure as a method."""

import dataclasses
from typing import ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxsparse._base import advice, checks, limits
from jaxsparse._base.arrays import on_device
from jaxsparse.graphs import Graph
from jaxsparse.methods.base import Located, Method, Question, Search, Settling, located
from jaxsparse.methods.exact import Exact
from jaxsparse.methods.results import Evolution, Stationary, evolution_of, stationary_of
from jaxsparse.model import Model
from jaxsparse.model.names import address
from jaxsparse.model.on_graph import per_node
from jaxsparse.model.traits import is_asymmetric
from jaxsparse.model.update import update_of
from jaxsparse.theory import one_type
from jaxsparse.theory.asymmetric import maps
from jaxsparse.theory.asymmetric import series as asymmetric_series
from jaxsparse.theory.asymmetric import stationary as asymmetric_stationary
from jaxsparse.theory.criterion import symmetry_refusal
from jaxsparse.theory.memory import accuracy, planning, series, stationary
from jaxsparse.theory.memory.closure import Closure
from jaxsparse.theory.memory.graph_stability import Acyclic, GraphCriteria
from jaxsparse.theory.memory.network import Wiring
from jaxsparse.theory.memory.stability import EnsembleEigenvalue, is_of_rule
from jaxsparse.theory.one_type import bond_law

_SHARED_HORIZON, _SHARED_HORIZON_ON_GRAPHS = 64, 16
"""Up to so many steps, all horizons share one program."""


class Memory(Method):
    """The finite-memory closure: each link remembers its last 2 * `depth` spins.

    It is exact up to t = 2 * depth and at epsilon = 0, and its time is linear in the steps. On a
    given graph it also neglects short loops. Where two-way links are strong, or short loops
    many, it issues an `AccuracyWarning`.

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

    preference: ClassVar[int] = 2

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
        if graph is None and (reason := one_type.refusal(model, "Without a graph, Memory")):
            return reason
        if graph is None and bond_law(model).unit is None:
            return f"Memory covers PlusMinus bonds only, got {type(bond_law(model)).__name__}"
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

    def _closure(self, model: Model, graph: Graph | None, job: planning.Workload) -> Closure:
        if graph is not None:
            return planning.closure_of(model, Wiring.of(graph), self.depth, self.resolution, job)
        return planning.ensemble_closure(model, self.depth, self.classes, job)

    def evolve(self, model: Model, steps: int, graph: Graph | None) -> Evolution:
        model = model if graph is None else per_node(model, graph)
        if steps == 0:
            later = jnp.zeros(0 if graph is None else (0, graph.size))
        elif graph is None and is_asymmetric(model):
            later = asymmetric_series.magnetization(model, steps)
        else:
            closure = self._closure(model, graph, planning.Workload(steps))
            least = _SHARED_HORIZON if graph is None else _SHARED_HORIZON_ON_GRAPHS
            later = series.magnetization(model, closure, steps, least)
            accuracy.warn_if_doubtful(model, closure, graph, "series", steps=steps)
        return evolution_of(model, later, exact=False)

    def stationary(self, model: Model, graph: Graph | None, settling: Settling) -> Stationary:
        settling.require_no_grid()
        model = model if graph is None else per_node(model, graph)
        if graph is None and is_asymmetric(model):
            state = asymmetric_stationary.solve(model, settling.max_steps)
            return stationary_of(state, model, exact=False)
        closure = self._closure(model, graph, planning.STATIONARY_STATE)
        accuracy.warn_if_doubtful(model, closure, graph, "state")
        state = stationary.solve(model, closure, settling.max_steps)
        result = stationary_of(state, (model, closure), exact=False)
        if graph is not None:
            return result
        # Not computed, since jax_debug_nans would take it for a failure.
        return dataclasses.replace(result, overlap=on_device(np.nan, result.cycle.dtype))

    def critical_points(self, model: Model, graph: Graph | None, search: Search) -> Located:
        if graph is not None:
            return self._critical_points_on(graph, model, search)
        if is_asymmetric(model):
            return Exact().critical_points(model, graph, search)
        closure = planning.ensemble_closure(model, self.depth, self.classes, planning.SEARCH)
        brief = closure.is_brief(model)
        criterion = EnsembleEigenvalue(search.transition, closure, search.max_steps, brief)
        found = located(criterion, model, search)
        _warn_of_search(model, closure, None, search, found)
        return found

    def _critical_points_on(self, graph: Graph, model: Model, search: Search) -> Located:
        """The search on a graph, repeated with a quadrature of more reach while unresolved."""
        for name in search.dial.names:
            if name != "beta" and not is_of_rule(model, name):
                raise ValueError(
                    f"{name!r} describes the ensemble, which a given graph replaces; search in "
                    "beta or in a parameter of the rule, or leave out graph="
                )
        for name in search.axes:
            if address(model, name).population is not None:
                raise ValueError(
                    f"on a given graph Memory cannot sweep {name!r}, which belongs to a "
                    "population; call critical_point for each value"
                )
        model, wiring = per_node(model, graph), Wiring.of(graph)
        if not wiring.cyclic.any():
            return located(Acyclic(search.transition, graph.couplings), model, search)

        criteria = GraphCriteria(model, wiring, self.depth, self.resolution)
        question = search.transition, search.dial, search.bracket, search.max_steps
        first_reach, *further_reaches = criteria.reaches
        criterion = criteria.criterion(first_reach, *question)
        found = located(criterion, model, search)
        if checks.known(found.status) is None:
            # Under jit no status says when to stop. The second quadrature has the usual reach.
            further_reaches = further_reaches[:1]
        for reach in further_reaches:
            if not _may_be_unresolved(found):
                break
            try:
                criterion = criteria.criterion(reach, *question)
            except limits.TooLargeError:
                break  # The status "unresolved" stands, and names the limits.
            found = located(criterion, model, search)
        _warn_of_search(model, criterion.closure, graph, search, found)
        return found


def _may_be_unresolved(found: Located) -> bool:
    status = checks.known(found.status)
    return status is None or bool(np.any(status.name == "unresolved"))


def _warn_of_search(
    model: Model, closure: Closure, graph: Graph | None, search: Search, found: Located
) -> None:
    """Judge the closure at each transition, and at the bracket's ends where it denies one."""
    known = checks.known((search.dial, _ends(model, search), search.axes, found))
    if known is None:
        return
    dial, ends, axes, found = known
    denied = np.isin(found.status.name, ["no_transition", "always_ordered", "several_states"])
    judged = np.asarray(found.found) | denied
    if not judged.any():
        return
    # A row for each end, which stands in for the value wherever none was found.
    values = np.stack([np.where(found.found, found.value, end)[judged] for end in ends])
    points = dial.changes_at_each(values.ravel())
    grids = np.meshgrid(*map(np.asarray, axes.values()), indexing="ij")
    for name, grid in zip(axes, grids, strict=True):
        points[name] = np.tile(grid[judged], len(ends))
    accuracy.warn_if_doubtful(model, closure, graph, "transition", points=points)


def _ends(model: Model, search: Search) -> tuple[ArrayLike, ...]:
    """The values of the dial at which a search is likely to be coldest."""
    if search.bracket is not None:
        return search.bracket
    coldest = {"beta": np.inf, "epsilon": 1.0}
    return (coldest.get(search.dial.label, search.dial.start(model)),)
