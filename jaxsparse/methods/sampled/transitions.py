"""A transition from simulation alone: where a small amplitude z of order neither grows nor decays.

z is m, or (-1)^t m for the oscillating transition, or the share of up spins above an absorbing
state. A scan brackets the critical value. Coupled runs on either side of it, whose replicas start
at four amplitudes, then go to `fit_growth`. The time doubles until the estimate stops moving.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsparse._base import checks
from jaxsparse._base.records import Status
from jaxsparse.methods.base import Located, Search
from jaxsparse.methods.sampled.derivatives import require_used, typical_inputs
from jaxsparse.methods.sampled.experiment import Experiment, agreement
from jaxsparse.methods.sampled.growth import Fit, fit_growth
from jaxsparse.methods.sampled.statistics import beyond_noise
from jaxsparse.model import Model
from jaxsparse.model.model import parameter
from jaxsparse.model.update import update_of
from jaxsparse.simulation.kernels.lanes import LANES

MESSAGES = {
    "found": "the disordered state loses stability here",
    "no_transition": "this order grows at no value tried in the bracket, so there is no transition",
    "always_ordered": "no transition: this order grows at every value tried in the bracket",
    "marginal": "the transition, if there is one, lies within its error of an end of the bracket",
    "jump": "the stability changes by a jump, with no critical point",
    "field": "no transition out of a paramagnet: theta is not zero, so there is none; set theta=0",
    "ageing": (
        "the runs have not settled: spins still remember their start, as in or near a glassy "
        "phase; raise max_steps (and set_limits, if that ended them), or narrow the bracket"
    ),
    "unresolved": (
        "the noise hides how the order's growth depends on this parameter; use a larger size or "
        "more graphs, or on a given graph more replicas. A small graph with hubs may have no "
        "sharp transition at all: follow stationary along the parameter, or use "
        "method=jaxsparse.Memory(depth) without self-couplings"
    ),
    "too_small": (
        "so few nodes have no sharp transition, since noise destroys any order in time; use a "
        "larger size, or for a given graph the per-node theory, method=jaxsparse.Memory(depth)"
    ),
}

_FEWEST_NODES = 100
_SHORTEST = 64
_RUNGS = 4
"""The amplitudes at which replicas start."""
_MULTIPLES = (0, 1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 8, 32)
"""The values to scan in an unbounded range, in units of the parameter's scale."""
_MOST_BISECTIONS, _MOST_MOVES = 16, 5
_TOLERANCE = 0.003
"""The relative change of p_c with time, and the relative noise, that need no longer runs."""
_MOST_FADING = 0.07
_LARGEST_AMPLITUDE = 0.6


class Outcome(NamedTuple):
    status: str
    value: float = math.nan
    stderr: float = math.nan


class Probe(NamedTuple):
    """The fate of a small amplitude in a short run at `value`."""

    value: float
    amplitude: float  # Late in the run.
    kept: float  # Its ratio to that at half the time, or zero if it is lost in the noise.
    grows: bool


class Recall(NamedTuple):
    """What spins still know of the middle of a run at its end."""

    correlation: float
    fading: float  # The share of its fall that came in the last quarter. Frozen spins add nothing.


