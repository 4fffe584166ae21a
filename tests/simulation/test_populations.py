"""`simulate` with populations: against reference values, recorded spins and fields per node."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsparse as js
from tests.simulation.test_checkpoint import assert_identical, limit_slices
from tests.support import REFERENCE
from tests.theory.test_populations import reference_model

KEY, STEPS, SIZE = jax.random.key(0), 4, 1100
SIGNS = js.PlusMinus(0.5)
SCHEDULE = np.linspace(-1, 1, STEPS)
MODEL = js.Model.from_populations(
    {
        "A": js.Population(0.5, js.Regular(3), {"A": (0.5, SIGNS), "B": (0.5, SIGNS)}, m0=0.8),
        "B": js.Population(0.3, js.Regular(2), {"C": (1.0, SIGNS)}, theta=SCHEDULE),
        "C": js.Population(0.2, js.Degrees([0.5, 0.5]), {"A": (1.0, SIGNS)}, theta=-0.3, m0=-1.0),
    },
    beta=1.2,
    theta=0.1,
    m0=0.2,
)
GRAPH = js.sample_graph(KEY, MODEL, SIZE)
slow = pytest.mark.slow


def run(model=MODEL, graph=GRAPH, **options):
    return js.simulate(KEY, model, STEPS, graph=graph, **{"record": SIZE} | options)


def by_hand(membership, common=0.1):
    """MODEL with a field and an m0 for each node."""
    own = np.stack([np.zeros(STEPS), SCHEDULE, np.full(STEPS, -0.3)], axis=1)
    theta, m0 = own[:, membership] + common, np.array([0.8, 0.2, -1.0])[membership]
    degrees = js.Degrees([0.1, 0.1, 0.3, 0.5])
    return js.Model(degrees, SIGNS, beta=1.2, theta=theta, m0=m0)


def assert_means_of_the_spins(runs, membership):
    labels, spins = np.asarray(runs.node_populations[0]), np.asarray(runs.spins[0], float)
    np.testing.assert_array_equal(labels, np.asarray(membership)[runs.nodes[0]])
    np.testing.assert_allclose(runs.magnetization[0], spins.mean(1), atol=1e-14)
    for index in np.unique(labels):
        means = spins[:, labels == index].mean(1)
        found = runs.population_magnetization[:, index], runs.population_stderr[:, index]
        np.testing.assert_allclose(found, [means.mean(0), scipy.stats.sem(means)], atol=1e-14)


@pytest.mark.parametrize("epsilon", ["0.7", *(pytest.param(x, marks=slow) for x in "01")])
def test_the_reference_values(epsilon):
    expected = np.array(REFERENCE["populations"]["by_epsilon"][epsilon])
    runs = js.simulate(KEY, reference_model(float(epsilon)), 4, size=10_000, graphs=24)
    assert runs.populations == ("E", "I") and runs.population_stderr.max() < 2e-3
    assert np.all(abs(runs.population_magnetization - expected) < 4 * runs.population_stderr)
    assert np.all(abs(runs.mean - expected @ np.array([0.75, 0.25])) < 4 * runs.stderr)


def test_populations_give_the_bits_of_values_per_node_and_the_means_of_their_spins():
    runs = run()
    assert_means_of_the_spins(runs, GRAPH.membership)
    plain = run(by_hand(np.asarray(GRAPH.membership)))
    np.testing.assert_array_equal(runs.spins, plain.spins)
    assert plain.populations is plain.population_magnetization is None


def test_a_graph_may_name_its_populations_in_another_order_and_lack_one():
    labels = np.where(np.arange(SIZE) % 3, "A", "C")
    runs = run(graph=GRAPH.with_populations(labels))
    membership = np.where(labels == "A", 0, 2)
    assert_means_of_the_spins(runs, membership)
    assert runs.populations == ("A", "B", "C")
    assert np.isnan(runs.population_magnetization[:, 1]).all() and np.isfinite(runs.mean).all()
    np.testing.assert_array_equal(runs.spins, run(by_hand(membership)).spins)


@slow
@pytest.mark.parametrize("replicas", [3, 70])
def test_few_or_many_replicas_follow_the_fields_of_their_populations(replicas):
    runs = run(MODEL.replace(beta=np.inf), replicas=replicas)
    assert_means_of_the_spins(runs, GRAPH.membership)
    spins = np.asarray(runs.spins[0])[:, np.argsort(runs.nodes[0])]
    inputs = GRAPH.to_scipy().toarray().T @ spins[..., :-1] / 2.2
    theta = np.asarray(by_hand(np.asarray(GRAPH.membership)).theta).T[None]
    np.testing.assert_array_equal(spins[..., 1:], np.sign(inputs + theta))


@slow
def test_a_field_per_node_adds_to_those_of_the_populations():
    common = np.random.default_rng(0).normal(size=(1, SIZE))
    runs = run(MODEL.replace(theta=common))
    assert_means_of_the_spins(runs, GRAPH.membership)
    expected = run(by_hand(np.asarray(GRAPH.membership), common))
    np.testing.assert_array_equal(runs.spins, expected.spins)


def test_a_graph_without_labels_serves_only_populations_without_values_of_their_own():
    with pytest.raises(ValueError, match="does not know its nodes' populations"):
        run(graph=GRAPH.with_populations(None))


@slow
def test_populations_without_values_of_their_own_work_on_any_graph():
    half = js.Population(0.5, js.Regular(3), {"A": (0.5, SIGNS), "B": (0.5, SIGNS)})
    model = js.Model.from_populations({"A": half, "B": half}, beta=1.2, m0=0.4)
    plain = js.Model(js.Regular(3), SIGNS, beta=1.2, m0=0.4)
    graph = GRAPH.with_populations(None)
    assert_identical(run(model, graph), run(plain, graph))
    traced = jax.jit(lambda x: run(model.replace({"A.theta": x}), graph).mean)
    assert np.isfinite(traced(0.0)).all() and np.isnan(traced(0.1)).all()


@slow
@pytest.mark.parametrize("replicas", [4, 32])
def test_a_traced_model_and_graph_give_the_same_bits(replicas):
    def sweep(theta, graph):
        return run(MODEL.replace({"C.theta": theta, "A.m0": -theta}), graph, replicas=replicas)

    found = jax.jit(jax.vmap(sweep, (0, None)))(jnp.array([-0.3, -2.0]), GRAPH)
    expected = sweep(-0.3, GRAPH)
    np.testing.assert_array_equal(found.spins[0], expected.spins)
    means = found.population_magnetization
    np.testing.assert_allclose(means[0], expected.population_magnetization, atol=1e-15)
    assert np.isnan(means[1]).all()


def test_a_checkpoint_keeps_the_populations(tmp_path, monkeypatch):
    options = {"graph": None, "size": SIZE, "graphs": 2}
    unbroken = run(**options)
    options |= {"checkpoint": tmp_path / "run.npz", "checkpoint_every": 2}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        limit_slices(patch, 4)
        run(**options)
    with pytest.raises(ValueError, match="differs in model"):
        run(MODEL.replace({"C.theta": 0.0}), **options)
    assert_identical(run(**options), unbroken)
    js.save(tmp_path / "result.npz", unbroken)
    assert_identical(js.load(tmp_path / "result.npz"), unbroken)


@pytest.mark.parametrize("couplings, own", [(0.5, None), (-1.0, None), (1.0, 1.0)])
def test_a_rule_that_counts_its_inputs_refuses_a_graph_that_does_not_add_up(couplings, own):
    graph = js.Graph(GRAPH.sources, GRAPH.targets, couplings, SIZE, self_couplings=own)
    model = js.Model(js.Regular(3), js.PlusMinus(1.0), rule=js.SIS(0.3, 0.2), normalize=False)
    with pytest.raises(ValueError, match="every coupling must be"):
        run(model, graph)
    with pytest.raises(ValueError, match="every coupling must be"):
        js.evolve(model, STEPS, graph=graph, method=js.Sampled(KEY))
