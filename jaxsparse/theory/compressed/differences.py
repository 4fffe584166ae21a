"""First derivatives, by differences of whole runs.

Autodiff through the truncation gives NaN, since singular values repeat and vanish. But a run is a
smooth function of the network's probabilities. So autodiff gives the direction in which a parameter
moves these, and runs a short way along that direction give the slope. The step then needs no scale
from the parameter, and a rule's kinks and jumps are treated as the exact solution treats them.

Each number that is differentiated costs two more sets of runs, in forward and reverse mode alike.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse._base.programs import program
from jaxsparse.model.ensemble import Ensemble
from jaxsparse.theory.compressed import loops
from jaxsparse.theory.compressed.network import Chances, chances_of
from jaxsparse.theory.compressed.runs import NetworkRun, RunPlan, numbers_of, spread, start
from jaxsparse.theory.compressed.tree import Tree

_STEP = {"float64": 2e-4, "float32": 4e-3}
"""The most that any probability moves. Smaller steps feel the rounding, and larger ones the
curvature near a transition."""

_STEP_FROM_AN_EDGE = 4e-3
"""Leaving a probability of zero opens new directions, which the truncation drops while faint."""

_STEP_BETWEEN_SUBLATTICES = 1.5e-2
"""So does tying odd times to even ones, as a rate does at 1, and these are far more directions."""

_LARGEST_RESPONSE = 0.1
"""If so small a step moves a result further than this, the response is no longer linear."""

_LARGEST_DISAGREEMENT = 0.1
"""Between the runs' derivatives, as a share of the largest. It is some ten times the true error."""

_NO_SECOND_DERIVATIVES = (
    "Compressed has first derivatives only. For a Hessian take differences of gradients, or use "
    "the exact solution or Memory"
)


class Problem(NamedTuple):
    """A result of the runs, to be differentiated. Its members are static."""

    solve: Callable[[RunPlan, list[NetworkRun], Array], Float[Array, "run ..."]]
    """From runs at t = 0, and one more argument that has no derivative, to each run's result."""
    trusting: bool = False
    """Whether to give a derivative on which the runs disagree, to a caller that reports that."""
    strides: tuple[float, ...] = (1.0,)
    """The steps to try until one gives a sound derivative, as multiples of the usual step."""


class Line(NamedTuple):
    """How the probabilities move with a parameter, and the points at which to run."""

    direction: Chances
    """Its largest entry has the size of one step."""
    speed: Array
    """Steps for each unit of the parameter. NaN if the probabilities can move neither way."""
    side: Array
    """0 for a central difference, at -1 and 1 steps. Otherwise ±1, for ±1 and ±2 steps."""


def with_derivatives(
    results: Array, problem: Problem, plan: RunPlan, ensemble: Ensemble, argument: Array
) -> Array:
    """`results`, which were solved for a detached ensemble, with their derivatives in this one."""
    if not checks.is_traced(ensemble):
        return results
    return _attached(problem, results, plan, ensemble, argument)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attached(
    problem: Problem, results: Array, plan: RunPlan, ensemble: Ensemble, argument: Array
) -> Array:
    return results


@functools.partial(_attached.defjvp, symbolic_zeros=True)
def _attached_jvp(problem: Problem, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    results, plan, ensemble, argument = primals
    ensemble = checks.constant(ensemble, _NO_SECOND_DERIVATIVES)
    changes = jax.tree.leaves(tangents[2])
    moving = tuple(i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero))
    if not moving:
        return results, jnp.zeros_like(results)
    change, _ = ravel_pytree([changes[i] for i in moving])

    with loops.outside_transformations(results, plan, ensemble, argument) as given:
        slope = functools.partial(_slope, problem, moving, *given)
        jacobian = loops.each(slope, jnp.eye(change.size), given)
    return results, jnp.tensordot(change, jacobian, 1)


def _slope(
    problem: Problem,
    moving: tuple[int, ...],
    results: Array,
    plan: RunPlan,
    ensemble: Ensemble,
    argument: Array,
    direction: Array,
) -> Array:
    """The derivative of each run's result along one direction in the leaves `moving`."""

    def with_stride(stride: Array) -> Array:
        line = _line(plan.tree, ensemble, direction, stride, moving)
        return _slope_along(line, problem, results, plan, ensemble, argument)

    def try_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tries, _ = state
        return tries + 1, with_stride(strides[tries])

    def has_failed(state: tuple[Array, Array]) -> Array:
        tries, slope = state
        return jnp.isnan(slope[0]).any() & (tries < strides.size)

    strides = jnp.array(problem.strides)
    untried = jnp.zeros((), int), jnp.full_like(results, jnp.nan)
    uses = results, plan, ensemble, argument, direction
    return loops.repeat(has_failed, try_next, untried, *uses)[1]


