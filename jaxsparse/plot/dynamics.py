"""Theory against simulation, over time and node by node."""

from typing import Any

import numpy as np

from jaxsparse._base import checks
from jaxsparse.methods.results import Evolution, Sensitivity
from jaxsparse.plot import style
from jaxsparse.plot.style import Axes
from jaxsparse.simulation import Simulation

_MOST_MARKERS = 60


def magnetization(
    theory: Evolution | None = None,
    runs: Simulation | None = None,
    *,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """m(t): the theory as a line, and the simulation as points with one standard error.

    Either may be left out. An approximate theory is dashed. A result of `Sampled`, and a long
    simulation, have a band of one standard error. Each call on the same `ax` takes a new colour;
    give it a `label` for the legend.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, m0=0.4)
    >>> ax = js.plot.magnetization(js.evolve(model, 1))
    """
    if isinstance(theory, Simulation) and runs is None:
        theory, runs = None, theory
    if theory is None and runs is None:
        raise TypeError("magnetization needs theory, from evolve, or runs, from simulate")
    if theory is not None:
        checks.instance("theory", theory, Evolution, "the result of evolve")
        line = style.values("theory.magnetization", theory.magnetization, 1)
    if runs is not None:
        checks.instance("runs", runs, Simulation, "the result of simulate")
        mean, error = (style.values("runs.mean", x, 1) for x in (runs.mean, runs.stderr))
    ax = style.axes(ax)
    color, marker = style.next_series(ax, color)
    suffix = "" if label is None else f", {label}"
    if theory is not None and theory.stderr is not None:
        _band(ax, line, style.values("theory.stderr", theory.stderr, 1), color)
        ax.plot(line, color=color, linewidth=1, label="sampled" + suffix)
    elif theory is not None:
        name = ("theory" if theory.exact else "approximate theory") + suffix
        ax.plot(line, "-" if theory.exact else "--", color=color, linewidth=1.4, label=name)
    if runs is not None:
        name, t = "simulation" + suffix, np.arange(mean.size)
        if mean.size <= _MOST_MARKERS:
            ax.errorbar(t, mean, error, label=name, **style.points(color, marker))
        else:
            _band(ax, mean, error, color)
            ax.plot(t, mean, ".", color=color, markersize=2.5, alpha=0.7, label=name)
    style.time_axis(ax.xaxis)
    ax.set_ylabel("magnetization $m(t)$")
    style.legend(ax)
    return ax


def sensitivity(
    result: Sensitivity, *, label: str | None = None, color: Any = None, ax: Axes | None = None
) -> Axes:
    """The derivative of m(t) in one number, with a band of one standard error from `Sampled`.

    An approximate theory is dashed. `label`, `color` and `ax` are as for `magnetization`.
    """
    checks.instance("result", result, Sensitivity, "the result of sensitivity")
    line, name = style.values("result.value", result.value, 1), "theory"
    ax = style.axes(ax)
    color, _ = style.next_series(ax, color)
    if result.stderr is not None:
        _band(ax, line, np.asarray(result.stderr), color)
        name = "sampled"
    elif not result.exact:
        name = "approximate theory"
    dashes = "--" if name == "approximate theory" else "-"
    ax.plot(line, dashes, color=color, linewidth=1.2, label=f"{name}, {label}" if label else name)
    style.time_axis(ax.xaxis)
    ax.set_ylabel(f"derivative of $m(t)$ in {result.parameter}")
    style.legend(ax)
    return ax


def _band(ax: Axes, mean: np.ndarray, error: np.ndarray, color: Any) -> None:
    times = np.arange(mean.size)
    ax.fill_between(times, mean - error, mean + error, color=color, alpha=0.3, linewidth=0)


def site_magnetization(
    theory: Evolution,
    runs: Simulation,
    *,
    time: int = -1,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Each node's m_i at one `time`, theory against simulation, with their rms difference.

    Both results must be for the same graph, and `runs` needs `site_magnetization=True`. The
    default time is the last that both reach. Where the theory is right, 95% of the nodes lie in
    the grey band, which is the replicas' noise.
    """
    checks.instance("theory", theory, Evolution, "the result of evolve")
    checks.instance("runs", runs, Simulation, "the result of simulate")
    if theory.site_magnetization is None:
        raise ValueError("theory has no values per node: call evolve with graph=...")
    if runs.site_magnetization is None:
        raise ValueError("runs has no values per node: call simulate with site_magnetization=True")
    predicted = style.values("theory.site_magnetization", theory.site_magnetization, 2)
    measured = style.values("runs.site_magnetization", runs.site_magnetization, 2)
    if predicted.shape[1] != measured.shape[1]:
        raise ValueError(
            f"theory and runs must be for one graph, got {predicted.shape[1]} and "
            f"{measured.shape[1]} nodes"
        )
    times = min(len(predicted), len(measured))
    time = checks.integer("time", time, -times, times - 1) % times
    x, y, error = predicted[time], measured[time], np.asarray(runs.site_stderr)[time]
    own_error = None if theory.site_stderr is None else np.asarray(theory.site_stderr)[time]

    ax = style.axes(ax, (4.4, 4.2))
    color, marker = style.next_series(ax, color)
    name = f"{label}: " if label else ""
    name += f"rms difference {np.sqrt(np.mean((x - y) ** 2)):.2g}"
    crowded = x.size > 2000
    ax.errorbar(
        *(x, y, None if crowded else error, None if crowded else own_error),
        fmt=marker,
        color=color,
        markersize=1.5 if crowded else 3.5,
        markeredgewidth=0,
        elinewidth=0.5,
        alpha=0.6,
        rasterized=crowded,
        label=name,
    )
    low, high = min(ax.dataLim.min), max(ax.dataLim.max)
    limits = np.array([low, high]) + np.array([-1, 1]) * max(0.04 * (high - low), 1e-3)
    ax.axline((low, low), slope=1, **style.GUIDE)
    _noise_band(ax, np.clip(limits, -1, 1), np.prod(runs.magnetization.shape[:2]), x, own_error)
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    ax.set(xlabel=f"theory $m_i({time})$", ylabel=f"simulation $m_i({time})$")
    style.legend(ax, loc="upper left")
    return ax


def _noise_band(
    ax: Axes, limits: np.ndarray, replicas: Any, theory: np.ndarray, error: np.ndarray | None
) -> None:
    """A spin of mean m has the variance 1 - m^2, and a sampled theory adds its own share."""
    share = 1 / replicas
    if error is not None:
        share += np.sum(error**2) / max(np.sum(1 - theory**2), 1e-12)
    m = np.linspace(limits[0], limits[1], 201)
    half = 1.96 * np.sqrt(share * (1 - m**2))
    ax.fill_between(m, m - half, m + half, color=style.GREY, alpha=0.25, linewidth=0, zorder=0)
    if not ax.texts:
        corner: dict[str, Any] = {"transform": ax.transAxes, "ha": "right", "fontsize": "small"}
        ax.text(0.97, 0.03, "grey: 95% of the noise", **corner)


def correlation(matrix: Any, *, ax: Axes | None = None) -> Axes:
    """C(t, t') as a map, from `correlation` or from `simulate(..., correlation=True)`.

    Entries that were not computed are grey.
    """
    if isinstance(matrix, Simulation):
        if matrix.correlation is None:
            raise ValueError("the runs hold no C(t, t'): call simulate with correlation=True")
        matrix = matrix.correlation
    table = style.values("matrix", matrix, 2)
    if table.shape[0] != table.shape[1]:
        raise ValueError(f"matrix must be square, got shape {table.shape}")
    ax = style.axes(ax, (4.8, 3.9))
    from matplotlib import colormaps

    signed = bool((table < -0.01).any())
    colors = colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="#dddddd")
    image = ax.imshow(
        table, origin="lower", cmap=colors, vmin=-1 if signed else 0, vmax=1, interpolation="none"
    )
    ax.figure.colorbar(image, ax=ax, label="correlation $C(t, t')$")
    style.time_axis(ax.xaxis, "time $t'$")
    style.time_axis(ax.yaxis)
    return ax
