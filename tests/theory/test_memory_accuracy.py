"""Where `Memory` is wrong, it says so; where it is right, it is silent."""

import warnings

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsparse as js
from jaxsparse.theory.memory import loops
from jaxsparse.theory.memory.network import Wiring

pytestmark = pytest.mark.filterwarnings("ignore::jaxsparse.AccuracyWarning")

VOTERS = js.Model(js.Regular(3), js.PlusMinus(1.0), rule=js.MajorityVote(0.003), epsilon=1, m0=0.2)
ISING = js.Model(js.Regular(4), js.PlusMinus(1.0), beta=0.4, epsilon=1, m0=0.4, normalize=False)
LOOPS, PAST = "short loops", "distant past"


def doubts(call):
    """The result of a call, and the text of its one AccuracyWarning, or ""."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    found = [str(x.message) for x in caught if x.category is js.AccuracyWarning]
    assert len(found) <= 1
    return result, "".join(found)


def undirected(graph):
    return js.Graph.from_networkx(nx.convert_node_labels_to_integers(graph))


def square(side=32):
    return undirected(nx.grid_2d_graph(side, side, periodic=True))


def random_regular(size=1024):
    return undirected(nx.random_regular_graph(4, size, seed=0))


def meeting_chance(graph, length=loops.LONGEST_ROUTE, response=1.0):
    responses = np.full(graph.num_links, response)
    return loops.meeting_chance(Wiring.of(graph), responses, length, np.ones(graph.size, bool))


def test_the_meeting_chance_counts_routes():
    assert meeting_chance(undirected(nx.balanced_tree(3, 5))) == 0
    assert meeting_chance(undirected(nx.cycle_graph(100))) == 0
    assert meeting_chance(js.Graph([], [], [], 3)) == 0
    # On the square lattice, 8 of 16 pairs of first steps are perpendicular, and 1 in 9 then meet.
    noise = np.sqrt(1 / 18 / 2048)
    assert abs(meeting_chance(square(), length=2) - 1 / 18) < 4 * noise
    # The first node hands on 4 * 0.2 of what it receives, and the next 3 * 0.2, to both walkers.
    assert_allclose(meeting_chance(square(), 2, 0.2) / meeting_chance(square(), 2), 0.48**2)
    # A one-way diamond: the walkers part with probability 1/2, and then must meet.
    diamond = js.Graph([0, 0, 1, 2], [1, 2, 3, 3], 1.0, 4)
    assert abs(meeting_chance(diamond) - 0.5) < 4 * np.sqrt(0.25 / 2048)


def test_lattices_and_modules_have_many_loops_and_random_graphs_few():
    one_way = [(32 * (i % 32) + j % 32, 32 * x + y) for x in range(32) for y in range(32)
               for i, j in ((x + 1, y), (x, y + 1), (x + 1, y + 1))]  # fmt: skip
    module = nx.disjoint_union(nx.random_regular_graph(3, 5000, seed=0), nx.complete_graph(8))
    for graph in (
        undirected(nx.hexagonal_lattice_graph(20, 20, periodic=True)),
        undirected(nx.grid_graph((10, 10, 10), periodic=True)),
        undirected(nx.watts_strogatz_graph(5000, 4, 0.05, seed=0)),
        undirected(module),
        js.Graph(*np.array(one_way).T, 1.0, 1024),
    ):
        assert meeting_chance(graph) > 0.025
    for graph in (
        random_regular(),
        undirected(nx.random_regular_graph(3, 1024, seed=1)),
        undirected(nx.gnm_random_graph(2000, 3000, seed=0)),
    ):
        assert meeting_chance(graph) < 0.015


def test_a_series_on_a_lattice_warns_of_loops():
    def reasons(graph, steps=9, **changes):
        model = ISING.replace(**changes)
        return doubts(lambda: js.evolve(model, steps, graph=graph, method=js.Memory(1)))[1]

    assert LOOPS in reasons(square()) and PAST not in reasons(square())
    assert LOOPS in reasons(square(), steps=2) and not reasons(square(), steps=1)
    assert not reasons(square(), beta=0.1)
    assert not reasons(random_regular()) and not reasons(random_regular(), beta=0.6)
    # Even without disorder, a cold ferromagnet coarsens in a way that the closure cannot follow.
    assert PAST in reasons(random_regular(), beta=2.0)


@pytest.mark.slow
def test_every_question_on_a_lattice_warns_and_on_a_random_graph_is_silent():
    for graph, loopy in ((square(), True), (random_regular(), False)):
        own = {"graph": graph, "method": js.Memory(1)}
        for call in (
            lambda own=own: js.stationary(ISING, **own),
            lambda own=own: js.critical_point(ISING, "beta", bracket=(0.36, 0.42), **own),
            lambda own=own: js.critical_point(ISING, "beta", **own),
        ):
            point, text = doubts(call)
            assert LOOPS in text if loopy else not text
        # Bethe's value, which is right for the random graph. Onsager's is 0.4407.
        assert_allclose(point.value, np.arctanh(1 / 3), atol=1e-8)
        assert point.continuous
    sweep = {"along": {"theta": [0.0]}, "graph": square(), "method": js.Memory(1)}
    assert LOOPS in doubts(lambda: js.phase_boundary(ISING, "beta", **sweep))[1]


class Quorum(js.Rule):
    """One input alone does nothing, yet two of three decide."""

    noise: float

    uses_own_spin = False

    def up(self, spin, field, degree, beta):
        return jnp.where(field > 0.5, 1 - self.noise, self.noise)


def test_other_rules_have_no_exemption():
    for rule in (js.MajorityVote(0.003), Quorum(0.003)):
        model = VOTERS.replace(rule=rule)
        assert PAST in doubts(lambda model=model: js.evolve(model, 9, method=js.Memory(1)))[1]
    assert not doubts(lambda: js.evolve(VOTERS.replace(noise=0.3), 9, method=js.Memory(1)))[1]


@pytest.mark.slow
def test_a_false_paramagnet_is_not_a_converged_state():
    method = js.Memory(2)
    state, text = doubts(lambda: js.stationary(VOTERS, method=method))
    assert state.status == "several_states" and not state.stable and PAST in text
    assert jax.jit(lambda m: js.stationary(m, method=method).status)(VOTERS) == "several_states"
    # Simulation gives 0.994 from either start.
    ordered = js.stationary(VOTERS.replace(m0=1.0), method=method)
    assert ordered.status == "converged" and abs(ordered.magnetization - 0.994) < 1e-3
    for noise in (0.05, 0.2):
        assert js.stationary(VOTERS.replace(noise=noise), method=method).status == "converged"


@pytest.mark.slow
@pytest.mark.parametrize("on_graph", [False, True])
def test_a_search_comes_from_the_hot_end(on_graph):
    graph = js.sample_graph(jax.random.key(0), VOTERS, 30) if on_graph else None

    def search(**options):
        return js.critical_point(VOTERS, "noise", method=js.Memory(2), graph=graph, **options)

    point = search()
    assert point.status == "found" and point.continuous
    assert abs(point.value - 0.100) < 1e-3  # From simulation.
    # These brackets hold only the false root at 0.005, and only the false paramagnet.
    for bracket in ((0.0, 0.05), (0.0, 0.004)):
        point, text = doubts(lambda bracket=bracket: search(bracket=bracket))
        assert np.isnan(point.value)
        # A graph has many modes that all but freeze, and so the search may already give up.
        gave_up = on_graph and point.status == "not_converged"
        assert gave_up or (point.status == "several_states" and PAST in text)
    assert search(bracket=(0.2, 0.5)).status == "no_transition"


class Eager(js.Rule):
    """Its mean is a h + b h^3, so that with b > 0 order strengthens itself."""

    a: float
    b: float

    uses_own_spin, symmetric = False, True
    domains = {"a": (0, 2)}

    def up(self, spin, field, degree, beta):
        return (1 + jnp.clip(self.a * field + self.b * field**3, -0.999, 0.999)) / 2


@pytest.mark.slow
def test_a_jump_is_told_from_a_continuous_transition():
    for b in (-0.5, 0.5):
        model = js.Model(js.Regular(6), js.PlusMinus(1.0), rule=Eager(0.5, b), epsilon=0.1)
        method = js.Memory(1)
        point = js.critical_point(model, "a", method=method)
        assert point.status == "found" and point.continuous == (b < 0)
        just_before = model.replace(a=point.value - 2e-3, m0=1.0)
        assert (js.stationary(just_before, method=method).magnetization > 0.1) == (b > 0)
