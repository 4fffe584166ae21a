"""The closure. Run as `python -m benchmarks.closure [PART ...]`.

The parts are speed, gradient, errors, graphs, warning, uniform and loops.
"""

import sys
import warnings

import jax
import networkx as nx
import numpy as np

import jaxsparse as js
from benchmarks.timing import best_of, peak_gigabytes, report, timed
from jaxsparse.theory.memory.loops import LONGEST_ROUTE, meeting_chance
from jaxsparse.theory.memory.network import Wiring

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", js.AccuracyWarning)


def model(degrees, beta, eta, epsilon, m0):
    return js.Model(degrees, js.PlusMinus(eta), beta=beta, epsilon=epsilon, m0=m0)


CASES = {
    "3-regular, 2, 1, 1, 0.1": model(js.Regular(3), 2, 1, 1, 0.1),
    "Poisson 3, 3, 0.8, 0.5, 0.4": model(js.Poisson(3), 3, 0.8, 0.5, 0.4),
    "3-regular, 3, 0.8, 0.5, 0.4": model(js.Regular(3), 3, 0.8, 0.5, 0.4),
    "3-regular, 2, 0.9, 1, 0.4": model(js.Regular(3), 2, 0.9, 1, 0.4),
    "3-regular, 3, 0.4, 1, 0.4 (glassy)": model(js.Regular(3), 3, 0.4, 1, 0.4),
    "3-regular, 3, 0.8, 1, 0.4 (glassy)": model(js.Regular(3), 3, 0.8, 1, 0.4),
}
PARTLY_SYMMETRIC = CASES["3-regular, 3, 0.8, 0.5, 0.4"]


def solve(model, steps, depth, classes="degree", graph=None):
    method = js.Memory(depth, classes=classes)
    return js.evolve(model, steps, method=method, graph=graph).magnetization


def warm(*arguments):
    timed(lambda: solve(*arguments))
    return best_of(lambda: solve(*arguments))


def speed():
    published = model(js.Regular(8), 1.6, 1, 1, 0.3)
    report("8-regular, depth 3, 25 steps: warm", 1e3 * warm(published, 25, 3), "ms", at_most=50)
    for name, degrees, depth in (
        ("Poisson c = 3", js.Poisson(3), 3),
        ("power law 2..100", js.PowerLaw(2.5, 2, 100), 2),
    ):
        case = PARTLY_SYMMETRIC.replace(degrees=degrees)
        seconds = timed(lambda case=case, depth=depth: solve(case, 1000, depth))[1]
        report(f"{name}, depth {depth}, 1,000 steps: first call", seconds, "s", at_most=60)


def gradient():
    for steps in (100, 10_000):
        program = jax.jit(jax.grad(lambda m, steps=steps: solve(m, steps, 3)[-1]))
        compiled, seconds = timed(program.lower(PARTLY_SYMMETRIC).compile)
        report(f"3-regular, depth 3, gradient through {steps} steps: compile", seconds, "s")
        report("  run", timed(lambda compiled=compiled: compiled(PARTLY_SYMMETRIC))[1], "s")
    report("  peak memory", peak_gigabytes(), "GB", at_most=2)


def errors():
    print("Largest error to t = 100 (and milliseconds, warm) by degrees, beta, eta, epsilon, m0")
    for name, case in CASES.items():
        runs = js.simulate(jax.random.key(0), case, 100, size=200_000, graphs=16, progress=False)
        print(f"{name}: simulation noise {runs.stderr.max():.4f}")
        regular = isinstance(case.degrees, js.Regular)
        options = (
            {"degree": range(1, 6), "links": range(1, 5)} if regular else {"degree": (1, 2, 3)}
        )
        for classes, depths in options.items():
            cells = []
            for depth in depths:
                error = abs(solve(case, 100, depth, classes) - runs.mean).max()
                seconds = timed(lambda a=(case, 100, depth, classes): solve(*a))[1]
                cells.append(f"{depth}: {error:.4f} ({1e3 * seconds:.0f})")
            print(f"  {classes:<7}", "   ".join(cells), flush=True)


