"""First and later calls of a search for a loss of stability, and of a bifurcation diagram.

Run as `python -m benchmarks.stability`. Each case has a process of its own, so it compiles afresh.
"""

import subprocess
import sys

import jax

import jaxsparse as js
from benchmarks.timing import best_of, report, timed


def magnet():
    return js.Model(js.Regular(3), js.PlusMinus(0.9), beta=3.0, m0=1.0)


def random_field(h):
    sources = dict.fromkeys(("up", "down"), (0.5, js.PlusMinus(1.0)))
    populations = {
        name: js.Population(0.5, js.Regular(5), sources, theta=field)
        for name, field in (("up", h), ("down", -h))
    }
    return js.Model.from_populations(populations, beta=3.0, m0=0.5, normalize=False)


def circuit():
    excites, inhibits = js.PlusMinus(1.0), js.PlusMinus(-1.0, J=2.0)
    populations = {
        "E": js.Population(0.8, js.Poisson(6.0), {"E": (0.7, excites), "I": (0.3, inhibits)}),
        "I": js.Population(0.2, js.Regular(4), {"E": (1.0, excites)}, theta=-0.2),
    }
    return js.Model.from_populations(populations, beta=0.3, m0=0.4, normalize=False)


def search(*family, **options):
    return js.critical_point(*family, transition="stability", **options).value


CASES = {
    "search, 3-regular": (lambda: search(magnet(), "theta"), 5),
    "search, random field": (lambda: search(random_field, bracket=(0, 4)), 5),
    "search, E and I": (lambda: search(circuit(), "beta", bracket=(0, 5)), 5),
    "diagram, random field": (lambda: js.branches(random_field, bracket=(0, 4)), 10),
    "diagram, E and I": (
        lambda: js.branches(circuit().replace(beta=1.0), "I->E.J", bracket=(0, 3)),
        10,
    ),
}

if __name__ == "__main__":
    if len(sys.argv) == 1:
        for label in CASES:
            subprocess.run([sys.executable, "-m", "benchmarks.stability", label], check=True)
    else:
        jax.config.update("jax_enable_x64", True)
        call, target = CASES[sys.argv[1]]
        report(f"{sys.argv[1]}: first call", timed(call)[1], "s", at_most=target)
        report(f"{sys.argv[1]}: warm", best_of(call, 1), "s")
