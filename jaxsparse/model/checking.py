"""The checks of a whole model, which every public function makes before it solves anything."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxsparse._base import checks
from jaxsparse.model import audit, validity
from jaxsparse.model.corners import warn_at_a_corner
from jaxsparse.model.empirical import GraphLike
from jaxsparse.model.ensemble import Ensemble, describe
from jaxsparse.model.model import ARGUMENTS, RANK_PER_NODE, Model
from jaxsparse.model.rules import Glauber
from jaxsparse.model.traits import coupling_scale


def checked(model: object, *, graph: GraphLike | None = None) -> Model:
    """The first call of every public function: the model in the working dtype, checked afresh.

    Pytree operations bypass the constructors, and the dtype may have changed since. Values per
    node are allowed only on a given `graph`.
    """
    model = _rebuilt(checks.instance("model", model, Model))
    size = None if graph is None else graph.size
    for name, rank in RANK_PER_NODE.items():
        value = getattr(model, name)
        if value.ndim == rank and value.shape[-1] != size:
            needs = "only a given graph allows" if size is None else f"needs {size} for this graph"
            raise ValueError(
                f"{name} has shape {value.shape}, that is one value per node, which {needs}; "
                "use jax.vmap to sweep over values"
            )
    if model.rule.counts_inputs:
        model = _with_counted_inputs(model, graph)
    if not model.rule.is_trusted and (values := checks.known(model)) is not None:
        audit.require_sound(for_trials(values))
    if model.populations is not None and graph is None:
        warn_at_a_corner(describe(model))
    return model


def is_valid(model: Model) -> Bool[Array, ""]:
    """Whether every traced parameter is in its domain. Pass it to `checks.nan_unless`."""
    return validity.is_valid(describe(model))


def for_trials(model: Model) -> Ensemble:
    """The ensemble without what no rule sees, so that more models share the compiled trials."""
    return describe(model.replace(m0=0.0, epsilon=0, rate=1))


def _rebuilt(model: Model) -> Model:
    """The model with each value converted and checked, once."""
    own = {name: getattr(model, name) for name in ARGUMENTS if name not in ("degrees", "bonds")}
    for name, population in (model.populations or {}).items():
        own |= {f"{name}.theta": population.theta, f"{name}.m0": population.m0}
        own[f"{name}.share"] = population.share
    return model.replace(own).with_laws(lambda x: x.with_values(), lambda x: x.with_values())


def _with_counted_inputs(model: Model, graph: GraphLike | None) -> Model:
    """For a rule that counts its inputs: refuse a model or a graph in which they do not add up."""
    rule_name = type(model.rule).__name__
    wiring = checks.known(model.replace(rule=Glauber(), beta=0.0, m0=0.0, epsilon=0, rate=1))
    if wiring is not None:  # Otherwise `is_valid` decides.
        audit.require_counted(rule_name, for_trials(wiring))
    if graph is None:
        return model

    with jax.ensure_compile_time_eval():
        counted = jnp.all(audit.is_one(graph.couplings * coupling_scale(model)))
        if graph.self_couplings is not None:
            counted &= jnp.all(graph.self_couplings == 0)
    if checks.known(counted) is None:
        # A search may replace one of these two, and the other still fails `is_valid`.
        return model.replace(checks.nan_unless({"beta": model.beta, "m0": model.m0}, counted))
    if not checks.known(counted):
        raise audit.counting_error(
            rule_name,
            "every coupling must be +1 and no node may feed itself, but this graph has other "
            "couplings: use Graph(graph.sources, graph.targets, 1.0, graph.size), "
            "and normalize=False",
        )
    return model
