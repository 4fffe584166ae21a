"""A node's own past, beyond the last step, as a few inputs.

Term k is 2 sqrt(n), where n counts the steps at lags 2^k + 1 to 2^(k + 1) at which the node was +1.
So one spike moves a term as far as a flip moves a spin, and a burst does not swamp it.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int, Int8, UInt8

LONGEST = 64
UNIT = 1 / 11
UNITS = np.rint(2 * np.sqrt(np.arange(LONGEST // 2 + 1)) / UNIT).astype(np.int8)
"""The term for each count, rounded to whole multiples of `UNIT` so that it fits in a byte."""


def num_terms(depth: int) -> int:
    """How many terms reach back `depth` steps."""
    return max(depth - 1, 0).bit_length()


def counts(
    spins: Int8[np.ndarray, "nodes time"], age: Int[np.ndarray, " time"], terms: int
) -> Iterator[UInt8[np.ndarray, "nodes time"]]:
    """The counts behind each term, for the update from each time to the next.

    `age` is the time since the trial began. Steps before that, and missing ones, count as -1.
    """
    recent = (spins > 0).astype(np.uint8)
    for term in range(terms):
        width = 2**term
        earlier = np.zeros_like(recent)
        earlier[:, width:] = recent[:, :-width]
        earlier *= age >= width
        yield earlier
        recent = recent + earlier
