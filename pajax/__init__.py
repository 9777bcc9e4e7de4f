from pajax.annealing.anneal import anneal, ensemble
from pajax.models.constructors import ferromagnet, ising, random_couplings, spin_glass
