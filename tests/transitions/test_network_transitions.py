"""The stationary state and the transition of a given graph."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxsparse as js
from tests.support import finite_difference

pytestmark = pytest.mark.filterwarnings("ignore::jaxsparse.AccuracyWarning")

PLAIN = js.Model(js.Regular(1), js.PlusMinus(1.0), beta=0.9, m0=0.3, normalize=False)
SIZE = 12


def symmetric(pairs, couplings, size=SIZE):
    i, j = np.array(pairs).T
    return js.Graph(np.r_[i, j], np.r_[j, i], np.tile(np.broadcast_to(couplings, i.shape), 2), size)


def circulant(offsets, couplings, size=SIZE):
    """Node i feeds i + offset, for each offset."""
    sources = np.tile(np.arange(size), len(offsets))
    return js.Graph(sources, (sources + np.repeat(offsets, size)) % size, couplings, size)


def with_couplings(graph, couplings):
    return js.Graph(graph.sources, graph.targets, couplings, graph.size)


RING = [(i, (i + 1) % SIZE) for i in range(SIZE)]
FERROMAGNET = symmetric([*RING, (0, 5), (0, 7), (2, 9), (3, 6), (0, 10)], 1.0)
ONE_WAY = circulant([1, 2, 5], 1.0)


def beta_c(graph, depth=1, model=PLAIN, **options):
    return js.critical_point(model, "beta", graph=graph, method=js.Memory(depth), **options)


def non_backtracking_radius(graph):
    sources, targets = np.asarray(graph.sources), np.asarray(graph.targets)
    follows = (sources[:, None] == targets[None, :]) & (targets[:, None] != sources[None, :])
    return abs(np.linalg.eigvals(follows)).max()


def one_way_eigenvalue(graph, mean_spin):
    """The leading eigenvalue of the responses to one input, with the others as fair coins."""
    sources, targets, couplings = map(np.asarray, (graph.sources, graph.targets, graph.couplings))
    matrix = np.zeros((graph.size, graph.size))
    for node in range(graph.size):
        inputs = targets == node
        spins = np.array(list(itertools.product([-1, 1], repeat=inputs.sum())))
        matrix[node, sources[inputs]] = mean_spin(spins @ couplings[inputs]) @ spins / len(spins)
    return max(np.linalg.eigvals(matrix), key=abs)


def one_way_threshold(graph):
    def excess(beta):
        return abs(one_way_eigenvalue(graph, lambda h: np.tanh(beta * h))) - 1

    return scipy.optimize.brentq(excess, 1e-3, 20, xtol=1e-14)


def belief_propagation(graph, beta, theta):
    sources, targets, couplings = map(np.asarray, (graph.sources, graph.targets, graph.couplings))
    messages = np.ones(graph.num_links)
    for _ in range(2000):
        fields = beta * theta + np.bincount(targets, messages, graph.size)
        cavity = fields[sources] - np.roll(messages, graph.num_links // 2)
        messages = np.arctanh(np.tanh(beta * couplings) * np.tanh(cavity))
    return np.tanh(fields)


def with_hub(rng):
    """One-way links with real couplings, and a node with too many of them to enumerate."""
    links = {(i, (i + step) % 16) for i in range(16) for step in (1, 2, 5)}
    links |= {(i, 0) for i in (3, 4, 6, 7, 8, 9, 10)}
    return js.Graph(*np.array(sorted(links)).T, rng.uniform(0.5, 1.5, len(links)), 16)


def test_a_symmetric_ferromagnet_orders_at_its_non_backtracking_radius():
    point = beta_c(FERROMAGNET)
    assert point.status == "found" and not point.exact
    expected = np.arctanh(1 / non_backtracking_radius(FERROMAGNET))
    assert abs(point.value - expected) < 1e-8
    # Reversing the couplings turns the order into one of period 2.
    reversed_ = with_couplings(FERROMAGNET, -FERROMAGNET.couplings)
    assert beta_c(reversed_).status == "other_order"
    assert beta_c(FERROMAGNET, bracket=(0.0, np.inf)).value == pytest.approx(expected, abs=1e-8)
    assert beta_c(FERROMAGNET, bracket=(1.0, 2.0)).status == "always_ordered"
    assert beta_c(FERROMAGNET, bracket=(0.0, 0.1)).status == "no_transition"


@pytest.mark.slow
def test_depth_two_and_other_parameters_find_the_same_point():
    expected = np.arctanh(1 / non_backtracking_radius(FERROMAGNET))
    assert abs(beta_c(FERROMAGNET, depth=2).value - expected) < 1e-8
    line = js.phase_boundary(
        PLAIN.replace(degrees=js.Poisson(1.0), normalize=True),
        "beta",
        along={"c": [1.0, 2.5]},
        transition="oscillating",
        graph=with_couplings(FERROMAGNET, -FERROMAGNET.couplings),
        method=js.Memory(1),
    )
    assert_allclose(line.value, [expected, 2.5 * expected], atol=1e-8)


@pytest.mark.slow
def test_one_way_links_give_the_matrix_of_responses_and_its_derivatives():
    graph = with_hub(np.random.default_rng(0))
    couplings = np.asarray(graph.couplings)
    value, slopes = jax.value_and_grad(lambda J: beta_c(with_couplings(graph, J)).value)(couplings)
    assert abs(value - one_way_threshold(graph)) < 1e-8
    direction = np.cos(np.arange(graph.num_links))
    expected = finite_difference(
        lambda h: one_way_threshold(with_couplings(graph, couplings + h * direction)), 0.0
    )
    assert_allclose(slopes @ direction, expected, rtol=1e-7)
    assert_allclose(slopes @ couplings, -value, rtol=1e-8)
    # With a weak ring left, the search outgrows its first quadrature.
    cold = with_couplings(graph, np.where(np.asarray(graph.targets) == 0, 200, 1) * couplings)
    assert_allclose(beta_c(cold).value, one_way_threshold(cold), rtol=1e-8)


@pytest.mark.slow
def test_derivatives_in_two_way_couplings():
    couplings = np.random.default_rng(1).uniform(0.7, 1.3, FERROMAGNET.num_links)

    def value(J):
        return beta_c(with_couplings(FERROMAGNET, J)).value

    direction = np.cos(np.arange(couplings.size))
    expected = finite_difference(lambda h: value(couplings + h * direction), 0.0, step=1e-4)
    assert_allclose(jax.grad(value)(couplings) @ direction, expected, rtol=1e-5)


@pytest.mark.slow
def test_networks_that_do_not_order():
    chain = js.Graph([0, 0, 1], [1, 2, 2], 5.0, 3)
    assert beta_c(chain).status == "no_transition" and "acyclic" in beta_c(chain).status
    # Three layers of four, each feeding the next, the last with a minus sign.
    links = [(i, (i // 4 * 4 + 4) % SIZE + j) for i in range(SIZE) for j in range(4)]
    layers = js.Graph(*np.array(links).T, np.where(np.array(links)[:, 1] < 4, -1.0, 1.0), SIZE)
    twisted = circulant([1, 2, 3, 7, 8, 9], np.repeat([1.0, 1, 1, -1, -1, -1], SIZE), SIZE)
    assert abs(one_way_eigenvalue(twisted, np.sign).imag) > 0.1
    point = beta_c(twisted)
    assert point.status == "complex_pair" and not point.found and np.isnan(point.value)
    assert not beta_c(layers).found
    # In a positive loop the real eigenvalue ties with a complex pair, and wins.
    positive = with_couplings(layers, 1.0)
    assert abs(beta_c(positive).value - one_way_threshold(positive)) < 1e-8


@pytest.mark.slow
def test_a_locked_pair_is_no_transition():
    # The pair's eigenvalue is 1 to within rounding long before the rest orders.
    sources, targets = np.r_[ONE_WAY.sources, 12, 13], np.r_[ONE_WAY.targets, 13, 12]
    graph = js.Graph(sources, targets, np.r_[ONE_WAY.couplings, 60.0, 60.0], 14)
    assert abs(beta_c(graph).value - one_way_threshold(ONE_WAY)) < 1e-8


@pytest.mark.slow
def test_a_rule_s_own_parameter():
    model = PLAIN.replace(rule=js.MajorityVote(0.1))
    point = js.critical_point(model, "noise", graph=ONE_WAY, method=js.Memory(1))
    assert abs(point.value - 1 / 6) < 1e-8  # (1 - 2 noise) 3 / 2 = 1


def test_the_stationary_state_of_a_symmetric_graph_is_belief_propagation():
    theta = np.random.default_rng(2).uniform(0, 0.2, (1, SIZE))
    state = js.stationary(PLAIN.replace(theta=theta), graph=FERROMAGNET, method=js.Memory(1))
    expected = belief_propagation(FERROMAGNET, 0.9, theta[0])
    assert state.status == "converged" and state.period == 1
    assert_allclose(state.site_magnetization, expected, atol=1e-10)
    assert_allclose([state.magnetization, state.overlap], [expected.mean(), np.mean(expected**2)])
    unbroken = PLAIN.replace(theta=0 * theta, m0=0.0)
    assert js.stationary(unbroken, graph=FERROMAGNET, method=js.Memory(1)).status == "unstable"


@pytest.mark.slow
def test_derivatives_of_the_stationary_state_in_every_coupling_and_field():
    rng, pairs = np.random.default_rng(3), [*RING, *((0, i) for i in range(2, 10))]
    couplings, theta = rng.uniform(0.2, 0.6, len(pairs)), rng.uniform(0, 0.2, SIZE)
    graph, weights = symmetric(pairs, couplings), np.cos(np.arange(SIZE))

    def observable(J, theta):
        own = with_couplings(graph, jax.numpy.tile(J, 2))
        state = js.stationary(PLAIN.replace(theta=theta[None]), graph=own, method=js.Memory(1))
        return state.site_magnetization @ weights

    def reference(J, theta):
        return belief_propagation(symmetric(pairs, J), 0.9, theta) @ weights

    value, (by_link, by_node) = jax.value_and_grad(observable, (0, 1))(couplings, theta)
    assert abs(value - reference(couplings, theta)) < 1e-8
    along = np.sin(1 + np.arange(len(pairs)))
    expected = finite_difference(lambda h: reference(couplings + h * along, theta), 0.0)
    assert_allclose(by_link @ along, expected, rtol=1e-6)
    expected = finite_difference(lambda h: reference(couplings, theta + h * weights), 0.0)
    assert_allclose(by_node @ weights, expected, rtol=1e-6)


def test_errors_name_a_method_that_works():
    for call in (js.stationary, lambda *x, **y: js.critical_point(*x, "beta", **y)):
        with pytest.raises(ValueError, match=r"Memory\(depth\).*Sampled"):
            call(PLAIN, graph=ONE_WAY)
    with pytest.raises(ValueError, match="'eta' describes the ensemble"):
        js.critical_point(PLAIN, "eta", graph=ONE_WAY, method=js.Memory(1))
    hub = with_hub(np.random.default_rng(0))
    with pytest.raises(ValueError, match="too large.*Sampled"):
        js.stationary(PLAIN.replace(beta=np.inf), graph=hub, method=js.Memory(1))
    with pytest.raises(js.TooLargeError, match="fits is depth=.*Sampled"):
        beta_c(hub, depth=5)


@pytest.mark.slow
def test_each_node_has_the_field_and_start_of_its_population():
    inputs = {"a": (1.0, js.PlusMinus(1.0))}
    populations = {
        "b": js.Population(0.5, js.Regular(1), inputs, theta=0.2),
        "a": js.Population(0.5, js.Regular(1), inputs, m0=0.9),
    }
    model = js.Model.from_populations(populations, beta=0.9, theta=0.05, m0=0.3, normalize=False)
    is_b = np.arange(SIZE) % 3 == 0
    own = {"graph": FERROMAGNET.with_populations(np.where(is_b, "b", "a")), "method": js.Memory(1)}
    expected = belief_propagation(FERROMAGNET, 0.9, 0.05 + 0.2 * is_b)
    state = js.stationary(model, **own)
    assert_allclose(state.site_magnetization, expected, atol=1e-10)
    assert_allclose(state.population_magnetization, [expected[is_b].mean(), expected[~is_b].mean()])
    assert_allclose(js.evolve(model, 1, **own).site_magnetization[0], np.where(is_b, 0.3, 0.9))

    assert js.critical_point(model.replace(theta=0.0), "beta", **own).status == "field"
    unbiased = model.replace({"b.theta": 0.0}, theta=0.0)
    assert_allclose(js.critical_point(unbiased, "beta", **own).value, beta_c(FERROMAGNET).value)
    with pytest.raises(ValueError, match="does not know its nodes' populations"):
        js.evolve(model, 1, graph=FERROMAGNET, method=js.Memory(1))


@pytest.mark.slow
def test_a_function_that_moves_beta_gets_the_quadrature_that_it_needs():
    graph = with_hub(np.random.default_rng(0))
    graph = with_couplings(graph, np.where(graph.targets == 0, 200, 1) * graph.couplings)
    point = js.critical_point(
        lambda T: PLAIN.replace(beta=1 / T), bracket=(1.0, 5.0), graph=graph, method=js.Memory(1)
    )
    assert point.status == "found" and point.continuous
    assert_allclose(1 / point.value, one_way_threshold(graph), rtol=1e-8)
