import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsparse as js
from tests.support import REFERENCE, check_derivatives, finite_difference, reference_model
from tests.theory import equations

MIXED = js.Model(
    js.Degrees([0.1, 0.2, 0.3, 0.4]),
    js.PlusMinus(0.6, 1.2),
    beta=1.7,
    epsilon=0.7,
    theta=[0.1, -0.2, 0.05, 0.3],
    m0=0.3,
)


def magnetization(model, steps):
    return js.evolve(model, steps).magnetization


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-9), (False, 1e-4)])
@pytest.mark.slow
def test_reference_values(x64, tolerance):
    with jax.enable_x64(x64):
        for entry in REFERENCE["exact_magnetization"]:
            result = js.evolve(reference_model(entry), len(entry["values"]) - 1)
            assert_allclose(result.magnetization, entry["values"], atol=tolerance, rtol=0)
            assert result.exact


def test_published_curve():
    entry = REFERENCE["published"][0]
    found = magnetization(reference_model(entry), 11)
    assert_allclose(found, entry["values"][:12], atol=entry["tolerance"], rtol=0)
    assert_allclose(found, entry["exact_values"], atol=1e-9, rtol=0)


def test_reference_correlations():
    for entry in REFERENCE["correlation"]:
        found = js.correlation(reference_model(entry), 4)
        assert_allclose(found, entry["values"], atol=1e-9, rtol=0)


@st.composite
def small_models(draw):
    unit = st.integers(0, 10).map(lambda n: n / 10)
    weights = np.array(draw(st.lists(unit, min_size=4, max_size=4).filter(any)))
    return js.Model(
        js.Degrees(weights / weights.sum()),
        js.PlusMinus(2 * draw(unit) - 1, draw(st.sampled_from([1.2, -0.5]))),
        beta=draw(st.sampled_from([1.7, 0.4, 0.0, 9.0, np.inf])),
        epsilon=np.array(draw(unit)),
        theta=[2 * draw(unit) - 1 for _ in range(4)],
        m0=2 * draw(unit) - 1,
    )


@settings(max_examples=12)
@given(model=small_models())
@pytest.mark.slow
def test_solvers_equal_the_papers_equations(model):
    probe = np.array([0.2, 0.0, -0.3, 0.1])
    law = js.path_distribution(model, 4, probe=probe)
    assert_allclose(law.paths, equations.all_paths(5))
    assert_allclose((law.P, law.Q), equations.path_laws(model, 4, probe), rtol=1e-10)

    P, paths = equations.path_laws(model, 4)[0], equations.all_paths(5)
    assert_allclose(magnetization(model, 4), P @ paths, atol=1e-13)
    expected = paths.T @ (P[:, None] * paths)
    assert_allclose(js.correlation(model, 4), expected, atol=1e-13)
    expected[np.add.outer(range(5), range(5)) % 2 == 1] = np.nan
    assert_allclose(js.correlation(model, 4, lags="even"), expected, atol=1e-13, equal_nan=True)


@pytest.mark.parametrize(
    ("degrees", "bonds", "beta", "tolerance"),
    [
        (js.Degrees([0.1, 0, 0.2, 0.3, 0.1, 0.3]), js.PlusMinus(0.3), 2.0, 1e-13),
        (
            js.Degrees([0.1, 0.2, 0.3, 0.4]),
            js.Discrete([-1, 0.5, 1.5], [0.2, 0.3, 0.5]),
            np.inf,
            1e-13,
        ),
        (js.Regular(3), js.Discrete([-1.3, 0.2, 0.5, 1.7], [0.2, 0.3, 0.1, 0.4]), 2.0, 1e-8),
    ],
    ids=["roots of unity", "coded values", "quadrature"],
)
@pytest.mark.slow
def test_every_basis_equals_the_papers_equations(degrees, bonds, beta, tolerance):
    model = MIXED.replace(degrees=degrees, bonds=bonds, beta=beta, theta=[0.25, 0.0, -0.1])
    P, Q = equations.path_laws(model, 3)
    law = js.path_distribution(model, 3)
    assert_allclose((law.P, law.Q), (P, Q), atol=tolerance, rtol=0)
    assert_allclose(magnetization(model, 3), P @ equations.all_paths(4), atol=tolerance, rtol=0)


@pytest.mark.slow
def test_two_discrete_values_equal_plus_minus():
    two = MIXED.replace(bonds=js.Discrete([1.2, -1.2], [0.8, 0.2]))
    for epsilon in (0, 0.7):
        found, expected = (magnetization(m.replace(epsilon=epsilon), 4) for m in (two, MIXED))
        assert_allclose(found, expected, atol=1e-13)


@pytest.mark.slow
def test_gaussian_quadrature_error():
    model = js.Model(js.Regular(3), js.Gaussian(0.8, 1.0), beta=3.0, epsilon=1, theta=0.1, m0=0.4)
    found = magnetization(model, 6)
    assert_allclose(found, magnetization(model.replace(resolution=2), 6), atol=1e-6, rtol=0)
    # The general pair, with bonds as atoms, against the closed-form average over the Gaussian.
    general = magnetization(model.replace(epsilon=np.array(0.0)), 4)
    assert_allclose(general, magnetization(model.replace(epsilon=0), 4), atol=1e-7, rtol=0)


