"""The terms of a Hamiltonian, and the parts that each site takes in them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._arrays import STATIC, AnyArray, Constant, is_traced, namespace
from pajax._checks import finite_array
from pajax.models.energies import Energy, Monomial, Multilinear, Numbers, Table
from pajax.models.spaces import Space
from pajax.models.tabulating import energy_of


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """One term of a `hamiltonian`: `strength · Σ_i factors[i] · energy(*spins at sites[i])`.

    Args:
        sites: `(rows, k)`, as from `Lattice.neighbours` or `Lattice.motif`. A row may come twice, or name a site twice.
        energy: a function of k spins that gives one finite number. It need not be symmetric.
        strength: one number. It can change, or be traced, without the model being compiled again.
        factors: `(rows,)`, the disorder; by default all 1.
    """

    sites: Any
    energy: Callable[..., Any]
    _: dataclasses.KW_ONLY
    strength: Any = 1
    factors: Any = None


@dataclasses.dataclass(frozen=True)
class Form:
    """The part of a term that is compiled in."""

    sites: Constant  # (rows, k)
    energy: Energy
    signs: bool = False  # a promise that traced strength · factors are ±1
    penalty: bool = False  # it is huge for some spins, so it must not be spread over parts that cancel
    isotropic: bool = False  # of two components: it is smooth, and stays the same if all its spins are turned alike

    @property
    def table(self) -> np.ndarray | None:
        return self.energy.entries.array if isinstance(self.energy, Table) else None

    @property
    def levels(self) -> np.ndarray:
        """The energies that a row of discrete spins can have, in order."""
        return np.array(self.energy.levels) if isinstance(self.energy, Monomial) else np.unique(np.asarray(self.table))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Interaction:
    """A checked term."""

    form: Form = dataclasses.field(metadata=STATIC)
    strength: AnyArray = 1.0
    factors: AnyArray | None = None
    numbers: Numbers = ()

    def __len__(self) -> int:
        return len(self.form.sites.array)

    def each_factor(self, rows: np.ndarray | None = None) -> AnyArray:
        """`(..., rows)`, for these rows or all."""
        if self.factors is None:
            return np.ones((*np.shape(self.strength), len(self) if rows is None else len(rows)))
        return self.factors if rows is None else self.factors[..., rows]

    def weights(self, rows: np.ndarray | None = None) -> AnyArray:
        """With the strength."""
        return namespace(self.strength).asarray(self.strength)[..., None] * self.each_factor(rows)

    @property
    def vanishes(self) -> bool:
        """Whether it is known to be 0 in all samples."""
        known = [part for part in (self.strength, self.factors) if part is not None and not is_traced(part)]
        return not len(self) or not all(map(np.any, known))

    @property
    def uniform(self) -> bool:
        """Whether all rows of a sample are known to have the same factor."""
        return self.factors is None or not (is_traced(self.factors) or (self.factors != self.factors[..., :1]).any())

    def total(self, space: Space, spins: AnyArray) -> AnyArray:
        """Without the strength, for spins `by_site`."""
        energies = self.form.energy(self.numbers, *(space.take(spins, column) for column in self.form.sites.array.T))
        return (energies * namespace((energies, self.factors)).broadcast_to(self.each_factor(), energies.shape)).sum(-1)


def _checked_sites(sites: Any, count: int) -> np.ndarray:
    if is_traced(sites):
        raise TypeError("its sites cannot be traced, because they fix the program: build them with NumPy")
    sites = finite_array("sites", sites)
    if not sites.size:
        raise ValueError("it has no sites. Is its shell or motif too large for a lattice with open boundaries?")
    if sites.ndim != 2:
        raise ValueError(f"its sites must have shape (rows, k), got {sites.shape}: for one site a row, add [:, None]")
    for row in np.flatnonzero(((sites % 1 != 0) | (sites < 0) | (sites >= count)).any(1))[:1]:
        raise ValueError(f"its row {row} is {sites[row].tolist()}, but sites are whole numbers from 0 to {count - 1}")
    return sites


def checked_term(name: str, term: Any, space: Space, count: int) -> Interaction:
    try:
        if not isinstance(term, Term):
            raise TypeError(f"it must be a pajax.Term, got {type(term).__name__}")
        sites, strength = Constant(_checked_sites(term.sites, count), np.int32), finite_array("strength", term.strength)
        factors = None if term.factors is None else finite_array("factors", term.factors) * 1.0
        if strength.shape:
            raise ValueError(f"its strength must be one number, got shape {strength.shape}: pass an array as factors")
        if factors is not None and factors.shape != sites.array.shape[:1]:
            raise ValueError(
                f"its factors must have shape ({len(sites.array)},), one for each row; got {factors.shape}"
            )
        energy, numbers = energy_of(term.energy, space, sites.array.shape[1])
    except (TypeError, ValueError, ArithmeticError, IndexError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"the term {name!r}: {error}") from error
    return Interaction(Form(sites, energy), strength * 1.0, factors, numbers)


class Piece(NamedTuple):
    """Rows of a term with their sites told apart. A row that names a site twice has fewer than k."""

    rows: np.ndarray
    sites: np.ndarray  # (rows, distinct)
    arguments: tuple[int, ...]  # the column of each of the energy's spins

    def entries(self, form: Form) -> np.ndarray | None:
        """With an axis for each column, if the energy is a table or stays linear in each of them."""
        repeats = len(self.arguments) > self.sites.shape[1]
        if not isinstance(form.energy, Table | Multilinear) or (repeats and form.table is None):
            return None
        return np.einsum(form.energy.entries.array, self.arguments, range(self.sites.shape[1]))

    def led_by(self, column: int) -> "Piece":
        order = [column, *(other for other in range(self.sites.shape[1]) if other != column)]
        return Piece(self.rows, self.sites[:, order], tuple(order.index(argument) for argument in self.arguments))


@functools.lru_cache(maxsize=64)
def pieces(form: Form) -> list[Piece]:
    sites = form.sites.array
    first = np.stack([(sites == column[:, None]).argmax(1) for column in sites.T], axis=1)
    plain = (first == np.arange(sites.shape[1])[None]).all(1)
    found = []
    for pattern in [*first[plain][:1], *np.unique(first[~plain], axis=0)]:
        (columns, arguments), rows = np.unique(pattern, return_inverse=True), np.flatnonzero((first == pattern).all(1))
        found.append(Piece(rows, sites[rows][:, columns], tuple(arguments.tolist())))
    return found


@functools.lru_cache(maxsize=64)
def roles(form: Form) -> list[Piece]:
    """The term as each of its sites sees it, from column 0. Places that a symmetry makes alike share one role."""
    alike: dict[Any, list[Piece]] = {}
    for piece in pieces(form):
        for role in map(piece.led_by, range(piece.sites.shape[1])):
            entries = role.entries(form)
            arguments = tuple(sorted(role.arguments)) if isinstance(form.energy, Monomial) else role.arguments
            alike.setdefault(arguments if entries is None else Constant(entries), []).append(role)
    return [
        Piece(np.concatenate([r.rows for r in same]), np.concatenate([r.sites for r in same]), same[0].arguments)
        for same in alike.values()
    ]
