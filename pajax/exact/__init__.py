"""Exact reference solutions. They share no code with the sweeps that they are used to check."""

from pajax.exact.beale import density_of_states
from pajax.exact.ideal import ideal_ferromagnet
from pajax.exact.solution import Solution, solve

__all__ = ["Solution", "density_of_states", "ideal_ferromagnet", "solve"]
