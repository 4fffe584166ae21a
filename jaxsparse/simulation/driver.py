"""The public entry: check the call, and run graph after graph, reporting and saving on the way."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array, ArrayLike

from jaxsparse._base import archive, checks
from jaxsparse._base.progress import progress_bar
from jaxsparse.graphs import Graph, sample_graph
from jaxsparse.graphs.graph import LARGEST_SIZE
from jaxsparse.model import Model
from jaxsparse.model.checking import checked
from jaxsparse.simulation import runs
from jaxsparse.simulation.averages import Sample, Simulation, combine
from jaxsparse.simulation.checkpoint import Checkpoint, Progress, identity
from jaxsparse.simulation.cost import Job
from jaxsparse.simulation.devices import is_leader, spread_result
from jaxsparse.simulation.drive import counted_populations
from jaxsparse.simulation.kernels.generator import graph_randomness
from jaxsparse.simulation.runs import Run, is_transformed

_SLICES_PER_SAVE = 100
"""By default: about a minute."""

_NO_DERIVATIVE = (
    "simulate cannot be differentiated: its spins are discrete, so the derivative of a run is zero "
    "and says nothing about that of the mean. Differentiate evolve instead, if need be with "
    "method=jaxsparse.Sampled(key), or apply jax.lax.stop_gradient to the model"
)


def simulate(
    key: Array,
    model: Model,
    steps: int,
    *,
    size: int | None = None,
    graph: Graph | None = None,
    graphs: int = 1,
    replicas: int = 32,
    record: int = 0,
    site_magnetization: bool = False,
    correlation: bool = False,
    overlap: bool = False,
    damage: ArrayLike | None = None,
    progress: bool = True,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: int | None = None,
) -> Simulation:
    """Run the parallel dynamics by Monte Carlo, on sampled graphs or on a given one.

    Spins start independent with mean m0. At each step all of them follow the model's rule at once.
    The default is the paper's (section 2):

        P(sigma_i(t + 1) = 1) = (1 + tanh(beta h_i(t))) / 2.

    Args:
        key: a JAX random key. It fixes the graphs, the noise and the recorded nodes.
        model: on a given graph, its degrees serve only for the c in J / c, and its bonds and
            epsilon are not used.
        steps: the number of updates. Time series have `steps + 1` entries.
        size: the number of nodes of each sampled graph. Give either this or `graph`.
        graph: the graph to run on. It allows `jit`, `vmap`, and theta and m0 per node.
        graphs: how many independent graphs to sample. The error bar of an ensemble average needs
            several; with one, `.stderr` covers only the noise on that graph.
        replicas: independent runs on each graph. Multiples of 32 are the most efficient.
        record: how many nodes, chosen at random, have their paths kept in `.spins`.
        site_magnetization: whether to measure each node's mean spin. It needs `graph`.
        correlation: whether to measure C(t, t'), which keeps every state in memory.
        overlap: whether to measure the overlap q(t) between replicas.
        damage: a share of spins, from 0 to 1. Each replica then has a copy that starts with that
            share flipped and gets the same noise; `.damage` is the share in which they differ.
        progress: whether a run longer than a few seconds shows a progress bar, in a terminal or
            a notebook.
        devices: the JAX devices that share the replicas, 32 or more each. The default is all of
            them; under `jit`, `vmap` or `jax.set_mesh` it is the caller's placement. Devices never
            change the result.
        checkpoint: a file in which to save the run as it goes. The same call resumes from it.
        checkpoint_every: steps between saves. The default aims at one save a minute.

    Returns:
        A `Simulation`, with `.magnetization` of shape (graphs, replicas, steps + 1), its `.mean`
        and `.stderr`, and `.spins` of shape (graphs, replicas, record, steps + 1). With
        populations it also has `.population_magnetization` and `.population_stderr`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.8), beta=3.0, m0=0.4)
    >>> runs = js.simulate(jax.random.key(0), model, steps=5, size=1000, graphs=4)
    >>> runs.magnetization.shape, runs.stderr.shape
    ((4, 32, 6), (6,))
    """
    key = checks.random_key(key)
    steps = checks.integer("steps", steps, 0, 2**31 - 3)
    graphs = checks.integer("graphs", graphs, 1)
    size = _checked_size(size, graph, graphs)
    model = checked(model, graph=graph)
    damage = None if damage is None else checks.real("damage", damage, checks.UNIT)
    model, graph, damage = checks.constant((model, graph, damage), _NO_DERIVATIVE)
    progress = checks.flag("progress", progress)
    traced = is_transformed(key, model, graph, damage)
    setup = runs.checked_setup(
        steps,
        replicas,
        checks.integer("record", record, 0, size),
        devices,
        traced,
        counted_populations(model, graph),
        site_magnetization=site_magnetization,
        correlation=correlation,
        overlap=overlap,
        damage=damage is not None,
    )
    if site_magnetization and graph is None:
        raise ValueError("site_magnetization needs graph=...: draw one with sample_graph")
    if checkpoint_every is not None:
        checkpoint_every = checks.integer("checkpoint_every", checkpoint_every, 1)
        if checkpoint is None:
            raise ValueError("checkpoint_every needs checkpoint=..., the file to save to")
    if traced and checkpoint is not None:
        raise TypeError("checkpoint writes a file, which cannot be done under jit or vmap")
    job = Job.of(setup, graphs, model, graph, size)
    job.require(steps)

    def prepare(index: int) -> Run:
        randomness = graph_randomness(key, index, size, setup.record)
        chosen = sample_graph(randomness.graph_key, model, size) if graph is None else graph
        return Run.prepare(model, chosen, setup, steps, randomness, damage=damage)

    if traced:
        return runs.advance_traced([prepare(index) for index in range(graphs)], steps)
    file = None
    if checkpoint is not None:
        arguments = identity(key, model, graph, setup, damage)
        arguments |= {"steps": steps, "size": size, "graphs": graphs}
        file = Checkpoint(archive.as_path(checkpoint, "checkpoint"), arguments, setup)
    samples = _run_in_slices(prepare, job, steps, progress, file, checkpoint_every)
    return spread_result(combine(samples, size, setup.populations), setup.mesh)


def _checked_size(size: int | None, graph: Graph | None, graphs: int) -> int:
    """The number of nodes, from exactly one of `size` and `graph`."""
    if graph is None:
        if size is None:
            raise ValueError("give size=..., to sample graphs from the model, or graph=...")
        return checks.integer("size", size, 1, LARGEST_SIZE)
    checks.instance("graph", graph, Graph)
    if size is not None and checks.integer("size", size) != graph.size:
        raise ValueError(f"size={size} contradicts the graph's {graph.size} nodes; leave it out")
    if graphs != 1:
        raise ValueError(f"graphs must be 1 on a given graph, got {graphs}; use more replicas")
    return graph.size


def _run_in_slices(
    prepare: Callable[[int], Run],
    job: Job,
    steps: int,
    progress: bool,
    file: Checkpoint | None,
    save_steps: int | None,
) -> list[Sample]:
    """Each graph's sample. Slices are counted in steps, so that all hosts cut alike."""
    samples, time, saved = file.load() if file else Progress([])
    times, slice_steps = steps + 1, job.slice_steps(steps)
    unsaved, compiled = 0, False
    save_steps = save_steps or _SLICES_PER_SAVE * slice_steps
    with progress_bar(
        "simulate",
        wanted=progress and is_leader(job.setup.mesh),
        total=job.graphs * times,
        done=len(samples) * times + time,
    ) as bar:
        while len(samples) < job.graphs:
            run = prepare(len(samples))
            tally = run.open_tally(saved)
            while time < times:
                count = min(times - time, slice_steps, save_steps - unsaved if file else times)
                tally = run.fill(tally, time, time + count, steps)
                time, unsaved = time + count, unsaved + count
                if not compiled:  # Compiling alone should not bring up the bar.
                    bar.unpause()
                    compiled = True
                bar.update(count)
                if file and unsaved >= save_steps and time < times:
                    file.save(Progress(samples, time, run.portable(tally)))
                    unsaved = 0
            samples.append(run.sample(tally, steps))
            time, saved = 0, None
            if file and (unsaved >= save_steps or len(samples) == job.graphs):
                file.save(Progress(samples))
                unsaved = 0
    return samples
