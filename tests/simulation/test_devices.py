import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsparse as js
from tests.simulation import workers

pytestmark = pytest.mark.slow

ISOLATED = ["unshare", "--user", "--map-root-user", "--net", "--uts"]


def run_worker(mode, folder, prefix=()):
    command = [*prefix, sys.executable, "-m", "tests.simulation.workers", mode, folder]
    # gRPC would send even loopback traffic to a proxy.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-4000:]


def assert_stored(path, runs):
    with np.load(path) as stored:
        for found, expected in zip(stored.values(), jax.tree.leaves(runs), strict=True):
            np.testing.assert_array_equal(found, expected)


def test_one_two_and_four_devices_give_the_same_bits_and_a_sweep_is_sharded(tmp_path):
    run_worker("devices", tmp_path)
    for name in ("two", "four", "resumed"):
        assert_stored(tmp_path / f"{name}.npz", workers.simulate())


def test_two_hosts_give_the_same_bits_across_a_checkpoint(tmp_path):
    try:
        subprocess.run([*ISOLATED, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError) as error:
        pytest.skip(f"no network namespace can be made, to keep the hosts on loopback: {error}")
    run_worker("hosts", tmp_path, ISOLATED)
    for rank in range(2):
        assert_stored(tmp_path / f"host{rank}.npz", workers.simulate())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_three_hundred_sizes_share_programs_and_old_programs_are_freed(tmp_path):
    run_worker("sizes", tmp_path)
    first, nearby, full, later = np.load(tmp_path / "usage.npy")
    programs, _, megabytes = nearby - first
    assert programs <= 1 and megabytes < 100
    programs, maps, _ = later - full
    assert programs == 4 and maps < (full - nearby)[1] / 2 + 60


def test_an_interrupt_stops_sampling_on_every_device(tmp_path):
    run_worker("interrupt", tmp_path)


def test_the_manuals_sweep_over_processes(tmp_path):
    root = Path(__file__).parents[2]
    page = (root / "docs" / "simulation.md").read_text()
    script = tmp_path / "sweep.py"
    script.write_text(re.search(r"# sweep.py\n(.*?)```", page, flags=re.DOTALL)[1])
    env = os.environ | {"PYTHONPATH": str(root)}
    done = subprocess.run([sys.executable, script], env=env, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr[-4000:]
    model = js.Model(js.Regular(3), js.PlusMinus(eta=0.9), beta=1.0, m0=0.4)
    expected = [js.evolve(model.replace(beta=beta), 50).magnetization[-1] for beta in (1.0, 3.0)]
    np.testing.assert_allclose(ast.literal_eval(done.stdout.decode()), expected, atol=0.05)
