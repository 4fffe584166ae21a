"""Time a snippet against the released code and against the working tree.

Each run is a new process with no compilation cache. The released code comes from git's history.
"""

import atexit
import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

RELEASE = "e093326"
WORKING_TREE = Path(__file__).parents[1]

_PROGRAM = """
import json, os, time
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", {x64})
jax.config.update("jax_enable_compilation_cache", False)
import jaxsparse as js
assert os.path.samefile(js.__path__[0], "jaxsparse"), js.__path__
{setup}

_events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: _events.append(name))

def _run():
    _events.clear()
    wall, processor = time.perf_counter(), time.process_time()
    value = jax.block_until_ready({call})
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    programs = sum(name.endswith("backend_compile_duration") for name in _events)
    return wall, processor, programs, np.asarray(value).tolist()

_first = _run()
print(json.dumps(min(_run() for _ in range({warm})) if {warm} else _first))
"""


class Timing(NamedTuple):
    """The seconds of one call, the programs that it compiled, and what it returned."""

    wall: float
    processor: float
    programs: int
    value: np.ndarray


@functools.cache
def released_tree():
    """A temporary folder that holds the released package, until this process ends."""
    folder = Path(tempfile.mkdtemp(prefix="jaxsparse-released-"))
    atexit.register(shutil.rmtree, folder)
    archive = subprocess.run(
        ["git", "archive", RELEASE, "jaxsparse"], cwd=WORKING_TREE, capture_output=True
    )
    if archive.returncode:
        sys.exit(f"This benchmark needs a full clone, with commit {RELEASE} in its history.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


def measure(tree, setup, call, *, warm=0, x64=True):
    """The `Timing` of the expression `call`, with the package in the folder `tree`.

    The statements in `setup` run first, untimed; `jax`, `jnp`, `np` and `js` are imported. The time
    is that of the first call or, given `warm`, of the fastest of that many further calls.
    """
    program = _PROGRAM.format(setup=setup, call=call, warm=warm, x64=x64)
    ended = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tree,
        env={**os.environ, "PYTHONPATH": str(tree)},
        stdout=subprocess.PIPE,
        check=True,
    )
    *figures, value = json.loads(ended.stdout.splitlines()[-1])
    return Timing(*figures, np.asarray(value))


def compare(setup, call, *, rounds=1, **options):
    """The released code's `Timing` and the working tree's, each the fastest of `rounds` processes.

    The two take turns, so that a change in the machine's load meets both. See `measure`.
    """
    trees = released_tree(), WORKING_TREE
    runs = [[measure(tree, setup, call, **options) for tree in trees] for _ in range(rounds)]
    return tuple(min(side, key=lambda run: run.wall) for side in zip(*runs, strict=True))
