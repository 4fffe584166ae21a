"""`simulate` as a user meets it: arguments, limits, transformations and compilation."""

import functools
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsparse as js
from jaxsparse._base import progress
from jaxsparse.simulation import engine
from jaxsparse.simulation.kernels import packed
from jaxsparse.simulation.kernels.generator import graph_randomness
from jaxsparse.simulation.layout import arrangement, grouping
from jaxsparse.simulation.runs import Run, checked_setup

KEY, SIZE = jax.random.key(0), 300
MODEL = js.Model(js.Regular(3), js.PlusMinus(0.6), beta=2.0, m0=0.4)
GRAPH = js.sample_graph(KEY, MODEL, SIZE)


def run(model=MODEL, steps=6, key=KEY, **options):
    return js.simulate(key, model, steps, **{"graph": GRAPH, "record": 4} | options)


def assert_same(a, b):
    np.testing.assert_array_equal(a.spins, b.spins)
    np.testing.assert_array_equal(a.magnetization, b.magnetization)


def started(model, graph, steps):
    """The run that `simulate` would make with KEY, at time 0."""
    setup = checked_setup(steps, 32, 0, None, False)
    return Run.prepare(model, graph, setup, steps, graph_randomness(KEY, 0, graph.size, 0))


def test_shapes_and_display():
    runs = run(graph=None, size=3e2, graphs=3, replicas=32)
    assert runs.magnetization.shape == (3, 32, 7) and runs.mean.shape == runs.stderr.shape == (7,)
    assert runs.spins.shape == (3, 32, 4, 7) and set(np.unique(runs.spins)) == {-1, 1}
    assert len(np.unique(runs.nodes, axis=0)) == 3
    assert runs.overlap is runs.correlation is runs.site_magnetization is None
    assert "mean=[0." in repr(runs) and "overlap" not in repr(runs)


def test_the_key_fixes_the_run_and_a_longer_run_extends_it():
    assert_same(run(), run(key=jax.random.PRNGKey(0)))
    assert_same(run(), run(MODEL.replace(beta=2, theta=[0] * 6)))
    assert not np.array_equal(run().spins, run(key=jax.random.key(1)).spins)
    np.testing.assert_array_equal(run(steps=0).magnetization, run().magnetization[..., :1])


@given(st.sampled_from([-1, 1]), st.sampled_from([np.inf, 1e300, 1e3]), st.integers(0, 6))
def test_certain_updates_are_exact(m0, beta, kick):
    theta = np.where(np.arange(6) == kick, -1.5 * m0, 0)
    runs = run(MODEL.replace(beta=beta, m0=m0, theta=theta))
    spins = np.full(SIZE, m0)
    for time in range(7):
        np.testing.assert_allclose(runs.magnetization[..., time], spins.mean(), atol=1e-15)
        inputs = np.bincount(GRAPH.targets, GRAPH.couplings * spins[GRAPH.sources]) / 3
        spins = np.sign(np.append(theta, 0)[time] + inputs)
    assert runs.mean[0] == m0 and not runs.stderr.any()


@pytest.mark.parametrize(
    "couplings, changes",
    [
        ([1, 1, 1], {"beta": 0}),
        ([1, 1, -1], {"theta": -1 / 3}),
        ([0, 0, 0], {}),
        ([0.1, 0.2, -0.3], {}),
        ([1000.1, 0.2, -1000], {"theta": -0.1}),
    ],
)
def test_a_zero_field_gives_a_fair_coin(couplings, changes):
    graph = js.Graph(GRAPH.sources, GRAPH.targets, np.tile(couplings, SIZE), SIZE)
    runs = run(MODEL.replace(beta=np.inf, m0=1).replace(**changes), graph=graph)
    assert abs(runs.mean[1]) < 4 / np.sqrt(32 * SIZE)


