"""Finite-size scaling: crossings, fits and peaks."""