def critical_points(experiment: Experiment, model: Model, search: Search) -> Located:
    """The transition at each point of the search's grid."""
    for name in search.varied:
        require_used(model, experiment.graph, name)
    experiment.replicas = -(-experiment.replicas // LANES) * LANES
    axes = [np.asarray(axis) for axis in search.axes.values()]
    outcomes = [Finder(experiment, each, search).outcome() for each in search.models(model)]
    names, values, errors = (
        np.reshape(column, [axis.size for axis in axes]) for column in zip(*outcomes, strict=True)
    )
    codes = np.vectorize(list(MESSAGES).index, otypes=[np.int32])(names)
    value, stderr = (x.astype(checks.working_float()) for x in (values, errors))
    status = Status(codes, tuple(MESSAGES.items()))  # type: ignore[arg-type]
    return Located(*jax.device_put((value, names == "found", status, stderr)))


class Finder:
    """The search for one critical value."""

    def __init__(self, experiment: Experiment, model: Model, search: Search) -> None:
        self.experiment, self.model, self.search = experiment, model, search
        self.setup = experiment.setup()
        domain = parameter(model, search.dial.names[0])[1]
        self.low, self.high = map(float, search.bracket or (domain.low, domain.high))
        scale = search.dial.interval(model, search.bracket).scale
        if search.dial.name == "beta":
            scale = 1 / typical_inputs(model, experiment.graph)
        self.scale = 1.0 if scale is None else float(scale)
        self.candidates = self._candidates()
        middle = self._at(self.candidates[len(self.candidates) // 2])
        self.longest = experiment.longest(middle, search.max_steps, 2)
        self.absorbing = not _is_symmetric(middle)
        # The lowest rung stands clear of the scatter that the finite size gives z.
        size = experiment.size
        self.top = np.clip(16 / size**0.5, 0.04, 0.3) if self.absorbing else 4 / size**0.25
        self.top = self.top if self.absorbing else np.clip(self.top, 0.2, 0.5)

    def outcome(self) -> Outcome:
        """The critical value with its error, or why there is none."""
        if not self.absorbing and np.any(np.asarray(self.model.theta) != 0):
            return Outcome("field")
        if self.absorbing:
            self._require_absorbing()
        if self.experiment.size < _FEWEST_NODES:
            return Outcome("too_small")
        probes: dict[float, Probe] = {}
        for value in self.candidates:
            probes[value] = self._probe(value)
            for left, right in itertools.pairwise(sorted(probes.values())):
                if left.grows != right.grows:
                    return self._bisect(*((right, left) if left.grows else (left, right)))
        # A short run can misjudge slow growth or decay, so look closer where it was slowest.
        if probes[value].grows:
            doubtful, status = min(probes.values(), key=lambda x: x.amplitude), "always_ordered"
            is_clear = doubtful.amplitude > self.top
        else:
            doubtful, status = max(probes.values(), key=lambda x: x.kept), "no_transition"
            is_clear = doubtful.kept < 0.7
        if is_clear:
            return Outcome(status)
        closer = self._refine(doubtful.value, 0.05 * self._magnitude(doubtful.value))
        return Outcome(status) if closer.status == "unresolved" and doubtful.grows else closer

    def _at(self, value: float) -> Model:
        return self.search.dial.set(self.model, np.asarray(value))

    def _magnitude(self, value: float) -> float:
        return max(abs(value), 0.01 * self.scale)

    def _candidates(self) -> list[float]:
        """The values to scan: upwards from zero, and then downwards."""
        low, high = self.low, self.high
        if high - low <= 2 * _MULTIPLES[-1] * self.scale:
            values = [*np.linspace(low, high, 9), *([0.0] if low < 0 < high else [])]
        else:
            # Denser graphs are too costly to try unasked.
            multiples = _MULTIPLES[:-1] if self.search.dial.name == "c" else _MULTIPLES
            origin = np.clip(0, low, high)
            values = [origin + sign * x * self.scale for x in multiples for sign in (1, -1)]
        inside = {float(value) for value in values if low <= value <= high}
        return sorted(inside, key=lambda value: (value < 0, abs(value)))

    def _require_absorbing(self) -> None:
        models = [self._at(value).replace(m0=-1.0) for value in self.candidates[-2:]]
        self.experiment.expect(4 * len(models))
        for run in self.experiment.start(0, models, self.setup):
            escapes = self.experiment.advance(run, 4)[1].max() > -1
            if escapes or self.search.transition != "ferromagnetic":
                raise ValueError(
                    f"{type(self.model.rule).__name__} has no up-down symmetry, so the only "
                    "transition that Sampled can find is the default one, out of an absorbing "
                    "state with all spins down"
                    + ", and here spins leave that state by themselves" * bool(escapes)
                    + ". Follow stationary along the parameter instead"
                )

    def _run(self, index: int, values: list[float], steps: int, starts: Any) -> tuple[Any, Recall]:
        """z by value, replica and time, and the spins' memory."""
        experiment, amplitudes, memories = self.experiment, [], []
        rng = np.random.default_rng([*np.asarray(jax.random.key_data(experiment.key)), index])
        chance = np.resize(starts if self.absorbing else (1 + starts) / 2, experiment.replicas)
        bits = rng.random((experiment.size, experiment.replicas), np.float32) < chance
        start = np.packbits(bits, axis=1, bitorder="little").view("<u4")
        for run in experiment.start(index, [self._at(value) for value in values], self.setup):
            run, series, looks = run.with_spins(start), [], []
            for stage in (steps // 2, steps // 4, steps // 4):
                run, part = experiment.advance(run, stage)
                series.append(part)
                looks.append((run.spins(), part[:, -1]))
            m = np.concatenate(series, axis=1)
            if self.search.transition == "oscillating":
                m[:, ::2] *= -1
            # Averaging neighbouring times removes the other kind of order.
            amplitudes.append((m[:, 1:] + m[:, :-1]) / 2)
            far, near = (_correlation(*look, *looks[-1]) for look in looks[:2])
            memories.append((far, (near - far) / max(1 - far, 1e-9)))
        z = np.stack(amplitudes)
        return (1 + z) / 2 if self.absorbing else z, Recall(*np.mean(memories, axis=0))

    def _first_steps(self, value: float) -> int:
        rate = max(float(self._at(value).rate), 1 / 32)
        return min(self.longest, _SHORTEST << round(-math.log2(rate)))

    def _probe(self, value: float) -> Probe:
        steps, start = self._first_steps(value), self.top / 3
        self.experiment.expect(steps)
        (z,), memory = self._run(0, [value], steps, np.array([start]))
        early, late = z[:, steps // 4 : steps // 2].mean(1), z[:, steps // 2 :].mean(1)

        def error(x: np.ndarray) -> float:
            return x.std() / math.sqrt(x.size - 1) + 1e-9

        amplitude = max(late.mean(), error(late))
        if amplitude < max(4 * error(late), 0.02 * start) or early.mean() <= 0:
            return Probe(value, amplitude, 0.0, False)
        # A steady amplitude is order too, unless spins merely keep their first values.
        kept = amplitude / early.mean()
        holds = kept > 0.95 and (amplitude > 2 * start or memory.correlation < 0.25)
        rises = np.mean(late - early) > 2.5 * error(late - early)
        return Probe(value, amplitude, kept, holds or rises)

    def _bisect(self, decays: Probe, grows: Probe) -> Outcome:
        for _ in range(_MOST_BISECTIONS):
            middle, width = (decays.value + grows.value) / 2, abs(decays.value - grows.value)
            if width < 0.1 * self._magnitude(middle) and grows.amplitude < 3 * decays.amplitude:
                return self._refine(middle, width)
            probe = self._probe(middle)
            decays, grows = (decays, probe) if probe.grows else (probe, grows)
        return Outcome("jump")

    def _refine(self, centre: float, width: float) -> Outcome:
        """Move a pair of values onto the transition: on one graph first, and then on all."""
        every, steps, graphs = self.experiment.graphs, self._first_steps(centre), 1
        moves, prolonged, longest = 0, False, self.longest
        while True:
            width = min(width, self.high - self.low)
            left = float(np.clip(centre - width / 2, self.low, self.high - width))
            pair, magnitude = [left, min(left + width, self.high)], self._magnitude(centre)
            z, fading = self._run_pair(pair, steps, graphs)
            fit, settled = fit_growth(z, pair, self.absorbing), fading < _MOST_FADING
            ends = z[..., -1].mean(axis=(0, 1))
            rungs = ends.mean(axis=0)
            # At a discontinuous transition the high rungs run away while the low ones stay.
            runaway = np.any((ends[:, -1] > _LARGEST_AMPLITUDE) & (ends[:, 0] < self.top / 3))
            if fit is None and settled and steps > 8 and rungs[-1] < 1.5 * rungs[0]:
                # In a small graph the amplitudes soon merge, and only a shorter run shows them.
                steps = longest = steps // 2
                continue
            if fit is None:
                # Widen the pair, unless its two amplitudes differ greatly already.
                lower, higher = np.sort(ends.sum(axis=1))
                widest = min(self.high - self.low, max(magnitude, self.scale / 2))
                widest = widest if higher < 3 * lower else width
                in_place, width = width >= widest, min(3 * width, max(width, widest))
            else:
                target = float(np.clip(fit.value, self.low, self.high))
                slack, reach = width / 4 + 2 * fit.noise, max(2 * width, 0.1 * magnitude)
                in_place = pair[0] - slack <= target <= pair[1] + slack
                allowed = max(_TOLERANCE * magnitude, fit.rounding, abs(fit.value - target) / 4)
                # By then the finite size has undone the amplitudes, and more time adds nothing.
                spent = longest < self.longest or steps * fit.rounding * abs(fit.slope) > 0.25
                settled &= spent or abs(fit.shift) < allowed + 1.5 * fit.shift_noise
                centre = float(np.clip(target, pair[0] - reach, pair[1] + reach))
                # Narrow enough for the growth to be linear, and wide enough to show its slope.
                unit = 1 / abs(fit.slope * steps)
                visible = width * 4 * fit.slope_noise / abs(fit.slope) * math.sqrt(graphs / every)
                width = min(2 * width, max(min(0.03 * magnitude, 0.5 * unit), visible))

            if (runaway or not in_place) and moves < _MOST_MOVES:
                moves, self.top = moves + 1, self.top / (1 + runaway)
            elif not settled:
                if steps == longest:
                    return Outcome("ageing" if longest == self.longest else "unresolved")
                steps, moves = 2 * steps, min(moves, _MOST_MOVES - 2)
            elif graphs < every:
                graphs, moves = every, 0
            elif fit is None or not in_place:
                return Outcome("unresolved")
            elif fit.noise < _TOLERANCE * magnitude or prolonged or spent or steps == longest:
                return self._verdict(fit, pair)
            else:
                steps, prolonged = 2 * steps, True

    def _run_pair(self, pair: list[float], steps: int, graphs: int) -> tuple[np.ndarray, float]:
        """z by independent sample, replica, value, rung and time, and `Recall.fading`."""
        starts = self.top * np.arange(1, _RUNGS + 1) / _RUNGS
        self.experiment.expect(2 * graphs * steps)
        found = self.experiment.each(lambda index: self._run(index, pair, steps, starts), graphs)
        z = np.stack([z for z, _ in found]).reshape(graphs, 2, -1, _RUNGS, steps - 1).swapaxes(1, 2)
        if graphs == 1:
            z = z.reshape(LANES // _RUNGS, -1, *z.shape[2:])
        return z, float(np.mean([memory.fading for _, memory in found]))

    def _verdict(self, fit: Fit, pair: list[float]) -> Outcome:
        curving = (fit.value - pair[0]) * (fit.value - pair[1])
        curving /= max(self._magnitude(fit.value), 4 * (pair[1] - pair[0]))
        drift = beyond_noise(fit.shift, fit.shift_noise)
        inside = min(fit.value - self.low, self.high - fit.value)
        error = math.hypot(fit.noise, drift, fit.rounding / 2, curving * (inside > 0))
        if inside > 0:
            return Outcome("found", fit.value, error)
        if inside > -2 * error:
            return Outcome("marginal")
        decays = fit.slope * (pair[0] - fit.value) < 0
        return Outcome("no_transition" if decays else "always_ordered")


def _correlation(first: Any, first_mean: Any, second: Any, second_mean: Any) -> float:
    """The correlation coefficient of a spin at two times, from packed spins and their means."""
    covariance = np.mean(agreement(first, second) - first_mean * second_mean)
    variances = np.mean(1 - first_mean**2) * np.mean(1 - second_mean**2)
    return covariance / math.sqrt(variances) if variances > 0 else 0.0


def _is_symmetric(model: Model) -> bool:
    """Whether the rule has up-down symmetry, as declared or else as tried."""
    if model.rule.symmetric:
        return True
    update = update_of(model)
    spin, inputs, degree = np.meshgrid([-1.0, 1.0], np.linspace(-1, 1, 9), [1.0, 2, 3, 8])
    means = [np.asarray(update.mean(s * spin, 0, s * inputs * degree, degree)) for s in (1, -1)]
    sums = abs(means[0] + means[1])
    return bool(np.isfinite(sums).any() and np.nanmax(sums) < 1e-5)
