"""One directed graph with a coupling on each link."""

import copy
import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Bool, Float, Int32

from jaxsparse._base import checks
from jaxsparse._base.records import Record
from jaxsparse.graphs import classes, conversion
from jaxsparse.graphs.conversion import link_keys
from jaxsparse.graphs.labels import as_labels, links_by_label, nodes_by_label
from jaxsparse.model.empirical import NodeLabels

if TYPE_CHECKING:
    import networkx

LARGEST_SIZE = 2**31 - 1


class Graph(Record):
    """A directed graph. A link runs from its source into its target's field:

        h_i = theta + scale * (self_couplings[i] sigma_i + sum of couplings[l] sigma[sources[l]])

    where the sum is over links l with targets[l] = i, and the scale is the model's: 1 / c, or 1
    with `normalize=False`.

    Args:
        sources, targets: node numbers from 0 to size - 1, one pair per link, in any order.
            Self-links and repeated links are errors. A two-way link is two links.
        couplings: J_ij for each link, or one number for all. The two directions may differ.
        size: the number of nodes, isolated ones included.
        labels: a distinct name for each node. The default is `range(size)`.
        self_couplings: J_ii for each node, or one number for all. A Series or a dict is matched
            to the labels. They are not links: degrees, `num_links` and `reciprocity` omit them.
        populations: each node's population, as for `with_populations`.

    Attributes:
        membership: each node's population as an index into `population_names`, or None.

    A link with a masked source, target or coupling is left out, and a masked self-coupling is 0.
    A graph is a pytree. Its arrays are leaves; `size` and `labels` are static.

    >>> graph = js.Graph([0, 1, 1], [1, 0, 2], [1.0, 1.0, -0.5], 3)
    >>> graph.in_degrees.tolist(), round(graph.reciprocity, 3)
    ([1, 1, 1], 0.667)
    """

    sources: Int32[Array, " links"]
    targets: Int32[Array, " links"]
    couplings: Float[Array, " links"]
    size: int = eqx.field(static=True)
    labels: Sequence[Hashable] = eqx.field(static=True)
    self_couplings: Float[Array, " size"] | None = None
    membership: Int32[Array, " size"] | None = None
    population_names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        sources: Any,
        targets: Any,
        couplings: Any,
        size: int,
        labels: Iterable[Hashable] | None = None,
        self_couplings: Any = None,
        *,
        populations: NodeLabels | None = None,
    ) -> None:
        self.size = checks.integer("size", size, 1, LARGEST_SIZE)
        self.labels = as_labels(labels, self.size)
        columns = {"sources": sources, "targets": targets, "couplings": couplings}
        sources, targets, couplings = _unmasked(links_by_label(columns, self.labels))
        sources = _node_numbers("sources", sources, self.size)
        targets = _node_numbers("targets", targets, self.size)
        couplings = checks.real("couplings", couplings, ndim=(0, 1))
        if sources.shape != targets.shape or couplings.shape not in ((), sources.shape):
            raise ValueError(
                "sources, targets and couplings must have one entry per link, got lengths "
                f"{sources.size}, {targets.size} and {couplings.size}"
            )
        if checks.is_traced(sources, targets):
            couplings = checks.nan_unless(couplings, _is_simple(sources, targets, self.size))
        else:
            _require_simple(sources, targets, self.size)
        with jax.ensure_compile_time_eval():
            self.sources = jax.device_put(sources.astype(np.int32))
            self.targets = jax.device_put(targets.astype(np.int32))
            self.couplings = couplings if couplings.ndim else jnp.full(sources.shape, couplings)
            self.self_couplings = _self_couplings(self_couplings, self.labels)
        self.membership, self.population_names = self._classes(populations)

    def with_populations(self, populations: NodeLabels | None) -> Self:
        """The same graph, knowing the population of each node.

        `populations` has a label for each node, and a Series or a dict is matched to `labels`. The
        names are the sorted labels, as strings. `"degrees"` classes the nodes by in-degree and
        out-degree, in the ranges 0, 1-3, 4-15, 16-63 and so on. None forgets the populations.

        >>> js.Graph([0, 0], [1, 2], 1.0, 3).with_populations("degrees").population_names
        ('in0_out1-3', 'in1-3_out0')
        """
        return self.with_membership(*self._classes(populations))

    def with_membership(self, membership: ArrayLike | None, names: Sequence[str] | None) -> Self:
        """The same graph, with each node's population given as an index into `names`."""
        graph = copy.copy(self)
        if membership is not None and names is not None:
            membership = classes.checked_membership(membership, len(names), self.size)
        object.__setattr__(graph, "membership", membership)
        object.__setattr__(graph, "population_names", None if names is None else tuple(names))
        return graph

    def _classes(
        self, populations: NodeLabels | None
    ) -> tuple[Array | None, tuple[str, ...] | None]:
        if populations is None:
            return None, None
        if isinstance(populations, str):
            checks.choice(
                "populations, unless it has a label for each node,", populations, ["degrees"]
            )
            membership, names = classes.by_degrees(self.sources, self.targets, self.size)
        else:
            membership, names = classes.by_labels(populations, self.labels)
        return classes.checked_membership(membership, len(names), self.size), names

    @property
    def populations(self) -> np.ndarray | None:
        """The name of each node's population, or None if the graph does not know them."""
        if self.membership is None:
            return None
        return np.array(self.population_names)[np.asarray(self.membership)]

    @classmethod
    def from_networkx(
        cls, g: "networkx.Graph", *, weight: str | None = "weight", self_links: str = "drop"
    ) -> "Graph":
        """The graph in which each edge u -> v of `g` feeds u into the field of v.

        Couplings are the edge attribute `weight`, or 1. An undirected edge gives both links.
        Nodes keep their order and names. Parallel edges are summed and self-links dropped, with
        a warning; `self_links="keep"` makes them the `self_couplings`.

        >>> import networkx
        >>> graph = js.Graph.from_networkx(networkx.DiGraph([("a", "b", {"weight": -2})]))
        >>> graph.labels, graph.in_degrees.tolist()
        (('a', 'b'), [0, 1])
        """
        notes: list[str] = []
        return cls._merged(conversion.networkx_links(g, weight, notes), notes, self_links)

    @classmethod
    def from_scipy(
        cls,
        matrix: Any,
        *,
        rows: str = "sources",
        labels: Iterable[Hashable] | None = None,
        self_links: str = "drop",
    ) -> "Graph":
        """The graph with a link for each entry of a matrix that is neither zero nor masked.

        By default `matrix[u, v]` is the link from u to v, as in networkx and SciPy's `csgraph`.
        For a coupling matrix J_ij, with fields `J @ spins`, pass `rows="targets"`. The diagonal
        is dropped, with a warning; `self_links="keep"` makes it the `self_couplings`. The matrix
        may be sparse, dense, or a DataFrame, whose rows and columns are matched by name.

        >>> js.Graph.from_scipy([[0, 2], [0, 0]]).in_degrees.tolist()
        [0, 1]
        """
        return cls._merged(conversion.matrix_links(matrix, rows, labels), [], self_links)

    @classmethod
    def _merged(cls, links: conversion.Links, notes: list[str], self_links: str) -> "Graph":
        graph = cls(**conversion.merge(links, notes, self_links))
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return graph

    def to_networkx(self, *, weight: str = "weight") -> "networkx.DiGraph":
        """A `networkx.DiGraph` on the labels, with the couplings as the attribute `weight`.

        Each non-zero self-coupling is a self-link.
        """
        import networkx

        g, names = networkx.DiGraph(), self.labels
        g.add_nodes_from(names)
        links = zip(*(column.tolist() for column in self._with_self_links()), strict=True)
        g.add_weighted_edges_from(((names[u], names[v], J) for u, v, J in links), weight)
        return g

    def to_scipy(self, *, rows: str = "sources") -> scipy.sparse.csr_array:
        """A `scipy.sparse.csr_array` of the couplings, with `rows` as in `from_scipy`.

        The self-couplings are its diagonal.
        """
        *ends, couplings = self._with_self_links()
        ends = ends if checks.choice("rows", rows, conversion.ROWS) == "sources" else ends[::-1]
        return scipy.sparse.csr_array((couplings, tuple(ends)), (self.size, self.size))

    def _with_self_links(self) -> list[np.ndarray]:
        """Sources, targets and couplings, with a link for each non-zero self-coupling."""
        own = np.zeros(0, np.float32) if self.self_couplings is None else self.self_couplings
        nodes = np.flatnonzero(own).astype(np.int32)
        pairs = (
            (self.sources, nodes),
            (self.targets, nodes),
            (self.couplings, np.asarray(own)[nodes]),
        )
        return [np.append(np.asarray(links), loops) for links, loops in pairs]

    @property
    def num_links(self) -> int:
        """The number of directed links. A two-way pair counts twice."""
        return self.sources.shape[-1]

    @property
    def in_degrees(self) -> Int32[Array, " size"]:
        """The number of inputs of each node."""
        return jnp.zeros(self.size, jnp.int32).at[self.targets].add(1)

    @property
    def out_degrees(self) -> Int32[Array, " size"]:
        """The number of nodes that each node feeds."""
        return jnp.zeros(self.size, jnp.int32).at[self.sources].add(1)

    @property
    def reciprocity(self) -> float:
        """The share of links whose reverse is also a link: the graph's epsilon."""
        return int(np.count_nonzero(reverse_links(self) >= 0)) / max(self.num_links, 1)

    def _rows(self) -> dict[str, object]:
        rows: dict[str, object] = {"size": self.size}
        if hasattr(self.sources, "shape"):
            rows["num_links"] = self.num_links
        rows["couplings"] = self.couplings
        if self.self_couplings is not None:
            rows["self_couplings"] = self.self_couplings
        if self.population_names is not None:
            rows["population_names"] = self.population_names
        return rows if isinstance(self.labels, range) else rows | {"labels": self.labels}


