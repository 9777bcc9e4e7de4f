"""Sums of 1/r, and of the dipolar tensor -∇∇(1/r), over the images of a box with 0 to 3 periodic axes.

Ewald's method writes 1/r = (2/√π) ∫ exp(-r² t²) dt. The narrow Gaussians, with t above a split, are summed in real
space. The wide ones are summed as waves along the periodic axes, and stay Gaussians along the open ones. Integrating
over t by quadrature then serves a crystal, a slab and a wire alike.
"""

import itertools
import math

import numpy as np
import scipy

TENSOR_ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_REACH = 5.8  # widths of a Gaussian, beyond which it is below the rounding of a float64
_SPLIT = 1.4 * math.sqrt(math.pi)  # over the mean period. Both sums then take about as long
_NODES = 12  # of Gauss-Legendre quadrature, for each doubling of t
_NUMBERS_AT_ONCE = 2**20


def _shortest_basis(periods: np.ndarray) -> np.ndarray:
    """The shortest vectors that span the same lattice. A skewed box would need a search through very many images."""
    periods = periods.copy()
    while True:
        before = periods.copy()
        for one, other in itertools.permutations(periods, 2):
            one -= np.round(0.999 * (one @ other) / (other @ other)) * other
        if np.array_equal(before, periods):
            return periods


def _lattice_points(basis: np.ndarray, radius: float) -> np.ndarray:
    """Within this distance of the origin. The second half mirrors the first, and the origin is between them."""
    most = np.floor(radius * np.linalg.norm(np.linalg.pinv(basis), axis=0)).astype(int)
    points = (np.indices(2 * most + 1).reshape(len(basis), -1).T - most[None]) @ basis
    return points[np.linalg.norm(points, axis=1) <= radius]


