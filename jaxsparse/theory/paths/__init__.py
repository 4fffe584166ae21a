"""The exact solution at any symmetry (sections 3.1 and 5.1): the P/Q recursion on paths."""
