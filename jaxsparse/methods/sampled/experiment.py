"""The runs behind an answer: their graphs, their noise, and the devices that they use."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks, limits
from jaxsparse._base.arrays import AnyArray, array_module
from jaxsparse._base.progress import progress_bar
from jaxsparse.graphs import Graph
from jaxsparse.graphs.coupled import coupled_graphs
from jaxsparse.methods.sampled.statistics import mean_and_error, widening
from jaxsparse.model import Model, PlusMinus
from jaxsparse.model.ensemble import describe
from jaxsparse.simulation import runs
from jaxsparse.simulation.averages import Sample
from jaxsparse.simulation.cost import Job
from jaxsparse.simulation.drive import counted_populations
from jaxsparse.simulation.kernels.generator import graph_randomness
from jaxsparse.simulation.runs import Run
from jaxsparse.simulation.tally import Setup

T = TypeVar("T")

_STAGE = 127
"""The most steps that `advance` asks for at once. All shorter runs share its compiled loop."""

_FEWEST_STEPS = 8
"""A search compares the quarters of a run, each of which needs an even and an odd time."""

_ADVICE = "Give Sampled a smaller size, or fewer graphs or replicas."

_abandoned: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("abandoned")
"""In a thread of `Experiment.each`: set once nobody waits for its result."""


class Sampling(Protocol):
    """What an experiment reads of `Sampled`."""

    size: int
    graphs: int
    replicas: int
    progress: bool

    @property
    def key(self) -> Array: ...


class Measured(NamedTuple):
    """Averages by name: "magnetization", "populations", "sites" or "correlation"."""

    values: dict[str, AnyArray]
    errors: dict[str, AnyArray]
    samples: dict[str, AnyArray]  # The independent ones, of those averages that keep them.
    flips: dict[str, AnyArray]  # By how much one spin changes each of those averages.


class Course(NamedTuple):
    """Each replica's magnetization through time."""

    overall: np.ndarray  # (replicas, times)
    by_population: np.ndarray | None  # (replicas, times, populations)


