"""Improve low states on the host, in float64: penalties can dwarf the costs that decide."""

import functools
import itertools
import math
from typing import Any

import numpy as np
import scipy.sparse

from pajax.models.dense import total_of
from pajax.models.hamiltonians import Hamiltonian, colours_of
from pajax.models.products import Named, products_of, summed_fields
from pajax.models.terms import roles
from pajax.optimisation.tabu import Tabu

_ENTRIES_FOR_PARTS = 10**7
_SWAPPED_SITES = 16  # of each state, among which the best swap is sought


class Landscape:
    """The energies of any discrete terms. States are rows of codes."""

    def __init__(self, model: Hamiltonian) -> None:
        self.model, self.values = model, model.structure.space.values.array  # type: ignore[union-attr]

    def states_of(self, codes: np.ndarray) -> np.ndarray:
        return codes

    def first_state(self) -> np.ndarray:
        """The lowest state in which all spins are alike.

        A search can miss it, as with random products of three spins.
        """
        uniform = self.states_of(np.arange(len(self.values), dtype=np.int8)[:, None].repeat(self.model.num_spins, 1))
        return min(uniform, key=lambda state: self.energies(state[None])[0])

    def anywhere(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.states_of(self.model.sites.random_codes(generator, count))

    def plain(self, state: np.ndarray) -> np.ndarray:
        return self.model.with_vacancies(self.values[state].reshape(self.model.structure.state_shape))

    @functools.cached_property
    def strengths(self) -> np.ndarray:
        """Half of what each row can change, for each of its sites."""
        each = [np.repeat(abs(t.weights()) * np.ptp(t.levels) / 2, t.form.width) for t in self.model.terms.values()]
        return np.concatenate(each)

    @property
    def coupled(self) -> int:
        return len(np.unique(np.concatenate([form.sites.array.ravel() for form in self.model.forms.values()])))

    def energies(self, states: np.ndarray) -> np.ndarray:
        space, terms = self.model.structure.space, self.model.terms.values()
        return np.sum([term.strength * total_of(term, space, states, self.model.num_spins) for term in terms], axis=0)

    def _local_energies(self, state: np.ndarray) -> np.ndarray:
        """The energy of the rows that hold each site, if it had each code, as `(N, q)`."""
        local, codes = np.zeros((len(state), len(self.values))), np.arange(len(self.values))[None]
        for term in self.model.terms.values():
            for role in roles(term.form):
                spins = [codes, *state[role.sites.T[1:], None]]
                energies = term.energies(role.rows[:, None], *(spins[column] for column in role.arguments))
                np.add.at(local, role.sites[:, 0], term.weights(role.rows)[:, None] * energies)
        return local

    def descended(self, state: np.ndarray) -> np.ndarray:
        """Goes downhill until no change of a single spin helps.

        Spins of one colour do not interact, and move together.
        """
        state, colours = state.copy(), colours_of(self.model.graph, list(self.model.forms.values()))
        while True:
            local = self._local_energies(state)
            gains = local[np.arange(len(state)), state] - local.min(1) - 1e-14 * abs(local).sum(1)
            if gains.max() <= 0:
                return state
            moving = (gains > 0) & (colours == colours[gains.argmax()])
            state[moving] = local.argmin(1)[moving]

    def with_parts_of(self, state: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        return state

    def tabu_search(self, states: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        return states

    def seconds_a_step(self, walks: int) -> float:
        """The time of one step of so many walks of tabu search."""
        return math.inf


class SwapLandscape(Landscape):
    """A landscape at a fixed composition."""

    def first_state(self) -> np.ndarray:
        return self.anywhere(np.random.default_rng(0), 1)[0]

    @functools.cached_property
    def _sublattices(self) -> np.ndarray:
        """The sublattice of each site, or -1 if it is empty."""
        own, occupied = self.model.structure.composition.sublattices.array, self.model.occupied  # type: ignore[union-attr]
        return own if occupied is None else np.where(occupied, own, -1)

    def _with_the_best_change(self, state: np.ndarray) -> np.ndarray:
        """The state after the best change of one spin on a free sublattice."""
        composition: Any = self.model.structure.composition
        local, changed = self._local_energies(state), state.copy()
        allowed = (composition.counts.array * np.array(composition.free)[:, None])[self._sublattices] > 0
        costs = np.where(allowed, local - local[np.arange(len(state)), state, None], 0)
        if costs.min() < 0:
            site, code = np.unravel_index(costs.argmin(), costs.shape)
            changed[site] = code
        return changed

    def _likely_swaps(self, state: np.ndarray) -> np.ndarray:
        """The swaps `(n, 2)` that gain the most if their sites do not interact."""
        local, own = self._local_energies(state), self._sublattices
        costs, found = local - local[np.arange(len(state)), state, None], [np.zeros((0, 2), int)]
        for sublattice in np.unique(own[own >= 0]):
            for codes in itertools.combinations(np.unique(state[own == sublattice]), 2):
                sites = (np.flatnonzero((own == sublattice) & (state == code)) for code in codes)
                best = [at[costs[at, to].argsort()[:_SWAPPED_SITES]] for at, to in zip(sites, codes[::-1], strict=True)]
                found.append(np.array(list(itertools.product(*best))))
        pairs = np.vstack(found)
        return pairs[costs[pairs, state[pairs[:, ::-1]]].sum(1).argsort()[: _SWAPPED_SITES**2]]

    def descended(self, state: np.ndarray) -> np.ndarray:
        """Goes downhill until none of the likeliest swaps helps, and no change on a free sublattice."""
        while True:
            pairs = np.vstack([[0, 0], self._likely_swaps(state)])
            swapped = np.tile(state, (len(pairs), 1))
            swapped[np.arange(len(pairs))[:, None], pairs] = state[pairs[:, ::-1]]
            energies = self.energies(swapped := np.vstack([swapped, self._with_the_best_change(state)]))
            if energies.min() >= energies[0] - 1e-13 * abs(energies).max():
                return state
            state = swapped[energies.argmin()]


class PairLandscape(Landscape):
    """H = -s J s / 2 - h s plus a constant, which allows better searches. States are rows of ±1."""

    def __init__(self, model: Hamiltonian, single: Named, pairs: Named) -> None:
        super().__init__(model)
        sites = np.concatenate([np.zeros((0, 2), int), *(part.sites for _, part in pairs)])
        couplings = np.concatenate([[], *(part.couplings(model.terms[name]) for name, part in pairs)])
        half = scipy.sparse.coo_array((couplings, tuple(sites.T)), (model.num_spins,) * 2).tocsr()
        self.matrix = half + half.T
        self.fields = np.zeros(model.num_spins) + summed_fields(model.terms, single, model.num_spins)
        self._noise = 1e-14 * (abs(self.matrix).sum(1) + np.abs(self.fields))

    def states_of(self, codes: np.ndarray) -> np.ndarray:
        return 1 - 2 * codes

    def plain(self, state: np.ndarray) -> np.ndarray:
        return super().plain((1 - state) // 2)

    @functools.cached_property
    def strengths(self) -> np.ndarray:
        return np.abs(np.concatenate([self.matrix.data, self.fields]))

    @property
    def coupled(self) -> int:
        return int(np.count_nonzero(self._noise))

    @functools.cached_property
    def _tabu(self) -> Tabu:
        return Tabu(self.matrix, self.fields, self._noise)

    def energies(self, states: np.ndarray) -> np.ndarray:
        spins = states.T.astype(float)
        return -(spins * (self.matrix @ spins / 2 + self.fields[:, None])).sum(0)

    def descended(self, state: np.ndarray) -> np.ndarray:
        """Goes downhill until no single flip helps."""
        spins = state.astype(float)
        while (gains := -spins * (self.matrix @ spins + self.fields) - self._noise).max() > 0:
            spins[gains.argmax()] *= -1
        return spins.astype(np.int8)

    def with_parts_of(self, state: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
        """Take over each connected set of differing spins that lowers the energy. Such sets do not interact.

        This is the partial transcription of Möbius et al., Phys. Rev. E 59, 4667 (1999).
        """
        # A dense graph has no separate parts, and is slow to search for them.
        for donor in (
            sign * other for other in others[: 1 + _ENTRIES_FOR_PARTS // (1 + self.matrix.nnz)] for sign in (1, -1)
        ):
            sites = np.flatnonzero(state != donor)
            rows = self.matrix[sites]
            parts = scipy.sparse.csgraph.connected_components(rows[:, sites], directed=False)[1]
            costs = state[sites] * (rows @ np.where(state == donor, state, 0.0) + self.fields[sites])
            state = state.copy()
            state[sites[np.bincount(parts, costs + self._noise[sites])[parts] < 0]] *= -1
        return state

    def tabu_search(self, states: np.ndarray, steps: int, generator: np.random.Generator) -> np.ndarray:
        return self._tabu.walks(states, steps, generator)

    def seconds_a_step(self, walks: int) -> float:
        return self._tabu.seconds_a_step(walks)


def landscape_of(model: Hamiltonian) -> Landscape:
    if model.structure.composition:
        return SwapLandscape(model)
    parts = products_of((model := model.expanded()).forms)
    return PairLandscape(model, *parts) if parts and all(part.order == 2 for _, part in parts[1]) else Landscape(model)
