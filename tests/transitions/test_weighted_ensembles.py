"""A search up to beta = inf, for bond laws whose quadrature cannot go that far."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsparse as js
from tests.theory import equations

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "couplings",
    [[1, -1] * 6 + [0, 1], np.append(np.outer(np.arange(1, 7), [1, -1]), [0, 1])],
    ids=["lattice", "quadrature"],
)
def test_a_weak_bias_has_no_transition(couplings):
    # F'(0) <= c <sign J> = 1 / 15.
    star = js.Graph(np.arange(1, 15), np.zeros(14), couplings, 15)
    assert js.critical_point(js.Model.from_graph(star, beta=1), "beta").status == "no_transition"


def test_a_weak_gaussian_bias_has_no_transition():
    model = js.Model(js.Regular(3), js.Gaussian(0.1, 1.0), beta=1)
    assert js.critical_point(model, "beta").status == "no_transition"


def test_a_transition_too_cold_for_a_quadrature_is_found():
    # Only the weakest bonds are biased, and they count only where the strong ones cancel.
    bonds = js.Discrete([-1, 1e-3, 1], [0.05, 0.9, 0.05])
    model = js.Model(js.Regular(6), bonds, beta=1, normalize=False)
    found = js.critical_point(model, "beta")
    assert found.status == "found" and found.value > 100
    slope = equations.pair_average(model.replace(beta=found.value), 1e-5, 1.0)[0] / 1e-5
    assert_allclose(slope, 1, atol=1e-6)
