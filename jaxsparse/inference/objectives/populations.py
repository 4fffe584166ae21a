"""Match the populations that data name to those of a model."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.model.ensemble import describe
from jaxsparse.model.names import address

Held = tuple[tuple[str, float | tuple[float, ...]], ...]
"""Names and values, in a form that can be a static argument."""


def held_bonds(model: Model, free: Collection[str]) -> Held:
    """With populations, the known parameters of bond laws that are not free.

    Put them back into a traced model, and the theory sees which bonds are equal. Those share one
    lattice, which is exact and far smaller than a quadrature. The price is to compile for each set.
    """
    if model.populations is None:
        return ()
    held = []
    for name, value in model.parameters.items():
        is_fixed = name not in free and not checks.is_traced(value)
        if is_fixed and address(model, name).owner == "bonds":
            held.append((name, tuple(value.tolist()) if value.ndim else value.item()))
    return tuple(held)


def indices(model: Model, names: tuple[str, ...]) -> np.ndarray:
    """Where each of the data's populations stands among the model's."""
    if model.populations is None:
        raise ValueError(
            f"the data are labelled with the populations {', '.join(names)}, but the model has "
            "none: build it with Model.from_populations, or leave populations= out of the data"
        )
    own = list(model.populations)
    if unknown := [name for name in names if name not in own]:
        raise ValueError(
            f"the data have a population {unknown[0]!r}, but those of the model are "
            f"{', '.join(map(repr, own))}"
        )
    return np.array([own.index(name) for name in names])


def by_stratum(
    model: Model, values: Float[Array, "type ..."], names: tuple[str, ...] | None
) -> Float[Array, "stratum ..."]:
    """The values of the named populations; or without names, the one mean over all nodes."""
    if names is None:
        return describe(model).mean(values, axis=0)[None]
    return values[indices(model, names)]
