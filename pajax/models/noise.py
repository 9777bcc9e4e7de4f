"""cos(π / 2) is 6e-17, and kernels are faster and count exactly if it is 0. But 6e-17 may also be an energy in joules.

So a model keeps its tables as they are. A job rounds an entry only if that can change none of its results.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
import scipy

from pajax._arrays import AnyArray, Constant, is_traced
from pajax.models.energies import Table
from pajax.models.tabulating import on_levels
from pajax.models.terms import Interaction

_NOISE = 1e-14  # of an energy that a row has anyway
_HARMLESS = 1e-9  # a change of β times a row's energy


def _tolerance(tables: np.ndarray, weights: np.ndarray | None, beta: float | None) -> np.ndarray:
    """The difference that counts as rounding, for each of `(tables, entries)`: far below a row's mean energy, and below
    T.
    """
    if beta is None or weights is None:  # at any β and for either sign, a row's best energy is at least this large
        return _NOISE * np.minimum(abs(tables.min(1, keepdims=True)), abs(tables.max(1, keepdims=True)))
    with np.errstate(all="ignore"):
        extremes = beta * np.array([weights.min(), weights.max()])
        chances = scipy.special.softmax(-extremes[:, None, None] * tables, axis=2)
        mean = (chances * abs(tables)).sum(2, keepdims=True).min(0)
        return np.minimum(_NOISE * mean, _HARMLESS / abs(extremes).max())


def _without_noise(term: Interaction, beta: float | None, strength: AnyArray) -> Interaction:
    if term.tables is None or not len(term):
        return term
    tables = term.tables.reshape(-1, term.tables.shape[-1] ** term.form.width)
    if np.array_equal(on_levels(tables, _NOISE * abs(tables).max()), tables):
        return term
    factors, weights = 1.0 if term.factors is None else term.factors, None
    if not is_traced((strength, factors)):
        weights = np.outer([np.min(strength), np.max(strength)], [np.min(factors), np.max(factors)])
    rounded = on_levels(tables, _tolerance(tables, weights, beta)).reshape(term.tables.shape)
    if term.form.table is None:
        return dataclasses.replace(term, numbers=(rounded,))
    return term.with_form(energy=Table(Constant(rounded)))


def without_noise(
    terms: Mapping[str, Interaction], beta: float | None, strengths: Mapping[str, AnyArray]
) -> dict[str, Interaction]:
    """The terms with rounding taken out of their tables, for an anneal up to this β (or None) with these moving
    strengths.
    """
    return {name: _without_noise(term, beta, strengths.get(name, term.strength)) for name, term in terms.items()}
