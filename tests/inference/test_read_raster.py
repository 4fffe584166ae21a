"""`read_raster`, on files as people and their programs write them."""

import gzip
import shutil
import sys
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import quantities as pq
import scipy.io
import scipy.sparse

import jaxsparse as js
from jaxsparse.inference.reconstruction.files import Options, read_covariates

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:.*(lost to binning|1 of 4 nodes never)"
)
CASES = Path(__file__).parent / "cases"
ACTIVE = np.array([[1, 0, 0], [0, 1, 1], [1, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 0]])
SIGNS = (2 * ACTIVE - 1).tolist()
FRAME = pd.DataFrame(ACTIVE, columns=["007", "é", "unit"])


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return js.read_raster(path, **options)

    return read


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (FRAME.to_csv(index=False), {}),
        (FRAME.to_csv(), {}),
        (FRAME.to_csv(index_label=False, sep=" "), {}),
        ((FRAME > 0).to_csv(index=False, sep="\t").encode("utf-16"), {}),
        (
            gzip.compress(
                (2 * FRAME - 1).to_csv(lineterminator="\n").replace("\n", ",\r\n").encode(), mtime=0
            ),
            {},
        ),
        ((FRAME * 1.0).set_axis(FRAME.index / 4).to_csv(sep=";", decimal=",", index_label="t"), {}),
        (FRAME.set_axis(pd.date_range("2020", periods=6)).to_csv(), {}),
        (
            FRAME.assign(time=FRAME.index / 2)
            .rename(columns={"time": "Time (s)"})
            .to_csv(index=False),
            {},
        ),
        ("# a comment\n" + FRAME.to_csv(float_format="%.18e"), {}),
        (FRAME.T.to_csv(), {"transpose": True}),
    ],
)
def test_a_raster_as_people_save_it(read, content, options):
    raster = read(content, **options)
    assert (raster.spins.tolist(), raster.labels) == (SIGNS, tuple(FRAME))


def test_gaps_and_trials_in_a_raster(read):
    raster = read("a,b\n1,0\n,\n#DIV/0!,1\n0,\n1,NaN\n,\n")
    assert raster.spins.tolist() == [[1, -1], [0, 0], [0, 1], [-1, 0], [1, 0]]
    raster = read(
        FRAME.set_axis(
            pd.MultiIndex.from_product([[5, 9], range(3)], names=["trial", "t"])
        ).to_csv()
    )
    assert (raster.spins.tolist(), raster.lengths) == (SIGNS, (3, 3))
    assert read(pd.DataFrame(ACTIVE[:, :2]).to_csv()).spins.shape == (6, 2)
    assert read(pd.DataFrame(ACTIVE).to_csv(index=False)).labels == range(3)
    with pytest.warns(UserWarning, match="looks transposed"):
        read(pd.DataFrame(ACTIVE.T, list("abc")).to_csv())


def test_spreadsheets_numpy_and_matlab_files(tmp_path):
    def read(name, **options):
        return js.read_raster(tmp_path / name, **options)

    FRAME.to_excel(tmp_path / "a.xlsx")
    assert read("a.xlsx").spins.tolist() == SIGNS
    np.save(tmp_path / "a.npy", ACTIVE.T > 0)
    assert read("a.npy", transpose=True).spins.tolist() == SIGNS
    scipy.io.savemat(tmp_path / "a.mat", {"x": scipy.sparse.csc_array(ACTIVE * 1.0), "dt": 0.1})
    assert read("a.mat").spins.tolist() == SIGNS
    trials = np.empty(2, object)
    trials[:] = ACTIVE[:4], ACTIVE[4:]
    scipy.io.savemat(tmp_path / "b.mat", {"x": ACTIVE, "trials": trials})
    assert read("b.mat", variable="trials").lengths == (4, 2)
    with pytest.raises(ValueError, match="variable=: x, trials"):
        read("b.mat")
    np.save(tmp_path / "pickled.npy", trials)
    (tmp_path / "cut.mat").write_bytes((tmp_path / "b.mat").read_bytes()[:150])
    for name in ("pickled.npy", "cut.mat"):
        with pytest.raises(ValueError, match="damaged, or holds more than arrays"):
            read(name)


