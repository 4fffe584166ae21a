"""A recording of every node's spin over time."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, Int8
from numpy.typing import ArrayLike

from jaxsparse._base import advice, checks, limits
from jaxsparse._base.records import Record
from jaxsparse.graphs.labels import Labels, as_labels
from jaxsparse.inference.reconstruction.conversion import (
    POSITIVE,
    binned,
    numbered,
    parsed,
    require_updates,
    scalar,
    spike_times,
)
from jaxsparse.inference.reconstruction.time_units import in_one_unit


class Raster(Record):
    """The spins of all nodes at equal steps of time: the data for `reconstruct`.

    Args:
        spins: a table with a row per time and a column per node, or a list of such trials. It may
            be an array, a SciPy sparse matrix or a DataFrame, of ±1, of 0 and 1, or of booleans.
            NaN marks a missing value.
        labels: a distinct name for each node. The default is a DataFrame's columns, or numbers.

    A table that looks transposed or backwards gives a warning, and so do nodes that never change.
    `raster[:1000]` is the first 1,000 steps.

    Attributes:
        spins: the trials one after another, as ±1, with 0 for a missing value.
        lengths: the number of steps of each trial.
        lost_spikes: how many spikes `from_spikes` merged with another in the same bin.

    >>> raster = js.Raster([[0, 1], [1, 1], [np.nan, 0], [1, 0]], labels=["a", "b"])
    >>> raster.spins[:, 0].tolist(), raster.steps, raster.size
    ([-1, 1, 0, 1], 4, 2)
    """

    spins: Int8[np.ndarray, "time size"]
    lengths: tuple[int, ...] = eqx.field(static=True)
    labels: Sequence[Hashable] = eqx.field(static=True)
    lost_spikes: int = eqx.field(static=True)

    def __init__(self, spins: object, labels: object = None) -> None:
        self.spins, self.lengths, self.labels = parsed(spins, labels)
        self.lost_spikes = 0
        report_oddities(self, shape=labels is None)

    @classmethod
    def from_spikes(
        cls,
        times: object,
        units: object,
        bin: object = None,
        *,
        start: object = None,
        stop: object = None,
        labels: object = None,
        trials: object = None,
    ) -> "Raster":
        """The raster in which a unit is +1 in each bin where it fires, and otherwise -1.

        Args:
            times, units: each spike's time and the name of its unit, in any order.
            bin: the length of a step, in the unit of `times`. A bin includes its start. The
                default is 0.01, which is 10 ms for times in seconds.
            start, stop: the span to keep. By default it runs from time 0, or from the bin of an
                earlier spike, to the bin of the last spike.
            labels: all the units, in the order wanted. The default is those that fire, sorted.
            trials: each spike's trial, where each has its own clock. All get the same span.

        Times, `bin`, `start` and `stop` may be timedeltas, or carry units from the package
        `quantities`, as Neo's do. Several spikes of a unit in one bin count as one, with a warning.

        >>> raster = js.Raster.from_spikes([0.3, 0.05, 0.1], ["b", "a", "b"], bin=0.1)
        >>> raster.labels, raster.spins.T.tolist()
        (('a', 'b'), [[1, -1, -1, -1], [-1, 1, -1, 1]])
        """
        times, bin, start, stop = in_one_unit(times, bin, start, stop)
        times = spike_times(times)
        bins, steps = binned(times, scalar("bin", bin, POSITIVE), start, stop)
        nodes, labels = numbered("units", units, labels, bins.size)
        trial, names = (0, [0]) if trials is None else numbered("trials", trials, None, bins.size)
        shorter = advice.either("Use a longer bin, or set start", "Use a longer --bin, or --start")
        job = f"a raster of {steps * len(names):.3g} bins and {len(labels)} units"
        limits.require(limits.Cost(0, 2 * steps * len(names) * len(labels)), job, f"{shorter}.")
        inside = (bins >= 0) & (bins < steps)
        spins = np.full((int(steps) * len(names), len(labels)), -1, np.int8)
        spins[(bins + trial * steps)[inside].astype(np.int64), nodes[inside]] = 1
        total = int(inside.sum())
        if not total:
            raise ValueError("no spike lies between start and stop")
        lost = total - int(np.count_nonzero(spins > 0))
        if lost:
            checks.warn(
                f"{lost:,} of {total:,} spikes ({lost / total:.1%}) are lost to binning: they "
                "share a bin with another spike of the same unit. A shorter bin keeps more"
            )
        if start is None and bins.min() > max(steps / 4, 100):
            remedy = advice.option(start=float(np.min(times)))
            checks.warn(
                f"the bins begin at time 0, so the first {bins.min() / steps:.0%} of them are "
                f"empty. If the recording began later, pass {remedy}"
            )
        raster = from_signs(spins, (int(steps),) * len(names), labels, lost)
        report_oddities(raster, shape=False)
        return raster

    @classmethod
    def from_simulation(cls, runs: Any, labels: object = None) -> "Raster":
        """The raster of a `simulate` on one graph with every node recorded: a trial per replica.

        >>> model = js.Model(js.Regular(3), js.PlusMinus(0.0), beta=1.0)
        >>> runs = js.simulate(jax.random.key(0), model, 9, size=20, replicas=2, record=20)
        >>> js.Raster.from_simulation(runs).lengths
        (10, 10)
        """
        if not all(hasattr(runs, name) for name in ("spins", "nodes", "size")):
            raise TypeError(f"runs must be a jaxsparse.Simulation, got {checks.describe(runs)}")
        graphs, replicas, recorded, steps = runs.spins.shape
        if (graphs, recorded) != (1, runs.size):
            raise ValueError(
                f"a raster holds every node of one graph, but these runs recorded {recorded} nodes "
                f"on {graphs} graph(s); simulate with graphs=1 and record={runs.size}"
            )
        paths = np.asarray(runs.spins)[0][:, np.argsort(np.asarray(runs.nodes)[0])]
        return from_signs(paths.swapaxes(1, 2).reshape(-1, recorded), (steps,) * replicas, labels)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.labels)

    @property
    def steps(self) -> int:
        """The number of recorded times, over all trials."""
        return sum(self.lengths)

    @property
    def age(self) -> Int[np.ndarray, " time"]:
        """For each row of `spins`, the number of steps since its trial began."""
        starts = np.cumsum([0, *self.lengths[:-1]])
        return np.arange(self.steps) - np.repeat(starts, self.lengths)

    @property
    def means(self) -> Float[np.ndarray, " size"]:
        """Each node's mean spin over its recorded values, or 0 if it has none."""
        spins = np.asarray(self.spins)
        return spins.sum(0) / np.maximum(np.count_nonzero(spins, axis=0), 1)

    @property
    def constant_nodes(self) -> tuple[Hashable, ...]:
        """The labels of the nodes that never change, which can have no links."""
        spins = np.asarray(self.spins)
        changes = (spins.max(0) > 0) & (spins.min(0) < 0)
        return Labels(self.labels[node] for node in np.flatnonzero(~changes).tolist())

    def __getitem__(self, times: slice) -> "Raster":
        if not isinstance(times, slice) or times.step not in (None, 1):
            raise TypeError(f"a raster takes a range of steps, as in [:100], got {times!r}")
        start, stop, _ = times.indices(self.steps)
        lengths = np.diff(np.clip(np.cumsum([0, *self.lengths]), start, stop))
        return from_signs(self.spins[times], lengths[lengths > 0].tolist(), self.labels)

    def _rows(self) -> dict[str, Any]:
        rows: dict[str, Any] = {"size": self.size, "steps": self.steps}
        if checks.is_traced(self):
            return rows | {"spins": self.spins}
        notable = {
            "trials": len(self.lengths) > 1 and len(self.lengths),
            "labels": not isinstance(self.labels, range) and self.labels,
            "missing": int(self.spins.size - np.count_nonzero(self.spins)),
            "lost_spikes": self.lost_spikes,
            "constant_nodes": self.constant_nodes,
        }
        return rows | {name: value for name, value in notable.items() if value}


