import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsparse as js
from jaxsparse.cli import boundary, compare_ensemble, main, output, reproduce


class SmallRank(js.Compressed):
    def __init__(self, rank=8):
        super().__init__(rank)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # A tree, on which the theory is exact for two steps.
    (tmp_path / "tree.csv").write_text("a,b,+\nb,a,+\nb,c,dual\nd,b,-\nd,d,+\n")

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def tables(text):
    """The columns t, theory, simulation, stderr and z of every row that has them."""
    rows = re.findall(r"^ +(\d+) +(\S+) +(\S+) +(\S+) +([+-]\S+)", text, re.MULTILINE)
    return np.array(rows, float).T


@pytest.mark.slow
def test_reproduce(run, tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce, "STEPS", 3)
    monkeypatch.setattr(reproduce, "_DEGREES", (3,))
    status, out, _ = run("reproduce --size 1e3 --graphs 6 --out new/folder")
    assert status == 0 and "Theory and simulation agree." in out
    t, theory, simulation, error, z = tables(out)
    assert t.tolist() == [0, 1, 2, 3] * 3
    assert theory[-3:] == pytest.approx([0.209477, 0.280146, 0.183830], abs=1e-6)
    np.testing.assert_allclose(z, (simulation - theory) / error, atol=0.01)
    figures = sorted((tmp_path / "new/folder").iterdir())
    assert [f.name for f in figures] == ["asymmetric.png", "phase-diagram.png", "symmetric.png"]
    assert all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)


@pytest.mark.slow
def test_the_boundary_sets_each_measurement_beside_its_own_theory(monkeypatch, tmp_path, capsys):
    def closed_form(key, model, size):
        return 0.5 / np.tanh(model.beta / 3), 0.001

    monkeypatch.setattr(boundary, "_MEASURED", {1: boundary._MEASURED[1]})
    monkeypatch.setattr(boundary, "_measure", closed_form)
    model = js.Model(js.Regular(3), js.PlusMinus(0.4), beta=3.0)
    boundary.draw(jax.random.key(0), model, 100, tmp_path / "boundary.png")
    rows = re.findall(r"1\.00 +(\S+) +(\S+) +\2 +0.0010 +.0.0000", capsys.readouterr().out)
    assert rows == [("0.450", "0.7942"), ("0.550", "0.9236")]
    assert (tmp_path / "boundary.png").exists()


@pytest.mark.slow
def test_compare_an_ensemble(run, tmp_path):
    flags = "--regular 3 --eta 0.4 --beta 3 --epsilon 1 --steps 3 --size 1000 --graphs 6"
    status, out, _ = run(f"compare {flags} --out m.svg")
    assert status == 0 and "agree" in out
    assert tables(out)[1, -1] == pytest.approx(0.183830, abs=1e-6)
    assert (tmp_path / "m.svg").exists()


def test_compare_a_network(run, tmp_path):
    status, out, err = run(
        "compare --network tree.csv --words dual=-1 --steps 2 --replicas 256 --no-transition "
        "--no-ensemble"
    )
    assert status == 0 and "agree" in out
    assert "4 nodes, 4 links" in out and "epsilon = 0.5000" in out
    assert err == "jaxsparse: warning: tree.csv: dropped 1 self-link(s)\n"
    # The inputs of b cancel on average, and so do the means of a and c.
    assert tables(out)[1, :2].tolist() == [0.4, 0]
    assert (tmp_path / "figures/compare.png").exists()


def test_a_legend_stands_clear_of_the_data():
    (ax,) = output.new_axes()
    ax.plot([0, 1], "o", label="simulation")
    output.legend_above(ax, columns=1)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_window_extent().y0 >= ax.get_window_extent().y1


