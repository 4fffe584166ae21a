"""What a solver says of a transition: a growth factor that passes 1, and the search for that."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxsparse._base import checks, roots
from jaxsparse._base.programs import program
from jaxsparse._base.records import Status
from jaxsparse.model import Model
from jaxsparse.model.brackets import Bracket, Interval
from jaxsparse.model.checking import is_valid
from jaxsparse.model.dials import Dial
from jaxsparse.model.ensemble import describe
from jaxsparse.model.fields import without_fields
from jaxsparse.model.update import update_of

OUT_OF_PARAMAGNET = ("ferromagnetic", "oscillating", "spin_glass")
IN_FIELD = ("replica_symmetry", "chaotic", "stability")
"""Transitions of whatever stationary state there is, and so also in a field."""

SCAN_POINTS = 33
"""Enough to separate the few roots that a criterion has, at a cost that hardly shows."""

KINDS = {
    "none": "no transition was found",
    "fold": "the state meets an unstable one, and both vanish",
    "branch": "a factor passes +1, and another branch of states crosses this one",
    "period_two": "a factor passes -1, and the state starts to alternate",
    "complex_pair": "a complex pair of factors passes modulus 1, and the state starts to oscillate",
}
"""The ways in which a state is lost. One step multiplies each of its modes by a factor."""

MESSAGES = {
    "found": "the paramagnet loses stability here",
    "several": (
        "there are several transitions in the bracket, and this is the lowest that is not "
        "negative, or else the highest; pass a bracket to choose another"
    ),
    "preempted": (
        "the line is pre-empted: the paramagnet has already given way to another phase here, so "
        "this is not a phase boundary; multicritical_point gives the end of the true line"
    ),
    "no_transition": "this order appears nowhere in the bracket, so there is no transition",
    "always_ordered": "no transition: the paramagnet is unstable throughout the bracket",
    "marginal": (
        "no transition: the paramagnet at most becomes marginally stable, to within rounding, as "
        "at zero temperature or at an end of the bracket"
    ),
    "jump": "the paramagnet's stability changes by a jump, with no critical point",
    "field": (
        "no transition out of a paramagnet: theta is not zero, so there is none; set theta=0, or "
        'use transition="stability", spinodal or stationary'
    ),
    "unresolved": (
        "the quadrature does not resolve part of the bracket; narrow the bracket, or raise the "
        "resolution of the bond law"
    ),
    "not_converged": (
        "the closure's symmetric state or its leading eigenvalue did not converge, as happens in "
        "the glassy region; raise max_steps, or narrow the bracket"
    ),
    "frozen": (
        "the closure has a mode that neither grows nor decays, as it does when spins freeze, so "
        "its stability cannot be decided; lower beta, or move the end of the bracket"
    ),
    "invalid": (
        "a traced parameter or bracket is outside its domain, or a traced Poisson c outran its "
        "k_max"
    ),
}


class Located(NamedTuple):
    """What a search found: the fields of the same names of `CriticalPoint`."""

    value: Array
    found: Array
    status: Status
    stderr: Array | None = None
    error: Array | None = None
    continuous: Array | None = None
    kind: Status | None = None
    magnetization: Array | None = None
    population_magnetization: Array | None = None


class SearchEnd(NamedTuple):
    """Where a search stopped, for a criterion to judge."""

    root: roots.Root
    model: Model
    """The one that was tested, with the dial at the root."""
    dial: Dial
    interval: Interval
    valid: Array
    field: ArrayLike
    """Whether a field was in the way."""


class Locator(eqx.Module):
    """A compiled search for one transition."""

    @abc.abstractmethod
    def locate(self, model: Model, dial: Dial, bracket: Bracket) -> Located:
        """The critical value of the dial, with its derivatives."""

    def is_cheap(self, model: Model) -> bool:
        """Whether many models are better searched side by side than in turn."""
        return False


class Criterion(Locator):
    """How to test one kind of model for one transition. Any arrays in it are differentiable."""

    transition: str = eqx.field(static=True)

    exact: ClassVar[bool] = True
    messages: ClassVar[Mapping[str, str]] = MESSAGES
    compiles_derivative: ClassVar[bool] = False
    """Whether `differentiable` calls a `program`, and so is better left outside `jit`."""

    @abc.abstractmethod
    def excess(self, model: Model) -> Array | tuple:
        """The growth factor less 1, in the form that `roots.find_root` takes."""

    def for_search(self) -> "Criterion":
        """A criterion with the same `excess`, which need not have its derivatives."""
        return self

    def search_options(self, model: Model, dial: Dial, interval: Interval) -> dict[str, Any]:
        """Arguments for `roots.find_root`."""
        # With one size of bond, Glauber's rule responds ever more as the bias or beta grows.
        is_simple = model.populations is None and model.bonds.unit is not None
        monotonic = is_simple and dial.role(model) in ("bias", "inverse_temperature")
        return {"points": 2 if monotonic and update_of(model).is_tanh else SCAN_POINTS}

    def largest_beta(self, model: Model) -> Array | float:
        """Where a search in beta ends, unless a bracket is given."""
        return jnp.inf

    def interval(self, model: Model, dial: Dial, bracket: Bracket) -> Interval:
        """Where to search."""
        interval = dial.interval(model, bracket)
        open_ended = dial.role(model) == "inverse_temperature" and bracket is None
        if not open_ended:
            return interval
        return interval._replace(high=jnp.asarray(self.largest_beta(model), float))

    def differentiable(self, root: roots.Root, dial: Dial, model: Model) -> Array:
        """The critical value `root.x`, as a function of the model and of the dial's arrays."""

        def residual(x: Array, given: tuple[Criterion, Model, Dial]) -> Array:
            criterion, model, dial = given
            excess = criterion.excess(dial.set(model, x))
            return excess[0] if isinstance(excess, tuple) else excess

        return roots.implicit(residual, root.x, (self, model, dial))

    def preempted(self, model: Model) -> Array:
        """Whether the state that is tested has already given way to another order."""
        return jnp.array(False)

    def status(self, end: SearchEnd) -> Status:
        """How the search ended."""
        preempted = self.preempted(end.model)
        return status_of(end.root, end.valid, end.field, preempted, self.exact, self.messages)

    def continuous(self, model: Model) -> Array | None:
        """Whether the order grows from zero in this critical model, or None if that is unknown."""
        return None

    def verdict(self, end: SearchEnd) -> tuple[Status, Array | None]:
        """`status` and `continuous`, for a criterion to override if one test decides both."""
        return self.status(end), self.continuous(end.model)

    def locate(self, model: Model, dial: Dial, bracket: Bracket) -> Located:
        # The search is a program of its own, which every derivative shares.
        given = self.for_search(), model, dial, bracket
        located, root = _search(*(checks.known(given) or jax.lax.stop_gradient(given)))
        if not checks.is_traced(self, model, dial):
            return located
        follow = _followed if self.compiles_derivative else _followed_compiled
        return located._replace(value=follow(self, model, dial, root))

    @property
    def sign(self) -> int:
        """The sign of the eigenvalue at the transition."""
        return -1 if self.transition == "oscillating" else 1


