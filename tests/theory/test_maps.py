import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsparse as js
from tests.support import REFERENCE, check_derivatives, reference_model
from tests.theory import equations

MIXED = js.Degrees([0.1, 0.2, 0.3, 0.4])
THREE_VALUES = js.Discrete([-1.0, 0.5, 1.5], [0.2, 0.3, 0.5])
FIVE_VALUES = js.Discrete([-1.3, -0.2, 0.5, 0.9, 2.1], [0.1, 0.1, 0.3, 0.3, 0.2])


@pytest.mark.parametrize(
    ("x64", "tolerance"), [(True, 1e-9), pytest.param(False, 1e-4, marks=pytest.mark.slow)]
)
@pytest.mark.filterwarnings("error:Explicitly requested dtype")
def test_reference_values(x64, tolerance):
    with jax.enable_x64(x64):
        for entry in REFERENCE["magnetization_map"]:
            found = js.magnetization_map(entry["m"], reference_model(entry))
            assert abs(found - entry["value"]) < tolerance
            assert found.dtype == (np.float64 if x64 else np.float32)
        for entry in REFERENCE["overlap_map"]:
            found = js.overlap_map(entry["q"], reference_model(entry))
            assert abs(found - entry["value"]) < tolerance


@given(
    beta=st.sampled_from([0.0, 0.3, 2.0, 50.0, np.inf]),
    eta=st.floats(-1, 1),
    theta=st.sampled_from([0.0, 0.5, -0.23]),
    m=st.floats(-1, 1),
    share=st.floats(0, 1),
    three_values=st.booleans(),
)
@pytest.mark.slow
def test_maps_equal_the_sums(beta, eta, theta, m, share, three_values):
    bonds = THREE_VALUES if three_values else js.PlusMinus(eta)
    model = js.Model(MIXED, bonds, beta=beta, theta=theta)
    q = 1 - share * (2 - 2 * abs(m))
    found = js.magnetization_map(m, model), js.overlap_map(q, model, m)
    assert_allclose(found, equations.pair_average(model, m, q)[:2], atol=1e-12)


@pytest.mark.parametrize("beta", [0.0, 2.0, 60.0])
@pytest.mark.slow
def test_quadrature_equals_the_sums(beta):
    model = js.Model(MIXED, FIVE_VALUES, beta=beta, theta=0.2)
    found = js.magnetization_map(0.4, model), js.overlap_map(0.5, model, 0.4)
    assert_allclose(found, equations.pair_average(model, 0.4, 0.5)[:2], atol=1e-10)


def binomial_map(k, x, beta, theta, c):
    ups = np.arange(k + 1)
    weights = scipy.stats.binom.pmf(ups, k, (1 + x) / 2)
    return weights @ equations.mean_spin(beta, theta + (2 * ups - k) / c)


@pytest.mark.parametrize("beta", [1.5, np.inf])
@pytest.mark.slow
def test_degree_ten_thousand(beta):
    model = js.Model(js.Regular(10_000), js.PlusMinus(1.0), beta=beta, theta=-0.2)
    expected = binomial_map(10_000, 0.21, beta, -0.2, 10_000)
    assert_allclose(js.magnetization_map(0.21, model), expected, atol=1e-10)
    # With equal bonds, independent copies have q = m^2 before and after.
    assert_allclose(js.overlap_map(0.21**2, model, 0.21), expected**2, atol=1e-10)


@pytest.mark.slow
def test_broad_law_with_hubs():
    degrees = js.PowerLaw(1.2, 1, 900)
    model = js.Model(degrees, js.PlusMinus(1.0), beta=2.0, theta=-0.3)
    p, c = np.asarray(degrees.pmf()), float(degrees.mean_degree)
    means = np.array([binomial_map(k, 0.6, 2.0, -0.3, c) for k in range(901)])
    assert_allclose(js.magnetization_map(0.6, model), p @ means, atol=1e-12)
    assert_allclose(js.overlap_map(0.36, model, 0.6), p @ means**2, atol=1e-12)


@pytest.mark.slow
def test_large_degree_approaches_mean_field():
    for bonds in (js.PlusMinus(0.7), js.Gaussian(0.7, 1.0)):
        model = js.Model(js.Regular(10_000), bonds, beta=1.5, theta=0.1)
        assert abs(js.magnetization_map(0.4, model) - np.tanh(1.5 * (0.1 + 0.7 * 0.4))) < 3e-4


