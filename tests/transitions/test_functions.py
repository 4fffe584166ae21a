"""A function from one number to a model, in place of a model and a name."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsparse as js

REGULAR = js.Model(js.Regular(3), js.PlusMinus(0.9), beta=3.0)
SYMMETRIC = REGULAR.replace(epsilon=1)


def critical_temperature(eta, J=1.0):
    """At epsilon = 1, where 2 eta tanh(J / 3 T) = 1."""
    return J / (3 * jnp.arctanh(1 / (2 * eta)))


def test_derivatives_reach_what_a_function_closes_over():
    def temperature(J, eta):
        def heated(T):
            return SYMMETRIC.replace(beta=J / T, eta=eta)

        return js.critical_point(heated, bracket=(3.0, 0.1)).value

    found = jax.value_and_grad(temperature, (0, 1))(1.5, 0.9)
    value, (in_eta, in_J) = jax.value_and_grad(critical_temperature, (0, 1))(0.9, 1.5)
    np.testing.assert_allclose(jax.tree.leaves(found), [value, in_J, in_eta], rtol=1e-10)


def test_a_function_under_jit_and_vmap():
    def degree(beta):
        def denser(x):
            law = js.Poisson(2 * x)
            return js.Model(law, js.PlusMinus(1.0), beta=beta, epsilon=1, normalize=False)

        return 2 * js.critical_point(denser, bracket=(0.5, 60.0)).value

    betas = np.array([0.01, 0.1])
    np.testing.assert_allclose(jax.jit(jax.vmap(degree))(betas), 1 / np.tanh(betas), rtol=1e-9)


def test_a_function_is_read_afresh_at_each_call():
    def heated(T):
        return SYMMETRIC.replace(beta=J / T)

    for J in (1.0, 1 + 1e-9, jnp.array(2.0), jnp.array(3.0)):
        point = js.critical_point(heated, bracket=(0.1, 3.0))
        np.testing.assert_allclose(point.value, critical_temperature(0.9, J), rtol=1e-12)
    assert point.parameter == "T"


@pytest.mark.slow
def test_a_function_on_a_grid_and_past_the_first_poisson_table():
    def denser(x):
        return js.Model(js.Poisson(x**2), js.PlusMinus(1.0), beta=1.0, epsilon=1, normalize=False)

    betas = np.array([0.01, 0.1])
    line = js.phase_boundary(denser, along={"beta": betas}, bracket=(1.0, 12.0))
    np.testing.assert_allclose(line.value, np.tanh(betas) ** -0.5, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (REGULAR.replace(epsilon=0.5), {"method": js.Memory(1)}),
        (REGULAR.replace(eta=0.0), {"transition": "chaotic"}),
        (SYMMETRIC.replace(eta=0.0, theta=0.05), {"transition": "replica_symmetry"}),
    ],
)
def test_a_function_agrees_with_a_name(model, options):
    def scaled(unit):
        return js.critical_point(
            lambda x: model.replace(beta=unit * x), bracket=(0.5, 4), **options
        )

    named = js.critical_point(model, "beta", bracket=(1, 8), **options)
    assert named.found
    value, slope = jax.jvp(lambda unit: scaled(unit).value, (2.0,), (1.0,))
    np.testing.assert_allclose([value, slope], [named.value / 2, -named.value / 4], rtol=1e-4)


def test_bad_functions():
    def heated(T):
        return SYMMETRIC.replace(beta=1 / T)

    for arguments, options, message in [
        ((heated,), {}, "needs bracket"),
        ((heated, "beta"), {"bracket": (1, 2)}, "takes the place"),
        ((heated,), {"bracket": (1, 1)}, "different ends"),
        ((heated,), {"bracket": (1, np.inf)}, "finite"),
        ((heated,), {"bracket": (1, -1)}, "beta must be"),
        ((REGULAR,), {}, "name the parameter"),
        ((lambda x: x,), {"bracket": (1, 2)}, "returns"),
        ((lambda x: REGULAR,), {"bracket": (1, 2)}, "does not depend"),
        ((lambda x: REGULAR.replace(beta=math.exp(x)),), {"bracket": (0, 2)}, "jax.numpy"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            js.critical_point(*arguments, **options)
    with pytest.raises(ValueError, match="searched for"):
        js.phase_boundary(heated, along={"beta": [1.0]}, bracket=(1, 2))
    assert js.critical_point(lambda x: heated(x).replace(theta=x), bracket=(0, 2)).status == "field"
