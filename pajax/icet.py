"""Alloys from the cluster expansions of icet (Ångqvist et al., Adv. Theory Simul. 2, 1900015, 2019)."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy

from pajax.analysis.averaging.measurement import optional_module
from pajax.geometry.lattices import lattice
from pajax.models.hamiltonians import Hamiltonian, hamiltonian
from pajax.models.terms import Term

__all__ = ["model", "to_atoms"]

_KELVIN = scipy.constants.e / scipy.constants.k  # in an eV
_FORBIDDEN = 1e9  # kelvin, for a species on another sublattice


def _point_functions(space: Any, site: int, species: list[int]) -> np.ndarray:
    """icet's point functions at a site of the primitive cell, `(functions, species)`.

    They are 0 for a foreign species.
    """
    own = space.species_maps[site]
    value = functools.partial(space.evaluate_cluster_function, len(own))
    return np.array([[value(f, own[z]) if z in own else 0 for z in species] for f in range(len(own) - 1)])


def _term(rows: Any, table: np.ndarray, species: list[int], **more: Any) -> Term:
    by_number = np.searchsorted(species, np.arange(max(species) + 1))
    return Term(np.reshape(rows, (-1, table.ndim)), lambda *z: table[tuple(by_number[each] for each in z)], **more)


def _orbit_terms(expansion: Any, atoms: Any, species: list[int]) -> Iterator[tuple[str, Term]]:
    """A parameter multiplies the mean of a product of point functions over an orbit, for each atom."""
    space, parameters = expansion.get_cluster_space_copy(), iter(expansion.parameters[1:])
    orbits = space.orbit_list.get_supercell_orbit_list(atoms, space.fractional_position_tolerance)
    for number in range(len(space.orbit_list)):
        orbit = space.orbit_list.get_orbit(number)
        points = [_point_functions(space, site, species) for site in orbit.sites]
        table = np.zeros((len(species),) * orbit.order)
        for element, parameter in zip(orbit.cluster_vector_elements, parameters, strict=False):
            for order in (orders := element["site_permutations"]):
                chosen = [
                    own[element["multicomponent_vector"][place]] for own, place in zip(points, order, strict=True)
                ]
                table += parameter / len(orders) * functools.reduce(np.multiply.outer, chosen)
        rows = [[site.index for site in cluster.lattice_sites] for cluster in orbits.get_orbit(number).clusters]
        if table.any():
            yield f"orbit {number}", _term(rows, table * _KELVIN * len(atoms) / len(rows), species)


def _checked_flags(fixed: Any, sublattices: Any) -> list[bool]:
    flags = np.asarray(fixed)
    if flags.shape not in ((), (len(sublattices),)) or not np.isin(flags, (0, 1)).all():
        listed = "; ".join(", ".join(each.chemical_symbols) for each in sublattices)
        raise ValueError(f"fixed must be True or False, or one of those for each sublattice ({listed}); got {fixed!r}")
    return np.broadcast_to(flags != 0, len(sublattices)).tolist()


def model(expansion: Any, atoms: Any, *, fixed: bool | Sequence[bool] = True, **options: Any) -> Hamiltonian:
    """A cluster expansion on a supercell. Its energies are in kelvin, and a state is the atoms' atomic numbers.

    It has the atoms' `.positions`, so `wavevectors=` gives S(q), with q in radians for each ångström.

    Args:
        expansion: a `ClusterExpansion` of the energy in eV for each atom.
        atoms: ASE `Atoms`, a periodic supercell.
        fixed: whether a sublattice keeps the composition that it has in `atoms`: one flag for all, or one for each in
            the order of icet's `get_sublattices`. Each species of a free one has a term under its symbol, which counts
            its atoms. Its strength is minus the chemical potential, and 0 at first.
        options: `update`, `order` and `observables`, as for `hamiltonian`.
    """
    icet, ase = (optional_module(name, "icet") for name in ("icet", "ase"))
    if not (isinstance(expansion, icet.ClusterExpansion) and isinstance(atoms, ase.Atoms)):
        raise TypeError(
            f"it takes a ClusterExpansion and Atoms, got {type(expansion).__name__} and {type(atoms).__name__}"
        )
    space = expansion.get_cluster_space_copy()
    space.assert_structure_compatibility(atoms)
    sublattices, sites = space.get_sublattices(atoms), np.arange(len(atoms))
    species = sorted({z for each in sublattices for z in each.atomic_numbers})
    terms = {"constant": _term(sites, np.ones(len(species)), species, strength=_KELVIN * expansion.parameters[0])}
    terms |= _orbit_terms(expansion, atoms, species)
    flags = list(zip(sublattices, _checked_flags(fixed, sublattices), strict=True))
    for z in sorted({z for each, is_fixed in flags if not is_fixed for z in each.atomic_numbers}):
        terms[ase.data.chemical_symbols[z]] = _term(sites, 1.0 * np.equal(species, z), species, strength=0)
    if any(is_fixed for _, is_fixed in flags):
        options["composition"] = [
            (
                each.indices,
                (atoms.numbers[each.indices, None] == species).sum(0) if is_fixed else set(each.atomic_numbers),
            )
            for each, is_fixed in flags
        ]
    else:
        for each in itertools.filterfalse(lambda each: len(each.atomic_numbers) == len(species), sublattices):
            foreign = 1.0 - np.isin(species, each.atomic_numbers)
            terms[f"foreign to {each.symbol}"] = _term(each.indices, foreign, species, strength=_FORBIDDEN)
    box = lattice((1, 1, 1), vectors=np.array(atoms.cell), basis=atoms.positions)
    made = hamiltonian(len(atoms), spins=species, terms=terms, **options).with_structure(box=box)
    ours, theirs = made.energy(atoms.numbers) / _KELVIN / len(atoms), expansion.predict(atoms)
    if abs(ours - theirs) > 1e-9 * np.abs(expansion.parameters).sum():
        raise RuntimeError(f"pajax gets {ours} eV an atom and icet {theirs}: it cannot read icet {icet.__version__}")
    return made


def to_atoms(state: Any, atoms: Any) -> Any:
    """A copy of the supercell with the species of one state, as from `draw` or `minimize`."""
    if np.shape(state) != (len(atoms),):
        raise ValueError(f"state must have one atomic number for each of the {len(atoms)} atoms, got {np.shape(state)}")
    copy = atoms.copy()
    copy.set_atomic_numbers(np.asarray(state, int))
    return copy
