"""The fixed point of the cavity map, with its error and its stability."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks, limits, roots
from jaxsparse.model import Model
from jaxsparse.model.model import favours_no_sign, is_valid, stays_unmagnetized
from jaxsparse.model.update import update_of
from jaxsparse.theory.equilibrium import links
from jaxsparse.theory.equilibrium.grid import CavityMap
from jaxsparse.theory.star.polynomials import polynomial_work

TOLERANCE = 1e-3
"""The default bound on the grid's error in the magnetization and the overlap."""


class Equilibrium(NamedTuple):
    """A solution of period 1 or 2. Axes of length 2 list even times, then odd times."""

    biases: Float[Array, "2 node"]
    magnetization: Float[Array, "2"]
    overlap: Float[Array, "2"]
    error: Float[Array, ""]
    converged: Bool[Array, ""]
    found: Bool[Array, ""]
    growth: Float[Array, ""]
    """The spectral radius of two steps of the map."""
    variance_growth: Float[Array, ""]
    """The same for the mean square difference of two replicas' fields."""


def checked_resolution(model: Model, resolution: int | None) -> int:
    """The cells per largest coupling. Many inputs mean weak couplings, which need fewer."""
    degrees = model.degrees
    if resolution is None:
        resolution = 64 if degrees.k_max <= 128 else 32 if degrees.k_max <= 1024 else 16
    resolution = checks.integer("resolution", resolution, 8)
    if resolution % 2:
        raise ValueError(f"resolution must be even, got {resolution}")
    fields, terms = 2.0 * resolution * max(degrees.k_max, 1), degrees.k_max - degrees.k_min + 1
    step = fields * (200 + polynomial_work(terms) / 2) + 8.0 * resolution**2
    memory = 8 * fields * (40 + 4 * terms**0.5) + 1000.0 * resolution**2
    limits.require(
        limits.Cost(1000 * step, memory),
        f"The cavity equation with resolution={resolution} and degrees up to {degrees.k_max}",
        "Lower the resolution or the largest degree, or use simulate.",
    )
    return resolution


def checked_tolerance(tolerance: Any) -> Array:
    """A bound on the grid's error."""
    return checks.real("tolerance", tolerance, checks.Domain(0, infinite=True))


def margin() -> float:
    """How far past 1 an eigenvalue must be to count as an instability."""
    return checks.rounding_unit() ** 0.5


