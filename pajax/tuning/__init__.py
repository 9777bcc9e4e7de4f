"""Settings from a pilot run, which is then thrown away."""
