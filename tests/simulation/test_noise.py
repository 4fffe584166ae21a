import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxsparse as js
from jaxsparse.simulation.kernels import generator, noise
from jaxsparse.simulation.kernels import lanes as counting
from jaxsparse.simulation.kernels.generator import Counters

# Known answers distributed with Random123 (D. E. Shaw Research): rounds, counter, key, output.
KNOWN = [
    (13, "0 0", "0 0", "9d1c5ec6 8bd50731"),
    (13, "ffffffff ffffffff", "ffffffff ffffffff", "fd36d048 2d17272c"),
    (13, "243f6a88 85a308d3", "13198a2e 03707344", "ba3e4725 f27d669e"),
    (20, "0 0", "0 0", "6b200159 99ba4efe"),
    (20, "ffffffff ffffffff", "ffffffff ffffffff", "1cb996fc bb002be7"),
    (20, "243f6a88 85a308d3", "13198a2e 03707344", "c4923a9c 483df7a0"),
]
KEY = np.uint32([1, 2, 3, 4])


def words(text):
    return np.array([int(word, 16) for word in text.split()], np.uint32)


def bits(array):
    return (np.asarray(array)[..., None] >> np.arange(32, dtype=np.uint32)[None]) & 1


def limit(p, rate=None):
    rate = None if rate is None else jnp.asarray(rate)
    return noise.threshold(jnp.asarray(min(p, 1 - p)), jnp.asarray(p > 0.5), rate)


@pytest.mark.parametrize("rounds, counter, key, output", KNOWN)
def test_threefry_gives_the_published_vectors(rounds, counter, key, output):
    key, (x, y) = words(key), words(counter)[:, None]
    found = generator.threefry(key[:, None], x, y, rounds)
    np.testing.assert_array_equal(np.ravel(found), words(output))
    if rounds == 13:  # As the kernels call it.
        found = jax.jit(lambda cells: cells.words(jnp.asarray(key), 2))(Counters(x, y))
        np.testing.assert_array_equal(np.ravel(found), words(output))


def test_the_key_of_a_step_is_the_block_of_its_time():
    np.testing.assert_array_equal(generator.step_key(0 * KEY, 0), words("6b200159 99ba4efe"))
    keys = jax.vmap(generator.step_key, (None, 0))(KEY, jnp.arange(300_000))
    assert np.unique(np.asarray(keys).view(np.uint64)).size == len(keys)


FREE_SPINS = js.Model(js.Regular(3), js.PlusMinus(0.6), beta=0.0)


def test_no_two_steps_are_twins():
    """A generator that hashes one 32-bit key of each step correlates steps 32 and 37 here."""
    runs = js.simulate(jax.random.key(6398444), FREE_SPINS, 40, size=300, correlation=True)
    z = np.asarray(runs.correlation)[np.triu_indices(41, 1)] * np.sqrt(32 * 300)
    assert abs(z).max() < 4.5 and abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)


def test_no_two_planes_of_a_step_collide():
    """A generator that hashes 32-bit keys gives two planes one key at step 969 here."""
    model = FREE_SPINS.replace(J=0.0, beta=1.0, theta=np.arctanh(2 * 0.15 - 1))
    runs = js.simulate(jax.random.key(3100638), model, 1000, size=300, record=300)
    ups = (np.asarray(runs.spins[0, ..., 1:]) > 0).sum(0)
    z = (ups - 32 * 0.15) / np.sqrt(32 * 0.15 * 0.85)
    assert abs(z.mean(0)).max() < 4.5 / np.sqrt(300)
    assert abs((z**2).mean(0) - 1).max() < 5 * np.sqrt(2 / 300)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 7, 2000])
def test_numpy_derives_the_same_keys_and_nodes_as_jax(size):
    key, record = jax.random.key(size), min(size, 5)
    traced = jax.jit(generator.graph_randomness, static_argnums=(2, 3))(key, 3, size, record)
    found = generator.graph_randomness(key, 3, size, record)
    assert all(np.all(a == b) for a, b in zip(found, traced, strict=True))


@jax.jit
def random_words(first_node, word, time):
    """The two planes of a block, for each of many cells."""
    nodes = first_node + 2 * jnp.arange(2**14, dtype=jnp.uint32)
    cells = Counters(nodes, jnp.full_like(nodes, word))
    return jnp.stack(cells.words(generator.step_key(KEY, time), 2), 1)


def assert_uncorrelated(words):
    signs = bits(words).reshape(len(words), -1) * np.float32(2) - 1
    z = (signs.T @ signs)[np.triu_indices(signs.shape[1], 1)] / np.sqrt(len(words))
    assert abs(z).max() < 5.5 and abs(signs.sum(0)).max() < 5 * np.sqrt(len(words))
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)


def test_neighbouring_counters_give_unrelated_bits():
    counters = np.vstack([np.zeros(3), np.eye(3), [0, 32, 0]]).astype(np.uint32)
    assert_uncorrelated(np.hstack([random_words(*row) for row in counters]))


