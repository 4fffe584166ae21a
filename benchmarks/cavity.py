"""cavity_fields against population dynamics in NumPy, at an error of 1e-3.

Run as `python -m benchmarks.cavity`. The population is the smallest whose root-mean-square error
over independent runs reaches the target.
"""

import time

import jax
import numpy as np

import jaxsparse as js
from benchmarks import released
from benchmarks.timing import best_of, report, timed

ERROR, RUNS = 1e-3, 12
BURN_IN, SWEEPS = 30, 100


def population_dynamics(rng, draw_degrees, draw_excess, coupling, eta, size):
    """The magnetization and the overlap, averaged over the late sweeps."""
    biases, totals = np.full(size, coupling), np.zeros(2)

    def spins(degrees):
        if np.ndim(degrees) == 0:
            return np.tanh(biases[rng.integers(size, size=(degrees, size))].sum(axis=0))
        owners = np.repeat(np.arange(size), degrees)
        return np.tanh(np.bincount(owners, biases[rng.integers(size, size=owners.size)], size))

    for sweep in range(BURN_IN + SWEEPS):
        cavity = spins(draw_excess(rng, size))
        if sweep >= BURN_IN:
            local = cavity if draw_degrees is draw_excess else spins(draw_degrees(rng, size))
            totals += local.mean(), local @ local / size
        bonds = np.where(rng.random(size) < (1 + eta) / 2, 1, -1) * np.tanh(coupling)
        biases = np.arctanh(bonds * cavity)
    return totals / SWEEPS


def compare(label, model, draw_degrees, draw_excess):
    def moments(**options):
        fields = js.cavity_fields(model, **options)
        return np.array([fields.magnetization, fields.overlap])

    exact, first = timed(moments)
    coarse_error = abs(moments(resolution=8) - exact).max()
    assert coarse_error < ERROR

    rng, size = np.random.default_rng(0), 4000
    arguments = draw_degrees, draw_excess, float(model.beta) / 3, float(model.bonds.eta)
    while True:
        start = time.perf_counter()
        runs = np.array([population_dynamics(rng, *arguments, size) for _ in range(RUNS)])
        baseline = (time.perf_counter() - start) / RUNS
        error = np.sqrt(np.mean((runs - exact) ** 2, axis=0)).max()
        if error <= ERROR:
            break
        assert size < 10**6, "population dynamics disagrees with cavity_fields"
        size = size * 3 // 2

    coarse, default = best_of(lambda: moments(resolution=8), 10), best_of(moments, 5)
    report(f"{label}: population of {size}, error {error:.1e}", 1e3 * baseline, "ms")
    report(f"{label}: resolution=8, error {coarse_error:.1e}", 1e3 * coarse, "ms")
    report(f"{label}: speed-up", baseline / coarse, "x", at_least=20)
    estimate = js.cavity_fields(model).error
    report(f"{label}: default resolution, estimated error {estimate:.0e}", 1e3 * default, "ms")
    report(f"{label}: first call", first, "s")


def poisson(rng, size):
    return rng.poisson(3.0, size)


def against_release(degrees):
    setup = f"model = js.Model({degrees}, js.PlusMinus(0.95), beta=2.0, epsilon=1)"
    before, now = released.compare(
        setup, "js.cavity_fields(model).magnetization", warm=50, rounds=3
    )
    np.testing.assert_allclose(now.value, before.value, atol=1e-6, equal_nan=False)
    label = f"{degrees}: warm {1e3 * now.wall:.1f} ms, over that of {released.RELEASE}"
    report(label, now.wall / before.wall, "x", at_most=1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    regular = js.Model(js.Regular(3), js.PlusMinus(0.95), beta=2.0, epsilon=1)
    compare("3-regular", regular, lambda *_: 3, lambda *_: 2)
    compare("Poisson c = 3", regular.replace(degrees=js.Poisson(3.0), eta=0.9), poisson, poisson)
    against_release("js.Regular(3)")
    against_release("js.Poisson(3.0)")
