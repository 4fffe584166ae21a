"""What is known of each continuous parameter, and the parts of a model that hold them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks
from jaxsparse._base.records import Record

Role = Literal[
    "inverse_temperature",
    "field",  # In the units of h.
    "coupling",  # In the units of a bond.
    "magnetization",
    "bias",  # From -1 to 1: a difference of two probabilities.
    "probability",
    "table",  # Probabilities that count only up to their sum.
    "share",  # One of several numbers that sum to 1. When it is replaced, the others make room.
    "degree",  # A mean degree, which the table of degrees must be long enough for.
    "exponent",
    "other",  # Nothing is known but the domain, as for the fields of a user's rule.
]


@dataclasses.dataclass(frozen=True)
class Descriptor:
    """The values that a parameter may take, and what it means. No code goes by its name."""

    domain: checks.Domain
    role: Role


BIAS = Descriptor(checks.SIGNED_UNIT, "bias")
COUPLING = Descriptor(checks.FINITE, "coupling")
FIELD = Descriptor(checks.FINITE, "field")
MAGNETIZATION = Descriptor(checks.SIGNED_UNIT, "magnetization")
PROBABILITY = Descriptor(checks.UNIT, "probability")
SHARE = Descriptor(checks.UNIT, "share")
TABLE = Descriptor(checks.NON_NEGATIVE, "table")
WIDTH = Descriptor(checks.NON_NEGATIVE, "coupling")

OF_MODEL = {
    "beta": Descriptor(checks.Domain(0, infinite=True), "inverse_temperature"),
    "epsilon": PROBABILITY,
    "theta": FIELD,
    "m0": MAGNETIZATION,
    "rate": PROBABILITY,
    "self_coupling": FIELD,
}
OF_POPULATION = {"share": SHARE, "theta": FIELD, "m0": MAGNETIZATION}


class Definition(Record):
    """A model, or a piece of one.

    Equinox makes a pytree of each method that is looked up. Nothing here needs that, and it would
    double the time that every call spends on checking its model.
    """

    __getattribute__ = object.__getattribute__


class Part(Definition):
    """A part of a model: a degree law, a bond law or an update rule.

    The methods have long names, which the fields of a user's rule are unlikely to take.
    """

    DESCRIPTORS: ClassVar[Mapping[str, Descriptor]] = {}

    def parameter_descriptors(self) -> Mapping[str, Descriptor]:
        """The continuous parameters, which are the float leaves."""
        return self.DESCRIPTORS

    def checked_parameter(self, name: str, value: ArrayLike) -> Array:
        """For a constructor: a scalar parameter, converted and checked against its domain."""
        return checks.real(name, value, self.DESCRIPTORS[name].domain)

    def constructor_arguments(self) -> dict[str, Any]:
        """What the constructor needs to build this part again."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def with_values(self, **changes: object) -> Self:
        """A copy in which every value is converted and checked."""
        return type(self)(**self.constructor_arguments() | changes)

    def is_consistent(self) -> Array | bool:
        """Any condition on traced values, beyond that each is in its domain."""
        return True


class Tabulated(Part):
    """A law with a table of `probabilities`, which counts only up to its sum.

    The constructor insists on a sum of one, to catch slips. After that any positive sum will do,
    since a step along a gradient does not keep it.
    """

    @classmethod
    def with_any_sum(cls, probabilities: ArrayLike, **others: object) -> Self:
        table = checks.weights("probabilities", probabilities)
        law = cls(probabilities=np.full(table.size, 1 / table.size), **others)  # type: ignore[call-arg]
        object.__setattr__(law, "probabilities", table)
        return law

    def with_values(self, **changes: Any) -> Self:
        return self.with_any_sum(**self.constructor_arguments() | changes)

    def is_consistent(self) -> Array:
        return self.constructor_arguments()["probabilities"].sum() > 0
