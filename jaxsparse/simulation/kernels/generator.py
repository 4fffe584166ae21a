"""The random words: Threefry-2x32, as published by Salmon, Moraes, Dror and Shaw (SC11, 2011).

Threefry turns a key and a counter, of two words each, into a block of two random words. Each step
has a key, and each cell has 32 counters:

    key of step t  =  Threefry-2x32-20(key of the run, (t, 0))
    block j        =  Threefry-2x32-13(key of step t, (node, first replica of the cell + j))

Under one key, different counters give different blocks. So no two steps of a run have the same
key, and no two cells the same block. A word depends on what is updated, and never on where, by
which kernel or in which order.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int32, UInt32

from jaxsparse._base import checks

Words = TypeVar("Words", np.ndarray, Array)

NOISE_ROUNDS = 13
"""The fewest rounds with which the authors find no flaw in any test of TestU01."""

KEY_ROUNDS = 20
"""The authors' default, and JAX's. Keys are too few for their cost to matter."""

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Words, x: Words, y: Words, rounds: int) -> tuple[Words, Words]:
    """The block at the counter (x, y), in NumPy or JAX. Written out, it compiles to one kernel."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    x, y = x + schedule[0], y + schedule[1]
    for done in range(1, rounds + 1):
        distance = _ROTATIONS[(done - 1) % 8]
        x = x + y
        y = x ^ ((y << distance) | (y >> (32 - distance)))
        if done % 4 == 0:
            injections = done // 4
            x = x + schedule[injections % 3]
            y = y + schedule[(injections + 1) % 3] + injections
    return x, y


_traced_once = jax.jit(threefry, static_argnames="rounds")


def step_key(run_key: UInt32[Array, "4"], time: ArrayLike) -> UInt32[Array, "2"]:
    """The key of the spins at `time`, from the first two of the run's four words."""
    counter = jnp.full(2, time, np.uint32), jnp.zeros(2, np.uint32)
    first, second = _traced_once(run_key, *counter, KEY_ROUNDS)
    return jnp.where(np.array([True, False]), first, second)  # One kernel; a stack would be three.


class Counters(NamedTuple):
    """What names each cell, in two arrays of one shape."""

    nodes: UInt32[Array, "..."]
    first_replicas: UInt32[Array, "..."]

    def block(self, key: UInt32[Array, "2"], number: ArrayLike) -> tuple[Array, Array]:
        """The two random words of each cell's block `number`, which must be under 32."""
        x, y = jnp.broadcast_arrays(self.nodes, self.first_replicas + number)
        return _traced_once(key, x, y, NOISE_ROUNDS)

    def words(self, key: UInt32[Array, "2"], count: int) -> list[Array]:
        """Each cell's first `count` random words, for an even `count`."""
        return [word for n in range(count // 2) for word in self.block(key, np.uint32(n))]


class Randomness(NamedTuple):
    """All that is random about the run on one graph."""

    graph_key: Array  # For the sampler.
    run_key: UInt32[ArrayLike, "4"]  # A checkpoint knows its run by all four words.
    recorded: Int32[ArrayLike, " record"]  # Nodes.


def graph_randomness(key: Array, index: int, size: int, record: int) -> Randomness:
    """The randomness of graph number `index`, which has `size` nodes, of which to `record` some."""
    is_default = str(jax.random.key_impl(key)) == "threefry2x32"
    is_default &= jax.config.values["jax_threefry_partitionable"]
    with jax.ensure_compile_time_eval():
        if is_default and not checks.is_traced(key, index):
            return _randomness_by_numpy(np.asarray(jax.random.key_data(key)), index, size, record)
        graph_key, noise_key, shuffle_key = jax.random.split(jax.random.fold_in(key, index), 3)
        recorded = jax.random.choice(shuffle_key, size, (record,), replace=False)
        run_key = jax.random.bits(noise_key, (4,), jnp.uint32)
        return Randomness(graph_key, run_key, recorded.astype(jnp.int32))


def _randomness_by_numpy(key: np.ndarray, index: int, size: int, record: int) -> Randomness:
    """The same numbers as JAX's functions give, which would compile for each size."""

    def split(key: np.ndarray, numbers: Sequence[int] | np.ndarray) -> np.ndarray:
        counters = np.array(numbers, np.uint32)
        return np.stack(threefry(key, np.zeros_like(counters), counters, KEY_ROUNDS), axis=1)

    def bits(key: np.ndarray, count: int) -> np.ndarray:
        return np.bitwise_xor(*split(key, np.arange(count)).T)

    graph_key, noise_key, shuffle_key = split(split(key, [index])[0], range(3))
    nodes = np.arange(size if record else 0, dtype=np.int32)
    # JAX shuffles by sorting on random words, as many times as it takes to make ties unlikely.
    sorts = int(np.ceil(3 * np.log(nodes.size or 1) / np.log(2**32 - 1)))
    for _ in range(sorts):
        shuffle_key, sort_key = split(shuffle_key, range(2))
        nodes = nodes[np.argsort(bits(sort_key, nodes.size), stable=True)]
    wrapped = jax.random.wrap_key_data(jax.device_put(graph_key), impl="threefry2x32")
    return Randomness(wrapped, bits(noise_key, 4), nodes[:record])
