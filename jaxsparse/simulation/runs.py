"""One graph's run, which can be advanced in stages."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.graphs import Graph
from jaxsparse.model import Model
from jaxsparse.model.model import check_schedule, coupling_scale, is_valid
from jaxsparse.model.update import update_of
from jaxsparse.simulation import engine
from jaxsparse.simulation.averages import Sample, Simulation, combine, summarize
from jaxsparse.simulation.devices import choose_mesh, collect, place, with_automatic_axes
from jaxsparse.simulation.engine import Inputs, Setup, Span, Tally
from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.grouping import Network, arrange, array_module
from jaxsparse.simulation.kernels.lanes import LANES

_SLOT_AXES = {"state": 0, "twin": 0, "sites": 1, "history": 1}


class Run(eqx.Module):
    """Replicas on one graph at one time. Any division into stages gives the same spins."""

    network: Network
    inputs: Inputs
    slots: Any  # The slot of each node.
    nodes: Any  # Those that are recorded.
    valid: Any
    time: Any
    fresh: Any  # Whether the initial spins have yet to be drawn.
    state: Any
    twin: Any
    setup: Setup = eqx.field(static=True)

    @classmethod
    def prepare(
        cls,
        model: Model,
        graph: Graph,
        setup: Setup,
        steps: int,
        key: Any,
        nodes: Any,
        *,
        damage: Any = None,
        strength: Any = 1.0,
    ) -> "Run":
        """A run at time 0, from checked arguments, the noise's four words and the nodes to record.

        Stages may be up to `steps` long. `strength` multiplies every coupling.
        """
        degrees, varies = (model.degrees.k_min, model.degrees.k_max), vary_by_node(model, graph)
        network, slots = arrange(graph, varies, setup.lanes, setup.local_words, degrees)
        valid, scale = network.valid, degree_and_scale(model)[1]
        if checks.is_traced(model, damage):
            valid &= _is_valid(model, damage)

        def by_slot(values: Any) -> Any:
            xp = array_module(values, slots)
            names = xp.concatenate([xp.asarray(group.nodes) for group in network.groups])
            return xp.asarray(values)[..., xp.where(names == noise.SPARE, 0, names)]

        own = graph.self_couplings
        if own is not None:
            own = by_slot(checks.real("self_couplings", own, ndim=(1,)).reshape(graph.size))
            valid &= array_module(own).isfinite(own).all()
        theta = _field_rows(model, steps, setup.times)
        inputs = Inputs(
            key=key,
            recorded=array_module(slots, nodes).asarray(slots)[nodes],
            update=update_of(model),
            theta=by_slot(theta) if theta.ndim == 2 else theta,
            steady=np.bool_(model.theta.ndim == 0 or len(model.theta) == 1),
            self_couplings=own,
            scale=array_module(scale, strength).multiply(scale, strength).astype(scale.dtype),
            m0=by_slot(model.m0) if model.m0.ndim else model.m0,
            damage=damage,
        )
        if not checks.is_traced(network, inputs):
            network, inputs = place((network, inputs), setup.mesh)
        state, twin = engine.blank_tally(setup._replace(times=0), network.num_slots)[:2]
        return cls(network, inputs, slots, nodes, valid, np.int32(0), np.True_, state, twin, setup)

    def advance(self, steps: int) -> tuple["Run", Simulation]:
        """The run `steps` later, and what was measured from now until then, both included."""
        steps = checks.integer("steps", steps, 0, self.setup.times - 1)
        tally = self.fill(self.open_tally(), 0, steps + 1, steps)
        return self._after(tally, steps), combine([self.sample(tally, steps)], self.slots.size)

    def spins(self) -> Any:
        """The present spins, as bits: a row for each node, and a uint32 for each 32 replicas."""
        run = self.advance(0)[0] if self.fresh else self
        return run.state[run.slots, : self.setup.words]

    def with_spins(self, spins: Any) -> "Run":
        """The same run with other present spins, in the form of `spins()`."""
        return dataclasses.replace(self, state=self._by_slot("state", spins), fresh=np.False_)

    def open_tally(self, saved: dict[str, np.ndarray] | None = None) -> Tally:
        """The tally for the next stage: a blank one, or one that `portable` has saved."""
        xp = jnp if is_transformed(self) else np
        tally = engine.blank_tally(self.setup, self.network.num_slots, xp.zeros)
        if checks.is_traced(self.fresh) or not self.fresh:  # The engine uses up what it is given.
            state, twin = jax.tree.map(xp.array, (self.state, self.twin))
            tally = tally._replace(state=state, twin=twin)
        tally = tally._replace(
            **{name: self._by_slot(name, x) for name, x in (saved or {}).items()}
        )
        return place(tally, self.setup.mesh, engine.tally_specs(self.setup))

    def fill(self, tally: Tally, start: int, stop: int, steps: int) -> Tally:
        """The tally of a stage of `steps`, with rows `start` to `stop - 1` filled in."""
        rows = map(np.int32, (start, stop, steps))
        span = Span(self.time, *rows, self.fresh if start == 0 else np.False_)  # type: ignore[call-arg]
        tally = engine.advance(tally, self.network, self.inputs, span, self.setup)
        if not checks.is_traced(tally) and collect(tally.failed, self.setup.mesh).any():
            raise ValueError(
                f"{type(self.inputs.update.rule).__name__}.up must return probabilities, but gave "
                "NaN or a value outside [0, 1] at a spin, field and degree that this graph allows"
            )
        return tally

    def sample(self, tally: Any, steps: int) -> Sample:
        """The results of a stage whose tally is full."""
        counts = collect(tally._replace(state=None, twin=None, history=None), self.setup.mesh)
        return summarize(counts, self.slots, self.nodes, self.setup, steps)

    def portable(self, tally: Tally) -> dict[str, np.ndarray]:
        """The tally by node and without padding, so free of this run's slots and devices."""
        arrays = {}
        for name, value in collect(tally, self.setup.mesh)._asdict().items():
            if value is not None:
                value = value.take(self.slots, _SLOT_AXES[name]) if name in _SLOT_AXES else value
                arrays[name] = value if name == "sites" else value[..., : self.setup.words]
        return arrays

    def _by_slot(self, name: str, value: Any) -> Any:
        """The inverse of `portable`, for one array."""
        xp, unpadded = array_module(value, self.slots), [(0, 0)] * value.ndim
        if name != "sites":
            value = xp.pad(value, [*unpadded[1:], (0, self.setup.padded_words - self.setup.words)])
        if name not in _SLOT_AXES:
            return value
        unpadded[_SLOT_AXES[name]] = (0, 1)  # A node of zeros, for the spare slots.
        names = xp.concatenate(collect([g.nodes for g in self.network.groups], self.setup.mesh))
        return xp.pad(value, unpadded).take(xp.minimum(names, self.slots.size), _SLOT_AXES[name])

    def _after(self, tally: Tally, steps: int) -> "Run":
        state, twin, failed = collect(tally[:3], self.setup.mesh)
        now = {"time": self.time + steps, "fresh": np.False_, "valid": self.valid & ~failed.any()}
        return dataclasses.replace(self, state=state, twin=twin, **now)


