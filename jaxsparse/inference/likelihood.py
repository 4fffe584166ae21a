"""The log-likelihood, as a plain JAX function of the model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsparse._base import checks
from jaxsparse.inference.data.magnetizations import Magnetizations
from jaxsparse.inference.data.patterns import WindowPatterns
from jaxsparse.inference.data.trajectories import Trajectories
from jaxsparse.inference.objectives import path_laws, populations
from jaxsparse.inference.objectives.least_squares import PredictedSeries
from jaxsparse.methods import Method, Question, Sampled, checked_method
from jaxsparse.model import Model
from jaxsparse.model.checking import checked, is_valid
from jaxsparse.model.ensemble import describe
from jaxsparse.model.fields import check_schedule

Data = Trajectories | Magnetizations


def checked_problem(
    model: Model, data: Data, method: Method | None, likelihood: str | None
) -> Model:
    """The model, once it and the options are known to suit the data."""
    model = checked(model)
    wanted = "jaxsparse.Trajectories(spins) or jaxsparse.Magnetizations(runs)"
    checks.instance("data", data, Data, wanted)  # type: ignore[arg-type]
    check_schedule(model, data.steps)
    if data.population_names is not None:
        populations.indices(model, data.population_names)

    solver = checked_method(method)
    if isinstance(solver, Sampled):
        raise ValueError(
            "a likelihood cannot use Sampled, whose noise would pass for evidence. "
            + path_laws.methods_for_magnetizations(model)
        )
    if isinstance(data, Trajectories):
        if not solver.exact:
            raise ValueError(
                f"method={method} applies only to Magnetizations. Trajectories use exact laws: of "
                "whole paths, or of sublattices or pairs of times for longer records"
            )
        return model
    if likelihood is not None:
        checks.choice("the likelihood of Magnetizations", likelihood, ["gaussian"])
    if reason := solver.refusal(Question("evolve", model)):
        others = path_laws.methods_for_magnetizations(model)
        raise ValueError(f"{reason}. A likelihood cannot use Sampled. {others}")
    return model


def log_likelihood(
    model: Model, data: Data, *, method: Method | None = None, likelihood: str | None = None
) -> Float[Array, ""]:
    """The log-probability of the data under the model. It works under `jit`, `vmap` and `grad`.

    For `Trajectories` it is the sum over rows of log P(path), with missing values summed out and
    rows taken as independent. An impossible path gives -inf, and one whose probability is lost in
    rounding gives NaN.

    For `Magnetizations` it is Gaussian about the theory's m(t), with a covariance estimated from
    the runs.

    Data that name their populations are compared with those populations' own laws. The labels
    themselves are taken as given, so their proportions are no evidence of the shares.

    Args:
        model: any model.
        data: `Trajectories` or `Magnetizations`.
        method: for `Magnetizations`, None for the exact m(t), or `Compressed()` or `Memory(depth)`.
        likelihood: for `Trajectories`, "paths", or the composite "sublattices" or "pairs". By
            default it is "paths" within the limits, and beyond them a composite, with a warning.

    Returns:
        A scalar.

    >>> model = js.Model(js.Regular(3), js.PlusMinus(eta=0.4), beta=3.0, epsilon=1, m0=0.4)
    >>> print(f"{js.log_likelihood(model, js.Trajectories([[1, -1, 1]])):.4f}")
    -1.5229
    """
    model = checked_problem(model, data, method, likelihood)
    if isinstance(data, Magnetizations):
        if data.noise().kind == "unknown":
            raise ValueError(
                "the likelihood of Magnetizations needs two or more runs that differ, to measure "
                "their noise; fit gives estimates without it"
            )
        return _gaussian(data, PredictedSeries(data.steps, method, data.population_names)(model))

    kind = path_laws.choose(model, data.steps, likelihood)
    if kind != "paths" and likelihood is None:
        checks.warn(
            f"whole paths of {data.steps} steps are past the limits, so this is the composite "
            f"likelihood of {kind}. Its curvature is not an error bar: fit corrects for that. "
            f'Pass likelihood="{kind}" to accept it.'
        )
    laws = path_laws.window_laws(model, kind, data.steps, data.population_names)
    patterns, counts = data.tally(kind)
    return _multinomial(model, laws, counts, patterns, data.population_names)


@jax.jit
def _gaussian(data: Magnetizations, prediction: Float[Array, " value"]) -> Array:
    noise = data.noise()
    residual = noise.whiten(data.mean.T.ravel() - prediction)
    return noise.constant - len(data.runs) * jnp.sum(residual**2) / 2


@jax.jit(static_argnames=("patterns", "names"))
def _multinomial(
    model: Model,
    laws: path_laws.WindowLaws,
    counts: Array,
    patterns: WindowPatterns,
    names: tuple[str, ...] | None,
) -> Array:
    P, seen = patterns.probabilities(laws.tables), counts > 0
    known = laws.noise < P
    total = jnp.sum(counts.astype(P.dtype) * jnp.log(jnp.where(seen & known, P, 1)))

    # A probability is zero for certain if it was summed exactly, or needs an impossible start.
    m0 = populations.by_stratum(model, describe(model).m0, names)
    certainly_zero = ((laws.noise == 0) & (P == 0)) | ~_can_start(m0, patterns)
    impossible = jnp.any(seen & certainly_zero)
    valid = is_valid(model) & ~jnp.isnan(P).any() & (impossible | jnp.all(known | ~seen))
    return checks.nan_unless(jnp.where(impossible, -jnp.inf, total), valid)


def _can_start(m0: Float[Array, " stratum"], patterns: WindowPatterns) -> Bool[Array, " pattern"]:
    """Whether m0 allows each pattern's spin at t = 0, if it has one."""
    allowed = []
    for times, stratum, _ in patterns.blocks():
        first_spin = np.repeat([-1.0, 1.0], 2 ** (times.shape[1] - 1))[None, :]
        allowed.append(((times[:, :1] > 0) | (first_spin * m0[stratum] > -1)).astype(float))
    return patterns.probabilities(allowed) > 0
