"""H = Σ strength · E over named terms: sites, states and tables, and no kernel."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import STATIC, AnyArray, Constant, is_traced, namespace, tracing_defaults
from pajax._checks import finite_array, whole_number
from pajax.geometry.colouring import colouring
from pajax.geometry.graph import Graph
from pajax.geometry.lattices import MAX_SPINS, Lattice, as_lattice
from pajax.models.energies import Monomial, Multilinear, OfVectors, Table
from pajax.models.identity import identity_of_functions, identity_of_tables
from pajax.models.moves.updates import LAZY, Update, update_named
from pajax.models.observables import Observables, checked_observables, flattened, of_each, on_spins
from pajax.models.precision import Scales
from pajax.models.protocol import Model
from pajax.models.spaces import Space, States, as_space
from pajax.models.terms import Form, Interaction, Term, checked_term
from pajax.records.parts import Identity
from pajax.records.sameness import close, same_entries
from pajax.records.system import SIGNED, THERMAL, System, term_column

BUILT_IN = ("energy", "magnetization")
USUAL_BINS = 128
_WRITTEN_OUT = "hamiltonian"
_PROBE_ROWS = 256


def _projection(values: AnyArray) -> AnyArray:
    """One number that tells arrays apart. Its terms are positive, so rounding changes it little."""
    values = flattened(values)
    weights = np.random.RandomState(0).uniform(size=(2, len(values)))
    return weights[0] @ abs(values) + weights[1] @ (abs(values) + values)


def _row_energies(term: Interaction, space: Space, states: np.ndarray) -> AnyArray:
    spins = space.by_site(states)
    return term.form.energy(term.numbers, *(space.take(spins, column) for column in np.arange(states.shape[1])))


def _own_parameters(model: "Hamiltonian") -> dict[str, AnyArray]:
    space, found = model.structure.space, dict[str, AnyArray]()
    for name, term in model.terms.items():
        rows = _row_energies(term, space, space.fixed_states((_PROBE_ROWS, term.form.sites.array.shape[1])))
        energies = [rows, term.numbers, term.form.table]
        found |= {f"strength of {name}": term.strength, f"factors of {name}": term.factors}
        found[f"energy of {name}"] = _projection(energies)
    return found


@dataclasses.dataclass(frozen=True)
class Structure:
    """What is compiled in, beside the forms of the terms."""

    graph: Graph  # its edges are the rows of the terms on two sites
    space: Space
    order: Constant | None = None  # (patterns, N)
    kind: str = _WRITTEN_OUT  # a named model keeps its name in files, and its parameters' names
    parameters: Callable[["Hamiltonian"], dict[str, AnyArray]] = _own_parameters
    update: Update = LAZY
    energy_bins: int = USUAL_BINS
    fields: tuple[str, ...] = ()
    signed: bool = False  # the magnetization is measured with its sign too

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (*self.graph.state_shape, *self.space.shape)


def bins_for(bonds: int) -> int:
    """Enough for a bin a level up to 32x32, where the levels of ±1 couplings are 2 or 4 apart."""
    return min(bonds + 1, 8 * math.isqrt(bonds) + 8, 384)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian(Model):
    """Made by `hamiltonian`. Concrete strengths and factors are held in float64, for exact energies."""

    structure: Structure = dataclasses.field(metadata=STATIC)
    terms: dict[str, Interaction]
    observables: dict[str, Any]
    pair_observables: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Hamiltonian({self.system()})"

    def __getattr__(self, name: str) -> Any:
        """A named model's parameters, such as `.states` or `.crystal_field`."""
        named = "structure" in vars(self) and self.structure.kind != _WRITTEN_OUT
        if named and not name.startswith("_") and name in (parameters := self.structure.parameters(self)):
            return parameters[name]
        raise AttributeError(f"a Hamiltonian has no attribute {name!r}")

    @property
    def graph(self) -> Graph:  # type: ignore[override]
        return self.structure.graph

    @property
    def num_spins(self) -> int:
        return self.graph.num_spins

    @property
    def edges(self) -> np.ndarray:
        """`(E, 2)`: the rows of all terms on two sites."""
        return self.graph.edges

    @property
    def strengths(self) -> dict[str, AnyArray]:
        return {
            name: term.strength[()] if isinstance(term.strength, np.ndarray) else term.strength
            for name, term in self.terms.items()
        }

    @property
    def log_z0(self) -> float:  # type: ignore[override]
        space = self.structure.space
        return self.num_spins * math.log(len(space)) if isinstance(space, States) else 0.0

    def energy(self, spins: AnyArray) -> AnyArray:
        """The total energy of states with any leading axes, in float64 unless something is traced."""
        space = self.structure.space
        spins = space.by_site(flat_sites(spins, self.graph, space.shape))
        return sum(term.strength * term.total(space, spins) for term in self.terms.values())

    def with_update(self, update: str | Update) -> Self:
        """With other moves. As for `hamiltonian`, "metropolis" is the ergodic kind."""
        update = update if isinstance(update, Update) else update_named(update).ergodic
        if objection := self.objection_to(update):
            raise ValueError(f'update="{update.name}" {objection}. Use "metropolis"')
        return dataclasses.replace(self, structure=dataclasses.replace(self.structure, update=update))

    def objection_to(self, update: Update) -> str | None:
        return update.objection(self.terms, self.structure.space, self.num_spins)

    # What engines ask.

    @property
    def forms(self) -> dict[str, Form]:
        return {name: self.terms[name].form for name in sorted(self.terms)}

    @property
    def has_labels(self) -> bool:
        """Whether the spins' values only name their states: they are not centred on 0, or H cycles through them."""
        space = self.structure.space
        if not isinstance(space, States) or self.structure.order is not None:
            return False
        values, tables = space.values.array, [form.table for form in self.forms.values()]
        coupling = [table for table in tables if table is not None and table.ndim > 1]
        cycles = [same_entries(table, np.roll(table, 1, tuple(range(table.ndim))), 1e-5) for table in coupling]
        cyclic = values.ndim == 1 and len(values) > 2 and bool(cycles) and all(cycles)
        return cyclic or abs(values.mean(0)).max() > 1e-6 * abs(values).max()

    # What every model offers.

    @property
    def update_code(self) -> int:  # type: ignore[override]
        return self.structure.update.code

    @property
    def energy_bins(self) -> int:  # type: ignore[override]
        return self.structure.energy_bins

    @property
    def sample_axes(self) -> tuple[int, ...]:
        return np.shape(next(iter(self.terms.values())).strength)

    def at(self, strengths: Mapping[str, AnyArray]) -> Self:
        changed = {name: dataclasses.replace(self.terms[name], strength=value) for name, value in strengths.items()}
        return dataclasses.replace(self, terms=self.terms | changed)

    def moving(self, names: Collection[str]) -> Self:
        structure, terms = self.structure, dict(self.terms)
        for name in names:
            if any(move.ignores(terms[name].form) for move in structure.update.further):
                raise ValueError(
                    f'update="{structure.update.name}" ignores the term {name!r}, so strengths cannot move it: use '
                    '"metropolis"'
                )
        if structure.kind == "spins" and "field" in names:
            structure = dataclasses.replace(structure, signed=SIGNED not in self.observables)
        for name in names:
            terms[name] = dataclasses.replace(terms[name], form=dataclasses.replace(terms[name].form, signs=False))
        return dataclasses.replace(self, structure=structure, terms=terms)

    def _scales(self, strengths: Mapping[str, AnyArray]) -> Scales:
        return Scales(self.terms, strengths, self.structure.space, self.num_spins)

    def cooled_to(self, beta: float | None, strengths: Mapping[str, AnyArray]) -> Self:
        penalties = self._scales(strengths).penalties(beta) if beta != 0 else []
        terms = {
            name: dataclasses.replace(term, form=dataclasses.replace(term.form, penalty=name in penalties))
            for name, term in self.terms.items()
        }
        return dataclasses.replace(self, terms=terms)

    def rounding_doubt(self, beta: float, strengths: Mapping[str, AnyArray]) -> str | None:
        return self._scales(strengths).doubt(beta)

    @property
    def may_stay_huge(self) -> bool:
        return any(form.penalty for form in self.forms.values())

    @classmethod
    def alike(cls, models: Sequence[Self]) -> Sequence[Self]:
        """A sample may lack the factors or the field that the others have."""
        disordered = {name for model in models for name, term in model.terms.items() if term.factors is not None}
        bins = {model.energy_bins for model in models}
        signed, common_bins = (
            any(model.structure.signed for model in models),
            bins.pop() if len(bins) == 1 else USUAL_BINS,
        )

        def filled(name: str, term: Interaction) -> Interaction:
            return dataclasses.replace(term, factors=term.each_factor()) if name in disordered else term

        return [
            dataclasses.replace(
                model,
                structure=dataclasses.replace(model.structure, signed=signed, energy_bins=common_bins),
                terms={name: filled(name, term) for name, term in model.terms.items()},
            )
            for model in models
        ]

    def system(self) -> System:
        structure, space = self.structure, self.structure.space
        layout = hashlib.sha256(b"".join(form.sites.digest for form in self.forms.values())).hexdigest()[:24]
        values = space.values if isinstance(space, States) else None
        layout = layout if structure.kind == _WRITTEN_OUT else ""
        return System(
            structure.kind,
            self.graph,
            self.num_spins,
            (),
            THERMAL,
            values,
            tuple(self.forms),
            layout,
            fields=structure.fields,
        )

    def _is_odd(self, name: str) -> bool:
        """Whether the term can tell spins from their negatives, or one label from another."""
        space, term = self.structure.space, self.terms[name]
        if is_traced(term.numbers) or isinstance(term.form.energy, Monomial):
            return True
        states = space.fixed_states((_PROBE_ROWS, term.form.sites.array.shape[1]))
        if isinstance(space, States):
            values = space.values.array.reshape(len(space), -1)
            if self.has_labels or len(np.unique(np.vstack([values, -values]).round(9) + 0.0, axis=0)) > len(space):
                return states.shape[1] == 1 and bool(np.ptp(term.form.levels))
        with jax.ensure_compile_time_eval():
            ours, mirrored = (_row_energies(term, space, sign * states) for sign in (1, -1))
        return not (
            same_entries(ours, mirrored, 1e-6) if isinstance(space, States) else close(ours, mirrored, 1e-5).all()
        )

    def with_its_fields(self) -> Self:
        """Notes which terms are fields, and records the signed magnetization if any term is odd."""
        odd, space = [name for name in self.forms if self._is_odd(name)], self.structure.space
        fields = tuple(name for name in odd if self.forms[name].sites.array.shape[1] == 1)
        signed = bool(odd) and not (space.shape or self.has_labels or SIGNED in self.observables)
        return dataclasses.replace(self, structure=dataclasses.replace(self.structure, fields=fields, signed=signed))

    @property
    def components(self) -> int:
        """Of a spin as a vector. Labels point to the corners of a simplex."""
        space = self.structure.space
        return len(space) if self.has_labels else math.prod(space.shape)  # type: ignore[arg-type]

    def as_vectors(self, states: Array) -> Array:
        space = self.structure.space
        if not self.has_labels:
            return states.reshape(len(states), self.num_spins, -1)
        codes, count = space.by_site(states.reshape(len(states), self.num_spins, *space.shape)), self.components
        return (jax.nn.one_hot(codes, count, dtype=states.dtype) - 1 / count) * math.sqrt(count / (count - 1))

    def valid(self) -> Array:
        promised = [(abs(term.weights()) == 1).all() for term in self.terms.values() if term.form.signs]
        return jnp.isfinite(flattened(self.terms)).all() & jnp.array([True, *promised]).all()

    def log_densities(self, states: Array, beta: Array) -> Array:
        return -beta * self.energy(states)

    def probe_states(self) -> Array:
        return jnp.asarray(self.structure.space.fixed_states((3, *self.graph.state_shape)))

    def signature(self, betas: Array) -> dict[str, Array]:
        states, order = self.probe_states(), self.structure.order
        observed = of_each(self.observables, states)
        probe = [
            jax.vmap(flattened)(observed) if observed else None,
            of_each(self.pair_observables, states, jnp.roll(states, 1, axis=0)),
            order and _projection(order.array),
        ]
        return {name: flattened(part) for name, part in (self.structure.parameters(self) | {"probe": probe}).items()}

    def identities(self) -> dict[str, Identity]:
        """A named model's kind and parameters say what its terms are."""
        structure, lattice = self.structure, self.graph.lattice
        terms = {name: self.terms[name] for name in self.forms if structure.kind == _WRITTEN_OUT}
        energies = {name: term.form.energy for name, term in terms.items()}
        programs = {name: energy.program for name, energy in energies.items() if isinstance(energy, OfVectors)}
        tables = [energy.entries for energy in energies.values() if isinstance(energy, Table | Multilinear)]
        arrays = [each.array for each in (*tables, structure.order, self.system().values) if each is not None]
        text = repr([*terms, *(energy for energy in energies.values() if isinstance(energy, Monomial))])
        return {
            "tables": identity_of_tables(
                text,
                [*arrays, *([lattice.cell.sites] if lattice else [])],
                [term.numbers for name, term in terms.items() if name not in programs],
            ),
            "functions": identity_of_functions(
                (self.observables, self.pair_observables), list(programs.values()), [terms[n].numbers for n in programs]
            ),
        }


