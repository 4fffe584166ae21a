"""Recordings from known networks, made in NumPy alone, and the score of a reconstruction."""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class Case(NamedTuple):
    """Directed Poisson graphs. `rest` is the field of a node whose inputs are all -1."""

    size: int
    steps: int
    degree: float
    couplings: str
    rest: float | None = None


COUPLINGS = {
    "signs": lambda random, n: random.choice([-0.5, 0.5], n),
    "normal": lambda random, n: random.normal(0, 0.3, n),
    "synapses": lambda random, n: (
        random.uniform(0.2, 0.45, n) * np.where(random.random(n) < 0.2, -1, 1)
    ),
}
CASES = {
    "signs": Case(200, 2000, 3, "signs"),
    "normal": Case(1000, 5000, 5, "normal"),
    "spikes": Case(200, 20_000, 5, "synapses", rest=-1.9),
    "large": Case(5000, 5000, 5, "normal"),
    "uncoupled": Case(200, 2000, 0, "signs"),
    "uncoupled spikes": Case(200, 5000, 0, "signs", rest=-1.9),
}


def network(case, random):
    """J, with a row per target, and the fields."""
    size = case.size
    pairs = size * (size - 1)
    chosen = random.choice(pairs, random.binomial(pairs, case.degree / (size - 1)), replace=False)
    targets, offsets = np.divmod(chosen, size - 1)
    values = COUPLINGS[case.couplings](random, chosen.size)
    J = scipy.sparse.csr_array((values, (targets, (targets + 1 + offsets) % size)), (size, size))
    return J, np.zeros(size) if case.rest is None else case.rest + J.sum(1)


def run(J, fields, steps, random, discard=100):
    """Spins with a row per time. `fields` may have a row per step."""
    fields = np.broadcast_to(fields, (steps, J.shape[0]))
    spins, state = np.empty((steps, J.shape[0]), np.int8), -np.ones(J.shape[0])
    for t in range(-discard, steps):
        mean = np.tanh(J @ state + fields[max(t - 1, 0)])
        state = np.where(random.uniform(-1, 1, state.size) < mean, 1.0, -1.0)
        spins[max(t, 0)] = state
    return spins


def recording(case, seed):
    """J and the spins."""
    random = np.random.default_rng(seed)
    J, fields = network(case, random)
    return J, run(J, fields, case.steps, random)


def score(found, J):
    """The share of false links, the recall, and how often 95% intervals hold a true link."""
    graph = found.graph
    if not graph.num_links:
        return 0.0, 0.0, np.nan
    truth = J[np.asarray(graph.targets), np.asarray(graph.sources)]
    real = truth != 0
    covered = abs(np.asarray(graph.couplings) - truth) < 1.96 * np.asarray(found.stderr)
    return 1 - real.mean(), real.sum() / max(J.nnz, 1), covered[real].mean() if J.nnz else np.nan


def best_recall(J, spins, fdr):
    """The recall of a test of each pair that is told every other coupling. For zero fields."""
    before, after = spins[:-1].astype(np.float32), spins[1:]
    J = J.astype(np.float32)
    means = np.tanh(J @ before.T)
    information = np.sum(1 - means**2, axis=1, keepdims=True)
    z = abs(J.toarray() * np.sqrt(information) + (after.T - means) @ before / np.sqrt(information))
    np.fill_diagonal(z, 0)
    real = (J.toarray() != 0).ravel()[np.argsort(-z, axis=None)[: 2 * J.nnz]]
    hits = np.cumsum(real)
    return hits[hits >= (1 - fdr) * np.arange(1, real.size + 1)].max() / J.nnz
