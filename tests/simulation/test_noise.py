import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from jaxsparse.simulation.kernels import lanes as counting
from jaxsparse.simulation.kernels import noise

# Known answers distributed with Random123 (D. E. Shaw Research): counter, key, output.
KNOWN = [
    ("0 0", "0 0", "6b200159 99ba4efe"),
    ("ffffffff ffffffff", "ffffffff ffffffff", "1cb996fc bb002be7"),
    ("243f6a88 85a308d3", "13198a2e 03707344", "c4923a9c 483df7a0"),
]
KEY = np.uint32([1, 2, 3, 4])


def words(text):
    return np.array([int(word, 16) for word in text.split()], np.uint32)


def bits(array):
    return (np.asarray(array)[..., None] >> np.arange(32, dtype=np.uint32)[None]) & 1


def limit(p):
    return noise.threshold(jnp.asarray(min(p, 1 - p)), jnp.asarray(p > 0.5))


@pytest.mark.parametrize("counter, key, output", KNOWN)
def test_threefry_gives_the_published_vectors(counter, key, output):
    np.testing.assert_array_equal(noise.threefry(words(key), *words(counter)), words(output))


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 7, 2000])
def test_numpy_derives_the_same_keys_and_nodes_as_jax(size):
    key, record = jax.random.key(size), min(size, 5)
    traced = jax.jit(noise.graph_randomness, static_argnums=(2, 3))(key, 3, size, record)
    found = noise.graph_randomness(key, 3, size, record)
    assert all(np.all(a == b) for a, b in zip(found, traced, strict=True))


@jax.jit
def random_words(first_node, word, time):
    """Two planes for each of many nodes."""
    nodes = first_node + jnp.arange(2**14, dtype=jnp.uint32)
    seeds = noise.cell_seeds(KEY, nodes, jnp.full_like(nodes, word))
    first, second = noise.step_keys(KEY, time)
    return jnp.stack([noise.mix(seeds, first[j], second[j]) for j in (0, 1)], 1)


def assert_uncorrelated(words):
    signs = bits(words).reshape(len(words), -1) * np.float32(2) - 1
    z = (signs.T @ signs)[np.triu_indices(signs.shape[1], 1)] / np.sqrt(len(words))
    assert abs(z).max() < 5.5 and abs(signs.sum(0)).max() < 5 * np.sqrt(len(words))
    assert abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)


def test_neighbouring_counters_give_unrelated_bits():
    counters = np.vstack([np.zeros(3), np.diag([2**14, 1, 1])]).astype(np.uint32)
    assert_uncorrelated(np.hstack([random_words(*row) for row in counters]))


def test_two_cells_at_two_steps_make_no_pattern():
    """The smallest set of words in which every seed and every key is used twice."""
    corners = np.uint32([[0, 0, 0], [0, 0, 1], [2**14, 0, 0], [2**14, 0, 1]])
    assert_uncorrelated(np.bitwise_xor.reduce([random_words(*row) for row in corners]))


@pytest.mark.parametrize("shared", [True, False])
def test_the_tails_of_any_two_lanes_are_unrelated(shared):
    """Every parity of the leading 12 bits of their difference, by a Walsh transform."""
    count, lanes = 2**14, np.uint32(1) << np.arange(32, dtype=np.uint32)
    seeds, keys = np.random.default_rng(0).integers(2**32, size=(2, 2, 1, count), dtype=np.uint32)
    lanes = lanes[:, None]
    if shared:
        tails = np.asarray(noise._tail(seeds, lanes)) >> 20
    else:
        tails = np.asarray(jax.jit(noise._lane_word)(seeds, keys, lanes)) >> 20
    pairs = zip(*np.triu_indices(32, 1), strict=True)
    found = np.float32([np.bincount(tails[a] ^ tails[b], minlength=2**12) for a, b in pairs])
    walsh = scipy.linalg.hadamard(64, np.float32)
    z = (walsh @ found.reshape(-1, 64, 64) @ walsh).reshape(found.shape)[:, 1:] / np.sqrt(count)
    assert abs(z).max() < 6 and abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)


@jax.jit
def packed_draws(digits, limits):
    nodes = jnp.arange(digits.shape[1], dtype=jnp.uint32)
    seeds, keys = noise.cell_seeds(KEY, nodes, 0 * nodes), noise.step_keys(KEY, jnp.int32(1))
    seeds = jax.lax.optimization_barrier(seeds)
    return noise.draw_packed(seeds, keys, list(digits), list(noise.polynomial(limits)))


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


def draws_with(monkeypatch, u, p):
    """Each sampler's spin in lane 0, where the noise is the 31-bit number u and the chance p."""
    # Each random word is replaced by its second key.
    monkeypatch.setattr(noise, "mix", lambda seeds, _, word: word + 0 * seeds[0])
    seeds, threshold = jnp.ones(2, jnp.uint32), limit(p)
    planes = [0xFFFFFFFF * (u >> (30 - j) & 1) for j in range(31)]
    keys = jnp.array([[0] * 10, [*planes[:8], u << 9 & 0xFFFFFFFF, 0]], jnp.uint32)
    lows = jnp.array([[0, plane ^ 0xFFFFFFFF] for plane in [0, *planes[::-1]]], jnp.uint32)
    with jax.disable_jit():
        return [
            noise.draw_packed(seeds, keys, [], [threshold]),
            noise.draw_lanes(seeds, keys, keys[1], jnp.uint32(0), [threshold]),
            noise.draw_slowly(
                jnp.uint32(0), seeds, lows, lambda n: noise.spread(threshold, n), np.uint32(32)
            ),
        ]


@pytest.mark.parametrize("u", [0, 2**31 - 1])
def test_certain_spins_are_certain_for_the_most_extreme_noise(u, monkeypatch):
    for p, expected in ((0.0, 0), (1.0, 0xFFFFFFFF)):
        assert list(map(int, draws_with(monkeypatch, u, p))) == [expected, expected & 1, expected]


@pytest.mark.slow
@given(st.floats(0, 1))
def test_all_samplers_switch_within_31_bits_of_the_probability(p):
    for shift, up in ((-1, True), (1, False)):
        u = round(p * 2**31) + shift
        if 0 <= u < 2**31:
            with pytest.MonkeyPatch.context() as patch:
                assert [word & 1 for word in draws_with(patch, u, p)] == [up] * 3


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
