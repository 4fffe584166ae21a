"""How much a graph's short loops matter.

The closure takes a node's inputs to be independent. They are not if one earlier spin has acted on
two of them, along two routes of equal length. So two walkers leave a node by different inputs, and
go back in time along the links, never undoing their last step:

         j <-- a          The chance that they meet, here at a, measures what the closure
         |     |          neglects. It is 0 on a tree, a few over the size on a random graph,
         v     v          and about 0.1 on a square lattice of any size.
         i <-- k

A walker picks a link in proportion to its |coupling|. It counts for less after passing a node that
is too hot to hand on what it receives. The walks are seeded, so a graph always gets one verdict.
"""

import numpy as np

from jaxsparse.theory.memory.network import Wiring

LONGEST_ROUTE = 8
"""Longer loops are common in any random graph of a thousand nodes, and do little harm there."""
_WALKS = 2048
"""They measure a chance of 0.02 to within a sixth."""
_POWER_STEPS = 24
"""A module that amplifies half as much again as the rest then stands out 10^4 times."""


class _Routes:
    """The links as walkers see them, in order of their targets."""

    def __init__(self, wiring: Wiring, responses: np.ndarray) -> None:
        graph, order = wiring.graph, wiring.links
        self.size = graph.size
        self.sources = np.asarray(graph.sources)[order]
        self.targets = np.asarray(graph.targets)[order]

        # A last link of no strength stands for the reverse of a one-way link.
        self.none = order.size
        self.responses = np.append(responses[order], 0)
        place = np.zeros(graph.num_links, int)
        place[order] = np.arange(order.size)
        self.reverse = np.full(order.size, self.none)
        self.reverse[place[wiring.pairs]] = place[wiring.pairs[::-1]]

        # Each link takes up an interval as wide as its |coupling|, and a node's lie side by side.
        self.widths = np.append(np.abs(np.asarray(graph.couplings, np.float64))[order], 0)
        self.starts = np.cumsum(self.widths) - self.widths
        self.node_starts = self.starts[np.cumsum(wiring.degrees) - wiring.degrees]
        self.node_widths = self._into_nodes(self.widths[:-1])
        self.node_responses = self._into_nodes(self.responses[:-1])

    def _into_nodes(self, per_link: np.ndarray) -> np.ndarray:
        return np.bincount(self.targets, per_link, self.size)

    def step_back(
        self, nodes: np.ndarray, barred: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """For walkers at `nodes`: a random input other than `barred`, and the weight retained."""
        open_width = self.node_widths[nodes] - self.widths[barred]
        spot = self.node_starts[nodes] + open_width * rng.random(nodes.shape)
        spot += np.where(spot >= self.starts[barred], self.widths[barred], 0)
        links = np.searchsorted(self.starts[:-1], spot, side="right") - 1
        handed_on = np.clip(self.node_responses[nodes] - self.responses[barred], 0, 1)
        dead_end = (self.targets[links] != nodes) | (links == barred)
        return links, np.where(dead_end, 0, handed_on)

    def leading_mode(self) -> np.ndarray:
        """Roughly, each node's share in the disturbance that grows fastest."""
        messages = self.responses.copy()
        fields = np.zeros(self.size)
        for _ in range(_POWER_STEPS):
            fields = self._into_nodes(messages[:-1])
            passed_on = np.maximum(fields[self.sources] - messages[self.reverse], 0)
            messages[:-1] = self.responses[:-1] * passed_on
            messages /= messages.max() or 1
        return fields


def _meeting_chance(routes: _Routes, shares: np.ndarray, length: int) -> float:
    """For two walkers from one node, which is drawn in proportion to `shares`."""
    if not shares.any():
        return 0.0
    rng = np.random.default_rng(0)
    nodes = np.tile(rng.choice(routes.size, _WALKS, p=shares / shares.sum()), (2, 1))
    barred = np.full(nodes.shape, routes.none)
    weights, met = np.ones(_WALKS), 0.0
    for step in range(length):
        links, retained = routes.step_back(nodes, barred, rng)
        nodes, barred = routes.sources[links], routes.reverse[links]
        weights *= retained.prod(axis=0)
        together = nodes[0] == nodes[1]
        if step > 0:  # Taking the same first link is no loop.
            met += weights[together].sum()
        weights[together] = 0
    return met / _WALKS


def meeting_chance(
    wiring: Wiring, responses: np.ndarray, length: int, counted: np.ndarray
) -> float:
    """The chance that two walkers from one of the `counted` nodes meet within `length` steps.

    It is taken over all those nodes and over the ones that order first, and the larger is returned:
    a small, densely wired module can set the state of a large network.
    """
    if wiring.links.size == 0:
        return 0.0
    routes = _Routes(wiring, responses)
    everywhere = counted * (wiring.degrees > 1).astype(float)
    starts = everywhere, everywhere * routes.leading_mode()
    return max(_meeting_chance(routes, shares, length) for shares in starts)