class Experiment:
    """Runs of any models on one set of graphs, with one noise. Use it in a `with` block.

    The independent samples are the graphs of an ensemble, or the replicas on a given graph.
    """

    def __init__(self, method: Sampling, model: Model, graph: Graph | None) -> None:
        self._model = model
        self.traced = checks.is_traced(model, graph)
        self.key, self.graph, self.replicas = method.key, graph, method.replicas
        self.size = method.size if graph is None else graph.size
        self.graphs = method.graphs if graph is None else 1
        self.populations = counted_populations(model, graph)
        kind, count = ("graphs", self.graphs) if graph is None else ("replicas", self.replicas)
        if count < 2:
            raise ValueError(
                f"the errors come from the scatter between {kind}, so Sampled needs {kind}=2 or "
                "more here"
            )
        self._shows_progress = method.progress and jax.process_index() == 0
        # Graphs share the devices out, if there are several of both. Otherwise replicas do.
        free = jax.process_count() == 1 and jax.sharding.get_abstract_mesh().empty
        self._devices = jax.devices()[: self.graphs] if free else []
        self._stages: dict[Setup, int] = {}

    def __enter__(self) -> Self:
        self._contexts = contextlib.ExitStack()
        if not self.traced:  # Known values run at once, even while jax.grad traces their caller.
            self._contexts.enter_context(jax.core.eval_context())
        bar = progress_bar("Sampled", wanted=self._shows_progress and not self.traced, total=0)
        self._bar = self._contexts.enter_context(bar)
        return self

    def __exit__(self, *exception: object) -> None:
        self._contexts.close()

    # Sizes and limits

    @property
    def spins(self) -> int:
        """How many spins an average takes in at each time."""
        return self.size * self.graphs * self.replicas

    def setup(self, steps: int = _STAGE, **measured: bool) -> Setup:
        """The shapes of a run of up to `steps` at once."""
        alone = self.traced or len(self._devices) > 1
        return runs.checked_setup(
            steps, self.replicas, 0, None, alone, self.populations, **measured
        )

    def job(self, model: Model, setup: Setup, repeats: int = 1) -> Job:
        """The size of so many runs on every graph."""
        return Job.of(setup, self.graphs * repeats, model, self.graph, self.size)

    def longest(self, model: Model, max_steps: int, repeats: int = 1) -> int:
        """The largest power of two, up to `max_steps`, that the limits allow as a horizon."""
        if max_steps < _FEWEST_STEPS:
            raise ValueError(
                f"Sampled needs max_steps of at least {_FEWEST_STEPS}, got {max_steps}"
            )
        job = self.job(model, self.setup(), repeats)
        steps = 1 << (max_steps.bit_length() - 1)
        while steps > _FEWEST_STEPS and not limits.fits(limits.Cost(job.cost(steps).work, 0)):
            steps //= 2
        held = job.cost(_STAGE).memory * self.graphs  # All graphs' runs are kept at once.
        limits.require(limits.Cost(job.cost(steps).work, held), self._name(), _ADVICE)
        return steps

    def require(self, model: Model, steps: int, repeats: int, why: str, **measured: bool) -> None:
        """Raise `TooLargeError` unless `repeats` runs on every graph are within the limits."""
        job = self.job(model, self.setup(steps, **measured), repeats)
        limits.require(job.cost(0), self._name() + why, _ADVICE)
        limits.require_horizon(job.cost, steps, self._name() + why, _ADVICE, announce=False)

    def _name(self) -> str:
        return f"sampling {self.graphs} x {self.replicas} runs of size={self.size}"

    # Running

    def expect(self, steps: int) -> None:
        """Add so many steps of single graphs to the length of the progress bar."""
        self._bar.total += steps

    def start(self, index: int, models: Sequence[Model], setup: Setup, steps: int = 0) -> list[Run]:
        """A run of each model on graph number `index`, coupled by their graphs and their noise."""
        randomness = graph_randomness(self.key, index, self.size, 0)
        if self.graph is not None:
            return [Run.prepare(model, self.graph, setup, steps, randomness) for model in models]
        shapers, strengths = zip(*map(_with_strength_apart, models), strict=True)
        _require_known_graphs(shapers)
        graphs = coupled_graphs(randomness.graph_key, shapers, self.size)
        return [
            Run.prepare(model, graph, setup, steps, randomness, strength=strength)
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
        run, course = self.follow(run, steps)
        return run, course.overall

    def follow(self, run: Run, steps: int) -> tuple[Run, Course]:
        """Like `advance`, with the magnetization of each population too."""
        if run.setup not in self._stages:
            slice_steps = self.job(self._model, run.setup).slice_steps(_STAGE)
            self._stages[run.setup] = min(_STAGE, slice_steps)
        stage, parts = self._stages[run.setup], []
        for done in range(0, steps, stage):
            length = min(stage, steps - done)
            run, sample = run.advance(length)
            parts.append((sample.magnetization, sample.by_population))
            self._report(length)

        def joined(*series: np.ndarray) -> np.ndarray:
            return np.concatenate([x[:, 1:] for x in series], axis=1, dtype=np.float64)

        return run, Course(*jax.tree.map(joined, *parts))

    # Averages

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
        xp, first = array_module(by_graph), by_graph[0]
        samples = self._independent_samples(by_graph)
        estimates = {name: mean_and_error(values) for name, values in samples.items()}
        if self.graph is not None:  # The simulator has averaged these over the replicas.
            ready = {"sites": first.sites, "correlation": first.correlation}
            for name, estimate in ready.items():
                if estimate is not None:
                    estimates[name] = estimate[0], widening(self.replicas) * estimate[1]

        counts: dict[str, AnyArray | int] = {"magnetization": self.spins, "sites": self.replicas}
        if first.members is not None:
            members = xp.maximum(first.members, 1).astype(checks.working_float())
            counts["populations"] = (members * self.graphs * self.replicas)[None]
        values, errors, flips = {}, {}, {}
        for name, (value, error) in estimates.items():
            values[name], errors[name] = value, error
            flips[name] = xp.asarray(2 / counts.get(name, self.spins), error.dtype)
            if name != "correlation":
                # Replicas that happen to agree do not prove that no spin ever differs.
                errors[name] = xp.concatenate([error[:1], xp.maximum(error[1:], flips[name])])
        return Measured(values, errors, samples, flips)

    def _independent_samples(self, by_graph: Sequence[Sample]) -> dict[str, AnyArray]:
        """Each graph's means or, on a given graph, each replica's."""
        xp, first = array_module(by_graph), by_graph[0]
        if self.graph is not None:
            found = {"magnetization": first.magnetization, "populations": first.by_population}
            return {name: values for name, values in found.items() if values is not None}
        if first.correlation is not None:
            return {"correlation": xp.stack([x.correlation[0] for x in by_graph if x.correlation])}
        samples = {"magnetization": xp.stack([x.average[0] for x in by_graph])}
        if first.by_population is not None:
            samples["populations"] = xp.stack([x.by_population for x in by_graph]).mean(axis=1)
        return samples


def has_strength_apart(model: Model) -> bool:
    """Whether all bonds are ±J for one J, which then stays out of the graph and may be traced."""
    return model.populations is None and model.bonds.unit is not None


def _with_strength_apart(model: Model) -> tuple[Model, ArrayLike]:
    """The model to sample graphs from, and the factor on their couplings."""
    if not has_strength_apart(model):
        return model, 1.0
    with jax.ensure_compile_time_eval():
        return model.replace(bonds=PlusMinus(model.bonds.sign_bias())), model.bonds.unit


def _require_known_graphs(models: Sequence[Model]) -> None:
    for ensemble in map(describe, models):
        of_nodes = [(each.degrees, each.weight) for each in ensemble.types]
        if checks.is_traced(of_nodes, ensemble.kinds, ensemble.epsilon):
            raise TypeError(
                "Sampled draws its graphs on the host, so jit and vmap cannot trace epsilon, a "
                "share or a parameter of a degree or bond law, other than the J of a model "
                "without populations. Close over those; for their derivatives use jax.grad "
                "without jit, or sensitivity"
            )


def lane_bits(words: np.ndarray) -> np.ndarray:
    """From packed spins, a 0 or 1 for each node and replica."""
    return np.unpackbits(np.ascontiguousarray(words, "<u4").view(np.uint8), 1, bitorder="little")


def agreement(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each replica, the mean over nodes of the product of two sets of packed spins."""
    return 1 - 2 * lane_bits(first ^ second).sum(axis=0, dtype=np.int32) / len(first)


def _traced_sample(run: Run, steps: int) -> Sample:
    tally = run.fill(run.open_tally(), 0, steps + 1, steps)
    return checks.nan_unless(run.sample(tally, steps), run.valid & ~tally.failed.any())


def _map_alike(function: Callable[[Run], Sample], every: Sequence[Run]) -> list[Sample]:
    """`function` of each run, in one compiled loop for all runs of the same shapes."""
    alike: dict[Hashable, list[int]] = {}
    for number, run in enumerate(every):
        leaves, structure = jax.tree.flatten(run)
        alike.setdefault((structure, tuple(map(np.shape, leaves))), []).append(number)
    results = {}
    for numbers in alike.values():
        stacked = _map(function, [every[number] for number in numbers])
        for place, number in enumerate(numbers):
            results[number] = jax.tree.map(lambda x, place=place: x[place], stacked)
    return [results[number] for number in range(len(every))]


def _map(function: Callable[[Run], Sample], alike: Sequence[Run]) -> Sample:
    """`lax.map`, except that the program holds an array only once if several runs share it."""
    tables, rows = [], []
    for column in zip(*map(jax.tree.leaves, alike), strict=True):
        distinct = {id(leaf): leaf for leaf in column}
        tables.append(jnp.asarray(array_module(column).stack(list(distinct.values()))))
        rows.append(np.array([list(distinct).index(id(leaf)) for leaf in column], np.int32))

    def one(chosen: list[Array]) -> Sample:
        leaves = [table[row] for table, row in zip(tables, chosen, strict=True)]
        return function(jax.tree.unflatten(jax.tree.structure(alike[0]), leaves))

    return jax.lax.map(one, rows)
