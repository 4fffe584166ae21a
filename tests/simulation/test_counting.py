"""Hubs with small whole weights, whose inputs are counted in planes."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxsparse as js
from jaxsparse.simulation.kernels.sums import CountedRows, RealRows
from jaxsparse.simulation.layout import arrangement, digits

KEY, SIZE = jax.random.key(0), 400
MODEL = js.Model(js.Regular(1), js.PlusMinus(0), beta=np.inf, theta=2**-8, normalize=False)
slow = pytest.mark.slow


def ragged_graph(weights, largest, seed=0):
    """Degrees from 0 to `largest`, the ends of a row of 15 among them."""
    rng = np.random.default_rng(seed)
    degrees = rng.integers(0, min(largest, 60), SIZE)
    degrees[:7] = np.minimum([0, 15, 16, 30, 31, 32, largest], largest)
    targets = np.repeat(np.arange(SIZE), degrees)
    offsets = np.concatenate([1 + rng.choice(SIZE - 1, k, replace=False) for k in degrees])
    return js.Graph((targets + offsets) % SIZE, targets, rng.choice(weights, targets.size), SIZE)


def hub_inputs(graph, words=1):
    purpose = arrangement.Purpose(32, words, (), False, False)
    arranged, slots = arrangement.arrange(jax.tree.map(np.array, graph), None, purpose, (0, 0))
    return arranged.groups[-1].inputs, slots[6] - arranged.num_slots, np.asarray(slots)


def matrix_of(graph):
    links = np.asarray(graph.couplings), (graph.targets, graph.sources)
    return scipy.sparse.coo_array(links, (SIZE, SIZE)).toarray()


@pytest.mark.parametrize(
    "weights, largest, replicas, bits",
    [
        ([-5, -1, 0, 0.5, 2, 7], 300, 96, 16),
        pytest.param([-1, 1], 255, 20, 8, marks=slow),
        pytest.param([-1, 1], 399, 32 * 17, 16, marks=slow),
        pytest.param([-512, 256, 513], 399, 64, 32, marks=slow),
    ],
)
def test_at_zero_temperature_each_spin_takes_the_sign_of_its_field(
    weights, largest, replicas, bits
):
    graph = ragged_graph(weights, largest)
    assert hub_inputs(graph)[0].counter_bits == bits
    # The largest hub starts with all its inputs aligned, which fills its counters to the brim.
    J = matrix_of(graph)
    model = MODEL.replace(m0=np.sign(J[6]))
    runs = js.simulate(KEY, model, 3, graph=graph, replicas=replicas, record=SIZE)
    spins = np.asarray(runs.spins[0])[:, np.argsort(runs.nodes[0])]
    np.testing.assert_array_equal(spins[..., 1:], np.sign(J @ spins[..., :-1] + 2**-8))


@slow
def test_counting_gives_the_bits_of_adding(monkeypatch):
    graph = jax.tree.map(np.array, ragged_graph([-3, -1, 1, 2, 12], 200))  # So not remembered.
    theta = np.random.default_rng(0).normal(size=(1, SIZE))
    model = MODEL.replace(beta=0.1, theta=theta, rule=js.Metropolis(), rate=0.7, m0=0.3)
    counted = js.simulate(KEY, model, 5, graph=graph, replicas=64, record=SIZE)
    assert isinstance(hub_inputs(graph)[0], CountedRows)
    monkeypatch.setattr(digits.Digits, "of", lambda *_: None)
    assert isinstance(hub_inputs(graph)[0], RealRows)
    added = js.simulate(KEY, model, 5, graph=graph, replicas=64, record=SIZE)
    np.testing.assert_array_equal(counted.spins, added.spins)


@pytest.mark.parametrize("weights", [[1, 0.1], [1, 2000], [1, 1 + 2**-30], [1e300, 1e-300], [0]])
def test_other_weights_are_not_counted(weights):
    assert isinstance(hub_inputs(ragged_graph(weights, 100))[0], RealRows)


@given(
    st.lists(st.integers(-15, 15).filter(bool), min_size=2, max_size=3, unique_by=abs),
    st.integers(-3, 3),
    st.integers(40, 399),
    st.sampled_from([1, 2, 3, 16]),
)
def test_the_rows_add_up_to_the_couplings(weights, exponent, largest, words):
    graph = ragged_graph(np.ldexp(weights, exponent), largest, seed=largest)
    rows, from_end, slots = hub_inputs(graph, words)
    rows = jax.tree.map(np.asarray, rows)
    _, width, tile = rows.sources.shape
    total = slots[6] - from_end
    targets = total - rows.all_aligned.size + tile * rows.owners[:, None] + np.arange(tile)[None]
    signs = 1 - 2.0 * (rows.negative[:, None] >> np.arange(width)[None, :, None] & 1)
    found = np.zeros((total, total))
    np.add.at(found, (targets[:, None], rows.sources), signs * rows.worth[:, None] * rows.unit)
    np.testing.assert_array_equal(found[np.ix_(slots, slots)], matrix_of(graph))
