"""Phase boundaries, and diagrams with labelled regions."""

from typing import Any

import numpy as np

from jaxsparse._base import checks
from jaxsparse.methods import Memory, Method, Question, able, checked_method
from jaxsparse.methods.search import PhaseBoundary
from jaxsparse.model import MajorityVote, Model, brackets
from jaxsparse.model.traits import is_asymmetric
from jaxsparse.model.varying import parameter_named, with_leaves
from jaxsparse.plot import style
from jaxsparse.plot.style import Axes
from jaxsparse.verbs import transitions

_PHASES = {
    "ferromagnetic": ("ferromagnet", style.BLUE),
    "oscillating": ("period 2", style.RED),
    "spin_glass": ("spin glass", style.GREEN),
}
_TEMPERATURE = r"temperature $1/\beta$"
_SHADES = 30
"""Faint layers, so many that their sum looks like a gradient."""
_COSTLY_POINTS = 16
"""The most searches for one stretch of the line of replica symmetry."""


def phase_boundary(
    boundary: PhaseBoundary,
    *,
    label: str | None = None,
    color: style.Color = None,
    ax: Axes | None = None,
) -> Axes:
    """A line from `phase_boundary` along one parameter. Pre-empted parts are dotted.

    If either parameter is beta, the vertical axis is the temperature 1 / beta. Standard errors,
    where the method gives them, are bars.

    Returns:
        The axes.
    """
    checks.instance("boundary", boundary, PhaseBoundary, "the result of phase_boundary")
    y = style.values("boundary.value", boundary.value, 1)
    ((name, along),) = boundary.along.items()
    error = 0 if boundary.stderr is None else style.values("boundary.stderr", boundary.stderr, 1)
    # Each point, and the two ends of its error bar.
    x, y = np.broadcast_arrays(np.asarray(along, np.float64), np.stack([y, y - error, y + error]))
    names = [name, boundary.parameter]
    if name == "beta":
        x, y, names = y, x, names[::-1]
    if names[1] == "beta":
        with np.errstate(divide="ignore"):
            y = 1 / np.maximum(y, 0)
    ax = style.axes(ax)
    color, marker = style.next_series(ax, color)
    hidden = np.asarray(boundary.status == "preempted")
    ax.plot(x[0], np.where(hidden, np.nan, y[0]), color=color, linewidth=1.6, label=label)
    if hidden.any():
        ax.plot(x[0], y[0], ":", color=color, linewidth=1)
    if boundary.stderr is not None:
        key, bars = ("xerr", x) if name == "beta" else ("yerr", y)
        lengths = abs(np.sort(bars[1:], axis=0) - bars[0])
        ax.errorbar(x[0], y[0], **{key: lengths}, **style.points(color, marker))
    ax.set_xlabel(style.symbol(names[0]))
    ax.set_ylabel(_TEMPERATURE if names[1] == "beta" else style.symbol(names[1]))
    style.legend(ax)
    return ax


