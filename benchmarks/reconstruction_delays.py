"""`reconstruct` on integrate-and-fire neurons, with delays in short bins and without in long ones.

python -m benchmarks.reconstruction_delays [CIRCUIT ...] [--seeds N] [--spycon FILE]

FILE is sim1917Cell1Block1_tiny.npz, from github.com/christiando/spycon. The method's constants
were chosen on that file and on seeds 0 to 3. The seeds here start at 100.
"""

import argparse
import time
import warnings

import numpy as np

import jaxsparse as js
from benchmarks.spiking import CIRCUITS, record, score
from benchmarks.timing import report

SETTINGS = ((0.001, 20), (0.002, 10), (0.01, None))
"""The bin in seconds, and `delays`."""


def measured(raster, delays, truth):
    """The share of false links, its estimate, the recall and the processor time; and the result."""
    start = time.process_time()
    found = js.reconstruct(raster, delays=delays, progress=False)
    false, recall = score(found, truth)
    estimate = found.fdr if found.false_share is None else found.false_share
    return (false, estimate, recall, time.process_time() - start), found


def delay_errors(found, width, truth):
    table = found.table()
    links = zip(table["source"], table["target"], table["delay"], strict=True)
    return [abs(width * delay - truth[u, v]) for u, v, delay in links if (u, v) in truth]


def circuit(name, seeds):
    recordings = [record(CIRCUITS[name], 100 + seed) for seed in range(seeds)]
    for width, delays in SETTINGS:
        rows, errors, statuses = [], [], []
        for times, units, truth in recordings:
            row, found = measured(js.Raster.from_spikes(times, units, width), delays, truth)
            rows.append(row)
            statuses.append(found.status.name)
            errors += delay_errors(found, width, truth) if delays else []
        false, estimate, recall, seconds = np.transpose(rows)
        print(f"{name}, bins of {1000 * width:g} ms, delays={delays}: {' '.join(statuses)}")
        print(f"  false {false.round(2)}, estimated {estimate.round(2)}, recall {recall.round(2)}")
        print(
            f"  means: false {false.mean():.3f}, {estimate.mean():.3f}, recall {recall.mean():.3f}"
        )
        if delays:
            report("  most false links", false.max(), at_most=0.1)
            report("  least recall", recall.min(), at_least=None if name == "weak" else 0.85)
            report("  longest processor time", seconds.max(), "s", at_most=30)
            report("  share of delays within 2 ms", np.mean(np.array(errors) < 0.00201))


def spycon(path):
    edges = np.load(path)["marked_edges"]
    truth = {(int(u), int(v)) for u, v, weight in edges if abs(weight) > 0}
    for width, delays in ((0.001, 10), *SETTINGS):
        (false, estimate, recall, seconds), _ = measured(js.read_raster(path, width), delays, truth)
        print(
            f"spycon, bins of {1000 * width:g} ms, delays={delays}: false {false:.2f}, estimated "
            f"{estimate:.2f}, recall {recall:.2f}, {seconds:.0f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("circuits", nargs="*", help=f"from {', '.join(CIRCUITS)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--spycon", metavar="FILE")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    for name in arguments.circuits or CIRCUITS:
        circuit(name, arguments.seeds)
    if arguments.spycon:
        spycon(arguments.spycon)
