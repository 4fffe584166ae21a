"""How often Sampled's 95% interval holds the critical point of a lattice, over 20 keys.

Run as `python -m benchmarks.sampled_lattices`.
"""

import time

import jax
import numpy as np

import jaxsparse as js
from benchmarks.timing import report
from tests.transitions.support import Percolation, torus

KEYS = range(200, 220)
ONSAGER = np.log(1 + 2**0.5) / 2
BOND_PERCOLATION = 0.644700
"""The threshold of directed bond percolation in 1 + 1 dimensions."""


def study(label, graph, name, truth, **options):
    model = js.Model.from_graph(graph, normalize=False, **options)
    start = time.process_time()
    points = [
        js.critical_point(model, name, graph=graph, method=js.Sampled(jax.random.key(key)))
        for key in KEYS
    ]
    values, errors = np.array([(point.value, point.stderr) for point in points]).T
    print(f"{label}: mean {values.mean():.4f}, scatter {values.std(ddof=1):.4f}, truth {truth:.4f}")
    covered = np.count_nonzero(abs(values - truth) <= 1.96 * errors)
    report(f"{label}: intervals that hold the truth", covered, at_least=17)
    report(f"{label}: median error", 100 * np.median(errors) / truth, "%")
    report(f"{label}: largest error", 100 * errors.max() / truth, "%", at_most=1.5)
    report(f"{label}: processor time of a search", (time.process_time() - start) / len(KEYS), "s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    study("ring of 20,000", torus(20_000, 1), "p", BOND_PERCOLATION, rule=Percolation(0.5))
    study("128 x 128 Ising", torus(128, 2), "beta", ONSAGER, beta=0.4)
