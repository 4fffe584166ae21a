"""Spike times from networks of leaky integrate-and-fire neurons, whose true links are known.

These neurons do not follow the model that `reconstruct` fits. Times are in ms and voltages in mV.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

STEP = 0.5
MEMBRANE_TIME, SYNAPSE_TIME, REFRACTORY_TIME = 20.0, 2.0, 2.0
DRIVE, THRESHOLD, RESET = 14.0, 20.0, 10.0
_STEPS_AT_ONCE = 20_000


class Circuit(NamedTuple):
    """A random network of which the first `seen` neurons are recorded.

    A spike adds 1 to 3 times `strength` to its targets' voltages. Every fifth neuron inhibits,
    twice as strongly. `noise` is sigma in tau dV = (drive - V) dt + sigma sqrt(tau) dW.
    """

    size: int
    seen: int
    inputs: float
    delays: tuple[float, float]
    strength: float = 1.0
    noise: float = 5.0
    seconds: float = 400.0


CIRCUITS = {
    "fast": Circuit(40, 40, 4, (1, 4)),
    "slow": Circuit(40, 40, 4, (5, 15)),
    "hidden": Circuit(120, 40, 8, (5, 15)),
    "weak": Circuit(120, 40, 8, (1, 4), strength=0.5),
}


class Spikes(NamedTuple):
    """Each spike's time in seconds and its unit; each true link's delay in seconds, by its ends."""

    times: np.ndarray
    units: np.ndarray
    delays: dict[tuple[int, int], float]


def record(circuit, seed):
    random = np.random.default_rng(seed)
    size = circuit.size
    linked = random.random((size, size)) < circuit.inputs / (size - 1)
    targets, sources = np.nonzero(linked & ~np.eye(size, dtype=bool))
    signs = np.where(sources % 5 == 4, -2, 1)
    weights = circuit.strength * signs * random.uniform(1, 3, sources.size)
    lags = np.rint(random.uniform(*circuit.delays, sources.size) / STEP).astype(int)
    links = sources, targets, weights.astype(np.float32), lags

    voltage = random.uniform(RESET, THRESHOLD, size).astype(np.float32)
    state = voltage, 0 * voltage, 0 * voltage, np.zeros((lags.max(), size), bool)
    fired = []
    for _ in range(round(1000 * circuit.seconds / STEP / _STEPS_AT_ONCE)):
        kicks = random.standard_normal((_STEPS_AT_ONCE, size), np.float32)
        state, spikes = _run(state, kicks * circuit.noise * (STEP / MEMBRANE_TIME) ** 0.5, links)
        fired.append(np.asarray(spikes)[:, : circuit.seen])
    steps, units = np.nonzero(np.concatenate(fired))

    seen = (sources < circuit.seen) & (targets < circuit.seen)
    ends = zip(sources[seen].tolist(), targets[seen].tolist(), strict=True)
    delays = dict(zip(ends, lags[seen] * STEP / 1000, strict=True))
    return Spikes(steps * STEP / 1000, units, delays)


@jax.jit
def _run(state, kicks, links):
    sources, targets, weights, lags = links

    def step(state, kick):
        # `pending` is the voltage that the synapses have yet to deliver.
        voltage, pending, resting, recent = state
        pending = pending.at[targets].add(weights * recent[lags - 1, sources])
        delivered = pending * STEP / SYNAPSE_TIME
        voltage += (DRIVE - voltage) * STEP / MEMBRANE_TIME + delivered + kick
        voltage = jnp.where(resting > 0, RESET, voltage)
        fires = voltage >= THRESHOLD
        resting = jnp.where(fires, REFRACTORY_TIME, resting - STEP)
        recent = jnp.concatenate([fires[None], recent[:-1]])
        return (voltage, pending - delivered, resting, recent), fires

    return jax.lax.scan(step, state, kicks)


def score(found, truth):
    """The share of false links and the recall, where `truth` holds the ends of the true links."""
    table = found.table()
    links = set(zip(table["source"], table["target"], strict=True))
    real = len(links & set(truth))
    return 1 - real / len(links) if links else 0.0, real / len(truth)
