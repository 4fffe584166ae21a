import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsparse as js

SPINS = np.array([[1, -1, 1], [-1, -1, 1], [1, 1, 1], [1, -1, -1]])


@pytest.mark.parametrize(
    "spins",
    [
        SPINS.tolist(),
        SPINS > 0,
        (SPINS > 0).tolist(),
        (SPINS > 0).astype(np.uint8),
        SPINS.astype(np.float16),
        SPINS.astype(object),
        jnp.asarray(SPINS, jnp.bfloat16),
        list(jnp.asarray(SPINS)),
        np.asfortranarray(SPINS),
    ],
)
def test_every_encoding_gives_the_same_spins(spins):
    data = js.Trajectories(spins)
    np.testing.assert_array_equal(data.spins, SPINS)
    np.testing.assert_allclose(data.mean, SPINS.mean(axis=0))
    np.testing.assert_allclose(data.stderr, SPINS.std(axis=0, ddof=1) / 2)


@pytest.mark.parametrize(
    "spins",
    [
        [[1, np.nan, 0]],
        [[1, None, -1]],
        np.ma.masked_equal([[1, 9, -1]], 9),
        [[1, pd.NA, -1]],
        [[True, pd.NA, False]],
        *(
            pd.DataFrame([[1, None, 0]]).astype(dtype)
            for dtype in ("Int8", "Float64", "boolean", object)
        ),
        [pd.array([1, pd.NA, -1])],
    ],
)
def test_missing_values(spins):
    assert js.Trajectories(spins).spins.tolist() == [[1, 0, -1]]


def test_marked_runs_give_the_error_of_the_run_means():
    data = js.Trajectories(SPINS, run=["b", "b", "a", "a"])
    means = SPINS.reshape(2, 2, 3).mean(axis=1)
    np.testing.assert_allclose(data.stderr, means.std(axis=0, ddof=1) / np.sqrt(2))


@pytest.mark.parametrize("kind", [js.Trajectories, js.Magnetizations])
@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ([], "empty"),
        (np.zeros((0, 7)), "empty"),
        ([[1, 1], [1]], "ragged"),
        ([[1, 1], 1], "ragged"),
        ([1, -1], "2-d"),
        (np.ones((2, 2, 2)), "reshape"),
        ([[1, 2]], "got 2.* in row 0, column 1"),
        ([[1, np.inf]], "got inf"),
        ([["up", "down"]], "real numbers"),
        ([[1j, 1]], "real numbers"),
    ],
)
def test_bad_tables(kind, table, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        kind(table)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[1, 0.5]],), "spin values"),
        (([[1, 0, -1]],), "mix of -1 and 0"),
        (([[np.nan]],), "every value is missing"),
        ((np.ones((7, 1000)),), "transposed"),
        ((SPINS, [0, 1]), "one label for each of 4 rows"),
        ((SPINS, [0, 1, np.nan, 1]), "label every row"),
        ((pd.DataFrame(SPINS), pd.Series([0, 0, 1, 1], [2, 0, 1, 3])), "indexed differently"),
        ((SPINS, pd.array(["a", "b", pd.NA, "a"])), "label every row"),
        ((SPINS, np.ma.masked_equal([0, 1, 9, 1], 9)), "label every row"),
    ],
)
def test_bad_trajectories(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        js.Trajectories(*arguments)


def test_magnetizations_are_told_from_their_transpose():
    noise = np.random.default_rng(0).normal(0, 0.003, (4, 30))
    runs = 0.6 * 0.8 ** np.arange(30)[None, :] + noise
    assert js.Magnetizations(runs).steps == js.Magnetizations(noise).steps == 29
    with pytest.raises(ValueError, match="transposed"):
        js.Magnetizations(runs.T)
    with pytest.raises(ValueError, match="none missing"):
        js.Magnetizations([[0.1, np.nan]])


def test_steps_confirms_or_refutes_a_shape():
    assert js.Trajectories(np.ones((7, 100)), steps=99).steps == 99
    with pytest.raises(ValueError, match="transposed"):
        js.Trajectories(np.ones((7, 10)), steps=6)


def test_traced_tables_are_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(js.Trajectories)(SPINS)