def advance_traced(runs: Sequence[Run], steps: int) -> Simulation:
    """The result of `Run.advance` under a JAX transformation, for all the graphs together."""

    def advance(runs: Sequence[Run]) -> Simulation:
        tallies = [run.fill(run.open_tally(), 0, steps + 1, steps) for run in runs]
        later = [run._after(tally, steps) for run, tally in zip(runs, tallies, strict=True)]
        return _result(later, tallies, steps)

    return with_automatic_axes(advance, runs)


@jax.jit(static_argnames="steps")
def _result(runs: Sequence[Run], tallies: Sequence[Tally], steps: int) -> Simulation:
    samples = [run.sample(tally, steps) for run, tally in zip(runs, tallies, strict=True)]
    return combine(samples, runs[0].slots.size, jnp.stack([run.valid for run in runs]).all())


def checked_setup(
    steps: int, replicas: Any, record: int, devices: Any, traced: bool, **measured: Any
) -> Setup:
    """The setup for stages of up to `steps`, with the measurements that are named."""
    replicas = checks.integer("replicas", replicas, 1, 2**31 - LANES)
    flags = dict.fromkeys(("site_magnetization", "correlation", "overlap", "damage"), False)
    flags |= {name: checks.flag(name, value) for name, value in measured.items()}
    if flags["overlap"] and replicas < 2:
        raise ValueError("overlap compares replicas, so replicas must be at least 2, got 1")
    # Small tallies get spare rows, so that nearby horizons share the compiled loop.
    roomy = max(128, 1 << steps.bit_length())
    is_large = flags["site_magnetization"] or flags["correlation"]
    is_large |= roomy * max(replicas, LANES) * (record + LANES) > 3e7
    mesh = choose_mesh(devices, -(-replicas // LANES), traced)
    return Setup(steps + 1 if is_large else roomy, replicas, record, mesh=mesh, **flags)


def vary_by_node(model: Model, graph: Graph) -> bool:
    """Whether nodes differ in more than their inputs."""
    return model.theta.ndim == 2 or graph.self_couplings is not None


def links_and_kernel(model: Model, graph: Graph | None, size: int) -> tuple[float, bool, bool]:
    """The expected links, whether they seem equally strong, and whether fields vary by node."""
    if graph is not None:
        known = checks.known(graph.couplings)
        uniform = known is not None and np.unique(abs(np.asarray(known)[:1000])).size < 2
        return float(graph.num_links), uniform, vary_by_node(model, graph)
    mean_degree = checks.known(degree_and_scale(model)[0])  # `sample_graph` refuses a traced one.
    return size * float(mean_degree or 0), model.bonds.unit is not None, False


def degree_and_scale(model: Model) -> tuple[Array, Array]:
    """The mean degree and the couplings' scale, concrete if the degree law is."""
    bare = jax.tree.map(lambda _: None, model)  # Its other shapes must not make new programs.
    with jax.ensure_compile_time_eval():
        return _degree_and_scale(bare, model.degrees)


@jax.jit
def _degree_and_scale(bare: Model, degrees: Any) -> tuple[Array, Array]:
    model = eqx.tree_at(lambda model: model.degrees, bare, degrees)
    return degrees.mean_degree, coupling_scale(model)


@jax.jit
def _is_valid(model: Model, damage: Array | None) -> Array:
    return is_valid(model) & (damage is None or checks.UNIT.contains(damage))


def _field_rows(model: Model, steps: int, times: int) -> Any:
    """theta by time, with `times` rows unless it is given per node."""
    check_schedule(model, steps)
    xp = array_module(model.theta)
    theta = xp.atleast_1d(model.theta)
    if len(theta) == 0:
        theta = np.zeros((1, *theta.shape[1:]), theta.dtype)
    return theta if theta.ndim == 2 else xp.pad(theta, (0, times - len(theta)), mode="edge")


def is_transformed(*trees: Any) -> bool:
    """Whether the caller runs under a JAX transformation, even one of a closure over constants."""
    return checks.is_traced(*trees, jax.device_put(np.int32(0)))
