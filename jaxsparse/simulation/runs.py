"""One graph's run, which can be advanced in stages."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks
from jaxsparse._base.arrays import AnyArray, array_module
from jaxsparse.graphs import Graph
from jaxsparse.model import Model, on_graph
from jaxsparse.model.checking import is_valid
from jaxsparse.model.ensemble import describe
from jaxsparse.model.fields import check_schedule
from jaxsparse.simulation import drive as driving
from jaxsparse.simulation import engine
from jaxsparse.simulation.averages import Nodes, Sample, Simulation, combine, summarize
from jaxsparse.simulation.devices import choose_mesh, collect, place, with_automatic_axes
from jaxsparse.simulation.drive import Drive
from jaxsparse.simulation.engine import Span
from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.generator import Randomness
from jaxsparse.simulation.kernels.lanes import LANES
from jaxsparse.simulation.layout.arrangement import Arrangement, Purpose, arrange
from jaxsparse.simulation.tally import Setup, Tally, blank_tally, tally_specs

_SLOT_AXES = {"state": 0, "twin": 0, "sites": 1, "history": 1}
"""The arrays of a tally that have an axis over slots, and where it is."""

_FEWEST_ROWS = 128
_ROOMY_ENTRIES = 3e7
"""A tally with fewer entries gets spare rows, so that nearby horizons share the compiled loop."""


class Run(eqx.Module):
    """Replicas on one graph at one time. Any division into stages gives the same spins."""

    arrangement: Arrangement
    drive: Drive
    nodes: Nodes
    valid: Array | np.bool_
    time: ArrayLike
    fresh: ArrayLike  # Whether the initial spins have yet to be drawn.
    state: AnyArray
    twin: AnyArray | None
    setup: Setup = eqx.field(static=True)

    @classmethod
    def prepare(
        cls,
        model: Model,
        graph: Graph,
        setup: Setup,
        steps: int,
        randomness: Randomness,
        *,
        damage: Array | None = None,
        strength: ArrayLike = 1.0,
    ) -> Self:
        """A run at time 0, from checked arguments.

        A schedule of fields must have `steps` entries. `strength` multiplies every coupling.
        """
        check_schedule(model, steps)
        valid = _is_valid(model, damage) if checks.is_traced(model, damage) else np.True_
        scale = driving.degree_and_scale(describe(model))[1]
        membership = on_graph.membership(model, graph)
        if membership is None or model.theta.ndim == 2:  # Fields cannot go by population.
            model = on_graph.per_node(model, graph)
        ensemble = describe(model)
        purpose = Purpose(
            lanes=setup.lanes,
            words=setup.local_words,
            populations=setup.populations,
            field_by_population=driving.has_field_by_population(ensemble, setup.lanes),
            vary_by_node=driving.vary_by_node(model, graph),
        )
        arrangement, slots = arrange(graph, membership, purpose, (ensemble.k_min, ensemble.k_max))
        valid = valid & arrangement.valid

        own = graph.self_couplings
        if own is not None:
            own = checks.real("self_couplings", own, ndim=(1,)).reshape(graph.size)
            valid &= array_module(own).isfinite(own).all()
        theta, steady = driving.field_rows(ensemble, setup.times, purpose.field_by_population)
        if checks.is_traced(theta):  # It is NaN if a field of a population has nowhere to go.
            valid &= jnp.isfinite(theta).all()
        m0 = driving.initial_means(ensemble, membership)
        drive = Drive(
            key=randomness.run_key,  # type: ignore[arg-type]
            recorded=array_module(slots, randomness).asarray(slots)[randomness.recorded],
            update=ensemble.update,
            theta=_in_slots(arrangement, theta) if model.theta.ndim == 2 else theta,  # type: ignore[arg-type]
            steady=steady,
            own=None if own is None else _in_slots(arrangement, own),
            scale=array_module(scale, strength).multiply(scale, strength).astype(scale.dtype),
            m0=_in_slots(arrangement, m0) if m0.ndim else m0,  # type: ignore[arg-type]
            damage=damage,
        )
        if not checks.is_traced(arrangement, drive):
            arrangement, drive = place((arrangement, drive), setup.mesh)
        nodes = Nodes.of(slots, randomness.recorded, membership, len(setup.populations))  # type: ignore[arg-type]
        state, twin = blank_tally(setup._replace(times=0), arrangement.num_slots)[:2]
        return cls(arrangement, drive, nodes, valid, np.int32(0), np.True_, state, twin, setup)

    @property
    def membership(self) -> AnyArray | None:
        """Each node's index among the model's populations, if the graph tells them apart."""
        return self.nodes.membership

    def advance(self, steps: int) -> tuple[Self, Sample]:
        """The run `steps` later, and what was measured from now until then, both included."""
        steps = checks.integer("steps", steps, 0, self.setup.times - 1)
        tally = self.fill(self.open_tally(), 0, steps + 1, steps)
        state, twin, failed = collect((tally.state, tally.twin, tally.failed), self.setup.mesh)
        later = dataclasses.replace(
            self,
            state=state,
            twin=twin,
            time=self.time + steps,
            fresh=np.False_,
            valid=self.valid & ~failed.any(),
        )
        return later, self.sample(tally, steps)

    def spins(self) -> np.ndarray:
        """The present spins, as bits: a row for each node, and a uint32 for each 32 replicas."""
        run = self.advance(0)[0] if self.fresh else self
        return np.asarray(run.state)[run.nodes.slots, : self.setup.words]

    def with_spins(self, spins: np.ndarray) -> Self:
        """The same run with other present spins, in the form of `spins()`."""
        return dataclasses.replace(self, state=self._padded("state", spins), fresh=np.False_)

    def open_tally(self, saved: dict[str, np.ndarray] | None = None) -> Tally:
        """The tally for the next stage: a blank one, or one that `portable` has saved."""
        xp = jnp if is_transformed(self) else np
        tally = blank_tally(self.setup, self.arrangement.num_slots, xp.zeros)
        if checks.is_traced(self.fresh) or not self.fresh:  # The engine uses up what it is given.
            state, twin = jax.tree.map(xp.array, (self.state, self.twin))
            tally = tally._replace(state=state, twin=twin)
        restored = {name: self._padded(name, array) for name, array in (saved or {}).items()}
        return place(tally._replace(**restored), self.setup.mesh, tally_specs(self.setup))

    def fill(self, tally: Tally, start: int, stop: int, steps: int) -> Tally:
        """The tally of a stage of `steps`, with rows `start` to `stop - 1` filled in."""
        fresh = self.fresh if start == 0 else np.False_
        span = Span._make([self.time, np.int32(start), np.int32(stop), np.int32(steps), fresh])
        tally = engine.advance(tally, self.arrangement, self.drive, span, self.setup)
        if not checks.is_traced(tally) and collect(tally.failed, self.setup.mesh).any():
            raise ValueError(
                f"{type(self.drive.update.rule).__name__}.up must return probabilities, but gave "
                "NaN or a value outside [0, 1] at a spin, field and degree that this graph allows"
            )
        return tally

    def sample(self, tally: Tally, steps: int) -> Sample:
        """The results of a stage whose tally is full."""
        counts = tally._replace(state=None, twin=None, history=None)  # type: ignore[arg-type]
        return summarize(collect(counts, self.setup.mesh), self.nodes, self.setup, steps)

    def portable(self, tally: Tally) -> dict[str, np.ndarray]:
        """The tally by node and without padding, so free of this run's slots and devices."""
        arrays = {}
        for name, array in collect(tally, self.setup.mesh)._asdict().items():
            if array is None:
                continue
            if name in _SLOT_AXES:
                array = array.take(self.nodes.slots, _SLOT_AXES[name])
            arrays[name] = array if name == "sites" else array[..., : self.setup.words]
        return arrays

    def _padded(self, name: str, array: np.ndarray) -> Array:
        """The inverse of `portable`, for one array."""
        xp = array_module(array, self.nodes.slots)
        widths = [(0, 0)] * array.ndim
        if name != "sites":
            widths[-1] = (0, self.setup.padded_words - self.setup.words)
        if name not in _SLOT_AXES:
            return xp.pad(array, widths)
        widths[_SLOT_AXES[name]] = (0, 1)  # A node of zeros, for the spare slots.
        nodes = xp.minimum(_occupants(self.arrangement, self.setup.mesh), self.nodes.size)
        return xp.pad(array, widths).take(nodes, _SLOT_AXES[name])


