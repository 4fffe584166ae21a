"""Update rules: the law of a spin that is updated, given its field."""

import abc
import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import checks
from jaxsparse._base.records import Record
from jaxsparse.model.parameters import PROBABILITY, Descriptor, Part

_SATURATED = 1e4
"""A value of beta h at which the less likely spin has probability zero in any dtype."""

_DECLARATIONS = ("uses_own_spin", "symmetric", "counts_inputs", "domains")


class Rule(Part):
    """The base of all update rules. To write one, subclass it and define `up`.

    The fields of a subclass are its parameters. They are reached by name through `Model.replace`,
    `critical_point`, `sensitivity` and `fit`, and by `jax.grad`. What a rule declares is checked.

    Attributes:
        uses_own_spin: set it to False if `up` ignores `spin`. The exact solution then reaches
            twice as far, and F, G, `Memory` and the transitions apply.
        symmetric: set it to True if reversing `spin` and `field` reverses the outcome.
        counts_inputs: set it to True if `up` takes (degree + field) / 2 for the number of inputs
            that are +1. A model is then refused unless all couplings are 1 and it has no field.
        domains: (low, high) for any of the parameters, to bound searches and fits.

    >>> class Voter(js.Rule):  # copies a random input, or else tosses a coin
    ...     noise: float
    ...     counts_inputs = True
    ...
    ...     def up(self, spin, field, degree, beta):
    ...         return (1 + (1 - self.noise) * field / degree) / 2
    >>> Voter(noise=0.1)
    Voter(noise=0.1)
    """

    uses_own_spin: ClassVar[bool] = True
    symmetric: ClassVar[bool] = False
    counts_inputs: ClassVar[bool] = False
    domains: ClassVar[Mapping[str, tuple[float, float]]] = {}

    is_trusted: ClassVar[bool] = False
    """Whether the rule is known to be what it declares, to hold for any field, and to ignore the
    degree."""
    is_glauber: ClassVar[bool] = False

    __getattribute__ = Record.__getattribute__  # So that `rule.up` can be an argument of `jit`.

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name in _DECLARATIONS:  # With a type, it would become a field.
            cls.__annotations__.pop(name, None)
        for base in cls.__mro__[1:]:
            if getattr(base, "is_trusted", False):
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

    def next_spin_probability(
        self, next_spin: Array, spin: Array, field: Array, degree: Array, beta: Array
    ) -> Array:
        """The probability of `next_spin`, or NaN where `up` gives no probability."""
        up = jnp.broadcast_to(self.up(spin, field, degree, beta), field.shape).astype(field.dtype)
        slack = 4 * checks.rounding_unit()
        up = checks.nan_unless(up, (up >= -slack) & (up <= 1 + slack))
        up = checks.clipped(up, 0, 1)
        return jnp.where(next_spin > 0, up, 1 - up)

    def next_spin_mean(self, spin: Array, field: Array, degree: Array, beta: Array) -> Array:
        return 2 * self.next_spin_probability(jnp.ones_like(field), spin, field, degree, beta) - 1

    def parameter_descriptors(self) -> Mapping[str, Descriptor]:
        names = [
            field.name for field in dataclasses.fields(self) if not field.metadata.get("static")
        ]
        for name in sorted(self.domains.keys() - set(names)):
            raise ValueError(f"{type(self).__name__}.domains names {name!r}, which is no field")
        domains = {name: checks.Domain(*self.domains.get(name, ())) for name in names}
        return {
            name: self.DESCRIPTORS.get(name, Descriptor(domains[name], "other")) for name in names
        }

    def constructor_arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def with_values(self, **changes: object) -> Self:
        # Not through the constructor, which the user may have given other arguments.
        rule, descriptors = copy.copy(self), self.parameter_descriptors()
        for name, value in (self.constructor_arguments() | changes).items():
            if name in descriptors:
                ranks = (0,) if name in self.DESCRIPTORS else None  # A user's may be an array.
                value = checks.real(name, value, descriptors[name].domain, ndim=ranks)
            object.__setattr__(rule, name, value)
        return rule

    def reads_argument(self, argument: str) -> bool:
        """Whether `up` does anything with its argument "degree" or "beta"."""
        leaves, structure = jax.tree.flatten(self)
        return argument in _arguments_read(structure, tuple(map(jnp.shape, leaves)))


