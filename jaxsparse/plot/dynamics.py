"""Theory against simulation, over time and node by node."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks
from jaxsparse.methods.results import Correlation, Evolution, Sensitivity
from jaxsparse.plot import style
from jaxsparse.plot.style import Axes, Color
from jaxsparse.simulation import Simulation

_MOST_MARKERS = 60
"""A longer simulation is drawn as a band, since its error bars would run together."""
_MOST_ERROR_BARS = 2000

Populations = bool | str | Sequence[str] | None


class _Curve(NamedTuple):
    """Values over time, with the noise of a simulation or the error of an approximation."""

    values: np.ndarray
    stderr: np.ndarray | None
    error: np.ndarray | None = None


def magnetization(
    theory: Evolution | None = None,
    runs: Simulation | None = None,
    *,
    populations: Populations = None,
    label: str | None = None,
    color: Color = None,
    ax: Axes | None = None,
) -> Axes:
    """m(t): the theory as a line, and the simulation as points with one standard error.

    Either may be left out. An approximate theory is dashed, in a band of its `.error`. A result of
    `Sampled`, and a long simulation, have a band of one standard error. Each call on the same `ax`
    takes a new colour; give it a `label` for the legend.

    Up to six populations are drawn each in its own colour, and more as the mean over all nodes.
    `populations` chooses otherwise: False for the mean, True for all, or a list of names.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, m0=0.4)
    >>> ax = js.plot.magnetization(js.evolve(model, 1))
    """
    if isinstance(theory, Simulation) and runs is None:
        theory, runs = None, theory
    if theory is None and runs is None:
        raise TypeError("magnetization needs theory, from evolve, or runs, from simulate")
    lines = points = None
    if theory is not None:
        checks.instance("theory", theory, Evolution, "the result of evolve")
        whole = theory.magnetization, theory.stderr, theory.error
        each = theory.population_magnetization, theory.population_stderr
        lines = _curves("theory.magnetization", whole, theory.populations, each)
    if runs is not None:
        checks.instance("runs", runs, Simulation, "the result of simulate")
        each = runs.population_magnetization, runs.population_stderr
        points = _curves("runs.mean", (runs.mean, runs.stderr), runs.populations, each)
    chosen = _chosen(populations, [x for x in (lines, points) if x is not None])

    ax = style.axes(ax)
    for name in chosen:
        own_color, marker = style.next_series(ax, color)
        if theory is not None and lines is not None:
            _draw_theory(ax, lines[name], theory.exact, own_color, [name, label])
        if points is not None:
            _draw_runs(ax, points[name], own_color, marker, _joined(["simulation", name, label]))
    style.time_axis(ax.xaxis)
    ax.set_ylabel("magnetization $m(t)$")
    style.legend(ax)
    return ax


def sensitivity(
    result: Sensitivity,
    *,
    populations: Populations = None,
    label: str | None = None,
    color: Color = None,
    ax: Axes | None = None,
) -> Axes:
    """The derivative of m(t) in one number, with a band of its error if it has one.

    An approximate theory is dashed. The keywords are as for `magnetization`.
    """
    checks.instance("result", result, Sensitivity, "the result of sensitivity")
    whole = result.value, result.stderr, result.error
    each = result.population_value, result.population_stderr
    lines = _curves("result.value", whole, result.populations, each)
    chosen = _chosen(populations, [lines])
    ax = style.axes(ax)
    for name in chosen:
        _draw_theory(ax, lines[name], result.exact, style.next_series(ax, color)[0], [name, label])
    style.time_axis(ax.xaxis)
    ax.set_ylabel(f"derivative of $m(t)$ in {result.parameter}")
    style.legend(ax)
    return ax


def _curves(
    what: str,
    whole: Sequence[Array | None],
    names: tuple[str, ...] | None,
    by_population: Sequence[Array | None],
) -> dict[str | None, _Curve]:
    """Each population's curve by its name, and that of all nodes under None."""

    def curve(arrays: Sequence[Array | None]) -> _Curve:
        return _Curve(*(None if x is None else style.values(what, x, 1) for x in arrays))  # type: ignore[arg-type]

    curves: dict[str | None, _Curve] = {None: curve(whole)}
    for column, name in enumerate(names or ()):
        curves[name] = curve([None if x is None else x[:, column] for x in by_population])
    return curves


def _chosen(wanted: Populations, results: list[dict[str | None, _Curve]]) -> Sequence[str | None]:
    """The names of the curves to draw, which all results must have."""
    shared = [name for name in results[0] if name and all(name in each for each in results)]
    if wanted is None:
        wanted = 0 < len(shared) <= len(style.COLORS)
    if wanted is False:
        return [None]
    if not shared:
        raise ValueError("populations needs results that are all for one model with populations")
    if wanted is True:
        return shared
    names = [wanted] if isinstance(wanted, str) else wanted
    return [checks.choice("each of populations", name, shared) for name in names]


def _joined(words: Sequence[str | None]) -> str:
    return ", ".join(str(word) for word in words if word is not None)


def _draw_theory(
    ax: Axes, curve: _Curve, exact: bool, color: Color, words: list[str | None]
) -> None:
    if curve.stderr is not None:
        _band(ax, curve.values, curve.stderr, color)
        ax.plot(curve.values, color=color, linewidth=1, label=_joined(["sampled", *words]))
        return
    if curve.error is not None:
        _band(ax, curve.values, curve.error, color)
    name, dashes = ("theory", "-") if exact else ("approximate theory", "--")
    ax.plot(curve.values, dashes, color=color, linewidth=1.4, label=_joined([name, *words]))


def _draw_runs(ax: Axes, curve: _Curve, color: Color, marker: str, label: str) -> None:
    assert curve.stderr is not None
    times = np.arange(curve.values.size)
    if times.size <= _MOST_MARKERS:
        ax.errorbar(times, curve.values, curve.stderr, label=label, **style.points(color, marker))
    else:
        _band(ax, curve.values, curve.stderr, color)
        ax.plot(times, curve.values, ".", color=color, markersize=2.5, alpha=0.7, label=label)


def _band(ax: Axes, mean: np.ndarray, error: np.ndarray, color: Color) -> None:
    times = np.arange(mean.size)
    ax.fill_between(times, mean - error, mean + error, color=color, alpha=0.3, linewidth=0)


def site_magnetization(
    theory: Evolution,
    runs: Simulation,
    *,
    time: int = -1,
    label: str | None = None,
    color: Color = None,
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
    crowded = x.size > _MOST_ERROR_BARS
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
    _noise_band(ax, np.clip(limits, -1, 1), math.prod(runs.magnetization.shape[:2]), x, own_error)
    ax.set(xlim=limits, ylim=limits, aspect="equal")
    ax.set(xlabel=f"theory $m_i({time})$", ylabel=f"simulation $m_i({time})$")
    style.legend(ax, loc="upper left")
    return ax


def _noise_band(
    ax: Axes, limits: np.ndarray, replicas: int, theory: np.ndarray, error: np.ndarray | None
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


def correlation(matrix: ArrayLike | Correlation | Simulation, *, ax: Axes | None = None) -> Axes:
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
