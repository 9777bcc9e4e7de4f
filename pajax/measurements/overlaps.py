"""Two replicas of Ising spins have the overlap q(x) = s(x) s'(x), which is measured like a state of its own."""

from collections.abc import Mapping

import numpy as np
from jax import Array

from pajax._arrays import Constant
from pajax.measurements.correlation import Correlation
from pajax.measurements.meter import Summed
from pajax.measurements.reading import Reading
from pajax.measurements.structure_factor import StructureFactor
from pajax.models.energies import Table
from pajax.models.hamiltonians import Hamiltonian, Structure
from pajax.models.spaces import States
from pajax.models.terms import Form, Interaction
from pajax.records.columns import CORRELATION, LINK
from pajax.records.system import ISING, System


class LinkOverlap(Summed):
    name = LINK

    def terms(self, model: Hamiltonian) -> dict[str, Interaction]:
        return model.terms

    def values(self, model: Hamiltonian, totals: Mapping[str, Array]) -> dict[str, Array]:
        return {self.name: totals[self.name] / (len(model.edges) or np.nan)}


def of_overlaps(system: System) -> tuple[Hamiltonian, tuple[Summed, ...]]:
    """A model whose states are overlaps, and which no sweep is to move; and its meters."""
    assert system.graph is not None
    links = Interaction(Form(system.graph.bonds, Table(Constant([[1.0, -1], [-1, 1]]))), 0.0)
    meters = (LinkOverlap(), *[StructureFactor()] * system.structure_factor)
    return Hamiltonian(Structure(system.graph, States(ISING)), {LINK: links}, {}), meters


def on_the_host(system: System, bits: np.ndarray) -> dict[str, np.ndarray]:
    """Measures overlaps `(N, pairs)` with NumPy in place of an engine. A bit is set where the two spins differ."""
    model, meters = of_overlaps(system)
    reading, spins = Reading(meters, model), np.pad(1 - 2 * bits, ((0, 1), (0, 0)))
    products = {
        key: spins[term.form.sites.array.T].prod(0, dtype=np.int8).sum(0) for key, term in reading.terms.items()
    }
    uniform, *sums = [spins.sum(0)[None], *(each.weights @ spins[each.sites].sum(0) for each in reading.sums)]
    found: dict = reading.values(products, uniform[:, None], [total[:, None] for total in sums])
    if CORRELATION in dict(system.sampled):
        found[CORRELATION] = Correlation().values(spins[:-1].T[..., None] * 1.0, system.lattice)
    return found
