"""One object of every class that can be saved, built from literal values.

`version_1.npz` was written from `examples()` by the first release, and must never be rewritten. If
a class changes, change how it is built here, so that it equals what that file should load as.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsparse as js
from jaxsparse._base.records import Status


def ramp(*shape, start=0.1):
    """Distinct values, none of which float32 holds exactly."""
    return jnp.asarray(start + np.arange(np.prod(shape, dtype=int)).reshape(shape) / 64)


def scalars(names):
    return {name: ramp(start=0.1 + index) for index, name in enumerate(names.split())}


def examples():
    model = js.Model(js.Poisson(2.5), js.PlusMinus(0.4, 2), beta=np.inf, epsilon=0.3, theta=ramp(2))
    outcomes = (("found", "all is well"), ("lost", "nothing was found"))
    status, yes = Status(jnp.int32(0), outcomes), jnp.array(True)
    paths = js.Trajectories([[1, -1, np.nan], [1, 1, 1], [-1, 1, 1]], run=["a", "b", "a"])
    plus, noisy = js.PlusMinus(1.0), js.Gaussian(-1.0, 0.5)
    return {
        "model": model,
        "static epsilon": js.Model(
            js.Regular(3), js.Gaussian(1, 0.3), beta=0.7, epsilon=1, m0=ramp(3), normalize=False
        ),
        "laws": [
            js.Poisson(3, k_max=40),
            js.PowerLaw(2.1, 2, 9),
            js.Degrees([0.3, 0, 0.7]),
            js.Discrete([-1, 0.1], [0.4, 0.6], resolution=2),
        ],
        "graph": js.Graph([0, 1], [1, 0], [0.1, -2], 4, labels=["Zoë", 7, (0, "x"), 0.5]),
        "unlabelled graph": js.Graph([], [], [], 2),
        "evolution": js.Evolution(ramp(3), ramp(3, 2), exact=False),
        "paths": js.PathDistribution(jnp.int8([[-1], [1]]), ramp(2), ramp(2, start=0.3), ramp()),
        "fields": js.CavityFields(
            *(ramp(3, start=start) for start in (0.1, 0.2, 0.3)),
            **scalars("magnetization overlap error"),
            stable=yes,
            period=jnp.int32(1),
            status=status,
        ),
        "stationary": js.Stationary(
            **scalars("magnetization overlap"),
            cycle=ramp(2),
            period=jnp.int32(2),
            stable=yes,
            status=status,
            exact=True,
        ),
        "spinodal": js.Spinodal(**scalars("value magnetization"), found=yes, status=status),
        "critical point": js.CriticalPoint(ramp(), yes, status, True, "eta", "spin_glass"),
        "boundary": js.PhaseBoundary(
            jnp.array([[0.1, np.nan]]),
            jnp.array([[True, False]]),
            Status(jnp.int32([[0, 1]]), outcomes),
            *(False, "beta", "oscillating", ("eta", "c"), (ramp(1), ramp(2))),
        ),
        "multicritical point": js.MulticriticalPoint(
            **scalars("value beta"), found=yes, status=status, parameter="eta"
        ),
        "simulation": js.Simulation(
            *(ramp(1, 2, 3), ramp(3), ramp(3, start=0.01)),
            *(jnp.ones((1, 2, 1, 3), jnp.int8), jnp.int32([[4]]), 5),
            overlap=ramp(3, start=0.2),
        ),
        "magnetizations": js.Magnetizations([[0.5, 0.25, 0.125], [0.5, 0.75, 0.375]]),
        "fit": js.Fit(
            model=model,
            estimates=scalars("eta beta"),
            stderr={"eta": ramp(), "beta": jnp.array(np.inf, float)},
            intervals={"eta": ramp(2), "beta": ramp(2, start=0.3)},
            covariance=ramp(2, 2),
            **scalars("dof log_likelihood chi_square chi_square_dof p_value"),
            prediction=ramp(3),
            data=paths,
            status=status,
            method=js.Memory(2, classes="links"),
            converged=True,
            free=("eta", "beta"),
            labels=("eta", "beta"),
            likelihood="paths",
            level=0.95,
            evaluations=17,
        ),
        "rules": [
            model.replace(rule=js.Metropolis(), rate=0.3, self_coupling=-0.1),
            model.replace(rule=js.MajorityVote(0.1), bonds=js.Gaussian(1, 0.3, resolution=1)),
        ],
        "populations": js.Model.from_populations(
            {
                "E": js.Population(
                    0.8, js.Poisson(2), {"E": (0.7, plus), "I": (0.3, noisy)}, m0=0.4
                ),
                "I": js.Population(0.2, js.Regular(2), {"E": (1.0, plus)}, theta=-0.2),
            },
            beta=1.0,
            epsilon=0.5,
        ),
        "graph with populations": js.Graph([0], [1], [1], 3).with_populations(["I", "E", "I"]),
        "epidemic": js.SIS(0.3, 0.2),
        "sensitivity": js.Sensitivity(ramp(3), ramp(3, start=0.01), False, "eta"),
        "compressed": js.Compressed(12, check=False, horizon=100, progress=False),
        "diagram": js.BifurcationDiagram(
            (js.Branch(ramp(2), ramp(2, start=0.3), True),),
            (
                js.CriticalPoint(
                    ramp(), yes, status, True, "J", "stability", kind=status, continuous=yes
                ),
            ),
            status,
            "J",
        ),
        "sampled": js.Sampled(jax.random.key(7), 50, 3, 64, progress=False),
        "correlation": js.Correlation(ramp(2, 2), ramp(2, 2, start=0.01)),
        "raster": js.Raster([[[0, 1], [1, np.nan]], [[1, 0], [0, 1], [1, 1]]], labels=["007", 2]),
        "reconstruction": js.Reconstruction(
            js.Graph([0], [1], [0.5], 2, ["a", "b"], self_couplings=[0.25, -0.25]),
            ramp(1),
            *(ramp(2, start=0.1 * n) for n in range(1, 6)),
            *(ramp(2, 3), ramp(2, 3, start=0.3), ramp(2, 1), ramp(2, 1, start=0.2), ramp(1)),
            *(status, 0.05, 13.5, 2, 8, 0.3, 0.1, -0.25, -0.5, 1000),
        ),
        "plain": {2: ramp(2, 2), (1, "a"): [None, -np.inf, 0.1, "a/b", ()], "a/b": ramp(1)},
    }
