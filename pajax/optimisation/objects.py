"""`as_instance`: problems that are in memory."""

import collections
import numbers
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pajax._checks import finite_array
from pajax.optimisation.instances import FORMATS, Instance, checked_format, interpret, polynomial
from pajax.optimisation.terms import (
    Terms,
    graph_terms,
    labelled_terms,
    matrix_terms,
    unused_numbers,
    warn_of_attributes,
)

_SPELLS_A_PAIR = re.compile(r"\W*\w+['\"]?(?:\s*[,;*]\s*['\"]?\w+)+\W*|\d+[-_:| ]\d+")


class _Problem(NamedTuple):
    terms: Terms
    offset: Any = 0.0
    vartype: Any = None
    usual_format: str | None = None
    higher: Sequence[tuple[tuple, Any]] = ()  # the terms of more than two variables, and with them any squares
    unclear_squares: bool = False  # nothing else says whether (u, u) is a square or a linear term


def _of_dicts(terms: Mapping, linear: Mapping, offset: Any = 0.0) -> _Problem:
    products = {key: tuple(key) for key in terms if isinstance(key, tuple | frozenset)}
    coupled = {label for product in products.values() for label in product}
    bare = [key for key in terms if key not in products]
    for key in bare:
        if isinstance(key, str) and key not in coupled and _SPELLS_A_PAIR.fullmatch(key):
            raise ValueError(
                f"the key {key!r} would be one variable, but seems to spell a pair: make it a tuple. "
                f"For a variable of that name, write ({key!r},)"
            )
    if len(bare) > 1 and not products and all(isinstance(key, str) for key in bare):
        warnings.warn("no key is a pair (u, v), so each counts as one variable with a linear term", stacklevel=4)
    triples: list[tuple[Hashable, Hashable, Any]] = [(label, label, value) for label, value in linear.items()]
    higher, is_polynomial = [], any(len(product) > 2 for product in products.values())
    for key, value in terms.items():
        # A set's order changes from process to process.
        product = tuple(sorted(key, key=repr)) if isinstance(key, frozenset) else products.get(key, (key,))
        if len(product) > 2 or (is_polynomial and len(set(product)) < len(product)):
            higher.append((product, value))
        elif product:
            triples.append((product[0], product[-1], value))
        else:
            offset = offset + finite_array("the constant", value)
    labels = dict.fromkeys(
        label for product in (*(t[:2] for t in triples), *(p for p, _ in higher)) for label in product
    )
    numbered = all(isinstance(label, numbers.Integral) for label in labels)
    lower = labelled_terms(triples, sorted(labels) if numbered else labels)  # type: ignore[type-var]
    clear = linear or bare or any(len(p) == 1 or len(p) > max(2, len(set(p))) for p in products.values())
    return _Problem(lower, offset, higher=higher, unclear_squares=not clear and any(len(p) == 2 for p, _ in higher))


def _by_position(terms: Terms, higher: Sequence[tuple[tuple, Any]], binary: bool) -> dict[tuple[int, ...], float]:
    """x² is x for 0 and 1, and s² is 1 for ±1."""
    places, found = (
        {label: place for place, label in enumerate(terms.labels)},
        collections.defaultdict[tuple, float](float),
    )
    for pair, value in zip(terms.sites.tolist(), terms.values, strict=True):
        found[tuple(sorted(set(pair)))] += value
    for (product, _), value in zip(higher, finite_array("the values", [value for _, value in higher]), strict=True):
        powers = collections.Counter(places[label] for label in product)
        found[tuple(sorted(place for place in powers if binary or powers[place] % 2))] += float(value)
    return found


def _of_graph(graph: Any) -> _Problem:
    """dimod notes the offset on the graph, and the vartype on the graph and on each node. A copy keeps only those."""
    own = getattr(graph, "graph", {})
    warn_of_attributes(unused_numbers(own, "offset"), "graph's attributes", 'only its "offset" is')
    marked = {data["vartype"] for _, data in graph.nodes(data=True) if "vartype" in data}
    vartypes = {_name_of(kind) for kind in (*marked, getattr(graph, "vartype", own.get("vartype"))) if kind is not None}
    if len(vartypes) > 1:
        raise ValueError(f"the graph mixes the vartypes {' and '.join(sorted(vartypes))}: convert it to one")
    if marked and not hasattr(graph, "offset") and "offset" not in own:
        warnings.warn("this copy of a dimod graph has lost its offset, which now counts as 0", stacklevel=4)
    return _Problem(graph_terms(graph), getattr(graph, "offset", own.get("offset", 0.0)), next(iter(vartypes), None))


