"""Close in on a transition with a pair of values, each run from a ladder of amplitudes.

Each round runs the pair and fits the growth. Then the first of these that applies is done:

1. If the amplitudes have merged, as they soon do in a small graph, halve the time.
2. If the pair does not straddle the estimate, move it. If the high rungs ran away, start lower.
3. If the estimate still moves with time, double the time.
4. If only one graph has been used, use all of them.
5. If the estimate is noisy, double the time once more.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsparse.methods.sampled.amplitudes import OrderRuns
from jaxsparse.methods.sampled.growth import Amplitudes, GrowthFit, fit_growth
from jaxsparse.methods.sampled.verdicts import Outcome, SearchRange, value_and_error, verdict

RUNGS = 4
"""The amplitudes at which replicas start. Two would just give a and b, with none to spare."""
_MOST_MOVES = 5
_MOVES_AFTER_DOUBLING = 2
"""A longer run moves the estimate a little, so it may always be followed by so many moves."""
_TOLERANCE = 0.003
"""The relative change of p_c with time, and the relative noise, that need no longer runs."""
_TOLERANCE_WITH_DRIFT = 0.0075
"""The same for the whole error of an extrapolated p_c, which is slow to shrink."""
_MOST_FADING = 0.07
"""Spins that forget within the first half of a run fade less than this. A glass fades more."""
RUNAWAY = 0.6
"""An amplitude that is no longer small."""
_CEILING = 2
"""In units of the top rung. Near a continuous transition hardly a run grows so far."""
_FEWEST_STEPS = 8
_MOST_GROUPS = 32
"""With so many samples, an error is seldom small by luck, which would end the search early."""


class _Round(NamedTuple):
    """What one pair of runs showed."""

    pair: tuple[float, float]
    growth: GrowthFit | None
    has_forgotten: bool
    """Whether the spins have forgotten their start."""
    ends: np.ndarray
    """The mean z at the end, by value and rung."""

    @property
    def is_sound(self) -> bool:
        """Whether there is an estimate whose error allows for the spins' memory of their start."""
        return self.growth is not None and (self.has_forgotten or self.growth.limit is not None)


def by_sample(z: np.ndarray) -> Amplitudes:
    """From z by graph, value, replica and time. One graph's samples are groups of replicas."""
    graphs, values, _, times = z.shape
    z = z.reshape(graphs, values, -1, RUNGS, times).swapaxes(1, 2)
    groups = math.gcd(z.shape[1], _MOST_GROUPS)
    return z if graphs > 1 else z.reshape(groups, -1, values, RUNGS, times)


