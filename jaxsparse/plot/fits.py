"""How well a fit describes its data, and how well the data fix its parameters."""

import jax
import numpy as np
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.inference import Fit, Trajectories, log_likelihood
from jaxsparse.inference.likelihood import Data
from jaxsparse.inference.optimization.space import Placement, Space
from jaxsparse.methods import Method
from jaxsparse.model import Model
from jaxsparse.plot import style
from jaxsparse.plot.style import Axes

_REACH = 4.0
"""The half-width of a likelihood surface, in standard errors."""
_MOST_IN_LEGEND = 11


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """The observed m(t) against the fitted one, over a strip of residuals in standard errors.

    Data with populations get a colour for each. Residuals at nearby times are correlated,
    which `result.p_value` allows for.

    Returns:
        The upper axes.
    """
    checks.instance("result", result, Fit, "the result of fit")
    data, times = result.data, np.arange(result.data.steps + 1)
    # One row for each population, or a single row.
    mean, error, prediction = (
        np.asarray(x).reshape(times.size, -1).T for x in (data.mean, data.stderr, result.prediction)
    )
    residual, known = mean - prediction, error > 0
    if known.any():
        residual = np.where(known, residual / np.where(known, error, 1), np.nan)

    ax = style.axes(ax, (5.2, 4.4))
    strip = _strip_below(ax)
    strip.axhline(0, **style.GUIDE)
    line = "-" if result.exact else "--"
    names = data.population_names
    for row, name in enumerate(names or ["data"]):
        color = style.COLORS[row % len(style.COLORS)]
        marker = style.MARKERS[(row + row // len(style.COLORS)) % len(style.MARKERS)]
        if names is None:
            ax.plot(times, prediction[row], line, color=style.RED, label="fit")
        else:
            ax.plot(times, prediction[row], line, color=color)
        label = name if row < _MOST_IN_LEGEND else None
        ax.errorbar(times, mean[row], error[row], label=label, **style.points(color, marker))
        strip.plot(times, residual[row], marker, color=color, markersize=4)
    if names is not None:
        ax.plot([], [], line, color=style.GREY, label="fit")
    ax.set_ylabel("magnetization $m(t)$")
    ax.tick_params(labelbottom=False)
    tested = np.isfinite(result.p_value)
    title = f"goodness of fit: $p$ = {result.p_value:.2g}" if tested else None
    style.legend(ax, title=title, ncols=1 if names is None else 3)

    if known.any():
        strip.axhspan(-2, 2, color=style.GREY, alpha=0.12, linewidth=0)
        strip.set_ylim(np.array([-1, 1]) * max(3.5, 1.2 * np.nanmax(abs(residual))))
    strip.set_ylabel("residual\n/ error" if known.any() else "residual")
    style.time_axis(strip.xaxis)
    return ax


def _strip_below(ax: Axes) -> Axes:
    """New axes in the bottom quarter of the room that `ax` had."""
    room = ax.get_subplotspec()
    if room is None:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom + 0.28 * height, width, 0.72 * height))
        return ax.figure.add_axes((left, bottom, width, 0.25 * height), sharex=ax)
    rows = room.subgridspec(2, 1, height_ratios=[3, 1], hspace=0.05)
    ax.set_subplotspec(rows[0])
    return ax.figure.add_subplot(rows[1], sharex=ax)


