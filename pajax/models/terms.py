"""The terms of a Hamiltonian, and the parts that each site takes in them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pajax._arrays import STATIC, AnyArray, Constant, is_traced, namespace
from pajax._checks import finite_array
from pajax.models.energies import (
    Combination,
    Energy,
    Monomial,
    Multilinear,
    Numbers,
    Table,
    in_row_entries,
    in_traced_table,
)
from pajax.models.spaces import Space
from pajax.models.tabulating import MadeForSpins, energy_of


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """One term of a `hamiltonian`: `strength · Σ_i factors[i] · energy(*spins at sites[i])`.

    Args:
        sites: `(rows, k)`, as from `Lattice.neighbours` or `Lattice.motif`. A row may come twice, or name a site twice.
        energy: a function of k spins that gives one finite number. It need not be symmetric.
        strength: one number. It can change, or be traced, without the model being compiled again.
        factors: `(rows,)`, the disorder; by default all 1.
        parameters: `(rows, ...)`. Each row's entry is the energy's last argument, as in
            `lambda s, t, d: d @ jnp.cross(s, t)`. Like the factors, they may be traced or differ between samples.
    """

    sites: Any
    energy: Callable[..., Any] | MadeForSpins
    _: dataclasses.KW_ONLY
    strength: Any = 1
    factors: Any = None
    parameters: Any = None


class Features(NamedTuple):
    """A dense term is ½ Σ x[i, a, c] matrix[i a, j b] metric[c, d] x[j, b, d], where x are the features of the spins.

    Either a or c has only one value. The second index costs fewer multiply-adds, but needs rows that share one table.
    """

    of_spins: Constant  # (codes or components, values of a, values of c)
    metric: Constant

    @property
    def multiply_adds(self) -> int:
        """The multiply-adds of a visit, for each other site."""
        _, inner, outer = self.of_spins.array.shape
        return inner**2 * outer


@dataclasses.dataclass(frozen=True)
class Form:
    """The part of a term that is compiled in."""

    sites: Constant  # (rows, k)
    energy: Energy
    signs: bool = False  # a promise that traced strength · factors are ±1
    penalty: bool = False  # it is huge for some spins, so it must not be spread over parts that cancel
    isotropic: bool = False  # of two components: it is smooth, and stays the same if all its spins are turned alike
    by_row: bool = False  # the energy takes a row's number before its spins, and its last numbers are `(rows, ...)`
    dense: "Features | None" = None  # if a matrix product gives its fields
    # An energy and its numbers for any parameters, in case those of another disorder sample allow no simpler one.
    general: tuple[Energy, Numbers] | None = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def width(self) -> int:
        return self.sites.array.shape[1]

    @property
    def table(self) -> np.ndarray | None:
        return self.energy.entries.array if isinstance(self.energy, Table) else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Interaction:
    """A checked term."""

    form: Form = dataclasses.field(metadata=STATIC)
    strength: AnyArray = 1.0
    factors: AnyArray | None = None
    numbers: Numbers = ()
    matrix: AnyArray | None = None  # if its form is dense. The engines then need neither its rows nor its factors

    def __len__(self) -> int:
        return len(self.form.sites.array)

    def with_form(self, **changes: Any) -> "Interaction":
        return dataclasses.replace(self, form=dataclasses.replace(self.form, **changes))

    @property
    def tables(self) -> np.ndarray | None:
        """The one table of a term of discrete spins, or the tables of its rows. None if they are traced."""
        return (
            self.numbers[0] if self.form.energy is in_traced_table and not is_traced(self.numbers) else self.form.table
        )

    @property
    def levels(self) -> np.ndarray:
        """The energies that a row of discrete spins can have, in order. Of a `Combination`, about their range."""
        if isinstance(energy := self.form.energy, Combination):
            largest = 1 if is_traced(self.numbers) else max(self.numbers[0].max(), -self.numbers[0].min())
            return largest * abs(energy.tables).max() * np.array([-1.0, 1.0])
        return np.array(energy.levels) if isinstance(energy, Monomial) else np.unique(np.asarray(self.tables))

    def with_a_table_a_row(self) -> "Interaction":
        """The term with its `Combination` spelled out for each row.

        The engines measure a `Combination` only as a term of H.
        """
        if not isinstance(energy := self.form.energy, Combination):
            return self
        tables = namespace(self.numbers).tensordot(self.numbers[0], energy.tables, 1)
        spelled_out = in_traced_table if isinstance(energy.parts[0], Table) else in_row_entries
        return dataclasses.replace(self.with_form(energy=spelled_out), numbers=(tables,))

    def energies(self, rows: AnyArray, *spins: Any) -> AnyArray:
        """Elementwise, without strength or factors. The numbers of the `rows` broadcast against the spins."""
        return self.form.energy(self.numbers, *[rows] * self.form.by_row, *spins)

    def of_single_rows(self, space: Space, states: np.ndarray) -> AnyArray:
        """The energies of plain spins `(n, k, *spin)`, at which the rows take turns."""
        spins, rows = space.by_site(states), np.arange(len(states)) % max(len(self), 1)
        return self.energies(rows, *(space.take(spins, column) for column in np.arange(self.form.width)))

    def each_factor(self, rows: np.ndarray | None = None) -> AnyArray:
        """The factors `(..., rows)` of these rows, or of all. Rows that have none get 1."""
        if self.factors is None:
            return np.ones((*np.shape(self.strength), len(self) if rows is None else len(rows)))
        return self.factors if rows is None else self.factors[..., rows]

    def weights(self, rows: np.ndarray | None = None) -> AnyArray:
        """The factors of the rows times the strength."""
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
        """The term's energy without its strength, for spins `by_site`."""
        each = [space.take(spins, column) for column in self.form.sites.array.T]
        energies = self.energies(np.broadcast_to(np.arange(len(self)), jax.tree.leaves(each)[0].shape), *each)
        return (energies * namespace((energies, self.factors)).broadcast_to(self.each_factor(), energies.shape)).sum(-1)


