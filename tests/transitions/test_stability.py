"""Every way in which a state is lost at epsilon = 0, and the diagrams of all states."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxsparse as js
from tests.support import finite_difference
from tests.transitions.support import (
    DOUBLING,
    FOLDING,
    MAGNET,
    SPREADING,
    feedback,
    hopfield,
    random_field,
    slope_of_three,
)

slow = pytest.mark.slow


def lost(*family, **options):
    return js.critical_point(*family, transition="stability", **options)


def solved(function, low, high):
    return scipy.optimize.brentq(lambda x: float(function(x)), low, high, xtol=1e-14)


def slope_in_random_field(h, beta):
    """F'(0): each input turns the sum of the other two, which is -2, 0, 0 or 2, by ±1."""
    return 3 / 4 * (np.tanh(beta * (h + np.array([3, 1, -1, -3]))) @ [1, 1, -1, -1]) / 2


def late_means(model, steps=400, size=40_000):
    """Each population's m at the last 40 times of a simulation."""
    method = js.Sampled(jax.random.key(0), size, graphs=2)
    run = js.evolve(model, steps, method=method)
    m = run.population_magnetization if model.populations else run.magnetization[:, None]
    return np.asarray(m[-40:])


def test_a_fold_and_an_absorbing_threshold():
    fold = lost(FOLDING, "p", bracket=(0.5, 0.95))
    assert fold.status == "found" and fold.kind == "fold" and not fold.continuous
    assert "hysteresis" in fold.status
    np.testing.assert_allclose([fold.value, fold.magnetization], [8 / 9, 1 / 2], atol=1e-12)
    # The active state ends where the absorbing one does, whichever is followed.
    for p in (0.8, 0.1):
        point = lost(SPREADING.replace(p=p), "p")
        assert point.kind == "branch" and point.continuous and "hysteresis" not in point.status
        np.testing.assert_allclose([point.value, point.magnetization], [1 / 3, -1], atol=1e-12)
    assert lost(FOLDING.replace(m0=-1.0), "p").status == "no_transition"


@given(st.floats(0.7, 1), st.floats(0.05, 30), st.sampled_from([1, -1]))
def test_a_pitchfork_or_a_period_doubling_from_either_side(eta, beta, sign):
    exact = solved(lambda x: eta * slope_of_three(x / 3) - 1, 0, 30)
    point = lost(MAGNET.replace(eta=sign * eta, beta=beta), "beta")
    if sign < 0 and beta > exact:
        assert point.status == "not_converged" and np.isnan(point.value) and point.kind == "none"
        return
    assert point.kind == ("branch" if sign > 0 else "period_two") and point.continuous
    np.testing.assert_allclose([point.value, point.magnetization], [exact, 0], atol=1e-9)


def test_a_state_that_is_not_lost_says_why():
    for changes, status in [
        ({"m0": 0.0}, "unstable"),
        ({"eta": 0.5}, "no_transition"),
        ({"eta": 2 / 3, "beta": 1.0}, "marginal"),
        ({"theta": 1e-6, "beta": 0.5}, "no_transition"),
    ]:
        point = lost(MAGNET.replace(**changes), "beta")
        assert point.status == status and not point.found and np.isnan(point.value)
    # Against the least field, the pitchfork becomes a fold.
    assert lost(MAGNET.replace(theta=-1e-6), "beta").kind == "fold"
    with pytest.raises(ValueError, match="only for epsilon=0"):
        lost(MAGNET.replace(epsilon=1), "beta")
    with pytest.raises(ValueError, match="do not close"):
        lost(MAGNET.replace(rule=js.Metropolis()), "beta")


@slow
def test_float32(float32):
    for model, exact, kind in [(FOLDING, 8 / 9, "fold"), (SPREADING, 1 / 3, "branch")]:
        point = lost(model, "p")
        assert point.value.dtype == np.float32 and point.kind == kind
        np.testing.assert_allclose(point.value, exact, atol=1e-6)


