"""Lay a graph out as the kernels read it, in arrays whose shapes other graphs can share.

`grouping` decides which groups there are, and how much room each gets. `slots` gives each node its
place, `links` and `digits` make the rows of inputs, and `arrangement` puts it all together.
Spare room changes neither a node's noise nor its arithmetic, so results do not depend on it.

The same code runs in NumPy for a known graph, which compiles nothing, and in JAX for a traced one.
"""
