"""`jaxsparse reconstruct`, and the files that it reads."""

import gzip

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import jaxsparse as js
from benchmarks.reconstruction_cases import Case, recording
from jaxsparse.cli import main
from jaxsparse.inference.reconstruction.files import Options, read_covariates, read_recording

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ACTIVE = np.array([[1, 0, 0], [0, 1, 1], [1, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 0]])
SIGNS = (2 * ACTIVE - 1).tolist()
FRAME = pd.DataFrame(ACTIVE, columns=["007", "é", "unit"])


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, Options(**options))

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
        return read_recording(tmp_path / name, Options(**options))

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
    with pytest.raises(ValueError, match="--variable: x, trials"):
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
        ("a,b,c\n0,1,0\n1,0,1\n", {"bin": 0.1}, "--bin does not apply"),
        ("time,unit\n0.5,a\nsoon,b\n", {}, "line 3: a spike's time must be a number"),
        ("time,unit\n0.5,a\n0.7,\n", {}, "line 3: the spike at '0.7' has no unit"),
        ("time,unit\n0.5,a\n0.7,b\n1.2,Total\n", {}, "line 4 looks like a total"),
        ("a,b,c\n0,x,1\n1,1,0\n", {}, "line 2: a raster holds.*got 'x'"),
        ("time,unit\n5,a\n70,b\n", {}, "give --bin"),
        ("time\tunit\n1,250\ta\n2,500\tb\n", {}, "line 2: the number '1,250' is ambiguous"),
        ("time,channel,unit\n0.5,3,a\n0.7,3,b\n", {}, "'channel' or 'unit' with --unit"),
        ("5 7\n9 3\n12 7\n", {}, "give both --time and --unit"),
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


def test_the_command_writes_the_network_behind_spike_times(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    J, spins = recording(Case(12, 3000, 1.5, "signs"), 1)
    steps, nodes = np.nonzero(spins > 0)
    pd.DataFrame({"time": steps / 100, "unit": [f"n{i:02}" for i in nodes]}).to_csv("spikes.csv")
    assert main(["reconstruct", "spikes.csv", "--fdr", "0.001", "--save", "all.npz"]) == 0
    assert f"{J.nnz} at a false discovery rate of 0.1%" in capsys.readouterr().out
    links = js.read_graph("links.csv").to_networkx().edges(data="weight")
    assert len(links) == js.load("all.npz").graph.num_links == J.nnz
    assert all(abs(J[int(i[1:]), int(j[1:])] - weight) < 0.1 for j, i, weight in links)

    assert main(["reconstruct", "spikes.csv", "--out", "spikes.csv"]) == 2
    assert "would write over" in capsys.readouterr().err
    assert main(["reconstruct", "links.csv", "--out", "other.csv"]) == 2
    assert "links.csv: line" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_takes_covariates_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("spins.npy", recording(Case(12, 3000, 1.5, "signs"), 1)[1])
    np.savetxt("drive.txt", np.sin(np.arange(3000)))
    flags = "--covariates drive.txt --history 4 --prior 0.5 --self-links --plot out/a.png"
    assert main(["reconstruct", "spins.npy", *flags.split()]) == 0
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("4 steps;", "deviation 0.5", "covariates     1;"))
    assert js.read_graph("links.csv", self_links="keep").size == 12
    assert (tmp_path / "out/a.png").stat().st_size > 10_000
