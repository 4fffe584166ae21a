import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxsparse as js
from jaxsparse.theory.equilibrium.grid import CavityMap
from tests.support import REFERENCE, finite_difference, reference_model
from tests.theory.population import population_dynamics

REGULAR = js.Model(js.Regular(3), js.PlusMinus(0.95), beta=2.0, epsilon=1)
FERROMAGNET = REGULAR.replace(eta=1.0, J=3.0)
"""Its couplings are 1."""
DILUTED = REGULAR.replace(degrees=js.Degrees([0.1, 0, 0, 0.9]), eta=1.0, m0=1.0, normalize=False)
slow = pytest.mark.slow


def bethe_magnetization(c, beta, theta, start=5.0):
    """The regular ferromagnet, in which every field is the same."""

    def bias(h):
        return np.arctanh(np.tanh(beta / c) * np.tanh(beta * h)) / beta

    h = scipy.optimize.brentq(lambda h: theta + (c - 1) * bias(h) - h, start / 1e4, start)
    return np.tanh(beta * (theta + c * bias(h)))


def batch_means(rows, batches=10):
    means = rows.reshape(batches, -1, rows.shape[1]).mean(axis=1)
    return means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(batches)


@pytest.mark.parametrize(
    "entry", [REFERENCE["equilibrium"][0], pytest.param(REFERENCE["equilibrium"][1], marks=slow)]
)
def test_reference_equilibria(entry):
    fields = js.cavity_fields(reference_model(entry))
    assert fields.stable and fields.period == 1
    assert abs(fields.magnetization - entry["magnetization"]) < entry["uncertainty"]
    assert abs(fields.overlap - entry["overlap"]) < entry["uncertainty"]
    if entry["degrees"]["kind"] == "Poisson":
        np.testing.assert_allclose(fields.local, fields.cavity, atol=1e-8)


@slow
def test_the_published_equilibrium_through_stationary():
    entry = REFERENCE["published"][0]
    model = reference_model(entry)
    state = js.stationary(model)
    assert state.exact and state.stable
    assert abs(state.magnetization - entry["equilibrium_magnetization"]) < 1e-9

    glass = js.stationary(model.replace(eta=0.1, beta=6.0))
    assert not glass.stable and "replica symmetry" in glass.status and glass.overlap > 0.1
    undecided = js.stationary(model.replace(m0=0.0))
    assert undecided.magnetization == 0 and undecided.status == "unstable"


@given(st.floats(0.0, 12.0), st.floats(0.01, 1.0))
def test_a_regular_ferromagnet_is_within_the_stated_error(beta, theta):
    fields = js.cavity_fields(REGULAR.replace(eta=1, beta=beta, theta=theta))
    exact = bethe_magnetization(3, beta, theta) if beta > 1e-6 else beta * theta
    assert abs(fields.magnetization - exact) <= fields.error + 1e-9 < 1e-4
    for density in (fields.local, fields.cavity):
        assert density.min() >= 0
        assert density.sum() * (fields.grid[1] - fields.grid[0]) == pytest.approx(1)
    assert abs(np.average(np.tanh(beta * fields.grid), weights=fields.local) - exact) < 1e-3


@slow
def test_gaussian_bonds_in_a_field_against_population_dynamics():
    pmf, rng = np.array([0.1, 0.2, 0.3, 0.4]), np.random.default_rng(0)
    model = js.Model(js.Degrees(pmf), js.Gaussian(0.8, 0.7), beta=2.5, theta=0.05, epsilon=1)
    rows = population_dynamics(
        rng, pmf, lambda n: rng.normal(0.8, 0.7, n) / 2, 2.5, 0.05, 10_000, 30, 200
    )
    mean, error = batch_means(rows)
    fields = js.cavity_fields(model)
    assert (abs(np.array([fields.magnetization, fields.overlap]) - mean[:2]) < 4 * error[:2]).all()

    cold = js.cavity_fields(model.replace(beta=np.inf))
    assert cold.status == "unresolved" and np.isnan(cold.overlap) and not cold.stable


