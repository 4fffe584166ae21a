"""The tree tensor network as a method."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import advice, checks, limits
from jaxsparse._base.accuracy import AccuracyWarning
from jaxsparse.graphs import Graph
from jaxsparse.methods.base import Method, Question, Settling
from jaxsparse.methods.results import (
    Correlation,
    Evolution,
    Sensitivity,
    Stationary,
    evolution_of,
    stationary_of,
)
from jaxsparse.methods.search import Search
from jaxsparse.model import Model
from jaxsparse.model.checking import is_valid
from jaxsparse.model.ensemble import Ensemble, describe
from jaxsparse.model.tables import with_fixed_tables
from jaxsparse.model.varying import parameter_named
from jaxsparse.theory.compressed import cost, loops, runs, series, stationary, transitions
from jaxsparse.theory.compressed.blueprint import Blueprint, blueprint_of
from jaxsparse.theory.compressed.growth import Order
from jaxsparse.theory.compressed.runs import RunPlan
from jaxsparse.theory.compressed.tree import tree_of
from jaxsparse.theory.criterion import Located

_LARGE_ERROR = 2.5e-3
"""An error in m or C past this draws a warning. In the cold the estimate can fall short of the
truth, so this is half of the 5e-3 that must not pass in silence."""

_LARGE_RELATIVE_ERROR = 0.05
"""The same for a derivative, as a share of its largest value."""

_LARGE_CRITICAL_ERROR = 0.02
"""The same for a critical point, as a share of its value."""

_MOST_ATOMS = 16
"""Bond laws with more values have more distinct sums than any limit allows."""

_PATIENCE = 8
"""`stationary` runs for at most so many horizons."""

_LEAST_RECORD = 16
"""Records of the past come in powers of two from this, so that horizons share their programs."""


class Compressed(Method):
    """The path-space theory at any time, without noise: a tree tensor network of bounded rank.

    Each step costs the same. It takes any degree law, epsilon, rule and populations, with
    `PlusMinus` bonds or `Discrete` ones of few values. Results have an `.error`, from two check
    runs, and an `AccuracyWarning` says when that is large. Derivatives are first ones only.

    Args:
        rank: how much the two sides of a link may remember of each other, known elsewhere as the
            bond dimension. The time grows with about its third power.
        check: False leaves out the check runs, which take 60% of the time, and so `.error`. A
            search for a transition always checks.
        horizon: the length of each run in a search for a transition. `stationary` gives up after
            eight times as many steps.
        progress: whether a long run shows a progress bar.

    >>> js.Compressed(rank=32)
    Compressed(rank=32, check=True, horizon=192, progress=True)
    """

    rank: int = eqx.field(static=True)
    check: bool = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def __init__(
        self, rank: int = 24, *, check: bool = True, horizon: int = 192, progress: bool = True
    ) -> None:
        self.rank = checks.integer("rank", rank, 4)
        self.check = checks.flag("check", check)
        self.horizon = checks.integer("horizon", horizon, transitions.SHORTEST_HORIZON)
        self.progress = checks.flag("progress", progress)

    preference: ClassVar[int] = 1

    @staticmethod
    def usage() -> str:
        return f"{advice.compressed()} for any time without noise"

    @classmethod
    def refusal(cls, question: Question) -> str | None:
        if question.graph is not None:
            return "Compressed solves an ensemble, and not a given graph"
        for kind in describe(question.model).kinds:
            if kind.bonds.blur is not None or kind.bonds.atom_count() > _MOST_ATOMS:
                return (
                    f"Compressed needs bonds with at most {_MOST_ATOMS} values, such as PlusMinus, "
                    f"and these {type(kind.bonds).__name__} bonds have more"
                )
        if question.transition not in (None, "ferromagnetic", "oscillating"):
            return (
                "Compressed finds where a seed of uniform or alternating order starts to grow, "
                f"and not the transition {question.transition!r}"
            )
        if question.transition == "oscillating" and not question.model.rule.symmetric:
            return _no_paramagnet(question.model)
        return None

    def evolve(self, model: Model, steps: int, graph: Graph | None) -> Evolution:
        ensemble = describe(model)
        if steps == 0:
            result = evolution_of(
                model, ensemble.as_declared(jnp.zeros((0, ensemble.count))), False
            )
            return dataclasses.replace(result, error=jnp.zeros(1) if self.check else None)
        plan = self._plan(Question("evolve", model), blueprint_of(ensemble))
        by_run = series.moments(plan, ensemble, steps)[..., 0]
        result = evolution_of(model, ensemble.as_declared(by_run[0]), exact=False)
        error = _error_in_time(by_run, plan, ensemble)
        self._warn_if_large("m(t)", by_run[0], error)
        return dataclasses.replace(result, error=self._reported(error, model))

    def sensitivity(self, model: Model, steps: int, graph: Graph | None, name: str) -> Sensitivity:
        def means(value: Array) -> tuple[Array, Array]:
            """m(t) of each run: over all nodes, and of each type."""
            changed = model.replace({name: value})
            ensemble = describe(changed)
            start = jnp.broadcast_to(ensemble.m0, (len(settings), 1, ensemble.count))
            if steps:
                plan = self._plan(Question("evolve", model), blueprint_of(ensemble))
                later = series.moments(plan, ensemble, steps, trusting=True)[..., 0]
                start = jnp.concatenate([start, later], axis=1)
            return checks.nan_unless((ensemble.mean(start), start), is_valid(changed))

        settings = runs.settings_for(self.rank, self.check)
        value = parameter_named(model, name).value
        if value.ndim:
            by_run, by_type = jax.jacfwd(means)(value)
        else:
            by_run, by_type = jax.jvp(means, (value,), (jnp.ones_like(value),))[1]

        size = abs(loops.detached(by_run[0])).max()
        error = jax.lax.cummax(runs.spread(loops.detached(by_run))) + size * _least_relative_error()
        self._warn_if_large(f"dm/d{name}", by_run[0], error, _LARGE_RELATIVE_ERROR * size + 1e-4)
        names = describe(model).names
        return Sensitivity(
            by_run[0],
            stderr=None,
            exact=False,
            parameter=name,
            error=self._reported(error, model),
            population_value=None if names is None else by_type[0],
            populations=names,
        )

    def correlation(self, model: Model, steps: int, graph: Graph | None, lags: str) -> Correlation:
        if steps == 0:
            value = checks.nan_unless(jnp.ones((1, 1)), is_valid(model))
            return Correlation(value, error=self._reported(jnp.zeros((1, 1)), model))
        ensemble = describe(model)
        record = max(_LEAST_RECORD, 1 << (steps - 1).bit_length())
        # Odd lags do not factorise after the average over graphs, so they need whole paths.
        blueprint = blueprint_of(ensemble, whole_paths=lags == "all", recorded_steps=record)
        plan = self._plan(Question("correlation", model), blueprint)
        by_run = series.correlations(plan, ensemble, steps)

        # Each entry gets the largest spread among the pairs of earlier times.
        spread = runs.spread(loops.detached(by_run))
        error = jax.lax.cummax(jax.lax.cummax(spread, axis=0), axis=1)
        error += runs.least_error(plan.tree, loops.detached(ensemble))
        self._warn_if_large("C(t, t')", by_run[0], error)

        times = np.arange(steps + 1)
        is_wanted = ((times[:, None] - times[None, :]) % 2 == 0) | (lags == "all")
        value = checks.nan_unless(checks.clipped(by_run[0], -1, 1), is_valid(model))
        error = jnp.where(is_wanted, error, jnp.nan)
        return Correlation(jnp.where(is_wanted, value, jnp.nan), error=self._reported(error, model))

    def stationary(self, model: Model, graph: Graph | None, settling: Settling) -> Stationary:
        settling.require_no_grid()
        ensemble = describe(model)
        steps = min(settling.max_steps, _PATIENCE * self.horizon)
        plan = self._plan(Question("stationary", model), blueprint_of(ensemble))
        state, error = stationary.solve(plan, ensemble, steps)
        result = stationary_of(state, model, exact=False, names=ensemble.names)
        self._warn_if_large("the stationary state", jnp.zeros(()), error)
        # A constant, since jax_debug_nans would take a computed one for a failure.
        overlap = jax.device_put(np.array(np.nan, result.cycle.dtype))
        return dataclasses.replace(result, overlap=overlap, error=self._reported(error, model))

    def critical_points(self, model: Model, graph: Graph | None, search: Search) -> Located:
        model = with_fixed_tables(model)
        horizon = max(min(self.horizon, search.max_steps), transitions.SHORTEST_HORIZON)
        question = Question("transition", model, None, search.transition)
        plan = self._plan(question, _blueprint_for_search(model, search))
        order = Order(0.0 if model.rule.symmetric else -1.0, search.transition == "oscillating")

        def at_point(values: dict[str, Array]) -> Located:
            changed = model.replace(values)
            return transitions.locate(plan, order, horizon, changed, search.dial, search.bracket)

        if search.axes:
            grids = jnp.meshgrid(*search.axes.values(), indexing="ij")
            points = {name: grid.ravel() for name, grid in zip(search.axes, grids, strict=True)}
            found = loops.each(at_point, points, model, search.dial, search.bracket)
            found = jax.tree.map(lambda x: x.reshape(grids[0].shape), found)
        else:
            found = at_point({})

        lacks_rest = checks.known(found.status == "field")
        if order.rest and lacks_rest is not None and lacks_rest.any():
            raise ValueError(f"{_no_paramagnet(model)}, and all spins down is not absorbing")
        if found.error is not None:
            allowed = _LARGE_CRITICAL_ERROR * abs(loops.detached(found.value))
            subject = f"the critical {search.dial.label}"
            self._warn_if_large(subject, jnp.zeros(()), found.error, allowed)
        return found

    def _plan(self, question: Question, blueprint: Blueprint) -> RunPlan:
        """The tree and the runs' settings, unless they are past the limits."""
        settings = runs.settings_for(self.rank, self.check or question.task == "transition")
        largest = max(map(max, blueprint.degrees))
        limits.require(
            cost.cost_of(blueprint, self.rank, len(settings)),
            f"Every {cost.COSTED_STEPS} steps of Compressed with up to {largest} inputs to a node",
            "The cost grows fast with the degree, with the rank, and with bond values that are "
            f"traced or not in small whole ratios. {self.alternatives(question)}",
        )
        with jax.ensure_compile_time_eval():
            return RunPlan(jax.device_put(tree_of(blueprint)), settings, self.progress)

    def _reported(self, error: Array, model: Model) -> Array | None:
        return _if_valid(error, loops.detached(model)) if self.check else None

    def _warn_if_large(
        self, subject: str, values: Array, error: Array, allowed: Array | float = _LARGE_ERROR
    ) -> None:
        known = checks.known((values, error, allowed))
        if known is None:
            return
        on_host, size, limit = map(np.asarray, known)
        remedy = (
            f"Raise {advice.option(rank=...)} above {self.rank}, or check with {advice.sampled()}."
        )
        if np.isnan(on_host).any():
            reason = "the truncation went unstable, or the dynamics amplifies the least change"
            checks.warn(f"Compressed gives NaN for {subject}: {reason}. {remedy}", AccuracyWarning)
        elif self.check and np.any(size > limit):
            largest = f"{np.nanmax(size):.2g}"
            message = f"Compressed may be off by {largest} in {subject}. {remedy}"
            checks.warn(message, AccuracyWarning)


