"""The speed of `reconstruct` with its defaults, against L1 regression and against more steps.

python -m benchmarks.reconstruction [lasso] [steps]

"lasso" needs skglm. Its penalty is tuned on the true network, and the tuning is not timed.
"""

import sys
import time

import numpy as np

import jaxsparse as js
from benchmarks.reconstruction_cases import CASES, recording, score
from benchmarks.timing import report

SAMPLE = 200


def clocked(function, repeats=1):
    """The result, and the shortest wall and processor seconds."""
    times = []
    for _ in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        result = function()
        times.append([time.perf_counter(), time.process_time()] - start)
    return result, *np.min(times, 0)


def fit(spins):
    return js.reconstruct(js.Raster(spins), progress=False)


def lasso():
    try:
        from skglm import SparseLogisticRegression
    except ImportError:
        print("skglm is not installed, so the comparison with it is skipped: pip install skglm")
        return

    J, spins = recording(CASES["normal"], 0)
    report("first call", clocked(lambda: fit(spins))[1], "s")
    found, wall, processor = clocked(lambda: fit(spins), 3)
    report("later call", wall, "s")
    report("later call, processor time", processor, "s")

    inputs, truth = np.asfortranarray(spins[:-1], float), J.toarray() != 0

    def support(alpha, nodes):
        solver = SparseLogisticRegression(alpha=alpha)
        chosen = np.array([solver.fit(inputs, spins[1:, i]).coef_[0] != 0 for i in range(nodes)])
        np.fill_diagonal(chosen, False)
        hits = np.sum(chosen & truth[:nodes])
        return 1 - hits / chosen.sum(), hits / truth[:nodes].sum()

    false, recall, _ = score(found, J)
    # The largest penalty that is no more precise than reconstruct, which favours its recall.
    low, high = 0.016, 0.032
    for _ in range(5):
        middle = (low + high) / 2
        low, high = (middle, high) if support(middle, SAMPLE)[0] >= false else (low, middle)
    (its_false, its_recall), its_wall, its_processor = clocked(lambda: support(low, J.shape[0]))
    report(f"skglm at alpha = {low:.4f}, all nodes", its_wall, "s")
    report("false links", false)
    report("false links of skglm", its_false)
    report("recall of skglm", its_recall)
    report("recall", recall, at_least=round(its_recall, 3))
    report("speed against skglm", its_wall / wall, "x", at_least=8)
    report("speed against skglm, by processor time", its_processor / processor, "x")


def steps():
    _, spins = recording(CASES["normal"]._replace(steps=50_000), 0)
    times = []
    for data, repeats in ((spins[:5000], 3), (spins, 1)):
        fit(data)
        times.append(clocked(lambda data=data: fit(data), repeats)[1:])
        report(f"{len(data):,} steps", times[-1][0], "s")
    wall, processor = np.divide(times[1], times[0])
    report("ten times the steps", wall, "x", at_most=12)
    report("ten times the steps, by processor time", processor, "x")


if __name__ == "__main__":
    for name in sys.argv[1:] or ["lasso", "steps"]:
        {"lasso": lasso, "steps": steps}[name]()