def solve(model: Model, resolution: int, tolerance: ArrayLike, max_steps: ArrayLike) -> Equilibrium:
    """The state reached from independent spins of mean m0.

    Derivatives stop at a failure; pass the results through `roots.nan_unless_found`.
    """
    fixed = jax.lax.stop_gradient(model)
    symmetric = stays_unmagnetized(fixed)
    noise = max(1e-13, checks.rounding_unit() * (8 + model.degrees.k_max / 2))

    mean_growth, variance_growth = links.paramagnet_growth(fixed)
    paramagnetic = favours_no_sign(fixed) & (abs(mean_growth) < 1) & (variance_growth < 1)

    def lowest_moments(biases: Array) -> Array:
        nodes = jnp.linspace(-1, 1, biases.size)
        return jnp.stack([jnp.sum(biases * nodes), jnp.sum(biases * nodes**2)])

    def on_grid(coarse: Array) -> tuple[Array, Array, Array]:
        cavity = CavityMap(fixed, resolution, coarse=coarse)

        def two_steps(biases: Array) -> Array:
            biases = cavity.steps(biases, 2)
            # The grid cannot follow a law narrower than a cell into a stable paramagnet.
            captured = paramagnetic & (abs(lowest_moments(biases)[1]) < resolution**-2)
            biases = jnp.where(captured, jnp.arange(biases.size) == resolution, biases)
            # Rounding must not choose a sign that the model does not.
            return jnp.where(symmetric, (biases + biases[::-1]) / 2, biases)

        start = (cavity.frozen[0] * (1 - fixed.m0) + cavity.frozen[1] * (1 + fixed.m0)) / 2
        odd, converged = roots.fixed_point(
            two_steps,
            start,
            tolerance=noise,
            max_steps=jnp.asarray(max_steps) // 2,
            watch=lowest_moments,
        )
        return odd, converged, _cycle(cavity, odd)[1]

    states, settled, estimates = jax.lax.map(on_grid, jnp.array([True, False]))
    cavity = CavityMap(fixed, resolution)
    error = _error(cavity, abs(estimates[0] - estimates[1]).max())
    growth, decided = _growth_rates(cavity, states[1])
    # In the paramagnet the exact rates are known, and the grid's would shift the transition.
    exact_rates = jnp.stack([mean_growth, variance_growth]) ** 2
    growth = jnp.where(paramagnetic & (states[1, resolution] == 1), exact_rates, growth)
    # A spin glass in zero field always breaks replica symmetry, but near its onset only to second
    # order, which is less than the grid's error.
    unmagnetized = favours_no_sign(fixed) & (abs(estimates[1, :, 0]).max() < margin())
    growth = growth.at[1].max(jnp.where(unmagnetized & (variance_growth > 1), exact_rates[1], 0))
    converged = settled.all() & decided.all()
    found = is_valid(model) & converged & (error <= tolerance)

    def residual(odd: Array, model: Model) -> Array:
        return CavityMap(model, resolution).steps(odd, 2) - odd

    model = roots.detach_unless(model, found)
    odd = roots.implicit(residual, states[1], model)
    biases, moments = _cycle(CavityMap(model, resolution), odd)
    magnetization = moments[:, 0] - jax.lax.stop_gradient(jnp.where(symmetric, moments[:, 0], 0))
    return Equilibrium(biases, magnetization, moments[:, 1], error, converged, found, *growth)


def _cycle(cavity: CavityMap, odd: Array) -> tuple[Array, Array]:
    biases = jnp.stack([cavity.step(odd), odd])
    return biases, jax.vmap(cavity.moments)(biases)


def _error(cavity: CavityMap, change: Array) -> Array:
    """An estimate of the grid's error, given the change from a grid half as fine."""
    model = cavity.model
    couplings, weights = links.bond_nodes(model, model.beta)

    def unsaturated(x: Array) -> Array:
        return abs(update_of(model).mean(0, 0, x, 0) - jnp.tanh(cavity.beta * x))

    # A lowered beta leaves an error like 1 / beta, and hides a weak field or coupling altogether.
    hidden = jnp.maximum(unsaturated(model.theta), jnp.sum(weights * unsaturated(couplings)))
    return jnp.where(cavity.beta < model.beta, jnp.maximum(2 * change, hidden), change)


def _growth_rates(cavity: CavityMap, odd: Array) -> tuple[Array, Array]:
    """How two steps amplify a change of the law, and a difference between two replicas.

    Both are carried along a path of the graph whose other inputs are in equilibrium, so they
    differ only in the weight of a link. A difference is amplified according to the field that it
    sits on, which is why the paramagnet's criterion does not hold in an ordered state.
    """
    cycle = jnp.stack([odd, cavity.step(odd)])

    def leading(arguments: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        transfer, start, normalized = arguments

        def one_step(change: Array, biases: tuple[Array, Array]) -> tuple[Array, None]:
            passed = cavity.pass_on(jax.jvp(cavity.cavity, biases[:1], (change,))[1], transfer)
            return passed - normalized * passed.sum() * biases[1], None

        return roots.spectral_radius(
            lambda change: jax.lax.scan(one_step, change, (cycle, cycle[::-1]))[0],
            start,
            tolerance=margin(),
        )

    transfers = jnp.stack([cavity.transfer, cavity.variance_transfer])
    starts = jnp.stack([2 * jnp.roll(odd, 1) - odd - jnp.roll(odd, -1), odd])
    return jax.lax.map(leading, (transfers, starts, jnp.array([1.0, 0.0])))
