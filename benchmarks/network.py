"""A large network's own transition: python -m benchmarks.network [FILE]

Without a file it builds a gene network's likeness, with 7,000 nodes, 43,000 links and hubs. Times
include compiling.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxsparse as js
from benchmarks.timing import report, timed

jax.config.update("jax_enable_x64", True)


def regulatory_network(size=7000, links=43_000, regulators=1200):
    """Few nodes have outputs, both degrees have heavy tails, and one link in seven inhibits."""
    rng = np.random.default_rng(0)

    def drawn(count, offset):
        weights = 1 / (offset + np.arange(count)) ** 0.8
        return rng.permutation(count)[rng.choice(count, 2 * links, p=weights / weights.sum())]

    pairs = np.stack([drawn(regulators, 3), drawn(size, 8)], axis=1)
    pairs = rng.permutation(np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0))[:links]
    return js.Graph(*pairs.T, np.where(rng.random(links) < 1 / 7, -1.0, 1.0), size)


def transition(graph):
    model = js.Model.from_graph(graph, beta=1.0)

    def beta_c(couplings):
        changed = js.Graph(graph.sources, graph.targets, couplings, graph.size)
        return js.critical_point(model, "beta", graph=changed, method=js.Memory(1)).value

    print(f"{graph.size} nodes, {graph.num_links} links, in-degree to {graph.in_degrees.max()}")
    value, seconds = timed(lambda: beta_c(graph.couplings))
    report(f"beta_c = {value:.6f}: first call", seconds, "s", at_most=20)
    report("  warm", timed(lambda: beta_c(graph.couplings))[1], "s")
    slopes, seconds = timed(lambda: jax.grad(beta_c)(graph.couplings))
    np.testing.assert_allclose(slopes @ graph.couplings, -value, rtol=1e-6)
    report("  its gradient in every coupling: first call", seconds, "s")


def command(graph, path):
    with tempfile.TemporaryDirectory() as folder:
        if path is None:
            path = Path(folder) / "network.csv"
            rows = np.stack([graph.sources, graph.targets, graph.couplings], axis=1)
            np.savetxt(path, rows, "%d", ",", header="source,target,weight", comments="")
        line = [sys.executable, "-m", "jaxsparse", "compare", "--network", path, "--out", folder]
        for flags, target in (([], 15), (["--no-transition"], None)):
            before = sum(os.times()[2:4])
            subprocess.run([*line, "--no-cache", *flags], check=True, capture_output=True)
            label = " ".join(["compare", *flags]) + ": processor time"
            report(label, sum(os.times()[2:4]) - before, "s", at_most=target)


if __name__ == "__main__":
    path = sys.argv[1] if sys.argv[1:] else None
    graph = regulatory_network() if path is None else js.read_graph(path)
    transition(graph)
    command(graph, path)
