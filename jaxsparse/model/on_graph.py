"""A model with populations on a given graph, where they come down to a field and an m0 per node."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsparse._base import checks
from jaxsparse.model.bonds import PlusMinus
from jaxsparse.model.checking import is_valid
from jaxsparse.model.degrees import Degrees
from jaxsparse.model.empirical import GraphLike
from jaxsparse.model.ensemble import Ensemble, describe
from jaxsparse.model.model import Model


def membership(model: Model, graph: GraphLike) -> Int[Array, " size"] | None:
    """Each node's index among the model's populations, or None if either has not got them."""
    names, own_names = list(model.populations or ()), graph.population_names
    if graph.membership is None or own_names is None or not set(own_names) <= set(names):
        return None
    if list(own_names) == names:
        return graph.membership
    with jax.ensure_compile_time_eval():
        return jnp.asarray([names.index(name) for name in own_names], np.int32)[graph.membership]


def per_node(model: Model, graph: GraphLike) -> Model:
    """A model without populations that has the same dynamics on this graph.

    It keeps the mean degree, by which couplings are divided. Derivatives pass through it, but the
    populations' names do not, so vary a named parameter first.
    """
    if model.populations is None:
        return model
    ensemble, types = describe(model), membership(model, graph)
    with jax.ensure_compile_time_eval():  # Concrete values stay concrete inside jit.
        if types is None:
            theta, m0 = _common_to_all(model, graph), model.m0
        else:
            theta, m0 = _fields(ensemble, types), _starts(ensemble, types)
        if checks.known(model) is None:
            m0 = checks.nan_unless(m0, is_valid(model))
        degrees = Degrees.with_any_sum(ensemble.mean(ensemble.pmf(), axis=0))
    # The graph's couplings take the place of any bonds.
    bonds = ensemble.kinds[0].bonds if ensemble.kinds else PlusMinus(1.0)
    common = ("beta", "epsilon", "normalize", "rule", "rate", "self_coupling")
    return Model(degrees, bonds, theta=theta, m0=m0, **{x: getattr(model, x) for x in common})


def population_means(
    values: Float[Array, "*time size"], types: Int[Array, " size"], count: int
) -> Float[Array, "*time type"]:
    """The mean over each population's nodes, or NaN for one that has none in the graph."""
    sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), types, count)
    sizes = jnp.bincount(types, length=count).astype(values.dtype)
    sums, sizes = jnp.broadcast_arrays(jnp.moveaxis(sums, 0, -1), sizes)
    return jnp.where(sizes > 0, sums / jnp.maximum(sizes, 1), jnp.nan)


def _fields(ensemble: Ensemble, types: Array) -> Array:
    """The field on each node, of shape (1, size) or (steps, size), unless all have the same."""
    own = jnp.stack(jnp.broadcast_arrays(*(x.own_theta for x in ensemble.types)), axis=-1)  # type: ignore[arg-type]
    common = ensemble.common_theta
    if not checks.is_traced(own) and not np.asarray(own).any():
        return common
    return jnp.atleast_2d(own)[:, types] + (common if common.ndim == 2 else common.reshape(-1, 1))


def _starts(ensemble: Ensemble, types: Array) -> Array:
    own = [each.own_m0 for each in ensemble.types]
    if all(m0 is None for m0 in own):
        return ensemble.common_m0
    has_own = jnp.asarray([m0 is not None for m0 in own])
    values = jnp.stack([jnp.zeros(()) if m0 is None else m0 for m0 in own])
    return jnp.where(has_own[types], values[types], ensemble.common_m0)


def _common_to_all(model: Model, graph: GraphLike) -> Array:
    """The model's field, on a graph that cannot tell the populations apart."""
    theta = model.theta
    for name, population in (model.populations or {}).items():
        own = checks.known(population.theta)
        if population.m0 is not None or (own is not None and np.asarray(own).any()):
            knows = graph.population_names
            has = "does not know its nodes' populations" if knows is None else f"has {knows}"
            raise ValueError(
                f"the population {name!r} has a theta or an m0 of its own, but the graph {has}: "
                "pass graph.with_populations(labels), with the model's names as labels"
            )
        if checks.is_traced(population.theta):
            zero = checks.pinned(population.theta).sum()
            theta += jnp.where(jnp.all(population.theta == 0), zero, jnp.nan)
    return theta
