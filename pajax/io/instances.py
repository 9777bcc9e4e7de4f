"""What the terms of a problem mean in each format, and `as_instance` for problems in memory."""

import dataclasses
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pajax._arrays import AnyArray, is_traced
from pajax._checks import one_of
from pajax.io.terms import Terms, graph_terms, labelled_terms, matrix_terms
from pajax.models.constructors import ising
from pajax.models.spins import SpinModel

FORMATS = ("maxcut", "qubo", "ising", "spin_glass")


@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """A spin model whose ground state solves a problem. A QUBO's variables are x = (1 + s) / 2.

    `labels` has the problem's own name for each spin; a file's are its site numbers.
    """

    model: SpinModel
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
        if spins.shape != self.model._graph.state_shape or (abs(spins) != 1).any():
            raise ValueError(
                f"state must be one array of ±1 with shape {self.model._graph.state_shape}, such as minimize(...).state"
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


def _dict_terms(quadratic: Mapping, linear: Mapping) -> Terms:
    def pair(key: Any) -> tuple:
        if isinstance(key, tuple) and len(key) > 2:
            raise ValueError(f"the term {key!r} has more than two variables, and pajax takes pairs only")
        return (key[0], key[-1]) if isinstance(key, tuple) else (key, key)

    triples = [
        *((label, label, value) for label, value in linear.items()),
        *((*pair(k), v) for k, v in quadratic.items()),
    ]
    labels = dict.fromkeys(label for *ends, _ in triples for label in ends)
    return labelled_terms(
        triples, sorted(labels) if all(isinstance(label, numbers.Integral) for label in labels) else labels
    )


def _terms_of(problem: Any) -> Terms:
    if hasattr(problem, "nodes") and hasattr(problem, "edges"):
        return graph_terms(problem)
    if isinstance(problem, Mapping):
        return _dict_terms(problem, {})
    if isinstance(problem, tuple) and len(problem) == 2 and isinstance(problem[1], Mapping):
        return _dict_terms(problem[1], problem[0] if isinstance(problem[0], Mapping) else dict(enumerate(problem[0])))
    if hasattr(problem, "columns"):
        if list(problem.columns) != list(problem.index):
            raise ValueError("a DataFrame must be a matrix, with the same labels for its rows and its columns")
        return matrix_terms(problem.to_numpy(), list(problem.columns))
    if not (hasattr(problem, "shape") or isinstance(problem, list | tuple)):
        raise TypeError(
            "problem must be a networkx graph, a matrix, a dict or a dimod BinaryQuadraticModel, got "
            f"{type(problem).__name__}; read_instance reads files"
        )
    return matrix_terms(problem)


def as_instance(problem: Any, format: str | None = None, *, maximize: bool = False) -> Instance:
    """An instance from a problem in memory, whose `.assignment(state)` answers under the problem's own labels.

    Args:
        problem: a networkx graph, whose edges have a "weight" or count 1; a dense or sparse matrix; a dict
            `{(u, v): value}`, in which `(u, u)` is a linear term; a pair of dicts `(h, J)`; or a dimod model.
            A QUBO's matrix means x'Qx. In the other formats a symmetric matrix holds each coupling twice, and it
            counts once.
        format, maximize: as for `read_instance`. Only a dimod model needs no format.

    Example:
        >>> instance = pajax.as_instance({("a", "a"): -1, ("a", "b"): 2}, "qubo")
        >>> instance.assignment([1, -1])
        {'a': 1, 'b': 0}
    """
    if hasattr(problem, "quadratic") and hasattr(getattr(problem, "vartype", None), "name"):
        own = "qubo" if problem.vartype.name == "BINARY" else "ising"
        if format not in (None, own):
            raise ValueError(
                f"the model's vartype is {problem.vartype.name}, which clashes with format={format!r}: leave format out"
            )
        triples = [*((v, v, bias) for v, bias in problem.linear.items()), *problem.iter_quadratic()]
        return interpret(labelled_terms(triples), checked_format(own, maximize), maximize, "add", float(problem.offset))
    terms = _terms_of(problem)
    if format is None:
        raise ValueError(
            f"the problem does not say what its numbers mean: pass format, one of {', '.join(map(repr, FORMATS))}"
        )
    return interpret(terms, checked_format(format, maximize), maximize, None, 0.0)
