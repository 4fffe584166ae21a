import jax
import numpy as np
import pytest

import jaxsparse as js
from tests.support import REFERENCE, finite_difference, reference_model

pytestmark = pytest.mark.filterwarnings("ignore::jaxsparse.AccuracyWarning")

MODEL = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=3.0, epsilon=0.5)


def eta_c(depth, **changes):
    return js.critical_point(MODEL.replace(**changes), "eta", method=js.Memory(depth))


@pytest.mark.slow
@pytest.mark.parametrize("entry", REFERENCE["simulated_critical_eta"])
@pytest.mark.parametrize("depth", [3, 4])
def test_against_simulation(entry, depth):
    point = js.critical_point(reference_model(entry), "eta", method=js.Memory(depth))
    assert point.found and not point.exact and abs(point.value - entry["value"]) < 0.01


@pytest.mark.slow
def test_the_boundary_meets_the_exact_ones():
    for beta in (2.0, 2.5):
        asymmetric = 4 / (3 * (np.tanh(beta) + np.tanh(beta / 3)))
        assert abs(eta_c(3, beta=beta, epsilon=np.array(0.0)).value - asymmetric) < 1e-8
        symmetric = eta_c(3, beta=beta, epsilon=np.array(1.0))
        assert symmetric.status == "found"
        assert abs(symmetric.value - 1 / (2 * np.tanh(beta / 3))) < 1e-4
    assert eta_c(3, epsilon=np.array(1.0)).status == "preempted"


@pytest.mark.slow
def test_failures_are_reported():
    for beta, status in [(1.0, "no_transition"), (30.0, "not_converged"), (np.inf, "frozen")]:
        point = eta_c(3, beta=beta)
        assert point.status == status and np.isnan(point.value)
    np.testing.assert_allclose(eta_c(3, J=-1).value, -eta_c(3).value)


@pytest.mark.slow
def test_each_parameter_finds_the_same_point_and_slope():
    method = js.Memory(1)

    def beta_c(epsilon, eta=0.8):
        return js.critical_point(MODEL.replace(epsilon=epsilon, eta=eta), "beta", method=method)

    critical = MODEL.replace(beta=beta_c(0.5).value)
    for shift, ordered in ((-1e-3, False), (1e-3, True)):
        near = critical.replace(eta=0.8 + shift, m0=0.4)
        assert (js.stationary(near, method=method).magnetization > 1e-3) == ordered
    # A continuous transition: m^2 grows in proportion to the distance.
    near = [critical.replace(eta=0.8 + shift, m0=0.4) for shift in (1e-4, 4e-4)]
    smaller, larger = (js.stationary(x, method=method).magnetization for x in near)
    assert beta_c(0.5).continuous and abs(larger / smaller - 2) < 0.01
    assert beta_c(0.5, eta=0.3).status == "no_transition"

    def epsilon_c(beta):
        found = js.phase_boundary(MODEL, "epsilon", along={"beta": beta[None]}, method=method)
        return found.value[0]

    value, slope = jax.value_and_grad(epsilon_c)(critical.beta)
    np.testing.assert_allclose(value, 0.5, atol=1e-8)
    inverse = finite_difference(lambda epsilon: beta_c(epsilon).value, 0.5, step=1e-4)
    np.testing.assert_allclose(slope, 1 / inverse, rtol=1e-5)


@pytest.mark.slow
def test_a_rule_s_own_parameter():
    model = MODEL.replace(rule=js.MajorityVote(0.1), eta=1.0)

    def noise_c(epsilon):
        point = js.critical_point(model.replace(epsilon=epsilon), "noise", method=js.Memory(1))
        return point.value

    assert abs(noise_c(np.array(0.0)) - 1 / 6) < 1e-8  # (1 - 2 noise) 3 / 2 = 1
    critical = model.replace(epsilon=np.array(1.0), m0=0.4)
    for shift, ordered in ((-1e-3, True), (1e-3, False)):
        near = critical.replace(noise=noise_c(np.array(1.0)) + shift)
        assert (js.stationary(near, method=js.Memory(1)).magnetization > 1e-3) == ordered


@pytest.mark.slow
@pytest.mark.parametrize("on_graph", [False, True])
def test_float32_with_strict_promotion_and_no_stray_nan(float32, on_graph):
    model = js.Model(js.Regular(3), js.PlusMinus(1.0), beta=2.0, epsilon=1, m0=0.85)
    graph = js.sample_graph(jax.random.key(0), model, 20) if on_graph else None
    options = {"method": js.Memory(1), "graph": graph}

    def beta_c(x):
        if not on_graph:
            return js.critical_point(model.replace(J=x), "beta", **options).value
        scaled = js.Graph(graph.sources, graph.targets, x * graph.couplings, 20)
        return js.critical_point(model, "beta", **options | {"graph": scaled}).value

    with jax.numpy_dtype_promotion("strict"), jax.debug_nans():
        late = js.evolve(model, 60, **options).magnetization[-1]
        state = js.stationary(model, **options)
        value, slope = jax.value_and_grad(beta_c)(1.0)
    np.testing.assert_allclose([late, state.magnetization], 0.86060, atol=1e-4)
    np.testing.assert_allclose([value, -slope], 3 * np.arctanh(0.5), rtol=2e-3)
