"""Derivatives from coupled runs: the same graphs and noise at four nearby values of a parameter.

The derivative is that of the cubic through the four results. Its distance from that of a parabola,
the "bend", measures the bias of the finite step. The step shrinks while the bend is large.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks
from jaxsparse._base.arrays import AnyArray, array_module
from jaxsparse.graphs import Graph
from jaxsparse.graphs.coupled import can_couple
from jaxsparse.methods.sampled.experiment import Experiment, Measured, Sampling, has_strength_apart
from jaxsparse.methods.sampled.statistics import beyond_noise, mean_and_error
from jaxsparse.model import Model
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.ensemble import describe
from jaxsparse.model.names import address
from jaxsparse.model.varying import Parameter, parameter_named

Averages = dict[str, AnyArray]
"""By the names of `Measured`."""

_NODES = (-2.0, -1.0, 1.0, 2.0)
"""Where the runs are, in steps from the middle of their window."""

_USUAL_SPINS = 25.6e6
"""The spins in an average for which the steps are tuned: those of the default `Sampled`."""

_SMALL_BEND, _LARGEST_BEND = 0.03, 0.1
"""Relative to the slope: a bend that needs no shorter step, and one that leaves no derivative."""

_SHRINKING, _MOST_ATTEMPTS = 4.0, 4
"""At 1/64 of the usual step, noise would swamp any further attempt."""

_MOST_ENTRIES = 256
"""A thousand simulations."""


class Slope(NamedTuple):
    """The derivatives of the measured averages, and the errors of those that have samples."""

    values: Averages
    errors: Averages
    bend: ArrayLike  # Relative to the derivative, and over all times.


def differentiable(
    method: Sampling, model: Model, graph: Graph | None, steps: int, **measured: bool
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Averages that JAX can differentiate once, and their errors, which it takes as constants."""
    traced = {name: x for name, x in model.parameters.items() if checks.is_traced(x)}

    def measure(values: dict[str, Array], graph: Graph | None) -> tuple[dict, dict]:
        changed = model.replace(values)
        with Experiment(method, changed, graph) as experiment:
            experiment.require(changed, steps, 1, "", **measured)
            (found,) = experiment.measure([changed], steps, **measured)
            return jax.device_put((found.values, found.errors))

    def push_forward(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        values, graph = checks.constant(primals, "Sampled has first derivatives only")
        changed = model.replace(values)
        moving = {name: x for name, x in tangents[0].items() if not isinstance(x, SymbolicZero)}
        with Experiment(method, changed, graph) as experiment:
            _require_differentiable(experiment, changed, steps, list(moving), **measured)
            tables = {name: _table(experiment, changed, steps, name, measured) for name in moving}
        means, errors = measure(values, graph)
        changes = jax.tree.map(jnp.zeros_like, means)
        for name, tangent in moving.items():
            for key, slopes in tables[name].values.items():
                changes[key] += jnp.tensordot(slopes, tangent, tangent.ndim, precision="highest")
        return (means, errors), (changes, jax.tree.map(jnp.zeros_like, errors))

    graph = checks.constant(
        graph,
        "Sampled has no derivatives in a graph's couplings, since each would take four "
        "simulations; use method=jaxsparse.Memory(depth)",
    )
    if not traced:
        return measure({}, graph)
    function = jax.custom_jvp(measure)
    function.defjvp(push_forward, symbolic_zeros=True)  # type: ignore[arg-type]
    return function(traced, graph)


def sensitivity(
    method: Sampling, model: Model, graph: Graph | None, steps: int, name: str
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The derivatives in `name` of m(t) and of each population's, and their errors."""
    model, graph = checks.constant((model, graph), "Sampled has first derivatives only")
    require_used(model, graph, name)
    with Experiment(method, model, graph) as experiment:
        _require_differentiable(experiment, model, steps, [name])
        slope = _table(experiment, model, steps, name, {})
    return jax.device_put((slope.values, slope.errors))


def _shapes_links(model: Model, name: str) -> bool:
    """Whether a parameter acts only through the links of a sampled graph."""
    return name == "epsilon" or address(model, name).owner in ("bonds", "input")


def _is_unused(model: Model, graph: Graph | None, name: str) -> bool:
    return graph is not None and _shapes_links(model, name)


def require_used(model: Model, graph: Graph | None, name: str) -> None:
    """Raise if a given graph has taken the place of the parameter."""
    if _is_unused(model, graph, name):
        raise ValueError(
            f"{name!r} plays no part on a given graph, whose own links replace the model's bonds "
            "and epsilon; leave out graph=, or vary beta, theta or a parameter of the update"
        )


def _require_differentiable(
    experiment: Experiment, model: Model, steps: int, names: list[str], **measured: bool
) -> None:
    """Raise, before anything runs, for a derivative that cannot be had or costs too much."""
    names = [name for name in names if not _is_unused(model, experiment.graph, name)]
    entries = 0
    for name in names:
        parameter = parameter_named(model, name)
        # A share cannot move alone, so its slope would not be the partial one that JAX needs.
        is_editable = experiment.graph is not None or can_couple(model, parameter)
        if parameter.role == "share" or not is_editable:
            raise ValueError(
                f"Sampled has no derivative in {name!r}: of shares and degree laws it can edit "
                "only Poisson graphs of one population. Differentiate in the other parameters "
                "alone, or use the exact method or another that has derivatives"
            )
        value = checks.known(parameter.value)
        if value is not None and np.isinf(value).any():
            raise ValueError(f"Sampled cannot take a finite step from {name}=inf; use a large one")
        entries += parameter.value.size
    if entries > _MOST_ENTRIES:
        raise ValueError(
            f"Sampled takes four simulations for each number that it differentiates in, and allows "
            f"{_MOST_ENTRIES}; {' and '.join(names)} would be {entries}. Differentiate in fewer, "
            "or use method=jaxsparse.Memory(depth)"
        )
    why = f", four times for each of {entries} derivative(s),"
    experiment.require(model, steps, len(_NODES) * entries, why, **measured)


def _table(
    experiment: Experiment, model: Model, steps: int, name: str, measured: dict[str, bool]
) -> Slope:
    """The slope in each entry of a parameter, whose axes come last."""
    if _is_unused(model, experiment.graph, name):
        return Slope({}, {}, 0.0)
    shape = parameter_named(model, name).value.shape
    if 0 in shape:  # The schedule of a run without steps.
        axes = {"magnetization": (), "populations": (len(experiment.populations),)}
        empty: Averages = {
            key: np.zeros((steps + 1, *own, *shape), checks.working_float())
            for key, own in axes.items()
            if not measured and 0 not in own
        }
        return Slope(empty, empty, 0.0)
    slopes = [_slope(experiment, model, steps, name, i, measured) for i in np.ndindex(shape)]
    xp = array_module(slopes)
    return jax.tree.map(lambda *x: xp.stack(x, axis=-1).reshape(x[0].shape + shape), *slopes)


def _slope(
    experiment: Experiment, model: Model, steps: int, name: str, entry: tuple, measured: dict
) -> Slope:
    """The slope in one number, at the longest step that bends little."""
    parameter = parameter_named(model, name)
    low, high = parameter.domain.low, parameter.domain.high
    with jax.ensure_compile_time_eval():
        # The cubic's bias grows as step^3 or faster, and the noise as 1 / (step sqrt(spins)).
        for_noise = float(np.clip((_USUAL_SPINS / experiment.spins) ** 0.125, 0.5, 5))
        first = for_noise * _usual_step(model, experiment.graph, name, parameter)
        first = jnp.minimum(first, (high - low) / 4)

    def attempt(step: ArrayLike) -> Slope:
        xp = array_module(parameter.value, step)
        table, length = xp.asarray(parameter.value), xp.asarray(step)
        # At an edge of the domain the window slides inwards, until it is one-sided.
        middle = xp.clip(table[entry], low + 2 * length, high - 2 * length)
        chosen = np.zeros(table.shape, bool)
        chosen[entry] = True
        points = [xp.clip(middle + node * length, low, high) for node in _NODES]
        models = [model.replace({name: xp.where(chosen, x, table)}) for x in points]
        results = experiment.measure(models, steps, **measured)
        moves_start = parameter.role == "magnetization"
        return _interpolate(results, (table[entry] - middle) / length, length, moves_start)

    if not experiment.traced:
        return _shrink(attempt, first, name)
    # A step that edits the graph must be known, so it cannot shrink in a compiled loop.
    edits = experiment.graph is None and _edits_graph(model, name, parameter)
    slope = attempt(first) if edits else _shrink_traced(attempt, first)
    return checks.nan_unless(slope, ~(jnp.asarray(slope.bend) > _LARGEST_BEND))


def _edits_graph(model: Model, name: str, parameter: Parameter) -> bool:
    if parameter.owner == "bonds" and parameter.role == "coupling":
        return not has_strength_apart(model)
    return parameter.owner == "degrees" or _shapes_links(model, name)


def _shrink(attempt: Callable[[ArrayLike], Slope], first: Array, name: str) -> Slope:
    """The first attempt that bends little, or the last if it bends tolerably."""
    for done in range(_MOST_ATTEMPTS):
        step = first / _SHRINKING**done
        slope = attempt(step)
        if not np.asarray(slope.bend) > _SMALL_BEND:
            return slope
    if np.asarray(slope.bend) > _LARGEST_BEND:
        raise ValueError(
            f"the runs have no derivative in {name!r} here: they still jump or bend sharply over "
            f"a step of {float(step):.2g}, as where fields tie at zero temperature. Compare evolve "
            "at values on either side"
        )
    return slope


def _shrink_traced(attempt: Callable[[ArrayLike], Slope], first: Array) -> Slope:
    """The loop of `_shrink`, for compiled code."""
    compiled = jax.jit(attempt)

    def goes_on(carry: tuple) -> Array:
        done, _, slope = carry
        return (done == 0) | ((done < _MOST_ATTEMPTS) & (slope.bend > _SMALL_BEND))

    def once_more(carry: tuple) -> tuple:
        done, step, _ = carry
        return done + 1, step / _SHRINKING, compiled(step)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), compiled.eval_shape(first))
    return jax.lax.while_loop(goes_on, once_more, (0, first, blank))[2]


