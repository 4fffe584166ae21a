"""The `Sampled` method."""

from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxsparse._base import advice, checks
from jaxsparse.graphs import Graph
from jaxsparse.graphs.graph import LARGEST_SIZE
from jaxsparse.methods.base import Located, Method, Question, Search, Settling
from jaxsparse.methods.results import Correlation, Evolution, Sensitivity, Stationary
from jaxsparse.methods.sampled import derivatives, states, transitions
from jaxsparse.methods.sampled.experiment import Experiment
from jaxsparse.model import Model
from jaxsparse.simulation.drive import counted_populations


class Sampled(Method):
    """Answer by simulation, with a standard error for every number. It takes every model.

    It serves `evolve`, `sensitivity`, `correlation`, `stationary`, `critical_point` and
    `phase_boundary`. `jax.grad` and `jax.jacfwd` differentiate `evolve` and `correlation`, by
    coupled runs. Errors are widened for the number of samples, so that 1.96 of them cover 95%.

    Args:
        key: a JAX random key, which fixes the graphs and the noise. It cannot be traced.
        size: the number of nodes of each sampled graph.
        graphs: how many graphs to sample. Their scatter gives the errors.
        replicas: independent runs on each graph. On a given graph, where `size` and `graphs` play
            no part, their scatter gives the errors. Multiples of 32 are the most efficient.
        progress: whether a run longer than a few seconds shows a progress bar, in a terminal or
            a notebook.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.8), beta=3.0, epsilon=0.5, m0=0.4)
    >>> result = js.evolve(model, 100, method=js.Sampled(jax.random.key(0), size=10_000))
    >>> print(f"{result.magnetization[-1]:.1f}", bool(result.stderr[-1] < 0.01))
    0.6 True
    """

    size: int = eqx.field(static=True)
    graphs: int = eqx.field(static=True)
    replicas: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)
    # Plain numbers, so that the method stays concrete as an argument of a jitted function.
    _key_data: tuple[int, ...] = eqx.field(static=True)
    _generator: str = eqx.field(static=True)

    def __init__(
        self,
        key: Array,
        size: int = 100_000,
        graphs: int = 8,
        replicas: int = 32,
        *,
        progress: bool = True,
    ) -> None:
        if checks.is_traced(key):
            raise TypeError(
                "Sampled draws its graphs on the host, so its key cannot be traced: make the key "
                "outside jit and vmap"
            )
        with jax.ensure_compile_time_eval():
            key = checks.random_key(key)
            self._key_data = tuple(np.asarray(jax.random.key_data(key)).tolist())
        self._generator = str(jax.random.key_impl(key))
        self.size = checks.integer("size", size, 1, LARGEST_SIZE)
        self.graphs = checks.integer("graphs", graphs, 1)
        self.replicas = checks.integer("replicas", replicas, 1, 2**30)
        self.progress = checks.flag("progress", progress)

    @property
    def key(self) -> Array:
        """The random key."""
        with jax.ensure_compile_time_eval():
            data = jax.device_put(np.array(self._key_data, np.uint32))
            return jax.random.wrap_key_data(data, impl=self._generator)

    def _rows(self) -> dict[str, object]:
        shown = {name: getattr(self, name) for name in ("size", "graphs", "replicas")}
        return {"key": list(self._key_data)} | shown

    preference: ClassVar[int] = 3

    @staticmethod
    def usage() -> str:
        return advice.sampled()

    @classmethod
    def refusal(cls, question: Question) -> str | None:
        if question.transition in (None, "ferromagnetic", "oscillating"):
            return None
        return "Sampled finds only the ferromagnetic and oscillating transitions"

    def evolve(self, model: Model, steps: int, graph: Graph | None) -> Evolution:
        per_node = graph is not None
        values, errors = derivatives.differentiable(
            self, model, graph, steps, site_magnetization=per_node
        )
        return Evolution(
            magnetization=values["magnetization"],
            site_magnetization=values.get("sites"),
            exact=False,
            stderr=errors["magnetization"],
            site_stderr=errors.get("sites"),
            population_magnetization=values.get("populations"),
            population_stderr=errors.get("populations"),
            populations=counted_populations(model, graph) or None,
        )

    def correlation(self, model: Model, steps: int, graph: Graph | None, lags: str) -> Correlation:
        """C(t, t') with its errors. Odd lags cost nothing extra, so they are always there."""
        values, errors = derivatives.differentiable(self, model, graph, steps, correlation=True)
        return Correlation(values["correlation"], errors["correlation"])

    def sensitivity(self, model: Model, steps: int, graph: Graph | None, name: str) -> Sensitivity:
        values, errors = derivatives.sensitivity(self, model, graph, steps, name)
        return Sensitivity(
            value=values["magnetization"],
            stderr=errors["magnetization"],
            exact=False,
            parameter=name,
            population_value=values.get("populations"),
            population_stderr=errors.get("populations"),
            populations=counted_populations(model, graph) or None,
        )

    def stationary(self, model: Model, graph: Graph | None, settling: Settling) -> Stationary:
        settling.require_no_grid()
        _require_plain("a stationary state", "differentiate evolve at a late time", model, graph)
        with Experiment(self, model, graph) as experiment:
            return states.stationary(experiment, model, settling.max_steps)

    def critical_points(self, model: Model, graph: Graph | None, search: Search) -> Located:
        remedy = "take the slope of a phase_boundary"
        _require_plain(
            "a transition", remedy, model, graph, search.dial, search.bracket, search.axes
        )
        with Experiment(self, model, graph) as experiment:
            return transitions.critical_points(experiment, model, search)


def _require_plain(task: str, remedy: str, *arguments: object) -> None:
    if checks.is_traced(*arguments):
        raise TypeError(
            f"with Sampled, the search for {task} decides as it goes how long to run, so it works "
            f"under no jit, vmap or grad. Call it in a Python loop; for a derivative, {remedy}"
        )
