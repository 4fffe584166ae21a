import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxsparse as js
from tests.support import REFERENCE, finite_difference, reference_model
from tests.theory.population import population_dynamics

REGULAR = js.Model(js.Regular(3), js.PlusMinus(0.9), beta=3.0)
SYMMETRIC = REGULAR.replace(epsilon=1)


def eta_c(beta):
    return 4 / (3 * (jnp.tanh(beta) + jnp.tanh(beta / 3)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "entry"),
    [(name, entry) for name in ("eta", "beta") for entry in REFERENCE[f"critical_{name}"]],
)
def test_reference_values(name, entry):
    point = js.critical_point(reference_model(entry), name)
    assert point.found and point.exact and abs(point.value - entry["value"]) < 1e-9


@pytest.mark.slow
def test_float32(float32):
    for name in ("eta", "beta"):
        entry = REFERENCE[f"critical_{name}"][0]
        value = js.critical_point(reference_model(entry), name).value
        assert value.dtype == np.float32 and abs(value - entry["value"]) < 1e-4


@given(st.floats(1.5, 20))
def test_the_two_searches_invert_each_other(beta):
    eta = js.critical_point(REGULAR.replace(beta=beta), "eta").value
    np.testing.assert_allclose(eta, eta_c(beta), rtol=1e-13)
    np.testing.assert_allclose(js.critical_point(REGULAR.replace(eta=eta), "beta").value, beta)


@pytest.mark.slow
def test_no_transition_is_a_status():
    for changes, name, options, status in [
        ({"eta": 0.6}, "beta", {}, "no_transition"),
        ({"eta": 2 / 3}, "beta", {}, "marginal"),
        ({"c": 2, "eta": 1}, "beta", {}, "marginal"),
        ({"beta": 0}, "eta", {}, "no_transition"),
        ({"theta": 1e-9}, "eta", {}, "field"),
        ({}, "beta", {"bracket": [4, np.inf]}, "always_ordered"),
        ({}, "beta", {"transition": "spin_glass"}, "no_transition"),
        ({"beta": np.inf}, "J", {}, "jump"),
    ]:
        point = js.critical_point(REGULAR.replace(**changes), name, **options)
        assert point.status == status and not point.found and np.isnan(point.value)


@pytest.mark.slow
def test_derivatives_in_a_batch_with_failures():
    def line(betas, J):
        return js.phase_boundary(REGULAR.replace(J=J), "eta", along={"beta": betas}).value

    def total(betas, J):
        return jnp.nansum(line(betas, J))

    betas = jnp.array([2.0, 0.5, -1.0, np.nan, 3.0, np.inf])
    first, (second, _) = jax.jit(
        lambda J: (
            jax.grad(total, (0, 1))(betas, J),
            jax.jvp(jax.grad(total, 1), (betas, J), (jnp.zeros(6), 1.0))[::-1],
        )
    )(1.0)
    good = jnp.array([2.0, 3.0])
    np.testing.assert_allclose(first[0][jnp.array([0, 4])], jax.vmap(jax.grad(eta_c))(good))
    np.testing.assert_array_equal(first[0][1:4], 0)
    np.testing.assert_allclose(first[1], jax.grad(lambda J: eta_c(J * good).sum())(1.0))
    np.testing.assert_allclose(second, jax.hessian(lambda J: eta_c(J * good).sum())(1.0))


def test_a_grid_has_one_axis_per_entry_in_order():
    along = {"eta": [0.5, 0.9], "c": [3, 4], "J": np.array([1, 2, 4])}
    grid = js.phase_boundary(SYMMETRIC, "beta", along=along)
    eta, c, J = np.meshgrid(*along.values(), indexing="ij")
    with np.errstate(divide="ignore"):
        expected = c / J * np.arctanh(1 / (eta * (c - 1)))
    np.testing.assert_allclose(
        grid.value, np.where(np.isinf(expected), np.nan, expected), equal_nan=True
    )
    assert list(jax.jit(lambda x: x)(grid).along) == list(along)
    assert grid.status.name[:, 1, 0].tolist() == ["preempted", "found"]


@pytest.mark.slow
def test_the_three_transitions_at_full_symmetry():
    for eta in (0.6, 0.9):
        magnetic, glass = 3 * np.arctanh(1 / (2 * eta)), 3 * np.arctanh(0.5**0.5)
        for transition, sign, beta in [
            ("ferromagnetic", 1, magnetic),
            ("oscillating", -1, magnetic),
            ("spin_glass", 1, glass),
        ]:
            model = SYMMETRIC.replace(eta=sign * eta)
            point = js.critical_point(model, "beta", transition=transition)
            assert point.found and abs(point.value - beta) < 1e-9
            assert ("pre-empted" in point.status) == (beta > min(magnetic, glass))


