"""A magnet from TB2J's file, as terms in kelvin."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from pajax._checks import one_of
from pajax.geometry.lattices import Lattice, lattice
from pajax.materials.ordering import ordering_of
from pajax.materials.tb2j import Exchange, Pair, exchange_in
from pajax.models.hamiltonians import Hamiltonian, hamiltonian
from pajax.models.long_range import dipoles
from pajax.models.spaces import unit_vectors
from pajax.models.terms import Term

_BONDS = {
    "isotropic": lambda s, t: -s @ t,
    "anisotropic": lambda s, t, matrix: -s @ matrix.reshape(3, 3) @ t,
    "dmi": lambda s, t, vector: -vector @ jnp.cross(s, t),
}
_SINGLE_ION, _DIPOLAR = "single_ion", "dipolar"
_BOHR_MAGNETON = scipy.constants.physical_constants["Bohr magneton"][0]
# In kelvin, for two moments of one Bohr magneton that are one ångström apart.
_OF_TWO_MAGNETONS = (
    scipy.constants.mu_0 / (4 * np.pi) * _BOHR_MAGNETON**2 / scipy.constants.angstrom**3 / scipy.constants.k
)
_KELVIN = 1e-3 * scipy.constants.e / scipy.constants.k  # in a meV
# What the way back adds to the way there.
_REVERSED = {"isotropic": np.positive, "anisotropic": lambda matrix: matrix.reshape(3, 3).T.ravel(), "dmi": np.negative}


def _of_both_ways(exchange: Exchange, part: str) -> dict[Pair, np.ndarray]:
    """The coupling of each pair in kelvin, with both directions added. TB2J's sum runs over ordered pairs."""
    own = exchange.couplings
    found = {
        pair: _KELVIN * (own[pair].get(part, 0) + _REVERSED[part](own[pair.reversed()][part]))  # type: ignore[operator]
        for pair in own
        if pair < pair.reversed() and part in own[pair.reversed()]
    }
    return {pair: values for pair, values in found.items() if values.any()}


def _least_box(pairs: list[Pair]) -> np.ndarray:
    """The smallest box in which no two couplings join the same two sites."""
    offsets: dict[tuple[str, str], list] = {}
    for pair in [*pairs, *map(Pair.reversed, pairs)]:
        offsets.setdefault(pair[:2], []).append(pair.offset)
    return 1 + np.max([np.ptp(each, axis=0) for each in offsets.values()], axis=0)


def _single_ion_term(exchange: Exchange, names: list[str], grid: Lattice) -> Term:
    rows = np.vstack([grid.motif([(0, 0, 0, names.index(name))]) for name in exchange.single_ion])
    matrices = np.repeat([*exchange.single_ion.values()], np.prod(grid.shape), 0)
    return Term(rows, lambda s, matrix: -s @ matrix @ s, parameters=_KELVIN * matrices)


def _dipolar_term(path: str | os.PathLike, moments: np.ndarray, grid: Lattice) -> Term:
    sizes = np.tile(np.linalg.norm(moments, axis=1), np.prod(grid.shape))
    if not sizes.any():
        raise ValueError(f"{path} gives its coupled atoms no moments, so it has no dipolar part")
    term = dipoles(grid)
    return dataclasses.replace(
        term, parameters=term.parameters * (_OF_TWO_MAGNETONS * sizes[term.sites].prod(1))[:, None]
    )


def _advice(exchange: Exchange) -> str:
    """What to say about the anisotropic exchange or the DMI.

    One calculation gives only their components across the moments.
    """
    if not exchange.merged:
        return "That part is not reliable, since the file does not merge calculations along three axes"
    if exchange.warns:
        return "The file's header warns of that part, but also says that it merges several calculations"
    return "To have it, add it to parts"


