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

With several types of node each has its own P and Q, and only mu changes. It sums over the source's
type, and over the bond J' through which a two-way source feels the centre:

    mu(J, s | a) = sum_type [ one-way share * p(J) P_type(s)
                              + two-way share * sum_J' p(J, J') Q_type(s | a, J') ]
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse._base.limits import Cost
from jaxsparse.model import Model
from jaxsparse.model.ensemble import Ensemble, LinkKind, describe
from jaxsparse.theory.star import bases, groups, kernel, mixtures
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.centres import Centre, centres, over_types
from jaxsparse.theory.star.couplings import Couplings
from jaxsparse.theory.star.plan import Plan
from jaxsparse.theory.star.polynomials import polynomial_arrays, polynomial_work

_LOG_PRECISION = 17.0
"""A quadrature's error is exp(-17) = 4e-8. More would cost its power of the number of axes."""
_NODES_BY_AXES = {1: 1024, 2: 256, 3: 64}
"""A quadrature's least size, which keeps the grid near a million points. Past that it is 32."""


class Tables(NamedTuple):
    """The paper's order parameters. Q's condition b is the path of one input, in that slot."""

    P: Float[Array, "*type path"]
    Q: Float[Array, "*type b slot path"]


class Forcing(NamedTuple):
    """The weights w at a run of times: in each of the star's bases, and for a lone spin.

    After the time axis, each of `weights` has one for the degrees that the rule tells apart.
    """

    weights: tuple[Array, ...]
    lone: Float[Array, "*type time own 2"]

    def at(self, times: Array | slice) -> "Forcing":
        """Some of the times, for all types."""
        return jax.tree.map(lambda x: x[:, times], self)


def initial_law(m0: Float[Array, " type"]) -> Float[Array, "type 2"]:
    return (1 + jnp.outer(m0, bases.spins())) / 2


def refusal(model: Model) -> str | None:
    """Why the recursion cannot hold this model, if it cannot."""
    ensemble = describe(model)
    if not ensemble.is_asymmetric and any(map(_pairs_noise_with_steps, ensemble.kinds)):
        return (
            "the exact recursion cannot pair a Gaussian bond with one of several sharp values on a "
            "two-way link"
        )
    return plans.refusal(model)


def _pairs_noise_with_steps(kind: LinkKind) -> bool:
    """A step of one bond's quantile function would fall between the atoms that split the other."""
    if kind.back is None or kind.source == kind.target or kind.bonds.blur is None:
        return False
    if kind.back.atom_count() == 1:
        return kind.bonds.atom_count() > 1
    if checks.is_traced(kind.back):
        return True
    with jax.ensure_compile_time_eval():
        return bool(np.count_nonzero(kind.back.atoms()[1]) > 1)


def path_plan(model: Model, axes: int, probe: Array | None = None) -> Plan:
    """The fastest stable plan for input paths of up to `axes` spins, and these bond values."""
    if reason := refusal(model):
        raise ValueError(f"{reason}. {plans.SAMPLED}")
    ensemble = describe(model)
    fewest, most = (max(k - 1, 0) for k in (ensemble.k_min, ensemble.k_max))
    nodes = _NODES_BY_AXES.get(max(axes, 1), 32)
    plan = plans.choose(
        model,
        fewest,
        most,
        nodes=nodes,
        log_precision=_LOG_PRECISION,
        atoms=True,
        merge=True,
        probe=probe,
    )
    if plan.kind == "fourier" and most <= bases.MOST_REAL_INPUTS:
        return dataclasses.replace(plan, kind="real")
    return plan


def step_cost(plan: Plan, axes: int, rows: int) -> Cost:
    """The cost of one step with input paths of `axes` spins, for `rows` paths of the centre."""
    work = largest = 0.0
    for inputs in plan.ranges():
        points = float(plan.size(inputs)) ** axes
        each, arrays = _cost_per_point(plan, inputs, axes)
        more_degrees = len(plan.distinct(inputs)) - 1
        work += rows * points * (each + 64 * more_degrees)
        largest = max(largest, points * (arrays + 4 * more_degrees))
    tables = float(rows) * 2**axes * plan.atoms
    # Between types, each sign and slot of a bond is paired with each of the bond back.
    pairings = (plan.types - 1) * 4.0 * plan.atoms
    numbers = largest + 8 * plan.types * (tables + pairings * plan.atoms)
    return Cost(
        plan.types * (work + 2 * pairings * tables), numbers * checks.working_float().itemsize
    )


def _cost_per_point(plan: Plan, inputs: range, axes: int) -> tuple[float, float]:
    """The work at each point of the grid and the real arrays of its size, fitted to timings."""
    if plan.kind == "real":
        return 64.0, 4.0
    if plan.kind == "counts":
        # Elementwise passes over memory are far slower per operation than matrix products.
        grid_grows = groups.grid_grows(inputs)
        passes, side = (2, max(inputs[-1], 1)) if grid_grows else (inputs[-1] + 1, inputs[-1] + 1)
        widest = (2 * side / plan.size(inputs)) ** axes
        return 32 * passes * widest, 2 * widest
    work = 64 + 24 * plan.atoms + polynomial_work(len(inputs))
    return work, 6.0 + polynomial_arrays(len(inputs))


class Star(eqx.Module):
    """An ensemble in the bases of a plan. All arrays have a first axis of types."""

    ensemble: Ensemble
    couplings: Couplings
    centres: Centre
    plan: Plan = eqx.field(static=True)

    def __init__(self, ensemble: Ensemble, plan: Plan, probe: Array | None = None) -> None:
        self.ensemble, self.plan = ensemble, plan
        self.couplings = plans.couplings(ensemble, plan)
        self.centres = centres(ensemble, plan, self.couplings.values, probe)

    def forcing(self, theta: Float[Array, "time type"], *, held_input: bool = True) -> Forcing:
        """The update rule in the fields `theta`. Without `held_input`, there is no input b."""
        update, plan = self.ensemble.update, self.plan

        def weights(centre: Centre, theta: Array, basis: bases.Basis, others: range) -> Array:
            held = centre.couplings if held_input else None
            at_degree = functools.partial(kernel.rule_weights, basis, update, theta, held)
            found = jax.vmap(at_degree, out_axes=1)(centre.degrees(plan, others, held_input))
            return jnp.broadcast_to(found, (*found.shape[:2], plan.atoms, *found.shape[3:]))

        def of_type(centre: Centre, theta: Array) -> Forcing:
            linked = map(functools.partial(weights, centre, theta), centre.bases, plan.ranges())
            own, new = bases.SPINS[None, : 1 + plan.by_spin, None], bases.SPINS[None, None, :]
            lone = update.probability(new, own, theta[:, None, None], 0, centre.lone_degree)
            return Forcing(tuple(linked), lone)

        return over_types(of_type, self.centres, theta.T)

    def no_forcing(self, laws: Float[Array, "type time 2"]) -> Forcing:
        """The weights for spins that are drawn from `laws`, whatever their inputs do."""

        def of_type(centre: Centre, laws: Array) -> Forcing:
            def weights(basis: bases.Basis, others: range) -> Array:
                each = kernel.unforced_weights(basis, laws, self.plan.atoms)
                return jnp.repeat(each[:, None], len(self.plan.distinct(others)), axis=1)

            return Forcing(tuple(map(weights, centre.bases, self.plan.ranges())), laws[:, None, :])

        return over_types(of_type, self.centres, laws)

    def mu(self, tables: Tables) -> Float[Array, "type row slot path"]:
        """The joint law of an input's slot and path, given the centre's earlier path `row`.

        A negative bond acts as a positive one from the reversed path, which is the reversed index.
        """
        P, Q = tables
        two_way = self.ensemble.two_way_shares
        one_way = self.ensemble.input_shares - two_way
        chances = self.couplings.chances()
        # What a two-way source does if the bond back to it is negative, and if it is positive.
        answers = Q[:, ::-1], Q

        def with_sign(sign: int) -> Array:
            weights = one_way[:, :, None] * chances[sign]
            law = jnp.sum(weights[..., None] * P[None, :, None, :], axis=1)[:, None]
            # Within a type, a link has the same bond both ways.
            within = jnp.diagonal(two_way[:, :, None] * chances[sign]).T
            return law + within[:, None, :, None] * answers[sign]

        negative, positive = with_sign(0), with_sign(1)
        if self.plan.types > 1 and not self.ensemble.is_asymmetric:
            between = two_way * (1 - jnp.eye(self.plan.types))
            pairs = jnp.expand_dims(between, (2, 3, 4, 5)) * self.couplings.joint_chances()
            # t: type, u: source, (s, v): the bond's sign and slot, (z, w): the bond back's.
            laws = jnp.einsum("tusvzw,zurwp->strvp", pairs, jnp.stack(answers), precision="highest")
            negative, positive = negative + laws[0], positive + laws[1]
        # Reversing a path means flipping every spin, and not running time backwards.
        return positive + negative[..., ::-1]

    def step(self, tables: Tables, forcing: Forcing, prior: Array | None, free: int = 1) -> Tables:
        """P and Q one time later, by the equations at the top of this file.

        `forcing` has one entry for each spin of an input's path. The centre's path has one more
        spin at its start if `prior` gives that spin's law. Inputs cannot yet have felt the
        centre's `free` newest spins.
        """
        of_type = functools.partial(self._step_of_type, free=free)
        return over_types(of_type, self.centres, self.mu(tables), forcing, prior, in_turn=True)

    def _step_of_type(
        self, centre: Centre, mu: Array, forcing: Forcing, prior: Array | None, free: int
    ) -> Tables:
        """`step` for one type: the sums over k, laid out as tables and normalised."""
        paths = 2 ** len(forcing.lone)
        if self.plan.by_spin:  # The weight of the newest spin needs the one before it.
            mu, free = jnp.repeat(mu, paths // len(mu), axis=0), 1
        linked, Q = self._mean_weights(centre, mu, forcing, free)

        # A row and the newest spins together are the centre's path, with any first spin in front.
        P = centre.pmf[0] * _lone_paths(forcing.lone)
        if self.ensemble.k_max > 0:
            P += linked.reshape(-1, paths)
        # From (row, slot, b, newest) to (b, slot, first spin, rest of the path).
        Q = Q.transpose(2, 1, 0, 3).reshape(paths, self.plan.atoms, -1, paths)
        if prior is not None:
            P, Q = P * prior[:, None], Q * prior[None, None, :, None]
        P, Q = P.ravel(), Q.reshape(paths, self.plan.atoms, -1)
        # An error in the norm would be raised to the power k - 1 at every step.
        return Tables(P / P.sum(), Q / Q.sum(axis=-1, keepdims=True))

    def _mean_weights(
        self, centre: Centre, mu: Float[Array, "row slot b"], forcing: Forcing, free: int
    ) -> tuple[Float[Array, "row newest"], Float[Array, "row slot b newest"]]:
        """The sums over k in P, for k > 0, and in Q.

        R_j(a | b) is the mean of the product of the weights w along a, with one input held at the
        path b and j others drawn from mu. P also singles out one of its k inputs, so

            the sum in Q = sum_j excess(j) R_j(a | b)
            the sum in P = sum_b mu(b | a) sum_j p(j + 1) R_j(a | b)
        """
        plan, axes = self.plan, len(forcing.lone)
        in_bases = zip(plan.ranges(), centre.bases, forcing.weights, strict=True)
        by_basis = [mixtures.degree_group(plan, *each, free) for each in in_bases]
        if self.ensemble.k_min < self.ensemble.k_max:
            shares = jnp.stack([centre.excess, centre.pmf[1:]])
        else:  # With a single degree the two mixtures are the same.
            shares = centre.excess[None]

        def of_row(path: Array, law: Array) -> tuple[Array, Array]:
            row = _pairs_of_bits(path, axes) if plan.by_spin else path
            mixed = jnp.stack([group.mixed_kernels(row, law, shares) for group in by_basis]).sum(0)
            in_Q, in_P = mixed[0], mixed[-1]
            return jnp.sum(law[:, :, None] * in_P, axis=(0, 1)), in_Q

        return kernel.over_rows(of_row, mu, mixtures.working_size(plan, axes))


def _lone_paths(weights: Float[Array, "time own 2"]) -> Float[Array, "own path"]:
    """The law of the path of a spin without inputs, given the spin before it if that matters."""
    law = weights[0]
    for w in weights[1:]:
        law = (law.reshape(len(w), -1, 2, 1) * w[None, None]).reshape(len(w), -1)
    return law


def _pairs_of_bits(path: Array, length: int) -> Array:
    """The row of the weight tables for a path: its digits are (a_0 a_1), (a_1 a_2), ..., a_last."""
    return sum(((path >> age) & 3) << (2 * age + 1) for age in range(length - 1)) + (path & 1)