@pytest.mark.slow
def test_compare_finds_a_network_s_transition_and_who_moves_it(run, tmp_path):
    # In a clique of four, the closure orders at tanh(beta) = 1/2. The fifth node only listens.
    links = [f"{i},{j}" for i in "abcd" for j in "abcde" if i != j]
    (tmp_path / "clique.csv").write_text("\n".join(links))
    status, out, _ = run("compare --network clique.csv --no-normalize --replicas 256 --no-ensemble")
    assert status == 0 and f"steady order at beta = {np.arctanh(0.5):.5f}" in out
    shares = re.findall(r"^ +([a-e]) +(\S+) +\d +\d$", out, re.MULTILINE)
    assert {node: float(x) for node, x in shares} == dict.fromkeys("abcd", 0.25) | {"e": 0}
    # Such short loops are beyond the theory.
    assert "differ by more than the noise" in out


@pytest.mark.slow
def test_compare_samples_what_no_theory_reaches(run):
    flags = "--gaussian 1 0.5 --beta 2 --epsilon 0.5 --steps 100 --size 1000 --graphs 6"
    status, out, _ = run(f"compare {flags} --max-work 2e8")
    assert status == 0 and re.search(r"exact to t = [1-9]; later m\(t\) is sampled", out)
    assert "agree" in out and re.search(r"^ +100 +- +0\.\d+ +0\.\d+ +-$", out, re.MULTILINE)
    status, out, _ = run(
        "compare --network tree.csv --words dual=-1 --self-links keep --replicas 64 --no-ensemble"
    )
    assert status == 0 and "self-couplings: 1" in out and "pass --sampled" in out


@pytest.mark.slow
def test_compare_takes_other_updates(run):
    flags = "--rule majority-vote --noise 0.1 --rate 0.5 --self-coupling 2 --eta 1 --steps 1"
    status, out, _ = run(f"compare {flags} --size 1000 --graphs 6")
    assert status == 0 and "agree" in out and "MajorityVote(noise=0.1)" in out
    # The spin's own weight outvotes its inputs.
    assert tables(out)[1, 1] == pytest.approx(0.4 * (0.5 + 0.5 * 0.8), abs=1e-6)


@pytest.mark.slow
def test_compare_goes_past_the_exact_horizon(run, monkeypatch):
    monkeypatch.setattr(compare_ensemble, "Compressed", SmallRank)
    flags = "compare --eta 0.8 --beta 1.5 --epsilon 1 --steps 40 --size 2000 --graphs 6"
    status, out, _ = run(flags)
    assert status == 0 and "Compressed(rank=8), with an estimated error" in out and "agree" in out
    assert "theory's error" in out and tables(out)[0, -1] == 40
    assert run(f"{flags} --rank 8")[1] == out


@pytest.mark.slow
def test_compare_sets_a_network_beside_its_ensembles(run, tmp_path):
    # Ten nodes without inputs forget m0 at once, and feed all the others, which an ensemble
    # without classes cannot know.
    links = [f"{(node + shift) % 10},{node}" for node in range(10, 200) for shift in range(3)]
    (tmp_path / "layers.csv").write_text("\n".join(links))
    status, out, _ = run("compare --network layers.csv --beta 4 --steps 3 --no-transition")
    plain, classed = re.search(r"ensemble (\S+), by degrees (\S+)\.$", out, re.MULTILINE).groups()
    assert status == 0 and float(plain) > 0.3 and float(classed) < 0.05


@pytest.mark.slow
def test_compare_takes_an_epidemic(run):
    flags = "--rule sis --infection 0.3 --recovery 0.2 --m0 0 --steps 1 --size 1000 --graphs 6"
    status, out, _ = run(f"compare {flags}")
    assert status == 0 and "agree" in out
    infected = 0.5 * (1 - 0.2) + 0.5 * (1 - (1 - 0.5 * 0.3) ** 3)
    assert tables(out)[1, 1] == pytest.approx(2 * infected - 1, abs=1e-6)


def test_a_theory_s_own_error_counts_in_z():
    unrecorded = np.ones((2, 32, 0, 2), np.int8), np.ones((2, 0), np.int32)
    runs = js.Simulation(np.ones((2, 32, 2)), np.ones(2), np.full(2, 0.03), *unrecorded, 1000)
    theory = js.Evolution(np.array([1, 0.9]), None, False, error=np.array([0, 0.04]))
    np.testing.assert_allclose(output.z_scores(theory, runs), [0, 2])


