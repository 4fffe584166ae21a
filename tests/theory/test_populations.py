"""The exact theory for several populations."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxsparse as js
from tests.support import REFERENCE, finite_difference
from tests.theory import typed_equations
from tests.theory.equations import all_paths

slow = pytest.mark.slow
UP, DOWN = js.PlusMinus(1.0), js.PlusMinus(-1.0)


def reference_model(epsilon):
    populations = {}
    for name, entry in REFERENCE["populations"]["populations"].items():
        inputs = {key: (share, js.Discrete(*law)) for key, (share, *law) in entry["inputs"].items()}
        own = {"theta": entry["theta"], "m0": entry["m0"]}
        populations[name] = js.Population(
            entry["share"], js.Degrees(entry["degrees"]), inputs, **own
        )
    return js.Model.from_populations(populations, beta=0.9, epsilon=epsilon, normalize=False)


@pytest.mark.parametrize("epsilon", ["0", "0.7", pytest.param("1", marks=slow)])
def test_reference_values(epsilon):
    expected = np.array(REFERENCE["populations"]["by_epsilon"][epsilon])
    run = js.evolve(reference_model(float(epsilon)), 4)
    assert run.populations == ("E", "I") and run.site_magnetization is None
    assert_allclose(run.population_magnetization, expected, atol=1e-10)
    assert_allclose(run.magnetization, expected @ [0.75, 0.25], atol=1e-10)


@slow
def test_sampled_agrees_with_the_reference():
    run = js.evolve(
        reference_model(0.7), 4, method=js.Sampled(jax.random.key(0), size=20_000, graphs=16)
    )
    errors = run.population_magnetization - np.array(REFERENCE["populations"]["by_epsilon"]["0.7"])
    assert (abs(errors) < 4.5 * run.population_stderr + 1e-4).all()
    assert run.population_stderr.max() < 2e-3


AWKWARD = js.Model.from_populations(
    {
        "A": js.Population(
            0.5,
            js.Degrees([0.1, 0.3, 0.6]),
            {"B": (0.5, js.PlusMinus(0.3, J=-1.0)), "A": (0.3, js.PlusMinus(0.6)), "C": (0.2, UP)},
            theta=0.15,
        ),
        "B": js.Population(
            0.3, js.Regular(2), {"A": (1.0, js.Discrete([2, -1], [0.7, 0.3]))}, m0=-0.5
        ),
        "C": js.Population(0.2, js.Regular(0), {}, theta=-0.4, m0=0.9),
    },
    beta=1.3,
    epsilon=0.8,
    m0=0.3,
)
"""Unsorted atoms, a negative J, a one-way kind, and a population without inputs."""


@pytest.mark.parametrize(
    "changes",
    [
        {},
        pytest.param({"epsilon": 0, "theta": [0.1, 0, -0.2], "B.theta": [0, 0.5, 0]}, marks=slow),
        pytest.param({"rule": js.Metropolis(), "rate": 0.7, "self_coupling": 0.2}, marks=slow),
        pytest.param(
            {"beta": np.inf, "A->B.bonds": js.PlusMinus(-0.2), "A.theta": 0.0}, marks=slow
        ),
    ],
)
def test_paths_agree_with_the_equations_term_by_term(changes):
    model, spins = AWKWARD.replace(changes), all_paths(4)
    expected = typed_equations.path_laws(model, 3)
    assert_allclose(js.evolve(model, 3).population_magnetization, (expected @ spins).T, atol=1e-12)
    if changes:
        mixed = np.array([0.5, 0.3, 0.2]) @ expected
        assert_allclose(js.path_distribution(model, 3).population_P, expected, atol=1e-12)
        assert_allclose(js.correlation(model, 3), spins.T @ (mixed[:, None] * spins), atol=1e-12)


def split(model, share=0.5):
    """The same ensemble as two populations that differ only in their names."""
    inputs = {"left": (share, model.bonds), "right": (1 - share, model.bonds)}
    populations = {name: js.Population(x, model.degrees, inputs) for name, (x, _) in inputs.items()}
    common = ("beta", "epsilon", "theta", "m0", "normalize", "rule", "rate")
    return js.Model.from_populations(populations, **{name: getattr(model, name) for name in common})


PLAIN = js.Model(js.Regular(3), js.PlusMinus(0.4), beta=3.0, epsilon=0.6, m0=0.4, theta=0.05)
EPIDEMIC = {"rule": js.SIS(0.3, 0.2), "eta": 1.0, "normalize": False, "theta": 0.0, "m0": -0.8}


@pytest.mark.parametrize(
    ("changes", "steps"),
    [
        ({}, 8),
        pytest.param({"epsilon": 0, "degrees": js.Poisson(3.0), "rate": 0.5}, 30, marks=slow),
        pytest.param({"epsilon": 0, "bonds": js.Gaussian(1.0, 0.7), "beta": np.inf}, 9, marks=slow),
        pytest.param({"bonds": js.Gaussian(1.0, 0.3), "beta": 1.0}, 2, marks=slow),
        pytest.param(EPIDEMIC | {"degrees": js.Degrees([0.2, 0.3, 0.1, 0.4])}, 3, marks=slow),
    ],
)
def test_a_split_population_changes_nothing(changes, steps):
    plain = PLAIN.replace(changes)
    expected = js.evolve(plain, steps).magnetization
    found = js.evolve(split(plain, 0.3), steps).population_magnetization
    assert_allclose(found, jnp.stack([expected] * 2, axis=1), atol=1e-9)


@slow
@pytest.mark.parametrize("epsilon", [0, 0.6])
def test_a_split_population_has_the_same_response(epsilon):
    plain = PLAIN.replace(epsilon=epsilon)
    assert_allclose(js.response(split(plain), 3), js.response(plain, 3), atol=1e-12)


def test_one_population_is_the_plain_model():
    only = js.Population(1.0, PLAIN.degrees, {"all": (1.0, PLAIN.bonds)}, theta=0.05, m0=0.4)
    run = js.evolve(js.Model.from_populations({"all": only}, beta=3.0, epsilon=0.6), 4)
    assert_allclose(
        run.population_magnetization[:, 0], js.evolve(PLAIN, 4).magnetization, atol=1e-14
    )


def hopfield(c, beta, overlaps):
    """Two stored patterns: a population for each pair of their entries, and Hebb's bonds."""
    entries = {f"{a:+}{b:+}": np.array([a, b]) for a, b in itertools.product([1, -1], repeat=2)}
    populations = {}
    for name, own in entries.items():
        inputs = {key: (0.25, js.PlusMinus(1.0, J=own @ xi)) for key, xi in entries.items()}
        populations[name] = js.Population(0.25, js.Poisson(c), inputs, m0=own @ overlaps)
    return js.Model.from_populations(populations, beta=beta), np.array(list(entries.values()))


