"""Every public calculation, tried the way a new user would try it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsparse as js

MODEL = js.Model(js.Regular(3), js.PlusMinus(1.0), beta=2.0, epsilon=1, theta=0.0, m0=1.0)
TRIANGLE = js.Graph([0, 1, 2, 1], [1, 2, 0, 0], [1, -1, 1, 1], 3)
SPINS = js.Trajectories([[1, 1, -1], [1, 1, 1], [1, -1, 1], [1, 1, 1]])


def one_way(model):
    return model.replace(epsilon=0)


def path_means(law):
    return law.P @ law.paths


OVER_TIME = {
    "evolve": lambda m, steps=2: js.evolve(m, steps).magnetization,
    "evolve, one-way": lambda m, steps=2: js.evolve(one_way(m), steps).magnetization,
    "evolve, Memory": lambda m, steps=2: js.evolve(m, steps, method=js.Memory(1)).magnetization,
    "evolve, graph": lambda m, steps=2: (
        js.evolve(m, steps, method=js.Memory(1), graph=TRIANGLE).magnetization
    ),
    "correlation": lambda m, steps=2: js.correlation(m, steps)[0],
    "correlation, one-way": lambda m, steps=2: js.correlation(one_way(m), steps)[-1],
    "response": lambda m, steps=2: js.response(m, steps).sum(axis=1),
    "path_distribution": lambda m, steps=2: path_means(js.path_distribution(m, steps)),
}
TIMELESS = {
    "magnetization_map": lambda m: js.magnetization_map([0, 1], one_way(m)),
    "overlap_map": lambda m: js.overlap_map([0, 1], one_way(m)),
    "stationary": lambda m: js.stationary(one_way(m)).magnetization,
    "cavity_fields": lambda m: js.cavity_fields(m).magnetization,
    "critical_point": lambda m: js.critical_point(one_way(m), "eta").value,
    "phase_boundary": lambda m: js.phase_boundary(m, "eta", along={"J": [1, 2]}).value,
}
DIFFERENTIABLE = OVER_TIME | TIMELESS | {"log_likelihood": lambda m: js.log_likelihood(m, SPINS)}
SIMULATE = {
    "simulate": lambda m, steps=2: js.simulate(jax.random.PRNGKey(0), m, steps, graph=TRIANGLE).mean
}
EVERYTHING = DIFFERENTIABLE | SIMULATE


def each(functions):
    return pytest.mark.parametrize("function", functions.values(), ids=functions)


NUMBERS = st.sampled_from([int, float, np.int64, np.float16, np.float32, np.array, jnp.float32])


@pytest.mark.slow
@each(EVERYTHING)
@settings(max_examples=5)
@given(kinds=st.lists(NUMBERS, min_size=5, max_size=5))
def test_any_kind_of_number_gives_the_same_answer(function, kinds):
    values = {"beta": 2, "eta": 1, "J": 1, "theta": 0, "m0": 1}
    changes = {name: kind(x) for (name, x), kind in zip(values.items(), kinds, strict=True)}
    expected = function(MODEL)
    assert np.isfinite(expected).all()
    assert_allclose(function(MODEL.replace(**changes)), expected, rtol=1e-14)
    half_made = jax.tree.map(lambda x: np.asarray(x, np.float32), MODEL)
    assert_allclose(function(half_made), expected, rtol=1e-14)


@each(EVERYTHING)
def test_bad_models_are_named(function):
    with pytest.raises(ValueError, match="must be"):
        function(jax.tree.map(lambda x: x * np.nan, MODEL))
    with pytest.raises(ValueError, match="theta"):
        function(MODEL.replace(theta=np.zeros(5)))
    with pytest.raises(ValueError, match="m0 has shape"):
        function(MODEL.replace(m0=np.zeros(5)))


@pytest.mark.slow
@each(OVER_TIME | SIMULATE)
def test_steps(function):
    assert function(MODEL, 0).shape == (1,) and np.isfinite(function(MODEL, 0)).all()
    assert_allclose(function(MODEL, np.int32(2)), function(MODEL, 2.0))
    for steps, error in ((-1, ValueError), (2.5, TypeError), (None, TypeError)):
        with pytest.raises(error, match="steps must be"):
            function(MODEL, steps)


@pytest.mark.slow
@each({name: f for name, f in EVERYTHING.items() if name not in ("cavity_fields", "response")})
@pytest.mark.parametrize("beta", [1e6, 1e300])
def test_very_large_beta_is_infinite_beta(function, beta):
    model = MODEL.replace(eta=0.9, J=1.0)
    assert_allclose(
        function(model.replace(beta=beta)), function(model.replace(beta=np.inf)), atol=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [js.Regular(0), js.Degrees([1, 0, 0])], ids=repr)
def test_isolated_nodes_follow_the_field(degrees):
    model, free = MODEL.replace(degrees=degrees, theta=0.2), np.tanh(0.4)
    for name in ("evolve", "evolve, one-way", "evolve, Memory", "correlation"):
        assert_allclose(OVER_TIME[name](model), [1, free, free], atol=1e-12, err_msg=name)
    for name in ("magnetization_map", "stationary", "cavity_fields"):
        assert_allclose(TIMELESS[name](model), free, atol=1e-6, err_msg=name)
    assert not js.critical_point(model.replace(theta=0), "beta").found
    assert js.sample_graph(jax.random.PRNGKey(0), model, 10).num_links == 0


@pytest.mark.slow
@each(DIFFERENTIABLE)
def test_second_derivatives_under_jit_and_vmap(function):
    def total(beta):
        return function(MODEL.replace(beta=beta, eta=0.95, m0=0.5)).sum()

    step = 2e-3
    found = jax.jit(jax.vmap(jax.hessian(total)))(jnp.array([2.2, -1.0]))
    expected = (total(2.2 + step) - 2 * total(2.2) + total(2.2 - step)) / step**2
    assert_allclose(found[0], expected, rtol=1e-3, atol=1e-7)
    assert not np.isfinite(jax.jit(total)(-1.0)).any()


@pytest.mark.slow
@each(DIFFERENTIABLE)
def test_float32_and_accelerators(function):
    model = MODEL.replace(eta=0.95, m0=0.5)
    expected = function(model)
    with jax.enable_x64(False):
        model = model.replace(beta=2.0)
        found = function(model)
        exported = jax.export.export(
            jax.jit(lambda b: function(model.replace(beta=b))), platforms=("cuda", "tpu")
        )
        assert exported(jnp.float32(2)).platforms == ("cuda", "tpu")
    assert found.dtype == np.float32
    assert_allclose(found, expected, atol=1e-4)
