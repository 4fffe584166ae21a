"""The closure on a given graph: a table for each two-way link, and one for each node.

How a node's inputs are summed is left to `lanes` and `buckets`.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csgraph

from jaxsparse._base import checks
from jaxsparse.graphs.graph import Graph, reverse_links
from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import windows
from jaxsparse.theory.memory.closure import Closure, SpinLaws, Step
from jaxsparse.theory.memory.windows import State, Window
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
        degrees, cyclic = np.bincount(targets, minlength=graph.size), np.bincount(parts)[parts] > 1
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

    def network_fields(self, pairs: int, quadrature_nodes: np.ndarray | None) -> dict[str, Any]:
        """What every `Network` holds, given each node's quadrature (0 for none), if any has one."""
        graph, resolved = self.graph, None
        room = bases.rounded_size(graph.num_links + 1, 64)
        arrays = jnp if checks.is_traced(graph.couplings) else np
        couplings = arrays.asarray(graph.couplings, checks.working_float())
        targets = np.full(room, graph.size)
        targets[self.links] = np.asarray(graph.targets)[self.links]
        if quadrature_nodes is not None:
            reach = quadrature_nodes * math.pi**2 / log_precision() - log_precision() / 2
            resolved = np.where(quadrature_nodes > 0, reach, np.inf)
        return {
            "couplings": arrays.pad(couplings, (0, room - graph.num_links)),
            "targets": targets,
            "sources": padded(np.asarray(graph.sources)[self.pairs], pairs).ravel(),
            "degrees": self.degrees,
            "cyclic": self.cyclic,
            # A rule need not be defined without inputs, unless some node really has none.
            "lone_degree": np.array(int(np.unique(graph.targets).size == graph.size)),
            "resolved": resolved,
        }


def _feeds(graph: Graph) -> scipy.sparse.csr_array:
    ends = np.asarray(graph.sources), np.asarray(graph.targets)
    return scipy.sparse.csr_array((np.ones(graph.num_links), ends), (graph.size, graph.size))


def padded(values: np.ndarray, size: int, filler: Any = 0) -> Any:
    """`values`, filled up to `size` along the last axis."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return np.pad(values, widths, constant_values=filler)


def log_precision() -> float:
    """Minus the logarithm of a quadrature's error."""
    return min(_LOG_PRECISION, -math.log(checks.rounding_unit()))


def quadrature_nodes(reach: Any) -> Any:
    """`quadrature.nodes_needed` on the host."""
    return np.ceil(log_precision() * (reach + log_precision() / 2) / math.pi**2)


class Network(Closure):
    """The arrays have room to spare, so that like graphs share one program.

    A two-way link's table has its target as centre, and the second half of the tables are the
    first half reversed. Spare tables hold fair coins, and spare links have a coupling of zero and a
    target past the last node.
    """

    couplings: Float[Array, " link"]
    targets: Int[Array, " link"]
    sources: Int[Array, " table"]
    degrees: Int[Array, " size"]
    cyclic: Bool[Array, " size"]
    lone_degree: Int[Array, ""]
    resolved: Float[Array, " size"] | None
    """The largest |beta h| that each node's quadrature resolves, or None if no node has one."""

    @abc.abstractmethod
    def spin_laws(self, model: Model) -> SpinLaws:
        """Indexed by [a, newest, s, table] and [a, newest, node], for the nodes with inputs."""

    def _independent(self, means: Array) -> State:
        return windows.initial_state(self.depth, means, means[self.sources])

    def initial_state(self, model: Model) -> State:
        return self._independent(jnp.broadcast_to(model.m0, self.degrees.shape))

    def disturbance(self, model: Model) -> State:
        # A uniform one would miss the modes that break a symmetry of the graph.
        uneven = np.arange(1, self.degrees.size + 1) ** 2 * _GOLDEN % 1
        return self.recurrent(windows.odd_part(self._independent(jnp.asarray(uneven))))

    def recurrent(self, change: State) -> State:
        # A long chain that only passes a change on would look like growth to Arnoldi's method.
        links, *nodes = change
        return State(links, *(jnp.where(self.cyclic[None, :], x, 0) for x in nodes))

    def magnetization(self, model: Model, state: State) -> Float[Array, " size"]:
        return windows.node_means(state)

    def strengths(self, model: Model) -> Float[Array, " size"]:
        """The sum of each node's scaled |couplings|."""
        sums = jax.ops.segment_sum(abs(self.couplings), self.targets, self.degrees.size)
        return sums * coupling_scale(model)

    def reach(self, model: Model) -> Float[Array, " size"]:
        """A bound on each node's |beta h|."""
        field = jnp.max(abs(model.theta), initial=0)
        return jax.lax.stop_gradient(model.beta * (field + self.strengths(model)))

    def is_valid(self, model: Model) -> Bool[Array, ""]:
        valid = super().is_valid(model) & jnp.isfinite(self.couplings).all()
        if self.resolved is None:
            return valid
        return valid & jnp.all(self.reach(model) <= self.resolved * (1 + 1e-5))

    def dynamics(self, model: Model) -> Callable[[Window], Step]:
        laws_in = self.spin_laws(model)

        def step_in(window: Window) -> Step:
            laws, theta = laws_in(window), jnp.atleast_1d(window.theta[-1])
            lone = windows.lone_spin_law(update_of(model), theta, self.lone_degree)

            def step(state: State) -> State:
                cavity, linked = laws(state)
                # A table's centre becomes the newer end, so it moves to the link that runs back.
                links = windows.extend(state.links, cavity).swapaxes(0, 1)
                links = jnp.roll(links, self.sources.size // 2, axis=2)
                full = jnp.where(self.degrees[None, None, :] > 0, linked, lone[None])
                nodes = windows.extend(state.earlier_nodes, full)
                return windows.normalised(State(links, nodes, state.nodes))

            return step

        return step_in
