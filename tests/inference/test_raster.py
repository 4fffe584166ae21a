import warnings

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxsparse as js
from jaxsparse.inference.reconstruction.covariates import as_covariates

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ACTIVE = np.array([[1, 0], [0, 0], [1, 1], [0, 1]])
SIGNS = 2 * ACTIVE - 1


@pytest.mark.parametrize(
    "table",
    [
        *(ACTIVE, SIGNS, ACTIVE > 0, ACTIVE.astype(np.uint8), SIGNS * 1.0, ACTIVE.tolist()),
        *(scipy.sparse.csr_array(ACTIVE), scipy.sparse.coo_matrix(ACTIVE * 1.0)),
        *(pd.DataFrame(ACTIVE > 0), np.matrix(ACTIVE), [ACTIVE], ACTIVE[None]),
    ],
)
def test_every_coding_gives_the_same_spins(table):
    raster = js.Raster(table)
    assert raster.spins.tolist() == SIGNS.tolist()
    assert (raster.lengths, raster.labels) == ((4,), range(2))


def test_every_mark_of_a_missing_value():
    holed = np.where([[0, 0], [1, 0], [0, 0], [0, 0]], np.nan, ACTIVE)
    for table in (
        holed,
        np.ma.masked_invalid(holed),
        pd.DataFrame(holed).astype("Int8"),
        pd.DataFrame(holed).astype("boolean"),
        scipy.sparse.csr_array(holed),
        [[1, 0], [None, 0], [1, 1], [0, 1]],
    ):
        raster = js.Raster(table)
        assert raster.spins[:, 0].tolist() == [1, 0, 1, -1]
        assert raster.means.tolist() == [1 / 3, 0] and "missing=1" in repr(raster)


def test_trials_are_matched_by_column_name_and_sliced_by_time():
    first = pd.DataFrame(ACTIVE, columns=["007", "NA"])
    raster = js.Raster([first, first[["NA", "007"]][:3]])
    assert raster.labels == ("007", "NA")
    assert raster.spins.tolist() == [*SIGNS.tolist(), *SIGNS[:3].tolist()]
    assert raster.age.tolist() == [0, 1, 2, 3, 0, 1, 2]
    assert (raster[1:6].lengths, raster[-3:].lengths) == ((3, 2), (3,))
    assert raster[1:6].spins.tolist() == raster.spins[1:6].tolist()


def test_what_is_suspect_is_reported():
    wide = np.arange(15).reshape(3, 5) % 2
    with pytest.warns(UserWarning, match="looks transposed: it has 3 rows and 5 columns"):
        js.Raster(wide)
    assert js.Raster(wide, labels=list("abcde")).size == 5
    with pytest.raises(ValueError, match="looks transposed"):
        js.Raster(wide, labels=list("abc"))
    with pytest.warns(UserWarning, match=r"2 of 4 nodes never change.*\('c', 'd'\)"):
        js.Raster(np.c_[ACTIVE, np.zeros(4), [1, np.nan, 1, 1]], labels=list("abcd"))
    with pytest.warns(UserWarning, match="1 of 4 spikes .25.0%. are lost"):
        assert js.Raster.from_spikes([0.1, 0.2, 1.5, 2.5], [3, 3, 1, 3], 1).lost_spikes == 1
    with pytest.warns(UserWarning, match="first 100% of them are empty.*start=900.0"):
        js.Raster.from_spikes([900.0, 901.5], [1, 2], 1)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[1, 0], [-1, 1]], "both -1 and 0"),
        ([ACTIVE, SIGNS], "both -1 and 0"),
        (pd.DataFrame({"a": [0, 1], "b": [1, 2]}), "got 2 in row 1, column 'b'"),
        (scipy.sparse.csr_array([[0, 257], [1, 0]]), "got 257"),
        ([[0, np.inf], [1, 0]], "got inf"),
        ([0, 1, 1], "a row per time"),
        ([], "a row per time"),
        ([[0, 1]], "at least 2 steps"),
        ([[0, 1], [1]], "rows of one length"),
        ([["0", "1"], ["1", "0"]], "must be numbers"),
        ([ACTIVE, ACTIVE.T], "may be transposed"),
        ([pd.DataFrame({"a": [0, 1]}), pd.DataFrame({"b": [0, 1]})], "differ in their columns"),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.Raster(table)


