"""First calls, which are mostly compiling, against the released code's.

Run as `python -m benchmarks.first_calls [NAME ...]`. Imports and building the model are not timed.
Run it under each release of JAX. With `--network FILE` it times `jaxsparse compare` on that file
instead, imports included.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
from typing import NamedTuple

import jax
import numpy as np

from benchmarks import released
from benchmarks.timing import report


class Case(NamedTuple):
    label: str
    setup: str
    call: str
    tolerance: float  # how far the two answers may differ
    target: float | None  # the least speed-up
    most_seconds: float | None = None


def model(degrees, epsilon):
    return f"model = js.Model({degrees}, js.PlusMinus(0.8), beta=3.0, epsilon={epsilon}, m0=0.4)"


CASES = {
    "stationary": Case(
        "stationary, Poisson c = 3, epsilon = 1",
        model("js.Poisson(3.0)", 1),
        "js.stationary(model).magnetization",
        1e-6,
        2,
    ),
    "evolve": Case(
        "evolve, Poisson c = 3, Memory(2), 100 steps",
        model("js.Poisson(3.0)", 0.5),
        "js.evolve(model, 100, method=js.Memory(2)).magnetization",
        1e-8,
        2,
    ),
    "long": Case(
        "evolve, Poisson c = 3, Memory(3), 1,000 steps",
        model("js.Poisson(3.0)", 0.5),
        "js.evolve(model, 1000, method=js.Memory(3)).magnetization",
        1e-8,
        None,
        most_seconds=6,
    ),
    "gradient": Case(
        "gradient of eta_c, 3-regular, Memory(3)",
        model("js.Regular(3)", 0.5),
        "jax.grad(lambda beta: js.critical_point("
        "model.replace(beta=beta), 'eta', method=js.Memory(3)).value)(3.0)",
        1e-6,
        3,
    ),
    "simulate": Case(
        "simulate, Poisson c = 3, 10^4 spins, 100 steps",
        model("js.Poisson(3.0)", 0.5) + "; key = jax.random.key(0)",
        "js.simulate(key, model, 100, size=10_000, progress=False).mean",
        0.03,
        2,
    ),
}


def show(name, timing):
    print(
        f"  {name:<14}{timing.wall:6.2f} s wall {timing.processor:6.2f} s processor "
        f"{timing.programs:4} programs",
        flush=True,
    )


def run(case, rounds):
    before, now = released.compare(case.setup, case.call, rounds=rounds)
    np.testing.assert_allclose(now.value, before.value, atol=case.tolerance, equal_nan=False)
    show("released", before)
    show("working tree", now)
    report("  speed-up in wall time", before.wall / now.wall, "x", at_least=case.target)
    report("  speed-up in processor time", before.processor / now.processor, "x")
    return now


def compare_command(path):
    for flags in ([], ["--no-ensemble"], ["--no-ensemble", "--no-transition"]):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        with tempfile.TemporaryDirectory() as folder:
            command = ["compare", "--network", path, "--no-cache", "--out", folder, *flags]
            subprocess.run(
                [sys.executable, "-m", "jaxsparse", *command], capture_output=True, check=True
            )
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        report(f"compare {' '.join(flags)}: processor time", seconds, "s", at_most=20)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--rounds", type=int, default=1, help="keep the fastest of this many runs")
    parser.add_argument("--alone", action="store_true", help="time the working tree only")
    parser.add_argument("--network", metavar="FILE", help="time `jaxsparse compare` on this file")
    arguments = parser.parse_args()
    print(f"JAX {jax.__version__}")
    if arguments.network:
        compare_command(arguments.network)
        sys.exit()
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"unknown case {unknown.pop()}; choose from {', '.join(CASES)}")
    for name in arguments.names or CASES:
        case = CASES[name]
        print(f"First {case.label}", flush=True)
        if arguments.alone:
            tree, rounds = released.WORKING_TREE, range(arguments.rounds)
            timings = [released.measure(tree, case.setup, case.call) for _ in rounds]
            now = min(timings, key=lambda timing: timing.wall)
            show("working tree", now)
        else:
            now = run(case, arguments.rounds)
        if case.most_seconds:
            report("  wall time", now.wall, "s", at_most=case.most_seconds)
