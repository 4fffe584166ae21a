"""`Compressed` and its `.error` on random models, against simulation. It takes about half an hour.

Run as `python -m benchmarks.compressed_accuracy [errors stability]`.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsparse as js
from benchmarks.timing import report

MODELS, STEPS = 60, 100
NOISE = 3
"""Standard errors that a simulation may be off by, at any of the times."""

SCATTERED = 1.5e-3
"""A standard error of several times the usual one."""

ENSEMBLES = (
    js.Regular(3),
    js.Regular(4),
    js.Poisson(2.5),
    js.Degrees([0.1, 0.2, 0.3, 0.2, 0.2]),
    js.PowerLaw(2.2, 1, 8),
)


def random_update(random):
    """A rule and a temperature. A third of the betas lie between 4 and 12."""
    beta = np.exp(random.uniform(np.log(0.7), np.log(12)))
    epidemic = js.SIS(random.uniform(0.05, 0.4), random.uniform(0.1, 0.6))
    options = {
        "Glauber": {},
        "field": {"theta": random.uniform(-0.1, 0.1)},
        "MajorityVote": {"rule": js.MajorityVote(random.uniform(0.01, 0.2))},
        "rate": {"rate": random.uniform(0.3, 0.9)},
        "self-coupling": {"self_coupling": random.uniform(-0.3, 0.3)},
        "Metropolis": {"rule": js.Metropolis(), "rate": random.choice([1.0, 0.7])},
        "SIS": {"rule": epidemic, "eta": 1.0, "normalize": False},
    }
    name = random.choice([*options, "Glauber"])
    return name, {"beta": beta} | options[name]


def random_model(random, degrees):
    # An array, so that the ends share their compiled programs with the rest.
    epsilon = jnp.array(random.choice([1.0, random.uniform(), random.uniform(0.5, 1)]))
    bonds = js.PlusMinus(
        random.uniform(-0.3, 1) if random.uniform() < 0.4 else random.uniform(0.6, 1)
    )
    model = js.Model(degrees, bonds, beta=1.0, epsilon=epsilon, m0=random.uniform(0.1, 0.9))
    name, update = random_update(random)
    return name, model.replace(**update)


def simulated(key, model):
    """Graphs that differ much from each other are near a transition, and too small to be true."""
    runs = js.simulate(key, model, STEPS, size=100_000, graphs=24, progress=False)
    if runs.stderr.max() > SCATTERED:
        runs = js.simulate(key, model, STEPS, size=1_000_000, graphs=24, progress=False)
    return runs


def errors():
    random, rows = np.random.default_rng(2026), []
    print("degrees    update          beta    eta  epsilon   error  beyond noise   noise  warned")
    for number in range(MODELS):
        name, model = random_model(random, ENSEMBLES[number * len(ENSEMBLES) // MODELS])
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = js.evolve(model, STEPS, method=js.Compressed(progress=False))
        warned = any(x.category is js.AccuracyWarning for x in caught)
        truth = simulated(jax.random.key(number), model)
        beyond = np.maximum(abs(run.magnetization - truth.mean) - NOISE * truth.stderr, 0)
        # Over 100 times, noise alone passes 3 standard errors too often to count as a miss.
        covered = np.all(beyond <= run.error + truth.stderr)
        distance = np.max(abs(run.magnetization - truth.mean))
        rows.append((beyond.max(), covered, warned, run.error[-1], distance, truth.stderr.max()))
        print(
            f"{type(model.degrees).__name__:<10} {name:<14} {model.beta:5.2f} "
            f"{model.bonds.eta:6.2f} {model.epsilon:8.2f} {run.error[-1]:7.0e} "
            f"{beyond.max():13.0e} "
            f"{truth.stderr.max():7.0e}  {warned}{'' if covered else '  NOT COVERED'}",
            flush=True,
        )
    beyond, covered, warned, claimed, distance, noise = np.array(rows, float).T
    report("median error beyond the noise", np.median(beyond), at_most=5e-4)
    report("  the worst", beyond.max())
    report("  median of the largest distance, noise included", np.median(distance))
    report("  median of the largest standard error", np.median(noise))
    report("median .error", np.median(claimed))
    report(f"models of {MODELS} whose .error covers", covered.sum(), at_least=57)
    report("models that warned", warned.sum())
    report(
        "errors above 5e-3 without a warning", np.sum(~(beyond <= 5e-3) & (warned == 0)), at_most=0
    )


def stability():
    """Paramagnets and glasses. From m0 = 0 itself the result would be zero by symmetry."""
    random, finite = np.random.default_rng(2027), []
    while len(finite) < 30:
        name, model = random_model(random, js.Regular(3))
        if name not in ("field", "SIS"):
            model = model.replace(eta=random.uniform(-0.5, 0.5), m0=1e-3)
            run = js.evolve(model, 2000, method=js.Compressed(check=False, progress=False))
            finite.append(np.isfinite(run.magnetization).all())
    report("runs of 30 that stay finite for 2,000 steps near m = 0", sum(finite), at_least=30)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for case in sys.argv[1:] or ("errors", "stability"):
        {"errors": errors, "stability": stability}[case]()
