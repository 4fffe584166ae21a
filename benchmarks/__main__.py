"""Every benchmark in turn, each in a new process: python -m benchmarks [NAME ...]

Run it on an idle machine. Separate processes keep first-call times and peak memory honest.
"""

import subprocess
import sys

NAMES = (
    "first_calls",
    "simulator",
    "simulator_kernels",
    "exact",
    "compressed",
    "compressed_accuracy",
    "populations",
    "rules",
    "closure",
    "network",
    "sampled",
    "sampled_coverage",
    "sampled_lattices",
    "sampled_jumps",
    "transitions",
    "stability",
    "cavity",
    "graphs",
    "reproduce",
    "inference",
    "inference_coverage",
    "reconstruction",
    "reconstruction_accuracy",
    "reconstruction_delays",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    failed = []
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")
