"""Whether traced parameters are allowed: the checks of the constructors, inside compiled code."""

import collections

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsparse._base import checks
from jaxsparse.model import audit, parameters
from jaxsparse.model.ensemble import Ensemble

_MOST_SEPARATE = 4
"""More values than this with one domain are checked together, which compiles far faster."""


def is_valid(ensemble: Ensemble) -> Bool[Array, ""]:
    """Whether every parameter is in its domain, and the rule is what it declares."""
    rule = ensemble.update.rule
    valid = jnp.array(True)
    for domain, values in _values_by_domain(ensemble).items():
        if len(values) > _MOST_SEPARATE:
            values = [jnp.hstack([x.ravel() if x.ndim > 1 else x for x in values])]
        for value in values:
            valid &= jnp.all(domain.contains(value))
    for part in _parts(ensemble):
        if (condition := part.is_consistent()) is not True:
            valid &= condition
    if ensemble.names is not None:
        valid &= _has_shares(ensemble)
    if rule.counts_inputs:
        valid &= ~audit.miscounts(ensemble).any()
    return valid if rule.is_trusted else valid & ~audit.trials(ensemble)[0].any()


def _parts(ensemble: Ensemble) -> list[parameters.Part]:
    degrees = [each.degrees for each in ensemble.types]
    return [*degrees, *(kind.bonds for kind in ensemble.kinds), ensemble.update.rule]


def _values_by_domain(ensemble: Ensemble) -> dict[checks.Domain, list[Array]]:
    update, of_model = ensemble.update, parameters.OF_MODEL
    described = [
        (of_model["beta"], update.beta),
        (of_model["epsilon"], ensemble.varying_epsilon),
        (of_model["theta"], ensemble.common_theta),
        (of_model["m0"], ensemble.common_m0),
        (of_model["rate"], update.rate),
        (of_model["self_coupling"], update.self_coupling),
    ]
    for each in ensemble.types:
        described += [(parameters.FIELD, each.own_theta), (parameters.MAGNETIZATION, each.own_m0)]
    described += [(parameters.SHARE, x.weight) for x in (*ensemble.types, *ensemble.kinds)]  # type: ignore[attr-defined]
    for part in _parts(ensemble):
        descriptors = part.parameter_descriptors()
        described += [(descriptors[name], getattr(part, name)) for name in descriptors]

    found = collections.defaultdict(list)
    for descriptor, value in described:
        if value is not None:
            found[descriptor.domain].append(jnp.asarray(value))
    return found


def _has_shares(ensemble: Ensemble) -> Bool[Array, ""]:
    """Whether some type has nodes, and each type with inputs has somewhere to take them from."""
    has_sources = ensemble.input_shares.sum(axis=1) > 0
    return jnp.isfinite(ensemble.shares).all() & jnp.all(has_sources | (ensemble.mean_degrees == 0))
