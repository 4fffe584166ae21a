"""The stationary state: double the time until the second half of the run shows no more change.

Each doubling gives a `Stretch`, which is compared with the one before. The runs have settled if
the spins repeat with period 1 or 2, and if nothing drifts: m at even and at odd times, the overlap
and the two-time correlation. Each population's m must pass the tests of m too, since populations
can move against each other while their mean rests.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsparse._base.arrays import on_device
from jaxsparse._base.records import Status
from jaxsparse.methods.results import Stationary
from jaxsparse.methods.sampled.experiment import Experiment, agreement, lane_bits
from jaxsparse.methods.sampled.statistics import beyond_noise, mean_and_error, widening
from jaxsparse.model import Model
from jaxsparse.simulation.runs import Run

MESSAGES = {
    "converged": "the runs have settled: any drift is within the noise",
    "ageing": (
        "the runs have not settled, and are still ageing, as in a glassy phase or very near a "
        "transition. The values are those of their second half, and no limit; raise max_steps "
        "(and set_limits, if that ended them), or follow the dynamics with evolve"
    ),
    "unstable": (
        "the replicas end in different states, and the values are their average: the start lies "
        "on or near an unstable state, or the graph is small enough to switch; use another m0"
    ),
    "not_converged": (
        "the spins keep oscillating with a period other than 1 or 2; follow it with evolve"
    ),
}

_FIRST_VERDICT, _FIRST_VERDICT_OF_FEW, _FEW_SPINS = 64, 512, 10**5
"""The time of the first verdict. Few spins need a long average, which costs them little."""

_LOOKS, _LOOKS_AT_SITES = 4, 128
"""How often a stretch reads all spins: for the overlap, or for each node's mean as well."""

_LONG_LAG_RATIO = 1.5
"""m moves 4 times as far, squared, over 4 times the lag while it diffuses, and no farther after."""

_LEAST_AGEING = 0.003
"""The smallest change in C(t, t + lag) with t that counts."""

_ROUNDING = 1e-7
"""A change in a mean that rounding to float32 could make."""

_SWING_RATIO = 5
"""m(t + 2) - m(t) oscillates if its variance through time is so many times that of its noise."""

_MOST_UNREST = 3
"""The same for the nodes' means, whose variance is measured far more precisely."""

_PERIOD_ERRORS = 4
"""Even and odd times differ if they lie so many errors apart."""


class Stretch(NamedTuple):
    """What each replica did in the second half of its run so far. Axes start (graphs, replicas)."""

    series: np.ndarray  # m(t), ending at an even time.
    by_population: np.ndarray | None  # The same, with a last axis over populations.
    even: np.ndarray  # The mean of m over even times.
    overlap: np.ndarray  # With a partner, so equal in pairs.
    first_to_last: np.ndarray  # C between the two ends.
    middle_to_last: np.ndarray
    sites: np.ndarray | None  # The mean of each node over even times.
    unrest: np.ndarray  # For each graph: how much its nodes' means change; 1 from noise alone.


class Track(NamedTuple):
    """One magnetization in two stretches, each of shape (graphs, replicas, times)."""

    earlier: np.ndarray
    later: np.ndarray
    nodes: int
    peers: int  # The tracks of its kind, any of which could fail a test by chance.

    @property
    def allowance(self) -> float:
        """The factor on its errors that keeps false alarms as rare as for a single track."""
        graphs, replicas = self.later.shape[:2]
        samples = graphs if graphs > 1 else replicas
        return widening(samples, self.peers) / widening(samples)