@pytest.mark.parametrize("beta", [2.5, pytest.param(np.inf, marks=slow)])
def test_two_patterns_follow_the_overlap_map_of_the_diluted_hopfield_model(beta):
    # Only inputs that match a node in both patterns, or in neither, have a bond. Their number is
    # Poisson of mean c / 2, and each pushes it towards its own entries with the bias m1 ± m2.
    c, overlaps, difference = 5.0, np.array([0.5, 0.2]), np.arange(-60, 61)
    response = np.sign(difference) if np.isinf(beta) else np.tanh(2 * beta * difference / c)

    def f(x):
        return scipy.stats.skellam.pmf(difference, c * (1 + x) / 4, c * (1 - x) / 4) @ response

    model, entries = hopfield(c, beta, overlaps)
    found = js.evolve(model, 6).population_magnetization @ entries / 4
    for t in range(7):
        assert_allclose(found[t], overlaps, atol=1e-9)
        alike, unlike = f(overlaps[0] + overlaps[1]), f(overlaps[0] - overlaps[1])
        overlaps = np.array([alike + unlike, alike - unlike]) / 2


@slow
@pytest.mark.parametrize("epsilon", [0, 0.8])
def test_every_derivative_agrees_with_finite_differences(epsilon):
    model = AWKWARD.replace({"C->A.eta": 0.9}, epsilon=epsilon)
    last = jax.jit(lambda model: js.evolve(model, 3).magnetization[-1])
    gradient = jax.jit(jax.grad(last))(model)
    for name, value in model.parameters.items():
        if isinstance(value, int) or name == "A->B.share":  # A lone share can only be 1.
            continue
        direction = np.cos(1 + np.arange(value.size)).reshape(value.shape)

        def moved(x, name=name, value=value, direction=direction):
            return model.replace({name: value + x * direction})

        tangent = jax.jvp(moved, (0.0,), (1.0,))[1]
        slope = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(tangent)))
        expected = finite_difference(lambda x: last(moved(x)), 0.0)
        assert_allclose(slope, expected, atol=1e-8, err_msg=name)


@slow
@pytest.mark.parametrize(
    ("changes", "name", "side"),
    [
        ({}, "B->A.J", 0),  # It is as strong as A's other bonds, and must not drag them along.
        ({"B->A.bonds": UP, "A->B.bonds": UP}, "A->B.eta", -1),
        ({"B->A.bonds": DOWN, "A->B.bonds": DOWN}, "A->B.eta", 1),
    ],
)
def test_sensitivity_where_laws_coincide(changes, name, side):
    model = AWKWARD.replace(changes)
    found = js.sensitivity(model, 2, name)

    def means(x):
        return typed_equations.path_laws(model.replace({name: x}), 2) @ all_paths(3)

    expected = finite_difference(means, float(model.parameters[name]), side=side).T
    assert_allclose(found.population_value, expected, atol=1e-8)
    assert_allclose(found.value, expected @ [0.5, 0.3, 0.2], atol=1e-8)