@slow
@pytest.mark.parametrize(
    ("eta", "beta", "theta", "stable"),
    [(0.9, 5.0, 0.0, True), (0.74, 6.0, 0.0, False), (0.0, 5.0, 0.5, True), (0.0, 5.0, 0.1, False)],
)
def test_replica_symmetry_in_ordered_states(eta, beta, theta, stable):
    assert 2 * np.tanh(beta / 3) ** 2 > 1, "the paramagnet's criterion calls all these unstable"
    rng = np.random.default_rng(1)

    def couplings(count):
        return np.where(rng.random(count) < (1 + eta) / 2, 1 / 3, -1 / 3)

    rows = population_dynamics(rng, np.eye(4)[3], couplings, beta, theta, 10_000, 40, 50)
    mean, error = batch_means(rows)
    assert abs(mean[2] - 1) > 4 * error[2] and (mean[2] < 1) == stable
    fields = js.cavity_fields(REGULAR.replace(eta=eta, beta=beta, theta=theta, m0=1.0))
    assert fields.stable == stable and fields.magnetization > 0.05


def test_branches_cycles_and_the_edges_of_the_domain():
    def solve(**changes):
        return js.cavity_fields(REGULAR.replace(**changes))

    ordered, alternating = solve(), solve(eta=-0.95, m0=-0.2)
    assert alternating.period == 2
    np.testing.assert_allclose(alternating.magnetization, -ordered.magnetization, atol=1e-10)
    against = solve(eta=1, beta=3, theta=-0.02, m0=1).magnetization
    assert against > 0.9 and solve(eta=1, beta=3, theta=-0.02, m0=-1).magnetization < -against
    assert solve(eta=1, beta=np.inf).magnetization == pytest.approx(1, abs=1e-9)
    assert solve(beta=np.inf, eta=0.2, theta=1e-9).status == "unresolved"
    assert solve(J=0, theta=0.1).magnetization == pytest.approx(np.tanh(0.2))
    assert js.cavity_fields(REGULAR.replace(beta=1.65), max_steps=1).status == "not_converged"

    beta = 3 * np.arctanh(0.5) * (1 + 1e-4)
    assert abs(solve(eta=1, beta=beta).magnetization - bethe_magnetization(3, beta, 0.0)) < 1e-6
    glass = 3 * np.arctanh(0.5**0.5)
    assert solve(eta=0.3, beta=glass * 0.999).stable
    assert solve(eta=0.3, beta=glass * 1.001).status == "replica_symmetry_broken"


@slow
def test_gradients_against_finite_differences():
    def observe(x):
        fields = js.cavity_fields(REGULAR.replace(beta=x[0], eta=x[1], theta=x[2], J=x[3]))
        return fields.magnetization + 2 * fields.overlap

    gradient = jax.jit(jax.grad(observe))
    x = np.array([2.5, 0.85, 0.03, 1.1])
    expected = [finite_difference(lambda t, e=e: observe(x + t * e), 0.0) for e in np.eye(4)]
    np.testing.assert_allclose(gradient(x), expected, rtol=1e-5)
    np.testing.assert_allclose(gradient(np.array([0.0, 1.0, 0.3, 1.0])), [0.3, 0, 0, 0], atol=1e-9)
    assert np.isnan(gradient(np.array([2.5, 1.5, 0.0, 1.0]))).all()


