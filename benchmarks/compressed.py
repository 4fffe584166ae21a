"""`Compressed` at its default rank: speed, a long run, derivatives and critical points.

Run as `python -m benchmarks.compressed [regular poisson long derivatives critical glass]`. Times
include the check runs. `benchmarks.compressed_accuracy` tests the errors themselves.
"""

import sys

import jax
import jax.numpy as jnp

import jaxsparse as js
from benchmarks.timing import best_of, peak_gigabytes, report, timed

MODEL = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=3.0, epsilon=1, m0=0.4)
METHOD = js.Compressed(progress=False)

# dm(200) / d parameter, from an independent program that differentiates through its truncation.
SLOPES = {"beta": 0.1714, "eta": 3.72, "theta": 9.83}


def hundred_steps(label, model, first, warm):
    def run():
        return js.evolve(model, 100, method=METHOD)

    report(f"{label}, 100 steps, first call", timed(run)[1], "s", at_most=first)
    report("  warm", best_of(run, 2), "s", at_most=warm)


def regular():
    hundred_steps("3-regular", MODEL, first=20, warm=3)


def poisson():
    hundred_steps("Poisson c = 3", MODEL.replace(degrees=js.Poisson(3.0), epsilon=0.5), 90, 20)


def long():
    js.evolve(MODEL, 2, method=METHOD)
    short = timed(lambda: js.evolve(MODEL, 100, method=METHOD))[1]
    memory = peak_gigabytes()
    run, seconds = timed(lambda: js.evolve(MODEL, 1000, method=METHOD))
    report("1,000 steps against 100: time", seconds / short, at_most=11)
    report("  peak memory", peak_gigabytes() / memory, at_most=1.05)
    last = f"m(1000) = {run.magnetization[-1]:.4f} ± {run.error[-1]:.4f}"
    report(f"  {last}: from 0.586", abs(run.magnetization[-1] - 0.586), at_most=0.003)


def derivatives():
    for name, expected in SLOPES.items():
        found, seconds = timed(lambda x=name: js.sensitivity(MODEL, 200, x, method=METHOD))
        label = f"dm(200)/d{name} = {found.value[-1]:.4f} ± {found.error[-1]:.4f} ({seconds:.0f} s)"
        report(label, 100 * abs(found.value[-1] / expected - 1), "%", at_most=3)


def searched(model, name, expected, at_most=None):
    found, seconds = timed(lambda: js.critical_point(model, name, method=METHOD))
    where = ", ".join(
        f"{x}={model.parameters[x]:g}" for x in ("epsilon", "beta", "eta") if x != name
    )
    report(f"critical {name} at {where}: {found.status.name}", seconds, "s", at_most=30)
    label = f"  {found.value:.5f} ± {found.error:.5f} against {expected:.5f}"
    report(label, abs(found.value - expected), at_most=at_most)


def critical():
    for model, name in [
        (MODEL.replace(beta=2.0), "eta"),
        (MODEL.replace(eta=0.9), "beta"),
        (MODEL.replace(epsilon=0), "eta"),
        (MODEL.replace(epsilon=0, eta=0.9), "beta"),
    ]:
        searched(model, name, js.critical_point(model, name).value, at_most=1e-3)
    for beta in (2.0, 3.0):
        model = MODEL.replace(beta=beta, epsilon=0.5)
        sampled = js.critical_point(model, "eta", method=js.Sampled(jax.random.key(0)))
        searched(model, "eta", sampled.value, at_most=3 * sampled.stderr)


def glass():
    """The spin glass begins at beta = 2.64."""
    for beta in (2.3, 2.5, 3.0, 8.0):
        model = MODEL.replace(beta=jnp.array(beta))
        searched(model, "eta", js.critical_point(model, "eta").value)


CASES = {case.__name__: case for case in (regular, long, derivatives, critical, glass, poisson)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for case in sys.argv[1:] or CASES:
        CASES[case]()
