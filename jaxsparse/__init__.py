"""Differentiable theory and fast simulation of parallel Ising dynamics on sparse graphs."""

from jaxsparse import plot
from jaxsparse._base.accuracy import AccuracyWarning
from jaxsparse._base.limits import TooLargeError, set_limits
from jaxsparse._base.versions import warn_if_excluded as _warn_if_excluded
from jaxsparse.graphs import Graph, read_graph, sample_graph
from jaxsparse.inference import Fit, Magnetizations, Trajectories, fit, log_likelihood
from jaxsparse.inference.reconstruction import Raster, Reconstruction, read_raster, reconstruct
from jaxsparse.methods import Compressed, Memory, Sampled
from jaxsparse.methods.results import (
    Correlation,
    Evolution,
    Sensitivity,
    Stationary,
)
from jaxsparse.methods.search import CriticalPoint, PhaseBoundary
from jaxsparse.model import (
    SIS,
    Degrees,
    Discrete,
    Gaussian,
    Glauber,
    MajorityVote,
    Metropolis,
    Model,
    PlusMinus,
    Poisson,
    Population,
    PowerLaw,
    Regular,
    Rule,
)
from jaxsparse.simulation import Simulation, simulate
from jaxsparse.storage import load, save
from jaxsparse.theory.asymmetric.branches import Spinodal, cubic_coefficient, spinodal
from jaxsparse.theory.equilibrium.fields import CavityFields, cavity_fields
from jaxsparse.theory.equilibrium.multicritical import MulticriticalPoint, multicritical_point
from jaxsparse.theory.paths.whole import PathDistribution, path_distribution
from jaxsparse.verbs.branches import BifurcationDiagram, Branch, branches
from jaxsparse.verbs.dynamics import correlation, evolve, response, sensitivity
from jaxsparse.verbs.maps import damage_map, magnetization_map, overlap_map
from jaxsparse.verbs.states import stationary
from jaxsparse.verbs.transitions import critical_point, phase_boundary

__all__ = [
    "AccuracyWarning",
    "BifurcationDiagram",
    "Branch",
    "CavityFields",
    "Compressed",
    "Correlation",
    "CriticalPoint",
    "Degrees",
    "Discrete",
    "Evolution",
    "Fit",
    "Gaussian",
    "Glauber",
    "Graph",
    "Magnetizations",
    "MajorityVote",
    "Memory",
    "Metropolis",
    "Model",
    "MulticriticalPoint",
    "PathDistribution",
    "PhaseBoundary",
    "PlusMinus",
    "Poisson",
    "Population",
    "PowerLaw",
    "Raster",
    "Reconstruction",
    "Regular",
    "Rule",
    "SIS",
    "Sampled",
    "Sensitivity",
    "Simulation",
    "Spinodal",
    "Stationary",
    "TooLargeError",
    "Trajectories",
    "branches",
    "cavity_fields",
    "correlation",
    "critical_point",
    "cubic_coefficient",
    "damage_map",
    "evolve",
    "fit",
    "load",
    "log_likelihood",
    "magnetization_map",
    "multicritical_point",
    "overlap_map",
    "path_distribution",
    "phase_boundary",
    "plot",
    "read_graph",
    "read_raster",
    "reconstruct",
    "response",
    "sample_graph",
    "save",
    "sensitivity",
    "set_limits",
    "simulate",
    "spinodal",
    "stationary",
]

_warn_if_excluded()