def stationary(experiment: Experiment, model: Model, max_steps: int) -> Stationary:
    """The state in the first stretch that passes every test, or else in the last."""
    experiment.replicas += experiment.replicas % 2  # An overlap needs a pair.
    if experiment.graph is not None:
        experiment.replicas = max(experiment.replicas, 4)  # And its error needs two.
    longest, setup = experiment.longest(model, max_steps), experiment.setup()
    first_verdict = _FIRST_VERDICT if experiment.spins > _FEW_SPINS else _FIRST_VERDICT_OF_FEW
    time = min(longest, first_verdict) // 4

    def begin(index: int) -> Run:
        return experiment.advance(experiment.start(index, [model], setup)[0], time)[0]

    experiment.expect(experiment.graphs * time)
    runs = experiment.each(begin)

    def double() -> Stretch:
        nonlocal runs, time
        experiment.expect(experiment.graphs * time)
        watched = experiment.each(lambda index: _watch(experiment, runs[index], time))
        runs, time = [run for run, _ in watched], 2 * time
        return jax.tree.map(lambda *parts: np.stack(parts), *(stretch for _, stretch in watched))

    members = np.asarray(() if runs[0].nodes.members is None else runs[0].nodes.members, int)
    later = double()
    while True:
        earlier, later = later, double()
        tracks = _tracks(earlier, later, experiment.size, members)
        outcome = _outcome(earlier, later, tracks)
        if outcome in ("converged", "unstable") or time == longest:
            return _result(earlier, later, tracks, outcome, experiment)


