"""What the engine needs of a model: its numbers, by time and by slot."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, UInt32

from jaxsparse._base import checks
from jaxsparse._base.arrays import AnyArray, array_module, on_device
from jaxsparse.graphs import Graph
from jaxsparse.model import Glauber, Model, on_graph
from jaxsparse.model.ensemble import Ensemble, NodeType, describe
from jaxsparse.model.update import Update
from jaxsparse.simulation.kernels.lanes import LANES


class Drive(NamedTuple):
    """The values that drive one graph's run. Values per node are in the order of the slots."""

    key: UInt32[Array, "4"]
    recorded: Int32[Array, " record"]  # Slots.
    update: Update
    # A row for each time, of which the last holds from then on. A row is one number, or has one
    # for each slot, or one for each population if the arrangement has `field_of_slot`.
    theta: Float[Array, "rows ..."]
    steady: Bool[ArrayLike, ""]  # Whether all rows of theta are equal.
    own: Float[Array, " slots"] | None  # The graph's self-couplings, without the scale.
    scale: Float[Array, ""]
    m0: Float[Array, "..."]
    damage: Float[Array, ""] | None  # At time 0.


def counted_populations(model: Model, graph: Graph | None) -> tuple[str, ...]:
    """The model's populations, unless it has none or the graph does not tell them apart."""
    if graph is not None and on_graph.membership(model, graph) is None:
        return ()
    return tuple(model.populations or ())


def vary_by_node(model: Model, graph: Graph) -> bool:
    """Whether nodes differ in more than their inputs and their population."""
    return model.theta.ndim == 2 or graph.self_couplings is not None


def has_field_by_population(ensemble: Ensemble, lanes: int) -> bool:
    """Whether the nodes of different populations are to be kept apart, for their fields."""
    if ensemble.names is None:
        return False
    # Which nodes share a word decides their noise, so that must not depend on what jit hides.
    shares_words = lanes <= LANES // 2
    own = [each.own_theta for each in ensemble.types]
    return shares_words or checks.is_traced(own) or any(np.any(np.asarray(x)) for x in own)


def field_rows(ensemble: Ensemble, times: int, by_population: bool) -> tuple[AnyArray, np.bool_]:
    """`Drive.theta`, but in the order of the nodes, and `Drive.steady`."""
    own = [each.own_theta for each in ensemble.types if each.own_theta is not None]
    fields = [ensemble.common_theta, *own] if by_population else [ensemble.common_theta]
    steady = np.bool_(all(theta.ndim == 0 or len(theta) == 1 for theta in fields))
    common, *own_rows = (_padded_rows(theta, times) for theta in fields)
    if not by_population:
        return common, steady
    xp = array_module(fields)
    return xp.stack([common + rows for rows in own_rows], axis=1), steady


def _padded_rows(theta: Array, times: int) -> AnyArray:
    """One field by time. Unless it is per node it has `times` rows, to share a program."""
    xp = array_module(theta)
    rows = xp.atleast_1d(theta)
    if len(rows) == 0:
        rows = np.zeros((1, *rows.shape[1:]), rows.dtype)
    return rows if rows.ndim == 2 else xp.pad(rows, (0, times - len(rows)), mode="edge")


def initial_means(ensemble: Ensemble, membership: AnyArray | None) -> AnyArray:
    """m0: one number, or one for each node."""
    common, own = ensemble.common_m0, [each.own_m0 for each in ensemble.types]
    if membership is None or all(m0 is None for m0 in own):
        return common
    xp = array_module(common, own, membership)
    has_own = xp.asarray([m0 is not None for m0 in own])
    values = xp.stack([np.zeros((), common.dtype) if m0 is None else m0 for m0 in own])
    types = xp.asarray(membership)
    return xp.where(has_own[types], values[types], common)


def degree_and_scale(ensemble: Ensemble) -> tuple[Array, Array]:
    """The mean degree and the couplings' scale, concrete if the degree laws and shares are."""
    # All else gives way to constants, so that it can neither be traced nor make a new program.
    with jax.ensure_compile_time_eval():
        zero = on_device(0.0)
        bare = dataclasses.replace(
            ensemble,
            types=tuple(NodeType(each.degrees, each.weight) for each in ensemble.types),
            kinds=(),
            update=Update(Glauber(), zero, None, None),
            common_theta=zero,
            common_m0=zero,
            varying_epsilon=None,
            fixed_epsilon=0,
        )
        return _degree_and_scale(bare)


@jax.jit
def _degree_and_scale(ensemble: Ensemble) -> tuple[Array, Array]:
    return ensemble.mean_degree, ensemble.coupling_scale


def expected_links(model: Model, size: int) -> float:
    """The links of a sampled graph, or 0 if the degrees are traced, which the sampler refuses."""
    return size * float(checks.known(degree_and_scale(describe(model))[0]) or 0)
