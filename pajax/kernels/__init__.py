"""How spins move: random words, bit packing and sweeps. Internal."""
