"""The P/Q equations for several populations, summed term by term in plain NumPy."""

import functools

import numpy as np

from tests.theory.equations import all_paths, step_weight, sum_of_inputs


def atoms(bonds):
    """A law's (value, probability), ascending."""
    if hasattr(bonds, "eta"):
        pairs = [(bonds.J, (1 + bonds.eta) / 2), (-bonds.J, (1 - bonds.eta) / 2)]
    else:
        pairs = zip(bonds.values, bonds.probabilities, strict=True)
    return sorted((float(value), float(p)) for value, p in pairs)


def same_quantile(first, second):
    """(J, J', probability), by walking up both laws together."""
    first, second, found = atoms(first), atoms(second), []
    while first and second:
        (J, p), (back, q) = first.pop(0), second.pop(0)
        found.append((J, back, min(p, q)))
        if p > q:
            first.insert(0, (J, p - q))
        elif q > p:
            second.insert(0, (back, q - p))
    return found


def kinds_of_input(model):
    """For each population: (source, coupling, coupling back or None, probability)."""
    populations = model.populations
    ends = {name: float(x.share * x.degrees.mean_degree) for name, x in populations.items()}
    scale = 1 / sum(ends.values()) if model.normalize else 1

    def links(source, target):
        return ends[target] * float(populations[target].inputs.get(source, [0])[0])

    found = {name: [] for name in populations}
    for name, population in populations.items():
        for source, (share, bonds) in population.inputs.items():
            two_way = (
                float(model.epsilon) * min(links(source, name), links(name, source)) / ends[name]
            )
            found[name] += [
                (source, J * scale, None, p * (share - two_way)) for J, p in atoms(bonds)
            ]
            if two_way:
                pairs = same_quantile(bonds, populations[source].inputs[name][1])
                found[name] += [(source, J * scale, K * scale, p * two_way) for J, K, p in pairs]
    return found


def path_laws(model, steps):
    """P of each population, as [population, path]."""
    kinds = kinds_of_input(model)

    @functools.cache
    def law(name, t, felt=None):
        """P, or Q if the node has one more input, which gives it the fields `felt`."""
        population = model.populations[name]
        p = np.asarray(population.degrees.pmf())
        if felt is not None:
            p = (p * np.arange(len(p)))[1:] / (p @ np.arange(len(p)))
        theta = np.broadcast_to(model.theta + population.theta, steps)[:t]
        theta = theta + (0 if felt is None else np.array(felt))
        m0 = float(model.m0 if population.m0 is None else population.m0)
        result = (1 + m0 * all_paths(t + 1)[:, 0]) / 2
        for index, centre in enumerate(all_paths(t + 1) if t else ()):
            terms, weights = [np.zeros((0, t))], [np.zeros(0)]
            for source, J, back, chance in kinds[name]:
                answer = None if back is None else tuple(back * centre[: t - 1])
                terms.append(J * all_paths(t))
                weights.append(float(chance) * law(source, t - 1, answer))
            total = 0.0
            for k in np.flatnonzero(p):
                summed, weight = sum_of_inputs(np.concatenate(terms), np.concatenate(weights), k)
                w = step_weight(
                    model, centre[1:], centre[:-1], summed + theta, k + (felt is not None)
                )
                total += p[k] * weight @ w.prod(axis=1)
            result[index] *= total
        return result

    return np.array([law(name, steps) for name in model.populations])
