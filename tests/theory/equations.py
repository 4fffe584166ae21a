"""The paper's equations and the Markov chain itself, summed term by term in plain NumPy."""

import functools
import itertools

import numpy as np


def all_paths(length):
    return np.array(list(itertools.product([-1, 1], repeat=length))).reshape(2**length, length)


def mean_spin(beta, field):
    return np.sign(np.round(field, 12)) if np.isinf(beta) else np.tanh(beta * field)


def spin_weight(spin, beta, field):
    if np.isinf(beta):
        return (1 + spin * mean_spin(beta, field)) / 2
    return np.exp(-np.logaddexp(0, -2 * beta * spin * field))


def up_probability(model, spin, field, degree):
    """The chance of +1 after one step, from each rule's definition."""
    name, beta = type(model.rule).__name__, float(model.beta)
    field = np.round(field + float(model.self_coupling) * spin, 12)
    if name == "Glauber":
        up = spin_weight(1, beta, field)
    elif name == "Metropolis":
        cost = 2 * spin * field
        flip = np.where(cost > 0, np.exp(-beta * np.where(cost > 0, cost, 1)), 1)
        up = np.where(spin > 0, 1 - flip, flip)
    elif name == "MajorityVote":
        up = (1 + (1 - 2 * float(model.rule.noise)) * np.sign(field)) / 2
    else:
        up = np.asarray(model.rule.up(*np.broadcast_arrays(1.0 * spin, field, 1.0 * degree), beta))
    return float(model.rate) * up + (1 - float(model.rate)) * (spin > 0)


def step_weight(model, next_spin, spin, field, degree):
    if type(model.rule).__name__ == "Glauber" and (model.rate, model.self_coupling) == (1, 0):
        return spin_weight(next_spin, float(model.beta), field)  # Accurate when tiny.
    up = up_probability(model, spin, field, degree)
    return np.where(next_spin > 0, up, 1 - up)


def unpack(model):
    """p(k), the couplings and their probabilities."""
    p = np.asarray(model.degrees.pmf())
    c = p @ np.arange(len(p))
    bonds = model.bonds
    if hasattr(bonds, "eta"):
        values, shares = [bonds.J, -bonds.J], [(1 + bonds.eta) / 2, (1 - bonds.eta) / 2]
    else:
        values, shares = bonds.values, bonds.probabilities
    return p, np.array(values) / (c if model.normalize and c else 1), np.array(shares)


def sum_of_inputs(terms, weights, k):
    """Every way to pick k inputs: the summed terms, and the probability of each way."""
    total, weight = np.zeros((1, terms.shape[1])), np.ones(1)
    for _ in range(k):
        total = (total[:, None] + terms[None]).reshape(-1, terms.shape[1])
        weight = np.outer(weight, weights).ravel()
    return total, weight


def path_laws(model, steps, probe=None):
    """P(sigma | theta') and Q(sigma | theta'), from the paper's closed pair of equations."""
    p, couplings, shares = unpack(model)
    links = (p * np.arange(len(p)))[1:]
    excess = links / links.sum() if links.sum() else np.ones(1)
    theta = np.broadcast_to(model.theta, steps)
    epsilon, m0 = float(model.epsilon), float(model.m0)

    @functools.cache
    def law(cavity, probe, held=0):
        t = len(probe)
        result = (1 + m0 * all_paths(t + 1)[:, 0]) / 2
        for index, centre in enumerate(all_paths(t + 1) if t else ()):
            one_way = law(False, (0.0,) * (t - 1))
            weights = [
                share
                * (epsilon * law(True, tuple(J * centre[: t - 1]), 1) + (1 - epsilon) * one_way)
                for J, share in zip(couplings, shares, strict=True)
            ]
            terms = np.concatenate([J * all_paths(t) for J in couplings])
            total = 0.0
            for k, pk in enumerate(excess if cavity else p):
                if pk:
                    summed, weight = sum_of_inputs(terms, np.concatenate(weights), k)
                    field = summed + theta[:t] + np.array(probe)
                    total += (
                        pk
                        * weight
                        @ step_weight(model, centre[1:], centre[:-1], field, k + held).prod(axis=1)
                    )
            result[index] *= total
        return result

    probe = tuple(np.broadcast_to(0.0 if probe is None else probe, steps))
    return law(False, probe), law(True, probe)


def pair_average(model, m, q):
    """F(m), G(q; m), and the damage D((1 - q) / 2; m)."""
    p, couplings, shares = unpack(model)
    pairs = all_paths(2)
    law = (1 + m * pairs.sum(axis=1) + q * pairs.prod(axis=1)) / 4
    terms, weights = np.concatenate([J * pairs for J in couplings]), np.outer(shares, law).ravel()
    F = G = D = 0.0
    for k, pk in enumerate(p):
        summed, weight = sum_of_inputs(terms, weights, k)
        means = 2 * up_probability(model, 1, float(model.theta) + summed, k) - 1
        F, G = F + pk * weight @ means[:, 0], G + pk * weight @ means.prod(axis=1)
        D += pk * weight @ abs(means[:, 0] - means[:, 1]) / 2
    return F, G, D


def chain_means(graph, beta, theta, m0, steps):
    """m_i(t) from the full Markov chain of a small graph, with couplings as they are."""
    states = all_paths(graph.size)
    matrix = np.zeros((graph.size, graph.size))
    matrix[np.asarray(graph.sources), np.asarray(graph.targets)] = graph.couplings
    law = ((1 + states * m0) / 2).prod(axis=1)
    means = [law @ states]
    for field in np.broadcast_to(theta, (steps, graph.size)):
        fields = states @ matrix + field
        law = law @ spin_weight(states[None], beta, fields[:, None]).prod(axis=2)
        means.append(law @ states)
    return np.array(means)
