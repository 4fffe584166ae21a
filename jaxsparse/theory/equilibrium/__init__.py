"""Equilibrium at epsilon = 1: the replica-symmetric cavity equations (section 5.2)."""
