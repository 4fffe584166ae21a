"""Likelihoods and fits for data that name their populations."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxsparse as js
from tests.inference.support import errors_away, noisy_runs, with_gaps
from tests.support import finite_difference

STEPS = 3
UP, DOWN = js.PlusMinus(1.0), js.PlusMinus(-1.0)
# The model's order, I before E, is not the sorted order that data give their labels.
TRUTH = js.Model.from_populations(
    {
        "I": js.Population(0.3, js.Regular(2), {"E": (1.0, UP)}, theta=-0.2, m0=-0.3),
        "E": js.Population(0.7, js.Regular(2), {"E": (0.6, UP), "I": (0.4, DOWN)}),
    },
    beta=0.8,
    epsilon=0.5,
    m0=0.5,
    normalize=False,
)


def draw(model, rows, seed=0):
    """Independent paths from each population's exact law, with their labels, in random order."""
    law, rng = js.path_distribution(model, STEPS), np.random.default_rng(seed)
    chosen = [rng.choice(P.size, rows, p=P / P.sum()) for P in np.asarray(law.population_P)]
    order = rng.permutation(2 * rows)
    spins = np.asarray(law.paths)[np.concatenate(chosen)]
    return spins[order], np.repeat(list(model.populations), rows)[order]


def direct_sum(laws, paths, spins, labels, windows):
    """The log-likelihood, from the paths that agree with each row in each window."""
    total = 0.0
    for row, label in zip(spins, labels, strict=True):
        for window in map(list, windows):
            agrees = ((paths[:, window] == row[None, window]) | np.isnan(row[None, window])).all(1)
            total += np.log(laws[label][agrees].sum())
    return total


@pytest.mark.parametrize(
    ("kind", "windows"),
    [
        ("paths", [range(4)]),
        pytest.param("sublattices", [(0, 2), (1, 3)], marks=pytest.mark.slow),
        pytest.param("pairs", [(s, t) for t in range(4) for s in range(t)], marks=pytest.mark.slow),
    ],
)
def test_each_row_has_the_law_of_its_population(kind, windows):
    model = TRUTH.replace(epsilon=0) if kind == "pairs" else TRUTH
    law = js.path_distribution(model, STEPS)
    laws = dict(zip(model.populations, np.asarray(law.population_P), strict=True))
    spins, labels = draw(model, 30)
    spins, paths = with_gaps(spins), np.asarray(law.paths)

    def height(**options):
        return js.log_likelihood(model, js.Trajectories(spins, **options), likelihood=kind)

    assert_allclose(height(populations=labels), direct_sum(laws, paths, spins, labels, windows))
    # Without labels a row is of a random node, and one label picks one law.
    mixed = {"any": 0.3 * laws["I"] + 0.7 * laws["E"]}
    assert_allclose(height(), direct_sum(mixed, paths, spins, ["any"] * 60, windows))
    only = ["E"] * 60
    assert_allclose(height(populations=only), direct_sum(laws, paths, spins, only, windows))


def test_labelled_data_have_a_column_for_each_population():
    data = js.Trajectories([[1, 1], [1, -1], [-1, -1]], populations=["I", "E", "I"])
    assert data.population_names == ("E", "I") and data.membership.tolist() == [1, 0, 1]
    assert data.mean.tolist() == [[1, 0], [-1, 0]]
    runs = np.arange(12).reshape(2, 3, 2) / 12
    series = js.Magnetizations(runs, populations=["I", "E"])
    assert series.population_names == ("I", "E") and series.steps == 2
    assert_allclose(series.mean, runs.mean(axis=0))
    assert js.Magnetizations(runs[..., 0], populations="I").mean.shape == (3, 1)


def test_errors_name_their_cause():
    spins, runs = [[1, 1], [1, -1]], np.zeros((2, 3, 2))
    plain = js.Model(js.Regular(2), UP, beta=1.0)
    labelled = js.Trajectories(spins, populations=["E", "I"])
    for call, text in [
        (lambda: js.Trajectories(spins, populations=["E"]), "one label for each of 2 rows"),
        (lambda: js.Trajectories(spins, populations=["E", None]), "must label every row"),
        (lambda: js.Magnetizations(runs, populations=["E"]), r"shape \(runs, times, 1\)"),
        (lambda: js.Magnetizations(runs, populations=["E", "E"]), "each recorded population once"),
        (lambda: js.log_likelihood(plain, labelled), "the model has none"),
        (
            lambda: js.fit(TRUTH, js.Trajectories(spins, populations=["E", "X"]), free="beta"),
            "population 'X', but those of the model are 'I', 'E'",
        ),
        (lambda: js.fit(TRUTH, labelled, free="E->I.share"), "only share of its kind"),
        (
            lambda: js.fit(
                TRUTH, js.Magnetizations(runs[..., 0]), free="beta", method=js.Memory(1)
            ),
            "cannot tell populations apart.*Use the exact solution",
        ),
    ]:
        with pytest.raises(ValueError, match=text):
            call()


