"""Monte Carlo simulation of the dynamics, 32 replicas to a machine word.

`driver` checks a call and runs graph after graph. Each is a `runs.Run`: a graph in its `layout`,
and the values that `drive` it. The compiled loop (`engine`) applies the `kernels` and keeps a
`tally` of counts, which `averages` turns into results.
"""

from jaxsparse.simulation.averages import Simulation
from jaxsparse.simulation.driver import simulate

__all__ = ["Simulation", "simulate"]
