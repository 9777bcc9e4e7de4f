"""The order that isotropic couplings prefer: the largest eigenvalue of J(q) (Luttinger and Tisza, 1946)."""

from typing import NamedTuple

import numpy as np

_TIE = 1e-3  # of the largest eigenvalue, since files round their couplings
_COLLINEAR = 0.05  # the part of the moments' directions that is off their common axis
_MOST_PATTERNS = 12


class Ordering(NamedTuple):
    patterns: np.ndarray | None  # (patterns, N), which add in quadrature; None for a ferromagnet
    largest: float  # the eigenvalue
    surprise: str | None  # if it is not the order of the moments


def _of_moments(moments: np.ndarray) -> np.ndarray:
    """The patterns of an order of moments, `(patterns, atoms)`.

    Their squares add up to 1 at each atom with a moment.
    """
    directions = moments / np.linalg.norm(moments, axis=1, keepdims=True).clip(1e-9)
    left, sizes, _ = np.linalg.svd(directions, full_matrices=False)
    patterns = (left * sizes).T[sizes > _COLLINEAR * sizes[0]]
    return np.sign(patterns.round(9)) * np.sign(patterns[0, 0] or 1) if len(patterns) == 1 else patterns


def ordering_of(couplings: np.ndarray, moments: np.ndarray) -> Ordering:
    """`couplings[R][i, j]` joins atom i of a cell to atom j of the cell at R, in H = -½ Σ J s·s'."""
    shape, atoms = couplings.shape[:3], len(moments)
    values, vectors = np.linalg.eigh(np.fft.ifftn(couplings, axes=(0, 1, 2), norm="forward"))
    best, own = values >= values.max() - _TIE * abs(values).max(), _of_moments(moments)
    uniform = vectors[0, 0, 0][:, best[0, 0, 0]]
    if (((own @ uniform @ uniform.conj().T).real * own).sum(0) > _TIE).all():
        return Ordering(None if (own == 1).all() else np.tile(own, np.prod(shape)), float(values.max()), None)
    modes = np.argwhere(best)
    modes = modes[np.argsort(-values[best], kind="stable")][:_MOST_PATTERNS]
    cells = np.indices(shape).reshape(3, -1).T / shape
    waves = [np.outer(np.exp(2j * np.pi * cells @ mode[:3]), vectors[*mode[:3], :, mode[3]]).ravel() for mode in modes]
    _, sizes, basis = np.linalg.svd(np.vstack([np.real(waves), np.imag(waves)]), full_matrices=False)
    patterns, q = basis[sizes > _TIE * sizes[0]] * (len(cells) * atoms) ** 0.5, modes[0, :3] / shape
    surprise = (
        "The couplings prefer another order than that of the file's moments. The magnetization is that of the largest "
        f"eigenvalue of J(q) in this box, at q = ({', '.join(f'{part:.3g}' for part in q)}) in reciprocal cell vectors"
    )
    if best.sum() > _MOST_PATTERNS:
        surprise += f". {best.sum()} modes tie with it, and {_MOST_PATTERNS} are used"
    return Ordering(patterns, float(values.max()), f"{surprise}. Pass order= for another.")
