"""Thermodynamics at the simulated betas and between them."""
