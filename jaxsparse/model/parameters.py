"""Named continuous parameters, and the domain of each."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxsparse._base import checks
from jaxsparse._base.records import Record


class Part(Record):
    """A part of a model: a degree law, a bond law or an update rule."""

    _DOMAINS: ClassVar[dict[str, checks.Domain]] = {}

    def _domains(self) -> dict[str, checks.Domain]:
        """The continuous parameters, which are the float leaves, and their domains."""
        return self._DOMAINS

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to build this part again."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def _replace(self, **changes: Any) -> Self:
        """A copy in which every value is converted and checked."""
        return type(self)(**self._arguments() | changes)

    def _valid(self) -> Bool[Array, ""]:
        valid = jnp.array(True)
        for name, domain in self._domains().items():
            valid &= domain.contains(getattr(self, name)).all()
        return valid


class Table(Part):
    """A law with a table of `probabilities`, which counts only up to its sum.

    The constructor insists on a sum of one, to catch slips. After that any positive sum will do,
    since a step along a gradient does not keep it.
    """

    @classmethod
    def _with_any_sum(cls, probabilities: Any, **others: Any) -> Self:
        table = checks.weights("probabilities", probabilities)
        law = cls(probabilities=np.full(table.size, 1 / table.size), **others)  # type: ignore[call-arg]
        object.__setattr__(law, "probabilities", table)
        return law

    def _replace(self, **changes: Any) -> Self:
        return self._with_any_sum(**self._arguments() | changes)

    def _valid(self) -> Bool[Array, ""]:
        return super()._valid() & (self._arguments()["probabilities"].sum() > 0)