@pytest.mark.slow
def test_isolated_nodes_in_float32(float32):
    model = js.Model(js.Regular(0), js.PlusMinus(1), beta=1, theta=0.5, m0=1)
    runs = js.simulate(KEY, model, 2, size=49, replicas=100_000)
    assert runs.mean.dtype == np.float32 and runs.mean[0] == 1
    error = np.sqrt((1 - np.tanh(0.5) ** 2) / 49e5)
    np.testing.assert_allclose(runs.stderr[1:], error, rtol=0.02)
    np.testing.assert_allclose(runs.mean[1:], np.tanh(0.5), atol=4 * error)
    np.testing.assert_allclose(runs.mean, np.float64(runs.magnetization[0]).mean(0), atol=1e-7)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"graph": None}, ValueError, "give size"),
        ({"size": 7}, ValueError, "contradicts"),
        ({"graphs": 2}, ValueError, "graphs must be 1"),
        ({"graph": "edges.csv"}, TypeError, "graph must be"),
        ({"key": 0}, TypeError, "key must be"),
        ({"model": None}, TypeError, "model must be"),
        ({"steps": -1}, ValueError, "steps must be"),
        ({"steps": 2.5}, TypeError, "steps must be"),
        ({"replicas": 0}, ValueError, "replicas must be"),
        ({"record": SIZE + 1}, ValueError, "record must be"),
        ({"overlap": True, "replicas": 1}, ValueError, "at least 2"),
        ({"correlation": "yes"}, TypeError, "correlation must be"),
        ({"graph": None, "size": 9, "site_magnetization": True}, ValueError, "needs graph"),
        ({"damage": 1.5}, ValueError, "damage must be"),
        ({"damage": True}, TypeError, "damage must be"),
        ({"devices": 2}, TypeError, "devices must be"),
        ({"devices": []}, TypeError, "devices must be"),
        ({"checkpoint_every": 5}, ValueError, "needs checkpoint"),
        ({"checkpoint": True}, TypeError, "checkpoint must be"),
        ({"model": MODEL.replace(theta=[0.1, 0.2])}, ValueError, "theta has shape"),
        ({"model": MODEL.replace(m0=np.zeros(5))}, ValueError, "m0 has shape"),
        ({"graph": jax.tree.map(lambda x: x * SIZE, GRAPH)}, ValueError, "rebuild it"),
        ({"graph": None, "size": 2e9}, js.TooLargeError, "smaller size"),
        ({"steps": 10**5, "correlation": True}, js.TooLargeError, "largest that fits is steps="),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)


def test_jit_and_vmap_give_the_same_bits_and_nan_for_a_bad_beta():
    sweep = jax.jit(jax.vmap(lambda beta: run(MODEL.replace(beta=beta))))
    runs = sweep(jnp.array([2.0, np.inf, -1.0]))
    for index, beta in enumerate([2.0, np.inf]):
        found, plain = jax.tree.map(lambda x, i=index: x[i], runs), run(MODEL.replace(beta=beta))
        assert_same(found, plain)
        np.testing.assert_array_equal(found.mean, plain.mean)
        np.testing.assert_allclose(found.stderr, plain.stderr, rtol=1e-14)
    assert np.isnan(runs.mean[2]).all() and not runs.spins[2].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_plain_vmap_does_not_warn():
    runs = jax.vmap(lambda beta: run(MODEL.replace(beta=beta)))(jnp.array([2.0, 3.0]))
    np.testing.assert_array_equal(runs.magnetization[0], run().magnetization)


@pytest.mark.slow
@pytest.mark.parametrize("replicas", [4, 32])
def test_a_traced_graph_gives_the_same_bits(replicas):
    model = MODEL.replace(degrees=js.PowerLaw(2.5, 1, 20))
    signs = js.sample_graph(KEY, model, 600)
    assert signs.in_degrees.max() > 8
    compiled = jax.jit(
        lambda key, model, graph: run(model, key=key, graph=graph, replicas=replicas)
    )

    def scaled(factors):
        return eqx.tree_at(lambda graph: graph.couplings, signs, signs.couplings * factors)

    for graph in (signs, scaled(np.random.default_rng(0).normal(size=signs.num_links))):
        assert_same(compiled(KEY, model, graph), run(model, graph=graph, replicas=replicas))
    assert np.isnan(compiled(KEY, model, scaled(np.nan)).mean).all()


