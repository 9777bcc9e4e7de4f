"""`read_instance`: what the terms of a file mean in each format."""

import dataclasses
import os

import numpy as np

from pajax._arrays import AnyArray, is_traced
from pajax._checks import one_of, whole_number
from pajax.io.instance_files import Terms, edge_list, is_torus, split_file, torus_couplings
from pajax.models.constructors import ising, spin_glass
from pajax.models.spins import SpinModel

FORMATS = ("maxcut", "qubo", "ising", "spin_glass")


@dataclasses.dataclass(frozen=True, eq=False)
class Instance:
    """A spin model whose ground state solves a file's problem. A QUBO's variables are x = (1 + s) / 2."""

    model: SpinModel
    _offset: float = 0.0
    _factor: float = 1.0

    def objective(self, energy: AnyArray) -> AnyArray:
        """The cut, the QUBO's value or the file's energy, for a total energy of `model`."""
        return self._offset + self._factor * (energy if is_traced(energy) else np.asarray(energy, float))


def _each_pair_once(terms: Terms, mirrored: str | None) -> Terms:
    """Decide whether a file that lists i j and j i throughout is a symmetric matrix, or has double bonds."""
    first, second = terms.sites.T
    upper, lower = (
        np.column_stack([np.sort(terms.sites[side]), terms.values[side]]) for side in (first < second, first > second)
    )
    symmetric = len(upper) == len(lower) > 0 and (upper[np.lexsort(upper.T)] == lower[np.lexsort(lower.T)]).all()
    if mirrored == "once" and not symmetric:
        raise terms.lines[0].error('mirrored="once" needs every pair in both orders with the same value')
    if not symmetric or mirrored == "add":
        return terms
    if mirrored is None:
        raise terms.lines[np.argmax(first > second)].error(
            "every pair is listed in both orders, so it is ambiguous whether the two add or repeat one bond: "
            'pass mirrored="add" or mirrored="once"'
        )
    kept = np.flatnonzero(first <= second)
    return Terms(terms.num_spins, terms.sites[kept], terms.values[kept], [terms.lines[row] for row in kept])


def _interpret(terms: Terms, format: str, maximize: bool) -> Instance:
    diagonal = terms.sites[:, 0] == terms.sites[:, 1]
    edges, weights = terms.sites[~diagonal], terms.values[~diagonal]
    linear = np.bincount(terms.sites[diagonal, 0], terms.values[diagonal], terms.num_spins)

    def model(couplings: np.ndarray, fields: np.ndarray) -> SpinModel:
        return ising(edges, couplings, fields if fields.any() else None, num_spins=terms.num_spins)

    if format == "maxcut":
        if linear.any():
            line = terms.lines[np.argmax(diagonal & (terms.values != 0))]
            raise line.error('an edge from a vertex to itself cannot be cut; for fields use format="ising"')
        return Instance(model(-weights, linear), float(weights.sum()) / 2, -0.5)
    if format == "qubo":
        sign = 1.0 if maximize else -1.0
        fields = linear / 2 + np.bincount(edges.ravel(), np.repeat(weights, 2), terms.num_spins) / 4
        return Instance(model(sign * weights / 4, sign * fields), float(linear.sum() / 2 + weights.sum() / 4), -sign)
    sign = 1.0 if format == "spin_glass" else -1.0
    return Instance(model(sign * weights, sign * linear))


def read_instance(
    path: str | os.PathLike,
    format: str,
    *,
    maximize: bool = False,
    index_base: int | None = None,
    mirrored: str | None = None,
) -> Instance:
    """Read a file of lines `i j value`, with or without a header `n m`, `N` or `p qubo ...`.

    Args:
        format: "maxcut" (maximise the cut), "qubo" (Σ value x_i x_j over the lines, with x = 0 or 1),
            "ising" (E = +Σ J s s + Σ h s) or "spin_glass" (H = -Σ J s s - Σ h s). `i i h` is a field.
        maximize: for a QUBO, seek the largest value.
        index_base: 0 or 1, for a file whose site numbers leave it open.
        mirrored: for a file that lists every pair in both orders: "add" them, or count them "once".
            A QUBO adds by default.

    Raises:
        ValueError: with the line and the cause, for anything ambiguous, cut short or not a number, and
            for more than 10⁷ spins.
    """
    one_of("format", format, FORMATS)
    if maximize and format != "qubo":
        raise ValueError(f"maximize applies to a QUBO only: format={format!r} has its direction built in")
    index_base = None if index_base is None else whole_number("index_base", index_base, 0, 1)
    mirrored = (
        ("add" if format == "qubo" else None) if mirrored is None else one_of("mirrored", mirrored, ("add", "once"))
    )

    header, lines = split_file(path)
    if header.line and header.line.words[0] == "p" and format != "qubo":
        raise header.line.error(f'this is a QUBO file, but format={format!r}: pass format="qubo"')
    if format in ("ising", "spin_glass") and is_torus(header, lines):
        return Instance(spin_glass(torus_couplings(header, lines) * (1 if format == "spin_glass" else -1)))
    terms = edge_list(header, lines, index_base, usual_base=1 if format == "maxcut" else None)
    return _interpret(_each_pair_once(terms, mirrored), format, maximize)
