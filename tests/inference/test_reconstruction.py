"""`reconstruct` against SciPy's optimiser, and against networks that NumPy simulated."""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse
import scipy.stats

import jaxsparse as js
from benchmarks.reconstruction_cases import Case, network, recording, run, score
from jaxsparse.inference.reconstruction import result
from tests.cli.test_output import full_disk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# One shape for all the quick tests, and one for the slow ones, so that they share programs.
SMALL = Case(12, 3000, 1.5, "signs")
LARGE = Case(100, 4000, 3, "normal")
NAMES = ["007", "1e5", "NA", "=1+1", "-x", "#a", "a,b", 'say "x"', "é", "MARCH1", "@b", "true"]


@functools.cache
def small():
    J, spins = recording(SMALL, 1)
    return J, spins, js.reconstruct(js.Raster(spins, NAMES))


def best_fit(inputs, outcomes, priors):
    """Weights, errors and minus the log posterior of one node, with a constant first."""
    design, penalties = np.c_[np.ones(len(inputs)), inputs], np.array([5.0, *priors]) ** -2

    def loss(w):
        h = design @ w
        value = np.logaddexp(0, -2 * outcomes * h).sum() + penalties @ w**2 / 2
        return value, design.T @ (np.tanh(h) - outcomes) + penalties * w

    best = scipy.optimize.minimize(loss, 0 * penalties, jac=True, method="BFGS")
    information = design.T / np.cosh(design @ best.x) ** 2 @ design + np.diag(penalties)
    return best.x, np.sqrt(np.diag(np.linalg.inv(information))), best.fun


def links_into(found, node):
    links = np.flatnonzero(np.asarray(found.graph.targets) == node)
    return links, np.asarray(found.graph.sources)[links].tolist()


def assert_exact_tests(found, spins, nodes, allowance=0.0):
    """Every link passes the likelihood-ratio test, and no absent one passes by the `allowance`."""
    centred = spins - spins.mean(0)
    for node in nodes:
        sources = set(links_into(found, node)[1])

        def loss(chosen, node=node):
            columns = [node, *sorted(chosen)]
            priors = [1.0] + [found.prior] * len(chosen)
            return best_fit(centred[:-1, columns], spins[1:, node], priors)[2]

        present = loss(sources)
        for other in set(range(spins.shape[1])) - {node}:
            ratio = 2 * abs(loss(sources ^ {other}) - present)
            if other in sources:
                assert ratio > found.threshold - 0.1
            else:
                assert ratio < found.threshold * (1.01 + allowance)


def test_the_links_are_those_that_pass_the_test_of_benjamini_and_hochberg():
    J, spins, found = small()
    assert score(found, J)[1] == 1 and found.graph.num_links <= J.nnz + 3
    assert (found.status.name, found.history, found.prior) == ("controlled", 0, 1)
    level = 0.05 * found.graph.num_links / (12 * 11)
    assert found.threshold == pytest.approx(scipy.stats.chi2.isf(level, 1))
    assert_exact_tests(found, spins, range(0, 12, 3))
    assert found.delays.tolist() == [1] * found.graph.num_links and found.false_share is None


def history_terms(series, lengths, terms):
    columns = []
    for trial in np.split(series > 0, np.cumsum(lengths)[:-1]):
        for t in range(len(trial)):
            windows = [
                trial[max(t + 1 - 2 * w, 0) : max(t + 1 - w, 0)] for w in 2 ** np.arange(terms)
            ]
            columns.append([round(22 * np.sqrt(window.sum())) / 11 for window in windows])
    return np.array(columns)


def test_estimates_and_likelihood_with_trials_gaps_history_and_a_covariate(monkeypatch):
    random = np.random.default_rng(2)
    J, _ = network(SMALL, random)
    drive = 5 + 3 * random.normal(size=SMALL.steps)
    spins = run(J + 0.4 * scipy.sparse.eye(12), 0.1 * drive[:, None] - 0.8, SMALL.steps, random)
    spins = np.where(random.random(spins.shape) < 0.05, np.nan, spins)
    lengths = [1000, 7, 1993]
    raster = js.Raster(np.split(spins, [1000, 1007]))
    found = js.reconstruct(raster, history=3, covariates=np.split(drive, [1000, 1007]), prior=0.5)
    assert found.history == 4 and ".model leaves out" in str(found)

    means, within = np.nanmean(spins, 0), raster.age[1:] > 0
    log_probabilities = []
    for node in range(12):
        links, sources = links_into(found, node)
        past = history_terms(spins[:, node], lengths, 2)
        standard = (drive - drive.mean()) / drive.std()
        inputs = np.c_[standard, (spins - means)[:, [node, *sources]], past - past.mean(0)][:-1]
        seen = within & ~np.isnan(spins[1:, node])
        complete = seen & ~np.isnan(inputs).any(1)
        priors = [1, 1, *[0.5] * len(sources), *[found.history_prior] * 2]
        weights, errors, _ = best_fit(inputs[complete], spins[1:, node][complete], priors)
        mine = np.r_[
            found.mean_fields[node],
            found.covariate_couplings[node] * drive.std(),
            found.graph.self_couplings[node],
            np.asarray(found.graph.couplings)[links],
            found.history_couplings[node],
        ]
        np.testing.assert_allclose(mine, weights, atol=5e-4)
        my_errors = np.r_[
            found.mean_field_stderr[node],
            found.covariate_stderr[node] * drive.std(),
            found.self_stderr[node],
            np.asarray(found.stderr)[links],
        ]
        np.testing.assert_allclose(my_errors, errors[:-2], rtol=0.01)
        fields = mine[0] + np.nan_to_num(inputs) @ mine[1:]
        log_probabilities.extend(np.log((1 + spins[1:, node] * np.tanh(fields)) / 2)[seen])

    monkeypatch.setattr(result, "_BLOCK", 12 * 700)
    assert found.log_likelihood(raster, drive) == pytest.approx(
        np.mean(log_probabilities), abs=1e-6
    )
    with pytest.raises(ValueError, match="1 covariate"):
        found.log_likelihood(raster)


