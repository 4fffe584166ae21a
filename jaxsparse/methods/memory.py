"""The finite-memory closure as a method."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp

from jaxsparse._base import advice, checks
from jaxsparse.graphs import Graph
from jaxsparse.methods.base import Method, Question, Search, Settling
from jaxsparse.methods.exact import Exact
from jaxsparse.methods.results import Evolution, Stationary, evolution_of, stationary_of
from jaxsparse.model import Model
from jaxsparse.model.model import is_asymmetric
from jaxsparse.model.update import update_of
from jaxsparse.theory.asymmetric import maps, series
from jaxsparse.theory.asymmetric import stationary as asymmetric_stationary
from jaxsparse.theory.criterion import Criterion, symmetry_refusal
from jaxsparse.theory.memory import ensemble, network, stationary
from jaxsparse.theory.memory.stability import ClosureEigenvalue


class Memory(Method):
    """The finite-memory closure: each link remembers its last 2 * `depth` spins.

    It is exact up to t = 2 * depth and at epsilon = 0, and its time is linear in the steps.

    Args:
        depth: the spins remembered at each end of a link.
        classes: what the closure knows of a node in an ensemble. "degree" is its in-degree.
            "links" adds how many of its links are two-way and how many negative, which recovers
            part of the frozen disorder. That suits small degrees, and a given graph needs neither.

    >>> js.Memory(3)
    Memory(depth=3, classes='degree')
    """

    depth: int = eqx.field(static=True)
    classes: str = eqx.field(static=True)

    def __init__(self, depth: int, *, classes: Literal["degree", "links"] = "degree") -> None:
        self.depth = checks.integer("depth", depth, 1)
        self.classes = checks.choice("classes", classes, ("degree", "links"))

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
        if graph is None and model.bonds._unit is None:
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
        if graph is not None and task != "evolve":
            return "Memory gives only the time series of a given graph"
        return None if graph is None else network.refusal(model, graph)

    @property
    def _closure(self) -> ensemble.Closure:
        return ensemble.Closure(self.depth, self.classes)

    def evolve(self, model: Model, steps: int, graph: Graph | None) -> Evolution:
        if steps == 0:
            later = jnp.zeros(0 if graph is None else (0, graph.size))
        elif graph is not None:
            later = network.series(model, graph, self.depth, steps)
        elif is_asymmetric(model):
            later = series.magnetization(model, steps)
        else:
            later = ensemble.series(model, self._closure, steps)
        return evolution_of(model, later, exact=False)

    def stationary(self, model: Model, graph: Graph | None, settling: Settling) -> Stationary:
        settling.require_no_grid()
        if is_asymmetric(model):
            state = asymmetric_stationary.solve(model, settling.max_steps)
        else:
            ensemble.check(model, self._closure)
            state = stationary.solve(model, self._closure, settling.max_steps)
        return stationary_of(state, model, exact=False)

    def criterion(
        self, model: Model, graph: Graph | None, search: Search
    ) -> tuple[Criterion, Model]:
        ensemble.check(model, self._closure)
        if is_asymmetric(model):
            return Exact().criterion(model, graph, search)
        return ClosureEigenvalue(search.transition, self._closure, search.max_steps), model
