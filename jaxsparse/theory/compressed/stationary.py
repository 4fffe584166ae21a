"""The state that the runs settle in, and how far they may still move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsparse._base import checks, roots
from jaxsparse._base.progress import progress_bar
from jaxsparse._base.records import Status
from jaxsparse.model import validity
from jaxsparse.model.ensemble import Ensemble
from jaxsparse.theory import outcomes
from jaxsparse.theory.compressed import loops, runs, seeds
from jaxsparse.theory.compressed.differences import Problem, with_derivatives
from jaxsparse.theory.compressed.runs import NetworkRun, RunPlan

_BLOCK = 8
"""Steps between two looks at the state. It is even, so that each look has the same parity."""

_LEAST_BLOCKS = 4

_TOLERANCE = 2e-4
"""The drift that a settled state may have left: about the truncation's usual error."""

_SHARE_OF_TRAVEL = 0.02
"""Nor may the drift be more than this share of the way so far: a tiny m0 may yet grow."""

_SWINGING = 1e-2
"""A state that still moves this much in two steps does not merely age."""

_SLOPE_DRIFT = 0.05
"""A derivative that changed by more than this share in the second half of a run is still moving."""

_LEAST_DIFFERENCE = 2e-6
"""Between two runs a step apart. It stands for a derivative that is zero for all purposes."""

MESSAGES = outcomes.MESSAGES | {
    "ageing": (
        "the magnetization still drifts, as it does in a glassy phase or very near a transition; "
        "follow it with evolve, or raise the horizon of Compressed"
    ),
    "not_converged": (
        "the magnetization keeps swinging, and reaches no state of period 1 or 2; follow it with "
        "evolve"
    ),
    "unresolved": "the truncation went unstable; raise the rank of Compressed",
}


class _Watch(NamedTuple):
    """The runs after some blocks, and what was seen of them."""

    runs: list[NetworkRun]
    blocks: Int[Array, ""]
    history: Float[Array, "block 2 type"]
    """The main run's m at the end of each block, at even and at odd times."""
    cycles: Float[Array, "run 2 type"]
    swing: Float[Array, ""]
    """How far the main run has moved in its last two steps."""
    drift: Float[Array, ""]
    """How far it may still move."""
    has_settled: Bool[Array, ""]