@pytest.mark.slow
def test_reading_inputs_in_two_stages_gives_the_same_bits(monkeypatch):
    expected = run()
    graph = jax.tree.map(np.array, GRAPH)  # Which has not been arranged yet.
    monkeypatch.setattr(arrangement, "_ROUTED_CELLS", 1)
    monkeypatch.setattr(packed, "_BLOCK_BITS", 5)
    assert started(MODEL, graph, 6).arrangement.groups[0].route is not None
    assert_same(run(graph=graph), expected)


def test_what_cannot_be_traced_says_so(tmp_path):
    def sampled(key, beta):
        return run(MODEL.replace(beta=beta), key=key, graph=None, size=SIZE, graphs=2).mean

    assert jax.eval_shape(lambda beta: sampled(KEY, beta), 1.0).shape == (7,)
    with pytest.raises(TypeError, match="call sample_graph outside jit"):
        jax.jit(sampled)(KEY, 1.0)
    with pytest.raises(TypeError, match="checkpoint writes a file"):
        jax.jit(lambda: run(checkpoint=tmp_path / "run.npz"))()


@pytest.mark.parametrize("name", ["beta", "eta", "m0", "theta", "couplings"])
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, lambda f: jax.hessian(jax.jit(f))])
def test_derivatives_raise(name, derivative):
    def final(x):
        if name == "couplings":
            return run(graph=eqx.tree_at(lambda g: g.couplings, GRAPH, x * GRAPH.couplings)).mean[
                -1
            ]
        return run(MODEL.replace(**{name: x})).mean[-1]

    with pytest.raises(TypeError, match="cannot be differentiated"):
        derivative(final)(0.5)


@pytest.mark.slow
def test_stop_gradient_makes_a_run_a_constant():
    def loss(beta):
        return beta * run(MODEL.replace(beta=jax.lax.stop_gradient(beta))).mean[-1]

    assert jax.grad(loss)(2.0) == run().mean[-1]


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_for_accelerators(platform, float32):
    def everything(key, model, graph):
        options = {"site_magnetization": True, "correlation": True, "overlap": True}
        return jax.tree.leaves(run(model, key=key, graph=graph, **options))

    leaves, tree = jax.tree.flatten((KEY, MODEL.replace(c=3), js.sample_graph(KEY, MODEL, 50)))
    flat = jax.jit(lambda leaves: everything(*jax.tree.unflatten(tree, leaves)))
    exported = jax.export.export(flat, platforms=[platform])(leaves)
    assert exported.platforms == (platform,) and "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_new_values_and_new_graphs_do_not_recompile(monkeypatch):
    model = js.Model(js.Poisson(2.5), js.PlusMinus(0.5), beta=2.0, epsilon=0.3)
    js.simulate(KEY, model, 4, size=10_000)
    monkeypatch.setattr(engine, "_advance_words", None)  # Tracing would now fail.
    other = model.replace(beta=np.inf, eta=-1, J=2, c=2.55, epsilon=1, m0=0.1, theta=[1] * 9)
    js.simulate(jax.random.key(1), other, 9, size=10_000, graphs=5)
    js.simulate(KEY, model, 4, graph=js.sample_graph(jax.random.key(2), model, 10_000))
    js.simulate(KEY, model, 4, size=10_001)
    with pytest.raises(TypeError):
        js.simulate(KEY, model, 4, size=20_000)


