"""Graphs of several populations: drawn from an ensemble, and described by one."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxsparse as js
from jaxsparse.graphs.coupled import coupled_graphs
from jaxsparse.graphs.graph import reverse_links

KEY = jax.random.key(0)
UP = js.PlusMinus(1.0)
MIXED = js.Discrete([1.0, -2.0], [0.4, 0.6])
MODEL = js.Model.from_populations(
    {
        "E": js.Population(0.8, js.Poisson(6.0), {"E": (0.7, UP), "I": (0.3, MIXED)}),
        "I": js.Population(0.2, js.Regular(4), {"E": (1.0, js.PlusMinus(0.5, J=3.0))}),
    },
    beta=1.0,
    epsilon=0.5,
)


def kinds(graph):
    """2 * target's population + source's, for each link."""
    return np.asarray(2 * graph.membership[graph.targets] + graph.membership[graph.sources])


@pytest.mark.parametrize("epsilon", [0, 0.5, 1])
def test_links_of_each_kind(epsilon):
    size = 20_000
    graph = js.sample_graph(KEY, MODEL.replace(epsilon=epsilon), size)
    assert graph.populations.tolist() == ["E"] * 16_000 + ["I"] * 4_000
    assert (np.asarray(graph.in_degrees)[16_000:] == 4).all()
    assert_allclose(np.bincount(kinds(graph)) / size, [3.36, 1.44, 0.8], atol=1e-3)
    # Chance alone makes about c^2 = 30 links two-way.
    two_way = np.bincount(kinds(graph)[reverse_links(graph) >= 0], minlength=3)
    assert_allclose(two_way / size, epsilon * np.array([3.36, 0.8, 0.8]), atol=2e-3)


def test_inputs_pick_their_populations_independently():
    graph = js.sample_graph(KEY, MODEL.replace({"E.degrees": js.Regular(5)}), 20_000)
    from_I = np.bincount(np.asarray(graph.targets)[kinds(graph) == 1], minlength=16_000)
    expected = 16_000 * scipy.stats.binom.pmf(range(6), 5, 0.3)
    assert scipy.stats.chisquare(np.bincount(from_I), expected).pvalue > 1e-3


def test_the_two_bonds_of_a_link_are_one_quantile():
    graph = js.sample_graph(KEY, MODEL, 20_000)
    back, couplings = reverse_links(graph), np.asarray(graph.couplings)
    chosen = (kinds(graph) == 1) & (back >= 0)
    pairs, counts = np.unique(
        [couplings[chosen], couplings[back[chosen]]], axis=1, return_counts=True
    )
    assert pairs.T.tolist() == [[-2, -3], [-2, 3], [1, 3]]
    assert scipy.stats.chisquare(counts, counts.sum() * np.array([0.25, 0.35, 0.4])).pvalue > 1e-3


def test_one_population_gives_the_plain_graph():
    plain = js.Model(js.Poisson(3.0), MIXED, beta=1.0, epsilon=0.4)
    only = js.Population(1.0, plain.degrees, {"all": (1.0, MIXED)})
    named = js.Model.from_populations({"all": only}, beta=1.0, epsilon=0.4)
    expected, found = (js.sample_graph(KEY, model, 300) for model in (plain, named))
    assert expected.populations is None and found.population_names == ("all",)
    assert (expected.to_scipy() != found.to_scipy()).nnz == 0


@given(st.integers(0, 10**6), st.integers(40, 90), st.sampled_from([0, 0.3, 1]))
def test_small_graphs_are_simple_and_keep_their_degrees(seed, size, epsilon):
    model = MODEL.replace({"E.degrees": js.Regular(5)}, epsilon=epsilon)
    graph = js.sample_graph(jax.random.key(seed), model, size)  # Graph refuses repeated links.
    assert_array_equal(graph.in_degrees, np.where(graph.populations == "E", 5, 4))
    assert 3 not in kinds(graph)


def clique(epsilon):
    """A population of 1% whose nodes take six inputs from each other."""
    return js.Model.from_populations(
        {
            "few": js.Population(0.01, js.Regular(6), {"few": (1.0, UP)}),
            "rest": js.Population(0.99, js.Regular(0), {}),
        },
        beta=1.0,
        epsilon=epsilon,
    )


def test_links_that_no_graph_can_hold():
    with pytest.raises(ValueError, match="no graph of size=400 .* two-way inputs found no partner"):
        js.sample_graph(KEY, clique(1), 400)
    with pytest.raises(ValueError, match="no graph of size=400 .* no free node"):
        js.sample_graph(KEY, clique(0), 400)
    with pytest.raises(ValueError, match="'I': its share of 0 gives it no node"):
        js.sample_graph(KEY, MODEL.replace({"I.share": 0.0}), 400)
    with warnings.catch_warnings(action="error"):
        assert js.sample_graph(KEY, clique(1), 700).reciprocity == 1  # Just room: a full clique.


def test_coupled_graphs_differ_only_where_they_must():
    models = [MODEL, MODEL.replace(epsilon=0.45), MODEL.replace({"E->I.eta": 0.4})]
    first, fewer, other = coupled_graphs(KEY, models, 10_000)
    assert_array_equal(first.in_degrees, fewer.in_degrees)
    assert_array_equal(np.bincount(kinds(first)), np.bincount(kinds(fewer)))
    assert_allclose(first.reciprocity - fewer.reciprocity, 0.05 * 4.96 / 5.6, rtol=0.03)
    changed = np.asarray(first.couplings != other.couplings)
    assert set(kinds(first)[changed]) == {2}
    assert_allclose(changed.sum(), 0.05 * 8_000, rtol=0.1)


def test_a_graph_gives_back_its_ensemble():
    graph = js.sample_graph(KEY, MODEL, 20_000)
    found = js.Model.from_graph(graph, beta=1.0, populations=graph.populations).parameters
    for name in ("E.share", "I->E.share", "E->I.share", "E->I.J", "epsilon"):
        assert_allclose(found[name], MODEL.parameters[name], atol=1e-3)
    assert_allclose(found["E->I.eta"], 0.5, atol=4 / np.sqrt(16_000))
    assert "I->I.share" not in found


def test_classes_by_degree_and_by_label():
    graph = js.Graph([0, 0, 0, 0, 1], [1, 2, 3, 4, 0], 1.0, 6, labels=list("abcdef"))
    classed = graph.with_populations("degrees").populations.tolist()
    assert classed == ["in1-3_out4-15", "in1-3_out1-3", *["in1-3_out0"] * 3, "in0_out0"]
    series = pd.Series([10, 2, 2, 2, 2, 2], index=list("fedcba"))
    model = js.Model.from_graph(graph, beta=1.0, populations=series)
    assert list(model.populations) == ["2", "10"] and model.populations["10"].inputs == {}
    assert_allclose(model.epsilon, 0.4)
    for bad, message in [("degree", "degrees"), ([1, 2], "each of 6 nodes"), ([None] * 6, "None")]:
        with pytest.raises(ValueError, match=message):
            js.Model.from_graph(graph, beta=1.0, populations=bad)
