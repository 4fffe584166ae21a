"""Tables and figure files, as the commands write them."""

import argparse
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from jaxsparse._base import archive
from jaxsparse.methods.results import Evolution
from jaxsparse.plot.style import Axes
from jaxsparse.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FALSE_ALARM = 1e-3


def whole_number(minimum: int, maximum: int = 2**31 - 1) -> Callable[[str], int]:
    """An argument type that also takes forms such as 1e5."""

    def convert(text: str) -> int:
        try:
            value = float(text)
        except ValueError:
            value = np.nan
        if not (minimum <= value <= maximum and value.is_integer()):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {minimum} to {maximum}, got {text!r}"
            )
        return int(value)

    return convert


def column_or_number(text: str) -> int | str:
    """An argument type for a name, or a number from 0."""
    return int(text) if text.isdecimal() else text


def delimiter(text: str) -> str:
    """An argument type that takes \\t for a tab, which is hard to type."""
    return text.replace("\\t", "\t")


def print_table(columns: Mapping[str, Sequence[str]]) -> None:
    """Right-aligned columns under their names."""
    widths = [max(map(len, [name, *cells])) for name, cells in columns.items()]
    for row in [tuple(columns), *zip(*columns.values(), strict=True)]:
        print("  " + "  ".join(map(str.rjust, row, widths)))


def formatted(values: ArrayLike, style: str) -> list[str]:
    """Numbers as cells, with a dash for NaN."""
    return ["-" if np.isnan(value) else format(value, style) for value in np.asarray(values)]


def _at_all_times(values: ArrayLike | None, runs: Simulation) -> np.ndarray:
    """A theory's values at the simulation's times, and NaN where it has none."""
    known = np.zeros(0) if values is None else np.asarray(values)
    return np.pad(known, (0, runs.mean.size - known.size), constant_values=np.nan)


def z_scores(theory: Evolution | None, runs: Simulation) -> np.ndarray:
    """(simulation - theory) / standard error. NaN where the two agree without any noise.

    A theory's own error, if it has one, adds to the standard error in quadrature.
    """
    difference = np.asarray(runs.mean) - _at_all_times(
        theory.magnetization if theory else None, runs
    )
    error = np.asarray(runs.stderr)
    if theory is not None and theory.error is not None:
        error = np.hypot(error, _at_all_times(theory.error, runs))
    # If every spin of every run did the same, the theory may still differ by a few rare flips.
    spins = runs.size * np.prod(runs.magnetization.shape[:2])
    unexplained = np.where(abs(difference) > 20 / spins, np.copysign(np.inf, difference), np.nan)
    return np.where(error > 0, difference / np.where(error > 0, error, 1), unexplained)


def comparison(theory: Evolution | None, runs: Simulation) -> dict[str, list[str]]:
    """The columns of a table of m(t)."""
    columns = {
        "t": [str(t) for t in range(runs.mean.size)],
        "theory": formatted(_at_all_times(theory.magnetization if theory else None, runs), ".6f"),
        "simulation": formatted(runs.mean, ".6f"),
        "stderr": formatted(runs.stderr, ".6f"),
        "z": formatted(z_scores(theory, runs), "+.2f"),
    }
    if theory is not None and theory.error is not None:
        columns["theory's error"] = formatted(_at_all_times(theory.error, runs), ".6f")
    return columns


def nodes_beyond_noise(theory: ArrayLike, measured: ArrayLike, replicas: int) -> np.ndarray:
    """Whether each node's mean differs from the theory's, at any time, by more than the noise.

    Replicas are independent, so the count of those in which a node is up is binomial.
    """
    chance = np.clip((1 + np.asarray(theory)) / 2, 1e-12, 1 - 1e-12)
    ups = np.rint(replicas * (1 + np.asarray(measured)) / 2).astype(int)
    tails = (
        scipy.special.bdtr(ups, replicas, chance),
        scipy.special.bdtrc(ups - 1, replicas, chance),
    )
    return (np.minimum(*tails) < _FALSE_ALARM / (2 * ups.size)).any(axis=0)


def print_verdict(z: np.ndarray, samples: int, nodes: np.ndarray | None = None) -> bool:
    """Say whether noise explains the z-scores, whose errors come from `samples` values each.

    `nodes` is the result of `nodes_beyond_noise`. Returns whether theory and simulation agree.
    """
    z, agrees = abs(z[~np.isnan(z)]), True
    if z.size == 0:
        print("The runs show no spread, so there are no z-scores.")
    else:
        # Bonferroni's bound holds however strongly the times are correlated.
        bound = -scipy.special.stdtrit(samples - 1, _FALSE_ALARM / (2 * z.size))
        agrees = bool(z.max() <= bound)
        print(
            f"Largest |z| of {z.size}: {z.max():.2f}. Noise alone stays under {bound:.2f} with "
            f"probability {1 - _FALSE_ALARM:.1%} (Student's t, {samples - 1} degrees of freedom)."
        )
    if nodes is not None:
        agrees &= not nodes.any()
        print(
            f"Nodes further apart than noise allows at those odds: {nodes.sum()} of {nodes.size}."
        )
    print(f"Theory and simulation {'agree' if agrees else 'differ by more than the noise'}.")
    return agrees


def prepare_folder(folder: Path) -> None:
    """Fail now, and not after the work, if nothing can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file, not a folder" if folder.is_file() else error.strerror
        raise ValueError(f"cannot write to {folder}: {reason}") from None


def new_axes(panels: int = 1) -> list[Axes]:
    """Axes side by side, on a figure that needs no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.2 + 4.2 * panels, 3.9), layout="constrained")
    return list(figure.subplots(1, panels, squeeze=False)[0])


def legend_above(ax: Axes, columns: int) -> None:
    """Move the legend out of the axes, where its markers could pass for data."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=columns, frameon=False)


def write_figure(ax: Axes, path: Path) -> None:
    """Save the figure that holds `ax`, at print resolution."""
    figure = cast("Figure", ax.figure)
    with archive.replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=300)
    print(f"Wrote {path}")
