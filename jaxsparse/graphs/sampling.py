"""Draw a graph from a model's ensemble, on the host."""

import jax
import numpy as np
import scipy.special
from jaxtyping import Array

from jaxsparse._base import checks, limits
from jaxsparse.graphs import typed, wiring
from jaxsparse.graphs.graph import LARGEST_SIZE, Graph
from jaxsparse.model import Glauber, Model, Poisson
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.checking import checked
from jaxsparse.model.degrees import DegreeLaw
from jaxsparse.model.ensemble import Ensemble, NodeType, describe, padded_stack
from jaxsparse.model.fields import without_fields

_ATTEMPTS = 50
_BYTES_PER_LINK = 80
_BYTES_PER_NODE = 40
_OFF_THE_ENDS = 1e-15
"""A uniform number of exactly 0 or 1 would give an infinite Gaussian bond."""
_LARGEST_POISSON_CUT, _SILENT_CUT = 0.1, 1e-4
"""How much of a Poisson law's tail a small graph may cut, and how much without a warning."""


def sample_graph(key: Array, model: Model, size: int) -> Graph:
    """A random graph of `size` nodes from the model's ensemble.

    Each node's in-degree has the law p(k), and the number of nodes of degree k is size * p(k),
    rounded up or down at random. Each input is two-way with probability epsilon. Two-way inputs
    are paired at random; every other input picks its source uniformly. Self-links and repeated
    links are rewired, which keeps the degrees. Two nodes that feed each other share one bond.

    Two-way inputs must be even in number. If they are not, one input changes its kind, or at
    epsilon = 1 one node redraws its degree.

    With populations, each gets its share of the nodes, in their order, and `graph.populations`
    names each node's. Where a population has too few nodes for the links asked of it, two-way
    inputs become one-way and inputs change their source's population. Past 1% of them that draws a
    warning, and past 10% an error.

    The graph is built with NumPy, so the key and the model cannot be traced. Its couplings are the
    bonds J_ij, not divided by c, and its links are sorted by target and then by source.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, epsilon=1)
    >>> graph = js.sample_graph(jax.random.key(0), model, size=100)
    >>> graph.num_links, graph.reciprocity
    (300, 1.0)
    """
    checks.instance("model", model, Model)
    size = checks.integer("size", size, 1, LARGEST_SIZE)
    ensemble = wiring_ensemble(model)
    if checks.is_traced(key, ensemble):
        raise TypeError(
            "a graph is sampled on the host, so the key, degrees, bonds, shares and epsilon cannot "
            "be traced: call sample_graph outside jit, vmap and grad, and pass the graph in"
        )
    with jax.ensure_compile_time_eval():
        rng = generator(key)
        links, _, layout = draw_wiring(rng, ensemble, size)
        pairs = wiring.pair_keys(*np.divmod(links, size), size)
        if ensemble.count == 1 and ensemble.kinds:
            couplings = _draw_couplings(rng, ensemble.kinds[0].bonds, pairs)
        else:
            distinct, index = np.unique(pairs, return_inverse=True)
            uniform = rng.uniform(_OFF_THE_ENDS, 1 - _OFF_THE_ENDS, distinct.size)
            couplings = bonds_at(ensemble, layout, links, uniform[index])
        return graph_of(ensemble, layout, links, couplings)


def wiring_ensemble(model: Model) -> Ensemble:
    """The checked ensemble, without anything that has no bearing on its graphs."""
    starts = {f"{name}.m0": None for name in model.populations or ()}
    still = model.replace(starts, rule=Glauber(), beta=0.0, m0=0.0, rate=1, self_coupling=0)
    return describe(checked(without_fields(still)))


