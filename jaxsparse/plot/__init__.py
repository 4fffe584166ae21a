"""Figures. Each function takes an optional `ax` and returns it.

matplotlib is imported on first use, and its global style is left alone.
"""

from jaxsparse.plot.branches import branches
from jaxsparse.plot.dynamics import correlation, magnetization, sensitivity, site_magnetization
from jaxsparse.plot.fits import fit, likelihood_surface
from jaxsparse.plot.phases import phase_boundary, phase_diagram
from jaxsparse.plot.reconstruction import couplings, recording
from jaxsparse.plot.states import cavity_fields, magnetization_map, overlap_map

__all__ = [
    "branches",
    "cavity_fields",
    "correlation",
    "couplings",
    "fit",
    "likelihood_surface",
    "magnetization",
    "magnetization_map",
    "overlap_map",
    "phase_boundary",
    "phase_diagram",
    "recording",
    "sensitivity",
    "site_magnetization",
]
