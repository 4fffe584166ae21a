import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import Array, Float, jaxtyped

from tests import shapes


@jaxtyped(typechecker=shapes.check)
def echo(x: Float[Array, " n"] | None, result) -> tuple[Float[Array, " n"], int]:
    return result, 0


@pytest.mark.parametrize(
    ("x", "result", "true"),
    [
        (jnp.ones(2), np.ones(2), True),
        (None, np.ones(3), True),
        (np.ones(2), np.ones(3), False),
        (np.ones(2, int), np.ones(2), False),
        (np.ones((2, 2)), np.ones(2), False),
        (np.ones(2), None, False),
    ],
)
def test_the_checker_tells_true_annotations_from_false(x, result, true, monkeypatch):
    monkeypatch.setattr(shapes, "mismatches", found := [])
    echo(x, result)
    assert bool(found) != true