def test_stationary_state_is_where_evolution_ends():
    model = reference_model(0)
    state, run = js.stationary(model), js.evolve(model, 200)
    assert state.status == "converged" and state.period == 1 and state.populations == ("E", "I")
    assert_allclose(state.population_magnetization, run.population_magnetization[-1], atol=1e-13)
    assert_allclose(state.magnetization, run.magnetization[-1], atol=1e-13)
    image = js.magnetization_map(state.population_magnetization, model)
    assert_allclose(image, state.population_magnetization, atol=1e-14)


def loop(first, second, beta, m0=0.4):
    """Two populations that feed only each other."""
    populations = {
        "A": js.Population(0.5, js.Regular(3), {"B": (1.0, js.PlusMinus(first))}, m0=m0),
        "B": js.Population(0.5, js.Regular(3), {"A": (1.0, js.PlusMinus(second))}, m0=-m0),
    }
    return js.Model.from_populations(populations, beta=beta)


@slow
def test_stationary_states_of_every_sort():
    plain = js.stationary(js.Model(js.Regular(3), js.PlusMinus(0.9), beta=3.0, m0=0.4))
    m = plain.magnetization
    # The populations trade places at every step, which their mean does not show.
    swapping = js.stationary(loop(0.9, 0.9, 3.0))
    assert swapping.period == 2 and swapping.status == "converged"
    assert_allclose(swapping.population_magnetization, [m, -m], atol=1e-12)
    assert_allclose(swapping.overlap, plain.overlap, atol=1e-12)
    seeded = js.stationary(loop(-0.9, -0.9, 3.0, m0=1e-30))
    assert seeded.period == 1
    assert_allclose(seeded.population_magnetization, [m, -m], atol=1e-12)
    assert js.stationary(loop(0.9, 0.9, 3.0, m0=0.0)).status == "unstable"
    assert (js.stationary(loop(0.9, -0.9, 1.0)).population_magnetization == 0).all()
    circling = js.stationary(loop(0.9, -0.9, 3.0))  # Period 4.
    assert circling.status == "not_converged" and np.isnan(circling.population_magnetization).all()
    # A part in 10^4 above the transition, plain iteration would take 10^5 steps.
    eta = 1.0001 * js.critical_point(js.Model(js.Regular(3), UP, beta=3.0), "eta").value
    weak = js.stationary(js.Model(js.Regular(3), js.PlusMinus(eta), beta=3.0, m0=0.4))
    found = js.stationary(loop(-eta, -eta, 3.0))
    assert found.period == 1
    assert_allclose(found.population_magnetization[0], weak.magnetization, atol=1e-10)


@slow
def test_stationary_derivative():
    def inhibitory(theta):
        return js.stationary(
            reference_model(0).replace({"E.theta": theta})
        ).population_magnetization[1]

    assert_allclose(jax.grad(inhibitory)(0.1), finite_difference(inhibitory, 0.1), atol=1e-8)


def test_what_does_not_hold_for_populations_is_refused():
    model = loop(0.9, 0.9, 3.0)
    calls = [
        lambda: js.stationary(model.replace(epsilon=1)),
        lambda: js.cavity_fields(model.replace(epsilon=1)),
        lambda: js.multicritical_point(model.replace(epsilon=1), "A->B.eta"),
        lambda: js.evolve(model.replace(epsilon=0.5), 3, method=js.Memory(2)),
        lambda: js.overlap_map(0.5, model),
        lambda: js.damage_map(0.5, model),
        lambda: js.cubic_coefficient(model),
        lambda: js.magnetization_map(0.5, model),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="population"):
            call()
    with pytest.raises(ValueError, match="cannot pair a Gaussian bond.*Sampled"):
        js.evolve(model.replace({"A->B.bonds": js.Gaussian(1, 1)}, epsilon=0.5), 2)


def test_a_derivative_across_the_corner_of_two_laws_warns():
    def gradient(eta, names):
        def checked_only(eta):
            model = AWKWARD.replace({"B->A.bonds": UP, "A->B.bonds": UP})
            return js.evolve(model.replace(dict.fromkeys(names, eta)), 0).magnetization[0]

        return jax.grad(checked_only)(eta)

    with pytest.warns(js.AccuracyWarning, match="A->B and B->A are both at an edge"):
        gradient(1.0, ["A->B.eta", "B->A.eta"])
    with warnings.catch_warnings(action="error"):
        gradient(0.9, ["A->B.eta", "B->A.eta"])
        gradient(1.0, ["A->B.eta"])
        gradient(1.0, ["A->B.J", "B->A.J"])
