"""Weights, errors and doubts: what every estimator builds on."""