@jax.jit
def _if_valid(error: Array, model: Model) -> Array:
    return checks.nan_unless(error, is_valid(model))


def _no_paramagnet(model: Model) -> str:
    return (
        f"{type(model.rule).__name__} does not declare symmetric = True, so it has no paramagnet "
        "whose stability could be tested"
    )


@jax.jit
def _error_in_time(
    by_run: Float[Array, "run steps type"], plan: RunPlan, ensemble: Ensemble
) -> Array:
    """From t = 0. It never falls, since two runs that cross agree only by chance."""
    spread = runs.spread(loops.detached(by_run)).max(axis=1)
    later = jax.lax.cummax(spread) + runs.least_error(plan.tree, loops.detached(ensemble))
    return jnp.pad(later, (1, 0))


def _least_relative_error() -> float:
    """The bias that the differences of all runs share: their steps are that far from linear."""
    return 1e-4 if checks.working_float() == np.float64 else 1e-2


def _blueprint_for_search(model: Model, search: Search) -> Blueprint:
    """One that holds the model wherever the search may move it."""
    blueprints = []

    def plan_with(values: dict[str, Array]) -> None:
        blueprints.append(blueprint_of(describe(model.replace(values))))

    jax.eval_shape(plan_with, {name: parameter_named(model, name).value for name in search.varied})
    return blueprints[0]
