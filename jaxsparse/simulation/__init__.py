"""Monte Carlo simulation of the dynamics, 32 replicas to a machine word.

`driver` checks a call and runs graph after graph. Each is a `runs.Run`, whose compiled loop
(`engine`) applies the `kernels` and counts spins; `averages` turns the counts into results.
"""

from jaxsparse.simulation.averages import Simulation
from jaxsparse.simulation.driver import simulate

__all__ = ["Simulation", "simulate"]
