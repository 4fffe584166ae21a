"""The centre of a star, for each type of node. A solver is written for one, and mapped over all."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsparse.model.ensemble import Ensemble
from jaxsparse.theory.star import bases
from jaxsparse.theory.star import plan as plans
from jaxsparse.theory.star.plan import Plan

T = TypeVar("T")


class Centre(NamedTuple):
    """What is fixed about one type of node. `centres` stacks these along a first axis of types.

    Attributes:
        pmf, excess: the laws of its degree, and of its other inputs seen along one of them.
        lone_degree: the degree at which to ask the rule about a node without inputs.
        couplings: the coupling of each slot.
        bases: a basis for each of the plan's ranges of degrees.
    """

    pmf: Float[Array, "*type k"]
    excess: Float[Array, "*type others"]
    lone_degree: Int[Array, "*type"]
    couplings: Float[Array, "*type slot"]
    bases: tuple[bases.Basis, ...]

    def degrees(self, plan: Plan, inputs: range, held: int = 0) -> Int[Array, " degree"]:
        """The degrees at which to ask the rule, for a range of summed inputs and `held` more."""
        return jnp.maximum(jnp.asarray(plan.distinct(inputs) + held), self.lone_degree)


def centres(
    ensemble: Ensemble, plan: Plan, couplings: Float[Array, "type slot"], probe: Array | None = None
) -> Centre:
    """The centres of all types. `probe` is a further field that the bases must allow for."""
    in_bases = over_types(plans.basis_maker(ensemble, plan, probe), couplings)
    return Centre(
        ensemble.pmf(), ensemble.excess_pmf(), ensemble.lone_degrees(), couplings, in_bases
    )


def over_types(function: Callable[..., T], *stacked: object, in_turn: bool = False) -> T:
    """Map a function over the first axis of its arguments, at once or, if large, `in_turn`."""
    if len(jax.tree.leaves(stacked)[0]) == 1:
        # XLA multiplies a batch of one matrix at half the speed of the matrix itself.
        only = function(*jax.tree.map(lambda x: x[0], stacked))
        return jax.tree.map(lambda x: x[None], only)
    if in_turn:
        return jax.lax.map(lambda arguments: function(*arguments), stacked)
    return jax.vmap(function)(*stacked)
