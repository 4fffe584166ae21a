"""The densities of the local and cavity fields."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxsparse._base import programs, roots
from jaxsparse._base.records import Record, Status
from jaxsparse.model import Model
from jaxsparse.theory import outcomes
from jaxsparse.theory.equilibrium import solver
from jaxsparse.theory.equilibrium.grid import CavityMap
from jaxsparse.theory.equilibrium.stationary import checked_model, cycle_of, is_stable
from jaxsparse.theory.one_type import degree_law


class CavityFields(Record):
    """The replica-symmetric equilibrium at epsilon = 1. With period 2, that of even times.

    Attributes:
        grid: evenly spaced fields h, theta included.
        local: the density of the field on a spin; `local.sum() * (grid[1] - grid[0])` is 1.
        cavity: the density of the field at the end of a link, without that link.
        magnetization: the mean of tanh(beta h) over the local fields.
        overlap: the mean of its square.
        stable: False where replica symmetry is unstable, so that the values are only approximate.
        period: 1, or 2 if the state alternates; 0 if none was found.
        error: an estimate of the grid's error in `magnetization` and `overlap`.
        status: how the calculation ended. Values that cannot be trusted are NaN.
    """

    grid: Float[Array, " field"]
    local: Float[Array, " field"]
    cavity: Float[Array, " field"]
    magnetization: Float[Array, ""]
    overlap: Float[Array, ""]
    stable: Bool[Array, ""]
    period: Int[Array, ""]
    error: Float[Array, ""]
    status: Status


def cavity_fields(
    model: Model,
    *,
    resolution: int | None = None,
    tolerance: ArrayLike = solver.TOLERANCE,
    max_steps: int = outcomes.MAX_STEPS,
) -> CavityFields:
    """The field densities in equilibrium, for epsilon = 1 and a constant theta (section 5.2).

        h = theta + sum_{l <= k} atanh(tanh(beta J_l / c) tanh(beta h_l)) / beta

    where the h_l are cavity fields. For a local field k has the law p(k), and for a cavity field
    the law (k + 1) p(k + 1) / c. Where there are several solutions `m0` chooses one, and the status
    says if the dynamics might choose another. With m0 = 0 and no field, an ordered state is the one
    of positive magnetization.

    Args:
        model: with the plain number 1 for epsilon.
        resolution: grid cells per largest coupling; by default 64, and fewer for large degrees.
        tolerance: the largest estimated error to accept in the magnetization and the overlap.
        max_steps: the most iterations of the equation.

    Returns:
        A `CavityFields`. Check its `.status`.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.95), beta=2.0, epsilon=1)
    >>> fields = js.cavity_fields(model)
    >>> print(f"{fields.magnetization:.3f} {fields.overlap:.3f} {fields.stable}")
    0.711 0.530 True
    """
    model = checked_model(model, "cavity_fields")
    return _cavity_fields(
        model,
        solver.checked_resolution(model, resolution),
        solver.checked_tolerance(tolerance),
        outcomes.checked_steps(max_steps),
    )


@programs.program("resolution")
def _cavity_fields(model: Model, resolution: int, tolerance: Array, max_steps: int) -> CavityFields:
    state = solver.solve(solver.with_sign_chosen(model), resolution, tolerance, max_steps)
    cycle = cycle_of(model, state, resolution, tolerance)
    moving = roots.detach_unless(model, state.found)

    def residual(odd: Array, model: Model) -> Array:
        return CavityMap(model, resolution).steps(odd, 2)[-1] - odd

    # The solver's masses can be negative. A few steps with linear shares give true densities.
    smooth = CavityMap(moving, resolution, cubic=False)
    even = smooth.steps(roots.implicit(residual, state.biases[0], moving), 5)[-1:]
    reach = max(degree_law(model).k_max, 1) * resolution
    fields, (cavity, _, local) = (
        jnp.concatenate([x[..., -reach:], x[..., : reach + 1]], axis=-1)
        for x in (smooth.fields, smooth.sums(even)[0])
    )
    # Exactly 1, but it hands on a NaN derivative of the moments.
    doubt = 1 + 1e-20 * (cycle.magnetization[0] + cycle.overlap)

    def density(masses: Array) -> Array:
        masses = jnp.maximum(masses, 0)
        return masses / masses.sum() * 2 * reach / (fields[-1] - fields[0]) * doubt

    values = density(local), density(cavity), cycle.magnetization[0], cycle.overlap
    local, cavity, m, q = roots.nan_unless_found(values, state.found, model)
    ending = is_stable(state), cycle.period, state.error, cycle.status
    return CavityFields(fields, local, cavity, m, q, *ending)
