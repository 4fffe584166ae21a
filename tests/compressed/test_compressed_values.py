"""`Compressed` against exact values, at the times that those reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsparse as js
from jaxsparse.model.ensemble import describe
from jaxsparse.theory.compressed import couplings
from tests.compressed.models import UNCHECKED, mixed
from tests.support import REFERENCE, reference_model
from tests.theory.test_populations import reference_model as reference_populations

slow = pytest.mark.slow


@pytest.mark.parametrize("entry", REFERENCE["rules"], ids=lambda entry: entry["rule"])
def test_every_rule_gives_the_independent_values(entry):
    run = js.evolve(reference_model(entry), 5, method=UNCHECKED)
    assert_allclose(run.magnetization, entry["values"], atol=2e-5)
    assert run.error is None and run.stderr is None and not run.exact


@given(
    eta=st.floats(-1, 1),
    epsilon=st.floats(0, 1),
    m0=st.floats(-1, 1),
    theta=st.floats(-0.5, 0.5),
    beta=st.one_of(st.floats(0, 20), st.just(np.inf)),
)
def test_any_model_agrees_with_the_exact_solution(epsilon, **values):
    model = mixed(epsilon=jnp.array(epsilon), **values)
    found = js.evolve(model, 8, method=UNCHECKED).magnetization
    assert_allclose(found, js.evolve(model, 8).magnetization, atol=1e-4)


def test_a_field_that_changes_in_time():
    (entry,) = (x for x in REFERENCE["exact_magnetization"] if "theta" in x)
    found = js.evolve(reference_model(entry), 8, method=UNCHECKED).magnetization
    assert_allclose(found, entry["values"], atol=2e-5)


@slow
def test_poisson_degrees_with_a_cut_table():
    (entry,) = (x for x in REFERENCE["exact_magnetization"] if x["degrees"]["kind"] == "Poisson")
    found = js.evolve(reference_model(entry), 8, method=UNCHECKED).magnetization
    assert_allclose(found, entry["values"], atol=1e-4)


@slow
def test_populations_with_unequal_bonds():
    expected = np.array(REFERENCE["populations"]["by_epsilon"]["0.7"])
    run = js.evolve(reference_populations(0.7), 4, method=js.Compressed(16, check=False))
    assert run.populations == ("E", "I")
    assert_allclose(run.population_magnetization, expected, atol=1e-4)
    assert_allclose(run.magnetization, expected @ [0.75, 0.25], atol=1e-4)


@slow
def test_the_correlation_gives_the_independent_values():
    (entry,) = (x for x in REFERENCE["correlation"] if x["epsilon"])
    found = js.correlation(reference_model(entry), 4, method=UNCHECKED)
    assert_allclose(found.value, entry["values"], atol=1e-4)


@slow
def test_even_lags_reach_as_far_as_the_exact_ones():
    found = js.correlation(mixed(), 12, lags="even", method=UNCHECKED)
    assert_allclose(found, js.correlation(mixed(), 12, lags="even"), atol=1e-4, equal_nan=True)


@pytest.mark.parametrize("name", ["beta", "eta", "epsilon", "theta", "m0", "J"])
def test_derivatives_agree_with_the_exact_ones(name):
    exact = js.sensitivity(mixed(), 8, name).value
    found = js.sensitivity(mixed(), 8, name, method=UNCHECKED).value
    assert_allclose(found, exact, atol=1e-3 * abs(exact).max())


@slow
def test_a_strong_response_gets_a_shorter_step():
    model = mixed(degrees=js.Regular(5), eta=1.0, beta=np.inf, epsilon=0, m0=0.0)
    found = js.sensitivity(model, 7, "m0", method=js.Compressed(4, check=False)).value
    assert_allclose(found, (15 / 8) ** np.arange(8), rtol=1e-3)  # The majority of five.


@slow
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("m0", {"m0": 1.0}),
        ("m0", {"m0": 0.0}),
        ("theta", {"m0": 0.0}),
        ("eta", {"eta": -1.0}),
        ("epsilon", {"epsilon": 0}),
        ("epsilon", {"epsilon": 1}),
        ("beta", {"beta": 0.0}),
        ("beta", {"beta": 15.0}),
        ("rate", {"rate": 1}),
        ("self_coupling", {"self_coupling": 0}),
        ("beta", {"rule": js.Metropolis()}),
        ("noise", {"rule": js.MajorityVote(0.0)}),
        ("theta", {"rule": js.MajorityVote(0.1), "theta": 0.1}),
        ("infection", {"rule": js.SIS(0.3, 0.2), "eta": 1.0, "normalize": False}),
        ("probabilities", {"degrees": js.Degrees([0.0, 0.3, 0.3, 0.4])}),
    ],
)
def test_derivatives_at_edges_and_for_every_rule(name, changes):
    model = mixed(**changes)
    exact = js.sensitivity(model, 5, name).value
    found = js.sensitivity(model, 5, name, method=UNCHECKED).value
    assert_allclose(found, exact, atol=5e-3 * abs(exact).max() + 1e-9)


@slow
def test_bond_values_have_derivatives_off_their_lattice():
    model = js.Model(js.Regular(2), js.Discrete([-1, 2], [0.3, 0.7]), beta=1.0, epsilon=1, m0=0.4)
    found = js.sensitivity(model, 5, "values", method=js.Compressed(16, check=False)).value
    assert_allclose(found, js.sensitivity(model, 5, "values").value, atol=1e-3)


@slow
def test_reverse_mode_under_jit_and_vmap():
    def last(values, method):
        model = js.Model(js.Regular(2), js.PlusMinus(0.5), beta=1.0, epsilon=1, m0=0.3)
        return js.evolve(model.replace(**values), 6, method=method).magnetization[-1]

    values = {"beta": jnp.array([1.0, 2.0]), "eta": jnp.array([0.2, 1.0])}
    transformed = jax.jit(jax.vmap(jax.value_and_grad(last), (0, None)))
    found, exact = transformed(values, UNCHECKED), transformed(values, None)
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), atol=1e-3)


def test_a_second_derivative_is_refused():
    def last(beta):
        return js.evolve(mixed(beta=beta), 2, method=UNCHECKED).magnetization[-1]

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.grad(jax.grad(last))(1.0)


@slow
def test_float32(float32):
    exact = js.evolve(mixed(), 10).magnetization
    assert_allclose(js.evolve(mixed(), 10, method=UNCHECKED).magnetization, exact, atol=1e-4)
    slopes = js.sensitivity(mixed(), 10, "eta", method=UNCHECKED).value
    assert_allclose(slopes, js.sensitivity(mixed(), 10, "eta").value, atol=5e-3)


@pytest.mark.parametrize(
    ("values", "units"),
    [([-1, 1, 2], 1), ([0, 0.5, -1.5], 1), ([1, 2**0.5], 2), ([1, 100], 2), ([1, -1, 0], 1)],
)
def test_couplings_in_small_ratios_share_a_unit(values, units):
    bonds = js.Discrete(values, np.full(len(values), 1 / len(values)))
    ensemble = describe(js.Model(js.Regular(1), bonds, beta=1.0))
    inputs, found = couplings.inputs_of(ensemble)
    rebuilt = np.array([x.coupling for x in inputs]) @ couplings.unit_values(ensemble, found)
    assert len(found) == units
    assert_allclose(rebuilt, values, atol=1e-15)


def test_no_steps():
    run = js.evolve(mixed(), 0, method=js.Compressed())
    assert run.magnetization.tolist() == [0.3] and run.error.tolist() == [0]
    assert js.correlation(mixed(), 0, method=js.Compressed()).value.tolist() == [[1]]
    assert js.sensitivity(mixed(), 0, "m0", method=js.Compressed()).value.tolist() == [1]


def test_what_it_cannot_do_is_refused_with_a_method_that_can():
    method = js.Compressed()
    with pytest.raises(ValueError, match="Gaussian bonds.*Sampled"):
        js.evolve(mixed(bonds=js.Gaussian(1, 0.5)), 50, method=method)
    with pytest.raises(ValueError, match="not a given graph.*Memory.*Sampled"):
        js.evolve(mixed(), 5, method=method, graph=js.Graph([0], [1], [1], 2))
    with pytest.raises(js.TooLargeError, match="up to 1000 inputs.*Sampled"):
        js.evolve(mixed(degrees=js.PowerLaw(2.5, 2, 1000)), 50, method=method)
    with pytest.raises(ValueError, match="not the transition 'spin_glass'"):
        js.critical_point(mixed(), "beta", transition="spin_glass", method=method)
    with pytest.raises(ValueError, match="rank must be at least 4"):
        js.Compressed(rank=1)


def test_other_methods_name_it_first():
    with pytest.raises(js.TooLargeError, match="Use method=jaxsparse.Compressed.*Memory"):
        js.evolve(mixed(), 100)
