"""Links with delays, against networks whose links are known and sums written out in full."""

import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import scipy.special

import jaxsparse as js
from benchmarks import spiking
from jaxsparse.inference.reconstruction import correlograms, patterns, peaks, result
from jaxsparse.inference.reconstruction.design import Design
from jaxsparse.inference.reconstruction.regression import Regression, Settings
from jaxsparse.inference.reconstruction.windows import starting_at

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CASES = Path(__file__).parent / "cases"
# (source, target): (coupling, delay, duration). A chain, a two-way pair, and a common source.
LINKS = {
    (0, 1): (0.6, 2, 1),
    (1, 2): (-0.6, 3, 1),
    (3, 4): (0.4, 1, 1),
    (4, 3): (0.4, 1, 1),
    (5, 6): (0.5, 1, 1),
    (5, 7): (0.25, 4, 4),
}


def run(links, fields, seed, self_coupling=0.0):
    """Spins with a row per time, for `fields` of that shape."""
    random, (steps, size) = np.random.default_rng(seed), fields.shape
    J = np.zeros((12, size, size))  # By lag, from 1.
    J[0] += self_coupling * np.eye(size)
    for (source, target), (coupling, delay, duration) in links.items():
        J[delay - 1 : delay - 1 + duration, target, source] = coupling
    spins = -np.ones((12 + steps, size))
    for t in range(steps):
        mean = np.tanh(fields[t] + np.einsum("lij,lj->i", J, spins[t : t + 12][::-1]))
        spins[t + 12] = np.where(random.uniform(-1, 1, size) < mean, 1, -1)
    return spins[12:]


@functools.cache
def delayed():
    spins = run(LINKS, np.zeros((3000, 12)), 0, self_coupling=0.3)
    return spins, js.reconstruct(spins, delays=6)


def links_of(found):
    table = found.to_pandas().set_index(["source", "target"])
    return dict(table.iterrows())


def test_each_link_gets_its_delay_and_no_echo_becomes_a_link():
    found = delayed()[1]
    links = links_of(found)
    assert links.keys() == LINKS.keys() and found.status == "controlled"
    for ends, (coupling, delay, duration) in LINKS.items():
        assert (links[ends].delay, links[ends].duration) == (delay, duration)
        assert abs(links[ends].coupling - coupling) < 3.5 * links[ends].stderr
    assert found.false_share is None and "1 to 4 steps" in str(found)


def test_estimates_and_likelihood_with_trials_gaps_and_a_covariate(monkeypatch):
    random = np.random.default_rng(1)
    drive = random.normal(size=3000)
    spins = run(LINKS, 0.2 * np.outer(np.roll(drive, 1), np.ones(12)) - 0.2, 1)
    spins[random.random(spins.shape) < 0.02] = np.nan
    raster = js.Raster(np.split(spins, [1000, 1005]))
    found = js.reconstruct(raster, 0.01, 0, drive, delays=6, prior=0.5)
    links, age, centred = links_of(found), raster.age, spins - np.nanmean(spins, 0)
    assert links.keys() == LINKS.keys()

    def earlier(node, lags):
        """The sum of a node's centred spins at these lags before each time."""
        return sum(np.where(age >= lag, np.roll(centred[:, node], lag), np.nan) for lag in lags)

    log_probabilities = []
    for node in range(12):
        own = {ends[0]: row for ends, row in links.items() if ends[1] == node}
        columns = [np.ones(3000), np.roll(drive - drive.mean(), 1), earlier(node, [1])]
        for source, row in own.items():
            columns.append(earlier(source, range(int(row.delay), int(row.delay + row.duration))))
        inputs, outcomes = np.transpose(columns), np.where(age > 0, spins[:, node], np.nan)
        complete = ~np.isnan(inputs.sum(1) + outcomes)
        priors = np.array([5, 1 / drive.std(), 1, *[0.5] * len(own)])

        def loss(w, x=inputs[complete], y=outcomes[complete], priors=priors):
            return np.logaddexp(0, -2 * y * (x @ w)).sum() + np.sum((w / priors) ** 2) / 2

        mine = [
            found.mean_fields[node],
            found.covariate_couplings[node, 0],
            found.graph.self_couplings[node],
            *(row.coupling for row in own.values()),
        ]
        np.testing.assert_allclose(mine, scipy.optimize.minimize(loss, 0 * priors).x, atol=5e-4)
        each = scipy.special.log_expit(2 * outcomes * (np.nan_to_num(inputs) @ np.array(mine)))
        log_probabilities.extend(each[~np.isnan(outcomes)])

    monkeypatch.setattr(result, "_BLOCK", 12 * 700)
    assert found.log_likelihood(raster, drive) == pytest.approx(np.mean(log_probabilities))


def test_delays_reach_tables_and_files_but_not_the_model(tmp_path):
    spins, found = delayed()
    found.to_csv(tmp_path / "links.csv", self_links=True)
    table = pd.read_csv(tmp_path / "links.csv")
    assert table["delay"].tolist() == [*found.delays.tolist(), *[1] * 12]
    graph = js.read_graph(tmp_path / "links.csv", self_links="keep")
    np.testing.assert_array_equal(graph.to_scipy().toarray(), found.graph.to_scipy().toarray())
    js.save(tmp_path / "all.npz", found)
    assert js.load(tmp_path / "all.npz").log_likelihood(spins) == found.log_likelihood(spins)
    with pytest.warns(UserWarning, match="a model has no delays"):
        assert found.model.beta == 1


