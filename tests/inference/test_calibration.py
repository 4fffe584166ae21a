"""Errors and p-values over repeated data sets. Bounds are binomial, at about 1 in 1,000."""

import warnings

import jax
import numpy as np
import pytest
import scipy.stats

import jaxsparse as js
from jaxsparse.inference.objectives import goodness
from tests.inference.support import FREE, TRUTH, covers, draw, errors_away, noisy_runs, with_gaps

SETS = 40
ASYMMETRIC = TRUTH.replace(epsilon=0, eta=0.9)


def assert_calibrated(fits, truth):
    assert all(found.converged for found in fits)
    covered = np.sum([covers(found, truth) for found in fits], axis=0)
    assert covered.min() >= scipy.stats.binom.ppf(1e-3, len(fits), 0.95)
    for name in fits[0].free:
        # Mapped through their t law, the errors must be neither too small nor too large.
        t = [
            (found.estimates[name] - truth.parameters[name]) / found.stderr[name] for found in fits
        ]
        z = scipy.stats.norm.ppf(scipy.stats.t.cdf(t, [found.dof for found in fits]))
        assert 5e-4 < scipy.stats.chi2.sf(z @ z, len(fits)) < 1 - 5e-4
    assert scipy.stats.kstest([found.p_value for found in fits], "uniform").pvalue > 1e-3


def quick_fit(model, data, free=FREE, **options):
    return js.fit(model, data, free=free, restarts=0, **options)


@pytest.mark.slow
def test_simulated_runs_and_their_spins():
    runs = js.simulate(jax.random.key(1), TRUTH, 3, size=4000, graphs=90, replicas=1, record=4000)
    spins, m = np.asarray(runs.spins).reshape(-1, 12_000, 4), runs.magnetization.reshape(-1, 3, 4)
    run = np.repeat(range(3), 4000)
    assert_calibrated([quick_fit(TRUTH, js.Trajectories(x, run)) for x in spins], TRUTH)
    assert_calibrated([quick_fit(TRUTH, js.Magnetizations(x), "eta") for x in m], TRUTH)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "free", "kind"), [(TRUTH, FREE, "paths"), (ASYMMETRIC, ("beta", "eta"), "pairs")]
)
def test_independent_rows_with_gaps(truth, free, kind):
    sets = with_gaps(draw(truth.replace(epsilon=np.array(truth.epsilon)), SETS * 10_000))
    data = map(js.Trajectories, sets.reshape(SETS, -1, 4))
    assert_calibrated([quick_fit(truth, x, free, likelihood=kind) for x in data], truth)


@pytest.mark.slow
def test_marking_undoes_repeated_rows():
    spins = draw(TRUTH, 20_000)
    once = quick_fit(TRUTH, js.Trajectories(spins))
    repeated = np.repeat(spins, 9, axis=0)
    marked = quick_fit(TRUTH, js.Trajectories(repeated, np.arange(len(repeated)) // 9))
    unmarked = quick_fit(TRUTH, js.Trajectories(repeated))
    np.testing.assert_allclose(marked.covariance, once.covariance, rtol=0.1)
    assert unmarked.status == "poor_fit" and marked.status == "converged"


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 100])
def test_correlated_magnetizations(count):
    m = js.evolve(ASYMMETRIC, 20).magnetization
    data = [js.Magnetizations(noisy_runs(m, count, seed, 0.001)) for seed in range(SETS)]
    assert_calibrated([quick_fit(ASYMMETRIC, x, ("eta", "m0")) for x in data], ASYMMETRIC)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 100])
def test_a_drift_in_magnetizations_is_rejected(count):
    m = js.evolve(ASYMMETRIC, 20).magnetization + 0.03 * np.sin(np.arange(21))
    data = js.Magnetizations(noisy_runs(m, count, size=0.001))
    assert quick_fit(ASYMMETRIC, data, ("eta", "m0")).status == "poor_fit"


