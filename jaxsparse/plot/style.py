"""The look that the figures share, applied to one set of axes at a time."""

import weakref
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsparse._base import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.axis import Axis
else:
    Axes = Axis = Any

Color = str | tuple[float, float, float] | tuple[float, float, float, float] | None

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, RED, GREEN, PURPLE, ORANGE, SKY = COLORS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
)
GREY = "#666666"
MARKERS = "os^Dv<"
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.7, "linestyle": ":", "zorder": 0}

_SYMBOLS = {
    "beta": r"\beta",
    "eta": r"\eta",
    "epsilon": r"\varepsilon",
    "theta": r"\theta",
    "gamma": r"\gamma",
    "m0": "m_0",
    "c": "c",
    "J": "J",
    "mean": r"\langle J \rangle",
    "std": r"\sigma_J",
}
_series_drawn: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def axes(ax: Axes | None, size: tuple[float, float] = (5.2, 3.7)) -> Axes:
    """The user's axes, or those of a new figure."""
    from matplotlib.axes import Axes

    if ax is not None:
        return checks.instance("ax", ax, Axes, "matplotlib axes")
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def next_series(ax: Axes, color: Color = None) -> tuple[Any, str]:
    """A colour and a marker that earlier calls on these axes have not used."""
    index = _series_drawn[ax] = _series_drawn.get(ax, -1) + 1
    return COLORS[index % len(COLORS)] if color is None else color, MARKERS[index % len(MARKERS)]


def points(color: Color, marker: str = "o") -> dict[str, Any]:
    """Options of `errorbar` for measured values: open markers, so that a line shows through."""
    return {
        "fmt": marker,
        "color": color,
        "markerfacecolor": "none",
        "markersize": 5,
        "markeredgewidth": 1,
        "elinewidth": 1,
    }


def symbol(name: str) -> str:
    """A parameter's name as an axis shows it."""
    return f"${_SYMBOLS[name]}$" if name in _SYMBOLS else name


def time_axis(axis: Axis, label: str = "time $t$") -> None:
    """Whole numbers of steps."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_label_text(label)


def legend(ax: Axes, **options: Any) -> None:
    """A legend, if anything has a label. Without its frame, a marker would pass for data."""
    if ax.get_legend_handles_labels()[0]:
        frame = {"frameon": True, "framealpha": 0.9, "edgecolor": "0.8", "fancybox": False}
        ax.legend(**frame | options)


def values(name: str, value: object, ndim: int) -> np.ndarray:
    """A concrete array of the rank that one figure can show."""
    if checks.is_traced(value):
        raise TypeError(f"{name} is traced: plot outside jit, vmap and grad")
    try:
        array = np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} cannot be plotted here: got {checks.describe(value)}") from None
    if array.ndim != ndim:
        raise ValueError(
            f"{name} must have {ndim} axes, got shape {array.shape}; plot a batch one at a time"
        )
    return array
