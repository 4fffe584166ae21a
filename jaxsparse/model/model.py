"""The model: a graph ensemble, an update rule, a field and an initial state."""

from collections.abc import Iterable
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks
from jaxsparse._base.records import Record
from jaxsparse.model import audit
from jaxsparse.model.bonds import BondLaw, empirical_law
from jaxsparse.model.degrees import DegreeLaw, Degrees
from jaxsparse.model.rules import Glauber, Rule
from jaxsparse.model.update import update_of

_DOMAINS = {
    "beta": checks.Domain(0, infinite=True),
    "epsilon": checks.UNIT,
    "theta": checks.FINITE,
    "m0": checks.SIGNED_UNIT,
    "rate": checks.UNIT,
    "self_coupling": checks.FINITE,
}
_PAPERS_UPDATE = {"rule": Glauber(), "rate": 1, "self_coupling": 0}
_ARGUMENTS = ("degrees", "bonds", "beta", "epsilon", "theta", "m0", "normalize", *_PAPERS_UPDATE)
_PREFIXES = {"degrees": "degree_", "bonds": "bond_", "rule": "rule_"}
"""The parts of a model, and what sets a name apart that two of them share."""


@runtime_checkable
class Network(Protocol):
    """What a model needs of a `Graph`, which lies above it in the order of imports."""

    @property
    def size(self) -> int: ...
    @property
    def targets(self) -> Any: ...
    @property
    def couplings(self) -> Any: ...
    @property
    def reciprocity(self) -> float: ...


