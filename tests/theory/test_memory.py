import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsparse as js
from jaxsparse.theory.memory.ensemble import EnsembleClosure
from tests.support import REFERENCE, check_derivatives, reference_model
from tests.theory.rules import Crowd

pytestmark = pytest.mark.filterwarnings("ignore::jaxsparse.AccuracyWarning")

MIXED = js.Model(
    js.Degrees([0.1, 0.2, 0.3, 0.4]),
    js.PlusMinus(0.6),
    beta=1.7,
    epsilon=0.7,
    theta=0.3 * np.sin(np.arange(8)),
    m0=0.3,
)


def closure(model, steps, depth, classes="degree"):
    return js.evolve(model, steps, method=js.Memory(depth, classes=classes)).magnetization


@pytest.mark.parametrize("depth", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 3))])
def test_exact_up_to_twice_the_depth_and_no_further(depth):
    for model in (MIXED, MIXED.replace(beta=np.inf, m0=1.0), MIXED.replace(beta=30.0, eta=1.0)):
        errors = abs(closure(model, 8, depth) - js.evolve(model, 8).magnetization)
        assert errors[: 2 * depth + 1].max() < 1e-10
    assert abs(closure(MIXED, 8, depth) - js.evolve(MIXED, 8).magnetization).max() > 1e-7


@pytest.mark.slow
def test_buckets_of_large_degrees():
    model = MIXED.replace(degrees=js.Poisson(3.0), theta=0.1)
    assert_allclose(closure(model, 30, 2)[:5], js.evolve(model, 4).magnetization, atol=1e-10)
    one_way = closure(model.replace(epsilon=np.array(0.0)), 30, 2)
    assert_allclose(one_way, js.evolve(model.replace(epsilon=0), 30).magnetization, atol=1e-10)


@pytest.mark.slow
def test_exact_at_all_times_without_two_way_links():
    model = MIXED.replace(theta=0.3 * np.sin(np.arange(50)))
    found = closure(model.replace(epsilon=np.array(0.0)), 50, 2)
    assert_allclose(found, js.evolve(model.replace(epsilon=0), 50).magnetization, atol=1e-10)


@pytest.mark.slow
def test_published_case():
    entry = REFERENCE["published"][0]
    result = js.evolve(reference_model(entry), 150, method=js.Memory(3))
    assert not result.exact
    assert_allclose(result.magnetization[:12], entry["exact_values"], atol=1e-5, rtol=0)
    assert abs(result.magnetization[-1] - entry["equilibrium_magnetization"]) < 1e-9


@pytest.mark.slow
def test_independent_implementation_of_the_closure():
    for entry in REFERENCE["memory_closure"]:
        assert abs(closure(reference_model(entry), 100, entry["depth"])[-1] - entry["m_100"]) < 1e-6


KNOWN_ERRORS = [
    (0.14, 0.016, 0.013),
    (0.014, 0.013, 0.007),
    (0.038, 0.027, 0.022),
    (0.019, 0.018, 0.017),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "bounds"), list(zip(REFERENCE["simulated_magnetization"], KNOWN_ERRORS, strict=True))
)
def test_error_against_simulation(entry, bounds):
    model = reference_model(entry, epsilon=np.array(float(entry["epsilon"])))
    for depth, bound in zip((1, 2, 4), bounds, strict=True):
        errors = abs(np.asarray(closure(model, 100, depth))[entry["times"]] - entry["values"])
        assert errors.max() < bound


@pytest.mark.slow
def test_link_classes_keep_the_exact_limits():
    found = closure(MIXED, 8, 2, "links")
    assert_allclose(found[:5], js.evolve(MIXED, 8).magnetization[:5], atol=1e-10)
    one_way = closure(MIXED.replace(epsilon=np.array(0.0)), 8, 2, "links")
    assert_allclose(one_way, js.evolve(MIXED.replace(epsilon=0), 8).magnetization, atol=1e-10)
    # With one kind of link the two sets of classes are the same.
    alike = MIXED.replace(epsilon=np.array(1.0), eta=1.0)
    assert_allclose(closure(alike, 8, 2, "links"), closure(alike, 8, 2), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("case", "depth"), [(0, 3), (3, 1)])
