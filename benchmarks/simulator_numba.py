"""Two parallel Numba loops over a CSR graph, one spin at a time.

"numba" is the loop that a careful user writes: int8 spins, a table of probabilities for ±J bonds,
and Numba's own generator. "numba-tuned" also inlines the generator (SplitMix64). Threads share
the replicas or, when there is only one, the nodes.
"""

import numba
import numpy as np

_BLOCKS = 16


@numba.njit(inline="always")
def _library_uniform(counter):
    return np.random.random()


@numba.njit(inline="always")
def _splitmix_uniform(counter):
    z = np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


def _pieces(uniform, signs_only):
    """One step over a range of nodes, and the initial draw."""
    zero = np.int64(0) if signs_only else np.float32(0)

    @numba.njit(fastmath=True)
    def sweep(old, new, low, high, first, sources, weights, table, gain, counter):
        total, middle = 0, table.size // 2
        for i in range(np.uint64(low), np.uint64(high)):
            field = zero
            for link in range(first[i], first[i + np.uint64(1)]):
                field += weights[link] * old[sources[link]]
            if signs_only:
                up = uniform(counter + np.int64(i)) < table[np.uint64(middle + field)]
            else:
                up = uniform(counter + np.int64(i)) * (1 + np.exp(gain * field)) < 1
            new[i] = 2 * up - 1
            total += 2 * up - 1
        return total

    @numba.njit
    def start(size, m0, counter):
        spins = np.empty(size, np.int8)
        for i in range(size):
            spins[i] = 2 * (uniform(counter + i) < (1 + m0) / 2) - 1
        return spins, np.empty_like(spins)

    return sweep, start


def _compile(uniform, signs_only, by_replica):
    sweep, start = _pieces(uniform, signs_only)

    @numba.njit(parallel=True)
    def over_replicas(first, sources, weights, table, gain, m0, replicas, steps):
        size = first.size - 1
        m = np.empty((replicas, steps + 1))
        for r in numba.prange(replicas):
            counter = np.int64(r) * (steps + 1) * size
            old, new = start(size, m0, counter)
            m[r, 0] = old.sum()
            for t in range(1, steps + 1):
                now = counter + t * size
                m[r, t] = sweep(old, new, 0, size, first, sources, weights, table, gain, now)
                old, new = new, old
        return m / size

    @numba.njit(parallel=True)
    def over_nodes(first, sources, weights, table, gain, m0, replicas, steps):
        size = first.size - 1
        m = np.empty((1, steps + 1))
        old, new = start(size, m0, 0)
        m[0, 0] = old.sum()
        for t in range(1, steps + 1):
            total = 0
            for block in numba.prange(_BLOCKS):
                low, high = block * size // _BLOCKS, (block + 1) * size // _BLOCKS
                total += sweep(old, new, low, high, first, sources, weights, table, gain, t * size)
            m[0, t] = total
            old, new = new, old
        return m / size

    return over_replicas if by_replica else over_nodes


def prepare(problem, tuned):
    """A function from a number of steps to m(t) for each replica."""
    signs_only = problem.signs_only
    uniform = _splitmix_uniform if tuned else _library_uniform
    loop = _compile(uniform, signs_only, problem.replicas > 1)
    top = int(np.diff(problem.first).max())
    table = (1 + np.tanh(problem.gain * np.arange(-top, top + 1))) / 2
    weights = problem.couplings.astype(np.int8 if signs_only else np.float32)
    graph = problem.first.astype(np.uint32), problem.sources.astype(np.uint32), weights
    gain = np.float32(-2 * problem.gain)
    return lambda steps: loop(*graph, table, gain, problem.m0, problem.replicas, steps)
