"""The runs behind an answer: their graphs, their noise, and the devices that they use."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsparse._base import checks, limits
from jaxsparse._base.progress import progress_bar
from jaxsparse.graphs import Graph
from jaxsparse.graphs.coupled import coupled_graphs
from jaxsparse.methods.sampled.statistics import mean_and_error, module_for, widening
from jaxsparse.model import Model
from jaxsparse.simulation import runs
from jaxsparse.simulation.averages import Sample
from jaxsparse.simulation.cost import Job
from jaxsparse.simulation.engine import Setup
from jaxsparse.simulation.kernels.generator import graph_randomness
from jaxsparse.simulation.runs import Run

T = TypeVar("T")

_STAGE = 127
"""The most steps that `advance` asks for at once. All shorter runs share its compiled loop."""
_ADVICE = "Give Sampled a smaller size, or fewer graphs or replicas."

_abandoned: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")
"""In a thread of `Experiment.each`: set once nobody waits for its result."""


class Measured(NamedTuple):
    """Averages by name, their errors, and independent samples of the chief one."""

    values: dict[str, Any]
    errors: dict[str, Any]
    samples: Any


class Experiment:
    """Runs of any models on one set of graphs, with one noise. Use it in a `with` block.

    The independent samples are the graphs of an ensemble, or the replicas on a given graph.
    """

    def __init__(self, method: Any, model: Model, graph: Graph | None) -> None:
        self._model = model
        self.traced = checks.is_traced(model, graph)
        self.key, self.graph, self.replicas = method.key, graph, method.replicas
        self.size: int = method.size if graph is None else graph.size
        self.graphs: int = method.graphs if graph is None else 1
        kind = "graphs" if graph is None else "replicas"
        if getattr(self, kind) < 2:
            raise ValueError(
                f"the errors come from the scatter between {kind}, so Sampled needs {kind}=2 or "
                "more here"
            )
        self._shows_progress = method.progress and jax.process_index() == 0
        # Graphs share the devices out, if there are several of both. Otherwise replicas do.
        free = jax.process_count() == 1 and jax.sharding.get_abstract_mesh().empty
        self._devices = jax.devices()[: self.graphs] if free else []

    def __enter__(self) -> Self:
        self._contexts = contextlib.ExitStack()
        if not self.traced:  # Known values run at once, even while jax.grad traces their caller.
            self._contexts.enter_context(jax.core.eval_context())
        bar = progress_bar("Sampled", wanted=self._shows_progress and not self.traced, total=0)
        self._bar = self._contexts.enter_context(bar)
        return self

    def __exit__(self, *exception: object) -> None:
        self._contexts.close()

    @property
    def spins(self) -> int:
        """How many spins an average takes in at each time."""
        return self.size * self.graphs * self.replicas

    def expect(self, steps: int) -> None:
        """Add so many steps of single graphs to the length of the progress bar."""
        self._bar.total += steps

    def setup(self, steps: int = _STAGE, **measured: bool) -> Setup:
        """The shapes of a run of up to `steps` at once."""
        alone = self.traced or len(self._devices) > 1
        return runs.checked_setup(steps, self.replicas, 0, None, alone, **measured)

    def job(self, model: Model, setup: Setup, repeats: int = 1) -> Job:
        """The size of so many runs on every graph."""
        kernel = runs.links_and_kernel(model, self.graph, self.size)
        return Job(setup, self.graphs * repeats, self.size, *kernel)

    def longest(self, model: Model, max_steps: int, repeats: int = 1) -> int:
        """The largest power of two, up to `max_steps`, that the limits allow as a horizon."""
        if max_steps < 8:
            raise ValueError(f"Sampled needs max_steps of at least 8, got {max_steps}")
        job, steps = self.job(model, self.setup(), repeats), 1 << max_steps.bit_length() - 1
        held = job.cost(_STAGE).memory * self.graphs
        while steps > 8 and not limits.fits(limits.Cost(job.cost(steps).work, 0)):
            steps //= 2
        limits.require(limits.Cost(job.cost(steps).work, held), self._name(), _ADVICE)
        return steps

    def require(self, model: Model, steps: int, repeats: int, why: str, **measured: bool) -> None:
        """Raise `TooLargeError` unless `repeats` runs on every graph are within the limits."""
        job = self.job(model, self.setup(steps, **measured), repeats)
        limits.require(job.cost(0), self._name() + why, _ADVICE)
        limits.require_horizon(job.cost, steps, self._name() + why, _ADVICE, announce=False)

    def _name(self) -> str:
        return f"sampling {self.graphs} x {self.replicas} runs of size={self.size}"

    def start(self, index: int, models: Sequence[Model], setup: Setup, steps: int = 0) -> list[Run]:
        """A run of each model on graph number `index`, coupled by their graphs and their noise."""
        with jax.ensure_compile_time_eval():
            graph_key, *randomness = graph_randomness(self.key, index, self.size, 0)
        graphs, strengths = [self.graph] * len(models), [1.0] * len(models)
        if self.graph is None:
            shapers = list(models)
            if models[0].bonds.unit is not None:  # J stays out of the graph, so it may be traced.
                strengths = [model.bonds.unit for model in models]  # type: ignore[misc]
                shapers = [model.replace(bonds=model.bonds._replace(J=1.0)) for model in models]
            if checks.is_traced([(m.degrees, m.bonds, m.epsilon) for m in shapers]):
                raise TypeError(
                    "Sampled draws its graphs on the host, so jit and vmap cannot trace epsilon "
                    "or a parameter of the degree or bond law, other than J. Close over those; "
                    "for their derivatives use jax.grad without jit, or sensitivity"
                )
            graphs = [*coupled_graphs(graph_key, shapers, self.size)]
        return [
            Run.prepare(model, graph, setup, steps, *randomness, strength=strength)  # type: ignore[arg-type]
            for model, graph, strength in zip(models, graphs, strengths, strict=True)
        ]

    def each(self, function: Callable[[int], T], count: int | None = None) -> list[T]:
        """`function(index)` for each graph, or for the first `count`, on all devices at once."""
        indices, x64 = range(count or self.graphs), checks.working_float() == np.float64
        if len(self._devices) < 2:
            return [function(index) for index in indices]

        abandoned = threading.Event()

        def in_thread(index: int) -> T:
            _abandoned.set(abandoned)
            with jax.default_device(self._devices[index % len(self._devices)]), jax.enable_x64(x64):
                return function(index)

        pool = ThreadPoolExecutor(len(self._devices))
        try:
            tasks = [pool.submit(contextvars.copy_context().run, in_thread, i) for i in indices]
            return [task.result() for task in tasks]
        finally:
            # Ctrl-C reaches only this thread. The others stop at the end of their present slice.
            abandoned.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def _report(self, steps: int) -> None:
        """Count a slice of so many steps as done, and stop if its result is no longer wanted."""
        self._bar.update(steps)
        abandoned = _abandoned.get(None)
        if abandoned is not None and abandoned.is_set():
            raise CancelledError

    def advance(self, run: Run, steps: int) -> tuple[Run, np.ndarray]:
        """The run `steps` later, and each replica's m at the times after the present one."""
        series = []
        stage = min(_STAGE, self.job(self._model, run.setup).slice_steps(steps))
        for done in range(0, steps, stage):
            run, result = run.advance(min(stage, steps - done))
            series.append(np.asarray(result.magnetization, np.float64)[0, :, 1:])
            self._report(series[-1].shape[1])
        return run, np.concatenate(series, axis=1)

    def measure(self, models: Sequence[Model], steps: int, **measured: bool) -> list[Measured]:
        """Each model's m(t), and what else is named. It works under `jit` and `vmap`."""
        setup = self.setup(steps, **measured)
        if self.traced:
            every = [run for i in range(self.graphs) for run in self.start(i, models, setup, steps)]
            flat = _map_alike(functools.partial(_traced_sample, steps=steps), every)
            return [self._pooled(flat[n :: len(models)]) for n in range(len(models))]
        slice_steps = self.job(models[0], setup).slice_steps(steps)

        def finish(run: Run) -> Sample:
            tally = run.open_tally()
            for time in range(0, steps + 1, slice_steps):
                stop = min(time + slice_steps, steps + 1)
                tally = run.fill(tally, time, stop, steps)
                self._report(stop - time)
            return run.sample(tally, steps)

        self.expect(self.graphs * len(models) * (steps + 1))
        by_graph = self.each(lambda i: [finish(x) for x in self.start(i, models, setup, steps)])
        return [self._pooled(samples) for samples in zip(*by_graph, strict=True)]

    def _pooled(self, by_graph: Sequence[Sample]) -> Measured:
        xp, first = module_for(by_graph), by_graph[0]
        found = {"magnetization": first.average, "sites": first.sites}
        found = found if first.correlation is None else {"correlation": first.correlation}
        if self.graph is None:
            chief = [x.average if x.correlation is None else x.correlation for x in by_graph]
            samples = xp.stack([mean for mean, _ in chief])
            found = {next(iter(found)): mean_and_error(samples)}
        else:
            samples, wider = first.magnetization, widening(self.replicas)
            found = {name: (x[0], wider * x[1]) for name, x in found.items() if x is not None}
        values, errors = ({name: x[part] for name, x in found.items()} for part in (0, 1))
        # Replicas that happen to agree do not prove that no spin ever differs.
        for name, count in (("magnetization", self.spins), ("sites", self.replicas)):
            if name in errors:
                error = errors[name]
                errors[name] = xp.concatenate([error[:1], xp.maximum(error[1:], 2 / count)])
        return Measured(values, errors, samples)


