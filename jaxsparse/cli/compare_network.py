"""`compare` for a network in a file: its nodes, its ensembles and its transition."""

import argparse
import warnings
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsparse import plot
from jaxsparse._base import limits
from jaxsparse.cli import compare_flags, output
from jaxsparse.graphs import Graph, read_graph, sample_graph
from jaxsparse.graphs.graph import reverse_links
from jaxsparse.methods import Memory, Question, Sampled
from jaxsparse.methods.results import Evolution
from jaxsparse.methods.search import CriticalPoint
from jaxsparse.model import SIS, Glauber, MajorityVote, Model
from jaxsparse.plot import style
from jaxsparse.plot.style import Axes
from jaxsparse.simulation import Simulation, simulate
from jaxsparse.verbs.dynamics import evolve
from jaxsparse.verbs.transitions import critical_point

_MOST_NODES_LISTED = 5
_ENSEMBLE_SPINS, _ENSEMBLE_LINKS = 50_000, 1_000_000
"""A graph this large gives an ensemble's m(t) to about 0.01."""
_ENSEMBLES = {"ensemble": None, "by degrees": "degrees"}
"""Their names, and the `populations` of each."""
_TUNED = {MajorityVote: "noise", SIS: "infection"}
"""The parameter in which a rule has its transition, if that is not beta."""


