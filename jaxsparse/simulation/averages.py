"""From integer tallies to averages with error bars.

Concrete tallies are averaged by NumPy, which compiles nothing, and traced ones by JAX. Both add in
one order.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int8, Int32

from jaxsparse._base import checks
from jaxsparse._base.arrays import AnyArray, array_module, bincount
from jaxsparse._base.records import Record
from jaxsparse.simulation.kernels.lanes import LANES
from jaxsparse.simulation.tally import Setup, Tally


class Simulation(Record):
    """What `simulate` measured. Fields that were not asked for are None.

    With several graphs, every error bar is the standard error over graphs, and refers to the
    ensemble. With one graph it is the standard error over replicas, and refers to that graph
    alone. With a single sample it is NaN.

    Attributes:
        magnetization: each replica's m(t), the mean spin over nodes.
        mean, stderr: m(t) averaged over graphs and replicas, and its error.
        spins: the paths of the recorded nodes, as ±1.
        nodes: the numbers of the recorded nodes in each graph.
        site_magnetization, site_stderr: each node's mean spin over replicas, and its error.
        correlation, correlation_stderr: C(t, t'), the mean of sigma_i(t) sigma_i(t').
        overlap, overlap_stderr: q(t), the mean of sigma_i(t) times its value in another replica.
        damage, damage_stderr: the share of spins that differ from those of a damaged copy.
        size: the number of nodes of a graph.
        populations: the names of the model's populations, if the graphs tell them apart.
        population_magnetization, population_stderr: `mean` and `stderr` for each of them. They are
            NaN for a population without a node.
        node_populations: the population of each recorded node, as an index into `populations`.
    """

    magnetization: Float[Array, "graphs replicas times"]
    mean: Float[Array, " times"]
    stderr: Float[Array, " times"]
    spins: Int8[Array, "graphs replicas record times"]
    nodes: Int32[Array, "graphs record"]
    size: int = eqx.field(static=True)
    site_magnetization: Float[Array, "times size"] | None = None
    site_stderr: Float[Array, "times size"] | None = None
    correlation: Float[Array, "times times"] | None = None
    correlation_stderr: Float[Array, "times times"] | None = None
    overlap: Float[Array, " times"] | None = None
    overlap_stderr: Float[Array, " times"] | None = None
    damage: Float[Array, " times"] | None = None
    damage_stderr: Float[Array, " times"] | None = None
    population_magnetization: Float[Array, "times population"] | None = None
    population_stderr: Float[Array, "times population"] | None = None
    node_populations: Int32[Array, "graphs record"] | None = None
    populations: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def _rows(self) -> dict[str, object]:
        rows = super()._rows()
        if getattr(self.spins, "size", None) == 0:
            del rows["spins"], rows["nodes"]
            rows.pop("node_populations", None)
        return rows


class Nodes(NamedTuple):
    """What the averages need to know of one graph's nodes."""

    slots: AnyArray
    recorded: AnyArray
    membership: AnyArray | None  # Each node's population.
    members: AnyArray | None  # The number in each population.

    @classmethod
    def of(
        cls, slots: AnyArray, recorded: AnyArray, membership: AnyArray | None, populations: int
    ) -> Self:
        if membership is None:
            return cls(slots, recorded, None, None)
        membership = array_module(membership).asarray(membership)
        return cls(slots, recorded, membership, bincount(membership, None, populations))

    @property
    def size(self) -> int:
        return self.slots.size


Estimate = tuple[AnyArray, AnyArray]
"""A mean, and its standard error."""


class Sample(NamedTuple):
    """The results of one graph. Its estimates are over the replicas."""

    magnetization: AnyArray  # (replicas, times)
    spins: AnyArray
    nodes: AnyArray
    average: Estimate
    sites: Estimate | None
    correlation: Estimate | None
    overlap: Estimate | None
    damage: Estimate | None
    by_population: AnyArray | None  # (replicas, times, populations)
    members: AnyArray | None  # The nodes of each population.
    node_populations: AnyArray | None


