"""The engine in plain JAX, for every device. Discrete spins are packed into bits."""