def test_the_model_is_the_fit_and_nodes_are_matched_by_name():
    _, spins, found = small()
    model, graph = found.model, found.graph
    assert (model.beta, model.normalize, model.theta.shape) == (1, False, (1, 12))
    J = np.diag(np.asarray(graph.self_couplings))
    J[np.asarray(graph.targets), np.asarray(graph.sources)] = graph.couplings
    fields = spins[:-1] @ J.T + np.asarray(model.theta)
    expected = np.log((1 + spins[1:] * np.tanh(fields)) / 2).mean()
    table = pd.DataFrame(spins, columns=NAMES)
    for other in (spins, table[NAMES[::-1]]):
        assert found.log_likelihood(other) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"lacks 1 of the 12 fitted nodes: \('007',\)"):
        found.log_likelihood(table[NAMES[1:]])
    with pytest.raises(ValueError, match="were not fitted"):
        found.log_likelihood(table.assign(more=spins[:, 0]))


def test_names_stay_text_in_tables_and_files(tmp_path):
    found, path = small()[2], tmp_path / "links.csv"
    frame = found.to_pandas(self_links=True)
    assert frame["source"][-12:].tolist() == NAMES and len(frame) == found.graph.num_links + 12
    found.to_csv(path, self_links=True)
    cells = pd.read_csv(path, dtype=str, keep_default_na=False)[["source", "target"]]
    assert not any(cell.startswith(("=", "+", "-", "@")) for cell in cells.values.ravel())

    with pytest.warns(UserWarning, match="NA.* were read as names"):
        graph = js.read_graph(path, self_links="keep")
    order = [graph.labels.index(name) for name in NAMES]
    np.testing.assert_array_equal(
        np.asarray(graph.self_couplings)[order], found.graph.self_couplings
    )
    matrix = graph.to_scipy().toarray()[np.ix_(order, order)]
    np.testing.assert_array_equal(matrix, found.graph.to_scipy().toarray())

    js.save(path, found)
    assert str(js.load(path)) == str(found)
    assert js.load(path).log_likelihood(small()[1]) == found.log_likelihood(small()[1])


