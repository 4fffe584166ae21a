"""One step of the exact P/Q recursion (sections 3.1 and 5.1), for sublattice and whole paths.

P(a) is the law of a spin's path a, and Q(a | b) that of a spin reached along a two-way link, while
the spin at the link's other end follows the path b. An input's path s then has the law

    mu(s | a) = epsilon Q(s | a) + (1 - epsilon) P(s)

in which only the earlier spins of a matter, so each time follows from the last without iteration:

    P(a)     = p_0(a_0) sum_k p(k) < prod_t w(a_{t+1} | theta_t + sum_{l <= k} J_l s_lt) >
    Q(a | b) = p_0(a_0) sum_k (k p(k) / c)
                   < prod_t w(a_{t+1} | theta_t + J b_t + sum_{l < k} J_l s_lt) >

The mean is over bonds J_l and paths s_l drawn from mu(. | a), and w is the update rule, which may
also depend on a_t and k.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse._base.limits import Cost
from jaxsparse.model import Model
from jaxsparse.model.model import lone_degree
from jaxsparse.model.update import update_of
from jaxsparse.theory.star import bases, groups, kernel, kronecker
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.plan import Plan
from jaxsparse.theory.star.polynomials import polynomial_work

_LOG_PRECISION = 17.0
_NODES_BY_AXES = {1: 1024, 2: 256, 3: 64}


class Tables(NamedTuple):
    """The paper's order parameters. Q's condition b is the path of one input, of that bond."""

    P: Float[Array, " path"]
    Q: Float[Array, "b bond path"]


class Forcing(NamedTuple):
    """The weights w at a run of times: in each of the star's bases, and for a lone spin.

    After the time axis, each of `weights` has one for the degrees that the rule tells apart.
    """

    weights: tuple[Array, ...]
    lone: Float[Array, "time own 2"]


def initial_law(m0: Array) -> Float[Array, "2"]:
    return (1 + m0 * bases.spins()) / 2


def path_plan(model: Model, axes: int, probe: Array | None = None) -> Plan:
    """The fastest stable plan for input paths of up to `axes` spins."""
    fewest, most = (max(k - 1, 0) for k in (model.degrees.k_min, model.degrees.k_max))
    nodes = _NODES_BY_AXES.get(max(axes, 1), 32)
    plan = plans.choose(
        model, fewest, most, nodes=nodes, log_precision=_LOG_PRECISION, atoms=True, probe=probe
    )
    if plan.kind == "fourier" and most <= bases.MOST_REAL_INPUTS:
        return dataclasses.replace(plan, kind="real")
    return plan


def step_cost(plan: Plan, axes: int, rows: int) -> Cost:
    """The cost of one step with input paths of `axes` spins, for `rows` paths of the centre."""
    word = checks.working_float().itemsize
    work = memory = 0.0
    for inputs in plan.ranges():
        points = float(plan.size(inputs)) ** axes
        if plan.kind == "real":
            each, arrays = 64.0, 4.0
        elif plan.kind == "counts":
            # Elementwise passes over memory are far slower per operation than matrix products.
            passes = 2 if len(inputs) == 1 and inputs[0] < 12 else inputs[-1] + 1
            widest = float(max(inputs[-1], 1) if passes == 2 else passes) ** axes * 2**axes
            each, arrays = 32 * passes * widest / points, 2 * widest / points
        else:
            each, arrays = 64 + 24 * plan.atoms + polynomial_work(len(inputs)), 6.0
            arrays += 4 * math.sqrt(len(inputs)) * (len(inputs) > 32)
        tables = len(plan.distinct(inputs))
        work += rows * points * (each + 64 * (tables - 1))
        memory = max(memory, points * (arrays + 4 * (tables - 1)) * word)
    return Cost(work, memory + 8.0 * rows * 2**axes * plan.atoms * word)


class Star(eqx.Module):
    """A model in the bases of a plan."""

    model: Model
    bases: tuple[bases.Basis, ...]
    plan: Plan = eqx.field(static=True)

    def __init__(self, model: Model, plan: Plan, probe: Array | None = None) -> None:
        self.model, self.plan = model, plan
        self.bases = tuple(plans.basis(model, plan, inputs, probe) for inputs in plan.ranges())

    def forcing(self, theta: Float[Array, " time"], *, held_input: bool = True) -> Forcing:
        """The update rule in the fields `theta`. Without `held_input`, there is no input b."""
        update, lone = update_of(self.model), lone_degree(self.model)
        couplings = plans.distinct_couplings(self.model, self.plan)[0] if held_input else None

        def weights(basis: bases.Basis, others: range) -> Array:
            degrees = jnp.maximum(jnp.asarray(self.plan.distinct(others) + held_input), lone)
            each = functools.partial(kernel.rule_weights, basis, update, theta, couplings)
            found = jax.vmap(each, out_axes=1)(degrees)
            return jnp.broadcast_to(found, (*found.shape[:2], self.plan.atoms, *found.shape[3:]))

        own = bases.SPINS[None, : 1 + self.plan.by_spin, None]
        return Forcing(
            tuple(map(weights, self.bases, self.plan.ranges())),
            update.probability(bases.SPINS[None, None, :], own, theta[:, None, None], 0, lone),
        )

    def no_forcing(self, laws: Float[Array, "time 2"]) -> Forcing:
        """The weights for spins that are drawn from `laws`, whatever their inputs do."""

        def weights(basis: bases.Basis, others: range) -> Array:
            each = kernel.unforced_weights(basis, laws, self.plan.atoms)
            return jnp.repeat(each[:, None], len(self.plan.distinct(others)), axis=1)

        return Forcing(tuple(map(weights, self.bases, self.plan.ranges())), laws[:, None, :])

    def mu(self, tables: Tables) -> Float[Array, "row bond path"]:
        """The joint law of an input's bond and path, given the centre's earlier path."""
        epsilon, bonds = self.model.epsilon, self.model.bonds
        law = epsilon * tables.Q + (1 - epsilon) * tables.P[None, None, :]
        if bonds.unit is not None:
            # A negative bond flips both paths, which reverses both indices.
            negative, positive = bonds.atoms()[1]
            return positive * law + negative * law[::-1, :, ::-1]
        return law * plans.distinct_couplings(self.model, self.plan)[1][None, :, None]

    def step(self, tables: Tables, forcing: Forcing, prior: Array | None, free: int = 1) -> Tables:
        """P and Q one time later, by the equations at the top of this file.

        `forcing` has one entry for each spin of an input's path. The centre's path has one more
        spin at its start if `prior` gives that spin's law. Inputs cannot yet have felt the
        centre's `free` newest spins.
        """
        degrees, mu, axes = self.model.degrees, self.mu(tables), len(forcing.lone)
        pmf = degrees.pmf()
        if self.plan.by_spin:  # The weight of the newest spin needs the one before it.
            mu, free = jnp.repeat(mu, 2**axes // len(mu), axis=0), 1
        # P singles out one of a node's k inputs, which leaves k - 1 to sum, as for Q.
        shares = degrees.excess_pmf()[None, :]
        if degrees.k_min < degrees.k_max:
            shares = jnp.concatenate([shares, pmf[None, 1:]])
        Q, P = self._mean_weights(mu, forcing, shares, free)

        lone = forcing.lone[0]
        for w in forcing.lone[1:]:
            lone = (lone.reshape(len(w), -1, 2, 1) * w[None, None]).reshape(len(w), -1)
        P = P.reshape(-1, 2**axes) * float(degrees.k_max > 0) + pmf[0] * lone
        Q = Q.transpose(2, 1, 0, 3).reshape(2**axes, self.plan.atoms, -1, 2**axes)
        if prior is not None:
            P, Q = P * prior[:, None], Q * prior[None, None, :, None]
        P, Q = P.ravel(), Q.reshape(*Q.shape[:2], -1)
        # An error in the norm would be raised to the power k - 1 at every step.
        return Tables(P / P.sum(), Q / Q.sum(axis=-1, keepdims=True))

    def _mean_weights(
        self, mu: Array, forcing: Forcing, shares: Array, free: int
    ) -> tuple[Array, Array]:
        """The kernel mixed by shares[0], and that mixed by shares[-1] and averaged over b."""
        axes, parts = len(forcing.lone), []
        for basis, weights, others in zip(
            self.bases, forcing.weights, self.plan.ranges(), strict=True
        ):
            factors = None if self.plan.kind == "counts" else groups.path_factors(basis, axes)
            merge = functools.partial(kernel.weight_tables, basis, free=free)
            parts.append((factors, jax.vmap(merge, in_axes=1)(weights), others))

        def one_row(row: Array, law: Array) -> tuple[Array, Array]:
            row = _pairs_of_bits(row, axes) if self.plan.by_spin else row
            mixed = jnp.zeros(())

            def weigh(arguments: tuple[list[Array], Array]) -> Array:
                return kernel.weigh(arguments[0], row, arguments[1], free)

            for factors, tables, others in parts:
                # Where each degree has its own weights, its share waits until the result is small.
                separate = len(others) == 1 or self.plan.by_degree
                inner = jnp.eye(shares.shape[1])[np.array(others)] if separate else shares
                if factors is None:
                    sums = groups.convolve(law[0], inner, others)
                elif separate:
                    sums = groups.terms(inner.sum(0), others, kronecker.spread(factors, law), True)
                else:
                    z = kronecker.spread(factors, law)
                    sums = [groups.generating(share, others, z) for share in shares]  # type: ignore[assignment]
                if len(tables[0]) > 1:
                    results = jax.lax.map(weigh, (tables, sums))
                else:
                    results = jnp.stack([weigh(([x[0] for x in tables], each)) for each in sums])
                if separate:
                    results = jnp.sum(
                        shares[:, np.array(others), None, None, None] * results[None], 1
                    )
                mixed += results
            return mixed[0], jnp.sum(law[:, :, None] * mixed[-1], axis=(0, 1))

        points = max(self.plan.size(others) for others in self.plan.ranges()) ** axes
        points *= len(self.plan.distinct(self.plan.ranges()[0]))
        return kernel.over_rows(one_row, mu, max(points, self.plan.atoms * 2**axes))


def _pairs_of_bits(path: Array, length: int) -> Array:
    """The row of the weight tables for a path: its digits are (a_0 a_1), (a_1 a_2), ..., a_last."""
    return sum(((path >> age) & 3) << (2 * age + 1) for age in range(length - 1)) + (path & 1)