@pytest.mark.slow
def test_a_single_run_has_estimates_but_no_errors():
    data = js.Magnetizations(js.evolve(ASYMMETRIC, 20).magnetization[None])
    found = quick_fit(ASYMMETRIC.replace(eta=0.2, m0=0.1), data, ("eta", "m0"))
    assert found.status == "no_errors" and np.isnan(found.stderr["eta"])
    assert found.estimates["eta"] == pytest.approx(0.9, abs=1e-6)


@pytest.mark.slow
def test_the_closure_is_declared():
    method = js.Memory(1)
    data = js.Magnetizations(noisy_runs(js.evolve(TRUTH, 40, method=method).magnetization, 8))
    found = quick_fit(TRUTH.replace(eta=0.3), data, "eta", method=method)
    assert errors_away(found, TRUTH) < 4
    assert not found.exact and "bias is not in the error bars" in found.status
    with pytest.raises(js.TooLargeError, match="Memory"):
        quick_fit(TRUTH, data, "eta")


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "start", "count"), [(6.0, 1.0, 1), (1.0, 6.0, 0)])
def test_the_closure_warns_once_and_only_of_the_estimates(beta, start, count):
    truth, method = TRUTH.replace(beta=beta, epsilon=0.9, eta=0.9), js.Memory(1)
    with warnings.catch_warnings(action="ignore"):
        data = js.Magnetizations(noisy_runs(js.evolve(truth, 40, method=method).magnetization, 8))
    with warnings.catch_warnings(record=True, action="always") as caught:
        js.fit(truth.replace(beta=start), data, free="beta", method=method)
    assert [found.category for found in caught] == [js.AccuracyWarning] * count


def foreign_paths(name):
    spins = draw(TRUTH, 20_000).copy()
    if name == "sticky":
        spins[:2000, 2] = spins[:2000, 1]
    if name == "frozen":
        spins[:] = 1
    if name == "parity":
        spins[:4000, 3] = spins[:4000, :3].prod(axis=1)
    return spins


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sticky", "frozen", "parity"])
@pytest.mark.parametrize("marked", [False, True])
def test_foreign_paths_are_rejected(name, marked):
    data = js.Trajectories(foreign_paths(name), np.arange(20_000) % 8 if marked else None)
    found = js.fit(TRUTH, data, free=FREE)
    assert found.p_value < 1e-3 and "rejects the model" in found.status


@pytest.mark.slow
def test_a_poor_fit_is_named_even_if_it_is_unidentified():
    found = quick_fit(TRUTH, js.Trajectories(foreign_paths("sticky")), (*FREE, "J"))
    assert found.status == "poor_fit" and "cannot separate beta, J" in found.status


def test_one_impossible_row_is_enough():
    certain = TRUTH.replace(m0=1)
    spins = draw(certain, 5000).copy()
    assert quick_fit(certain, js.Trajectories(spins)).p_value > 1e-3
    spins[0, 0] = -1
    assert quick_fit(certain, js.Trajectories(spins)).p_value < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("units", [2, 5, 60])
@pytest.mark.parametrize("decay", [1.0, 0.7])
def test_the_mean_test_keeps_its_level(units, decay):
    rng, shares = np.random.default_rng(0), np.full(units, 1 / units)
    draws = rng.normal(size=(600, units, 20)) * decay ** np.arange(20)
    p = np.array([goodness.mean_zero(x, shares, 0).p_value for x in draws])
    assert scipy.stats.kstest(p, "uniform").pvalue > 1e-3 and (p < 1e-3).sum() <= 4


@pytest.mark.parametrize(("units", "shift"), [(2, 1), (2, 1000), (5, 5), (400, 0), (400, 0.5)])
def test_in_one_dimension_it_is_students_test(units, shift):
    x = np.random.default_rng(0).normal(shift, 1, units)
    found = goodness.mean_zero(x[:, None], np.full(units, 1 / units), 0).p_value
    assert found == pytest.approx(scipy.stats.ttest_1samp(x, 0).pvalue, rel=0.02, abs=0)
