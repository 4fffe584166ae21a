"""The flat names of a model's parameters: where each one lives, and how it is changed.

"beta", "theta"         the model's own
"c", "eta", "noise"     of the degree law, the bond law or the rule
"rule_gamma"            the same, for a name that two of these share
"E.share", "E.c"        of the population E, or of its degree law
"I->E.share", "I->E.J"  of the inputs from I into E, or of their bond law
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple

from jaxtyping import Array

from jaxsparse.model import parameters
from jaxsparse.model.parameters import Descriptor, Part
from jaxsparse.model.populations import ARROW, Population, with_shares

if TYPE_CHECKING:
    from jaxsparse.model.model import Model

Owner = Literal["model", "degrees", "bonds", "rule", "population", "input"]

_PREFIXES: dict[Owner, str] = {"degrees": "degree_", "bonds": "bond_", "rule": "rule_"}
_MOST_LISTED = 40
"""The most names that an error lists."""


class Address(NamedTuple):
    """Where a name lives: what holds it, and what it is called there.

    With populations, `population` says whose it is, and `source` which of its inputs.
    """

    owner: Owner
    field: str
    population: str | None = None
    source: str | None = None


def address(model: "Model", name: str) -> Address:
    """Where a flat name lives. It may be a whole number or a whole law, such as "E.degrees"."""
    if name in parameters.OF_MODEL:
        return Address("model", name)
    found = _in_population(model, name) if "." in name else _in_part(model, name)
    if found is None:
        known = [*parameters.OF_MODEL, *(x for x in model.parameters if "." in x)]
        known += [x for part in _PREFIXES for x in getattr(model, part).constructor_arguments()]
        listed = ", ".join(known[:_MOST_LISTED]) + (", ..." if len(known) > _MOST_LISTED else "")
        raise ValueError(f"unknown parameter {name!r}: this model has {listed}")
    return found


def _owners(model: "Model", name: str) -> list[Owner]:
    return [part for part in _PREFIXES if name in getattr(model, part).constructor_arguments()]


def _in_part(model: "Model", name: str) -> Address | None:
    owners = _owners(model, name)
    if len(owners) == 1:
        return Address(owners[0], name)
    if owners:
        longer = " or ".join(_PREFIXES[part] + name for part in owners)
        raise ValueError(f"{name!r} is ambiguous in this model: use {longer}")
    for part, prefix in _PREFIXES.items():
        if part in _owners(model, name.removeprefix(prefix)):
            return Address(part, name.removeprefix(prefix))
    return None


def _in_population(model: "Model", name: str) -> Address | None:
    holder, _, field = name.rpartition(".")
    source, arrow, target = holder.rpartition(ARROW)
    population = (model.populations or {}).get(target)
    if population is None:
        return None
    if not arrow:
        if field in (*parameters.OF_POPULATION, "degrees"):
            return Address("population", field, target)
        in_law = field in population.degrees.constructor_arguments()
        return Address("degrees", field, target) if in_law else None
    if source not in population.inputs:
        return None
    if field in ("share", "bonds"):
        return Address("input", field, target, source)
    in_law = field in population.inputs[source][1].constructor_arguments()
    return Address("bonds", field, target, source) if in_law else None


def part_at(model: "Model", where: Address) -> Part | None:
    """The degree law, bond law or rule that holds a name, if one does."""
    if where.owner not in _PREFIXES:
        return None
    if where.population is None:
        return getattr(model, where.owner)
    population = _population_at(model, where)
    return population.degrees if where.source is None else population.inputs[where.source][1]


def _population_at(model: "Model", where: Address) -> Population:
    assert model.populations is not None and where.population is not None
    return model.populations[where.population]


def descriptor_at(model: "Model", where: Address) -> Descriptor | None:
    """The descriptor of a name, or None if it is no continuous parameter."""
    if (part := part_at(model, where)) is not None:
        return part.parameter_descriptors().get(where.field)
    table = parameters.OF_MODEL if where.owner == "model" else parameters.OF_POPULATION
    return table.get(where.field)


def value_at(model: "Model", where: Address) -> Array | int:
    """The value of a continuous parameter. A population without an m0 has the model's."""
    if where.owner == "model":
        return getattr(model, where.field)
    if (part := part_at(model, where)) is not None:
        return getattr(part, where.field)
    population = _population_at(model, where)
    if where.source is not None:
        return population.inputs[where.source][0]
    value = getattr(population, where.field)
    return model.m0 if value is None else value


def values_in_parts(model: "Model") -> Iterator[tuple[str, Array]]:
    """The flat name and the value of each continuous parameter that is not the model's own."""
    for owner, prefix in _PREFIXES.items():
        for field, value in _values(getattr(model, owner)):
            is_shared = len(_owners(model, field)) > 1
            yield (prefix + field if is_shared else field), value
    for name, population in (model.populations or {}).items():
        own = [(field, getattr(population, field)) for field in parameters.OF_POPULATION]
        for field, value in (*own, *_values(population.degrees)):
            if value is not None:
                yield f"{name}.{field}", value
        for source, (share, bonds) in population.inputs.items():
            for field, value in (("share", share), *_values(bonds)):
                yield f"{source}{ARROW}{name}.{field}", value


def _values(part: Part) -> list[tuple[str, Array]]:
    return [(field, getattr(part, field)) for field in part.parameter_descriptors()]


def changed_populations(
    populations: dict[str, Population], changes: Mapping[Address, object]
) -> dict[str, Population]:
    """The populations with new values at these addresses."""
    by_population: dict[str, dict[Address, object]] = {}
    new_shares = {}
    for where, value in changes.items():
        assert where.population is not None
        if where[:2] == ("population", "share"):
            new_shares[where.population] = value
        else:
            by_population.setdefault(where.population, {})[where] = value

    changed = dict(populations)
    for name, own in by_population.items():
        changed[name] = _changed_population(name, changed[name], own)
    if new_shares:
        old_shares = {name: population.share for name, population in changed.items()}
        shares = with_shares("the shares of the populations", old_shares, new_shares)
        changed = {name: x.with_values(share=shares[name]) for name, x in changed.items()}
    return changed


def _changed_population(
    name: str, population: Population, changes: Mapping[Address, object]
) -> Population:
    # Whole laws go first, so that one call can also change a parameter of the new law.
    grouped: dict[tuple[Owner, str | None], dict[str, object]] = {}
    for where, value in changes.items():
        grouped.setdefault((where.owner, where.source), {})[where.field] = value
    population = population.with_values(**grouped.get(("population", None), {}))
    if in_degrees := grouped.get(("degrees", None)):
        population = population.with_values(degrees=population.degrees.with_values(**in_degrees))

    shares, new_shares, laws = {}, {}, {}
    for source, (shares[source], bonds) in population.inputs.items():
        of_input = grouped.get(("input", source), {})
        if "share" in of_input:
            new_shares[source] = of_input["share"]
        laws[source] = of_input.get("bonds", bonds)
        if in_bonds := grouped.get(("bonds", source)):
            laws[source] = laws[source].with_values(**in_bonds)  # type: ignore[attr-defined]
    if new_shares:
        shares = with_shares(f"the shares of the inputs of {name!r}", shares, new_shares)
    return population.with_values(inputs={x: (shares[x], laws[x]) for x in shares})
