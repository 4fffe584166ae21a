"""From integer tallies to averages with error bars.

Concrete tallies are averaged by NumPy, which compiles nothing, and traced ones by JAX. Both add in
one order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int8, Int32

from jaxsparse._base import checks
from jaxsparse._base.records import Record
from jaxsparse.simulation.engine import Setup, Tally
from jaxsparse.simulation.kernels.grouping import array_module
from jaxsparse.simulation.kernels.lanes import LANES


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

    def _rows(self) -> dict[str, Any]:
        rows = super()._rows()
        if getattr(self.spins, "size", None) == 0:
            del rows["spins"], rows["nodes"]
        return rows


class Sample(NamedTuple):
    """The results of one graph. Each estimate is a mean and its error over the replicas."""

    magnetization: Any
    spins: Any
    nodes: Any
    average: Any
    sites: Any
    correlation: Any
    overlap: Any
    damage: Any


def summarize(tally: Tally, slots: Any, nodes: Any, setup: Setup, steps: int) -> Sample:
    """The sample of a finished run. `slots` places each node, and `nodes` are those recorded."""
    xp, size, times, replicas = array_module(tally), slots.size, steps + 1, setup.replicas

    def by_replica(counts: Any) -> Any:
        """From (times, ..., 32, words) to (replicas, times, ...)."""
        counts = xp.moveaxis(counts[:times], (-1, -2), (0, 1))
        return counts.reshape(counts.shape[0] * counts.shape[1], *counts.shape[2:])[:replicas]

    magnetization = _mean_spin(by_replica(tally.up), size)
    lanes = np.arange(LANES, dtype=np.uint32)[None, None, :, None]
    bits = ((tally.spins[:times, :, None] >> lanes) & 1).astype(np.int8)
    spins = 2 * by_replica(bits).swapaxes(1, 2) - 1
    sites = correlation = overlap = damage = None
    if tally.sites is not None:
        mean = _mean_spin(tally.sites[:times, slots], replicas)
        sites = mean, _stderr((1 - mean) * (1 + mean), replicas)
    if tally.changed is not None:
        changed = by_replica(tally.changed)[:, :, :times]
        correlation = _estimate(_mean_spin(size - changed - changed.swapaxes(1, 2), size))
    if tally.unlike is not None:
        # Disjoint pairs of replicas are independent, which all pairs would not be.
        overlap = _estimate(_mean_spin(size - by_replica(tally.unlike)[:-1:2], size))
    if tally.damaged is not None:
        damage = _estimate(_ratio(by_replica(tally.damaged), size))
    average = _estimate(magnetization)
    return Sample(magnetization, spins, nodes, average, sites, correlation, overlap, damage)


def combine(samples: Sequence[Sample], size: int, valid: Any = True) -> Simulation:
    """The result for all graphs, with NaN and spins of 0 unless a traced `valid` holds."""
    xp, fields = array_module(samples), Sample(*zip(*samples, strict=True))

    def pooled(estimates: Any) -> Any:
        if estimates[0] is None:
            return None, None
        if len(estimates) == 1:
            return estimates[0]
        return _estimate(xp.stack([mean for mean, _ in estimates]))

    magnetization, spins, nodes = map(xp.stack, fields[:3])
    rest = [part for estimates in fields[3:] for part in pooled(estimates)]
    arrays = [spins, nodes, magnetization, *rest]
    if checks.is_traced(valid):
        arrays = checks.nan_unless([spins * valid.astype(np.int8), *arrays[1:]], valid)
    else:
        arrays = jax.device_put(arrays)
    spins, nodes, magnetization, mean, stderr, *optional = arrays
    return Simulation(magnetization, mean, stderr, spins, nodes, size, *optional)


def _ratio(count: Any, total: int) -> Any:
    # XLA would multiply by the rounded reciprocal in any case, which can miss 1.
    xp, ratio = array_module(count), count.astype(checks.working_float()) * (1 / total)
    return xp.where(abs(count) == total, xp.sign(ratio), ratio)


def _mean_spin(up: Any, total: int) -> Any:
    return _ratio(up - (total - up), total)


def _mean(values: Any) -> Any:
    """The mean along the first axis. Adding in pairs keeps float32 accurate."""
    xp, sums = array_module(values), values
    while (half := len(sums) // 2) > 0:
        sums = xp.concatenate([sums[:half] + sums[half : 2 * half], sums[2 * half :]])
    return xp.where((values == values[:1]).all(0), values[0], sums[0] * (1 / len(values)))


def _stderr(variance: Any, count: int) -> Any:
    """The error of a mean of `count` values, from their mean squared distance to it."""
    if count == 1:
        return np.full(variance.shape, np.nan, variance.dtype)
    return array_module(variance).sqrt(variance * (1 / (count - 1)))


def _estimate(values: Any) -> tuple[Any, Any]:
    """The mean and standard error of independent values along the first axis."""
    mean = _mean(values)
    return mean, _stderr(_mean((values - mean[None]) ** 2), len(values))
