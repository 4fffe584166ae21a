"""`Sampled` against the exact theory, closed forms and the Markov chain of a small graph."""

import itertools
import os
import subprocess
import sys

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsparse as js
from jaxsparse._base import progress
from jaxsparse.graphs.coupled import coupled_graphs
from jaxsparse.methods.sampled import statistics
from tests.support import REFERENCE, finite_difference, reference_model

SIZE = 4000
SAMPLED = js.Sampled(jax.random.key(0), SIZE, progress=False)
MODEL = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=3.0, epsilon=0.5, m0=0.4)
ONE_WAY = MODEL.replace(epsilon=0)
SMALL = js.Graph([0, 1, 1, 2], [1, 0, 2, 1], [-1.0, -1.0, 1.0, 0.5], 3)
slow = pytest.mark.slow


class SIS(js.Rule):
    infection: float
    recovery: float

    def up(self, spin, field, degree, beta):
        escapes = (1 - self.infection) ** ((degree + field) / 2)
        return jnp.where(spin > 0, 1 - self.recovery, 1 - escapes)


EPIDEMIC = js.Model(js.Regular(3), js.PlusMinus(1.0), beta=1, normalize=False, rule=SIS(0.3, 0.2))


def agree(value, stderr, expected, precision):
    """Within four errors, which must be small enough for that to mean something."""
    assert np.all(abs(np.asarray(value) - expected) <= 4 * np.asarray(stderr) + 1e-7)
    assert np.max(stderr) < precision


def iterated(steps=5, beta=3.0, eta=0.8, J=1.0, theta=0.0, m0=0.4, rate=1.0):
    """m(t) on 3-regular graphs with one-way links."""
    series, aligned = [m0], np.arange(4)
    for field in np.broadcast_to(theta, steps):
        up = (1 + eta * series[-1]) / 2
        law = np.array([1, 3, 3, 1]) * up**aligned * (1 - up) ** (3 - aligned)
        updated = law @ np.tanh(beta * (field + J * (2 * aligned - 3) / 3))
        series.append(rate * updated + (1 - rate) * series[-1])
    return np.array(series)


def chain(steps, beta=3.0, theta=0.1):
    """Each node's mean on SMALL, from the law of all eight states."""
    states = np.array(list(itertools.product([-1, 1], repeat=3)))
    means = np.tanh(beta * (theta + states @ SMALL.to_scipy().toarray() / 3))
    moves = np.prod((1 + means[:, None] * states[None]) / 2, axis=-1)
    start = np.prod((1 + 0.4 * states) / 2, axis=-1)
    return np.array([start @ np.linalg.matrix_power(moves, t) @ states for t in range(steps + 1)])


def last(**changes):
    return js.evolve(ONE_WAY.replace(**changes), 5, method=SAMPLED).magnetization[-1]


def test_the_magnetization_is_the_exact_one():
    entry = REFERENCE["exact_magnetization"][2]
    found = js.evolve(reference_model(entry), 20, method=SAMPLED)
    agree(found.magnetization, found.stderr, entry["values"], 0.01)
    assert not found.exact and found.site_magnetization is None


@pytest.mark.parametrize("count", [2, 8])
def test_errors_cover_95_percent_with_few_samples(count):
    mean, error = statistics.mean_and_error(np.random.default_rng(0).normal(size=(count, 40_000)))
    assert np.mean(abs(mean) < 1.96 * error) == pytest.approx(0.95, abs=0.005)


@pytest.mark.parametrize(
    ("name", "value"),
    [("beta", 3.0), ("eta", 0.8), ("m0", -1.0)]
    + [pytest.param(*x, marks=slow) for x in (("theta", 0.0), ("J", 1.0), ("eta", 1.0))],
)
def test_sensitivity_inside_a_domain_and_at_its_edge(name, value):
    found = js.sensitivity(ONE_WAY.replace(**{name: value}), 5, name, method=SAMPLED)
    exact = finite_difference(lambda x: iterated(**{name: x}), value)
    agree(found.value, found.stderr, exact, 0.15 * abs(exact).max())


def test_grad_gives_the_numbers_of_sensitivity():
    found = jax.grad(lambda x: last(**x))({"beta": 3.0, "eta": 0.8})
    for name, slope in found.items():
        assert slope == pytest.approx(js.sensitivity(ONE_WAY, 5, name, method=SAMPLED).value[-1])


def test_a_stationary_state_of_period_2():
    state = js.stationary(ONE_WAY.replace(eta=-0.9), method=SAMPLED)
    m = iterated(200, eta=0.9)[-1]
    assert state.status == "converged" and state.period == 2 and state.stable
    agree(state.cycle, state.stderr, [m, -m], 0.005)


