"""What a search, a derivative or a fit must know of a parameter in order to vary it."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.model import audit, names
from jaxsparse.model.checking import for_trials
from jaxsparse.model.degrees import DegreeLaw
from jaxsparse.model.ensemble import describe
from jaxsparse.model.model import Model
from jaxsparse.model.parameters import Part, Role
from jaxsparse.model.rules import Rule


class Parameter(NamedTuple):
    """A continuous parameter of one model.

    Attributes:
        owner, field: what holds it, and what it is called there.
        part: the degree law, bond law or rule that holds it, if one does.
        population, source: with populations, whose it is, and which of its inputs.
    """

    value: Array
    domain: checks.Domain
    role: Role
    owner: names.Owner
    field: str
    part: Part | None
    population: str | None
    source: str | None

    @property
    def reachable_domain(self) -> checks.Domain:
        """The domain, or for a Poisson c the part of it that the present table holds."""
        if isinstance(self.part, DegreeLaw):
            return self.part.reachable_domain(self.field)
        return self.domain


def parameter_named(model: Model, name: str) -> Parameter:
    """All that is known of a continuous parameter."""
    where = names.address(model, checks.instance("a parameter's name", name, str, "a string"))
    part, descriptor = names.part_at(model, where), names.descriptor_at(model, where)
    if descriptor is None:
        what = "a law" if part is None else f"a whole number in {type(part).__name__}"
        raise ValueError(
            f"{name!r} is {what}, so it cannot vary continuously; the continuous parameters are "
            f"{', '.join(model.parameters)}"
        )
    value, domain = names.value_at(model, where), descriptor.domain
    if isinstance(value, int):
        value = jnp.asarray(value, dtype=float)
    is_undeclared = isinstance(part, Rule) and where.field not in part.domains
    if is_undeclared and (values := checks.known(model)) is not None:
        domain = _tried_domain(values, name, value)
    owner, field, population, source = where
    return Parameter(value, domain, descriptor.role, owner, field, part, population, source)


def _tried_domain(model: Model, name: str, value: Array) -> checks.Domain:
    """For a rule's parameter with no declared domain: any of -1, 0 and 1 past which it fails."""
    past = 1e-3  # Far enough for a probability to leave [0, 1] by more than rounding.

    def fails(x: float) -> bool:
        with jax.ensure_compile_time_eval():
            changed = model.replace({name: jnp.full(value.shape, x)})
            faults, _ = audit.trials(for_trials(changed))
            return bool(faults[0].any())

    now = np.asarray(checks.known(value))
    low = next((end for end in (0, -1) if now.min() >= end and fails(end - past)), -np.inf)
    return checks.Domain(low, 1 if now.max() <= 1 and fails(1 + past) else np.inf)


def natural_size(model: Model, name: str) -> Array | float:
    """The scale of a parameter: how much it must change to alter the dynamics thoroughly."""
    role = parameter_named(model, name).role
    if role in ("degree", "exponent"):
        return 4.0  # Sparse graphs have mean degrees, and exponents, of a few.
    if role in ("inverse_temperature", "field", "coupling"):
        return _size_against_the_inputs(model, name)
    return 1.0


@jax.jit(static_argnames="name")
def _size_against_the_inputs(model: Model, name: str) -> Array:
    found, ensemble = parameter_named(model, name), describe(model)
    inputs = ensemble.mean_degree * ensemble.coupling_scale
    if found.role == "inverse_temperature":
        size = 1 / (inputs * ensemble.typical_bond())
    elif found.role == "field":
        size = 1 / model.beta + inputs * ensemble.typical_bond()
    else:  # A bond matters once it outweighs the noise and the other bonds.
        without = model.replace({name: np.zeros(found.value.shape)})
        size = 1 / (inputs * model.beta) + describe(without).typical_bond()
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)


def with_leaves(model: Model, varied: Iterable[str]) -> Model:
    """The model with these parameters as leaves, even where their values were structure."""
    leaves = {}
    for name in varied:
        found = parameter_named(model, name)
        if model.rule.counts_inputs and (found.owner == "bonds" or found.role == "field"):
            raise audit.counting_error(type(model.rule).__name__, f"{name!r} cannot vary")
        if found.owner == "model" or found.role == "magnetization":
            leaves[name] = found.value
    return model.replace(leaves)
