"""`jaxsparse compare`: theory against simulation, for an ensemble or a user's network."""

import argparse
import contextlib
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsparse import plot
from jaxsparse._base import limits
from jaxsparse.cli import compare_flags, output
from jaxsparse.graphs import Graph, read_graph
from jaxsparse.graphs.graph import reverse_links
from jaxsparse.methods import Memory, Question, Sampled
from jaxsparse.methods.results import CriticalPoint, Evolution
from jaxsparse.model import Glauber, MajorityVote, Model
from jaxsparse.simulation import Simulation, simulate
from jaxsparse.verbs.dynamics import evolve
from jaxsparse.verbs.transitions import critical_point

SUMMARY = "Compare theory with simulation, for an ensemble or for a network in a file."
add_arguments = compare_flags.add_arguments

_QUICK_WORK, _MOST_CHECKED_STEPS = 2e10, 12
"""How much of the exact solution to spend on checking a sampled run."""
_MOST_NODES_LISTED = 5


def run(arguments: argparse.Namespace) -> int:
    compare_flags.require_one_subject(arguments)
    path = _figure_path(arguments.out.expanduser())
    with limits.set_limits(work=arguments.max_work, memory=arguments.max_memory):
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
    names = ["beta"] * model.rule.reads_argument("beta") + ["theta", "m0", "rate", "self_coupling"]
    parts = [] if isinstance(model.rule, Glauber) else [repr(model.rule)]
    parts += [f"{name} = {model.parameters[name]:g}" for name in names if name in model.parameters]
    return ", ".join([*parts, f"couplings {'' if model.normalize else 'not '}divided by c"])


def _early_theory(model: Model, steps: int) -> Evolution | None:
    """The exact solution for as many steps as are quick, or None if there is none."""
    with limits.set_limits(work=min(limits.current().work, _QUICK_WORK)):
        for horizon in sorted({steps, *range(1, min(steps, _MOST_CHECKED_STEPS))}, reverse=True):
            with contextlib.suppress(ValueError):
                return evolve(model, horizon)
    return None


def _ensemble_theory(arguments: argparse.Namespace, model: Model) -> tuple[Evolution | None, str]:
    """The theory's m(t), as far as it goes, and a line about it."""
    steps, depth = arguments.steps, arguments.depth
    if depth is not None:
        return evolve(model, steps, method=Memory(depth)), f"approximate, Memory({depth})"
    if not arguments.sampled:
        try:
            return evolve(model, steps), "exact"
        except ValueError:
            if not Memory.refusal(Question("evolve", model)):
                raise  # The user has a choice, which the message names.
    theory = _early_theory(model, steps)
    if theory is None:
        return None, "none for this model, so m(t) is sampled"
    horizon = theory.magnetization.size - 1
    return theory, "exact" + f" to t = {horizon}; later m(t) is sampled" * (horizon < steps)


def _ensemble(arguments: argparse.Namespace, path: Path) -> None:
    model = compare_flags.ensemble(arguments)
    output.prepare_folder(path.parent)
    size, graphs = arguments.size or 100_000, arguments.graphs or 10
    replicas = arguments.replicas or 32
    theory, kind = _ensemble_theory(arguments, model)
    key = jax.random.key(arguments.seed)
    runs = simulate(key, model, arguments.steps, size=size, graphs=graphs, replicas=replicas)
    print(
        f"Ensemble    {model.degrees!r}, {model.bonds!r}, epsilon = {model.epsilon:g}\n"
        f"Dynamics    {_dynamics(model)}\n"
        f"Theory      {kind}\n"
        f"Simulation  {graphs} graphs of {size:,} spins, {replicas} replicas on each; "
        "stderr from the spread between graphs\n"
    )
    output.print_table(output.comparison(theory, runs))
    print(f"\nSampled m({arguments.steps}) = {runs.mean[-1]:.4f} +- {runs.stderr[-1]:.4f}")
    if theory is not None:
        output.print_verdict(output.z_scores(theory, runs), graphs)
    output.write_figure(plot.magnetization(theory, runs, ax=output.new_axes()[0]), path)


