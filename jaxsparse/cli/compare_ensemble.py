"""`compare` for an ensemble."""

import argparse
import contextlib
from pathlib import Path

import jax
import numpy as np

from jaxsparse import plot
from jaxsparse._base import limits
from jaxsparse.cli import compare_flags, output
from jaxsparse.methods import Compressed, Memory, Question
from jaxsparse.methods.results import Evolution
from jaxsparse.model import Model
from jaxsparse.simulation import simulate
from jaxsparse.verbs.dynamics import evolve

_QUICK_WORK, _MOST_CHECKED_STEPS = 2e10, 12
"""How much of the exact solution to spend on checking a sampled run."""


def run(arguments: argparse.Namespace, path: Path) -> None:
    model = compare_flags.ensemble(arguments)
    output.prepare_folder(path.parent)
    size, graphs = arguments.size or 100_000, arguments.graphs or 10
    replicas = arguments.replicas or 32
    theory, kind = _theory(arguments, model)
    key = jax.random.key(arguments.seed)
    runs = simulate(key, model, arguments.steps, size=size, graphs=graphs, replicas=replicas)
    print(
        f"Ensemble    {model.degrees!r}, {model.bonds!r}, epsilon = {model.epsilon:g}\n"
        f"Dynamics    {compare_flags.describe_dynamics(model)}\n"
        f"Theory      {kind}\n"
        f"Simulation  {graphs} graphs of {size:,} spins, {replicas} replicas on each; "
        "stderr from the spread between graphs\n"
    )
    output.print_table(output.comparison(theory, runs))
    print(f"\nSampled m({arguments.steps}) = {runs.mean[-1]:.4f} +- {runs.stderr[-1]:.4f}")
    if theory is not None:
        output.print_verdict(output.z_scores(theory, runs), graphs)
    (ax,) = output.new_axes()
    plot.magnetization(theory, runs, ax=ax)
    output.legend_above(ax, columns=2)
    output.write_figure(ax, path)


def _theory(arguments: argparse.Namespace, model: Model) -> tuple[Evolution | None, str]:
    """The theory's m(t), as far as it goes, and a line about it."""
    steps, depth = arguments.steps, arguments.depth
    if depth is not None:
        return evolve(model, steps, method=Memory(depth)), f"approximate, Memory({depth})"
    if arguments.rank is not None:
        return _compressed(model, steps, Compressed(arguments.rank))
    if not arguments.sampled and (whole := _whole_theory(model, steps)):
        return whole

    theory = _early_theory(model, steps)
    if theory is None:
        return None, "none for this model, so m(t) is sampled"
    horizon = theory.magnetization.size - 1
    return theory, "exact" if horizon == steps else f"exact to t = {horizon}; later m(t) is sampled"


def _whole_theory(model: Model, steps: int) -> tuple[Evolution, str] | None:
    """The exact solution or, past its horizon, `Compressed`. None if only simulation is left."""
    question = Question("evolve", model)
    try:
        return evolve(model, steps), "exact"
    except ValueError as error:
        obstacle = error
    if not Compressed.refusal(question):
        try:
            return _compressed(model, steps, Compressed())
        except limits.TooLargeError as error:
            obstacle = error
    if Memory.refusal(question):
        return None
    raise obstacle  # The user has a choice, which the message names.


def _compressed(model: Model, steps: int, method: Compressed) -> tuple[Evolution, str]:
    theory = evolve(model, steps, method=method)
    largest = np.max(np.asarray(theory.error))
    return theory, f"Compressed(rank={method.rank}), with an estimated error of up to {largest:.1e}"


def _early_theory(model: Model, steps: int) -> Evolution | None:
    """The exact solution for as many steps as are quick, or None if there is none."""
    with limits.set_limits(work=min(limits.current().work, _QUICK_WORK)):
        for horizon in sorted({steps, *range(1, min(steps, _MOST_CHECKED_STEPS))}, reverse=True):
            with contextlib.suppress(ValueError):
                return evolve(model, horizon)
    return None
