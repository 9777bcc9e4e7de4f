"""Constrained problems as QUBOs, each with an optimum from an exact method."""

import itertools

import numpy as np
import scipy.optimize


def _one_of_each(costs: np.ndarray, groups: list[np.ndarray], penalty: float) -> tuple[np.ndarray, float]:
    """Q, and the constant, of Σ cost x + P Σ (1 - Σ x)² over the groups."""
    matrix = np.diag(costs.ravel().astype(float))
    for group in groups:
        matrix[group, group] -= penalty
        for first, second in itertools.combinations(group, 2):
            matrix[first, second] += 2 * penalty
    return matrix, penalty * len(groups)


def one_hot(groups: int, penalty: float, seed: int = 0) -> tuple[np.ndarray, float]:
    """Choose one of four options in each group. Gives Q, and the least x'Qx."""
    costs = np.random.default_rng(seed).integers(1, 10, (groups, 4))
    matrix, constant = _one_of_each(costs, list(np.arange(costs.size).reshape(costs.shape)), penalty)
    return matrix, costs.min(1).sum() - constant


def assignment(size: int, penalty: float, seed: int = 0) -> tuple[np.ndarray, float]:
    """Choose one entry in each row and each column. Gives Q, and the least x'Qx."""
    costs, places = np.random.default_rng(seed).integers(1, 10, (size, size)), np.arange(size**2).reshape(size, size)
    matrix, constant = _one_of_each(costs, [*places, *places.T], penalty)
    return matrix, costs[scipy.optimize.linear_sum_assignment(costs)].sum() - constant
