"""The one number that a search varies: a parameter's name, or a function that ties several.

Both are a `Dial`, which sets parameters of a model. A search therefore always has a model, from
which it takes array sizes and every parameter that the dial leaves alone.
"""

import abc
import dataclasses
import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks
from jaxsparse.model import brackets
from jaxsparse.model.brackets import Bracket, Interval
from jaxsparse.model.model import Model
from jaxsparse.model.parameters import Role
from jaxsparse.model.varying import parameter_named

ModelFunction = Callable[[Array], Model]
Formula = Callable[[list[Array], ArrayLike], list[Array]]
"""From the arrays that a function closes over, and its argument, to the parameters that vary."""

_NEEDS_A_NUMBER = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Dial(eqx.Module):
    """How one number x sets parameters of a model. Its arrays are differentiable."""

    label: str = eqx.field(static=True)
    """What results call x."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The parameters that it sets."""

    @property
    def name(self) -> str | None:
        """The parameter that x is, or None for a function."""
        return None

    @abc.abstractmethod
    def changes(self, x: ArrayLike) -> dict[str, ArrayLike]:
        """The value of each of `names` at x."""

    def role(self, model: Model) -> Role:
        """What x means. Nothing is known of a function's argument."""
        return "other" if self.name is None else parameter_named(model, self.name).role

    def changes_at_each(self, xs: np.ndarray) -> dict[str, np.ndarray]:
        """`changes` for a known array of values, whose axes come first."""
        rows = [self.changes(x) for x in xs.ravel()]
        columns = {name: np.array([row[name] for row in rows]) for name in self.names}
        return {name: x.reshape(xs.shape + x.shape[1:]) for name, x in columns.items()}

    def set(self, model: Model, x: ArrayLike) -> Model:
        """The model at x."""
        return model.replace(self.changes(x))

    @abc.abstractmethod
    def start(self, model: Model) -> Array:
        """The x from which a state is followed."""

    @abc.abstractmethod
    def interval(self, model: Model, bracket: Bracket) -> Interval:
        """Where to search."""

    @abc.abstractmethod
    def accepts(self, model: Model, bracket: Bracket) -> ArrayLike:
        """Whether a bracket that may be traced is valid."""


class Named(Dial):
    """One parameter."""

    def __init__(self, name: str) -> None:
        self.label = name
        self.names = (name,)

    @property
    def name(self) -> str:
        return self.label

    def changes(self, x: ArrayLike) -> dict[str, ArrayLike]:
        return {self.name: x}

    def start(self, model: Model) -> Array:
        return parameter_named(model, self.name).value

    def interval(self, model: Model, bracket: Bracket) -> Interval:
        return brackets.interval(model, self.name, bracket)

    def accepts(self, model: Model, bracket: Bracket) -> ArrayLike:
        return brackets.is_valid_bracket(model, self.name, bracket)


class Tied(Dial):
    """The parameters that a user's function ties to its argument."""

    formula: Formula = eqx.field(static=True)
    closed_over: list[Array]
    """The arrays that the function closes over. As leaves they get derivatives."""
    first_end: Array

    def changes(self, x: ArrayLike) -> dict[str, ArrayLike]:
        with jax.ensure_compile_time_eval():  # Known values stay known, to size arrays by.
            return dict(zip(self.names, self.formula(self.closed_over, x), strict=True))

    def start(self, model: Model) -> Array:
        return self.first_end

    def interval(self, model: Model, bracket: Bracket) -> Interval:
        assert bracket is not None
        return Interval(*bracket, scale=None)

    def accepts(self, model: Model, bracket: Bracket) -> ArrayLike:
        assert bracket is not None
        return (bracket[0] < bracket[1]) & jnp.isfinite(bracket[1] - bracket[0])


def tie(function: ModelFunction, bracket: object) -> tuple[Model, Tied, Bracket]:
    """A user's function as the model at the bracket's first end, a dial, and the sorted bracket."""
    if bracket is None:
        raise TypeError("a function has no domain to search, so it needs bracket=(start, end)")
    first, last = (checks.real("each end of a bracket", x) for x in brackets.ends_of(bracket))
    if not checks.is_traced(first, last) and float(first) == float(last):
        raise ValueError(f"bracket must have two different ends, got ({first}, {last})")
    with jax.ensure_compile_time_eval():
        ordered = jnp.minimum(first, last), jnp.maximum(first, last)
    model = _model_at(function, first)
    _model_at(function, last)  # A value outside a domain is an error here, and not NaN later.
    try:
        names, formula, closed_over = _traced(function)
    except _NEEDS_A_NUMBER:
        names, formula, closed_over = _untraced(function, first, last)
    if not names:
        raise ValueError("the function's model does not depend on its argument")
    # The dial will set these. Their derivatives at the bracket's end may well be infinite.
    placeholders = {name: model.parameters[name] for name in names}
    if checks.is_traced(placeholders):
        model = model.replace(checks.known(placeholders) or jax.lax.stop_gradient(placeholders))
    return model, Tied(_argument_name(function), names, formula, closed_over, first), ordered


