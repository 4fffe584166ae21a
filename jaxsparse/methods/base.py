"""What a method must know, and what follows from that."""

import abc
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse._base.records import Record
from jaxsparse.graphs import Graph
from jaxsparse.methods.results import (
    Correlation,
    Evolution,
    Sensitivity,
    Stationary,
    with_population_means,
)
from jaxsparse.methods.search import Located, Search, located
from jaxsparse.model import Model
from jaxsparse.model.varying import parameter_named
from jaxsparse.theory.criterion import Locator


class Question(NamedTuple):
    """What is asked, as far as it decides who can answer. A parameter that varies is a leaf."""

    task: Literal["evolve", "correlation", "stationary", "transition"]
    model: Model
    graph: Graph | None = None
    transition: str | None = None


class Settling(NamedTuple):
    """The options of `stationary`."""

    max_steps: int
    resolution: int | None
    tolerance: Array

    def require_no_grid(self) -> None:
        if self.resolution is not None:
            raise ValueError("resolution applies only to the cavity equations, at epsilon=1")


class Method(Record):
    """A way of answering. The verbs check the arguments, and ask only what it does not refuse."""

    exact: ClassVar[bool] = False

    preference: ClassVar[int] = 9
    """Its place in a message that names several methods. A new one comes last."""

    @staticmethod
    @abc.abstractmethod
    def usage() -> str:
        """How a message tells the user to choose this method."""

    @classmethod
    @abc.abstractmethod
    def refusal(cls, question: Question) -> str | None:
        """Why this method cannot answer, or None if it can."""

    @abc.abstractmethod
    def evolve(self, model: Model, steps: int, graph: Graph | None) -> Evolution:
        """m(t) for t = 0..steps."""

    @abc.abstractmethod
    def stationary(self, model: Model, graph: Graph | None, settling: Settling) -> Stationary:
        """The state that the dynamics reaches."""

    def correlation(
        self, model: Model, steps: int, graph: Graph | None, lags: str
    ) -> Array | Correlation:
        """C(t, t') for t, t' = 0..steps."""
        raise NotImplementedError

    def criterion(self, model: Model, graph: Graph | None, search: Search) -> tuple[Locator, Model]:
        """The growth factor that passes 1 at the transition, and the model to test with it."""
        raise NotImplementedError

    def critical_points(self, model: Model, graph: Graph | None, search: Search) -> Located:
        """Where the criterion passes 1."""
        return located(*self.criterion(model, graph, search), search)

    def sensitivity(self, model: Model, steps: int, graph: Graph | None, name: str) -> Sensitivity:
        """The derivative of m(t) in the parameter `name`."""

        def means(value: Array) -> tuple[Array, Array | None]:
            run = self.evolve(model.replace({name: value}), steps, graph)
            run = with_population_means(run, model, graph)
            return run.magnetization, run.population_magnetization

        value = parameter_named(model, name).value
        if value.ndim:
            slopes, by_population = jax.jacfwd(means)(value)
        else:
            slopes, by_population = jax.jvp(means, (value,), (jnp.ones_like(value),))[1]
        names = None if by_population is None else tuple(model.populations or ())
        return Sensitivity(
            slopes, None, self.exact, name, population_value=by_population, populations=names
        )

    def alternatives(self, question: Question) -> str:
        """A sentence that names the other methods which can answer."""
        others = (kind for kind in Method.__subclasses__() if not isinstance(self, kind))
        best_first = sorted(others, key=lambda kind: kind.preference)
        usages = [kind.usage() for kind in best_first if not kind.refusal(question)]
        if usages:
            return f"Use {', or '.join(usages)}."
        if question.transition == "chaotic":
            return "simulate(..., damage=...) measures damage for every model."
        return "No other method gives this."