def test_two_cells_at_two_steps_make_no_pattern():
    """The smallest set of words in which every counter and every key is used twice."""
    corners = np.uint32([[0, 0, 0], [0, 0, 1], [1, 0, 0], [1, 0, 1]])
    assert_uncorrelated(np.bitwise_xor.reduce([random_words(*row) for row in corners]))


def test_the_tails_of_any_two_lanes_are_unrelated():
    """Every parity of the leading 12 bits of their difference, by a Walsh transform."""
    count, lanes = 2**14, np.arange(32, dtype=np.uint32)[:, None]
    random = np.random.default_rng(0).integers(2**32, size=(10, 1, count), dtype=np.uint32)
    tails = np.asarray(noise.uniforms(random, lanes, 1)[0]) >> 12 & 0xFFF
    pairs = zip(*np.triu_indices(32, 1), strict=True)
    found = np.float32([np.bincount(tails[a] ^ tails[b], minlength=2**12) for a, b in pairs])
    walsh = scipy.linalg.hadamard(64, np.float32)
    z = (walsh @ found.reshape(-1, 64, 64) @ walsh).reshape(found.shape)[:, 1:] / np.sqrt(count)
    assert abs(z).max() < 6 and abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)


@jax.jit
def packed_draws(digits, limits):
    nodes = jnp.arange(digits.shape[1], dtype=jnp.uint32)
    random = Counters(nodes, 0 * nodes).words(generator.step_key(KEY, 1), noise.WORDS)
    return noise.below_table(random, list(digits), list(noise.polynomial(limits)))


# Below 1/256 only the words drawn for single lanes can turn a spin up.
@pytest.mark.parametrize("table", [(0.3, 0.5, 0.93), (0.0035, 1e-4, 1 - 0.002), (0.0, 1.0, 0.25)])
def test_each_lane_follows_its_own_entry_independently(table):
    count = 2**18
    entry = np.arange(32) % 3
    digits = [[sum(int(n >> d & 1) << lane for lane, n in enumerate(entry))] for d in (0, 1)]
    digits = np.tile(np.uint32(digits), (1, count))
    up = bits(packed_draws(digits, jnp.stack([limit(p) for p in table]))).astype(np.float32)
    p = np.array(table)[entry]
    both = np.outer(p, p) + np.diag(p * (1 - p))
    found = up.T @ up
    tails = scipy.stats.binom.cdf(found, count, both), scipy.stats.binom.sf(found - 1, count, both)
    assert np.minimum(*tails).min() > 1e-6


def draws_with(u, threshold):
    """Each sampler's spin in lane 0, where the noise is the 31-bit number u."""
    planes = [0xFFFFFFFF * (u >> (30 - j) & 1) for j in range(31)]
    random = np.uint32([*planes[:8], u << 9 & 0xFFFFFFFF, 0])
    return [int(up) & 1 for up in _draws(random, ~np.uint32([0, *planes[::-1]]), threshold)]


@jax.jit
def _draws(random, lows, threshold):
    def block(n):
        return lows[2 * n], lows[2 * n + 1]

    return [
        noise.below_table(list(random), [], [threshold]),
        noise.below(noise.uniforms(list(random), jnp.uint32(0), 1)[0], threshold),
        noise.draw_slowly(noise.NONE, block, lambda n: noise.spread(threshold, n), np.True_),
    ]


@pytest.mark.parametrize("u", [0, 2**31 - 1])
@pytest.mark.parametrize("rate", [None, 0.3])
def test_certain_spins_are_certain_for_the_most_extreme_noise(u, rate):
    assert draws_with(u, limit(0.0, rate)) == [0] * 3 and draws_with(u, limit(1.0, rate)) == [1] * 3


@given(st.floats(0, 1), st.none() | st.floats(0, 1))
def test_all_samplers_switch_within_31_bits_of_the_probability(p, rate):
    share = 1 if rate is None else rate
    for shift, up in ((-2, True), (2, False)):
        u = round(share * p * 2**31) + shift
        if 0 <= u < share * 2**31 - 1:
            assert draws_with(u, limit(p, rate)) == [up] * 3


@given(st.lists(st.integers(0, 2**32 - 1), min_size=1, max_size=63))
def test_binary_sum(planes):
    planes = np.uint32(planes)
    digits = bits(np.array(counting.binary_sum(list(planes))))
    np.testing.assert_array_equal(2 ** np.arange(len(digits)) @ digits, bits(planes).sum(0))


@pytest.mark.parametrize(
    "rows, lanes", [(37, 32), (384, 32), (384, 1), (384, 3), (384, 6), (384, 11)]
)
def test_lane_totals(rows, lanes):
    state = np.random.default_rng(0).integers(2**32, size=(rows, 3), dtype=np.uint32)
    state[:, 1] = 0xFFFFFFFF  # Fills every counter to the brim.
    totals = jax.jit(counting.lane_totals, static_argnums=1)(state, lanes, 0)
    expected = np.array([bits(column).sum(0) for column in state.T]).T
    np.testing.assert_array_equal(totals[:lanes], expected[:lanes])