class Ladder:
    """The state of one refinement, which starts from a pair `width` apart around `centre`."""

    def __init__(
        self,
        order: OrderRuns,
        span: SearchRange,
        top: float,
        longest: int,
        centre: float,
        width: float,
    ) -> None:
        self._order, self._span = order, span
        self._top = top
        self._centre, self._width = centre, min(width, span.width)
        self._first_steps = self._steps = min(order.first_steps(centre), longest)
        self._longest = longest
        self._graphs = 1
        self._moves = 0
        self._last_sound: _Round | None = None
        self._was_shortened = self._was_prolonged = False
        self._has_jumped = False

    def outcome(self) -> Outcome:
        """The critical value with its error, or why there is none."""
        while True:
            last = self._run()
            if self._has_merged(last):
                self._steps = self._longest = self._steps // 2
                self._was_shortened = True
                continue
            settled = last.has_forgotten and (last.growth is None or self._is_steady(last.growth))
            in_place = self._widen(last) if last.growth is None else self._aim(last, last.growth)
            if self._may_drift and in_place and last.is_sound:
                self._last_sound = last
            outcome = self._decide(last, in_place, settled)
            if outcome is not None:
                return outcome

    def _unresolved(self) -> Outcome:
        """On a given graph, long runs can drown in noise. Then go back to shorter ones."""
        sound = self._last_sound
        if sound is None or sound.growth is None:
            return Outcome("unresolved")
        return verdict(sound.growth, sound.pair, self._span)

    def _decide(self, last: _Round, in_place: bool, settled: bool) -> Outcome | None:
        """The outcome, or None after preparing another round."""
        runaway = self._has_run_away(last)
        self._has_jumped |= runaway
        if (runaway or not in_place) and self._moves < _MOST_MOVES:
            self._moves += 1
            self._top /= 2 if runaway else 1
        elif not settled:
            if self._steps == self._longest:
                return self._unresolved() if self._was_shortened else Outcome("ageing")
            self._steps *= 2
            self._moves = min(self._moves, _MOST_MOVES - _MOVES_AFTER_DOUBLING)
        elif self._graphs < self._order.experiment.graphs:
            self._graphs, self._moves = self._order.experiment.graphs, 0
        elif last.growth is None or not in_place:
            return self._unresolved()
        elif self._is_worth_prolonging(last.growth):
            self._steps *= 2
            self._was_prolonged = True
        else:
            return verdict(last.growth, last.pair, self._span)
        return None

    def _run(self) -> _Round:
        order, pair = self._order, self._span.pair(self._centre, self._width)
        rungs = self._top * np.arange(1, RUNGS + 1) / RUNGS
        order.experiment.expect(len(pair) * self._graphs * self._steps)
        runs = order.experiment.each(
            lambda index: order.series(index, pair, self._steps, rungs), self._graphs
        )
        z = by_sample(np.stack([run.z for run in runs]))
        growth = fit_growth(
            z,
            z if order.absorbing else z**2,
            pair,
            absorbing=order.absorbing,
            # Any earlier, the spins' memory of their start would pass for a drift.
            drifts_from=self._first_steps / 4 if self._may_drift else math.inf,
            ceiling=_CEILING * self._top,
        )
        fading = np.mean([run.recall.fading for run in runs])
        return _Round(pair, growth, bool(fading < _MOST_FADING), z[..., -1].mean(axis=(0, 1)))

    @property
    def _may_drift(self) -> bool:
        """Sampled graphs are locally trees, where the mean-field law holds. Others need not be.

        But the slow drift of few dimensions belongs to continuous transitions.
        """
        return self._order.experiment.graph is not None and not self._has_jumped

    def _has_merged(self, last: _Round) -> bool:
        lowest, *_, highest = last.ends.mean(axis=0)
        seen = highest < 1.5 * lowest  # They started a factor of RUNGS apart.
        # At a critical point, n nodes forget their amplitude in about sqrt(n) full updates.
        expected = self._steps * self._order.rate(self._centre) > self._order.size**0.5
        is_blind = last.growth is None and last.has_forgotten
        return is_blind and (seen or expected) and self._steps > _FEWEST_STEPS

    def _has_run_away(self, last: _Round) -> bool:
        """Whether the ladder starts too high for a discontinuous transition."""
        lowest, highest = last.ends[:, 0], last.ends[:, -1]
        only_high_rungs_jumped = np.any((highest > RUNAWAY) & (lowest < self._top / (RUNGS - 1)))
        most_passed_ceiling = np.median(last.ends) > _CEILING * self._top
        nears_jump = last.growth is not None and last.growth.nears_jump
        return bool(only_high_rungs_jumped or (nears_jump and most_passed_ceiling))

    def _is_spent(self, growth: GrowthFit) -> bool:
        """Whether the finite size has undone the amplitudes by now, so that time adds nothing."""
        blurred = self._steps * growth.rounding * abs(growth.slope.value)
        return self._was_shortened or blurred > 1 / 4

    def _is_steady(self, growth: GrowthFit) -> bool:
        """Whether longer runs would leave the estimate where it is."""
        magnitude = self._span.magnitude(self._centre)
        if self._is_spent(growth):
            return True
        can_double = self._steps < self._longest
        if self._may_drift and can_double and self._steps < 4 * self._first_steps:
            return False  # A drift needs several windows of time to show.
        if growth.limit is not None:
            return not can_double or value_and_error(growth)[1] < _TOLERANCE_WITH_DRIFT * magnitude
        # Far outside the bracket it is enough to know that the value stays outside.
        value = growth.critical.value
        outside = abs(value - self._span.clipped(value))
        allowed = max(_TOLERANCE * magnitude, growth.rounding, outside / 4)
        return abs(growth.shift.value) < allowed + 1.5 * growth.shift.noise

    def _is_worth_prolonging(self, growth: GrowthFit) -> bool:
        is_noisy = growth.critical.noise >= _TOLERANCE * self._span.magnitude(self._centre)
        has_time = self._steps < self._longest and not self._is_spent(growth)
        # Before a jump, longer runs need smaller amplitudes, which are as much noisier.
        would_gain = growth.limit is None and not growth.nears_jump
        return is_noisy and has_time and would_gain and not self._was_prolonged

    def _widen(self, last: _Round) -> bool:
        """Without a slope to go by, widen the pair. Returns whether it stays as it is."""
        span = self._span
        widest = min(span.width, max(span.magnitude(self._centre), span.scale / 2))
        lower, higher = np.sort(last.ends.sum(axis=1))
        # Amplitudes that differ greatly already show that the width is not what is lacking.
        if higher >= 3 * lower or self._width >= widest:
            return True
        self._width = min(3 * self._width, widest)
        return False

    def _aim(self, last: _Round, growth: GrowthFit) -> bool:
        """Centre the pair on the estimate, and size it. Returns whether it was in place already."""
        (left, right), width = last.pair, self._width
        magnitude = self._span.magnitude(self._centre)
        target = self._span.clipped(growth.critical.value)
        slack = width / 4 + 2 * growth.critical.noise
        # A straight line through two values cannot be trusted far beyond them.
        reach = max(2 * width, 0.1 * magnitude)
        self._centre = float(np.clip(target, left - reach, right + reach))

        # Growth is linear in p while p changes by a few percent, and z by well under a factor e.
        linear = min(0.03 * magnitude, 0.5 / abs(growth.slope.value * self._steps))
        # With all the graphs, the slope should stand four errors clear of zero.
        future_noise = growth.slope.noise * math.sqrt(self._graphs / self._order.experiment.graphs)
        visible = width * 4 * future_noise / abs(growth.slope.value)
        self._width = min(2 * width, max(linear, visible), self._span.width)
        return left - slack <= target <= right + slack
