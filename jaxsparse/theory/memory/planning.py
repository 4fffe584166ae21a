"""Choose a closure, size any quadrature, and keep to the limits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsparse._base import advice, checks, limits
from jaxsparse.graphs.graph import Graph
from jaxsparse.model import Model
from jaxsparse.model.traits import coupling_scale
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import buckets, network, packing
from jaxsparse.theory.memory.ensemble import EnsembleClosure
from jaxsparse.theory.memory.network import GraphClosure, Wiring
from jaxsparse.theory.one_type import degree_law

BLIND_REACH = 10.0
"""Where values are hidden, a quadrature allows for this beta times a typical node's total input."""
_MOST_NODES = 2**24
"""Of a quadrature. Past this its size could overflow before the limits refuse it."""
_BYTES_PER_MEAN = 32.0
"""A series keeps each node's mean at each time, in a few copies."""


class Workload(NamedTuple):
    """A time series of `steps`; or, if it has a `name`, a search that takes about so many."""

    steps: int
    name: str | None = None


SEARCH = Workload(500, "A search")
STATIONARY_STATE = Workload(100, "The stationary state")


def _require(
    cost: Callable[[int, int], limits.Cost], depth: int, job: Workload, subject: str, remedy: str
) -> None:
    """Raise unless `cost(depth, steps)` is within the limits. The message says what would fit."""
    least_steps = job.steps if job.name else 1
    name = f"{job.name or 'A step'} of {subject}"
    limits.require_horizon(lambda n: cost(n, least_steps), depth, name, remedy, "depth")
    if job.steps > least_steps:
        remedy = f"A smaller depth is cheaper. {remedy}" if depth > 1 else remedy
        limits.require_horizon(lambda t: cost(depth, t), job.steps, subject, remedy)


def _sampled_remedy() -> str:
    return f"{advice.sampled()} has no such limit."


def ensemble_closure(model: Model, depth: int, classes: str, job: Workload) -> EnsembleClosure:
    """The closure of an ensemble, if the job is within the limits."""

    def cost(depth: int, steps: int) -> limits.Cost:
        work, memory = EnsembleClosure(depth, classes).step_cost(model)
        return limits.Cost(work * steps, memory)

    remedy = f"{advice.compressed()} has no depth, and {_sampled_remedy()}"
    if classes == "links":
        remedy = f'classes="degree" is cheaper. {remedy}'
    is_series = job.name is None
    # An ensemble's search often ends early, so only one step of it need fit.
    _require(cost, depth, job if is_series else Workload(1), "Memory", remedy)
    return EnsembleClosure(depth, classes, values_only=is_series and not checks.is_traced(model))


def refusal(model: Model, graph: Graph) -> str | None:
    """Why the closure does not cover this graph, if it does not."""
    own = graph.self_couplings
    if own is not None and (checks.is_traced(own) or np.asarray(own).any()):
        return "Memory follows every other spin of a node, which self-couplings would tie together"
    if update_of(model).is_tanh or buckets.is_unit(graph):
        return None
    if Wiring.of(graph).degrees.max() <= buckets.ALWAYS_ENUMERATED:
        return None
    return (
        f"Memory sums {type(model.rule).__name__} only for fixed couplings of one size, or for up "
        f"to {buckets.ALWAYS_ENUMERATED} inputs; its quadrature for other nodes is that of tanh"
    )


def needs_quadrature(wiring: Wiring, depth: int) -> bool:
    """Whether some node has too many unequal couplings to be summed exactly."""
    whole_sums = packing.common_unit(wiring) if depth == 1 else buckets.is_unit(wiring.graph)
    return not whole_sums and wiring.degrees.max() > buckets.most_enumerated(depth)


def relative_strengths(wiring: Wiring) -> tuple[np.ndarray, float | None]:
    """Each node's summed |couplings| over a typical node's, and that; a guess if they're hidden."""
    couplings, linked = checks.known(wiring.graph.couplings), np.count_nonzero(wiring.degrees)
    if couplings is None:
        return 1 + wiring.degrees * linked / max(wiring.links.size, 1), None
    sums = wiring.totals(np.abs(np.asarray(couplings)))
    typical = float(sums.sum() / max(linked, 1)) or 1.0
    return sums / typical, typical


def warn_if_blind(resolution: int | None) -> None:
    """Say that a quadrature has its default size, unless the user has chosen one."""
    if resolution is None:
        checks.warn_of_fixed_size(
            "the quadrature of Memory on a graph with unequal couplings cannot follow traced "
            "values. It has its default size, so results may be NaN once beta times a typical "
            f"node's summed |couplings| passes {BLIND_REACH:g}",
            "Give Memory a resolution: 1 accepts this size, and n reaches n times as far",
        )


def _rounded_up(x: float) -> float:
    """The next power of two from 1 on."""
    return float(np.exp2(np.ceil(np.log2(np.maximum(x, 1)))))


def _reach(model: Model, wiring: Wiring, resolution: int | None) -> np.ndarray:
    """A bound on each node's |beta h| where values are known, and otherwise a usual one."""
    relative, typical = relative_strengths(wiring)
    with jax.ensure_compile_time_eval():
        known = checks.known((model.beta, model.theta, coupling_scale(model)))
    if known is None or typical is None:
        warn_if_blind(resolution)
        # Nodes without inputs make the others' couplings larger, through the c of J / c.
        linked = max(np.mean(wiring.degrees > 0), 0.1)
        return BLIND_REACH * (resolution or 1) * np.maximum(relative / linked, 2)
    beta, field, scale = (float(np.abs(np.asarray(x)).max(initial=0)) for x in known)
    # Rounding up makes all nodes grow together, so a sweep seldom recompiles.
    with np.errstate(invalid="ignore"):
        return _rounded_up(beta * field) + _rounded_up(beta * scale * typical) * relative


def closure_of(
    model: Model,
    wiring: Wiring,
    depth: int,
    resolution: int | None,
    job: Workload,
    reach: np.ndarray | None = None,
) -> GraphClosure:
    """The closure on a graph, if the job is within the limits.

    Args:
        model, wiring: what is solved.
        depth, resolution: the arguments of `Memory`.
        job: what the closure is for.
        reach: the largest |beta h| of each node. By default it follows from the model.
    """
    if not needs_quadrature(wiring, depth):
        reach = np.zeros(wiring.graph.size)
    elif reach is None:
        reach = _reach(model, wiring, resolution)
    if not network.quadrature_nodes(reach.max()) < _MOST_NODES:
        raise ValueError(
            f"beta={checks.describe(model.beta)} is too large for Memory on a graph with unequal "
            f"|couplings| and in-degree {wiring.degrees.max()}. Use a smaller beta; "
            f"{_sampled_remedy()}"
        )
    # Lanes sum by waves. A few unequal couplings are better enumerated, which only buckets do.
    unit = packing.common_unit(wiring)
    suits_lanes = unit is not None or needs_quadrature(wiring, 1)

    def cost(depth: int, steps: int) -> limits.Cost:
        if depth == 1 and suits_lanes:
            work, memory = packing.step_cost(wiring, unit, reach)
        else:
            work, memory = buckets.step_cost(wiring, depth, reach)
        kept_means = wiring.graph.size * (1 if job.name else steps)
        return limits.Cost(work * steps, memory + _BYTES_PER_MEAN * kept_means)

    _require(cost, depth, job, "Memory on this graph", _sampled_remedy())
    if depth == 1 and suits_lanes:
        return packing.arrange(wiring, unit, reach)
    return buckets.arrange(wiring, depth, reach, degree_law(model).k_max)
