"""`Sampled` with populations, against reference values and the exact theory."""

import jax
import numpy as np
import pytest

import jaxsparse as js
from tests.methods.test_sampled import agree
from tests.support import REFERENCE, finite_difference
from tests.theory.test_populations import reference_model

SAMPLED = js.Sampled(jax.random.key(0), 10_000, graphs=12, progress=False)
UP, DOWN = js.PlusMinus(1.0), js.PlusMinus(-1.0)
slow = pytest.mark.slow


def two_halves(within, between, back=None, *, share=0.5, **options):
    """Two populations that start opposed, so that their mean can rest while they move."""
    degrees = js.Regular(3)
    first = js.Population(0.5, degrees, {"A": (share, within), "B": (1 - share, between)}, m0=0.6)
    inputs = {"B": (share, within), "A": (1 - share, back or between)}
    second = js.Population(0.5, degrees, inputs, m0=-0.6)
    return js.Model.from_populations({"A": first, "B": second}, **{"beta": 2.0} | options)


def test_the_reference_values():
    found = js.evolve(reference_model(0.7), 4, method=SAMPLED)
    expected = np.array(REFERENCE["populations"]["by_epsilon"]["0.7"])
    assert found.populations == ("E", "I")
    agree(found.population_magnetization, found.population_stderr, expected, 0.003)
    agree(found.magnetization, found.stderr, expected @ np.array([0.75, 0.25]), 0.003)


@pytest.mark.parametrize(
    "name", ["B.theta", *(pytest.param(x, marks=slow) for x in ("A.m0", "B->A.J", "epsilon"))]
)
def test_derivatives_agree_with_the_exact_solver(name):
    model = two_halves(UP, js.PlusMinus(-0.6), epsilon=0.0 if name == "B.theta" else 0.5)
    found = js.sensitivity(model, 3, name, method=SAMPLED)

    def exact(x):
        return js.evolve(model.replace({name: x}), 3).population_magnetization

    expected = finite_difference(exact, float(model.parameters[name]))
    assert found.populations == ("A", "B") and abs(expected).max() > 0.03
    agree(found.population_value, found.population_stderr, expected, 0.2 * abs(expected).max())
    agree(found.value, found.stderr, expected.mean(axis=1), 0.2 * abs(expected).max())


@slow
def test_grad_and_jit_give_the_numbers_of_sensitivity():
    model = two_halves(UP, DOWN)

    def last(theta):
        run = js.evolve(model.replace({"B.theta": theta}), 3, method=SAMPLED)
        return run.population_magnetization[-1, 0]

    expected = js.sensitivity(model, 3, "B.theta", method=SAMPLED).population_value[-1, 0]
    assert jax.grad(last)(0.0) == pytest.approx(expected)
    assert jax.jit(jax.grad(last))(0.0) == pytest.approx(expected)


@pytest.mark.parametrize(("sign", "period"), [(1, 1), (-1, 2)])
def test_a_stationary_state_whose_mean_is_zero(sign, period):
    """Opposed halves are a ferromagnet in another gauge, or with the other signs its mirror."""
    state = js.stationary(two_halves(*(UP, DOWN)[::sign]), method=SAMPLED)
    m = js.stationary(js.Model(js.Regular(3), UP, beta=2.0, m0=0.6)).magnetization
    assert state.status == "converged" and state.period == period
    agree(state.population_magnetization, state.population_stderr, np.array([m, -m]), 0.003)
    agree(state.magnetization, state.stderr, 0, 0.003)


def test_populations_that_chase_each_other_have_no_stationary_state():
    state = js.stationary(
        two_halves(UP, DOWN, UP, beta=6.0, share=0.1), method=SAMPLED, max_steps=64
    )
    assert state.status == "not_converged" and np.isnan(state.population_magnetization).all()


@slow
def test_populations_that_creep_against_each_other_are_ageing():
    state = js.stationary(two_halves(UP, DOWN, rate=0.002), method=SAMPLED, max_steps=64)
    assert state.status == "ageing"


@slow
def test_the_correlation():
    model = reference_model(0.7)
    found = js.correlation(model, 3, method=SAMPLED)
    agree(found.value, found.stderr, js.correlation(model, 3), 0.003)


@slow
def test_a_given_graph_has_errors_for_each_population():
    model = two_halves(UP, DOWN)
    graph = js.sample_graph(SAMPLED.key, model, 2000)
    found = js.evolve(model, 3, method=SAMPLED, graph=graph)
    by_site = np.asarray(found.site_magnetization).reshape(4, 2, -1).mean(axis=2)
    np.testing.assert_allclose(found.population_magnetization, by_site, atol=1e-14)
    # Whatever the wiring, the halves are a ferromagnet in another gauge.
    m = js.evolve(js.Model(js.Regular(3), UP, beta=2.0, m0=0.6), 3).magnetization
    agree(found.population_magnetization, found.population_stderr, np.outer(m, [1, -1]), 0.01)
    state = js.stationary(model, method=SAMPLED, graph=graph)
    assert state.status == "converged" and state.population_stderr.shape == (2,)
    slope = js.sensitivity(model, 3, "A.m0", method=SAMPLED, graph=graph)
    agree(slope.population_value[0], slope.population_stderr[0], np.array([1, 0]), 0.1)


def final(name, x):
    model = two_halves(UP, DOWN).replace({name: x})
    return js.evolve(model, 2, method=SAMPLED).magnetization[-1]


@pytest.mark.parametrize(
    ("transformation", "name", "message"),
    [
        (jax.grad, "A.share", "no derivative in '[AB].share'"),
        (jax.grad, "B->A.share", "no derivative in '[AB]->A.share'"),
        (jax.jit, "A.share", "jit and vmap cannot trace"),
        (jax.jit, "B->A.J", "jit and vmap cannot trace"),
    ],
)
def test_what_cannot_be_done_is_an_error(transformation, name, message):
    with pytest.raises((TypeError, ValueError), match=message):
        transformation(lambda x: final(name, x))(0.5)
