"""The terms `i j value` of a problem, whatever they came from."""

import array
import dataclasses
import numbers
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from pajax._checks import finite_array
from pajax.geometry.lattices import MAX_SPINS
from pajax.reading.text import Lines

MAX_TERMS = 200_000_000


@dataclasses.dataclass(frozen=True)
class Terms:
    labels: Sequence[Hashable]
    sites: np.ndarray  # (terms, 2): positions among the labels
    values: np.ndarray
    lines: Lines | None = None  # one for each term, where they have lines
    matrix: bool = False  # the entries of a whole matrix
    counted: bool = False  # after a header `n m`
    one_triangle: bool | None = None  # of a symmetric Q; None if the source leaves it open

    def error(self, term: int | np.integer, cause: str) -> ValueError:
        if self.lines:
            return self.lines[term].error(cause)
        pair = tuple(self.labels[site] for site in self.sites[term]) if len(self.sites) else None
        return ValueError(f"at the term {pair}: {cause}")

    def only(self, chosen: np.ndarray) -> "Terms":
        lines = self.lines and self.lines.part(chosen)
        return dataclasses.replace(self, sites=self.sites[chosen], values=self.values[chosen], lines=lines)

    def without_unused(self) -> "Terms":
        used, sites = np.unique(self.sites, return_inverse=True)
        return dataclasses.replace(self, labels=[self.labels[site] for site in used], sites=sites.reshape(-1, 2))


def labelled_terms(triples: Iterable[tuple[Hashable, Hashable, Any]], labels: Iterable[Hashable] = ()) -> Terms:
    """Further labels follow in the order of their first appearance."""
    places = {label: place for place, label in enumerate(labels)}
    sites, given = array.array("q"), []
    for *pair, value in triples:
        sites.extend(places.setdefault(label, len(places)) for label in pair)
        given.append(value)
    values = finite_array("the values", given)
    if values.ndim != 1:
        raise TypeError(f"each value must be one number, got shape {values.shape[1:]}")
    return Terms(list(places), np.asarray(sites).reshape(-1, 2), values)


def unused_numbers(attributes: Mapping, used: object) -> set:
    return {name for name, value in attributes.items() if name != used and isinstance(value, numbers.Number)}


def warn_of_attributes(names: set, owner: str, rule: str) -> None:
    if names:
        warnings.warn(f"the {owner} {', '.join(sorted(map(repr, names)))} are not used: {rule}", stacklevel=3)


def edge_values(edges: Iterable[tuple]) -> Iterator[tuple[Hashable, Hashable, Any]]:
    """The two labels and the value of each edge of a graph, whose edges come with a dict of attributes."""
    unused: set = set()
    for first, second, attributes in edges:
        name = "weight" if "weight" in attributes else "bias"
        unused |= unused_numbers(attributes, name)
        yield first, second, attributes.get(name, 1)
    warn_of_attributes(unused, "edges' attributes", 'an edge counts its "weight", else its "bias", else 1')


def graph_terms(graph: Any) -> Terms:
    nodes = [(node, node, data["bias"]) for node, data in graph.nodes(data=True) if "bias" in data]
    unused = set().union(*(unused_numbers(data, "bias") for _, data in graph.nodes(data=True)))
    warn_of_attributes(unused, "nodes' attributes", 'only a node\'s "bias" is a linear term')
    return labelled_terms([*edge_values(graph.edges(data=True)), *nodes], graph.nodes)


def matrix_terms(matrix: Any, labels: Sequence[Hashable] | None = None) -> Terms:
    matrix = matrix if scipy.sparse.issparse(matrix) else finite_array("the matrix", matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] > MAX_SPINS:
        raise ValueError(f"the matrix must be square, with at most {MAX_SPINS} rows; got shape {matrix.shape}")
    entries = scipy.sparse.coo_array(matrix, copy=True)
    entries.data = finite_array("the entries", entries.data)  # in float64 first, since sums of int8 overflow
    entries.sum_duplicates()
    entries.eliminate_zeros()
    sites, values = np.column_stack(entries.coords).astype(np.int64), entries.data
    return Terms(range(matrix.shape[0]) if labels is None else labels, sites, values, matrix=True, one_triangle=False)