@slow
def test_a_glass_is_ageing_although_its_magnetization_rests():
    glass = MODEL.replace(eta=0.0, beta=6.0, epsilon=1, m0=0.0)
    state = js.stationary(glass, method=SAMPLED, max_steps=512)
    assert state.status == "ageing" and not state.stable


def test_a_critical_point():
    found = js.critical_point(ONE_WAY, "eta", method=SAMPLED)
    assert found.status == "found" and not found.exact
    agree(found.value, found.stderr, 4 / (3 * (np.tanh(3) + np.tanh(1))), 0.015)


def test_a_correlation_acts_as_its_array():
    found, m = js.correlation(ONE_WAY, 3, method=SAMPLED), iterated(3)
    # The initial spin is independent of all that its node does later.
    agree(found[0], found.stderr[0], [1, *(m[0] * m[1:])], 0.01)
    assert found.shape == (4, 4) and len(found) == 4
    np.testing.assert_array_equal(np.asarray(found), jnp.asarray(found))
    np.testing.assert_array_equal(js.plot.correlation(found).images[0].get_array(), found.value)


@slow
def test_a_small_graph_follows_its_markov_chain():
    model, method = MODEL.replace(theta=0.1), js.Sampled(jax.random.key(0), replicas=2048)
    found = js.evolve(model, 4, method=method, graph=SMALL)
    agree(found.site_magnetization, found.site_stderr, chain(4), 0.03)
    agree(found.magnetization, found.stderr, chain(4).mean(1), 0.02)
    slope = js.sensitivity(model, 4, "theta", method=method, graph=SMALL)
    exact = finite_difference(lambda x: chain(4, theta=x).mean(1), 0.1)
    agree(slope.value, slope.stderr, exact, 0.3)


@hypothesis.settings(max_examples=5)
@hypothesis.given(st.integers(0, 99), st.floats(0, 0.8), st.floats(-1, 0.8))
def test_coupled_graphs_have_their_own_laws_and_differ_little(seed, epsilon, eta):
    models = [MODEL.replace(epsilon=epsilon + x, eta=eta + x) for x in (0, 0.2)]
    graphs = coupled_graphs(jax.random.key(seed), models, 2000)
    for graph, model in zip(graphs, models, strict=True):
        assert np.all(np.bincount(graph.targets) == 3)
        assert graph.reciprocity == pytest.approx(float(model.epsilon), abs=0.03)
        assert np.mean(np.asarray(graph.couplings)) == pytest.approx(
            float(model.bonds.eta), abs=0.003
        )
        matrix = graph.to_scipy()
        assert matrix.multiply(matrix.T).min() >= 0  # A pair has one bond.
    first, second = (abs(graph.to_scipy()) for graph in graphs)
    assert first.multiply(second).sum() / 6000 == pytest.approx(0.8, abs=5 * np.sqrt(0.16 / 6000))


def test_plots_have_a_band_of_one_error():
    result = js.evolve(MODEL, 5, method=SAMPLED)
    slope = js.sensitivity(MODEL, 5, "beta", method=SAMPLED)
    for ax, top in (
        (js.plot.magnetization(result), result.magnetization + result.stderr),
        (js.plot.sensitivity(slope), slope.value + slope.stderr),
    ):
        assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.max())


def test_a_loaded_method_repeats_its_runs(tmp_path):
    js.save(tmp_path / "method.npz", SAMPLED)
    again = js.evolve(ONE_WAY, 5, method=js.load(tmp_path / "method.npz"))
    assert again.magnetization[-1] == last()


def sensitivity(model, name, steps=5, **options):
    return js.sensitivity(model, steps, name, method=SAMPLED, **options)


def critical(model, name, **options):
    return js.critical_point(model, name, method=SAMPLED, **options)


def settled(beta):
    return js.stationary(MODEL.replace(beta=beta), method=SAMPLED).magnetization