def flat_sites(spins: AnyArray, graph: Graph, spin_shape: tuple[int, ...]) -> AnyArray:
    """The user's states as floats with one axis of sites, which they may have already."""
    spins = namespace(spins).asarray(spins, dtype=float)
    for shape in ((*graph.state_shape, *spin_shape), (graph.num_spins, *spin_shape)):
        if spins.shape[-len(shape) :] == shape:
            return spins.reshape(*spins.shape[: -len(shape)], graph.num_spins, *spin_shape)
    raise ValueError(f"spins must end in shape {(*graph.state_shape, *spin_shape)}, got {spins.shape}")


def checked_order(order: Any, graph: Graph) -> Constant | None:
    if order is None:
        return None
    if is_traced(order):
        raise TypeError("order cannot be traced, because it fixes the program: build it with NumPy")
    patterns = finite_array("order", order)
    shapes = ((graph.num_spins,), graph.state_shape)
    if not (patterns.shape in shapes or patterns.shape[1:] in shapes) or not patterns.any():
        raise ValueError(
            f"order must have shape ({graph.num_spins},) or (patterns, {graph.num_spins}), and not be all 0; got "
            f"shape {patterns.shape}"
        )
    return Constant(patterns.reshape(-1, graph.num_spins).round(12) + 0.0)


