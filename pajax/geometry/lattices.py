"""Lattices, as graphs."""

import functools
import math

import numpy as np

from pajax.geometry.graph import Graph


@functools.lru_cache(maxsize=32)
def periodic_lattice(shape: tuple[int, ...]) -> Graph:
    """Edge a N + x joins site x to x + e_a, with sites numbered in C order."""
    sites = np.arange(math.prod(shape)).reshape(shape)
    edges = [np.stack([sites, np.roll(sites, -1, axis)], axis=-1) for axis in range(len(shape))]
    return Graph(np.stack(edges), sites.size, shape)
