"""The lengths of Poisson tables. They are static, so they are settled before any compiling."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import ArrayLike

from jaxsparse._base import checks
from jaxsparse.model import names
from jaxsparse.model.model import Model


def with_spare_degrees(model: Model) -> Model:
    """The model with roomier tables, for solvers whose cost hardly depends on them."""
    return model.with_laws(degrees=lambda law: law.with_spare_degrees())


def with_fixed_tables(model: Model) -> Model:
    """The model with tables that keep their length, within which a search then stays."""
    return model.with_laws(degrees=lambda law: law.with_fixed_table())


def with_room_for(model: Model, values: Mapping[str, ArrayLike]) -> Model:
    """The same model, with tables that hold any of these values of its parameters.

    Values that are traced, or have no bearing on a table, are passed over.
    """
    for name, reach in values.items():
        where = names.address(model, name)
        descriptor = names.descriptor_at(model, where)
        if descriptor is None or descriptor.role != "degree" or checks.is_traced(reach):
            continue
        grown = model.replace({name: np.max(np.asarray(reach))})
        with checks.fixed_sizes_accepted():  # A table never shrinks when the value is put back.
            model = grown.replace({name: names.value_at(model, where)})
    return model
