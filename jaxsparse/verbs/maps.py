"""The one-step maps of fully asymmetric graphs: the paper's F and G, and the damage map."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import checks, limits
from jaxsparse._base.arrays import array_module
from jaxsparse.model import Model
from jaxsparse.model.checking import is_valid
from jaxsparse.theory.asymmetric.maps import (
    build_D,
    build_F,
    build_G,
    checked_model,
    plan_F,
    plan_G,
)
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.plan import Plan

Numbers = ArrayLike | Sequence


def magnetization_map(m: Numbers, model: Model) -> Float[Array, "..."]:
    """The paper's F(m) (section 4.2): the magnetization one step after m, at epsilon = 0.

        F(m) = sum_k p(k) < tanh(beta (theta + (1 / c) sum_{l <= k} J_l sigma_l)) >

    with independent spins sigma_l of mean m. Another rule puts its own mean in place of tanh, and
    with a `rate` r the map is (1 - r) m + r F(m). Returns an array of the shape of `m`.
    With populations, the last axis of `m` has an entry for each.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.8), beta=3.0)
    >>> print(f"{js.magnetization_map(0.4, model):.6f}")
    0.411030
    """
    model = checked_model(model, "magnetization_map", populations=True)
    m = checks.real("m", m, checks.SIGNED_UNIT, ndim=None)
    if model.populations is not None and m.shape[-1:] != (len(model.populations),):
        raise ValueError(
            f"m must have an entry for each of the populations {tuple(model.populations)} on its "
            f"last axis, got shape {m.shape}"
        )
    return _magnetization_map(m, model, plan_F(model, merge=True))


@functools.partial(jax.jit, static_argnames="plan")
def _magnetization_map(m: Array, model: Model, plan: Plan) -> Array:
    states = m.reshape(-1, plan.types)
    values = jax.vmap(build_F(model, plan))(states)
    inside = checks.SIGNED_UNIT.contains(states).all(axis=1, keepdims=True)
    valid = is_valid(model) & plans.resolved(model, plan) & inside
    return checks.nan_unless(values, valid).reshape(m.shape)


def overlap_map(q: Numbers, model: Model, m: Numbers = 0.0) -> Float[Array, "..."]:
    """The paper's G(q) (section 4.2): the overlap of two copies one step later, at epsilon = 0.

        G(q) = sum_k p(k) < tanh(beta h(sigma)) tanh(beta h(sigma')) >

    with the same bonds in both fields, and independent pairs (sigma_l, sigma'_l) of mean m and
    overlap q. Such pairs exist for 2 |m| - 1 <= q <= 1. Returns an array of the shape of `q` and
    `m`, broadcast together.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.8), beta=3.0)
    >>> print(f"{js.overlap_map(0.5, model):.6f}")
    0.302290
    """
    model = checked_model(model, "overlap_map", pairs=True)
    q, m = _checked_pairs("q", q, checks.SIGNED_UNIT, m, "at least 2 |m| - 1")
    plan, cost = plan_G(model, nodes=256)
    limits.require(cost, "overlap_map", "Use simulate, which measures the overlap of replicas.")
    return _pair_map("q", q, m, model, plan)


def damage_map(d: Numbers, model: Model, m: Numbers = 0.0) -> Float[Array, "..."]:
    """The share of spins that differ one step later, in two copies that share their noise.

        D(d) = sum_k p(k) < | w(h(sigma)) - w(h(sigma')) | >

    at epsilon = 0. Here w is the rule's probability of +1, and the pairs (sigma_l, sigma'_l) have
    the mean m and differ with probability d, which needs d <= 1 - |m|. Damage spreads where
    D'(0) > 1. Returns an array of the shape of `d` and `m`, broadcast together.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.0), beta=np.inf)
    >>> print(f"{js.damage_map(0.1, model):.4f}")
    0.1360
    """
    model = checked_model(model, "damage_map", pairs=True, lattice=True)
    d, m = _checked_pairs("d", d, checks.UNIT, m, "at most 1 - |m|")
    plan, cost = plan_G(model, nodes=256, damage=True)
    limits.require(cost, "damage_map", "Use simulate(..., damage=...), which measures it.")
    return _pair_map("d", d, m, model, plan)


def _checked_pairs(
    name: str, x: Numbers, domain: checks.Domain, m: Numbers, bound: str
) -> tuple[Array, Array]:
    x = checks.real(name, x, domain, ndim=None)
    m = checks.real("m", m, checks.SIGNED_UNIT, ndim=None)
    try:
        np.broadcast_shapes(x.shape, m.shape)
    except ValueError:
        raise ValueError(
            f"{name} and m must broadcast, got shapes {x.shape} and {m.shape}"
        ) from None
    if not checks.is_traced(x, m) and not _possible(name, np.asarray(x), np.asarray(m)).all():
        raise ValueError(
            f"{name} must be {bound} for two spins of mean m, got {name}={checks.describe(x)} "
            f"and m={checks.describe(m)}"
        )
    return x, m


def _possible(name: str, x: Array | np.ndarray, m: Array | np.ndarray) -> Array | np.ndarray:
    q = x if name == "q" else 1 - 2 * x
    lowest = 2 * array_module(m).abs(m) - 1 - 8 * checks.rounding_unit()
    return (q >= lowest) & (q <= 1) & checks.SIGNED_UNIT.contains(m)


@functools.partial(jax.jit, static_argnames=("name", "plan"))
def _pair_map(name: str, x: Array, m: Array, model: Model, plan: Plan) -> Array:
    x, m = jnp.broadcast_arrays(x, m)
    if name == "q":
        G, theta = build_G(model, plan), jnp.full(2, model.theta)
        values = jax.lax.map(lambda at: G(at[0], jnp.full(2, at[1]), theta), (x.ravel(), m.ravel()))
    else:
        D = build_D(model, plan)
        values = jax.lax.map(lambda at: D(*at), (x.ravel(), m.ravel()))
    valid = is_valid(model) & plans.resolved(model, plan) & _possible(name, x, m)
    return checks.nan_unless(values.reshape(x.shape), valid)
