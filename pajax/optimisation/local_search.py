"""Improve low states on the host, in float64: penalties can dwarf the costs that decide."""

import functools

import numpy as np
import scipy.sparse

from pajax.models.spins import SpinModel

_DENSE_ROWS = 2048  # up to which tabu search holds the whole matrix


class Landscape:
    """H = -s J s / 2 - h s, without the constant bonds from a site to itself. States are rows of ±1."""

    def __init__(self, model: SpinModel) -> None:
        proper = model.edges[:, 0] != model.edges[:, 1]
        entries = (np.asarray(model.couplings, float).ravel()[proper], tuple(model.edges[proper].T))
        half = scipy.sparse.coo_array(entries, (model.num_spins,) * 2).tocsr()
        self.matrix = half + half.T
        self.fields = np.zeros(model.num_spins) if model.fields is None else np.asarray(model.fields, float)
        self._noise = 1e-14 * (abs(self.matrix).sum(1) + np.abs(self.fields))

    @functools.cached_property
    def _dense(self) -> np.ndarray | None:
        return self.matrix.toarray() if len(self.fields) <= _DENSE_ROWS else None

    def energies(self, states: np.ndarray) -> np.ndarray:
        spins = states.T.astype(float)
        return -(spins * (self.matrix @ spins / 2 + self.fields[:, None])).sum(0)

    def descended(self, state: np.ndarray) -> np.ndarray:
        """Until no single flip helps."""
        spins = state.astype(float)
        while (gains := -spins * (self.matrix @ spins + self.fields) - self._noise).max() > 0:
            spins[gains.argmax()] *= -1
        return spins.astype(np.int8)

    def with_parts_of(self, state: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Take over each connected set of differing spins that lowers the energy. Such sets do not interact.

        This is the partial transcription of Möbius et al., Phys. Rev. E 59, 4667 (1999).
        """
        for donor in (other, -other):
            sites = np.flatnonzero(state != donor)
            rows = self.matrix[sites]
            parts = scipy.sparse.csgraph.connected_components(rows[:, sites], directed=False)[1]
            costs = state[sites] * (rows @ np.where(state == donor, state, 0.0) + self.fields[sites])
            state = state.copy()
            state[sites[np.bincount(parts, costs + self._noise[sites])[parts] < 0]] *= -1
        return state

    def tabu_search(self, states: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        """The best state of each walk (Glover 1989). A walk makes the best flip that undoes no recent one."""
        (walks, size), spins, best = states.shape, states.astype(float), states.copy()
        local, each = (self.matrix @ spins.T).T + self.fields[None], np.arange(walks)
        above_best, free_from = np.zeros(walks), np.zeros(states.shape, np.int32)
        # Problems differ in the tenure that suits them, so the walks do too.
        longest = np.geomspace(min(3, size), min(size, max(4, min(size // 3, 20 + size // 20))), walks).astype(int)
        for step in range(steps):
            costs = spins * local
            site = np.where(free_from > step, np.inf, costs).argmin(1)
            above_best += costs[each, site]
            rows = self.matrix[site].toarray() if self._dense is None else self._dense[site]
            local -= 2 * spins[each, site][:, None] * rows
            spins[each, site] *= -1
            free_from[each, site] = step + 1 + generator.integers(longest // 2, longest)
            lower = above_best < -self._noise[site]
            best[lower], above_best[lower] = spins[lower], 0
        return best