@slow
def test_the_map_on_the_grid_has_the_closed_form_slope():
    model = js.Model(js.Regular(4), js.Discrete([-1, 0.5, 2], [0.2, 0.5, 0.3]), beta=2.0, epsilon=1)

    @jax.jit
    def slope(model):
        nodes, spike = jnp.arange(-66, 67), jnp.eye(133)
        change = jax.jvp(CavityMap(model, 64).step, (spike[66],), (spike[67] - spike[65],))[1]
        return change @ nodes / 2

    expected = 3 * np.tanh(np.array([-1, 0.5, 2]) / 2) @ [0.2, 0.5, 0.3]
    np.testing.assert_allclose(slope(model), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "status", "sign"),
    [
        ({"theta": 0.3, "m0": -0.6}, "several_states", None),
        ({"theta": -0.3, "m0": 0.99}, "several_states", None),
        ({"theta": 0.3, "m0": -1.0}, "converged", -1),
        ({"theta": 0.3, "m0": 0.0}, "converged", 1),
        ({"theta": -0.3, "m0": -0.1}, "converged", -1),
        ({"theta": 1.5, "m0": -0.6}, "converged", 1),
        ({"theta": 0.1, "m0": -0.6, "beta": 0.5}, "converged", 1),
        ({"m0": -1e-30}, "converged", -1),
        ({"eta": -1.0, "m0": 0.1}, "converged", 1),
        ({"eta": -1.0, "theta": 0.3, "m0": 0.1}, "several_states", None),
        ({"eta": -1.0, "theta": 0.3, "m0": -0.1}, "converged", -1),
        ({"eta": -1.0, "theta": 4.0, "m0": 0.1}, "converged", 1),
        ({"eta": 0.9, "beta": 1.2, "theta": 0.1, "m0": -0.3}, "several_states", None),
    ],
)
def test_the_status_says_when_the_choice_of_state_is_open(changes, status, sign):
    fields = js.cavity_fields(FERROMAGNET.replace(**changes))
    assert fields.status == status and fields.stable
    assert "choice is open" in fields.status if sign is None else sign * fields.magnetization > 0.3


@slow
def test_a_converged_state_is_the_one_that_the_simulation_reaches():
    rng, key, checked = np.random.default_rng(0), jax.random.key(0), 0
    for _ in range(40):
        eta, m0 = rng.choice([-1, -0.9, 0.9, 1]), rng.choice([-1, -0.6, -0.2, 0.2, 0.6, 1])
        theta, beta = rng.choice([0, 0.05, 0.3, 1.0]), rng.uniform(0.8, 1.6)
        model = FERROMAGNET.replace(eta=eta, m0=m0, theta=theta, beta=beta)
        fields = js.cavity_fields(model)
        if fields.status == "converged":
            late = js.simulate(key, model, 600, size=10_000, progress=False).mean[-1]
            assert abs(late - fields.magnetization) < 0.03, model
            checked += 1
    assert checked >= 25


@pytest.mark.parametrize("beta", [11.0, 50.0, np.inf])
def test_frozen_dynamics_is_named(beta):
    fields = js.cavity_fields(FERROMAGNET.replace(beta=beta, m0=0.4))
    assert "low-temperature equilibrium" in fields.status and fields.stable
    assert fields.magnetization == pytest.approx(1, abs=1e-9)
    assert js.cavity_fields(FERROMAGNET.replace(beta=beta, J=0.0, theta=1.0)).status == "converged"


def test_a_lowered_beta_does_not_hide_a_near_tie():
    cold = FERROMAGNET.replace(beta=np.inf, eta=0.0, m0=1.0)
    assert js.cavity_fields(cold.replace(theta=3 - 1e-5)).status == "unresolved"
    assert js.cavity_fields(cold.replace(theta=4.0)).magnetization == pytest.approx(1)


@slow
@given(st.sampled_from([0.1, 0.7, 1 / 3, 1e-9]) | st.floats(1e-3, 1e3), st.sampled_from([0, 1, 2]))
def test_scaling_every_coupling_and_field_changes_nothing_at_zero_temperature(factor, theta):
    def solve(factor):
        bonds = js.Discrete(np.array([-2, 2, 3]) * factor, [0.02, 0.49, 0.49])
        model = DILUTED.replace(bonds=bonds, beta=np.inf, theta=theta * factor)
        return js.stationary(model, tolerance=0.01)

    scaled, plain = solve(factor), solve(1.0)
    assert scaled.status == plain.status and plain.status == "low_temperature"
    np.testing.assert_allclose(
        [*scaled.cycle, scaled.overlap], [*plain.cycle, plain.overlap], atol=1e-11
    )


@slow
@pytest.mark.parametrize("beta", [5.0, 8.0, 16.0, 100.0, np.inf])
def test_a_cold_poisson_ferromagnet_is_its_giant_component(beta):
    giant = scipy.optimize.brentq(lambda s: 1 - np.exp(-3 * s) - s, 0.5, 1)
    fields = js.cavity_fields(FERROMAGNET.replace(degrees=js.Poisson(3.0), beta=beta, m0=0.4))
    assert fields.status == ("converged" if beta < 10 else "low_temperature")
    assert abs(fields.magnetization - giant) < np.exp(-2 * beta) + 1e-8


