"""The patterns in which order may first appear: uniform, staggered, or within a module.

Around the disordered state, a small bias of node j passes along a link to node i with a gain a_ij.
Biases that never return along the link they came by grow as the leading eigenvector of

    x'(j -> i) = sum over k other than i of a_jk x(k -> j),

which, unlike that of the matrix a, is not drawn to single hubs. This only proposes patterns. The
simulation decides whether and where each one grows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int
from scipy.sparse import csgraph
from scipy.special import gammaln

from jaxsparse.graphs import Graph, sample_graph
from jaxsparse.model import Model, on_graph
from jaxsparse.model.traits import coupling_scale
from jaxsparse.model.update import Update, update_of

FEWEST_NODES = 100
"""In fewer, noise destroys any order too soon for there to be a transition."""

_QUICK_ITERATIONS, _ITERATIONS = 16, 200
"""For a rough factor, and for a pattern: 200 lift a module that leads by 10% ten thousandfold."""
_SETTLED = 1e-3
"""The change of the unit vector at which an iteration stops."""
_ABOVE_THE_BULK = 1.1
"""Random signs give a cloud of eigenvalues, whose patterns are glassy. A true one stands clear."""
_FAINT = 0.1
"""A node is part of a pattern if its bias is above this share of the typical one."""
_WHOLE = 0.8
"""A pattern on more than this share of the nodes is that of the whole graph."""
_MOST_MODULES = 3
_SAMPLE_SIZE = 20_000
"""The graph that stands for an ensemble: enough for a population of 1% to show."""
_LEAST_FORGETTING = 0.01
"""For a spin that never forgets its own value, which would make its gains infinite."""


Pattern = Int[np.ndarray, " part"]
"""A sign for each node, or for each population of an ensemble; 0 for those left out."""


class _LeadingBias(NamedTuple):
    factor: float
    biases: Float[np.ndarray, " node"]


class _LinkGains:
    """The gains of a graph's links, and the iteration above."""

    def __init__(self, graph: Graph, gains: np.ndarray) -> None:
        self.size, self.gains = graph.size, gains
        self.sources = np.asarray(graph.sources, np.int64)
        self.targets = np.asarray(graph.targets, np.int64)
        keys = self.targets * self.size + self.sources
        reversed_keys = self.sources * self.size + self.targets
        order = np.argsort(keys)
        self.reverse = order[np.searchsorted(keys, reversed_keys, sorter=order) % keys.size]
        self.two_way = keys[self.reverse] == reversed_keys

    def leading(self, gains: np.ndarray, start: np.ndarray, iterations: int) -> _LeadingBias:
        """The mode with the rightmost factor, by power iteration from a bias for each node."""
        links = np.arange(gains.size)
        gather = scipy.sparse.csr_array((gains, (self.targets, links)), (self.size, links.size))
        returned = gains[self.reverse] * self.two_way
        messages = start[self.sources] / np.linalg.norm(start[self.sources])
        factor, biases = 0.0, start
        for _ in range(iterations):
            biases = gather @ messages
            image = biases[self.sources] - returned * messages[self.reverse]
            factor, length = float(image @ messages), np.linalg.norm(image)
            # Keeping half of the old vector damps the modes that alternate or rotate.
            mixed = image + length * messages
            if not np.linalg.norm(mixed) > 0:
                return _LeadingBias(0.0, biases)
            messages, earlier = mixed / np.linalg.norm(mixed), messages
            if np.linalg.norm(messages - earlier) < _SETTLED:
                break
        return _LeadingBias(factor, biases)

    def agreement(self, gains: np.ndarray, signs: np.ndarray) -> float:
        """How well the links support a pattern of signs."""
        return float(np.sum(gains * signs[self.sources] * signs[self.targets]))

    def first_guess(self, gains: np.ndarray) -> np.ndarray:
        """Uniform signs, or those that satisfy a spanning forest, whichever the links prefer.

        The second are exact if there is no frustration. On a lattice the iteration would need
        size^2 steps to clear away its domain walls.
        """
        uniform = np.ones(self.size)
        if gains.min() >= 0:
            return uniform
        # Each node has two copies, for its two signs. Links join the copies that satisfy them.
        used = gains != 0
        crossed = self.size * (gains[used] < 0)
        forest = csgraph.minimum_spanning_tree(self._matrix(-abs(gains), used))
        is_kept = np.asarray(forest[self.targets[used], self.sources[used]]).ravel() != 0
        targets, sources = self.targets[used][is_kept], (self.sources[used] + crossed)[is_kept]
        ends = np.append(targets, targets + self.size), np.append(sources, sources + self.size)
        doubled = scipy.sparse.coo_array(
            (np.ones(2 * targets.size), (ends[0], ends[1] % (2 * self.size))), (2 * self.size,) * 2
        )
        labels = csgraph.connected_components(doubled, directed=False)[1]
        by_forest = np.where(labels[: self.size] < labels[self.size :], 1.0, -1.0)
        return max(uniform, by_forest, key=lambda signs: self.agreement(gains, signs))

    def _matrix(self, values: np.ndarray, used: np.ndarray) -> scipy.sparse.csr_array:
        ends = self.targets[used].astype(np.int32), self.sources[used].astype(np.int32)
        return scipy.sparse.csr_array((values[used], ends), (self.size, self.size))


