"""The annealing scan and what drives it. Internal; the public names are in `pajax`."""
