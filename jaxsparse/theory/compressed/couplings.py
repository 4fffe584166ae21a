"""The kinds of input that a node can have, with each coupling as whole multiples of a few units.

A sum of inputs is then a vector of whole numbers, and sums that are equal are known to be so before
any value is. Couplings share a unit where they can, since each further unit multiplies the number
of sums by about the degree.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.ensemble import Ensemble

Vector = tuple[int, ...]
"""A field, as whole multiples of each unit."""

_LARGEST_MULTIPLE = 8
"""Past this, a shared unit makes more sums than a second unit would, at the usual degrees."""


class Atom(NamedTuple):
    """One value of the bond law of one of the ensemble's kinds of link."""

    kind: int
    number: int


class Unit(NamedTuple):
    """The value of `atom`, divided by `divisor`."""

    atom: Atom
    divisor: int


class Input(NamedTuple):
    """A kind of input. On a two-way link the source feels its reader through `back`."""

    target: int
    source: int
    coupling: Vector
    back: Vector | None
    atom: Atom
    back_atom: Atom | None


def inputs_of(ensemble: Ensemble) -> tuple[tuple[Input, ...], tuple[Unit, ...]]:
    """Every kind of input that the ensemble allows, and the units of their couplings."""
    units, vectors = _on_common_units([kind.bonds for kind in ensemble.kinds])
    numbers = {(kind.source, kind.target): number for number, kind in enumerate(ensemble.kinds)}
    inputs = []
    for number, kind in enumerate(ensemble.kinds):
        ends = kind.target, kind.source
        # Between types, some links may find no partner even at epsilon = 1.
        if not (ensemble.is_reciprocal and kind.source == kind.target):
            for atom in (Atom(number, x) for x in range(kind.bonds.atom_count())):
                inputs.append(Input(*ends, vectors[atom], None, atom, None))
        if not ensemble.is_asymmetric:
            for own, back in zip(*kind.atom_pairs(), strict=True):
                atom, back_atom = Atom(number, int(own)), Atom(numbers[ends], int(back))
                inputs.append(Input(*ends, vectors[atom], vectors[back_atom], atom, back_atom))
    return tuple(inputs), units


def input_shares(ensemble: Ensemble, inputs: tuple[Input, ...]) -> Float[Array, " input"]:
    """The probability of each kind of input, among those of its target."""
    two_way = ensemble.two_way_shares
    one_way = ensemble.input_shares - two_way

    def share(x: Input) -> Array:
        kind = ensemble.kinds[x.atom.kind]
        if x.back_atom is None:
            return one_way[x.target, x.source] * kind.bonds.atoms()[1][x.atom.number]
        pair = np.array([x.atom.number]), np.array([x.back_atom.number])
        return two_way[x.target, x.source] * kind.pair_probabilities(*pair)[0]

    return jnp.array([share(x) for x in inputs], float)


def unit_values(ensemble: Ensemble, units: tuple[Unit, ...]) -> Float[Array, " unit"]:
    """The field that each unit stands for."""
    values = [ensemble.kinds[atom.kind].bonds.atoms()[0][atom.number] / n for atom, n in units]
    return jnp.array(values, float) * ensemble.coupling_scale


def _on_common_units(laws: list[BondLaw]) -> tuple[tuple[Unit, ...], dict[Atom, Vector]]:
    """The units, and each atom as a vector. A value that is traced may move, and so shares none."""
    families: list[dict[Atom, Fraction]] = []  # Each atom's ratio to the first of its family.
    known: dict[Atom, float] = {}
    for kind, law in enumerate(laws):
        values = _fixed_values(law)
        atoms = [Atom(kind, number) for number in range(law.atom_count())]
        if values is None and law.unit is not None:
            families.append({atoms[1]: Fraction(1), atoms[0]: Fraction(-1)})
        elif values is None:
            families += [{atom: Fraction(1)} for atom in atoms]
        else:
            # The positive J of a law with a unit first, so that it gives the same blueprint.
            known |= {atom: values[atom.number] for atom in reversed(atoms)}
    fixed: list[tuple[float, dict[Atom, Fraction]]] = []
    for atom in sorted(known, key=lambda atom: known[atom] == 0):  # Zero fits any family.
        _join_a_family(fixed, atom, known[atom])
    families += [family for _, family in fixed]

    units = tuple(Unit(next(iter(family)), _divisor(family)) for family in families)
    vectors = {}
    for position, (family, unit) in enumerate(zip(families, units, strict=True)):
        for atom, ratio in family.items():
            multiple = int(ratio * unit.divisor)
            vectors[atom] = tuple(multiple if x == position else 0 for x in range(len(units)))
    return units, vectors


def _fixed_values(law: BondLaw) -> list[float] | None:
    """The law's values, unless they are traced. Its probabilities may be."""
    with jax.ensure_compile_time_eval():
        values = law.atoms()[0]
    return None if checks.is_traced(values) else np.asarray(values).tolist()


def _join_a_family(families: list[tuple[float, dict]], atom: Atom, value: float) -> None:
    """Add the atom to the first family whose values are in small whole ratios to its own."""
    for first, family in families:
        if first == 0:
            ratio = Fraction(0)
        else:
            ratio = Fraction(value / first).limit_denominator(_LARGEST_MULTIPLE)
        larger = family | {atom: ratio}
        is_exact = abs(float(ratio) * first - value) <= 4 * checks.rounding_unit() * abs(value)
        if is_exact and max(map(abs, larger.values())) * _divisor(larger) <= _LARGEST_MULTIPLE:
            family[atom] = ratio
            return
    families.append((value, {atom: Fraction(1)}))


def _divisor(family: dict[Atom, Fraction]) -> int:
    return math.lcm(*(ratio.denominator for ratio in family.values()))
