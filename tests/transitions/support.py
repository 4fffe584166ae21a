"""Models whose transitions have closed forms. r = (1 + m) / 2 is the share of up spins."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxsparse as js


class Quorum(js.Rule):
    """Up with probability p if `fewest` to `most` inputs are up. It has no up-down symmetry."""

    p: float
    fewest: float
    most: float

    uses_own_spin = False
    domains = {"p": (0, 1)}

    def up(self, spin, field, degree, beta):
        ups = (degree + field) / 2
        return jnp.where((ups > self.fewest - 0.5) & (ups < self.most + 0.5), self.p, 0.0)


def quorum(inputs, fewest, most, p, **options):
    rule = Quorum(p, fewest, most)
    options = {"m0": 1.0, "normalize": False} | options
    return js.Model(js.Regular(inputs), js.PlusMinus(1.0), rule=rule, **options)


FOLDING = quorum(3, 2, 3, p=0.95)
"""r' = p (3 r^2 - 2 r^3), which folds at p = 8 / 9 and r = 3 / 4."""
SPREADING = quorum(3, 1, 3, p=0.8)
"""r' = p (1 - (1 - r)^3), whose active state meets the absorbing one at p = 1 / 3."""
DOUBLING = quorum(2, 0, 0, p=0.5)
"""r' = p (1 - r)^2, whose slope is -1 at p = 3 / 4 and r = 1 / 3."""
MAGNET = js.Model(js.Regular(3), js.PlusMinus(0.9), beta=3.0, m0=1.0)
"""F'(0) = (3 / 4) eta (tanh(beta) + tanh(beta / 3))."""


class Percolation(js.Rule):
    """Each up input raises a node with probability p. On a ring this is directed percolation."""

    p: float

    uses_own_spin = False
    domains = {"p": (0, 1)}

    def up(self, spin, field, degree, beta):
        return 1 - (1 - self.p) ** ((degree + field) / 2)


class Watts(js.Rule):
    """Up once the share `phi` of the inputs is up; with `stays` = 1, for good."""

    phi: float
    stays: float

    def up(self, spin, field, degree, beta):
        ups = (degree + field) / 2
        raised = (ups > 0.5) & (ups >= self.phi * degree)
        return jnp.where(raised | ((spin > 0) & (self.stays > 0.5)), 1.0, 0.0)


class Synergy(js.Rule):
    """One up input raises a node with probability p, and several with probability `together`.

    With three inputs r' = 3 p r + 3 (together - 2 p) r^2 + ..., so the absorbing state is lost at
    p = 1 / 3, and by a jump if `together` is above 2 / 3.
    """

    p: float
    together: float

    uses_own_spin = False
    domains = {"p": (0, 1)}

    def up(self, spin, field, degree, beta):
        ups = (degree + field) / 2
        return jnp.where(ups > 1.5, self.together, jnp.where(ups > 0.5, self.p, 0.0))


class QVoter(js.Rule):
    """A fair coin with probability p. Otherwise a spin yields if q random inputs disagree."""

    p: float
    q: int = eqx.field(static=True)

    symmetric = True
    domains = {"p": (0, 1)}

    def up(self, spin, field, degree, beta):
        unanimous = ((degree - spin * field) / 2 / degree) ** self.q
        flips = self.p / 2 + (1 - self.p) * unanimous
        return jnp.where(spin > 0, 1 - flips, flips)


def counting(degrees, rule, **options):
    return js.Model(degrees, js.PlusMinus(1.0), rule=rule, normalize=False, **options)


def torus(side, dimensions=2, coupling=1.0):
    nodes = np.arange(side**dimensions).reshape((side,) * dimensions)
    sources = [np.roll(nodes, step, axis).ravel() for step in (1, -1) for axis in range(dimensions)]
    targets = np.tile(nodes.ravel(), len(sources))
    return js.Graph(np.concatenate(sources), targets, coupling, nodes.size)


def side_by_side(first, second):
    sources = np.concatenate([first.sources, second.sources + first.size])
    targets = np.concatenate([first.targets, second.targets + first.size])
    couplings = np.concatenate([first.couplings, second.couplings])
    return js.Graph(sources, targets, couplings, first.size + second.size)


ISING = js.Model(js.Regular(4), js.PlusMinus(1.0), beta=0.4, epsilon=1, normalize=False)
ONSAGER = np.log(1 + 2**0.5) / 2


def feedback(beta, rate=0.5, inhibitory=-1.0):
    """E excites I, and I inhibits E. Each node has 3 inputs, and E takes half of them from E.

    With g = `slope_of_three(beta)`, F'(0) = g [[1 / 2, inhibitory / 2], [1, 0]].
    """
    excites, inhibits = js.PlusMinus(1.0), js.PlusMinus(inhibitory)
    populations = {
        "E": js.Population(0.5, js.Regular(3), {"E": (0.5, excites), "I": (0.5, inhibits)}),
        "I": js.Population(0.5, js.Regular(3), {"E": (1.0, excites)}),
    }
    return js.Model.from_populations(populations, beta=beta, rate=rate, m0=0.3, normalize=False)


def slope_of_three(beta):
    """F'(0) for three inputs of coupling 1."""
    return 3 / 4 * (jnp.tanh(3 * beta) + jnp.tanh(beta))


def random_field(h, beta, inputs=3):
    """Half of the nodes feel the field +h, and half -h."""
    sources = dict.fromkeys(("up", "down"), (0.5, js.PlusMinus(1.0)))
    populations = {
        name: js.Population(0.5, js.Regular(inputs), sources, theta=field)
        for name, field in (("up", h), ("down", -h))
    }
    return js.Model.from_populations(populations, beta=beta, m0=0.5, normalize=False)


def hopfield(beta, inputs=6):
    """Two stored patterns. A bond is (xi_i . xi_j) / 2, so both modes have the same factor."""
    patterns = {"pp": (1, 1), "pm": (1, -1), "mp": (-1, 1), "mm": (-1, -1)}

    def sources(own):
        overlaps = {name: np.dot(own, other) / 2 for name, other in patterns.items()}
        return {name: (0.5, js.PlusMinus(x)) for name, x in overlaps.items() if x}

    populations = {
        name: js.Population(0.25, js.Regular(inputs), sources(own))
        for name, own in patterns.items()
    }
    return js.Model.from_populations(populations, beta=beta, normalize=False)