def _fold(x):
    return lost(lambda p: FOLDING.replace(p=p * x), bracket=(0.99, 0.5)).value


def _threshold(x):
    return lost(lambda p: SPREADING.replace(p=p**x), bracket=(0.9, 0.1)).value


def _doubling(rate):
    return lost(DOUBLING.replace(rate=rate), "p").value


def _doubling_exactly(rate):
    """The slope -2 r / (1 - r) equals 1 - 2 / rate."""
    r = (2 / rate - 1) / (2 / rate + 1)
    return r / (1 - r) ** 2


def _pair(rate):
    return lost(feedback(0.2, rate), "beta").value


def _pair_exactly(rate):
    """The determinant of 1 + rate (F'(0) - 1) is 1."""

    def excess(beta):
        g = slope_of_three(beta)
        return (
            np.linalg.det(np.eye(2) * (1 - rate) + rate * g * np.array([[0.5, -0.5], [1, 0]])) - 1
        )

    return solved(excess, 0.1, 10)


def _random_field(beta):
    return lost(lambda h: random_field(h, beta), bracket=(0, 3)).value


def _random_field_exactly(beta):
    return solved(lambda h: slope_in_random_field(h, beta) - 1, 0, 3)


@slow
@pytest.mark.parametrize(
    ("found", "exact", "x"),
    [
        (_fold, lambda x: 8 / 9 / x, 0.98),
        (_threshold, lambda x: 3 ** (-1 / x), 1.2),
        (_doubling, _doubling_exactly, 0.97),
        (_pair, _pair_exactly, 0.95),
        (_random_field, _random_field_exactly, 1.0),
    ],
)
def test_closed_forms_and_their_derivatives(found, exact, x):
    value, slope = jax.value_and_grad(found)(x)
    np.testing.assert_allclose(value, exact(x), atol=1e-10)
    np.testing.assert_allclose(slope, finite_difference(exact, x), rtol=1e-6)


@slow
def test_a_batch_with_a_failure_and_second_derivatives():
    def field(eta, J):
        return lost(MAGNET.replace(eta=eta, J=J), "theta").value

    def total(J):
        return jnp.nansum(jax.vmap(field, (0, None))(jnp.array([0.9, 0.5, 1.0]), J))

    def one_by_one(J):
        return sum(js.spinodal(MAGNET.replace(eta=eta, J=J)).value for eta in (0.9, 1.0))

    slope, bend = jax.jit(lambda J: jax.jvp(jax.grad(total), (J,), (1.0,)))(1.0)
    np.testing.assert_allclose(slope, finite_difference(one_by_one, 1.0), rtol=1e-7)
    second = (one_by_one(1.001) - 2 * one_by_one(1.0) + one_by_one(0.999)) / 1e-6
    np.testing.assert_allclose(bend, second, rtol=1e-4)


@slow
@pytest.mark.parametrize("differentiate", [jax.jacfwd, lambda f: jax.jit(jax.grad(f))])
def test_a_branch_point_has_no_derivative_in_what_destroys_it(differentiate):
    def critical(values):
        return lost(MAGNET.replace(**values), "beta").value

    slopes = differentiate(critical)({"theta": 0.0, "J": 1.0})
    assert np.isnan(slopes["theta"])
    np.testing.assert_allclose(slopes["J"], -critical({}), rtol=1e-8)


@slow
def test_a_branch_point_has_a_derivative_in_fields_that_keep_its_symmetry():
    def exactly(h):
        return solved(lambda beta: slope_in_random_field(h, beta) - 1, 0.01, 1.5)

    slope = jax.grad(lambda h: lost(random_field(h, 0.1), "beta").value)(0.5)
    np.testing.assert_allclose(slope, finite_difference(exactly, 0.5), rtol=1e-6)


