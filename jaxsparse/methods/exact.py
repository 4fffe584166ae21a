"""The exact solution for infinitely many spins, which answers when no method is named."""

from types import ModuleType
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsparse._base import advice, checks
from jaxsparse.graphs import Graph
from jaxsparse.methods import exact_transitions
from jaxsparse.methods.base import Method, Question, Settling
from jaxsparse.methods.results import Evolution, Stationary, evolution_of, stationary_of
from jaxsparse.methods.search import Search
from jaxsparse.model import Model
from jaxsparse.model.checking import is_valid
from jaxsparse.model.ensemble import describe
from jaxsparse.model.traits import is_asymmetric, is_reciprocal
from jaxsparse.model.update import update_of
from jaxsparse.theory.asymmetric import maps, series
from jaxsparse.theory.asymmetric import stationary as asymmetric_stationary
from jaxsparse.theory.criterion import Locator
from jaxsparse.theory.equilibrium import stationary as equilibrium_stationary
from jaxsparse.theory.paths import recursion, sublattice, whole


class Exact(Method):
    """The paper's equations: F and G at epsilon = 0, paths for short times, and equilibrium."""

    exact: ClassVar[bool] = True

    preference: ClassVar[int] = 0

    @staticmethod
    def usage() -> str:
        return f"the exact solution, by leaving {advice.either('method', 'the method')} out"

    @classmethod
    def refusal(cls, question: Question) -> str | None:
        task, model, graph = question.task, question.model, question.graph
        if task == "transition":
            return exact_transitions.refusal(question)
        if graph is not None:
            return "there is no exact solution on a given graph"
        if task in ("evolve", "correlation"):
            return recursion.refusal(model)
        if not (is_asymmetric(model) or is_reciprocal(model)):
            return (
                "stationary states are known exactly only for a fixed epsilon of 0 or 1, given as "
                f"a plain Python number, and here it varies or is {checks.describe(model.epsilon)}"
            )
        if is_asymmetric(model):
            return maps.refusal(model)
        if model.populations is not None:
            return "the cavity equations at epsilon=1 hold only for a model without populations"
        return equilibrium_stationary.refusal(model)

    def evolve(self, model: Model, steps: int, graph: Graph | None) -> Evolution:
        if steps == 0:
            later = jnp.zeros((0, len(model.populations)) if model.populations else 0)
        elif is_asymmetric(model) and not maps.refusal(model):
            later = series.magnetization(model, steps)
        else:
            paths, others = _shortest_paths(model), self.alternatives(Question("evolve", model))
            plan = paths.checked_plan(model, steps, "The exact solution", others)
            later = paths.magnetization(model, plan, steps)
        return evolution_of(model, later, exact=True)

    def correlation(self, model: Model, steps: int, graph: Graph | None, lags: str) -> Array:
        if steps == 0:
            return checks.nan_unless(jnp.ones((1, 1)), is_valid(model))
        if is_asymmetric(model) and not maps.refusal(model, pairs=True):
            lower = series.correlation(model, steps)
        else:
            others = self.alternatives(Question("correlation", model))
            paths = _shortest_paths(model)
            if lags == "all" and paths is sublattice:
                others, paths = f'lags="even" reaches twice as far. {others}', whole
            plan = paths.checked_plan(model, steps, "correlation", others)
            lower = paths.correlation(model, plan, steps)
        strict = jnp.tril(lower, -1)
        full = checks.nan_unless(strict + strict.T + jnp.eye(steps + 1), ~jnp.isnan(lower).any())
        if lags == "all":
            return full
        times = np.arange(steps + 1)
        return jnp.where((times[:, None] - times) % 2 == 0, full, jnp.nan)

    def response(self, model: Model, steps: int) -> Array:
        """d m(t) / d theta'(t'), which no other method gives."""
        if steps == 0:
            return jnp.zeros((1, 0))
        if is_asymmetric(model) and not maps.refusal(model, pairs=True):
            later = series.response(model, steps)
        else:
            paths = _shortest_paths(model)
            plan = paths.checked_plan(model, steps, "response", "No other method gives it.")
            later = paths.response(model, plan, steps)
        return checks.nan_unless(jnp.pad(later, ((1, 0), (0, 0))), ~jnp.isnan(later).any())

    def stationary(self, model: Model, graph: Graph | None, settling: Settling) -> Stationary:
        if is_reciprocal(model):
            return stationary_of(equilibrium_stationary.solve(model, *settling), model, exact=True)
        settling.require_no_grid()
        state = asymmetric_stationary.solve(model, settling.max_steps)
        return stationary_of(state, model, exact=True, names=describe(model).names)

    def criterion(self, model: Model, graph: Graph | None, search: Search) -> tuple[Locator, Model]:
        return exact_transitions.criterion(model, search)


def _shortest_paths(model: Model) -> ModuleType:
    return whole if update_of(model).uses_own_spin else sublattice
