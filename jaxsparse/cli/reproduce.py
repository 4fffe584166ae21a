"""`jaxsparse reproduce`: the three figures of Mimura and Coolen."""

import argparse
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from jaxsparse import plot
from jaxsparse.cli import boundary, output
from jaxsparse.model import Model, PlusMinus, Regular
from jaxsparse.plot import phases, style
from jaxsparse.simulation import simulate
from jaxsparse.verbs.dynamics import evolve

SUMMARY = "Draw the paper's three figures, and print theory against simulation."
STEPS = 20
_DEGREES = (3, 10, 30, 60)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, count = parser.add_argument, output.whole_number
    add("--out", type=Path, default=Path("figures"), metavar="DIR", help="default: figures")
    add("--size", type=count(8), default=100_000, metavar="N", help="spins (default: 100000)")
    add("--graphs", type=count(2), default=10, metavar="N", help="independent graphs (default: 10)")
    add("--seed", type=count(0), default=0, metavar="N", help="default: 0")
    add(
        "--boundary",
        action="store_true",
        help="also draw the ferromagnetic boundary for five values of epsilon, with points "
        "measured by simulation (a few minutes)",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.size % 2:
        raise ValueError(
            f"--size must be even for symmetric 3-regular graphs, got {arguments.size}"
        )
    folder = arguments.out.expanduser()
    output.prepare_folder(folder)
    keys = jax.random.split(jax.random.key(arguments.seed), 4)
    base = Model(Regular(3), PlusMinus(0.4), beta=3.0, m0=0.4)
    print(
        "Parallel dynamics on 3-regular graphs with +-J bonds, beta = 3 and m0 = 0.4.\n"
        f"Simulation: {arguments.graphs} independent graphs of {arguments.size:,} spins, with 32 "
        "replicas on each.\nz = (simulation - theory) / stderr, with stderr from the spread "
        "between graphs."
    )

    (ax,) = output.new_axes()
    z = [_curve(keys[0], base.replace(eta=0.8), arguments, ax)]
    z += [_curve(keys[1], base, arguments, ax)]
    ax.set_title(r"Asymmetric graphs: $\varepsilon = 0$, $c = 3$, $\beta J = 3$")
    output.write_figure(ax, folder / "asymmetric.png")

    _phase_diagram(base, folder / "phase-diagram.png")

    (ax,) = output.new_axes()
    z += [_curve(keys[2], base.replace(epsilon=1), arguments, ax)]
    ax.set_title(r"Symmetric graphs: $\varepsilon = 1$, $c = 3$, $\beta J = 3$")
    output.write_figure(ax, folder / "symmetric.png")

    if arguments.boundary:
        boundary.draw(keys[3], base, arguments.size // 4 * 2, folder / "boundary.png")
    print()
    return 0 if output.print_verdict(np.concatenate(z), arguments.graphs) else 1


def _curve(key: Array, model: Model, arguments: argparse.Namespace, ax: style.Axes) -> np.ndarray:
    """Print and draw one m(t), and return its z-scores."""
    eta = f"{model.parameters['eta']:g}"
    print(f"\nm(t) at epsilon = {model.epsilon}, eta = {eta}")
    theory = evolve(model, STEPS)
    runs = simulate(key, model, STEPS, size=arguments.size, graphs=arguments.graphs)
    output.print_table(output.comparison(theory, runs))
    plot.magnetization(theory, runs, label=rf"$\eta = {eta}$", ax=ax)
    return output.z_scores(theory, runs)


def _phase_diagram(base: Model, path: Path) -> None:
    print("\nCritical temperature 1 / (beta J) at epsilon = 0 (a dash: no ferromagnet)")
    (ax,) = output.new_axes()
    eta, shown = np.linspace(0, 1, 1001), slice(200, None, 200)
    table = {"eta": output.formatted(eta[shown], ".1f")}
    dashes = ("-", (0, (6, 1.5)), (0, (5, 1.2, 1, 1.2)), (0, (2.5, 1.2)))
    for c, color, dash in zip(_DEGREES, style.COLORS, dashes, strict=False):
        line = phases.critical_temperature(base.replace(c=c), "eta", eta, "ferromagnetic", None)
        ax.plot(eta, phases.down_to_axis(line), color=color, linestyle=dash, label=f"$c = {c}$")
        table[f"c = {c}"] = output.formatted(np.where(line > 0, line, np.nan)[shown], ".6f")
    # Mean-field theory, m = tanh(beta J eta m).
    ax.plot(eta, eta, ":", color="black", linewidth=1.2, label=r"$c = \infty$")
    output.print_table(table | {"c = inf": output.formatted(eta[shown], ".6f")})
    ax.text(0.47, 0.75, "paramagnet", ha="center")
    ax.text(0.85, 0.12, "ferromagnet", ha="center")
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel=r"bond bias $\eta$", ylabel=r"temperature $1/\beta J$")
    ax.set_title(r"Phase diagram of regular graphs at $\varepsilon = 0$")
    style.legend(ax, loc="upper left", handlelength=2.8)
    output.write_figure(ax, path)
