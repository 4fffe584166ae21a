"""`reconstruct`, with its defaults, on two recordings from github.com/igm-team/meaRtools.

python -m benchmarks.reconstruction_recordings WELLS RETINA

WELLS is exampleRecording_1012016_plate1_DIV4_spike_list.csv.gz. An electrode's name starts with
its well, and wells are not connected. RETINA is wong1993_p0.times.
"""

import sys
import warnings

import numpy as np

import jaxsparse as js
from benchmarks.timing import report


def self_couplings_alone(early, late):
    """The held-out log-likelihood of each node's two-state chain, with half a count added."""

    def counts(raster):
        before, after = raster.spins[:-1], raster.spins[1:]
        return np.array(
            [[np.sum((before == a) & (after == b), 0) for b in (-1, 1)] for a in (-1, 1)]
        )

    chain, seen = counts(early) + 0.5, counts(late)
    return np.sum(seen * np.log(chain / chain.sum(1, keepdims=True))) / seen.sum()


def between_wells(found):
    links = found.table()
    return np.mean([a[:2] != b[:2] for a, b in zip(links["source"], links["target"], strict=True)])


def measure(name, path, width, target):
    raster = js.read_raster(path, bin=width)
    early, late = raster[: raster.steps * 4 // 5], raster[raster.steps * 4 // 5 :]
    found = js.reconstruct(early, progress=False)
    print(f"{name}, the first four fifths\n{found.summary()}")
    held_out, baseline = found.log_likelihood(late), self_couplings_alone(early, late)
    report("held-out log-likelihood", held_out, at_least=target)
    report(f"its gain over self-couplings alone, {baseline:.4f}", held_out - baseline, at_least=0)
    plain = js.reconstruct(early, history=0, prior=1.0, progress=False)
    print(
        f"history=0, prior=1: {plain.graph.num_links} links, {plain.shifted_links} shifted, "
        f"held out {plain.log_likelihood(late):.4f}, status {plain.status.name}"
    )
    if name == "wells":
        report("links between wells", between_wells(found), at_most=0.08)
        report("  with history=0 and prior=1", between_wells(plain))
        whole = js.reconstruct(raster, progress=False)
        report("  from the whole recording", between_wells(whole), at_most=0.08)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", UserWarning)
    measure("wells", sys.argv[1], 0.01, -0.127)
    measure("retina", sys.argv[2], 0.05, -0.0235)