@pytest.mark.parametrize(
    ("content", "options", "labels"),
    [
        ("Channel,Time\nb,0.03\na,0.001\nb,0.015\n", {}, ("a", "b")),
        ("0.03 10\n0.001 2\n0.015 10\n", {}, (2, 10)),
        ("spike_times;cluster_id\n0,03;1\n0,001;0\n0,015;1\n", {}, range(2)),
        ("t (ms),neuron\n30,02\n1,01\n15,02\n", {"bin": 10}, ("01", "02")),
        ("x,y,z\n9,b,3\n9,a,0\n9,b,1\n", {"time": "z", "unit": 1, "bin": 1}, ("a", "b")),
        (
            "Investigator,,Time (s),Electrode,Amplitude(mV)\nPlate,48,0.03,B,0.5\n"
            ",,0.001,A,0.2\n   Filter,5 Hz,0.015,B,0.1\nHeater,On,,,\n",
            {},
            ("A", "B"),
        ),
    ],
)
def test_spike_times_as_people_save_them(read, content, options, labels):
    raster = read(content, **options)
    assert ((raster.spins.T > 0).tolist(), raster.labels) == ([[1, 0, 0, 0], [0, 1, 0, 1]], labels)


def test_trials_with_their_own_clocks_are_kept_apart(read):
    own = "trial,time,unit\n1,0.5,a\n1,2.5,b\n2,0.6,b\n2,1.5,a\n"
    assert read(own, bin=1).lengths == (3, 3)
    assert read(own.replace("0.6", "3.6").replace("1.5", "4.5"), bin=1).lengths == (5,)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("a,b,c\n0,1,0\n1,2,0\n1,1,1\n", {}, "line 3: a raster holds.*got '2'"),
        ("a,b,c\n0,1,0\n2,1,0\n0,0,1\n", {}, "line 3: a raster holds.*got '2'"),
        ("a,b,c\n0,2,1\n1,1,0\n0,0,1\n", {}, "line 2: a raster holds"),
        ("0,2,1,1\n1,1,0,0\n0,0,1,0\n", {}, "line 1: a raster holds"),
        ("a,b,c\n0,1,0\n1,0\n", {}, "line 3 has 2 cells"),
        ("t,a,b\n0,1,0\n1,0,1\n2,0,1\n4,1,1\n5,1,0\n", {}, "line 5:.*from 2 to 4"),
        ("a,b,c\n0,1,0\n1,0,1\n", {"bin": 0.1}, "bin= does not apply"),
        ("time,unit\n0.5,a\nsoon,b\n", {}, "line 3: a spike's time must be a number"),
        ("time,unit\n0.5,a\n0.7,\n", {}, "line 3: the spike at '0.7' has no unit"),
        ("time,unit\n0.5,a\n0.7,b\n1.2,Total\n", {}, "line 4 looks like a total"),
        ("a,b,c\n0,x,1\n1,1,0\n", {}, "line 2: a raster holds.*got 'x'"),
        ("time,unit\n5,a\n70,b\n", {}, "give bin="),
        ("time\tunit\n1,250\ta\n2,500\tb\n", {}, "line 2: the number '1,250' is ambiguous"),
        ("time,channel,unit\n0.5,3,a\n0.7,3,b\n", {}, "'channel' or 'unit' with unit="),
        ("5 7\n9 3\n12 7\n", {}, "give both time= and unit="),
        (b"MATLAB 7.3 MAT-file", {}, "-v7"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_covariates_with_and_without_a_header(tmp_path):
    for content in ("speed;light\n0,5;1\n2,25;0\n", "0.5 1\n2.25 0\n"):
        (tmp_path / "c").write_text(content)
        assert read_covariates(tmp_path / "c", Options()).tolist() == [[0.5, 1], [2.25, 0]]


def spikes():
    """The times and units behind the same recording in several files. Unit 1 drives unit 2."""
    with np.load(CASES / "spikes.npz") as file:
        return file["times"], file["ids"]


def assert_has_the_spikes(raster, labels, rounded=0.0):
    """Each spike has its bin of 10 ms, unless it lies within `rounded` of an edge."""
    times, units = spikes()
    assert list(raster.labels) == labels and raster.steps == int(times.max() * 100) + 1
    clear = abs(times * 100 - np.rint(times * 100)) > 100 * rounded
    assert (raster.spins[(times * 100).astype(int), units - 1][clear] == 1).all()
    assert np.count_nonzero(raster.spins == 1) + raster.lost_spikes == times.size


@pytest.mark.parametrize(
    ("name", "options", "labels", "rounded"),
    [
        ("spikes.npz", {}, [1, 2, 3], 0),
        ("spikes.npz", {"time": "times", "unit": "ids", "bin": 10 * pq.ms}, [1, 2, 3], 0),
        ("two_columns.npy", {}, [1, 2, 3], 0),
        ("two_columns.npy", {"time": 0, "unit": 1}, [1, 2, 3], 0),
        ("cell_of_times.mat", {}, [0, 1, 2], 0),
        ("phy", {}, [1, 2, 3], 1 / 30000),
        ("phy/spike_times.npy", {"bin": 0.01}, [1, 2, 3], 1 / 30000),
        ("nest_ms.gdf", {"bin": 10}, [1, 2, 3], 1e-4),
    ],
)
def test_one_recording_in_many_formats(name, options, labels, rounded):
    assert_has_the_spikes(js.read_raster(CASES / name, **options), labels, rounded)


def test_structs_rows_and_notes_among_arrays(tmp_path):
    times, units = spikes()
    trains = [times[units == unit] for unit in (1, 2, 3)]
    structs = np.array([(train, "good") for train in trains], [("times", object), ("kind", object)])
    scipy.io.savemat(tmp_path / "a.mat", {"unit": structs})
    assert_has_the_spikes(js.read_raster(tmp_path / "a.mat"), [0, 1, 2])
    scipy.io.savemat(tmp_path / "b.mat", {"data": {"spike_times": times, "neuron": units * 1.0}})
    np.save(tmp_path / "c.npy", [units, times])
    np.savez(tmp_path / "d.npz", t=times, cluster=units, notes={"a": 1}, xy=np.eye(3) * 2.5)
    for name in ("b.mat", "c.npy", "d.npz"):
        assert_has_the_spikes(js.read_raster(tmp_path / name), [1, 2, 3])

    np.savez(tmp_path / "e.npz", when=times, who=units)
    with pytest.raises(ValueError, match=r"name them with time= and unit=.*when \(283,\)"):
        js.read_raster(tmp_path / "e.npz")
    assert_has_the_spikes(js.read_raster(tmp_path / "e.npz", time="when", unit="who"), [1, 2, 3])
    scipy.sparse.save_npz(tmp_path / "f.npz", scipy.sparse.csr_array(ACTIVE))
    np.savez_compressed(tmp_path / "g.npz", ACTIVE)
    for name in ("f.npz", "g.npz"):
        assert js.read_raster(tmp_path / name).spins.tolist() == SIGNS
    js.save(tmp_path / "h.npz", js.Raster(ACTIVE))
    with pytest.raises(ValueError, match="read it with jaxsparse.load"):
        js.read_raster(tmp_path / "h.npz")


def test_a_sorted_folder_is_read_and_never_run(tmp_path):
    folder = shutil.copytree(CASES / "phy", tmp_path / "phy")
    script = f"open({str(tmp_path / 'ran')!r}, 'w')\r\nsample_rate = 3e4  # Hz\r\n"
    (folder / "params.py").write_text(script)
    (folder / "spike_clusters.npy").rename(folder / "spike_templates.npy")
    assert_has_the_spikes(js.read_raster(folder), [1, 2, 3], 1 / 30000)
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n1\tgood\n2\tnoise\n3\tmua\n")
    with pytest.warns(UserWarning, match="left out 1 cluster"):
        assert js.read_raster(folder).labels == (1, 3)
    (folder / "cluster_group.tsv").unlink()
    (folder / "params.py").write_text("sample_rate = 30 * 1000\n")
    with pytest.raises(ValueError, match="never run, so it must give a plain number"):
        js.read_raster(folder)
    with pytest.raises(ValueError, match="has no spike_times.npy"):
        js.read_raster(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_an_nwb_table_of_units(tmp_path, monkeypatch):
    (times, units), path = spikes(), tmp_path / "a.nwb"
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file["acquisition/voltage"] = np.zeros(10_000)
    with pytest.raises(ValueError, match="no table of units"):
        js.read_raster(path)
    with h5py.File(path, "a") as file:
        file["units/spike_times"] = times[np.argsort(units, kind="stable")]
        file["units/spike_times_index"] = np.cumsum(np.bincount(units - 1, None, 4), dtype="u2")
        file["units/id"] = [30, 10, 20, 40]
    assert_has_the_spikes(js.read_raster(path, max_bytes=5000), [30, 10, 20, 40])
    with pytest.raises(ValueError, match="size limit"):
        js.read_raster(path, max_bytes=1000)
    (tmp_path / "cut.nwb").write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="truncated or damaged"):
        js.read_raster(tmp_path / "cut.nwb")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"jaxsparse\[hdf5\]"):
        js.read_raster(path)


