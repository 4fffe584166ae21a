"""A reconstructed network, and how well its model reproduces the recording."""

import math
import warnings
from typing import Any

import jax
import numpy as np

from jaxsparse._base import checks
from jaxsparse.graphs import Graph
from jaxsparse.inference.reconstruction import Raster, Reconstruction
from jaxsparse.inference.reconstruction.raster import aligned_spins, as_raster, from_signs
from jaxsparse.plot import style
from jaxsparse.plot.style import Axes
from jaxsparse.simulation import simulate

_MOST_NAMES = 30
_MOST_PAIRS = 2000
_REPLICAS = 32


def couplings(found: Reconstruction | Graph, *, ax: Axes | None = None) -> Axes:
    """The coupling matrix of a `Reconstruction` or a `Graph`: a row per target.

    Self-couplings lie on the diagonal. Up to 30 nodes, evenly spaced, are named. Returns the axes.
    """
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.ticker import MaxNLocator

    wanted = "a jaxsparse.Reconstruction or Graph"
    inferred = isinstance(found, Reconstruction)
    graph = checks.instance("found", getattr(found, "graph", found), Graph, wanted)
    values = style.values("found", graph.couplings, 1)
    sources, targets = np.asarray(graph.sources), np.asarray(graph.targets)
    # The links set the scale, because self-couplings are often far larger.
    limit = abs(values).max(initial=0) or 1
    clipped = False
    if graph.self_couplings is not None:
        nodes, own = np.arange(graph.size), np.asarray(graph.self_couplings)
        sources, targets, values = np.r_[nodes, sources], np.r_[nodes, targets], np.r_[own, values]
        clipped = abs(own).max() > limit

    ax = style.axes(ax, (5.0, 4.1))
    colors = LinearSegmentedColormap.from_list("signs", [style.BLUE, "#EBEBEB", style.RED])
    side = max(0.6 * ax.bbox.height * 72 / ax.figure.dpi / graph.size, 1.6)
    squares = ax.scatter(
        sources, targets, side**2, values, marker="s", cmap=colors, vmin=-limit, vmax=limit, lw=0
    )
    label = r"coupling $\beta J$" if inferred else "coupling $J$"
    ax.figure.colorbar(squares, ax=ax, label=label, extend="both" if clipped else "neither")
    ends = -0.5, graph.size - 0.5
    ax.set(xlim=ends, ylim=ends[::-1], xlabel="source", ylabel="target", aspect="equal")
    for axis, rotation in ((ax.xaxis, 90), (ax.yaxis, 0)):
        if isinstance(graph.labels, range):
            axis.set_major_locator(MaxNLocator(6, integer=True))
        else:
            named = range(0, graph.size, math.ceil(graph.size / _MOST_NAMES))
            names = [str(graph.labels[node]) for node in named]
            size = "small" if len(named) <= _MOST_NAMES / 2 else "x-small"
            axis.set_ticks(named, names, rotation=rotation, fontsize=size, parse_math=False)
    return ax


def delay_histogram(found: Reconstruction, ax: Axes) -> None:
    """The number of positive and of negative links at each delay."""
    from matplotlib.ticker import MaxNLocator

    ax = style.axes(ax)
    delays, positive = np.asarray(found.delays), np.asarray(found.graph.couplings) > 0
    edges = np.arange((found.max_delay or 1) + 1) + 0.5
    kinds = {"positive": delays[positive], "negative": delays[~positive]}
    colors = [style.RED, style.BLUE]
    ax.hist(
        [*kinds.values()], edges.tolist(), stacked=True, color=colors, label=[*kinds], rwidth=0.85
    )
    ax.set(xlabel="delay, in steps", ylabel="links")
    ax.margins(y=0.2)  # Room for the legend.
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    style.legend(ax, loc="upper right")


