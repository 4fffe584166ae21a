"""How often `Sampled`'s intervals of 1.96 standard errors hold the exact value, over 100 keys.

Run as `python -m benchmarks.sampled_coverage [NAME ...]`. It takes about ten minutes. A share
pools the times from 2 on. With a true coverage of 95%, that of one time scatters by 2%.
"""

import sys

import jax
import numpy as np

import jaxsparse as js
from benchmarks.timing import report

KEYS, SIZE, STEPS = 100, 4000, 6
SIGNS = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=3.0, epsilon=0.5, m0=0.4)
POISSON = SIGNS.replace(degrees=js.Poisson(2.0), beta=2.0)
GAUSSIAN = SIGNS.replace(bonds=js.Gaussian(0.8, 0.6))


def values(method):
    found = js.evolve(SIGNS, STEPS, method=method)
    return found.magnetization[2:], method and found.stderr[2:]


def slopes(model, name, steps=STEPS):
    def case(method):
        found = js.sensitivity(model, steps, name, method=method)
        return found.value[2:], method and found.stderr[2:]

    return case


def stationary(method):
    found = js.stationary(SIGNS.replace(epsilon=0, eta=0.85), method=method)
    return found.magnetization, found.stderr


def critical(method):
    found = js.critical_point(SIGNS.replace(epsilon=0), "eta", bracket=(0.5, 1), method=method)
    return found.value, found.stderr


CASES = {
    "m": values,
    **{name: slopes(SIGNS, name) for name in ("beta", "theta", "m0", "J", "eta", "epsilon")},
    "c": slopes(POISSON, "c"),
    **{name: slopes(GAUSSIAN, name, 4) for name in ("mean", "std")},
    "edge": slopes(SIGNS.replace(epsilon=1), "epsilon"),
    "stationary": stationary,
    "critical": critical,
}

if __name__ == "__main__":
    methods = [js.Sampled(jax.random.key(seed), SIZE, progress=False) for seed in range(KEYS)]
    for name in sys.argv[1:] or CASES:
        exact = np.asarray(CASES[name](None)[0])
        found, errors = np.array([CASES[name](method) for method in methods]).swapaxes(0, 1)
        z = (found - exact) / errors
        mean, rms = np.nanmean(z), np.sqrt(np.nanmean(z**2))
        label = (
            f"{name}: {np.isnan(z).sum()} NaN, z has mean {mean:+.2f} and rms {rms:.2f}; covered"
        )
        covered = 100 * np.mean(abs(z) < 1.96)
        report(label, covered, "%", at_least=90)
        # A transition's error allows for the finite size, which is no noise, so it may cover more.
        if name != "critical":
            report("", covered, "%", at_most=99)
