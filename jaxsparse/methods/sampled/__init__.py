"""Simulation as a method: every answer comes with its standard error."""

from jaxsparse.methods.sampled.method import Sampled

__all__ = ["Sampled"]
