"""A uniform number u for each node, replica and step, and the spins that it decides.

u has 31 bits. The first eight are the lane's bits in eight random words ("planes"), which all the
lanes of a cell share; the other 23 (the "tail") come from two more. Each word is a hash of the
cell's random seeds and the step's random keys, so it depends on what is updated, and never on
where, by which kernel or in which order.

A probability is held as a uint32 threshold T, and a spin is up if 2u < T. So 0 and 1 are exact.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxsparse._base import checks

PLANES = 8
"""Leading bits of u that are drawn for all 32 lanes. They leave one lane in 256 undecided."""

WORDS = PLANES + 2
"""The random words of a cell at each step."""

TAILS = 4
"""Undecided lanes of a word that the packed kernel settles."""

SPARE = np.uint32(0xFFFFFFFF)
"""The node number of a spare slot."""

ONES, NONE = np.uint32(0xFFFFFFFF), np.uint32(0)

Pair = Sequence[Array] | Array
"""Two arrays, in a list or along a first axis."""

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_NUMPY = SimpleNamespace(
    add=np.add,
    bitwise_or=np.bitwise_or,
    bitwise_xor=np.bitwise_xor,
    shift_left=operator.lshift,
    shift_right_logical=operator.rshift,
)


def threefry(key: Any, x: Any, y: Any, ops: Any = lax) -> tuple[Any, Any]:
    """Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), JAX's generator, at the counter (x, y).

    Written out, it is one kernel. `ops` may be `_NUMPY`, to compile nothing.
    """
    schedule = [key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)]
    x, y = ops.add(x, schedule[0]), ops.add(y, schedule[1])
    for done in range(1, 21):
        bits, x = np.uint32(_ROTATIONS[(done - 1) % 8]), ops.add(x, y)
        y = ops.bitwise_or(ops.shift_left(y, bits), ops.shift_right_logical(y, 32 - bits))
        y = ops.bitwise_xor(x, y)
        if done % 4 == 0:
            count = done // 4
            x = ops.add(x, schedule[count % 3])
            y = ops.add(ops.add(y, schedule[(count + 1) % 3]), np.uint32(count))
    return x, y


def graph_randomness(key: Array, index: Any, size: int, record: int) -> tuple[Any, Any, Any]:
    """For one graph: the key that samples it, the four words of its noise, and nodes to record."""
    is_default = str(jax.random.key_impl(key)) == "threefry2x32"
    is_default &= jax.config.values["jax_threefry_partitionable"]
    if checks.is_traced(key, index) or not is_default:
        with jax.ensure_compile_time_eval():
            graph, noise, shuffle = jax.random.split(jax.random.fold_in(key, index), 3)
            chosen = jax.random.choice(shuffle, size, (record,), replace=False)
            return graph, jax.random.bits(noise, (4,), jnp.uint32), chosen.astype(jnp.int32)

    # The same numbers from NumPy, since JAX would compile for each size.
    def split(key: np.ndarray, numbers: Any) -> np.ndarray:
        return np.stack(threefry(key, NONE, np.array(numbers, np.uint32), _NUMPY), 1)

    with jax.ensure_compile_time_eval():
        words = np.asarray(jax.random.key_data(key))
        graph, noise, shuffle = split(split(words, [index])[0], range(3))
        graph = jax.random.wrap_key_data(jax.device_put(graph), impl="threefry2x32")
    nodes = np.arange(size if record else 0, dtype=np.int32)
    for _ in range(int(np.ceil(3 * np.log(nodes.size or 1) / np.log(2**32 - 1)))):
        shuffle, sort = split(shuffle, range(2))
        ranks = np.bitwise_xor(*split(sort, np.arange(nodes.size)).T)
        nodes = nodes[np.argsort(ranks, stable=True)]
    return graph, np.bitwise_xor(*split(noise, range(4)).T), nodes[:record]


def cell_seeds(
    key: UInt32[Array, "4"], nodes: UInt32[Array, " cells"], words: UInt32[Array, " cells"]
) -> UInt32[Array, "2 cells"]:
    """Two random words for each cell. The second is odd, but zero in a spare slot."""
    half = lax.broadcasted_iota(np.uint32, (2, nodes.size), 0)
    seeds = threefry(key[:2], nodes[None], 2 * words[None] + half)[0]
    return jnp.where(nodes[None] == SPARE, NONE, seeds | half)


def step_keys(key: UInt32[Array, "4"], time: Array) -> UInt32[Array, "2 keys"]:
    """Two random keys for each word at `time`."""
    counter = np.arange(2 * WORDS, dtype=np.uint32).reshape(2, -1)
    return threefry(key[2:], time.astype(np.uint32), counter)[0]


def initial_keys(key: Any) -> Any:
    """Two random words for each bit of u: for the initial spins, and for those that are damaged."""
    counter = np.arange(2 * 32 * 2, dtype=np.uint32).reshape(2, 32, 2)
    if checks.is_traced(key):
        return threefry(key[2:], NONE, counter)[0]
    return threefry(np.asarray(key)[2:], NONE, counter, _NUMPY)[0]


def mix(seeds: Pair, first_key: Array, second_key: Array) -> Array:
    """A random word from two random seeds and two random keys.

    It is one-to-one in each of the four, so the cells are independent at each step, and so are the
    steps of each cell. Three rounds of multiplying and folding leave no trace of the pattern that
    two cells would make at two steps. The constants are those of Wellons's hash `triple32`.
    """
    x = first_key
    for word, join, factor, shift in (
        (seeds[0], lax.bitwise_xor, 0xED5AD4BB, 11),
        (seeds[1], lax.add, 0xAC4C1B51, 15),
        (second_key, lax.add, 0x31848BAB, 14),
    ):
        x = lax.mul(join(x, word), np.uint32(factor))
        x = lax.bitwise_xor(x, lax.shift_right_logical(x, np.uint32(shift)))
    return x


def _lane_number(lane: Array) -> Array:
    """A number under 32 for the lane whose bit is set in `lane`, by a de Bruijn sequence."""
    return lax.shift_right_logical(lax.mul(lane, np.uint32(0x077CB531)), np.uint32(27))


def _lane_word(seeds: Pair, keys: Pair, lane: Array) -> Array:
    """A random word of the lane's own."""
    # By its number, since `mix` would not hide a difference in high bits alone.
    return mix(seeds, lax.bitwise_xor(_lane_number(lane), keys[0]), keys[1])