def on_small(couplings):
    graph = js.Graph(SMALL.sources, SMALL.targets, couplings, 3)
    return js.evolve(MODEL, 2, method=SAMPLED, graph=graph).magnetization[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jax.jit(lambda x: last(eta=x))(0.8), "jit and vmap cannot trace"),
        (lambda: jax.vmap(lambda x: last(epsilon=x))(jnp.zeros(2)), "jit and vmap cannot trace"),
        (lambda: jax.hessian(lambda x: last(beta=x))(3.0), "first derivatives only"),
        (lambda: jax.grad(settled)(3.0), "differentiate evolve"),
        (lambda: jax.grad(lambda x: critical(MODEL.replace(beta=x), "eta").value)(3.0), "slope"),
        (lambda: jax.grad(on_small)(jnp.ones(4)), "no derivatives in a graph's couplings"),
        (lambda: sensitivity(MODEL.replace(degrees=js.PowerLaw(3, 1, 5)), "gamma"), "only Poisson"),
        (lambda: sensitivity(MODEL.replace(beta=np.inf), "beta"), "finite step"),
        (lambda: sensitivity(MODEL, "eta", graph=SMALL), "no part on a given graph"),
        (lambda: sensitivity(MODEL.replace(theta=np.zeros(300)), "theta", 300), "would be 300"),
        (lambda: critical(MODEL, "beta", transition="spin_glass"), "finds only"),
        (lambda: js.evolve(MODEL, 10**8, method=SAMPLED), "largest that fits"),
        (lambda: js.evolve(MODEL, 1, method=js.Sampled(SAMPLED.key, graphs=1)), "graphs=2"),
        (lambda: js.Sampled(0), "key must be"),
        (lambda: jax.jit(js.Sampled)(SAMPLED.key), "key cannot be traced"),
    ],
)
def test_what_cannot_be_done_is_an_error(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@slow
@pytest.mark.parametrize(
    ("model", "names"),
    [
        (MODEL.replace(epsilon=1), ["epsilon"]),
        (MODEL.replace(degrees=js.Poisson(2.0)), ["c", "epsilon"]),
        (MODEL.replace(bonds=js.Gaussian(0.8, 0.6)), ["mean", "std"]),
        (
            MODEL.replace(bonds=js.Discrete([-1, 0.5, 2], [0, 0.7, 0.3])),
            ["values", "probabilities"],
        ),
        (EPIDEMIC.replace(recovery=1.0, rate=0.7), ["infection", "recovery", "rate"]),
        (MODEL, ["self_coupling"]),
    ],
    ids=lambda x: "-".join(x) if isinstance(x, list) else "",
)
def test_derivatives_agree_with_the_exact_solver(model, names):
    for name in names:
        found = sensitivity(model, name, 3)

        def exact(x, name=name):
            return js.evolve(model.replace(**{name: x}), 3).magnetization

        value = np.asarray(model.parameters.get(name, 0.0), float)
        for entry in np.ndindex(value.shape):
            unit = np.zeros(value.shape)
            unit[entry] = 1
            side = -1 if value[entry] == 1 else 1
            slope = finite_difference(lambda x, v=value, u=unit: exact(v + x * u), 0.0, side=side)
            agree(found.value[:, *entry], found.stderr[:, *entry], slope, 0.1)


@slow
def test_a_schedule_has_a_derivative_for_each_step():
    found = sensitivity(ONE_WAY.replace(theta=np.zeros(3)), "theta", 3)
    columns = [finite_difference(lambda x, e=e: iterated(3, theta=x * e), 0.0) for e in np.eye(3)]
    agree(found.value, found.stderr, np.stack(columns, axis=1), 0.05)


@slow
def test_the_step_shrinks_where_the_response_is_steep():
    steep = {"eta": 0.9, "m0": 0.0}
    found = sensitivity(ONE_WAY.replace(**steep), "theta", 12)
    exact = finite_difference(lambda x: iterated(12, theta=x, **steep), 0.0)
    # The finite size lowers the slope by a few percent.
    np.testing.assert_allclose(found.value, exact, rtol=0.08)


@slow
def test_a_jump_has_no_derivative():
    with pytest.raises(ValueError, match="still jump"):
        sensitivity(MODEL.replace(beta=np.inf, theta=1 / 3), "theta")


@slow
def test_jit_and_vmap_change_nothing(float32):
    def slopes(beta):
        return jax.value_and_grad(lambda J: last(beta=beta, J=J))(1.0)

    with jax.numpy_dtype_promotion("strict"), jax.debug_nans():
        found = jax.jit(jax.vmap(slopes))(jnp.array([2.0, 3.0]))
        np.testing.assert_allclose(np.array(found).T, [slopes(2.0), slopes(3.0)], rtol=1e-3)


@slow
def test_stationary_states_and_their_statuses():
    entry = REFERENCE["equilibrium"][0]
    state = js.stationary(reference_model(entry, m0=0.4), method=SAMPLED)
    assert state.status == "converged" and state.period == 1
    agree(state.magnetization, state.stderr, entry["magnetization"], 0.01)
    agree(state.overlap, state.overlap_stderr, entry["overlap"], 0.01)
    assert js.stationary(ONE_WAY.replace(eta=0.9, m0=0), method=SAMPLED).status == "unstable"
    # Here m changes by less than the noise in 64 steps, and has far to go.
    creeping = ONE_WAY.replace(rate=0.001, m0=0.55)
    assert js.stationary(creeping, method=SAMPLED, max_steps=64).status == "ageing"


@slow
def test_stationary_states_of_small_graphs():
    state = js.stationary(MODEL.replace(theta=0.1), method=SAMPLED, graph=SMALL)
    assert state.status == "converged"
    agree(state.site_magnetization, state.site_stderr, chain(400)[-1], 0.05)
    assert state.magnetization == pytest.approx(state.site_magnetization.mean())
    ring = js.Graph([0, 1, 2], [1, 2, 0], 1.0, 3)
    turning = MODEL.replace(beta=np.inf, m0=[1, 1, -1])
    state = js.stationary(turning, method=SAMPLED, graph=ring, max_steps=512)
    assert state.status == "not_converged" and np.isnan(state.magnetization)


@slow
@pytest.mark.parametrize(
    ("model", "name", "transition", "exact"),
    [
        (ONE_WAY, "eta", "oscillating", -0.759021),
        (MODEL.replace(epsilon=1, eta=1.0), "beta", "ferromagnetic", 3 * np.arctanh(0.5)),
        (ONE_WAY.replace(eta=1.0, rule=js.MajorityVote(0.4)), "noise", "ferromagnetic", 1 / 6),
        (EPIDEMIC.replace(recovery=1.0), "infection", "ferromagnetic", 1 / 3),
    ],
)
def test_critical_points_of_other_kinds(model, name, transition, exact):
    found = critical(model, name, transition=transition)
    agree(found.value, found.stderr, exact, 0.03 * abs(exact))


@slow
def test_a_boundary_and_a_given_graph():
    line = js.phase_boundary(ONE_WAY, "beta", along={"eta": [0.5, 0.9]}, method=SAMPLED)
    assert line.status.name.tolist() == ["no_transition", "found"]
    agree(line.value[1], line.stderr[1], 1.793053, 0.05)
    graph = js.sample_graph(jax.random.key(0), ONE_WAY.replace(eta=1.0), SIZE)
    exact = js.critical_point(ONE_WAY.replace(eta=1.0), "beta").value
    found = critical(ONE_WAY, "beta", graph=graph)
    agree(found.value, found.stderr, exact, 0.08)


@slow
@pytest.mark.parametrize(
    ("model", "name", "options", "status"),
    [
        (ONE_WAY, "eta", {"bracket": (0.85, 1)}, "always_ordered"),
        (ONE_WAY, "eta", {"bracket": (0.5, 0.72)}, "no_transition"),
        (ONE_WAY.replace(theta=0.1), "eta", {}, "field"),
        (ONE_WAY.replace(beta=np.inf), "J", {}, "jump"),
        (MODEL.replace(beta=8.0), "eta", {"max_steps": 256}, "ageing"),
        (MODEL, "beta", {"graph": SMALL}, "too_small"),
    ],
)
def test_a_search_that_finds_nothing_says_why(model, name, options, status):
    found = critical(model, name, **options)
    assert found.status == status and not found.found and np.isnan(found.value)


@slow
def test_a_rule_with_no_symmetric_or_absorbing_state_has_no_transition_to_find():
    with pytest.raises(ValueError, match="leave that state"):
        critical(EPIDEMIC.replace(theta=0.5), "infection")


@slow
def test_a_long_run_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    js.evolve(MODEL, 5, method=SAMPLED)
    assert not capsys.readouterr().err
    js.evolve(MODEL, 5, method=js.Sampled(SAMPLED.key, SIZE))
    assert "Sampled" in capsys.readouterr().err


@slow
def test_graphs_share_the_devices_and_give_the_same_result():
    program = f"""
import jax, jaxsparse as js
from jaxsparse.simulation.runs import Run
used, fill = set(), Run.fill
def watched(*arguments):
    tally = fill(*arguments)
    used.update(tally.up.devices())
    return tally
Run.fill = watched
with jax.enable_x64(True):
    model = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=3.0, m0=0.4)
    found = js.evolve(model, 5, method=js.Sampled(jax.random.key(0), {SIZE}))
    print(len(used), float(found.magnetization[-1]))
"""
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", program], env=settings, capture_output=True)
    assert done.stdout.split() == [b"2", repr(float(last())).encode()], done.stderr