def reverse_links(graph: Graph) -> np.ndarray:
    """For each link, the index of the link that runs the other way, or -1 if there is none."""
    if checks.is_traced(graph.sources, graph.targets):
        raise TypeError("finding a graph's two-way links needs its concrete links, not traced ones")
    keys = link_keys(graph.targets, graph.sources, graph.size)
    wanted = link_keys(graph.sources, graph.targets, graph.size)
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], wanted), keys.size - 1)]
    return np.where(keys[found] == wanted, found, -1)


def _unmasked(columns: list[Any]) -> list[Any]:
    """The columns without the links that any of them masks."""
    masks = [np.ma.getmaskarray(column) for column in columns if np.ma.isMaskedArray(column)]
    if not masks or len({np.shape(column) for column in columns} - {()}) != 1:
        return columns
    hidden = np.any(np.broadcast_arrays(np.zeros(np.shape(columns[0]), bool), *masks), axis=0)
    arrays = [jnp.asarray(x) if checks.is_traced(x) else np.asarray(x) for x in columns]
    return [x[~hidden] if x.ndim == 1 == hidden.ndim else x for x in arrays]


def _self_couplings(value: Any, labels: Sequence[Hashable]) -> Float[Array, " size"] | None:
    if value is None:
        return None
    value = value.filled(0) if np.ma.isMaskedArray(value) else value
    own = checks.real(
        "self_couplings", nodes_by_label("self_couplings", value, labels), ndim=(0, 1)
    )
    if own.shape not in ((), (len(labels),)):
        raise ValueError(
            f"self_couplings must have one value for each of {len(labels)} nodes, got {own.size}"
        )
    return own if own.ndim else jnp.full(len(labels), own)


