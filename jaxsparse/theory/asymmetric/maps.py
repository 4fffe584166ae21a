"""One step at epsilon = 0: the paper's F and G (section 4.2), and the damage map D.

The mean over k independent inputs is z^k in a basis of waves, where z is the characteristic
function of one input. So each map is a polynomial in z, summed over the points of the basis.

With populations, each map takes and gives one number for each of them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsparse._base import checks, limits
from jaxsparse.model import Model
from jaxsparse.model.checking import checked
from jaxsparse.model.ensemble import Ensemble, describe
from jaxsparse.model.fields import constant_field
from jaxsparse.model.tables import with_spare_degrees
from jaxsparse.model.traits import is_asymmetric
from jaxsparse.model.update import Update, update_of
from jaxsparse.theory.asymmetric.inputs import Characteristic, channel_count, characteristic
from jaxsparse.theory.star import bases, groups
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.bases import Node
from jaxsparse.theory.star.centres import Centre, centres, over_types
from jaxsparse.theory.star.couplings import is_blurred
from jaxsparse.theory.star.plan import Plan
from jaxsparse.theory.star.polynomials import polynomial, polynomial_arrays, polynomial_work, power

_LOG_PRECISION = 26.0
"""A quadrature's error is exp(-26) = 5e-12."""
_WIDEST_WITHOUT_WINDOWS = 400
"""Up to this degree, one lattice for all sums is quicker than windows."""
_LEAST_WORK = 1e4
"""What the overhead of one step of a loop is worth."""


def refusal(model: Model, *, pairs: bool = False) -> str | None:
    """Why F, or with `pairs` also G and D, do not hold for this model's update, if they do not."""
    update = update_of(model)
    if (update if pairs else _at_full_rate(update)).uses_own_spin:
        causes = "a rate below 1, a self-coupling" if pairs else "a self-coupling"
        return f"the one-step maps do not close with {causes} or a rule that uses its own spin"
    return plans.refusal(model)


def checked_model(
    model: object,
    caller: str,
    *,
    pairs: bool = False,
    lattice: bool = False,
    populations: bool = False,
) -> Model:
    """The model of a public function that holds only at epsilon = 0, in a constant field."""
    model = checked(model)
    if model.populations is not None and not populations:
        raise ValueError(
            f"{caller} holds only for a model without populations. magnetization_map, stationary, "
            "critical_point and simulate take them"
        )
    if not is_asymmetric(model):
        raise ValueError(
            f"{caller} holds only for epsilon=0, given as a plain Python number, got "
            f"epsilon={checks.describe(model.epsilon)}; use model.replace(epsilon=0), or evolve"
        )
    constant_field(model, caller)
    if reason := refusal(model, pairs=pairs) or plans.refusal(model, lattice=lattice):
        raise ValueError(
            f"{caller} does not hold here: {reason}. {plans.SAMPLED} simulate also measures the "
            "overlap and the damage."
        )
    return with_spare_degrees(model)


def build_F(model: Model, plan: Plan, *, clip: bool = True) -> Callable[..., Array]:
    """F as a function of m, and optionally of each type's theta (section 4.2):

        F(m) = sum_k p(k) < tanh(beta (theta + (1 / c) sum_{l <= k} J_l sigma_l)) >

    with independent spins sigma_l of mean m. Another rule puts its own mean in place of tanh, and
    a rate r makes it (1 - r) m + r F(m). Without `clip`, F goes on as a polynomial past |m| = 1.

    In a basis of waves the rule is a sum over points of a coefficient times a product over the
    inputs. The mean of that product is z^k, and so

        F(m) = p(0) tanh(beta theta) + sum over points of coefficient * sum_{k > 0} p(k) z(m)^k
    """
    ensemble = describe(model)
    types, inputs = _in_bases(ensemble, plan, copies=1)

    def expand_rule(theta: Array) -> _ExpandedRule:
        expand = functools.partial(_expanded_rule, ensemble, plan)
        return over_types(expand, types, jnp.broadcast_to(theta, plan.types))

    def mean_spin(centre: Centre, rule: _ExpandedRule, z: Array) -> Array:
        pmf = jnp.pad(centre.pmf, (0, plan.most + 1 - centre.pmf.size))
        total = pmf[0] * rule.without_inputs
        for degrees, coefficients in zip(plan.ranges(), rule.coefficients, strict=True):
            powers = groups.terms(pmf, degrees, z, separate=plan.by_degree)
            # Conjugate points are folded into the coefficients, so only the real part counts.
            total += jnp.sum(coefficients.real * powers.real - coefficients.imag * powers.imag)
        return total

    # In a constant field, the rule is expanded once for all steps.
    constant_rule = None if ensemble.has_schedule else expand_rule(ensemble.theta)

    def F(m: Array, theta: Array | None = None) -> Array:
        rule = constant_rule if theta is None else expand_rule(theta)
        z = inputs.of_one(jnp.reshape(m, plan.types))
        updated = over_types(mean_spin, types, rule, z).reshape(jnp.shape(m))
        image = ensemble.update.at_rate(updated, m)
        return checks.clipped(image, -1, 1) if clip else image

    return F


