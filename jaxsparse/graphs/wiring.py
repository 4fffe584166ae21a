"""Random links with given degrees, and neither self-links nor repeats.

A link is held as one integer, its key: target * size + source. An undirected pair uses the key
of its direction from the higher node to the lower.
"""

import numpy as np

_MOST_REPAIRS = 200
_MOST_STALLS = 20
_MIXING_ROUNDS = 100


def pair_keys(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """The key of each undirected pair."""
    return np.minimum(first, second) * size + np.maximum(first, second)


def both_ways(pairs: np.ndarray, size: int) -> np.ndarray:
    """The keys of the two links of each pair."""
    low, high = np.divmod(pairs, size)
    return np.append(pairs, high * size + low)


def contains(ordered: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Whether each key is in a sorted array."""
    if ordered.size == 0:
        return np.zeros(keys.shape, bool)
    return ordered[np.minimum(np.searchsorted(ordered, keys), ordered.size - 1)] == keys


def repeats(ordered: np.ndarray) -> np.ndarray:
    """True for every copy of a key after its first."""
    return np.diff(ordered, prepend=-1) == 0


def is_graphical(degrees: np.ndarray) -> bool:
    """Whether some undirected simple graph has these degrees (Erdős and Gallai)."""
    if degrees.sum() % 2:
        return False
    falling = np.sort(degrees)[::-1]
    sums = np.append(0, np.cumsum(falling))
    k = np.arange(1, min(falling[0], falling.size) + 1)
    last_large = np.maximum(k, np.searchsorted(-falling, -k, side="right"))
    room = k * (k - 1) + k * (last_large - k) + sums[-1] - sums[last_large]
    return bool(falling[0] < falling.size and np.all(sums[k] <= room))


def two_way_pairs(rng: np.random.Generator, degrees: np.ndarray) -> np.ndarray:
    """The sorted keys of a random undirected graph with the given graphical degrees."""
    size = degrees.size
    if degrees.sum() > size * (size - 1) // 2:
        # Rewiring stalls when most pairs are taken, so draw the absent ones instead.
        present = np.triu(np.ones((size, size), bool), 1).ravel()
        present[two_way_pairs(rng, size - 1 - degrees)] = False
        return np.flatnonzero(present)
    stubs = rng.permutation(np.repeat(np.arange(size), degrees))
    keys = np.sort(pair_keys(stubs[::2], stubs[1::2], size))
    stalls, previous = 0, keys.size + 1
    for _ in range(_MOST_REPAIRS):
        faults = np.flatnonzero(repeats(keys) | (keys % (size + 1) == 0))
        if faults.size == 0:
            return keys
        stalls, previous = (stalls + 1 if faults.size == previous else 0), faults.size
        if stalls == _MOST_STALLS:
            break
        keys = _swap_ends(rng, keys, rng.permutation(faults)[: keys.size // 2], size)
    # Hubs can leave no single swap that helps. Build one valid graph, and shuffle that.
    keys = _havel_hakimi(rng, degrees)
    for _ in range(_MIXING_ROUNDS):
        chosen = rng.choice(keys.size, rng.integers(keys.size // 2 + 1), replace=False)
        keys = _swap_ends(rng, keys, chosen, size)
    return keys


def _swap_ends(
    rng: np.random.Generator, keys: np.ndarray, chosen: np.ndarray, size: int
) -> np.ndarray:
    """Turn each chosen a-b and a random other c-d into a-c and b-d, where both are new."""
    partners = rng.choice(np.delete(np.arange(keys.size), chosen), chosen.size, replace=False)
    a, b = np.divmod(keys[chosen], size)
    c, d = rng.permuted(np.stack(np.divmod(keys[partners], size)), axis=0)
    proposed = np.stack([pair_keys(a, c, size), pair_keys(b, d, size)])
    ordered = np.sort(proposed, axis=None)
    taken = contains(keys, proposed) | contains(ordered[repeats(ordered)], proposed)
    accepted = (a != c) & (b != d) & ~taken.any(axis=0)
    kept = np.delete(keys, np.append(chosen[accepted], partners[accepted]))
    return merge(kept, np.sort(proposed[:, accepted], axis=None))


def merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two sorted arrays as one."""
    # A stable sort finds the two sorted runs, and so takes linear time.
    return np.sort(np.append(first, second), kind="stable")


def _havel_hakimi(rng: np.random.Generator, degrees: np.ndarray) -> np.ndarray:
    """Join the node with most free stubs to those with next most, until none is left."""
    size = degrees.size
    nodes = np.lexsort((rng.random(size), degrees))
    free = degrees[nodes]
    keys = []
    for last in range(size - 1, 0, -1):
        if free[last] == 0:
            break
        start = last - free[last]
        # Among equals, taking the leftmost keeps `free` sorted.
        low, high = np.searchsorted(free[:last], [free[start], free[start] + 1])
        joined = np.append(np.arange(low, low + high - start), np.arange(high, last))
        free[joined] -= 1
        keys.append(pair_keys(nodes[last], nodes[joined], size))
    return np.sort(np.concatenate(keys))


def fill_inputs(rng: np.random.Generator, keys: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Add uniformly drawn sources to the sorted `keys` until the in-degrees are `degrees`."""
    size = degrees.size
    missing = degrees - np.bincount(keys // size, minlength=size)
    # Redrawing repeats is slow for a node that needs most of the graph.
    direct = [np.zeros(0, np.int64)]
    for hub in np.flatnonzero((missing > 0) & (degrees > size // 4)):
        start, stop = np.searchsorted(keys, [hub * size, (hub + 1) * size])
        allowed = np.delete(np.arange(size), np.append(keys[start:stop] % size, hub))
        direct.append(hub * size + np.sort(rng.choice(allowed, missing[hub], replace=False)))
        missing[hub] = 0
    keys = merge(keys, np.concatenate(direct))
    targets = np.repeat(np.arange(size), missing)
    while targets.size:
        sources = rng.integers(size - 1, size=targets.size)
        drawn = np.sort(targets * size + sources + (sources >= targets))
        again = repeats(drawn) | contains(keys, drawn)
        keys, targets = merge(keys, drawn[~again]), drawn[again] // size
    return keys