def recording(
    found: Reconstruction, raster: object, simulated: object = None, *, ax: Any = None
) -> tuple[Axes, Axes]:
    """The data's mean spins and delayed correlations against those of `found.model`.

    The correlation of a pair is the covariance of sigma_i(t + 1) and sigma_j(t). It is shown for
    each node with itself, for the links, and for as many unlinked pairs, up to 2,000 of each.

    Args:
        found: the result of `reconstruct`.
        raster: the recording.
        simulated: a raster of the model. By default one is simulated, with a fixed key.
        ax: a pair of axes.

    Returns:
        The axes of the means and of the correlations.
    """
    import matplotlib.pyplot as plt

    graph = checks.instance("found", found, Reconstruction).graph
    raster = as_raster(raster)
    simulated = _simulated(found, raster) if simulated is None else as_raster(simulated)
    pairs = _pairs(graph)
    data, model = (_statistics(each, graph, pairs) for each in (raster, simulated))

    if ax is None:
        ax = plt.subplots(1, 2, figsize=(8.4, 4.0), layout="constrained")[1]
    if np.shape(ax) != (2,):
        raise TypeError(f"ax must be a pair of matplotlib axes, got {checks.describe(ax)}")
    left, right = map(style.axes, ax)
    dots: dict[str, Any] = {"s": 12, "linewidths": 0, "alpha": 0.7}
    left.scatter(data["means"], model["means"], color=style.BLUE, **dots)
    for name, color, marker in zip(pairs, (style.GREY, style.GREEN, style.RED), "s^o", strict=True):
        right.scatter(data[name], model[name], color=color, marker=marker, label=name, **dots)
    style.legend(right, loc="upper left", handletextpad=0.1)
    parts = {
        "delays": found.has_delays,
        "history": found.history,
        "covariates": found.covariate_means.size,
    }
    omitted = [name for name, fitted in parts.items() if fitted]
    name = f"model, without its {' and '.join(omitted)}" if omitted else "model"
    titles = (
        r"mean spin $\langle\sigma_i\rangle$",
        r"covariance of $\sigma_i(t+1)$ and $\sigma_j(t)$",
    )
    for panel, title in zip((left, right), titles, strict=True):
        low, high = np.sort([*panel.get_xlim(), *panel.get_ylim()])[[0, -1]]
        panel.plot([low, high], [low, high], **style.GUIDE)
        panel.set(xlim=(low, high), ylim=(low, high), xlabel="data", ylabel=name, title=title)
        panel.locator_params(nbins=6)
    return left, right


def _simulated(found: Reconstruction, raster: Raster) -> Raster:
    """About four times the data, in runs that have had as long to settle as to be measured."""
    steps = int(np.clip(raster.steps // 8, 100, 2000))
    size = found.graph.size
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a model has no delays")  # The axes say so.
        model = found.model
    key, graph = jax.random.key(0), found.graph
    runs = simulate(key, model, 2 * steps - 1, graph=graph, replicas=_REPLICAS, record=size)
    paths = Raster.from_simulation(runs).spins.reshape(_REPLICAS, -1, size)[:, steps:]
    return from_signs(paths.reshape(-1, size), (steps,) * _REPLICAS, found.graph.labels)


def _pairs(graph: Graph) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The sources and targets of each kind of pair."""
    random, size = np.random.default_rng(0), graph.size
    links = np.asarray(graph.sources, np.int64) * size + np.asarray(graph.targets)
    own = np.arange(size) * (size + 1)
    drawn = random.integers(size**2, size=max(links.size, size))
    kinds = {"unlinked": np.setdiff1d(drawn, np.r_[links, own]), "self": own, "links": links}
    return {
        name: np.divmod(random.permutation(keys)[:_MOST_PAIRS], size)
        for name, keys in kinds.items()
    }


def _statistics(
    raster: Raster, graph: Graph, pairs: dict[str, tuple[np.ndarray, np.ndarray]]
) -> dict[str, np.ndarray]:
    """The means, and the delayed covariance of each pair, over the values that were recorded."""
    spins = aligned_spins(raster, graph.labels)
    before, after = spins[:, :-1], spins[:, 1:] * (raster.age[1:] > 0)

    def covariance(source: int, target: int) -> float:
        seen = (before[source] != 0) & (after[target] != 0)
        x, y = before[source][seen], after[target][seen]
        return np.mean(x * y) - x.mean() * y.mean() if x.size else np.nan

    counts = np.count_nonzero(spins, axis=1)
    means = {"means": spins.sum(1) / np.where(counts, counts, np.nan)}
    return means | {name: np.array(list(map(covariance, *ends))) for name, ends in pairs.items()}