def likely_patterns(
    models: Sequence[Model], graph: Graph | None, key: Array, sign: int, absorbing: bool
) -> list[Pattern | None]:
    """Any modules, and last the pattern of the rest. None is uniform order on all nodes.

    Args:
        models: models from all over the bracket.
        graph: a given graph, or None for the ensemble.
        key: to sample a graph of the ensemble.
        sign: 1, or -1 for order that alternates in time.
        absorbing: whether the disordered state has all spins down.
    """
    if graph is None and len(models[0].populations or ()) < 2:
        return [None]
    candidates = []
    for model in models:
        wiring = sample_graph(key, model, _SAMPLE_SIZE) if graph is None else graph
        if wiring.num_links:
            links = _LinkGains(wiring, _gains(model, wiring, sign, absorbing))
            factor = links.leading(
                links.gains, _start(links, links.gains), _QUICK_ITERATIONS
            ).factor
            candidates.append((factor, links, wiring))
    if not candidates:
        return [None]
    # Patterns should be ranked as they are at the transition, where the factor is 1.
    _, links, wiring = min(candidates, key=lambda each: abs(np.log(max(each[0], 1e-9))))
    found = _modules_and_whole(links)
    if graph is None:
        found = [_by_population(signs, wiring) for signs in found]
    *modules, whole = (signs.astype(np.int8) for signs in found)
    modules = [module for module in modules if module.any()]
    is_uniform = abs(whole.mean()) == 1 or not whole.any()
    if graph is not None and not is_uniform and np.count_nonzero(whole) < FEWEST_NODES:
        return [*modules] or [None]
    return [*modules, None if is_uniform else whole]


def _start(links: _LinkGains, gains: np.ndarray) -> np.ndarray:
    """The first guess, with a trace of every other pattern."""
    return links.first_guess(gains) + 0.1 * np.random.default_rng(0).normal(size=links.size)


def _modules_and_whole(links: _LinkGains) -> list[np.ndarray]:
    """Take leading modes off the graph until one covers what is left."""
    left = np.ones(links.size, bool)
    modules: list[np.ndarray] = []
    for _ in range(_MOST_MODULES + 1):
        gains = links.gains * left[links.sources] * left[links.targets]
        mode = links.leading(gains, _start(links, gains), _ITERATIONS)
        bulk = links.leading(gains**2, np.ones(links.size), _QUICK_ITERATIONS).factor
        # Gains of one sign have no cloud to stand clear of, even on a ring, where all are equal.
        frustrated = (
            links.agreement(gains, links.first_guess(gains)) < (1 - 1e-9) * abs(gains).sum()
        )
        if not mode.factor > frustrated * _ABOVE_THE_BULK * max(bulk, 0) ** 0.5:
            break
        sizes = abs(mode.biases)
        members = sizes > _FAINT * (sizes @ sizes) / sizes.sum()
        if members.sum() > _WHOLE * left.sum():
            signs = np.sign(mode.biases) * left
            # Mostly equal signs overlap well with uniform order, which is cheaper to measure.
            if abs(signs[members].mean()) < 0.5:
                return [*modules, signs]
            break
        if members.sum() >= FEWEST_NODES:
            signs = np.sign(mode.biases) * members
            modules.append(signs if signs.sum() >= 0 else -signs)
        left &= ~members
    return [*modules, 1.0 - np.any(modules, axis=0) * np.ones(links.size)]


