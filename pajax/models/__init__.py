"""What is annealed: lattices, graphs and user targets. Internal; the public names are in `pajax`."""
