"""The one place where derivatives in two parameters do not add up.

The two bonds of a link between populations are the same quantile of their laws. Suppose that both
laws lack their lowest value, as at eta = 1. If either gains it, a link gains one low bond. If both
gain it at once, the same links gain both, and that is not the sum of the two effects.
"""

import numpy as np

from jaxsparse._base import checks
from jaxsparse._base.accuracy import AccuracyWarning
from jaxsparse.model.bonds import BondLaw
from jaxsparse.model.ensemble import Ensemble


def warn_at_a_corner(ensemble: Ensemble) -> None:
    """Warn if a derivative is being taken in both of two such laws. `jit` hides that."""
    if ensemble.is_asymmetric or ensemble.names is None:
        return
    for kind in ensemble.kinds:
        if kind.back is None or kind.source <= kind.target:
            continue
        if np.any(_opening_ends(kind.bonds) & _opening_ends(kind.back)):
            one, other = ensemble.names[kind.target], ensemble.names[kind.source]
            checks.warn(
                f"the bond laws of {one}->{other} and {other}->{one} are both at an edge, such as "
                "eta = 1. A derivative in either alone is right, but one that moves both together "
                "is not. Take that just inside the edge",
                AccuracyWarning,
            )


def _opening_ends(law: BondLaw) -> np.ndarray:
    """Whether the lowest and the highest value have a probability of zero with a derivative."""
    if not checks.is_traced(law) or checks.known(law) is None:
        return np.zeros(2, bool)
    atoms = law.atoms()
    known = checks.known(atoms)
    if known is None or not checks.is_traced(atoms[1]):
        return np.zeros(2, bool)
    values, probabilities = map(np.asarray, known)
    return probabilities[[values.argmin(), values.argmax()]] == 0