def test_link_classes_halve_the_error_in_the_ferromagnet(case, depth):
    entry = REFERENCE["simulated_magnetization"][case]
    found = np.asarray(closure(reference_model(entry), 100, depth, "links"))
    assert abs(found[entry["times"]] - entry["values"]).max() < KNOWN_ERRORS[case][-1] / 2


@pytest.mark.slow
def test_link_classes_derivatives_where_classes_are_empty():
    model = MIXED.replace(degrees=js.Regular(2), eta=1.0, epsilon=np.array(1.0))
    check_derivatives(lambda m: closure(m, 8, 1, "links")[-1], model, forward=False)


@pytest.mark.slow
def test_an_unstable_symmetric_state_stays_symmetric():
    model = js.Model(js.Regular(3), js.PlusMinus(1.0), beta=5.0, epsilon=0.5)
    assert abs(closure(model, 1000, 2)).max() < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [MIXED, MIXED.replace(probabilities=[0, 0.5, 0, 0.5], eta=1.0, m0=-1.0)]
)
def test_derivatives(model):
    check_derivatives(lambda m: closure(m, 8, 2) @ jnp.arange(9.0), model, forward=False)


@pytest.mark.slow
def test_float32(float32):
    entry = REFERENCE["memory_closure"][2]
    assert abs(closure(reference_model(entry), 100, 3)[-1] - entry["m_100"]) < 1e-4


@pytest.mark.slow
def test_program_size_does_not_grow_with_steps():
    def lines(steps):
        program = jax.make_jaxpr(lambda m: closure(m, steps, 1))(MIXED.replace(theta=0.0))
        return str(program).count(" = ")

    assert lines(100) == lines(10_000)


def test_errors_name_their_cause():
    with pytest.raises(ValueError, match="PlusMinus bonds only, got Gaussian"):
        closure(MIXED.replace(bonds=js.Gaussian(1, 1)), 8, 2)
    with pytest.raises(js.TooLargeError, match="fits is depth="):
        closure(MIXED, 8, 30)
    with pytest.raises(ValueError, match="depth must be at least 1"):
        js.Memory(0)
    with pytest.raises(TypeError, match="method must be None or"):
        js.evolve(MIXED, 8, method="memory")


def test_nearby_horizons_share_a_program(monkeypatch):
    model = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=1.0, epsilon=0.5, m0=0.4)
    short = closure(model, 9, 1)
    monkeypatch.setattr(EnsembleClosure, "dynamics", None)  # Tracing would now fail.
    assert_allclose(closure(model, 50, 1)[:10], short, atol=1e-15)


def warns(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    found = [x for x in caught if x.category is js.AccuracyWarning]
    assert all("Sampled" in str(x.message) and x.filename == __file__ for x in found)
    return bool(found)


def test_a_warning_where_frozen_disorder_is_strong():
    cold = js.Model(js.Regular(3), js.PlusMinus(0.7), beta=8.0, epsilon=0.5, m0=0.4)  # x = 0.98
    assert warns(lambda: closure(cold, 9, 1))
    with pytest.warns(js.AccuracyWarning, match="Check with method=jaxsparse.Compressed"):
        closure(cold, 9, 1)
    assert not warns(lambda: closure(cold.replace(beta=2.0), 9, 1))  # x = 0.34
    # The closure is exact so early, and has less to forget without disorder.
    assert not warns(lambda: closure(cold, 2, 1))
    uniform = cold.replace(eta=1.0, epsilon=np.array(1.0))
    assert not warns(lambda: closure(uniform.replace(beta=2.0), 9, 1))  # x = 0.68
    assert warns(lambda: closure(uniform, 9, 1))
    assert not warns(lambda: closure(cold.replace(epsilon=np.array(0.0)), 9, 1))


@pytest.mark.slow
def test_every_question_warns_also_under_grad():
    cold = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=8.0, epsilon=0.5, m0=0.4)
    method, graph = js.Memory(1), js.sample_graph(jax.random.key(0), cold, 1000)

    def last(beta):
        return closure(cold.replace(beta=beta), 9, 1)[-1]

    assert warns(lambda: jax.grad(last)(8.0)) and not warns(lambda: jax.jit(last)(8.0))
    assert warns(lambda: js.stationary(cold, method=method))
    assert warns(lambda: js.evolve(cold, 9, method=method, graph=graph))
    assert not warns(lambda: js.evolve(cold.replace(beta=2.0), 9, method=method, graph=graph))
    # A transition is judged where it lies, whatever the model's own value.
    assert not warns(lambda: js.critical_point(cold.replace(eta=0.95), "beta", method=method))
    assert warns(lambda: js.critical_point(cold.replace(beta=1, eta=0.63), "beta", method=method))


