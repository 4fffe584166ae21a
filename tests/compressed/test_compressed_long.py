"""`Compressed` past the exact horizon: against simulation, equilibrium and known transitions."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less

import jaxsparse as js
from jaxsparse.theory.compressed import runs
from tests.compressed.models import epidemic, regular
from tests.support import REFERENCE, finite_difference

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jaxsparse.AccuracyWarning")]

METHOD = js.Compressed(12)
"""Half the default rank, which is four times quicker and needs its errors all the more."""

UNCHECKED = js.Compressed(12, check=False)


@pytest.mark.parametrize("entry", REFERENCE["simulated_magnetization"], ids=range(4))
def test_it_agrees_with_long_simulations(entry):
    model = regular(float(entry["epsilon"]), **{x: entry[x] for x in ("beta", "eta", "m0")})
    with warnings.catch_warnings(record=True, action="always", category=js.AccuracyWarning) as said:
        run = js.evolve(model, 100, method=METHOD)
    assert bool(said) == (run.error[-1] > 2.5e-3)
    times = np.array(entry["times"])
    distance = abs(run.magnetization[times] - np.array(entry["values"]))
    assert_array_less(distance, run.error[times] + 4 * np.array(entry["stderr"]))
    assert run.error[0] == 0 and run.error[-1] < 0.01


def test_a_large_error_covers_the_true_one_and_warns():
    model = regular(beta=4.5, eta=0.7)
    with pytest.warns(js.AccuracyWarning, match="may be off by.*Raise rank= above 12"):
        run = js.evolve(model, 400, method=METHOD)
    distance = abs(run.magnetization[:19] - js.evolve(model, 18).magnetization)
    assert distance.max() > 1e-5
    assert np.all(distance <= run.error[:19])


def test_an_unstable_run_is_nan_throughout(monkeypatch):
    stepped = runs._stepped

    def inflating(tree, run):
        time, tensors, moments = stepped(tree, run)
        cores = jax.tree.map(lambda core: core * (30.0 if time == 5 else 1.0), tensors.cores)
        return time, tensors._replace(cores=cores), moments

    monkeypatch.setattr(runs, "_stepped", inflating)
    with pytest.warns(js.AccuracyWarning, match="went unstable"):
        assert np.isnan(js.evolve(regular(), 10, method=UNCHECKED).magnetization[1:]).all()
    assert js.stationary(regular(), method=UNCHECKED).status == "unresolved"


def test_a_paramagnet_stays_one_for_thousands_of_steps():
    m = js.evolve(regular(0.8, beta=2.0, eta=0.3), 2000, method=UNCHECKED).magnetization
    assert abs(m[200:]).max() < 1e-4


def test_an_epidemic_dies_out_below_its_threshold():
    m = js.evolve(epidemic(0.1), 300, method=UNCHECKED).magnetization
    assert 0 <= (1 + m[-1]) / 2 < 1e-8


@pytest.mark.parametrize("model", [epidemic(0.6, m0=-1.0), regular(eta=1.0, m0=0.0)])
def test_rounding_does_not_leave_an_unstable_start(model):
    assert np.all(js.evolve(model, 200, method=UNCHECKED).magnetization == model.m0)
    state = js.stationary(model, method=UNCHECKED)
    assert state.status == "unstable" and state.magnetization == model.m0


def test_a_derivative_that_the_dynamics_amplifies_without_bound_is_nan():
    def last(theta):
        model = regular(eta=1.0, m0=0.0, theta=theta)
        return js.evolve(model, 100, method=UNCHECKED).magnetization[-1]

    assert np.isnan(jax.grad(last)(0.0))


def test_sensitivity_has_an_error_that_covers_the_exact_value():
    found = js.sensitivity(regular(), 18, "eta", method=METHOD)
    distance = abs(found.value - js.sensitivity(regular(), 18, "eta").value)
    assert np.all(distance <= found.error) and found.error.max() < 0.03


@pytest.mark.parametrize("eta", [0.95, -0.95])
def test_the_stationary_state_is_that_of_equilibrium(eta):
    model = regular(beta=2.0, eta=eta)
    state, exact = js.stationary(model, method=METHOD), js.stationary(model.replace(epsilon=1))
    assert state.status == "converged" and state.period == exact.period
    assert_array_less(abs(state.cycle - exact.cycle), state.error)
    assert state.error < 2e-3


def test_the_stationary_state_is_the_same_under_jit():
    def magnetization(beta):
        return js.stationary(regular(beta=beta, eta=0.95), method=UNCHECKED).magnetization

    assert_allclose(jax.jit(magnetization)(2.0), magnetization(2.0), atol=1e-6)


def test_the_correlation_agrees_with_simulation_past_the_exact_horizon():
    model = regular(0.7, beta=2.0, eta=0.9)
    found = js.correlation(model, 32, method=js.Compressed(16, check=False))
    runs = js.simulate(jax.random.key(0), model, 32, size=50_000, graphs=12, correlation=True)
    # Five standard errors, for 500 entries, and the error below which no warning is due.
    assert_array_less(abs(found.value - runs.correlation), 5 * runs.correlation_stderr + 2.5e-3)


def test_the_stationary_state_has_derivatives():
    def magnetization(beta, method, epsilon):
        model = regular(beta=beta, eta=0.95).replace(epsilon=epsilon)
        return js.stationary(model, method=method).magnetization

    found = jax.grad(magnetization)(2.0, METHOD, jnp.array(1.0))
    assert_allclose(found, finite_difference(lambda x: magnetization(x, None, 1), 2.0), rtol=0.01)


def test_a_derivative_that_has_not_settled_with_the_state_is_nan():
    model = regular(0.0, eta=0.77)
    model = model.replace(m0=js.stationary(model.replace(epsilon=0)).magnetization)

    def magnetization(beta):
        return js.stationary(model.replace(beta=beta), method=UNCHECKED).magnetization

    value, slope = jax.value_and_grad(magnetization)(3.0)
    assert_allclose(value, model.m0, atol=1e-6)
    assert np.isnan(slope)


def test_a_glass_is_still_ageing():
    state = js.stationary(regular(eta=0.4), method=UNCHECKED, max_steps=400)
    assert state.status == "ageing" and np.isnan(state.magnetization)


def test_a_tiny_start_is_not_taken_for_a_paramagnet():
    state = js.stationary(regular(0.0, eta=0.8, m0=1e-5), method=UNCHECKED)
    assert_allclose(state.magnetization, 0.5719, atol=1e-4)


@pytest.mark.parametrize(
    ("epsilon", "name", "changes", "transition"),
    [
        (0, "eta", {}, "ferromagnetic"),
        (1, "beta", {"eta": 0.95}, "ferromagnetic"),
        (1, "eta", {"beta": 1.8}, "oscillating"),
    ],
)
def test_critical_points_agree_with_the_exact_ones(epsilon, name, changes, transition):
    model = regular(float(epsilon), **changes)
    exact = js.critical_point(model.replace(epsilon=epsilon), name, transition=transition).value
    found = js.critical_point(model, name, transition=transition, method=METHOD)
    assert found.status == "found" and found.continuous and not found.exact
    assert abs(found.value - exact) <= min(found.error, 1e-3)


def test_a_boundary_agrees_with_simulation_between_the_exact_ends():
    entries = REFERENCE["simulated_critical_eta"]
    along = {"beta": [entry["beta"] for entry in entries]}
    line = js.phase_boundary(regular(0.5), "eta", along=along, method=METHOD)
    assert_allclose(line.value, [entry["value"] for entry in entries], atol=0.003)


def test_a_critical_point_has_derivatives():
    def critical(beta, method, epsilon):
        model = regular(beta=beta).replace(epsilon=epsilon)
        return js.critical_point(model, "eta", method=method).value

    found = jax.grad(critical)(1.8, js.Compressed(12, horizon=64), jnp.array(1.0))
    assert_allclose(found, jax.grad(critical)(1.8, None, 1), rtol=0.01)


def test_the_epidemic_threshold_without_two_way_links_is_the_closed_form():
    # A node is infected for one step, in which it reaches three readers on average.
    model = epidemic(0.1, epsilon=0.0, recovery=1.0)
    found = js.critical_point(model, "infection", method=METHOD)
    assert abs(found.value - 1 / 3) <= min(found.error, 1e-4)


@pytest.mark.parametrize(
    ("changes", "options", "statuses"),
    [
        ({"beta": 1.0}, {}, ["no_transition"]),
        ({}, {"bracket": (0.95, 1.0)}, ["always_ordered"]),
        ({"theta": 0.1}, {}, ["field"]),
        ({"beta": 8.0}, {}, ["ageing", "not_converged"]),
    ],
)
def test_a_search_that_finds_nothing_says_why(changes, options, statuses):
    found = js.critical_point(regular(**changes), "eta", method=METHOD, **options)
    assert found.status.name in statuses and np.isnan(found.value) and not found.found


def test_a_rule_without_a_state_of_rest_is_refused():
    class Leaky(js.Rule):
        leak: float

        def up(self, spin, field, degree, beta):
            return self.leak * jax.nn.sigmoid(field + spin)

    with pytest.raises(ValueError, match="no paramagnet.*not absorbing"):
        js.critical_point(regular(rule=Leaky(0.5)), "leak", method=METHOD)


def test_a_fit_to_magnetizations_recovers_the_parameters():
    truth = regular(beta=2.0, eta=0.9)
    simulated = js.simulate(jax.random.key(0), truth, 30, size=20_000, graphs=40, replicas=1)
    data = js.Magnetizations(simulated.magnetization[:, 0])
    found = js.fit(truth.replace(eta=0.85), data, free="eta", method=UNCHECKED)
    assert found.converged
    assert abs(found.estimates["eta"] - 0.9) < 4 * found.stderr["eta"] < 0.02
