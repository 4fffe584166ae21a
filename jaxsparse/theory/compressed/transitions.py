"""Where a small disturbance of the paramagnet, or of an absorbing state, starts to grow.

A long run shows the rate of growth only near its zero: elsewhere the seed saturates or vanishes. So
the search closes in by stages.

1. Short runs at the lowest rank scan the interval, and bisect one change of sign.
2. Secants follow that zero through runs of a quarter of the horizon, and then of all of it.
3. The error adds the zero's drift with time, its spread among the check runs, and a share of the
   extrapolation to zero amplitude.

At a true instability, the rate's slope in the parameter settles with time. In a glass every rate
falls like 1 / t, and so does the slope: then there is no critical point to report.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxsparse._base import checks, roots
from jaxsparse._base.records import Status
from jaxsparse.model import Model, validity
from jaxsparse.model.brackets import Bracket, Interval
from jaxsparse.model.dials import Dial
from jaxsparse.model.ensemble import Ensemble, describe
from jaxsparse.theory import criterion
from jaxsparse.theory.compressed import growth, loops, runs
from jaxsparse.theory.compressed.growth import Growth, Order
from jaxsparse.theory.compressed.runs import RunPlan

SHORTEST_HORIZON = 64
"""A quarter of a quarter of it must still hold a window of two steps."""

_SCAN_POINTS = 9
_SCAN_STEPS = 24
_BISECTIONS = 5
"""They leave 1 / 256 of the interval, which is about the bias of such short runs."""

_NEAR_ZERO = 0.02
"""A short run's rate may be this far from a long one's, so a scan that comes so near goes on."""

_MOST_SECANTS = 6
_LEAST_CHANGE = 5e-4
"""Two points must differ by this much in their rates, or the slope would be noise."""

_CLOSE = 0.15
"""A secant is trusted once the seed changes by less than this share in the course of a run."""

_STEADY_SLOPE = 0.75
"""The least that the slope keeps of its size when the time doubles. In a glass it keeps half."""

MESSAGES = criterion.MESSAGES | {
    "found": "a small seed of order starts to grow here",
    "unresolved": "the truncation went unstable; raise the rank of Compressed",
    "not_converged": (
        "the rate of growth has no zero that the runs agree on; narrow the bracket, or raise the "
        "horizon of Compressed"
    ),
    "ageing": (
        "the growth of a seed keeps slowing down, as it does in or near a spin glass, so that no "
        "critical point is resolved; raise the horizon of Compressed, or use Sampled"
    ),
}


class Family(eqx.Module):
    """The models along a dial. A position u runs evenly through an interval that may be endless."""

    model: Model
    dial: Dial
    interval: Interval

    @property
    def ends(self) -> Float[Array, "2"]:
        return self.interval.squeezed(jnp.array([self.interval.low, self.interval.high]))

    def value(self, u: Array) -> Array:
        return jnp.clip(self.interval.unsqueezed(u), self.interval.low, self.interval.high)

    def at(self, u: Array) -> Ensemble:
        return describe(self.dial.set(self.model, self.value(u)))


class _Guess(NamedTuple):
    """Where the rate is thought to vanish, and its slope in u there."""

    u: Float[Array, ""]
    slope: Float[Array, ""]


class _Cell(NamedTuple):
    """Two neighbouring points of a scan."""

    ends: Float[Array, "2"]
    rates: Float[Array, "2"]
    halvings_left: Int[Array, ""]


class _Scan(NamedTuple):
    guess: _Guess
    rates: Float[Array, " point"]
    crossings: Int[Array, ""]


class _Secant(NamedTuple):
    """The last two points that were run, and the next."""

    guess: _Guess
    tries: Int[Array, ""]
    is_done: Bool[Array, ""]
    points: Float[Array, "2"]
    earlier: Growth
    last: Growth

    @property
    def slopes(self) -> Float[Array, "3"]:
        """At each of the three times of a `Growth`."""
        return (self.last.rates - self.earlier.rates) / (self.points[1] - self.points[0])

    @property
    def zeros(self) -> Float[Array, "3"]:
        return self.points[1] - self.last.rates / self.slopes


def locate(
    plan: RunPlan, order: Order, horizon: int, model: Model, dial: Dial, bracket: Bracket
) -> criterion.Located:
    """The critical value of the dial, with its error and its first derivatives."""
    fixed_model, fixed_dial, bracket = loops.detached((model, dial, bracket))
    family = Family(fixed_model, fixed_dial, fixed_dial.interval(fixed_model, bracket))
    valid = validity.is_valid(family.at(family.ends.mean())) & fixed_dial.accepts(
        fixed_model, bracket
    )
    rests = _has_resting_state(plan, family, order)

    scan = _scan(plan, family, order, wanted=valid & rests)
    goes_on = (scan.crossings > 0) | (jnp.nanmin(abs(scan.rates)) < _NEAR_ZERO)
    rough = _follow(plan, family, order, horizon // 4, scan.guess, goes_on)
    fine = _follow(plan, family, order, horizon, rough.guess, goes_on)

    error_in_u = _error(plan, family, order, horizon, fine, wanted=goes_on)
    status = _status(scan, fine, error_in_u, family.ends, horizon, valid=valid, rests=rests)
    found = (status == "found") | (status == "several")

    u = jnp.where(found, fine.zeros[-1], family.ends.mean())
    value = family.value(u)
    error = jnp.maximum(family.value(u + error_in_u) - value, value - family.value(u - error_in_u))
    if checks.is_traced(model, dial):
        value = _with_derivatives(plan, order, horizon, value, found, model, dial)
    else:
        value = jnp.where(found, value, jnp.nan)

    def saturates() -> Array:
        return growth.saturates(plan, family.at(u), order, horizon // 4)

    continuous = loops.if_wanted(found, saturates, jnp.array(False), family)
    error = jnp.where(found, error, jnp.nan)
    return criterion.Located(value, found, status, error=error, continuous=continuous)


@jax.jit(static_argnames="horizon")
def _status(
    scan: _Scan, fine: _Secant, error: Array, ends: Array, horizon: int, valid: Array, rests: Array
) -> Status:
    """How the search ended."""
    has_run = fine.tries > 0
    is_inside = has_run & (fine.zeros[-1] >= ends[0]) & (fine.zeros[-1] <= ends[1])
    is_resolved = is_inside & _is_close(fine.last, horizon) & jnp.isfinite(error)
    kept = fine.slopes[1:] / fine.slopes[:-1]
    is_steady = jnp.all((kept > _STEADY_SLOPE) & (kept < 1 / _STEADY_SLOPE))
    is_at_an_end = jnp.any(fine.points[:, None] == ends[None, :])
    has_left = ~is_inside & is_at_an_end & (scan.crossings == 0)
    # Without a zero inside, any rate says on which side of the transition the interval lies.
    some_rate = jnp.where(has_run, fine.last.rates[-1], scan.rates[0])
    return Status.first(
        MESSAGES,
        invalid=~valid,
        field=~rests,
        ageing=is_resolved & ~is_steady,
        several=is_resolved & (scan.crossings > 1),
        found=is_resolved,
        unresolved=jnp.isnan(scan.rates).any() | jnp.isnan(some_rate),
        not_converged=has_run & ~has_left,
        always_ordered=some_rate > 0,
        no_transition=True,
    )


def _has_resting_state(plan: RunPlan, family: Family, order: Order) -> Bool[Array, ""]:
    """Whether the state whose stability is tested is stationary, at two points of the interval."""

    def rests_at(u: Array) -> Array:
        ensemble = family.at(u)
        if order.rest == 0:
            return ensemble.favours_no_sign()
        metric, chances = runs.numbers_of(plan.tree, ensemble)
        at_rest = runs.starting_at(chances, order.seed(ensemble.count, 0.0))
        return runs.is_absorbed(plan.tree, metric, at_rest)

    low, high = family.ends
    return loops.each(rests_at, low + (high - low) * jnp.array([0.3, 0.6]), family).all()


def _scan(plan: RunPlan, family: Family, order: Order, wanted: Array) -> _Scan:
    """The zero of the short runs' rate, or else the point where that is smallest."""

    def rate_at(u: Array) -> Array:
        def run() -> Array:
            return growth.last_rates(plan, family.at(u), order, _SCAN_STEPS, plan.settings[-1:])[0]

        return loops.if_wanted(wanted, run, jnp.full((), jnp.nan, float), family)

    grid = jnp.linspace(family.ends[0], family.ends[1], _SCAN_POINTS)
    rates = loops.each(rate_at, grid, family, wanted)
    cell, crossings = _best_cell(grid, rates)
    cell = loops.repeat(
        lambda cell: cell.halvings_left > 0,
        lambda cell: _halved(cell, rate_at(cell.ends.mean())),
        cell,
    )
    return _Scan(_secant_through(cell), rates, crossings)