def _model_at(function: ModelFunction, x: ArrayLike) -> Model:
    # An array, since a plain 0 or 1 could become structure.
    with jax.ensure_compile_time_eval():
        model = function(checks.real("the function's argument", x))
    return checks.instance("what the function returns", model, Model)


def _argument_name(function: ModelFunction) -> str:
    try:
        return next(iter(inspect.signature(function).parameters))
    except (ValueError, StopIteration):
        return "value"


@dataclasses.dataclass(frozen=True)
class _Traced:
    """A traced function. Two are equal if their code is, so that they share a compiled search.

    The function's identity would not do: a variable that it reads may have changed since.
    """

    code: str
    jaxpr: jax.extend.core.Jaxpr = dataclasses.field(compare=False)

    def __call__(self, closed_over: list[Array], x: ArrayLike) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, closed_over, jnp.asarray(x, checks.working_float()))


def _traced(function: ModelFunction) -> tuple[tuple[str, ...], Formula, list[Array]]:
    """The parameters that depend on the function's argument, their formula, and its constants."""
    argument = jax.ShapeDtypeStruct((), checks.working_float())
    with checks.fixed_sizes_accepted():  # Sizes come from the bracket's ends, which are known.
        whole, parameters = jax.make_jaxpr(lambda x: function(x).parameters, return_shape=True)(
            argument
        )
    varies = _depends_on_argument(whole.jaxpr)
    names = tuple(name for name, chosen in zip(sorted(parameters), varies, strict=True) if chosen)

    def varying(closed_over: list[Array], x: Array) -> list[Array]:
        values = jax.core.eval_jaxpr(whole.jaxpr, closed_over, x)
        return [value for value, chosen in zip(values, varies, strict=True) if chosen]

    shapes = [jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in whole.consts]
    code = jax.jit(varying, keep_unused=True).lower(shapes, argument).as_text()
    outputs = [out for out, chosen in zip(whole.jaxpr.outvars, varies, strict=True) if chosen]
    return names, _Traced(code, whole.jaxpr.replace(outvars=outputs)), list(whole.consts)


def _depends_on_argument(jaxpr: jax.extend.core.Jaxpr) -> list[bool]:
    """For each output, whether any chain of operations leads to it from the argument."""
    reached = {id(variable) for variable in jaxpr.invars}
    for equation in jaxpr.eqns:
        if any(id(variable) in reached for variable in equation.invars):
            reached.update(map(id, equation.outvars))
    return [id(variable) in reached for variable in jaxpr.outvars]


def _untraced(
    function: ModelFunction, first: Array, last: Array
) -> tuple[tuple[str, ...], Formula, list[Array]]:
    """As `_traced`, for a function that takes only known numbers, which is enough to simulate."""
    base = _model_at(function, first)
    # An uneven point inside, where a parameter with equal ends is unlikely to have their value.
    others = [_model_at(function, x).parameters for x in (last, 0.38 * first + 0.62 * last)]
    names = tuple(
        name
        for name, value in base.parameters.items()
        if not all(np.array_equal(value, other.get(name, np.nan)) for other in others)
    )

    def formula(closed_over: list[Array], x: ArrayLike) -> list[Array]:
        if checks.is_traced(x):
            raise TypeError(
                "this method traces the function that makes the model, so that must use jax.numpy "
                "in place of NumPy, math, float() and if"
            )
        model = _model_at(function, x)
        values = {name: model.parameters[name] for name in names}
        # There and back, so that both have tables which are large enough for both.
        start = {name: base.parameters[name] for name in names}
        if not eqx.tree_equal(model.replace(start), base.replace(values).replace(start)):
            raise ValueError(
                f"the function's model at {checks.describe(x)} differs from that at the bracket's "
                f"first end in more than {', '.join(names)}; only continuous parameters may vary"
            )
        return list(values.values())

    return names, formula, []