def population_runs(model, count, steps=STEPS):
    means = np.asarray(js.evolve(model, steps).population_magnetization).T
    return np.stack(
        [noisy_runs(m, count, seed, 0.003 * 3**seed) for seed, m in enumerate(means)], 2
    )


@pytest.mark.slow
def test_the_likelihood_of_magnetizations_is_the_joint_gaussian():
    runs = population_runs(TRUTH, 40)
    runs[..., 1] += runs[..., 0] - runs[..., 0].mean(axis=0, keepdims=True)  # Correlated noise.
    data = js.Magnetizations(runs[..., ::-1], populations=["E", "I"])
    mean, flat = js.evolve(TRUTH, STEPS).population_magnetization.ravel(), runs.reshape(40, -1)
    expected = scipy.stats.multivariate_normal(mean, np.cov(flat.T)).logpdf(flat).sum()
    assert_allclose(js.log_likelihood(TRUTH, data), expected)

    def height(theta):
        return js.log_likelihood(TRUTH.replace({"I.theta": theta}), data)

    assert_allclose(jax.grad(height)(-0.2), finite_difference(height, -0.2), rtol=1e-6)


@pytest.mark.slow
def test_a_fit_to_labelled_spins_is_calibrated():
    free = ("beta", "I.theta", "E.m0", "I->E.share", "E->E.share", "epsilon")
    truth = TRUTH.replace({"E.m0": 0.5})
    start = TRUTH.replace({"beta": 0.3, "I.theta": 0.3, "I->E.share": 0.8, "epsilon": 0.1})
    scores, p_values = [], []
    for seed in range(25):
        spins, labels = draw(truth, 3000, seed)
        result = js.fit(start, js.Trajectories(spins, populations=labels), free=free, restarts=0)
        assert result.converged
        scores += [(result.estimates[x] - truth.parameters[x]) / result.stderr[x] for x in free]
        p_values.append(float(result.p_value))
    assert abs(np.std(scores) - 1) < 0.25 and scipy.stats.kstest(p_values, "uniform").pvalue > 0.005
    assert_allclose(result.estimates["I->E.share"] + result.estimates["E->E.share"], 1)
    assert_allclose(result.prediction, js.evolve(result.model, 3).population_magnetization[:, ::-1])
    # Swapped labels do not fit.
    swapped = js.Trajectories(spins, populations=np.where(labels == "E", "I", "E"))
    assert js.fit(start, swapped, free=free, restarts=0).status == "poor_fit"

    legend = js.plot.fit(result).get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {"E", "I", "fit"}
    plt.close("all")


@pytest.mark.slow
def test_a_fit_to_simulated_runs_with_a_free_coupling():
    truth = TRUTH.replace({"I->E.J": 2.0})
    key = jax.random.key(0)
    runs = js.simulate(key, truth, 2, size=10_000, graphs=8, replicas=1, record=10_000)
    labels = np.array(runs.populations)[runs.node_populations].ravel()
    data = js.Trajectories(
        runs.spins.reshape(-1, 3), np.repeat(range(8), 10_000), populations=labels
    )
    result = js.fit(TRUTH.replace(beta=0.4), data, free=("I->E.J", "beta"))
    assert result.status == "converged" and errors_away(result, truth) < 4
    assert result.stderr["I->E.J"] < 0.1


@pytest.mark.slow
def test_a_fit_to_few_runs_of_populations_can_be_saved(tmp_path):
    truth = TRUTH.replace(epsilon=0, theta=0.5 * np.sin(np.arange(30)))
    data = js.Magnetizations(population_runs(truth, 8, 30), populations=truth.populations)
    free = ("beta", "I.theta", "I->E.share")
    result = js.fit(
        truth.replace({"beta": 2.0, "I.theta": 0.3, "I->E.share": 0.9}), data, free=free
    )
    assert result.status == "converged" and errors_away(result, truth) < 4
    assert result.prediction.shape == (31, 2)

    labelled = js.Trajectories([[1, 1], [1, -1], [-1, -1]], populations=["I", "E", "I"])
    js.save(tmp_path / "both.npz", {"fit": result, "spins": labelled})
    loaded = js.load(tmp_path / "both.npz")
    assert loaded["fit"].data.population_names == ("I", "E")
    assert_allclose(loaded["spins"].mean, labelled.mean)
