import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsparse as js
from tests.support import REFERENCE, finite_difference, reference_model

REGULAR = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=3.0, m0=0.4)
ONE, THREE = np.tanh(1.0), np.tanh(3.0)
LINEAR, CUBIC = 3 * (THREE + ONE) / 4, (THREE - 3 * ONE) / 4
"""F(m) = LINEAR * (eta m) + CUBIC * (eta m)^3 for the model above."""


def closed_form(eta):
    return jnp.sqrt((1 - LINEAR * eta) / (CUBIC * eta**3))


@given(st.floats(-1, 1), st.floats(0, 8), st.floats(-0.3, 0.3), st.floats(-1, 1))
def test_the_state_is_the_limit_of_the_dynamics(eta, beta, theta, m0):
    theta, m0 = round(theta, 3), round(m0, 3)
    model = REGULAR.replace(eta=eta, beta=beta, theta=theta, m0=m0)
    late = np.asarray(js.evolve(model, 3001).magnetization[-2:])
    state = js.stationary(model)
    np.testing.assert_allclose(state.cycle, late, atol=1e-9)
    assert state.period == 1 + (abs(late[0] - late[1]) > 1e-6)
    odd = js.overlap_map(state.overlap, model, late[0])
    np.testing.assert_allclose(js.overlap_map(odd, model, late[1]), state.overlap, atol=1e-9)


@pytest.mark.parametrize("m0", [1.0, 1e-30, -0.4])
@pytest.mark.parametrize("sign", [1, -1])
def test_accuracy_next_to_the_critical_point(m0, sign):
    eta = 1 / LINEAR + 1e-6
    state = js.stationary(REGULAR.replace(eta=sign * eta, m0=m0))
    np.testing.assert_allclose(state.magnetization, np.sign(m0) * closed_form(eta), rtol=1e-8)
    assert state.period == (1 if sign > 0 else 2) and state.stable
    below = js.stationary(REGULAR.replace(eta=sign * (eta - 2e-6), m0=m0))
    assert abs(below.magnetization) < 1e-12 and below.period == 1


def test_an_unstable_start_and_too_few_steps():
    state = js.stationary(REGULAR.replace(m0=0))
    assert state.magnetization == state.overlap == 0
    assert state.status == "unstable" and not state.stable
    short = js.stationary(REGULAR, max_steps=2)
    assert short.status == "not_converged" and np.isnan(short.magnetization) and short.period == 0


@pytest.mark.slow
def test_implicit_derivatives():
    def observe(x):
        state = js.stationary(REGULAR.replace(eta=x[0], theta=x[1], beta=x[2]))
        return jnp.stack([state.magnetization, state.overlap])

    jacobian = jax.jit(jax.jacrev(observe))
    for x in np.array([[0.9, -0.02, 3.0], [0.5, 0.0, 3.0], [-0.9, 0.05, 3.0]]):
        expected = [finite_difference(lambda t, y=x, e=e: observe(y + t * e), 0) for e in np.eye(3)]
        np.testing.assert_allclose(jacobian(x).T, expected, rtol=1e-6, atol=1e-8)
    eta = 1 / LINEAR + 1e-6
    np.testing.assert_allclose(
        jacobian(np.array([eta, 0.0, 3.0]))[0, 0], jax.grad(closed_form)(eta), rtol=1e-7
    )


@pytest.mark.slow
def test_gaussian_bonds_and_the_overlap_as_a_limit_of_the_correlation():
    model = js.Model(js.Regular(3), js.Gaussian(1.0, 0.5), beta=2.0, theta=0.2, m0=0.4)
    state = js.stationary(model)
    m, q = state.magnetization, state.overlap
    assert state.stable and m**2 < q < 1
    np.testing.assert_allclose(js.magnetization_map(m, model), m, atol=1e-12)
    np.testing.assert_allclose(js.correlation(model, 60)[60, 30], q, atol=1e-8)


@pytest.mark.slow
def test_float32(float32):
    state = js.stationary(REGULAR)
    assert state.magnetization.dtype == np.float32 and state.period == 1
    np.testing.assert_allclose(state.magnetization, closed_form(0.8), atol=1e-4)


@pytest.mark.slow
def test_the_closure_reaches_the_published_equilibrium():
    entry = REFERENCE["published"][0]
    state = js.stationary(reference_model(entry), method=js.Memory(2))
    assert abs(state.magnetization - entry["equilibrium_magnetization"]) < 1e-9
    assert state.stable and not state.exact and np.isnan(state.overlap)


@pytest.mark.slow
def test_the_closure_and_its_derivatives():
    method, model = js.Memory(1), REGULAR.replace(epsilon=0.5)

    def solve(max_steps=20_000, **changes):
        return js.stationary(model.replace(**changes), method=method, max_steps=max_steps)

    for changes in ({}, {"eta": -0.8, "theta": 0.05}, {"eta": 0.95, "theta": -0.02}):
        late = js.evolve(model.replace(**changes), 1001, method=method).magnetization[-2:]
        np.testing.assert_allclose(solve(**changes).cycle, late, atol=1e-10)
    assert solve(eta=-0.8).period == 2 and solve(eta=0.3).period == 1
    np.testing.assert_allclose(solve(epsilon=np.array(0.0)).magnetization, closed_form(0.8))
    assert solve(m0=0).status == "unstable" and solve(m0=0).magnetization == 0
    slow = solve(eta=0.678, max_steps=1)
    assert slow.status == "not_converged" and np.isnan(slow.magnetization)

    def observe(x):
        return solve(epsilon=x[0], theta=x[1], beta=x[2]).magnetization

    x = np.array([0.5, 0.0, 3.0])
    expected = [finite_difference(lambda t, e=e: observe(x + t * e), 0.0) for e in np.eye(3)]
    np.testing.assert_allclose(jax.grad(observe)(x), expected, rtol=1e-6)


def test_bad_arguments():
    for changes, options, message in [
        ({"epsilon": 0.5}, {}, "Memory"),
        ({"epsilon": np.array(1.0)}, {}, "Memory"),
        ({"theta": [0.1, 0.2]}, {}, "scalar theta"),
        ({"bonds": js.Gaussian(1, 1)}, {"method": js.Memory(1)}, "PlusMinus"),
        ({}, {"resolution": 64}, "epsilon=1"),
        ({}, {"max_steps": 0}, "max_steps"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.stationary(REGULAR.replace(**changes), **options)