def test_matlab_7_3_stores_its_arrays_transposed(tmp_path):
    (times, units), path = spikes(), tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value, kind="double", **attributes):
            file[name] = np.transpose(value)
            file[name].attrs.update(MATLAB_class=np.bytes_(kind), **attributes)
            return file[name].ref

        put("dense", ACTIVE.astype(np.uint8), "logical")
        put("title", np.full((2, 3), 97, np.uint16), "char")
        trains = [put(f"#refs#/{unit}", times[units == unit, None]) for unit in (1, 2, 3)]
        trains.append(put("#refs#/e", np.zeros(2, np.uint64), MATLAB_empty=1))
        put("data/spikes", np.array([trains], h5py.ref_dtype), "cell")
        sparse, group = scipy.sparse.csc_array(ACTIVE * 1.0), file.create_group("sparse")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(6))
        group.update(
            data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8")
        )
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(ValueError, match="variable=: data.spikes, dense, sparse$"):
        js.read_raster(path)
    for name in ("dense", "sparse"):
        assert js.read_raster(path, variable=name).spins.tolist() == SIGNS
    assert_has_the_spikes(js.read_raster(path, variable="data.spikes"), [0, 1, 2, 3])


def test_milliseconds_do_not_pass_for_seconds(tmp_path):
    times, units = spikes()
    np.savez(tmp_path / "a.npz", times=1000 * times, ids=units)
    for path, options in ((CASES / "nest_ms.gdf", {}), (tmp_path / "a.npz", {"bin": 0.01})):
        with pytest.warns(UserWarning, match="look like milliseconds.*bin=10"):
            js.read_raster(path, **options)
    for name in ("times_ms", "times_ns", "time_usec"):
        np.savez(tmp_path / "b.npz", **{name: 1000 * times}, ids=units)
        with pytest.raises(ValueError, match="do not seem to be in seconds"):
            js.read_raster(tmp_path / "b.npz", bin=10 * pq.ms)


