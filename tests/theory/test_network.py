import warnings

import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxsparse as js
from jaxsparse.theory.memory import network, packing
from tests.support import finite_difference
from tests.theory import equations
from tests.theory.rules import Crowd

pytestmark = pytest.mark.filterwarnings("ignore::jaxsparse.AccuracyWarning")

PLAIN = js.Model(js.Regular(1), js.PlusMinus(1.0), beta=0.9, m0=0.3, normalize=False)
BRANCHES = [(0, 1), (0, 2), (0, 3), (1, 4), (1, 5), (5, 6)]
HUBS = [(0, leaf) for leaf in range(1, 7)] + [(1, leaf) for leaf in range(7, 10)]


def tree(pairs, size, real, one_way=()):
    """Two-way links, with unrelated couplings in the two directions, except for `one_way` pairs."""
    links = np.array([*pairs, *((j, i) for i, j in pairs if (i, j) not in one_way)])
    couplings = np.random.default_rng(1).normal(0.3, 0.8, len(links))
    return js.Graph(*links.T, couplings if real else 0.7 * np.sign(couplings), size)


def sites(model, steps, graph, depth):
    return js.evolve(model, steps, graph=graph, method=js.Memory(depth)).site_magnetization


@pytest.mark.parametrize(
    ("pairs", "size", "real", "depth"),
    [
        (BRANCHES, 8, False, 1),
        pytest.param(BRANCHES, 8, False, 3, marks=pytest.mark.slow),
        pytest.param(BRANCHES, 8, True, 2, marks=pytest.mark.slow),
        pytest.param([*HUBS, (1, 10)], 11, False, 2, marks=pytest.mark.slow),
        ([(0, leaf) for leaf in range(1, 10)], 10, True, 1),
        pytest.param(HUBS[:6] + [(0, 7)], 8, True, 2, marks=pytest.mark.slow),
    ],
    ids=["signs 1", "signs 3", "real 2", "mixed bucket", "quadrature", "quadrature 2"],
)
def test_trees_are_exact_up_to_twice_the_depth(pairs, size, real, depth):
    graph, steps = tree(pairs, size, real, one_way=[(1, 4)]), 2 * depth
    rng = np.random.default_rng(2)
    theta, m0 = rng.normal(0, 0.3, (steps, size)), rng.uniform(-1, 1, size)
    m0[1] = 1.0
    found = sites(PLAIN.replace(theta=theta, m0=m0), steps, graph, depth)
    assert_allclose(found, equations.chain_means(graph, 0.9, theta, m0, steps), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
def test_zero_temperature_and_normalisation(real):
    graph = tree(BRANCHES, 8, real)
    model = PLAIN.replace(beta=np.inf, theta=0.35, c=2, normalize=True)
    expected = equations.chain_means(graph, np.inf, 0.7, 0.3, 4)
    result = js.evolve(model, 4, graph=graph, method=js.Memory(2))
    assert_allclose(result.site_magnetization, expected, atol=1e-10)
    assert_allclose(result.magnetization, expected.mean(axis=1), atol=1e-10)
    assert not result.exact


@pytest.mark.slow
def test_hub_of_in_degree_400():
    leaves, hub = np.arange(1, 401), np.zeros(400, int)
    graph = js.Graph(np.append(leaves, hub), np.append(hub, leaves), 0.02, 401)
    found = sites(PLAIN, 2, graph, 1)[:, 0]
    ups = np.arange(401)

    def hub_mean(m):
        return scipy.stats.binom.pmf(ups, 400, (1 + m) / 2) @ np.tanh(0.018 * (2 * ups - 400))

    echo = hub_mean(np.tanh(0.018))
    assert_allclose(found, [0.3, hub_mean(0.3), 0.3 * echo], atol=1e-11)


@pytest.mark.slow
def test_a_sampled_ferromagnet_equals_its_ensemble():
    model = js.Model(js.Regular(3), js.PlusMinus(1.0), beta=2.0, epsilon=1, m0=0.1)
    graph = js.sample_graph(jax.random.key(0), model, 50)
    expected = js.evolve(model, 30, method=js.Memory(2)).magnetization
    assert_allclose(sites(model, 30, graph, 2)[:, 7], expected, atol=1e-11)


@pytest.mark.slow
def test_graphs_of_one_ensemble_share_a_program(monkeypatch):
    model = js.Model(js.Poisson(2.0), js.PlusMinus(0.5), beta=2.0, epsilon=0.5, m0=0.4)
    first, *others = (js.sample_graph(jax.random.key(seed), model, 2000) for seed in range(6))
    packing._planner.clear()
    sites(model, 2, first, 1)
    monkeypatch.setattr(network.GraphClosure, "dynamics", None)  # Tracing would now fail.
    for graph in others:
        # One step is exact on any graph: sum over the number of aligned inputs of either sign.
        plus, minus = (
            np.bincount(graph.targets, np.sign(graph.couplings) == s, 2000) for s in (1, -1)
        )
        n = np.arange(20)
        up, down = (scipy.stats.binom.pmf(n[None], k[:, None], 0.7) for k in (plus, minus))
        fields = 2 * (n[None, :, None] - n[None, None, :]) - (plus - minus)[:, None, None]
        expected = np.einsum("ia,ib,iab->i", up, down, np.tanh(1.5 * fields))
        assert_allclose(sites(model.replace(beta=3.0), 2, graph, 1)[1], expected, atol=1e-12)


@pytest.mark.slow
def test_derivatives():
    graph, weights = tree(BRANCHES, 8, real=True), np.cos(np.arange(8))
    start, direction = np.append([0.9, 0.1], np.linspace(-0.5, 0.5, 8)), np.sin(1 + np.arange(10))

    def observable(x):
        model = PLAIN.replace(beta=x[0], theta=x[1], m0=x[2:])
        return sites(model, 4, graph, 1)[-1] @ weights

    expected = finite_difference(lambda h: observable(start + h * direction), 0.0)
    assert_allclose(jax.jit(jax.grad(observable))(start) @ direction, expected, rtol=1e-7)


@pytest.mark.slow
def test_a_graph_without_links():
    found = sites(PLAIN.replace(theta=[[0.1, -0.4]]), 2, js.Graph([], [], [], 2), 2)
    assert_allclose(found[-1], np.tanh([0.09, -0.36]), atol=1e-14)


def test_errors_name_their_cause():
    graph = tree(BRANCHES, 8, real=False)
    with pytest.raises(ValueError, match="method=jaxsparse.Memory"):
        js.evolve(PLAIN, 3, graph=graph)
    with pytest.raises(ValueError, match="needs 8 for this graph"):
        sites(PLAIN.replace(m0=np.zeros(5)), 3, graph, 1)
    with pytest.raises(ValueError, match=r"\(1, size\)"):
        sites(PLAIN.replace(theta=np.zeros(8)), 3, graph, 1)
    with pytest.raises(js.TooLargeError, match="fits is depth="):
        sites(PLAIN, 3, graph, 25)


def rule_chain_means(graph, model, steps):
    """m_i(t) from the full Markov chain, for a rule that ignores its own spin."""
    states = equations.all_paths(graph.size)
    fields = float(model.theta) + states @ graph.to_scipy().toarray()
    degrees = np.broadcast_to(graph.in_degrees, fields.shape).astype(float)
    up = np.asarray(model.rule.up(fields * 0, fields, degrees, model.beta))
    matrix = np.where(states[None] > 0, up[:, None], 1 - up[:, None]).prod(axis=2)
    laws = [((1 + states * float(model.m0)) / 2).prod(axis=1)]
    for _ in range(steps):
        laws.append(laws[-1] @ matrix)
    return np.array(laws) @ states


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "real", "depth"),
    [
        (Crowd(0.3), False, 1),
        (Crowd(0.3), False, 2),
        (Crowd(0.3), True, 1),
        (js.MajorityVote(0.1), True, 2),
    ],
)
def test_other_rules_are_exact_on_trees(rule, real, depth):
    graph = tree(BRANCHES, 8, real, one_way=[(1, 4)])
    if real:  # A link of no strength still counts in the degree.
        graph = js.Graph(graph.sources, graph.targets, graph.couplings.at[0].set(0), 8)
    model = PLAIN.replace(rule=rule)
    expected = rule_chain_means(graph, model, 2 * depth)
    assert_allclose(sites(model, 2 * depth, graph, depth), expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[1, 2, 3], [2, 3, 5]], ids=["lattice", "enumerated"])