def _occupants(arrangement: Arrangement, mesh: Mesh | None) -> AnyArray:
    """The node in each slot."""
    by_group = collect([group.nodes for group in arrangement.groups], mesh)
    return array_module(by_group).concatenate(by_group)


def _in_slots(arrangement: Arrangement, values: AnyArray) -> Array:
    """Values whose last axis runs over nodes, in the order of the slots. Spare ones get any."""
    nodes = _occupants(arrangement, None)
    xp = array_module(values, nodes)
    return xp.asarray(values)[..., xp.where(nodes == noise.SPARE, 0, nodes)]


def advance_traced(runs: Sequence[Run], steps: int) -> Simulation:
    """The result of all the graphs' runs, under a JAX transformation."""

    def advance(runs: Sequence[Run]) -> Simulation:
        tallies = [run.fill(run.open_tally(), 0, steps + 1, steps) for run in runs]
        return _result(runs, tallies, steps)

    return with_automatic_axes(advance, runs)


@jax.jit(static_argnames="steps")
def _result(runs: Sequence[Run], tallies: Sequence[Tally], steps: int) -> Simulation:
    pairs = list(zip(runs, tallies, strict=True))
    samples = [run.sample(tally, steps) for run, tally in pairs]
    valid = [run.valid & ~collect(tally.failed, run.setup.mesh).any() for run, tally in pairs]
    return combine(samples, runs[0].nodes.size, runs[0].setup.populations, jnp.stack(valid).all())


def checked_setup(
    steps: int,
    replicas: int,
    record: int,
    devices: Sequence[Any] | None,
    traced: bool,
    populations: tuple[str, ...] = (),
    **measured: bool,
) -> Setup:
    """The setup for stages of up to `steps`, with the measurements that are named."""
    replicas = checks.integer("replicas", replicas, 1, 2**31 - LANES)
    flags = dict.fromkeys(("site_magnetization", "correlation", "overlap", "damage"), False)
    flags |= {name: checks.flag(name, value) for name, value in measured.items()}
    if flags["overlap"] and replicas < 2:
        raise ValueError("overlap compares replicas, so replicas must be at least 2, got 1")
    roomy = max(_FEWEST_ROWS, 1 << steps.bit_length())
    entries = roomy * max(replicas, LANES) * (record + LANES + len(populations))
    is_large = flags["site_magnetization"] or flags["correlation"] or entries > _ROOMY_ENTRIES
    mesh = choose_mesh(devices, -(-replicas // LANES), traced)
    times = steps + 1 if is_large else roomy
    return Setup(times, replicas, record, populations=populations, mesh=mesh, **flags)


@jax.jit
def _is_valid(model: Model, damage: Array | None) -> Array:
    return is_valid(model) & (damage is None or checks.UNIT.contains(damage))


def is_transformed(*trees: object) -> bool:
    """Whether the caller runs under a JAX transformation, even one of a closure over constants."""
    return checks.is_traced(*trees, jax.device_put(np.int32(0)))
