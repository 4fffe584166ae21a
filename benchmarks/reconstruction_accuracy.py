"""False links, recall and coverage of `reconstruct`, with its defaults, on known networks.

python -m benchmarks.reconstruction_accuracy [CASE ...] [--seeds N]

The case "large" runs only if it is named.
"""

import argparse
import time

import numpy as np

import jaxsparse as js
from benchmarks.reconstruction_cases import CASES, best_recall, recording, score
from benchmarks.timing import report

# The recall of a NumPy prototype of the same tests, to two digits.
RECALL = {"signs": 1.0, "normal": 0.85, "spikes": 0.87, "large": 0.82}


def measure(name, seeds):
    results, scores, seconds, ceilings = [], [], [], []
    for seed in range(seeds):
        J, spins = recording(CASES[name], seed)
        start = time.process_time()
        results.append(js.reconstruct(js.Raster(spins), progress=False))
        seconds.append(time.process_time() - start)
        scores.append(score(results[-1], J))
        if name == "normal":
            ceilings.append([best_recall(J, spins, fdr) for fdr in (0.05, 0.065)])
    print(f"{name}: {CASES[name]}, {seeds} seeds")
    if name in RECALL:
        false, recall, coverage = np.mean(scores, 0)
        report("  false links", false, at_most=0.065)
        error = np.std(scores, 0)[1] / np.sqrt(seeds)
        report(f"  recall, {recall:.4f} ± {error:.4f}", round(recall, 2), at_least=RECALL[name])
        report("  coverage of 95% intervals", coverage, at_least=0.93)
        report("  coverage of 95% intervals", coverage, at_most=0.97)
        for fdr, ceiling in zip((5, 6.5), np.transpose(ceilings), strict=False):
            report(f"  recall if told all other couplings, at {fdr}% false", ceiling.mean())
    else:
        empty = np.mean([found.graph.num_links == 0 for found in results])
        report("  share of runs with no link", empty, at_least=0.9)
    report('  share with status "controlled"', np.mean([f.status == "controlled" for f in results]))
    report("  share with history", np.mean([found.history > 0 for found in results]))
    report("  share with a stronger prior", np.mean([found.prior < 1 for found in results]))
    report("  median processor time", np.median(seconds), "s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"from {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=20)
    arguments = parser.parse_args()
    for name in arguments.cases or [name for name in CASES if name != "large"]:
        measure(name, arguments.seeds)
