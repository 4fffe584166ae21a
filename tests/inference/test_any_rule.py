"""The likelihood and the fit for other updates than the paper's, against simulated spins."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsparse as js
from tests.inference.support import TRUTH, draw, errors_away, noisy_runs, with_gaps
from tests.inference.test_calibration import assert_calibrated


class SIS(js.Rule):
    infection: float
    recovery: float

    def up(self, spin, field, degree, beta):
        infected = (degree + field) / 2
        return jnp.where(spin > 0, 1 - self.recovery, 1 - (1 - self.infection) ** infected)


class Biased(js.Rule):
    """It ignores its own spin and favours +1. Its parameters have the names of others."""

    eta: float
    probabilities: float

    uses_own_spin = False

    def up(self, spin, field, degree, beta):
        return self.probabilities * jax.nn.sigmoid(self.eta + 2 * field)


def epidemic(degrees=js.Regular(3), epsilon=1):  # noqa: B008
    rule = SIS(infection=0.3, recovery=0.2)
    return js.Model(
        degrees, js.PlusMinus(1.0), epsilon=epsilon, m0=-0.6, normalize=False, rule=rule
    )


def recorded(model, steps, rows=20_000, seed=0):
    key = jax.random.key(seed)
    runs = js.simulate(key, model, steps, size=400_000, replicas=1, record=rows)
    return js.Trajectories(runs.spins[0, 0])


def test_one_step_of_an_epidemic_by_hand():
    healthy, ill = 0.8, 0.2
    escapes = (healthy + ill * (1 - 0.3)) ** 3
    P = [healthy * escapes, healthy * (1 - escapes), ill * 0.2, ill * 0.8]
    spins = np.repeat(list(itertools.product([-1, 1], repeat=2)), [1, 2, 3, 4], axis=0)
    found = js.log_likelihood(epidemic(), js.Trajectories(spins))
    assert found == pytest.approx(np.log(P) @ [1, 2, 3, 4], rel=1e-12)


def test_the_two_rates_of_an_epidemic_from_one_step():
    counts = [4000, 1000, 300, 700]
    data = js.Trajectories(np.repeat([[-1, -1], [-1, 1], [1, -1], [1, 1]], counts, axis=0))
    start = epidemic().replace(infection=0.9, recovery=1.0)
    found = js.fit(start, data, free=("infection", "recovery"))
    assert found.estimates["infection"] == pytest.approx((1 - 0.8 ** (1 / 3)) / 0.2, abs=1e-5)
    assert found.estimates["recovery"] == pytest.approx(0.3, abs=1e-5)
    # The fixed m0 expects 1,200 ill rows, of which each recovers by a coin's toss.
    assert found.stderr["recovery"] == pytest.approx(np.sqrt(0.3 * 0.7 / 1200), rel=1e-4)


@pytest.mark.slow
def test_the_errors_of_an_epidemic_are_calibrated():
    truth, free = epidemic(), ("infection", "recovery")
    runs = js.simulate(
        jax.random.key(0), truth, 4, size=100_000, graphs=40, replicas=1, record=2000
    )
    start = truth.replace(infection=0.8, recovery=0.7)
    fits = [js.fit(start, js.Trajectories(spins[0]), free=free) for spins in runs.spins]
    assert_calibrated(fits, truth)
    assert {found.status.name for found in fits} <= {"converged", "poor_fit"}
    curves = js.fit(start, js.Magnetizations(runs.magnetization[:, 0]), free=free)
    assert curves.status == "converged" and errors_away(curves, truth) < 3.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "start", "kind"),
    [
        ({"rate": 0.6, "self_coupling": -0.3}, {"rate": 1, "self_coupling": 0}, "paths"),
        ({"rule": js.Metropolis(), "epsilon": 0, "theta": 0.1}, {"beta": 0.1, "eta": 0}, "paths"),
        ({"rule": js.MajorityVote(0.15)}, {"noise": 0.45, "epsilon": 1}, "sublattices"),
        (
            {"rule": Biased(eta=0.7, probabilities=0.9), "epsilon": 0, "theta": [-1, 0, 2]},
            {"rule_eta": -2.0, "probabilities": 0.3},
            "pairs",
        ),
    ],
)
def test_recovery_for_each_kind_of_update(changes, start, kind):
    truth = TRUTH.replace(**changes)
    found = js.fit(truth.replace(**start), recorded(truth, 3), free=start, likelihood=kind)
    assert found.status == "converged" and errors_away(found, truth) < 3.5
    assert max(found.stderr.values()) < 0.1


@pytest.mark.slow
def test_a_rate_at_its_edge_and_the_wrong_rule():
    truth = epidemic().replace(recovery=0.0)
    found = js.fit(epidemic(), recorded(truth, 4, 2000), free=("infection", "recovery"))
    assert found.status == "boundary" and found.intervals["recovery"][0] == 0
    assert 0 < found.intervals["recovery"][1] < 0.002
    # Here the rule takes 0 ** 0, of which JAX has no derivative.
    rows = np.repeat([[-1, -1], [-1, 1], [1, -1], [1, 1]], [2000, 2000, 200, 800], axis=0)
    found = js.fit(epidemic(), js.Trajectories(rows), free=("infection", "recovery"))
    assert found.status == "boundary" and found.estimates["infection"] == 1
    glauber = js.fit(TRUTH, recorded(epidemic(), 3), free=("beta", "eta", "epsilon"))
    assert glauber.status == "poor_fit"


LONG = js.Trajectories(np.ones((99, 60)))
SERIES = js.Magnetizations(noisy_runs(np.zeros(60), 3))


@pytest.mark.parametrize(
    ("model", "data", "options", "cause"),
    [
        (epidemic(), LONG, {"likelihood": "sublattices"}, "only whole paths"),
        (TRUTH.replace(epsilon=0, rate=0.5), LONG, {"likelihood": "pairs"}, "only whole paths"),
        (epidemic(epsilon=0), LONG, {}, r"steps=\d+. Keep only the first columns.*Compressed"),
        (epidemic(), SERIES, {"method": js.Memory(2)}, "own spin.*cannot use Sampled"),
        (epidemic(), SERIES, {}, "largest that fits.*cannot use Sampled"),
        (TRUTH, SERIES, {"method": js.Sampled(jax.random.key(0))}, "noise would pass for evidence"),
        (TRUTH.replace(rule=js.Metropolis(), bonds=js.Gaussian(0, 1)), LONG, {}, "no likelihood"),
    ],
)
def test_what_does_not_hold_is_refused(model, data, options, cause):
    with pytest.raises(ValueError, match=cause):
        js.log_likelihood(model, data, **options)
    with pytest.raises(ValueError, match=cause):
        js.fit(model, data, free="m0", **options)


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("kind", ["paths", "sublattices", "pairs", "gaussian"])
def test_strict_promotion_and_debug_nans(kind, double):
    model, spins = TRUTH.replace(epsilon=0), with_gaps(draw(TRUTH, 500, steps=2))
    runs = noisy_runs([0.6, 0.4, 0.3], 3)

    def both():
        data = js.Magnetizations(runs) if kind == "gaussian" else js.Trajectories(spins)
        found = js.fit(model, data, free=("eta", "beta", "J"), likelihood=kind, restarts=1)
        return found.log_likelihood, js.log_likelihood(found.model, data, likelihood=kind)

    with jax.enable_x64(double), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        fitted, direct = map(float, both())
    assert fitted == pytest.approx(direct, rel=1e-3)