@pytest.mark.parametrize("size", [1000, 100_000])
@pytest.mark.parametrize("law", [js.Poisson(3), js.Poisson(30), js.PowerLaw(2.5, 2, 300)])
@pytest.mark.parametrize("counted", [False, True])
def test_graphs_of_one_ensemble_share_their_shapes(law, size, counted):
    grouping._planner.clear()
    rng, pmf = np.random.default_rng(0), np.asarray(law.pmf())
    style = grouping.Grouping.of(size, size * float(law.mean_degree))
    style = style.with_counted_hubs(True, 1) if counted else style
    plans = set()
    for counts in rng.multinomial(size, pmf / pmf.sum(), 30):
        degrees = np.repeat(np.arange(counts.size), counts)
        rows = (degrees >= style.hub_degree) * -(-degrees // style.row_width)
        demand = grouping.Demand.of(degrees, rows)
        plans.add(grouping.plan(style, demand, (law.k_min, law.k_max), 1, True))
    assert len(plans) == 1


@pytest.mark.slow
def test_memory_does_not_grow_with_size_times_steps():
    """XLA's own count of every buffer of a compiled call."""

    def peak_bytes(steps, size):
        graph = js.sample_graph(KEY, MODEL, size)
        call = jax.jit(lambda key: run(key=key, steps=steps, graph=graph, overlap=True))
        memory = call.lower(KEY).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    short, long = peak_bytes(10, 50_000), peak_bytes(1000, 50_000)
    assert 4 * 50_000 < short < 100 * 50_000
    assert long - short < 0.02 * (4 * 50_000 * 1000)  # Which would hold every state.


def test_the_progress_bar_shows_for_long_runs_unless_turned_off(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run()
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    run(progress=False)
    assert capsys.readouterr().err == ""
    run()
    assert "simulate" in capsys.readouterr().err


def test_stages_give_the_bits_of_one_run():
    model = MODEL.replace(theta=np.linspace(-1, 1, 6))
    start = started(model, GRAPH, 6)
    middle, first = start.advance(2)
    second = middle.advance(4)[1]
    whole = start.advance(6)[1].magnetization
    np.testing.assert_array_equal(first.magnetization, whole[..., :3])
    np.testing.assert_array_equal(second.magnetization, whole[..., 2:])
    np.testing.assert_array_equal(whole, run(model).magnetization[0])
    np.testing.assert_allclose(2 * (middle.spins() & 1).mean() - 1, whole[0, 2], atol=1e-15)
    reversed_ = middle.with_spins(~middle.spins()).advance(0)[1]
    np.testing.assert_array_equal(reversed_.magnetization[..., 0], -whole[..., 2])


@functools.cache
def mixed_graph():
    """Small whole couplings, on degrees that need every kernel."""
    model = js.Model(js.PowerLaw(2.2, 1, 150), js.Discrete([-3, -1, 1, 2], [0.25] * 4), beta=1)
    graph = js.sample_graph(KEY, model, 600)
    assert graph.in_degrees.max() > 40
    return graph


def run_mixed(couplings, **options):
    graph = eqx.tree_at(lambda graph: graph.couplings, mixed_graph(), jnp.asarray(couplings))
    return run(MODEL.replace(normalize=False, **options), graph=graph)


@given(st.sampled_from([0.1, 1 / 3, 7e-9, 1.1e7]) | st.floats(1e-3, 1e3), st.integers(-2, 2))
def test_scaling_couplings_and_fields_changes_nothing_at_zero_temperature(factor, theta):
    couplings = np.asarray(mixed_graph().couplings)
    expected = run_mixed(couplings, beta=np.inf, theta=theta)
    assert_same(run_mixed(factor * couplings, beta=np.inf, theta=factor * theta), expected)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [js.Glauber(), js.Metropolis(), js.MajorityVote(0.1)])
def test_nor_does_it_with_self_couplings_in_float32(rule, float32):
    def scaled(x):
        links, own = mixed_graph(), np.arange(600) % 5 - 2
        couplings = x * np.asarray(links.couplings)
        graph = js.Graph(links.sources, links.targets, couplings, 600, self_couplings=x * own)
        options = {"beta": np.inf, "theta": x, "self_coupling": -2 * x, "rule": rule}
        return run(MODEL.replace(**options), graph=graph)

    for factor in (0.1, 1 / 3, 7e-9):
        assert_same(scaled(factor), scaled(1.0))


@pytest.mark.slow
def test_every_kernel_gives_a_spin_the_same_noise():
    signs = np.sign(np.asarray(mixed_graph().couplings))
    nearly = signs * np.where(np.arange(signs.size) == 0, 1 + 1e-12, 1)
    assert_same(run_mixed(signs, beta=0.5), run_mixed(nearly, beta=0.5))


def test_real_weights_are_summed_without_a_scatter():
    graph = eqx.tree_at(lambda graph: graph.couplings, mixed_graph(), 0.1 * mixed_graph().couplings)
    text = jax.jit(lambda key: run(key=key, graph=graph, record=0)).lower(KEY).as_text()
    assert "while" in text and "scatter" not in text


class Fragile(js.Rule):
    """Gives no probability at fields past `edge`, which the model's own bonds never make."""

    edge: float

    def up(self, spin, field, degree, beta):
        return jnp.where(abs(field) > self.edge * degree, 1.5, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("degree, factor", [(2, -1), (2, 0.5), (5, 0.5), (40, 0.5)])
def test_a_rule_that_fails_on_the_graph_is_an_error_or_nan(degree, factor):
    targets = np.repeat(np.arange(50), degree)
    sources = (targets + 1 + np.arange(targets.size) % degree) % 50
    couplings = np.where(np.arange(targets.size) % 2, 4.0, 4 * abs(factor))
    graph = js.Graph(sources, targets, couplings, 50)
    model = MODEL.replace(rule=Fragile(4.1), normalize=False, m0=1)
    assert np.isfinite(run(model, graph=graph).mean).all()
    with pytest.raises(ValueError, match=r"Fragile.up must return probabilities"):
        run(model.replace(edge=2.0), graph=graph)
    if degree == 5:
        means = jax.vmap(lambda x: run(model.replace(edge=x), graph=graph).mean)(
            jnp.array([2, 4.1])
        )
        assert np.isnan(means[0]).all() and np.isfinite(means[1]).all()


@pytest.mark.parametrize("graphs", [1, 4])
def test_single_samples_under_debug_nans(graphs):
    with jax.debug_nans(True):
        runs = run(graph=None, size=SIZE, graphs=graphs, replicas=1, correlation=True)
    assert np.isnan(runs.stderr).all() == np.isnan(runs.correlation_stderr).all() == (graphs == 1)


@pytest.mark.slow
@pytest.mark.parametrize("replicas", [2, 40])
def test_strict_promotion_and_debug_nans_with_a_traced_graph(replicas):
    links = mixed_graph()
    graph = js.Graph(links.sources, links.targets, links.couplings, 600, self_couplings=0.5)
    model = MODEL.replace(m0=np.zeros(600), rule=Fragile(9.0), rate=0.5)
    options = {"site_magnetization": True, "correlation": True, "damage": 0.1, "replicas": replicas}
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        found = jax.jit(lambda model, graph: run(model, graph=graph, **options))(model, graph)
        assert np.isfinite(found.damage).all()
        jax.jit(lambda key: run(key=key, replicas=replicas, overlap=True)).lower(KEY)


@pytest.mark.parametrize("generator", ["rbg", pytest.param("unsafe_rbg", marks=pytest.mark.slow)])
def test_an_older_key_under_another_generator(generator):
    with jax.default_prng_impl(generator):
        assert_same(run(key=jax.random.PRNGKey(3)), run(key=jax.random.key(3)))
