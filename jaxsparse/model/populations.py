"""Populations: the kinds of node in an ensemble, and who feeds each."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import checks
from jaxsparse.model.bonds import BondLaw, checked_bond_law
from jaxsparse.model.degrees import DegreeLaw, checked_degree_law
from jaxsparse.model.parameters import Definition

ARROW = "->"
"""Joins a source's name to its target's in the name of a parameter, as in "I->E.J"."""


class Population(Definition):
    """One kind of node, for `Model.from_populations`.

    A node draws its in-degree from `degrees`. Each input then picks its source's population
    independently, with the shares in `inputs`, and its bond from the law beside that share.

    Args:
        share: the share of all nodes that belong to it.
        degrees: its in-degree law.
        inputs: for the name of each population that feeds it, (share of the inputs, bond law).
            The shares sum to 1. It is empty only if no node has inputs.
        theta: a field that adds to the model's: a scalar, or one value per step.
        m0: its initial magnetization, in place of the model's.

    >>> inputs = {"E": (0.7, js.PlusMinus(1.0)), "I": (0.3, js.PlusMinus(-1.0, J=2.0))}
    >>> js.Population(0.8, js.Poisson(6.0), inputs).inputs["I"][1]
    PlusMinus(eta=-1, J=2)
    """

    share: Float[Array, ""]
    degrees: DegreeLaw
    theta: Float[Array, "..."]
    m0: Float[Array, ""] | None
    # Tuples, because JAX would sort the keys of a dict.
    _sources: tuple[str, ...] = eqx.field(static=True)
    _inputs: tuple[tuple[Float[Array, ""], BondLaw], ...]

    def __init__(
        self,
        share: ArrayLike,
        degrees: DegreeLaw,
        inputs: Mapping[str, tuple[ArrayLike, BondLaw]],
        *,
        theta: ArrayLike | Sequence[float] = 0.0,
        m0: ArrayLike | None = None,
    ) -> None:
        self._set(share=share, degrees=degrees, inputs=inputs, theta=theta, m0=m0)
        if inputs:
            require_sum_of_one("the shares of the inputs", [x for x, _ in self._inputs])

    @property
    def inputs(self) -> dict[str, tuple[Array, BondLaw]]:
        """For each source, its share of the inputs and the law of its bonds."""
        return dict(zip(self._sources, self._inputs, strict=True))

    def with_values(self, **changes: object) -> Self:
        """A copy with some of the constructor's arguments changed. Shares may have any sum."""
        population = copy.copy(self)
        population._set(**changes)
        return population

    def _set(self, **arguments: object) -> None:
        for name, value in arguments.items():
            for field, checked in _checked_fields(name, value).items():
                object.__setattr__(self, field, checked)
        if not self._inputs and (law := checks.known(self.degrees)) is not None:
            with jax.ensure_compile_time_eval():
                if law.mean_degree > 0:
                    raise ValueError(
                        f"inputs is empty, but {law!r} gives nodes inputs: name their sources, "
                        "or use Regular(0)"
                    )

    def _rows(self) -> dict[str, object]:
        rows = {"share": self.share, "degrees": self.degrees, "inputs": self.inputs}
        return rows | super()._rows()


def _checked_fields(name: str, value: object) -> dict[str, object]:
    """The fields that hold one argument of `Population`."""
    match name:
        case "share":
            return {name: checks.real(name, value, checks.UNIT)}
        case "degrees":
            return {name: checked_degree_law(value)}
        case "theta":
            return {name: checks.real(name, value, ndim=(0, 1))}
        case "m0":
            return {name: None if value is None else checks.real(name, value, checks.SIGNED_UNIT)}
    if not isinstance(value, Mapping):
        raise TypeError(
            "inputs must be a dict from a source's name to (share, bond law), such as "
            f'{{"E": (1.0, PlusMinus(1.0))}}, got {checks.describe(value)}'
        )
    entries = tuple(_checked_input(source, entry) for source, entry in value.items())
    return {"_sources": tuple(map(_checked_name, value)), "_inputs": entries}


