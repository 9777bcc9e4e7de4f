"""Any small model, by visiting every state."""

from collections.abc import Iterator

import numpy as np

from pajax.models.hamiltonians import Hamiltonian

MOST_SPINS = 28
_SPINS_AT_ONCE = 16
_MOST_STATES = 3**16
_STATES_AT_ONCE = 2**14


def _all_states(spins: int) -> np.ndarray:
    return 1.0 - 2 * (np.arange(2**spins)[:, None] >> np.arange(spins) & 1)


def _energies(matrix: np.ndarray, fields: np.ndarray) -> Iterator[np.ndarray]:
    """The energies of all states, in batches in which only the first few spins vary."""
    split = min(len(fields), _SPINS_AT_ONCE)
    inner, outer = _all_states(split), _all_states(len(fields) - split)
    inner_energy = -((inner @ matrix[:split, :split]) * inner).sum(1) - inner @ fields[:split]
    crossing = matrix[:split, split:] + matrix[split:, :split].T
    for state in outer:
        yield (
            inner_energy - inner @ (crossing @ state) - state @ matrix[split:, split:] @ state - state @ fields[split:]
        )


def solve_by_enumeration(matrix: np.ndarray, fields: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """ln Z, ⟨E⟩ and var(E), as `(3, T)`."""
    return _summed(_energies(matrix, fields), betas)


def solve_many_states(model: Hamiltonian, values: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """The same for any terms, and any number of states."""
    composition, shape = model.structure.composition, (*model.graph.state_shape, *values.shape[1:])
    if model.log_z0 > np.log(_MOST_STATES + 0.5):
        raise ValueError(f"no exact solution is known for {model}: enumeration stops at {_MOST_STATES:,} states")

    occupied = np.ones(model.num_spins, bool) if model.occupied is None else model.occupied

    def codes(numbers: np.ndarray) -> np.ndarray:
        if composition:
            return composition.numbered(numbers, model.occupied)
        return numbers[:, None] // len(values) ** (occupied.cumsum() - occupied) % len(values)

    count = composition.states if composition else len(values) ** int(occupied.sum())
    batches = (np.arange(start, min(start + _STATES_AT_ONCE, count)) for start in range(0, count, _STATES_AT_ONCE))
    return _summed((model.energy(values[codes(batch)].reshape(-1, *shape)) for batch in batches), betas)


def _summed(energy_batches: Iterator[np.ndarray], betas: np.ndarray) -> np.ndarray:
    batches = []
    for energies in energy_batches:
        levels, counts = np.unique(energies, return_counts=True)
        batches.append([_pooled(np.log(counts) - beta * levels, levels, 0.0) for beta in betas])
    return np.array([_pooled(*at_beta) for at_beta in np.transpose(batches, (1, 2, 0))]).T


def _pooled(log_weights: np.ndarray, means: np.ndarray, variances: np.ndarray | float) -> tuple[float, ...]:
    top = log_weights.argmax()
    weights = np.exp(log_weights - log_weights[top])
    total, deviations = weights.sum(), means - means[top]
    shift = weights @ deviations / total
    return (
        log_weights[top] + np.log(total),
        means[top] + shift,
        weights @ (variances + (deviations - shift) ** 2) / total,
    )
