"""Loops that run in Python where the values are known, and are compiled where they are hidden.

The step takes seconds to compile and milliseconds to run. Called from Python, one compiled step
serves every horizon and every search, shows its progress, and can be interrupted.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxsparse._base import checks

State = TypeVar("State")
Item = TypeVar("Item")
Result = TypeVar("Result")


def is_compiled(*trees: object) -> bool:
    """Whether `jit` or `vmap` hides these values. Inside `jit` even a constant is hidden."""
    return checks.known((trees, jax.device_put(0))) is None


def detached(tree: State) -> State:
    """The values without their derivatives."""
    known = checks.known(tree)
    return jax.lax.stop_gradient(tree) if known is None else known


@contextlib.contextmanager
def outside_transformations(*trees: object) -> Iterator[tuple]:
    """The trees for a block that needs only their values. If known, `grad` does not see the block.

    Otherwise it would split and compile each program anew.
    """
    if is_compiled(trees):
        yield trees
    else:
        values = detached(trees)
        with jax.core.eval_context():
            yield values


def repeat(
    goes_on: Callable[[State], Array], body: Callable[[State], State], state: State, *uses: object
) -> State:
    """`lax.while_loop`, for functions that also `uses` these values."""
    if is_compiled(state, uses):
        return jax.lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def each(function: Callable[[Item], Result], items: Item, *uses: object) -> Result:
    """`lax.map`, for a function that also `uses` these values."""
    if is_compiled(items, uses):
        return jax.lax.map(function, items)
    return stacked([function(item) for item in unstacked(items)])


def if_wanted(
    wanted: Array, work: Callable[[], Result], otherwise: Result, *uses: object
) -> Result:
    """`lax.cond`, for work that also `uses` these values."""
    if is_compiled(wanted, uses):
        return jax.lax.cond(wanted, work, lambda: otherwise)
    return work() if wanted else otherwise


def stacked(trees: list[Item]) -> Item:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def unstacked(tree: Item) -> list[Item]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, rows) for rows in zip(*leaves, strict=True)]
