"""An error recommends only methods that work, and new kinds plug in at one place."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsparse as js
from jaxsparse.model import parameters
from jaxsparse.model.bonds import WeightedLaw
from tests.support import finite_difference
from tests.theory import equations

WEIGHTED = js.Graph([0, 1, 1, 2, 2, 3], [1, 0, 2, 0, 3, 1], [1, 1, 2, 1, 1, 3], 4)
MIXED = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=1.0, epsilon=0.5, m0=0.4)

# A question that is refused, and whether Memory can answer it.
QUESTIONS = {
    "mixed symmetry": (lambda **how: js.stationary(MIXED, **how), True),
    "weighted": (lambda **how: js.stationary(js.Model.from_graph(WEIGHTED, beta=1), **how), False),
    "long and Gaussian": (
        lambda **how: js.evolve(MIXED.replace(bonds=js.Gaussian(1, 1)), 40, **how),
        False,
    ),
    "a graph": (lambda **how: js.evolve(MIXED, 3, graph=WEIGHTED, **how), True),
    "a rate on a graph": (
        lambda **how: js.evolve(MIXED.replace(rate=0.5), 3, graph=WEIGHTED, **how),
        False,
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_an_error_names_memory_only_where_it_holds(name):
    ask, memory_holds = QUESTIONS[name]
    with pytest.raises(ValueError, match=r"jaxsparse\.Sampled") as error:
        ask()
    assert ("jaxsparse.Memory" in str(error.value)) == memory_holds
    if not memory_holds:
        with pytest.raises(ValueError, match=r"Memory.*jaxsparse\.Sampled"):
            ask(method=js.Memory(1))


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_the_named_methods_answer(name):
    ask, memory_holds = QUESTIONS[name]
    sampled = js.Sampled(jax.random.key(0), size=2000, graphs=2)
    for method in [sampled, js.Memory(1)][: 1 + memory_holds]:
        assert (abs(ask(method=method).magnetization) <= 1).all()


def test_sensitivity_is_the_derivative_of_the_equations():
    def independent(epsilon):
        return equations.path_laws(MIXED.replace(epsilon=epsilon), 2)[0] @ equations.all_paths(3)

    found = js.sensitivity(MIXED.replace(epsilon=0), 2, "epsilon")
    assert_allclose(found.value, finite_difference(independent, 0.0, side=1), atol=1e-8)
    assert found.stderr is None and found.value[2] > 0.01
    with pytest.raises(ValueError, match="'c' is a whole number"):
        js.sensitivity(MIXED, 2, "c")


@pytest.mark.slow
def test_the_contributors_bond_law_works_everywhere():
    page = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()
    names = {"WeightedLaw": WeightedLaw, "Array": jax.Array, "jnp": jnp} | vars(parameters)
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], names)
    model = MIXED.replace(degrees=js.Regular(2), bonds=names["NoisySigns"](0.6, 0.3))

    x, weights = np.polynomial.hermite_e.hermegauss(12)
    shares = np.outer([0.2, 0.8], weights / weights.sum()).ravel()
    atoms = model.replace(bonds=js.Discrete(np.add.outer([-1, 1], 0.3 * x).ravel(), shares))
    expected = equations.path_laws(atoms, 2)[0] @ equations.all_paths(3)
    assert_allclose(js.evolve(model, 2).magnetization, expected, atol=1e-7)
    assert_allclose(js.magnetization_map(0.4, model.replace(epsilon=0)), expected[1], atol=1e-9)

    beta = js.critical_point(model.replace(c=5, epsilon=1), "beta").value
    assert_allclose(4 * shares @ np.tanh(beta * atoms.bonds.values / 5), 1, atol=1e-7)
    couplings = js.sample_graph(jax.random.key(0), model.replace(epsilon=0), 10_000).couplings
    assert abs(couplings.mean() - 0.6) < 4 * np.sqrt((1 - 0.6**2 + 0.3**2) / couplings.size)