@slow
def test_a_boundary_in_gaussian_bonds():
    model = MAGNET.replace(bonds=js.Gaussian(1.0, 0.4))
    line = js.phase_boundary(model, "theta", along={"beta": [1.0, 4.0]}, transition="stability")
    assert line.kind.name.tolist() == ["none", "fold"]
    there = model.replace(beta=4.0, theta=line.value[1])
    m = line.magnetization[1]
    image, slope = jax.jvp(lambda m: js.magnetization_map(m, there), (m,), (1.0,))
    np.testing.assert_allclose([image, slope], [m, 1], atol=1e-9)


@slow
def test_simulation_confirms_each_kind_on_both_sides():
    before, after = (late_means(FOLDING.replace(p=8 / 9 + x)) for x in (0.01, -0.01))
    assert before.min() > 0.5 and after.max() == -1
    before, after = (late_means(SPREADING.replace(p=1 / 3 + x)) for x in (0.02, -0.02))
    assert before.min() > -0.95 and after.max() < -0.999
    before, after = (late_means(DOUBLING.replace(p=0.75 + x)) for x in (-0.02, 0.02))
    assert before.std() < 0.005 < 0.1 < after.std()
    beta = _pair_exactly(1.0)
    before, after = (late_means(feedback(beta * x, 1), steps=200) for x in (0.7, 3))
    assert before.std() < 0.01 < 0.05 < after.std()
    h = _random_field_exactly(1.0)
    before, after = (late_means(random_field(h + x, 1.0)).mean() for x in (-0.1, 0.1))
    # The graphs' own imbalance of fields, 1 / sqrt(80,000), is amplified about fivefold.
    assert before > 0.5 and abs(after) < 3 * 5 / 80_000**0.5


@slow
def test_the_paramagnet_of_populations():
    def exactly(J):
        """With I -> E bonds of the size J, and a bias of 1 / 2, by `magnetization_map`."""

        def excess(beta):
            model = feedback(beta, 1, 0.5).replace({"I->E.J": J})
            return np.linalg.eigvals(jacobian(jnp.zeros(2), model)).real.max() - 1

        return solved(excess, 0.1, 5)

    jacobian = jax.jit(jax.jacfwd(js.magnetization_map))

    def found(J):
        return js.critical_point(feedback(1.0, 1, 0.5).replace({"I->E.J": J}), "beta").value

    value, slope = jax.value_and_grad(found)(1.3)
    np.testing.assert_allclose(value, exactly(1.3), rtol=1e-10)
    np.testing.assert_allclose(slope, finite_difference(exactly, 1.3), rtol=1e-6)
    # The eigenvalue peaks at J = 1.29, and also passes 1 on the other side of that.
    line = js.phase_boundary(
        feedback(value, 1, 0.5), "I->E.J", along={"E.theta": [0.0, 0.1]}, bracket=(1.29, 1.4)
    )
    assert line.status.name.tolist() == ["found", "field"] and line.continuous[0]
    np.testing.assert_allclose(line.value[0], 1.3, rtol=1e-8)


@slow
def test_two_patterns_order_at_once():
    def beta(J):
        def scaled(x):
            return hopfield(J * x, inputs=3)

        return lost(scaled, bracket=(0.1, 1.0)).value

    exact = solved(lambda x: slope_of_three(x) - 1, 0, 5)
    np.testing.assert_allclose(jax.value_and_grad(beta)(1.0), [exact, -exact], rtol=1e-8)