def _entries(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The distinct entries of the symmetrised outer product of two vectors, along the last axis."""
    a, b = np.transpose(TENSOR_ENTRIES)
    return (first[..., a] * second[..., b] + first[..., b] * second[..., a]) / 2


def _diagonal(values: np.ndarray) -> np.ndarray:
    return np.outer(values, [a == b for a, b in TENSOR_ENTRIES])


def _screened(vectors: np.ndarray, split: float, dipolar: bool) -> np.ndarray:
    """The real-space term of one image, `(n, entries)`. At r = 0 it is minus the self-term of the reciprocal sum."""
    distance = np.linalg.norm(vectors, axis=1)
    own, r = distance == 0, np.where(distance == 0, 1, distance)
    potential, peak = scipy.special.erfc(split * r) / r, 2 * split / math.sqrt(math.pi)
    if not dipolar:
        return np.where(own, -peak, potential)[:, None]
    gaussian = peak * np.exp(-((split * r) ** 2))
    across = (potential + gaussian) / r**2
    along = (3 * across + 2 * split**2 * gaussian) / r**2
    return _diagonal(np.where(own, -2 / 3 * peak * split**2, across)) - along[:, None] * _entries(vectors, vectors)


class _PeriodicBox:
    def __init__(self, periods: np.ndarray, width: float) -> None:
        """`width` is the largest distance across the periodic axes."""
        self.periods, self.axes = _shortest_basis(periods), len(periods)
        self.inverse = np.linalg.pinv(self.periods)
        self.open = np.eye(3) - self.inverse @ self.periods  # projects onto the open directions
        volume = math.sqrt(np.linalg.det(self.periods @ self.periods.T))
        self.split = _SPLIT / volume ** (1 / self.axes)
        corners = np.array(list(itertools.product((-0.5, 0.5), repeat=self.axes))) @ self.periods
        self.images = _lattice_points(self.periods, _REACH / self.split + np.linalg.norm(corners, axis=1).max())

        waves = _lattice_points(2 * np.pi * self.inverse.T, 2 * _REACH * self.split)
        self.waves = waves[len(waves) // 2 :]  # k = 0, and one of each pair ±k
        squares = (self.waves**2).sum(1)
        finest = min(math.sqrt(squares[1:].min()) / (2 * _REACH), 1 / max(width, 1 / self.split))
        ends = np.append(self.split / 2.0 ** np.arange(1 + math.ceil(math.log2(self.split / finest))), 0)
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        self.t = (ends[1:, None] - np.outer(np.diff(ends), nodes + 1) / 2).ravel()
        scale = 2 * math.pi ** ((self.axes - 1) / 2) / volume
        weights = scale * np.outer(-np.diff(ends), weights / 2).ravel() / self.t**self.axes
        self.weights = np.exp(-np.outer(squares, 1 / (2 * self.t) ** 2)) * np.outer(1 + (squares > 0), weights)

        # The integral for k = 0 diverges. Its finite part is what a neutralising background leaves of it.
        if self.axes == 1:  # the potential of a charged line is set to 0 at the distance of one period
            finite_part = math.log(self.split * volume) + np.euler_gamma / 2
        else:
            finite_part = self.split ** (1 - self.axes) / (1 - self.axes)
        self.background = scale * finite_part
        if self.axes == 3:  # nothing depends on t but the weights
            self.t, self.weights = np.zeros(1), self.weights.sum(1, keepdims=True)

    def _in_real_space(self, vectors: np.ndarray, dipolar: bool) -> np.ndarray:
        squares = (vectors**2).sum(1)[:, None] + 2 * vectors @ self.images.T + (self.images**2).sum(1)[None]
        pair, image = np.nonzero(squares < (_REACH / self.split) ** 2)
        each = _screened(vectors[pair] + self.images[image], self.split, dipolar)
        return np.column_stack([np.bincount(pair, entry, len(vectors)) for entry in each.T])

    def _as_waves(self, vectors: np.ndarray, dipolar: bool) -> np.ndarray:
        phases, across = vectors @ self.waves.T, vectors @ self.open
        exponents = -np.outer((across**2).sum(1), self.t**2)

        def integral(power: int) -> np.ndarray:
            """The integral of t to this power times the Gaussian across the box, `(n, waves)`."""
            return (np.exp(exponents) * self.t[None] ** power) @ self.weights.T

        cosines = np.cos(phases)
        if not dipolar:
            uniform = np.expm1(exponents) @ self.weights[0] + self.background
            return ((cosines * integral(0))[:, 1:].sum(1) + uniform)[:, None]
        found = (cosines * integral(0)) @ _entries(self.waves, self.waves)
        if self.axes < 3:
            found += 2 * np.outer((cosines * integral(2)).sum(1), self.open[*np.transpose(TENSOR_ENTRIES)])
            found -= 4 * (cosines * integral(4)).sum(1)[:, None] * _entries(across, across)
            found -= 4 * _entries((np.sin(phases) * integral(2)) @ self.waves, across)
        return found

    def summed(self, vectors: np.ndarray, dipolar: bool) -> np.ndarray:
        vectors = vectors - np.round(vectors @ self.inverse) @ self.periods
        return self._in_real_space(vectors, dipolar) + self._as_waves(vectors, dipolar)


def over_images(vectors: np.ndarray, periods: np.ndarray, dipolar: bool) -> np.ndarray:
    """The Ewald sum over all images of each of the vectors `(n, 3)`, for periods `(0 to 3, 3)`.

    Dipoles give `(n, 6)`, in the order of `TENSOR_ENTRIES`, and charges `(n, 1)`. A vector of 0 gives a site's own
    images.
    """
    if not len(periods):
        return _screened(vectors, 0, dipolar)
    across = vectors - vectors @ np.linalg.pinv(periods) @ periods
    box = _PeriodicBox(periods, np.linalg.norm(across, axis=1).max())
    at_once = max(1, _NUMBERS_AT_ONCE // max(len(box.images), len(box.waves)))
    return np.vstack([box.summed(vectors[at : at + at_once], dipolar) for at in range(0, len(vectors), at_once)])
