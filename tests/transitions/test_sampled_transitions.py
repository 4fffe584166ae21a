"""Transitions by simulation, where the order is not uniform, not mean-field or not gentle."""

import math

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxsparse as js
from jaxsparse.methods.sampled import patterns
from tests.transitions.support import (
    ISING,
    MAGNET,
    ONSAGER,
    Percolation,
    QVoter,
    Synergy,
    Watts,
    counting,
    side_by_side,
    slope_of_three,
    torus,
)

slow = pytest.mark.slow
KEY = jax.random.key(0)


def sampled(*family, size=20_000, **options):
    return js.critical_point(*family, method=js.Sampled(KEY, size), **options)


def agrees(point, exact, largest_error):
    assert point.status == "found" and 0 < point.stderr < largest_error
    assert abs(point.value - exact) < 3 * point.stderr


def with_module():
    return side_by_side(
        *(js.sample_graph(KEY, ISING.replace(c=c), size) for c, size in ((3, 18_000), (6, 500)))
    )


def proposed(graph, model=ISING, sign=1):
    models = [model.replace(beta=beta) for beta in (0.1, 0.3, 0.6)]
    return patterns.likely_patterns(models, graph, KEY, sign, absorbing=False)


def test_the_patterns_that_are_proposed():
    board = np.indices((32, 32)).sum(axis=0).ravel() % 2 * 2 - 1
    assert proposed(torus(32)) == [None]
    for (found,) in (proposed(torus(32, coupling=-1.0)), proposed(torus(32), sign=-1)):
        assert abs(found @ board) == board.size

    module, rest = proposed(with_module())
    np.testing.assert_array_equal(np.flatnonzero(module), 18_000 + np.arange(500))
    np.testing.assert_array_equal(rest, 1 - module)

    # A frustrated ferromagnet in another gauge is found, and a spin glass is not taken for order.
    graph = js.sample_graph(KEY, ISING.replace(eta=0.8), 4000)
    gauge = np.random.default_rng(0).choice([-1, 1], graph.size)
    couplings = graph.couplings * gauge[graph.sources] * gauge[graph.targets]
    (found,) = proposed(js.Graph(graph.sources, graph.targets, couplings, graph.size))
    assert abs(found @ gauge) > 0.8 * graph.size
    assert proposed(js.sample_graph(KEY, ISING.replace(eta=0.0), 4000)) == [None]


@slow
def test_staggered_order_is_the_ferromagnet_in_another_gauge():
    model = ISING.replace(rate=0.5)
    staggered, uniform = (sampled(model, "beta", graph=torus(64, 2, J)) for J in (-1.0, 1.0))
    assert staggered.status == uniform.status == "found" and staggered.stderr < 0.02
    assert abs(staggered.value - uniform.value) < 3 * math.hypot(staggered.stderr, uniform.stderr)


@slow
def test_a_module_orders_first():
    agrees(sampled(ISING, "beta", graph=with_module()), np.arctanh(1 / 5), 0.01)


@slow
def test_two_populations_order_against_each_other():
    def rivals(J):
        populations = {
            own: js.Population(0.5, js.Regular(3), {other: (1.0, js.PlusMinus(-1.0, J))})
            for own, other in ("AB", "BA")
        }
        return js.Model.from_populations(populations, beta=1.0, normalize=False)

    exact = scipy.optimize.brentq(lambda J: slope_of_three(J) - 1, 0, 2)
    agrees(sampled(rivals, bracket=(0.1, 1.0)), exact, 0.01)
    # One bond may also vary alone, since the product of the two factors is what counts.
    exact = scipy.optimize.brentq(lambda J: slope_of_three(J) * slope_of_three(0.4) - 1, 0, 2)
    agrees(sampled(rivals(0.4), "A->B.J", bracket=(0.1, 1.0)), exact, 0.02)


@slow
def test_errors_hold_in_one_and_two_dimensions():
    percolation = counting(js.Regular(2), Percolation(0.5))
    agrees(sampled(percolation, "p", graph=torus(20_000, 1)), 0.644700, 0.005)
    point = sampled(ISING, "beta", graph=torus(128))
    agrees(point, ONSAGER, 0.0066)
    assert point.continuous


@slow
@pytest.mark.parametrize("stays", [1.0, 0.0])
def test_where_cascades_end(stays):
    # One up input raises a node of degree 5 or less, and then that has k - 1 others.
    k = np.arange(6)
    exact = scipy.optimize.brentq(lambda c: k * (k - 1) @ scipy.stats.poisson.pmf(k, c) - c, 4, 8)
    model = counting(js.Poisson(5.0), Watts(0.18, stays), epsilon=1)
    agrees(sampled(model, "c", bracket=(4, 8)), exact, 0.25)
    assert sampled(model, "c", bracket=(6.5, 8)).status == "no_transition"


@slow
def test_a_jump_is_told_from_a_gentle_onset():
    abrupt = sampled(
        counting(js.Regular(20), QVoter(0.1, 7), epsilon=1), "p", size=5000, bracket=(0.05, 0.2)
    )
    assert abrupt.status == "found" and not abrupt.continuous and "hysteresis" in abrupt.status
    # A function need not be traceable to be simulated.
    gentle = sampled(lambda x: MAGNET.replace(beta=math.exp(x)), bracket=(0, 2))
    agrees(gentle, np.log(1.793053), 0.02)
    assert gentle.continuous and "hysteresis" not in gentle.status


@slow
@pytest.mark.parametrize(("together", "on_graph"), [(0.95, False), (0.75, False), (0.95, True)])
def test_runs_that_jump_do_not_bias_the_threshold(together, on_graph):
    model = counting(js.Regular(3), Synergy(0.1, together), m0=-1.0)
    graph = js.sample_graph(KEY, model, 20_000) if on_graph else None
    point = sampled(model, "p", graph=graph)
    agrees(point, 1 / 3, 0.005)
    assert not point.continuous and "hysteresis" in point.status
