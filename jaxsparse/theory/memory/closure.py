"""What the solvers need of a closure, whether of an ensemble or of a given graph."""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsparse._base import advice, checks
from jaxsparse.model import Model
from jaxsparse.model.model import is_valid, parameter
from jaxsparse.theory.memory.windows import State, Window

Step = Callable[[State], State]

SpinLaws = Callable[[Window], Callable[[State], tuple[Array, Array]]]
"""The next spin's law given each link's window, and given each node's own.

It takes its arguments one by one, so that a loop repeats only the work that depends on the state.
"""


class Closure(eqx.Module):
    """One step of the tables. Any float arrays in it are differentiable."""

    depth: int = eqx.field(static=True)

    @abc.abstractmethod
    def initial_state(self, model: Model) -> State:
        """The state at t = 0."""

    @abc.abstractmethod
    def disturbance(self, model: Model) -> State:
        """A change of the state, odd under a spin flip, that excites every mode which can grow."""

    @abc.abstractmethod
    def dynamics(self, model: Model) -> Callable[[Window], Step]:
        """The step that the fields in a window make."""

    @abc.abstractmethod
    def magnetization(self, model: Model, state: State) -> Float[Array, "..."]:
        """The mean spin: one number for an ensemble, and one for each node of a graph."""

    def steady_step(self, model: Model, time: Array | None = None) -> Step:
        """The step to `time` in a constant field. By default t = 0 is long past."""
        theta = jnp.broadcast_to(model.theta, (self.depth, *model.theta.shape[1:]))
        lags = 2 * jnp.arange(self.depth)[::-1]
        return self.dynamics(model)(Window(theta, lags >= 0 if time is None else time > lags))

    def recurrent(self, change: State) -> State:
        """The part of a change that can ever come back to where it was."""
        return change

    def is_valid(self, model: Model) -> Bool[Array, ""]:
        """Whether every traced value is in its domain, and within reach of any quadrature."""
        return is_valid(model)


def sampled_advice() -> str:
    """The sentence that ends an error about a job that the closure cannot do."""
    return f"{advice.sampled()} has no such limit."


def off_the_edges(model: Model) -> Model:
    """The model, except that a parameter is moved just inside its domain while it has a derivative.

    In the cold, at eta = 1 or m0 = 1 for example, some windows have no weight, and so no
    conditional law. The value does not need one, but a derivative that gives them weight does.
    """
    moved = {}
    for name, value in model.parameters.items():
        domain = parameter(model, name)[1]
        if not isinstance(value, int) and name not in ("beta", "c") and domain != checks.FINITE:
            gap = checks.rounding_unit() ** 0.5 / (value.size if "probabilities" in name else 1)
            moved[name] = _inside(value, domain.low + gap, domain.high - gap)
    return model.replace(**moved)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _inside(x: Array, low: float, high: float) -> Array:
    return x


@_inside.defjvp
def _inside_jvp(low: float, high: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x,) = primals
    return x + jax.lax.stop_gradient(jnp.clip(x, low, high) - x), tangents[0]