def checked_sites(sites: Any, count: int) -> np.ndarray:
    if is_traced(sites):
        raise TypeError("its sites cannot be traced, because they fix the program: build them with NumPy")
    sites = finite_array("sites", sites)
    if not sites.size:
        raise ValueError("it has no sites. Is its shell or motif too large for a lattice with open boundaries?")
    if sites.ndim != 2:
        raise ValueError(f"its sites must have shape (rows, k), got {sites.shape}: for one site a row, add [:, None]")
    for row in np.flatnonzero(((sites != sites.round()) | (sites < 0) | (sites >= count)).any(1))[:1]:
        raise ValueError(f"its row {row} is {sites[row].tolist()}, but sites are whole numbers from 0 to {count - 1}")
    return sites


def _checked_parameters(given: Any, rows: int) -> AnyArray | None:
    """Whole numbers stay so, since they may be indices."""
    if given is None:
        return None
    parameters = finite_array("parameters", given)
    if parameters.shape[:1] != (rows,) or not parameters.size:
        raise ValueError(f"its parameters must have shape ({rows}, ...), an entry for each row; got {parameters.shape}")
    return parameters if is_traced(given) or np.asarray(given).dtype.kind not in "iub" else parameters.astype(np.int64)


def checked_term(name: str, term: Any, space: Space, count: int) -> Interaction:
    try:
        if not isinstance(term, Term):
            raise TypeError(f"it must be a pajax.Term, got {type(term).__name__}")
        sites, strength = Constant(checked_sites(term.sites, count), np.int32), finite_array("strength", term.strength)
        factors = None if term.factors is None else finite_array("factors", term.factors) * 1.0
        if strength.shape:
            raise ValueError(f"its strength must be one number, got shape {strength.shape}: pass an array as factors")
        if factors is not None and factors.shape != sites.array.shape[:1]:
            raise ValueError(
                f"its factors must have shape ({len(sites.array)},), one for each row; got {factors.shape}"
            )
        parameters = _checked_parameters(term.parameters, len(sites.array))
        (energy, numbers), *general = energy_of(term.energy, space, sites.array.shape[1], parameters)
    except (TypeError, ValueError, ArithmeticError, IndexError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"the term {name!r}: {error}") from error
    form = Form(sites, energy, by_row=parameters is not None, general=next(iter(general), None))
    return Interaction(form, strength * 1.0, factors, numbers)


class Piece(NamedTuple):
    """Rows of a term with their sites told apart. A row that names a site twice has fewer than k."""

    rows: np.ndarray
    sites: np.ndarray  # (rows, distinct)
    arguments: tuple[int, ...]  # the column of each of the energy's spins

    def entries(self, form: Form) -> np.ndarray | None:
        """The energy's entries with an axis for each column of `sites`.

        None unless it is a table, or linear in each column.
        """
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


def is_linear(form: Form) -> bool:
    """Whether an energy of unit vectors is linear in each spin, so that it acts on one as a field does."""
    return all(piece.entries(form) is not None for piece in pieces(form))