class _ExpandedRule(NamedTuple):
    """The mean of an updated spin: without inputs, and as coefficients in each basis."""

    without_inputs: Float[Array, "*type"]
    coefficients: list[Array]


def _expanded_rule(ensemble: Ensemble, plan: Plan, centre: Centre, theta: Array) -> _ExpandedRule:
    update = _at_full_rate(ensemble.update)
    coefficients = []
    for degrees, basis in zip(plan.ranges(), centre.bases, strict=True):
        means = basis.mean_spin(Node(update, theta, centre.degrees(plan, degrees)))
        means = bases.upper_half(means, doubled=True)
        # With up-down symmetry the real parts are rounding noise, which would break it.
        noise = jnp.where(update.favours_no_sign(theta), means.real, 0)
        coefficients.append(means - jax.lax.stop_gradient(bases.as_complex(noise)))
    if ensemble.k_min > 0:
        return _ExpandedRule(jnp.zeros(()), coefficients)
    return _ExpandedRule(update.mean(0, theta, 0, centre.lone_degree), coefficients)


def build_G(model: Model, plan: Plan) -> Callable[[Array, Array, Array], Array]:
    """G as a function of q and of the pairs (m, m') and (theta, theta') (section 4.2):

        G(q) = sum_k p(k) < tanh(beta h(sigma)) tanh(beta h'(sigma')) >

    with the same bonds in both fields, and independent pairs (sigma_l, sigma'_l) of means m and m'
    and overlap q. For one system at two times, it gives C(t + 1, t' + 1) (section 4.1).
    The pairs have the shape (2, *q.shape), and theta includes each population's own.
    """
    ensemble, windows = describe(model), _windows(plan)
    update = ensemble.update
    in_window = plan if windows is None else dataclasses.replace(plan, points=windows.points)
    types, inputs = _in_bases(ensemble, in_window, copies=2)

    def mean_product(centre: Centre, z: Array, theta: Array, drift: Array) -> Array:
        total = jnp.zeros(())
        for degrees, basis in zip(plan.ranges(), centre.bases, strict=True):
            if windows is not None:
                total += windows.total(update, centre.pmf, degrees, basis, z, theta, drift)
                continue
            node = Node(update, theta[:, None], centre.degrees(plan, degrees)[None, :])
            first, second = basis.mean_spin(node)
            total += _contract(first, groups.terms(centre.pmf, degrees, z, plan.by_degree), second)
        return total

    def G(q: Array, m: Array, theta: Array) -> Array:
        m, theta = m.reshape(2, plan.types), theta.reshape(2, plan.types)
        z = inputs.of_two(jnp.reshape(q, plan.types), m)
        # Windows follow the mean of one input's sign, in each copy.
        drift = jnp.sum(inputs.sine.mixing[:, :1] * m[None], axis=2)
        products = over_types(mean_product, types, z, theta.T, drift, in_turn=True)
        return checks.clipped(products.reshape(jnp.shape(q)), -1, 1)

    return G