def _by_population(signs: np.ndarray, graph: Graph) -> np.ndarray:
    """A sign for each population whose nodes clearly lean one way."""
    membership, count = np.asarray(graph.membership), len(graph.population_names or ())
    sizes = np.maximum(np.bincount(membership, minlength=count), 1)
    means = np.bincount(membership, signs, count) / sizes
    return np.sign(means) * (abs(means) >= abs(means).max() / 3)


def _gains(model: Model, graph: Graph, sign: int, absorbing: bool) -> Float[np.ndarray, " link"]:
    """For each link, how far a bias of its source moves its target, summed over time."""
    model = on_graph.per_node(model, graph)
    couplings = np.asarray(graph.couplings, np.float64) * float(coupling_scale(model))
    targets, update = np.asarray(graph.targets), update_of(model)
    theta = np.broadcast_to(np.asarray(model.theta), (1, graph.size))[0]
    response = _absorbing_response if absorbing else _paramagnetic_response
    gains, memory = response(update, theta, targets, couplings)
    forgetting = np.maximum(1 - sign * memory, _LEAST_FORGETTING)
    return np.nan_to_num(sign * gains / forgetting[targets])


def _absorbing_response(
    update: Update, theta: np.ndarray, targets: np.ndarray, couplings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """With all spins down, the chance that one up input raises a node, and that it stays up."""
    degrees = np.bincount(targets, minlength=theta.size)
    inputs = -np.bincount(targets, couplings, theta.size)
    raised = _means(update, -1, theta[targets], inputs[targets] + 2 * couplings, degrees[targets])
    return (1 + raised) / 2, (1 + _means(update, 1, theta, inputs, degrees)) / 2


def _paramagnetic_response(
    update: Update, theta: np.ndarray, targets: np.ndarray, couplings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Among random spins, the response to each input and to a node's own spin.

    It sums over how many inputs are up, as if all those of a node had their mean strength.
    """
    degrees = np.bincount(targets, minlength=theta.size)
    strength = np.bincount(targets, abs(couplings), theta.size) / np.maximum(degrees, 1)
    node = np.repeat(np.arange(theta.size), degrees + 1)
    ups = np.arange(node.size) - np.searchsorted(node, node)
    k, balance = degrees[node], 2 * ups - degrees[node]
    chance = np.exp(gammaln(k + 1) - gammaln(ups + 1) - gammaln(k - ups + 1) - k * np.log(2))
    up, down = (_means(update, s, theta[node], balance * strength[node], k) for s in (1, -1))
    to_inputs = np.bincount(node, chance * (up + down) / 2 * balance) / np.maximum(degrees, 1)
    per_coupling = to_inputs / np.where(strength > 0, strength, 1)
    return per_coupling[targets] * couplings, np.bincount(node, chance * (up - down) / 2)


def _means(
    update: Update, spin: int, theta: np.ndarray, inputs: np.ndarray, degrees: np.ndarray
) -> np.ndarray:
    """The mean of the next spin. Arrays are padded, so that graphs of like size share a program."""
    length = 1 << inputs.size.bit_length()
    padded = (np.resize(x.astype(float), length) for x in (theta, inputs, degrees))
    return np.asarray(_compiled_means(update, spin, *padded), np.float64)[: inputs.size]


@jax.jit
def _compiled_means(
    update: Update, spin: int, theta: Array, inputs: Array, degrees: Array
) -> Array:
    return jnp.nan_to_num(update.mean(spin, theta, inputs, degrees))
