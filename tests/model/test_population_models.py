"""Models with populations: their parameters, their description and their errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsparse as js
from jaxsparse.model import on_graph
from jaxsparse.model.bonds import quantile_coupling
from jaxsparse.model.checking import is_valid
from jaxsparse.model.ensemble import describe
from jaxsparse.model.tables import with_room_for
from jaxsparse.model.varying import parameter_named
from tests.theory.typed_equations import same_quantile

UP, DOWN = js.PlusMinus(1.0), js.PlusMinus(-1.0, J=2.0)
E = js.Population(0.8, js.Poisson(6.0), {"E": (0.7, UP), "I": (0.3, DOWN)}, m0=0.4)
INHIBITORY = js.Population(0.2, js.Regular(4), {"E": (1.0, UP)}, theta=-0.2)
MODEL = js.Model.from_populations({"I": INHIBITORY, "E": E}, beta=0.9, epsilon=0.5)


def test_every_leaf_has_a_name_and_the_order_survives_jax():
    assert len(MODEL.parameters) == len(jax.tree.leaves(MODEL))
    assert list(jax.tree.map(lambda x: x, MODEL).populations) == ["I", "E"]
    changed = MODEL.replace({"I.theta": 0.1, "E.c": 30.0, "I->E.J": 3.0, "I.m0": 1}, beta=2.0)
    found = changed.parameters
    expected = {"I.theta": 0.1, "E.c": 30, "I->E.J": 3, "I.m0": 1, "beta": 2, "E->E.J": 1}
    assert {name: found[name] for name in expected} == expected
    assert "'I': (0.3, PlusMinus(eta=-1, J=2))" in repr(MODEL)


def test_other_shares_make_room():
    three = {
        name: js.Population(x, js.Regular(0), {})
        for name, x in zip("abc", [0.5, 0.1, 0.4], strict=True)
    }
    model = js.Model.from_populations(three, beta=1.0)
    assert_allclose(describe(model.replace({"a.share": 0.75})).shares, [0.75, 0.05, 0.2])
    emptied = model.replace({"a.share": 1.0}).replace({"a.share": 0.5})
    assert_allclose(describe(emptied).shares, [0.5, 0.25, 0.25])
    slopes = jax.jacfwd(lambda x: describe(model.replace({"a.share": x})).shares)(0.5)
    assert_allclose(slopes, [1, -0.2, -0.8])
    valid = jax.vmap(lambda x: is_valid(model.replace({"a.share": x, "b.share": 0.3})))
    assert valid(jnp.array([0.7, 0.71, -0.1])).tolist() == [True, False, False]


def test_the_description_counts_two_way_links():
    ensemble = describe(MODEL)
    assert_allclose(ensemble.mean_degree, 5.6)
    assert_allclose(ensemble.input_shares, [[0, 1], [0.3, 0.7]])
    # I has 0.8 links from E for each node of the graph, and sends 1.44 back.
    assert_allclose(ensemble.two_way_shares, 0.5 * np.array([[0, 1], [0.8 / 4.8, 0.7]]))
    assert_allclose(ensemble.theta, [-0.2, 0])
    assert_allclose(ensemble.m0, [0, 0.4])


def laws():
    weights = st.lists(st.integers(0, 3), min_size=1, max_size=4).filter(any)
    return weights.map(lambda x: js.Discrete(np.cos(np.arange(len(x)) * 2), np.divide(x, sum(x))))


@given(laws(), laws())
def test_two_bonds_are_one_quantile(first, second):
    expected = np.zeros((first.values.size, second.values.size))
    for J, back, probability in same_quantile(first, second):
        expected[first.values.tolist().index(J), second.values.tolist().index(back)] += probability
    assert_allclose(
        jax.jit(quantile_coupling)(*first.atoms(), *second.atoms()), expected, atol=1e-14
    )


def test_equal_laws_share_one_bond():
    law = js.Discrete([2, -1, 1], [0.2, 0.3, 0.5])
    for kind in describe(MODEL.with_laws(bonds=lambda _: law)).kinds:
        own, back = kind.atom_pairs()
        assert own.tolist() == back.tolist() == [0, 1, 2]
        assert_allclose(kind.pair_probabilities(own, back), law.probabilities)


def test_a_parameter_knows_its_role_and_its_table():
    roles = {"I->E.J": "coupling", "I->E.eta": "bias", "E.share": "share", "I.theta": "field"}
    assert {name: parameter_named(MODEL, name).role for name in roles} == roles
    roomy = with_room_for(MODEL, {"E.c": [1.0, 40.0], "beta": [1e6]})
    assert parameter_named(MODEL, "E.c").reachable_domain.high < 40
    assert parameter_named(roomy, "E.c").reachable_domain.high > 40
    assert roomy.parameters["E.c"] == 6


def test_on_a_given_graph_populations_are_fields_and_starts():
    graph = js.Graph([0, 1], [1, 2], 1.0, 3)
    plain = on_graph.per_node(MODEL.replace(theta=[1.0, 2.0]), graph.with_populations(list("EIE")))
    assert_allclose(plain.theta, [[1, 0.8, 1], [2, 1.8, 2]])
    assert_allclose(plain.m0, [0.4, 0, 0.4])
    assert_allclose(plain.degrees.mean_degree, 5.6)
    with pytest.raises(ValueError, match="'I' has a theta or an m0 of its own.*with_populations"):
        on_graph.per_node(MODEL, graph)

    def field(theta, common):
        changes = {"I.theta": theta, "E.m0": None, "theta": common}
        return on_graph.per_node(MODEL.replace(changes), graph).theta

    assert field(0.0, 0.3) == 0.3 and np.isnan(jax.jit(field)(0.1, 0.3))
    in_own, in_common = jax.grad(field, (0, 1))(0.0, 0.3)
    assert np.isnan(in_own) and in_common == 1


def build(**populations):
    return js.Model.from_populations(populations, beta=1.0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: build(), ValueError, "empty"),
        (lambda: build(E=E, I=E), ValueError, "populations must sum to 1, got a sum of 1.6"),
        (lambda: build(E=E, J=INHIBITORY), ValueError, "'E' has inputs from the unknown .* 'I'"),
        (lambda: build(E=3), TypeError, "must be a jaxsparse.Population"),
        (lambda: build(**{"a->b": E}), ValueError, "name must not"),
        (lambda: js.Population(1, js.Regular(2), {"E": (0.9, UP)}), ValueError, "sum of 0.9"),
        (lambda: js.Population(1, js.Regular(2), {"E": UP}), TypeError, "a pair"),
        (lambda: js.Population(1, js.Regular(2), {"E": (1, 2.0)}), TypeError, "bonds from 'E'"),
        (lambda: js.Population(1, js.Regular(2), {}), ValueError, "inputs is empty"),
        (lambda: MODEL.replace({"E.share": 0.5, "I.share": 0.6}), ValueError, "sum of 1.1"),
        (lambda: MODEL.replace({"E->I.share": 0.5}), ValueError, "inputs of 'I' must sum to 1"),
        (lambda: MODEL.replace({"I->I.J": 1}), ValueError, "unknown parameter .* I->E.J"),
        (lambda: MODEL.replace(eta=1), ValueError, "unknown parameter 'eta'"),
        (lambda: MODEL.replace(bonds=UP), ValueError, "laws for each population"),
        (lambda: js.sensitivity(MODEL, 1, "I.c"), ValueError, "whole number in Regular"),
        (lambda: js.evolve(MODEL.replace({"I.theta": [1, 2]}), 3), ValueError, "I.theta has shape"),
        (lambda: MODEL.degrees.pmf(), ValueError, "the model has populations"),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
