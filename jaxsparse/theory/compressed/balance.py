"""The truncation of one layer: Moore's balanced truncation, with the traces kept exactly.

L' R holds the covariances between the tests below a cut and those above. With its singular value
decomposition U S V' cut to the rank,

    E = [u, L U / sqrt(S)]    and    P = [e, R V / sqrt(S)]

satisfy P' E = 1. Putting E P' into the cut keeps both traces and the largest covariances.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsparse.theory.compressed.contraction import Columns, centred, with_trace

_NEGLIGIBLE = 1e-13
"""Smaller singular values are rounding, which 1 / sqrt(S) would amplify."""

_FAINT = 1e-8
"""Directions fade out below this share of the strongest, or they can blow up in a long run."""


def balance(
    L: Columns, R: Columns, u: Columns, e: Columns, rank: int
) -> tuple[Columns, Columns, Float[Array, "cut index"]]:
    """E, P and the singular values that are kept."""
    U, S, Vt = jnp.linalg.svd(L.mT @ R, full_matrices=False)
    kept = slice(rank - 1)  # The trace takes one place.
    U, S, V = U[..., kept], S[:, None, kept], Vt.mT[..., kept]

    is_real = S > _NEGLIGIBLE
    scale = is_real / jnp.sqrt(jnp.maximum(S, _NEGLIGIBLE))
    faint = _FAINT * S[..., :1] + _NEGLIGIBLE
    fading = S**2 / (S**2 + faint**2)

    # Centred again, since the scale amplifies any rounding along the traces.
    E = centred(L @ U, u, e) * scale
    P = centred(R @ V, e, u) * scale * fading
    return with_trace(u, E), with_trace(e, P), (S * is_real)[:, 0]
