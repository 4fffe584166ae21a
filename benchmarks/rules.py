"""Update rules: python -m benchmarks.rules [theory] [sequential]"""

import sys

import jax
import numpy as np

import jaxsparse as js
from benchmarks import released
from benchmarks.timing import report

_SETUP = """
model = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=3.0, epsilon=1, m0=0.4)
poisson = model.replace(epsilon=0, degrees=js.Poisson(3.0))
"""
_CALLS = {
    "18 exact steps": "js.evolve(model, 18).magnetization",
    "10,000 steps of F": "js.evolve(poisson, 10_000).magnetization",
}


def theory():
    """Glauber's rule pays nothing for the others."""
    for label, call in _CALLS.items():
        before, now = released.compare(_SETUP, call, warm=15)
        np.testing.assert_allclose(now.value, before.value, atol=1e-12)
        # A tenth is within the noise of timing.
        report(f"{label}: time over that of the release", now.wall / before.wall, at_most=1.1)


def sequential():
    """The stationary magnetization less Bethe's, which is its limit at a small rate."""
    model = js.Model(js.Regular(3), js.PlusMinus(1.0), beta=2.0, epsilon=1, m0=0.85)
    t = np.tanh(2 / 3)
    bethe = np.tanh(3 * np.arctanh(np.sqrt(2 * t - 1)))
    print(f"Bethe magnetization {bethe:.5f}")
    for rule in (js.Glauber(), js.Metropolis()):
        for rate in (0.2, 0.1, 0.05):
            steps, slow = round(150 / rate), model.replace(rule=rule, rate=rate)
            runs = js.simulate(
                jax.random.key(0), slow, steps, size=30_000, graphs=4, progress=False
            )
            means = np.asarray(runs.magnetization, float)[..., steps // 2 :].mean(axis=-1).ravel()
            error = means.std(ddof=1) / np.sqrt(means.size)
            print(f"{rule!r:<12} rate {rate:<4} bias {means.mean() - bethe:+.5f} ± {error:.5f}")


if __name__ == "__main__":
    for name in sys.argv[1:] or ("theory", "sequential"):
        {"theory": theory, "sequential": sequential}[name]()
