"""What the methods return. Error bars are None from a method that has no noise."""

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsparse._base import checks, roots
from jaxsparse._base.records import Record, Status
from jaxsparse.graphs import Graph
from jaxsparse.model import Model, on_graph
from jaxsparse.model.checking import is_valid
from jaxsparse.model.ensemble import describe
from jaxsparse.model.tables import with_spare_degrees
from jaxsparse.theory.outcomes import Cycle


class Evolution(Record):
    """The magnetization from t = 0.

    Attributes:
        magnetization: m(t), averaged over the nodes.
        site_magnetization: m_i(t) on a given graph, and otherwise None.
        exact: False if another method than the exact one was asked for.
        stderr, site_stderr, population_stderr: the standard errors from `Sampled`.
        error: the estimated error of `magnetization` from `Compressed`.
        population_magnetization: m(t) of each population, if the model has any.
        populations: their names, in the order of the columns.
    """

    magnetization: Float[Array, " time"]
    site_magnetization: Float[Array, "time size"] | None
    exact: bool = eqx.field(static=True)
    stderr: Float[Array, " time"] | None = None
    site_stderr: Float[Array, "time size"] | None = None
    error: Float[Array, " time"] | None = None
    population_magnetization: Float[Array, "time population"] | None = None
    population_stderr: Float[Array, "time population"] | None = None
    populations: tuple[str, ...] | None = eqx.field(static=True, default=None)


@jax.jit(static_argnames="exact")
def evolution_of(model: Model, later: Float[Array, "steps ..."], exact: bool) -> Evolution:
    """The result of a solver that gave m(t) from t = 1.

    A second axis is that of the model's populations, or if it has none, of a graph's nodes.
    """
    ensemble = describe(model)
    start = jnp.broadcast_to(ensemble.as_declared(ensemble.m0), (1, *later.shape[1:]))
    series = jnp.concatenate([start, checks.clipped(later, -1, 1)])
    series = checks.nan_unless(series, is_valid(with_spare_degrees(model)))
    if ensemble.names is not None:
        by_population = {"population_magnetization": series, "populations": ensemble.names}
        return Evolution(ensemble.mean(series), None, exact, **by_population)  # type: ignore[arg-type]
    if series.ndim == 1:
        return Evolution(series, None, exact)
    return Evolution(series.mean(axis=1), series, exact)


class Sensitivity(Record):
    """The derivative of m(t) in one parameter, from t = 0.

    Attributes:
        value: dm(t) / d parameter. For a table or a schedule, its axes follow that of time.
        stderr: its error from `Sampled`, which includes the bias of the finite step.
        exact: False if another method than the exact one was asked for.
        parameter: the name of the parameter.
        error: the estimated error of `value` from `Compressed`.
        population_value, population_stderr: `value` and `stderr` for each population, if the
            model has any. Their axis follows that of time.
        populations: their names.
    """

    value: Float[Array, "time ..."]
    stderr: Float[Array, "time ..."] | None
    exact: bool = eqx.field(static=True)
    parameter: str = eqx.field(static=True)
    error: Float[Array, "time ..."] | None = None
    population_value: Float[Array, "time population ..."] | None = None
    population_stderr: Float[Array, "time population ..."] | None = None
    populations: tuple[str, ...] | None = eqx.field(static=True, default=None)


class Correlation(Record):
    """C(t, t') with its errors. It also acts as the array `value`, which other methods return.

    Attributes:
        value: C(t, t'), averaged over the nodes.
        stderr: its standard error from `Sampled`.
        error: its estimated error from `Compressed`.
    """

    value: Float[Array, "time time"]
    stderr: Float[Array, "time time"] | None = None
    error: Float[Array, "time time"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `value`."""
        return self.value.shape

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.value)

    def __getitem__(self, index: Any) -> Array:
        return self.value[index]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype, copy=copy)

    def __jax_array__(self) -> Array:
        return self.value


class Stationary(Record):
    """A state of period 1 or 2. Values that cannot be trusted are NaN, and `status` says why.

    Attributes:
        magnetization: the limit of m(t); with period 2, its limit over even t.
        overlap: the overlap of two replicas at the same times. NaN from the closure of `Memory`,
            which forgets the distant past.
        cycle: the magnetization at even and at odd times.
        period: 1 or 2; 0 if no state was found.
        stable: False if the state is unstable, or at epsilon = 1 if replica symmetry is.
        status: how the search ended.
        exact: False if another method than the exact one was asked for.
        site_magnetization: each node's `magnetization` on a given graph, and otherwise None.
        stderr, overlap_stderr, site_stderr, population_stderr: the standard errors from `Sampled`.
        error: the estimated error of `magnetization` from `Compressed`.
        population_magnetization: each population's `magnetization`, if the model has any.
        populations: their names.
    """

    magnetization: Float[Array, ""]
    overlap: Float[Array, ""]
    cycle: Float[Array, "2"]
    period: Int[Array, ""]
    stable: Bool[Array, ""]
    status: Status
    exact: bool = eqx.field(static=True)
    site_magnetization: Float[Array, " size"] | None = None
    stderr: Float[Array, ""] | None = None
    overlap_stderr: Float[Array, ""] | None = None
    site_stderr: Float[Array, " size"] | None = None
    error: Float[Array, ""] | None = None
    population_magnetization: Float[Array, " population"] | None = None
    population_stderr: Float[Array, " population"] | None = None
    populations: tuple[str, ...] | None = eqx.field(static=True, default=None)


@jax.jit(static_argnames=("exact", "names"))
def stationary_of(
    state: Cycle, parameters: object, exact: bool, names: tuple[str, ...] | None = None
) -> Stationary:
    """The result of a solver, with NaN for a failure and its derivatives in `parameters`."""
    values = state.magnetization, state.overlap, state.sites, state.populations
    cycle, overlap, sites, populations = roots.nan_unless_found(values, state.found, parameters)
    stable = state.status == "converged" if state.stable is None else state.stable
    result = Stationary(cycle[0], overlap, cycle, state.period, stable, state.status, exact, sites)
    return dataclasses.replace(result, population_magnetization=populations, populations=names)


Result = TypeVar("Result", Evolution, Stationary)


def with_population_means(result: Result, model: Model, graph: Graph | None) -> Result:
    """A result on a given graph with each population's mean, if the method left that out."""
    sites = result.site_magnetization
    if graph is None or sites is None or result.population_magnetization is not None:
        return result
    names, membership = tuple(model.populations or ()), on_graph.membership(model, graph)
    if membership is None:
        return result
    means = on_graph.population_means(sites, membership, len(names))
    return dataclasses.replace(result, population_magnetization=means, populations=names)
