"""The simulator beside its peers: `python -m benchmarks.simulator [CASE ...] [--peers NAME ...]`.

Every simulator runs in a process of its own, on the same graph, and its m(t) must agree with the
exact theory before its time counts.
"""

import argparse
import functools
import importlib.util
import json
import operator
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsparse as js
from benchmarks.timing import best_of, report
from jaxsparse.simulation.kernels import noise
from jaxsparse.simulation.kernels.generator import Counters

SYSTEM_PYTHON = "/usr/bin/python3"
CHECKED_STEPS = 3
SIGNS = js.PlusMinus(0.8)


class Case(NamedTuple):
    degrees: object
    bonds: object
    size: int
    replicas: int
    steps: int
    target: float


CASES = {
    "regular": Case(js.Regular(3), SIGNS, 10**5, 64, 100, 25),
    "poisson": Case(js.Poisson(3), SIGNS, 10**5, 64, 100, 15),
    "power-law": Case(js.PowerLaw(2.5, 2, 1000), SIGNS, 10**5, 64, 100, 10),
    "large": Case(js.Regular(3), SIGNS, 10**7, 32, 20, 15),
    "gaussian": Case(js.Regular(3), js.Gaussian(1, 1), 10**5, 64, 100, 2),
    "one-replica": Case(js.Regular(3), SIGNS, 10**5, 1, 1000, 1),
}

# About the number of spin updates in one timed call of each peer: a second or less.
PEERS = {"numba": 4e7, "numba-tuned": 1e8, "scipy": 4e7, "jax-vmap": 2e7, "graph-tool": 2e6}
SMALL_ONLY = ("jax-vmap", "graph-tool")


@functools.cache
def missing(peer):
    """Why a peer cannot run here, or None."""
    if peer.startswith("numba") and not importlib.util.find_spec("numba"):
        return "numba is not installed"
    if peer == "graph-tool":
        command = [SYSTEM_PYTHON, "-c", "import graph_tool"]
        if (
            not Path(SYSTEM_PYTHON).exists()
            or subprocess.run(command, capture_output=True).returncode
        ):
            return "Debian's python3-graph-tool is not installed"
    return None


def workload(name, case):
    """The replicas and steps to time. Peers get fewer, where that does not lower their rate."""
    if name == "jaxsparse":
        return case.replicas, case.steps
    replicas = case.replicas
    if name == "graph-tool":  # It runs replicas one after another.
        replicas = 1
    elif name.startswith("numba"):  # It runs one replica per thread at a time.
        import numba

        replicas = min(replicas, numba.get_num_threads())
    steps = int(PEERS[name] / (case.size * replicas))
    return replicas, min(case.steps, max(steps, CHECKED_STEPS))


def measure(name, case, path, theory):
    """Print one simulator's line. Returns its rate and memory, or None if its answer is wrong."""
    replicas, steps = workload(name, case)
    python = SYSTEM_PYTHON if name == "graph-tool" else sys.executable
    repeats = 3 if case.size < 10**6 else int(name != "scipy")
    arguments = map(str, (name, path, replicas, steps, repeats))
    command = [python, "-m", "benchmarks.simulator_peers", *arguments]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    # Each step adds noise and disorder of variance at most 1 / size to m(t).
    tolerance = 4 * np.sqrt(np.arange(1, CHECKED_STEPS + 2) / case.size)
    error = abs(np.array(found["m"][: CHECKED_STEPS + 1]) - theory)
    is_right = bool(np.all(error < tolerance))
    rate = case.size * replicas * steps / found["best"] / 1e6
    print(
        f"  {name:<12} {rate:>8.0f} {found['first']:>10.1f} {found['gigabytes']:>8.2f} "
        f"{error.max():>9.1e} {f'{replicas} x {steps}':>17}{'' if is_right else '  WRONG'}",
        flush=True,
    )
    return (rate, found["gigabytes"]) if is_right else None


def compare(label, case, peers, folder):
    """Time one case. Returns whether every answer was right."""
    # m(t) falls fast from this start, so a wrong update rule cannot pass for the right one.
    model = js.Model(case.degrees, case.bonds, beta=2.0, m0=0.9)
    theory = np.asarray(js.evolve(model, CHECKED_STEPS).magnetization)
    graph = js.sample_graph(jax.random.key(0), model, case.size)
    path = folder / "problem.npz"
    np.savez(
        path,
        first=np.append(0, np.cumsum(graph.in_degrees)).astype(np.int32),
        sources=graph.sources,
        couplings=graph.couplings,
        gain=model.beta / case.degrees.mean_degree,
        m0=model.m0,
    )
    del graph

    print(f"\n{label}: {case.degrees!r}, {case.bonds!r}, {case.size} spins")
    if case.size >= 10**7 and (slow := [name for name in peers if name in SMALL_ONLY]):
        print(f"  skipping {' and '.join(slow)}: too slow at this size")
        peers = [name for name in peers if name not in slow]
    print(f"{'M updates/s':>23} {'1st call s':>10} {'peak GB':>8} {'error':>9}  replicas x steps")
    found = {name: measure(name, case, path, theory) for name in ["jaxsparse", *peers]}
    rates = {name: result[0] for name, result in found.items() if result}
    if ours := rates.pop("jaxsparse", None):
        stock = {name: rate for name, rate in rates.items() if name != "numba-tuned"}
        for best in dict.fromkeys(max(group, key=group.get) for group in (rates, stock) if group):
            kind = (
                "the fastest peer"
                if rates[best] == max(rates.values())
                else "the fastest of the rest"
            )
            report(f"  ratio to {kind}, {best}", ours / rates[best], "x", at_least=case.target)
        if case.size >= 10**7:
            report("  peak memory", found["jaxsparse"][1], "GB", at_most=4)
    return all(found.values())


def random_bit_ceiling():
    """Spin updates a second, in millions, if making their random words were the only cost."""

    @jax.jit
    def draw(cells, key):
        return functools.reduce(operator.xor, cells.words(key, noise.WORDS))

    nodes = jnp.arange(2 * 10**6, dtype=jnp.uint32)
    cells, key = Counters(nodes, 0 * nodes), nodes[:2]
    return 32 * nodes.size / best_of(lambda: draw(cells, key), 30) / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()}")
    print(f"JAX {jax.__version__} on {jax.devices()}")
    for peer in filter(missing, options.peers):
        print(f"skipping {peer}: {missing(peer)}")
    peers = [peer for peer in options.peers if not missing(peer)]
    print(f"random bits alone would allow {random_bit_ceiling():.0f} M updates/s")
    with tempfile.TemporaryDirectory() as folder:
        right = [compare(name, CASES[name], peers, Path(folder)) for name in options.cases or CASES]
    if not all(right):
        sys.exit("a simulator disagreed with the theory")


if __name__ == "__main__":
    main()
