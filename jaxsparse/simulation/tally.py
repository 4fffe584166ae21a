"""What a run measures, and the integers in which it keeps count."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Int32, UInt32

from jaxsparse.simulation.kernels.conditions import gather
from jaxsparse.simulation.kernels.lanes import LANES, lane_totals
from jaxsparse.simulation.layout.slots import Census

AXIS = "replicas"


class Setup(NamedTuple):
    """What a run measures and where: the part of its arguments that fixes array shapes."""

    times: int  # Rows of each tally, at least steps + 1.
    replicas: int
    record: int
    site_magnetization: bool
    correlation: bool
    overlap: bool
    damage: bool
    populations: tuple[str, ...]  # Those that are counted apart, if any.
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
    members_up: Int32[Array, "times populations 32 words"] | None


def blank_tally(setup: Setup, slots: int, zeros: Callable = np.zeros) -> Tally:
    """The tally before time 0."""
    times, words, populations = setup.times, setup.padded_words, len(setup.populations)

    def array(wanted: bool, dtype: type, *shape: int) -> Any:
        return zeros(shape, dtype) if wanted else None

    return Tally(
        state=array(True, np.uint32, slots, words),
        twin=array(setup.damage, np.uint32, slots, words),
        failed=array(True, np.bool_, words),
        up=array(True, np.int32, times, LANES, words),
        spins=array(True, np.uint32, times, setup.record, words),
        sites=array(setup.site_magnetization, np.int32, times, slots),
        unlike=array(setup.overlap, np.int32, times, LANES, words),
        damaged=array(setup.damage, np.int32, times, LANES, words),
        history=array(setup.correlation, np.uint32, times, slots, words),
        changed=array(setup.correlation, np.int32, times, times, LANES, words),
        members_up=array(populations > 0, np.int32, times, populations, LANES, words),
    )


def tally_specs(setup: Setup) -> Tally:
    """How each array of a tally is split over devices."""

    def along_words(shape: tuple[int, ...], _: type) -> PartitionSpec:
        return PartitionSpec(*[None] * (len(shape) - 1), AXIS)

    specs = blank_tally(setup, 1, along_words)
    return specs._replace(sites=PartitionSpec() if setup.site_magnetization else None)  # type: ignore[arg-type]


def measure(
    tally: Tally, row: Array, setup: Setup, words: Array, recorded: Array, census: Census | None
) -> Tally:
    """The tally with its state measured in one more row. `words` numbers those of this device."""
    state = tally.state

    def count(bits: Array) -> Array:
        return lane_totals(bits, setup.lanes, row)

    def put(table: Array, values: Array) -> Array:
        return lax.dynamic_update_index_in_dim(table, values, row, 0, allow_negative_indices=False)

    if census is None or tally.members_up is None:
        tally = tally._replace(up=put(tally.up, count(state)))
    else:
        members_up = census.count(state, setup.lanes, row)
        tally = tally._replace(
            up=put(tally.up, members_up.sum(0, dtype=np.int32)),
            members_up=put(tally.members_up, members_up),
        )
    if setup.record:
        tally = tally._replace(spins=put(tally.spins, gather(state, recorded)))
    if tally.sites is not None:
        tally = tally._replace(sites=put(tally.sites, _replicas_up(state, setup, words)))
    if tally.unlike is not None:
        tally = tally._replace(unlike=put(tally.unlike, count(state ^ (state >> 1))))
    if tally.damaged is not None and tally.twin is not None:
        tally = tally._replace(damaged=put(tally.damaged, count(state ^ tally.twin)))
    if tally.history is not None and tally.changed is not None:
        history = put(tally.history, state)
        changed = _compare_with_earlier(history, state, row, tally.changed, count)
        tally = tally._replace(history=history, changed=changed)
    return tally


def _replicas_up(state: Array, setup: Setup, words: Array) -> Int32[Array, " slots"]:
    lanes_in_use = jnp.clip(setup.replicas - LANES * words.astype(jnp.int32), 0, LANES)
    in_use = ~(~jnp.zeros_like(words) << lanes_in_use.astype(jnp.uint32))
    up = lax.population_count(state & in_use[None]).astype(np.int32).sum(1, dtype=np.int32)
    return lax.psum(up, AXIS) if setup.mesh else up


def _compare_with_earlier(
    history: Array, state: Array, row: Array, changed: Array, count: Callable[[Array], Array]
) -> Array:
    def compare(earlier: Array, changed: Array) -> Array:
        return changed.at[row, earlier].set(count(state ^ history[earlier]))

    return lax.fori_loop(jnp.zeros_like(row), row, compare, changed)
