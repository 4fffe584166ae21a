"""Runs that start with a little order, and its amplitude z in time.

z is the mean of the spins times the signs of a pattern, and times (-1)^t for the oscillating
transition. Above an absorbing state it is the share of the pattern's spins that are up.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, UInt32

from jaxsparse.methods.sampled.experiment import Experiment, agreement
from jaxsparse.methods.sampled.patterns import Pattern
from jaxsparse.methods.search import Search
from jaxsparse.model import Model, Population, on_graph
from jaxsparse.model.ensemble import describe
from jaxsparse.simulation.runs import Run

_SHORTEST = 64
"""The steps in which spins that update at once forget their start, away from a glass."""
_SLOWEST_RATE = 1 / 32
"""Below this rate the first runs grow no longer; later ones do if they must."""

Spins = UInt32[np.ndarray, "node word"]


class Recall(NamedTuple):
    """What spins still know of the middle of a run at its end."""

    correlation: float
    fading: float
    """The share of its fall that came in the last quarter. Frozen spins add nothing."""


class AmplitudeSeries(NamedTuple):
    """What a set of coupled runs did."""

    z: Float[np.ndarray, "value replica time"]
    recall: Recall


class OrderRuns:
    """Runs that follow one pattern of order, in the models along a search's dial.

    The simulator counts each population at every step. So a pattern on a given graph is followed by
    making a population of the nodes of each sign.
    """

    def __init__(
        self,
        experiment: Experiment,
        model: Model,
        search: Search,
        absorbing: bool,
        pattern: Pattern | None = None,
    ) -> None:
        self.experiment, self.absorbing = experiment, absorbing
        self._model, self._search = model, search
        self._given_graph = experiment.graph
        self._signs: np.ndarray | None = None
        """For each population, or None for uniform order."""
        self.size = float(experiment.size)
        """How many nodes the pattern has."""
        if pattern is not None and experiment.graph is not None:
            self._signs, classes = np.unique(pattern, return_inverse=True)
            self.size = float(np.count_nonzero(pattern))
            self.experiment = copy.copy(experiment)
            self.experiment.populations = tuple(f"sign {sign}" for sign in self._signs)
            self.experiment.graph = experiment.graph.with_membership(
                classes, self.experiment.populations
            )
        elif pattern is not None:
            self._signs = pattern
            self.size *= float(np.asarray(describe(model).shares) @ abs(pattern))
        if absorbing and self._signs is not None:
            self._signs = abs(self._signs)
        self._setup = self.experiment.setup()

    def _model_at(self, value: float) -> Model:
        return self._search.dial.set(self._model, np.asarray(value))

    def rate(self, value: float) -> float:
        return float(self._model_at(value).rate)

    def first_steps(self, value: float) -> int:
        """The length of a short run, as a power of two."""
        return _SHORTEST << round(-math.log2(max(self.rate(value), _SLOWEST_RATE)))

    def start(self, index: int, values: Sequence[float]) -> list[Run]:
        """Coupled runs on graph number `index`."""
        models = [self._model_at(value) for value in values]
        if self._given_graph is not None and self._signs is not None:
            plain = (on_graph.per_node(model, self._given_graph) for model in models)
            models = [_divided(model, self.experiment.populations) for model in plain]
        return self.experiment.start(index, models, self._setup)

    def seeded(self, run: Run, amplitudes: np.ndarray, seed: Sequence[int]) -> Run:
        """The run with new spins. Its replicas take the `amplitudes` in turn."""
        experiment = self.experiment
        rng = np.random.default_rng([*np.asarray(jax.random.key_data(experiment.key)), *seed])
        bias = np.resize(amplitudes.astype(np.float32), (1, experiment.replicas))
        if self._signs is not None:
            bias = bias * self._signs[np.asarray(run.membership), None]
        chance = bias if self.absorbing else (1 + bias) / 2
        bits = rng.random((experiment.size, experiment.replicas), np.float32) < chance
        return run.with_spins(np.packbits(bits, axis=1, bitorder="little").view("<u4"))

    def series(
        self, index: int, values: Sequence[float], steps: int, amplitudes: np.ndarray
    ) -> AmplitudeSeries:
        """Coupled runs at these values."""
        rows, recalls = [], []
        for run in self.start(index, values):
            run = self.seeded(run, amplitudes, [index])
            parts, snapshots = [], []
            for stage in (steps // 2, steps // 4, steps // 4):
                run, part = self.watch(run, stage)
                parts.append(part)
                snapshots.append((self._relative_spins(run), part[:, -1]))
            m = np.concatenate(parts, axis=1)
            if self._search.transition == "oscillating":
                m[:, ::2] *= -1
            # Averaging neighbouring times removes the other kind of order.
            rows.append((m[:, 1:] + m[:, :-1]) / 2)
            far, near = (_correlation(*earlier, *snapshots[-1]) for earlier in snapshots[:2])
            recalls.append((far, (near - far) / max(1 - far, 1e-9)))
        z = (1 + np.stack(rows)) / 2 if self.absorbing else np.stack(rows)
        return AmplitudeSeries(z, Recall(*np.mean(recalls, axis=0)))

    def watch(self, run: Run, steps: int) -> tuple[Run, np.ndarray]:
        """The run `steps` later, and the pattern's magnetization by replica and time."""
        run, course = self.experiment.follow(run, steps)
        if self._signs is None:
            return run, course.overall
        assert course.by_population is not None
        members = np.bincount(np.asarray(run.membership), minlength=self._signs.size)
        weights = self._signs * members / max(members @ abs(self._signs), 1)
        return run, np.nan_to_num(course.by_population) @ weights

    def _relative_spins(self, run: Run) -> Spins:
        """The spins of the pattern's nodes, set where they agree with it."""
        spins = run.spins()
        if self._signs is None:
            return spins
        signs = self._signs[np.asarray(run.membership)]
        return np.where(signs[:, None] < 0, ~spins, spins)[signs != 0]


def _divided(model: Model, names: tuple[str, ...]) -> Model:
    """A model with these populations, all alike, which has the same dynamics on a given graph."""
    populations = {
        name: Population(1 / len(names), model.degrees, {name: (1.0, model.bonds)})
        for name in names
    }
    common = ("beta", "theta", "normalize", "rule", "rate", "self_coupling")
    return Model.from_populations(populations, **{name: getattr(model, name) for name in common})


def _correlation(
    first: Spins, first_mean: np.ndarray, second: Spins, second_mean: np.ndarray
) -> float:
    """The correlation coefficient of a spin at two times, from packed spins and their means."""
    covariance = np.mean(agreement(first, second) - first_mean * second_mean)
    variances = np.mean(1 - first_mean**2) * np.mean(1 - second_mean**2)
    return covariance / math.sqrt(variances) if variances > 0 else 0.0