def test_gaussian_bonds_at_zero_temperature():
    model = js.Model(js.Regular(3), js.Gaussian(1.0, 0.5), beta=np.inf, theta=0.1)
    ups = np.arange(4)
    signs = 2 * scipy.stats.norm.cdf((0.1 + (2 * ups - 3) / 3) / (0.5 / np.sqrt(3))) - 1
    expected = scipy.stats.binom.pmf(ups, 3, 0.7) @ signs
    assert_allclose(jax.jit(js.magnetization_map)(0.4, model), expected, atol=1e-10)


@pytest.mark.slow
def test_gaussian_overlap_equals_a_direct_integral():
    model = js.Model(js.Regular(2), js.Gaussian(0.6, 0.8), beta=1.5, theta=0.2)
    x, weights = np.polynomial.hermite_e.hermegauss(100)
    atoms = js.Discrete(0.6 + 0.8 * x, weights / weights.sum())
    expected = equations.pair_average(model.replace(bonds=atoms), 0.3, 0.5)[1]
    assert_allclose(js.overlap_map(0.5, model, 0.3), expected, atol=1e-10)


@pytest.mark.slow
def test_an_unresolved_quadrature_is_never_a_number():
    model = js.Model(MIXED, FIVE_VALUES, beta=60.0)
    assert np.isnan(jax.jit(js.overlap_map)(0.5, model))
    finer = jax.jit(js.overlap_map)(0.5, model.replace(resolution=3))
    assert_allclose(finer, js.overlap_map(0.5, model), atol=1e-10)
    with pytest.raises(ValueError, match="beta=inf is too large"):
        js.overlap_map(0.5, model.replace(bonds=js.Gaussian(1, 1), beta=np.inf))


@pytest.mark.slow
def test_symmetry_is_exact():
    model = js.Model(js.Poisson(3.0), js.PlusMinus(1.0), beta=5.0)
    assert not js.evolve(model, 500).magnetization.any()
    slope = jax.grad(js.magnetization_map)(0.0, model)
    assert_allclose(js.magnetization_map(1e-40, model), 1e-40 * slope, rtol=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        js.Model(js.Degrees([0, 0.5, 0, 0.5]), js.PlusMinus(1.0), beta=1.3),
        js.Model(js.Poisson(2.0), js.Gaussian(0.5, 0.7), beta=0.0, theta=0.1),
        js.Model(js.PowerLaw(2.5, 1, 80), FIVE_VALUES, beta=0.8, theta=0.1),
    ],
    ids=["edges", "gaussian at beta 0", "discrete"],
)
@pytest.mark.slow
def test_derivatives(model):
    def both(model):
        return js.magnetization_map(1.0, model) + js.overlap_map(0.4, model, -0.3)

    check_derivatives(both, model, forward=False)


@pytest.mark.slow
def test_poisson_tail_is_kept_or_gives_nan():
    model = js.Model(js.Poisson(3.0), js.PlusMinus(0.8), beta=3.0)
    found = jax.vmap(lambda c: js.magnetization_map(0.4, model.replace(c=c)))(
        jnp.array([40.0, 200])
    )
    p = scipy.stats.poisson.pmf(np.arange(400), 40), scipy.stats.poisson.pmf(np.arange(400), 200)
    expected = [
        pk @ [binomial_map(k, 0.32, 3.0, 0, c) for k in range(400)]
        for pk, c in zip(p, (40, 200), strict=True)
    ]
    assert_allclose(found[0], expected[0], atol=1e-10)
    assert np.isnan(found[1])
    assert_allclose(js.magnetization_map(0.4, model.replace(c=200)), expected[1], atol=1e-10)


def test_errors_name_their_cause():
    model = js.Model(MIXED, js.PlusMinus(0.5), beta=1.0)
    with pytest.raises(ValueError, match="only for epsilon=0"):
        js.magnetization_map(0.1, model.replace(epsilon=0.5))
    with pytest.raises(ValueError, match="scalar theta"):
        js.overlap_map(0.1, model.replace(theta=[0.1, 0.2]))
    with pytest.raises(ValueError, match=r"m must be in \[-1, 1\], got 1.5"):
        js.magnetization_map([0.1, 1.5], model)
    with pytest.raises(ValueError, match=r"q must be at least 2 \|m\| - 1"):
        js.overlap_map(0.1, model, 0.9)
    found = jax.jit(js.magnetization_map)(jnp.array([0.1, 1.5]), model)
    assert np.isnan(found).tolist() == [False, True]
