"""The closure on an infinite graph: a table for each bond sign and pair of node classes.

`links[a, s, sign, c, c']` is the law of the window given that the centre is of class c and the
other end of class c'. Keeping it conditional leaves derivatives right where a class or a sign has
probability zero. The first of the nodes' tables is for isolated nodes.
"""

from types import ModuleType

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import limits
from jaxsparse.model import Model
from jaxsparse.model.traits import coupling_scale, lone_degree
from jaxsparse.theory.equilibrium.links import branching
from jaxsparse.theory.memory import degree_classes, link_classes, responses, windows
from jaxsparse.theory.memory.closure import Closure, SpinLaws
from jaxsparse.theory.memory.windows import ClosureState
from jaxsparse.theory.one_type import bond_law, degree_law

_BRIEF_WORK = 1e5


class EnsembleClosure(Closure):
    """The closure with nodes classed by "degree" or by "links"."""

    classes: str = eqx.field(static=True)
    values_only: bool = eqx.field(static=True, default=False)
    """Whether no derivative of a step will be taken, which allows a faster sum."""

    @property
    def _classes(self) -> ModuleType:
        return link_classes if self.classes == "links" else degree_classes

    def step_cost(self, model: Model) -> limits.Cost:
        return self._classes.step_cost(model, self.depth)

    def is_brief(self, model: Model) -> bool:
        """Whether a step takes less time to compute than to dispatch."""
        return self.step_cost(model).work < _BRIEF_WORK

    def initial_state(self, model: Model) -> ClosureState:
        count, m0 = self._classes.class_count(model), model.m0
        return windows.initial_state(
            self.depth, jnp.full(count + 1, m0), jnp.full((2, count, count), m0)
        )

    def disturbance(self, model: Model) -> ClosureState:
        return windows.odd_part(self.initial_state(model.replace(m0=0.5)))

    def magnetization(self, model: Model, state: ClosureState) -> Float[Array, ""]:
        return jnp.sum(self._classes.node_shares(model) * windows.node_means(state))

    def typical_node(self, model: Model) -> responses.TypicalNode:
        degree = jnp.maximum(jnp.round(degree_law(model).mean_degree), 1)
        return responses.TypicalNode(degree, abs(bond_law(model).unit) * coupling_scale(model))

    def persistence(self, model: Model) -> Float[Array, ""]:
        node = self.typical_node(model)
        response = responses.to_one_input(model, node, node.coupling)
        return model.epsilon * branching(model) * response**2

    def spin_laws(self, model: Model) -> SpinLaws:
        if self.classes == "links":
            return link_classes.spin_laws(model)
        return degree_classes.spin_laws(model, self.values_only)

    def advanced_links(self, links: Array, law: Array) -> Array:
        # The next spin does not depend on the other end's class. Then the two ends swap roles.
        return windows.extend(links, law[..., None]).transpose(1, 0, 2, 4, 3)

    def lone_degree(self, model: Model) -> ArrayLike:
        return lone_degree(model)

    def with_lone_nodes(self, linked: Array, lone: Array) -> Float[Array, "a 2 node"]:
        return jnp.concatenate([jnp.broadcast_to(lone, (len(linked), 2, 1)), linked], axis=-1)