@pytest.mark.slow
@pytest.mark.parametrize("std", [0.0, 0.3, 2.0, 50.0])
def test_gaussian_bonds_at_full_symmetry(std):
    model = js.Model(js.Regular(4), js.Gaussian(1.0, std), beta=2.0, epsilon=1)
    mean = float(js.critical_point(model, "mean").value)

    def integrand(z):
        return np.tanh((mean + std * z) / 2) * scipy.stats.norm.pdf(z)

    step = [-mean / std] if std > 1 else None
    assert abs(3 * scipy.integrate.quad(integrand, -9, 9, points=step, epsabs=1e-13)[0] - 1) < 1e-9
    if std:
        cold = js.critical_point(model.replace(beta=np.inf), "mean").value
        np.testing.assert_allclose(cold, std * scipy.stats.norm.ppf(2 / 3), rtol=1e-9)


@pytest.mark.slow
def test_two_roots_in_a_poisson_mean_past_its_first_table():
    model = js.Model(js.Poisson(3.0), js.PlusMinus(0.0), beta=6.0, epsilon=1)
    roots = [
        scipy.optimize.brentq(lambda c: c * np.tanh(6 / c) ** 2 - 1, *ends, xtol=1e-13)
        for ends in ((0.5, 5), (5, 60))
    ]
    first = js.critical_point(model, "c", transition="spin_glass")
    second = js.critical_point(model, "c", transition="spin_glass", bracket=(5, 200))
    assert first.status == "several" and second.status == "found"
    np.testing.assert_allclose([first.value, second.value], roots, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bonds", [js.Gaussian(1.0, 0.5), js.Discrete([-1, 0.5, 2], [0.1, 0.5, 0.4])]
)
def test_other_bonds_without_symmetry(bonds):
    model = REGULAR.replace(bonds=bonds)
    critical = model.replace(beta=js.critical_point(model, "beta").value)
    slope = finite_difference(lambda m: js.magnetization_map(m, critical), 0.0)
    assert abs(slope - 1) < 1e-9


def test_the_multicritical_point_lies_on_the_nishimori_line():
    def point(c):
        found = js.multicritical_point(SYMMETRIC.replace(degrees=js.Poisson(c, k_max=24)))
        return jnp.stack([found.value, found.beta])

    def expected(c):
        return jnp.stack([c**-0.5, c * jnp.arctanh(c**-0.5)])

    both = jax.jit(lambda c: jax.jvp(point, (c,), (1.0,)))
    np.testing.assert_allclose(both(3.0), jax.jvp(expected, (3.0,), (1.0,)), atol=1e-9)
    assert np.isnan(both(0.8)).all()


IN_FIELD = js.Model(js.Regular(4), js.PlusMinus(0.0), beta=1.0, epsilon=1, normalize=False)


def replica_point(name, **changes):
    return js.critical_point(IN_FIELD.replace(**changes), name, transition="replica_symmetry")


def test_replica_symmetry_breaks_in_a_field():
    for theta, temperature in [(0.1, 1.3056), (0.2, 1.1805), (0.3, 1.0769)]:
        point = replica_point("beta", theta=theta)
        assert point.status == "found" and abs(1 / point.value - temperature) < 1e-4
    assert replica_point("beta", theta=6.0).status == "no_transition"


@pytest.mark.slow
def test_the_line_of_replica_symmetry_in_other_directions():
    np.testing.assert_allclose(replica_point("beta").value, np.arctanh(3**-0.5), rtol=1e-9)
    assert replica_point("beta", eta=0.9).status == "no_transition"
    assert abs(replica_point("theta", beta=1 / 1.1805).value - 0.2) < 1e-4
    # Inside the ferromagnet, against population dynamics.
    beta, rng = float(replica_point("beta", eta=0.65).value), np.random.default_rng(0)

    def couplings(count):
        return np.where(rng.random(count) < 0.825, 1.0, -1.0)

    rows = population_dynamics(rng, np.eye(5)[4], couplings, beta, 0.0, 20_000, 50, 100)
    assert rows[:, 0].mean() > 0.3 and abs(np.log(rows[:, 2]).mean()) < 0.01


@pytest.mark.slow
def test_derivatives_of_the_line_of_replica_symmetry():
    def beta(x):
        return replica_point("beta", theta=x[0], eta=x[1], m0=1.0).value

    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.jit(jax.grad(beta))
        found = [gradient(np.array(x)) for x in ([0.2, 0], [0, 0.65], [0, 0.3], [0, 1.0])]
    for x, slopes in zip(np.array([[0.2, 0], [0, 0.65]]), found, strict=False):
        expected = [finite_difference(lambda t, x=x, e=e: beta(x + t * e), 0) for e in np.eye(2)]
        np.testing.assert_allclose(slopes, expected, rtol=1e-4)
    np.testing.assert_allclose(
        found[2], [np.nan, 0], atol=1e-12, equal_nan=True, err_msg="a cusp at theta = 0"
    )
    assert np.isnan(found[3]).all()