def _tail(words: Sequence[Array], lane: Array) -> Array:
    """A word whose top bits are the tail of a lane's u, from the cell's two random `words`.

    By Dietzfelbinger's multiply-add-shift theorem, the tails of any two lanes are independent.
    """
    return lax.add(words[0], lax.mul(words[1], _lane_number(lane)))


def clear_spare(spins: Array, seeds: Pair) -> Array:
    """Zero the cells of spare slots."""
    return spins & spread(seeds[1], 0)


def threshold(rarer: Float[Array, "..."], mostly_up: Bool[Array, "..."]) -> UInt32[Array, "..."]:
    """The threshold from the probability of the rarer outcome, which floats hold accurately."""
    even = (rarer * 2.0**31 + 0.5).astype(jnp.int32).astype(jnp.uint32) << 1
    return jnp.where(mostly_up, ~even, even)


def spread(word: UInt32[Array, "..."], bit: Any) -> UInt32[Array, "..."]:
    """All ones where `bit` of `word` is set, and else zero."""
    # XLA makes a much-used constant an argument, and a left shift by an argument needs a branch.
    return _top_bit(lax.mul(word, np.uint32(2**31) >> bit))


def _top_bit(word: Array) -> Array:
    return lax.shift_right_arithmetic(word, np.uint32(31))


def draw_slowly(
    up: Array, seeds: Array, keys: Array, limit: Callable[[Array], Array], bits: Array
) -> Array:
    """32 spins per word, from zeros in `up`, by a loop that is quick to compile.

    `limit(n)` has bit n of each lane's threshold. `bits` is 32, or 0 to return `up` as it is.
    """

    def compare(bit: Array, up: Array) -> Array:
        key = lax.dynamic_index_in_dim(keys, bit, keepdims=False, allow_negative_indices=False)
        is_low, wanted = jnp.where(bit == 0, ONES, mix(seeds, *key)), limit(bit)
        return clear_spare((is_low & wanted) | (up & (is_low | wanted)), seeds)

    return lax.fori_loop(NONE, bits, compare, up)


