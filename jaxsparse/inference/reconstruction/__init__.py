"""From a recording of every spin to the network behind it. docs/reconstruction.md is the manual.

`raster` holds the data, and `design` lays them out for the compiled sums in `kernels`. On those,
`regression` fits given inputs, `search` chooses the links, `validation` chooses the settings, and
`controls` checks the outcome. `procedure` runs them all, and `result` is what it returns.
"""

from jaxsparse.inference.reconstruction.procedure import reconstruct
from jaxsparse.inference.reconstruction.raster import Raster
from jaxsparse.inference.reconstruction.result import Reconstruction

__all__ = ["Raster", "Reconstruction", "reconstruct"]
