"""The transitions that the exact solution knows: those at epsilon = 0, and in equilibrium."""

import numpy as np

from jaxsparse._base import checks
from jaxsparse.methods.base import Question
from jaxsparse.methods.search import Search
from jaxsparse.model import Model
from jaxsparse.model.ensemble import describe
from jaxsparse.model.tables import with_fixed_tables, with_spare_degrees
from jaxsparse.model.traits import is_asymmetric, is_reciprocal
from jaxsparse.model.varying import parameter_named
from jaxsparse.theory.asymmetric import stability as asymmetric_stability
from jaxsparse.theory.asymmetric.curves import Curves
from jaxsparse.theory.asymmetric.loss import StabilityLoss
from jaxsparse.theory.criterion import Locator, symmetry_refusal
from jaxsparse.theory.equilibrium import stability as equilibrium_stability

_WITH_POPULATIONS = ("ferromagnetic", "oscillating", "stability")


def refusal(question: Question) -> str | None:
    """Why the exact solution cannot find this transition, or None if it can."""
    model, transition = question.model, question.transition
    assert transition is not None
    if question.graph is not None:
        return "there is no exact solution on a given graph"
    if transition == "stability" and not is_asymmetric(model):
        return (
            'transition="stability" follows the map F, which holds only for epsilon=0, given as a '
            f"plain Python number; here it varies or is {checks.describe(model.epsilon)}"
        )
    if model.populations and not (is_asymmetric(model) and transition in _WITH_POPULATIONS):
        return (
            "with populations, the exact solution has only the ferromagnetic and oscillating "
            'transitions and transition="stability", for epsilon=0 given as a plain Python number'
        )
    if not (is_asymmetric(model) or is_reciprocal(model)):
        return (
            "transitions are known exactly only for a fixed epsilon of 0 or 1, given as a plain "
            f"Python number, and here it varies or is {checks.describe(model.epsilon)}"
        )
    theory = asymmetric_stability if is_asymmetric(model) else equilibrium_stability
    return theory.refusal(model, transition) or symmetry_refusal(model, transition)


def criterion(model: Model, search: Search) -> tuple[Locator, Model]:
    """The growth factor that passes 1 at the transition, and the model to test with it."""
    roles = {parameter_named(model, name).role for name in search.varied}
    if "degree" in roles or checks.is_traced([each.degrees for each in describe(model).types]):
        model = with_spare_degrees(model)
    sized = _most_demanding(model, search)
    question = sized, search.transition, search.max_steps
    if is_asymmetric(model):
        return asymmetric_stability.criterion(*question, bonds_vary="coupling" in roles), model
    return equilibrium_stability.criterion(*question), model


def curves(model: Model, search: Search) -> Curves:
    """The stationary states that a search at epsilon = 0 would follow."""
    locator, model = criterion(model, search)
    assert isinstance(locator, StabilityLoss)
    return locator.curves(with_fixed_tables(model), search.dial, search.bracket)


def _most_demanding(model: Model, search: Search) -> Model:
    """The model at the known values for which a quadrature must be finest."""
    roles = ["inverse_temperature", "coupling"]
    follows_state = search.transition == "stability"
    if follows_state:
        roles.append("field")
    largest = {
        name: np.abs(values).max(axis=0)
        for name, values in search.known_values().items()
        if parameter_named(model, name).role in roles
    }
    # No quadrature reaches beta = inf. The search gets the usual one, and says if that falls short.
    if "beta" in search.dial.names and not np.isfinite(largest.get("beta", np.inf)):
        largest["beta"] = model.beta if follows_state else 0.0
    return model.replace(largest)
