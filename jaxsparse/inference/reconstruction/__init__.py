"""From a recording of every spin to the network behind it. docs/reconstruction.md is the manual.

`raster` holds the data, which `files` reads, and `design` lays them out. `regression` fits given
inputs, and `persistence` helps the nodes that rarely change. Links are chosen in one of two ways:

    one step later   `search`, on the compiled sums of `tiled` and `kernels`
    with delays      `delayed_search`, on `patterns` and on the `peaks` of `correlograms`

`validation` chooses the settings, and `verdict` judges the outcome by `controls` and `false_links`.
`procedure` runs them all, and `result` is what it returns.
"""

from jaxsparse.inference.reconstruction.files import read_raster
from jaxsparse.inference.reconstruction.procedure import reconstruct
from jaxsparse.inference.reconstruction.raster import Raster
from jaxsparse.inference.reconstruction.result import Reconstruction

__all__ = ["Raster", "Reconstruction", "read_raster", "reconstruct"]
