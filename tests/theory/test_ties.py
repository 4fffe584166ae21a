"""At beta = inf only the sign of a field counts, and rounding must not decide it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsparse as js

THIRDS = [1 / 3] * 3


@pytest.mark.parametrize(
    ("c", "values", "normalize", "expected"),
    [(3, [0.1, 0.2, 0.3], False, 0.635417), (7, [1, 2, 3], True, 0.814717)],
)
def test_ties_between_unequal_bonds(c, values, normalize, expected):
    model = js.Model(
        js.Regular(c), js.Discrete(values, THIRDS), beta=np.inf, m0=0.5, normalize=normalize
    )
    assert_allclose(js.evolve(model, 1).magnetization[1], expected, atol=5e-7)


def scaled(factor, theta):
    bonds = js.Discrete(np.array([-1, 2, 3]) * factor, THIRDS)
    degrees = js.Degrees([0.1, 0.2, 0.3, 0.4])
    return js.Model(degrees, bonds, beta=np.inf, theta=theta * factor, m0=0.5, normalize=False)


SOLVERS = {
    "F": lambda model, factor: js.evolve(model, 3).magnetization,
    "G": lambda model, factor: js.overlap_map(0.3, model, 0.2),
    "damage": lambda model, factor: js.damage_map(0.3, model, 0.2),
    "stationary": lambda model, factor: js.stationary(model).magnetization,
    "sublattices": lambda model, factor: js.evolve(model.replace(epsilon=0.5), 3).magnetization,
    "paths": lambda model, factor: js.correlation(
        model.replace(epsilon=1, self_coupling=3 * factor, rule=js.Metropolis()), 2
    ),
}


@pytest.mark.parametrize(
    "name", ["F", *(pytest.param(name, marks=pytest.mark.slow) for name in list(SOLVERS)[1:])]
)
@settings(max_examples=12)
@given(
    factor=st.sampled_from([0.1, 0.7, 1 / 3, 1e-9]) | st.floats(1e-3, 1e3), theta=st.integers(-3, 3)
)
def test_scaling_every_coupling_and_field_changes_nothing(name, factor, theta):
    found, expected = (SOLVERS[name](scaled(x, theta), x) for x in (factor, 1.0))
    assert_allclose(found, expected, atol=1e-12)


@pytest.mark.slow
def test_the_least_field_still_breaks_a_tie():
    model = scaled(0.1, 0).replace(epsilon=0.5)
    least, small = (js.evolve(model.replace(theta=x), 3).magnetization for x in (1e-30, 1e-3))
    assert_allclose(least, small, atol=1e-12)
    assert abs(least - js.evolve(model, 3).magnetization).max() > 0.05
