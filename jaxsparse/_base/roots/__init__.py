"""The package's one root finder and fixed-point solver.

A calculation has three parts. A search runs on `jax.lax.stop_gradient` of the parameters and never
raises. `implicit` then gives its answer derivatives of every order, and `detach_unless` and
`nan_unless_found` keep a failure within its own batch element.
"""

from jaxsparse._base.roots.derivatives import detach_unless, implicit, nan_unless_found
from jaxsparse._base.roots.fixed_points import Attractor, attractor, fixed_point
from jaxsparse._base.roots.krylov import leading_eigenpair, spectral_radius
from jaxsparse._base.roots.scalar import Root, find_root

__all__ = [
    "Attractor",
    "Root",
    "attractor",
    "find_root",
    "fixed_point",
    "implicit",
    "detach_unless",
    "leading_eigenpair",
    "nan_unless_found",
    "spectral_radius",
]