@given(scale=st.floats(1e-3, 1e3), field=st.integers(-1, 1))
def test_scaling_changes_nothing_at_zero_temperature(sizes, scale, field):
    links = tree(BRANCHES, 8, real=False)
    whole = np.resize(sizes, links.num_links) * np.sign(links.couplings)
    whole[np.asarray(links.targets) == 0] = sizes  # These can tie.
    model = PLAIN.replace(beta=np.inf, theta=scale * field * sizes[0])
    exact, scaled = (js.Graph(links.sources, links.targets, x * whole, 8) for x in (1, scale))
    expected = equations.chain_means(exact, np.inf, field * sizes[0], 0.3, 2)
    assert_allclose(sites(model, 2, scaled, 1), expected, atol=1e-12)


@pytest.mark.slow
def test_a_quadrature_that_cannot_follow_beta_says_so_and_its_remedy_works():
    graph = tree([(0, leaf) for leaf in range(1, 10)], 10, real=True)

    def second_step(beta, resolution=None):
        method = js.Memory(1, resolution=resolution)
        model = PLAIN.replace(beta=beta)
        return js.evolve(model, 2, graph=graph, method=method).site_magnetization[-1]

    with pytest.warns(UserWarning, match="Give Memory a resolution"):
        assert np.isnan(jax.jit(second_step)(40.0)).all()
    with warnings.catch_warnings(action="error"):
        found = jax.jit(second_step, static_argnums=1)(40.0, 8)
    assert_allclose(found, equations.chain_means(graph, 40.0, 0, 0.3, 2)[-1], atol=1e-9)
