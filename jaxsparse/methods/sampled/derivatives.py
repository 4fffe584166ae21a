"""Derivatives from coupled runs: the same graphs and noise at four nearby values of a parameter.

The derivative is that of the cubic through the four results. Its distance from that of a parabola,
the "bend", measures the bias of the finite step. The step shrinks while the bend is large.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsparse._base import checks
from jaxsparse.graphs import Graph
from jaxsparse.methods.sampled.experiment import Experiment, Measured
from jaxsparse.methods.sampled.statistics import beyond_noise, mean_and_error, module_for
from jaxsparse.model import Model, Poisson
from jaxsparse.model.model import coupling_scale, locate, parameter

_NODES = (-2.0, -1.0, 1.0, 2.0)
"""Where the runs are, in steps from the middle of their window."""
_STEPS = {"eta": 0.02, "m0": 0.04, "epsilon": 0.08}
_USUAL_SPINS = 25.6e6
"""The spins in an average for which the steps are tuned. Fewer need longer steps."""
_SMALL_BEND, _LARGEST_BEND = 0.03, 0.1
_SHRINKING, _MOST_ATTEMPTS = 4.0, 4
_MOST_ENTRIES = 256


class Slope(NamedTuple):
    """The derivatives of the measured averages, and the error of that of the chief one."""

    values: dict[str, Any]
    error: Any
    bend: Any  # Relative to the derivative, and over all times.


def differentiable(
    method: Any, model: Model, graph: Graph | None, steps: int, **measured: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Averages that JAX can differentiate once, and their errors, which it takes as constants."""
    traced = {name: x for name, x in model.parameters.items() if checks.is_traced(x)}

    def measure(values: dict[str, Any], graph: Graph | None) -> Any:
        changed = model.replace(**values)
        with Experiment(method, changed, graph) as experiment:
            experiment.require(changed, steps, 1, "", **measured)
            return jax.device_put(experiment.measure([changed], steps, **measured)[0][:2])

    def push_forward(primals: Any, tangents: Any) -> Any:
        values, graph = checks.constant(primals, "Sampled has first derivatives only")
        changed = model.replace(**values)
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
    function.defjvp(push_forward, symbolic_zeros=True)
    return function(traced, graph)


def sensitivity(
    method: Any, model: Model, graph: Graph | None, steps: int, name: str
) -> tuple[Any, Any]:
    """dm(t) / d `name`, and its error."""
    model, graph = checks.constant((model, graph), "Sampled has first derivatives only")
    require_used(model, graph, name)
    with Experiment(method, model, graph) as experiment:
        _require_differentiable(experiment, model, steps, [name])
        slope = _table(experiment, model, steps, name, {})
    return jax.device_put((slope.values["magnetization"], slope.error))


def _owner(model: Model, name: str) -> tuple[str, str]:
    return ("model", name) if hasattr(model, name) else locate(model, name)


def _is_unused(model: Model, graph: Graph | None, name: str) -> bool:
    return graph is not None and (name == "epsilon" or _owner(model, name)[0] == "bonds")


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
    for name in names:
        value = checks.known(parameter(model, name)[0])
        in_degrees = experiment.graph is None and _owner(model, name)[0] == "degrees"
        if in_degrees and not isinstance(model.degrees, Poisson):
            raise ValueError(
                f"Sampled has no derivative in {name!r}: of the degree laws it can edit only "
                "Poisson graphs. Differentiate in the other parameters alone, or use the exact "
                "method or method=jaxsparse.Memory(depth)"
            )
        if value is not None and np.isinf(value).any():
            raise ValueError(f"Sampled cannot take a finite step from {name}=inf; use a large one")
    entries = sum(parameter(model, name)[0].size for name in names)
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
    shape = parameter(model, name)[0].shape
    if _is_unused(model, experiment.graph, name) or 0 in shape:
        empty = np.zeros((steps + 1, *shape), checks.working_float())
        return Slope({} if measured else {"magnetization": empty}, empty, 0.0)
    slopes = [_slope(experiment, model, steps, name, i, measured) for i in np.ndindex(shape)]
    xp = module_for(slopes)
    return jax.tree.map(lambda *x: xp.stack(x, axis=-1).reshape(x[0].shape + shape), *slopes)


