"""The one description of a model that solvers and the graph sampler read.

An ensemble has types of node and kinds of link. A model without populations is the case of one
type, with one kind of link from that type to itself.

A node of type a has independent inputs. Each comes from type b with probability
`input_shares[a, b]`, and has a bond from that kind's law. With the smaller probability
`two_way_shares[a, b]` it comes from b and is two-way as well. Its source then feels the node
through a bond of the opposite kind, and the two bonds are the same quantile of their laws.

`describe` only rearranges a model's leaves. It costs nothing, also inside compiled code, and checks
nothing: a public function does that once, with `model.checked`.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsparse._base import checks
from jaxsparse.model.bonds import BondLaw, quantile_coupling
from jaxsparse.model.degrees import DegreeLaw
from jaxsparse.model.update import Update, update_of

if TYPE_CHECKING:
    from jaxsparse.model.model import Model

# These are plain dataclasses, which are ten times as quick to make as Equinox's modules.
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class NodeType:
    """A type of node. `Ensemble` has its share, its whole field and its m0, as arrays over types.

    None stands for the only type's weight, and for no field or m0 of its own.
    """

    degrees: DegreeLaw
    weight: Float[Array, ""] | None = None
    own_theta: Float[Array, "..."] | None = None
    own_m0: Float[Array, ""] | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LinkKind:
    """The links from the type `source` into the type `target`. `Ensemble` has their shares.

    `back` is the bond law of the opposite kind, or None if there is none and so no two-way link.
    """

    source: int = dataclasses.field(metadata=_STATIC)
    target: int = dataclasses.field(metadata=_STATIC)
    bonds: BondLaw
    back: BondLaw | None
    weight: Float[Array, ""] | None = None

    def atom_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Which atoms of `bonds` and of `back` can meet on a two-way link, as two lists of indices.

        Within a type an atom meets only itself. Between types, laws of n and m atoms give at most
        n + m - 1 pairs, and equal laws n. A traced law needs all n m, since its quantiles can move.
        """
        if self.back is None:
            return np.zeros(0, int), np.zeros(0, int)
        if self.source == self.target:
            return np.diag_indices(self.bonds.atom_count())  # type: ignore[return-value]
        if checks.is_traced(self.bonds, self.back):
            possible = np.ones((self.bonds.atom_count(), self.back.atom_count()))
        else:
            with jax.ensure_compile_time_eval():
                possible = np.asarray(quantile_coupling(*self.bonds.atoms(), *self.back.atoms()))
        return np.nonzero(possible > 0)  # type: ignore[return-value]

    def pair_probabilities(self, own: np.ndarray, back: np.ndarray) -> Float[Array, " pair"]:
        """The probability of each of `atom_pairs`, given that the link is two-way."""
        if self.back is None or self.source == self.target:
            return self.bonds.atoms()[1][own]
        return quantile_coupling(*self.bonds.atoms(), *self.back.atoms())[own, back]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Ensemble:
    """Types of node, kinds of link, and what is common to all.

    Attributes:
        kinds: at most one for each source and target, in the order of their targets.
        names: those of the populations, or None for a model without any.
        epsilon: the integer 0 or 1 where it is structure, and otherwise an array.
    """

    types: tuple[NodeType, ...]
    kinds: tuple[LinkKind, ...]
    update: Update
    common_theta: Float[Array, "..."]
    common_m0: Float[Array, "..."]
    varying_epsilon: Float[Array, ""] | None
    fixed_epsilon: int | None = dataclasses.field(metadata=_STATIC)
    normalize: bool = dataclasses.field(metadata=_STATIC)
    names: tuple[str, ...] | None = dataclasses.field(metadata=_STATIC)
    common_resolution: int | None = dataclasses.field(metadata=_STATIC)

    @property
    def epsilon(self) -> Array | int:
        return self.varying_epsilon if self.fixed_epsilon is None else self.fixed_epsilon  # type: ignore[return-value]

    @property
    def is_asymmetric(self) -> bool:
        """Whether epsilon is the plain number 0, which selects the closed forms."""
        return self.fixed_epsilon == 0

    @property
    def is_reciprocal(self) -> bool:
        """Whether epsilon is the plain number 1."""
        return self.fixed_epsilon == 1

    # Nodes

    @property
    def count(self) -> int:
        """The number of types."""
        return len(self.types)

    @property
    def shares(self) -> Float[Array, " type"]:
        """Each type's share of the nodes."""
        if self.count == 1:
            return jnp.ones(1)
        weights = jnp.stack([each.weight for each in self.types])  # type: ignore[misc]
        return weights / weights.sum()

    @property
    def m0(self) -> Float[Array, "... type"]:
        """Each type's initial magnetization."""
        starts = [self.common_m0 if each.own_m0 is None else each.own_m0 for each in self.types]
        return jnp.stack(jnp.broadcast_arrays(*starts), axis=-1)

    @property
    def theta(self) -> Float[Array, "... type"]:
        """The field on each type. An axis of time comes first if any field has one."""
        if self.names is None:
            return self.common_theta[..., None]
        common, *own = jnp.broadcast_arrays(self.common_theta, *self._own_thetas)
        return common[..., None] + jnp.stack(own, axis=-1)

    @property
    def _own_thetas(self) -> list[Array]:
        return [each.own_theta for each in self.types if each.own_theta is not None]

    @property
    def has_schedule(self) -> bool:
        """Whether any field has an axis of time."""
        return any(theta.ndim for theta in (self.common_theta, *self._own_thetas))

    def field_schedule(self, steps: int) -> Float[Array, "steps type"]:
        """The field on each type at each step."""
        return jnp.broadcast_to(self.theta, (steps, self.count))

    def favours_no_sign(self) -> Bool[Array, ""]:
        """Whether the dynamics has up-down symmetry: no field, and a symmetric rule."""
        return self.update.favours_no_sign(self.theta)

    def stays_unmagnetized(self) -> Bool[Array, ""]:
        """Whether the start has up-down symmetry too, so that only rounding could break it."""
        return self.favours_no_sign() & jnp.all(self.m0 == 0)

    # Degrees

    @property
    def k_min(self) -> int:
        return min(each.degrees.k_min for each in self.types)

    @property
    def k_max(self) -> int:
        return max(each.degrees.k_max for each in self.types)

    @property
    def mean_degrees(self) -> Float[Array, " type"]:
        return jnp.stack([each.degrees.mean_degree for each in self.types])

    @property
    def mean_degree(self) -> Float[Array, ""]:
        """The mean in-degree c of all nodes."""
        return (
            self.types[0].degrees.mean_degree if self.count == 1 else self.mean(self.mean_degrees)
        )

    def pmf(self) -> Float[Array, "type k"]:
        """Each type's p(k), for k = 0..k_max."""
        return padded_stack([each.degrees.pmf() for each in self.types])

    def excess_pmf(self) -> Float[Array, "type k"]:
        """Each type's law of its other inputs, seen along one of them."""
        return padded_stack([each.degrees.excess_pmf() for each in self.types])

    def lone_degrees(self) -> Int[Array, " type"]:
        """0, or 1 for a rule that is undefined without inputs, where all nodes have some."""
        if not self.update.uses_degree:
            return jnp.zeros(self.count, int)
        without_inputs = jax.lax.stop_gradient(self.update).mean(jnp.array([-1, 1]), 0, 0, 0)
        return jnp.where(jnp.isnan(without_inputs).any() & (self.pmf()[:, 0] == 0), 1, 0)

    # Links

    @property
    def coupling_scale(self) -> Float[Array, ""]:
        """The factor from a bond to its coupling: 1 / c, or 1 without `normalize` or links."""
        if not self.normalize:
            return jnp.ones(())
        c = self.mean_degree
        return 1 / jnp.where(c > 0, c, 1)

    @property
    def input_shares(self) -> Float[Array, "target source"]:
        """The share of a type's inputs that comes from each type. It is 0 for one without any."""
        if self.count == 1 or not self.kinds:
            return jnp.full((self.count, self.count), float(len(self.kinds)))
        weights = self.by_kind([kind.weight for kind in self.kinds])  # type: ignore[misc]
        totals = weights.sum(axis=1, keepdims=True)
        return weights / jnp.where(totals > 0, totals, 1)

    @property
    def two_way_shares(self) -> Float[Array, "target source"]:
        """The part of `input_shares` that is two-way."""
        if self.count == 1:
            return self.epsilon * self.input_shares
        return self.epsilon * pairable_shares(self.shares * self.mean_degrees, self.input_shares)

    @property
    def chosen_resolution(self) -> int | None:
        """The largest resolution that the user gave the model or any bond law."""
        given = [self.common_resolution, *(kind.bonds.chosen_resolution for kind in self.kinds)]
        return max(filter(None, given), default=None)

    def kinds_into(self, target: int) -> list[LinkKind]:
        return [kind for kind in self.kinds if kind.target == target]

    def by_kind(self, values: Sequence[Array]) -> Float[Array, "target source"]:
        """A number for each of `kinds`, as a matrix that is zero elsewhere."""
        matrix = jnp.zeros((self.count, self.count))
        if not values:
            return matrix
        targets, sources = np.transpose([(kind.target, kind.source) for kind in self.kinds])
        return matrix.at[targets, sources].set(jnp.stack(values), unique_indices=True)

    def typical_bond(self) -> Float[Array, ""]:
        """The usual size of a bond, over all links."""
        if self.count == 1 and self.kinds:
            return self.kinds[0].bonds.typical()
        sizes = self.by_kind([kind.bonds.typical() for kind in self.kinds])
        c = self.mean_degree
        into_types = self.mean_degrees * jnp.sum(self.input_shares * sizes, axis=1)
        return self.mean(into_types) / jnp.where(c > 0, c, 1)

    # Results

    def mean(self, values: Float[Array, "..."], axis: int = -1) -> Array:
        """The mean over all nodes, of values that have an axis of types."""
        values = jnp.moveaxis(values, axis, -1)
        if self.count == 1:
            return values[..., 0]
        return jnp.sum(values * jnp.broadcast_to(self.shares, values.shape), axis=-1)

    def as_declared(self, values: Float[Array, "..."], axis: int = -1) -> Array:
        """Values with an axis of types, which is dropped for a model without populations."""
        return jnp.squeeze(values, axis) if self.names is None else values


