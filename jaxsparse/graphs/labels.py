"""Node names: held so that `jit` compares them cheaply, and used to put labelled data in order.

pandas is recognised by its attributes, and never imported.
"""

import collections
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsparse._base import checks


class Labels(tuple):
    """A tuple that hashes its entries once, and prints briefly."""

    @functools.cached_property
    def _hash(self) -> int:
        return tuple.__hash__(self)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or tuple.__eq__(self, other)

    def __reduce__(self) -> tuple[type, tuple[tuple]]:
        # String hashes differ between processes, so the cached one must not travel.
        return Labels, (tuple(self),)

    def __repr__(self) -> str:
        if len(self) <= 8:
            return tuple.__repr__(self)
        return f"({', '.join(map(repr, self[:4]))}, ..., {self[-1]!r})"


def as_labels(labels: Any, size: int) -> Sequence[Hashable]:
    """One distinct name per node. Nodes named by their own numbers give `range(size)`."""
    if labels is None or (isinstance(labels, range) and labels == range(size)):
        return range(size)
    if isinstance(labels, str | set | frozenset) or not isinstance(labels, Iterable):
        raise TypeError(f"labels must be a list of names, got {checks.describe(labels)}")
    if np.ma.is_masked(labels):
        raise ValueError("labels must name every node, but some are masked")
    _require_one_order("labels", labels)
    if hasattr(labels, "tolist"):
        labels = labels.tolist()
    names = Labels(name.item() if isinstance(name, np.generic) else name for name in labels)
    if len(names) != size:
        raise ValueError(f"labels must have one name for each of {size} nodes, got {len(names)}")
    try:
        distinct = len(set(names))
    except TypeError as error:
        raise TypeError(f"labels must be hashable, such as strings or numbers: {error}") from None
    if distinct < size:
        name, count = collections.Counter(names).most_common(1)[0]
        raise ValueError(f"labels must be distinct, got {name!r} {count} times")
    numbered = all(type(name) is int and name == node for node, name in enumerate(names))
    return range(size) if numbered else names


def _is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def _order(keys: Iterable[Hashable], wanted: Iterable[Hashable]) -> list[int] | None:
    """Where each of `wanted` stands in `keys`, or None unless the two match one to one."""
    keys = list(keys)
    position = {key: index for index, key in enumerate(keys)}
    order = [position.get(key, -1) for key in wanted]
    return order if sorted(order) == list(range(len(keys))) else None


def _require_one_order(name: str, value: Any) -> None:
    """Refuse a Series whose index numbers its entries otherwise than their places do."""
    if _is_series(value):
        order = _order(value.index, range(len(value)))
        if order is not None and order != sorted(order):
            raise ValueError(
                f"{name} is a Series whose index is out of order, so it is ambiguous: pass "
                f"{name}.sort_index() to go by its index, or {name}.to_numpy() to go by position"
            )


def nodes_by_label(name: str, value: Any, labels: Sequence[Hashable]) -> Any:
    """A Series or a dict as a list in the order of `labels`. Anything else is returned as it is."""
    if not (_is_series(value) or isinstance(value, Mapping)):
        return value
    keys, values = list(value.keys()), [item for _, item in value.items()]
    order = _order(keys, labels)
    if order is None:
        unmatched = sorted(map(repr, set(keys) ^ set(labels)))
        fault = f"{unmatched[0]} is not in both" if unmatched else "a label is repeated"
        raise ValueError(
            f"{name} is matched to the graph's labels, and needs one value for each, but {fault}; "
            "for values that are already in the order of the nodes, pass a list or an array"
        )
    return [values[index] for index in order]


def links_by_label(columns: dict[str, Any], labels: Sequence[Hashable]) -> list[Any]:
    """The `columns` sources, targets and couplings, with any Series among them in one order.

    Series follow the index of the first of them. A lone one can be indexed by (source, target).
    """
    series = {name: value for name, value in columns.items() if _is_series(value)}
    index = next((value.index for value in series.values()), None)
    if len(series) == 1:
        ((name, value),) = series.items()
        _require_one_order(name, value)
        if name == "couplings" and value.index.nlevels == 2:
            ends = zip(*(np.asarray(columns[end]) for end in ("sources", "targets")), strict=False)
            named = dict(enumerate(labels))
            index = [(named.get(source), named.get(target)) for source, target in ends]
    for name, value in series.items():
        if not value.index.equals(index):
            order = _order(value.index, index)  # type: ignore[arg-type]
            if order is None:
                raise ValueError(
                    f"{name} is a Series whose index does not match the links one to one; pass "
                    f"{name}.to_numpy() to go by position"
                )
            series[name] = value.iloc[order]
    return list((columns | series).values())


def matrix_by_label(matrix: Any, labels: Any) -> tuple[Any, Any]:
    """A DataFrame as an array with both axes in one order, and the labels in that order.

    An axis numbered 0, 1, ... has no names. Anything but a DataFrame is returned as it is.
    """
    if hasattr(matrix, "coords"):  # xarray
        matrix = matrix.to_pandas()
    if not hasattr(matrix, "iloc") or matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        return matrix, labels
    numbers = list(range(len(matrix)))
    # As text, because a CSV file gives numbers down the side and strings across the top.
    axes = [[str(key) for key in axis] for axis in matrix.axes]
    named = [axis for axis in matrix.axes if list(axis) != numbers]
    own = as_labels(named[0] if named else None, len(matrix))
    if _order(axes[1], axes[0]) is not None:
        own = as_labels(matrix.index, len(matrix))
    labels = own if labels is None else as_labels(labels, len(matrix))
    # Labels that share no name with the frame, or stand for its numbers, rename its nodes.
    renamed = not named or set(map(str, labels)).isdisjoint(map(str, own))
    wanted = [str(label) for label in (own if renamed else labels)]
    orders = [
        _order(keys, wanted) or (numbers if list(axis) == numbers else None)
        for keys, axis in zip(axes, matrix.axes, strict=True)
    ]
    if None in orders:
        raise ValueError(
            "matrix is a DataFrame, so its index, its columns and any labels must hold the same "
            "names; pass matrix.to_numpy() to go by position"
        )
    return matrix.iloc[orders[0], orders[1]].to_numpy(float, na_value=np.nan), labels
