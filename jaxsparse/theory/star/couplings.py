"""The couplings into each type of node, as a few *slots* that a basis tells apart.

A slot holds one coupling v, and serves for -v as well, since a negative bond is a positive one from
a reversed spin. So ±J bonds need one slot, and another law needs one for each atom. Each type has
its own slots, for the kinds of link that feed it. Types with fewer are padded with empty ones.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse.model.bonds import BondLaw, quantile_coupling
from jaxsparse.model.ensemble import Ensemble

Slots = tuple[tuple[int, ...], ...]
"""For each kind of link, the slot of each of its magnitudes among those of its target."""

GAUSSIAN_RANGE = 5.8
"""Standard deviations kept on each side of a blurred atom. The weight beyond them is 7e-9."""


class Couplings(NamedTuple):
    """The slots of every type, and the law of each kind of link over them.

    Attributes:
        values: the coupling v of each slot, already divided by c.
        blurs: the width of the noise on it, or None if no law has any.
        weights: the probability that a link of a kind has the coupling v or -v.
        biases: its probability of v minus that of -v.
    """

    values: Float[Array, "type slot"]
    blurs: Float[Array, "type slot"] | None
    weights: Float[Array, "type source slot"]
    biases: Float[Array, "type source slot"]

    def chances(self) -> Float[Array, "2 type source slot"]:
        """The probabilities of -v and of v."""
        return jnp.stack([self.weights - self.biases, self.weights + self.biases]) / 2

    def joint_chances(self) -> Float[Array, "type source 2 slot 2 slot"]:
        """The law of the sign and slot of a two-way link's bond, and then of the bond back."""
        types, slots = self.values.shape
        values = jnp.concatenate([-self.values, self.values], axis=1)
        chances = jnp.concatenate(list(self.chances()), axis=2)
        over_sources = jax.vmap(quantile_coupling, in_axes=(None, 0, 0, 0))
        over_both = jax.vmap(over_sources, in_axes=(0, 0, None, 1))
        return over_both(values, chances, values, chances).reshape(types, types, 2, slots, 2, slots)

    def split(self, count: int) -> "Couplings":
        """`count` sharp slots in place of each blurred one, by the trapezoid rule.

        That beats Gauss-Hermite on functions with poles near the real axis.
        """
        assert self.blurs is not None
        x = np.linspace(-GAUSSIAN_RANGE, GAUSSIAN_RANGE, count)
        bell = np.exp(-(x**2) / 2)

        def spread(table: Array, factors: np.ndarray) -> Array:
            return jnp.outer(table, jnp.asarray(factors)).reshape(*table.shape[:-1], -1)

        values = jnp.repeat(self.values, count, axis=1) + spread(self.blurs, x)
        weights, biases = (
            spread(table, bell / bell.sum()) for table in (self.weights, self.biases)
        )
        return Couplings(values, None, weights, biases)


def _magnitude_count(bonds: BondLaw) -> int:
    return 1 if bonds.unit is not None else bonds.atom_count()


def _magnitudes(bonds: BondLaw) -> tuple[Array, Array | float, Array]:
    """A law's values v, the probability of ±v, and that of v minus that of -v."""
    if bonds.unit is not None:
        return bonds.unit, 1.0, bonds.sign_bias()
    values, probabilities = bonds.atoms()
    return values, probabilities, probabilities


def assign_slots(ensemble: Ensemble, merge: bool) -> Slots | None:
    """A slot for each magnitude. None stands for one kind of link, with its magnitudes in order.

    With `merge`, magnitudes into one type share a slot if they are equal and not traced. The slots
    then hold only for these bond values, which must not be varied afterwards.
    """
    if ensemble.count == 1 == len(ensemble.kinds):
        return None
    taken: list[dict[object, int]] = [{} for _ in ensemble.types]
    slots = []
    for kind in ensemble.kinds:
        own = taken[kind.target]
        keys = _merging_keys(kind.bonds, merge)
        slots.append(tuple(own.setdefault(key, len(own)) for key in keys))
    return tuple(slots)


def _merging_keys(bonds: BondLaw, merge: bool) -> list[object]:
    """For each magnitude, a key that is equal for those that may share a slot."""
    with jax.ensure_compile_time_eval():
        values, blur = _magnitudes(bonds)[0], bonds.blur
    if not merge or checks.is_traced(values, blur):
        return [object() for _ in range(values.size)]
    width = 0.0 if blur is None else float(blur)
    return [(abs(value), width) for value in np.asarray(values).ravel().tolist()]


def slot_count(ensemble: Ensemble, slots: Slots | None) -> int:
    """The number of slots of the type that has most."""
    if slots is None:
        return _magnitude_count(ensemble.kinds[0].bonds)
    return 1 + max((max(own) for own in slots), default=0)


def is_blurred(ensemble: Ensemble) -> bool:
    """Whether any bond law has noise on its atoms."""
    return any(kind.bonds.blur is not None for kind in ensemble.kinds)


def couplings_of(ensemble: Ensemble, slots: Slots | None) -> Couplings:
    """The ensemble's couplings in these slots."""
    if not ensemble.kinds:
        nothing = jnp.zeros((ensemble.count, ensemble.count, 1))
        return Couplings(nothing[0], None, nothing, nothing)
    laws, scale = [kind.bonds for kind in ensemble.kinds], ensemble.coupling_scale
    # One entry for each magnitude of each kind.
    parts = [_magnitudes(law) for law in laws]
    values, weights, biases = (_joined(column) for column in zip(*parts, strict=True))
    sizes = np.array([part[0].size for part in parts])
    blurs = None
    if is_blurred(ensemble):
        of_laws = _joined([0.0 if law.blur is None else law.blur for law in laws])
        blurs = of_laws[np.repeat(np.arange(len(laws)), sizes)] * scale
    if slots is None:
        blurs = None if blurs is None else blurs[None]
        return Couplings(values[None] * scale, blurs, weights[None, None], biases[None, None])

    targets = np.repeat([kind.target for kind in ensemble.kinds], sizes)
    sources = np.repeat([kind.source for kind in ensemble.kinds], sizes)
    slot, shape = np.concatenate(slots), (ensemble.count, slot_count(ensemble, slots))
    # A slot takes the value of its first entry. An entry of the other sign has its bias reversed.
    place = np.ravel_multi_index((targets, slot), shape)
    places, first, members = np.unique(place, return_index=True, return_inverse=True)
    biases = jnp.where(values * values[first[members]] < 0, -biases, biases)

    def by_slot(entries: Array) -> Array:
        return jnp.zeros(math.prod(shape)).at[places].set(entries[first]).reshape(shape)

    def by_kind(entries: Array) -> Array:
        return jnp.zeros((shape[0], *shape)).at[targets, sources, slot].add(entries)

    blurs = None if blurs is None else by_slot(blurs)
    return Couplings(by_slot(values) * scale, blurs, by_kind(weights), by_kind(biases))


def _joined(parts: tuple | list) -> Array:
    """Scalars and vectors as one vector."""
    if all(isinstance(part, float) for part in parts):
        return jnp.asarray(np.array(parts))
    return jnp.hstack(parts, dtype=float)