@slow
@pytest.mark.parametrize(("beta", "theta"), [(5.0, 1e-4), (5.0, -1e-5), (3.0, 1e-3), (9.0, 0.0)])
def test_the_chain(beta, theta):
    state = js.stationary(
        DILUTED.replace(degrees=js.Degrees([0, 0, 1, 0]), beta=beta, theta=theta, m0=0.4)
    )
    exact = np.sinh(beta * theta) / np.hypot(np.sinh(beta * theta), np.exp(-2 * beta))
    assert state.status == "converged" and abs(state.magnetization - exact) < 1e-6


@slow
@pytest.mark.parametrize("below", [1e-2, 1e-3])
def test_float32_near_the_critical_point_with_strict_checks(float32, below):
    beta = 3 * np.arctanh(0.5) / (1 - below)
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        fields = js.cavity_fields(REGULAR.replace(eta=1.0, beta=beta))
    assert fields.status == "converged" and fields.magnetization.dtype == np.float32
    assert abs(fields.magnetization - bethe_magnetization(3, beta, 0.0)) < 1e-4


@slow
def test_many_inputs_add_rounding_but_still_converge():
    state = js.stationary(REGULAR.replace(c=600, eta=1.0, beta=1.5, m0=0.85), resolution=16)
    assert state.status == "converged"
    assert abs(state.magnetization - bethe_magnetization(600, 1.5, 0.0)) < 1e-6


def diluted(x):
    return js.stationary(DILUTED.replace(beta=x[0], theta=x[1], eta=x[2])).magnetization


@slow
def test_a_derivative_is_right_or_nan():
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        gradient = jax.jit(jax.grad(diluted))
        # Only the isolated spins, a tenth of all, respond to a field.
        np.testing.assert_allclose(gradient(np.array([100.0, 0, 1])), [0, 10, 0], atol=1e-9)
    with jax.numpy_dtype_promotion("strict"):
        x = np.array([100.0, 0, 0.97])
        expected = finite_difference(lambda eta: diluted([100.0, 0.0, eta]), 0.97)
        np.testing.assert_allclose(
            gradient(x), [np.nan, np.nan, expected], rtol=1e-6, equal_nan=True
        )

        # So near the transition, the two grids agree on m = 0 but not on its slope.
        def susceptibility(gap):
            t = 0.5 * (1 - gap)
            found = gradient(np.array([np.arctanh(t), 0, 1]))[1]
            return found / (np.arctanh(t) * (0.1 + 0.9 * (1 + t) / gap))

        assert susceptibility(1e-2) == pytest.approx(1, abs=2e-3)
        assert np.isnan(susceptibility(1e-6))


@slow
def test_second_derivatives_are_right_or_nan():
    def exact(beta, theta):
        t = jnp.tanh(beta)
        u = jax.lax.scan(
            lambda u, _: (jnp.arctanh(t * jnp.tanh(beta * theta + 2 * u)), None), beta, length=200
        )[0]
        return 0.1 * jnp.tanh(beta * theta) + 0.9 * jnp.tanh(beta * theta + 3 * u)

    hessian = jax.jit(jax.hessian(lambda x, eta: diluted([*x, eta])))
    x = np.array([0.7, 0.1])
    np.testing.assert_allclose(hessian(x, 1.0), jax.hessian(exact, (0, 1))(*x), rtol=1e-3)
    assert np.isnan(hessian(np.array([100.0, 0.0]), 0.97)).all()


def test_bad_arguments():
    for changes, options, message in [
        ({"epsilon": 0.5}, {}, "epsilon=1"),
        ({"theta": [0.1, 0.2]}, {}, "scalar theta"),
        ({}, {"resolution": 9}, "even"),
        ({}, {"tolerance": -1}, "tolerance"),
        ({}, {"resolution": 10**6}, "set_limits"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.cavity_fields(REGULAR.replace(**changes), **options)