def _watch(experiment: Experiment, run: Run, steps: int) -> tuple[Run, Stretch]:
    """Advance one graph by `steps`, and look at the spins a few times on the way."""
    given, replicas = experiment.graph is not None, experiment.replicas
    looks = max(1, min(steps // 2, _LOOKS_AT_SITES if given else _LOOKS))
    first = middle = spins = run.spins()
    courses, overlaps, shares_up, times_up = [], [], [], np.zeros((), np.uint8)
    for done in range(1, looks + 1):
        run, course = experiment.follow(run, steps // looks)
        courses.append(course)
        spins = run.spins()
        if 2 * done == looks:
            middle = spins
        overlaps.append(agreement(spins, spins >> 1)[:replicas:2].repeat(2))
        if given:
            bits = lane_bits(spins)[:, :replicas]
            times_up = times_up + bits
            shares_up.append(bits.mean(axis=1, dtype=np.float32))
    series, by_population = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *courses)
    sites = 2 * (times_up.T / looks) - 1 if given else None
    stretch = Stretch(
        series=series,
        by_population=by_population,
        even=_at_even_times(series) if sites is None else sites.mean(axis=1),
        overlap=np.mean(overlaps, axis=0),
        first_to_last=agreement(first, spins)[:replicas],
        middle_to_last=agreement(middle, spins)[:replicas],
        sites=sites,
        unrest=np.array(_unrest(shares_up, replicas)),
    )
    return run, stretch


def _unrest(shares_up: list[np.ndarray], replicas: int) -> float:
    """The squared change of the nodes' shares of up spins between looks, over that from noise."""
    if len(shares_up) < 2:
        return 0.0
    noise = 2 * np.mean([share * (1 - share) for share in shares_up]) / (replicas - 1)
    floor = 1e-3 / replicas  # For spins that all replicas agree on.
    return float(np.mean(np.diff(shares_up, axis=0) ** 2) / (noise + floor))


def _at_even_times(series: np.ndarray) -> np.ndarray:
    return series[..., 1::2].mean(axis=-1)


def _at_odd_times(series: np.ndarray) -> np.ndarray:
    return series[..., ::2].mean(axis=-1)


def _estimate(values: np.ndarray, *, paired: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The mean over graphs and replicas, and its error."""
    samples = values.mean(axis=1) if len(values) > 1 else values[0, :: 1 + paired]
    mean, error = mean_and_error(samples)
    return np.asarray(mean), np.asarray(error)


# The tests


def _tracks(earlier: Stretch, later: Stretch, size: int, members: np.ndarray) -> list[Track]:
    """That of all nodes, and one for each population that has any."""
    tracks = [Track(earlier.series, later.series, size, peers=1)]
    if earlier.by_population is not None and later.by_population is not None:
        for index in np.flatnonzero(members):
            both = earlier.by_population[..., index], later.by_population[..., index]
            tracks.append(Track(*both, nodes=members[index], peers=members.size))
    return tracks


def _outcome(earlier: Stretch, later: Stretch, tracks: list[Track]) -> str:
    if later.unrest.max() > _MOST_UNREST or any(map(_oscillates, tracks)):
        return "not_converged"
    if (
        any(_wanders(track) or _track_drifts(track) for track in tracks)
        or _drifts(earlier.overlap, later.overlap, paired=True)
        or _drifts(earlier.first_to_last, later.middle_to_last, least=_LEAST_AGEING)
    ):
        return "ageing"
    return "unstable" if any(map(_splits, tracks)) else "converged"


def _oscillates(track: Track) -> bool:
    change, noise = _estimate(track.later[..., 2:] - track.later[..., :-2])
    expected = _SWING_RATIO * np.mean(noise**2) + change.mean() ** 2  # The last is a drift's.
    return bool(change.var() > expected + 100 * _ROUNDING**2)


def _wanders(track: Track) -> bool:
    """A slow mode can hide its drift in the noise, but then replicas wander apart along it."""
    series = np.concatenate([track.earlier, track.later], axis=-1)
    apart, half = series - series.mean(axis=1, keepdims=True), track.later.shape[-1]
    near, far = (np.mean((apart[..., n:] - apart[..., :-n]) ** 2) for n in (half // 4, half))
    return bool(far > _LONG_LAG_RATIO * near + _ROUNDING**2)


def _track_drifts(track: Track) -> bool:
    return any(
        _drifts(mean(track.earlier), mean(track.later), allowance=track.allowance)
        for mean in (_at_even_times, _at_odd_times)
    )


def _drifts(
    earlier: np.ndarray,
    later: np.ndarray,
    *,
    least: float = _ROUNDING,
    paired: bool = False,
    allowance: float = 1.0,
) -> bool:
    """Whether a change stands out of its noise, and would matter beside the value's error."""
    drift, noise = _estimate(later - earlier, paired=paired)
    _, error = _estimate(later, paired=paired)
    return bool(abs(drift) > 2 * allowance * noise + max(float(error) / 2, least))


def _splits(track: Track) -> bool:
    """Even at a critical point, the replicas' m scatters only by about nodes^(-1/4)."""
    spread = np.sqrt(_at_even_times(track.later).var(axis=1).mean())
    return bool(spread > min(2 * track.nodes**-0.25, 0.9))  # An even split into ±1 gives 1.


def _alternates(track: Track) -> bool:
    swing, noise = _estimate(_at_even_times(track.later) - _at_odd_times(track.later))
    return bool(abs(swing) > _PERIOD_ERRORS * track.allowance * noise + _ROUNDING)


# The result


def _limit(
    earlier: np.ndarray, later: np.ndarray, *, paired: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The later mean, with an error that includes any drift since the earlier one."""
    value, error = _estimate(later, paired=paired)
    return value, np.hypot(error, beyond_noise(*_estimate(later - earlier, paired=paired)))


def _result(
    earlier: Stretch, later: Stretch, tracks: list[Track], outcome: str, experiment: Experiment
) -> Stationary:
    magnetization, error = _limit(earlier.even, later.even)
    overlap, overlap_error = _limit(earlier.overlap, later.overlap, paired=True)
    period = 2 if any(map(_alternates, tracks)) else 1
    swing, _ = _estimate(_at_even_times(later.series) - _at_odd_times(later.series))
    cycle = np.array([magnetization, magnetization - swing * (period - 1)])

    sites = site_error = by_population = population_error = None
    if earlier.by_population is not None and later.by_population is not None:
        both = (x.swapaxes(-1, -2) for x in (earlier.by_population, later.by_population))
        by_population, population_error = _limit(*map(_at_even_times, both))
    if later.sites is not None:  # Replicas that happen to agree prove little.
        readings = min(later.series.shape[-1] // 2, _LOOKS_AT_SITES) * experiment.replicas
        sites, site_error = _estimate(later.sites)
        site_error = np.maximum(site_error, 2 / readings)
        error = np.maximum(error, 2 / readings / experiment.size)
    found = outcome != "not_converged"

    def shown(value: ArrayLike) -> Array:
        return on_device(np.where(found, value, np.nan))

    optional = {
        "stderr": error,
        "overlap_stderr": overlap_error,
        "site_magnetization": sites,
        "site_stderr": site_error,
        "population_magnetization": by_population,
        "population_stderr": population_error,
    }
    return Stationary(
        magnetization=shown(magnetization),
        overlap=shown(overlap),
        cycle=shown(cycle),
        period=jax.device_put(period if found else 0),
        stable=jax.device_put(outcome == "converged"),
        status=Status(on_device(list(MESSAGES).index(outcome), np.int32), (*MESSAGES.items(),)),
        exact=False,
        populations=experiment.populations or None,
        **jax.tree.map(shown, optional),
    )
