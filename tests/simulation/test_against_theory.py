import jax
import numpy as np
import pytest
import scipy.stats

import jaxsparse as js

pytestmark = pytest.mark.slow

GRAPHS, SIZE, STEPS = 16, 10_000, 4
LIMIT = scipy.stats.t.isf(1e-4, GRAPHS - 1)
LAWS = {
    "regular": (js.Regular(3), js.PlusMinus(0.5)),
    "poisson": (js.Poisson(2.5), js.PlusMinus(0.5)),
    "power law": (js.PowerLaw(2.5, 1, 12), js.PlusMinus(0.5)),
    "gaussian": (js.Regular(3), js.Gaussian(0.5, 1.0)),
    "discrete": (js.Regular(3), js.Discrete([-1.0, 0.5, 2.0], [0.3, 0.5, 0.2])),
}


def model_of(name, epsilon):
    return js.Model(*LAWS[name], beta=2.5, epsilon=epsilon, theta=[0.1, -0.2, 0, 0.05], m0=0.6)


@pytest.mark.parametrize("epsilon", [0, 0.5, 1])
@pytest.mark.parametrize("name", LAWS)
def test_magnetization(name, epsilon):
    model = model_of(name, epsilon)
    runs = js.simulate(jax.random.key(0), model, STEPS, size=SIZE, graphs=GRAPHS)
    # An array for epsilon takes the general route, which then compiles once for all three.
    theory = js.evolve(model.replace(epsilon=np.array(epsilon, float)), STEPS).magnetization
    assert np.all(abs(runs.mean - theory) < LIMIT * runs.stderr)
    assert runs.stderr.max() < 3e-3
    np.testing.assert_allclose(runs.stderr, scipy.stats.sem(runs.magnetization.mean(1)))


@pytest.mark.parametrize("epsilon", [0, 1])
def test_correlation_and_overlap(epsilon):
    model = model_of("regular", epsilon).replace(theta=0.1)
    options = {"correlation": True, "overlap": True}
    runs = js.simulate(jax.random.key(1), model, STEPS, size=SIZE, graphs=GRAPHS, **options)
    distance = abs(runs.correlation - js.correlation(model, STEPS))
    assert np.all(distance <= LIMIT * runs.correlation_stderr + 1e-12)
    assert runs.correlation_stderr.max() < 3e-3
    if epsilon == 0:
        q = [model.m0**2]
        for m in js.evolve(model, STEPS).magnetization[:-1]:
            q.append(js.overlap_map(q[-1], model, m))
        assert np.all(abs(runs.overlap - np.array(q)) < LIMIT * runs.overlap_stderr)


@pytest.mark.parametrize("c", [1.6, 2.2])
def test_damage_dies_below_the_chaotic_transition_and_spreads_above_it(c):
    model = js.Model(js.Poisson(c), js.PlusMinus(0.0), beta=np.inf)  # Chaotic from c = 1.849.
    runs = js.simulate(jax.random.key(2), model, 100, size=SIZE, graphs=GRAPHS, damage=0.02)
    expected, step = [0.02], jax.jit(js.damage_map)
    for _ in range(100):
        expected.append(float(step(expected[-1], model)))
    assert np.all((abs(runs.damage - np.array(expected)) < LIMIT * runs.damage_stderr)[:11])
    assert runs.damage[-1] < 1e-3 if c < 1.849 else abs(runs.damage[-1] - expected[-1]) < 5e-3
    assert (expected[-1] > 0.05) == (c > 1.849)


@pytest.mark.parametrize("rate", [0.5, pytest.param(0.2, marks=pytest.mark.slow)])
def test_the_stationary_damage_does_not_depend_on_the_rate(rate):
    model = js.Model(js.Poisson(3.0), js.PlusMinus(0.0), beta=np.inf, rate=rate)
    runs = js.simulate(jax.random.key(2), model, 127, size=SIZE, graphs=GRAPHS, damage=0.25)
    assert abs(runs.damage[-1] - 0.273) < LIMIT * runs.damage_stderr[-1] + 5e-4 < 0.02
