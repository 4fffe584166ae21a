"""Where the closure is not to be trusted: see docs/memory.md for the errors behind each bound.

It neglects two things. One is the distant past, which matters once two-way links are strong enough
to hold a pattern in place: `Closure.persistence` measures that. The other, on a given graph, is
short loops: `loops.meeting_chance` measures those.
"""

import math
from collections.abc import Mapping
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.sparse import csgraph

from jaxsparse._base import advice, checks
from jaxsparse._base.accuracy import AccuracyWarning
from jaxsparse._base.programs import program
from jaxsparse.graphs.graph import Graph
from jaxsparse.model import Model
from jaxsparse.model.tables import with_fixed_tables
from jaxsparse.model.update import update_of
from jaxsparse.model.varying import parameter_named
from jaxsparse.theory.memory import loops
from jaxsparse.theory.memory.closure import Closure
from jaxsparse.theory.memory.network import GraphClosure, Wiring
from jaxsparse.theory.one_type import bond_law, degree_law

Answer = Literal["series", "state", "transition"]

_MOST_PERSISTENCE = 0.5
"""Past this, derivatives can be off by a factor of three."""
_MOST_PERSISTENCE_IF_UNIFORM = 1.0
"""A Glauber ferromagnet without disorder: up to here its m(t) errs by 0.05 at most, at depth 3."""
_MOST_MEETINGS = 0.02
"""Loops move a transition by about twice the meeting chance."""


def forgets_too_much(model: Model, closure: Closure) -> Bool[Array, ""]:
    """Whether the closure may hold a state that the dynamics would leave."""
    return closure.persistence(model) > _MOST_PERSISTENCE


def warn_if_doubtful(
    model: Model,
    closure: Closure,
    graph: Graph | None,
    answer: Answer,
    *,
    steps: float = math.inf,
    points: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Issue one `AccuracyWarning` with every reason for doubt, unless values are hidden.

    Args:
        model, closure, graph: what was solved.
        answer: the kind of result.
        steps: the horizon of a series.
        points: values of some parameters at which to judge the model, in place of its own.
    """
    known = checks.known((model, closure, graph))
    # One step is exact on any graph.
    if known is None or steps < (2 * closure.depth + 1 if graph is None else 2):
        return
    model, closure, graph = known
    gauges = checks.known(_coldest(with_fixed_tables(model), closure, dict(points or {})))
    if gauges is None:
        return
    persistence, responses = map(np.asarray, gauges)
    wiring = None if graph is None else Wiring.of(graph)

    reasons = []
    if steps > 2 * closure.depth and persistence > _MOST_PERSISTENCE:
        bound = _bound_on_persistence(model, wiring, answer, points or {})
        if persistence > bound:
            reasons.append(
                "It forgets the distant past, which matters where two-way links are strong: their "
                f"measure epsilon B <tanh^2(beta J / c)> is about {persistence:.1f}, and errors "
                f"grow past {bound:g}."
            )
    if wiring is not None:
        # Only nodes on cycles can move a transition.
        counted = wiring.cyclic | (answer != "transition")
        length = int(min(steps, loops.LONGEST_ROUTE))
        meetings = loops.meeting_chance(wiring, responses, length, counted)
        if meetings > _MOST_MEETINGS:
            reasons.append(
                "It neglects short loops, and this graph has many: two inputs of a node go back to "
                f"one spin with a chance of {meetings:.2g}, and errors grow past {_MOST_MEETINGS}."
            )
    if reasons:
        checks.warn(
            "Memory may be far off here, in derivatives and transitions most of all. "
            f"{' '.join(reasons)} Check with {_better_methods(graph)}.",
            AccuracyWarning,
        )


def _better_methods(graph: Graph | None) -> str:
    sampled = f"{advice.sampled()}, which has error bars"
    return sampled if graph is not None else f"{advice.compressed()}, or with {sampled}"


@program(brief=True)
def _coldest(
    model: Model, closure: Closure, points: dict[str, ArrayLike]
) -> tuple[Float[Array, ""], Float[Array, " link"]]:
    """The largest persistence, and the largest response of each link of a graph, at any point."""

    def gauges(point: dict[str, ArrayLike]) -> tuple[Array, Array]:
        there = model.replace(**point)
        responses = closure.responses(there) if isinstance(closure, GraphClosure) else jnp.zeros(0)
        return closure.persistence(there), responses

    def keep_larger(largest: tuple, point: dict[str, ArrayLike]) -> tuple[tuple, None]:
        return jax.tree.map(jnp.maximum, largest, gauges(point)), None

    own = gauges({})
    if not points:
        return own
    return jax.lax.scan(keep_larger, jax.tree.map(jnp.zeros_like, own), points)[0]


def _bound_on_persistence(
    model: Model, wiring: Wiring | None, answer: Answer, points: Mapping[str, np.ndarray]
) -> float:
    """The largest persistence to accept.

    Glauber's rule on symmetric links has an equilibrium, and the closure's fixed point is then that
    of belief propagation. No other rule has this guarantee, and no series has.
    """
    if not update_of(model).is_tanh:
        return _MOST_PERSISTENCE
    if wiring is None:
        uniform = unfrustrated = _is_uniform_ensemble(model, points)
    else:
        uniform, unfrustrated = _is_uniform(wiring), _is_unfrustrated(wiring)
    if answer != "series" and unfrustrated:
        return math.inf
    return _MOST_PERSISTENCE_IF_UNIFORM if uniform else _MOST_PERSISTENCE


def _is_uniform_ensemble(model: Model, points: Mapping[str, np.ndarray]) -> bool:
    """Whether all links are two-way, and all nodes and bonds alike, at every point."""
    bonds = bond_law(model)
    biases = [x for name, x in points.items() if parameter_named(model, name).role == "bias"]
    one_sign = np.all(np.abs(biases or bonds.sign_bias()) == 1)
    two_way = np.all(np.asarray(points.get("epsilon", model.epsilon)) == 1)
    return bool(one_sign and two_way and np.max(degree_law(model).excess_pmf()) == 1)


def _symmetric_couplings(wiring: Wiring) -> np.ndarray | None:
    """The coupling of each two-way pair, if every link has a reverse of equal coupling."""
    there, back = np.asarray(wiring.graph.couplings)[wiring.pairs]
    symmetric = 2 * there.size == wiring.graph.num_links and np.array_equal(there, back)
    return there if symmetric else None


def _is_uniform(wiring: Wiring) -> bool:
    couplings = _symmetric_couplings(wiring)
    return couplings is not None and np.ptp(couplings) == 0 and np.ptp(wiring.degrees) == 0


def _is_unfrustrated(wiring: Wiring) -> bool:
    """Whether the graph is symmetric, and is a forest or has couplings of one sign."""
    couplings, graph = _symmetric_couplings(wiring), wiring.graph
    if couplings is None:
        return False
    parts = csgraph.connected_components(abs(graph.to_scipy()))[0]
    is_forest = parts + couplings.size == graph.size
    return is_forest or not couplings.min() < 0 < couplings.max()