def graphs():
    print(
        "On one sampled graph of 20,000 nodes: largest error in m(t) to t = 100 at depths 1, 2, 3"
    )
    for name, case in list(CASES.items())[2:]:
        graph = js.sample_graph(jax.random.key(0), case, 20_000)
        runs = js.simulate(jax.random.key(1), case, 100, graph=graph, replicas=2048, progress=False)
        found = [abs(solve(case, 100, depth, graph=graph) - runs.mean).max() for depth in (1, 2, 3)]
        print(f"{name}: {np.round(found, 4)}, noise {runs.stderr.max():.4f}", flush=True)


def warning():
    print("Memory(3) on random 3-regular models: largest error in m(t) to t = 400, by x")
    rng, edges = np.random.default_rng(0), (0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
    for low, high in zip(edges, edges[1:], strict=False):
        found = []
        for seed in range(10):
            x = rng.uniform(low, high)
            epsilon = rng.uniform(x / 1.9, 1)
            bias = np.sqrt(x / (2 * epsilon))
            # The errors are largest near the transition, which lies near eta = 1 / (2 bias).
            eta = min(rng.uniform(0.9, 1.2) * max(0.5 / bias, 0.7), 1)
            case = model(js.Regular(3), 3 * np.arctanh(bias), eta, epsilon, 0.4)
            method = js.Sampled(jax.random.key(seed), 50_000, 4, progress=False)
            runs = js.evolve(case, 400, method=method)
            found.append([abs(solve(case, 400, 3) - runs.magnetization).max(), runs.stderr.max()])
        errors, noise = np.array(sorted(found)).T.round(3)
        print(f"  {low} to {high}: {errors}\n       noise: {noise}", flush=True)


def loops():
    print("Memory(1) on ferromagnets at tanh(beta) = 1.2 / (k - 1): largest error to t = 30")
    for name, wiring in {
        "square lattice, 32 x 32": nx.grid_graph((32, 32), periodic=True),
        "Watts-Strogatz, 1,024 nodes, p = 0.05": nx.watts_strogatz_graph(1024, 4, 0.05, seed=0),
        "cubic lattice, 10 x 10 x 10": nx.grid_graph((10, 10, 10), periodic=True),
        "Watts-Strogatz, 1,024 nodes, p = 0.3": nx.watts_strogatz_graph(1024, 4, 0.3, seed=0),
        "random 4-regular, 256 nodes": nx.random_regular_graph(4, 256, seed=0),
        "random 4-regular, 1,024 nodes": nx.random_regular_graph(4, 1024, seed=0),
    }.items():
        graph = js.Graph.from_networkx(nx.convert_node_labels_to_integers(wiring))
        response = 1.2 / (graph.num_links / graph.size - 1)
        case = js.Model.from_graph(graph, beta=np.arctanh(response), m0=0.4, normalize=False)
        responses, everywhere = np.full(graph.num_links, response), np.ones(graph.size, bool)
        chance = meeting_chance(Wiring.of(graph), responses, LONGEST_ROUTE, everywhere)
        runs = js.simulate(jax.random.key(0), case, 30, graph=graph, replicas=8192, progress=False)
        error = abs(solve(case, 30, 1, graph=graph) - runs.mean).max()
        print(f"{name}: chance {chance:.3f}, error {error:.3f}, noise {runs.stderr.max():.3f}")


def uniform():
    print("Memory(3) on a 3-regular ferromagnet from m0 = 0.2: largest error in m(t) to t = 200")
    ferromagnet = model(js.Regular(3), 1, 1, 1, 0.2)
    graph = js.sample_graph(jax.random.key(0), ferromagnet, 20_000)
    for x in (0.7, 1.0, 1.3, 1.7):
        case = ferromagnet.replace(beta=3 * np.arctanh(np.sqrt(x / 2)))
        runs = js.simulate(jax.random.key(1), case, 200, graph=graph, replicas=64, progress=False)
        error = abs(solve(case, 200, 3) - runs.mean).max()
        print(f"x = {x}: error {error:.3f}, noise {runs.stderr.max():.3f}")


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (gradient, speed, errors, graphs, warning, uniform, loops)
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