def likelihood_surface(
    result: Fit,
    x: str | None = None,
    y: str | None = None,
    *,
    points: int = 31,
    ax: Axes | None = None,
) -> Axes:
    """The log-likelihood over two free parameters, with their joint confidence region.

    Other free parameters follow their best values, to first order. The solid ellipse is the region
    at `result.level` from the fit's covariance, which allows for dependent rows and composite
    likelihoods. Where the likelihood is exact, its own contour at that level is dashed.

    Args:
        result: from `fit`.
        x, y: entries of `result.labels`; by default the first two.
        points: the grid's size along each axis.

    Returns:
        The axes.
    """
    checks.instance("result", result, Fit, "the result of fit")
    points = checks.integer("points", points, 3)
    pair = _pair(result.labels, x, y)
    space = Space.of(result.model, result.free)
    best = space.start
    covariance = np.asarray(result.covariance, np.float64)
    block = covariance[np.ix_(pair, pair)]
    determined = bool(result.dof > 1 and np.isfinite(block).all() and np.linalg.det(block) > 0)
    reach = max(_REACH, 1.3 * _radius(result)) if determined else _REACH
    xs, ys = (_grid(space, i, reach**2 * covariance[i, i], points) for i in pair)

    plane = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)
    trials = np.tile(best, (len(plane), 1))
    if determined:
        coupling = np.nan_to_num(covariance[pair], posinf=0, neginf=0)
        trials += (plane - best[pair]) @ np.linalg.solve(block, coupling)
    trials[:, pair] = plane
    trials = np.stack([space.project(x) for x in (best, *trials)])
    with checks.fixed_sizes_accepted():  # Points that the theory cannot reach stay blank.
        options = space.placement(result.model), result.method, result.likelihood
        heights = _log_likelihoods(result.model, result.data, trials, *options)
    drop = np.ma.masked_invalid(np.asarray(heights[0] - heights[1:]).reshape(points, points))

    ax = style.axes(ax, (5.2, 4.0))
    from matplotlib.ticker import MaxNLocator

    depth = max(float(np.quantile(drop.compressed(), 0.75)) if drop.count() else 0, 1e-6)
    levels = MaxNLocator(10).tick_values(-depth, 0)
    surface = ax.contourf(xs, ys, -drop.clip(0), levels, cmap="Blues", extend="min", alpha=0.75)
    ax.figure.colorbar(surface, ax=ax, label=r"$\log L - \log L_{\max}$")
    ax.plot(*best[pair], "+", color="black", markersize=9, label="estimate", clip_on=False)
    if determined:
        _draw_regions(ax, result, best[pair], block, (xs, ys, drop))
    ax.set(xlim=xs[[0, -1]], ylim=ys[[0, -1]])
    ax.set(xlabel=style.symbol(result.labels[pair[0]]), ylabel=style.symbol(result.labels[pair[1]]))
    ax.locator_params(nbins=5)
    ax.legend(title=None if determined else "no bounded region", fontsize="small", framealpha=0.9)
    return ax


def _pair(labels: tuple[str, ...], x: str | None, y: str | None) -> list[int]:
    if len(labels) < 2:
        raise ValueError(f"a surface needs two free parameters, and this fit has only {labels[0]}")
    others = (label for label in labels if label not in (x, y))
    x, y = (next(others) if name is None else name for name in (x, y))
    if x == y:
        raise ValueError(f"x and y must differ, got {x!r} twice")
    return [labels.index(checks.choice(axis, name, labels)) for axis, name in (("x", x), ("y", y))]


def _grid(space: Space, i: int, squared: float, points: int) -> np.ndarray:
    centre, low, high = space.start[i], space.low[i], space.high[i]
    reach = np.sqrt(squared) if 0 < squared < np.inf else max(abs(centre) / 2, 0.1)
    return np.linspace(max(centre - reach, low), min(centre + reach, high), points)


@jax.jit(static_argnames=("placement", "method", "kind"))
def _log_likelihoods(
    model: Model, data: Data, trials: Array, placement: Placement, method: Method | None, kind: str
) -> Array:
    def one(x: Array) -> Array:
        return log_likelihood(placement.model_at(model, x), data, method=method, likelihood=kind)

    return jax.lax.map(one, trials)


def _radius(result: Fit) -> float:
    """The size of the joint region in standard errors: Hotelling's, if they are estimated."""
    dof, log_tail = float(result.dof), np.log1p(-result.level)
    # In two dimensions the quantiles of chi-square and of F have closed forms.
    return float(
        np.sqrt(dof * np.expm1(-2 * log_tail / (dof - 1)) if dof < np.inf else -2 * log_tail)
    )


def _draw_regions(
    ax: Axes, result: Fit, centre: np.ndarray, covariance: np.ndarray, surface: tuple
) -> None:
    angle = np.linspace(0, 2 * np.pi, 200)
    circle = _radius(result) * np.stack([np.cos(angle), np.sin(angle)])
    ellipse = centre[:, None] + np.linalg.cholesky(covariance) @ circle
    ax.plot(*ellipse, color=style.RED, linewidth=1.6, label=f"{100 * result.level:g}% region")
    independent = isinstance(result.data, Trajectories) and result.data.run is None
    if independent and result.likelihood == "paths":
        level = -np.log1p(-result.level)
        ax.contour(*surface, [level], colors="black", linewidths=0.9, linestyles="--")
        ax.plot([], [], "--", color="black", linewidth=0.9, label="by likelihood ratio")
