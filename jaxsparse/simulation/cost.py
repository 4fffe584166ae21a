"""Estimates of a simulation's work and memory. The factors are fitted to runs on a CPU."""

from typing import Self

import numpy as np

from jaxsparse._base import checks, limits
from jaxsparse.graphs import Graph
from jaxsparse.model import Model
from jaxsparse.model.ensemble import describe
from jaxsparse.simulation import drive
from jaxsparse.simulation.kernels.lanes import FEW_LANES, LANES
from jaxsparse.simulation.layout.grouping import Grouping
from jaxsparse.simulation.tally import Setup

_SLICE_WORK = 4e9
"""About half a second on a laptop: how often the progress bar moves."""

_STEP_OVERHEAD = 2e5
"""The work that a step takes on the smallest graph."""

_COUPLINGS_LOOKED_AT = 1000
"""Enough to guess whether a graph's couplings all have one strength."""


class Job:
    """The size of a run, as far as it is known before any graph is sampled."""

    def __init__(
        self, setup: Setup, graphs: int, size: int, links: float, uniform: bool, vary_by_node: bool
    ) -> None:
        self.setup, self.graphs, self.size, self.links = setup, graphs, size, links
        self.words = setup.local_words * (1 + setup.damage)
        widest = Grouping.of(size, links).widest_packed(uniform, vary_by_node, setup.lanes)
        is_packed = links <= widest * size
        self.has_own_tables = is_packed and (vary_by_node or not uniform)
        # The lanes that draw their spins one by one, and those that also sum their inputs so.
        self.drawing_lanes = 0 if is_packed else setup.lanes * self.words
        self.summing_lanes = 0 if uniform and setup.lanes > FEW_LANES else self.drawing_lanes

    @classmethod
    def of(cls, setup: Setup, graphs: int, model: Model, graph: Graph | None, size: int) -> Self:
        """The job of so many runs, on the given `graph` or else on sampled ones."""
        if graph is not None:
            known = checks.known(graph.couplings)
            uniform = known is not None and _one_strength(np.asarray(known)[:_COUPLINGS_LOOKED_AT])
            links, varies = graph.num_links, drive.vary_by_node(model, graph)
            return cls(setup, graphs, size, links, uniform, varies)
        units = [kind.bonds.unit for kind in describe(model).kinds]
        uniform = all(unit is not None for unit in units)
        if uniform and not checks.is_traced(units):
            uniform = _one_strength(np.array(units))
        return cls(setup, graphs, size, drive.expected_links(model, size), uniform, False)

    def step_work(self, steps: int) -> float:
        """Operations per step on one device."""
        work = self.words * (20 * self.size + 4 * self.links) * (1 + self.has_own_tables)
        work += 8 * self.drawing_lanes * self.size + self.summing_lanes * self.links
        if self.setup.correlation:
            work += steps * (self.words * (2 * self.size + LANES) + _STEP_OVERHEAD / 20)
        return work + _STEP_OVERHEAD

    def slice_steps(self, steps: int) -> int:
        """The steps between two reports of progress."""
        return max(1, int(_SLICE_WORK / self.step_work(steps)))

    def cost(self, steps: int) -> limits.Cost:
        """The work of one device, and the memory of one device and its host."""
        times = steps + 1
        memory = self._kernel_bytes() + self._measurement_bytes(times)
        return limits.Cost(self.graphs * times * self.step_work(steps), memory)

    def _kernel_bytes(self) -> float:
        graph_and_state = (40 + 8 * self.words) * self.links + (40 + 48 * self.words) * self.size
        tables = self.has_own_tables * 16 * min(self.words, 8) * (self.size + self.links)
        sums = checks.working_float().itemsize * self.drawing_lanes * self.links / 4
        return graph_and_state + tables + sums

    def _measurement_bytes(self, times: int) -> float:
        setup, real = self.setup, checks.working_float().itemsize
        populations = len(setup.populations)
        tally = times * setup.padded_words * ((16 + 8 * populations) * LANES + 8 * setup.record)
        per_replica = real * (1 + populations) + setup.record
        memory = tally + 3 * times * self.graphs * setup.replicas * per_replica
        if setup.site_magnetization:
            memory += times * self.size * (4 + 6 * real)
        if setup.correlation:
            memory += 4 * times * self.size * self.words
            memory += times**2 * (8 * LANES * setup.padded_words + real * setup.replicas)
            memory += times**2 * 4 * real * self.graphs
        return memory

    def require(self, steps: int) -> None:
        """Raise `TooLargeError` if the run is past the limits."""
        name = f"simulating {self.graphs} x {self.setup.replicas} runs of size={self.size}"
        advice = "Use a smaller size, fewer replicas or graphs, or measure less."
        limits.require(self.cost(0), name, advice)
        limits.require_horizon(self.cost, steps, name, advice, announce=False)


def _one_strength(couplings: np.ndarray) -> bool:
    return np.unique(abs(couplings)).size < 2
