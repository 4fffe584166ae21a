"""Reference values and helpers that several test files use."""

import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsparse as js
from jaxsparse._base import checks

REFERENCE = json.loads((Path(__file__).parent / "reference.json").read_text())


class SIS(js.Rule):
    """An epidemic, for PlusMinus(1.0) and normalize=False. It has no up-down symmetry."""

    infection: float
    recovery: float

    def up(self, spin, field, degree, beta):
        infected = (degree + field) / 2
        return jnp.where(spin > 0, 1 - self.recovery, 1 - (1 - self.infection) ** infected)


def reference_model(entry, **overrides):
    """The model that an entry of reference.json describes."""
    entry = {"beta": 1.0, "eta": 1.0} | entry | overrides
    law = dict(entry["degrees"])
    degrees = getattr(js, law.pop("kind"))(**law)
    bonds = js.Gaussian(**entry["gaussian"]) if "gaussian" in entry else js.PlusMinus(entry["eta"])
    names = ("beta", "epsilon", "theta", "m0", "normalize", "rate", "self_coupling")
    kind = SIS if entry.get("rule") == "SIS" else getattr(js, entry.get("rule", "Glauber"))
    rule = kind(**{field.name: entry[field.name] for field in dataclasses.fields(kind)})
    return js.Model(
        degrees, bonds, rule=rule, **{name: entry[name] for name in names if name in entry}
    )


def finite_difference(function, x, step=1e-5, side=0):
    """A second-order derivative estimate: central, or towards `side` = ±1 at a domain's edge."""

    def at(shift):
        return np.asarray(function(x + shift))

    if side == 0:
        return (at(step) - at(-step)) / (2 * step)
    step *= side
    return (-3 * at(0.0) + 4 * at(step) - at(2 * step)) / (2 * step)


def check_derivatives(function, model, rtol=1e-6, atol=1e-7, forward=True):
    """Compare reverse (and forward) derivatives with finite differences in every parameter.

    `function` maps a model to a scalar. At the edge of a domain the difference is one-sided.
    """
    compiled = jax.jit(function)

    def by_name(values):
        return function(model.replace(**values))

    values = {name: x for name, x in model.parameters.items() if not isinstance(x, int)}
    modes = (jax.jacrev, jax.jacfwd) if forward else (jax.jacrev,)
    with checks.fixed_sizes_accepted():
        found = [jax.jit(mode(by_name))(values) for mode in modes]
        compiled(model)
    for name, value in values.items():
        value = np.asarray(value)
        if np.isinf(value).any():
            continue
        direction, side = np.cos(1 + np.arange(value.size)).reshape(value.shape), 0
        if name.endswith("probabilities"):
            direction, side = np.full(value.shape, 1 / value.size) - value, 1
        elif name in ("eta", "m0", "epsilon", "rate") and abs(value).max() == 1:
            direction, side = -value, 1
        elif name in ("beta", "epsilon", "std", "c") and value == 0:
            side = 1

        def along(x, name=name, value=value, direction=direction):
            return compiled(model.replace(**{name: value + x * direction}))

        expected = finite_difference(along, 0.0, side=side)
        assert np.isfinite(expected), name
        for gradient in found:
            slope = np.sum(np.asarray(gradient[name]) * direction)
            np.testing.assert_allclose(slope, expected, rtol=rtol, atol=atol, err_msg=name)
