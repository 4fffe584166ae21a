"""Save a run as it goes, and take it up again on any number of devices."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Array

from jaxsparse._base import archive, checks
from jaxsparse.graphs import Graph
from jaxsparse.model import Glauber, Model
from jaxsparse.model.ensemble import describe
from jaxsparse.simulation import devices
from jaxsparse.simulation.averages import Sample
from jaxsparse.simulation.kernels.generator import graph_randomness
from jaxsparse.simulation.tally import Setup

_KIND = "checkpoint"
_VERSION_KEY, _VERSION = "the version of the simulator", 3
"""Raise it whenever a key comes to give other spins. Earlier files go on from their saved spins."""


class Progress(NamedTuple):
    """The finished graphs, and the next graph's tally of the times before `time`."""

    samples: list[Sample]
    time: int = 0
    tally: dict[str, np.ndarray] | None = None


def _digest(tree: object) -> str:
    """A fingerprint of the arrays of a pytree."""
    summary = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(tree)):
        summary.update(f"{leaf.dtype}{leaf.shape}".encode())
        summary.update(np.ascontiguousarray(leaf).data)
    return summary.hexdigest()[:16]


def _rule_identity(model: Model) -> list | None:
    """A rule's name and settings and, since a user may edit its formula, some of its values."""
    rule = model.rule
    if type(rule) is Glauber:
        return None
    settings = rule.constructor_arguments().items()
    plain = {name: value for name, value in settings if isinstance(value, str | int | float)}
    axes = [-1, 1], [-3, -1, -0.3, 0, 0.3, 1, 2, 3], [1, 2, 3, 8]
    spin, field, degree = (jax.device_put(x.astype(np.float32)) for x in np.meshgrid(*axes))
    with jax.debug_nans(False):
        values = rule.up(spin, field, degree, model.beta)
    # Coarse steps, on which no simple fraction falls, hide the rounding of another machine.
    coarse = np.int32(np.nan_to_num(values).clip(0, 1) * 3001.7)
    return [type(rule).__name__, plain, _digest(coarse)]


def identity(
    key: Array, model: Model, graph: Graph | None, setup: Setup, damage: Array | None
) -> dict:
    """What a checkpoint must share with the call that resumes it. A missing entry is None."""
    ensemble = describe(model)
    laws = [*(x.degrees for x in ensemble.types), *(x.bonds for x in ensemble.kinds)]
    structure = [*(type(law).__name__ for law in laws), model.normalize]
    populations = None
    if ensemble.names is not None:
        of_graph = () if graph is None else graph.population_names or ()
        ranges = [[x.degrees.k_min, x.degrees.k_max] for x in ensemble.types]
        populations = [list(model.parameters), list(of_graph), ranges]
    measured = ("replicas", "record", "site_magnetization", "correlation", "overlap")
    return {name: getattr(setup, name) for name in measured} | {
        "key": _digest(graph_randomness(key, 0, 1, 0).run_key),
        "model": [*structure, _digest((model.parameters, ensemble.k_min, ensemble.k_max))],
        "populations": populations,
        "rule": _rule_identity(model),
        # The digest leaves out names, and would confuse a rate with a self-coupling of its value.
        "rate": float(model.rate) if "rate" in model.parameters else None,
        "damage": None if damage is None else float(damage),
        "graph": _digest(graph),
        "precision": str(checks.working_float()),
    }


class Checkpoint:
    """One file, tied to the `arguments` of the run that made it."""

    def __init__(self, path: Path, arguments: dict[str, object], setup: Setup) -> None:
        self.path, self.arguments, self.setup = path, arguments, setup

    def load(self) -> Progress:
        """The saved progress. A new file is written at once, so that a bad path fails early."""
        shared = devices.spans_hosts(self.setup.mesh)
        if shared:  # The leader may still be saving an earlier call.
            multihost_utils.sync_global_devices("jaxsparse checkpoint")
        found = self.path.exists()
        progress = self._read() if found else Progress([])
        if shared:
            multihost_utils.assert_equal(
                np.array([len(progress.samples), progress.time]),
                f"the hosts see different files at {self.path}; use a shared file system",
            )
        if not found:
            self.save(progress)
        return progress

    def save(self, progress: Progress) -> None:
        """Replace the file atomically."""
        if not devices.is_leader(self.setup.mesh):
            return
        arrays = {f"tally.{name}": value for name, value in (progress.tally or {}).items()}
        for name in Sample._fields if progress.samples else ():
            if getattr(progress.samples[0], name) is not None:
                arrays[name] = np.array([getattr(sample, name) for sample in progress.samples])
        header = {
            "arguments": self.arguments | {_VERSION_KEY: _VERSION},
            "graphs": len(progress.samples),
        }
        archive.write(self.path, _KIND, header | {"time": progress.time}, arrays)

    def _read(self) -> Progress:
        header, arrays = archive.read(self.path, _KIND)
        saved = header.get("arguments", {})
        unlike = [name for name, value in self.arguments.items() if saved.get(name) != value]
        if saved.get(_VERSION_KEY) not in range(1, _VERSION + 1):
            unlike.append(_VERSION_KEY)
        if unlike:
            raise ValueError(
                f"checkpoint {self.path} belongs to another run, which differs in "
                f"{', '.join(unlike)}; repeat that call exactly, or choose another path"
            )

        samples = [
            Sample._make(arrays[name][index] if name in arrays else None for name in Sample._fields)
            for index in range(header["graphs"])
        ]
        tally = {
            name.removeprefix("tally."): value
            for name, value in arrays.items()
            if name.startswith("tally.")
        }
        return Progress(samples, header["time"], tally or None)
