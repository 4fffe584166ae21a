"""The closure on a given graph: a table for each two-way link, and one for each node."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsparse._base import checks, limits
from jaxsparse.graphs.graph import Graph
from jaxsparse.model import Model
from jaxsparse.model.model import (
    coupling_scale,
    field_schedule,
    is_valid,
    lone_degree,
    stays_unmagnetized,
)
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import buckets as layouts
from jaxsparse.theory.memory import slots, windows
from jaxsparse.theory.memory.buckets import Bucket, Layout
from jaxsparse.theory.memory.windows import State, Window
from jaxsparse.theory.star import bases, kernel, quadrature


def _bucket_kernels(
    model: Model, unit: Array, bucket: Bucket, window: Window, inputs: Float[Array, "node a slot s"]
) -> Float[Array, "node a slot b newest"]:
    scale, depth = coupling_scale(model), len(window.theta)
    reach = layouts.reach(model, bucket.couplings)

    def one_node(_: Array, arguments: tuple) -> Array:
        node, couplings, lattice, laws = arguments
        own = window if window.theta.ndim == 1 else window._replace(theta=window.theta[:, node])
        if bucket.kind == "unit":
            return slots.unit_kernels(update_of(model), unit * scale, own, couplings, lattice, laws)
        basis: bases.Basis
        if bucket.kind == "enumerated":
            basis = bases.enumeration(couplings * scale)
        else:
            nodes, log_precision = bucket.points // 2, layouts.log_precision()
            basis = quadrature.quadrature(
                model.beta, couplings * scale, reach, nodes, log_precision
            )
        return slots.real_kernels(update_of(model), jnp.count_nonzero(couplings), basis, own, laws)

    points = bucket.origins.shape[1] * (2 * bucket.points) ** depth
    arguments = bucket.nodes, bucket.couplings, bucket.lattice, inputs
    return kernel.over_rows(one_node, arguments, points)


def refusal(model: Model, graph: Graph) -> str | None:
    """Why the closure does not cover this graph, if it does not."""
    own = graph.self_couplings
    if own is not None and (checks.is_traced(own) or np.asarray(own).any()):
        return "Memory follows every other spin of a node, which self-couplings would tie together"
    if not update_of(model).is_tanh and not layouts.has_lattices(graph):
        return (
            f"Memory sums {type(model.rule).__name__} only for couplings of one size, or for up to "
            f"{layouts.FEWEST_ENUMERATED} inputs; its quadrature for other nodes is that of tanh"
        )
    return None


def step(model: Model, layout: Layout, state: State, window: Window) -> State:
    """The state one step later."""
    paths, size = state.nodes.shape
    one_way = jnp.broadcast_to(state.nodes, (paths, paths, size))
    offered = jnp.concatenate([windows.answers(state.links), one_way], axis=2).transpose(2, 0, 1)

    theta = jnp.broadcast_to(window.theta[-1], (size,))[layout.isolated]
    lone = windows.lone_spin_law(update_of(model), theta, lone_degree(model))
    by_node, by_slot = [jnp.broadcast_to(lone, (paths, *lone.shape))], []
    for bucket in layout.buckets:
        inputs = offered[bucket.origins].swapaxes(1, 2)
        kernels = _bucket_kernels(model, layout.unit, bucket, window, inputs)
        by_node.append(slots.node_law(kernels, inputs))
        by_slot.append(kernels.swapaxes(1, 2).reshape(-1, paths, paths, 2))

    links = state.links
    if layout.slots.size:
        # A table's centre becomes the newer end, so it moves to the link that runs the other way.
        kernels = jnp.concatenate(by_slot)[layout.slots].transpose(1, 3, 2, 0)
        links = windows.extend(links, windows.next_spin_law(kernels))
        links = jnp.roll(links.swapaxes(0, 1), layout.slots.size // 2, axis=2)
    nodes = windows.extend(
        state.earlier_nodes, jnp.concatenate(by_node, axis=2)[..., layout.places]
    )
    return windows.normalised(State(links, nodes, state.nodes))


def series(model: Model, graph: Graph, depth: int, steps: int) -> Float[Array, "steps size"]:
    """m_i(t) for t = 1..steps."""
    layout = layouts.arrange(model, graph, depth)
    advice = "simulate gives each node's mean at any size."

    def cost(n: int) -> limits.Cost:
        return layouts.step_cost(layout if n == depth else layouts.arrange(model, graph, n), n)

    if not limits.fits(cost(min(depth, 16))):
        limits.require_horizon(cost, depth, "A step of Memory on this graph", advice, "depth")
    work, memory = cost(depth)
    limits.require_horizon(
        lambda t: limits.Cost(work * t, memory + 16.0 * t * graph.size),
        steps,
        "Memory on this graph",
        f"A smaller depth is cheaper, and {advice}",
    )
    return _series(model, layout, depth, steps)


@functools.partial(jax.jit, static_argnames=("depth", "steps"))
def _series(model: Model, layout: Layout, depth: int, steps: int) -> Array:
    m0 = jnp.broadcast_to(model.m0, layout.places.shape)
    values = windows.run(
        functools.partial(step, model, layout),
        windows.node_means,
        windows.initial_state(depth, m0, m0[layout.sources]),
        field_schedule(model, steps),
        steps,
        symmetric=stays_unmagnetized(model),
    )
    valid = is_valid(model)
    for bucket in layout.buckets:
        valid &= jnp.isfinite(bucket.couplings).all()
        if bucket.kind == "quadrature":
            reach = layouts.reach(model, bucket.couplings)
            valid &= quadrature.enough(
                quadrature.nodes_needed(reach, layouts.log_precision()), bucket.points // 2
            )
    return checks.nan_unless(values, valid)