def draw_lanes(
    seeds: Pair,
    keys: Array,
    words: Sequence[Array],
    first: Array,
    limits: Sequence[Array],
) -> Array:
    """The spins of the lanes `first`, `first` + 8, ..., one for each threshold, in their places.

    Without the cell's random `words`, each lane hashes a word of its own for all of u.
    """
    one = np.uint32(1)
    leading: Any = NONE
    up: Any = NONE
    for plane in words[:PLANES]:  # Each of these lanes gathers the start of its u in its own byte.
        bits = lax.bitwise_and(lax.shift_right_logical(plane, first), np.uint32(0x01010101))
        leading = lax.add(lax.shift_left(leading, one), bits)
    for byte, limit in enumerate(limits):
        lane = one << (first + 8 * byte)
        if len(words):
            word = (leading >> 8 * byte << 24) | (_tail(words[PLANES:], lane) >> PLANES)
        else:
            word = _lane_word(seeds, keys[:, 0], lane)
        up = up | jnp.where(word & ~one < limit, lane, NONE)
    return clear_spare(up, seeds)


def draw_packed(seeds: Pair, keys: Array, bits: Sequence[Array], terms: Sequence[Array]) -> Array:
    """32 spins per word. Each lane spells in `bits`, lowest first, its entry in a table.

    `terms` is the `polynomial` of the table's thresholds. A fifth undecided lane, which one word in
    six million has, takes its likelier value: 5e-9 per spin, less than rounding to 24 bits.
    """
    xor, both, either = lax.bitwise_xor, lax.bitwise_and, lax.bitwise_or

    @jax.jit  # To be traced once.
    def limit_plane(factor: Array) -> Array:
        return _look_up(bits, [_top_bit(lax.mul(term, factor)) for term in terms])

    def by_plane(carry: tuple[Array, Array], plane: int) -> tuple[Array, Array]:
        (up, undecided), wanted = carry, limit_plane(np.uint32(1 << plane))
        differs = both(xor(words[plane], wanted), undecided)
        return either(up, both(differs, wanted)), xor(undecided, differs)

    def by_tail(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        up, undecided = carry
        lane, table = both(undecided, lax.neg(undecided)), tails
        for bit in bits:
            is_clear, pairs = lax.eq(both(bit, lane), NONE), _pairs(table)
            table = [lax.select(is_clear, *pair) if pair[1:] else pair[0] for pair in pairs]
        tail = lax.shift_right_logical(_tail(words[PLANES:], lane), np.uint32(PLANES + 1))
        up = lax.select(lax.lt(tail.astype(np.int32), table[0]), either(up, lane), up)
        return (up, xor(undecided, lane)), None

    # The polynomial's value at n sums the terms whose numbers have no other bits than n.
    limits = list(terms)
    for bit, n in itertools.product(range(len(bits)), range(len(terms))):
        if n >> bit & 1:
            limits[n] = xor(limits[n], limits[n - (1 << bit)])
    tails = [lax.shift_right_logical(both(x, ONES >> PLANES) + 1, np.uint32(1)) for x in limits]
    tails = [jnp.broadcast_to(x.astype(np.int32), seeds[0].shape) for x in tails]
    words = list(map(jax.jit(functools.partial(mix, seeds)), *keys))
    start = lax.full_like(seeds[0], NONE), lax.full_like(seeds[0], ONES)
    carry = functools.reduce(by_plane, range(PLANES), start)
    (up, undecided), _ = lax.scan(by_tail, carry, length=TAILS, unroll=True)
    return clear_spare(either(up, both(undecided, limit_plane(np.uint32(1)))), seeds)


def polynomial(table: UInt32[Array, "entries *rest"]) -> UInt32[Array, "entries *rest"]:
    """The coefficients of a table, as a polynomial modulo 2 in the bits of the entry's number."""
    n = np.arange(len(table), dtype=np.uint32)
    is_subset = (n[:, None] & n == n).reshape(len(n), len(n), *[1] * (table.ndim - 1))
    return lax.reduce_xor(jnp.where(is_subset, table[None], NONE), [1])


def _look_up(bits: Sequence[Array], terms: Sequence[Array]) -> Array:
    """For each lane, its bit in its own entry of the table whose `polynomial` is `terms`."""
    for bit in bits:
        terms = [
            lax.bitwise_xor(pair[0], lax.bitwise_and(bit, pair[1])) if pair[1:] else pair[0]
            for pair in _pairs(terms)
        ]
    return terms[0]


def _pairs(items: Sequence[Array]) -> list[Sequence[Array]]:
    return [items[n : n + 2] for n in range(0, len(items), 2)]
