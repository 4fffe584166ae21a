"""The closure on an infinite graph: a table for each bond sign and pair of node classes.

`links[a, s, sign, c, c']` is the law of the window given that the centre is of class c and the
other end of class c'. Keeping it conditional leaves derivatives right where a class or a sign has
probability zero. The first of the nodes' tables is for isolated nodes.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse._base import checks, limits
from jaxsparse.model import Model
from jaxsparse.model.model import field_schedule, is_valid, lone_degree, stays_unmagnetized
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import degree_classes, link_classes, windows
from jaxsparse.theory.memory.windows import State, Window
from jaxsparse.theory.star.plan import SAMPLED


class Closure(NamedTuple):
    """The arguments of `Memory`, which are static under `jit`."""

    depth: int
    classes: str


def _classes(closure: Closure) -> ModuleType:
    return link_classes if closure.classes == "links" else degree_classes


def step_cost(model: Model, closure: Closure) -> limits.Cost:
    return _classes(closure).step_cost(model, closure.depth)


def check(model: Model, closure: Closure) -> None:
    """Raise unless one step is within the limits."""
    cost = functools.partial(_classes(closure).step_cost, model)
    advice = 'classes="degree" is cheaper.' if closure.classes == "links" else SAMPLED
    limits.require_horizon(cost, closure.depth, "A step of Memory", advice, "depth")


def initial_state(model: Model, closure: Closure) -> State:
    """The state at t = 0."""
    count, m0 = _classes(closure).class_count(model), model.m0
    return windows.initial_state(
        closure.depth, jnp.full(count + 1, m0), jnp.full((2, count, count), m0)
    )


def node_shares(model: Model, closure: Closure) -> Float[Array, " node"]:
    """The share of nodes that each of the nodes' tables describes."""
    return _classes(closure).node_shares(model)


def magnetization(model: Model, closure: Closure, state: State) -> Float[Array, ""]:
    return jnp.sum(node_shares(model, closure) * windows.node_means(state))


def step(model: Model, closure: Closure, state: State, window: Window | None = None) -> State:
    """The state one step later. Without a `window`, t = 0 is long past and the field constant."""
    if window is None:
        window = Window(jnp.full(closure.depth, model.theta), jnp.ones(closure.depth, bool))
    cavity, linked = _classes(closure).next_spin_laws(model, state, window)
    links = windows.extend(state.links, cavity[..., None]).transpose(1, 0, 2, 4, 3)
    lone = windows.lone_spin_law(update_of(model), window.theta[-1:], lone_degree(model))
    laws = jnp.concatenate([jnp.broadcast_to(lone, (len(linked), 2, 1)), linked], axis=-1)
    return windows.normalised(State(links, windows.extend(state.earlier_nodes, laws), state.nodes))


def series(model: Model, closure: Closure, steps: int) -> Float[Array, " steps"]:
    """m(t) for t = 1..steps."""
    check(model, closure)
    work, memory = step_cost(model, closure)
    advice = "A smaller depth is cheaper."
    limits.require_horizon(lambda t: limits.Cost(work * t, memory), steps, "Memory", advice)
    return _series(model, closure, steps)


@functools.partial(jax.jit, static_argnames=("closure", "steps"))
def _series(model: Model, closure: Closure, steps: int) -> Array:
    values = windows.run(
        functools.partial(step, model, closure),
        functools.partial(magnetization, model, closure),
        initial_state(model, closure),
        field_schedule(model, steps),
        steps,
        symmetric=stays_unmagnetized(model),
    )
    return checks.nan_unless(values, is_valid(model))