class Model(Record):
    """Parallel dynamics of Ising spins on a sparse directed random graph (section 2).

    All spins update at once. By the paper's rule the next spin has the mean tanh(beta h_i), where

        h_i(t) = theta(t) + self_coupling sigma_i(t) + (1 / c) sum_j J_ij sigma_j(t)

    and j runs over the inputs of i.

    Args:
        degrees: the in-degree law, of mean c: `Regular`, `Poisson`, `PowerLaw` or `Degrees`.
        bonds: the law of J_ij: `PlusMinus`, `Discrete` or `Gaussian`.
        beta: the inverse temperature, from 0 to `inf`. At `inf` a zero field gives a fair coin.
            It may be left out for a rule that does not use it.
        epsilon: the probability that a link is two-way. A plain Python 0 or 1 is structure and
            selects the closed forms. Any other number, and any array, is a differentiable leaf.
        theta: the external field, a scalar or one value per step; `theta[t]` acts on the spins at
            t + 1. On a given graph also per node, with shape (1, size) or (steps, size).
        m0: the mean of the independent initial spins. On a given graph also one value per node.
        normalize: whether couplings are J / c, as in the paper, or plain J.
        rule: `Glauber()`, `Metropolis()`, `MajorityVote(noise)`, or your own `Rule`.
        rate: the probability that a spin is updated in a step. A plain 1 is structure.
        self_coupling: the weight of a spin in its own field. A plain 0 is structure.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, epsilon=1, m0=0.4)
    >>> model.replace(eta=0.8, c=4).bonds
    PlusMinus(eta=0.8, J=1)
    """

    degrees: DegreeLaw
    bonds: BondLaw
    beta: Float[Array, ""]
    theta: Float[Array, "..."]
    m0: Float[Array, "..."]
    normalize: bool = eqx.field(static=True)
    _epsilon: Float[Array, ""] | None
    _static_epsilon: int | None = eqx.field(static=True)
    rule: Rule
    _rate: Float[Array, ""] | None
    _self_coupling: Float[Array, ""] | None

    def __init__(
        self,
        degrees: DegreeLaw,
        bonds: BondLaw,
        *,
        beta: Any = None,
        epsilon: Any = 0,
        theta: Any = 0.0,
        m0: Any = 0.0,
        normalize: bool = True,
        rule: Rule = Glauber(),  # noqa: B008
        rate: Any = 1,
        self_coupling: Any = 0,
    ) -> None:
        def leaf(name: str, value: Any, *structural: int) -> Array | None:
            plain = type(value) in (int, float) and value in structural
            return None if plain else checks.real(name, value, _DOMAINS[name])

        laws = "Regular, Poisson, PowerLaw or Degrees"
        self.degrees = checks.instance("degrees", degrees, DegreeLaw, laws)  # type: ignore[type-abstract]
        self.bonds = checks.instance("bonds", bonds, BondLaw, "PlusMinus, Discrete or Gaussian")  # type: ignore[type-abstract]
        self.rule = _checked_rule(rule)
        if beta is None and self.rule.reads_argument("beta"):
            raise TypeError(f"Model needs beta=..., which {type(rule).__name__} uses")
        self.beta = checks.real("beta", 1.0 if beta is None else beta, _DOMAINS["beta"])
        self.theta = checks.real("theta", _unlabelled("theta", theta, 2), ndim=(0, 1, 2))
        self.m0 = checks.real("m0", _unlabelled("m0", m0, 1), _DOMAINS["m0"], ndim=(0, 1))
        self.normalize = checks.flag("normalize", normalize)
        self._epsilon = leaf("epsilon", epsilon, 0, 1)
        self._static_epsilon = int(epsilon) if self._epsilon is None else None
        self._rate = leaf("rate", rate, 1)
        self._self_coupling = leaf("self_coupling", self_coupling, 0)

    @classmethod
    def from_graph(cls, graph: Network, **options: Any) -> "Model":
        """The ensemble with a graph's in-degrees, its reciprocity as epsilon, and its bond law.

        The bonds are `PlusMinus` if all couplings have one magnitude, and otherwise `Discrete`.
        The ensemble has no loops, no correlations between degrees or couplings, and one bond for
        both directions of a two-way link, whatever the graph has. Nor has it the graph's
        self-couplings, which count only where the graph itself is passed as `graph=`.

        Args:
            graph: a `Graph`.
            **options: `beta` and the other keywords of `Model`, except `epsilon`.

        Returns:
            A `Model`.

        >>> graph = js.Graph([0, 1, 1, 2], [1, 0, 2, 3], [1, 1, 1, -1], 4)
        >>> model = js.Model.from_graph(graph, beta=2.0)
        >>> model.bonds, float(model.epsilon)
        (PlusMinus(eta=0.5, J=1), 0.5)
        """
        if checks.is_traced(graph):
            raise TypeError("graph fixes the lengths of the model's tables, so it cannot be traced")
        checks.instance("graph", graph, Network, "a jaxsparse.Graph")  # type: ignore[type-abstract]
        in_degrees = np.bincount(np.asarray(graph.targets), minlength=graph.size)
        bonds = empirical_law(np.asarray(graph.couplings, np.float64))
        return cls(Degrees.from_sequence(in_degrees), bonds, epsilon=graph.reciprocity, **options)

    @property
    def epsilon(self) -> Any:
        """The integer 0 or 1 if it is structure, and otherwise an array."""
        return self._epsilon if self._static_epsilon is None else self._static_epsilon

    @property
    def rate(self) -> Any:
        """The integer 1 if it is structure, and otherwise an array."""
        return 1 if self._rate is None else self._rate

    @property
    def self_coupling(self) -> Any:
        """The integer 0 if it is structure, and otherwise an array."""
        return 0 if self._self_coupling is None else self._self_coupling

    @property
    def parameters(self) -> dict[str, Any]:
        """Every continuous parameter, by the flat name that `replace` takes."""
        found = {name: value for name, value in self._rows().items() if name in _DOMAINS}
        named = [(part, name) for part in _PREFIXES for name in getattr(self, part)._domains()]
        for part, name in named:
            shared = len(_owners(self, name)) > 1
            found[_PREFIXES[part] * shared + name] = getattr(getattr(self, part), name)
        return found

    def replace(self, **changes: Any) -> "Model":
        """A copy with new values, given by flat names such as `beta`, `eta` or `c`.

        `degrees`, `bonds`, `rule` and `normalize` may be replaced too. A name that two of these
        share takes a prefix: `degree_probabilities`, `bond_probabilities`, `rule_gamma`.
        """
        own = {name: changes.pop(name, getattr(self, name)) for name in _ARGUMENTS}
        model = Model(**own)
        by_part: dict[str, dict[str, Any]] = {}
        for name, value in changes.items():
            part, field = locate(model, name)
            by_part.setdefault(part, {})[field] = value
        parts = {part: own[part]._replace(**new) for part, new in by_part.items()}
        return Model(**own | parts) if parts else model

    def _rows(self) -> dict[str, Any]:
        rows = {name: getattr(self, name) for name in _ARGUMENTS}
        usual = [name for name, value in _PAPERS_UPDATE.items() if type(rows[name]) is type(value)]
        return {name: value for name, value in rows.items() if name not in usual}