def _slope(
    experiment: Experiment, model: Model, steps: int, name: str, entry: tuple, measured: dict
) -> Slope:
    """The slope in one number, at the longest step that bends little."""
    (value, domain), (owner, field) = parameter(model, name), _owner(model, name)
    traced = experiment.traced
    edits = experiment.graph is None and field != "J"
    edits &= owner in ("degrees", "bonds") or name == "epsilon"
    with jax.ensure_compile_time_eval():
        first = _usual_step(model, experiment.graph, name)
        first *= float(np.clip((_USUAL_SPINS / experiment.spins) ** 0.125, 0.5, 5))
        first = jnp.minimum(first, (domain.high - domain.low) / 4)

    def attempt(step: Any) -> Slope:
        xp = module_for(value, step)
        table, step = xp.asarray(value), xp.asarray(step)
        # At an edge of the domain the window slides inwards, until it is one-sided.
        middle = xp.clip(table[entry], domain.low + 2 * step, domain.high - 2 * step)
        chosen = np.zeros(table.shape, bool)
        chosen[entry] = True
        points = [xp.clip(middle + node * step, domain.low, domain.high) for node in _NODES]
        models = [model.replace(**{name: xp.where(chosen, x, table)}) for x in points]
        results = experiment.measure(models, steps, **measured)
        flip = np.full(steps + 1, 2 / experiment.spins, table.dtype)
        flip[0] *= name == "m0"
        return _interpolate(results, (table[entry] - middle) / step, step, flip)

    slope = attempt(first) if edits or not traced else _shrink_traced(attempt, first)
    if traced:
        return checks.nan_unless(slope, ~(slope.bend > _LARGEST_BEND))
    for done in range(1, _MOST_ATTEMPTS):
        if slope.bend > _SMALL_BEND:
            slope = attempt(first / _SHRINKING**done)
    if slope.bend > _LARGEST_BEND:
        raise ValueError(
            f"the runs have no derivative in {name!r} here: they still jump or bend sharply over "
            f"a step of {float(first) / _SHRINKING ** (_MOST_ATTEMPTS - 1):.2g}, as where fields "
            "tie at zero temperature. Compare evolve at values on either side"
        )
    return slope


def _shrink_traced(attempt: Any, first: Any) -> Slope:
    """The loop of `_slope`, for compiled code."""
    attempt, first = jax.jit(attempt), jnp.asarray(first)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), attempt.eval_shape(first))
    return jax.lax.while_loop(
        lambda now: (now[0] == 0) | ((now[0] < _MOST_ATTEMPTS) & (now[2].bend > _SMALL_BEND)),
        lambda now: (now[0] + 1, now[1] / _SHRINKING, attempt(now[1])),
        (0, first, blank),
    )[2]


def _interpolate(results: list[Measured], where: Any, step: Any, flip: np.ndarray) -> Slope:
    """The slope at `where` steps from the middle. One spin changes a sample mean by `flip`."""
    xp = module_for(results, where)

    def slope_and_bend(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
        cubic = ((d - a) - 2 * (c - b)) / 12
        slope = (c - b) / 2 + where * ((d - c) + (a - b)) / 3 + (3 * where**2 - 1) * cubic
        # The parabola leaves out the node farthest from `where`.
        return slope / step, cubic * (3 * where**2 - 4 * abs(where) - 1) / step

    values = jax.tree.map(lambda *x: slope_and_bend(*x)[0], *(x.values for x in results))
    (slope, error), (bend, bend_error) = map(
        mean_and_error, slope_and_bend(*(x.samples for x in results))
    )
    # Runs that happen never to differ do not prove a derivative of zero.
    least = flip.reshape(-1, *[1] * (slope.ndim - 1)) / step
    error, bend_error = xp.maximum(error, least), xp.maximum(bend_error, least)
    tiny = float(np.finfo(slope.dtype).tiny) ** 0.5
    # The cubic leaves a bias of the next order, smaller than the bend unless that is large.
    clear = beyond_noise(bend, bend_error)
    bias = clear * xp.minimum(1, 2 * xp.sqrt(clear / (abs(slope) + tiny)))
    overall = beyond_noise(xp.linalg.norm(bend), 3 * xp.linalg.norm(bend_error))
    return Slope(values, xp.hypot(error, bias), overall / (xp.linalg.norm(slope) + tiny))


def _usual_step(model: Model, graph: Graph | None, name: str) -> Any:
    """A few percent of the change in a parameter over which m(t) usually bends."""
    value, (owner, field) = parameter(model, name)[0], _owner(model, name)
    if owner != "rule" and field in _STEPS:
        return _STEPS[field]
    if field == "probabilities":
        return 0.01 * value.sum()
    if owner == "bonds":
        return 0.025 * _positive(model.bonds.typical())
    if name not in ("beta", "theta", "self_coupling"):
        return 0.025 * jnp.maximum(abs(value).max(), 1.0 if owner == "degrees" else 0.1)
    inputs = typical_inputs(model, graph)
    if name == "beta":
        return 0.033 * jnp.maximum(value, 0.3 / inputs)
    sharpness = (
        jnp.clip(model.beta * inputs, 0.03, 10) if model.rule.reads_argument("beta") else 3.0
    )
    return (0.015 if name == "theta" else 0.045) * inputs / sharpness


def typical_inputs(model: Model, graph: Graph | None) -> Any:
    """The usual sum of the |couplings| into a node, or 1 if there are none."""
    if graph is None:
        total = model.degrees.mean_degree * model.bonds.typical()
    else:
        total = abs(graph.couplings).sum() / graph.size
    return _positive(total * coupling_scale(model))


def _positive(x: Any) -> Any:
    return jnp.where((x > 0) & (x < math.inf), x, 1)
