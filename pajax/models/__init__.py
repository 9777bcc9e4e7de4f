"""What is annealed, and along which path. Nothing here knows how replicas are stored or swept."""
