"""Spread words of replicas over devices and hosts."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsparse._base import checks
from jaxsparse.simulation.averages import Simulation
from jaxsparse.simulation.tally import AXIS

T = TypeVar("T")


def choose_mesh(devices: object, words: int, traced: bool) -> Mesh | None:
    """The devices that share `words`, or None to leave the placement to JAX."""
    if devices is None:
        if traced or jax.device_count() == 1 or not jax.sharding.get_abstract_mesh().empty:
            return None
        devices = jax.devices()
    if (
        not isinstance(devices, Sequence)
        or not all(isinstance(device, jax.Device) for device in devices)
        or not 0 < len(set(devices)) == len(devices)
    ):
        raise TypeError(
            "devices must be a list of distinct JAX devices, such as jax.devices()[:2], got "
            f"{checks.describe(devices)}"
        )
    hosts = {device.process_index for device in devices}
    if hosts != {jax.process_index()} and len(hosts) != jax.process_count():
        raise ValueError(
            "devices must belong either to this process alone or to all processes, got "
            f"{checks.describe(devices)}"
        )
    # Every host must take part, even if that leaves it only padding to run.
    return Mesh(np.array(devices if len(hosts) > 1 else devices[:words]), (AXIS,))


def with_automatic_axes(function: Callable[..., T], *arguments: object) -> T:
    """`function(*arguments)`, leaving to the compiler any explicit mesh axis that `vmap` maps.

    `jax.make_mesh` gives explicit axes, whose rules refuse many reshapes.
    """
    for leaf in jax.tree.leaves(arguments):
        if checks.is_traced(leaf) and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)
    return function(*arguments)


def spans_hosts(mesh: Mesh | None) -> bool:
    """Whether several processes run this simulation together."""
    return mesh is not None and mesh.is_multi_process


def is_leader(mesh: Mesh | None) -> bool:
    """Whether this is the one process that prints and writes."""
    return mesh is None or mesh.devices.flat[0].process_index == jax.process_index()


def place(tree: T, mesh: Mesh | None, specs: object = None) -> T:
    """Put arrays on the mesh, whole on each device unless `specs` splits them.

    Across hosts JAX checks that all hold the same values, so unlike arguments raise.
    """
    if mesh is None or checks.is_traced(tree):
        return tree
    if spans_hosts(mesh):
        tree = jax.device_get(tree)
    specs = PartitionSpec() if specs is None else specs
    return jax.device_put(tree, jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs))


def collect(tree: T, mesh: Mesh | None) -> T:
    """Whole arrays on every host, in NumPy unless they are traced."""
    if mesh is not None and (spans_hosts(mesh) or checks.is_traced(tree)):
        tree = jax.jit(_identity, out_shardings=NamedSharding(mesh, PartitionSpec()))(tree)
    return tree if checks.is_traced(tree) else jax.device_get(tree)


def spread_result(result: Simulation, mesh: Mesh | None) -> Simulation:
    """Leave each replica's m(t) split over one host's devices, if they divide evenly."""
    if mesh is None or spans_hosts(mesh) or result.magnetization.shape[1] % mesh.size:
        return result
    spread = place(result.magnetization, mesh, PartitionSpec(None, AXIS))
    return eqx.tree_at(lambda result: result.magnetization, result, spread)


def _identity(tree: T) -> T:
    return tree
