"""What a search asks of the simulator: does the order grow at this value, and where does it start?

Most order fades where it does not grow, and `Fading` follows its amplitude. A cascade does not: a
seed that fails to spread still leaves its mark. `Cascading` follows the newly raised spins instead.
"""

import abc
import math
from typing import NamedTuple

import numpy as np

from jaxsparse.methods.sampled.amplitudes import OrderRuns
from jaxsparse.methods.sampled.growth import Amplitudes, fit_growth
from jaxsparse.methods.sampled.ladder import RUNAWAY, RUNGS, Ladder, by_sample
from jaxsparse.methods.sampled.verdicts import Outcome, SearchRange, verdict


class Probe(NamedTuple):
    """The fate of a small amplitude in a short run at `value`."""

    value: float
    amplitude: float
    """Late in the run."""
    grows: bool
    doubt: float
    """How nearly it did the opposite. Above 1, longer runs might show that it does."""


class Trials(abc.ABC):
    """The runs for one pattern of order."""

    def __init__(self, order: OrderRuns, span: SearchRange, longest: int) -> None:
        self.order, self.span, self.longest = order, span, longest

    @abc.abstractmethod
    def probe(self, value: float) -> Probe:
        """One short run."""

    @abc.abstractmethod
    def refine(self, centre: float, width: float) -> Outcome:
        """The transition that probes have put within about `width` of `centre`."""

    def _short(self, value: float) -> int:
        return min(self.order.first_steps(value), self.longest)


def tiny_seed(order: OrderRuns) -> float:
    """A share of up spins too small for seeds to help each other, yet a few in every replica."""
    return max(1e-4, 4 / order.size)


class Fading(Trials):
    """For order that decays on the disordered side."""

    _CLEAR_DECAY = 0.7
    """Critical mean-field order keeps 1 / sqrt(2) of its size when the time doubles."""
    _STEADY = 0.95
    """Order that keeps this much is there to stay, within the noise of one short run."""
    _PLATEAU = 0.99
    """The slowest critical decay, that of the Ising model in two dimensions, keeps 0.96."""

    def __init__(self, order: OrderRuns, span: SearchRange, longest: int) -> None:
        super().__init__(order, span, longest)
        # The top of the ladder of amplitudes. Its lowest rung stands clear of the scatter that the
        # finite size gives z at a critical point, and its highest is still small.
        if order.absorbing:
            self._top = float(np.clip(RUNGS**2 / order.size**0.5, 0.04, 0.3))
        else:
            self._top = float(np.clip(RUNGS / order.size**0.25, 0.2, 0.5))

    def probe(self, value: float) -> Probe:
        probe = self._probe_from(value, self._top / 3)
        tiny = tiny_seed(self.order)
        # Above an absorbing state, a large seed can take over where that state is stable.
        while self.order.absorbing and self._top / 3 > tiny and probe.amplitude > 8 * self._top:
            if self._probe_from(value, tiny).amplitude > 2 * tiny:
                break
            self._top /= 4
            probe = self._probe_from(value, self._top / 3)
        return probe

    def _probe_from(self, value: float, start: float) -> Probe:
        """A run from the amplitude `start`. It grows if it rises clearly, or holds its level."""
        steps = self._short(value)
        self.order.experiment.expect(steps)
        (z,), recall = self.order.series(0, [value], steps, np.array([start]))
        early, late = _early_and_late(z)

        amplitude = max(late.mean(), _error(late))
        is_lost = amplitude < max(4 * _error(late), start / 50) or early.mean() <= 0
        if is_lost:
            return Probe(value, amplitude, grows=False, doubt=0.0)
        # A steady amplitude is order too, unless spins merely keep their first values.
        kept = amplitude / early.mean()
        is_stuck = amplitude <= 2 * start and recall.correlation >= 1 / 4
        holds = kept > self._STEADY and not is_stuck
        rises = np.mean(late - early) > 2.5 * _error(late - early)
        if holds or rises:
            # Growth is in doubt until the amplitude has tripled.
            return Probe(value, amplitude, grows=True, doubt=3 * start / amplitude)
        return Probe(value, amplitude, grows=False, doubt=kept / self._CLEAR_DECAY)

    def refine(self, centre: float, width: float) -> Outcome:
        outcome = Ladder(self.order, self.span, self._top, self.longest, centre, width).outcome()
        if outcome.status != "found":
            return outcome
        return outcome._replace(continuous=self._is_continuous(outcome))

    def _is_continuous(self, outcome: Outcome) -> bool | None:
        """Join the sign of b, which noise often hides, with the fate of full order."""
        beyond = self.span.clipped(outcome.towards_order(-2 * outcome.stderr))
        has_hysteresis = self._lasts(beyond, above=self._top / 2)
        # Hysteresis may be narrower than that. At the value itself mean-field order can only be
        # small, if it is continuous; in few dimensions it need not be.
        if not (has_hysteresis or outcome.drifts):
            has_hysteresis = self._lasts(outcome.value, above=RUNAWAY)
        if outcome.continuous is None:
            return not has_hysteresis
        # Order that starts gently, beside a separate state of high order, is neither.
        return None if outcome.continuous and has_hysteresis else outcome.continuous

    def _lasts(self, value: float, above: float) -> bool:
        """Whether full order settles on a plateau `above` some height."""
        short = self._short(value)
        for steps in (short, min(4 * short, self.longest)):
            self.order.experiment.expect(steps)
            early, late = _early_and_late(self.order.series(0, [value], steps, np.ones(1)).z[0])
            if late.mean() < above:
                return False
        return bool(late.mean() > self._PLATEAU * early.mean())


