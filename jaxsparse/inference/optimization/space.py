"""The free parameters as one vector, with its domain."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.model.model import locate, parameter

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and the shape of each free parameter."""

_OWN = ("beta", "epsilon", "theta", "m0", "rate", "self_coupling")
_SIGNED = ("eta", "J", "mean", "values", "theta", "m0", "self_coupling")


def unpack(shapes: Shapes, vector: Any) -> dict[str, Any]:
    """The parts of the first axis of `vector`, by name."""
    parts, first = {}, 0
    for name, shape in shapes:
        size = int(np.prod(shape))
        parts[name] = vector[first : first + size].reshape((*shape, *vector.shape[1:]))
        first += size
    return parts


def _names(free: Any) -> tuple[str, ...]:
    if not isinstance(free, Iterable):
        raise TypeError(f'free must be names, such as ("beta", "eta"), got {checks.describe(free)}')
    names = (free,) if isinstance(free, str) else tuple(free)
    if not names:
        raise ValueError("free is empty: name at least one parameter")
    return names


@dataclasses.dataclass(frozen=True)
class Space:
    """A box, in which the entries of each table of probabilities also sum to one.

    `roles` has each parameter's name within the model's part that holds it, or "rule" for those of
    the rule, whose names are the user's. `typical` is a size that suits each entry.
    """

    shapes: Shapes
    roles: tuple[str, ...]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    typical: np.ndarray

    @classmethod
    def of(cls, model: Model, free: Any) -> "Space":
        names = _names(free)
        found = [parameter(model, name) for name in names]
        if len(set(names)) < len(names):
            raise ValueError(f"free names a parameter twice: {names}")
        roles = tuple(_role(model, name) for name in names)
        sizes, columns = _typical_sizes(model), []
        for name, role, (value, domain) in zip(names, roles, found, strict=True):
            if value.size == 0:
                raise ValueError(f"{name} has no entries to fit")
            start, low, high = np.asarray(value, float).ravel(), domain.low, domain.high
            if role == "J" and "eta" in roles:
                # Reversing both gives the same bonds, so J keeps the sign that it starts with.
                low, high = (0, high) if start >= 0 else (low, 0)
            high = 1 if role == "probabilities" else high
            typical = sizes.get(role, 1.0)
            if role == "rule":
                typical = min(high - low, max(abs(start).max(), 1.0))
            start = np.where(np.isinf(start), 10 * typical, start)
            columns.append(np.broadcast_arrays(start, low, high, typical))
        shapes = tuple((name, value.shape) for name, (value, _) in zip(names, found, strict=True))
        return cls(shapes, roles, *np.concatenate(columns, axis=1))

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of the vector."""
        return tuple(
            f"{name}{list(index)}" if shape else name
            for name, shape in self.shapes
            for index in np.ndindex(shape)
        )

    def _indices(self) -> list[tuple[str, np.ndarray]]:
        parts = unpack(self.shapes, np.arange(self.start.size)).values()
        return list(zip(self.roles, map(np.ravel, parts), strict=True))

    def sums(self) -> np.ndarray:
        """One row per table of probabilities, which is 1 on its entries."""
        tables = [i for role, i in self._indices() if role == "probabilities"]
        rows = np.zeros((len(tables), self.start.size))
        for row, indices in zip(rows, tables, strict=True):
            row[indices] = 1
        return rows

    def directions(self, held: np.ndarray) -> np.ndarray:
        """Orthonormal columns that span the moves which keep every sum, and the `held` entries."""
        axes = np.eye(held.size)
        rules = np.concatenate([self.sums(), axes[held]])
        return scipy.linalg.null_space(rules) if len(rules) else axes

    def on_edge(self, x: np.ndarray) -> np.ndarray:
        return (x == self.low) | (x == self.high)

    def off_edges(self, x: np.ndarray) -> np.ndarray:
        """`x` with the rule's parameters just inside: at an edge, 0 ** 0 has no derivative."""
        of_rule = np.concatenate([np.full(i.size, role == "rule") for role, i in self._indices()])
        margin = of_rule * max(checks.rounding_unit(), 1e-12) * self.scale(x)
        return np.clip(x, self.low + margin, self.high - margin)

    def scale(self, x: np.ndarray) -> np.ndarray:
        """What counts as a large move from `x`."""
        return np.maximum(abs(x), self.typical)

    def project(self, x: np.ndarray) -> np.ndarray:
        """A nearby point of the domain. What all but touches an edge goes onto it."""
        margin = max(4 * checks.rounding_unit(), 3e-8) * self.typical
        x = np.where(x <= self.low + margin, self.low, x)
        x = np.where(x >= self.high - margin, self.high, x)
        for entries in self.sums() > 0:
            movable = entries & (self.low < self.high)
            shares = x[movable] if x[movable].any() else np.ones(movable.sum())
            x[movable] = (1 - x[entries & ~movable].sum()) * shares / shares.sum()
        return x

    def pinned(self, index: int, value: float) -> "Space":
        """The same space with one entry fixed."""
        here = np.arange(self.start.size) == index
        low, high = np.where(here, value, self.low), np.where(here, value, self.high)
        return dataclasses.replace(self, low=low, high=high)

    def random(self, rng: np.random.Generator) -> np.ndarray:
        """A point at which spins are neither frozen nor free, so that gradients are useful."""
        x = self.typical * 2 ** rng.uniform(-1.5, 1.5, self.start.size)
        for role, i in self._indices():
            low, high = self.low[i], self.high[i]
            if np.isfinite(high - low).all() and role != "c":
                x[i] = low + (high - low) * rng.uniform(0.05, 0.95, i.size)
            elif role in ("theta", "self_coupling"):
                x[i] = self.typical[i] * rng.normal(0, 0.3)
            elif role in (*_SIGNED, "rule"):
                x[i] *= np.where(high > 0, 1, -1)
                x[i] *= np.where(low == -high, rng.choice([-1, 1], i.size), 1)
            elif role == "c":
                x[i] = self.typical[i] * rng.uniform(0.3, 1.1)
        return self.project(x)

    def mirrors(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """`x` with one parameter reflected in the middle of its domain, and with all of them."""
        with np.errstate(invalid="ignore"):
            image = np.where(self.low == -self.high, 0, self.low + self.high) - x
        signed = [i for role, i in self._indices() if role in (*_SIGNED, "rule")]
        signed = [i for i in signed if np.isfinite(image[i]).all() and (image != x)[i].any()]
        for indices in [*signed, np.concatenate(signed)] if len(signed) > 1 else signed:
            yield np.where(np.isin(np.arange(x.size), indices), image, x)


def _role(model: Model, name: str) -> str:
    part, field = ("", name) if name in _OWN else locate(model, name)
    return "rule" if part == "rule" else field


def _typical_sizes(model: Model) -> dict[str, float]:
    bond = max(float(model.bonds.largest(0)), float(model.bonds.blur or 0)) or 1.0
    c = max(float(model.degrees.mean_degree), 1.0)
    field = bond if model.normalize else bond * c
    sizes = dict.fromkeys(("J", "mean", "std", "values"), bond) | {"c": max(c, 3.0), "gamma": 2.0}
    return sizes | {"beta": 1.5 / field, "theta": field, "self_coupling": field}
