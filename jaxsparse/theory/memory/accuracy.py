"""Where the closure is not to be trusted.

One number sorts its errors: x = epsilon B <tanh^2(beta J / c)>, with B = <k (k - 1)> / <k>. It says
how far frozen disorder spreads along two-way links, and no window of time remembers that.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csgraph

from jaxsparse._base import advice, checks
from jaxsparse._base.accuracy import AccuracyWarning
from jaxsparse._base.programs import program
from jaxsparse.graphs.graph import Graph
from jaxsparse.model import Model, brackets
from jaxsparse.model.model import coupling_scale, is_asymmetric
from jaxsparse.model.update import update_of
from jaxsparse.theory.memory.network import Wiring, padded
from jaxsparse.theory.star import bases

LARGEST_TRUSTED = 0.5


def _two_way_terms(graph: Graph, equilibrium: bool) -> Float[Array, "3 pair"] | None:
    """Each pair's two couplings and its weight in x, or None if the closure loses nothing."""
    wiring, couplings = Wiring.of(graph), np.asarray(graph.couplings)
    there, back = couplings[wiring.pairs]
    if there.size == 0:
        return None
    if 2 * there.size == graph.num_links and np.array_equal(there, back):
        if np.ptp(there) == 0 and np.ptp(wiring.degrees) == 0:
            return None
        # The closure's fixed point is belief propagation, which only frustration undoes.
        trees = csgraph.connected_components(abs(graph.to_scipy()))[0] + there.size == graph.size
        if equilibrium and (trees or not there.min() < 0 < there.max()):
            return None
    others = wiring.degrees[np.asarray(graph.targets)[wiring.pairs]] - 1
    terms = np.stack([there, back, others.sum(axis=0) / graph.num_links])
    return padded(terms, bases.rounded_size(there.size, 64))


def _spread(model: Model, terms: Float[Array, "3 pair"] | None) -> Float[Array, ""]:
    """x, or 0 without disorder."""
    degree = jnp.maximum(jnp.round(model.degrees.mean_degree), 1)

    def response(coupling: Array) -> Array:
        """tanh(beta J / c), or what takes its place in another rule."""
        fields = jnp.stack([coupling, -coupling]) * coupling_scale(model)
        up, down = update_of(model).mean(0, 0, fields, degree)
        return jnp.nan_to_num(abs(up - down) / 2)

    if terms is not None:
        return jnp.sum(response(terms[0]) * response(terms[1]) * terms[2])
    excess = model.degrees.excess_pmf()
    branching = jnp.sum(excess * jnp.arange(excess.size, dtype=float))
    uniform = (model.epsilon == 1) & (abs(model.bonds.sign_bias()) == 1) & (excess.max() == 1)
    return jnp.where(uniform, 0, model.epsilon * branching * response(model.bonds.unit) ** 2)


@program()
def _largest_spread(model: Model, terms: Any, points: dict[str, Array]) -> Float[Array, ""]:
    if not points:
        return _spread(model, terms)
    return jax.vmap(lambda point: _spread(model.replace(**point), terms))(points).max()


def warn_if_doubtful(
    model: Model, graph: Graph | None, *, equilibrium: bool, points: dict[str, Any] | None = None
) -> None:
    """Issue an `AccuracyWarning` if x is large, for the model or at any of these `points`.

    `equilibrium` says that the result is a stationary state or a transition.
    """
    known = checks.known((model, graph, points or {}))
    if known is None or (graph is None and is_asymmetric(model)):
        return
    model, graph, points = known
    terms = None if graph is None else _two_way_terms(graph, equilibrium)
    if graph is not None and terms is None:
        return
    x = checks.known(_largest_spread(brackets.with_fixed_table(model), terms, points))
    if x is not None and float(x) > LARGEST_TRUSTED:
        checks.warn(
            "Memory may be far off here, in derivatives and transitions most of all: it forgets "
            "frozen disorder, whose measure epsilon B <tanh^2(beta J / c)> is about "
            f"{float(x):.1f}, and errors grow past {LARGEST_TRUSTED:g}. Check with "
            f"{advice.sampled()}, which has error bars.",
            AccuracyWarning,
        )