def test_a_full_disk_leaves_the_old_table(tmp_path):
    found, path = small()[2], tmp_path / "links.csv"
    found.to_csv(path)
    before = path.read_bytes()
    with pytest.raises(OSError, match="links.csv"), full_disk(len(before) // 2):
        found.to_csv(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_silent_unseen_and_copied_nodes(float32):
    spins = small()[1].astype(float)
    spins[:, 0], spins[:, 1], spins[:, 2] = -1, np.nan, -spins[:, 3]
    with (
        pytest.warns(UserWarning, match="never change"),
        pytest.warns(UserWarning, match="move together"),
        pytest.warns(UserWarning, match=r"copy or mirror.*\(2, 3\)"),
    ):
        found = js.reconstruct(spins)
    assert not {0, 1} & {*found.graph.sources.tolist(), *found.graph.targets.tolist()}
    assert np.isinf(found.self_stderr).tolist() == [True] * 2 + [False] * 10
    assert (1 + np.tanh(found.mean_fields[0])) / 2 == pytest.approx(0.5 / 3000, rel=1e-3)
    # The others are unbiased and have no memory, so the unseen node is taken to be like that.
    assert abs(found.fields[1]) < 0.05 and found.stderr.dtype == np.float32


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fdr": 0}, "strictly between"),
        ({"fdr": 5}, "fdr must be in"),
        ({"history": 65}, "from 0 to 64"),
        ({"history": "long"}, "'auto'"),
        ({"prior": 0}, "prior must be in"),
        ({"covariates": np.ones((2, 3000))}, "a row for each of 3000 times"),
        ({"covariates": np.full(3000, np.nan)}, "must be finite"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        js.reconstruct(small()[1], **options)


def test_the_figures_show_the_couplings_and_the_statistics():
    _, spins, found = small()
    squares = js.plot.couplings(found).collections[0]
    ends = np.c_[found.graph.sources, found.graph.targets]
    np.testing.assert_array_equal(squares.get_offsets()[12:], ends)
    np.testing.assert_array_equal(squares.get_array()[12:], found.graph.couplings)

    left, right = js.plot.recording(found, spins, spins[:1000])
    means = np.c_[spins.mean(0), spins[:1000].mean(0)]
    np.testing.assert_allclose(left.collections[0].get_offsets(), means)
    expected = [np.cov(spins[:-1, j], spins[1:, i], bias=True)[0, 1] for j, i in ends]
    np.testing.assert_allclose(np.sort(right.collections[2].get_offsets()[:, 0]), np.sort(expected))
    plt.close("all")


@pytest.mark.slow
def test_a_simulation_of_the_fit_reproduces_the_data():
    random = np.random.default_rng(3)
    J = network(SMALL, random)[0] + 0.4 * scipy.sparse.eye(12)
    spins = run(J, random.normal(0, 0.3, 12), SMALL.steps, random)
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        found = js.reconstruct(spins)
    for panel in js.plot.recording(found, spins):
        data, model = np.vstack([dots.get_offsets() for dots in panel.collections]).T
        # The sampling error of either statistic is about 0.03.
        assert abs(data - model).max() < 0.1 and data.std() > 0.15
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("case", [LARGE, LARGE._replace(couplings="synapses", rest=-1.6)])
def test_false_links_and_intervals_are_calibrated(case):
    scores, links, shifted = [], 0, 0
    for seed in range(4):
        J, spins = recording(case, seed)
        found = js.reconstruct(spins)
        scores.append(score(found, J))
        links, shifted = links + found.graph.num_links, shifted + found.shifted_links
        assert found.history == 0
    false, recall, coverage = np.mean(scores, 0)
    tolerance = 3.5 * np.sqrt(0.05 * 0.95 / links)
    assert 0.02 < false < 0.05 + tolerance and 0.02 < shifted / links < 0.05 + tolerance
    assert abs(coverage - 0.95) < tolerance and recall > 0.6
    assert_exact_tests(found, spins, [0, 1], allowance=0.05)


@pytest.mark.slow
def test_uncoupled_nodes_rarely_give_a_link():
    case = LARGE._replace(degree=0, rest=-2.3)
    found = [js.reconstruct(recording(case, seed)[1]) for seed in range(20)]
    # At 5%, more than four of twenty have a chance of 0.3%.
    assert sum(each.graph.num_links > 0 for each in found) <= 4


@pytest.mark.slow
def test_a_common_drive_is_flagged_and_covariates_remove_it():
    random = np.random.default_rng(4)
    J, _ = network(LARGE, random)
    wave = 0.3 * np.sin(np.arange(LARGE.steps) / 8)
    noise = 0.3 * scipy.signal.lfilter([0.6], [1, -0.8], random.normal(size=LARGE.steps))
    signs = random.choice([-1, 1], LARGE.size)
    for drive in (wave, noise):
        spins = run(J, np.outer(drive, signs), LARGE.steps, random)
        with pytest.warns(UserWarning, match="cannot be trusted"):
            found = js.reconstruct(spins)
        assert found.status.name in ("shifted_links", "common_input") and score(found, J)[0] > 0.3
        assert found.false_share > 0.5
        found = js.reconstruct(spins, covariates=drive)
        assert found.status == "controlled" and score(found, J)[0] < 0.1
        errors = (found.covariate_couplings[:, 0] - signs) / found.covariate_stderr[:, 0]
        assert 0.75 < np.std(errors) < 1.25


@pytest.mark.slow
def test_a_harmless_common_input_is_told_from_a_harmful_one():
    random = np.random.default_rng(7)
    J, _ = network(LARGE, random)
    spins = run(J, 0.3 * random.normal(size=(LARGE.steps, 1)), LARGE.steps, random)
    with pytest.warns(UserWarning, match="move together"):
        found = js.reconstruct(spins)
    assert score(found, J)[0] < 0.1 and found.false_share < 0.15


@pytest.mark.slow
def test_history_is_chosen_for_bursts_and_removes_their_false_links():
    random = np.random.default_rng(5)
    bursting = np.cumsum(random.random((LARGE.steps, LARGE.size)) < 0.02, 0) % 3 == 0
    spins = random.random(bursting.shape) < np.where(bursting, 0.3, 0.005)
    with pytest.warns(UserWarning, match="cannot be trusted"):
        plain = js.reconstruct(spins, history=0, prior=1)
    assert plain.status == "shifted_links" and plain.graph.num_links > 30
    found = js.reconstruct(spins)
    assert found.history >= 16 and found.graph.num_links <= 3


@pytest.mark.slow
def test_a_hub_keeps_all_its_sources_and_two_way_links_need_no_history():
    random = np.random.default_rng(6)
    J = np.triu(network(LARGE._replace(couplings="signs"), random)[0].toarray()) * 0.6
    J += J.T
    J[0, 1:41] = 0.25
    J = scipy.sparse.csr_array(J)
    found = js.reconstruct(run(J, 0, LARGE.steps, random))
    assert set(range(1, 41)) <= set(links_into(found, 0)[1])
    assert found.history == 0 and score(found, J)[1] == 1
