"""Draw a graph from a model's ensemble, on the host."""

from typing import Any

import jax
import numpy as np

from jaxsparse._base import checks, limits
from jaxsparse.graphs import wiring
from jaxsparse.graphs.graph import LARGEST_SIZE, Graph
from jaxsparse.model import Model, Poisson
from jaxsparse.model.model import checked

_ATTEMPTS = 50
_BYTES_PER_LINK = 80
_BYTES_PER_NODE = 40
_LARGEST_POISSON_CUT = 0.1


def sample_graph(key: Any, model: Model, size: int) -> Graph:
    """A random graph of `size` nodes from the model's ensemble.

    Each node's in-degree has the law p(k), and the number of nodes of degree k is size * p(k),
    rounded up or down at random. Each input is two-way with probability epsilon. Two-way inputs
    are paired at random; every other input picks its source uniformly. Self-links and repeated
    links are rewired, which keeps the degrees. Two nodes that feed each other share one bond.

    Two-way inputs must be even in number. If they are not, one input changes its kind, or at
    epsilon = 1 one node redraws its degree.

    The graph is built with NumPy, so the key and the model cannot be traced. Its couplings are the
    bonds J_ij, not divided by c, and its links are sorted by target and then by source.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, epsilon=1)
    >>> graph = js.sample_graph(jax.random.key(0), model, size=100)
    >>> graph.num_links, graph.reciprocity
    (300, 1.0)
    """
    checks.instance("model", model, Model)
    size = checks.integer("size", size, 1, LARGEST_SIZE)
    if checks.is_traced(key, model.degrees, model.bonds, model.epsilon):
        raise TypeError(
            "a graph is sampled on the host, so the key, degrees, bonds and epsilon cannot be "
            "traced: call sample_graph outside jit, vmap and grad, and pass the graph in"
        )
    with jax.ensure_compile_time_eval():
        model = checked(model.replace(beta=0.0, theta=0.0, m0=0.0))
        rng = generator(key)
        keys, _ = draw_links(rng, model.degrees, float(model.epsilon), size)
        targets, sources = np.divmod(keys, size)
        couplings = _draw_couplings(rng, model.bonds, wiring.pair_keys(sources, targets, size))
    return Graph(sources, targets, couplings, size)


def generator(key: Any) -> np.random.Generator:
    """The NumPy generator that a JAX key stands for."""
    return np.random.default_rng(np.asarray(jax.random.key_data(checks.random_key(key))))


def draw_links(
    rng: np.random.Generator, law: Any, epsilon: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The sorted keys of all links, and those of the pairs that were made two-way."""
    pmf = _degree_table(law, size)
    links = size * float(pmf @ np.arange(pmf.size))
    limits.require(
        limits.Cost(100 * links, _BYTES_PER_LINK * links + _BYTES_PER_NODE * size),
        f"a graph of size={size} with {links:.3g} links",
        "Use a smaller size and average over more graphs.",
    )
    degrees, two_way = _draw_degrees(rng, pmf, size, epsilon)
    pairs = wiring.two_way_pairs(rng, two_way)
    return wiring.fill_inputs(rng, np.sort(wiring.both_ways(pairs, size)), degrees), pairs


@jax.jit
def _pmf(degrees: Any) -> jax.Array:
    return degrees.pmf()


def _degree_table(law: Any, size: int) -> np.ndarray:
    """p(k) for the degrees that `size` nodes allow."""
    pmf = np.asarray(_pmf(law), np.float64)
    beyond = pmf[size:].sum()
    # A Poisson law has no largest degree, so a small graph always cuts a little of it.
    if beyond > (_LARGEST_POISSON_CUT if isinstance(law, Poisson) else 0):
        raise ValueError(
            f"size={size} is too small for {law!r}: a node can have at most size - 1 = "
            f"{size - 1} inputs, and the law gives more with probability {beyond:.3g}"
        )
    if beyond > 1e-4:
        checks.warn(
            f"size={size} allows at most {size - 1} inputs, which cuts {beyond:.2g} of the "
            f"probability from the tail of {law!r}",
        )
    return pmf[:size] / pmf[:size].sum()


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
    edges = np.append(np.minimum(size * np.cumsum(pmf[k])[:-1], size), size)
    for _ in range(_ATTEMPTS):
        counts = np.diff(np.floor(edges + rng.random()), prepend=0).astype(np.int64)
        degrees = rng.permutation(np.repeat(k, counts))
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


def _draw_couplings(rng: np.random.Generator, bonds: Any, pairs: np.ndarray) -> np.ndarray:
    """A bond for each link, the same for links of the same pair."""
    couplings = bonds.sample(rng, pairs.size)
    order = np.argsort(pairs)
    twins = np.flatnonzero(np.diff(pairs[order]) == 0)
    # The order of ties depends on the processor; the earlier link's bond does not.
    first, second = order[twins], order[twins + 1]
    couplings[np.maximum(first, second)] = couplings[np.minimum(first, second)]
    return couplings