def _slope_along(
    line: Line, problem: Problem, results: Array, plan: RunPlan, ensemble: Ensemble, argument: Array
) -> Array:
    if not loops.is_compiled(line) and line.speed == 0:
        return jnp.zeros_like(results)
    metric, chances = numbers_of(plan.tree, ensemble)
    runs = [
        start(plan.tree, metric, _moved(chances, line, setting.stride, point), setting)
        for setting in plan.settings
        for point in (0, 1)
    ]
    moved = problem.solve(plan, runs, argument).reshape(len(plan.settings), 2, *results.shape[1:])
    strides = jnp.array([setting.stride for setting in plan.settings])
    return _quotient(results, moved, line, strides, problem.trusting)


@program("moving")
def _line(
    tree: Tree, ensemble: Ensemble, direction: Array, stride: Array, moving: tuple[int, ...]
) -> Line:
    leaves, structure = jax.tree.flatten(ensemble)
    values, unravel = ravel_pytree([leaves[i] for i in moving])

    def chances_at(values: Array) -> Chances:
        changed = dict(zip(moving, unravel(values), strict=True))
        new_leaves = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
        return chances_of(tree, jax.tree.unflatten(structure, new_leaves))

    chances, rates = jax.jvp(chances_at, (values,), (direction,))
    (now, _), (rate, as_chances) = ravel_pytree(chances), ravel_pytree(rates)
    fastest = abs(rate).max()
    unit_move = rate / jnp.where(fastest > 0, fastest, 1)

    def has_room(step: Array) -> Array:
        farthest = now + 4 * step * unit_move  # Two steps of the longest stride.
        # Clipping what overshoots by so little changes the slope by as little.
        return jnp.all(abs(farthest - jnp.clip(farthest, 0, 1)) <= 1e-3 * abs(step))

    # Whether one wide step would more than double what a spin's own value does to it.
    added_effect = _STEP_BETWEEN_SUBLATTICES * _own_spins_effect(as_chances(unit_move))
    ties_sublattices = added_effect > _own_spins_effect(chances)
    usual = jnp.minimum(stride * _STEP[checks.working_float().name], _STEP_BETWEEN_SUBLATTICES)
    usual = jnp.where(ties_sublattices, _STEP_BETWEEN_SUBLATTICES, usual)
    forward, backward = has_room(usual), has_room(-usual)
    side = forward.astype(int) - backward.astype(int)
    wider = jnp.maximum(usual, _STEP_FROM_AN_EDGE)
    step = jnp.where((side != 0) & has_room(side * wider), wider, usual)
    speed = checks.nan_unless(fastest / step, forward | backward)
    return Line(as_chances(step * unit_move), speed, side)


def _own_spins_effect(chances: Chances) -> Array:
    """The most that a spin's present value changes the law of its next one."""
    differences = [table[:, :, 0] - table[:, :, -1] for table in chances.new_spins.values()]
    return abs(ravel_pytree(differences)[0]).max()


@program()
def _moved(chances: Chances, line: Line, stride: float, point: int) -> Chances:
    steps = stride * jnp.where(line.side == 0, 2 * point - 1, line.side * (point + 1))
    return jax.tree.map(lambda x, dx: jnp.clip(x + steps * dx, 0, 1), chances, line.direction)


@program("trusting")
def _quotient(results: Array, moved: Array, line: Line, strides: Array, trusting: bool) -> Array:
    """Differences of second order, and NaN where they cannot be trusted."""
    first, second = moved[:, 0], moved[:, 1]
    central = (second - first) / 2
    one_sided = line.side * (4 * first - second - 3 * results) / 2
    per_step = jnp.where(line.side == 0, central, one_sided)
    per_step /= jnp.expand_dims(strides, range(1, per_step.ndim))

    is_sound = abs(second - first)[0].max() <= _LARGEST_RESPONSE
    if not trusting:
        # A slope below this, in results for each unit of probability, is zero for all purposes.
        negligible = 1e-2 * _STEP[checks.working_float().name]
        allowed = _LARGEST_DISAGREEMENT * abs(per_step[0]).max() + negligible
        is_sound &= spread(per_step).max() <= allowed
    return checks.nan_unless(per_step * line.speed, is_sound)