def from_signs(
    spins: ArrayLike, lengths: Sequence[int], labels: object, lost_spikes: int = 0
) -> Raster:
    """The raster with these attributes, without the constructor's guesses and warnings."""
    spins = np.asarray(spins)
    if spins.ndim != 2 or spins.dtype != np.int8 or sum(lengths) != len(spins):
        raise ValueError("a raster needs a table of int8 with a row for each step of its trials")
    require_updates(lengths)
    if min(lengths) < 1 or spins.min() < -1 or spins.max() > 1:
        raise ValueError("a raster needs trials that are not empty, and spins of ±1 or 0")
    raster = object.__new__(Raster)
    values = spins, tuple(lengths), as_labels(labels, spins.shape[1]), int(lost_spikes)
    for name, value in zip(("spins", "lengths", "labels", "lost_spikes"), values, strict=True):
        object.__setattr__(raster, name, value)
    return raster


def as_raster(value: object) -> Raster:
    """The raster itself, or the one that a table gives."""
    if checks.is_traced(value):
        raise TypeError("a raster cannot be traced: use it outside jit, vmap and grad")
    return value if isinstance(value, Raster) else Raster(value)


def aligned_spins(raster: Raster, labels: Sequence[Hashable]) -> Int8[np.ndarray, "size time"]:
    """One row for each of `labels`: by name if both sides have names, and else by position."""
    spins = np.asarray(raster.spins).T
    unnamed = range in (type(raster.labels), type(labels)) and set(raster.labels) != set(labels)
    if unnamed and raster.size == len(labels):
        return np.ascontiguousarray(spins)
    row_of = {label: row for row, label in enumerate(raster.labels)}
    if absent := Labels(label for label in labels if label not in row_of):
        raise ValueError(
            f"the raster lacks {len(absent)} of the {len(labels)} fitted nodes: {absent}. Give "
            "from_spikes the fitted labels=, or add columns of NaN"
        )
    if raster.size > len(fitted := set(labels)):
        extra = Labels(label for label in raster.labels if label not in fitted)
        raise ValueError(f"the raster has {len(extra)} node(s) that were not fitted: {extra}")
    return spins[[row_of[label] for label in labels]]


def report_oddities(raster: Raster, shape: bool = True) -> None:
    """Warn of nodes that never change and, unless the `shape` is known, of a transposed table."""
    longest = max(raster.lengths)
    if shape and longest < raster.size and raster.steps < 10 * raster.size:
        remedy = advice.either(
            "Pass its transpose, or confirm the shape by giving labels=",
            "If the rows are nodes, pass --transpose",
        )
        checks.warn(
            f"the table looks transposed: it has {longest} rows and {raster.size} columns, but "
            f"rows are times and columns are nodes. {remedy}"
        )
    if constant := raster.constant_nodes:
        checks.warn(
            f"{len(constant)} of {raster.size} nodes never change, so they can have no links: "
            f"{constant}"
        )
