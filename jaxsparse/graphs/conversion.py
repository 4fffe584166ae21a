"""Links as other sources give them, and their merging into the arguments of `Graph`."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxsparse._base import checks
from jaxsparse.graphs.labels import as_labels, matrix_by_label

ROWS = ("sources", "targets")
SELF_LINKS = ("drop", "keep")


class Links(NamedTuple):
    """Links between numbered nodes, which may repeat and may join a node to itself."""

    sources: np.ndarray
    targets: np.ndarray
    couplings: np.ndarray
    labels: Sequence[Hashable]
    two_way: np.ndarray | bool = False
    """Which entries also stand for their reverse."""


def link_keys(major: Any, minor: Any, size: int) -> np.ndarray:
    """One integer per pair of nodes, which sorts by `major` and then by `minor`."""
    return np.asarray(major, np.int64) * size + np.asarray(minor, np.int64)


def merge(
    links: Links, notes: list[str], self_links: str, signs_only: bool = False
) -> dict[str, Any]:
    """The arguments of `Graph`, sorted by target and source. `notes` counts what was changed."""
    keep = checks.choice("self_links", self_links, SELF_LINKS) == "keep"
    sources, targets, couplings, labels, two_way = links
    size, loops = len(labels), sources == targets
    taken, mirrored = ~loops | keep, ~loops & two_way
    forward, backward = link_keys(targets, sources, size), link_keys(sources, targets, size)
    keys, link = np.unique(np.append(forward[taken], backward[mirrored]), return_inverse=True)
    values = np.append(couplings[taken], couplings[mirrored])
    summed, magnitude = (np.bincount(link, x, keys.size) * 1.0 for x in (values, abs(values)))
    # What rounding leaves of 0.1 + 0.2 - 0.3 must not become a sign.
    cancelled = (abs(summed) <= 1e-15 * magnitude) & (magnitude > 0) & np.isfinite(magnitude)
    summed[cancelled] = 0

    targets, sources = np.divmod(keys, size)
    counted = sources <= targets if np.all(two_way) else np.ones(keys.size, bool)
    counts = {
        "dropped {} self-link(s)": np.count_nonzero(~taken),
        "summed {} repeated link(s)": np.count_nonzero(counted[link]) - np.count_nonzero(counted),
        "{} sum(s) cancel, and stay as links of coupling 0": np.count_nonzero(cancelled & counted),
    }
    if any(counts.values()):
        notes.append("; ".join(text.format(count) for text, count in counts.items() if count))
    if signs_only:
        summed = np.sign(summed)
    if abs(summed).max(initial=0) > np.finfo(checks.working_float()).max:
        raise ValueError(f"a coupling of {abs(summed).max():g} overflows {checks.working_float()}")
    own = sources == targets
    return {
        "sources": sources[~own],
        "targets": targets[~own],
        "couplings": summed[~own],
        "size": size,
        "labels": labels,
        "self_couplings": np.bincount(targets[own], summed[own], size) if keep else None,
    }


def networkx_links(g: Any, weight: str | None, notes: list[str]) -> Links:
    """One link per edge, with the nodes in their own order."""
    import networkx

    checks.instance("g", g, networkx.Graph, "a networkx graph")
    if len(g) == 0:
        raise ValueError("g must have at least one node")
    number = {node: index for index, node in enumerate(g)}
    edges = [edge for edge in g.edges(data=True) if not np.ma.is_masked(edge[2].get(weight))]
    couplings = [data.get(weight, 1.0) for _, _, data in edges]
    for (u, v, _), value in zip(edges, couplings, strict=True):
        scalar = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
        if not (scalar and np.isfinite(float(value))):
            raise ValueError(
                f"the {weight!r} of the edge ({u!r}, {v!r}) must be a finite number, got "
                f"{checks.describe(value)}; pass weight=None to set every coupling to 1"
            )
    missing = sum(weight not in data for _, _, data in edges) if weight is not None else 0
    others = sorted({str(name) for _, _, data in edges for name in data})
    if missing and (others or weight != "weight"):
        notes.append(
            f"{missing} of {len(edges)} edges have no {weight!r} and get coupling 1; the edge "
            f"attributes are {others}. Choose one with weight=, or pass weight=None"
        )
    ends = np.array([(number[u], number[v]) for u, v, _ in edges], np.int64).reshape(-1, 2)
    return Links(ends[:, 0], ends[:, 1], np.array(couplings, float), list(g), not g.is_directed())


def matrix_links(matrix: Any, rows: str, labels: Any = None) -> Links:
    """One link per entry that is neither zero nor masked."""
    checks.choice("rows", rows, ROWS)
    matrix, labels = matrix_by_label(matrix, labels)
    if not scipy.sparse.issparse(matrix):
        matrix = np.asarray(np.ma.asarray(matrix).filled(0))
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"matrix must hold real numbers, got dtype {matrix.dtype}")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ValueError(f"matrix must be square and not empty, got shape {matrix.shape}")
    entries = scipy.sparse.coo_array(matrix, dtype=np.float64)
    kept = entries.data != 0
    row, column, values = entries.row[kept], entries.col[kept], entries.data[kept]
    if not np.isfinite(values).all():
        at = np.isfinite(values).argmin()
        raise ValueError(f"matrix must be finite, got {values[at]} at [{row[at]}, {column[at]}]")
    sources, targets = (row, column) if rows == "sources" else (column, row)
    return Links(sources, targets, values, as_labels(labels, matrix.shape[0]))
