import pickle

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxsparse as js
from jaxsparse.graphs.graph import reverse_links

LINKS = {("a", "b"): 2.0, ("b", "a"): -0.5, ("b", "c"): 1.0}


def example():
    return js.Graph([0, 1, 1], [1, 0, 2], [2, -0.5, 1], 4, labels=["a", "b", "c", "d"])


def links_of(graph):
    ends = zip(graph.sources.tolist(), graph.targets.tolist(), strict=True)
    names = [(graph.labels[source], graph.labels[target]) for source, target in ends]
    return dict(zip(names, graph.couplings.tolist(), strict=True))


def test_a_graph_reports_its_structure():
    graph = example()
    assert [leaf.dtype for leaf in jax.tree.leaves(graph)] == [np.int32, np.int32, np.float64]
    assert graph.in_degrees.tolist() == [1, 1, 1, 0]
    assert graph.out_degrees.tolist() == [1, 2, 0, 0]
    assert graph.reciprocity == 2 / 3
    assert reverse_links(graph).tolist() == [1, 0, -1]
    assert "size=4" in repr(graph)
    assert links_of(pickle.loads(pickle.dumps(graph))) == LINKS
    with pytest.raises(AttributeError):
        graph.size = 5


def test_a_graph_may_have_no_links():
    graph = js.Graph([], [], [], 3)
    assert (graph.num_links, graph.reciprocity, graph.labels) == (0, 0, range(3))
    assert js.Model.from_graph(graph, beta=1).degrees.pmf().tolist() == [1]
    assert js.Graph.from_scipy(graph.to_scipy()).size == 3
    assert js.Graph.from_networkx(graph.to_networkx()).size == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [3], [1], 3), "targets must be whole numbers from 0 to size - 1 = 2, got 3"),
        (([-1], [0], [1], 3), "sources must be"),
        (([2**32], [1], [1], 3), "sources must be"),
        (([0.5], [1], [1], 3), "got 0.5"),
        ((["a"], ["b"], [1], 3), "names go in labels"),
        (([[0]], [[1]], [1], 3), "1-d"),
        (([0, 1], [1], [1], 3), "one entry per link"),
        (([0], [1], [1, 2], 3), "one entry per link"),
        (([0], [1], [np.nan], 3), "couplings must be finite"),
        (([1], [1], [1], 3), "self-link"),
        (([0, 0], [1, 1], 1, 3), "repeated link.*0 -> 1"),
        (([], [], [], 0), "size"),
        (([0], [1], 1, 2, ["a"]), "one name for each"),
        (([0], [1], 1, 2, ["a", "a"]), "distinct"),
        (([0], [1], 1, 2, [[1], [2]]), "hashable"),
    ],
)
def test_bad_graphs_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.Graph(*arguments)


def test_graphs_of_one_shape_share_a_compilation():
    traces = []
    total = jax.jit(lambda graph: traces.append(1) or graph.couplings.sum())
    model = js.Model(js.Regular(3), js.PlusMinus(0.0), beta=1, epsilon=0.5)
    for seed in range(3):
        total(js.sample_graph(jax.random.key(seed), model, 20))
    total(example()), total(example())
    assert len(traces) == 2


def test_traced_graphs_are_differentiable_and_poisoned_when_invalid():
    slope = jax.grad(lambda x: js.Graph([0, 1], [1, 0], x, 2).couplings.sum())(1.0)
    assert slope == 2
    build = jax.jit(lambda sources: js.Graph(sources, jnp.array([1, 1]), 1.0, 3).couplings)
    assert build(jnp.array([0, 2])).tolist() == [1, 1]
    for sources in ([0, 0], [0, 1], [0, 3]):
        assert np.isnan(build(jnp.array(sources))).all()


def test_networkx_edges_run_into_their_targets():
    g = example().to_networkx()
    assert {(u, v): w for u, v, w in g.edges(data="weight")} == LINKS
    back = js.Graph.from_networkx(g)
    assert (links_of(back), back.labels) == (LINKS, ("a", "b", "c", "d"))


def test_undirected_and_parallel_networkx_edges():
    g = nx.MultiGraph([((0, 0), "x"), ("x", (0, 0)), ("x", "x")])
    with pytest.warns(UserWarning, match="dropped 1 self-link.*summed 1 repeated"):
        graph = js.Graph.from_networkx(g)
    assert links_of(graph) == {((0, 0), "x"): 2, ("x", (0, 0)): 2}


def test_networkx_attributes_are_not_ignored_in_silence():
    g = nx.DiGraph([(0, 1, {"sign": -1, "kind": "gap"})])
    assert js.Graph.from_networkx(g, weight="sign").couplings.tolist() == [-1]
    assert js.Graph.from_networkx(g, weight=None).couplings.tolist() == [1]
    with pytest.warns(UserWarning, match="no 'weight'.*sign"):
        js.Graph.from_networkx(g)
    with pytest.raises(ValueError, match="finite number, got 'gap'"):
        js.Graph.from_networkx(g, weight="kind")


def test_matrix_conventions():
    graph = example()
    matrix = graph.to_scipy()
    assert (matrix != nx.to_scipy_sparse_array(graph.to_networkx())).nnz == 0
    spins = np.array([1.0, -1.0, 1.0, 1.0])
    assert (graph.to_scipy(rows="targets") @ spins).tolist() == [0.5, 2, -1, 0]
    for form in (matrix, matrix.toarray(), scipy.sparse.csc_matrix(matrix), matrix.todok()):
        assert links_of(js.Graph.from_scipy(form, labels=graph.labels)) == LINKS
    assert links_of(js.Graph.from_scipy(matrix.T, rows="targets", labels=graph.labels)) == LINKS


