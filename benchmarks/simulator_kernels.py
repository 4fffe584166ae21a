"""The simulator against the released code, and across degrees, rules, populations and sizes.

python -m benchmarks.simulator_kernels [release] [degrees] [rules] [populations] [sizes]
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxsparse as js
from benchmarks import released
from benchmarks.timing import best_of, peak_gigabytes, report

SIZE = 10**5
SIGNS, WHOLE = "js.PlusMinus(0.8)", "js.Discrete([-1, 1, 2, 3], [0.25] * 4)"
CASES = {  # Degrees, bonds, replicas, and the least speed-up.
    "3-regular, ±J": ("js.Regular(3)", SIGNS, 64, 1.3),
    "3-regular, couplings in {-1, 1, 2, 3}": ("js.Regular(3)", WHOLE, 64, 2.5),
    "3-regular, Gaussian": ("js.Regular(3)", "js.Gaussian(1, 1)", 64, 1.3),
    "Poisson, ±J": ("js.Poisson(3.0)", SIGNS, 64, 1),
    "Poisson, Gaussian": ("js.Poisson(3.0)", "js.Gaussian(1, 1)", 64, 1),
    "power law, ±J": ("js.PowerLaw(2.5, 2, 1000)", SIGNS, 64, 1),
    "10-regular, ±J": ("js.Regular(10)", SIGNS, 64, 1),
    "10-regular, Gaussian": ("js.Regular(10)", "js.Gaussian(1, 1)", 64, 1),
    "3-regular, ±J, one replica": ("js.Regular(3)", SIGNS, 1, 1),
}
_SETUP = """
model, key = js.Model({}, {}, beta=2.0, m0=0.9), jax.random.key(0)
options = dict(graph=js.sample_graph(key, model, {}), replicas={}, progress=False)
"""


def release():
    for label, (degrees, bonds, replicas, target) in CASES.items():
        steps, setup = 100 if replicas > 1 else 1000, _SETUP.format(degrees, bonds, SIZE, replicas)
        call = f"js.simulate(key, model, {steps}, **options).mean"
        before, now = released.compare(setup, call, rounds=2, warm=8, x64=False)
        noise = 5 * np.sqrt(8 / (SIZE * replicas))
        np.testing.assert_allclose(now.value[:4], before.value[:4], atol=noise)
        rate = SIZE * replicas * steps / now.wall / 1e6
        report(f"{label}: {rate:,.0f} M updates/s", before.wall / now.wall, "x", at_least=target)


def updates_per_second(model, size):
    key, steps, replicas = jax.random.key(0), 100, 64
    options = {"graph": js.sample_graph(key, model, size), "replicas": replicas, "progress": False}
    seconds = best_of(lambda: js.simulate(key, model, steps, **options).mean, 5)
    return size * replicas * steps / seconds


def degrees():
    """Links a second, on either side of the widest packed kernel."""

    def links_per_second(degree, bonds):
        model = js.Model(js.Regular(degree), bonds, beta=2.0, m0=0.9)
        return degree * updates_per_second(model, 20_000)

    signs, whole = js.PlusMinus(0.8), js.Discrete([-1, 1, 2, 3], [0.25] * 4)
    packed = links_per_second(30, signs)
    report("30-regular, ±J: billion links a second", packed / 1e9)
    for degree, name, bonds, target in [
        (40, "±J", signs, 0.5),
        (150, "±J", signs, 0.5),
        (40, "{-1, 1, 2, 3}", whole, None),
        (40, "Gaussian", js.Gaussian(1, 1), None),
    ]:
        rate = links_per_second(degree, bonds)
        label = f"{degree}-regular, {name}: {rate / 1e9:.1f} billion, of that rate"
        report(label, rate / packed, "x", at_least=target)


def populations():
    """One ensemble, split into populations with a field and an m0 each."""
    law, signs = js.Poisson(3.0), js.PlusMinus(0.8)
    plain = updates_per_second(js.Model(law, signs, beta=2.0), SIZE)
    for count in (2, 8):
        inputs = {f"P{n}": (1 / count, signs) for n in range(count)}
        parts = {
            name: js.Population(1 / count, law, inputs, theta=n / 10, m0=n / 10)
            for n, name in enumerate(inputs)
        }
        rate = updates_per_second(js.Model.from_populations(parts, beta=2.0), SIZE)
        report(
            f"{count} populations: of the rate without any", 100 * rate / plain, "%", at_least=75
        )


def rules():
    key = jax.random.key(0)
    for degrees in (js.Regular(3), js.Poisson(3.0)):
        model = js.Model(degrees, js.PlusMinus(0.8), beta=2.0, m0=0.9)
        options = {"graph": js.sample_graph(key, model, SIZE), "replicas": 64, "progress": False}

        def seconds(model, options=options):
            return best_of(lambda: js.simulate(key, model, 100, **options).mean, 12)

        glauber = seconds(model)
        for change in ({"rule": js.Metropolis()}, {"rate": 0.5}, {"self_coupling": 0.3}):
            share = 100 * glauber / seconds(model.replace(**change))
            report(
                f"{type(degrees).__name__}, {change}: of Glauber's rate", share, "%", at_least=60
            )


def sizes():
    model, compiled = js.Model(js.Poisson(3.0), js.PlusMinus(0.8), beta=2.0, m0=0.4), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, _, **__: compiled.append(name.endswith("backend_compile_duration"))
    )
    for done, size in enumerate(np.geomspace(200, 50_000, 300).astype(int), 1):
        js.simulate(jax.random.key(0), model, 5, size=size, progress=False)
        if done % 100 == 0:
            report(f"{done} sizes, to {size:,}: {sum(compiled)} programs", peak_gigabytes(), "GB")
    if (maps := Path("/proc/self/maps")).exists():
        report("memory maps", len(maps.read_text().splitlines()), at_most=30_000)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sizes, release, degrees, rules, populations)}
    for name in sys.argv[1:] or parts:
        parts[name]()