def test_quantities_keep_their_units():
    times, units = np.array([0.0, 0.006, 100.0]), ["a", "b", "a"]
    plain = js.Raster.from_spikes(times, units, 0.002)
    assert plain.steps == 50_001
    for given in (times * pq.s, 1000 * times * pq.ms, [0 * pq.s, 6 * pq.ms, 100 * pq.s]):
        np.testing.assert_array_equal(
            js.Raster.from_spikes(given, units, 2 * pq.ms).spins, plain.spins
        )
        assert js.Raster.from_spikes(given, units, stop=1 * pq.s).steps == 100
    assert js.Raster.from_spikes(1000 * times * pq.ms, units, 2).steps == 50_001
    with pytest.warns(UserWarning, match="taken to be in seconds"):
        assert js.Raster.from_spikes(times, units, 2 * pq.ms).steps == 50_001
    with pytest.raises(ValueError, match="expected a time, got a quantity in mV"):
        js.Raster.from_spikes(times * pq.s, units, 2 * pq.mV)


@pytest.mark.parametrize("width", [np.timedelta64(2, "ms"), pd.Timedelta("2ms"), 2 * pq.ms])
def test_timedeltas_keep_their_units(width):
    times, units = np.array([0, 6, 100_000], "timedelta64[ms]"), ["a", "b", "a"]
    plain = js.Raster.from_spikes([0.0, 0.006, 100.0], units, 0.002)
    for given in (times, times.astype("m8[ns]"), pd.Series(times), list(times), times.tolist()):
        np.testing.assert_array_equal(js.Raster.from_spikes(given, units, width).spins, plain.spins)
        assert js.Raster.from_spikes(given, units, stop=500 * width).steps == 100
    assert js.Raster.from_spikes(times, units, 2).steps == 50_001
    with pytest.raises(ValueError, match="finite, got nan at index 1"):
        js.Raster.from_spikes(np.array([0, "NaT", 5], "m8[ms]"), units, width)


