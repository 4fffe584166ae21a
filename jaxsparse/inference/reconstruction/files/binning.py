"""From a file's spike times to a raster, with a check that their unit is the one assumed."""

import re
from collections.abc import Hashable, Sequence

import numpy as np

from jaxsparse._base import checks
from jaxsparse._base.advice import option
from jaxsparse.graphs.reading.table import case_twins
from jaxsparse.inference.reconstruction import conversion, time_units
from jaxsparse.inference.reconstruction.files.cells import plain_name
from jaxsparse.inference.reconstruction.files.options import Options, spelled
from jaxsparse.inference.reconstruction.raster import Raster

_NOT_SECONDS = re.compile(r"\b([munµμ]s(ec)?|(milli|micro|nano)seconds?|frames?|samples?)\b")
_RESTING = 0.5
"""Neurons often fire twice within half a second, and never within half a millisecond."""
_ENOUGH_INTERVALS = 20


def from_spikes(
    times: np.ndarray,
    units: Sequence[Hashable] | np.ndarray,
    options: Options,
    *,
    trials: Sequence[Hashable] | np.ndarray = (),
    labels: Sequence[Hashable] | np.ndarray | None = None,
    name: str = "",
    in_seconds: bool = False,
) -> Raster:
    """`Raster.from_spikes`. The `name` of the times may state their unit, or the format does."""
    options.refuse(["transpose"], "spike times")
    if not len(times):
        raise ValueError("the file lists no spikes")
    given = options.bin, options.start, options.stop
    if not in_seconds:
        says_otherwise = _NOT_SECONDS.search(plain_name(name)) or (times == np.rint(times)).all()
        if says_otherwise and (options.bin is None or any(map(time_units.has_unit, given))):
            raise ValueError(
                f"the times do not seem to be in seconds; give {spelled('bin')} as a plain number, "
                "in their unit"
            )
    width, start, stop = (time_units.in_unit(value, seconds=1.0) for value in given)
    width = conversion.scalar(
        "bin", time_units.DEFAULT_BIN if width is None else width, conversion.POSITIVE
    )

    # A bin of under 0.1 is meant in seconds, since nobody bins finer than 0.1 ms.
    if not in_seconds and width < 0.1 and _never_fire_in_quick_succession(times, units):
        checks.warn(
            f"the times look like milliseconds: hardly any unit fires twice within {_RESTING} of "
            f"their unit. If so, give the bin in milliseconds too, as in "
            f"{option(bin=1000 * width)}"
        )
    own_clocks = trials if _overlap(times, trials) else None
    raster = Raster.from_spikes(
        times, units, width, start=start, stop=stop, labels=labels, trials=own_clocks
    )
    if twins := case_twins(set(map(str, raster.labels))):
        checks.warn(f"{twins}; if they are one unit, spell it one way")
    return raster


def _never_fire_in_quick_succession(
    times: np.ndarray, units: Sequence[Hashable] | np.ndarray
) -> bool:
    numbers = np.unique(units, return_inverse=True)[1]  # type: ignore[call-overload]
    order = np.lexsort((times, numbers))
    intervals = np.diff(times[order])[np.diff(numbers[order]) == 0]
    # A few may be duplicates, or spikes of different trials.
    return bool(intervals.size >= _ENOUGH_INTERVALS and np.mean(intervals < _RESTING) < 0.02)


def _overlap(times: np.ndarray, trials: Sequence[Hashable] | np.ndarray) -> bool:
    """Whether each trial has its own clock. On one clock, trials follow one another."""
    if not len(trials):
        return False
    in_order = np.array(trials)[np.argsort(times, kind="stable")]
    return int(np.count_nonzero(in_order[1:] != in_order[:-1])) >= len(set(trials))
