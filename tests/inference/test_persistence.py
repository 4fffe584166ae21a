"""Nodes that rarely change, against Markov chains fitted by counting."""

from pathlib import Path

import numpy as np
import pytest

import jaxsparse as js
from jaxsparse.inference.reconstruction.persistence import posterior_log_odds

pytestmark = pytest.mark.filterwarnings("ignore:.*never change")


def chain(early, late, pooled):
    """The log-likelihood of `late` under a two-state chain per node, or one for all."""

    def counts(x):
        return np.array([[np.sum((x[:-1] == a) & (x[1:] == b), 0) for b in (0, 1)] for a in (0, 1)])

    fitted, seen = counts(early), counts(late)
    fitted = (fitted.sum(-1, keepdims=True) if pooled else fitted) + 0.5
    return np.sum(seen * np.log(fitted / fitted.sum(1, keepdims=True))) / seen.sum()


def test_a_node_that_wakes_late_is_as_persistent_as_the_others():
    table = np.loadtxt(Path(__file__).parent / "cases/late_waker.csv", delimiter=",")
    early, late = table[:400], table[400:]
    found = js.reconstruct(early)
    assert found.log_likelihood(late) > chain(early, late, pooled=False) + 0.02
    silent = np.ptp(early, axis=0) == 0
    couplings = np.asarray(found.graph.self_couplings)
    assert silent.any() and (couplings[silent] > 0.8 * np.median(couplings[~silent])).all()


@pytest.mark.parametrize("spread", [0.0, 1.5])
def test_predictions_are_no_worse_than_either_kind_of_chain(spread):
    random = np.random.default_rng(0)
    on, off = 0.005 * np.exp(spread * random.normal(size=8)), 0.08
    table = np.zeros((20_400, 8), bool)
    for t, draws in enumerate(random.random(table.shape)):
        table[t] = np.where(table[t - 1], draws > off, draws < on)
    early, late = table[:400], table[400:]
    found = js.reconstruct(early)
    # If the nodes are alike, the pooled chain is the truth but for two parameters' noise.
    best = max(chain(early, late, pooled) for pooled in (True, False))
    assert found.log_likelihood(late) > best - 1 / 400
    assert found.held_out > -0.2


def test_alike_nodes_pool_their_counts_and_an_outlier_keeps_its_own():
    ups = np.r_[np.random.default_rng(1).binomial(1000, 0.5, 200), 0, 0]
    downs = np.r_[1000 - ups[:200], 1000, 0]
    *typical, dead, unseen = posterior_log_odds(ups, downs)
    assert np.std(typical) < 0.5 * np.std(np.log(ups[:200] / downs[:200]))
    assert dead == pytest.approx(np.log(0.5 / 1000.5)) and abs(unseen) < 0.02
