"""The star kernel of nodes whose inputs all follow one law, for a bucket of degrees."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse.model import Model
from jaxsparse.model.traits import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory.windows import FieldWindow
from jaxsparse.theory.one_type import bond_law
from jaxsparse.theory.star import bases, groups, kernel, kronecker
from jaxsparse.theory.star.polynomials import power

_MANY_INPUTS = 9
"""From here on, `_Binomial` is faster than `_Power`."""
_FUSED_TERMS = 32
"""So many terms of Horner's scheme make one pass over memory. More would be slow to compile."""


def _by_transform(
    model: Model, window: FieldWindow, basis: bases.Basis, others: int | Array
) -> tuple[list[Array], list[Array]]:
    """The rule's weights and the transform of a path law, in `basis` at every time of `window`."""
    coupling = bond_law(model).unit * coupling_scale(model)
    weights = kernel.rule_weights(basis, update_of(model), window.theta, coupling[None], others + 1)
    tables = kernel.weight_tables(basis, window.weights(basis, weights), free=1)
    return tables, groups.path_factors(basis, len(window.theta))


class _Power(NamedTuple):
    """The sum over a node's `others` inputs, as one power of their law's transform."""

    others: int | Array
    tables: list[Array]
    factors: list[Array]

    @classmethod
    def of(cls, model: Model, window: FieldWindow, basis: bases.Basis, others: int | Array) -> Self:
        return cls(others, *_by_transform(model, window, basis, others))

    def kernels(self, laws: Float[Array, "a s"], size: int) -> Float[Array, "a b newest"]:
        def one_row(row: Array, law: Array) -> Array:
            summed = power(kronecker.spread(self.factors, law[None]), self.others, size - 1)
            return kernel.weigh(self.tables, row, summed, free=1)[0]

        return kernel.over_rows(one_row, laws, size ** (len(laws).bit_length() - 1))


class _Binomial(NamedTuple):
    """The same sum, with the oldest time taken by counting. That is faster for many inputs.

    Split an input's law by its oldest spin, and transform only the later times, into D and U. If j
    of the n inputs were up at the oldest time, and w is the rule's weight there, the sum is

        sum_j  C(n, j) w(j) U^j D^(n - j)

    Horner's scheme takes it without ever forming the grid of all times.
    """

    others: int | Array
    oldest: Float[Array, "j 2 2"]
    """w(j) for each spin of the centre, and of the held input."""
    log_binomials: Float[Array, " j"]
    tables: list[Array]
    factors: list[Array]

    @classmethod
    def of(cls, model: Model, window: FieldWindow, basis: bases.Basis, others: int | Array) -> Self:
        n = jnp.asarray(others, float)
        ups = jnp.minimum(jnp.arange(basis.one().size, dtype=float), n)
        spins = jnp.array([-1.0, 1.0])
        sums = (2 * ups - n)[:, None, None] + spins[None, None, :]
        inputs = sums * bond_law(model).unit * coupling_scale(model)
        oldest = update_of(model).probability(spins[:, None], 0, window.theta[0], inputs, n + 1)
        ratios = jnp.maximum(n + 1 - ups[1:], 1) / jnp.maximum(ups[1:], 1)
        later = FieldWindow(window.theta[1:], window.driven[1:])
        return cls(
            others,
            jnp.where(window.driven[0], oldest, 0.5),
            jnp.pad(jnp.cumsum(jnp.log(ratios)), (1, 0)),
            *_by_transform(model, later, basis, others),
        )

    def kernels(self, laws: Float[Array, "a s"], size: int) -> Float[Array, "a b newest"]:
        paths, depth = len(laws), len(laws).bit_length() - 1

        def one_row(row: Array, law: Array) -> Array:
            # A row's first spin precedes the window, so its second is that of the oldest time.
            weights = self.oldest[:, row // (paths // 4) % 2]
            summed = self._summed(law.reshape(2, -1), weights)
            by_held = jax.vmap(lambda x: kernel.weigh(self.tables, row, x, free=1)[0])(summed)
            return by_held.reshape(paths, 2)

        return kernel.over_rows(one_row, laws, size**depth // 4)

    def _summed(self, halves: Float[Array, "2 s"], weights: Float[Array, "j 2"]) -> Array:
        """The formula above, for each spin of the held input."""
        # Dividing D and U by about their masses keeps every factor of order one.
        j, least = jnp.arange(len(weights), dtype=float), 1 / len(weights)
        masses = jnp.clip(jax.lax.stop_gradient(halves.sum(axis=1)), least, 1 - least)
        scaled = halves / masses[:, None]
        down, up = jax.vmap(lambda x: kronecker.spread(self.factors, x[None]))(scaled)
        logs = self.log_binomials + j * jnp.log(masses[1]) + (self.others - j) * jnp.log(masses[0])
        coefficients = (jnp.exp(logs)[:, None] * weights).astype(up.dtype)

        def add_term(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            total, ups = carry
            longer = total * down[None, :] + coefficients[index][:, None] * ups[None, :]
            return jnp.where(index <= self.others, longer, total), ups * up

        first = jnp.zeros((2, up.size), up.dtype), jnp.ones_like(up)
        return jax.lax.fori_loop(0, len(weights), add_term, first, unroll=_FUSED_TERMS)[0]


def bucket_kernels(
    model: Model, window: FieldWindow, degrees: range, values_only: bool
) -> Callable[[Float[Array, "k a s"]], Float[Array, "k a b newest"]]:
    """R_{k - 1} for a bucket of degrees, as a function of the inputs' laws.

    `values_only` says that no derivative will be taken. Those of `_Binomial` are right, but slow.
    """
    coupling, depth = bond_law(model).unit * coupling_scale(model), len(window.theta)
    others, size = np.array(degrees) - 1, degrees[-1]
    by_counting = values_only and depth > 1 and size >= _MANY_INPUTS
    summation = _Binomial if by_counting else _Power
    if len(degrees) == 1:
        only = summation.of(model, window, bases.fixed_lattice(coupling, size - 1), size - 1)
        return lambda inputs: only.kernels(inputs[0], size)[None]

    each = jax.vmap(functools.partial(summation.of, model, window))(
        bases.unit_lattice(coupling, size, others), jnp.asarray(others)
    )

    def one_degree(_: Array, arguments: tuple[_Power | _Binomial, Array]) -> Array:
        of_degree, laws = arguments
        return of_degree.kernels(laws, size)

    return lambda inputs: kernel.over_rows(one_degree, (each, inputs), (2 * size) ** depth)
