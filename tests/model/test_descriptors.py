"""No code goes by a parameter's name: the bond law of CONTRIBUTING.md, and the same renamed."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxsparse as js
from jaxsparse.model import bonds

PAGE = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()
(SOURCE,) = re.findall(r"```py\n(class NoisySigns.*?)```", PAGE, flags=re.DOTALL)


def model_with(name, **options):
    scope = vars(bonds) | {"jnp": jnp}
    exec(re.sub(r"\beta\b", name, SOURCE), scope)
    return js.Model(js.Regular(3), scope["NoisySigns"](0.9, 0.2), beta=2.5, m0=0.5, **options)


def sampled(name):
    method = js.Sampled(jax.random.key(0), size=5_000, graphs=4)
    return js.sensitivity(model_with(name), 2, name, method=method).value[-1]


def exact(name):
    return js.sensitivity(model_with(name), 2, name).value[-1]


def equilibrium(name):
    """So cold that the grid resolves derivatives in a probability, but not in a coupling."""
    model = model_with(name, epsilon=1).replace(beta=40.0, std=0.0)
    return jax.grad(lambda x: js.stationary(model.replace({name: x})).magnetization)(0.95)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [exact, sampled, equilibrium])
def test_a_renamed_parameter_has_the_same_derivative(derivative):
    expected = derivative("eta")
    assert expected > 0.1
    assert_allclose(derivative("bias"), expected, rtol=1e-12)


def test_a_rule_may_use_everyday_words_for_its_fields():
    words = "mean probability valid trusted arguments replace descriptors role resolution".split()  # noqa: SIM905
    members = {"__annotations__": dict.fromkeys(words, float), "up": lambda self, *_: self.mean}
    rule = type("Wordy", (js.Rule,), members)(*[0.25] * len(words))
    model = js.Model(js.Regular(1), js.PlusMinus(1.0), rule=rule).replace(mean=0.75, resolution=2)
    assert_allclose(js.evolve(model, 1).magnetization[1], 0.5)
