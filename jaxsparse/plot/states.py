"""The maps at epsilon = 0, and the field densities at epsilon = 1."""

from collections.abc import Callable

import numpy as np

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.plot import style
from jaxsparse.plot.style import Axes, Color
from jaxsparse.theory.equilibrium.fields import CavityFields
from jaxsparse.verbs import maps

_POINTS = 401


def magnetization_map(
    model: Model, *, label: str | None = None, color: Color = None, ax: Axes | None = None
) -> Axes:
    """F(m) at epsilon = 0, with its fixed points: filled if stable, open if not."""
    if checks.instance("model", model, Model).populations is not None:
        raise ValueError(
            "with populations F maps a vector, and is no curve: use jaxsparse.magnetization_map "
            "for its values, or plot.branches for its fixed points"
        )
    ax = _draw_map(lambda m: maps.magnetization_map(m, model), -1.0, 1.0, label, color, ax)
    ax.set(xlabel="magnetization $m$", ylabel="$F(m)$")
    return ax


def overlap_map(
    model: Model,
    m: float = 0.0,
    *,
    label: str | None = None,
    color: Color = None,
    ax: Axes | None = None,
) -> Axes:
    """G(q) at epsilon = 0 and magnetization `m`, with its fixed points: filled if stable."""
    # Two spins of mean m cannot have a product below 2 |m| - 1.
    low = max(2 * abs(float(checks.real("m", m, checks.SIGNED_UNIT))) - 1, 0.0)
    ax = _draw_map(lambda q: maps.overlap_map(q, model, m), low, 1.0, label, color, ax)
    ax.set(xlabel="overlap $q$", ylabel="$G(q)$")
    return ax


def _draw_map(
    function: Callable, low: float, high: float, label: str | None, color: Color, ax: Axes | None
) -> Axes:
    x = np.linspace(low, high, _POINTS)
    y = style.values("the map", function(x), 1)
    ax = style.axes(ax, (4.4, 4.2))
    color, _ = style.next_series(ax, color)
    ax.axline((0, 0), slope=1, **style.GUIDE)
    ax.plot(x, y, color=color, linewidth=1.6, label=label)
    places, slopes = _fixed_points(x, y)
    for name, chosen, face in (
        ("stable", abs(slopes) < 1, color),
        ("unstable", abs(slopes) >= 1, "white"),
    ):
        if chosen.any():
            shown = f"{name} fixed point"
            ax.plot(
                *(places[chosen], places[chosen], "o"),
                color=color,
                markerfacecolor=face,
                label=None if shown in ax.get_legend_handles_labels()[1] else shown,
            )
    ax.set_aspect("equal")
    ax.locator_params(nbins=5)
    style.legend(ax, fontsize="small")
    return ax


def _fixed_points(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the drawn curve meets the diagonal, and its slope there."""
    gap = np.where(abs(y - x) <= 16 * checks.rounding_unit(), 0, y - x)
    if np.count_nonzero(gap) < x.size / 2:  # The map is the diagonal: no point is singled out.
        return np.zeros(0), np.zeros(0)
    left = np.flatnonzero(gap[:-1] * gap[1:] < 0)
    crossings = x[left] + np.diff(x)[left] * gap[left] / (gap[left] - gap[left + 1])
    places = np.sort(np.append(crossings, x[gap == 0]))
    return places, np.interp(places, x, np.gradient(y, x, edge_order=2))


def cavity_fields(fields: CavityFields, *, ax: Axes | None = None) -> Axes:
    """The densities of the local and the cavity field, from `cavity_fields`."""
    checks.instance("fields", fields, CavityFields, "the result of cavity_fields")
    grid, local, cavity = (
        style.values("fields", x, 1) for x in (fields.grid, fields.local, fields.cavity)
    )
    if not np.isfinite(local).all():
        raise ValueError(f"fields holds no densities: {fields.status}")
    ax = style.axes(ax)
    ax.fill_between(grid, local, color=style.BLUE, alpha=0.2, linewidth=0)
    ax.plot(grid, local, color=style.BLUE, linewidth=1.3, label="local field")
    ax.plot(grid, cavity, "--", color=style.RED, linewidth=1.3, label="cavity field")
    mass = np.cumsum(local + cavity) / np.sum(local + cavity)
    low, high = grid[np.searchsorted(mass, [1e-4, 1 - 1e-4])]
    margin = max(0.08 * (high - low), 10 * (grid[1] - grid[0]))
    ax.set(xlim=(low - margin, high + margin), ylim=(0, None), xlabel="field $h$", ylabel="density")
    style.legend(ax, title=None if fields.stable else "replica symmetry is unstable")
    return ax
