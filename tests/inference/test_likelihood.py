import hypothesis
import hypothesis.extra.numpy
import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import strategies as st

import jaxsparse as js
from tests.inference.support import STEPS, TRUTH, draw, noisy_runs, with_gaps
from tests.support import finite_difference


def summed_by_hand(model, spins, windows):
    """Add up the whole paths that agree with each row in each window."""
    law = js.path_distribution(model, spins.shape[1] - 1)
    paths, P = np.asarray(law.paths), np.asarray(law.P)
    agrees = (spins[:, None, :] == paths[None]) | np.isnan(spins)[:, None, :]
    return sum(np.log(agrees[:, :, times].all(axis=-1) @ P).sum() for times in windows)


@hypothesis.given(
    hypothesis.extra.numpy.arrays(float, (5, STEPS + 1), elements=st.sampled_from([-1, 1, np.nan])),
    st.floats(0, 8),
)
def test_paths_with_any_gaps(spins, beta):
    spins[0, 0] = 1
    model = TRUTH.replace(beta=beta)
    expected = summed_by_hand(model, spins, [slice(None)])
    assert js.log_likelihood(model, js.Trajectories(spins)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.25])
@pytest.mark.parametrize(
    ("kind", "epsilon", "windows"),
    [
        ("sublattices", 0.5, [[0, 2], [1, 3]]),
        ("pairs", 0, [[s, t] for t in range(4) for s in range(t)]),
    ],
)
def test_composites_are_marginals_of_whole_paths(kind, epsilon, windows, share):
    model = TRUTH.replace(epsilon=epsilon, theta=[0.1, -0.2, 0.3])
    spins = with_gaps(draw(TRUTH, 50), share)
    found = js.log_likelihood(model, js.Trajectories(spins), likelihood=kind)
    assert found == pytest.approx(summed_by_hand(model, spins, windows), rel=1e-11)


@pytest.mark.slow
def test_pairs_of_a_long_record_match_the_correlation():
    model = TRUTH.replace(epsilon=0, theta=0.1)
    spins = np.random.default_rng(0).choice([-1, 1], (30, 16))
    m, C = np.asarray(js.evolve(model, 15).magnetization), np.asarray(js.correlation(model, 15))
    expected = sum(
        np.log((1 + m[s] * a + m[t] * b + C[s, t] * a * b) / 4).sum()
        for s, a in enumerate(spins.T)
        for t, b in enumerate(spins.T)
        if 0 < t - s <= 6
    )
    with pytest.warns(UserWarning, match="composite likelihood of pairs"):
        assert js.log_likelihood(model, js.Trajectories(spins)) == pytest.approx(expected)


@pytest.mark.slow
def test_jit_vmap_grad_and_hessian():
    data = js.Trajectories(with_gaps(draw(TRUTH, 100, steps=2)))

    def height(beta, data):
        return js.log_likelihood(TRUTH.replace(beta=beta), data)

    slope = jax.jit(jax.grad(height))
    assert slope(1.5, data) == pytest.approx(finite_difference(lambda b: height(b, data), 1.5))
    bend = finite_difference(lambda b: slope(b, data), 1.5)
    assert jax.jit(jax.hessian(height))(1.5, data) == pytest.approx(bend)
    batch = jax.jit(jax.vmap(height, (0, None)))(np.array([1.5, -1]), data)
    np.testing.assert_allclose(batch, [height(1.5, data), np.nan], equal_nan=True)


@pytest.mark.parametrize("kind", ["paths", "sublattices"])
def test_impossible_paths(kind):
    model = TRUTH.replace(m0=1, theta=np.zeros(STEPS))
    possible, impossible = (js.Trajectories([[first, 1, 1, 1]]) for first in (1, -1))
    assert np.isfinite(js.log_likelihood(model, possible, likelihood=kind))
    assert js.log_likelihood(model, impossible, likelihood=kind) == -np.inf


def test_a_probability_lost_in_rounding_is_not_reported():
    model, data = TRUTH.replace(theta=np.full(STEPS, 20.0)), js.Trajectories([[1, -1, 1, -1]])
    assert -200 < js.log_likelihood(model, data) < -140
    assert np.isnan(js.log_likelihood(model, data, likelihood="sublattices"))


def test_zero_steps():
    found = js.log_likelihood(TRUTH, js.Trajectories([[1], [-1]]))
    assert found == pytest.approx(np.log(0.8 * 0.2))


def test_many_magnetizations_are_multivariate_normal():
    m = js.evolve(TRUTH, STEPS).magnetization
    runs = noisy_runs(m, 40)
    expected = scipy.stats.multivariate_normal(m, np.cov(runs.T)).logpdf(runs).sum()
    assert js.log_likelihood(TRUTH, js.Magnetizations(runs)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "data", "options", "cause"),
    [
        (TRUTH, np.ones((3, 3)), {}, "Trajectories"),
        (TRUTH.replace(theta=[0, 0]), js.Trajectories([[1, 1]]), {}, "theta has shape"),
        (TRUTH, js.Trajectories([[1, 1]]), {"method": js.Memory(2)}, "only to Magnetizations"),
        (TRUTH, js.Trajectories([[1, 1]]), {"likelihood": "pairs"}, "epsilon"),
        (TRUTH, js.Trajectories([[1, 1]]), {"likelihood": "all"}, "one of"),
        (TRUTH, js.Trajectories(np.ones((99, 60))), {}, "largest that fits"),
        (TRUTH, js.Magnetizations([[0.5, 0.4]]), {}, "two or more runs"),
    ],
)
def test_bad_arguments(model, data, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        js.log_likelihood(model, data, **options)
