"""One step at epsilon = 0: the paper's F and G (section 4.2), and the damage map D.

The mean over k independent inputs is z^k in a basis of waves, where z is the characteristic
function of one input. So each map is a polynomial in z, summed over the points of the basis.
"""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks, limits
from jaxsparse.model import Model
from jaxsparse.model.model import (
    checked,
    constant_field,
    is_asymmetric,
    lone_degree,
    with_spare_degrees,
)
from jaxsparse.model.update import update_of
from jaxsparse.theory.star import bases, groups
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.bases import Node
from jaxsparse.theory.star.plan import Plan
from jaxsparse.theory.star.polynomials import polynomial, polynomial_work, power

_LOG_PRECISION = 26.0
_WIDEST_WITHOUT_WINDOWS = 400


def refusal(model: Model, *, pairs: bool = False) -> str | None:
    """Why F, or with `pairs` also G and D, do not hold for this model's update, if they do not."""
    if update_of(model if pairs else model.replace(rate=1)).uses_own_spin:
        causes = "a rate below 1, a self-coupling" if pairs else "a self-coupling"
        return f"the one-step maps do not close with {causes} or a rule that uses its own spin"
    return plans.refusal(model)


def checked_model(model: Any, caller: str, *, pairs: bool = False, lattice: bool = False) -> Model:
    """The model of a public function that holds only at epsilon = 0, in a constant field."""
    model = checked(model)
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


def build_F(model: Model, plan: Plan) -> Callable[..., Array]:
    """F as a function of the scalar m, and of a theta other than the model's (section 4.2):

        F(m) = sum_k p(k) < tanh(beta (theta + (1 / c) sum_{l <= k} J_l sigma_l)) >

    with independent spins sigma_l of mean m. Another rule puts its own mean in place of tanh, and
    a rate r makes it (1 - r) m + r F(m).
    """
    pmf, parts = _padded_pmf(model, plan), _wave_bases(model, plan)
    angles = bases.upper_half(parts[0][1].angles)
    bond = _bond_average(model, angles, jnp.zeros_like(angles[:, :1]))[:, 0]
    update = update_of(model.replace(rate=1))

    def tanh_coefficients(theta: Any) -> tuple[Array, list[Array]]:
        """The mean of the next spin without inputs, and its expansion in each basis."""
        expansions = []
        for inputs, basis in parts:
            means = basis.mean_spin(Node(update, theta, _degrees(model, plan, inputs)))
            means = bases.upper_half(means, doubled=True)
            # With up-down symmetry the real parts are rounding noise, which would break it.
            noise = jnp.where(update.favours_no_sign(theta), means.real, 0)
            expansions.append(means - jax.lax.stop_gradient(bases.as_complex(noise)))
        isolated = model.degrees.k_min == 0
        return update.mean(0, theta, 0, lone_degree(model)) if isolated else jnp.zeros(
            ()
        ), expansions

    constant = None if model.theta.ndim else tanh_coefficients(model.theta)

    def F(m: Array, theta: Array | None = None) -> Array:
        lone, expansions = constant if constant and theta is None else tanh_coefficients(theta)
        z, total = jax.lax.complex(bond.real, m * bond.imag), pmf[0] * lone
        for (inputs, _), means in zip(parts, expansions, strict=True):
            summed = groups.terms(pmf, inputs, z, plan.by_degree)
            total += jnp.sum(means.real * summed.real - means.imag * summed.imag)
        return within_unit(update_of(model).at_rate(total, m))

    return F


def build_G(model: Model, plan: Plan) -> Callable[[Array, Array, Array], Array]:
    """G as a function of q and of the pairs (m, m') and (theta, theta') (section 4.2):

        G(q) = sum_k p(k) < tanh(beta h(sigma)) tanh(beta h'(sigma')) >

    with the same bonds in both fields, and independent pairs (sigma_l, sigma'_l) of means m and m'
    and overlap q. For one system at two times, it gives C(t + 1, t' + 1) (section 4.1).
    """
    pmf, update, windows = model.degrees.pmf(), update_of(model), _windows(plan)
    if windows:
        coupling = plans.distinct_couplings(model, plan)[0][0]
        parts = [(k, bases.unit_lattice(coupling, windows[1], k[0])) for k in plan.ranges()]
    else:
        parts = _wave_bases(model, plan)
    one_pair = _pair_characteristic(model, parts[0][1].angles)

    def G(q: Array, m: Array, theta: Array) -> Array:
        z, total = one_pair(q, m), jnp.zeros(())
        for inputs, basis in parts:
            if windows:
                total += _in_windows(model, plan, inputs, basis, z, m, theta)
            else:
                means = basis.mean_spin(
                    Node(update, theta[:, None], _degrees(model, plan, inputs)[None, :])
                )
                total += _contract(means[0], groups.terms(pmf, inputs, z, plan.by_degree), means[1])
        return within_unit(total)

    return G


