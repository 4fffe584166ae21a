"""The classes that a file may hold, and the fields under which each is stored.

The names here are the file format. If a class or a field is renamed, its old name stays in this
table. A field that older files lack is listed in `added`, with the value that it has in them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsparse import inference, model
from jaxsparse._base.records import Status
from jaxsparse.graphs import Graph
from jaxsparse.simulation import Simulation
from jaxsparse.theory.equilibrium.fields import CavityFields
from jaxsparse.theory.evolution import Evolution
from jaxsparse.theory.methods import Memory
from jaxsparse.theory.paths import PathDistribution
from jaxsparse.theory.stationary.states import Stationary
from jaxsparse.transitions.results import CriticalPoint, MulticriticalPoint, PhaseBoundary, Spinodal


class Entry(NamedTuple):
    """`build(**stored(obj))` is `obj` again."""

    cls: type
    fields: frozenset[str]
    stored: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]


def _entry(
    cls: type,
    fields: str,
    build: Callable[..., Any] | None = None,
    added: Mapping[str, Any] | None = None,
    **derived: Callable[[Any], Any],
) -> Entry:
    names = [*fields.split(), *(name for name in added or {} if name not in derived)]

    def stored(obj: Any) -> dict[str, Any]:
        plain = {name: getattr(obj, name) for name in names}
        return plain | {name: read(obj) for name, read in derived.items()}

    return Entry(cls, frozenset([*names, *derived]), stored, partial(build or cls, **added or {}))


def _poisson(c: Any, k_max: int, grows: bool) -> model.Poisson:
    law = model.Poisson(c, k_max)
    object.__setattr__(law, "_automatic", bool(grows))
    return law


def _status(code: Any, messages: Mapping[str, str]) -> Status:
    codes = np.asarray(code)
    if codes.dtype.kind not in "iu" or ((codes < 0) | (codes >= len(messages))).any():
        raise ValueError("a status code has no message")
    return Status(code, tuple(messages.items()))


def _phase_boundary(along: Mapping[str, Any], **fields: Any) -> PhaseBoundary:
    return PhaseBoundary(**fields, _names=tuple(along), _axes=tuple(along.values()))


def _trajectories(spins: Any, run: Any) -> inference.Trajectories:
    signs = np.asarray(spins, np.float32)
    return inference.Trajectories(np.where(signs, signs, np.nan), run, steps=signs.shape[-1] - 1)


def _magnetizations(runs: Any) -> inference.Magnetizations:
    return inference.Magnetizations(runs, steps=runs.shape[-1] - 1)


def _labels(graph: Graph) -> list | None:
    return None if isinstance(graph.labels, range) else list(graph.labels)


_CRITICAL = "value found status exact parameter transition"

CATALOGUE = {
    "Model": _entry(model.Model, "degrees bonds beta epsilon theta m0 normalize"),
    "Regular": _entry(model.Regular, "c"),
    "Poisson": _entry(model.Poisson, "c k_max", _poisson, grows=lambda law: law._automatic),
    "PowerLaw": _entry(model.PowerLaw, "gamma k_min k_max"),
    "Degrees": _entry(model.Degrees, "probabilities"),
    "PlusMinus": _entry(model.PlusMinus, "eta J"),
    "Discrete": _entry(model.Discrete, "values probabilities resolution"),
    "Gaussian": _entry(model.Gaussian, "mean std resolution"),
    "Graph": _entry(
        Graph, "sources targets couplings size", added={"self_couplings": None}, labels=_labels
    ),
    "Memory": _entry(Memory, "depth classes"),
    "Status": _entry(Status, "code", _status, messages=lambda status: dict(status.outcomes)),
    "Evolution": _entry(Evolution, "magnetization site_magnetization exact"),
    "PathDistribution": _entry(PathDistribution, "paths P Q noise"),
    "CavityFields": _entry(
        CavityFields, "grid local cavity magnetization overlap stable period error status"
    ),
    "Stationary": _entry(Stationary, "magnetization overlap cycle period stable status exact"),
    "Spinodal": _entry(Spinodal, "value magnetization found status"),
    "CriticalPoint": _entry(CriticalPoint, _CRITICAL),
    "PhaseBoundary": _entry(PhaseBoundary, f"{_CRITICAL} along", _phase_boundary),
    "MulticriticalPoint": _entry(MulticriticalPoint, "value beta found status parameter"),
    "Simulation": _entry(
        Simulation,
        "magnetization mean stderr spins nodes size site_magnetization site_stderr "
        "correlation correlation_stderr overlap overlap_stderr",
    ),
    "Trajectories": _entry(inference.Trajectories, "spins run", _trajectories),
    "Magnetizations": _entry(inference.Magnetizations, "runs", _magnetizations),
    "Fit": _entry(
        inference.Fit,
        "model estimates stderr intervals covariance dof log_likelihood chi_square chi_square_dof "
        "p_value prediction data status method converged free labels likelihood level evaluations",
    ),
}
