"""Any two-dimensional periodic spin glass without fields, by free fermions.

After a Jordan-Wigner transformation (Schultz, Mattis and Lieb 1964) the transfer operator T of the whole
lattice is Gaussian, so it is known from how it maps the 2 L fermion operators: a product of sparse
matrices. With P the parity, and T± the operator with either sign on the bonds that close the rows,

    Z = (Tr T₋ + Tr P T₋ + Tr T₊ - Tr P T₊) / 2.

Each trace is ⟨0|T|0⟩ times a Pfaffian of size 2 L. The first factor is the partition function of a cylinder,
hence the positive root of a determinant, and that fixes the signs. The matrix products lose thousands of bits
at low temperature, which ball arithmetic supplies and certifies.
"""

import math

import numpy as np
from flint import arb, arb_mat

from pajax.exact.precision import differentiate

# A missing bond between rows makes the map singular, so it gets a coupling too weak to show in float64.
_WEAKEST = 2.0**-100


def _to_array(matrix: arb_mat) -> np.ndarray:
    return np.array(matrix.tolist(), object)


def _pfaffian(matrix: np.ndarray) -> arb:
    """Gaussian elimination of two rows and columns at a time, with pivoting."""
    result = arb(1)
    while len(matrix):
        sizes = [entry.abs_upper() for entry in matrix[0, 1:]]
        best = 1 + max(range(len(sizes)), key=sizes.__getitem__)
        order = [0, best, *(index for index in range(1, len(matrix)) if index != best)]
        matrix = matrix[np.ix_(order, order)]
        pivot = matrix[0, 1]
        if pivot.contains(0):
            # The whole row vanishes at this precision: bound the Pfaffian by its expansion.
            largest = max(entry.abs_upper() for entry in matrix.flat)
            return (
                result * arb(0, 1) * sizes[best - 1] * len(matrix) * (len(matrix) * largest) ** (len(matrix) // 2 - 1)
            )
        result *= pivot if best % 2 else -pivot
        update = np.outer(matrix[1, 2:] / pivot, matrix[0, 2:])
        matrix = matrix[2:, 2:] + update - update.T
    return result


def _traces(along: np.ndarray, between: np.ndarray, closing_sign: int) -> tuple[arb, arb]:
    """Tr T and Tr P T, from β J of the bonds along each row and between rows."""
    width = along.shape[1]
    # The images of a = c† + c and b = c† - c, in terms of (c†, c).
    identity = np.eye(width, dtype=int).astype(object) * arb(1)
    a, b = np.hstack([identity, identity]), np.hstack([identity, -identity])
    norm = arb(1)
    for along_row, between_row in zip(along, between, strict=True):
        for site, strength in enumerate(along_row):
            following = (site + 1) % width
            sinh, cosh = (2 * strength * (closing_sign if following == 0 else 1)).sinh_cosh()
            b[site], a[following] = b[site] * cosh + a[following] * sinh, a[following] * cosh + b[site] * sinh
        for site, strength in enumerate(between_row):
            tanh = strength.tanh()
            created, destroyed = (a[site] + b[site]) * (tanh / 2), (a[site] - b[site]) * (1 / (2 * tanh))
            a[site], b[site] = created + destroyed, created - destroyed
            norm *= 2 * (2 * strength).sinh()

    # Normal order: T = ⟨0|T|0⟩ exp(c† A c† / 2) B̂ exp(c C c / 2).
    created, destroyed = (a + b) / 2, (a - b) / 2
    inverse_b = arb_mat(destroyed[:, width:].tolist())
    hopping = inverse_b.inv(nonstop=True)
    creating = -_to_array(hopping * arb_mat(destroyed[:, :width].tolist()))
    destroying = -_to_array(arb_mat(created[:, width:].tolist()) * hopping)
    vacuum = (norm * inverse_b.det()).sqrt()
    if not (vacuum.is_finite() and hopping[0, 0].is_finite()):
        return arb("nan"), arb("nan")

    interleaved = np.arange(2 * width).reshape(2, width).T.ravel()
    traces = []
    for parity in (1, -1):
        mixed = identity + parity * _to_array(hopping)
        matrix = np.block([[creating, mixed], [-mixed.T, destroying]])
        traces.append(vacuum * _pfaffian(matrix[np.ix_(interleaved, interleaved)]))
    return traces[0], traces[1]


def solve_spin_glass(couplings: np.ndarray, beta: float) -> tuple[float, ...]:
    """ln Z, ⟨E⟩ and var(E) for couplings `(2, rows, columns)`, at a beta other than 0."""
    between, along = couplings if couplings.shape[1] >= couplings.shape[2] else couplings[::-1].swapaxes(1, 2)
    scale = float(np.abs(couplings).max()) or 1.0
    between = np.where(between == 0, _WEAKEST * scale, between)

    def log_z(beta: arb) -> arb:
        times_beta = np.frompyfunc(lambda coupling: beta * coupling, 1, 1)
        even, even_signed = _traces(times_beta(along), times_beta(between), closing_sign=-1)
        odd, odd_signed = _traces(times_beta(along), times_beta(between), closing_sign=1)
        return ((even + even_signed + odd - odd_signed) / 2).log()

    # Each row stretches the map by at most its strongest bond along and its weakest bond between.
    stretch = 2 * abs(beta) * np.abs(along).max(1) - np.log(np.tanh(np.abs(beta * between).min(1) + 1e-300))
    return differentiate(log_z, beta, 384 + math.ceil(2 * stretch.sum() / math.log(2)), scale)
