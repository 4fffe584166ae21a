"""The transitions that the exact solution knows: those at epsilon = 0, and in equilibrium."""

import math
from types import ModuleType

import numpy as np

from jaxsparse._base import checks
from jaxsparse.methods.base import Question
from jaxsparse.methods.search import Search
from jaxsparse.model import Model
from jaxsparse.model.model import is_asymmetric, is_reciprocal, with_spare_degrees
from jaxsparse.theory.asymmetric import stability as asymmetric_stability
from jaxsparse.theory.criterion import Criterion, symmetry_refusal
from jaxsparse.theory.equilibrium import stability as equilibrium_stability


def refusal(question: Question) -> str | None:
    """Why the exact solution cannot find this transition, or None if it can."""
    model, transition = question.model, question.transition
    assert transition is not None
    if question.graph is not None:
        return "there is no exact solution on a given graph"
    if not (is_asymmetric(model) or is_reciprocal(model)):
        return (
            "transitions are known exactly only for a fixed epsilon of 0 or 1, given as a plain "
            f"Python number, and here it varies or is {checks.describe(model.epsilon)}"
        )
    return _stability(model).refusal(model, transition) or symmetry_refusal(model, transition)


def criterion(model: Model, search: Search) -> tuple[Criterion, Model]:
    """The growth factor that passes 1 at the transition, and the model to test with it."""
    if "c" in search.varied or checks.is_traced(model.degrees):
        model = with_spare_degrees(model)
    sized = model.replace(**_farthest(search))
    return _stability(model).criterion(sized, search.transition, search.max_steps), model


def _stability(model: Model) -> ModuleType:
    return asymmetric_stability if is_asymmetric(model) else equilibrium_stability


def _farthest(search: Search) -> dict[str, float]:
    """The known values at which a quadrature must be finest."""
    farthest = {
        name: np.abs(values).max()
        for name, values in search.known_values().items()
        if name in ("beta", "mean", "std")
    }
    if search.dial.name == "beta" and not math.isfinite(farthest.get("beta", math.inf)):
        farthest["beta"] = 0.0
    return farthest
