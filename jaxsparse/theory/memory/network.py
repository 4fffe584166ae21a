"""The closure on a given graph: a table for each two-way link, and one for each node.

How a node's inputs are summed is left to `lanes` and `buckets`. Their laws of the next spins are
indexed by [a, newest, s, table] and [a, newest, node].
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.sparse import csgraph

from jaxsparse._base import checks
from jaxsparse._base.arrays import array_module
from jaxsparse.graphs.graph import Graph, reverse_links
from jaxsparse.model import Model
from jaxsparse.model.traits import coupling_scale
from jaxsparse.theory.memory import windows
from jaxsparse.theory.memory.closure import Closure
from jaxsparse.theory.memory.responses import TypicalNode, to_one_input
from jaxsparse.theory.memory.windows import ClosureState
from jaxsparse.theory.star import bases

_LOG_PRECISION = 24.0
_GOLDEN = (math.sqrt(5) - 1) / 2


class Wiring(NamedTuple):
    """A graph's links, sorted out on the host."""

    graph: Graph
    links: np.ndarray
    """The links that count, in order of their targets."""
    degrees: np.ndarray
    """How many of them each node has as inputs."""
    pairs: np.ndarray
    """The two links of each two-way pair, in two rows."""
    cyclic: np.ndarray
    """Whether each node lies on a cycle."""

    @classmethod
    def of(cls, graph: Graph) -> "Wiring":
        opposite, targets = reverse_links(graph), np.asarray(graph.targets)
        forward = np.flatnonzero(opposite > np.arange(opposite.size))
        parts = csgraph.connected_components(_feeds(graph), connection="strong")[1]
        cyclic = np.bincount(parts)[parts] > 1
        degrees = np.bincount(targets, minlength=graph.size)
        pairs = np.stack([forward, opposite[forward]])
        return cls(graph, np.argsort(targets, kind="stable"), degrees, pairs, cyclic)

    def for_feedback(self, depth: int) -> "Wiring":
        """The same without the inputs of nodes that cannot move a transition.

        Those downstream of every cycle feed nothing back. Those upstream matter only through their
        correlation in time, which a depth of 1 does not keep.
        """
        counts = self.cyclic
        if depth > 1:
            cycles = np.flatnonzero(self.cyclic)
            counts = csgraph.dijkstra(_feeds(self.graph).T, indices=cycles, min_only=True) < np.inf
        links = self.links[counts[np.asarray(self.graph.targets)[self.links]]]
        return self._replace(links=links, degrees=self.degrees * counts)

    def totals(self, per_link: np.ndarray) -> np.ndarray:
        """The sum of a value over each node's inputs."""
        targets = np.asarray(self.graph.targets)[self.links]
        return np.bincount(targets, per_link[self.links], self.graph.size)

    def tables(self, pairs: int) -> np.ndarray:
        """For each link, its table among those of `pairs` two-way pairs, or -1 if it has none."""
        tables = np.full(self.graph.num_links, -1)
        tables[self.pairs] = np.arange(self.pairs.shape[1]) + np.array([[0], [pairs]])
        return tables

    def is_two_way(self) -> np.ndarray:
        """For each link, whether its reverse is a link too."""
        return self.tables(0) >= 0

    def closure_fields(self, pairs: int, quadrature_nodes: np.ndarray | None) -> dict[str, Any]:
        """The fields of a `GraphClosure`, given each node's quadrature (0 for none), if any."""
        graph = self.graph
        room = bases.rounded_size(graph.num_links + 1, 64)
        arrays = array_module(graph.couplings)
        couplings = arrays.asarray(graph.couplings, checks.working_float())
        targets = np.full(room, graph.size)
        targets[self.links] = np.asarray(graph.targets)[self.links]
        resolved = None
        if quadrature_nodes is not None:
            resolved = np.where(quadrature_nodes > 0, _reach_of(quadrature_nodes), np.inf)
        all_have_inputs = np.unique(np.asarray(graph.targets)).size == graph.size
        return {
            "couplings": arrays.pad(couplings, (0, room - graph.num_links)),
            "targets": targets,
            "sources": padded(np.asarray(graph.sources)[self.pairs], pairs).ravel(),
            "table_links": padded(self.pairs, pairs, graph.num_links).ravel(),
            "degrees": self.degrees,
            "cyclic": self.cyclic,
            "least_degree": np.array(int(all_have_inputs)),
            "resolved": resolved,
        }


def _feeds(graph: Graph) -> scipy.sparse.csr_array:
    ends = np.asarray(graph.sources), np.asarray(graph.targets)
    return scipy.sparse.csr_array((np.ones(graph.num_links), ends), (graph.size, graph.size))


def padded(values: np.ndarray, size: int, filler: int = 0) -> Any:
    """`values`, filled up to `size` along the last axis."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return np.pad(values, widths, constant_values=filler)


def log_precision() -> float:
    """Minus the logarithm of a quadrature's error."""
    return min(_LOG_PRECISION, -math.log(checks.rounding_unit()))


