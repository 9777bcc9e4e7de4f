"""What a term does when its spins are mirrored, relabelled or turned. Features follow from that."""

from collections.abc import Iterable

import jax
import numpy as np

from pajax._arrays import is_traced
from pajax.models.energies import Combination, Monomial, OfVectors
from pajax.models.spaces import Space, States, UnitVectors
from pajax.models.tabulating import is_smooth
from pajax.models.terms import Interaction
from pajax.records.sameness import close, same_entries

_PROBES, _PROBES_A_ROW = 256, 8
_ANGLE = 1.0  # no fraction of a circle, so a smooth term that bears it bears all


def _probe_states(term: Interaction, space: Space) -> np.ndarray:
    own_tables = term.form.by_row and not isinstance(term.form.energy, Combination)
    return space.fixed_states((max(_PROBES, _PROBES_A_ROW * len(term) * own_tables), term.form.width))


def _same_energies(term: Interaction, space: Space, first: np.ndarray, second: np.ndarray) -> bool:
    with jax.ensure_compile_time_eval():
        ours, theirs = (term.of_single_rows(space, states) for states in (first, second))
    return same_entries(ours, theirs, 1e-6) if isinstance(space, States) else bool(close(ours, theirs, 1e-4).all())


def _cycles(term: Interaction) -> bool:
    """Whether it stays the same if each state is replaced by the next."""
    axes = tuple(range(-term.form.width, 0))
    return term.tables is not None and same_entries(term.tables, np.roll(term.tables, 1, axes), 1e-5)


def _is_centred(space: States) -> bool:
    return bool(abs(space.values.array.mean(0)).max() <= 1e-6 * abs(space.values.array).max())


def _has_all_negatives(space: States) -> bool:
    values = space.values.array.reshape(len(space), -1)
    return len(np.unique(np.vstack([values, -values]).round(9) + 0.0, axis=0)) == len(space)


def are_potts_labels(space: Space, terms: Iterable[Interaction]) -> bool:
    """Whether the spins are three or more numbers through which all couplings cycle."""
    if not isinstance(space, States) or space.shape or len(space) < 3:
        return False
    couplings = [term for term in terms if term.form.width > 1 and term.tables is not None and np.ptp(term.tables)]
    return bool(couplings) and all(map(_cycles, couplings))


def are_labels(space: Space, terms: Iterable[Interaction]) -> bool:
    """Whether the spins' values only name their states: they are not centred on 0, or H cycles through them."""
    return isinstance(space, States) and (not _is_centred(space) or are_potts_labels(space, terms))


def is_lopsided(space: Space, terms: Iterable[Interaction], labels: bool) -> bool:
    """Whether spins with no negatives may have a mean even without a field, as those of a lattice gas do."""
    if not isinstance(space, States) or (not labels and _has_all_negatives(space)):
        return False
    return not ((labels or _is_centred(space)) and all(map(_cycles, terms)))


def is_odd(term: Interaction, space: Space, labels: bool) -> bool:
    """Whether it can tell spins from their negatives, or one label from another."""
    if is_traced(term.numbers) or isinstance(term.form.energy, Monomial):
        return True
    if isinstance(space, States) and (labels or not _has_all_negatives(space)):
        return term.form.width == 1 and bool(np.ptp(term.tables, axis=-1).any())  # type: ignore[arg-type]
    states = _probe_states(term, space)
    return not _same_energies(term, space, states, -states)


def is_isotropic(term: Interaction, space: Space) -> bool:
    """See `Form.isotropic`."""
    if space != UnitVectors(2) or is_traced(term.numbers) or isinstance(term.form.energy, Combination):
        return False
    if isinstance(energy := term.form.energy, OfVectors) and not is_smooth(energy.program.jaxpr, term.form.width):
        return False
    states, cos, sin = _probe_states(term, space), np.cos(_ANGLE), np.sin(_ANGLE)
    return _same_energies(term, space, states, states @ np.array([[cos, sin], [-sin, cos]]))
