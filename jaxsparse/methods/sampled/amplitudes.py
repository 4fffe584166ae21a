"""Runs that start with a little order, and its amplitude z in time.

z is the mean of the spins times the signs of a pattern, and times (-1)^t for the oscillating
transition. Above an absorbing state it is the share of the pattern's spins that are up.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, UInt32

from jaxsparse.methods.sampled.experiment import Experiment, agreement, lane_bits
from jaxsparse.methods.sampled.patterns import Pattern
from jaxsparse.methods.search import Search
from jaxsparse.model import Model
from jaxsparse.simulation.runs import Run

_SHORTEST = 64
"""The steps in which spins that update at once forget their start, away from a glass."""
_SLOWEST_RATE = 1 / 32
"""Below this rate the first runs grow no longer; later ones do if they must."""
_LOOKS = 64
"""How often a run is stopped to measure a pattern. The simulator itself gives only the mean."""

Spins = UInt32[np.ndarray, "node word"]


class Recall(NamedTuple):
    """What spins still know of the middle of a run at its end."""

    correlation: float
    fading: float
    """The share of its fall that came in the last quarter. Frozen spins add nothing."""


class AmplitudeSeries(NamedTuple):
    """z, measured every `stride` steps."""

    z: Float[np.ndarray, "value replica look"]
    stride: int
    recall: Recall


class OrderRuns:
    """One pattern of order, in the models along a search's dial."""

    def __init__(
        self,
        experiment: Experiment,
        model: Model,
        search: Search,
        absorbing: bool,
        pattern: Pattern | None = None,
    ) -> None:
        self.experiment = experiment
        self.absorbing = absorbing
        self.pattern = pattern
        self._model, self._search = model, search
        self._setup = experiment.setup()

    def model_at(self, value: float) -> Model:
        return self._search.dial.set(self._model, np.asarray(value))

    @property
    def size(self) -> float:
        """How many nodes the pattern has."""
        if self.pattern is None:
            return self.experiment.size
        if not self.pattern.by_population:
            return int(np.count_nonzero(self.pattern.signs))
        shares = [float(each.share) for each in (self._model.populations or {}).values()]
        return self.experiment.size * np.average(self.pattern.signs != 0, weights=shares)

    def rate(self, value: float) -> float:
        return float(self.model_at(value).rate)

    def first_steps(self, value: float) -> int:
        """The length of a short run, as a power of two."""
        return _SHORTEST << round(-math.log2(max(self.rate(value), _SLOWEST_RATE)))

    def start(self, index: int, values: Sequence[float]) -> list[Run]:
        """Coupled runs on graph number `index`."""
        return self.experiment.start(index, [self.model_at(x) for x in values], self._setup)

    def seeded(self, run: Run, amplitudes: np.ndarray, seed: Sequence[int]) -> Run:
        """The run with new spins. Its replicas take the `amplitudes` in turn."""
        experiment = self.experiment
        rng = np.random.default_rng([*np.asarray(jax.random.key_data(experiment.key)), *seed])
        bias = np.resize(amplitudes.astype(np.float32), (1, experiment.replicas))
        if self.pattern is not None:
            bias = bias * self._signs(run)[:, None]
        chance = abs(bias) if self.absorbing else (1 + bias) / 2
        bits = rng.random((experiment.size, experiment.replicas), np.float32) < chance
        return run.with_spins(np.packbits(bits, axis=1, bitorder="little").view("<u4"))

    def series(
        self, index: int, values: Sequence[float], steps: int, amplitudes: np.ndarray
    ) -> AmplitudeSeries:
        """About `steps` of coupled runs at these values."""
        # An odd stride still sees both parities of the time.
        stride = 1 if self.pattern is None else (steps // _LOOKS) | 1
        looks = steps if stride == 1 else _LOOKS
        rows, recalls = [], []
        for run in self.start(index, values):
            run, parts, snapshots = self.seeded(run, amplitudes, [index]), [], []
            for count in (looks // 2, looks // 4, looks // 4):
                run, part = self.watch(run, count, stride)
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
        return AmplitudeSeries(z, stride, Recall(*np.mean(recalls, axis=0)))

    def watch(self, run: Run, looks: int, stride: int = 1) -> tuple[Run, np.ndarray]:
        """The run later, and the pattern's magnetization by replica and look."""
        if self.pattern is None and stride == 1:
            return self.experiment.advance(run, looks)
        means = []
        for _ in range(looks):
            run = self.experiment.advance(run, stride)[0]
            bits = lane_bits(self._relative_spins(run))
            means.append(2 * bits.sum(axis=0, dtype=np.int32) / len(bits) - 1)
        return run, np.stack(means, axis=1)

    def _signs(self, run: Run) -> np.ndarray:
        assert self.pattern is not None
        signs = self.pattern.signs
        return signs[np.asarray(run.membership)] if self.pattern.by_population else signs

    def _relative_spins(self, run: Run) -> Spins:
        """The spins of the pattern's nodes, set where they agree with it."""
        spins = np.asarray(run.spins())
        if self.pattern is None:
            return spins
        signs = self._signs(run)
        if not self.absorbing:
            spins = np.where(signs[:, None] < 0, ~spins, spins)
        return spins[signs != 0]


def _correlation(
    first: Spins, first_mean: np.ndarray, second: Spins, second_mean: np.ndarray
) -> float:
    """The correlation coefficient of a spin at two times, from packed spins and their means."""
    covariance = np.mean(agreement(first, second) - first_mean * second_mean)
    variances = np.mean(1 - first_mean**2) * np.mean(1 - second_mean**2)
    return covariance / math.sqrt(variances) if variances > 0 else 0.0
