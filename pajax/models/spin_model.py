"""Ising spins by their couplings and fields."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import STATIC, AnyArray, Constant, float_dtype, is_traced, namespace
from pajax.geometry.graph import Graph
from pajax.models.energies import Table
from pajax.models.hamiltonians import (
    USUAL_BINS,
    Hamiltonian,
    Structure,
    bins_for,
    flat_sites,
    own_observables,
)
from pajax.models.moves.updates import Update, update_named
from pajax.models.observables import Observables
from pajax.models.orders import checked_order
from pajax.models.protocol import Model
from pajax.models.spaces import States
from pajax.models.terms import Form, Interaction
from pajax.records.system import ISING

_BOND, _FIELD = Table(Constant([[-1.0, 1.0], [1.0, -1.0]])), Table(Constant([-1.0, 1.0]))


def _couplings_and_fields(model: Hamiltonian) -> dict[str, AnyArray]:
    field = model.terms["field"]
    return {"couplings": model.terms["bonds"].weights(), "fields": None if field.factors is None else field.weights()}


def _exact(numbers: AnyArray) -> AnyArray:
    return numbers.astype(float_dtype()) if is_traced(numbers) else np.asarray(numbers, float)


def _as_term(form: Form, values: AnyArray, strength: AnyArray) -> Interaction:
    """Couplings or fields as a term. The values alone say what H is, since an optimiser may have changed them."""
    xp = namespace((values, strength))
    strength = xp.where((strength == 0) & values.any(-1), 1.0, strength)
    unit = strength[..., None]
    return Interaction(form, strength, xp.where(unit == 0, 1.0, values / xp.where(unit == 0, 1.0, unit)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpinModel:
    """H = -Σ J s s - Σ h s. Made by `ferromagnet`, `spin_glass`, `ising` and `read_instance`.

    Concrete couplings and fields are held as float64 NumPy arrays, so exact solutions and exact energies
    do not suffer from JAX's 32-bit default. `packed` says whether all couplings are ±1 and there are no fields,
    which is the fastest case. Its terms are "bonds" and "field".
    """

    couplings: AnyArray
    fields: AnyArray | None
    _units: tuple[AnyArray, AnyArray]  # a uniform J or h, which is then the term's strength; else 1
    _observables: dict[str, Any]
    _traced_order: AnyArray | None
    graph: Graph = dataclasses.field(metadata=STATIC)
    update: str | Update = dataclasses.field(metadata=STATIC)
    packed: bool = dataclasses.field(metadata=STATIC)
    _order: Constant | None = dataclasses.field(metadata=STATIC)

    def __repr__(self) -> str:
        fields = "" if self.fields is None else ", with fields"
        update = self.update if isinstance(self.update, str) else self.update.name
        return f"SpinModel({self.graph}, {'±1' if self.packed else 'real'} couplings{fields}, {update})"

    @property
    def num_spins(self) -> int:
        return self.graph.num_spins

    @property
    def edges(self) -> np.ndarray:
        """The bonds, `(E, 2)`, in the order of `couplings.ravel()`."""
        return self.graph.edges

    @property
    def log_z0(self) -> float:
        return self.num_spins * float(np.log(2))

    @property
    def strengths(self) -> dict[str, AnyArray]:
        return self.hamiltonian().strengths

    def energy(self, spins: AnyArray) -> AnyArray:
        """The total energy of states with any leading axes, in float64 unless something is traced."""
        xp, spins = namespace((self, spins)), flat_sites(spins, self.graph, ())
        bonds = spins[..., self.edges[:, 0]] * spins[..., self.edges[:, 1]]
        parts = [(bonds, xp.ravel(self.couplings)), (spins, 0.0 if self.fields is None else self.fields)]
        return -sum((values * xp.broadcast_to(strengths, values.shape)).sum(-1) for values, strengths in parts)

    def log_densities(self, states: AnyArray, beta: AnyArray) -> AnyArray:
        return -beta * self.energy(states)

    def hamiltonian(self) -> Hamiltonian:
        """The same model as terms, with any leading axes of disorder samples."""
        lattice, (coupling, field) = self.graph.lattice, self._units
        own_axes = 1 + len(lattice.shape) if lattice and "open" not in lattice.boundary else 1
        couplings, fields = jax.tree.map(_exact, (self.couplings, self.fields))
        samples = couplings.shape[:-own_axes]
        couplings = couplings.reshape(*samples, len(self.edges))
        coupling, field = (namespace(unit).broadcast_to(unit, samples) for unit in (coupling, field))
        promised = self.packed and is_traced(couplings)
        packed = promised or (not is_traced((couplings, fields)) and is_packed(couplings, fields))
        on_sites = Form(self.graph.each_site, _FIELD)
        terms = {
            "bonds": _as_term(Form(self.graph.bonds, _BOND, promised), couplings, coupling),
            "field": Interaction(on_sites, np.zeros(samples)) if fields is None else _as_term(on_sites, fields, field),
        }
        bins = bins_for(len(self.edges)) if packed else USUAL_BINS
        named = (self.graph, States(ISING), self._order, "spins", _couplings_and_fields)
        structure = Structure(*named, energy_bins=bins, fields=("field",), signed=fields is not None)
        update = update_named(self.update) if isinstance(self.update, str) else self.update
        return Hamiltonian(structure, terms, self._observables, own_order=self._traced_order).with_update(update)


AnyModel = Model | SpinModel


def is_packed(couplings: AnyArray, fields: AnyArray | None) -> bool:
    """Whether all couplings are ±1 and there are no fields. Traced couplings count as ±1 if they are integers."""
    if fields is not None and (is_traced(fields) or np.any(fields)):
        return False
    if is_traced(couplings):
        return bool(jnp.issubdtype(couplings.dtype, jnp.integer))
    return bool((np.abs(couplings) == 1).all())


def spin_model(
    graph: Graph,
    couplings: AnyArray,
    fields: AnyArray | None,
    *,
    update: Any,
    order: Any,
    observables: Observables | None,
    coupling: AnyArray = 1.0,
) -> SpinModel:
    """A model from checked couplings, and one field or one for each site."""
    packed, field = is_packed(couplings, fields), 1.0
    if fields is not None and not np.shape(fields):
        field, fields = fields, fields * np.ones(graph.num_spins)
    couplings, fields, units = jax.tree.map(_exact, (couplings, fields, (coupling, field)))
    own = own_observables(observables, graph, States(ISING), ("bonds", "field"))
    compiled_in, traced = checked_order(order, graph, States(ISING))
    model = SpinModel(couplings, fields, units, own, traced, graph, update, packed, compiled_in)
    checked = model.hamiltonian().structure.update
    return model if isinstance(update, str) else dataclasses.replace(model, update=checked)


def as_hamiltonian(model: Any) -> Any:
    """A `SpinModel` as a `Hamiltonian`. Anything else passes through."""
    return model.hamiltonian() if isinstance(model, SpinModel) else model