def _interpolate(
    results: list[Measured], where: AnyArray, step: AnyArray, moves_start: bool
) -> Slope:
    """The slope at `where` steps from the middle. `moves_start` is whether m(0) has one."""
    xp = array_module(results, where)
    tiny = float(np.finfo(checks.working_float()).tiny) ** 0.5

    def slope_and_bend(*at_nodes: AnyArray) -> tuple[AnyArray, AnyArray]:
        a, b, c, d = at_nodes
        cubic = ((d - a) - 2 * (c - b)) / 12
        slope = (c - b) / 2 + where * ((d - c) + (a - b)) / 3 + (3 * where**2 - 1) * cubic
        # The parabola leaves out the node farthest from `where`.
        return slope / step, cubic * (3 * where**2 - 4 * xp.abs(where) - 1) / step

    values = jax.tree.map(lambda *x: slope_and_bend(*x)[0], *(x.values for x in results))
    errors, squares = {}, xp.zeros(3, checks.working_float())
    for key in results[0].samples:
        slopes, bends = slope_and_bend(*(x.samples[key] for x in results))
        (slope, error), (bend, bend_error) = mean_and_error(slopes), mean_and_error(bends)
        # Runs that happen never to differ do not prove a derivative of zero.
        can_move = (np.arange(len(slope)) > 0) | moves_start
        least = xp.where(can_move.reshape(-1, *[1] * (slope.ndim - 1)), results[0].flips[key], 0)
        error, bend_error = xp.maximum(error, least / step), xp.maximum(bend_error, least / step)
        # The cubic leaves a bias of the next order, smaller than the bend unless that is large.
        clear = beyond_noise(bend, bend_error)
        bias = clear * xp.minimum(1, 2 * xp.sqrt(clear / (abs(slope) + tiny)))
        errors[key] = xp.hypot(error, bias)
        # A population without nodes has NaN, which must not hide the bend of the others.
        squares += xp.stack([xp.nansum(x**2) for x in (slope, bend, bend_error)])
    slope_size, bend_size, noise = xp.sqrt(squares)
    return Slope(values, errors, beyond_noise(bend_size, 3 * noise) / (slope_size + tiny))