def test_a_discontinuous_onset_out_of_the_paramagnet():
    class Bold(js.Rule):
        """It follows a large majority, and a narrow one only as far as `gain` says."""

        gain: float
        uses_own_spin, symmetric = False, True
        domains = {"gain": (-1, 1)}

        def up(self, spin, field, degree, beta):
            return (1 + jnp.sign(field) * jnp.where(abs(field) > 4, 1, self.gain)) / 2

    gentle = js.critical_point(MAGNET, "eta")
    assert gentle.continuous and gentle.kind == "branch" and "hysteresis" not in gentle.status
    model = js.Model(js.Regular(7), js.PlusMinus(1.0), rule=Bold(0.0), normalize=False)
    abrupt = js.critical_point(model, "gain")
    assert abrupt.status == "found" and not abrupt.continuous and "hysteresis" in abrupt.status
    assert js.evolve(model.replace(gain=abrupt.value - 0.02, m0=1.0), 200).magnetization[-1] > 0.9


def on_the_map(diagram, model_at):
    """Whether every point of every branch is stationary, with the stability that it claims."""
    for branch in diagram.branches:
        states = branch.population_magnetization
        states = branch.magnetization[:, None] if states is None else states

        def one(x, m):
            def step(m):
                image = js.magnetization_map(m if m.size > 1 else m[0], model_at(x))
                return image.reshape(m.shape)

            return step(m), jax.jacfwd(step)(m)

        for x, m in zip(branch.value[1:-1:16], states[1:-1:16], strict=True):
            image, jacobian = one(x, m)
            np.testing.assert_allclose(image, m, atol=1e-9)
            assert (abs(np.linalg.eigvals(jacobian)).max() < 1) == branch.stable
    return True


def test_diagrams_of_one_population():
    diagram = js.branches(FOLDING, "p")
    assert diagram.status == "complete" and [x.kind.name for x in diagram.points] == ["fold"]
    np.testing.assert_allclose(diagram.points[0].value, 8 / 9, atol=1e-12)
    assert sorted(branch.stable for branch in diagram.branches) == [False, True, True]
    for branch in diagram.branches:
        p, r = np.asarray(branch.value), (1 + np.asarray(branch.magnetization)) / 2
        np.testing.assert_allclose(p * (3 * r**2 - 2 * r**3), r, atol=1e-10)
        assert np.all((6 * p * r * (1 - r) < 1)[1:-1] == branch.stable)

    diagram = js.branches(SPREADING, "p")
    assert [x.kind.name for x in diagram.points] == ["branch"] and len(diagram.branches) == 3
    ax = js.plot.branches(diagram)
    assert [line.get_linestyle() for line in ax.lines] == ["-", "-", "--", "None"]
    assert [x.get_text() for x in ax.get_legend().texts] == ["stable", "unstable", "branch point"]
    plt.close("all")


@slow
def test_the_diagram_of_a_discontinuous_random_field_transition():
    def model_at(h):
        return random_field(h, 3.0, inputs=5)

    diagram = js.branches(model_at, bracket=(0, 4))
    assert diagram.status == "complete" and on_the_map(diagram, model_at)
    assert [x.kind.name for x in diagram.points] == ["branch", "fold", "fold"]
    assert not diagram.points[0].continuous and len(diagram.branches) == 6
    np.testing.assert_allclose(diagram.points[1].magnetization, -diagram.points[2].magnetization)
    ax = js.plot.branches(diagram, population="up")
    assert ax.get_xlabel() == "h" and "up" in ax.get_ylabel()
    plt.close("all")


@slow
def test_a_diagram_says_if_it_may_have_missed_a_branch():
    with pytest.warns(UserWarning, match="may be missing"):
        diagram = js.branches(MAGNET.replace(beta=np.inf), "theta", bracket=(-2, 2))
    assert diagram.status != "complete" and "missing" in js.plot.branches(diagram).get_title(
        "right"
    )
    plt.close("all")


def test_bad_diagrams():
    with pytest.raises(ValueError, match="finite bracket"):
        js.branches(MAGNET, "beta")
    with pytest.raises(ValueError, match="epsilon=0"):
        js.branches(MAGNET.replace(epsilon=1), "eta")
    with pytest.raises(TypeError, match="no jit"):
        jax.jit(lambda beta: js.branches(MAGNET.replace(beta=beta), "eta"))(1.0)
