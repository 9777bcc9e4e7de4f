"""Saved runs and instance files. Internal; the public names are in `pajax`."""
