"""Models for the tests of `Compressed`. Each new shape of network compiles, so they share few."""

import jax.numpy as jnp

import jaxsparse as js

TABLE = js.Degrees([0.1, 0.2, 0.3, 0.4])
UNCHECKED = js.Compressed(check=False)


def mixed(**changes):
    """Degrees from 0 to 3, with one-way and two-way links."""
    model = js.Model(TABLE, js.PlusMinus(0.6), beta=1.7, epsilon=0.7, m0=0.3)
    return model.replace(**changes)


def regular(epsilon=1.0, **changes):
    """3-regular graphs. An epsilon that is an array gives one shape of network at every value."""
    model = js.Model(js.Regular(3), js.PlusMinus(0.8), beta=3.0, m0=0.4)
    return model.replace(epsilon=jnp.array(epsilon), **changes)


def epidemic(infection, **changes):
    rule = js.SIS(infection, recovery=0.3)
    return regular(**{"rule": rule, "eta": 1.0, "normalize": False, "m0": -0.6} | changes)