def _network(arguments: argparse.Namespace, path: Path) -> None:
    dynamics = compare_flags.dynamics(arguments)
    graph = read_graph(arguments.network, **compare_flags.reader_options(arguments))
    model, steps = Model.from_graph(graph, **dynamics), arguments.steps
    output.prepare_folder(path.parent)
    # Enough to resolve single nodes of a small network, and affordable on a large one.
    replicas = arguments.replicas or 32 * int(np.clip(10**6 // graph.size, 1, 128))
    refusal = None if arguments.depth else Memory.refusal(Question("evolve", model, graph))
    closure = None if arguments.sampled or refusal else Memory(arguments.depth or 1)
    kind = "none, so m(t) is sampled" + f". {refusal}" * bool(refusal)
    if closure:
        kind = f"node by node, approximate, Memory({closure.depth})"
    print(
        f"Network     {arguments.network}\n{_summary(graph)}\n"
        f"Dynamics    {_dynamics(model)}\n"
        f"Theory      {kind}\n"
        f"Simulation  {replicas:,} replicas on this network\n"
    )
    theory = evolve(model, steps, graph=graph, method=closure) if closure else None
    key = jax.random.key(arguments.seed)
    runs = simulate(key, model, steps, graph=graph, replicas=replicas, site_magnetization=True)
    axes = output.new_axes(1 if theory is None else 2)
    if theory is None:
        output.print_table(output.comparison(theory, runs))
    else:
        _print_nodes(theory, runs, graph, replicas)
        plot.site_magnetization(theory, runs, ax=axes[1])
    output.write_figure(plot.magnetization(theory, runs, ax=axes[0]), path)
    if arguments.no_transition:
        return
    if closure or arguments.sampled:
        _print_transition(model, graph, closure or Sampled(key, replicas=min(replicas, 256)))
    else:
        print("\nTransition  pass --sampled to search for it by simulation")


def _print_nodes(theory: Evolution, runs: Simulation, graph: Graph, replicas: int) -> None:
    sites = theory.site_magnetization, runs.site_magnetization
    difference = np.asarray(sites[1]) - np.asarray(sites[0])
    worst = abs(difference).argmax(axis=1)
    by_node = {
        "node rms": output.formatted(_rms(difference), ".4f"),
        "noise": output.formatted(_rms(runs.site_stderr), ".4f"),
        "largest": output.formatted(difference[np.arange(worst.size), worst], "+.4f"),
        "at node": [str(graph.labels[node]) for node in worst],
    }
    output.print_table(output.comparison(theory, runs) | by_node)
    print(
        "\nnode rms and largest are of simulation - theory over nodes; noise is the rms that the\n"
        "replicas alone would give. The theory neglects short loops and long memory."
    )
    z = output.z_scores(theory, runs)
    output.print_verdict(z, replicas, output.nodes_beyond_noise(*sites, replicas))


def _search(model: Model, graph: Graph, method: Any, **options: Any) -> tuple[CriticalPoint, Any]:
    """The transition and, where the theory has them, its derivatives in the couplings."""

    def search(couplings: Any) -> tuple[Any, CriticalPoint]:
        changed = eqx.tree_at(lambda graph: graph.couplings, graph, couplings)
        point = critical_point(model, graph=changed, method=method, **options)
        return point.value, point

    if isinstance(method, Memory) and isinstance(model.rule, Glauber):
        slopes, point = jax.grad(search, has_aux=True)(graph.couplings)
        return point, np.asarray(slopes)
    return search(graph.couplings)[1], None


def _print_transition(model: Model, graph: Graph, method: Any) -> None:
    name = "noise" if isinstance(model.rule, MajorityVote) else "beta"
    try:
        for order in ("ferromagnetic", "oscillating"):
            point, slopes = _search(
                model.replace(theta=0.0), graph, method, name=name, transition=order
            )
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
    if graph.self_couplings is not None:
        lines.append(f"self-couplings: {np.count_nonzero(graph.self_couplings)}")
    return "\n".join(" " * 12 + line for line in lines)
