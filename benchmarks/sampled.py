"""`Sampled` at its default size: a long run, derivatives, critical points and a cold model.

Run as `python -m benchmarks.sampled [long derivatives exact gaussian simulated cold]`. Times
include compiling. `benchmarks.sampled_coverage` tests the error bars themselves.
"""

import functools
import math
import sys
import time

import jax

import jaxsparse as js
from benchmarks.timing import report, timed

MODEL = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=3.0, epsilon=1, m0=0.4)
SAMPLED = js.Sampled(jax.random.key(0), progress=False)

# dm(200) / d parameter and its error, from an independent program with one central difference.
SLOPES = {
    (0.5, "beta"): (0.221, 0.002),
    (0.5, "eta"): (4.11, 0.05),
    (0.5, "theta"): (6.23, 0.08),
    (1, "beta"): (0.174, 0.002),
    (1, "eta"): (3.67, 0.07),
    (1, "theta"): (10.15, 0.13),
}


def clocked(label, function, *arguments, seconds=None, **options):
    start = time.process_time()
    result, wall = timed(functools.partial(function, *arguments, **options))
    report(
        f"{label} ({time.process_time() - start:.0f} s of processor)", wall, "s", at_most=seconds
    )
    return result


def compare(value, stderr, expected, uncertainty=0.0):
    z = abs(value - expected) / math.hypot(stderr, uncertainty)
    report(f"  {value:.4f} ± {stderr:.4f} against {expected:.4f}: |z|", z, at_most=3)


def long():
    method = js.Sampled(jax.random.key(0), graphs=64, progress=False)
    found = clocked("m(1000) on 64 graphs", js.evolve, MODEL, 1000, method=method, seconds=120)
    compare(found.magnetization[-1], found.stderr[-1], 0.588, 0.002)
    report("  standard error", found.stderr[-1], at_most=0.001)


def derivatives():
    for (epsilon, name), expected in SLOPES.items():
        label, model = f"dm(200)/d {name}, epsilon={epsilon}", MODEL.replace(epsilon=epsilon)
        found = clocked(label, js.sensitivity, model, 200, name, method=SAMPLED, seconds=10)
        compare(found.value[-1], found.stderr[-1], *expected)
        report("  standard error", 100 * found.stderr[-1] / found.value[-1], "%", at_most=3)
    model = MODEL.replace(epsilon=0.5)
    found = clocked("dm(200)/d epsilon", js.sensitivity, model, 200, "epsilon", method=SAMPLED)
    compare(found.value[-1], found.stderr[-1], -0.104, 0.015)


def critical(model, name, expected=None, uncertainty=0.0, seconds=60):
    label = f"critical {name}, {type(model.degrees).__name__}, epsilon={float(model.epsilon):g}"
    found = clocked(label, js.critical_point, model, name, method=SAMPLED, seconds=seconds)
    if expected is None:
        expected = js.critical_point(model, name).value
        report(
            "  distance from the exact value", 100 * abs(found.value / expected - 1), "%", at_most=1
        )
    compare(found.value, found.stderr, expected, uncertainty)


def exact():
    critical(MODEL.replace(epsilon=0), "eta")
    critical(MODEL.replace(beta=2.0), "eta")
    critical(MODEL.replace(degrees=js.Poisson(3.0), eta=0.9), "beta")


def gaussian():
    for epsilon in (0, 1):
        critical(MODEL.replace(bonds=js.Gaussian(1.0, 0.5), epsilon=epsilon), "beta")


def simulated():
    critical(MODEL.replace(epsilon=0.5), "eta", 0.723, 0.003)
    critical(MODEL.replace(epsilon=0.5, beta=2.0), "eta", 0.844, 0.003)


def cold():
    model = MODEL.replace(beta=8.0, eta=0.7, epsilon=0.5)
    state = clocked("stationary state at beta=8", js.stationary, model, method=SAMPLED)
    print(f"  m = {state.magnetization:.4f} ± {state.stderr:.4f}, {state.status.name}")
    critical(model, "eta", 0.675, 0.01, seconds=None)


CASES = {case.__name__: case for case in (long, derivatives, exact, gaussian, simulated, cold)}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        CASES[case]()