def phase_diagram(
    model: Model,
    name: str = "eta",
    values: object = None,
    *,
    method: Method | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The phases in the plane of `name` and 1 / beta, or of `name` and `MajorityVote`'s noise.

    The lines are those that the method gives for this rule. Under a line the colour is that of the
    order which appears first on cooling. It fades, since an ordered phase may give way to another.
    Pre-empted lines are dotted. At epsilon = 1 the spin glass is bounded by the line where replica
    symmetry breaks, and so includes its magnetized part. That line stops where it gets too cold
    for the grid.

    Args:
        model: with theta = 0.
        name: the parameter on the horizontal axis. At epsilon = 1 it may be `"theta"`.
        values: its values; by default the whole domain, if that is bounded.
        method: as for `critical_point`.
        ax: the axes to draw on.

    Returns:
        The axes.
    """
    checks.instance("model", model, Model)
    if values is None:
        domain = parameter_named(model, name).domain
        if not brackets.is_bounded(model, name, None):
            raise ValueError(f"{name!r} has no natural range, so give its values")
        values = np.linspace(domain.low, domain.high, _affordable_points(method))
    x = np.sort(style.values("values", values, 1))
    if x.size < 2:
        raise ValueError(f"values must have two or more entries, got {x.size}")
    lines = _lines(model, name, x, method)
    first = np.fmax.reduce(list(lines.values()))
    top = 1.3 * first[np.isfinite(first)].max(initial=0) or 1.0

    ax = style.axes(ax)
    floor = lines.pop("replica_symmetry", None)
    for transition, line in lines.items():
        leads, bottom = (line == first) & (line > 0), np.zeros(x.size)
        if floor is not None and transition == "spin_glass":
            ax.plot(x, down_to_axis(line), ":", color=style.GREEN, linewidth=1)
            line, leads = floor, floor > 0
        elif floor is not None:
            bottom = np.nan_to_num(floor)
        if leads.any():
            _draw_phase(ax, x, bottom, np.minimum(line, 2 * top), leads, *_PHASES[transition])
    ax.text(0.5, 0.9, "paramagnet", transform=ax.transAxes, ha="center", va="center")
    ylabel = _TEMPERATURE if _heat(model) == "beta" else "noise"
    ax.set(xlim=(x[0], x[-1]), ylim=(0, top), xlabel=style.symbol(name), ylabel=ylabel)
    ax.locator_params(axis="x", nbins=5)
    return ax


def _affordable_points(method: Method | None) -> int:
    """A search takes microseconds if exact, milliseconds with `Memory`, and otherwise seconds."""
    if method is None:
        return 401
    return 41 if isinstance(method, Memory) else 11


def _heat(model: Model) -> str:
    """The parameter that melts order."""
    if isinstance(model.rule, MajorityVote):
        return "noise"
    if not model.rule.reads_argument("beta"):
        raise ValueError(
            f"{type(model.rule).__name__} does not use beta, so there is no temperature to draw; "
            "use phase_boundary in one of its parameters, and plot.phase_boundary"
        )
    return "beta"


def _lines(model: Model, name: str, x: np.ndarray, method: Method | None) -> dict[str, np.ndarray]:
    """The critical temperatures of each transition that the method does not refuse."""
    continuous = [] if transitions.is_whole_degree(model, name) else [name]
    varied = with_leaves(model, [_heat(model), *continuous])

    def offered(transition: str) -> bool:
        return not checked_method(method).refusal(Question("transition", varied, None, transition))

    if name == "theta" and offered("replica_symmetry"):
        return {"spin_glass": _replica_temperature(model, name, x, method)}
    # One-way links never make a spin glass.
    wanted = [kind for kind in _PHASES if kind != "spin_glass" or not is_asymmetric(varied)]
    if not any(map(offered, wanted)):
        able(method, Question("transition", varied, None, wanted[0]))
    lines = {
        kind: critical_temperature(model, name, x, kind, method) for kind in filter(offered, wanted)
    }
    if "spin_glass" in lines and offered("replica_symmetry"):
        # Where the glass comes first the two lines are one, and without a glass there is neither.
        floor = lines["spin_glass"].copy()
        below = np.flatnonzero((floor > 0) & (floor < np.fmax.reduce(list(lines.values()))))
        for stretch in filter(len, np.split(below, np.flatnonzero(np.diff(below) > 1) + 1)):
            floor[stretch] = _replica_temperature(model, name, x[stretch], method)
        lines["replica_symmetry"] = floor
    return lines


def critical_temperature(
    model: Model, name: str, x: np.ndarray, transition: str, method: Method | None
) -> np.ndarray:
    """1 / beta at a transition, for each x: zero if there is none, and NaN if the search failed."""
    heat = _heat(model)
    bracket = None if heat == "beta" else (0, 0.5)
    line = transitions.phase_boundary(
        model, heat, along={name: x}, transition=transition, bracket=bracket, method=method
    )
    temperature = _temperature(line)
    if (failed := np.isnan(temperature)).any():
        checks.warn(f"the {transition} line has gaps: {line.status[failed]}")
    return temperature


def _temperature(line: PhaseBoundary) -> np.ndarray:
    outcome, temperature = line.status.name, np.array(line.value, np.float64)
    if "field" in outcome:
        raise ValueError(f"there is no phase diagram to draw: {line.status[outcome == 'field'][0]}")
    if line.parameter == "beta":
        with np.errstate(divide="ignore"):
            temperature = 1 / temperature
    temperature[np.isin(outcome, ["no_transition", "marginal"])] = 0
    temperature[outcome == "always_ordered"] = np.inf
    return temperature


def _replica_temperature(
    model: Model, name: str, x: np.ndarray, method: Method | None
) -> np.ndarray:
    """As `critical_temperature`, but searched only where the line needs it, and interpolated."""

    def search(index: int) -> float:
        along = {name: x[index : index + 1]}
        line = transitions.phase_boundary(
            model, "beta", along=along, transition="replica_symmetry", method=method
        )
        return _temperature(line)[0]

    known = {index: search(index) for index in {0, x.size // 2, x.size - 1}}
    while len(known) < min(_COSTLY_POINTS, x.size):
        places = np.array(sorted(known))
        heights = np.nan_to_num([known[index] for index in places], posinf=0)
        widths = np.diff(places)
        lengths = widths / (4 * x.size) + abs(np.diff(heights)) / (heights.max() or 1)
        longest = np.argmax(np.where(widths > 1, lengths, 0))
        middle = int(places[longest] + widths[longest] // 2)
        known[middle] = search(middle)
    places = np.array(sorted(known))
    heights = np.array([known[index] for index in places])
    # The last stretch before zero temperature is always too cold for the grid.
    if np.isnan(heights).mean() > 0.5:
        checks.warn("the replica_symmetry line has gaps, where the grid does not resolve it")
    return np.interp(x, x[places], heights)


def down_to_axis(line: np.ndarray) -> np.ndarray:
    """Critical temperatures to draw: the line meets zero, but does not run along it."""
    return np.where(_with_next(line > 0), line, np.nan)


def _with_next(mask: np.ndarray) -> np.ndarray:
    return np.convolve(mask, np.ones(3))[1:-1] > 0


def _draw_phase(
    ax: Axes,
    x: np.ndarray,
    bottom: np.ndarray,
    line: np.ndarray,
    leads: np.ndarray,
    name: str,
    color: str,
) -> None:
    reach, height = _with_next(leads), np.maximum(line - bottom, 0)
    ax.plot(x, np.where(reach, line, np.nan), color=color, linewidth=1.8)
    ax.plot(x, down_to_axis(line), ":", color=color, linewidth=1)
    for depth in np.linspace(0.1, 0.95, _SHADES):
        shade: dict[str, Any] = {"facecolor": color, "alpha": 0.45 / _SHADES, "linewidth": 0}
        edge = np.clip(depth * line[leads].max(), bottom, line)
        ax.fill_between(x, edge, line, where=reach.tolist(), **shade)
    centre = np.average(x[leads], weights=height[leads])
    place = np.flatnonzero(leads)[abs(x[leads] - centre).argmin()]
    narrow = np.ptp(x[leads]) < 0.24 * np.ptp(x)
    middle = line[place] - height[place] / 2
    ax.text(x[place], middle, name, ha="center", va="center", rotation=90 * narrow)