def symmetry_refusal(model: Model, transition: str) -> str | None:
    """Why this model has no paramagnet to lose, if the transition needs one."""
    if transition in IN_FIELD or model.rule.symmetric:
        return None
    return (
        f"{type(model.rule).__name__} does not declare symmetric = True, so it has no paramagnet "
        'whose stability the theory could test; at epsilon=0, transition="stability" follows any '
        "state"
    )


def status_of(
    root: roots.Root,
    valid: Array,
    field: ArrayLike,
    preempted: ArrayLike,
    exact: bool = True,
    messages: Mapping[str, str] = MESSAGES,
) -> Status:
    """How a search for a transition ended."""
    return Status.first(
        messages,
        invalid=~valid,
        field=field,
        preempted=root.found & preempted,
        several=root.found & root.several,
        found=root.found,
        unresolved=root.unresolved & exact,
        not_converged=root.unresolved,
        frozen=root.marginal & (not exact),
        jump=root.jump,
        always_ordered=root.positive,
        marginal=root.marginal,
        no_transition=True,
    )


def _tested(criterion: Criterion, model: Model) -> Model:
    return model if criterion.transition in IN_FIELD else without_fields(model)


@program()
def _search(
    criterion: Criterion, model: Model, dial: Dial, bracket: Bracket
) -> tuple[Located, roots.Root]:
    tested = _tested(criterion, model)
    interval = criterion.interval(tested, dial, bracket)
    options: dict[str, Any] = {"prefer": 0.0, **criterion.search_options(tested, dial, interval)}
    root = roots.find_root(
        lambda x: criterion.excess(dial.set(tested, x)),
        interval.low,
        interval.high,
        scale=interval.scale,
        **options,
    )
    at_root = dial.set(model, root.x)
    valid = is_valid(at_root) & dial.accepts(model, bracket)
    field = jnp.any(describe(at_root).theta != 0) & (criterion.transition not in IN_FIELD)
    end = SearchEnd(root, dial.set(tested, root.x), dial, interval, valid, field)
    status, continuous = criterion.verdict(end)
    found = (status == "found") | (status == "several") | (status == "preempted")
    if continuous is not None:
        continuous &= found
    value = jnp.where(found, root.x, jnp.nan)
    return Located(value, found, status, continuous=continuous), root._replace(found=found)


def _followed(criterion: Criterion, model: Model, dial: Dial, root: roots.Root) -> Array:
    """The critical value, with its derivatives."""
    given = criterion, model, dial
    criterion, model, dial = roots.detach_unless(given, root.found)
    value = criterion.differentiable(root, dial, _tested(criterion, model))
    return roots.nan_unless_found(value, root.found, given)


_followed_compiled = jax.jit(_followed)
