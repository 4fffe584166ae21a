"""Programs that test_devices.py runs in fresh processes: `python -m ... MODE FOLDER`."""

import contextlib
import fcntl
import functools
import gc
import signal
import socket
import struct
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxsparse as js
from jaxsparse.simulation import engine


def simulate(**options):
    """Every measurement, on a number of replicas that fills no number of devices."""
    key = jax.random.key(0)
    model = js.Model(js.Regular(2), js.PlusMinus(0.6), beta=2, m0=0.4)
    measured = {"site_magnetization": True, "correlation": True, "overlap": True, "record": 3}
    graph, measured["damage"] = js.sample_graph(key, model, 200), 0.2
    return js.simulate(key, model, 5, graph=graph, replicas=140, **measured, **options)


def interrupted(path):
    """Leave a checkpoint after two of six times. Returns the devices that held the state."""
    advance, holders = engine.advance, []

    def once(*arguments):
        if holders:
            raise KeyboardInterrupt
        tally = advance(*arguments)
        holders.append(tally.state.sharding)
        return tally

    with mock.patch.object(engine, "advance", once), contextlib.suppress(KeyboardInterrupt):
        simulate(checkpoint=path, checkpoint_every=2)
    assert not holders[0].is_fully_replicated
    return holders[0].device_set


def store(path, runs):
    np.savez(path, *jax.tree.leaves(runs))


def on_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    assert len(interrupted(folder / "checkpoint.npz")) == 4
    store(folder / "four.npz", simulate())
    store(folder / "two.npz", simulate(devices=jax.devices()[2:]))
    resumed = simulate(devices=jax.devices()[2:], checkpoint=folder / "checkpoint.npz")
    store(folder / "resumed.npz", resumed)

    model = js.Model(js.Regular(1), js.PlusMinus(0.6), beta=1, m0=0.4)
    graph, betas = js.sample_graph(jax.random.key(0), model, 2000), np.linspace(1, 4, 8)

    def run(beta, **options):
        runs = js.simulate(jax.random.key(1), model.replace(beta=beta), 5, graph=graph, **options)
        return runs.magnetization

    expected = [run(beta) for beta in betas]
    split = jax.NamedSharding(jax.make_mesh((4,), ("beta",)), jax.P("beta"))
    sweep = jax.jit(jax.vmap(run))(jax.device_put(betas, split))
    assert sweep.sharding.shard_shape(sweep.shape)[0] == 2
    np.testing.assert_array_equal(sweep, expected)

    def theory(beta):
        return js.evolve(model.replace(beta=beta, c=3, epsilon=1), 3).magnetization

    automatic = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("beta",)), jax.P("beta"))
    sweep = jax.jit(jax.vmap(theory))(jax.device_put(betas, automatic))
    assert sweep.sharding.shard_shape(sweep.shape)[0] == 2
    np.testing.assert_allclose(sweep, [theory(beta) for beta in betas], atol=1e-5)


def interrupt_sampling(folder):
    """Send Ctrl-C to this process while two devices are at work, and count their further slices."""
    jax.config.update("jax_num_cpu_devices", 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    model = js.Model(js.Regular(1), js.PlusMinus(0.6), beta=1, m0=0.4)
    method, advance = js.Sampled(jax.random.key(0), 1000, graphs=2), engine.advance
    workers, later, sent = set(), [], threading.Lock()

    def watched(*arguments):
        tally = advance(*arguments)
        workers.add(threading.current_thread())
        later.append(sent.locked())
        if len(workers) == 2 and sent.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return tally

    with mock.patch.object(engine, "advance", watched), contextlib.suppress(KeyboardInterrupt):
        try:
            js.evolve(model, 500_000, method=method)  # Some 30 slices for each device.
        finally:
            for worker in tuple(workers):
                worker.join()
    assert sent.locked() and sum(later) <= 4, later


def many_sizes(folder):
    """Record the programs, memory maps and megabytes that a scan over sizes leaves behind."""
    engine._program = functools.lru_cache(maxsize=2)(engine._program.__wrapped__)
    model, compiled = js.Model(js.Regular(1), js.PlusMinus(0.6), beta=1, m0=0.4), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiled.append(name)
    )

    def scan(sizes):
        for size in sizes:
            js.simulate(jax.random.key(0), model, 3, size=size, record=2)
        gc.collect()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        programs = sum(name.endswith("backend_compile_duration") for name in compiled)
        return programs, Path("/proc/self/maps").read_text().count("\n"), pages * 4096 / 1e6

    stages = [3000], range(3001, 3301), [5000, 8000], [12_000, 18_000, 27_000, 40_000]
    np.save(folder / "usage.npy", [scan(sizes) for sizes in stages])


def isolate():
    """Inside new network and host-name namespaces: bring up loopback, the only interface."""
    set_flags, up = 0x8914, 1
    with socket.socket() as control:
        fcntl.ioctl(control, set_flags, struct.pack("16sH22x", b"lo", up))
    socket.sethostname("localhost")


def on_hosts(folder):
    isolate()
    command = [sys.executable, "-m", "tests.simulation.workers", "host", folder]
    hosts = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        assert [host.wait(timeout=240) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()


def host(folder, rank):
    address = "127.0.0.1:29500"
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    assert len(interrupted(folder / "checkpoint.npz")) == 2
    store(folder / f"host{rank}.npz", simulate(checkpoint=folder / "checkpoint.npz"))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    mode, folder, *rest = sys.argv[1:]
    modes = {"devices": on_devices, "hosts": on_hosts, "host": host, "sizes": many_sizes}
    modes["interrupt"] = interrupt_sampling
    modes[mode](Path(folder), *rest)
