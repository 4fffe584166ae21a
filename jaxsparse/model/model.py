"""The model: a graph ensemble, an update rule, a field and an initial state."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxsparse._base import checks
from jaxsparse.model import empirical, names
from jaxsparse.model.bonds import BondLaw, checked_bond_law
from jaxsparse.model.degrees import DegreeLaw, Degrees, checked_degree_law
from jaxsparse.model.empirical import GraphLike, NodeLabels
from jaxsparse.model.parameters import OF_MODEL, Definition
from jaxsparse.model.populations import (
    BondsByPopulation,
    DegreesByPopulation,
    Population,
    checked_populations,
)
from jaxsparse.model.rules import Glauber, Rule

_PAPERS_UPDATE = {"rule": Glauber(), "rate": 1, "self_coupling": 0}
ARGUMENTS = ("degrees", "bonds", "beta", "epsilon", "theta", "m0", "normalize", *_PAPERS_UPDATE)
_STRUCTURAL = {"epsilon": (0, 1), "rate": (1,), "self_coupling": (0,)}
"""The plain Python numbers that are structure, and no leaves."""
RANK_PER_NODE = {"theta": 2, "m0": 1}
"""The rank at which an argument has one value for each node of a given graph."""


class Model(Definition):
    """Parallel dynamics of Ising spins on a sparse directed random graph (section 2).

    All spins update at once. By the paper's rule the next spin has the mean tanh(beta h_i), where

        h_i(t) = theta(t) + self_coupling sigma_i(t) + (1 / c) sum_j J_ij sigma_j(t)

    and j runs over the inputs of i. `Model.from_populations` gives several kinds of node.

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
        rule: `Glauber()`, `Metropolis()`, `MajorityVote(noise)`, `SIS(infection, recovery)`, or
            your own `Rule`.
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
    _names: tuple[str, ...] | None = eqx.field(static=True)
    _populations: tuple[Population, ...] | None
    _resolution: int | None = eqx.field(static=True)

    def __init__(
        self,
        degrees: DegreeLaw,
        bonds: BondLaw,
        *,
        beta: ArrayLike | None = None,
        epsilon: ArrayLike = 0,
        theta: ArrayLike | Sequence = 0.0,
        m0: ArrayLike | Sequence = 0.0,
        normalize: bool = True,
        rule: Rule = Glauber(),  # noqa: B008
        rate: ArrayLike = 1,
        self_coupling: ArrayLike = 0,
    ) -> None:
        self._names = self._populations = self._resolution = None
        self._set(degrees=degrees, bonds=bonds, rule=rule)
        self._set(beta=beta, theta=theta, m0=m0, normalize=normalize)
        self._set(epsilon=epsilon, rate=rate, self_coupling=self_coupling)

    @classmethod
    def from_populations(
        cls, populations: Mapping[str, Population], *, resolution: int | None = None, **options: Any
    ) -> "Model":
        """An ensemble with several kinds of node.

        Of the L(b, a) links from b into a, epsilon min(L(a, b), L(b, a)) are two-way. The two bonds
        of such a link are the same quantile of their laws. The c of 1 / c is the mean in-degree of
        all nodes. Parameters have names such as `"E.share"`, `"E.c"` and `"I->E.J"`.

        Args:
            populations: a `Population` for each name. Results list them in this order.
            resolution: as for `Discrete`. Bonds of several strengths into one population may need
                a quadrature, even if each law is `PlusMinus`.
            **options: `beta` and the other keywords of `Model`, which are common to all.

        Returns:
            A `Model`.

        >>> up, down = js.PlusMinus(1.0), js.PlusMinus(-1.0)
        >>> populations = {
        ...     "E": js.Population(0.8, js.Regular(3), {"E": (0.7, up), "I": (0.3, down)}),
        ...     "I": js.Population(0.2, js.Regular(4), {"E": (1.0, up)}, theta=-0.2),
        ... }
        >>> model = js.Model.from_populations(populations, beta=0.9)
        >>> print(f"{model.replace({'E.share': 0.7}).parameters['I.share']:.1f}")
        0.3
        """
        populations = checked_populations(populations)
        model = cls(DegreesByPopulation(), BondsByPopulation(), **options)
        model._set_populations(populations)
        model._set_resolution(resolution)
        return model

    @classmethod
    def from_graph(
        cls, graph: GraphLike, *, populations: NodeLabels | None = None, **options: Any
    ) -> "Model":
        """The ensemble with a graph's in-degrees, its share of two-way links, and its bond law.

        The bonds are `PlusMinus` if all couplings have one magnitude, and otherwise `Discrete`.
        The ensemble has no loops. Without `populations` it has no correlations between degrees or
        couplings either, and one bond for both directions of a two-way link. Nor has it the graph's
        self-couplings, which count only where the graph itself is passed as `graph=`.

        Args:
            graph: a `Graph`.
            populations: a label for each node, or `"degrees"` to class the nodes by their
                in-degrees and out-degrees. Each class then has its own laws.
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
        checks.instance("graph", graph, GraphLike, "a jaxsparse.Graph")  # type: ignore[type-abstract]
        reciprocity: float = graph.reciprocity  # type: ignore[attr-defined]
        if populations is None:
            degrees = Degrees.from_sequence(empirical.in_degrees(graph))
            bonds = empirical.bond_law(np.asarray(graph.couplings, np.float64))
            return cls(degrees, bonds, epsilon=reciprocity, **options)
        found, epsilon = empirical.populations_of(graph.with_populations(populations), reciprocity)
        return cls.from_populations(found, epsilon=epsilon, **options)

    @property
    def epsilon(self) -> Any:
        """The integer 0 or 1 if it is structure, and otherwise an array."""
        return self._epsilon if self._static_epsilon is None else self._static_epsilon

    @property
    def rate(self) -> Array | int:
        """The integer 1 if it is structure, and otherwise an array."""
        return 1 if self._rate is None else self._rate

    @property
    def self_coupling(self) -> Array | int:
        """The integer 0 if it is structure, and otherwise an array."""
        return 0 if self._self_coupling is None else self._self_coupling

    @property
    def populations(self) -> dict[str, Population] | None:
        """Each `Population` by its name, or None for a model without any."""
        if self._names is None or self._populations is None:
            return None
        return dict(zip(self._names, self._populations, strict=True))

    @property
    def population_resolution(self) -> int | None:
        """The `resolution` of `from_populations`."""
        return self._resolution

    @property
    def parameters(self) -> dict[str, Any]:
        """Every continuous parameter, by the flat name that `replace` takes."""
        own = {name: value for name, value in self._rows().items() if name in OF_MODEL}
        return own | dict(names.values_in_parts(self))

    def replace(self, by_name: Mapping[str, object] | None = None, /, **changes: object) -> "Model":
        """A copy with new values, given by flat names such as `beta`, `eta` or `c`.

        `degrees`, `bonds`, `rule` and `normalize` may be replaced too. A name that two of these
        share takes a prefix: `degree_probabilities`, `bond_probabilities`, `rule_gamma`.

        The names of populations go in a dict: `replace({"I.theta": 0.1, "I->E.J": 2.0})`. When a
        share is replaced, the others keep their ratios and fill what is left.
        """
        if by_name is not None:
            checks.instance("replace's argument", by_name, Mapping, "a dict of names and values")  # type: ignore[type-abstract]
            changes = {**by_name, **changes}
        if self._names is not None and changes.keys() & {"degrees", "bonds"}:
            raise ValueError(
                "this model has laws for each population: replace those, by names such as "
                f"'{self._names[0]}.degrees' and 'source->target.bonds'"
            )
        model = copy.copy(self)
        model._set(**{name: changes.pop(name) for name in ARGUMENTS if name in changes})
        rules_own = model.rule.constructor_arguments()
        if self._names is not None and "resolution" in changes.keys() - rules_own:
            model._set_resolution(changes.pop("resolution"))

        in_parts: dict[str, dict[str, object]] = {}
        in_populations: dict[names.Address, object] = {}
        for name, value in changes.items():
            where = names.address(
                model, checks.instance("a parameter's name", name, str, "a string")
            )
            if where.population is None:
                in_parts.setdefault(where.owner, {})[where.field] = value
            else:
                in_populations[where] = value
        for owner, values in in_parts.items():
            model._set(**{owner: getattr(model, owner).with_values(**values)})
        if in_populations:
            model._set_populations(
                names.changed_populations(model.populations or {}, in_populations)
            )
        return model

    def with_laws(
        self,
        degrees: Callable[[DegreeLaw], DegreeLaw] = lambda law: law,
        bonds: Callable[[BondLaw], BondLaw] = lambda law: law,
    ) -> "Model":
        """A copy with a function applied to every degree law, and another to every bond law."""
        if self.populations is None:
            return self.replace(degrees=degrees(self.degrees), bonds=bonds(self.bonds))
        model, changed = copy.copy(self), {}
        for name, population in self.populations.items():
            inputs = {key: (share, bonds(law)) for key, (share, law) in population.inputs.items()}
            changed[name] = population.with_values(
                degrees=degrees(population.degrees), inputs=inputs
            )
        model._set_populations(changed)
        return model

    def _set(self, **arguments: object) -> None:
        """Check arguments of the constructor, and store them in a model that is being made."""
        for name, value in arguments.items():
            if name == "beta" and value is None:
                value = _unused_beta(_checked_rule(arguments.get("rule", self.rule)))
            if name not in _STRUCTURAL:
                object.__setattr__(self, name, _checked_argument(name, value))
                continue
            is_structure = type(value) in (int, float) and value in _STRUCTURAL[name]
            leaf = None if is_structure else _checked_argument(name, value)
            object.__setattr__(self, f"_{name}", leaf)
            if name == "epsilon":
                object.__setattr__(
                    self, "_static_epsilon", int(value == 1) if is_structure else None
                )

    def _set_resolution(self, resolution: object) -> None:
        chosen = None if resolution is None else checks.integer("resolution", resolution, 1)
        object.__setattr__(self, "_resolution", chosen)

    def _set_populations(self, populations: dict[str, Population]) -> None:
        object.__setattr__(self, "_names", tuple(populations))
        object.__setattr__(self, "_populations", tuple(populations.values()))

    def _rows(self) -> dict[str, object]:
        rows = {name: getattr(self, name) for name in ARGUMENTS}
        hidden = [name for name, value in _PAPERS_UPDATE.items() if type(rows[name]) is type(value)]
        if self._names is not None:
            rows = {"populations": self.populations} | rows
            hidden += ["degrees", "bonds"]
        return {name: value for name, value in rows.items() if name not in hidden}


def _checked_argument(name: str, value: object) -> object:
    match name:
        case "degrees":
            return checked_degree_law(value)
        case "bonds":
            return checked_bond_law(value)
        case "rule":
            return _checked_rule(value)
        case "normalize":
            return checks.flag(name, value)
    largest_rank = RANK_PER_NODE.get(name, 0)
    if largest_rank:
        _require_no_labels(name, value)
    return checks.real(name, value, OF_MODEL[name].domain, ndim=range(largest_rank + 1))


def _unused_beta(rule: Rule) -> float:
    """What stands in for a beta that was left out."""
    if rule.reads_argument("beta"):
        raise TypeError(f"Model needs beta=..., which {type(rule).__name__} uses")
    return 1.0


def _checked_rule(value: object) -> Rule:
    wanted = "Glauber(), Metropolis(), MajorityVote(noise) or an instance of your own Rule"
    rule = checks.instance("rule", value, Rule, wanted)  # type: ignore[type-abstract]
    for name in rule.constructor_arguments().keys() & set(ARGUMENTS):
        raise ValueError(
            f"{type(rule).__name__} has a field {name!r}, which is also an argument of Model, so "
            "that name would be ambiguous; rename the field"
        )
    return rule.with_values()


def _require_no_labels(name: str, value: Any) -> None:
    """Refuse values per node that carry labels: a model has no graph to match them to."""
    items, outer_rank = (value, 1) if isinstance(value, list | tuple) else ([value], 0)
    for item in items:
        labelled = hasattr(item, "iloc") or hasattr(item, "coords")
        if labelled and outer_rank + np.ndim(item) == RANK_PER_NODE[name]:
            raise TypeError(
                f"{name} has labelled values per node, in an order that need not be the graph's. "
                "Put them in its order: series.loc[list(graph.labels)].to_numpy(), or for a table "
                "with a column per node, table[list(graph.labels)].to_numpy()"
            )
