"""Update rules: the law of a spin that is updated, given its field."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse.model.parameters import Part

_SATURATED = 1e4
"""A value of beta h at which the less likely spin has probability zero in any dtype."""

_DECLARATIONS = ("uses_own_spin", "symmetric", "domains")


class Rule(Part):
    """The base of all update rules. To write one, subclass it and define `up`.

    The fields of a subclass are its parameters. They are reached by name through `Model.replace`,
    `critical_point`, `sensitivity` and `fit`, and by `jax.grad`. What a rule declares is checked.

    Attributes:
        uses_own_spin: set it to False if `up` ignores `spin`. The exact solution then reaches
            twice as far, and F, G, `Memory` and the transitions apply.
        symmetric: set it to True if reversing `spin` and `field` reverses the outcome.
        domains: (low, high) for any of the parameters, to bound searches and fits.

    >>> class SIS(js.Rule):  # for PlusMinus(1.0) and normalize=False
    ...     infection: float
    ...     recovery: float
    ...
    ...     def up(self, spin, field, degree, beta):
    ...         escapes = (1 - self.infection) ** ((degree + field) / 2)
    ...         return jnp.where(spin > 0, 1 - self.recovery, 1 - escapes)
    >>> SIS(infection=0.3, recovery=0.2)
    SIS(infection=0.3, recovery=0.2)
    """

    uses_own_spin: ClassVar[bool] = True
    symmetric: ClassVar[bool] = False
    domains: ClassVar[Mapping[str, tuple[float, float]]] = {}

    _trusted: ClassVar[bool] = False
    """Whether the rule is known to be what it declares, and to ignore the degree."""
    _is_tanh: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _DECLARATIONS:  # With a type, it would become a field.
            cls.__annotations__.pop(name, None)
        for base in cls.__mro__[1:]:
            if getattr(base, "_trusted", False):
                raise TypeError(
                    f"{base.__name__} cannot be subclassed, since solvers rely on its formula; "
                    f"subclass jaxsparse.Rule, and call {base.__name__}'s up from yours"
                )

    @abc.abstractmethod
    def up(self, spin: Array, field: Array, degree: Array, beta: Array) -> Array:
        """The probability that an updated spin is +1, elementwise.

        Args:
            spin: its present value, ±1.
            field: h = theta + self_coupling * spin + the summed inputs.
            degree: its number of inputs.
            beta: the model's beta, a scalar.

        Returns:
            Probabilities, of the common shape of the first three arguments.
        """

    def _probability(
        self, next_spin: Array, spin: Array, field: Array, degree: Array, beta: Array
    ) -> Array:
        up = jnp.broadcast_to(self.up(spin, field, degree, beta), field.shape).astype(field.dtype)
        slack = 4 * checks.rounding_unit()
        up = checks.nan_unless(up, (up >= -slack) & (up <= 1 + slack))
        up += jax.lax.stop_gradient(jnp.clip(up, 0, 1) - up)
        return jnp.where(next_spin > 0, up, 1 - up)

    def _mean(self, spin: Array, field: Array, degree: Array, beta: Array) -> Array:
        return 2 * self._probability(jnp.ones_like(field), spin, field, degree, beta) - 1

    def _domains(self) -> dict[str, checks.Domain]:
        names = [
            field.name for field in dataclasses.fields(self) if not field.metadata.get("static")
        ]
        for name in sorted(self.domains.keys() - set(names)):
            raise ValueError(f"{type(self).__name__}.domains names {name!r}, which is no field")
        return {name: checks.Domain(*self.domains.get(name, ())) for name in names}

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _replace(self, **changes: Any) -> Self:
        # Not through the constructor, which the user may have given other arguments.
        rule, domains = copy.copy(self), self._domains()
        for name, value in (self._arguments() | changes).items():
            if name in domains:
                value = checks.real(
                    name, value, domains[name], ndim=(0,) if self._trusted else None
                )
            object.__setattr__(rule, name, value)
        return rule

    def reads_argument(self, argument: str) -> bool:
        """Whether `up` does anything with its argument "degree" or "beta"."""
        leaves, structure = jax.tree.flatten(self)
        return argument in _arguments_read(structure, tuple(map(jnp.shape, leaves)))


@functools.lru_cache(maxsize=256)
def _arguments_read(structure: Any, shapes: tuple) -> frozenset[str]:
    def like(shape: tuple) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, checks.working_float())

    rule = jax.tree.unflatten(structure, map(like, shapes))
    program = jax.make_jaxpr(type(rule).up)(rule, *[like((2,))] * 3, like(())).jaxpr
    read = [*program.outvars, *(x for equation in program.eqns for x in equation.invars)]
    last = zip(("degree", "beta"), program.invars[-2:], strict=True)
    return frozenset(name for name, variable in last if any(x is variable for x in read))


def reduced_field(beta: Array, field: Array) -> Array:
    """beta h, kept finite. At beta = inf it is piecewise constant, with zero derivatives."""
    frozen = jnp.isinf(beta)
    reduced = jnp.clip(jnp.where(frozen, 0, beta) * field, -_SATURATED, _SATURATED)
    return jnp.where(frozen, _SATURATED * jnp.sign(field), reduced)


class _BuiltIn(Rule):
    """A rule that gives both outcomes' probabilities, with full relative accuracy when small."""

    symmetric: ClassVar[bool] = True

    def up(self, spin: Any, field: Any, degree: Any, beta: Any) -> Array:
        """The probability that an updated spin is +1, elementwise."""
        spin, field, degree, beta = (jnp.asarray(x, float) for x in (spin, field, degree, beta))
        return self._probability(jnp.ones_like(field), spin, field, degree, beta)