def test_single_nodes_can_fail_the_verdict(capsys):
    # Of 100 fair coins, 72 or more are up with odds of 6e-6, and 64 or more with 3e-3.
    nodes = output.nodes_beyond_noise([[0, 0, 1, 0]], [[0.44, 0.28, 1, -0.44]], 100)
    assert nodes.tolist() == [True, False, False, True]
    assert not output.print_verdict(np.zeros(3), 100, nodes)
    assert "2 of 4" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "COMMAND"),
        ("compare --steps many", "--steps: must be a whole number"),
        ("compare --beta -1", "beta must be"),
        ("compare --eta nan", "eta must be"),
        ("compare --power-law 2.5 1.5 9", "k_min must be a whole number"),
        ("compare --regular 3 --poisson 3", "not allowed with"),
        ("compare --gaussian 0 1 --eta 0.5", "cannot go with --gaussian"),
        ("compare --epsilon 1 --steps 100 --max-work 1e6", "--depth N.*--sampled.*--max-work"),
        ("compare --gaussian 1 1 --rank 8", "Compressed needs bonds.*--sampled"),
        ("compare --rank 8 --depth 2", "not allowed with"),
        ("compare --network tree.csv --rank 8", "--rank describes an ensemble"),
        ("compare --no-ensemble", "--no-ensemble needs --network"),
        ("compare --rule sis --infection 0.3", "--recovery P go together"),
        ("compare --rule SIS --infection 0.3 --recovery 0.2 --eta 0.5", "counts its inputs"),
        ("compare --gaussian 1 1 --epsilon 0.5 --depth 2", "PlusMinus bonds only.*--sampled"),
        ("compare --depth 2 --sampled", "not allowed with"),
        ("compare --rule MajorityVote", "--noise P go together"),
        ("compare --noise 0.1", "--noise P go together"),
        ("compare --undirected", "--undirected needs --network"),
        ("compare --network tree.csv --epsilon 0", "cannot go with --network"),
        ("compare --network absent.csv", "absent.csv: No such file"),
        ("compare --network tree.csv", "line 3.*--words 'dual'=1.*--no-coupling"),
        ("compare --network tree.csv --format gset", "Gset starts with two counts"),
        ("compare --network tree.csv --max-bytes 5", "--max-bytes"),
        ("compare --out m.doc", "--out must be"),
        ("reproduce --out tree.csv", "not a folder"),
        ("reproduce --size 1001", "must be even"),
    ],
)
def test_bad_input_gives_one_line(run, command, message):
    status, _, err = run(command)
    assert status == 2
    assert re.fullmatch(f"jaxsparse: error: .*{message}.*\n", err)


@pytest.mark.slow
def test_the_module_runs_as_a_program():
    command = [sys.executable, "-m", "jaxsparse", "compare", "--m0", "2"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (
        2,
        "jaxsparse: error: m0 must be in [-1, 1], got 2.0\n",
    )


def test_the_verdict_can_fail(capsys):
    # Student's t with 9 degrees of freedom has 0.1% outside 4.781.
    assert output.print_verdict(np.array([4.77, np.nan]), samples=10)
    assert not output.print_verdict(np.array([-4.79]), samples=10)
    assert "differ" in capsys.readouterr().out
    unrecorded = np.ones((2, 32, 0, 2), np.int8), np.ones((2, 0), np.int32)
    frozen = js.Simulation(np.ones((2, 32, 2)), np.ones(2), np.zeros(2), *unrecorded, 1000)
    z = output.z_scores(js.Evolution(np.array([1, 0.9]), None, True), frozen)
    np.testing.assert_array_equal(z, [np.nan, np.inf], equal_nan=True)


@pytest.mark.slow
def test_simulation_alone_finds_the_exact_threshold(capsys):
    model = js.Model(js.Regular(3), js.PlusMinus(1), beta=3.0)
    value, error = boundary._measure(jax.random.key(0), model, 10_000)
    assert error < 0.01
    assert abs(value - 4 / (3 * (np.tanh(3) + np.tanh(1)))) < 3 * error
    assert np.isnan(boundary._measure(jax.random.key(0), model, 10)).all()
    assert "too_small" in capsys.readouterr().out