def summarize(tally: Tally, nodes: Nodes, setup: Setup, steps: int) -> Sample:
    """The sample of a finished run."""
    xp, size, times, replicas = array_module(tally), nodes.size, steps + 1, setup.replicas

    def by_replica(counts: AnyArray) -> AnyArray:
        """From (times, ..., 32, words) to (replicas, times, ...)."""
        counts = xp.moveaxis(counts[:times], (-1, -2), (0, 1))
        return counts.reshape(counts.shape[0] * counts.shape[1], *counts.shape[2:])[:replicas]

    magnetization = _mean_spin(by_replica(tally.up), size)
    lanes = np.arange(LANES, dtype=np.uint32)[None, None, :, None]
    bits = ((tally.spins[:times, :, None] >> lanes) & 1).astype(np.int8)
    spins = 2 * by_replica(bits).swapaxes(1, 2) - 1
    sites = correlation = overlap = damage = by_population = node_populations = None
    if tally.sites is not None:
        mean = _mean_spin(tally.sites[:times, nodes.slots], replicas)
        sites = mean, _stderr((1 - mean) * (1 + mean), replicas)
    if tally.changed is not None:
        changed = by_replica(tally.changed)[:, :, :times]
        correlation = _estimate(_mean_spin(size - changed - changed.swapaxes(1, 2), size))
    if tally.unlike is not None:
        # Disjoint pairs of replicas are independent, which all pairs would not be.
        overlap = _estimate(_mean_spin(size - by_replica(tally.unlike)[:-1:2], size))
    if tally.damaged is not None:
        damage = _estimate(_ratio(by_replica(tally.damaged), size))
    if tally.members_up is not None and nodes.members is not None:
        by_population = _population_means(by_replica(tally.members_up), nodes.members)
        node_populations = xp.asarray(nodes.membership)[nodes.recorded]
    return Sample(
        magnetization=magnetization,
        spins=spins,
        nodes=nodes.recorded,
        average=_estimate(magnetization),
        sites=sites,
        correlation=correlation,
        overlap=overlap,
        damage=damage,
        by_population=by_population,
        members=nodes.members,
        node_populations=node_populations,
    )


def combine(
    samples: Sequence[Sample], size: int, populations: tuple[str, ...], valid: Array | None = None
) -> Simulation:
    """The result for all graphs, with NaN and spins of 0 unless a traced `valid` holds."""
    xp = array_module(samples)

    def stacked(field: str) -> AnyArray:
        return xp.stack([getattr(sample, field) for sample in samples])

    arrays = {field: stacked(field) for field in ("magnetization", "spins", "nodes")}
    for field, (mean, stderr) in _NAMES_OF_ESTIMATES.items():
        estimates = [getattr(sample, field) for sample in samples]
        if estimates[0] is not None:
            arrays[mean], arrays[stderr] = _pooled(estimates)
    if populations:
        estimates = [_estimate(of_graph) for of_graph in stacked("by_population")]
        arrays["population_magnetization"], arrays["population_stderr"] = _pooled(estimates)
        arrays["node_populations"] = stacked("node_populations")
    if valid is not None:
        arrays["spins"] = arrays["spins"] * valid.astype(np.int8)
        arrays = checks.nan_unless(arrays, valid)
    return Simulation(**jax.device_put(arrays), size=size, populations=populations or None)


_NAMES_OF_ESTIMATES = {
    "average": ("mean", "stderr"),
    "sites": ("site_magnetization", "site_stderr"),
    "correlation": ("correlation", "correlation_stderr"),
    "overlap": ("overlap", "overlap_stderr"),
    "damage": ("damage", "damage_stderr"),
}
"""From the fields of `Sample` to those of `Simulation`."""


def _pooled(estimates: Sequence[Estimate]) -> Estimate:
    """The estimate over the graphs, or over the replicas if there is only one."""
    if len(estimates) == 1:
        return estimates[0]
    return _estimate(array_module(estimates).stack([mean for mean, _ in estimates]))


def _ratio(count: AnyArray, total: int) -> AnyArray:
    # XLA would multiply by the rounded reciprocal in any case, which can miss 1.
    xp, ratio = array_module(count), count.astype(checks.working_float()) * (1 / total)
    return xp.where(abs(count) == total, xp.sign(ratio), ratio)


def _mean_spin(up: AnyArray, total: int) -> AnyArray:
    return _ratio(up - (total - up), total)


def _population_means(up: AnyArray, members: AnyArray) -> AnyArray:
    """The mean spin of each population, along the last axis, or NaN for one without members."""
    xp, dtype = array_module(up, members), checks.working_float()
    members = xp.asarray(members, np.int32)[None, None]
    excess = up - (members - up)
    mean = excess.astype(dtype) * (1 / xp.maximum(members, 1).astype(dtype))
    mean = xp.where(abs(excess) == members, xp.sign(mean), mean)  # As in `_ratio`.
    return xp.where(members > 0, mean, np.nan)


def _mean(values: AnyArray) -> AnyArray:
    """The mean along the first axis. Adding in pairs keeps float32 accurate."""
    xp, sums = array_module(values), values
    while (half := len(sums) // 2) > 0:
        sums = xp.concatenate([sums[:half] + sums[half : 2 * half], sums[2 * half :]])
    return xp.where((values == values[:1]).all(0), values[0], sums[0] * (1 / len(values)))


def _stderr(variance: AnyArray, count: int) -> AnyArray:
    """The error of a mean of `count` values, from their mean squared distance to it."""
    if count == 1:
        return np.full(variance.shape, np.nan, variance.dtype)
    return array_module(variance).sqrt(variance * (1 / (count - 1)))


def _estimate(values: AnyArray) -> Estimate:
    """The mean and standard error of independent values along the first axis."""
    mean = _mean(values)
    return mean, _stderr(_mean((values - mean[None]) ** 2), len(values))