@pytest.mark.slow
def test_the_phase_diagram_draws_the_lines_that_there_are():
    eta = np.array([0.0, 0.3, 0.65, 0.7, 0.9])
    ax = js.plot.phase_diagram(IN_FIELD, "eta", eta)
    drawn = [line.get_ydata() for line in ax.lines if line.get_linestyle() == "-"][-1]
    inside = [1 / replica_point("beta", eta=x).value for x in eta[2:4]]
    np.testing.assert_allclose(drawn, [*[1 / np.arctanh(3**-0.5)] * 2, *inside, 0])

    voters = js.Model(js.Regular(3), js.PlusMinus(1.0), rule=js.MajorityVote(0.1))
    ax = js.plot.phase_diagram(voters, "eta", [0.8, 1.0])
    # F'(0) = (3 / 2) eta (1 - 2 noise).
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [1 / 12, 1 / 6])
    with pytest.raises(ValueError, match="Memory"):
        js.plot.phase_diagram(REGULAR.replace(epsilon=0.5))
    plt.close("all")


def test_a_boundary_shows_its_errors():
    status, axis = js.critical_point(REGULAR, "eta").status, jnp.array([0.8, 0.9])
    status = type(status)(jnp.zeros(2, int), status.outcomes)
    fields = jnp.array([2.0, 4.0]), axis > 0, status, False, "beta", "ferromagnetic"
    line = js.PhaseBoundary(*fields, stderr=jnp.array([0.5, 1.0]), _names=("eta",), _axes=(axis,))
    bars = js.plot.phase_boundary(line).collections[0].get_segments()
    np.testing.assert_allclose(np.array(bars)[..., 1], [[1 / 2.5, 1 / 1.5], [1 / 5, 1 / 3]])
    plt.close("all")


def test_the_cubic_coefficient():
    expected = 0.9**3 * (np.tanh(3.0) - 3 * np.tanh(1.0)) / 4
    np.testing.assert_allclose(js.cubic_coefficient(REGULAR), expected)


def test_a_branch_ends_at_its_spinodal():
    for m0 in (1.0, -0.5):
        model = REGULAR.replace(m0=m0)
        end = js.spinodal(model)
        before, after = (
            js.stationary(model.replace(theta=end.value * s, m0=np.sign(m0)))
            for s in (1 - 1e-8, 1 + 1e-8)
        )
        assert abs(before.magnetization - end.magnetization) < 1e-4
        assert after.magnetization * np.sign(m0) < -0.5
    assert js.spinodal(REGULAR.replace(eta=0.5)).status == "no_transition"
    assert js.spinodal(REGULAR.replace(beta=np.inf)).status == "unresolved"


@pytest.mark.slow
def test_the_derivative_of_a_spinodal():
    def field(eta):
        return js.spinodal(REGULAR.replace(eta=eta)).value

    np.testing.assert_allclose(jax.grad(field)(0.9), finite_difference(field, 0.9), rtol=1e-7)


def test_bad_arguments():
    for model, name, options, message in [
        (REGULAR.replace(epsilon=0.5), "eta", {}, "Memory"),
        (REGULAR.replace(epsilon=np.array(0.0)), "eta", {}, "Memory"),
        (REGULAR, "epsilon", {}, "Memory"),
        (REGULAR, "c", {}, "whole number"),
        (REGULAR, "theta", {}, "spinodal"),
        (REGULAR, "temperature", {}, "unknown parameter"),
        (REGULAR.replace(degrees=js.Degrees([0.5, 0.5])), "probabilities", {}, "table"),
        (REGULAR.replace(theta=[0.0, 0.0]), "eta", {}, "scalar theta"),
        (REGULAR, "eta", {"transition": "ferro"}, "ferromagnetic"),
        (REGULAR, "eta", {"bracket": (0, 2)}, "bracket"),
        (REGULAR, "eta", {"bracket": (1, 0)}, "low < high"),
        (REGULAR, "eta", {"transition": "spin_glass", "method": js.Memory(1)}, "spin glass"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.critical_point(model, name, **options)
    for along, message in [
        ({}, "at least one"),
        ({"eta": [0.5]}, "searched for"),
        ({"beta": 2.0}, "1-d"),
        ({"beta": [1, -1]}, "beta"),
        ({"epsilon": [0, 1]}, "Memory"),
    ]:
        with pytest.raises(ValueError, match=message):
            js.phase_boundary(REGULAR, "eta", along=along)
