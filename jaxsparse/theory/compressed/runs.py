"""Many steps of several runs side by side: the main one, and those that check it."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsparse._base import checks
from jaxsparse._base.programs import program
from jaxsparse._base.progress import progress_bar
from jaxsparse.model.ensemble import Ensemble
from jaxsparse.theory.compressed import loops
from jaxsparse.theory.compressed.network import Chances, Metric, chances_of, metric_of
from jaxsparse.theory.compressed.step import Tensors, independent_spins, next_means, step
from jaxsparse.theory.compressed.tree import Tree

_LARGEST_MOMENT = 1.01
"""Truncation can push a mean of spins a little past 1. Further out, the run has gone unstable."""

Moments = Float[Array, "run time type moment"]
"""The means of s(t), and if the past is recorded, of s(t) s(0), s(t) s(1), ..."""


class Setting(NamedTuple):
    """How one run truncates, and how far its differences reach."""

    rank: int
    kappa: float
    """What a test pays where it ends. A low value favours the tests that reach far."""
    stride: float = 1.0
    """The step of its differences, as a multiple of the usual one."""


def settings_for(rank: int, check: bool) -> tuple[Setting, ...]:
    """The main run's setting, and those of its checks.

    Ranks alone can agree on a wrong value, so one check has another kappa: a glass does best with
    0.1, and Metropolis's rule with 1. Their strides differ too, which shows a difference's bias.
    """
    main = Setting(rank, kappa=0.1)
    lower_rank = max(2 * rank // 3, 2)
    return (main, Setting(rank, 1.0, 2.0), Setting(lower_rank, 0.1, 0.5)) if check else (main,)


class RunPlan(eqx.Module):
    """All that is decided before a run. It holds no parameter of the model."""

    tree: Tree
    settings: tuple[Setting, ...] = eqx.field(static=True)
    progress: bool = eqx.field(static=True)


class NetworkRun(NamedTuple):
    metric: Metric
    chances: Chances
    kappa: Float[Array, ""]
    time: Int[Array, ""]
    tensors: Tensors


@program()
def numbers_of(tree: Tree, ensemble: Ensemble) -> tuple[Metric, Chances]:
    chances = chances_of(tree, ensemble)
    return metric_of(tree, ensemble, chances), chances


@program("setting")
def start(tree: Tree, metric: Metric, chances: Chances, setting: Setting) -> NetworkRun:
    """A run at t = 0."""
    kappa = jnp.asarray(setting.kappa, checks.working_float())
    tensors = independent_spins(tree, chances, setting.rank)
    return NetworkRun(metric, chances, kappa, jnp.zeros((), jnp.int32), tensors)


def starting_at(chances: Chances, m0: Float[Array, " type"]) -> Chances:
    return chances._replace(starts_up=(1 + m0) / 2)


def advance(plan: RunPlan, runs: list[NetworkRun], steps: int) -> tuple[list[NetworkRun], Moments]:
    """The runs after `steps` more steps, and their moments after each. NaN once one is unstable."""
    if loops.is_compiled(runs):
        return _advance_compiled(plan.tree, runs, steps)
    history = []
    with progress_bar("Compressed", wanted=plan.progress, total=steps) as bar:
        for _ in range(steps):
            stepped = [_one_step(plan.tree, run) for run in runs]
            runs = [run for run, _ in stepped]
            history.append([moments for _, moments in stepped])
            # Wait for the step before, so that the bar is true and the device is never idle.
            jax.block_until_ready(history[-2:-1])
            bar.update()
    return runs, jnp.asarray(np.array(history).swapaxes(0, 1))


def _one_step(tree: Tree, run: NetworkRun) -> tuple[NetworkRun, Array]:
    time, tensors, moments = _stepped(tree, run._replace(chances=run.chances.at(run.time)))
    return run._replace(time=time, tensors=tensors), moments


@program()
def _stepped(tree: Tree, run: NetworkRun) -> tuple[Array, Tensors, Array]:
    tensors, moments = step(tree, run.metric, run.chances, run.time, run.kappa, run.tensors)
    is_stable = jnp.all(abs(moments) < _LARGEST_MOMENT)
    return run.time + 1, *checks.nan_unless((tensors, moments), is_stable)


@jax.jit(static_argnames="steps")
def _advance_compiled(
    tree: Tree, runs: list[NetworkRun], steps: int
) -> tuple[list[NetworkRun], Moments]:
    """Neighbours of one shape take turns in one loop, so that their step is compiled once."""

    def all_steps(run: NetworkRun) -> tuple[NetworkRun, Array]:
        return jax.lax.scan(lambda run, _: _one_step(tree, run), run, length=steps)

    later, moments = [], []
    for _, alike in itertools.groupby(runs, lambda run: jax.tree.map(jnp.shape, run.tensors)):
        batch, of_batch = jax.lax.map(all_steps, loops.stacked(list(alike)))
        later += loops.unstacked(batch)
        moments.append(of_batch)
    return later, jnp.concatenate(moments)


def is_absorbed(tree: Tree, metric: Metric, chances: Chances) -> Bool[Array, ""]:
    """Whether the spins of each type start all alike, and none can ever change."""
    starts_up = checks.known(chances.starts_up)
    if starts_up is not None and not np.isin(starts_up, (0, 1)).all():
        return jnp.array(False)  # Without compiling.
    return _is_absorbed(tree, metric, chances)


@program()
def _is_absorbed(tree: Tree, metric: Metric, chances: Chances) -> Bool[Array, ""]:
    times = jnp.arange(chances.times)
    later = jax.lax.map(lambda time: next_means(tree, metric, chances, time), times)
    m0 = 2 * chances.starts_up - 1
    return jnp.all(abs(m0) == 1) & jnp.all(abs(later - m0[None, :]) < 16 * checks.rounding_unit())


def spread(by_run: Float[Array, "run ..."]) -> Array:
    """The largest distance from the main run to a check. Infinite if a check went unstable."""
    distance = abs(by_run - by_run[:1]).max(axis=0)
    return jnp.where(jnp.isnan(distance), jnp.inf, distance)


@jax.jit
def least_error(tree: Tree, ensemble: Ensemble) -> Array:
    """What all runs have in common: rounding, fading, and the tails of Poisson laws."""
    excess = ensemble.excess_pmf()
    largest = np.array([degrees[-1] for degrees in tree.blueprint.degrees])
    in_tail = np.arange(1, excess.shape[1] + 1)[None, :] > np.maximum(largest, 1)[:, None]
    # Measured against exact values: up to 2e-8 in float64, and 4e-5 in float32.
    rounding = max(1e-7, 500 * checks.rounding_unit())
    return rounding + jnp.sum(excess * in_tail, axis=1).max()