def _checked_input(source: str, entry: object) -> tuple[Array, BondLaw]:
    if not (isinstance(entry, tuple | list) and len(entry) == 2):
        raise TypeError(
            f"inputs[{source!r}] must be a pair (share, bond law), got {checks.describe(entry)}"
        )
    share = checks.real(f"the share of the inputs from {source!r}", entry[0], checks.UNIT)
    return share, checked_bond_law(entry[1], f"the bonds from {source!r}")


def _checked_name(name: object) -> str:
    name = checks.instance("a population's name", name, str, "a string")
    if not name or ARROW in name:
        raise ValueError(f"a population's name must not be empty or hold {ARROW!r}, got {name!r}")
    return str(name)


def checked_populations(populations: object) -> dict[str, Population]:
    """The argument of `Model.from_populations`, if it describes an ensemble."""
    if not isinstance(populations, Mapping):
        raise TypeError(
            f"populations must be a dict of Population by name, got {checks.describe(populations)}"
        )
    if not populations:
        raise ValueError("populations is empty: give at least one")
    named = {
        _checked_name(name): checks.instance(f"populations[{name!r}]", population, Population)
        for name, population in populations.items()
    }
    require_sum_of_one("the shares of the populations", [x.share for x in named.values()])
    for name, population in named.items():
        for source in population.inputs.keys() - named.keys():
            raise ValueError(
                f"{name!r} has inputs from the unknown population {source!r}; the populations are "
                f"{', '.join(map(repr, named))}"
            )
    return named


def require_sum_of_one(what: str, shares: Sequence[Array]) -> None:
    """Raise unless the shares sum to 1, or are traced."""
    if checks.is_traced(shares):
        return
    total = math.fsum(map(float, shares))
    if not checks.sums_to_one(total, len(shares)):
        raise ValueError(f"{what} must sum to 1, got a sum of {total:.9g}")


def with_shares(what: str, old: dict[str, Array], new: Mapping[str, object]) -> dict[str, Array]:
    """Shares of which some are replaced. The others keep their ratios, and fill what is left."""
    given = {
        name: checks.real(f"the share of {name!r}", value, checks.UNIT)
        for name, value in new.items()
    }
    others = [name for name in old if name not in given]
    if not others:
        if any(new[name] is not old[name] for name in old):
            require_sum_of_one(what, list(given.values()))
        return old | given

    with jax.ensure_compile_time_eval():
        taken = jnp.stack(list(given.values())).sum()
        weights = jnp.stack([old[name] for name in others])
        weights = jnp.where(weights.sum() > 0, weights, 1)  # If all were zero, they share alike.
        # Rounding must not push a share below zero, but a real excess must still show.
        excess = taken - 1 > 4 * checks.rounding_unit()
        left = jnp.where(excess, 1 - taken, checks.clipped(1 - taken, 0, 1))
        filled = dict(zip(others, left * (weights / weights.sum()), strict=True))
    if not checks.is_traced(taken) and np.asarray(excess):
        raise ValueError(f"{what} must sum to 1, but the new ones alone sum to {taken:.9g}")
    return old | given | filled


def _refuse(*_: object) -> NoReturn:
    raise ValueError(
        "this needs one degree law and one bond law, and the model has populations, each with its "
        "own: see model.populations. evolve, simulate and method=jaxsparse.Sampled(key) take them"
    )


class DegreesByPopulation(DegreeLaw):
    """The `degrees` of a model with populations. Code that needs a single law refuses by it."""

    k_min = k_max = property(_refuse)  # type: ignore[assignment]

    def pmf(self) -> NoReturn:
        _refuse()


class BondsByPopulation(BondLaw):
    """The `bonds` of a model with populations. Code that needs a single law refuses by it."""

    unit = blur = property(_refuse)  # type: ignore[assignment]

    def atoms(self) -> NoReturn:
        _refuse()
