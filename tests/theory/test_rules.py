"""The exact theory for other update rules, rates and self-couplings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxsparse as js
from tests.support import REFERENCE, SIS, check_derivatives, finite_difference, reference_model
from tests.theory import equations


class Biased(js.Rule):
    """It ignores its own spin, but has no symmetry, and depends on the degree."""

    bias: float
    uses_own_spin = False

    def up(self, spin, field, degree, beta):
        return jax.nn.sigmoid(beta * field / (1 + degree) + self.bias) ** 2


class Voter(js.Rule):
    """Undefined for a node without inputs."""

    noise: float
    uses_own_spin = False
    symmetric = True

    def up(self, spin, field, degree, beta):
        return (1 + (1 - 2 * self.noise) * field / degree) / 2


MIXED = js.Model(
    js.Degrees([0.1, 0.2, 0.3, 0.4]),
    js.PlusMinus(0.6),
    beta=0.8,
    epsilon=0.4,
    m0=0.3,
    normalize=False,
)
WIDE = js.Degrees([0.1, 0, 0.2, 0.3, 0.1, 0.3])
TWO_VALUES = js.Discrete([-0.5, 1.0], [0.3, 0.7])
FOUR_VALUES = js.Discrete([-1.3, 0.2, 0.5, 1.7], [0.2, 0.3, 0.1, 0.4])
slow = pytest.mark.slow


def cases(**models):
    """Named models, of which only the first is quick."""
    marks = [(), *[slow] * (len(models) - 1)]
    found = [
        pytest.param(models[name], id=name, marks=m) for name, m in zip(models, marks, strict=True)
    ]
    return pytest.mark.parametrize("model", found)


@pytest.mark.parametrize("index", [*(pytest.param(i, marks=slow) for i in range(4)), 4])
def test_reference_values(index):
    entry = REFERENCE["rules"][index]
    found = js.evolve(reference_model(entry), 5)
    assert_allclose(found.magnetization, entry["values"], atol=1e-9, rtol=0)
    assert found.exact


@cases(
    metropolis=MIXED.replace(
        degrees=js.Regular(3),
        rule=js.Metropolis(),
        rate=0.7,
        self_coupling=0.3,
        theta=[0.1, -0.2, 0.7],
    ),
    frozen_metropolis=MIXED.replace(rule=js.Metropolis(), beta=np.inf, epsilon=1),
    epidemic=MIXED.replace(degrees=WIDE, rule=SIS(0.9, 0.2), eta=1.0),
    by_degree=MIXED.replace(degrees=WIDE, rule=Biased(0.4), theta=0.2),
    coded=MIXED.replace(bonds=TWO_VALUES, rule=Biased(0.4), rate=0.6, epsilon=0),
    quadrature=MIXED.replace(
        degrees=js.Regular(3), bonds=FOUR_VALUES, rate=0.6, self_coupling=-0.4
    ),
)
def test_rules_equal_the_papers_equations(model):
    tolerance = 1e-8 if model.bonds is FOUR_VALUES else 1e-12
    steps = 2 if model.degrees is WIDE else 3
    P, Q = equations.path_laws(model, steps)
    law, paths = js.path_distribution(model, steps), equations.all_paths(steps + 1)
    assert_allclose((law.P, law.Q), (P, Q), atol=tolerance, rtol=0)
    assert_allclose(js.evolve(model, steps).magnetization, P @ paths, atol=tolerance, rtol=0)
    if steps == 2:  # The correlation comes from the same law, so two cases are enough.
        assert_allclose(js.correlation(model, 2), paths.T @ (P[:, None] * paths), atol=tolerance)


@slow
def test_response_with_a_rate_reaches_every_lag():
    model, paths = MIXED.replace(degrees=js.Regular(2), rate=0.5), equations.all_paths(4)
    expected = [
        finite_difference(lambda x, e=e: equations.path_laws(model, 3, x * e)[0] @ paths, 0.0)
        for e in np.eye(3)
    ]
    assert_allclose(js.response(model, 3), np.transpose(expected), atol=1e-8)
    assert (js.response(model, 3)[3] > 0.01).all()


@cases(
    by_degree=MIXED.replace(rule=Biased(0.4), theta=0.2, epsilon=0),
    majority=MIXED.replace(rule=js.MajorityVote(0.1), bonds=TWO_VALUES, epsilon=0),
    glauber=MIXED.replace(degrees=WIDE, theta=-0.3, epsilon=0),
)
def test_maps_equal_the_sums(model):
    found = (
        js.magnetization_map(0.2, model),
        js.overlap_map(0.4, model, 0.2),
        js.damage_map(0.3, model, 0.2),
    )
    assert_allclose(found, equations.pair_average(model, 0.2, 0.4), atol=1e-12)


@slow
def test_a_rule_without_symmetry_is_not_symmetrised():
    model = MIXED.replace(rule=Biased(0.0), m0=0.0, epsilon=0)
    m = [0.0]
    for _ in range(60):
        m.append(equations.pair_average(model, m[-1], 1.0)[0])
    assert m[-1] < -0.4
    assert_allclose(js.evolve(model, 60).magnetization, m, atol=1e-12)
    state = js.stationary(model)
    assert_allclose(state.magnetization, m[-1], atol=1e-12)
    assert_allclose(equations.pair_average(model, m[-1], state.overlap)[1], state.overlap)
    with pytest.raises(ValueError, match="does not declare symmetric.*Sampled"):
        js.critical_point(model, "beta")


@slow
def test_a_rule_need_not_hold_for_degrees_that_no_node_has():
    model = MIXED.replace(probabilities=[0, 0.3, 0.3, 0.4], rule=Voter(0.1), eta=1.0)
    decay = 0.3 * 0.8 ** np.arange(5)
    for epsilon in (0, 0.4):
        assert_allclose(
            js.evolve(model.replace(epsilon=epsilon), 4).magnetization, decay, atol=1e-12
        )
    slope = js.sensitivity(model, 4, "noise").value
    assert_allclose(slope, -2 * np.arange(5) * decay / 0.8, atol=1e-12)
    with pytest.raises(ValueError, match="Voter must return a probability.*nan.*degree=0"):
        js.evolve(MIXED.replace(rule=Voter(0.1)), 1)


@slow
def test_a_rate_closes_on_m_without_two_way_links():
    plain = js.Model(js.Regular(3), js.PlusMinus(-0.9), beta=4.0, m0=0.4)
    lazy = plain.replace(rate=0.9)
    whole_paths = js.evolve(lazy.replace(epsilon=np.array(0.0)), 4).magnetization
    assert_allclose(js.evolve(lazy, 500).magnetization[:5], whole_paths, atol=1e-13)
    # F'(0) is linear in eta, and the step's slope is 1 - rate + rate F'(0).
    eta_c = js.critical_point(plain, "eta").value
    assert_allclose(js.critical_point(lazy, "eta").value, eta_c, atol=1e-12)
    period_two = js.critical_point(lazy, "eta", transition="oscillating").value
    assert_allclose(period_two, -eta_c * (2 - 0.9) / 0.9, atol=1e-12)
    rate_c = js.critical_point(plain, "rate", transition="oscillating").value
    assert_allclose(rate_c, 2 / (1 + 0.9 / eta_c), atol=1e-12)


def test_majority_vote_orders_at_its_closed_form():
    model = js.Model(js.Regular(3), js.PlusMinus(1.0), rule=js.MajorityVote(0.3))
    assert_allclose(js.critical_point(model, "noise").value, 1 / 6, atol=1e-12)


@slow
def test_a_users_parameter_is_searched_where_the_rule_holds():
    class Majority(js.Rule):
        error: float
        uses_own_spin, symmetric = False, True

        def up(self, spin, field, degree, beta):
            return (1 + (1 - 2 * self.error) * jnp.sign(field)) / 2

    model = js.Model(js.Regular(3), js.PlusMinus(1.0), rule=Majority(0.3))

    def critical(eta, **options):
        return js.critical_point(model.replace(eta=eta), "error", **options).value

    assert_allclose(jax.value_and_grad(critical)(1.0), (1 / 6, 1 / 3), atol=1e-10)
    assert_allclose(critical(1.0, transition="oscillating"), 5 / 6, atol=1e-10)
    assert js.critical_point(model.replace(eta=0.5), "error").status == "no_transition"
    assert_allclose(jax.vmap(critical)(jnp.array([1.0, 0.8])), [1 / 6, 1 / 12], atol=1e-10)


@slow
@pytest.mark.parametrize(
    "changes",
    [
        {"rule": js.Metropolis(), "rate": 0.8, "self_coupling": 0.3, "theta": 0.1},
        {"rule": js.MajorityVote(0.1), "rate": np.array(1.0), "theta": 0.1},
    ],
)
def test_derivatives(changes):
    model = MIXED.replace(degrees=js.Degrees([0.2, 0.3, 0.5]), **changes)
    check_derivatives(lambda m: js.evolve(m, 3).magnetization[-1], model, forward=False)


@slow
def test_derivatives_in_a_users_parameters():
    model = MIXED.replace(degrees=js.Regular(3), rule=SIS(0.3, 0.2), eta=1.0)
    gradient = jax.grad(lambda model: js.evolve(model, 3).magnetization[-1])(model)
    for name in ("infection", "recovery"):

        def independent(x, name=name):
            return equations.path_laws(model.replace(**{name: x}), 3)[0] @ equations.all_paths(4)

        expected = finite_difference(independent, float(model.parameters[name]))
        assert_allclose(gradient.parameters[name], expected[-1], rtol=1e-7)


def threshold_network_growth(c):
    """The mean number of spins that one flipped input changes, for fair ±1 inputs."""
    others = np.arange(200)
    decisive = scipy.stats.binom.pmf(others // 2, others, 0.5)
    return c * scipy.stats.poisson.pmf(others, c) @ decisive


@slow
def test_the_published_chaotic_transition():
    model = js.Model(js.Poisson(3.0), js.PlusMinus(0.0), beta=np.inf)
    found = js.critical_point(model, "c", transition="chaotic")
    assert found.status == "found"
    assert_allclose(found.value, 1.8494325, atol=1e-7)
    assert_allclose(threshold_network_growth(float(found.value)), 1, atol=1e-10)


@slow
def test_chaos_in_a_field_follows_the_stationary_state():
    model = js.Model(js.Regular(3), js.PlusMinus(0.3), beta=2.0, normalize=False)

    def critical(theta):
        return js.critical_point(model.replace(theta=theta), "beta", transition="chaotic").value

    def independent(theta):
        def excess(beta):
            there = model.replace(theta=theta, beta=beta)
            m = scipy.optimize.brentq(lambda m: equations.pair_average(there, m, 1)[0] - m, 0, 1)
            damage = lambda d: equations.pair_average(there, m, 1 - 2 * d)[2]  # noqa: E731
            return finite_difference(damage, 0.0, side=1) - 1

        return scipy.optimize.brentq(excess, 0.3, 3, xtol=1e-12)

    value, slope = jax.value_and_grad(critical)(0.4)
    assert_allclose(value, independent(0.4), rtol=1e-7)
    assert_allclose(slope, finite_difference(independent, 0.4, 1e-3), rtol=1e-4)


def test_what_does_not_hold_for_a_rule_is_refused():
    own_spin = MIXED.replace(rule=js.Metropolis(), epsilon=0)
    gaussian = MIXED.replace(bonds=js.Gaussian(1, 1), epsilon=0)
    for call in (
        lambda: js.magnetization_map(0.1, own_spin),
        lambda: js.overlap_map(0.1, MIXED.replace(epsilon=0, rate=0.5)),
        lambda: js.spinodal(MIXED.replace(epsilon=0, self_coupling=0.5)),
        lambda: js.damage_map(0.1, gaussian),
        lambda: js.stationary(own_spin),
        lambda: js.critical_point(own_spin, "beta"),
        lambda: js.evolve(own_spin, 5, method=js.Memory(2)),
        lambda: js.evolve(own_spin, 50),
        lambda: js.stationary(MIXED.replace(epsilon=1, rate=0.05)),
        lambda: js.cavity_fields(MIXED.replace(epsilon=1, rule=js.MajorityVote(0.1))),
        lambda: js.multicritical_point(own_spin.replace(epsilon=1)),
        lambda: js.path_distribution(gaussian.replace(rule=js.Metropolis()), 2),
    ):
        with pytest.raises(ValueError, match="Sampled"):
            call()
    with pytest.raises(ValueError, match=r"d must be at most 1 - \|m\|"):
        js.damage_map(0.5, MIXED.replace(epsilon=0), m=0.8)


@slow
@pytest.mark.parametrize("rule", [js.Glauber(), js.Metropolis()])
def test_a_small_rate_approaches_the_bethe_magnetization(rule):
    model = js.Model(
        js.Regular(3), js.PlusMinus(1.0), beta=2.0, epsilon=1, m0=0.8, rule=rule, rate=0.02
    )
    runs = js.simulate(jax.random.key(0), model, 5000, size=4000, progress=False)
    means = np.asarray(runs.magnetization)[0, :, 2500:].mean(axis=-1)
    bethe = np.tanh(3 * np.arctanh(np.sqrt(2 * np.tanh(2 / 3) - 1)))
    # The bias, about 0.03 times the rate, is well below the noise here.
    assert abs(means.mean() - bethe) < 4 * means.std(ddof=1) / np.sqrt(means.size) < 0.01