def solve(plan: RunPlan, ensemble: Ensemble, max_steps: int) -> tuple[outcomes.Cycle, Array]:
    """The state reached from m0, and its error."""
    fixed = loops.detached(ensemble)
    metric, chances = runs.numbers_of(plan.tree, fixed)
    # A start that cannot move is its own answer, and a nudge tells whether it is stable.
    rests = fixed.stays_unmagnetized() | runs.is_absorbed(plan.tree, metric, chances)
    m0 = jnp.where(rests, seeds.nudged(fixed.m0), fixed.m0)
    chances = runs.starting_at(chances, m0)
    started = [runs.start(plan.tree, metric, chances, setting) for setting in plan.settings]
    watch = _settle(plan, started, max(max_steps // _BLOCK, 1))

    error = watch.drift + runs.spread(watch.cycles).max() + runs.least_error(plan.tree, fixed)
    distance = abs(watch.cycles[0] - fixed.m0[None, :]).max()
    has_grown = distance > abs(m0 - fixed.m0).max()
    has_settled_elsewhere = watch.has_settled & (distance > 5 * _TOLERANCE)
    status = Status.first(
        MESSAGES,
        invalid=~validity.is_valid(fixed),
        unresolved=jnp.isnan(watch.cycles[0]).any(),
        unstable=rests & (has_grown | has_settled_elsewhere),
        not_converged=watch.swing > _SWINGING,
        ageing=~watch.has_settled,
    )
    found = (status == "converged") | (status == "unstable")

    cycles = jnp.where(rests, fixed.m0[None, None, :], watch.cycles)
    blocks = jnp.where(status == "converged", watch.blocks, 0)
    leaves, structure = jax.tree.flatten(ensemble)
    ensemble = jax.tree.unflatten(structure, roots.detach_unless(leaves, found))
    cycles = with_derivatives(cycles, Problem(_cycles_after), plan, ensemble, blocks)
    cycle = checks.clipped(ensemble.mean(cycles[0]), -1, 1)
    alternation = abs(cycles[0, 0] - cycles[0, 1]).max()
    period = outcomes.period(jnp.array([0, alternation]), found, error)
    by_population = None if ensemble.names is None else cycles[0, 0]
    state = outcomes.Cycle(cycle, jnp.zeros(()), period, found, status, populations=by_population)
    return state, jnp.where(found, jnp.where(rests, 0, error), jnp.nan)


def _settle(plan: RunPlan, started: list[NetworkRun], most_blocks: int) -> _Watch:
    """Run until the drift is small, or the run fails, or time is up."""
    types = started[0].chances.starts_up.size
    far = jnp.full((), jnp.inf, checks.working_float())
    history = jnp.broadcast_to(2 * started[0].chances.starts_up - 1, (most_blocks + 1, 2, types))
    cycles = jnp.zeros((len(started), 2, types))
    watch = _Watch(started, jnp.zeros((), jnp.int32), history, cycles, far, far, jnp.array(False))

    def goes_on(watch: _Watch) -> Array:
        return ~watch.has_settled & ~jnp.isnan(watch.swing) & (watch.blocks < most_blocks)

    wanted = plan.progress and not loops.is_compiled(started)
    with progress_bar("Compressed", wanted=wanted, total=most_blocks * _BLOCK) as bar:

        def one_block(watch: _Watch) -> _Watch:
            later, moments = runs.advance(plan, watch.runs, _BLOCK)
            bar.update(_BLOCK)
            return _observed(watch._replace(runs=[]), moments[..., 0])._replace(runs=later)

        return loops.repeat(goes_on, one_block, watch)


@jax.jit
def _observed(watch: _Watch, m: Float[Array, "run time type"]) -> _Watch:
    """Take in one block. The drift to come is that of a power law through t / 4, t / 2 and t.

    That is the slowest approach that these times allow, so it overstates an exponential one.
    """
    blocks, cycles = watch.blocks + 1, _last_cycle(m)
    history = watch.history.at[blocks].set(cycles[0])
    late = abs(history[blocks] - history[blocks // 2]).max()
    early = abs(history[blocks // 2] - history[blocks // 4]).max()
    # Each later doubling of the time is taken to add late / early of what the one before did.
    to_come = jnp.where(late < early, late * late / (early - late), jnp.inf)
    is_rounding = late < 16 * checks.rounding_unit()
    drift = jnp.where(is_rounding, late, jnp.maximum(late, to_come))

    swing = abs(cycles[0] - _last_cycle(m[:, :-2])[0]).max()
    drift = jnp.maximum(drift, swing)

    travel = abs(history - cycles[:1]).max()
    has_settled = (drift <= _TOLERANCE) & ((drift <= _SHARE_OF_TRAVEL * travel) | is_rounding)
    has_settled &= blocks >= _LEAST_BLOCKS
    return _Watch(watch.runs, blocks, history, cycles, swing, drift, has_settled)


def _last_cycle(m: Float[Array, "run time type"]) -> Float[Array, "run 2 type"]:
    """m at the last even time, and at the odd one before it."""
    return m[:, :-3:-1]


def _cycles_after(plan: RunPlan, started: list[NetworkRun], blocks: Array) -> Array:
    """The cycles of the runs that give a derivative, or NaN if their difference has not settled.

    It need not have, although the state has: a run may start at the fixed point.
    """

    def one_block(state: tuple) -> tuple:
        running, done, halfway, _ = state
        later, moments = runs.advance(plan, running, _BLOCK)
        cycles = _last_cycle(moments[..., 0])
        return later, done + 1, jnp.where(done < blocks // 2, cycles, halfway), cycles

    unknown = jnp.full((len(started), 2, started[0].chances.starts_up.size), jnp.nan, float)
    start = started, jnp.zeros_like(blocks), unknown, unknown
    _, _, halfway, cycles = loops.repeat(lambda state: state[1] < blocks, one_block, start)
    early, late = halfway[1] - halfway[0], cycles[1] - cycles[0]
    allowed = _SLOPE_DRIFT * abs(late).max() + _LEAST_DIFFERENCE
    return jnp.where(abs(late - early).max() <= allowed, cycles, jnp.nan)