def quadrature_nodes(reach: np.ndarray) -> np.ndarray:
    """`quadrature.nodes_needed` on the host."""
    return np.ceil(log_precision() * (reach + log_precision() / 2) / math.pi**2)


def _reach_of(nodes: np.ndarray) -> np.ndarray:
    """The inverse of `quadrature_nodes`."""
    return nodes * math.pi**2 / log_precision() - log_precision() / 2


class GraphClosure(Closure):
    """The arrays have room to spare, so that like graphs share one program.

    A two-way link's table has its target as centre, and the second half of the tables are the
    first half reversed. Spare tables hold fair coins, and spare links have a coupling of zero and a
    target past the last node.
    """

    couplings: Float[Array, " link"]
    targets: Int[Array, " link"]
    sources: Int[Array, " table"]
    table_links: Int[Array, " table"]
    degrees: Int[Array, " size"]
    cyclic: Bool[Array, " size"]
    least_degree: Int[Array, ""]
    """0 if some node really has no inputs, and otherwise 1: a rule need not be defined at 0."""
    resolved: Float[Array, " size"] | None
    """The largest |beta h| that each node's quadrature resolves, or None if no node has one."""

    def _independent(self, means: Array) -> ClosureState:
        return windows.initial_state(self.depth, means, means[self.sources])

    def initial_state(self, model: Model) -> ClosureState:
        return self._independent(jnp.broadcast_to(model.m0, self.degrees.shape))

    def disturbance(self, model: Model) -> ClosureState:
        # A uniform one would miss the modes that break a symmetry of the graph.
        uneven = np.arange(1, self.degrees.size + 1) ** 2 * _GOLDEN % 1
        return self.recurrent(windows.odd_part(self._independent(jnp.asarray(uneven))))

    def recurrent(self, change: ClosureState) -> ClosureState:
        # A long chain that only passes a change on would look like growth to Arnoldi's method.
        links, *nodes = change
        return ClosureState(links, *(jnp.where(self.cyclic[None, :], x, 0) for x in nodes))

    def magnetization(self, model: Model, state: ClosureState) -> Float[Array, " size"]:
        return windows.node_means(state)

    def strengths(self, model: Model) -> Float[Array, " size"]:
        """The sum of each node's scaled |couplings|."""
        sums = jax.ops.segment_sum(abs(self.couplings), self.targets, self.degrees.size)
        return sums * coupling_scale(model)

    def typical_node(self, model: Model) -> TypicalNode:
        links = jnp.maximum(self.degrees.sum(dtype=float), 1)
        linked_nodes = jnp.maximum(jnp.sum(self.degrees > 0, dtype=float), 1)
        coupling = self.strengths(model).sum() / links
        return TypicalNode(jnp.round(links / linked_nodes), coupling)

    def responses(self, model: Model) -> Float[Array, " link"]:
        """How strongly each link's target answers it, and 0 for a spare link."""
        couplings = self.couplings * coupling_scale(model)
        found = to_one_input(model, self.typical_node(model), couplings)
        return jnp.where(self.targets < self.degrees.size, found, 0)

    def persistence(self, model: Model) -> Float[Array, ""]:
        there = self.responses(model)[self.table_links]
        further_inputs = (self.degrees[self.sources] - 1).astype(float)
        links = jnp.maximum(self.degrees.sum(dtype=float), 1)
        return jnp.sum(there * _reversed(there) * further_inputs) / links

    def reach(self, model: Model) -> Float[Array, " size"]:
        """A bound on each node's |beta h|."""
        field = jnp.max(abs(model.theta), initial=0)
        return jax.lax.stop_gradient(model.beta * (field + self.strengths(model)))

    def resolves(self, model: Model) -> Bool[Array, ""]:
        """Whether every node's field is within reach of its quadrature, up to rounding."""
        if self.resolved is None:
            return jnp.array(True)
        return jnp.all(self.reach(model) <= self.resolved * (1 + 1e-5))

    def is_valid(self, model: Model) -> Bool[Array, ""]:
        return super().is_valid(model) & jnp.isfinite(self.couplings).all() & self.resolves(model)

    def advanced_links(self, links: Array, law: Array) -> Array:
        # A table's centre becomes the newer end, so it moves to the link that runs back.
        return _reversed(windows.extend(links, law).swapaxes(0, 1))

    def lone_degree(self, model: Model) -> ArrayLike:
        return self.least_degree

    def with_lone_nodes(self, linked: Array, lone: Array) -> Float[Array, "a 2 node"]:
        return jnp.where(self.degrees[None, None, :] > 0, linked, lone[None])


def _reversed(by_table: Float[Array, "... table"]) -> Float[Array, "... table"]:
    """For each table, the value of the link that runs the other way."""
    return jnp.roll(by_table, by_table.shape[-1] // 2, axis=-1)