def build_D(model: Model, plan: Plan) -> Callable[[Array, Array], Array]:
    """The damage map, as a function of d and m:

        D(d) = sum_k p(k) < | w(h(sigma)) - w(h(sigma')) | >

    where w is the probability of +1, and the pairs (sigma_l, sigma'_l) have the mean m and differ
    with probability d. The two copies compare w with one uniform number.
    """
    ensemble = describe(model)
    types, inputs = _in_bases(ensemble, plan, copies=2)

    def expand_gaps(centre: Centre, theta: Array) -> list[Array]:
        """The coefficients of |w - w'|, which is no product and so is expanded in both copies."""
        tables = []
        for degrees, basis in zip(plan.ranges(), centre.bases, strict=True):
            assert isinstance(basis, bases.Lattice)
            node = Node(ensemble.update, theta, centre.degrees(plan, degrees))
            w = ensemble.update.probability(1, *basis.arguments(node))
            gaps = w[:, :, None] - w[:, None, :]
            first = basis.expand(gaps * jax.lax.stop_gradient(jnp.sign(gaps)))
            tables.append(basis.expand(bases.upper_half(first, doubled=True).swapaxes(1, 2)))
        return tables

    def mean_gap(centre: Centre, tables: list[Array], z: Array) -> Array:
        total = jnp.zeros(())
        for degrees, table in zip(plan.ranges(), tables, strict=True):
            total += jnp.sum(table * groups.terms(centre.pmf, degrees, z, plan.by_degree)).real
        return total

    tables = over_types(expand_gaps, types, ensemble.theta)

    def D(d: Array, m: Array) -> Array:
        q, m = jnp.reshape(1 - 2 * d, plan.types), jnp.broadcast_to(m, (2, plan.types))
        total = over_types(mean_gap, types, tables, inputs.of_two(q, m), in_turn=True)
        is_rounding = jnp.all(d == 0) | (total < 0)
        return (total - jax.lax.stop_gradient(jnp.where(is_rounding, total, 0))).reshape(
            jnp.shape(d)
        )

    return D


def slope_of_F(model: Model, plan: Plan, order: int = 1) -> Array:
    """F'(0), or a higher odd derivative, for a symmetric rule without a field or populations."""
    zero = jnp.zeros(())
    if model.bonds.unit is None or plan.by_degree:
        return _derivative(build_F(model, plan), order)(zero)

    # F is linear in the rule, and sees m only through eta m. Transposing the transform onto the
    # law of the summed inputs frees it of beta and eta, so a whole batch of searches shares it.
    ensemble = describe(model)
    update, total = _at_full_rate(ensemble.update), zero
    pmf = jnp.pad(model.degrees.pmf(), (0, plan.most - ensemble.k_max))
    lattices = plans.basis_maker(ensemble, plan)(model.bonds.unit[None] * ensemble.coupling_scale)
    for degrees, basis in zip(plan.ranges(), lattices, strict=True):
        assert isinstance(basis, bases.FourierLattice)
        law = _sum_law_slope(pmf, degrees, basis, order)
        # Both factors are odd, so the positive sums count twice.
        spin, theta, sums, degree, _ = basis.arguments(Node(update, 0, degrees[-1]))
        means = update.mean(spin, theta, bases.upper_half(sums), degree)
        total += 2 * jnp.sum(bases.upper_half(law) * means)
    return ensemble.update.at_rate(model.bonds.sign_bias() ** order * total, int(order == 1))


def plan_F(model: Model, steps: int = 1, *, lattice: bool = False, merge: bool = False) -> Plan:
    """The plan for F, if applying it `steps` times is within the limits.

    With `merge` it is smaller for populations, but holds only for the present values of the bonds.
    """
    ensemble = describe(model)
    fewest, most = max(ensemble.k_min, 1), max(ensemble.k_max, 1)
    plan = plans.choose(
        model,
        fewest,
        most,
        nodes=1024,
        log_precision=_LOG_PRECISION,
        smoothed=True,
        lattice=lattice,
        merge=merge,
    )
    points, terms = plan.types * plan.size(plan.ranges()[0]), most - fewest + 1
    tables = terms if plan.by_degree else 1
    channels = channel_count(plan.types, plan.atoms, is_blurred(ensemble))
    memory = 16.0 * points * (plan.atoms + 4 * math.sqrt(terms) + 8 * (tables - 1))
    work = max(points * (polynomial_work(terms) + 100 * tables + 4 * (channels - 1)), _LEAST_WORK)
    kept = 32.0 * plan.types  # The bytes for each step's result.
    limits.require_horizon(
        lambda t: limits.Cost(work * t, memory + kept * t), steps, "F(m)", plans.SAMPLED
    )
    return plan


def plan_G(
    model: Model, nodes: int, *, damage: bool = False, merge: bool = False
) -> tuple[Plan, limits.Cost]:
    """The plan for G, or for D, and the cost of one evaluation. `merge` is as for `plan_F`."""
    ensemble = describe(model)
    span = ensemble.k_min, ensemble.k_max
    plan = plans.choose(
        model, *span, nodes=nodes, log_precision=_LOG_PRECISION, lattice=damage, merge=merge
    )
    degrees, windows = plan.ranges()[0], None if damage else _windows(plan)
    terms, size = (len(degrees), plan.size(degrees)) if windows is None else windows[:2]
    passes = plan.types * len(plan.ranges()) * math.ceil(len(degrees) / terms)
    tables = len(plan.distinct(degrees))
    more_waves = plan.types * channel_count(plan.types, plan.atoms, is_blurred(ensemble)) - 1
    work = size**2 / 2 * (passes * (100 * tables + polynomial_work(terms)) + 8 * more_waves)
    arrays = 8 * tables + polynomial_arrays(terms) + 2 * more_waves
    return plan, limits.Cost(work, 8.0 * size**2 * arrays)


