"""From integer tallies to averages with error bars."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int8, Int32

from jaxsparse._base import checks
from jaxsparse._base.records import Record
from jaxsparse.simulation.counting import unpack
from jaxsparse.simulation.engine import Setup, Tally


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

    def _rows(self) -> dict[str, Any]:
        rows = super()._rows()
        if getattr(self.spins, "size", None) == 0:
            del rows["spins"], rows["nodes"]
        return rows


class Estimate(NamedTuple):
    """A mean and its standard error."""

    mean: Array
    stderr: Array


class Sample(NamedTuple):
    """The results of one graph, with errors from its replicas."""

    magnetization: Float[Array, "replicas times"]
    spins: Int8[Array, "replicas record times"]
    nodes: Int32[Array, " record"]
    average: Estimate
    sites: Estimate | None
    correlation: Estimate | None
    overlap: Estimate | None


@jax.jit(static_argnames=("setup", "steps"))
def summarize(tally: Tally, slots: Array, recorded: Array, setup: Setup, steps: int) -> Sample:
    """The sample of a finished run. `slots` gives each node's row in the state."""
    size, times, replicas = slots.size, steps + 1, setup.replicas

    def by_replica(counts: Array) -> Array:
        """From (..., 32, words) to (replicas, ...)."""
        counts = jnp.moveaxis(counts, (-1, -2), (0, 1))
        return counts.reshape(counts.shape[0] * counts.shape[1], *counts.shape[2:])[:replicas]

    magnetization = _mean_spin(by_replica(tally.up[:times]), size)
    bits = unpack(tally.spins[:times]).astype(jnp.int8).swapaxes(-1, -2)
    spins = 2 * by_replica(bits).swapaxes(1, 2) - 1
    sites = correlation = overlap = None
    if tally.sites is not None:
        mean = _mean_spin(tally.sites[:times, slots], replicas)
        variance = (1 - mean) * (1 + mean)
        sites = Estimate(
            mean, jnp.sqrt(variance * (1 / (replicas - 1) if replicas > 1 else jnp.nan))
        )
    if tally.changed is not None:
        changed = by_replica(tally.changed[:times, :times])
        correlation = _estimate(_mean_spin(size - changed - changed.swapaxes(1, 2), size))
    if tally.unlike is not None:
        # Disjoint pairs of replicas are independent, which all pairs would not be.
        overlap = _estimate(_mean_spin(size - by_replica(tally.unlike[:times])[:-1:2], size))
    return Sample(
        magnetization, spins, recorded, _estimate(magnetization), sites, correlation, overlap
    )


@jax.jit(static_argnames="size")
def combine(samples: Sample, valid: Bool[Array, ""], size: int) -> Simulation:
    """The result, from samples stacked along a first axis of graphs."""

    def pooled(estimates: Estimate | None) -> tuple[Any, Any]:
        if estimates is None:
            return None, None
        if len(estimates.mean) == 1:
            return estimates.mean[0], estimates.stderr[0]
        return _estimate(estimates.mean)

    result = Simulation(
        samples.magnetization,
        *pooled(samples.average),
        samples.spins * valid,
        samples.nodes,
        size,
        *pooled(samples.sites),
        *pooled(samples.correlation),
        *pooled(samples.overlap),
    )
    return checks.nan_unless(result, valid)


def _mean_spin(up: Array, total: int) -> Array:
    excess = up - (total - up)
    # XLA multiplies by the rounded reciprocal, which can miss 1.
    mean = excess.astype(checks.working_float()) / total
    return jnp.where(abs(excess) == total, jnp.sign(mean), mean)


def _estimate(values: Array) -> Estimate:
    """The mean and standard error of independent values along the first axis."""
    count = values.shape[0]
    if count == 1:
        return Estimate(values[0], jnp.full_like(values[0], jnp.nan))
    # Summing small differences keeps float32 accurate, and equal values exact.
    shifted = values - values[:1]
    offset = shifted.mean(0)
    variance = jnp.square(shifted - offset[None]).sum(0) / (count - 1.0)
    return Estimate(values[0] + offset, jnp.sqrt(variance / count))