class Glauber(_BuiltIn):
    """The paper's rule (section 2): an updated spin is +1 with probability (1 + tanh(beta h)) / 2.

    >>> print(f"{js.Glauber().up(1, 0.5, 3, 2.0):.4f}")
    0.8808
    """

    uses_own_spin: ClassVar[bool] = False
    _trusted: ClassVar[bool] = True
    _is_tanh: ClassVar[bool] = True

    def _probability(
        self, next_spin: Array, spin: Array, field: Array, degree: Array, beta: Array
    ) -> Array:
        return jax.nn.sigmoid(2 * next_spin * reduced_field(beta, field))

    def _mean(self, spin: Array, field: Array, degree: Array, beta: Array) -> Array:
        return jnp.tanh(reduced_field(beta, field))


class Metropolis(_BuiltIn):
    """An updated spin flips with probability min(1, exp(-2 beta spin h)).

    >>> print(f"{js.Metropolis().up(1, 0.5, 3, 2.0):.4f}")
    0.8647
    """

    _trusted: ClassVar[bool] = True

    def _probability(
        self, next_spin: Array, spin: Array, field: Array, degree: Array, beta: Array
    ) -> Array:
        # At beta = 0 the side of the kink is the field's, so that d/d beta is one-sided.
        uphill = (1 + jax.lax.stop_gradient(jnp.sign(spin * field))) / 2
        exponent = -2 * uphill * spin * reduced_field(beta, field)
        return jnp.where(next_spin * spin > 0, -jnp.expm1(exponent), jnp.exp(exponent))


class MajorityVote(_BuiltIn):
    """An updated spin takes the sign of its field, except with probability `noise`.

    A zero field gives a fair coin, and beta plays no part.

    >>> print(f"{js.MajorityVote(noise=0.1).up(1, 0.5, 3, 2.0):.4f}")
    0.9000
    """

    noise: Float[Array, ""]

    uses_own_spin: ClassVar[bool] = False
    domains: ClassVar = {"noise": (0, 1)}
    _trusted: ClassVar[bool] = True

    def __init__(self, noise: Any) -> None:
        self.noise = checks.real("noise", noise, checks.UNIT)

    def _probability(
        self, next_spin: Array, spin: Array, field: Array, degree: Array, beta: Array
    ) -> Array:
        side = next_spin * field
        return jnp.where(side == 0, 0.5, jnp.where(side > 0, 1 - self.noise, self.noise))
