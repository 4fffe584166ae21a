"""A uniform number u for each node, replica and step, and the spins that it decides.

u has 31 bits, and the 32 lanes of a cell take theirs from ten random words:

                 lane 31 ... lane 0
    word 0         b    ...    b       the first bit of each lane's u
     ...                               (a word with one bit for each lane is a "plane")
    word 7         b    ...    b       the eighth bit
    words 8, 9    word 8 + n * word 9  the other 23 bits (the "tail") of the lane with number n

A probability is held as a uint32 threshold T, and a spin is up if 2u < T. So 0 and 1 are exact.

At a rate below 1, the same u first decides whether a spin is updated, whatever its value:

    0       rate * p             rate               1
    |--- up ---|------ down ------|--- as before ---|

Two copies with one noise therefore update the same spins.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxsparse.simulation.kernels.generator import Counters

PLANES = 8
"""Leading bits of u that are drawn for all 32 lanes. They leave one lane in 256 undecided."""

WORDS = PLANES + 2
"""The random words of a cell at each step."""

TAILS = 4
"""Undecided lanes of a word that `below_table` settles."""

SPARE = np.uint32(0xFFFFFFFF)
"""The node number of a spare slot. No other has its top bit set."""

ONES, NONE = np.uint32(0xFFFFFFFF), np.uint32(0)

BLOCKS_OF_A_SLOW_DRAW = 16
"""The blocks that `draw_slowly` uses: each has two planes."""


def threshold(
    rarer: Float[Array, "..."], mostly_up: Bool[Array, "..."], rate: Array | None = None
) -> UInt32[Array, "..."]:
    """The threshold from the probability of the rarer outcome, which floats hold accurately.

    With a `rate`, it is the threshold for being both updated and up.
    """
    if rate is None:
        rare = _doubled(rarer)
        return jnp.where(mostly_up, ~rare, rare)
    rare = _doubled(rate * rarer)
    # A certain outcome must stay so even in a lane that `below_table` leaves undecided.
    common = jnp.where(rare == 0, ONES, threshold_of(rate) - rare)
    return jnp.where(mostly_up, common, rare)


def threshold_of(probability: Float[Array, "..."]) -> UInt32[Array, "..."]:
    """The threshold of an event with this probability."""
    return threshold(jnp.minimum(probability, 1 - probability), probability > 0.5)


def _doubled(probability: Array) -> Array:
    """Twice the nearest 31-bit fraction to a probability of at most 1/2."""
    return (probability * 2.0**31 + 0.5).astype(jnp.int32).astype(jnp.uint32) << 1


def spread(word: UInt32[Array, "..."], bit: Array | int) -> UInt32[Array, "..."]:
    """All ones where `bit` of `word` is set, and else zero."""
    # XLA makes a much-used constant an argument, and a left shift by an argument needs a branch.
    return _top_bit(lax.mul(word, np.uint32(2**31) >> bit))


def _top_bit(word: Array) -> Array:
    return lax.shift_right_arithmetic(word, np.uint32(31))


def choose(mask: Array, if_set: Array, if_clear: Array) -> Array:
    """Each bit from one of two words."""
    return (mask & if_set) | (~mask & if_clear)


def clear_spare(spins: Array, counters: Counters) -> Array:
    """Zero the cells of spare slots."""
    return spins & ~_top_bit(counters.nodes)


def _tail(words: Sequence[Array], lane: Array) -> Array:
    """A word whose top bits are the tail of u, for the lane whose bit is set in `lane`.

    By Dietzfelbinger's multiply-add-shift theorem, the tails of any two lanes are independent.
    """
    # A de Bruijn sequence gives each lane a number of its own under 32.
    number = lax.shift_right_logical(lax.mul(lane, np.uint32(0x077CB531)), np.uint32(27))
    return lax.add(words[0], lax.mul(words[1], number))


def draw_slowly(
    up: Array,
    block: Callable[[Array], tuple[Array, Array]],
    limit: Callable[[Array], Array],
    wanted: Bool[Array, ""],
) -> Array:
    """32 spins per word, by a loop that is quick to compile. All 31 bits of u are planes here.

    `block(n)` gives two random planes, and `limit(n)` has bit n of each lane's threshold. `up` must
    be zero if a draw is `wanted`, and is otherwise returned as it is.
    """

    def compare_two_bits(number: Array, up: Array) -> Array:
        # From the last bit to the first, each overrules those before it unless it is a tie.
        for bit, is_low in zip((2 * number, 2 * number + 1), block(number), strict=True):
            is_low = jnp.where(bit == 0, ONES, is_low)  # The last bit of 2u is zero.
            is_set = limit(bit)
            up = (is_low & is_set) | (up & (is_low | is_set))
        return up

    blocks = BLOCKS_OF_A_SLOW_DRAW * wanted.astype(np.uint32)
    return lax.fori_loop(NONE, blocks, compare_two_bits, up)


def uniforms(words: Sequence[Array], first: Array, count: int) -> list[Array]:
    """u, in the top 31 bits of a word, for `count` of the lanes `first`, `first` + 8, and so on."""
    one = np.uint32(1)
    leading: Array | np.uint32 = NONE
    for plane in words[:PLANES]:  # Each of these lanes gathers the start of its u in its own byte.
        bits = lax.bitwise_and(lax.shift_right_logical(plane, first), np.uint32(0x01010101))
        leading = lax.add(lax.shift_left(leading, one), bits)
    tails = [_tail(words[PLANES:], one << (first + 8 * byte)) for byte in range(count)]
    return [(leading >> 8 * byte << 24) | (tail >> PLANES) for byte, tail in enumerate(tails)]


def below(uniform: Array, limit: Array) -> Bool[Array, "..."]:
    """Whether 2u is below a threshold, for u in the top 31 bits of `uniform`."""
    return uniform & ~np.uint32(1) < limit


def below_table(words: Sequence[Array], bits: Sequence[Array], terms: Sequence[Array]) -> Array:
    """For 32 lanes at once, whether 2u is below the lane's entry in a table of thresholds.

    Each lane spells the number of its entry in `bits`, lowest first. `terms` is the table's
    `polynomial`. The planes are compared first, from the top, and then the tails of up to four
    lanes that they leave undecided. A fifth, which one word in six million has, takes its likelier
    value: 5e-9 per spin, less than rounding to 24 bits.
    """
    xor, both, either = lax.bitwise_xor, lax.bitwise_and, lax.bitwise_or  # Quicker to trace.

    @jax.jit  # To be traced once.
    def limit_plane(factor: Array) -> Array:
        """The bit of each lane's threshold that multiplying by `factor` brings to the top."""
        return _look_up(bits, [_top_bit(lax.mul(term, factor)) for term in terms])

    up, undecided = lax.full_like(words[0], NONE), lax.full_like(words[0], ONES)
    for plane in range(PLANES):
        limit = limit_plane(np.uint32(1 << plane))
        decided_now = both(xor(words[plane], limit), undecided)
        up = either(up, both(decided_now, limit))
        undecided = xor(undecided, decided_now)

    limit_tails = [jnp.broadcast_to(_tail_of_limit(x), up.shape) for x in _entries(terms)]

    def settle_one(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        up, undecided = carry
        lane = both(undecided, lax.neg(undecided))  # The lowest undecided one.
        tail = lax.shift_right_logical(_tail(words[PLANES:], lane), np.uint32(PLANES + 1))
        is_below = lax.lt(tail.astype(np.int32), _entry_of_lane(bits, limit_tails, lane))
        return (lax.select(is_below, either(up, lane), up), xor(undecided, lane)), None

    (up, undecided), _ = lax.scan(settle_one, (up, undecided), length=TAILS, unroll=True)
    return either(up, both(undecided, limit_plane(np.uint32(1))))


def _tail_of_limit(limit: Array) -> Array:
    """The number that a tail must be below, once its planes tie with those of the threshold."""
    last_bits = lax.bitwise_and(limit, ONES >> PLANES)
    return lax.shift_right_logical(last_bits + 1, np.uint32(1)).astype(np.int32)


def polynomial(table: UInt32[Array, "entries *rest"]) -> UInt32[Array, "entries *rest"]:
    """The coefficients of a table, as a polynomial modulo 2 in the bits of the entry's number.

    In this form an entry costs one AND and one XOR to look up, for all lanes.
    """
    n = np.arange(len(table), dtype=np.uint32)
    is_subset = (n[:, None] & n == n).reshape(len(n), len(n), *[1] * (table.ndim - 1))
    return lax.reduce_xor(jnp.where(is_subset, table[None], NONE), [1])


def _entries(terms: Sequence[Array]) -> list[Array]:
    """The table of a `polynomial`. Entry n sums the terms whose numbers have no other bits."""
    entries = list(terms)
    bits = range((len(terms) - 1).bit_length())
    for bit, n in itertools.product(bits, range(len(terms))):
        if n >> bit & 1:
            entries[n] = lax.bitwise_xor(entries[n], entries[n - (1 << bit)])
    return entries


def _look_up(bits: Sequence[Array], terms: Sequence[Array]) -> Array:
    """For each lane, its bit in its own entry of the table whose `polynomial` is `terms`."""
    for bit in bits:
        terms = [
            lax.bitwise_xor(pair[0], lax.bitwise_and(bit, pair[1])) if pair[1:] else pair[0]
            for pair in _pairs(terms)
        ]
    return terms[0]


def _entry_of_lane(bits: Sequence[Array], table: Sequence[Array], lane: Array) -> Array:
    """The whole entry of one lane: each of its bits halves the table."""
    for bit in bits:
        is_clear = lax.eq(lax.bitwise_and(bit, lane), NONE)
        table = [lax.select(is_clear, *pair) if pair[1:] else pair[0] for pair in _pairs(table)]
    return table[0]


def _pairs(items: Sequence[Array]) -> list[Sequence[Array]]:
    return [items[n : n + 2] for n in range(0, len(items), 2)]
