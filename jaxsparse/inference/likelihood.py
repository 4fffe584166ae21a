"""The log-likelihood, as a plain JAX function of the model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse._base import checks
from jaxsparse.inference.data.magnetizations import Magnetizations, whiten
from jaxsparse.inference.data.patterns import Patterns
from jaxsparse.inference.data.trajectories import Trajectories
from jaxsparse.inference.objectives import path_laws
from jaxsparse.inference.objectives.least_squares import Series
from jaxsparse.methods import Memory, Sampled, checked_method
from jaxsparse.model import Model
from jaxsparse.model.model import checked, field_schedule, is_valid

Data = Trajectories | Magnetizations


def checked_problem(model: Any, data: Any, method: Any, likelihood: Any) -> Model:
    """The model, once it and the options are known to suit the data."""
    model = checked(model)
    wanted = "jaxsparse.Trajectories(spins) or jaxsparse.Magnetizations(runs)"
    checks.instance("data", data, Data, wanted)  # type: ignore[arg-type]
    field_schedule(model, data.steps)
    if isinstance(method, Sampled):
        raise ValueError(
            "a likelihood cannot use Sampled, whose noise would pass for evidence. Leave method "
            "out, and keep only as many columns as the exact solution reaches. Magnetizations also "
            "take Memory(depth), if the update ignores the spin's own value"
        )
    if not checked_method(method).exact and isinstance(data, Trajectories):
        raise ValueError(
            f"method={method} applies only to Magnetizations. Trajectories use exact laws: of "
            "whole paths, or of sublattices or pairs of times for longer records"
        )
    if isinstance(data, Magnetizations) and likelihood is not None:
        checks.choice("the likelihood of Magnetizations", likelihood, ["gaussian"])
    return model


def log_likelihood(
    model: Model, data: Data, *, method: Memory | None = None, likelihood: str | None = None
) -> Float[Array, ""]:
    """The log-probability of the data under the model. It works under `jit`, `vmap` and `grad`.

    For `Trajectories` it is the sum over rows of log P(path), with missing values summed out and
    rows taken as independent. An impossible path gives -inf, and one whose probability is lost in
    rounding gives NaN.

    For `Magnetizations` it is Gaussian about the theory's m(t), with a covariance estimated from
    the runs.

    Args:
        model: any model.
        data: `Trajectories` or `Magnetizations`.
        method: for `Magnetizations`, None for the exact m(t), or `Memory(depth)`.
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
        if data._noise == "unknown":
            raise ValueError(
                "the likelihood of Magnetizations needs two or more runs that differ, to measure "
                "their noise; fit gives estimates without it"
            )
        return _gaussian(data, Series(data.steps, method)(model))

    kind = path_laws.choose(model, data.steps, likelihood)
    if kind != "paths" and likelihood is None:
        checks.warn(
            f"whole paths of {data.steps} steps are past the limits, so this is the composite "
            f"likelihood of {kind}. Its curvature is not an error bar: fit corrects for that. "
            f'Pass likelihood="{kind}" to accept it.'
        )
    tables, noise = path_laws.window_laws(model, kind, data.steps)
    return _multinomial(model, tables, noise, data._counts[kind], data._patterns(kind))


@jax.jit
def _gaussian(data: Magnetizations, prediction: Array) -> Array:
    residual = whiten(data._filter, data.mean - prediction)
    return data._constant - len(data.runs) * jnp.sum(residual**2) / 2


@functools.partial(jax.jit, static_argnames="patterns")
def _multinomial(
    model: Model, tables: path_laws.Laws, noise: Array, counts: Array, patterns: Patterns
) -> Array:
    P, seen = patterns.probabilities(tables), counts > 0
    known = noise < P
    total = jnp.sum(counts.astype(P.dtype) * jnp.log(jnp.where(seen & known, P, 1)))

    # A probability is zero for certain if it was summed exactly, or needs an impossible start.
    starts = []
    for times, table in zip(patterns.blocks(), tables, strict=True):
        spin = jnp.repeat(jnp.array([-1.0, 1.0]), table.shape[-1] // 2)
        starts.append(((times[:, :1] > 0) | (spin[None, :] * model.m0 > -1)).astype(P.dtype))
    impossible = jnp.any(seen & ((patterns.probabilities(starts) == 0) | ((noise == 0) & (P == 0))))
    valid = is_valid(model) & ~jnp.isnan(P).any() & (impossible | jnp.all(known | ~seen))
    return checks.nan_unless(jnp.where(impossible, -jnp.inf, total), valid)
