"""Refuse jobs that would exhaust the machine, and announce long ones, before they start."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxsparse._base import checks
from jaxsparse._base.advice import either

_LONG_WORK = 6e11
_WORK_PER_MINUTE = 5e11
"""What one core does in the exact solvers, to within a factor of about two."""


class TooLargeError(ValueError):
    """A job needs more memory or work than `set_limits` allows."""


class Cost(NamedTuple):
    """An estimate of floating-point operations and of peak bytes."""

    work: float
    memory: float


# A scope holds the changes that each call of `set_limits` made, oldest first.
_Scope = dict[object, dict[str, float]]
_for_good: _Scope = {"defaults": {"work": 2e12, "memory": 8e9}}
_blocks: contextvars.ContextVar[tuple[_Scope, ...]] = contextvars.ContextVar("blocks", default=())
_repeats = contextvars.ContextVar("repeats", default=1)


class set_limits:
    """Set the largest job that jaxsparse accepts, for good or within a `with` block.

    A plain call holds for every thread, and a `with` block for its own thread only.

    Args:
        work: estimated floating-point operations of one call. The default, 2e12, is a few
            minutes on a laptop.
        memory: estimated peak bytes of one call. The default is 8e9.

    The estimates are for one unbatched call: `vmap` and `grad` multiply them.

    >>> with js.set_limits(work=1e14, memory=64e9):
    ...     pass
    """

    def __init__(self, *, work: float | None = None, memory: float | None = None) -> None:
        allowed = checks.Domain(1, infinite=True)
        self._changes = {
            name: float(checks.real(name, value, allowed))
            for name, value in (("work", work), ("memory", memory))
            if value is not None
        }
        self._scope = (_for_good, *_blocks.get())[-1]
        self._scope[self] = self._changes

    def __enter__(self) -> None:
        # Only now is it known that the call was not for good.
        self._scope.pop(self, None)
        _blocks.set((*_blocks.get(), {self: self._changes}))

    def __exit__(self, *exception: object) -> None:
        _blocks.set(_blocks.get()[:-1])

    def __repr__(self) -> str:
        return "set_limits(work={:g}, memory={:g})".format(*current())


def current() -> Cost:
    """The largest job that this thread accepts."""
    merged: dict[str, float] = {}
    for scope in (_for_good, *_blocks.get()):
        for changes in scope.copy().values():
            merged |= changes
    return Cost(**merged)


def fits(cost: Cost) -> bool:
    """Whether a job of this cost is within the limits."""
    most = current()
    return cost.work <= most.work and cost.memory <= most.memory


def require(cost: Cost, job: str, advice: str) -> None:
    """Raise `TooLargeError` for a `job` past the limits, ending the message with `advice`."""
    if not fits(cost):
        most = current()
        needs = f"needs about {cost.work:.1e} operations and {cost.memory / 1e9:.3g} GB,"
        how = either(
            "call jaxsparse.set_limits(work=..., memory=...)", "pass --max-work or --max-memory"
        )
        raise TooLargeError(
            f"{job} {needs if cost.work < 1e30 else 'is far'} past the limits of "
            f"{most.work:.1e} operations and {most.memory / 1e9:.3g} GB. {advice} "
            f"To raise the limits, {how}."
        )


@contextlib.contextmanager
def repeated(times: int) -> Iterator[None]:
    """Announce the jobs in this block as if each ran `times` over, as in a search."""
    token = _repeats.set(times)
    try:
        yield
    finally:
        _repeats.reset(token)


def _announce(work: float, job: str) -> None:
    times = _repeats.get()
    if times * work >= _LONG_WORK:
        repeats = f", solved about {times} times," if times > 1 else ""
        checks.warn(
            f"{job}{repeats} needs about {times * work:.1e} operations, so expect a wait: "
            f"roughly {max(2, round(times * work / _WORK_PER_MINUTE)):,} minutes on one core."
        )


def require_horizon(
    cost_of: Callable[[int], Cost],
    wanted: int,
    job: str,
    alternative: str,
    unit: str = "steps",
    *,
    announce: bool = True,
) -> None:
    """Like `require` for a cost that grows with `unit`; the message gives the most that fits.

    A job that fits but will take minutes warns, unless it shows its own progress and so passes
    `announce=False`.
    """

    def cost(size: int) -> Cost:
        try:
            return Cost(*map(float, cost_of(size)))
        except OverflowError:
            return Cost(math.inf, math.inf)

    # Doubling first keeps an absurd request from being costed with huge integers.
    low, high = 0, 1
    while high < wanted and fits(cost(high)):
        low, high = high, 2 * high
    needed = cost(wanted) if wanted <= max(2 * high, 256) else Cost(math.inf, math.inf)
    if fits(needed):
        if announce:
            _announce(needed.work, f"{job} with {unit}={wanted}")
        return
    high = min(high, wanted)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if fits(cost(middle)) else (low, middle)
    largest = f"The largest that fits is {unit}={low}." if low else f"Not even {unit}=1 fits."
    require(needed, f"{job} with {unit}={wanted}", f"{largest} {alternative}")
