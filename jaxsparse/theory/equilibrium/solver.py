"""The solution of the cavity equations, with its error, its stability and its rivals."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks, limits, roots
from jaxsparse.model import Model
from jaxsparse.model.model import coupling_scale, favours_no_sign, is_valid, stays_unmagnetized
from jaxsparse.model.rules import reduced_field
from jaxsparse.theory.equilibrium import derivatives, links
from jaxsparse.theory.equilibrium.grid import (
    LARGEST_BATCH,
    SPARE_NODES,
    CavityMap,
    input_laws,
    largest_beta,
    largest_coupling,
)
from jaxsparse.theory.equilibrium.iteration import iterate
from jaxsparse.theory.one_type import bond_law, degree_law
from jaxsparse.theory.star.polynomials import polynomial_work

TOLERANCE = 1e-3
"""The default bound on the grid's error in the magnetization and the overlap."""


class Equilibrium(NamedTuple):
    """A solution of period 1 or 2. It has no derivatives: see `moments`."""

    biases: Float[Array, "2 node"]
    """At odd times, on the fine and on the coarse grid."""
    moments: Float[Array, "2 2"]
    """The magnetization and the overlap, at even and then at odd times."""
    error: Float[Array, ""]
    converged: Bool[Array, ""]
    found: Bool[Array, ""]
    growth: Float[Array, ""]
    """The spectral radius of two steps of the map."""
    replica_growth: Float[Array, "2"]
    """The same for the mean square difference of two replicas' fields, on each grid."""
    unmagnetized: Bool[Array, ""]
    """Whether there is neither field nor magnetization, so that `replica_growth` is exact."""
    too_cold: Bool[Array, ""]
    """Whether the grid has lowered beta, and some spins feel that."""
    open_choice: Bool[Array, ""]
    """Whether the dynamics might take m0 to another state."""