def _node_numbers(name: str, value: Any, size: int) -> Array | np.ndarray:
    traced = checks.is_traced(value)
    try:
        nodes = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be node numbers, got {checks.describe(value)}") from error
    if nodes.dtype.kind not in ("iu" if traced else "iuf"):
        raise TypeError(
            f"{name} must be whole node numbers, got {checks.describe(value)}; names go in labels"
        )
    if nodes.ndim != 1:
        raise ValueError(f"{name} must be a 1-d array, got shape {nodes.shape}")
    if not traced:
        bad = ~((nodes >= 0) & (nodes < size))
        if nodes.dtype.kind == "f":
            bad |= nodes != np.floor(nodes)
        if bad.any():
            raise ValueError(
                f"{name} must be whole numbers from 0 to size - 1 = {size - 1}, got "
                f"{nodes[bad][0]} at index {bad.argmax()}"
            )
    return nodes


def _require_simple(sources: np.ndarray, targets: np.ndarray, size: int) -> None:
    loops = np.flatnonzero(sources == targets)
    if loops.size:
        raise ValueError(
            f"sources and targets give {loops.size} self-link(s), the first at index {loops[0]}; "
            "drop them, and give their couplings as self_couplings, one value per node"
        )
    keys = np.sort(link_keys(targets, sources, size))
    repeats = keys[1:][keys[1:] == keys[:-1]]
    if repeats.size:
        target, source = divmod(repeats[0], size)
        raise ValueError(
            f"sources and targets give {repeats.size} repeated link(s), such as {source} -> "
            f"{target}; sum their couplings into one link (read_graph and Graph.from_scipy do)"
        )


def _is_simple(sources: Array, targets: Array, size: int) -> Bool[Array, ""]:
    """The traced form of the constructor's rules."""
    inside = (jnp.minimum(sources, targets) >= 0) & (jnp.maximum(sources, targets) < size)
    order = jnp.lexsort((sources, targets))
    repeats = (jnp.diff(sources[order]) == 0) & (jnp.diff(targets[order]) == 0)
    return jnp.all(inside & (sources != targets)) & ~repeats.any()
