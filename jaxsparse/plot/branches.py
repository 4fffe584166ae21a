"""The bifurcation diagram."""

import numpy as np
from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.methods.search import CriticalPoint
from jaxsparse.plot import style
from jaxsparse.plot.style import Axes
from jaxsparse.verbs.branches import BifurcationDiagram, Branch

_MARKS = {
    "fold": ("fold", "o", style.RED),
    "branch": ("branch point", "s", style.GREEN),
    "period_two": ("period doubling", "D", style.PURPLE),
    "complex_pair": ("complex pair", "^", style.ORANGE),
}


def branches(
    diagram: BifurcationDiagram,
    *,
    population: str | None = None,
    color: style.Color = None,
    ax: Axes | None = None,
) -> Axes:
    """A diagram from `branches`: stable states solid, unstable ones dashed, special points marked.

    Args:
        diagram: the result of `branches`.
        population: the one whose magnetization is shown; by default the mean over all nodes.
        color: that of the lines.
        ax: the axes to draw on.

    Returns:
        The axes.
    """
    checks.instance("diagram", diagram, BifurcationDiagram, "the result of branches")
    names = diagram.populations or ()
    if population is not None:
        if not names:
            raise ValueError(f"this model has no populations, got population={population!r}")
        checks.choice("population", population, names)

    def height(state: Branch | CriticalPoint) -> Array | np.ndarray:
        if population is None:
            return np.asarray(state.magnetization)
        return np.asarray(state.population_magnetization)[..., names.index(population)]

    ax = style.axes(ax, (6.2, 3.7))
    color = style.next_series(ax, color)[0]
    labelled = set(ax.get_legend_handles_labels()[1])

    def once(label: str) -> str | None:
        is_new = label not in labelled
        labelled.add(label)
        return label if is_new else None

    for branch in sorted(diagram.branches, key=lambda branch: not branch.stable):
        label, dashes, width = ("stable", "-", 1.8) if branch.stable else ("unstable", "--", 1.2)
        ax.plot(branch.value, height(branch), dashes, color=color, lw=width, label=once(label))
    for point in diagram.points:
        assert point.kind is not None
        label, marker, face = _MARKS[point.kind.name]
        ax.plot(
            point.value, height(point), marker, color=face, mec="white", ms=8, label=once(label)
        )

    ax.set_xlabel(style.symbol(diagram.parameter))
    ax.set_ylabel("magnetization $m$" if population is None else f"magnetization of {population}")
    ax.margins(x=0)
    if diagram.status != "complete":
        ax.set_title("a branch may be missing", loc="right", fontsize="small", color=style.GREY)
    if labelled:  # Beside the axes, since branches tend to run along every edge.
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
