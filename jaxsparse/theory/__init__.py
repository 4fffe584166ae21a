"""The theory of infinitely large graphs, and of single graphs by message passing.

`star` is the one kernel. Each other folder is a way of solving with it, and holds its own time
series, stationary state and stability criterion, as far as it has them.
"""
