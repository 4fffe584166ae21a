"""The external fields of a model and of its populations, and how they may depend on time."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse.model.model import Model


def check_schedule(model: Model, steps: int) -> None:
    """Raise unless every field is constant in time or has one value per step."""
    for name, theta in _fields(model).items():
        if theta.ndim and theta.shape[0] != steps and (theta.ndim, theta.shape[0]) != (2, 1):
            raise ValueError(
                f"{name} has shape {theta.shape} but steps={steps}: give a scalar or one value per "
                "step (on a given graph, a field per node has shape (1, size) or (steps, size))"
            )


def field_schedule(model: Model, steps: int) -> Float[Array, "steps ..."]:
    """The model's own field at each step, of shape (steps,), without that of any population.

    A field per node comes back unchanged, with shape (1, size) or (steps, size).
    """
    check_schedule(model, steps)
    return model.theta if model.theta.ndim else jnp.broadcast_to(model.theta, (steps,))


def constant_field(model: Model, caller: str) -> None:
    """Raise unless every field is constant in time, for a function that has no time axis."""
    for name, theta in _fields(model).items():
        if theta.ndim and theta.shape[:-1] != (1,):
            raise ValueError(
                f"{caller} needs a scalar {name}, or on a given graph one of shape (1, size), got "
                f"shape {theta.shape}"
            )


def without_fields(model: Model) -> Model:
    """The model with its own field and those of its populations set to zero."""
    return model.replace(dict.fromkeys(_fields(model), 0.0))


def _fields(model: Model) -> dict[str, Array]:
    """The model's field and those of its populations, by name."""
    own = {f"{name}.theta": each.theta for name, each in (model.populations or {}).items()}
    return {"theta": model.theta} | own
