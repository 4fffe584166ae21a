"""The stationary state: double the time until the second half of the run shows no more change."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsparse._base import checks
from jaxsparse._base.records import Status
from jaxsparse.methods.results import Stationary
from jaxsparse.methods.sampled.experiment import Experiment, agreement, lane_bits
from jaxsparse.methods.sampled.statistics import beyond_noise, mean_and_error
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

_SNAPSHOTS, _SNAPSHOTS_OF_SITES = 4, 128
_LONG_LAG_RATIO = 1.5
"""m moves 4 times as far, squared, over 4 times the lag while it diffuses, and no farther after."""
_LEAST_AGEING = 0.003
"""The smallest change in C(t, t + lag) with t that counts."""


class Window(NamedTuple):
    """What each replica of one graph did in the second half of its run so far."""

    series: np.ndarray  # m(t), ending at an even time.
    even: np.ndarray  # Its mean over even times.
    overlap: np.ndarray  # With a partner, so equal in pairs.
    first_to_last: np.ndarray  # C between the two ends.
    middle_to_last: np.ndarray
    sites: np.ndarray | None  # The mean of each node over even times.
    unrest: np.ndarray  # How much the nodes' means change between looks; 1 from noise alone.


def stationary(experiment: Experiment, model: Model, max_steps: int) -> Stationary:
    """The state in the first window that passes every test, or else in the last."""
    experiment.replicas += experiment.replicas % 2  # An overlap needs a pair.
    if experiment.graph is not None:
        experiment.replicas = max(experiment.replicas, 4)
    longest, setup = experiment.longest(model, max_steps), experiment.setup()
    # Few spins need a long average, which costs them little.
    time = min(longest, 64 if experiment.spins > 10**5 else 512) // 4

    def begin(index: int) -> Run:
        return experiment.advance(experiment.start(index, [model], setup)[0], time)[0]

    experiment.expect(experiment.graphs * time)
    runs: Any = experiment.each(begin)

    def double() -> Window:
        nonlocal runs, time
        experiment.expect(experiment.graphs * time)
        runs, windows = zip(
            *experiment.each(lambda index: _watch(experiment, runs[index], time)), strict=True
        )
        time *= 2
        return jax.tree.map(lambda *parts: np.stack(parts), *windows)

    earlier, later = double(), double()
    while (outcome := _outcome(earlier, later, experiment.size)) in ("ageing", "not_converged"):
        if time == longest:
            break
        earlier, later = later, double()
    return _result(earlier, later, outcome, experiment)


def _watch(experiment: Experiment, run: Run, steps: int) -> tuple[Run, Window]:
    """Advance by `steps`, and look at the spins a few times on the way."""
    given, replicas = experiment.graph is not None, experiment.replicas
    count = max(1, min(steps // 2, _SNAPSHOTS_OF_SITES if given else _SNAPSHOTS))
    first = middle = spins = run.spins()
    series, overlaps, ups, shares = [], [], np.zeros((), np.uint8), []
    for done in range(1, count + 1):
        run, part = experiment.advance(run, steps // count)
        series.append(part)
        spins = run.spins()
        middle = spins if 2 * done == count else middle
        overlaps.append(agreement(spins, spins >> 1)[:replicas:2].repeat(2))
        if given:
            bits = lane_bits(spins)[:, :replicas]
            ups = ups + bits
            shares.append(bits.mean(axis=1, dtype=np.float32))
    whole, sites = np.concatenate(series, axis=1), (ups.T / count * 2 - 1) if given else None
    even = whole[:, 1::2].mean(axis=1) if sites is None else sites.mean(axis=1)
    memories = (agreement(earlier, spins)[:replicas] for earlier in (first, middle))
    unrest = 0.0
    if len(shares) > 1:
        noise = 2 * np.mean([x * (1 - x) for x in shares]) / (replicas - 1)
        unrest = np.mean(np.diff(shares, axis=0) ** 2) / (noise + 1e-3 / replicas)
    return run, Window(whole, even, np.mean(overlaps, axis=0), *memories, sites, unrest)  # type: ignore[call-arg]


def _estimate(values: np.ndarray, *, paired: bool = False) -> tuple[Any, Any]:
    """The mean over graphs and replicas, and its error."""
    if len(values) > 1:
        return mean_and_error(values.mean(axis=1))
    return mean_and_error(values[0, :: 1 + paired])


def _drifts(earlier: np.ndarray, later: np.ndarray, least: float, paired: bool = False) -> bool:
    drift, noise = _estimate(later - earlier, paired=paired)
    return abs(drift) > 2 * noise + max(_estimate(later, paired=paired)[1] / 2, least)


def _outcome(earlier: Window, later: Window, size: int) -> str:
    change, noise = _estimate(later.series[..., 2:] - later.series[..., :-2])
    swings = change.var() > 5 * np.mean(noise**2) + change.mean() ** 2 + 1e-12
    if swings or later.unrest.max() > 3:
        return "not_converged"
    # A slow mode can hide its drift in the noise, but then replicas wander apart along it.
    series = np.concatenate([earlier.series, later.series], axis=-1)
    apart, half = series - series.mean(axis=1, keepdims=True), later.series.shape[-1]
    near, far = (np.mean((apart[..., n:] - apart[..., :-n]) ** 2) for n in (half // 4, half))
    odd = [window.series[..., ::2].mean(axis=-1) for window in (earlier, later)]
    if (
        far > _LONG_LAG_RATIO * near + 1e-14
        or _drifts(earlier.even, later.even, 1e-7)
        or _drifts(odd[0], odd[1], 1e-7)
        or _drifts(earlier.overlap, later.overlap, 1e-7, paired=True)
        or _drifts(earlier.first_to_last, later.middle_to_last, _LEAST_AGEING)
    ):
        return "ageing"
    # Even at a critical point, m scatters only by about size^(-1/4).
    spread = np.sqrt(later.even.var(axis=1).mean())
    return "unstable" if spread > min(2 * size**-0.25, 0.9) else "converged"


def _result(earlier: Window, later: Window, outcome: str, experiment: Experiment) -> Stationary:
    def limit(before: np.ndarray, now: np.ndarray, paired: bool = False) -> tuple[Any, Any]:
        value, error = _estimate(now, paired=paired)
        return value, np.hypot(error, beyond_noise(*_estimate(now - before, paired=paired)))

    magnetization, error = limit(earlier.even, later.even)
    overlap, overlap_error = limit(earlier.overlap, later.overlap, paired=True)
    swing, noise = _estimate((later.series[..., 1::2] - later.series[..., ::2]).mean(axis=-1))
    period = 1 + int(abs(swing) > 4 * noise + 1e-7)
    cycle = [magnetization, magnetization - swing * (period - 1)]
    sites, site_error = (None, None) if later.sites is None else _estimate(later.sites)
    if site_error is not None:  # Replicas that happen to agree prove little.
        looks = min(later.series.shape[-1] // 2, _SNAPSHOTS_OF_SITES) * experiment.replicas
        site_error = np.maximum(site_error, 2 / looks)
        error = max(error, 2 / looks / experiment.size)
    found = outcome != "not_converged"

    def shown(value: Any) -> Any:
        if value is None:
            return None
        return jax.device_put(np.where(found, value, np.nan).astype(checks.working_float()))

    return Stationary(
        *map(shown, (magnetization, overlap, cycle)),
        period=jax.device_put(period * found),
        stable=jax.device_put(outcome == "converged"),
        status=Status(
            jax.device_put(np.int32(list(MESSAGES).index(outcome))), (*MESSAGES.items(),)
        ),
        exact=False,
        site_magnetization=shown(sites),
        stderr=shown(error),
        overlap_stderr=shown(overlap_error),
        site_stderr=shown(site_error),
    )  # type: ignore[misc]
