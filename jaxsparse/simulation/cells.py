"""What the update kernels share.

The state has one row ("slot") per node and one uint32 column per 32 replicas; a set bit is an up
spin. Spare slots have the node number `SPARE`, and stay zero. Kernels run over the flattened
entries of the state ("cells"), so that they vectorise for any number of columns.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32, UInt32

from jaxsparse.model.rules import reduced_field
from jaxsparse.model.update import local_field
from jaxsparse.simulation import bernoulli, noise
from jaxsparse.simulation.compiler import apart, unhoisted

SPARE = np.uint32(0xFFFFFFFF)

State = UInt32[Array, "slots words"]


class Step(NamedTuple):
    """What a kernel needs to make the spins at `time`."""

    key: UInt32[Array, "4"]
    time: Int32[Array, ""]
    beta: Float[Array, ""]
    theta: Float[Array, "..."]  # A scalar, or one value per node.
    scale: Float[Array, ""]  # The coupling of a link of weight one.


Update = Callable[[State, Step], State]
"""From the whole state to one group's next spins."""


class Cells(NamedTuple):
    """The node and the word of replicas of each cell."""

    nodes: UInt32[Array, "rows cells"]
    words: UInt32[Array, "rows cells"]

    @classmethod
    def of(cls, nodes: Array, words: Array, rows: int = 1) -> "Cells":
        every = jnp.repeat(nodes, words.size), jnp.tile(words, nodes.size)
        return cls(*(counter.reshape(rows, -1) for counter in every))

    def noise(self, key: Array, time: Array, part: Array | int = 0) -> Iterator[Array]:
        """Independent random words for each cell, time and `part`."""
        nodes, words = (unhoisted(counter, time) for counter in self)
        return noise.stream(key, nodes, words, time, part)

    def clear_spare(self, spins: Array, time: Array) -> Array:
        """Zero the spare cells, whose node numbers alone have the top bit set."""
        return spins & ~bernoulli.spread(unhoisted(self.nodes, time), 31)


def initial_state(key: Array, nodes: Array, words: Array, m0: Array, time: Array) -> State:
    """Independent spins of mean `m0`, a scalar or one value per node."""

    def prepare() -> tuple[Cells, Array]:
        mean = jnp.repeat(by_slot(m0, nodes), words.size)[None] if m0.ndim else m0
        return Cells.of(nodes, words), bernoulli.threshold((1 - abs(mean)) / 2, mean > 0)

    def draw() -> Array:
        return cells.clear_spare(bernoulli.draw_packed(cells.noise(key, time), [], [limit]), time)

    cells, limit = apart(time, prepare)
    return apart(time, draw).reshape(-1, words.size)


def by_slot(values: Float[Array, " size"], nodes: UInt32[Array, " slots"]) -> Array:
    """Values per node, in the order of the slots."""
    return values[jnp.where(nodes == SPARE, 0, nodes)]


def gather(state: Array, slots: Array) -> Array:
    """`state[slots]`, without the handling of negative indices."""
    axes = lax.GatherDimensionNumbers((slots.ndim,), (0,), (0,))
    return lax.gather(state, slots[..., None], axes, (1, state.shape[1]), mode="promise_in_bounds")


def up_threshold(beta: Array, theta: Array, inputs: Array) -> UInt32[Array, "..."]:
    """The probability that the next spin is up, as a threshold."""
    field = reduced_field(beta, local_field(*jnp.broadcast_arrays(theta, inputs, abs(inputs))))
    return bernoulli.threshold(jax.nn.sigmoid(-2 * abs(field)), field > 0)