@pytest.mark.slow
@pytest.mark.parametrize("classes", ["degree", "links"])
@pytest.mark.parametrize("rule", [js.MajorityVote(0.15), Crowd(0.3)], ids=["majority", "crowd"])
def test_other_rules_are_exact_up_to_twice_the_depth(rule, classes):
    model = MIXED.replace(rule=rule, theta=0.1, probabilities=[0.2, 0.3, 0.5])
    assert_allclose(closure(model, 4, 2, classes), js.evolve(model, 4).magnetization, atol=1e-10)
    # No symmetry is restored that the rule does not have.
    model = model.replace(theta=0.0, m0=0.0)
    assert_allclose(closure(model, 4, 2, classes), js.evolve(model, 4).magnetization, atol=1e-10)


@pytest.mark.slow
def test_derivatives_in_the_cold_corners_are_the_exact_ones():
    names = "eta", "m0", "epsilon", "theta"

    def slopes(method):
        def last(x, beta):
            model = MIXED.replace(beta=beta, **dict(zip(names, x, strict=True)))
            return js.evolve(model, 4, method=method).magnetization[-1]

        return jax.jit(jax.jacfwd(last))

    found, expected = slopes(js.Memory(2)), slopes(None)
    for beta in (8.0, 30.0, np.inf):
        for x in ([1, 1, 1, 0.1], [1, 1, 0.5, 0], [1, 0.3, 1, 0], [0.6, -1, 0, 0.1], [-1, 1, 1, 3]):
            x = np.array(x, float)
            assert_allclose(found(x, beta), expected(x, beta), atol=1e-6, err_msg=f"{beta} {x}")


@given(st.floats(1e-3, 1e3), st.integers(-2, 2))
def test_scaling_couplings_and_fields_changes_nothing_at_zero_temperature(scale, field):
    def run(scale):
        bonds = js.PlusMinus(0.6, scale)
        model = js.Model(js.Regular(3), bonds, beta=np.inf, epsilon=0.5, m0=0.4)
        return closure(model.replace(theta=field * scale / 3), 9, 1)

    assert_allclose(run(scale), run(3.0), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degrees", "rule", "depth"),
    [(js.Degrees([0.1] * 10), js.Glauber(), 3), (js.Regular(40), js.MajorityVote(0.0), 2)],
    ids=["mixed", "many"],
)
def test_many_inputs_are_summed_alike_with_and_without_tracing(degrees, rule, depth):
    # A plain call counts the inputs at the oldest time, and a traced one transforms them.
    model = MIXED.replace(degrees=degrees, rule=rule)
    traced = jax.jit(lambda model: closure(model, 8, depth))
    assert_allclose(closure(model, 8, depth), traced(model), atol=1e-11)
    # In this corner some windows are impossible. Once the closure is no longer exact it gives them
    # weight, and rounding then decides how they go on.
    corner = model.replace(beta=np.inf, m0=1.0, eta=1.0, theta=np.zeros(8))
    exact = slice(2 * depth + 1)
    assert_allclose(closure(corner, 8, depth)[exact], traced(corner)[exact], atol=1e-11)


def test_populations_are_refused_with_a_method_that_works():
    half = js.Population(0.5, js.Regular(3), {"a": (1.0, js.PlusMinus(1.0))})
    model = js.Model.from_populations({"a": half, "b": half}, beta=1.0, epsilon=1)
    method = js.Memory(1)
    for call in (
        lambda: js.evolve(model, 9, method=method),
        lambda: js.stationary(model, method=method),
        lambda: js.critical_point(model, "beta", method=method),
        lambda: js.stationary(model),
        lambda: js.critical_point(model, "beta"),
    ):
        with pytest.raises(ValueError, match="populations.*Compressed.*Sampled"):
            call()
    for call in (js.cavity_fields, js.multicritical_point):
        with pytest.raises(ValueError, match="populations.*Sampled"):
            call(model)
