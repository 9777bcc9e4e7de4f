"""The Potts, Blume-Capel and vector models."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pajax._arrays import Constant
from pajax._checks import finite_array, whole_number
from pajax.geometry.graph import graph_of
from pajax.geometry.lattices import Lattice, as_lattice
from pajax.models.energies import Multilinear, Table
from pajax.models.hamiltonians import BUILT_IN, USUAL_BINS, Hamiltonian, Structure, bins_for, checked_order
from pajax.models.observables import Observables, checked_observables, on_spins
from pajax.models.spaces import MOST_STATES, UnitVectors, as_space
from pajax.models.terms import Form, Interaction
from pajax.records.system import TWIST

Shape = Sequence[int] | Lattice


def _states(model: Any) -> dict:
    return {"states": len(model.structure.space)}


def _crystal_field(model: Any) -> dict:
    return {"crystal_field": model.strengths["crystal_field"]}


def _components(model: Any) -> dict:
    return {"components": model.structure.space.components}


def _own(observables: Observables | None, structure: Structure, *recorded: str) -> dict[str, Any]:
    return on_spins(checked_observables(observables, (*BUILT_IN, *recorded)), structure.state_shape)


def potts(
    shape: Shape, states: int, *, update: str = "metropolis", observables: Observables | None = None
) -> Hamiltonian:
    """The Potts model, H = -Σ δ(s, s'), with spins from 0 to q - 1 and Metropolis sweeps.

    With shares n of the states, the magnetization m is given by m² = (q Σ n² - 1) / (q - 1).

    Args:
        shape, observables: as for `ferromagnet`.
        states: q, from 2 to 128.
        update: "wolff" adds a cluster move to each sweep.

    Example:
        >>> float(pajax.potts((2, 3), 10).energy([[7, 7, 7], [7, 7, 0]]))
        -8.0
    """
    graph, states = graph_of(as_lattice(shape)), whole_number("states", states, 2, MOST_STATES)
    terms = {"bonds": Interaction(Form(graph.bonds, Table(Constant(0 - np.eye(states)))))}
    structure = Structure(
        graph, as_space(range(states)), None, "potts", _states, energy_bins=bins_for(len(graph.edges))
    )
    return Hamiltonian(structure, terms, _own(observables, structure)).with_update(update)


def blume_capel(
    shape: Shape, crystal_field: Any, *, order: Any = None, observables: Observables | None = None
) -> Hamiltonian:
    """The Blume-Capel model, H = -Σ s s' + D Σ s², with spins 0 and ±1 and Metropolis sweeps.

    Args:
        shape, order, observables: as for `ferromagnet`.
        crystal_field: D.

    Example:
        >>> float(pajax.blume_capel((3,), 0.5).energy([1, 1, 0]))
        0.0
    """
    graph, strength, spins = (
        graph_of(as_lattice(shape)),
        finite_array("crystal_field", crystal_field),
        np.array([1.0, -1, 0]),
    )
    if strength.shape:
        raise ValueError(f"crystal_field must be one number, got shape {strength.shape}")
    terms = {
        "bonds": Interaction(Form(graph.bonds, Table(Constant(0 - np.outer(spins, spins))))),
        "crystal_field": Interaction(Form(graph.each_site, Table(Constant(spins**2))), strength * 1.0),
    }
    order, bins = checked_order(order, graph), max(USUAL_BINS, bins_for(len(graph.edges)))
    structure = Structure(graph, as_space(spins), order, "blume_capel", _crystal_field, energy_bins=bins)
    return Hamiltonian(structure, terms, _own(observables, structure))


def vector_model(
    shape: Shape,
    components: int,
    *,
    update: str = "metropolis",
    order: Any = None,
    observables: Observables | None = None,
) -> Hamiltonian:
    """Unit vectors with H = -Σ s·s'. Z is 1 at β = 0, and the magnetization is |Σ s| / N.

    A sweep gives each spin a Metropolis rotation, and then reflects it about its local field (over-relaxation).

    Args:
        shape, order, observables: as for `ferromagnet`. A state's last axis holds the components.
        components: 2 for XY spins, which also give `Estimates.helicity_modulus`, or 3 for Heisenberg spins.
        update: "wolff" adds the reflection of a cluster to each sweep.

    Example:
        >>> float(pajax.vector_model((3,), 2).energy([[1, 0], [1, 0], [0, 1]]))
        -1.0
    """
    graph, space = graph_of(as_lattice(shape)), UnitVectors(whole_number("components", components, 2, 3))
    scalar_product = Multilinear(Constant(0 - np.diag([*[1.0] * space.components, 0])))
    order, terms = (
        checked_order(order, graph),
        {"bonds": Interaction(Form(graph.bonds, scalar_product, isotropic=True))},
    )
    structure = Structure(graph, space, order, "vector", _components)
    return Hamiltonian(structure, terms, _own(observables, structure, TWIST)).with_update(update)
