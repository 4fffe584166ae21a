"""The solution of the cavity equations, with its error, its stability and its rivals.

The iteration runs on a fine grid and on a coarse one, and their difference is the error. Further
runs from other starts show whether the choice of state is open. Nothing in `solve` has derivatives:
`moments` adds them afterwards, from the equations that the solution obeys.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks, limits, roots
from jaxsparse.model import Model
from jaxsparse.model.checking import is_valid
from jaxsparse.model.rules import reduced_field
from jaxsparse.model.traits import coupling_scale, favours_no_sign, stays_unmagnetized
from jaxsparse.theory.equilibrium import derivatives, links
from jaxsparse.theory.equilibrium.grid import (
    LARGEST_BATCH,
    SPARE_NODES,
    CavityMap,
    input_laws,
    largest_beta,
    largest_coupling,
)
from jaxsparse.theory.equilibrium.iteration import Guidance, Limit, iterate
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
    k_max = degree_law(model).k_max
    if resolution is None:
        resolution = 64 if k_max <= 128 else 32 if k_max <= 1024 else 16
    resolution = checks.integer("resolution", resolution, 8)
    if resolution % 2:
        raise ValueError(f"resolution must be even, got {resolution}")
    limits.require(
        _cost(model, resolution),
        f"The cavity equation with resolution={resolution} and degrees up to {k_max}",
        "Lower the resolution or the largest degree, or use simulate.",
    )
    return resolution


def _cost(model: Model, resolution: int) -> limits.Cost:
    """Of a typical solve: a thousand steps, and some squarings of the linearised map."""
    degrees = degree_law(model)
    fields = 2.0 * resolution * max(degrees.k_max, 1)
    terms = degrees.k_max - degrees.k_min + 1
    step = fields * (200 + polynomial_work(terms) / 2) + 8.0 * resolution**2
    squarings = 100.0 * resolution**3

    transforms = 8 * fields * (40 + 4 * math.sqrt(terms))
    linearisation = 48 * min(2 * resolution * fields, LARGEST_BATCH) + 1000.0 * resolution**2
    return limits.Cost(work=1000 * step + squarings, memory=transforms + linearisation)


def checked_tolerance(tolerance: ArrayLike) -> Array:
    """A bound on the grid's error."""
    return checks.real("tolerance", tolerance, checks.Domain(0, infinite=True))


def margin() -> float:
    """How far past 1 an eigenvalue must be to count as an instability."""
    return checks.rounding_unit() ** 0.5


def with_sign_chosen(model: Model) -> Model:
    """The model, started from m0 = 1 if neither its field nor its m0 favours a sign."""
    return model.replace(m0=jnp.where(stays_unmagnetized(model), 1, model.m0))


class _Paramagnet(NamedTuple):
    """What is known exactly of the state without fields.

    The grid's own rates would shift the transitions out of it, and the grid cannot follow a law
    narrower than a cell into it.
    """

    mean_growth: Float[Array, ""]
    variance_growth: Float[Array, ""]
    attracts: Bool[Array, ""]
    """Whether it exists, and is stable against all that the start can excite."""
    capture: Float[Array, ""]
    """See `Guidance.capture`."""

    @classmethod
    def of(cls, model: Model) -> "_Paramagnet":
        mean_growth, variance_growth = links.paramagnet_growth(model)
        symmetric = stays_unmagnetized(model)
        mean_decays = symmetric | (abs(mean_growth) <= 1)
        attracts = favours_no_sign(model) & mean_decays & (variance_growth <= 1)
        # B^2 <tanh^2> <= 1 makes the map a contraction, which leaves room for no other state.
        only_state = symmetric | (links.branching(model) * variance_growth <= 1)
        capture = jnp.where(attracts, jnp.where(only_state, jnp.inf, 1.0), 0.0)
        return cls(mean_growth, variance_growth, attracts, capture)


_FINE, _COARSE, _RIVALS = 0, 1, slice(2, None)
"""The runs of a solve, in order."""