@pytest.mark.slow
def test_poisson_P_equals_Q():
    model = MIXED.replace(degrees=js.Poisson(3.0), theta=0.1)
    law = js.path_distribution(model, 3, probe=[0.3, -0.1, 0.2])
    assert_allclose(law.P, law.Q, rtol=1e-9)
    assert not np.allclose(*equations.path_laws(MIXED, 4), rtol=1e-3)


@pytest.mark.slow
def test_tiny_path_probabilities_keep_their_digits():
    model = MIXED.replace(probabilities=[0, 0, 0, 1], eta=1.0, beta=80.0, m0=0.99)
    law = js.path_distribution(model, 4)
    expected = np.log(equations.path_laws(model, 4)[0])
    assert expected.min() < -60
    assert_allclose(law.log_prob(law.paths), expected, rtol=1e-10)
    certain = js.path_distribution(model.replace(m0=1.0), 4)
    assert certain.log_prob([-1, 1, 1, 1, 1]) == -np.inf
    with pytest.raises(ValueError, match="-1 or"):
        law.log_prob([0, 1, 1, 1, 1])
    with pytest.raises(ValueError, match="5 times"):
        law.log_prob([1, 1])


@pytest.mark.slow
def test_closed_forms_equal_the_general_route():
    general = MIXED.replace(epsilon=np.array(0.0))
    closed = MIXED.replace(epsilon=0)
    assert_allclose(js.response(closed, 4), js.response(general, 4), atol=1e-13)
    for steps in (1, 2, 5):
        models = (m.replace(theta=np.sin(np.arange(steps))) for m in (closed, general))
        assert_allclose(*(js.correlation(m, steps) for m in models), atol=1e-13)


@pytest.mark.slow
def test_long_correlation_settles_on_the_fixed_point_of_G():
    theta = np.append(np.sin(np.arange(100)), np.full(100, 0.2))
    model = MIXED.replace(epsilon=0, theta=theta)
    C, m = js.correlation(model, 200), magnetization(model, 200)
    settled = js.overlap_map(C[200, 170], model.replace(theta=0.2), m[-1])
    assert_allclose(C[200, 170], settled, atol=1e-12)
    assert_allclose(C[0, 1:], m[0] * m[1:], atol=1e-15)


def test_response_is_the_derivative_of_the_probed_equations():
    paths = equations.all_paths(5)
    expected = [
        finite_difference(lambda x, e=e: equations.path_laws(MIXED, 4, x * e)[0] @ paths, 0.0)
        for e in np.eye(4)
    ]
    assert_allclose(js.response(MIXED, 4), np.transpose(expected), atol=1e-8)


@pytest.mark.slow
def test_long_horizons_agree_with_short_ones():
    """Late steps are compiled one by one and batched; early ones share a padded loop."""
    model = js.Model(js.Regular(4), js.PlusMinus(0.5), beta=2.0, epsilon=0.6, theta=0.1, m0=0.3)
    long, short = js.response(model, 13), js.response(model, 8)
    assert_allclose(long[:9, :8], short, atol=1e-12)
    assert (long[13, ::2] > 0).all() and not long[13, 1::2].any()


EDGES = MIXED.replace(probabilities=[0, 0.5, 0, 0.5], eta=-1.0, m0=1.0, epsilon=np.array(1.0))


@pytest.mark.parametrize("model", [MIXED, EDGES, MIXED.replace(beta=0.0, eta=1.0, m0=-1.0)])
@pytest.mark.slow
def test_derivatives_of_evolve(model):
    check_derivatives(weighted_magnetization, model)


def weighted_magnetization(model):
    return magnetization(model, 4) @ jnp.arange(5.0)


@pytest.mark.slow
def test_derivatives_of_paths_and_closed_forms():
    def observables(model):
        law = js.path_distribution(model, 3)
        closed = model.replace(epsilon=0)
        return law.log_prob([1, -1, 1, 1]) + law.Q[9] + js.correlation(closed, 3).sum()

    check_derivatives(observables, EDGES.replace(theta=[0.1, 0.0, -0.2]), forward=False)


@pytest.mark.slow
def test_derivatives_with_gaussian_bonds_and_poisson_degrees():
    model = MIXED.replace(degrees=js.Poisson(1.5), bonds=js.Gaussian(0.5, 0.6), theta=0.1, beta=1.0)
    check_derivatives(lambda m: magnetization(m, 2)[-1], model, forward=False)


@pytest.mark.slow
def test_batches_and_traced_values_outside_their_domain():
    found = jax.vmap(lambda b: magnetization(MIXED.replace(beta=b), 4))(
        jnp.array([1.7, -1, np.nan])
    )
    assert_allclose(found[0], magnetization(MIXED, 4), atol=1e-14)
    assert np.isnan(found[1:]).all()


@pytest.mark.slow
def test_too_large_is_refused_with_the_horizon_that_fits():
    model = js.Model(js.Regular(3), js.PlusMinus(0.4), beta=3.0, epsilon=1)
    for steps in (40, 10**9):
        with pytest.raises(js.TooLargeError, match=r"steps=2\d\..*Memory.*set_limits"):
            js.evolve(model, steps)
    with js.set_limits(work=1e5):
        with pytest.raises(js.TooLargeError, match="fits is steps=7"):
            js.evolve(model, 8)
        assert magnetization(model, 7).shape == (8,)
    with pytest.raises(js.TooLargeError, match='lags="even"'):
        js.correlation(model, 20)