def read_exchange(
    path: str | os.PathLike,
    shape: Sequence[int],
    *,
    parts: Sequence[str] = ("isotropic", _SINGLE_ION),
    terms: Mapping[str, Term] | None = None,
    order: Any = None,
    **options: Any,
) -> Hamiltonian:
    """TB2J's `exchange.out` as a model of unit vectors. Its energies are in kelvin, so temperatures are too.

    H = -Σ [J s·s' + s J_ani s' + D·(s × s')] over ordered pairs, so each pair counts twice, as it does in TB2J.
    The single-ion anisotropy adds -s A s for each atom.

    Print the model for its mean-field temperature, and for what it leaves out.

    Args:
        shape: the cells along each of the three axes, which are periodic. Their sites are the atoms with couplings.
        parts: any of "isotropic", "single_ion", "anisotropic", "dmi" and "dipolar". Each that is not 0 is a term of
            that name. The last is `dipoles` with the file's moments.
        terms: further terms in kelvin, such as a field. The sites are numbered cell by cell, in C order.
        order: by default that of the file's moments. If the couplings prefer another, it is that one, with a warning.
        options: `update`, `observables` and `occupied`, as for `hamiltonian`.
    """
    parts = [
        one_of("each of parts", part, [*_BONDS, _SINGLE_ION, _DIPOLAR])
        for part in np.atleast_1d(np.array(parts)).tolist()
    ]
    if np.shape(shape) != (3,):
        raise ValueError(f"shape must give the cells along three axes, such as (8, 8, 1) for a layer; got {shape!r}")
    exchange = exchange_in(path)
    names = [name for name in exchange.atoms if any(pair.first == name for pair in exchange.couplings)]
    positions, moments = np.hsplit(np.array([exchange.atoms[name] for name in names]), 2)
    grid, bonds = (
        lattice(shape, vectors=exchange.cell, basis=positions),
        {p: _of_both_ways(exchange, p) for p in _BONDS},
    )
    for part in set(parts) - {_SINGLE_ION, _DIPOLAR} - next(iter(exchange.couplings.values())).keys():
        raise ValueError(f"{path} has no {part} part, which needs a calculation with spin-orbit coupling")
    used = {part: bonds[part] for part in parts if bonds.get(part)}
    if exchange.warns and not exchange.merged and (unreliable := sorted(used.keys() - {"isotropic"})):
        warnings.warn(f"the header of {path} says to disregard components of the parts {unreliable}", stacklevel=2)

    def term(part: str) -> Term:
        motifs = [[(0, 0, 0, names.index(one)), (*offset, names.index(other))] for one, other, offset in used[part]]
        rows, values = (
            np.vstack(list(map(grid.motif, motifs))),
            np.repeat([*used[part].values()], np.prod(grid.shape), 0),
        )
        return Term(rows, _BONDS[part], **{"factors" if part == "isotropic" else "parameters": values})  # type: ignore[arg-type]

    made = {part: term(part) for part in used}
    if _SINGLE_ION in parts and exchange.single_ion:
        made[_SINGLE_ION] = _single_ion_term(exchange, names, grid)
    if _DIPOLAR in parts:
        made[_DIPOLAR] = _dipolar_term(path, moments, grid)
    if not made:
        raise ValueError(f"{path} has no couplings but 0 in the parts {parts}")
    for name in made.keys() & dict(terms or {}):
        raise ValueError(f"terms cannot have one named {name!r}, which is a part of the file: rename it")

    if used and (grid.shape < (least := _least_box([pair for each in used.values() for pair in each]))).any():
        warnings.warn(
            f"a box of {grid.shape} cells is too small for the longest coupling in {path}, so some wrap around it: "
            f"take {tuple(least.tolist())} or more",
            stacklevel=2,
        )
    isotropic = np.zeros((*grid.shape, len(names), len(names)))
    for pair, value in bonds["isotropic"].items():
        for one, other, offset in (pair, pair.reversed()):
            isotropic[*np.mod(offset, grid.shape), names.index(one), names.index(other)] += value
    ordering = ordering_of(isotropic, moments)
    notes = [f"Its sites are {', '.join(names)}. The mean-field temperature is {ordering.largest / 3:.4g} K."]
    for part in [part for part in bonds if bonds[part] and part not in parts]:
        largest = np.abs([*bonds[part].values()]).max()
        notes.append(f"It leaves out the file's {part} part, of up to {largest:.3g} K a pair.")
        notes[-1] += f" {_advice(exchange)}." * (part != "isotropic")
    if exchange.single_ion and _SINGLE_ION not in parts:
        notes.append(f"It leaves out the file's {_SINGLE_ION} part.")
    if order is None and ordering.surprise:
        warnings.warn(ordering.surprise, stacklevel=2)
        notes.append(ordering.surprise)
    terms, order = made | dict(terms or {}), ordering.patterns if order is None else order
    return hamiltonian(grid, spins=unit_vectors(3), terms=terms, order=order, **options).with_structure(
        notes=tuple(notes)
    )