def _usual_step(model: Model, graph: Graph | None, name: str, parameter: Parameter) -> ArrayLike:
    """A few percent of the change in a parameter over which m(t) usually bends."""
    value = parameter.value
    if name == "epsilon":  # m(t) is nearly linear in it, and its edits are the noisiest.
        return 0.08
    match parameter.role:
        case "bias":
            return 0.02
        case "magnetization":
            return 0.04
        case "table":
            return 0.01 * value.sum()
        case "coupling" if isinstance(parameter.part, BondLaw):
            return 0.025 * _positive(parameter.part.typical())
        case "degree" | "exponent":
            return 0.025 * jnp.maximum(abs(value).max(), 1.0)
        case "inverse_temperature":  # Near zero, the scale is the beta at which inputs matter.
            return 0.033 * jnp.maximum(value, 0.3 / typical_inputs(model, graph))
        case "field":
            # m(t) responds less to a self-coupling, whose effect has the sign of each spin.
            return (0.045 if name == "self_coupling" else 0.015) * _field_scale(model, graph)
    return 0.025 * jnp.maximum(abs(value).max(), 0.1)


def _field_scale(model: Model, graph: Graph | None) -> Array:
    """1 / beta, but from a tenth to some thirty times the usual inputs."""
    inputs = typical_inputs(model, graph)
    if not model.rule.reads_argument("beta"):
        return inputs / 3
    return inputs / jnp.clip(model.beta * inputs, 0.03, 10)


def typical_inputs(model: Model, graph: Graph | None) -> Array:
    """The usual sum of the |couplings| into a node, or 1 if there are none."""
    ensemble = describe(model)
    if graph is None:
        total = ensemble.mean_degree * ensemble.typical_bond()
    else:
        total = abs(graph.couplings).sum() / graph.size
    return _positive(total * ensemble.coupling_scale)


def _positive(x: Array) -> Array:
    return jnp.where((x > 0) & (x < math.inf), x, 1)
