"""The definition of the model, shared by the theory and the simulator."""

from jaxsparse.model.bonds import Discrete, Gaussian, PlusMinus
from jaxsparse.model.degrees import Degrees, Poisson, PowerLaw, Regular
from jaxsparse.model.model import Model
from jaxsparse.model.populations import Population
from jaxsparse.model.rules import SIS, Glauber, MajorityVote, Metropolis, Rule

__all__ = [
    "SIS",
    "Degrees",
    "Discrete",
    "Gaussian",
    "Glauber",
    "MajorityVote",
    "Metropolis",
    "Model",
    "PlusMinus",
    "Poisson",
    "Population",
    "PowerLaw",
    "Regular",
    "Rule",
]
