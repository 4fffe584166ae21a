"""Estimates of a simulation's work and memory."""

from jaxsparse._base import checks, limits
from jaxsparse.simulation.engine import Setup
from jaxsparse.simulation.kernels.grouping import Grouping
from jaxsparse.simulation.kernels.lanes import LANES

_SLICE_WORK = 4e9
"""About half a second on a laptop: how often the progress bar moves."""

_STEP_OVERHEAD = 2e5


class Job:
    """The size of a run, as far as it is known before any graph is sampled."""

    def __init__(
        self, setup: Setup, graphs: int, size: int, links: float, uniform: bool, vary_by_node: bool
    ) -> None:
        self.setup, self.graphs, self.size, self.links = setup, graphs, size, links
        self.words = setup.local_words * (1 + setup.damage)
        widest = Grouping.of(size, links).widest_packed(uniform, vary_by_node, setup.lanes)
        self.weighted_lanes = 0 if links <= widest * size else setup.lanes * self.words
        self.has_own_tables = not self.weighted_lanes and (vary_by_node or not uniform)

    def step_work(self, steps: int) -> float:
        """Operations per step on one device."""
        work = self.words * (20 * self.size + 4 * self.links) * (1 + self.has_own_tables)
        work += self.weighted_lanes * (8 * self.size + self.links)
        if self.setup.correlation:
            work += steps * (self.words * (2 * self.size + LANES) + _STEP_OVERHEAD / 20)
        return work + _STEP_OVERHEAD

    def slice_steps(self, steps: int) -> int:
        """The steps between two reports of progress."""
        return max(1, int(_SLICE_WORK / self.step_work(steps)))

    def cost(self, steps: int) -> limits.Cost:
        """The work of one device, and the memory of one device and its host."""
        setup, times, real = self.setup, steps + 1, checks.working_float().itemsize
        memory = (40 + 8 * self.words) * self.links + (40 + 48 * self.words) * self.size
        memory += self.has_own_tables * 16 * min(self.words, 8) * (self.size + self.links)
        memory += real * self.weighted_lanes * self.links / 4
        memory += times * setup.padded_words * (16 * LANES + 8 * setup.record)
        memory += 3 * times * self.graphs * setup.replicas * (real + setup.record)
        if setup.site_magnetization:
            memory += times * self.size * (4 + 6 * real)
        if setup.correlation:
            memory += 4 * times * self.size * self.words
            memory += times**2 * (8 * LANES * setup.padded_words + real * setup.replicas)
            memory += times**2 * 4 * real * self.graphs
        return limits.Cost(self.graphs * times * self.step_work(steps), memory)

    def require(self, steps: int) -> None:
        """Raise `TooLargeError` if the run is past the limits."""
        name = f"simulating {self.graphs} x {self.setup.replicas} runs of size={self.size}"
        advice = "Use a smaller size, fewer replicas or graphs, or measure less."
        limits.require(self.cost(0), name, advice)
        limits.require_horizon(self.cost, steps, name, advice, announce=False)