def checked_resolution(model: Model, resolution: int | None) -> int:
    """The cells per largest coupling. Many inputs mean weak couplings, which need fewer."""
    degrees = degree_law(model)
    if resolution is None:
        resolution = 64 if degrees.k_max <= 128 else 32 if degrees.k_max <= 1024 else 16
    resolution = checks.integer("resolution", resolution, 8)
    if resolution % 2:
        raise ValueError(f"resolution must be even, got {resolution}")
    fields, terms = 2.0 * resolution * max(degrees.k_max, 1), degrees.k_max - degrees.k_min + 1
    step = fields * (200 + polynomial_work(terms) / 2) + 8.0 * resolution**2
    batch = min(2 * resolution * fields, LARGEST_BATCH)
    memory = 8 * fields * (40 + 4 * math.sqrt(terms)) + 48 * batch + 1000.0 * resolution**2
    limits.require(
        limits.Cost(1000 * step + 100.0 * resolution**3, memory),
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


def with_sign_chosen(model: Model) -> Model:
    """The model, started from m0 = 1 if neither its field nor its m0 favours a sign."""
    return model.replace(m0=jnp.where(stays_unmagnetized(model), 1, model.m0))


@jax.jit(static_argnames=("resolution", "rivals"))
def solve(
    model: Model, resolution: int, tolerance: ArrayLike, max_steps: ArrayLike, rivals: bool = True
) -> Equilibrium:
    """The state that the cavity iteration reaches from m0. `rivals` also tries other starts."""
    model = jax.lax.stop_gradient(model)
    symmetric, unbiased = stays_unmagnetized(model), favours_no_sign(model)
    mean_growth, variance_growth = links.paramagnet_growth(model)
    # The grid cannot follow a law narrower than a cell into a stable paramagnet.
    attracts = unbiased & (symmetric | (abs(mean_growth) <= 1)) & (variance_growth <= 1)
    alone = symmetric | (links.branching(model) * variance_growth <= 1)
    capture = jnp.where(attracts, jnp.where(alone, jnp.inf, 1.0), 0.0)
    m0, doubts = _starts(model, mean_growth)

    # One compiled body runs from m0, then on the coarse grid from there, then from the rivals.
    def run(first: Array, task: tuple[Array, Array]) -> tuple[Array, Any]:
        index, m = task
        cavity = CavityMap(model, resolution, coarse=index == 1, laws=laws)
        start = jnp.where((index == 0) | ((index > 1) & (m != m0)), cavity.start(m), first)
        goal = jnp.where(index > 1, first, jnp.inf)
        limit = iterate(cavity, start, goal, symmetric, capture, jnp.asarray(max_steps, int))
        return jnp.where(index == 0, limit.biases, first), limit

    starts = jnp.stack([m0, m0, *doubts][: 4 if rivals else 2])
    laws, size = input_laws(model), 2 * (resolution + SPARE_NODES) + 1
    runs = jax.lax.scan(run, jnp.zeros(size), (jnp.arange(starts.size), starts))[1]

    fine, coarse = runs.moments[:2]
    cold, unsaturated = model.beta > largest_beta(model, resolution), abs(fine[:, 2]).max()
    change = abs(fine - coarse)[:, :2].max()
    # A lowered beta leaves an error like 1 / beta, and hides weak fields altogether.
    error = jnp.where(
        cold, jnp.maximum(2 * change, unsaturated * _hidden(model, resolution)), change
    )

    # The grid's rates would shift the transitions out of the paramagnet. A spin glass in zero field
    # always breaks replica symmetry, but near its onset by less than the grid's error.
    paramagnet = attracts & (runs.biases[0, size // 2] == 1)
    glass = unbiased & (variance_growth > 1) & (abs(fine[:, 0]).max() < margin() ** 0.5)
    converged, bounded = runs.reached[:2].all(), jnp.clip(fine[:, :2], jnp.array([[-1.0, 0.0]]), 1)
    return Equilibrium(
        runs.biases[:2],
        jnp.where(paramagnet | (symmetric & jnp.array([[True, False]])), 0, bounded),
        error,
        converged,
        is_valid(model) & converged & (error <= tolerance),
        jnp.where(paramagnet, mean_growth**2, runs.growth[0, 0]),
        jnp.where(paramagnet | glass | symmetric, variance_growth**2, runs.growth[:2, 1]),
        paramagnet | glass | symmetric,
        cold & (unsaturated > 16 * checks.rounding_unit()),
        ~runs.reached[2:].all(),
    )


def _starts(model: Model, mean_growth: Array) -> tuple[Array, tuple[Array, Array]]:
    """The start, and two others that must lead to its state if the dynamics is sure to as well.

    The basins of the iteration are not those of the dynamics, so only symmetry and order can be
    trusted: a start keeps its sign unless the field opposes it, and an extreme start stays extreme.
    """
    # With negative bonds the field's first push, at an odd time, returns with the other sign.
    push = jnp.sign(model.theta) * jnp.where(mean_growth < 0, -1, 1)
    side = jnp.where(model.m0 == 0, push, jnp.sign(model.m0))
    opposed, least = side * push < 0, checks.rounding_unit() ** 0.25
    m0 = jnp.where(opposed, model.m0, side * jnp.maximum(abs(model.m0), least))
    weak = jnp.where(opposed, -side, side * jnp.maximum(abs(m0) / 16, least))
    return m0, (side, jnp.where(abs(m0) == 1, m0, weak))


def _hidden(model: Model, resolution: int) -> Array:
    """How far a lowered beta moves the mean of a spin whose inputs and field nearly cancel."""
    bonds, scale, unit = bond_law(model), coupling_scale(model), largest_coupling(model)
    sizes = abs(bonds.atoms()[0]) * scale
    least = jnp.where(sizes > 0, sizes, unit).min()
    multiples = jnp.concatenate([sizes, jnp.stack([abs(model.theta), least / 2])]) / least
    offsets = abs(multiples - jnp.round(multiples))
    gaps = abs(offsets[:, None] - offsets[None, :]) * least
    gap = jnp.where(gaps > 16 * checks.rounding_unit() * unit, gaps, least).min()
    weak = jnp.array([gap, model.theta, 0.0 if bonds.blur is None else bonds.blur * scale])
    lowered = jnp.tanh(largest_beta(model, resolution) * weak)
    return abs(jnp.tanh(reduced_field(model.beta, weak)) - lowered).max()


def followed(
    model: Model, biases: Array, coarse: Array, order: int, resolution: int
) -> tuple[CavityMap, Float[Array, "2 3 field"]]:
    """One grid's map, and the `sums` of its solution with derivatives up to `order`."""
    cavity = CavityMap(model, resolution, coarse=coarse)
    fixed = jax.lax.stop_gradient(cavity)
    jacobian = fixed.linearised(fixed.sums(fixed.steps(biases, 2)))[0]
    inverse = jnp.linalg.inv(jnp.eye(biases.size) - jacobian)

    # Each Newton step with the solution's own Jacobian makes one more order exact.
    def newton(odd: Array, _: None) -> tuple[Array, Array]:
        cycle = cavity.steps(odd, 2)
        miss = cycle[1] - odd
        shift = jnp.matmul(miss - jax.lax.stop_gradient(miss), inverse, precision="highest")
        return odd + shift, cycle

    return cavity, cavity.sums(jax.lax.scan(newton, biases, length=order + 1)[1][-1])


def moments(
    model: Model, state: Equilibrium, resolution: int, tolerance: ArrayLike
) -> Float[Array, "2 2"]:
    """`state.moments`, with derivatives. Pass results through `roots.nan_unless_found`."""
    return derivatives.compared(
        state.moments,
        roots.detach_unless(model, state.found),
        functools.partial(_observe, resolution=resolution),
        state.biases,
        derivatives.units_of(model, state.too_cold),
        derivatives.tightened(tolerance, state.too_cold),
    )


def _observe(model: Model, biases: Array, coarse: Array, order: int, resolution: int) -> Array:
    cavity, sums = followed(model, biases, coarse, order, resolution)
    return cavity.moments(sums)[:, :2]
