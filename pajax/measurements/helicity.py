"""The helicity modulus of spins with two components: how the free energy rises when the spins are twisted.

A twist φ turns each spin of a row by φ times its distance along an axis. With the current I = dH/dφ,
Υ = (⟨d²H/dφ²⟩ - β var(I)) / N.
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, Constant, float_dtype
from pajax.geometry.lattices import Lattice
from pajax.measurements.meter import UNIFORM, Summed
from pajax.models.energies import Energy, Multilinear, Numbers
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.spaces import UnitVectors
from pajax.models.terms import Form, Interaction
from pajax.records.columns import TWIST

_GENERATOR = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])  # of rotations, on a spin and its constant 1


def helicity_modulus(averages: Any) -> AnyArray:
    stiffness, spread = averages.mean(TWIST)[..., 0], averages.central_moment(TWIST, 2)[..., 1:].mean(-1)
    return (stiffness - averages.betas * spread) / averages.system.size


@dataclasses.dataclass(frozen=True)
class _Turned:
    """The derivative of an energy by the angle of one spin, which is counted from the last."""

    energy: Energy
    place: int

    def __call__(self, numbers: Numbers, *spins: Any) -> Array:
        def turned(angle: Array) -> Array:
            (x, y), cos, sin, changed = spins[self.place], jnp.cos(angle), jnp.sin(angle), list(spins)
            changed[self.place] = [cos * x - sin * y, sin * x + cos * y]
            return self.energy(numbers, *changed)

        return jax.jvp(turned, (jnp.zeros(()),), (jnp.ones(()),))[1]


def _turned(energy: Energy, place: int) -> Energy:
    if not isinstance(energy, Multilinear):
        return _Turned(energy, place)
    return Multilinear(Constant(np.moveaxis(np.tensordot(energy.entries.array, _GENERATOR, (place, 0)), -1, place) + 0))


@functools.lru_cache(maxsize=64)
def _derivatives(form: Form, lattice: Lattice) -> list[tuple[int, Form, np.ndarray, np.ndarray]] | None:
    """A term's derivatives by a twist, each as the column that it adds to, its form, its rows and their weights."""
    if not form.isotropic or (lengths := lattice.twists(form.sites.array)) is None:
        return None
    places, found = range(1 - lengths.shape[-1], 0), []
    parts: list = [(1 + axis, (place,), along[:, place]) for axis, along in enumerate(lengths) for place in places]
    parts += [(0, pair, lengths[..., pair].prod(-1).mean(0)) for pair in itertools.product(places, repeat=2)]
    for column, turns, weights in parts:
        if len(rows := np.flatnonzero(weights)):
            own = Form(
                Constant(form.sites.array[rows]), functools.reduce(_turned, turns, form.energy), by_row=form.by_row
            )
            found.append((column, own, rows, weights[rows]))
    return found


def _of_rows(term: Interaction, rows: np.ndarray) -> Numbers:
    return (*term.numbers[:-1], term.numbers[-1][rows]) if term.form.by_row else term.numbers


class Helicity(Summed):
    """Records d²H/dφ², and then the current along each of the longest periodic axes."""

    name, estimators = TWIST, (helicity_modulus,)

    @classmethod
    def applies(cls, models: Hamiltonian) -> bool:
        lattice = models.graph.lattice
        if not (lattice and lattice.twisted_axes and models.structure.space == UnitVectors(2)):
            return False
        each = [_derivatives(term.form, lattice) for term in models.terms.values() if not term.vanishes]
        return None not in each and any(each)

    def _parts(self, model: Hamiltonian) -> list[tuple[int, Interaction]]:
        return [
            (column, Interaction(form, term.strength, term.each_factor(rows) * weights, _of_rows(term, rows)))
            for _, term in sorted(model.terms.items())
            for column, form, rows, weights in _derivatives(term.form, self.lattice_of(model)) or ()
        ]

    def terms(self, model: Hamiltonian) -> dict[str, Interaction]:
        return {str(number): term for number, (_, term) in enumerate(self._parts(model))}

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        columns = [0 * totals[UNIFORM][0, 0]] * (1 + len(self.lattice_of(model).twisted_axes))
        for number, (column, term) in enumerate(self._parts(model)):
            columns[column] += jnp.asarray(term.strength, float_dtype()) * totals[str(number)]
        return {self.name: jnp.stack(columns, axis=1)}