def build_D(model: Model, plan: Plan) -> Callable[[Array, Array], Array]:
    """The damage map, as a function of the scalars d and m:

        D(d) = sum_k p(k) < | w(h(sigma)) - w(h(sigma')) | >

    where w is the probability of +1, and the pairs (sigma_l, sigma'_l) have the mean m and differ
    with probability d. The two copies compare w with one uniform number.
    """
    pmf, update, parts = model.degrees.pmf(), update_of(model), _wave_bases(model, plan)
    one_pair = _pair_characteristic(model, parts[0][1].angles)

    def coefficients(inputs: range, basis: bases.Lattice) -> Array:
        node = Node(update, model.theta, _degrees(model, plan, inputs))
        w = update.probability(1, *basis.arguments(node))
        gaps = w[:, :, None] - w[:, None, :]
        first = basis.expand(gaps * jax.lax.stop_gradient(jnp.sign(gaps)))
        return basis.expand(bases.upper_half(first, doubled=True).swapaxes(1, 2))

    tables = [(inputs, coefficients(inputs, basis)) for inputs, basis in parts]

    def D(d: Array, m: Array) -> Array:
        z = one_pair(1 - 2 * d, jnp.full(2, m))
        sums = (table * groups.terms(pmf, inputs, z, plan.by_degree) for inputs, table in tables)
        total = jnp.stack([x.real.sum() for x in sums]).sum()
        return total - jax.lax.stop_gradient(jnp.where((d == 0) | (total < 0), total, 0))

    return D


def slope_of_F(model: Model, plan: Plan) -> Array:
    """F'(0), for a symmetric rule without a field."""
    zero = jnp.zeros(())
    if model.bonds.unit is None or plan.by_degree:
        F = build_F(model, plan)
        return jax.jvp(F, (zero,), (zero + 1,))[1]

    # F is linear in the rule, and sees m only through eta m. Transposing the transform onto the
    # law of the summed inputs frees it of beta and eta, so a whole batch of searches shares it.
    pmf, update, total = _padded_pmf(model, plan), update_of(model.replace(rate=1)), zero
    for inputs, basis in _wave_bases(model, plan):
        law = _sum_law_slope(pmf, inputs, basis)
        # Both factors are odd, so the positive sums count twice.
        spin, theta, sums, degree, _ = basis.arguments(Node(update, 0, inputs[-1]))
        means = update.mean(spin, theta, bases.upper_half(sums), degree)
        total += 2 * jnp.sum(bases.upper_half(law) * means)
    return update_of(model).at_rate(model.bonds.sign_bias() * total, 1)


def within_unit(x: Array) -> Array:
    """Undo rounding past ±1, leaving derivatives alone."""
    return x + jax.lax.stop_gradient(jnp.clip(x, -1, 1) - x)


def plan_F(model: Model, steps: int = 1, *, lattice: bool = False) -> Plan:
    """The plan for F, if applying it `steps` times is within the limits."""
    fewest, most = max(model.degrees.k_min, 1), max(model.degrees.k_max, 1)
    plan = plans.choose(
        model,
        fewest,
        most,
        nodes=1024,
        log_precision=_LOG_PRECISION,
        smoothed=True,
        lattice=lattice,
    )
    points, terms = plan.size(plan.ranges()[0]), most - fewest + 1
    tables = terms if plan.by_degree else 1
    memory = 16.0 * points * (plan.atoms + 4 * math.sqrt(terms) + 8 * (tables - 1))
    work = max(points * (polynomial_work(terms) + 100 * tables), 1e4)
    limits.require_horizon(
        lambda t: limits.Cost(work * t, memory + 32.0 * t), steps, "F(m)", plans.SAMPLED
    )
    return plan


def plan_G(model: Model, nodes: int, *, damage: bool = False) -> tuple[Plan, limits.Cost]:
    """The plan for G, or for D, and the cost of one evaluation."""
    span = model.degrees.k_min, model.degrees.k_max
    plan = plans.choose(model, *span, nodes=nodes, log_precision=_LOG_PRECISION, lattice=damage)
    inputs = plan.ranges()[0]
    terms, size = (None if damage else _windows(plan)) or (len(inputs), plan.size(inputs))
    passes = len(plan.ranges()) * math.ceil(len(inputs) / terms)
    tables = len(plan.distinct(inputs))
    work = passes * size**2 / 2 * (100 * tables + polynomial_work(terms))
    arrays = 8 * tables + 4 * math.sqrt(terms) * (terms > 32)
    return plan, limits.Cost(work, 8.0 * size**2 * arrays)