def colours_of(graph: Graph, forms: Sequence[Form]) -> np.ndarray:
    return colouring(graph, tuple(form.sites for form in forms))


@tracing_defaults
def hamiltonian(
    sites: Lattice | Sequence[int] | int,
    *,
    spins: Any,
    terms: Mapping[str, Term],
    update: str = "metropolis",
    order: Any = None,
    observables: Observables | None = None,
) -> Hamiltonian:
    """Any spin model, H = Σ strength · E over the named terms. pajax derives its colouring and its fastest kernel.

    The model has `.energy(spins)`, `.strengths` and `.num_spins`. Its move is Metropolis, made ergodic by sometimes
    leaving a spin as it is. docs/hamiltonians.md says what makes a model fast.

    Args:
        sites: a `lattice`, the sides of a periodic hypercubic one, or a number of sites.
        spins: up to 128 numbers or vectors, or `unit_vectors(n)`.
        terms: `{name: Term}`. `Estimates.terms` has the mean energy of each.
        update: "wolff" adds a cluster move to each sweep, for unfrustrated terms that are multiples of s · t or s == t.
            Spins with two states may have "heat_bath".
        order: a pattern `(N,)`, or several `(patterns, N)` that add in quadrature. The magnetization is then that of
            pattern · s, and so are χ, the Binder ratio and ξ. Without it, spins that are not centred on 0, such as
            `range(q)`, are labels and get the Potts magnetization.
        observables: `{name: f(spins)}`, where `spins` is a float array in the shape of a state.

    Example:
        >>> grid = pajax.lattice((4, 4))
        >>> model = pajax.hamiltonian(grid, spins=(-1, 1), terms={
        ...     "near": pajax.Term(grid.neighbours(1), lambda s, t: -s * t),
        ...     "far": pajax.Term(grid.neighbours(2), lambda s, t: s * t, strength=0.25)})
        >>> float(model.energy(jnp.ones((4, 4))))
        -24.0
    """
    lattice = as_lattice(sites) if isinstance(sites, Lattice) or np.ndim(sites) else None
    count, space = lattice.num_spins if lattice else whole_number("sites", sites, 1, MAX_SPINS), as_space(spins)
    if not isinstance(terms, Mapping) or not terms or not all(isinstance(name, str) for name in terms):
        raise TypeError(f"terms must be a dict from names to pajax.Term, with at least one; got {terms!r:.80}")
    checked = {name: checked_term(name, term, space, count) for name, term in terms.items()}
    return from_interactions(checked, count, lattice, space, order, observables).with_update(update)


def from_interactions(
    terms: dict[str, Interaction],
    count: int,
    lattice: Lattice | None,
    space: Space,
    order: Any = None,
    observables: Observables | None = None,
) -> Hamiltonian:
    forms = [terms[name].form for name in sorted(terms)]
    rows = [form.sites.array for form in forms]
    graph = Graph(np.concatenate([np.zeros((0, 2)), *(each for each in rows if each.shape[1] == 2)]), count, lattice)
    colours_of(graph, forms)
    bins = max(USUAL_BINS, bins_for(sum(len(each) for each in rows)) * isinstance(space, States))
    structure = Structure(graph, space, checked_order(order, graph), energy_bins=bins)
    own = on_spins(checked_observables(observables, (*BUILT_IN, *map(term_column, terms))), structure.state_shape)
    return Hamiltonian(structure, terms, own).with_its_fields()