def lane_bits(words: np.ndarray) -> np.ndarray:
    """From packed spins, a 0 or 1 for each node and replica."""
    return np.unpackbits(np.ascontiguousarray(words, "<u4").view(np.uint8), 1, bitorder="little")


def agreement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each replica, the mean over nodes of the product of two sets of packed spins."""
    return 1 - 2 * lane_bits(first ^ second).sum(axis=0, dtype=np.int32) / len(first)


def _traced_sample(run: Run, steps: int) -> Sample:
    tally = run.fill(run.open_tally(), 0, steps + 1, steps)
    return checks.nan_unless(run.sample(tally, steps), run.valid & ~tally.failed.any())


def _map_alike(function: Callable[[Any], T], trees: Sequence[Any]) -> list[T]:
    """`function` of each tree, in one compiled loop for all trees of the same shapes."""
    groups: dict[Any, dict[int, list]] = {}
    for number, tree in enumerate(trees):
        leaves, structure = jax.tree.flatten(tree)
        groups.setdefault((structure, tuple(map(np.shape, leaves))), {})[number] = leaves
    results = {}
    for (structure, _), members in groups.items():
        # Runs on one graph share its arrays, which the program then holds only once.
        tables, rows = [], []
        for column in zip(*members.values(), strict=True):
            distinct = {id(leaf): leaf for leaf in column}
            tables.append(jnp.asarray(module_for(column).stack(list(distinct.values()))))
            rows.append(np.array([list(distinct).index(id(leaf)) for leaf in column], np.int32))

        def one(chosen: list, tables: list = tables, structure: Any = structure) -> T:
            leaves = [table[row] for table, row in zip(tables, chosen, strict=True)]
            return function(jax.tree.unflatten(structure, leaves))

        stacked = jax.lax.map(one, rows)
        for place, number in enumerate(members):
            results[number] = jax.tree.map(lambda x, place=place: x[place], stacked)
    return [results[number] for number in range(len(trees))]
