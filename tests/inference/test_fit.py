import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxsparse as js
from tests.inference.support import FAR, FREE, STEPS, TRUTH, covers, draw, errors_away, with_gaps


@pytest.fixture(scope="module")
def result():
    return js.fit(FAR, js.Trajectories(draw(TRUTH, 100_000)), free=FREE)


def cost(x, data):
    return -float(js.log_likelihood(TRUTH.replace(**dict(zip(FREE, x, strict=True))), data))


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [js.Regular(3), js.Degrees([0, 0.3, 0.3, 0.4])])
def test_recovery_from_simulated_graphs(degrees):
    truth = TRUTH.replace(degrees=degrees)
    runs = js.simulate(
        jax.random.key(0), truth, 6, size=250_000, graphs=4, replicas=1, record=25_000
    )
    data = js.Trajectories(runs.spins.reshape(-1, 7))
    found = js.fit(FAR.replace(degrees=degrees), data, free=FREE)
    assert found.converged and found.status == "converged" and found.likelihood == "paths"
    assert errors_away(found, truth) < 3 and max(found.stderr.values()) < 0.05
    assert (abs(found.prediction - data.mean) < 4 * data.stderr).all()


def test_estimates_errors_and_intervals_agree_with_the_likelihood(result):
    x = np.array([result.estimates[name] for name in FREE])
    lowest, root = cost(x, result.data), np.linalg.cholesky(result.covariance)
    assert result.log_likelihood == pytest.approx(-lowest, abs=1e-6)
    for column in 0.1 * root.T:
        up, down = (cost(x + sign * column, result.data) - lowest for sign in (1, -1))
        assert abs(up - down) < 1e-3 and (up + down) / 0.01 == pytest.approx(1, abs=0.05)
    for end in result.intervals["beta"]:
        profile = scipy.optimize.minimize(
            lambda rest, end=end: cost([end, *rest], result.data) - lowest,
            x[1:],
            method="Nelder-Mead",
            options={"xatol": 1e-3, "fatol": 1e-3},
        )
        assert np.sqrt(2 * profile.fun) == pytest.approx(1.96, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("start", [(0, 0, 0), (np.inf, -1, 1), (300, 1, 1)])
def test_starts_on_plateaus_and_corners(result, start):
    again = js.fit(TRUTH.replace(**dict(zip(FREE, start, strict=True))), result.data, free=FREE)
    assert again.converged and errors_away(again, result.model) < 0.01


def test_display(result):
    for text in (repr(result), result._repr_html_()):
        assert f"{result.estimates['beta']:.3f}" in text and f"{result.stderr['beta']:.3f}" in text
        assert "95% interval" in text and "Goodness of fit" in text


def test_a_second_fit_compiles_nothing(result, caplog):
    data = js.Trajectories(with_gaps(draw(TRUTH.replace(beta=1.0), 100_000, seed=1)))
    with jax.log_compiles():
        js.fit(TRUTH.replace(epsilon=0, m0=0.61), data, free=FREE)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


@pytest.mark.slow
def test_an_optimum_on_the_boundary():
    truth = TRUTH.replace(epsilon=np.array(0.0))
    fits = [js.fit(FAR, js.Trajectories(draw(truth, 20_000, seed)), free=FREE) for seed in range(6)]
    on_edge = [found for found in fits if found.estimates["epsilon"] == 0]
    assert on_edge and all(found.converged for found in fits)
    for found in on_edge:
        low, high = found.intervals["epsilon"]
        assert found.status == "boundary" and "epsilon = 0" in found.status
        assert low == 0 < high < 2.5 * found.stderr["epsilon"] and errors_away(found, truth) < 3.5


def test_a_certain_start_has_the_binomial_interval():
    found = js.fit(TRUTH, js.Trajectories(np.ones((1000, 1))), free="m0")
    lowest = 2 * np.exp(-(1.96**2) / 2000) - 1
    assert found.estimates["m0"] == 1
    np.testing.assert_allclose(found.intervals["m0"], [lowest, 1], atol=2e-4)


@pytest.mark.slow
def test_zero_temperature_gives_a_lower_limit():
    sets = [draw(TRUTH.replace(beta=np.inf), 20_000, seed) for seed in range(20)]
    low, high = np.array(
        [js.fit(FAR, js.Trajectories(spins), free=FREE).intervals["beta"] for spins in sets]
    ).T
    # A finite upper end is a miss, which has a chance of 2.5%. Four in 20 have one of 0.1%.
    assert ((low > 4) & (low < 12)).all() and np.isinf(high).sum() >= 17


@pytest.mark.slow
def test_inseparable_parameters_leave_the_others_their_errors(result):
    found = js.fit(FAR, result.data, free=(*FREE, "J"))
    assert found.status == "unidentified" and "cannot separate beta, J" in found.status
    assert found.stderr["beta"] == found.stderr["J"] == np.inf
    product = found.estimates["beta"] * found.estimates["J"]
    assert product == pytest.approx(float(result.estimates["beta"]), rel=1e-3)
    np.testing.assert_allclose(found.covariance[1:3, 1:3], result.covariance[1:, 1:], rtol=1e-3)


@pytest.mark.slow
def test_a_gauge_symmetry_hides_eta():
    truth = TRUTH.replace(m0=0)
    found = js.fit(FAR.replace(m0=0), js.Trajectories(draw(truth, 50_000)), free=FREE)
    assert "insensitive to eta" in found.status and found.intervals["eta"].tolist() == [-1, 1]
    assert found.stderr["eta"] == np.inf and errors_away(found, truth) < 3


@pytest.mark.slow
def test_a_sign_symmetry_is_reported():
    truth = TRUTH.replace(m0=0)
    found = js.fit(truth, js.Trajectories(draw(truth, 20_000, steps=2)), free="J")
    assert found.status == "ambiguous" and errors_away(found, truth) < 3
    assert covers(found, truth) == covers(found, truth.replace(J=-1)) == [True]


@pytest.mark.slow
def test_a_field_per_step_and_a_table_of_degrees():
    truth = TRUTH.replace(degrees=js.Degrees([0.2, 0.3, 0.5]), theta=[0.3, -0.4])
    start = truth.replace(probabilities=[1, 0, 0], theta=[0, 0])
    squares = []
    for spins in draw(truth, 10 * 100_000, steps=2).reshape(10, -1, 3):
        found = js.fit(start, js.Trajectories(spins), free=["theta", "probabilities"], restarts=1)
        miss = np.hstack([found.estimates[name] - truth.parameters[name] for name in found.free])
        squares.append(miss[:4] @ np.linalg.solve(found.covariance[:4, :4], miss[:4]))
        assert found.converged
    assert 1e-3 < scipy.stats.chi2.sf(sum(squares), 40) < 1 - 1e-3
    assert found.labels[1:3] == ("theta[1]", "probabilities[0]")
    assert found.intervals["probabilities"].shape == (2, 3)
    assert found.estimates["probabilities"].sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(found.covariance[2:].sum(axis=0), 0, atol=1e-12)


@pytest.mark.slow
def test_a_poisson_table_grows():
    truth = js.Model(js.Poisson(6.0), js.PlusMinus(0.8), beta=0.3, m0=0.5, normalize=False)
    runs = js.simulate(jax.random.key(0), truth, 4, size=100_000, replicas=1, record=5000)
    data = js.Trajectories(runs.spins[0, 0])
    found = js.fit(truth.replace(c=1.0), data, free="c")
    assert found.status == "converged" and errors_away(found, truth) < 3
    assert found.likelihood == "pairs" and "composite" in found.status
    cramped = js.fit(truth.replace(degrees=js.Poisson(1.0, k_max=24)), data, free="c")
    assert not cramped.converged and "k_max=24" in cramped.status


@pytest.mark.slow
def test_float32(result, float32):
    found = js.fit(FAR, js.Trajectories(result.data.spins), free=(*FREE, "J"))
    assert found.converged and "cannot separate beta, J" in found.status
    assert found.estimates["eta"].dtype == np.float32
    for name in ("eta", "epsilon"):
        error = float(np.asarray(result.stderr[name]))
        assert abs(float(found.estimates[name]) - float(result.estimates[name])) < 0.1 * error
        assert float(found.stderr[name]) == pytest.approx(error, rel=0.02)


def test_running_out_of_steps_is_reported(result):
    found = js.fit(FAR, result.data, free=FREE, restarts=0, max_steps=1)
    assert not found.converged and found.status == "not_converged"


def test_one_marked_run_has_no_errors():
    found = js.fit(FAR, js.Trajectories(draw(TRUTH, 5000), np.zeros(5000)), free=FREE)
    assert found.status == "no_errors" and np.isnan(found.covariance).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"free": ("beta", "zeta")}, "unknown parameter 'zeta'"),
        ({"free": "c"}, "whole number"),
        ({"free": ()}, "empty"),
        ({"free": None}, "names"),
        ({"free": ("beta", "beta")}, "twice"),
        ({"free": "beta", "level": 95}, "level"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        js.fit(TRUTH, js.Trajectories(np.ones((2, STEPS + 1))), **options)


def test_fit_cannot_be_traced(result):
    with pytest.raises(TypeError, match="log_likelihood can"):
        jax.jit(lambda model: js.fit(model, result.data, free="beta"))(TRUTH)