@jax.jit
def _best_cell(grid: Float[Array, " point"], rates: Float[Array, " point"]) -> tuple[_Cell, Array]:
    """The cell of the scan in which to go on, and how many cells hold a change of sign."""
    changes = rates[:-1] * rates[1:] < 0
    # Where spins freeze, the rate is nearly zero and its sign means nothing.
    clear_changes = changes & (abs(jnp.diff(rates)) > _NEAR_ZERO)
    changes = jnp.where(clear_changes.any(), clear_changes, changes)
    first = jnp.where(changes.any(), _preferred(changes, grid), _nearest_to_zero(rates))
    pair = first + jnp.arange(2)
    return _Cell(grid[pair], rates[pair], jnp.where(changes.any(), _BISECTIONS, 0)), changes.sum()


@jax.jit
def _halved(cell: _Cell, rate_in_middle: Array) -> _Cell:
    replaced = jnp.where(rate_in_middle * cell.rates[0] > 0, 0, 1)
    ends = cell.ends.at[replaced].set(cell.ends.mean())
    return _Cell(ends, cell.rates.at[replaced].set(rate_in_middle), cell.halvings_left - 1)


@jax.jit
def _secant_through(cell: _Cell) -> _Guess:
    slope = (cell.rates[1] - cell.rates[0]) / (cell.ends[1] - cell.ends[0])
    return _Guess(jnp.clip(cell.ends[0] - cell.rates[0] / slope, *cell.ends), slope)


