"""The compiled loop: update the state, and tally what is measured.

for each stretch of time in which the field is constant:
    put the kernels under that field, which makes their tables
    for each time in the stretch:
        measure the state, and then update it
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.simulation.drive import Drive
from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.conditions import (
    Conditions,
    GroupPlace,
    GroupUpdate,
    Spins,
    gather,
)
from jaxsparse.simulation.kernels.generator import Counters, step_key
from jaxsparse.simulation.kernels.hints import WIDE_VECTORS, keep_threaded, unfused
from jaxsparse.simulation.kernels.lanes import LANES
from jaxsparse.simulation.kernels.packed import Packed, shared_tables
from jaxsparse.simulation.layout.arrangement import Arrangement
from jaxsparse.simulation.tally import AXIS, Setup, Tally, measure, tally_specs

_KEPT_PROGRAMS = 24
"""Each holds some megabytes and hundreds of memory maps, of which a process may have 65,000."""


class Span(NamedTuple):
    """Rows `start` to `stop - 1` of a tally, whose rows 0 to `last` are the times from `origin`."""

    origin: Array
    start: Array
    stop: Array
    last: Array
    fresh: Array  # Whether the initial spins have yet to be drawn.


def advance(
    tally: Tally, arrangement: Arrangement, drive: Drive, span: Span, setup: Setup
) -> Tally:
    """Measure the rows of `span`, and leave the next spins, or the last, in the state.

    The arrays of `tally` are used up.
    """
    leaves, structure = jax.tree.flatten((arrangement, drive))
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    is_nested = checks.is_traced(tally, arrangement, drive, span)
    return _program(setup, is_nested, structure, shapes)(tally, arrangement, drive, span)


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(setup: Setup, is_nested: bool, *shapes: Hashable) -> Callable[..., Tally]:
    """A function of its own for each shape, so that forgetting it frees its compiled code."""

    def simulate(tally: Tally, arrangement: Arrangement, drive: Drive, span: Span) -> Tally:
        run: Callable[..., Tally] = functools.partial(_advance_words, setup)
        if setup.mesh is not None:
            specs, shared = tally_specs(setup), PartitionSpec()
            in_specs = (specs, PartitionSpec(AXIS), shared, shared, shared)
            run = jax.shard_map(
                run, mesh=setup.mesh, in_specs=in_specs, out_specs=specs, check_vma=False
            )
        words = jnp.arange(setup.padded_words, dtype=jnp.uint32)
        # Under an outer jit the graph may be a constant, which XLA would slowly fold.
        words, arrangement = lax.optimization_barrier((words, arrangement))
        return run(tally, words, arrangement, drive, span)

    if is_nested:  # Only the outermost program can take options, or reuse its arguments' memory.
        return jax.jit(simulate)
    options = WIDE_VECTORS if jax.default_backend() == "cpu" else None
    return jax.jit(simulate, donate_argnames="tally", compiler_options=options)


class Dynamics:
    """The kernels of all groups, for the words of replicas that one device runs."""

    def __init__(
        self, arrangement: Arrangement, drive: Drive, words: Array, lanes: int, time: Array
    ) -> None:
        self.arrangement, self.drive = arrangement, drive
        groups = arrangement.groups
        nodes = jnp.concatenate([group.nodes for group in groups])
        by_cell = jnp.repeat(nodes, words.size), jnp.tile(LANES * words, nodes.size)
        self.counters = unfused(time, lambda: jnp.stack(by_cell))

        edges = itertools.accumulate((group.nodes.size for group in groups), initial=0)
        counters = self.counters.reshape(2, -1, words.size)
        places = [GroupPlace(slice(*ends), lanes, counters) for ends in itertools.pairwise(edges)]
        self.kernels = [group.kernel(place) for group, place in zip(groups, places, strict=True)]

    def updates_at(self, time: Array) -> list[GroupUpdate]:
        """The update of each group, for as long as the field stays what it is at `time`."""
        arrangement, drive = self.arrangement, self.drive
        conditions = Conditions(
            update=dataclasses.replace(drive.update, rate=None),
            rate=drive.update.rate,
            theta=drive.theta[jnp.minimum(time, len(drive.theta) - 1)],
            scale=drive.scale * arrangement.unit,
            self_couplings=None if drive.own is None else drive.scale * drive.own,
        )
        sharing = [x for x in arrangement.groups if isinstance(x, Packed) and x.columns is not None]
        shared = shared_tables(conditions, max(x.width for x in sharing), time) if sharing else None
        if arrangement.field_of_slot is not None:
            by_slot = gather(conditions.theta, arrangement.field_of_slot)
            conditions = conditions._replace(theta=by_slot)

        updates: list[GroupUpdate] = []
        for kernel in self.kernels:
            of_group = conditions.by_slot(operator.itemgetter(kernel.place.slots))
            updates.append(kernel.under(of_group, shared, time))
        return updates


def _advance_words(
    setup: Setup, tally: Tally, words: Array, arrangement: Arrangement, drive: Drive, span: Span
) -> Tally:
    dynamics = Dynamics(arrangement, drive, words, setup.lanes, span.start)

    def while_field_holds(carry: tuple[Array, Tally]) -> tuple[Array, Tally]:
        start, tally = carry
        step = functools.partial(_step, dynamics.updates_at(span.origin + start), drive.key)

        def measure_and_step(row: Array, tally: Tally) -> Tally:
            row = keep_threaded(row)
            tally = measure(tally, row, setup, words, drive.recorded, arrangement.census)
            # Waiting for the count, which is never negative, saves XLA a copy of the state.
            goes_on = (row < span.last) & (gather(tally.up, row)[0, 0] >= 0)
            now = Copies(tally.state, tally.twin, tally.failed)
            later = lax.cond(goes_on, step, lambda now, _: now, now, span.origin + row + 1)
            return tally._replace(state=later.state, twin=later.twin, failed=later.failed)

        stop = jnp.where(drive.steady, span.stop, start + 1)
        return stop, lax.fori_loop(start, stop, measure_and_step, tally)

    tally = _with_initial_spins(tally, drive, Counters(*dynamics.counters), span.fresh)
    carry = span.start, tally
    return lax.while_loop(lambda carry: carry[0] < span.stop, while_field_holds, carry)[1]


class Copies(NamedTuple):
    """The part of a tally that a step changes."""

    state: Array
    twin: Array | None
    failed: Array


def _step(updates: list[GroupUpdate], run_key: Array, now: Copies, time: Array) -> Copies:
    """The spins at `time`. The damaged twin gets the same key, and so the same noise."""
    key = step_key(run_key, time)

    def following(state: Spins, failed: Array) -> tuple[Spins, Array]:
        parts, faults = zip(*(update(state, key, time) for update in updates), strict=True)
        return jnp.concatenate(parts), functools.reduce(operator.or_, faults, failed)

    state, failed = following(now.state, now.failed)
    if now.twin is None:
        return Copies(state, None, failed)
    return Copies(state, *following(now.twin, failed))


def _with_initial_spins(tally: Tally, drive: Drive, counters: Counters, fresh: Array) -> Tally:
    """If `fresh`, the tally with independent spins of mean m0, and their damaged copy."""
    shape, key = tally.state.shape, step_key(drive.key, 0)

    def draw(up: Array, first_block: int, limit: Callable[[Array], Array]) -> Array:
        up = noise.draw_slowly(up, lambda n: counters.block(key, first_block + n), limit, fresh)
        return noise.clear_spare(up, counters)

    m0 = jnp.repeat(drive.m0, shape[1]) if drive.m0.ndim else drive.m0
    of_start = noise.threshold((1 - abs(m0)) / 2, m0 > 0)
    state = draw(tally.state.ravel(), 0, functools.partial(noise.spread, of_start))
    if drive.damage is None or tally.twin is None:
        return tally._replace(state=state.reshape(shape))

    of_down, of_up = map(noise.threshold_of, _chances_to_flip(m0, drive.damage))

    def flip_limit(bit: Array) -> Array:
        return noise.choose(state, noise.spread(of_up, bit), noise.spread(of_down, bit))

    flips = draw(jnp.zeros_like(state), noise.BLOCKS_OF_A_SLOW_DRAW, flip_limit)
    twin = jnp.where(fresh, (state ^ flips).reshape(shape), tally.twin)
    return tally._replace(state=state.reshape(shape), twin=twin)


def _chances_to_flip(m0: Array, damage: Array) -> list[Array]:
    """For a down spin and for an up spin.

    As many are turned up as down, if there are enough, so that the copy has mean m0 too.
    """
    down, up = (1 - m0) / 2, (1 + m0) / 2
    lowered = jnp.clip(damage / 2, damage - down, up)
    raised = damage - lowered
    return [
        jnp.clip(part / jnp.where(whole > 0, whole, 1), 0, 1)
        for part, whole in ((raised, down), (lowered, up))
    ]
