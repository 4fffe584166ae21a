"""Sort a graph's nodes into populations."""

from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Int32

from jaxsparse._base import checks
from jaxsparse.graphs.labels import nodes_by_label
from jaxsparse.model.empirical import NodeLabels

_DEGREE_RATIO = 4
"""Degrees within this factor share a class. Real networks then have 10 to 30 classes."""


def by_labels(
    populations: NodeLabels, nodes: Sequence[Hashable]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each node's index among the sorted distinct labels, and those labels as strings."""
    if checks.is_traced(populations if isinstance(populations, jax.Array) else None):
        raise TypeError("populations fixes the number of populations, so it cannot be traced")
    if np.ma.is_masked(populations):
        raise ValueError("populations must have a label for each node, but some are masked")
    labels = np.asarray(nodes_by_label("populations", populations, nodes), dtype=object)
    if labels.shape != (len(nodes),):
        raise ValueError(
            f'populations must be "degrees" or have a label for each of {len(nodes)} nodes, got '
            f"shape {labels.shape}"
        )
    distinct = set(labels)
    if any(label is None or str(label) in ("nan", "<NA>") for label in distinct):
        raise ValueError("populations must have a label for each node, but some are None or NaN")
    try:
        ordered = sorted(distinct)
    except TypeError:
        raise TypeError("the labels in populations must be all strings or all numbers") from None
    index = {label: number for number, label in enumerate(ordered)}
    return np.array([index[label] for label in labels]), tuple(map(str, ordered))


def by_degrees(sources: Array, targets: Array, size: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each node's class by the ranges of its in-degree and out-degree, and the classes' names."""
    if checks.is_traced(sources, targets):
        raise TypeError("classes by degree need the graph's concrete links, not traced ones")
    starts = np.append(0, _DEGREE_RATIO ** np.arange(17, dtype=np.int64))  # Past any int32.
    degrees = [np.bincount(np.asarray(end), minlength=size) for end in (targets, sources)]
    in_range, out_range = np.searchsorted(starts, degrees, side="right") - 1
    codes, membership = np.unique(in_range * starts.size + out_range, return_inverse=True)

    def text(index: int) -> str:
        return f"{starts[index]}-{starts[index + 1] - 1}" if index else "0"

    pairs = (divmod(code, starts.size) for code in codes)
    return membership, tuple(f"in{text(first)}_out{text(second)}" for first, second in pairs)


def checked_membership(membership: ArrayLike, count: int, size: int) -> Int32[Array, " size"]:
    """An index below `count` for each node."""
    indices = np.asarray(membership)
    is_whole = indices.dtype.kind in "iu" and indices.shape == (size,)
    if not is_whole or indices.min() < 0 or indices.max() >= count:
        raise ValueError(
            f"membership must have a whole number from 0 to {count - 1} for each of {size} nodes, "
            f"got {checks.describe(indices)}"
        )
    with jax.ensure_compile_time_eval():
        return jax.device_put(indices.astype(np.int32))
