import jax
import jax.numpy as jnp
import pytest

from jaxsparse._base.records import Status
from tests.storage.examples import examples

MESSAGES = {"found": "all is well", "low": "raise it", "odd": "it is odd"}


def test_status_takes_the_first_condition_and_survives_transformations():
    status = jax.jit(jax.vmap(lambda n: Status.first(MESSAGES, low=n < 2, odd=n % 2 == 1)))(
        jnp.arange(1, 5)
    )
    assert status.name.tolist() == ["low", "found", "odd", "found"]
    assert (status != "found").tolist() == [True, False, True, False]
    assert str(status[0]) == "low: raise it" and "2 x found" in status


def test_a_misspelt_status_is_an_error():
    with pytest.raises(ValueError, match="'found', 'low', 'odd'"):
        _ = Status.first(MESSAGES) == "fuond"


@pytest.mark.parametrize("name", [name for name in examples() if name != "plain"])
def test_shapes_without_values_can_be_shown(name):
    shapes = jax.eval_shape(lambda x: x, examples()[name])
    for record in shapes if isinstance(shapes, list) else [shapes]:
        for text in (str(record), repr(record), record._repr_html_()):
            assert type(record).__name__ in text
        assert "array of shape" in repr(record) or not jax.tree.leaves(record)
        assert name != "static epsilon" or "epsilon=1" in repr(record)
