"""Derivatives of a solution by the implicit function theorem, and the containment of failures.

optimistix's implicit adjoint raises if the linear solve of any batch element fails, and lets a
failed element's NaN reach the parameters that it shares with the others.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxsparse._base.roots.krylov import gmres

T = TypeVar("T")


def implicit(residual: Callable[[T, Any], T], solution: T, parameters: Any) -> T:
    """`solution`, with the derivatives that `residual(solution, parameters) = 0` implies.

    They hold to every order, in forward and reverse mode. `residual` must not close over traced
    values, and is not even traced unless a derivative is taken.
    """
    return _implicit(jax.lax.stop_gradient(solution), parameters, residual=residual)


@eqx.filter_custom_jvp
def _implicit(solution: Any, parameters: Any, *, residual: Callable) -> Any:
    return solution


@_implicit.def_jvp
def _implicit_jvp(primals: tuple, tangents: tuple, *, residual: Callable) -> tuple:
    solution, parameters = primals
    solution = _implicit(solution, parameters, residual=residual)
    flat, unflatten = ravel_pytree(solution)
    moving = jax.tree.map(lambda t: t is not None, tangents[1], is_leaf=lambda t: t is None)
    leaves, structure = jax.tree.flatten(parameters, is_leaf=lambda leaf: leaf is None)
    chosen = [index for index, moves in enumerate(jax.tree.leaves(moving)) if moves]
    if not chosen:
        return solution, jax.tree.map(jnp.zeros_like, solution)

    def equations(x: Array, values: list[Array]) -> Array:
        changed = dict(enumerate(leaves)) | dict(zip(chosen, values, strict=True))
        return ravel_pytree(
            residual(unflatten(x), jax.tree.unflatten(structure, changed.values()))
        )[0]

    values = [leaves[index] for index in chosen]
    _, forcing = jax.jvp(lambda v: equations(flat, v), (values,), (jax.tree.leaves(tangents[1]),))
    _, jacobian = jax.linearize(lambda x: equations(x, values), flat)
    return solution, unflatten(-_solve(jacobian, forcing))


def _solve(matvec: Callable[[Array], Array], b: Array) -> Array:
    if b.size == 1:
        return b / matvec(jnp.ones_like(b))
    if b.size == 2:
        (p, q), (r, s) = jax.vmap(matvec, out_axes=1)(jnp.eye(2))
        return jnp.stack([s * b[0] - q * b[1], p * b[1] - r * b[0]]) / (p * s - q * r)
    return jax.lax.custom_linear_solve(matvec, b, gmres, gmres)


def detach_unless(parameters: T, found: Array) -> T:
    """The parameters, cut off from whatever is computed from them unless `found`.

    Zero times NaN is NaN, so masking a failed result would not protect a shared parameter's
    gradient. Masking the parameters does.
    """
    return jax.tree.map(lambda x: jnp.where(found, x, jax.lax.stop_gradient(x)), parameters)


def nan_unless_found(values: T, found: Array, parameters: Any) -> T:
    """`values` if `found`, and otherwise NaN. Compute them from `detach_unless(parameters, found)`.

    A failure's derivative is NaN when it is asked for, and adds nothing when it is masked out.
    """
    # A constant 1 that has a non-zero derivative of every order in every parameter.
    shifts = (x - jax.lax.stop_gradient(x) for x in jax.tree.leaves(parameters))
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

    # This is not linear, and a custom solve is the public way to choose a transpose freely.
    def spoil(_: Callable, t: Array) -> Array:
        return jnp.where(found | (t == 0), jnp.zeros_like(t), jnp.nan)

    return _blank(x, found), jax.lax.custom_linear_solve(lambda t: t, tangents[0], spoil, spoil)