@jax.jit(static_argnames=("resolution", "rivals"))
def solve(
    model: Model, resolution: int, tolerance: ArrayLike, max_steps: ArrayLike, rivals: bool = True
) -> Equilibrium:
    """The state that the cavity iteration reaches from m0.

    With `rivals` it also tries other starts. Without, as in a search for a transition, it finds
    `replica_growth` on the coarse grid in its own right.
    """
    model = jax.lax.stop_gradient(model)
    known = _Paramagnet.of(model)
    runs = _runs(model, known, resolution, jnp.asarray(max_steps, int), rivals)
    # `unsaturated` is the mean of 1 - tanh^2 from spins with inputs: those a lowered beta affects.
    moments, unsaturated = runs.moments[_FINE, :, :2], abs(runs.moments[_FINE, :, 2]).max()

    change = abs(moments - runs.moments[_COARSE, :, :2]).max()
    lowered = model.beta > largest_beta(model, resolution)
    # A lowered beta leaves an error like 1 / beta, of which the two grids differ by half. It hides
    # weak fields altogether.
    lowered_error = jnp.maximum(2 * change, unsaturated * _hidden(model, resolution))
    error = jnp.where(lowered, lowered_error, change)
    converged = runs.reached[_FINE] & runs.reached[_COARSE]

    all_mass_at_zero = runs.biases[_FINE, runs.biases.shape[1] // 2] == 1
    paramagnet = known.attracts & all_mass_at_zero
    # A spin glass in zero field always breaks replica symmetry, but near its onset by less than
    # the grid's error.
    no_magnetization = abs(moments[:, 0]).max() < margin() ** 0.5
    glass = favours_no_sign(model) & (known.variance_growth > 1) & no_magnetization
    symmetric = stays_unmagnetized(model)
    unmagnetized = paramagnet | glass | symmetric

    magnetization = jnp.where(paramagnet | symmetric, 0, jnp.clip(moments[:, 0], -1, 1))
    overlap = jnp.where(paramagnet, 0, jnp.clip(moments[:, 1], 0, 1))
    return Equilibrium(
        biases=runs.biases[:2],
        moments=jnp.stack([magnetization, overlap], axis=1),
        error=error,
        converged=converged,
        found=is_valid(model) & converged & (error <= tolerance),
        growth=jnp.where(paramagnet, known.mean_growth**2, runs.growth[_FINE, 0]),
        replica_growth=jnp.where(unmagnetized, known.variance_growth**2, runs.growth[:2, 1]),
        unmagnetized=unmagnetized,
        too_cold=lowered & (unsaturated > 16 * checks.rounding_unit()),
        open_choice=~runs.reached[_RIVALS].all(),
    )


def _runs(
    model: Model, known: _Paramagnet, resolution: int, max_steps: Array, rivals: bool
) -> Limit:
    """The limit of each run, along a first axis. They take turns in one compiled body.

    The first goes from m0, on the fine grid. The second goes on from its limit, on the coarse grid.
    Any others go from rival starts, and say only whether they reach the first one's limit.
    """
    m0, rival_starts = _starts(model, known.mean_growth)
    starts = jnp.stack([m0, m0, *rival_starts] if rivals else [m0, m0])
    laws, symmetric = input_laws(model), stays_unmagnetized(model)

    def run(first: Limit, index: Array, start: Array) -> Limit:
        coarse = index == _COARSE
        cavity = CavityMap(model, resolution, coarse=coarse, laws=laws)
        guidance = Guidance(
            symmetric=symmetric,
            capture=known.capture,
            goal=jnp.where(index > _COARSE, first.biases, jnp.inf),
            growth=jnp.where(coarse & rivals, first.growth, jnp.inf),
        )
        biases = jnp.where(coarse, first.biases, cavity.start(start))
        return iterate(cavity, biases, guidance, max_steps)

    def take_turn(first: Limit, turn: tuple[Array, Array]) -> tuple[Limit, Limit]:
        index, start = turn
        repeats_first = (index > _COARSE) & (start == m0)
        limit = jax.lax.cond(repeats_first, lambda: first, lambda: run(first, index, start))
        return jax.tree.map(lambda x, y: jnp.where(index == _FINE, x, y), limit, first), limit

    nothing_yet = Limit.unknown(jnp.zeros(2 * (resolution + SPARE_NODES) + 1))
    return jax.lax.scan(take_turn, nothing_yet, (jnp.arange(starts.size), starts))[1]


def _starts(model: Model, mean_growth: Array) -> tuple[Array, tuple[Array, Array]]:
    """The start, and two others that must lead to its state if the dynamics is sure to as well.

    The basins of the iteration are not those of the dynamics, so only symmetry and order can be
    trusted: a start keeps its sign unless the field opposes it, and an extreme start stays extreme.
    """
    # With negative bonds the field's first push, at an odd time, returns with the other sign.
    push = jnp.sign(model.theta) * jnp.where(mean_growth < 0, -1, 1)
    side = jnp.where(model.m0 == 0, push, jnp.sign(model.m0))
    opposed = side * push < 0
    faintest = checks.rounding_unit() ** 0.25  # A fainter start would pass for a fixed point.
    m0 = jnp.where(opposed, model.m0, side * jnp.maximum(abs(model.m0), faintest))

    weaker = side * jnp.maximum(abs(m0) / 16, faintest)
    other = jnp.where(opposed, -side, weaker)
    return m0, (side, jnp.where(abs(m0) == 1, m0, other))


def _hidden(model: Model, resolution: int) -> Array:
    """How far a lowered beta moves the mean of a spin whose inputs and field nearly cancel."""
    bonds, scale = bond_law(model), coupling_scale(model)
    blur = 0.0 if bonds.blur is None else bonds.blur * scale
    weak_fields = jnp.array([_weakest_remainder(model), model.theta, blur])
    lowered = jnp.tanh(largest_beta(model, resolution) * weak_fields)
    return abs(jnp.tanh(reduced_field(model.beta, weak_fields)) - lowered).max()


def _weakest_remainder(model: Model) -> Array:
    """Roughly the least field, other than zero, that sums of couplings and theta can leave."""
    largest = largest_coupling(model)
    sizes = abs(bond_law(model).atoms()[0]) * coupling_scale(model)
    weakest = jnp.where(sizes > 0, sizes, largest).min()
    # What is left of each term, once whole multiples of the weakest coupling have cancelled.
    # A leftover near one half nearly cancels a second of its kind, so that half joins the terms.
    terms = jnp.concatenate([sizes, jnp.stack([abs(model.theta), weakest / 2])]) / weakest
    remainders = abs(terms - jnp.round(terms))
    # Two leftovers of opposite sign can cancel further. A gap within rounding is an exact tie.
    gaps = abs(remainders[:, None] - remainders[None, :]) * weakest
    return jnp.where(gaps > 16 * checks.rounding_unit() * largest, gaps, weakest).min()


def followed(
    model: Model, biases: Array, coarse: Array, order: int, resolution: int
) -> tuple[CavityMap, Float[Array, "2 3 field"]]:
    """One grid's map, and the `sums` of its solution with derivatives up to `order`."""
    cavity = CavityMap(model, resolution, coarse=coarse)
    fixed = jax.lax.stop_gradient(cavity)
    jacobian, _ = fixed.linearised(fixed.sums(fixed.steps(biases, 2)))
    inverse = jnp.linalg.inv(jnp.eye(biases.size) - jacobian)

    # Each Newton step with the solution's own Jacobian makes one more order exact.
    def newton(odd: Array, _: None) -> tuple[Array, Array]:
        cycle = cavity.steps(odd, 2)
        miss = cycle[1] - odd
        miss -= jax.lax.stop_gradient(miss)  # Only the derivatives move: the value is a solution.
        return odd + jnp.matmul(miss, inverse, precision="highest"), cycle

    _, cycles = jax.lax.scan(newton, biases, length=order + 1)
    return cavity, cavity.sums(cycles[-1])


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
