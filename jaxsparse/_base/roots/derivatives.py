"""Derivatives of a solution by the implicit function theorem, and the containment of failures.

Why not optimistix: its implicit adjoint raises if the linear solve of any batch element fails, and
lets a failed element's NaN reach the parameters that it shares with the others.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jaxsparse._base import checks
from jaxsparse._base.programs import program
from jaxsparse._base.roots.krylov import gmres

T = TypeVar("T")


def implicit(residual: Callable[[T, PyTree], T], solution: T, parameters: PyTree) -> T:
    """`solution`, with the derivatives that `residual(solution, parameters) = 0` implies.

    They hold to every order, in forward and reverse mode. `residual` must not close over traced
    values, and is not even traced unless a derivative is taken.
    """
    return _implicit(jax.lax.stop_gradient(solution), parameters, residual=residual)


@eqx.filter_custom_jvp
def _implicit(solution: PyTree, parameters: PyTree, *, residual: Callable) -> PyTree:
    return solution


@_implicit.def_jvp
def _implicit_jvp(primals: tuple, tangents: tuple, *, residual: Callable) -> tuple:
    solution = _implicit(*primals, residual=residual)
    chosen, moves = _moving(tangents[1])
    if not chosen:
        return solution, jax.tree.map(jnp.zeros_like, solution)
    equations, values = _flat_equations(residual, solution, primals[1], chosen)
    flat, unflatten = ravel_pytree(solution)
    _, forcing = jax.jvp(lambda v: equations(flat, v), (values,), (moves,))
    _, jacobian = jax.linearize(lambda x: equations(x, values), flat)
    return solution, unflatten(-_solve(jacobian, forcing))


def _moving(tangents: PyTree) -> tuple[tuple[int, ...], list[Array]]:
    """The places of the parameters that have tangents among all leaves, and those tangents."""
    leaves = jax.tree.leaves(tangents, is_leaf=lambda t: t is None)
    return tuple(i for i, t in enumerate(leaves) if t is not None), jax.tree.leaves(tangents)


def _in_terms_of(
    parameters: PyTree, chosen: tuple[int, ...]
) -> tuple[Callable[[list[Array]], PyTree], list[Array]]:
    """The parameters as a function of their `chosen` leaves, and those leaves."""
    leaves, structure = jax.tree.flatten(parameters, is_leaf=lambda leaf: leaf is None)

    def with_values(values: list[Array]) -> PyTree:
        changed = dict(enumerate(leaves)) | dict(zip(chosen, values, strict=True))
        return jax.tree.unflatten(structure, changed.values())

    return with_values, [leaves[index] for index in chosen]


def _flat_equations(
    residual: Callable, solution: PyTree, parameters: PyTree, chosen: tuple[int, ...]
) -> tuple[Callable[[Array, list[Array]], Array], list[Array]]:
    """The residual as a function of the flat solution and the `chosen` leaves, and those leaves."""
    unflatten = ravel_pytree(solution)[1]
    with_values, leaves = _in_terms_of(parameters, chosen)

    def equations(x: Array, values: list[Array]) -> Array:
        return ravel_pytree(residual(unflatten(x), with_values(values)))[0]

    return equations, leaves


def implicit_last(
    residual: Callable[[tuple, PyTree], tuple], solution: tuple, parameters: PyTree, found: Array
) -> Array:
    """`implicit(...)[-1]` for a last unknown that is one number, by the adjoint method.

    One linear solve serves all parameters, and the residual is linearised only once. It is skipped
    unless `found`. The solve is a `program`, which equal residuals share.
    """
    return _last(solution, parameters, found, residual=residual)


@eqx.filter_custom_jvp
def _last(solution: tuple, parameters: PyTree, found: Array, *, residual: Callable) -> Array:
    return solution[-1]


@_last.def_jvp
def _last_jvp(primals: tuple, tangents: tuple, *, residual: Callable) -> tuple:
    chosen, moves = _moving(tangents[1])
    solution, parameters, found = primals
    value, slopes = _slopes(solution, parameters, found, residual, chosen)
    return value, _inner_product(slopes, moves)


@jax.jit
def _inner_product(left: list[Array], right: list[Array]) -> Array:
    return sum(map(jnp.sum, map(jnp.multiply, left, right)), jnp.zeros(()))


@program("residual", "chosen")
def _slopes(
    solution: tuple, parameters: PyTree, found: Array, residual: Callable, chosen: tuple[int, ...]
) -> tuple[Array, list[Array]]:
    """The last unknown, and its gradient in the `chosen` leaves of the parameters."""

    def pull_back(solution: tuple, parameters: PyTree) -> Callable:
        equations, values = _flat_equations(residual, solution, parameters, chosen)
        return jax.vjp(equations, ravel_pytree(solution)[0], values)[1]

    solution = implicit(residual, solution, parameters)
    back, size = pull_back(solution, parameters), ravel_pytree(solution)[0].size
    fixed, apply = jax.lax.stop_gradient(back), jax.jit(lambda back, x: back(x))
    wanted = (found & (jnp.arange(size) == size - 1)).astype(float)
    adjoint = gmres(lambda x: apply(fixed, x)[0], -wanted)
    # The constant `wanted` is left out of this residual, which is only ever differentiated.
    adjoint = implicit(lambda x, given: pull_back(*given)(x)[0], adjoint, (solution, parameters))
    return solution[-1], apply(back, adjoint)[1]


def _solve(matvec: Callable[[Array], Array], b: Array) -> Array:
    if b.size == 1:
        return b / matvec(jnp.ones_like(b))
    if b.size == 2:
        (p, q), (r, s) = jax.vmap(matvec, out_axes=1)(jnp.eye(2))
        return jnp.stack([s * b[0] - q * b[1], p * b[1] - r * b[0]]) / (p * s - q * r)
    return jax.lax.custom_linear_solve(matvec, b, gmres, gmres)


def _may_have_derivative(leaf: object) -> bool:
    return checks.is_traced(leaf) and eqx.is_inexact_array(leaf)


def detach_unless(parameters: T, found: Array) -> T:
    """The parameters, cut off from whatever is computed from them unless `found`.

    Zero times NaN is NaN, so masking a failed result would not protect a shared parameter's
    gradient. Masking the parameters does.
    """
    traced, others = eqx.partition(parameters, _may_have_derivative)
    return eqx.combine(_detached(traced, found), others)


@jax.jit
def _detached(parameters: T, found: Array) -> T:
    return jax.tree.map(lambda x: jnp.where(found, x, jax.lax.stop_gradient(x)), parameters)


def nan_unless_found(values: T, found: Array, parameters: PyTree) -> T:
    """`values` if `found`, and otherwise NaN. Compute them from `detach_unless(parameters, found)`.

    A failure's derivative is NaN when it is asked for, and adds nothing when it is masked out.
    """
    traced = [leaf for leaf in jax.tree.leaves(parameters) if _may_have_derivative(leaf)]
    return _nan_unless_found(values, found, traced)


@jax.jit
def _nan_unless_found(values: T, found: Array, leaves: list[Array]) -> T:
    # A constant 1 that has a non-zero derivative of every order in every parameter.
    shifts = (x - jax.lax.stop_gradient(x) for x in leaves)
    carrier = jnp.exp(sum(jnp.sum(jnp.where(jnp.isnan(shift), 0, shift)) for shift in shifts))

    def one(value: Array) -> Array:
        return jnp.where(found, value, 0) + _blank(jnp.broadcast_to(carrier, value.shape), found)

    return jax.tree.map(one, values)


@jax.custom_jvp
def _blank(x: Array, found: Array) -> Array:
    return jnp.where(found, jnp.zeros_like(x), jnp.nan)


@_blank.defjvp
def _blank_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x, found = primals
    return _blank(x, found), _spoiled(tangents[0], is_sound=found)


@eqx.filter_custom_jvp
def held_by(
    solution: Array, parameters: PyTree, *, condition: Callable[[PyTree], Array], slack: float
) -> Array:
    """An `implicit` solution that exists only while the scalar `condition(parameters)` is zero.

    Its derivative is NaN in a number that moves the condition at a rate above `slack`, if no other
    differentiated number does. Several might be tied so as to cancel, which reverse mode cannot
    see. `condition` must not close over traced values.
    """
    return solution


@held_by.def_jvp
def _held_by_jvp(primals: tuple, tangents: tuple, *, condition: Callable, slack: float) -> tuple:
    solution = held_by(*primals, condition=condition, slack=slack)
    chosen, moves = _moving(tangents[1])
    with_values, leaves = _in_terms_of(jax.lax.stop_gradient(primals[1]), chosen)
    rates = jax.grad(lambda values: condition(with_values(values)))(leaves)

    breaking = [abs(rate) > slack for rate in rates]
    is_alone = jnp.equal(sum(map(jnp.count_nonzero, breaking)), 1)
    forbidden = sum(jnp.where(x, move, 0).sum() for x, move in zip(breaking, moves, strict=True))
    zero_or_nan = _spoiled(jnp.full_like(solution, forbidden), is_sound=~is_alone)
    return solution, tangents[0] + zero_or_nan


def _spoiled(tangent: Array, is_sound: Array) -> Array:
    """Zero if `is_sound` or if the tangent is, and otherwise NaN. Cotangents fare alike."""

    # This is not linear, and a custom solve is the public way to choose a transpose freely.
    def spoil(_: Callable, t: Array) -> Array:
        return jnp.where(is_sound | (t == 0), jnp.zeros_like(t), jnp.nan)

    return jax.lax.custom_linear_solve(lambda t: t, tangent, spoil, spoil)
