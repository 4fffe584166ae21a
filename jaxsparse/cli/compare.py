"""`jaxsparse compare`: theory against simulation, for an ensemble or a user's network."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsparse import plot
from jaxsparse._base.limits import set_limits
from jaxsparse.cli import compare_flags, output
from jaxsparse.graphs import Graph, read_graph
from jaxsparse.graphs.graph import reverse_links
from jaxsparse.methods import Memory
from jaxsparse.model import Model
from jaxsparse.simulation import simulate
from jaxsparse.verbs.dynamics import evolve

SUMMARY = "Compare theory with simulation, for an ensemble or for a network in a file."
add_arguments = compare_flags.add_arguments


def run(arguments: argparse.Namespace) -> int:
    compare_flags.require_one_subject(arguments)
    path = _figure_path(arguments.out.expanduser())
    with set_limits(work=arguments.max_work, memory=arguments.max_memory):
        if arguments.network is None:
            _ensemble(arguments, path)
        else:
            _network(arguments, path)
    return 0


def _figure_path(out: Path) -> Path:
    if out.is_dir() or not out.suffix:
        return out / "compare.png"
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--out must be a folder, or end in .png, .pdf or .svg, got {out}")
    return out


def _dynamics(model: Model) -> str:
    scale = "divided by c" if model.normalize else "not divided by c"
    return f"beta = {model.beta:g}, theta = {model.theta:g}, m0 = {model.m0:g}, couplings {scale}"


def _ensemble(arguments: argparse.Namespace, path: Path) -> None:
    model = compare_flags.ensemble(arguments)
    output.prepare_folder(path.parent)
    method = None if arguments.depth is None else Memory(arguments.depth)
    size, graphs = arguments.size or 100_000, arguments.graphs or 10
    replicas = arguments.replicas or 32
    theory = evolve(model, arguments.steps, method=method)
    key = jax.random.key(arguments.seed)
    runs = simulate(key, model, arguments.steps, size=size, graphs=graphs, replicas=replicas)
    print(
        f"Ensemble    {model.degrees!r}, {model.bonds!r}, epsilon = {model.epsilon:g}\n"
        f"Dynamics    {_dynamics(model)}\n"
        f"Theory      {'exact' if theory.exact else f'approximate, Memory({arguments.depth})'}\n"
        f"Simulation  {graphs} graphs of {size:,} spins, {replicas} replicas on each; "
        "stderr from the spread between graphs\n"
    )
    output.print_table(output.comparison(theory, runs))
    print()
    output.print_verdict(output.z_scores(theory, runs), graphs)
    output.write_figure(plot.magnetization(theory, runs, ax=output.new_axes()[0]), path)


def _network(arguments: argparse.Namespace, path: Path) -> None:
    graph = read_graph(arguments.network, **compare_flags.reader_options(arguments))
    model = Model.from_graph(graph, **compare_flags.dynamics(arguments))
    output.prepare_folder(path.parent)
    method, steps = Memory(arguments.depth or 1), arguments.steps
    # Enough to resolve single nodes of a small network, and affordable on a large one.
    replicas = arguments.replicas or 32 * int(np.clip(10**6 // graph.size, 1, 128))
    print(
        f"Network     {arguments.network}\n{_summary(graph)}\n"
        f"Dynamics    {_dynamics(model)}\n"
        f"Theory      node by node, approximate, Memory({method.depth})\n"
        f"Simulation  {replicas:,} replicas on this network\n"
    )
    theory = evolve(model, steps, graph=graph, method=method)
    key = jax.random.key(arguments.seed)
    runs = simulate(key, model, steps, graph=graph, replicas=replicas, site_magnetization=True)
    difference = np.asarray(runs.site_magnetization) - np.asarray(theory.site_magnetization)
    worst = abs(difference).argmax(axis=1)
    by_node = {
        "node rms": output.formatted(_rms(difference), ".4f"),
        "noise": output.formatted(_rms(runs.site_stderr), ".4f"),
        "largest": output.formatted(difference[np.arange(steps + 1), worst], "+.4f"),
        "at node": [str(graph.labels[node]) for node in worst],
    }
    output.print_table(output.comparison(theory, runs) | by_node)
    print(
        "\nnode rms and largest are of simulation - theory over nodes; noise is the rms that the\n"
        "replicas alone would give. The theory neglects short loops and long memory."
    )
    output.print_verdict(output.z_scores(theory, runs), replicas)
    left, right = output.new_axes(2)
    plot.magnetization(theory, runs, ax=left)
    plot.site_magnetization(theory, runs, ax=right)
    output.write_figure(left, path)


def _rms(values: Any) -> np.ndarray:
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
    return "\n".join(" " * 12 + line for line in lines)
