"""Reproduce Ebert, Gessert and Weigel, Phys. Rev. E 106, 045303 (2022). Run `python -m experiments.paper`."""