def _of_rows(rows: Any) -> _Problem:
    """Three terms `(i, j, value)` look like a matrix."""
    cure = "pass terms as a dict {(i, j): value}, or a matrix as numpy.array(rows)"
    try:
        terms, matrix = matrix_terms(rows), np.asarray(rows, float)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error}; {cure}") from None
    sites = matrix[:, :2]
    if len(matrix) in (2, 3) and not ((sites < 0) | (sites % 1 > 0)).any() and (matrix != matrix.T).any():
        cause = f"these {len(matrix)} rows could be terms as well as a matrix"
        triangular = not (np.tril(matrix, -1).any() and np.triu(matrix, 1).any())
        if all(isinstance(row, tuple) for row in rows) and isinstance(rows, list):
            raise ValueError(f"{cause}: {cure}")
        if not triangular:
            warnings.warn(f"{cause}, and are taken for a matrix: {cure}", stacklevel=4)
    return _Problem(terms)


def _name_of(vartype: Any) -> str:
    return str(getattr(vartype, "name", vartype)).upper()


def _understood(problem: Any) -> _Problem:
    if hasattr(problem, "iter_quadratic") and hasattr(getattr(problem, "vartype", None), "name"):
        triples = [*((v, v, bias) for v, bias in problem.linear.items()), *problem.iter_quadratic()]
        return _Problem(labelled_terms(triples), problem.offset, problem.vartype)
    if hasattr(problem, "nodes") and hasattr(problem, "edges"):
        return _of_graph(problem)
    if isinstance(problem, Mapping):
        return _of_dicts(problem, {})._replace(vartype=getattr(problem, "vartype", None))
    if isinstance(problem, tuple) and len(problem) in (2, 3) and isinstance(problem[1], Mapping):
        linear = problem[0] if isinstance(problem[0], Mapping) else dict(enumerate(problem[0]))
        return _of_dicts(problem[1], linear, *problem[2:])._replace(usual_format="ising" if problem[2:] else None)
    if isinstance(problem, tuple) and len(problem) == 2 and isinstance(problem[0], Mapping):
        return _of_dicts(problem[0], {}, problem[1])._replace(usual_format="qubo")
    if hasattr(problem, "columns"):
        if list(problem.columns) != list(problem.index):
            raise ValueError("a DataFrame must be a matrix, with the same labels for its rows and its columns")
        return _Problem(matrix_terms(problem.to_numpy(), list(problem.columns)))
    if hasattr(problem, "shape"):
        return _Problem(matrix_terms(problem))
    if isinstance(problem, list | tuple):
        return _of_rows(problem)
    raise TypeError(
        "problem must be a networkx graph, a matrix, a dict, or a dimod BinaryQuadraticModel or BinaryPolynomial, got "
        f"{type(problem).__name__}; read_instance reads files"
    )


def as_instance(problem: Any, format: str | None = None, *, maximize: bool = False) -> Instance:
    """An instance from a problem in memory, whose `.assignment(state)` answers under the problem's own labels.

    Args:
        problem: a networkx graph, whose edges have a "weight" or count 1; a dense or sparse matrix; a dict
            `{(u, v): value}`, in which `(u, u)` or `(u,)` is a linear term, `()` a constant and a longer
            key a product of more variables. With such keys it is a polynomial as in dimod, where `(u, u)` is a
            square. Or a pair of dicts `(h, J)`; a dimod model; or dimod's `(Q, offset)` or `(h, J, offset)`. A QUBO's
            matrix means x'Qx. In the other formats a symmetric matrix holds each coupling twice, and it counts once.
        format, maximize: as for `read_instance`. What comes from dimod needs no format.

    Example:
        >>> instance = pajax.as_instance({("a", "a"): -1, ("a", "b"): 2}, "qubo")
        >>> instance.assignment([1, -1])
        {'a': 1, 'b': 0}
    """
    terms, offset, vartype, usual_format, higher, unclear_squares = _understood(problem)
    if vartype is not None:
        usual_format = {"BINARY": "qubo", "SPIN": "ising"}.get(_name_of(vartype))
        if usual_format is None or format not in (None, usual_format):
            raise ValueError(
                f"the model's vartype is {_name_of(vartype)}, which clashes with format={format!r}: it must be SPIN or "
                "BINARY, and needs no format"
            )
    if format is None and usual_format is None:
        raise ValueError(
            f"the problem does not say what its numbers mean: pass format, one of {', '.join(map(repr, FORMATS))}"
        )
    if (offset := finite_array("the offset", offset)).shape:
        raise ValueError(f"the offset must be one number, got shape {offset.shape}")
    format = checked_format(format or usual_format, maximize)
    if unclear_squares and format in ("ising", "spin_glass"):
        warnings.warn("in a polynomial of spins (u, u) is the constant u² = 1: write (u,) for a field", stacklevel=2)
    if higher:
        products = _by_position(terms, higher, format == "qubo")
        return polynomial(products, list(terms.labels), format, maximize, float(offset))
    return interpret(terms, format, maximize, None, float(offset))