def _checked_rule(rule: Any) -> Rule:
    wanted = "Glauber(), Metropolis(), MajorityVote(noise) or an instance of your own Rule"
    checks.instance("rule", rule, Rule, wanted)  # type: ignore[type-abstract]
    for name in rule._arguments().keys() & set(_ARGUMENTS):
        raise ValueError(
            f"{type(rule).__name__} has a field {name!r}, which is also an argument of Model, so "
            "that name would be ambiguous; rename the field"
        )
    return rule._replace()


def _unlabelled(name: str, value: Any, rank_per_node: int) -> Any:
    """Refuse values per node that carry labels: a model has no graph to match them to."""
    nested = isinstance(value, list | tuple)
    for item in value if nested else [value]:
        labelled = hasattr(item, "iloc") or hasattr(item, "coords")
        if labelled and nested + item.ndim == rank_per_node:
            raise TypeError(
                f"{name} has labelled values per node, in an order that need not be the graph's. "
                "Put them in its order: series.loc[list(graph.labels)].to_numpy(), or for a table "
                "with a column per node, table[list(graph.labels)].to_numpy()"
            )
    return value


def _owners(model: Model, name: str) -> list[str]:
    return [part for part in _PREFIXES if name in getattr(model, part)._arguments()]


def locate(model: Model, name: str) -> tuple[str, str]:
    """Which part of the model holds the flat `name`, and what it is called there."""
    owners = _owners(model, name)
    if len(owners) == 1:
        return owners[0], name
    if owners:
        longer = " or ".join(_PREFIXES[part] + name for part in owners)
        raise ValueError(f"{name!r} is ambiguous in this model: use {longer}")
    for part, prefix in _PREFIXES.items():
        if part in _owners(model, name.removeprefix(prefix)):
            return part, name.removeprefix(prefix)
    known = [*_DOMAINS, *(x for part in _PREFIXES for x in getattr(model, part)._arguments())]
    raise ValueError(f"unknown parameter {name!r}: this model has {', '.join(known)}")


def parameter(model: Model, name: str) -> tuple[Array, checks.Domain]:
    """The value and the domain of a continuous parameter."""
    checks.instance("a parameter's name", name, str, "a string")
    if name in _DOMAINS:
        return jnp.asarray(getattr(model, name), dtype=float), _DOMAINS[name]
    owner, field = locate(model, name)
    part = getattr(model, owner)
    if field not in part._domains():
        raise ValueError(
            f"{name!r} is a whole number in {type(part).__name__}, so it cannot vary continuously; "
            f"the continuous parameters are {', '.join(model.parameters)}"
        )
    value = getattr(part, field)
    if owner == "rule" and field not in part.domains and checks.known(model) is not None:
        return value, _tried_domain(checks.known(model), name, value)
    return value, part._domains()[field]


def with_leaves(model: Model, names: Iterable[str]) -> Model:
    """The model with these parameters as leaves, even where their values were structure."""
    values = {name: parameter(model, name)[0] for name in names}
    return model.replace(**{name: value for name, value in values.items() if name in _DOMAINS})


def _tried_domain(model: Any, name: str, value: Array) -> checks.Domain:
    """For a rule's parameter with no declared domain: any of -1, 0 and 1 past which it fails."""

    def fails(x: float) -> bool:
        with jax.ensure_compile_time_eval():
            return bool(_trials(model.replace(**{name: jnp.full(value.shape, x)}))[0][0].any())

    now = np.asarray(checks.known(value))
    low = next((end for end in (0, -1) if now.min() >= end and fails(end - 1e-3)), -np.inf)
    return checks.Domain(low, 1 if now.max() <= 1 and fails(1 + 1e-3) else np.inf)


def _trials(model: Model) -> tuple[Array, Array]:
    scale = coupling_scale(model)
    return audit.trials(update_of(model), model.degrees, model.bonds, scale, model.theta)


