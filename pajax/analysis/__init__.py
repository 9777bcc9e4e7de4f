"""Estimators, errors and diagnostics. Internal; the public names are in `pajax`."""
