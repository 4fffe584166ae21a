"""The compiled loop: update the state, and tally what is measured."""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, UInt32

from jaxsparse._base import checks
from jaxsparse.model.update import Update
from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.conditions import Conditions, gather
from jaxsparse.simulation.kernels.generator import Counters, step_key
from jaxsparse.simulation.kernels.grouping import Network
from jaxsparse.simulation.kernels.hints import keep_threaded, unfused
from jaxsparse.simulation.kernels.lanes import LANES, lane_totals
from jaxsparse.simulation.kernels.packed import Packed, tables

AXIS = "replicas"

_KEPT_PROGRAMS = 24
"""Each holds some megabytes and hundreds of memory maps, of which a process may have 65,000."""


class Setup(NamedTuple):
    """What a run measures and where: the part of its arguments that fixes array shapes."""

    times: int  # Rows of each tally, at least steps + 1.
    replicas: int
    record: int
    site_magnetization: bool
    correlation: bool
    overlap: bool
    damage: bool
    mesh: Mesh | None

    @property
    def lanes(self) -> int:
        """The lanes of a word that are in use."""
        return min(self.replicas, LANES)

    @property
    def words(self) -> int:
        """The words of 32 replicas that are asked for."""
        return -(-self.replicas // LANES)

    @property
    def local_words(self) -> int:
        """The words that each device runs."""
        return -(-self.words // (self.mesh.size if self.mesh else 1))

    @property
    def padded_words(self) -> int:
        """The words that all devices run."""
        return self.local_words * (self.mesh.size if self.mesh else 1)


class Inputs(NamedTuple):
    """The values that drive one graph's run. Values per node are in the order of the slots."""

    key: UInt32[Array, "4"]
    recorded: Int32[Array, " record"]  # Slots.
    update: Update
    theta: Float[Array, "rows ..."]  # The last row holds from then on.
    steady: Bool[ArrayLike, ""]  # Whether all rows of theta are equal.
    self_couplings: Float[Array, " slots"] | None  # Without the scale.
    scale: Float[Array, ""]
    m0: Float[Array, "..."]
    damage: Float[Array, ""] | None  # At time 0.


class Span(NamedTuple):
    """Rows `start` to `stop - 1` of a tally, whose rows 0 to `last` are the times from `origin`."""

    origin: Any
    start: Any
    stop: Any
    last: Any
    fresh: Any  # Whether the initial spins have yet to be drawn.


class Tally(NamedTuple):
    """A run so far, in integers. In all but `sites`, the last axis runs over words."""

    state: UInt32[Array, "slots words"]
    twin: UInt32[Array, "slots words"] | None  # The damaged copy.
    failed: Bool[Array, " words"]  # Whether the rule has given anything but probabilities.
    up: Int32[Array, "times 32 words"]  # Up spins of each replica.
    spins: UInt32[Array, "times record words"]
    sites: Int32[Array, "times slots"] | None  # Replicas in which a node is up.
    unlike: Int32[Array, "times 32 words"] | None  # Spins that differ from the next lane's.
    damaged: Int32[Array, "times 32 words"] | None  # Spins that differ from the twin's.
    history: UInt32[Array, "times slots words"] | None
    changed: Int32[Array, "times times 32 words"] | None  # Spins that differ at t' <= t.


def blank_tally(setup: Setup, slots: int, zeros: Callable = np.zeros) -> Tally:
    """The tally before time 0."""
    times, words = setup.times, setup.padded_words

    def array(wanted: bool, dtype: type, *shape: int) -> Any:
        return zeros(shape, dtype) if wanted else None

    return Tally(
        array(True, np.uint32, slots, words),
        array(setup.damage, np.uint32, slots, words),
        array(True, np.bool_, words),
        array(True, np.int32, times, LANES, words),
        array(True, np.uint32, times, setup.record, words),
        array(setup.site_magnetization, np.int32, times, slots),
        array(setup.overlap, np.int32, times, LANES, words),
        array(setup.damage, np.int32, times, LANES, words),
        array(setup.correlation, np.uint32, times, slots, words),
        array(setup.correlation, np.int32, times, times, LANES, words),
    )


def tally_specs(setup: Setup) -> Tally:
    """How each array of a tally is split over devices."""
    specs = blank_tally(setup, 1, lambda shape, _: PartitionSpec(*[None] * (len(shape) - 1), AXIS))
    shared: Any = PartitionSpec()
    return specs._replace(sites=shared if setup.site_magnetization else None)


def advance(tally: Tally, network: Network, inputs: Inputs, span: Span, setup: Setup) -> Tally:
    """Measure the rows of `span`, and leave the next spins, or the last, in the state.

    The arrays of `tally` are used up.
    """
    leaves, structure = jax.tree.flatten((network, inputs))
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    # Under vmap a tally without the mapped axis cannot lend its memory, and JAX would warn.
    in_place = not checks.is_traced(tally, network, inputs, span)
    return _program(setup, in_place, structure, shapes)(tally, network, inputs, span)


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(setup: Setup, in_place: bool, *shapes: Any) -> Callable[..., Tally]:
    """A function of its own for each shape, so that forgetting it frees its compiled code."""

    def simulate(tally: Tally, network: Network, inputs: Inputs, span: Span) -> Tally:
        run: Callable[..., Tally] = functools.partial(_advance_words, setup)
        if setup.mesh is not None:
            specs, shared = tally_specs(setup), PartitionSpec()
            in_specs = (specs, PartitionSpec(AXIS), shared, shared, shared)
            run = jax.shard_map(
                run, mesh=setup.mesh, in_specs=in_specs, out_specs=specs, check_vma=False
            )
        words = jnp.arange(setup.padded_words, dtype=jnp.uint32)
        # Under an outer jit the graph may be a constant, which XLA would slowly fold.
        words, network = lax.optimization_barrier((words, network))
        return run(tally, words, network, inputs, span)

    return jax.jit(simulate, donate_argnames="tally" if in_place else ())


def _advance_words(
    setup: Setup, tally: Tally, words: Array, network: Network, inputs: Inputs, span: Span
) -> Tally:
    nodes = jnp.concatenate([group.nodes for group in network.groups])
    cells = jnp.repeat(nodes, words.size), jnp.tile(LANES * words, nodes.size)
    counters = unfused(span.start, lambda: jnp.stack(cells))
    edges = list(itertools.accumulate((np.size(g.nodes) for g in network.groups), initial=0))
    widest = max(len(g.sources) if isinstance(g, Packed) else 0 for g in network.groups)

    own = None if inputs.self_couplings is None else inputs.scale * inputs.self_couplings
    update, scale = dataclasses.replace(inputs.update, rate=None), inputs.scale * network.unit
    conditions = Conditions(update, inputs.update.rate, inputs.theta[0], scale, own)
    kernels = [
        group.kernel(
            conditions, counters.reshape(2, -1, words.size), first, setup.lanes, span.start
        )
        for group, first in zip(network.groups, edges, strict=False)
    ]

    def under_one_field(carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        """The tables of probabilities are made once for as long as the field holds."""
        start, tally = carry
        theta = inputs.theta[jnp.minimum(span.origin + start, len(inputs.theta) - 1)]
        now = conditions._replace(theta=theta)
        if widest and not now.vary_by_node:
            degrees = lax.iota(np.int32, widest + 1)
            now = now._replace(by_degree=tables(now, widest, degrees, span.start))
        updates = [
            functools.partial(update, prepare(now.by_slot(operator.itemgetter(slice(*ends)))))
            for (prepare, update), ends in zip(kernels, itertools.pairwise(edges), strict=True)
        ]

        def following(state: Any, twin: Any, failed: Array, time: Array) -> tuple[Any, Any, Array]:
            key, copies = step_key(inputs.key, time), [state, twin]
            for index in range(1 + setup.damage):
                parts, faults = zip(*(f(copies[index], key, time) for f in updates), strict=True)
                copies[index] = jnp.concatenate(parts)
                failed = functools.reduce(operator.or_, faults, failed)
            return copies[0], copies[1], failed

        def iterate(row: Array, tally: Tally) -> Tally:
            row = keep_threaded(row)
            tally = _measure(setup, tally, row, words, inputs.recorded)
            time = span.origin + row + 1
            # Waiting for the count, which is never negative, saves XLA a copy of the state.
            goes_on = (row < span.last) & (gather(tally.up, row)[0, 0] >= 0)
            state, twin, failed = lax.cond(goes_on, following, lambda *x: x[:3], *tally[:3], time)
            return tally._replace(state=state, twin=twin, failed=failed)

        stop = jnp.where(inputs.steady, span.stop, start + 1)
        return stop, lax.fori_loop(start, stop, iterate, tally)

    state, twin = _initial_spins(tally, inputs, Counters(*counters), span.fresh)
    carry = (span.start, tally._replace(state=state, twin=twin))
    return lax.while_loop(lambda carry: carry[0] < span.stop, under_one_field, carry)[1]


def _initial_spins(tally: Any, inputs: Inputs, counters: Counters, fresh: Array) -> tuple[Any, Any]:
    """If `fresh`, independent spins of mean m0 and their damaged copy; else those of `tally`."""
    shape, key = tally.state.shape, step_key(inputs.key, 0)

    def draw(up: Array, first_block: int, limit: Callable[[Array], Array]) -> Array:
        up = noise.draw_slowly(up, lambda n: counters.block(key, first_block + n), limit, fresh)
        return noise.clear_spare(up, counters)

    m0 = jnp.repeat(inputs.m0, shape[1]) if inputs.m0.ndim else inputs.m0
    limit = functools.partial(noise.spread, noise.threshold((1 - abs(m0)) / 2, m0 > 0))
    state = draw(tally.state.ravel(), 0, limit)
    if inputs.damage is None:
        return state.reshape(shape), None
    # As many spins are turned up as down, if there are enough, so that the copy has mean m0 too.
    down, up = (1 - m0) / 2, (1 + m0) / 2
    lowered = jnp.clip(inputs.damage / 2, inputs.damage - down, up)
    shares = (inputs.damage - lowered, down), (lowered, up)
    chances = [jnp.clip(part / jnp.where(whole > 0, whole, 1), 0, 1) for part, whole in shares]
    of_down, of_up = map(noise.threshold_of, chances)

    def flip(bit: Array) -> Array:
        return (state & noise.spread(of_up, bit)) | (~state & noise.spread(of_down, bit))

    flips = draw(jnp.zeros_like(state), noise.BLOCKS_OF_A_SLOW_DRAW, flip)
    return state.reshape(shape), jnp.where(fresh, (state ^ flips).reshape(shape), tally.twin)


def _measure(setup: Setup, tally: Tally, row: Array, words: Array, recorded: Array) -> Tally:
    state = tally.state

    def count(bits: Array) -> Array:
        return lane_totals(bits, setup.lanes, row)

    def put(table: Array, values: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, values, row, 0, allow_negative_indices=False)

    tally = tally._replace(up=put(tally.up, count(state)))
    if setup.record:
        tally = tally._replace(spins=put(tally.spins, gather(state, recorded)))
    if tally.sites is not None:
        used = jnp.clip(setup.replicas - LANES * words.astype(jnp.int32), 0, LANES)
        mask = ~(~jnp.zeros_like(words) << used.astype(jnp.uint32))
        up = lax.population_count(state & mask[None]).astype(np.int32).sum(1, dtype=np.int32)
        tally = tally._replace(sites=put(tally.sites, lax.psum(up, AXIS) if setup.mesh else up))
    if tally.unlike is not None:
        tally = tally._replace(unlike=put(tally.unlike, count(state ^ (state >> 1))))
    if tally.damaged is not None and tally.twin is not None:
        tally = tally._replace(damaged=put(tally.damaged, count(state ^ tally.twin)))
    if tally.history is not None and tally.changed is not None:
        history = put(tally.history, state)

        def compare(earlier: Array, changed: Array) -> Array:
            return changed.at[row, earlier].set(count(state ^ history[earlier]))

        changed = lax.fori_loop(jnp.zeros_like(row), row, compare, tally.changed)
        tally = tally._replace(history=history, changed=changed)
    return tally
