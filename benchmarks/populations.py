"""A network against its ensembles with and without classes, and what populations cost.

    python -m benchmarks.populations [FILE]

FILE is a network that `read_graph` reads, such as CollecTRI. Without one, a few regulators with
heavy-tailed numbers of targets stand in for a gene network.
"""

import sys

import jax
import numpy as np
import scipy.sparse

import jaxsparse as js
from benchmarks.timing import best_of, report, timed

STEPS = 15


def regulators(size=7000, count=1000, links=40_000):
    rng = np.random.default_rng(0)
    reach, exposure = rng.pareto(1.2, count) + 0.1, rng.pareto(2.0, size) + 0.1
    sources = rng.choice(count, links, p=reach / reach.sum())
    targets = rng.choice(size, links, p=exposure / exposure.sum())
    sources, targets = np.unique([sources, targets], axis=1)
    signs = rng.choice([1.0, -1.0], sources.size, p=[0.85, 0.15]) * (sources != targets)
    return js.Graph.from_scipy(scipy.sparse.coo_array((signs, (sources, targets)), (size, size)))


def long_run(graph):
    model = js.Model.from_graph(graph, beta=2.0, m0=0.4, populations="degrees").replace(epsilon=0)
    label = f"{len(model.populations)} classes at epsilon = 0, 1,000 steps"
    report(f"{label}: first call", timed(lambda: js.evolve(model, 1000))[1], "s", at_most=20)
    report(f"{label}: warm", best_of(lambda: js.evolve(model, 1000)), "s")


def accuracy(graph):
    """The largest difference in m(t), with beta in units of the mean |coupling|."""
    key, unit = jax.random.key(0), float(abs(graph.couplings).mean())
    sampled = js.Sampled(key, size=200_000, graphs=4, progress=False)
    plain = js.Model.from_graph(graph, beta=1.0, m0=0.4)
    classed = js.Model.from_graph(graph, beta=1.0, m0=0.4, populations="degrees")
    for strength in (1, 2, 4):
        beta = strength / unit
        truth = js.simulate(key, plain.replace(beta=beta), STEPS, graph=graph, replicas=2048)
        for label, model, target in (("one class", plain, None), ("by degrees", classed, 0.03)):
            run = js.evolve(model.replace(beta=beta), STEPS, method=sampled)
            error = float(abs(run.magnetization - truth.mean).max())
            noise = float(np.hypot(run.stderr, truth.stderr).max())
            report(f"beta = {strength}, {label}: error (noise {noise:.1g})", error, at_most=target)


def split_cost():
    plain = js.Model(js.Regular(3), js.PlusMinus(0.4), beta=3.0, epsilon=0.5, m0=0.4)
    half = js.Population(0.5, plain.degrees, dict.fromkeys("ab", (0.5, plain.bonds)))
    split = js.Model.from_populations(dict.fromkeys("ab", half), beta=3.0, epsilon=0.5, m0=0.4)
    jobs = {
        "16 exact steps": lambda model: js.evolve(model, 16),
        "a graph of 10^6 nodes": lambda model: js.sample_graph(jax.random.key(0), model, 10**6),
    }
    for label, job in jobs.items():
        one, two = (best_of(lambda: job(model), 2) for model in (plain, split))  # noqa: B023
        report(f"{label}: two populations over one", two / one, "x")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    network = js.read_graph(sys.argv[1]) if sys.argv[1:] else regulators()
    long_run(network)
    accuracy(network)
    split_cost()
