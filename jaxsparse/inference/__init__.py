"""Parameters from observed spins or magnetizations, with errors and a test of the fit."""

from jaxsparse.inference.data.magnetizations import Magnetizations
from jaxsparse.inference.data.trajectories import Trajectories
from jaxsparse.inference.estimates import Fit
from jaxsparse.inference.fitting import fit
from jaxsparse.inference.likelihood import log_likelihood

__all__ = ["Fit", "Magnetizations", "Trajectories", "fit", "log_likelihood"]