def run(arguments: argparse.Namespace, path: Path) -> None:
    dynamics = compare_flags.dynamics(arguments)
    graph = read_graph(arguments.network, **compare_flags.reader_options(arguments))
    model, steps = Model.from_graph(graph, **dynamics), arguments.steps
    output.prepare_folder(path.parent)
    # Enough to resolve single nodes of a small network, and affordable on a large one.
    replicas = arguments.replicas or 32 * int(np.clip(10**6 // graph.size, 1, 128))
    closure, kind = _closure(arguments, model, graph)
    print(
        f"Network     {arguments.network}\n{_summary(graph)}\n"
        f"Dynamics    {compare_flags.describe_dynamics(model)}\n"
        f"Theory      {kind}\n"
        f"Simulation  {replicas:,} replicas on this network\n"
    )
    theory = evolve(model, steps, graph=graph, method=closure) if closure else None
    key = jax.random.key(arguments.seed)
    runs = simulate(key, model, steps, graph=graph, replicas=replicas, site_magnetization=True)
    if theory is None:
        output.print_table(output.comparison(theory, runs))
    else:
        _print_nodes(theory, runs, graph, replicas)

    ensembles = {} if arguments.no_ensemble else _ensembles(key, model, graph, dynamics, steps)
    if ensembles:
        _print_ensembles(runs, ensembles)
    _draw(theory, runs, ensembles, path)

    if arguments.no_transition:
        return
    if closure or arguments.sampled:
        _print_transition(model, graph, closure or Sampled(key, replicas=min(replicas, 256)))
    else:
        print("\nTransition  pass --sampled to search for it by simulation")


def _closure(
    arguments: argparse.Namespace, model: Model, graph: Graph
) -> tuple[Memory | None, str]:
    """The theory to use, if any, and a line about it."""
    if not arguments.depth and (refusal := Memory.refusal(Question("evolve", model, graph))):
        return None, f"none, so m(t) is sampled. {refusal}"
    if arguments.sampled:
        return None, "none, so m(t) is sampled"
    depth = arguments.depth or 1
    return Memory(depth), f"node by node, approximate, Memory({depth})"


def _ensembles(
    key: jax.Array, model: Model, graph: Graph, dynamics: dict, steps: int
) -> dict[str, np.ndarray]:
    """m(t) on a large random graph with the network's statistics, with and without classes.

    It is simulated, because no theory of an ensemble takes the hubs of a real network.
    """
    if not graph.num_links:
        return {}
    size = max(graph.size, min(_ENSEMBLE_SPINS, _ENSEMBLE_LINKS * graph.size // graph.num_links))
    size += size % 2  # Two-way links of one odd degree need an even number of nodes.
    graph_key, noise_key = jax.random.split(key)
    curves = {}
    for name, populations in _ENSEMBLES.items():
        try:
            ensemble = Model.from_graph(graph, populations=populations, **dynamics)
            sampled = sample_graph(graph_key, ensemble, size)
            # Classes only shape the graph, so one model and one compiled program serve both runs.
            curves[name] = np.asarray(simulate(noise_key, model, steps, graph=sampled).mean)
        except ValueError as error:
            warnings.warn(f'the curve "{name}" is left out. {error}', stacklevel=1)
    return curves


def _print_ensembles(runs: Simulation, ensembles: dict[str, np.ndarray]) -> None:
    print(
        "\nm(t) of the network and of large random graphs, by simulation. The ensemble has the\n"
        "network's in-degrees, couplings and share of two-way links. By degrees, it also keeps\n"
        "how classes of nodes with like in-degrees and out-degrees feed each other."
    )
    network = np.asarray(runs.mean)
    columns = {"network": network} | ensembles
    times = {"t": [str(t) for t in range(network.size)]}
    output.print_table(times | {name: output.formatted(m, ".4f") for name, m in columns.items()})
    gaps = (f"{name} {abs(m - network).max():.4f}" for name, m in ensembles.items())
    print(f"Largest difference from the network: {', '.join(gaps)}.")


def _draw(
    theory: Evolution | None, runs: Simulation, ensembles: dict[str, np.ndarray], path: Path
) -> None:
    axes = output.new_axes(1 if theory is None else 2)
    plot.magnetization(theory, runs, label="network", ax=axes[0])
    _draw_ensembles(ensembles, axes[0])
    output.legend_above(axes[0], columns=2)
    if theory is not None:
        plot.site_magnetization(theory, runs, ax=axes[1])
        output.legend_above(axes[1], columns=1)
    output.write_figure(axes[0], path)


def _draw_ensembles(ensembles: dict[str, np.ndarray], ax: Axes) -> None:
    looks = {
        "ensemble": ("ensemble", style.GREY, ":"),
        "by degrees": ("ensemble by degrees", style.RED, "-"),
    }
    for name, curve in ensembles.items():
        label, color, dashes = looks[name]
        ax.plot(curve, dashes, color=color, linewidth=1.4, label=label, zorder=1.5)


def _print_nodes(theory: Evolution, runs: Simulation, graph: Graph, replicas: int) -> None:
    predicted, measured = np.asarray(theory.site_magnetization), np.asarray(runs.site_magnetization)
    difference = measured - predicted
    worst = abs(difference).argmax(axis=1)
    by_node = {
        "node rms": output.formatted(_rms(difference), ".4f"),
        "noise": output.formatted(_rms(np.asarray(runs.site_stderr)), ".4f"),
        "largest": output.formatted(difference[np.arange(worst.size), worst], "+.4f"),
        "at node": [str(graph.labels[node]) for node in worst],
    }
    output.print_table(output.comparison(theory, runs) | by_node)
    print(
        "\nnode rms and largest are of simulation - theory over nodes; noise is the rms that the\n"
        "replicas alone would give. The theory neglects short loops and long memory."
    )
    z = output.z_scores(theory, runs)
    output.print_verdict(z, replicas, output.nodes_beyond_noise(predicted, measured, replicas))


def _search(
    model: Model, graph: Graph, method: Memory | Sampled, name: str, order: str
) -> tuple[CriticalPoint, np.ndarray | None]:
    """The transition and, where the theory has them, its derivatives in the couplings."""

    def search(couplings: jax.Array) -> tuple[jax.Array, CriticalPoint]:
        changed = eqx.tree_at(lambda graph: graph.couplings, graph, couplings)
        point = critical_point(model, name, transition=order, graph=changed, method=method)
        return point.value, point

    if isinstance(method, Memory) and isinstance(model.rule, Glauber):
        slopes, point = jax.grad(search, has_aux=True)(graph.couplings)
        return point, np.asarray(slopes)
    return search(graph.couplings)[1], None


def _print_transition(model: Model, graph: Graph, method: Memory | Sampled) -> None:
    name = _TUNED.get(type(model.rule), "beta")
    try:
        for order in ("ferromagnetic", "oscillating"):
            point, slopes = _search(model.replace(theta=0.0), graph, method, name, order)
            if point.status.name != "other_order":
                break
    except limits.TooLargeError as error:
        warnings.warn(f"the transition is left out. {error}", stacklevel=1)
        return
    if not point.found:
        print(f"\nTransition  {point.status}")
        return
    error_bar = "" if point.stderr is None else f" +- {point.stderr:.2g}"
    kind = "steady order" if order == "ferromagnetic" else "oscillation of period 2"
    if isinstance(model.rule, SIS):
        kind = "a lasting epidemic"
    print(f"\nTransition  to {kind} at {name} = {point.value:.5g}{error_bar}, without a field")
    if slopes is not None:
        _print_influence(graph, -slopes * np.asarray(graph.couplings) / float(point.value))


def _print_influence(graph: Graph, shares: np.ndarray) -> None:
    """List the nodes by their outputs' share, -d ln beta_c / d ln J, which sums to 1."""
    by_node = np.bincount(np.asarray(graph.sources), shares, graph.size)
    top = np.argsort(-abs(by_node).round(8), kind="stable")[:_MOST_NODES_LISTED]
    print(
        "\nThe most influential nodes. Making a node's outputs 1% stronger lowers that beta by\n"
        "its share of 1%; the shares of all nodes sum to 1."
    )
    inputs, outputs = (
        np.bincount(np.asarray(x), None, graph.size) for x in (graph.targets, graph.sources)
    )
    output.print_table(
        {
            "node": [str(graph.labels[node]) for node in top],
            "share": output.formatted(by_node[top], "+.4f"),
            "inputs": output.formatted(inputs[top], "d"),
            "outputs": output.formatted(outputs[top], "d"),
        }
    )


def _rms(values: ArrayLike) -> np.ndarray:
    return np.sqrt(np.mean(np.square(values), axis=1))


def _summary(graph: Graph) -> str:
    inputs, couplings = np.asarray(graph.in_degrees), np.asarray(graph.couplings)
    if graph.num_links == 0:
        return f"            {graph.size} nodes, no links"
    reverse = reverse_links(graph)
    two_way = reverse >= 0
    unequal = np.count_nonzero(couplings[two_way] != couplings[reverse[two_way]])
    lines = [
        f"{graph.size} nodes, {graph.num_links} links",
        f"in-degree: mean c = {inputs.mean():.4g}, largest {inputs.max()}, "
        f"{np.count_nonzero(inputs == 0)} nodes without inputs",
        f"two-way links: {two_way.sum()} (epsilon = {two_way.mean():.4f}), "
        f"{unequal} of them unlike their reverse",
        f"couplings: {couplings.min():g} to {couplings.max():g}, mean {couplings.mean():.4g}, "
        f"{np.mean(couplings < 0):.1%} negative",
    ]
    if graph.self_couplings is not None:
        lines.append(f"self-couplings: {np.count_nonzero(graph.self_couplings)}")
    return "\n".join(" " * 12 + line for line in lines)
