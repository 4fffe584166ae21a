"""Rules that count their inputs, and the models that they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsparse as js
from tests import support

EPIDEMIC = js.Model(
    js.Regular(3), js.PlusMinus(1.0), rule=js.SIS(0.3, 0.2), m0=-0.8, normalize=False
)
KEY = jax.random.key(0)


def infected(model):
    return (1 + js.evolve(model, 1).magnetization[1]) / 2


def test_one_step_of_an_epidemic():
    assert_allclose(infected(EPIDEMIC), 0.1 * 0.8 + 0.9 * (1 - (1 - 0.1 * 0.3) ** 3))
    assert_allclose(infected(EPIDEMIC.replace(m0=-1)), 0, atol=1e-15)


@pytest.mark.slow
def test_the_edges_of_an_epidemic():
    assert_allclose(infected(EPIDEMIC.replace(J=3.0, normalize=True)), infected(EPIDEMIC))
    slope = jax.grad(lambda x: infected(EPIDEMIC.replace(infection=x)))(1.0)
    assert_allclose(slope, 0.9 * 3 * 0.1 * 0.9**2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"normalize": True}, "pass normalize=False"),
        ({"J": 0.5}, r"use PlusMinus\(1.0\)"),
        ({"eta": 0.9}, r"use PlusMinus\(1.0\)"),
        ({"bonds": js.Gaussian(1.0, 0.1)}, r"use PlusMinus\(1.0\)"),
        ({"theta": 0.1}, "theta is not 0"),
        ({"self_coupling": 1.0}, "self_coupling is not 0"),
    ],
)
def test_a_model_that_miscounts_is_refused(changes, message):
    model = EPIDEMIC.replace(changes)
    with pytest.raises(ValueError, match=f"SIS counts its inputs, so .*{message}"):
        js.evolve(model, 1)
    with pytest.raises(ValueError, match="SIS counts its inputs"):
        js.simulate(KEY, model, 1, size=100)
    with pytest.raises(ValueError, match="SIS counts its inputs"):
        jax.vmap(lambda x: infected(model.replace(infection=x)))(jnp.array([0.1]))


def test_a_graph_that_miscounts_is_refused():
    for graph in js.Graph([0], [1], 0.5, 2), js.Graph([0], [1], 1.0, 2, self_couplings=1.0):
        with pytest.raises(ValueError, match="this graph has other couplings"):
            js.simulate(KEY, EPIDEMIC, 1, graph=graph)
        with pytest.raises(ValueError, match="this graph has other couplings"):
            js.evolve(EPIDEMIC, 1, method=js.Sampled(KEY), graph=graph)
    with pytest.raises(ValueError, match="'J' cannot vary"):
        js.sensitivity(EPIDEMIC, 1, "J")


@pytest.mark.slow
def test_traced_values_that_miscount_give_nan():
    def on_graph(J):
        return js.simulate(KEY, EPIDEMIC, 1, graph=js.Graph([0], [1], J, 2)).mean[1]

    for function in (on_graph, lambda J: infected(EPIDEMIC.replace(J=J))):
        assert np.isnan(jax.vmap(function)(jnp.array([1.0, 0.5]))).tolist() == [False, True]


def test_a_users_rule_of_the_same_name_is_kept_apart(tmp_path):
    js.save(tmp_path / "both.npz", [js.SIS(0.3, 0.2), support.SIS(0.1, 0.4)])
    built_in, own = js.load(tmp_path / "both.npz", rules=[support.SIS])
    assert type(built_in) is js.SIS and type(own) is support.SIS and own.recovery == 0.4