def draw_wiring(
    rng: np.random.Generator, ensemble: Ensemble, size: int
) -> tuple[np.ndarray, np.ndarray, typed.Layout]:
    """The sorted keys of all links, those of the pairs that were made two-way, and the types."""
    laws = [each.degrees for each in ensemble.types]
    if ensemble.count == 1:
        epsilon = np.full((1, 1), float(ensemble.epsilon))
        layout = typed.Layout(ensemble.names or ("",), np.array([size]), np.ones((1, 1)), epsilon)
        return *_draw_links(rng, laws[0], epsilon.item(), size), layout

    pmfs = np.asarray(_pmfs(ensemble.types), np.float64)
    means = pmfs @ np.arange(pmfs.shape[1])
    layout = typed.draw_layout(rng, ensemble, means, size)
    _require_room(size, float(layout.counts @ means))
    tables = (_degree_table(law, pmf, size) for law, pmf in zip(laws, pmfs, strict=True))
    by_type = zip(tables, layout.counts, strict=True)
    degrees = np.concatenate([_stratified_degrees(rng, pmf, count) for pmf, count in by_type])
    return *typed.draw_links(rng, layout, degrees), layout


def bonds_at(
    ensemble: Ensemble, layout: typed.Layout, links: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Each link's bond: the quantile of its kind's law at its uniform number."""
    if ensemble.names is None:  # With one law, the order of its atoms makes no difference.
        return _quantile(ensemble.kinds[0].bonds, uniform, ascending=False)
    targets, sources = (layout.membership[end] for end in np.divmod(links, layout.size))
    # Links are sorted by target, so each type's are together.
    starts = np.searchsorted(targets, np.arange(ensemble.count + 1))
    couplings = np.zeros(links.size)
    for kind in ensemble.kinds:
        start, stop = starts[kind.target : kind.target + 2]
        members = start + np.flatnonzero(sources[start:stop] == kind.source)
        couplings[members] = _quantile(kind.bonds, uniform[members], ascending=True)
    return couplings


@jax.jit
def _atoms(bonds: BondLaw) -> tuple[Array, Array]:
    return bonds.atoms()


def _quantile(bonds: BondLaw, uniform: np.ndarray, *, ascending: bool) -> np.ndarray:
    """The bonds that these uniform numbers stand for."""
    values, weights = (np.asarray(part, np.float64) for part in _atoms(bonds))
    if ascending:
        order = np.argsort(values, kind="stable")
        values, weights = values[order], weights[order]
    edges = np.append(0, np.cumsum(weights)) / weights.sum()
    atoms = np.searchsorted(edges[1:-1], uniform)
    if bonds.blur is None:
        return values[atoms]
    within = (uniform - edges[atoms]) / np.diff(edges)[atoms]
    return values[atoms] + float(bonds.blur) * scipy.special.ndtri(within)


def graph_of(
    ensemble: Ensemble, layout: typed.Layout, links: np.ndarray, couplings: np.ndarray
) -> Graph:
    """The graph with these links, which knows its nodes' populations if the ensemble has any."""
    targets, sources = np.divmod(links, layout.size)
    graph = Graph(sources, targets, couplings, layout.size)
    if ensemble.names is None:
        return graph
    return graph.with_membership(layout.membership, ensemble.names)


def generator(key: Array) -> np.random.Generator:
    """The NumPy generator that a JAX key stands for."""
    return np.random.default_rng(np.asarray(jax.random.key_data(checks.random_key(key))))


def _require_room(size: int, links: float) -> None:
    limits.require(
        limits.Cost(100 * links, _BYTES_PER_LINK * links + _BYTES_PER_NODE * size),
        f"a graph of size={size} with {links:.3g} links",
        "Use a smaller size and average over more graphs.",
    )


def _draw_links(
    rng: np.random.Generator, law: DegreeLaw, epsilon: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """For one type of node, whose two-way inputs can all be paired exactly."""
    pmf = _degree_table(law, np.asarray(_pmf(law)), size)
    _require_room(size, size * float(pmf @ np.arange(pmf.size)))
    degrees, two_way = _draw_degrees(rng, pmf, size, epsilon)
    pairs = wiring.two_way_pairs(rng, two_way)
    return wiring.fill_inputs(rng, np.sort(wiring.both_ways(pairs, size)), degrees), pairs


@jax.jit
def _pmf(degrees: DegreeLaw) -> jax.Array:
    return degrees.pmf()


@jax.jit
def _pmfs(types: tuple[NodeType, ...]) -> jax.Array:
    """All tables by one program, in place of one for each length."""
    return padded_stack([each.degrees.pmf() for each in types])


def _degree_table(law: DegreeLaw, pmf: np.ndarray, size: int) -> np.ndarray:
    """p(k) for the degrees that `size` nodes allow."""
    pmf = pmf.astype(np.float64)
    beyond = pmf[size:].sum()
    # A Poisson law has no largest degree, so a small graph always cuts a little of it.
    if beyond > (_LARGEST_POISSON_CUT if isinstance(law, Poisson) else 0):
        raise ValueError(
            f"size={size} is too small for {law!r}: a node can have at most size - 1 = "
            f"{size - 1} inputs, and the law gives more with probability {beyond:.3g}"
        )
    if beyond > _SILENT_CUT:
        checks.warn(
            f"size={size} allows at most {size - 1} inputs, which cuts {beyond:.2g} of the "
            f"probability from the tail of {law!r}",
        )
    return pmf[:size] / pmf[:size].sum()


def _stratified_degrees(rng: np.random.Generator, pmf: np.ndarray, size: int) -> np.ndarray:
    """A degree for each node, with size * p(k) nodes of degree k, rounded at random."""
    k = np.flatnonzero(pmf)
    return rng.permutation(np.repeat(k, typed.rounded_counts(rng, pmf[k], size)))


def _draw_degrees(
    rng: np.random.Generator, pmf: np.ndarray, size: int, epsilon: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's number of inputs, and how many of them are two-way."""
    k = np.flatnonzero(pmf)
    if epsilon == 1 and size % 2 and np.all(k % 2):
        raise ValueError(
            f"size={size} is impossible at epsilon=1: every degree is odd, so an odd number of "
            "nodes leaves one link without its partner; use an even size"
        )
    for _ in range(_ATTEMPTS):
        degrees = _stratified_degrees(rng, pmf, size)
        two_way = degrees if epsilon == 1 else rng.binomial(degrees, epsilon)
        if two_way.sum() % 2 and epsilon == 1:
            _redraw_parity(rng, degrees, pmf)
        elif two_way.sum() % 2:
            node = rng.choice(size, p=degrees / degrees.sum())
            two_way[node] += -1 if rng.integers(degrees[node]) < two_way[node] else 1
        if wiring.is_graphical(two_way):
            return degrees, two_way
    raise ValueError(
        f"no graph of size={size} has these degrees at epsilon={epsilon:g}: in {_ATTEMPTS} draws "
        f"the nodes with most two-way links (up to {two_way.max()}) never had enough distinct "
        "partners; use a larger size, a smaller epsilon or a smaller largest degree"
    )


def _redraw_parity(rng: np.random.Generator, degrees: np.ndarray, pmf: np.ndarray) -> None:
    """Redraw one random node's degree, on condition that its parity changes."""
    odd = np.arange(pmf.size) % 2
    chance = np.where(degrees % 2, pmf @ (1 - odd), pmf @ odd)
    node = rng.choice(degrees.size, p=chance / chance.sum())
    allowed = pmf * (odd != degrees[node] % 2)
    degrees[node] = rng.choice(pmf.size, p=allowed / allowed.sum())


def _draw_couplings(rng: np.random.Generator, bonds: BondLaw, pairs: np.ndarray) -> np.ndarray:
    """A bond for each link, the same for links of the same pair."""
    couplings = bonds.sample(rng, pairs.size)
    order = np.argsort(pairs)
    twins = np.flatnonzero(np.diff(pairs[order]) == 0)
    # The order of ties depends on the processor; the earlier link's bond does not.
    first, second = order[twins], order[twins + 1]
    couplings[np.maximum(first, second)] = couplings[np.minimum(first, second)]
    return couplings
