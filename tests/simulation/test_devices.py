import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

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