def _wave_bases(model: Model, plan: Plan) -> list[tuple[range, Any]]:
    return [(inputs, plans.basis(model, plan, inputs)) for inputs in plan.ranges()]


def _degrees(model: Model, plan: Plan, inputs: range) -> Array:
    return jnp.maximum(jnp.asarray(plan.distinct(inputs)), lone_degree(model))


def _padded_pmf(model: Model, plan: Plan) -> Float[Array, " k"]:
    pmf = model.degrees.pmf()
    return jnp.pad(pmf, (0, plan.most + 1 - pmf.size))


def _bond_average(model: Model, x: Float[Array, "bond i"], y: Float[Array, "bond j"]) -> Array:
    """The mean over the bond law of exp(i (x + y)), for angles that are odd in the bond."""
    bonds = model.bonds
    if bonds.unit is not None:
        angle = x[0, :, None] + y[0, None, :]
        return jax.lax.complex(jnp.cos(angle), bonds.sign_bias() * jnp.sin(angle))
    if bonds.blur is not None:  # There is one row of angles, for a bond of 1.
        return bonds.characteristic(x[0, :, None] + y[0, None, :])
    first, second = (jnp.exp(1j * bases.as_complex(angles)) for angles in (x, y))
    weighted = bases.as_complex(bonds.atoms()[1])[:, None] * first
    return jnp.matmul(weighted.T, second, precision="highest")


def _pair_characteristic(model: Model, angles: Array) -> Callable[[Array, Array], Array]:
    """z for one input of two copies, given their overlap and their two means."""
    same = _bond_average(model, bases.upper_half(angles), angles)
    opposite = same[:, ::-1]
    return lambda q, m: jax.lax.complex(
        (1 + q) / 2 * same.real + (1 - q) / 2 * opposite.real,
        (m[0] + m[1]) / 2 * same.imag + (m[0] - m[1]) / 2 * opposite.imag,
    )


def _contract(first: Array, summed: Array, second: Array) -> Array:
    first = bases.upper_half(first, doubled=True)
    return jnp.sum(first[..., :, None] * summed * second[..., None, :]).real


def _sum_law_slope(pmf: Array, inputs: range, basis: bases.FourierLattice) -> Array:
    """How the probability of each sum of the lattice changes with the inputs' mean, at zero."""
    angles = bases.upper_half(basis.angles[0])

    def mean(bias: Array, values: Array) -> Array:
        z = jax.lax.complex(jnp.cos(angles), bias * jnp.sin(angles))
        weights = bases.upper_half(basis.expand(values), doubled=True)
        return jnp.sum(weights * groups.generating(pmf, inputs, z)).real

    return jax.grad(jax.grad(mean), argnums=1)(jnp.zeros(()), jnp.zeros(len(basis.counts)))


def _windows(plan: Plan) -> tuple[int, int] | None:
    """For large ±J degrees: how many of one parity share a window, and the window's size.

    A sum of k inputs stays within 9 sqrt(k) of its mean (Hoeffding, 1e-17), so a periodic window
    of that width around the mean replaces the full range.
    """
    if plan.kind != "fourier" or plan.most <= _WIDEST_WITHOUT_WINDOWS or plan.by_degree:
        return None
    terms = min(len(plan.ranges()[0]), math.ceil(3 * math.sqrt(plan.most)))
    return terms, (math.ceil(9 * math.sqrt(plan.most)) + terms + 2) | 1


def _in_windows(
    model: Model, plan: Plan, inputs: range, basis: Any, z: Array, m: Array, theta: Array
) -> Array:
    """The part of G from the degrees `inputs`, summed window by window."""
    terms, size = _windows(plan) or (0, 0)
    shares = model.degrees.pmf()[inputs.start :: 2]
    shares = jnp.pad(shares, (0, -shares.size % terms)).reshape(-1, terms)
    drift = jax.lax.stop_gradient(model.bonds.sign_bias() * m)

    def means(time: int, middle: Array) -> Array:
        periods = jnp.round((middle.astype(float) * drift[time] - basis.counts) / (2 * size))
        moved = eqx.tree_at(lambda b: b.counts, basis, basis.counts + 2 * size * periods)
        return moved.mean_spin(Node(update_of(model), theta[time], plan.most))

    @jax.checkpoint
    def window(arguments: tuple[Array, Array]) -> Array:
        fewest, coefficients = arguments
        summed = power(z, fewest, plan.most) * polynomial(coefficients, z * z)
        return _contract(means(0, fewest + terms - 1), summed, means(1, fewest + terms - 1))

    return jax.lax.map(window, (inputs.start + 2 * terms * np.arange(len(shares)), shares)).sum()
