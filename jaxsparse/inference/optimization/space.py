"""The free parameters as one vector, with its domain."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.inference.objectives import populations
from jaxsparse.model import Model
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.ensemble import describe
from jaxsparse.model.varying import Parameter, parameter_named

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""The name and the shape of each free parameter."""

_SIGNED = ("bias", "coupling", "field", "magnetization", "rule")
"""The roles in which a reflection may give another optimum."""
_LIVELY_STRENGTH = 1.5
"""At this beta times a node's summed |couplings|, spins are neither frozen nor free."""


def unpack(shapes: Shapes, vector: np.ndarray | Array) -> dict[str, Any]:
    """The parts of the first axis of `vector`, by name."""
    parts, first = {}, 0
    for name, shape in shapes:
        size = int(np.prod(shape))
        parts[name] = vector[first : first + size].reshape((*shape, *vector.shape[1:]))
        first += size
    return parts


class Placement(NamedTuple):
    """How a vector of free numbers makes a model, in a form that can be a static argument."""

    shapes: Shapes
    held: populations.Held

    def model_at(self, model: Model, x: np.ndarray | Array) -> Model:
        return model.replace({**dict(self.held), **unpack(self.shapes, x)})


def _free_parameters(model: Model, free: str | Iterable[str]) -> dict[str, Parameter]:
    if not isinstance(free, Iterable):
        raise TypeError(f'free must be names, such as ("beta", "eta"), got {checks.describe(free)}')
    names = (free,) if isinstance(free, str) else tuple(free)
    if not names:
        raise ValueError("free is empty: name at least one parameter")
    found = {name: parameter_named(model, name) for name in names}
    if len(found) < len(names):
        raise ValueError(f"free names a parameter twice: {names}")
    for name, parameter in found.items():
        if parameter.value.size == 0:
            raise ValueError(f"{name} has no entries to fit")
    return found


@dataclasses.dataclass(frozen=True)
class Space:
    """A box, in which some sets of entries also sum to one.

    Attributes:
        roles: that of each parameter, or "rule" for those of the rule.
        tables: the names in each set that sums to one.
        typical: a size that suits each entry.
    """

    shapes: Shapes
    roles: tuple[str, ...]
    tables: tuple[tuple[str, ...], ...]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    typical: np.ndarray

    @classmethod
    def of(cls, model: Model, free: str | Iterable[str]) -> "Space":
        parameters, columns = _free_parameters(model, free), []
        for parameter in parameters.values():
            low, high = _bounds(parameter, parameters.values())
            typical = _typical_size(model, parameter)
            start = np.asarray(parameter.value, float).ravel()
            start = np.where(np.isinf(start), 10 * typical, start)
            columns.append(np.broadcast_arrays(start, low, high, typical))
        shapes = tuple((name, x.value.shape) for name, x in parameters.items())
        roles = tuple("rule" if x.owner == "rule" else x.role for x in parameters.values())
        return cls(shapes, roles, _tables(model, parameters), *np.concatenate(columns, axis=1))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.shapes)

    def placement(self, model: Model) -> Placement:
        return Placement(self.shapes, populations.held_bonds(model, self.names))

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of the vector."""
        return tuple(
            f"{name}{list(index)}" if shape else name
            for name, shape in self.shapes
            for index in np.ndindex(shape)
        )

    def _indices(self) -> list[tuple[str, np.ndarray]]:
        """Each parameter's role, and its entries."""
        parts = unpack(self.shapes, np.arange(self.start.size)).values()
        return list(zip(self.roles, map(np.ravel, parts), strict=True))

    def sums(self) -> np.ndarray:
        """One row for each of `tables`, which is 1 on its entries."""
        entries = unpack(self.shapes, np.arange(self.start.size))
        rows = np.zeros((len(self.tables), self.start.size))
        for row, names in zip(rows, self.tables, strict=True):
            row[np.hstack([entries[name] for name in names])] = 1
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
            if role == "degree":
                x[i] = self.typical[i] * rng.uniform(0.3, 1.1)  # Mostly within the present table.
            elif np.isfinite(high - low).all():
                x[i] = low + (high - low) * rng.uniform(0.05, 0.95, i.size)
            elif role == "field":
                x[i] = self.typical[i] * rng.normal(0, 0.3)
            elif role in _SIGNED:
                x[i] *= np.where(high > 0, 1, -1)
                x[i] *= np.where(low == -high, rng.choice([-1, 1], i.size), 1)
        return self.project(x)

    def mirrors(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """`x` with one parameter reflected in the middle of its domain, and with all of them."""
        with np.errstate(invalid="ignore"):
            image = np.where(self.low == -self.high, 0, self.low + self.high) - x
        signed = [i for role, i in self._indices() if role in _SIGNED]
        signed = [i for i in signed if np.isfinite(image[i]).all() and (image != x)[i].any()]
        if len(signed) > 1:
            signed.append(np.concatenate(signed))
        for indices in signed:
            yield np.where(np.isin(np.arange(x.size), indices), image, x)


def _bounds(parameter: Parameter, free: Iterable[Parameter]) -> tuple[float, float]:
    low, high = parameter.domain.low, parameter.domain.high
    if parameter.role == "table":
        return low, 1
    law = parameter.part
    is_unit = parameter.role == "coupling" and isinstance(law, BondLaw) and law.unit is not None
    link = parameter.population, parameter.source
    if is_unit and any(x.role == "bias" and (x.population, x.source) == link for x in free):
        # Reversing both J and eta gives the same bonds, so J keeps the sign that it starts with.
        return (0, high) if np.asarray(parameter.value) >= 0 else (low, 0)
    return low, high


def _tables(model: Model, free: dict[str, Parameter]) -> tuple[tuple[str, ...], ...]:
    """Each table of probabilities, and each set of shares of which all are free.

    Where only some shares are free, `Model.replace` lets the others fill what is left.
    """
    tables: list[tuple[str, ...]] = [(name,) for name, x in free.items() if x.role == "table"]
    by_name = model.populations or {}
    of_nodes = tuple(f"{name}.share" for name in by_name)
    of_inputs = [tuple(f"{b}->{a}.share" for b in x.inputs) for a, x in by_name.items()]
    for shares in (of_nodes, *of_inputs):
        if len(shares) == 1 and shares[0] in free:
            raise ValueError(f"{shares[0]} is the only share of its kind, so it is 1 and not free")
        if shares and all(name in free for name in shares):
            tables.append(shares)
    return tuple(tables)


def _bond_size(law: BondLaw) -> float:
    return max(float(law.largest(0)), float(law.blur or 0))


def _typical_size(model: Model, parameter: Parameter) -> float:
    """The size of a parameter in a lively model, whatever values a poor start has."""
    domain, law = parameter.domain, parameter.part
    if parameter.owner == "rule":
        return min(domain.high - domain.low, max(float(np.abs(parameter.value).max()), 1.0))
    ensemble = describe(model)
    bond = max((_bond_size(kind.bonds) for kind in ensemble.kinds), default=0) or 1.0
    field = bond if model.normalize else bond * max(float(ensemble.mean_degree), 1.0)
    match parameter.role:
        case "coupling":
            return (isinstance(law, BondLaw) and _bond_size(law)) or bond
        case "field":
            return field
        case "inverse_temperature":
            return _LIVELY_STRENGTH / field
        case "degree":
            return max(float(parameter.value), 3.0)
        case "exponent":
            return 2.0
    return 1.0
