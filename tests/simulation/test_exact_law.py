"""The simulator against the Markov chain itself, written out here with NumPy."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

import jaxsparse as js

# Node 0 is a hub, node 9 has no inputs, and links run one way or both.
INPUTS = [
    [1, 2, 3, 4, 5, 6, 7, 9],
    [0],
    [0, 1],
    [1, 2, 4],
    [0, 3, 5, 9],
    [0, 1, 2, 3, 4],
    [7],
    [6, 8],
    [0],
    [],
]
NODES, STEPS, BETA = len(INPUTS), 3, 0.45
STATES = 1 - 2 * (np.arange(2**NODES)[:, None] >> np.arange(NODES) & 1)


class Contagion(js.Rule):
    """No symmetry, and a use for every argument."""

    recovery: float

    def up(self, spin, field, degree, beta):
        caught = 1 / (1 + jnp.exp(0.3 * degree - 2 * beta * field))
        return jnp.where(spin > 0, 1 - self.recovery, caught)


def glauber(spin, field, degree):
    return (1 + np.tanh(BETA * field)) / 2


def metropolis(spin, field, degree):
    flips = np.minimum(1, np.exp(-2 * BETA * spin * field))
    return np.where(spin > 0, 1 - flips, flips)


def majority(spin, field, degree):
    return (1 + 0.6 * np.sign(field)) / 2


def contagion(spin, field, degree):
    return np.where(spin > 0, 0.65, 1 / (1 + np.exp(0.3 * degree - 2 * BETA * field)))


class Case(NamedTuple):
    copies: int = 8
    replicas: int = 1000
    real: bool = False  # Real couplings, and a field and m0 for each node.
    up: Any = glauber
    options: Any = {}
    self_couplings: bool = False


METROPOLIS = {"up": metropolis, "options": {"rule": js.Metropolis(), "rate": 0.8}}
MAJORITY = {"up": majority, "options": {"rule": js.MajorityVote(0.2)}}
CONTAGION = {"up": contagion, "options": {"rule": Contagion(0.35)}}
QUICK = {
    "signs": Case(),
    "a user's rule, real and self-couplings": Case(real=True, self_couplings=True, **CONTAGION),
    "Metropolis at a rate": Case(**METROPOLIS),
}
SLOW = {
    "one replica": Case(20_000, 1),
    "five replicas": Case(2000, 5),
    "real couplings, field and m0 per node": Case(real=True),
    "majority": Case(**MAJORITY),
    "majority, real couplings, five replicas": Case(2000, 5, True, **MAJORITY),
    "a user's rule": Case(**CONTAGION),
    "Metropolis, five replicas": Case(2000, 5, **METROPOLIS),
    "Metropolis, real couplings": Case(real=True, **METROPOLIS),
    "a rate and a self-coupling": Case(options={"rate": 0.7, "self_coupling": -0.6}),
    "signs and self-couplings": Case(300, 32, options={"self_coupling": 0.2}, self_couplings=True),
}
CASES = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]


def chi_square_p(observed, probabilities):
    expected = observed.sum() * probabilities
    rare = expected < np.maximum(5, np.sort(expected)[20])
    observed, expected = (np.append(x[~rare], x[rare].sum()) for x in (observed, expected))
    assert expected.size > 50
    return scipy.stats.chisquare(observed, expected).pvalue


def by_node(runs):
    return np.asarray(runs.spins[0])[:, np.argsort(runs.nodes[0])]


@functools.cache
def run(case):
    """Disjoint copies of the small graph, its transition matrices, and its law at each time."""
    copies, replicas, general, up, options, self_couplings = (QUICK | SLOW)[case]
    rng = np.random.default_rng(1)
    J = np.zeros((NODES, NODES))
    for node, inputs in enumerate(INPUTS):
        count = len(inputs)
        J[node, inputs] = rng.normal(0.3, 1, count) if general else rng.choice([-0.8, 0.8], count)
    theta = rng.normal(0, 0.6, (STEPS, NODES)) if general else np.array([0.3, -0.7, 0.1])
    m0 = rng.uniform(-0.7, 0.7, NODES) if general else 0.35
    own = rng.normal(0, 1, NODES) * self_couplings
    rate, diagonal = options.get("rate", 1), own + options.get("self_coupling", 0)

    laws, moves = [np.prod((1 + STATES * m0) / 2, axis=1)], []
    for field in theta:
        chance = up(STATES, field + STATES @ J.T + diagonal * STATES, (J != 0).sum(1))
        mean = rate * (2 * chance - 1) + (1 - rate) * STATES
        moves.append(((1 + mean[:, None] * STATES[None]) / 2).prod(2))
        laws.append(laws[-1] @ moves[-1])

    links = scipy.sparse.coo_array(scipy.sparse.kron(scipy.sparse.eye(copies), J, "csr"))
    order = rng.permutation(links.nnz)
    own = np.tile(own, copies) if self_couplings else None
    links = links.col[order], links.row[order], links.data[order]
    graph = js.Graph(*links, copies * NODES, self_couplings=own)
    if general:
        theta, m0 = np.tile(theta, (1, copies)), np.tile(m0, copies)
    model = js.Model(js.Regular(1), js.PlusMinus(0), beta=BETA, theta=theta, m0=m0, normalize=False)
    model = model.replace(**options)
    options = {"site_magnetization": True, "correlation": True, "overlap": replicas > 1}
    runs = js.simulate(
        jax.random.key(5),
        model,
        STEPS,
        graph=graph,
        replicas=replicas,
        record=graph.size,
        **options,
    )
    return runs, laws, moves


@pytest.mark.parametrize("case", CASES)
def test_chi_square_against_the_exact_chain(case):
    runs, laws, moves = run(case)
    spins = by_node(runs).reshape(-1, NODES, STEPS + 1)
    states = ((spins < 0) << np.arange(NODES)[None, :, None]).sum(1)
    for time, law in enumerate(laws):
        assert chi_square_p(np.bincount(states[:, time], minlength=law.size), law) > 1e-4
    assert chi_square_p(np.bincount(states[:, 2], minlength=2**NODES), laws[3]) < 1e-9

    # The first five spins at two successive times.
    joint = (laws[2][:, None] * moves[2]).reshape(32, 32, 32, 32).sum((0, 2)).ravel()
    pairs = states[:, 2] % 32 * 32 + states[:, 3] % 32
    assert chi_square_p(np.bincount(pairs, minlength=joint.size), joint) > 1e-4


@pytest.mark.parametrize("case", CASES)
def test_every_measurement_equals_that_of_the_recorded_spins(case):
    runs = run(case)[0]
    spins = by_node(runs).astype(float)

    def check(mean, stderr, values):
        np.testing.assert_allclose(mean, values.mean(0), atol=1e-12)
        expected = scipy.stats.sem(values) if len(values) > 1 else np.nan * values[0]
        np.testing.assert_allclose(stderr, expected, atol=1e-12, equal_nan=len(values) == 1)

    np.testing.assert_allclose(runs.magnetization[0], spins.mean(1), atol=1e-12)
    check(runs.mean, runs.stderr, spins.mean(1))
    check(runs.site_magnetization, runs.site_stderr, spins.swapaxes(1, 2))
    check(runs.correlation, runs.correlation_stderr, spins.swapaxes(1, 2) @ spins / runs.size)
    if len(spins) > 1:
        check(runs.overlap, runs.overlap_stderr, (spins[:-1:2] * spins[1::2]).mean(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "degree, bonds, replicas",
    [
        (19, [-1.0, 1.0], 64),
        (1, [-1.0, 0.3, 1.0], 64),
        (3, [-1.0, 0.3, 1.0], 11),
        (40, [-1.0, 0.3, 1.0], 160),
    ],
)
def test_the_noise_is_calibrated_and_replicas_are_uncorrelated(degree, bonds, replicas):
    """Given the past, each spin minus its mean is independent noise, at every degree."""
    size, steps, beta = 400, 40, 0.8 / np.sqrt(degree)
    rng = np.random.default_rng(2)
    degrees = np.arange(size) % (2 * degree + 1)
    targets = np.repeat(np.arange(size), degrees)
    offsets = np.concatenate([1 + rng.choice(size - 1, k, replace=False) for k in degrees])
    sources, couplings = (targets + offsets) % size, rng.choice(bonds, targets.size)
    graph = js.Graph(sources, targets, couplings, size)
    model = js.Model(js.Regular(1), js.PlusMinus(0), beta=beta, theta=0.2, normalize=False)
    runs = js.simulate(jax.random.key(3), model, steps, graph=graph, replicas=replicas, record=size)

    spins, J = by_node(runs).astype(float), np.zeros((size, size))
    J[targets, sources] = couplings
    mean = np.tanh(beta * (0.2 + J @ spins[..., :-1]))
    residual, variance = spins[..., 1:] - mean, 1 - mean**2

    def check_normal(z):
        assert abs(z).max() < 5
        assert 1e-4 < scipy.stats.chi2.sf((z**2).sum(), z.size) < 1 - 1e-4

    for weight in (np.ones_like(mean), mean):
        check_normal((weight * residual).sum((0, 2)) / np.sqrt((weight**2 * variance).sum((0, 2))))
    residual, variance = (x.reshape(replicas, -1) for x in (residual, variance))
    z = residual @ residual.T / np.sqrt(variance @ variance.T)
    check_normal(z[np.triu_indices(replicas, 1)])


@pytest.mark.parametrize(
    "m0, law, update, strength, replicas",
    [
        (0.4, glauber, {}, 1, 4096),
        (1.0, glauber, {}, 1, 4096),
        (0.4, metropolis, {"rule": js.Metropolis(), "rate": 0.5}, 1, 4096),
        pytest.param(0.4, glauber, {"rate": 0.3}, 0.7, 4, marks=pytest.mark.slow),
    ],
)
def test_damage_against_the_exact_chain_of_two_copies(m0, law, update, strength, replicas):
    """Both update the same spins, and compare one uniform number with their probability of +1."""
    J = np.array([[0, 1, -1], [strength, 0, 0], [-1, 1, 0]])
    states, start, rate = STATES[:8, :3], 0.3, update.get("rate", 1)
    up = law(states, 0.2 + 2 * states @ J.T, None)
    a, b = up[:, None], up[None]
    both = np.minimum(a, b)
    # By the two copies' next spins (up first), their present states, and the node.
    joint = np.array([[both, a - both], [b - both, 1 - a - b + both]])
    down = (1 - states) // 2
    keeps = np.stack([1 - down, down])
    joint = rate * joint + (1 - rate) * keeps[:, None, :, None] * keeps[None, :, None]
    move = np.prod([joint[down[:, None, i], down[None, :, i], :, :, i] for i in range(3)], axis=0)
    first = np.array([[0.55, 0.15], [0.15, 0.15]] if m0 < 1 else [[0.7, 0.3], [0, 0]])
    law = first[down[:, None], down[None]].prod(2)
    expected = []
    for _ in range(6):
        expected.append((law * (states[:, None] != states[None]).mean(2)).sum())
        law = np.tensordot(move, law, 2)

    copies = 20 * 4096 // replicas
    links = scipy.sparse.kron(scipy.sparse.eye(copies), 2 * J, "csr")
    links.eliminate_zeros()
    graph = js.Graph.from_scipy(links, rows="targets")
    model = js.Model.from_graph(graph, beta=BETA, theta=0.2, m0=m0, normalize=False, **update)
    options = {"graph": graph, "replicas": replicas}
    runs = js.simulate(jax.random.key(0), model, 5, damage=start, **options)
    # Few replicas measure their own error poorly, so they get its upper bound.
    error = runs.damage_stderr if replicas > 100 else 0.5 / np.sqrt(copies * replicas)
    assert np.all(abs(runs.damage - np.array(expected)) < 4 * error) and np.max(error) < 2e-3
    unharmed = js.simulate(jax.random.key(0), model, 5, damage=0, **options)
    np.testing.assert_array_equal(unharmed.magnetization, runs.magnetization)
    assert not unharmed.damage.any()
