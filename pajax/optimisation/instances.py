"""What the terms of a problem mean in each format."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pajax._arrays import AnyArray, Constant, is_traced
from pajax._checks import one_of
from pajax.models.energies import Energy, Monomial, Table
from pajax.models.hamiltonians import from_interactions
from pajax.models.named_ising import ising
from pajax.models.spaces import States
from pajax.models.terms import Form, Interaction
from pajax.optimisation.terms import Terms
from pajax.records.system import ISING

FORMATS = ("maxcut", "qubo", "ising", "spin_glass")
_MOST_TABULATED = 12  # variables of a term


@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """A spin model whose ground state solves a problem. A QUBO's variables are x = (1 + s) / 2.

    `labels` has the problem's own name for each spin; a file's are its site numbers.
    """

    model: Any  # a `SpinModel`, or a `Hamiltonian` if a term has more than two variables
    _offset: float = 0.0
    _factor: float = 1.0
    labels: Sequence[Hashable] = dataclasses.field(default=(), repr=False)
    _binary: bool = False

    def objective(self, energy: AnyArray) -> AnyArray:
        """The cut, the QUBO's value or the problem's energy, for a total energy of `model`."""
        return self._offset + self._factor * (energy if is_traced(energy) else np.asarray(energy, float))

    def assignment(self, state: AnyArray) -> dict[Hashable, int]:
        """One state of `model` by label: ±1, or 0 and 1 for a QUBO."""
        spins = np.asarray(state)
        if spins.shape != self.model.graph.state_shape or (abs(spins) != 1).any():
            raise ValueError(
                f"state must be one array of ±1 with shape {self.model.graph.state_shape}, such as minimize(...).state"
            )
        return dict(zip(self.labels, np.where(spins > 0, 1, 0 if self._binary else -1).ravel().tolist(), strict=True))


def checked_format(format: Any, maximize: bool) -> str:
    if one_of("format", format, FORMATS) != "qubo" and maximize:
        raise ValueError(f"maximize applies to a QUBO only: format={format!r} has its direction built in")
    return format


def _each_pair_once(terms: Terms, mirrored: str | None) -> Terms:
    """Decide whether terms that list i j and j i throughout are a symmetric matrix, or double bonds."""
    first, second = terms.sites.T
    upper, lower = (
        np.column_stack([np.sort(terms.sites[side]), terms.values[side]]) for side in (first < second, first > second)
    )
    symmetric = len(upper) == len(lower) > 0
    if symmetric:
        upper, lower = (side[np.lexsort(side.T[::-1])] for side in (upper, lower))
        symmetric = (upper[:, :2] == lower[:, :2]).all() and np.allclose(
            upper[:, 2], lower[:, 2], 1e-12 * terms.matrix, 0
        )
    if mirrored == "once" and not symmetric:
        raise terms.error(0, 'mirrored="once" needs every pair in both orders with the same value')
    if mirrored == "add" or not (symmetric or (terms.matrix and len(upper) and len(lower))):
        return terms
    if not symmetric:
        cure = 'make it symmetric, or pass read_instance mirrored="add"'
        raise terms.error(np.argmax(first > second), f"the matrix is neither symmetric nor triangular: {cure}")
    if mirrored is None and not terms.matrix:
        raise terms.error(
            np.argmax(first > second),
            "every pair is listed in both orders, so it is ambiguous whether the two add or repeat one bond: "
            'list each once, or pass read_instance mirrored="add" or mirrored="once"',
        )
    return terms.only(first <= second)


def _monomial(binary: bool, degree: int) -> Energy:
    energy = Monomial(0.0 if binary else -1.0)
    return energy if degree > _MOST_TABULATED else Table(Constant(energy((), *np.indices((2,) * degree)) + 0.0))


def polynomial(
    terms: Mapping[tuple[int, ...], float], labels: list, format: str, maximize: bool, offset: float
) -> Instance:
    """An instance from terms of any degree. Their keys are positions among the labels."""
    if format == "maxcut":
        raise ValueError('a cut has no terms of more than two variables: use format="qubo" or "ising"')
    sign, by_degree = -1.0 if maximize or format == "spin_glass" else 1.0, {}
    offset += terms.get((), 0.0) * (-1.0 if format == "spin_glass" else 1.0)
    terms = {row: value for row, value in terms.items() if row} or {(0,): 0.0}
    for degree in sorted(set(map(len, terms))):
        rows = [row for row in terms if len(row) == degree]
        form = Form(Constant(rows, np.int32), _monomial(format == "qubo", degree))
        by_degree[f"degree {degree}"] = Interaction(form, 1.0, sign * np.array([terms[row] for row in rows]))
    model = from_interactions(by_degree, len(labels), None, States(ISING))
    return Instance(model, offset, -1.0 if maximize else 1.0, labels, format == "qubo")


def interpret(terms: Terms, format: str, maximize: bool, mirrored: str | None, offset: float) -> Instance:
    if not len(terms.labels):
        raise ValueError("the problem has no variables")
    terms = _each_pair_once(terms, mirrored or ("add" if format == "qubo" else None))
    diagonal, count = terms.sites[:, 0] == terms.sites[:, 1], len(terms.labels)
    edges, weights = terms.sites[~diagonal], terms.values[~diagonal]
    linear = np.bincount(terms.sites[diagonal, 0], terms.values[diagonal], count)

    def instance(couplings: np.ndarray, fields: np.ndarray, constant: float, factor: float) -> Instance:
        model = ising(edges, couplings, fields if fields.any() else None, num_spins=count)
        return Instance(model, offset + float(constant), factor, list(terms.labels), format == "qubo")

    if format == "maxcut":
        if linear.any():
            loop = np.argmax(diagonal & (terms.values != 0))
            raise terms.error(loop, 'an edge from a vertex to itself cannot be cut; for fields use format="ising"')
        return instance(-weights, linear, weights.sum() / 2, -0.5)
    if format == "qubo":
        sign = 1.0 if maximize else -1.0
        fields = linear / 2 + np.bincount(edges.ravel(), np.repeat(weights, 2), count) / 4
        return instance(sign * weights / 4, sign * fields, linear.sum() / 2 + weights.sum() / 4, -sign)
    sign = 1.0 if format == "spin_glass" else -1.0
    return instance(sign * weights, sign * linear, 0, 1)
