"""The classes that a file may hold, and the fields under which each is stored.

The names here are the file format. If a class or a field is renamed, its old name stays in this
table. A field that older files lack is listed in `added`, with the value that it has in them.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxsparse import inference, model
from jaxsparse._base.records import Status
from jaxsparse.graphs import Graph
from jaxsparse.inference.reconstruction import Raster, Reconstruction, raster
from jaxsparse.methods import Compressed, Memory, Sampled
from jaxsparse.methods.results import (
    Correlation,
    Evolution,
    Sensitivity,
    Stationary,
)
from jaxsparse.methods.search import CriticalPoint, PhaseBoundary
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.degrees import DegreeLaw
from jaxsparse.simulation import Simulation
from jaxsparse.theory.asymmetric.branches import Spinodal
from jaxsparse.theory.equilibrium.fields import CavityFields
from jaxsparse.theory.equilibrium.multicritical import MulticriticalPoint
from jaxsparse.theory.paths.whole import PathDistribution
from jaxsparse.verbs.branches import BifurcationDiagram, Branch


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
    added: Mapping[str, object] | None = None,
    **derived: Callable[[Any], Any],
) -> Entry:
    names = [*fields.split(), *(name for name in added or {} if name not in derived)]

    def stored(obj: object) -> dict[str, object]:
        plain = {name: getattr(obj, name) for name in names}
        return plain | {name: read(obj) for name, read in derived.items()}

    return Entry(cls, frozenset([*names, *derived]), stored, partial(build or cls, **added or {}))


def _none(fields: str) -> dict[str, None]:
    return dict.fromkeys(fields.split())


def _weighted(cls: type, fields: str, law: Callable[..., BondLaw]) -> Entry:
    """For a bond law with a resolution, and whether the user chose that."""

    def build(resolution: int, chosen: bool, **values: Array) -> BondLaw:
        return law(**values, resolution=resolution if chosen or resolution != 1 else None)

    def chosen(law: BondLaw) -> bool:
        return law.chosen_resolution is not None

    return _entry(cls, f"{fields} resolution", build, {"chosen": False}, chosen=chosen)


def _model(
    degrees: DegreeLaw,
    bonds: BondLaw,
    populations: dict | None,
    resolution: int | None,
    **options: Any,
) -> model.Model:
    if populations is None:
        return model.Model(degrees, bonds, **options)
    return model.Model.from_populations(populations, resolution=resolution, **options)


def _graph(membership: Array | None, population_names: tuple | None, **fields: Any) -> Graph:
    return Graph(**fields).with_membership(membership, population_names)


def _status(code: Array, messages: Mapping[str, str]) -> Status:
    codes = np.asarray(code)
    if codes.dtype.kind not in "iu" or ((codes < 0) | (codes >= len(messages))).any():
        raise ValueError("a status code has no message")
    return Status(code, tuple(messages.items()))


def _sampled(key: Array, generator: str, **options: Any) -> Sampled:
    return Sampled(jax.random.wrap_key_data(key, impl=generator), **options)


def _phase_boundary(along: Mapping[str, Array], **fields: Any) -> PhaseBoundary:
    return PhaseBoundary(**fields, _names=tuple(along), _axes=tuple(along.values()))


def _trajectories(
    spins: Array, run: Array | None, population_names: tuple | None, membership: Array | None
) -> inference.Trajectories:
    signs = np.asarray(spins, np.float32)
    labels = None if population_names is None else np.array(population_names)[membership]
    return inference.Trajectories(
        np.where(signs, signs, np.nan), run, populations=labels, steps=signs.shape[-1] - 1
    )


def _magnetizations(runs: Array, population_names: tuple | None) -> inference.Magnetizations:
    return inference.Magnetizations(runs, populations=population_names, steps=runs.shape[1] - 1)


def _labels(graph: Graph | Raster) -> list | None:
    return None if isinstance(graph.labels, range) else list(graph.labels)


_POPULATIONS = "population_stderr populations"
_CRITICAL = "value found status exact parameter transition"
_CRITICAL_ADDED = _none("stderr error continuous kind magnetization population_magnetization")

CATALOGUE = {
    "Model": _entry(
        model.Model,
        "beta epsilon theta m0 normalize",
        _model,
        added={
            "rule": model.Glauber(),
            "rate": 1,
            "self_coupling": 0,
            "populations": None,
            "resolution": None,
        },
        resolution=lambda saved: saved.population_resolution,
        degrees=lambda saved: None if saved.populations else saved.degrees,
        bonds=lambda saved: None if saved.populations else saved.bonds,
    ),
    "Population": _entry(model.Population, "share degrees inputs theta m0"),
    "SIS": _entry(model.SIS, "infection recovery"),
    "Glauber": _entry(model.Glauber, ""),
    "Metropolis": _entry(model.Metropolis, ""),
    "MajorityVote": _entry(model.MajorityVote, "noise"),
    "Regular": _entry(model.Regular, "c"),
    "Poisson": _entry(model.Poisson, "c k_max grows", model.Poisson.with_table),
    "PowerLaw": _entry(model.PowerLaw, "gamma k_min k_max"),
    "Degrees": _entry(model.Degrees, "probabilities", model.Degrees.with_any_sum),
    "PlusMinus": _entry(model.PlusMinus, "eta J"),
    "Discrete": _weighted(model.Discrete, "values probabilities", model.Discrete.with_any_sum),
    "Gaussian": _weighted(model.Gaussian, "mean std", model.Gaussian),
    "Graph": _entry(
        Graph,
        "sources targets couplings size",
        _graph,
        added=_none("self_couplings membership population_names"),
        labels=_labels,
    ),
    "Compressed": _entry(Compressed, "rank check horizon progress"),
    "Memory": _entry(Memory, "depth classes", added={"resolution": None}),
    "Sampled": _entry(
        Sampled,
        "size graphs replicas progress",
        _sampled,
        key=lambda method: jax.random.key_data(method.key),
        generator=lambda method: method._generator,
    ),
    "Correlation": _entry(Correlation, "value stderr", added=_none("error")),
    "Status": _entry(Status, "code", _status, messages=lambda status: dict(status.outcomes)),
    "Evolution": _entry(
        Evolution,
        "magnetization site_magnetization exact",
        added=_none(f"stderr site_stderr error population_magnetization {_POPULATIONS}"),
    ),
    "Sensitivity": _entry(
        Sensitivity,
        "value stderr exact parameter",
        added=_none(f"error population_value {_POPULATIONS}"),
    ),
    "PathDistribution": _entry(
        PathDistribution, "paths P Q noise", added=_none("population_P populations")
    ),
    "CavityFields": _entry(
        CavityFields, "grid local cavity magnetization overlap stable period error status"
    ),
    "Stationary": _entry(
        Stationary,
        "magnetization overlap cycle period stable status exact",
        added=_none(
            "site_magnetization stderr overlap_stderr site_stderr "
            f"error population_magnetization {_POPULATIONS}"
        ),
    ),
    "Spinodal": _entry(Spinodal, "value magnetization found status"),
    "CriticalPoint": _entry(CriticalPoint, _CRITICAL, added=_CRITICAL_ADDED),
    "PhaseBoundary": _entry(PhaseBoundary, f"{_CRITICAL} along", _phase_boundary, _CRITICAL_ADDED),
    "Branch": _entry(Branch, "value magnetization stable population_magnetization"),
    "BifurcationDiagram": _entry(
        BifurcationDiagram, "branches points status parameter populations"
    ),
    "MulticriticalPoint": _entry(MulticriticalPoint, "value beta found status parameter"),
    "Simulation": _entry(
        Simulation,
        "magnetization mean stderr spins nodes size site_magnetization site_stderr "
        "correlation correlation_stderr overlap overlap_stderr",
        added=_none(
            "damage damage_stderr population_magnetization population_stderr node_populations "
            "populations"
        ),
    ),
    "Trajectories": _entry(
        inference.Trajectories, "spins run", _trajectories, _none("population_names membership")
    ),
    "Magnetizations": _entry(
        inference.Magnetizations, "runs", _magnetizations, _none("population_names")
    ),
    "Raster": _entry(Raster, "spins lengths lost_spikes", raster.from_signs, labels=_labels),
    "Reconstruction": _entry(
        Reconstruction,
        "graph stderr self_stderr fields mean_fields mean_field_stderr means history_couplings "
        "history_means covariate_couplings covariate_stderr covariate_means status fdr threshold "
        "shifted_links history prior history_prior held_out held_out_unlinked steps "
        "delays durations max_delay false_share",
    ),
    "Fit": _entry(
        inference.Fit,
        "model estimates stderr intervals covariance dof log_likelihood chi_square chi_square_dof "
        "p_value prediction data status method converged free labels likelihood level evaluations",
    ),
}
