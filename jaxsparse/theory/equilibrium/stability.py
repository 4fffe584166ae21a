"""Transitions at epsilon = 1, from the cavity map."""

from jaxtyping import Array

from jaxsparse._base import checks
from jaxsparse.model import Model
from jaxsparse.theory.criterion import Criterion
from jaxsparse.theory.equilibrium import stationary
from jaxsparse.theory.equilibrium.links import paramagnet_growth


class CavitySlope(Criterion):
    """The cavity map linearised at the paramagnet."""

    def excess(self, model: Model) -> Array:
        mean, variance = paramagnet_growth(model)
        return (variance if self.transition == "spin_glass" else self.sign * mean) - 1

    def preempted(self, model: Model) -> Array:
        mean, variance = paramagnet_growth(model)
        rival = abs(mean) if self.transition == "spin_glass" else variance
        return rival > 1 + 1000 * checks.rounding_unit()

    def is_cheap(self, model: Model) -> bool:
        return True


def refusal(model: Model, transition: str) -> str | None:
    """Why there is no criterion for this transition, if there is none."""
    if transition == "chaotic":
        return "the chaotic transition is known exactly only at epsilon=0"
    return stationary.refusal(model)


def criterion(model: Model, transition: str, max_steps: int) -> Criterion:
    """The criterion for a transition that is not refused."""
    return CavitySlope(transition)