def _preferred(changes: Bool[Array, " cell"], grid: Float[Array, " point"]) -> Array:
    """The lowest change of sign that is not negative, or else the highest."""
    not_negative = changes & (grid[1:] > 0)
    highest = changes.size - 1 - jnp.argmax(changes[::-1])
    return jnp.where(not_negative.any(), jnp.argmax(not_negative), highest)


def _nearest_to_zero(rates: Float[Array, " point"]) -> Array:
    return jnp.nanargmin(abs(rates[:-1]) + abs(rates[1:]))


def _follow(
    plan: RunPlan, family: Family, order: Order, steps: int, guess: _Guess, wanted: Array
) -> _Secant:
    """Secants through runs of one length, until one is near the zero or leaves the interval."""

    def one_more(secant: _Secant) -> _Secant:
        measured = growth.measure(plan, family.at(secant.guess.u), order, steps)
        return _after(secant, measured, family.ends, steps)

    zero = jnp.zeros(())
    blank = Growth(jnp.zeros(3), zero, zero)
    start = _Secant(guess, jnp.zeros((), int), ~wanted, jnp.zeros(2), blank, blank)
    return loops.repeat(lambda secant: ~secant.is_done, one_more, start)


@jax.jit(static_argnames="steps")
def _after(secant: _Secant, measured: Growth, ends: Array, steps: int) -> _Secant:
    """Take in the run at the guess, and make the next guess."""
    u, tries = secant.guess.u, secant.tries + 1
    points = jnp.stack([secant.points[1], u])
    secant = secant._replace(tries=tries, points=points, earlier=secant.last, last=measured)

    # The latest time at which the seed had neither saturated nor vanished.
    time = jnp.argmax(growth.is_measured(measured.rates) * jnp.arange(1, 4))
    has_slope = (tries > 1) & growth.is_measured(secant.earlier.rates[time])
    has_slope &= secant.slopes[time] * secant.guess.slope > 0
    slope = jnp.where(has_slope, secant.slopes[time], secant.guess.slope)
    zero = u - measured.rates[time] / slope

    is_outside = ((u == ends[0]) & (zero < u)) | ((u == ends[1]) & (zero > u))
    is_close = _is_close(measured, steps) & growth.is_measured(secant.earlier.rates[-1])
    has_answer = (tries > 1) & (is_close | is_outside)  # One point gives no slope at this length.
    gives_up = (tries >= _MOST_SECANTS) | jnp.isnan(zero)
    is_done = has_answer | gives_up

    # The next point keeps its distance, and turns back at an end of the interval.
    least_change = min(_LEAST_CHANGE, 2 / 3 * _CLOSE / steps)  # It must be able to be close.
    least_step = jnp.minimum(least_change / abs(slope), (ends[1] - ends[0]) / 4)
    step = jnp.where(zero > u, 1, -1) * jnp.maximum(abs(zero - u), least_step)
    following = jnp.clip(u + step, *ends)
    following = jnp.where(following == u, u - jnp.sign(step) * least_step, following)
    guess = _Guess(jnp.where(is_done, jnp.clip(zero, *ends), following), slope)
    return secant._replace(guess=guess, is_done=is_done)


def _is_close(measured: Growth, steps: int) -> Bool[Array, ""]:
    return abs(measured.rates[-1]) * steps < _CLOSE


def _error(
    plan: RunPlan, family: Family, order: Order, horizon: int, fine: _Secant, wanted: Array
) -> Array:
    """The error of the last zero, in u."""
    early, late = abs(jnp.diff(fine.zeros))
    # Each later doubling of the time is taken to move the zero by this share of the one before.
    share = jnp.clip(jnp.nan_to_num(late / early), 0.5, 0.85)
    from_time = late * share / (1 - share)

    def check() -> Array:
        ensemble = family.at(fine.points[1])
        rates = growth.last_rates(plan, ensemble, order, horizon, plan.settings[1:])
        return abs(rates - fine.last.smaller_seed).max()

    from_rank = loops.if_wanted(wanted, check, jnp.zeros(()), family)
    # The next order in the amplitude is a fraction of the first, and so is the secant's curvature.
    from_seed = abs(fine.last.correction) / 4 + abs(fine.last.rates[-1]) / 20
    from_tail = runs.least_error(plan.tree, family.at(fine.points[1]))
    return from_time + (from_rank + from_seed + from_tail) / abs(fine.slopes[-1])


def _with_derivatives(
    plan: RunPlan, order: Order, horizon: int, value: Array, found: Array, model: Model, dial: Dial
) -> Array:
    """The critical value as a function of the model, by the implicit function theorem."""

    def rate(x: Array, given: tuple[Model, Dial, RunPlan]) -> Array:
        model, dial, plan = given
        return growth.differentiable_rate(plan, describe(dial.set(model, x)), order, horizon)

    moving_model, moving_dial = roots.detach_unless((model, dial), found)
    value = roots.implicit(rate, value, (moving_model, moving_dial, plan))
    return roots.nan_unless_found(value, found, (model, dial))
