"""The ferromagnetic boundary at several symmetries, from theory and from simulation."""

from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from jaxsparse._base.progress import progress_bar
from jaxsparse.cli import output
from jaxsparse.methods import Compressed, Sampled
from jaxsparse.model import Model
from jaxsparse.plot import style
from jaxsparse.plot.style import Axes
from jaxsparse.verbs.transitions import critical_point, phase_boundary

_BETWEEN = Compressed(rank=12, horizon=96, progress=False)
"""For 0 < epsilon < 1. Half the default rank and horizon are precise enough for a figure."""

# The temperatures to simulate at each epsilon. They differ so that the points do not overlap, and
# keep away from the spin glass (below 0.378 at epsilon = 1), near which runs settle too slowly.
_MEASURED = {0: (0.35, 0.45), 0.25: (0.375, 0.6), 0.5: (0.425, 0.525), 0.75: (0.475, 0.575)}
_MEASURED[1] = (0.45, 0.55)
_GRAPHS = 8
_FINE = np.round(np.arange(0.3, 0.701, 0.001), 3)
_COARSE = np.array([0.3, 0.35, 0.4, 0.475, 0.55])


def draw(key: Array, base: Model, size: int, path: Path) -> None:
    """Print and draw eta_c against temperature, for each epsilon."""
    print(
        "\nCritical eta: exact at epsilon = 0 and 1, and from Compressed between.\n"
        f"Simulation: where a small m stops decaying, on {_GRAPHS} graphs of {size:,} spins."
    )
    (ax,) = output.new_axes()
    rows = []
    keys = iter(jax.random.split(key, 2 * len(_MEASURED)))
    with progress_bar("boundary", total=len(_MEASURED), unit="line") as bar:
        for epsilon, temperatures in _MEASURED.items():
            model = base.replace(epsilon=epsilon)
            color, marker = style.next_series(ax)
            eta = _line(model, color, ax)
            for temperature in temperatures:
                value, error = _measure(next(keys), model.replace(beta=1 / temperature), size)
                ax.errorbar(value, temperature, xerr=error, zorder=3, **style.points(color, marker))
                theory = eta[temperature]
                rows.append((epsilon, temperature, theory, value, error, value - theory))
            bar.update()
    styles = {"epsilon": ".2f", "1/(beta J)": ".3f", "theory": ".4f", "simulation": ".4f"}
    styles |= {"stderr": ".4f", "difference": "+.4f"}
    columns = zip(styles.items(), np.array(rows).T, strict=True)
    output.print_table({name: output.formatted(cells, form) for (name, form), cells in columns})
    print("stderr allows for the noise, and for the finite size and time.")

    ax.errorbar([], [], label="simulation", **style.points(style.GREY))
    ax.text(0.86, 0.66, "paramagnet", ha="center")
    ax.text(0.92, 0.34, "ferromagnet", ha="center")
    ax.set(xlim=(0.6, 1), ylim=(_FINE[0], 0.72))
    ax.set(xlabel=r"bond bias $\eta$", ylabel=r"temperature $1/\beta J$")
    ax.set_title(r"Ferromagnetic boundary of 3-regular graphs")
    style.legend(ax, loc="upper left")
    output.write_figure(ax, path)


def _measure(key: Array, model: Model, size: int) -> tuple[float, float]:
    """eta_c from simulation alone, and its error. Both are NaN if there is none, with a note."""
    method = Sampled(key, size, _GRAPHS, progress=False)
    found = critical_point(model, "eta", bracket=(0.5, 1), method=method)
    if not found.found:
        print(f"At epsilon = {model.epsilon:g} and beta = {model.beta:.3f}: {found.status}")
    return float(found.value), float(found.stderr)  # type: ignore[arg-type]


def _line(model: Model, color: str, ax: Axes) -> dict[float, float]:
    """Draw the theory's eta_c, dotted where it is pre-empted, and return it by temperature."""
    method, temperatures = None, _FINE
    if not isinstance(model.epsilon, int):
        method, temperatures = _BETWEEN, np.union1d(_COARSE, _MEASURED[float(model.epsilon)])
    along = {"beta": 1 / temperatures}
    line = phase_boundary(model, "eta", along=along, bracket=(0.5, 1), method=method)
    eta = np.asarray(line.value)

    # The line ends at eta = 1, at the critical temperature of the pure ferromagnet.
    end = critical_point(model.replace(eta=1.0), "beta", bracket=(1, 2), method=method)
    top = 1 / float(end.value)
    below = top > temperatures
    x, y = np.append(eta[below], 1), np.append(temperatures[below], top)

    hidden = np.append(np.asarray(line.status == "preempted")[below], False)
    label = rf"$\varepsilon = {model.epsilon:g}$"
    ax.plot(np.where(hidden, np.nan, x), y, color=color, linewidth=1.4, label=label)
    ax.plot(x, y, ":", color=color, linewidth=1)
    return dict(zip(temperatures.tolist(), eta.tolist(), strict=True))
