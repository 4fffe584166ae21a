"""Phase boundaries, and diagrams with labelled regions."""

import warnings
from typing import Any

import numpy as np

from jaxsparse._base import checks
from jaxsparse.methods import Memory
from jaxsparse.methods.results import PhaseBoundary
from jaxsparse.model import Model
from jaxsparse.model.model import parameter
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


def phase_boundary(
    boundary: PhaseBoundary, *, label: str | None = None, color: Any = None, ax: Axes | None = None
) -> Axes:
    """A line from `phase_boundary` along one parameter. Pre-empted parts are dotted.

    If either parameter is beta, the vertical axis is the temperature 1 / beta.
    """
    checks.instance("boundary", boundary, PhaseBoundary, "the result of phase_boundary")
    y = style.values("boundary.value", boundary.value, 1)
    ((name, along),) = boundary.along.items()
    x, names = np.asarray(along, np.float64), [name, boundary.parameter]
    if name == "beta":
        x, y, names = y, x, names[::-1]
    if names[1] == "beta":
        with np.errstate(divide="ignore"):
            y = 1 / y
    ax = style.axes(ax)
    color, _ = style.next_series(ax, color)
    hidden = np.asarray(boundary.status == "preempted")
    ax.plot(x, np.where(hidden, np.nan, y), color=color, linewidth=1.6, label=label)
    if hidden.any():
        ax.plot(x, y, ":", color=color, linewidth=1)
    ax.set_xlabel(style.symbol(names[0]))
    ax.set_ylabel(_TEMPERATURE if names[1] == "beta" else style.symbol(names[1]))
    style.legend(ax)
    return ax


def phase_diagram(
    model: Model,
    name: str = "eta",
    values: Any = None,
    *,
    method: Memory | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The paramagnet's boundary in the plane of `name` and 1 / beta, with its regions labelled.

    Under the line, the colour is that of the order which appears first on cooling. It fades, since
    boundaries between ordered phases are not computed. Pre-empted lines are dotted.

    Args:
        model: with theta = 0.
        name: the parameter on the horizontal axis.
        values: its values; by default the whole domain, if that is bounded.
        method: `Memory(depth)` for 0 < epsilon < 1. The closure gives no spin-glass line.
    """
    checks.instance("model", model, Model)
    if values is None:
        domain = parameter(model, name)[1]
        if not np.isfinite([domain.low, domain.high]).all() or name == "c":
            raise ValueError(f"{name!r} has no natural range, so give its values")
        values = np.linspace(domain.low, domain.high, 401 if method is None else 41)
    x = np.sort(style.values("values", values, 1))
    if x.size < 2:
        raise ValueError(f"values must have two or more entries, got {x.size}")
    glassy = method is None and isinstance(model.epsilon, int) and model.epsilon == 1
    lines = {
        transition: critical_temperature(model, name, x, transition, method)
        for transition in _PHASES
        if glassy or transition != "spin_glass"
    }
    first = np.max(list(lines.values()), axis=0)
    top = 1.3 * first[np.isfinite(first)].max(initial=0) or 1.0

    ax = style.axes(ax)
    for transition, line in lines.items():
        leads = (line == first) & (line > 0)
        if leads.any():
            _draw_phase(ax, x, np.minimum(line, 2 * top), leads, *_PHASES[transition])
    ax.text(0.5, 0.9, "paramagnet", transform=ax.transAxes, ha="center", va="center")
    ax.set(xlim=(x[0], x[-1]), ylim=(0, top), xlabel=style.symbol(name), ylabel=_TEMPERATURE)
    ax.locator_params(axis="x", nbins=5)
    return ax


def critical_temperature(
    model: Model, name: str, x: np.ndarray, transition: str, method: Memory | None
) -> np.ndarray:
    """Zero where the order never appears, and NaN where the search failed."""
    line = transitions.phase_boundary(
        model, "beta", along={name: x}, transition=transition, method=method
    )
    outcome = line.status.name
    if "field" in outcome:
        raise ValueError(f"there is no phase diagram to draw: {line.status[outcome == 'field'][0]}")
    with np.errstate(divide="ignore"):
        temperature = 1 / np.asarray(line.value, np.float64)
    temperature[np.isin(outcome, ["no_transition", "marginal"])] = 0
    temperature[outcome == "always_ordered"] = np.inf
    failed = np.isnan(temperature)
    if failed.any():
        warnings.warn(f"the {transition} line has gaps: {line.status[failed]}", stacklevel=4)
    return temperature


def down_to_axis(line: np.ndarray) -> np.ndarray:
    """Critical temperatures to draw: the line meets zero, but does not run along it."""
    return np.where(_with_next(line > 0), line, np.nan)


def _with_next(mask: np.ndarray) -> np.ndarray:
    return np.convolve(mask, np.ones(3))[1:-1] > 0


def _draw_phase(
    ax: Axes, x: np.ndarray, line: np.ndarray, leads: np.ndarray, name: str, color: str
) -> None:
    reach = _with_next(leads)
    ax.plot(x, np.where(reach, line, np.nan), color=color, linewidth=1.8)
    ax.plot(x, down_to_axis(line), ":", color=color, linewidth=1)
    for depth in np.linspace(0.1, 0.95, _SHADES):
        shade: dict[str, Any] = {"facecolor": color, "alpha": 0.45 / _SHADES, "linewidth": 0}
        ax.fill_between(x, depth * line, line, where=reach.tolist(), **shade)
    centre = np.average(x[leads], weights=line[leads])
    place = np.flatnonzero(leads)[abs(x[leads] - centre).argmin()]
    narrow = np.ptp(x[leads]) < 0.24 * np.ptp(x)
    ax.text(x[place], 0.5 * line[place], name, ha="center", va="center", rotation=90 * narrow)
