"""`jaxsparse reconstruct`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxsparse as js
from benchmarks.reconstruction_cases import Case, recording
from jaxsparse.cli import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*lost to binning")
CASES = Path(__file__).parents[1] / "inference" / "cases"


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


def test_the_command_finds_delays_and_spares_a_sorted_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = "--bin 0.002 --delays 10 --plot a.png"
    assert main(["reconstruct", str(CASES / "delay_6ms.csv"), *flags.split()]) == 0
    links = pd.read_csv("links.csv")[["source", "target", "delay"]]
    assert links.values.tolist() == [["a", "b", 3]] and Path("a.png").stat().st_size > 10_000

    shutil.copytree(CASES / "phy", "phy")
    assert main(["reconstruct", "phy", "--out", "phy/spike_times.npy"]) == 2
    assert "would write over" in capsys.readouterr().err
    assert main(["reconstruct", "phy", "--transpose"]) == 2
    assert "phy: --transpose does not apply" in capsys.readouterr().err