@pytest.mark.parametrize("step", ["D", "B", "MS", "ME", "7h"])
@pytest.mark.parametrize(
    "form", ["%Y-%m-%d %H:%M", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%b %d, %Y %H", "%d-%b-%Y %H"]
)
def test_dates_must_run_forwards(read, form, step):
    dates = pd.date_range("2019-12-20", periods=30, freq=step).strftime(form)
    table = pd.DataFrame(np.tile(ACTIVE, (5, 1)), dates, list("abc"))
    assert read(table.to_csv()).spins.tolist() == 5 * SIGNS
    with pytest.raises(ValueError, match="line 3: .*newest first"):
        read(table[::-1].to_csv())
    with pytest.raises(ValueError, match="line 1: .*newest first"):
        read(table[::-1].T.to_csv(), transpose=True)
    with pytest.warns(UserWarning, match="line 13: .*fall 1 time"):
        read(table.iloc[[*range(10), 11, 10, *range(12, 30)]].to_csv())


def test_silent_misreadings_are_named():
    assert js.read_raster(CASES / "oldest_first.csv").labels == ("a", "b", "c")
    with pytest.raises(ValueError, match="from '2020-07-18' to '2020-07-17'"):
        js.read_raster(CASES / "newest_first.csv")
    with pytest.raises(ValueError, match="line 7, column 'b': the table has both -1 and 0"):
        js.read_raster(CASES / "signs_with_ties.csv")
    with pytest.warns(UserWarning, match="only in letter case, such as 'Alpha' and 'alpha'"):
        js.read_raster(CASES / "unit_case.csv")


def test_a_large_coupling_matrix_shows_its_nodes_names():
    labels = js.read_raster(CASES / "cluster_ids.csv").labels
    ax = js.plot.couplings(js.Graph([0], [1], [1.0], 40, labels))
    for axis in (ax.xaxis, ax.yaxis):
        shown = [label.get_text() for label in axis.get_ticklabels()]
        assert shown == [str(100 + 7 * node) for node in axis.get_ticklocs()] and len(shown) == 20
    plt.close("all")


@pytest.mark.parametrize(
    "options", [{"skip": -1}, {"time": 1.5}, {"transpose": "yes"}, {"decimal": ";"}, {"bin": 0}]
)
def test_bad_options_are_refused(options):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))} must"):
        js.read_raster(CASES / "delay_6ms.csv", **options)