@functools.lru_cache(maxsize=256)
def _arguments_read(structure: jax.tree_util.PyTreeDef, shapes: tuple) -> frozenset[str]:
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

    def up(self, spin: ArrayLike, field: ArrayLike, degree: ArrayLike, beta: ArrayLike) -> Array:
        """The probability that an updated spin is +1, elementwise."""
        spin, field, degree, beta = (jnp.asarray(x, float) for x in (spin, field, degree, beta))
        return self.next_spin_probability(jnp.ones_like(field), spin, field, degree, beta)


class Glauber(_BuiltIn):
    """The paper's rule (section 2): an updated spin is +1 with probability (1 + tanh(beta h)) / 2.

    >>> print(f"{js.Glauber().up(1, 0.5, 3, 2.0):.4f}")
    0.8808
    """

    uses_own_spin: ClassVar[bool] = False
    is_trusted: ClassVar[bool] = True
    is_glauber: ClassVar[bool] = True

    def next_spin_probability(
        self, next_spin: Array, spin: Array, field: Array, degree: Array, beta: Array
    ) -> Array:
        return jax.nn.sigmoid(2 * next_spin * reduced_field(beta, field))

    def next_spin_mean(self, spin: Array, field: Array, degree: Array, beta: Array) -> Array:
        return jnp.tanh(reduced_field(beta, field))


class Metropolis(_BuiltIn):
    """An updated spin flips with probability min(1, exp(-2 beta spin h)).

    >>> print(f"{js.Metropolis().up(1, 0.5, 3, 2.0):.4f}")
    0.8647
    """

    is_trusted: ClassVar[bool] = True

    def next_spin_probability(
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
    DESCRIPTORS: ClassVar = {"noise": PROBABILITY}
    is_trusted: ClassVar[bool] = True

    def __init__(self, noise: ArrayLike) -> None:
        self.noise = self.checked_parameter("noise", noise)

    def next_spin_probability(
        self, next_spin: Array, spin: Array, field: Array, degree: Array, beta: Array
    ) -> Array:
        side = next_spin * field
        return jnp.where(side == 0, 0.5, jnp.where(side > 0, 1 - self.noise, self.noise))


class SIS(Rule):
    """An epidemic, in which +1 is infected.

    In each step an infected node recovers with probability `recovery`. Any other node is infected
    by each of its infected inputs with probability `infection`. The rule counts its inputs, so the
    model needs `PlusMinus(1.0)`, `normalize=False` and no field.

    >>> print(f"{js.SIS(infection=0.3, recovery=0.2).up(-1, 1, 3, 1.0):.2f}")  # 2 of 3 infected
    0.51
    """

    infection: Float[Array, ""]
    recovery: Float[Array, ""]

    counts_inputs: ClassVar[bool] = True
    domains: ClassVar = {"infection": (0, 1), "recovery": (0, 1)}
    DESCRIPTORS: ClassVar = {"infection": PROBABILITY, "recovery": PROBABILITY}

    def __init__(self, infection: ArrayLike, recovery: ArrayLike) -> None:
        self.infection = self.checked_parameter("infection", infection)
        self.recovery = self.checked_parameter("recovery", recovery)

    def up(self, spin: ArrayLike, field: ArrayLike, degree: ArrayLike, beta: ArrayLike) -> Array:
        """The probability that an updated node is infected, elementwise."""
        spin, field, degree = (jnp.asarray(x, float) for x in (spin, field, degree))
        infected = jnp.round((degree + field) / 2)
        # With nobody infected the power is 1, and must have a derivative even at infection = 1.
        escapes_one = jnp.where(infected > 0, 1 - self.infection, 1)
        escapes_all = escapes_one ** jax.lax.stop_gradient(jnp.maximum(infected, 1))
        return jnp.where(spin > 0, 1 - self.recovery, 1 - escapes_all)