@pytest.mark.parametrize(
    ("matrix", "message"),
    [(np.ones((2, 3)), "square"), ([[0, np.nan], [0, 0]], "finite"), ([[1j]], "real numbers")],
)
def test_bad_matrices_are_refused(matrix, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.Graph.from_scipy(matrix)


def test_the_ensemble_of_a_graph():
    model = js.Model.from_graph(example(), beta=2, m0=0.5, normalize=False)
    assert model.degrees.pmf().tolist() == [0.25, 0.75]
    assert model.bonds.values.tolist() == [-0.5, 1, 2]
    np.testing.assert_allclose(model.bonds.probabilities, 1 / 3)
    assert (model.epsilon, model.beta, model.m0, model.normalize) == (2 / 3, 2, 0.5, False)

    signed = js.Model.from_graph(js.Graph([0, 1, 2, 3], [1, 2, 3, 0], [2, 2, 2, -2], 4), beta=1)
    assert (signed.bonds.eta, signed.bonds.J) == (0.5, 2)
    assert type(signed.epsilon) is int, "a graph without two-way links gets the closed forms"
    with pytest.raises(TypeError, match="jaxsparse.Graph"):
        js.Model.from_graph(nx.path_graph(3), beta=1)


def test_self_couplings_are_a_leaf_only_when_given(tmp_path):
    assert example().self_couplings is None
    matrix = np.array([[3, 2, 0], [0, 0, 1], [0, 0, -0.5]])
    graph = js.Graph.from_scipy(matrix, labels=list("abc"), self_links="keep")
    assert (graph.num_links, graph.in_degrees.tolist()) == (2, [0, 1, 1])
    assert len(jax.tree.leaves(graph)) == 4 and "self_couplings" in repr(graph)
    assert graph.to_scipy().toarray().tolist() == matrix.tolist()
    js.save(tmp_path / "graph", graph)
    back = js.Graph.from_networkx(graph.to_networkx(), self_links="keep")
    for copy in (graph, back, js.load(tmp_path / "graph")):
        assert copy.self_couplings.tolist() == [3, 0, -0.5]
    once = js.Graph.from_networkx(nx.Graph([(0, 0), (0, 1)]), self_links="keep")
    assert once.self_couplings.tolist() == [1, 0]
    assert jax.grad(lambda x: js.Graph([0], [1], 1, 3, None, x).self_couplings.sum())(1.0) == 3
    with pytest.raises(ValueError, match="one value for each of 3"):
        js.Graph([0], [1], 1, 3, self_couplings=[1, 2])


def test_masked_entries_are_not_links():
    matrix = np.ma.masked_invalid([[np.nan, 2], [7, 0]])
    matrix[1, 0] = np.ma.masked
    for form in (matrix, list(matrix)):
        assert links_of(js.Graph.from_scipy(form)) == {(0, 1): 2}
    sources, couplings = np.ma.masked_less([0, -1, 1], 0), np.ma.masked_greater([2, 3, 9], 5)
    graph = js.Graph(sources, [1, 0, 0], couplings, 2, None, np.ma.masked_equal([4, 9], 9))
    assert (links_of(graph), graph.self_couplings.tolist()) == ({(0, 1): 2}, [4, 0])
    assert links_of(js.Graph(sources, [1, 0, 0], 1, 2)) == {(0, 1): 1, (1, 0): 1}
    assert js.Graph.from_networkx(nx.DiGraph([(0, 1, {"weight": np.ma.masked})])).num_links == 0


def test_series_are_matched_by_label():
    names = list("abcd")
    table = pd.DataFrame({"s": [0, 1, 1], "t": [1, 0, 2], "j": [2, -0.5, 1]}).sort_values("j")
    own = pd.Series({"d": 4, "a": 1, "c": 3, "b": 2})
    graph = js.Graph(table.s, table.t.sort_index(), table.j[::-1], 4, names, own)
    assert (links_of(graph), graph.self_couplings.tolist()) == (LINKS, [1, 2, 3, 4])
    assert links_of(js.Graph([0, 1, 1], [1, 0, 2], pd.Series(LINKS)[::-1], 4, names)) == LINKS
    for message, arguments in {
        "couplings.sort_index": ([0, 1, 1], [1, 0, 2], table.j, 4),
        "couplings.to_numpy": (table.s, table.t, table.j.set_axis([5, 6, 7]), 4),
        "labels.sort_index": ([0], [1], 1, 4, pd.Series(names)[::-1]),
        "'d' is not in both": ([0], [1], 1, 4, names, own[1:]),
    }.items():
        with pytest.raises(ValueError, match=message):
            js.Graph(*arguments)


def test_the_axes_of_a_frame_are_matched_by_label():
    frame = nx.to_pandas_adjacency(example().to_networkx())
    shuffled = frame.loc[list("cabd"), list("dbca")]
    for form in (shuffled, shuffled.astype("Float64"), frame.reset_index(drop=True)):
        assert links_of(js.Graph.from_scipy(form)) == LINKS
    graph = js.Graph.from_scipy(shuffled, labels=list("abcd"))
    assert (links_of(graph), graph.labels) == (LINKS, tuple("abcd"))
    numbered = pd.DataFrame([[5, 0], [0, 0]], columns=["1", "0"])
    assert links_of(js.Graph.from_scipy(numbered)) == {(0, 1): 5}
    assert links_of(js.Graph.from_scipy(numbered, labels=["x", "y"])) == {("x", "y"): 5}
    with pytest.raises(ValueError, match="same names"):
        js.Graph.from_scipy(frame.rename(columns={"a": "z"}))
