import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsparse as js

BY_POPULATION = np.array([[0.4, 0.0], [0.2, -0.2], [0.1, -0.3]])
THEORY = js.Evolution(
    BY_POPULATION.mean(axis=1),
    None,
    True,
    population_magnetization=BY_POPULATION,
    populations=("E", "I"),
)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def drawn(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_each_population_has_a_line_unless_the_mean_is_asked_for():
    lines = drawn(js.plot.magnetization(THEORY))
    assert_allclose(np.transpose([lines["theory, E"], lines["theory, I"]]), BY_POPULATION)
    assert list(drawn(js.plot.magnetization(THEORY, populations="I"))) == ["theory, I"]
    mean = drawn(js.plot.magnetization(THEORY, populations=False))["theory"]
    assert_allclose(mean, THEORY.magnetization)
    with pytest.raises(ValueError, match="one of 'E', 'I'"):
        js.plot.magnetization(THEORY, populations=["X"])


def test_runs_without_populations_are_compared_with_the_mean():
    plain = js.Model(js.Regular(1), js.PlusMinus(1.0), beta=1.0)
    runs = js.simulate(jax.random.key(0), plain, 2, size=10)
    assert "theory" in drawn(js.plot.magnetization(THEORY, runs))
    with pytest.raises(ValueError, match="one model with populations"):
        js.plot.magnetization(THEORY, runs, populations=True)


def test_an_estimated_error_is_a_band():
    result = js.Sensitivity(np.ones(3), None, False, "beta", error=np.full(3, 0.25))
    (band,) = js.plot.sensitivity(result).collections
    assert set(band.get_paths()[0].vertices[:, 1]) == {0.75, 1.25}
