"""The star kernel R_k, mixed over the number k of summed inputs.

    mixed(a | b) = sum_k share[k] R_k(a | b)

R_k is the rule's weight, averaged over the law of the sum of k inputs. That is linear in the law.
So where all degrees have the same weights, the laws are mixed first and weighed once. This file
holds that choice and the choice of basis, which change the cost and not the result.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxsparse.theory.star import bases, groups, kernel, kronecker
from jaxsparse.theory.star.plan import Plan


class SumsByTransform(NamedTuple):
    """The law of a sum of k input paths, in a basis where it is the k-th power of one input's."""

    counts: range
    factors: list[Array]

    def each(self, law: Float[Array, "slot path"]) -> Inexact[Array, "k point"]:
        z = kronecker.spread(self.factors, law)
        return groups.terms(jnp.ones(self.counts[-1] + 1), self.counts, z, separate=True)

    def mixed(
        self, law: Float[Array, "slot path"], shares: Float[Array, "mixture k"]
    ) -> list[Array]:
        z = kronecker.spread(self.factors, law)
        return [groups.generating(each, self.counts, z) for each in shares]


class SumsByCounting(NamedTuple):
    """The same for ±J bonds by plain convolution, which is slower but has no negative terms."""

    counts: range

    def each(self, law: Float[Array, "1 path"]) -> Float[Array, "k point"]:
        one_each = jnp.eye(self.counts[-1] + 1)[np.array(self.counts)]
        return groups.convolve(law[0], one_each, self.counts)

    def mixed(self, law: Float[Array, "1 path"], shares: Float[Array, "mixture k"]) -> list[Array]:
        return list(groups.convolve(law[0], shares, self.counts))


class DegreeGroup(NamedTuple):
    """The numbers of inputs that share one basis, and the rule's weights in it.

    Each of `tables` has a first axis for the degrees that the rule tells apart, or of length 1.
    """

    sums: SumsByTransform | SumsByCounting
    tables: list[Array]
    free: int

    def mixed_kernels(
        self, row: Int[Array, ""], law: Float[Array, "slot path"], shares: Float[Array, "mixture k"]
    ) -> Float[Array, "mixture slot path newest"]:
        """This group's terms of each mixture, for the centre's path `row` and its inputs' `law`."""

        def weigh(tables: list[Array], summed: Array) -> Array:
            return kernel.weigh(tables, row, summed, self.free)

        counts, first = self.sums.counts, [table[0] for table in self.tables]
        if len(self.tables[0]) < len(counts):  # One set of weights for several degrees.
            return jnp.stack([weigh(first, summed) for summed in self.sums.mixed(law, shares)])

        # Otherwise each degree is weighed once, and the small results are mixed.
        sums = self.sums.each(law)
        if len(counts) == 1:
            kernels = weigh(first, sums[0])[None]
        else:
            kernels = jax.lax.map(lambda pair: weigh(*pair), (self.tables, sums))
        return jnp.sum(shares[:, np.array(counts), None, None, None] * kernels[None], axis=1)


def degree_group(
    plan: Plan, counts: range, basis: bases.Basis, weights: Array, free: int
) -> DegreeGroup:
    """One of the plan's ranges. `weights` are `kernel.Weights` with a second axis of degrees."""
    merge = functools.partial(kernel.weight_tables, basis, free=free)
    tables = jax.vmap(merge, in_axes=1)(weights)
    if plan.kind == "counts":
        return DegreeGroup(SumsByCounting(counts), tables, free)
    factors = groups.path_factors(basis, axes=len(weights))
    return DegreeGroup(SumsByTransform(counts, factors), tables, free)


def working_size(plan: Plan, axes: int) -> int:
    """The most numbers that one row of the kernel holds at once, for paths of `axes` spins."""
    points = max(plan.size(counts) for counts in plan.ranges()) ** axes
    return max(points * len(plan.distinct(plan.ranges()[0])), plan.atoms * 2**axes)
