"""The terms `i j value` of a problem, whatever they came from."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from pajax._checks import finite_array
from pajax.io.text import Line
from pajax.models.constructors import MAX_SPINS

MAX_TERMS = 200_000_000


@dataclasses.dataclass(frozen=True)
class Terms:
    labels: Sequence[Hashable]
    sites: np.ndarray  # (terms, 2): positions among the labels
    values: np.ndarray
    lines: Sequence[Line] = ()  # one for each term, where they have lines
    matrix: bool = False  # the entries of a whole matrix
    counted: bool = False  # after a header `n m`
    one_triangle: bool | None = None  # of a symmetric Q; None if the source leaves it open

    def error(self, term: int | np.integer, cause: str) -> ValueError:
        if self.lines:
            return self.lines[int(term)].error(cause)
        pair = tuple(self.labels[site] for site in self.sites[term]) if len(self.sites) else None
        return ValueError(f"at the term {pair}: {cause}")

    def only(self, kept: np.ndarray) -> "Terms":
        lines = [self.lines[term] for term in np.flatnonzero(kept).tolist()] if self.lines else ()
        return dataclasses.replace(self, sites=self.sites[kept], values=self.values[kept], lines=lines)

    def without_unused(self) -> "Terms":
        used, sites = np.unique(self.sites, return_inverse=True)
        return dataclasses.replace(self, labels=[self.labels[site] for site in used], sites=sites.reshape(-1, 2))


def labelled_terms(triples: Iterable[tuple[Hashable, Hashable, Any]], labels: Iterable[Hashable] = ()) -> Terms:
    """Further labels follow in the order of their first appearance."""
    places = {label: place for place, label in enumerate(labels)}
    rows = [([places.setdefault(label, len(places)) for label in pair], value) for *pair, value in triples]
    values = finite_array("the values", [value for _, value in rows])
    if values.ndim != 1:
        raise TypeError(f"each value must be one number, got shape {values.shape[1:]}")
    return Terms(list(places), np.array([sites for sites, _ in rows], int).reshape(-1, 2), values)


def graph_terms(graph: Any) -> Terms:
    """An edge's "weight" or else its "bias" counts, by default 1. A node's "bias" is a linear term."""
    edges = [(u, v, data.get("weight", data.get("bias", 1))) for u, v, data in graph.edges(data=True)]
    nodes = [(node, node, data["bias"]) for node, data in graph.nodes(data=True) if "bias" in data]
    return labelled_terms(edges + nodes, graph.nodes)


def matrix_terms(matrix: Any, labels: Sequence[Hashable] | None = None) -> Terms:
    matrix = matrix if scipy.sparse.issparse(matrix) else finite_array("the matrix", matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] > MAX_SPINS:
        raise ValueError(f"the matrix must be square, with at most {MAX_SPINS} rows; got shape {matrix.shape}")
    entries = scipy.sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    sites, values = np.column_stack(entries.coords), finite_array("the entries", entries.data)
    return Terms(range(matrix.shape[0]) if labels is None else labels, sites, values, matrix=True, one_triangle=False)
