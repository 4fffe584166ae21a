"""How often Sampled's 95% interval holds a threshold at which the state jumps, over 20 keys.

Run as `python -m benchmarks.sampled_jumps`. The exact theory at epsilon = 0 gives the truth.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsparse as js
from benchmarks.timing import report
from tests.transitions.support import Synergy, counting

KEYS = range(300, 320)


class Bandwagon(js.Rule):
    """A node follows a majority of one with probability p, and a wider one with `clear`."""

    p: float
    clear: float

    symmetric = True
    uses_own_spin = False
    domains = {"p": (0, 1)}

    def up(self, spin, field, degree, beta):
        follows = jnp.where(abs(field) > 1.5, self.clear, self.p)
        return 1 / 2 + jnp.sign(field) * (follows - 1 / 2)


MODELS = {
    "absorbing state, weak jump": counting(js.Regular(3), Synergy(0.1, 0.75), m0=-1.0),
    "absorbing state, strong jump": counting(js.Regular(3), Synergy(0.1, 0.95), m0=-1.0),
    "paramagnet, weak jump": counting(js.Regular(5), Bandwagon(0.2, 0.925)),
    "paramagnet, strong jump": counting(js.Regular(5), Bandwagon(0.2, 0.995)),
}


def study(label, model):
    truth = js.critical_point(model, "p", transition="stability").value
    points = [js.critical_point(model, "p", method=js.Sampled(jax.random.key(key))) for key in KEYS]
    found = [point for point in points if point.found]
    values, errors = np.array([(point.value, point.stderr) for point in found]).T
    covered = np.count_nonzero(abs(values - truth) <= 1.96 * errors)
    jumps = sum("hysteresis" in point.status for point in found)
    report(f"{label}: found", len(found))
    report(f"{label}: said to be discontinuous", jumps)
    report(f"{label}: intervals that hold the truth", covered, at_least=0.85 * len(found))
    report(f"{label}: median error", 100 * np.median(errors) / truth, "%")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for label, model in MODELS.items():
        study(label, model)