@hypothesis.given(
    st.lists(st.tuples(st.integers(-300, 3000), st.integers(0, 3)), min_size=1),
    st.sampled_from([1, 7, 10, 50]),
    st.sampled_from([np.float32, np.float64]),
)
def test_bins_agree_with_whole_number_arithmetic(spikes, width, dtype):
    ticks, units = np.array([*spikes, (100, 0)]).T
    with warnings.catch_warnings(action="ignore"):
        raster = js.Raster.from_spikes((ticks / 1000).astype(dtype), units, width / 1000)
    bins = ticks // width - min(ticks.min() // width, 0)
    fired = {(time, raster.labels[node]) for time, node in np.argwhere(raster.spins > 0)}
    assert fired == set(zip(bins, units, strict=True))
    assert (raster.steps, raster.lost_spikes) == (bins.max() + 1, ticks.size - len(fired))


def test_spikes_in_a_span_in_trials_and_with_a_silent_unit():
    times, units = pd.Series([0.5, 1.0, 1.25, 1.3]), pd.Series(["b", "b", "a", "a"])
    with pytest.warns(UserWarning, match="never change.*'z'"):
        raster = js.Raster.from_spikes(times, units, 0.1, start=1, stop=1.3, labels=["z", "b", "a"])
    assert (raster.spins.T > 0).tolist() == [[0, 0, 0], [1, 0, 0], [0, 0, 1]]
    raster = js.Raster.from_spikes([0.5, 1.5, 0.5], [7.0, 8.0, 8.0], 1, trials=["x", "x", "y"])
    assert (raster.labels, raster.lengths) == ((7, 8), (2, 2))
    assert (raster.spins > 0).tolist() == [[1, 0], [0, 1], [0, 1], [0, 0]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0.0, np.nan]}, "finite, got nan at index 1"),
        ({"times": [], "units": []}, "at least one spike"),
        ({"units": [1]}, "each of the 2 spikes"),
        ({"units": pd.Series(["a", None], dtype="string")}, "missing"),
        ({"units": [1, np.nan]}, "missing"),
        ({"bin": 0}, "bin must be a positive"),
        ({"bin": 10}, "at least 2 steps"),
        ({"bin": 1e-15}, "longer bin"),
        ({"start": 5}, "no spike lies"),
        ({"start": 1, "stop": 1}, "stop must come after"),
        ({"labels": [1]}, r"lacks 1 of the units that fire: \(2,\)"),
    ],
)
def test_bad_spikes_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        js.Raster.from_spikes(**{"times": [0.0, 1.0], "units": [1, 2], "bin": 0.1} | changes)


def test_a_simulation_gives_a_trial_per_replica_in_the_order_of_the_nodes():
    paths = np.random.default_rng(0).choice([-1, 1], (1, 2, 3, 4)).astype(np.int8)
    series = np.zeros((1, 2, 4)), np.zeros(4), np.zeros(4)
    raster = js.Raster.from_simulation(js.Simulation(*series, paths, np.int32([[2, 0, 1]]), 3))
    assert raster.lengths == (4, 4) and raster.spins[4:, 2].tolist() == paths[0, 1, 0].tolist()
    with pytest.raises(ValueError, match="record=5"):
        js.Raster.from_simulation(js.Simulation(*series, paths, np.int32([[2, 0, 1]]), 5))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(js.Raster)(ACTIVE)


DAYS = pd.date_range("2019-12-30", periods=4)


@pytest.mark.parametrize(
    "times",
    [
        *(DAYS, DAYS.tz_localize("UTC"), DAYS.to_period("D"), DAYS - DAYS[0], pd.Index(DAYS.date)),
        *(DAYS.strftime("%d.%m.%Y"), pd.Index([0, 0.25, 0.5, 0.75], name="Time (s)")),
    ],
)
def test_a_frame_with_the_newest_time_first_is_reported(times):
    frame = pd.DataFrame(ACTIVE, times)
    readers = [
        js.Raster,
        lambda table: js.Trajectories(table.T),
        lambda table: js.Magnetizations(table.T),
        lambda table: js.Magnetizations(table.T, populations="E"),
        lambda table: as_covariates(table[0], js.Raster(ACTIVE)),
    ]
    for read in readers:
        read(frame)
        with pytest.warns(UserWarning, match="newest first"):
            read(frame[::-1])
    js.Raster(frame[::-1].to_numpy())


@pytest.mark.parametrize("index", [range(4), list("abcd"), pd.Index(range(4), name="trial")])
def test_falling_labels_that_are_no_times_pass(index):
    assert js.Raster(pd.DataFrame(ACTIVE, index)[::-1]).spins.tolist() == SIGNS[::-1].tolist()
