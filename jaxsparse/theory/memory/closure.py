"""One step of a closure, whether of an ensemble or of a given graph."""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.model.checking import is_valid
from jaxsparse.model.update import update_of
from jaxsparse.model.varying import parameter_named
from jaxsparse.theory.memory import windows
from jaxsparse.theory.memory.responses import TypicalNode
from jaxsparse.theory.memory.windows import ClosureState, FieldWindow

Step = Callable[[ClosureState], ClosureState]


class NextSpins(NamedTuple):
    """The law of the next spin of a centre with inputs, whose earlier path is `a`."""

    on_links: Float[Array, "a 2 s ..."]
    """Given also the path `s` at the other end of a two-way link."""
    on_nodes: Float[Array, "a 2 node"]


SpinLaws = Callable[[FieldWindow], Callable[[ClosureState], NextSpins]]
"""It takes its arguments one by one, so that a loop repeats only what depends on the state."""


class Closure(eqx.Module):
    """One step of the tables. Any float arrays in it are differentiable."""

    depth: int = eqx.field(static=True)

    @abc.abstractmethod
    def initial_state(self, model: Model) -> ClosureState:
        """The state at t = 0."""

    @abc.abstractmethod
    def disturbance(self, model: Model) -> ClosureState:
        """A change of the state, odd under a spin flip, that excites every mode which can grow."""

    @abc.abstractmethod
    def spin_laws(self, model: Model) -> SpinLaws:
        """What the star kernel says of the next spins."""

    @abc.abstractmethod
    def advanced_links(self, links: Array, law: Array) -> Array:
        """The links' tables with the centres' next spins, and seen from their other ends."""

    @abc.abstractmethod
    def lone_degree(self, model: Model) -> ArrayLike:
        """The degree to give a rule for nodes without inputs: 0, unless there are none."""

    @abc.abstractmethod
    def with_lone_nodes(self, linked: Array, lone: Array) -> Float[Array, "a 2 node"]:
        """The law of every node's next spin, from those of the nodes with and without inputs."""

    @abc.abstractmethod
    def magnetization(self, model: Model, state: ClosureState) -> Float[Array, "..."]:
        """The mean spin: one number for an ensemble, and one for each node of a graph."""

    @abc.abstractmethod
    def typical_node(self, model: Model) -> TypicalNode:
        """The node by which to gauge a rule."""

    @abc.abstractmethod
    def persistence(self, model: Model) -> Float[Array, ""]:
        """epsilon B <tanh^2(beta J / c)>, with B = <k (k - 1)> / <k>, or its like for another rule.

        It says how far a frozen pattern spreads along two-way links. No window remembers that.
        """

    def dynamics(self, model: Model) -> Callable[[FieldWindow], Step]:
        """The step that the fields in a window make."""
        laws_in = self.spin_laws(model)

        def step_in(window: FieldWindow) -> Step:
            laws = laws_in(window)
            theta = jnp.atleast_1d(window.theta[-1])
            lone = windows.lone_spin_law(update_of(model), theta, self.lone_degree(model))

            def step(state: ClosureState) -> ClosureState:
                on_links, on_nodes = laws(state)
                links = self.advanced_links(state.links, on_links)
                # A node's window holds every other spin, so the new one extends the earlier table.
                nodes = windows.extend(state.earlier_nodes, self.with_lone_nodes(on_nodes, lone))
                return windows.normalised(ClosureState(links, nodes, state.nodes))

            return step

        return step_in

    def steady_step(self, model: Model, time: Array | None = None) -> Step:
        """The step to `time` in a constant field. By default t = 0 is long past."""
        theta = jnp.broadcast_to(model.theta, (self.depth, *model.theta.shape[1:]))
        lags = 2 * jnp.arange(self.depth)[::-1]
        driven = lags >= 0 if time is None else time > lags
        return self.dynamics(model)(FieldWindow(theta, driven))

    def recurrent(self, change: ClosureState) -> ClosureState:
        """The part of a change that can ever come back to where it was."""
        return change

    def is_valid(self, model: Model) -> Bool[Array, ""]:
        """Whether every traced value is in its domain, and within reach of any quadrature."""
        return is_valid(model)


def off_the_edges(model: Model) -> Model:
    """The model, except that a parameter is moved just inside its domain while it has a derivative.

    In the cold, at eta = 1 or m0 = 1 for example, some windows have no weight, and so no
    conditional law. The value does not need one, but a derivative that gives them weight does.
    """
    moved = {}
    for name, value in model.parameters.items():
        found = parameter_named(model, name)
        gives_weight = found.role not in ("inverse_temperature", "degree")
        if gives_weight and found.domain != checks.FINITE and not isinstance(value, int):
            gap = checks.rounding_unit() ** 0.5 / (value.size if found.role == "table" else 1)
            moved[name] = _inside(value, found.domain.low + gap, found.domain.high - gap)
    return model.replace(moved)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _inside(x: Array, low: float, high: float) -> Array:
    return x


@_inside.defjvp
def _inside_jvp(low: float, high: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return checks.clipped(primals[0], low, high), tangents[0]
