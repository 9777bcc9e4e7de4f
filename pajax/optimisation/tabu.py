"""Tabu search (Glover 1989) for H = -s J s / 2 - h s. A walk makes the best flip that undoes no recent one."""

import ctypes
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

from pajax._xla import cpu_cores
from pajax.native.library import Unavailable, library, warn_if_missing

_DENSE_ROWS = 2048  # up to which the whole matrix is held


class Tabu:
    """Walks in C++ where that is to be had, and otherwise in NumPy. A change below `noise` counts as none."""

    def __init__(self, matrix: scipy.sparse.csr_array, fields: np.ndarray, noise: np.ndarray) -> None:
        self._matrix, self._fields, self._noise, size = matrix, fields, noise, len(fields)
        try:
            self._walk = library("tabu", for_jax=False).tabu_walk
        except Unavailable as reason:
            warn_if_missing(reason)
            self._walk = None  # type: ignore[assignment]
        worth_it = self._walk is None or matrix.nnz > size**2 / 16
        self._dense = matrix.toarray() if size <= _DENSE_ROWS and worth_it else None

    def seconds_a_step(self, walks: int) -> float:
        """A fixed estimate for two cores, so that a search depends on its key alone."""
        size = len(self._fields)
        if self._walk is None:
            return 4e-5 + 4e-9 * walks * size
        row = 1e-10 * size if self._dense is not None else 4e-10 * self._matrix.nnz / size
        return walks * (2e-8 + 6e-11 * size + row)

    def walks(self, states: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        """The best state that each walk meets."""
        (count, size), spins, best = states.shape, states.astype(float, "C"), states.astype(np.int8, "C")
        local = np.ascontiguousarray((self._matrix @ spins.T).T + self._fields[None])
        # Problems differ in the tenure that suits them, so the walks do too.
        longest = np.geomspace(min(3, size), min(size, max(4, min(size // 3, 20 + size // 20))), count).astype(int)
        (self._in_numpy if self._walk is None else self._in_cpp)(spins, local, best, steps, longest, generator)
        return best

    def _in_numpy(
        self, spins: np.ndarray, local: np.ndarray, best: np.ndarray, steps: int, longest: np.ndarray,
        generator: np.random.Generator,
    ) -> None:  # fmt: skip
        each, above_best, free_from = np.arange(len(spins)), np.zeros(len(spins)), np.zeros(spins.shape, np.int32)
        for step in range(steps):
            costs = spins * local
            site = np.where(free_from > step, np.inf, costs).argmin(1)
            above_best += costs[each, site]
            rows = self._matrix[site].toarray() if self._dense is None else self._dense[site]
            local -= 2 * spins[each, site][:, None] * rows
            spins[each, site] *= -1
            free_from[each, site] = step + 1 + generator.integers(longest // 2, longest)
            lower = above_best < -self._noise[site]
            best[lower], above_best[lower] = spins[lower], 0

    def _in_cpp(
        self, spins: np.ndarray, local: np.ndarray, best: np.ndarray, steps: int, longest: np.ndarray,
        generator: np.random.Generator,
    ) -> None:  # fmt: skip
        matrix, seeds = self._matrix, generator.integers(1, 2**32, (len(spins), 4), np.uint32)
        rows = [None, None, self._dense]
        if self._dense is None:
            rows = [matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float)]

        def walk(number: int) -> None:
            arrays = (*rows, self._noise, spins[number], local[number], best[number], seeds[number])
            counts = map(ctypes.c_int64, (spins.shape[1], steps, longest[number]))
            self._walk(*counts, *(None if array is None else ctypes.c_void_p(array.ctypes.data) for array in arrays))

        with ThreadPoolExecutor(cpu_cores()) as pool:
            list(pool.map(walk, range(len(spins))))