def _at_full_rate(update: Update) -> Update:
    return dataclasses.replace(update, rate=None)


def _in_bases(ensemble: Ensemble, plan: Plan, copies: int) -> tuple[Centre, Characteristic]:
    """Each type of node in the plan's bases, and the z of its inputs, which the bases share."""
    couplings = plans.couplings(ensemble, plan)
    types = centres(ensemble, plan, couplings.values)
    waves = types.bases[0]
    assert isinstance(waves, bases.Waves)
    return types, characteristic(ensemble.input_shares, couplings, waves, copies)


def _contract(first: Array, summed: Array, second: Array) -> Array:
    """The sum over both copies' points, of their coefficients times the law of the inputs."""
    first = bases.upper_half(first, doubled=True)
    return jnp.sum(first[..., :, None] * summed * second[..., None, :]).real


def _derivative(function: Callable[[Array], Array], order: int) -> Callable[[Array], Array]:
    if order == 0:
        return function
    return _derivative(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1], order - 1)


def _sum_law_slope(pmf: Array, degrees: range, basis: bases.FourierLattice, order: int) -> Array:
    """A derivative of the probability of each sum of the lattice in the inputs' mean, at zero."""
    angles = bases.upper_half(basis.angles[0])

    def slope_of_mean(values: Array) -> Array:
        weights = bases.upper_half(basis.expand(values), doubled=True)

        def mean(bias: Array) -> Array:
            z = jax.lax.complex(jnp.cos(angles), bias * jnp.sin(angles))
            return jnp.sum(weights * groups.generating(pmf, degrees, z)).real

        return _derivative(mean, order)(jnp.zeros(()))

    # The mean of a function is linear in its values, and its gradient in them is the law.
    return jax.grad(slope_of_mean)(jnp.zeros(len(basis.counts)))


class _Windows(NamedTuple):
    """G for large degrees and ±J bonds, on a lattice that is far smaller than the range of sums.

    A sum of k inputs stays within 9 sqrt(k) of its mean (Hoeffding, 1e-17), so a periodic window
    of that width around the mean replaces the full range. `terms` degrees of one parity share a
    window of `points` points, and `most` is the largest degree.
    """

    terms: int
    points: int
    most: int

    def total(
        self,
        update: Update,
        pmf: Float[Array, " k"],
        degrees: range,
        basis: bases.Basis,
        z: Complex[Array, "x y"],
        theta: Float[Array, "2"],
        drift: Float[Array, "2"],
    ) -> Array:
        """The part of G from these degrees, where one input has the mean sign `drift`."""
        assert isinstance(basis, bases.Lattice)
        shares, period = pmf[degrees.start :: 2], 2 * self.points
        shares = jnp.pad(shares, (0, -shares.size % self.terms)).reshape(-1, self.terms)

        def coefficients(copy: int, degree: Array) -> Array:
            middle = degree.astype(float) * jax.lax.stop_gradient(drift[copy])
            counts = basis.counts + period * jnp.round((middle - basis.counts) / period)
            moved = eqx.tree_at(lambda lattice: lattice.counts, basis, counts)
            return moved.mean_spin(Node(update, theta[copy], self.most))

        @jax.checkpoint
        def in_window(window: tuple[Array, Array]) -> Array:
            fewest, own_shares = window
            summed = power(z, fewest, self.most) * polynomial(own_shares, z * z)
            middle = fewest + self.terms - 1
            return _contract(coefficients(0, middle), summed, coefficients(1, middle))

        starts = degrees.start + 2 * self.terms * np.arange(len(shares))
        return jax.lax.map(in_window, (starts, shares)).sum()


def _windows(plan: Plan) -> _Windows | None:
    if plan.kind != "fourier" or plan.most <= _WIDEST_WITHOUT_WINDOWS or plan.by_degree:
        return None
    # More degrees in a window widen it. A third more than Hoeffding's width is about the cheapest.
    terms = min(len(plan.ranges()[0]), math.ceil(3 * math.sqrt(plan.most)))
    points = math.ceil(9 * math.sqrt(plan.most)) + terms + 2
    return _Windows(terms, points | 1, plan.most)