def _early_and_late(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each replica's mean over the second quarter of its run, and over the second half."""
    steps = z.shape[-1] + 1
    return z[:, steps // 4 : steps // 2].mean(axis=1), z[:, steps // 2 :].mean(axis=1)


def _error(values: np.ndarray) -> float:
    """Of their mean. It is never zero, even if all replicas agree."""
    return values.std() / math.sqrt(values.size - 1) + 1e-9


class Cascading(Trials):
    """For spins that stay up once raised. The wave of new ones, d, grows as z does otherwise.

    Its saturation is the share of spins that are up already. They are spent, but they also bring
    their neighbours nearer to a threshold, so b may have either sign.
    """

    _ROUNDS = 8
    """A cascade is short and its seed is tiny, so each run is seeded afresh so many times."""
    _MOST_MOVES = 4
    _EXPLOSION = 4
    """Chance does not make a quarter of a run so many times as active as the one before."""
    _CLEAR_RATIO = 1.5
    """Waves that change by less in a quarter of a run may owe that to chance, or to the start."""

    def probe(self, value: float) -> Probe:
        """Compare the new spins in the first three quarters of a run: first, early and late."""
        (waves,), _ = self._waves(0, [value], np.array([tiny_seed(self.order) / 2]))
        # Early on, before a growing cascade has used up the graph.
        quarter = waves.shape[-1] // 4
        early, late = (waves[:, n * quarter : (n + 1) * quarter].sum() for n in (1, 2))
        first = waves[:, :quarter].sum()
        ratio = late / early if early > 0 else 0.0
        # A fast cascade may be over by the third quarter, but shows in the second, beyond doubt.
        explodes = early > self._EXPLOSION * first
        grows = ratio > 1 or (explodes and first > 0)
        nearness_to_one = 1 / max(ratio, 1) if grows else ratio
        doubt = 0.0 if explodes else self._CLEAR_RATIO * nearness_to_one
        # Over a whole run the ratio would be about squared.
        return Probe(value, max(ratio, early / max(first, 1e-9)) ** 2, grows, doubt)

    def refine(self, centre: float, width: float) -> Outcome:
        experiment = self.order.experiment
        # The branching ratio changes by about a tenth across this pair.
        width = max(width, 0.06 * self.span.magnitude(centre))
        for _ in range(self._MOST_MOVES):
            pair = self.span.pair(centre, width)
            waves, raised = self._ladder(pair)
            drifts_from = math.inf if experiment.graph is None else 0
            growth = fit_growth(waves, raised, pair, absorbing=True, drifts_from=drifts_from)
            if growth is None:
                width *= 2
                continue
            centre = self.span.clipped(growth.critical.value)
            if pair[0] - width / 4 <= centre <= pair[1] + width / 4:
                return verdict(growth._replace(rounding=0.0), pair, self.span)
        return Outcome("unresolved")

    def _ladder(self, pair: tuple[float, float]) -> tuple[Amplitudes, Amplitudes]:
        rungs = tiny_seed(self.order) * np.arange(1, RUNGS + 1) / RUNGS
        runs = self.order.experiment.each(lambda index: self._waves(index, pair, rungs))
        waves, raised = (by_sample(np.stack(part)) for part in zip(*runs, strict=True))
        return waves, raised

    def _waves(
        self, index: int, values: tuple[float, float] | list[float], seeds: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """d, and the share that is up, by value, replica and time."""
        order, steps = self.order, max(self._short(values[0]) // 4, 8)
        order.experiment.expect(len(values) * self._ROUNDS * (steps + 1))
        shares = []
        for run in order.start(index, values):
            rounds = []
            for number in range(self._ROUNDS):
                run, m = order.watch(order.seeded(run, seeds, [index, number]), steps + 1)
                rounds.append((1 + m) / 2)
            shares.append(np.concatenate(rounds))
        # Over two steps, since two spins that raise each other may be up in turn.
        up = np.stack(shares)
        return up[..., 2:] - up[..., :-2], up[..., 1:-1]


def is_cascade(order: OrderRuns, values: list[float], longest: int) -> bool:
    """Whether spins that a tiny seed has raised stay up, by the first value that shows it."""
    ever_up = False
    for value in values:
        # Late enough for lone seeds to have gone, and early enough to catch a dying epidemic.
        steps = min(order.first_steps(value), longest)
        early = max(steps // 8, 2)
        order.experiment.expect(steps)
        (run,) = order.start(0, [value])
        run = order.seeded(run, np.array([2 * tiny_seed(order)]), [0])
        run = order.experiment.advance(run, early)[0]
        before = np.asarray(run.spins())
        run, m = order.experiment.advance(run, steps - early)
        up, fallen = (_count(x) for x in (before, before & ~np.asarray(run.spins())))
        if fallen > up / 50:  # A few were raised by a chance meeting of seeds that has passed.
            return False
        if up and np.median(m[:, -1]) < -0.8:  # It has stopped far short of filling the graph.
            return True
        ever_up |= up > 0
    return ever_up


def _count(words: np.ndarray) -> int:
    return int(np.unpackbits(np.ascontiguousarray(words).view(np.uint8)).sum())
