"""What solvers most often ask of a model: short forms of what `describe(model)` knows."""

from jaxtyping import Array, Bool, Float, Int

from jaxsparse.model.ensemble import describe
from jaxsparse.model.model import Model


def is_asymmetric(model: Model) -> bool:
    """Whether epsilon is the plain number 0, which selects the closed forms."""
    return isinstance(model.epsilon, int) and model.epsilon == 0


def is_reciprocal(model: Model) -> bool:
    """Whether epsilon is the plain number 1, which selects the equilibrium."""
    return isinstance(model.epsilon, int) and model.epsilon == 1


def favours_no_sign(model: Model) -> Bool[Array, ""]:
    """Whether the dynamics has up-down symmetry: no field, and a symmetric rule."""
    return describe(model).favours_no_sign()


def stays_unmagnetized(model: Model) -> Bool[Array, ""]:
    """Whether the dynamics and the start both have up-down symmetry."""
    return describe(model).stays_unmagnetized()


def coupling_scale(model: Model) -> Float[Array, ""]:
    """The factor from a bond J_ij to its coupling: 1 / c, or 1 without `normalize` or links."""
    return describe(model).coupling_scale


def lone_degree(model: Model) -> Int[Array, ""] | int:
    """`Ensemble.lone_degrees`, for a model without populations."""
    ensemble = describe(model)
    return ensemble.lone_degrees().reshape(()) if ensemble.update.uses_degree else 0
