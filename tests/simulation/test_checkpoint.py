import functools
import pathlib
import shutil
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxsparse as js
from jaxsparse._base import archive
from jaxsparse.simulation import engine

KEY = jax.random.key(0)
MODEL = js.Model(js.Regular(3), js.PlusMinus(0.6), beta=2.0, m0=0.4)
OPTIONS = {"size": 300, "graphs": 5, "record": 4}


def assert_identical(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def limit_slices(monkeypatch, allowed):
    """Interrupt the run after `allowed` slices, as Ctrl-C would."""
    advance, budget = engine.advance, iter(range(allowed))

    def limited(*arguments):
        if next(budget, None) is None:
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(engine, "advance", limited)


@pytest.mark.slow
def test_a_killed_process_resumes_with_the_bits_of_an_unbroken_run(tmp_path):
    path = tmp_path / "run.npz"
    script = (
        "import sys, jax, jaxsparse as js; jax.config.update('jax_enable_x64', True); "
        "model = js.Model(js.Regular(3), js.PlusMinus(0.6), beta=2.0, m0=0.4); "
        f"js.simulate(jax.random.key(0), model, 127, **{OPTIONS}, "
        "checkpoint=sys.argv[1], checkpoint_every=1)"
    )
    root = pathlib.Path(js.__file__).parents[1]
    with subprocess.Popen([sys.executable, "-c", script, path], cwd=root) as child:
        while child.poll() is None and not (path.exists() and saved_position(path) > (1, 0)):
            time.sleep(0.005)
        child.kill()
    assert (1, 0) < saved_position(path) < (5, 0)
    resumed = js.simulate(KEY, MODEL, 127, **OPTIONS, checkpoint=path)
    assert_identical(resumed, js.simulate(KEY, MODEL, 127, **OPTIONS))


def saved_position(path):
    header, _ = archive.read(path, "checkpoint")
    return header["graphs"], header["time"]


def test_every_measurement_survives_and_no_step_runs_twice(tmp_path, monkeypatch):
    model = MODEL.replace(degrees=js.Degrees([0.2, 0.3, 0.3, 0.2]), theta=np.linspace(0, 1, 9))
    options = {"site_magnetization": True, "correlation": True, "overlap": True, "record": 4}
    options |= {"damage": 0.1, "graph": js.sample_graph(KEY, model, 300), "replicas": 40}
    unbroken = js.simulate(KEY, model, 9, **options)
    options |= {"checkpoint": str(tmp_path / "run.npz"), "checkpoint_every": 3}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        limit_slices(patch, 2)
        js.simulate(KEY, model, 9, **options)
    for slices_left in (2, 0):
        with monkeypatch.context() as patch:
            limit_slices(patch, slices_left)
            assert_identical(js.simulate(KEY, model, 9, **options), unbroken)


@pytest.mark.parametrize(
    "name, value",
    [
        ("key", jax.random.key(1)),
        ("model", MODEL.replace(beta=2.000001)),
        ("model", MODEL.replace(c=4)),
        ("model", MODEL.replace(epsilon=1)),
        ("model", MODEL.replace(normalize=False)),
        ("rule", MODEL.replace(rule=js.Metropolis())),
        ("damage", 0.0),
        ("steps", 7),
        ("size", 301),
        ("graphs", 2),
        ("graph", js.sample_graph(KEY, MODEL, 300)),
        ("replicas", 31),
        ("record", 0),
        ("overlap", True),
    ],
)
def test_another_run_is_refused_and_the_file_kept(tmp_path, name, value):
    path = tmp_path / "run.npz"
    call = {"key": KEY, "model": MODEL, "steps": 6, "checkpoint": path} | OPTIONS | {"graphs": 1}
    js.simulate(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in {name};"):
        js.simulate(**call | {"model" if name == "rule" else name: value})
    assert path.read_bytes() == before


def test_a_bad_path_fails_before_the_run(tmp_path, monkeypatch):
    limit_slices(monkeypatch, 0)
    with pytest.raises(FileNotFoundError):
        js.simulate(KEY, MODEL, 6, **OPTIONS, checkpoint=tmp_path / "missing" / "run.npz")
    (tmp_path / "notes.txt").write_text("keep me")
    with pytest.raises(ValueError, match="not a jaxsparse file"):
        js.simulate(KEY, MODEL, 6, **OPTIONS, checkpoint=tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "keep me"


def test_rules_and_their_settings_are_told_apart(tmp_path, monkeypatch):
    def lazy(share):
        class Lazy(js.Rule):
            def up(self, spin, field, degree, beta):
                return (1 + share * spin) / 2

        return MODEL.replace(rule=Lazy())

    limit_slices(monkeypatch, 0)
    pairs = [(lazy(0.5), lazy(0.6)), (MODEL.replace(rate=0.5), MODEL.replace(self_coupling=0.5))]
    for index, (first, other) in enumerate(pairs):
        options = OPTIONS | {"checkpoint": tmp_path / f"{index}.npz"}
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                js.simulate(KEY, first, 6, **options)
        with pytest.raises(ValueError, match="another run"):
            js.simulate(KEY, other, 6, **options)


def test_a_checkpoint_of_the_first_release_goes_on_from_its_spins(tmp_path):
    """It stopped at time 2 of the second graph. At beta = inf the noise plays no further part."""
    here = pathlib.Path(__file__).parent
    path = shutil.copy(here / "checkpoint_1.npz", tmp_path)
    options = {"size": 50, "graphs": 2, "replicas": 5, "record": 4, "checkpoint": path}
    for _ in range(2):
        runs = js.simulate(
            KEY, MODEL.replace(beta=np.inf), 6, overlap=True, correlation=True, **options
        )
        expected = js.load(here / "checkpoint_1_result.npz")
        jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-15), runs, expected)
