"""The closure on an infinite graph: a table for each bond sign and pair of node classes.

`links[a, s, sign, c, c']` is the law of the window given that the centre is of class c and the
other end of class c'. Keeping it conditional leaves derivatives right where a class or a sign has
probability zero. The first of the nodes' tables is for isolated nodes.
"""

import functools
from collections.abc import Callable
from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse._base import limits
from jaxsparse.model import Model
from jaxsparse.model.model import lone_degree
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory import degree_classes, link_classes, windows
from jaxsparse.theory.memory.closure import Closure, Step, sampled_advice
from jaxsparse.theory.memory.windows import State, Window

_BRIEF_WORK = 1e5


class EnsembleClosure(Closure):
    """The closure with nodes classed by "degree" or by "links"."""

    classes: str = eqx.field(static=True)

    @property
    def _classes(self) -> ModuleType:
        return link_classes if self.classes == "links" else degree_classes

    def require(self, model: Model, steps: int) -> None:
        """Raise unless so many steps are within the limits."""
        cost = functools.partial(self._classes.step_cost, model)
        advice = 'classes="degree" is cheaper. ' * (self.classes == "links") + sampled_advice()
        limits.require_horizon(cost, self.depth, "A step of Memory", advice, "depth")
        if steps > 1:
            work, memory = cost(self.depth)
            advice = f"A smaller depth is cheaper. {advice}"
            limits.require_horizon(lambda t: limits.Cost(work * t, memory), steps, "Memory", advice)

    def is_brief(self, model: Model) -> bool:
        """Whether a step takes less time to compute than to dispatch."""
        return self._classes.step_cost(model, self.depth).work < _BRIEF_WORK

    def initial_state(self, model: Model) -> State:
        count, m0 = self._classes.class_count(model), model.m0
        return windows.initial_state(
            self.depth, jnp.full(count + 1, m0), jnp.full((2, count, count), m0)
        )

    def disturbance(self, model: Model) -> State:
        return windows.odd_part(self.initial_state(model.replace(m0=0.5)))

    def magnetization(self, model: Model, state: State) -> Float[Array, ""]:
        return jnp.sum(self._classes.node_shares(model) * windows.node_means(state))

    def dynamics(self, model: Model) -> Callable[[Window], Step]:
        laws_in = self._classes.spin_laws(model)

        def step_in(window: Window) -> Step:
            laws = laws_in(window)
            lone = windows.lone_spin_law(update_of(model), window.theta[-1:], lone_degree(model))

            def step(state: State) -> State:
                cavity, linked = laws(state)
                links = windows.extend(state.links, cavity[..., None]).transpose(1, 0, 2, 4, 3)
                full = jnp.concatenate([jnp.broadcast_to(lone, (len(linked), 2, 1)), linked], -1)
                nodes = windows.extend(state.earlier_nodes, full)
                return windows.normalised(State(links, nodes, state.nodes))

            return step

        return step_in