@pytest.mark.parametrize("delays", [None, 2])
def test_the_status_names_lags_that_were_not_allowed(delays):
    spins = run({(0, 1): (0.5, 1, 1), (2, 3): (0.5, 11, 1)}, np.zeros((3000, 12)), 2)
    with pytest.warns(UserWarning, match="of up to 11 steps; pass delays=12"):
        found = js.reconstruct(spins, 0.001, delays=delays)
    assert found.status == "longer_lags" and found.delays.tolist() == [1]


def test_a_synapse_of_6_ms_is_found_in_bins_of_2():
    table = pd.read_csv(CASES / "delay_6ms.csv")
    with pytest.warns(UserWarning, match="lost to binning"):
        raster = js.Raster.from_spikes(table["time"], table["unit"], 0.002)
    found = js.reconstruct(raster, delays=10)
    assert list(links_of(found)) == [("a", "b")] and found.delays.tolist() == [3]


def test_a_slow_shared_drive_makes_no_links():
    random = np.random.default_rng(3)
    drive = scipy.signal.lfilter([0.1], [1, -0.97], random.normal(size=8000))
    spins = run({(0, 1): (0.5, 3, 1)}, np.outer(drive, np.ones(12)) - 1, 3)
    assert list(links_of(js.reconstruct(spins, delays=6))) == [(0, 1)]


@pytest.mark.parametrize("delays", [0, 2.5, "auto", 2999])
def test_bad_delays_are_refused(delays):
    with pytest.raises((ValueError, TypeError), match="delays"):
        js.reconstruct(delayed()[0], delays=delays)


def test_trials_must_outlast_the_delays():
    with pytest.raises(ValueError, match="a trial of at least 8, but the longest has 6"):
        js.reconstruct(delayed()[0].reshape(-1, 6, 12), delays=6)


def unlinked_fits(spins, age):
    design = Design(
        spins.T.astype(np.int8), age, np.zeros((0, len(age))), 0, np.random.default_rng(0)
    )
    regression = Regression(design, Settings())
    nodes = np.arange(design.size)
    return regression, regression.unlinked(nodes), correlograms.Sources(design, nodes)


@pytest.mark.parametrize("rate", [0.03, 0.3, 0.97])
def test_correlograms_count_coincidences_within_trials(rate, monkeypatch):
    monkeypatch.setattr(correlograms, "_CACHED_ENTRIES", 1)
    random = np.random.default_rng(4)
    spins = np.where(random.random((9000, 3)) < rate, 1, -1) * (random.random((9000, 3)) < 0.9)
    counts = correlograms.of_fits(*unlinked_fits(spins, np.arange(9000) % 30), range(-3, 5))
    events = (spins == (1 if rate < 0.5 else -1)).reshape(-1, 30, 3).astype(int)
    for index, lag in enumerate(counts.lags):
        times = np.array([t for t in range(1, 30) if 0 <= t - lag < 30])
        direct = np.einsum("nti,ntj->ij", events[:, times], events[:, times - lag])
        np.testing.assert_array_equal(counts.observed[..., index], direct)


@pytest.mark.parametrize(("on", "off"), [(0.5, 0.5), (0.02, 0.98), (0.01, 0.1), (0.2, 0.05)])
def test_independent_nodes_pass_the_test_no_more_often_than_it_claims(on, off):
    random = np.random.default_rng(5)
    spins = np.zeros((600, 60), bool)
    for t, draws in enumerate(random.random(spins.shape)):
        spins[t] = np.where(spins[t - 1], draws > off, draws < on)
    windows = starting_at(range(1, 9))
    scores = peaks.find(*unlinked_fits(2 * spins - 1, np.arange(600)), windows, 10.0).scores
    for level in (0.01, 0.001):
        threshold = scipy.special.chdtri(1, level / peaks.tests_per_pair(windows))
        allowed = level * 60 * 59
        assert np.count_nonzero(scores > threshold) < allowed + 3 * np.sqrt(allowed)
    assert scores.max() > 5


def test_a_tally_counts_each_pattern_once():
    series = np.repeat(np.random.default_rng(6).integers(3, size=(3, 200)), 3, axis=1)
    times, counts = patterns.tally(list(series))
    found = dict(zip(map(tuple, series.T[times]), counts, strict=True))
    distinct, expected = np.unique(series.T, axis=0, return_counts=True)
    assert len(found) == len(times)
    assert found == dict(zip(map(tuple, distinct), expected, strict=True))


@pytest.mark.slow
def test_neurons_of_which_two_thirds_are_hidden():
    warnings.filterwarnings("ignore", ".*(move together|lost to binning)")
    spikes = spiking.record(spiking.CIRCUITS["hidden"], 7)
    found = js.reconstruct(js.Raster.from_spikes(spikes.times, spikes.units, 0.002), delays=10)
    false, recall = spiking.score(found, spikes.delays)
    assert false < 0.1 and recall > 0.85 and found.false_share < 0.2
    real = {ends: row for ends, row in links_of(found).items() if ends in spikes.delays}
    errors = [0.002 * row.delay - spikes.delays[ends] for ends, row in real.items()]
    assert np.quantile(np.abs(errors), 0.9) < 0.0021

    # Without delays most links are false, and the summary says so.
    found = js.reconstruct(js.Raster.from_spikes(spikes.times, spikes.units, 0.01))
    false, _ = spiking.score(found, spikes.delays)
    assert false > 0.4 and abs(found.false_share - false) < 0.25 and "delays" in found.status
    assert f"roughly {found.false_share:.0%}" in found.summary()