def checked(model: Any, *, size: int | None = None) -> Model:
    """The first call of every public function: the model in the working dtype, checked afresh.

    Pytree operations bypass the constructors, and the dtype may have changed since. Values per
    node are allowed only for a given graph, of `size` nodes.
    """
    checks.instance("model", model, Model)
    model = model.replace(degrees=model.degrees._replace(), bonds=model.bonds._replace())
    for name, rank in (("theta", 2), ("m0", 1)):
        value = getattr(model, name)
        if value.ndim == rank and value.shape[-1] != size:
            needs = "only a given graph allows" if size is None else f"needs {size} for this graph"
            raise ValueError(
                f"{name} has shape {value.shape}, that is one value per node, which {needs}; "
                "use jax.vmap to sweep over values"
            )
    if not model.rule._trusted and (values := checks.known(model)) is not None:
        with jax.ensure_compile_time_eval():
            audit.require_sound(type(model.rule).__name__, *_trials(values))
    return model


def is_valid(model: Model) -> Bool[Array, ""]:
    """Whether every traced parameter is in its domain. Pass it to `checks.nan_unless`."""
    valid = model.degrees._valid() & model.bonds._valid() & model.rule._valid()
    for name, domain in _DOMAINS.items():
        valid &= jnp.all(domain.contains(getattr(model, name)))
    return valid if model.rule._trusted else valid & ~_trials(model)[0].any()


def is_asymmetric(model: Model) -> bool:
    """Whether epsilon is the plain number 0, which selects the closed forms."""
    return model._static_epsilon == 0


def is_reciprocal(model: Model) -> bool:
    """Whether epsilon is the plain number 1, which selects the equilibrium."""
    return model._static_epsilon == 1


def favours_no_sign(model: Model) -> Bool[Array, ""]:
    """Whether the dynamics has up-down symmetry: no field, and a symmetric rule."""
    return update_of(model).favours_no_sign(model.theta)


def stays_unmagnetized(model: Model) -> Bool[Array, ""]:
    """Whether the start has up-down symmetry too, so that only rounding could break it."""
    return favours_no_sign(model) & jnp.all(model.m0 == 0)


def with_spare_degrees(model: Model) -> Model:
    """The model with a roomier Poisson table, for solvers whose cost hardly depends on it."""
    return model.replace(degrees=model.degrees._with_spare_degrees())


def coupling_scale(model: Model) -> Float[Array, ""]:
    """The factor from a bond J_ij to its coupling: 1 / c, or 1 without `normalize` or links."""
    if not model.normalize:
        return jnp.ones(())
    c = model.degrees.mean_degree
    return 1 / jnp.where(c > 0, c, 1)


def lone_degree(model: Model) -> Any:
    """0, or 1 for a rule that is undefined without inputs, in a model where all nodes have some."""
    update = update_of(model)
    if not update.uses_degree:
        return 0
    undefined = jnp.isnan(jax.lax.stop_gradient(update).mean(jnp.array([-1, 1]), 0, 0, 0)).any()
    return jnp.where(undefined & (model.degrees.pmf()[0] == 0), 1, 0)


def check_schedule(model: Model, steps: int) -> None:
    """Raise unless the field is constant in time or has one value per step."""
    theta = model.theta
    if theta.ndim and theta.shape[0] != steps and (theta.ndim, theta.shape[0]) != (2, 1):
        raise ValueError(
            f"theta has shape {theta.shape} but steps={steps}: give a scalar or one value per step "
            "(on a given graph, a field per node has shape (1, size) or (steps, size))"
        )


def field_schedule(model: Model, steps: int) -> Float[Array, "steps ..."]:
    """The field at each step, of shape (steps,).

    A field per node comes back unchanged, with shape (1, size) or (steps, size).
    """
    check_schedule(model, steps)
    return model.theta if model.theta.ndim else jnp.broadcast_to(model.theta, (steps,))


def constant_field(model: Model, caller: str) -> None:
    """Raise unless the field is constant in time, for a function that has no time axis."""
    if model.theta.ndim and model.theta.shape[:-1] != (1,):
        raise ValueError(
            f"{caller} needs a scalar theta, or on a given graph one of shape (1, size), got shape "
            f"{model.theta.shape}"
        )
