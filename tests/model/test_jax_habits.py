"""What people do with models in everyday JAX and pandas."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsparse as js
from tests.support import SIS

POISSON = js.Model(js.Poisson(3.0), js.PlusMinus(0.8), beta=3.0, m0=0.4)
TABLES = POISSON.replace(
    degrees=js.Degrees([0.2, 0.3, 0.5]), bonds=js.Discrete([-1, 2], [0.3, 0.7])
)


def test_a_table_may_have_any_positive_sum_after_an_optimiser_step(tmp_path):
    def after(model):
        return js.magnetization_map(0.4, model)

    gradient = jax.tree.map(jnp.ones_like, TABLES)
    optimiser = optax.sgd(0.01)
    moved = optax.apply_updates(TABLES, optimiser.update(gradient, optimiser.init(TABLES))[0])
    tables = {name: x for name, x in moved.parameters.items() if name.endswith("probabilities")}
    assert all(abs(x.sum() - 1) > 0.01 for x in tables.values())
    expected = after(moved.replace(**{name: x / x.sum() for name, x in tables.items()}))
    js.save(tmp_path / "moved.npz", moved)
    for found in (after(moved), jax.jit(after)(moved), after(js.load(tmp_path / "moved.npz"))):
        assert_allclose(found, expected, atol=1e-14)
    with pytest.raises(ValueError, match="positive sum"):
        TABLES.replace(degree_probabilities=[0, 0, 0])


def gaussian(**options):
    return POISSON.replace(bonds=js.Gaussian(1.0, 0.5, **options))


@pytest.mark.parametrize(
    ("blind", "sized", "name"),
    [
        (js.Poisson, lambda c: js.Poisson(c, k_max=40), "k_max"),
        (lambda c: POISSON.replace(c=c), lambda c: POISSON.replace(c=c, k_max=40), "k_max"),
        (
            lambda beta: js.evolve(gaussian().replace(beta=beta), 1),
            lambda beta: js.evolve(gaussian(resolution=1).replace(beta=beta), 1),
            "resolution",
        ),
    ],
)
def test_a_size_that_cannot_follow_a_traced_value_warns(blind, sized, name):
    with pytest.warns(UserWarning, match=name) as caught:
        jax.eval_shape(blind, 6.0)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        jax.eval_shape(sized, 6.0)


def test_sizes_that_do_follow_are_silent():
    with warnings.catch_warnings(action="error"):
        assert_allclose(jax.grad(lambda c: js.Poisson(c).mean_degree)(30.0), 1)
        jax.eval_shape(lambda model: js.evolve(model, 1), POISSON)
        jax.eval_shape(lambda m0: js.evolve(gaussian().replace(m0=m0), 1), 0.5)


def test_values_per_node_with_labels_or_masks_are_refused():
    series = pd.Series([0.1, 0.2], index=["b", "a"])
    for changes in ({"m0": series}, {"theta": [series]}, {"theta": series.to_frame().T}):
        with pytest.raises(TypeError, match=r"loc\[list\(graph.labels\)\]"):
            POISSON.replace(**changes)
    with pytest.raises(ValueError, match="masked"):
        POISSON.replace(m0=np.ma.array([0.1, 0.2], mask=[0, 1]))
    assert POISSON.replace(theta=pd.Series([0.1, 0.2])).theta.shape == (2,)  # A schedule in time.


def every_exact_calculation():
    mixed = TABLES.replace(bonds=js.PlusMinus(0.5), epsilon=0.5)
    epidemic = mixed.replace(rule=SIS(0.3, 0.2), eta=1.0, normalize=False, degrees=js.Poisson(1.0))
    inputs = {"a": (0.5, js.Gaussian(1.0, 0.5, resolution=1)), "b": (0.5, js.Gaussian(-1.0, 0.2))}
    halves = dict.fromkeys("ab", js.Population(0.5, js.Poisson(1.0), inputs, m0=0.2))
    populations = js.Model.from_populations(halves, beta=1.0)
    return [
        lambda: js.evolve(populations.replace(epsilon=0.5), 2),
        lambda: js.correlation(populations, 3),
        lambda: js.stationary(populations),
        lambda: js.evolve(mixed, 4),
        lambda: js.evolve(epidemic, 2),
        lambda: js.path_distribution(epidemic, 2).log_prob([1, 1, -1]),
        lambda: js.evolve(gaussian(resolution=1).replace(epsilon=1, rate=0.5), 2),
        lambda: js.correlation(TABLES, 3),
        lambda: js.correlation(mixed, 3, lags="even"),
        lambda: js.response(mixed, 3),
        lambda: js.overlap_map(0.5, POISSON.replace(degrees=js.Regular(500))),
        lambda: js.damage_map(0.1, POISSON),
        lambda: js.sensitivity(gaussian(resolution=1), 3, "std"),
        lambda: js.stationary(POISSON),
        lambda: js.spinodal(TABLES),
        lambda: js.cubic_coefficient(TABLES),
        lambda: jax.grad(lambda x: js.critical_point(POISSON.replace(beta=x), "eta").value)(3.0),
        lambda: js.critical_point(gaussian(resolution=1), "mean"),
        lambda: js.phase_boundary(
            mixed.replace(epsilon=0), "beta", along={"J": [1, 2]}, transition="chaotic"
        ),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("index", range(len(every_exact_calculation())))
def test_strict_dtype_promotion(index):
    with jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(every_exact_calculation()[index])
    assert jax.tree.leaves(shapes)[0].dtype == np.float64
