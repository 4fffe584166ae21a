"""The package's one root finder and fixed-point solver.

A calculation has three parts. A search runs on `jax.lax.stop_gradient` of the parameters and never
raises. `implicit` then gives its answer derivatives of every order, and `detach_unless` and
`nan_unless_found` keep a failure within its own batch element.
"""

from jaxsparse._base.roots.derivatives import (
    detach_unless,
    held_by,
    implicit,
    implicit_last,
    nan_unless_found,
)
from jaxsparse._base.roots.fixed_points import Attractor, attractor, fixed_point
from jaxsparse._base.roots.krylov import (
    Eigenpair,
    dominant_eigenpair,
    rightmost_eigenpair,
)
from jaxsparse._base.roots.scalar import Root, find_root

__all__ = [
    "Attractor",
    "Eigenpair",
    "Root",
    "attractor",
    "detach_unless",
    "dominant_eigenpair",
    "find_root",
    "fixed_point",
    "held_by",
    "implicit",
    "implicit_last",
    "nan_unless_found",
    "rightmost_eigenpair",
]