def describe(model: "Model") -> Ensemble:
    """The ensemble of a model."""
    populations = model.populations
    if populations is None:
        types = [NodeType(model.degrees)]
        kinds = [LinkKind(0, 0, model.bonds, model.bonds)]
    else:
        index = {name: number for number, name in enumerate(populations)}
        inputs = {name: population.inputs for name, population in populations.items()}
        types = [NodeType(x.degrees, x.share, x.theta, x.m0) for x in populations.values()]
        kinds = []
        for target, sources in inputs.items():
            for source, (share, bonds) in sources.items():
                back = inputs[source][target][1] if target in inputs[source] else None
                kinds.append(LinkKind(index[source], index[target], bonds, back, share))
    epsilon = model.epsilon
    return Ensemble(
        tuple(types),
        tuple(kinds),
        update_of(model),
        model.theta,
        model.m0,
        varying_epsilon=None if isinstance(epsilon, int) else epsilon,
        fixed_epsilon=epsilon if isinstance(epsilon, int) else None,
        normalize=model.normalize,
        names=None if populations is None else tuple(populations),
        common_resolution=model.population_resolution,
    )


@jax.jit
def pairable_shares(
    inputs: Float[Array, " type"], input_shares: Float[Array, "type type"]
) -> Float[Array, "type type"]:
    """The part of `input_shares` that is two-way at epsilon = 1, given each type's total `inputs`.

    Of the L(b, a) links from b into a, that is min(L(a, b), L(b, a)).
    """
    totals = inputs[:, None]
    links_back = (totals * input_shares).T
    # A type with no inputs in all finds a partner for any that it gains, if links come back.
    plenty = jnp.where(links_back > 0, 2.0, 0.0)
    returnable = jnp.where(totals > 0, links_back / jnp.where(totals > 0, totals, 1), plenty)
    between = _minimum_with_ties(input_shares, returnable)
    return jnp.where(np.eye(inputs.size, dtype=bool), input_shares, between)


def padded_stack(tables: Sequence[Array]) -> Array:
    """Tables of different lengths as the rows of one, filled up with zeros."""
    length = max(table.size for table in tables)
    return jnp.stack([jnp.pad(table, (0, length - table.size)) for table in tables])


def _minimum_with_ties(share: Array, limit: Array) -> Array:
    """The smaller of the two. Where they agree to rounding, the derivative is the mean of both.

    Two types that feed each other equally sit on this kink, and rounding must not pick the side.
    """
    tied = abs(share - limit) <= 16 * checks.rounding_unit() * share
    middle = checks.clipped((share + limit) / 2, 0, jax.lax.stop_gradient(share))
    # Where both are zero, raising either one alone makes no link two-way.
    where_tied = jnp.where(share > 0, middle, 0)
    return jnp.where(tied, where_tied, jnp.where(share < limit, share, limit))
