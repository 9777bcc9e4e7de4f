"""H = Σ strength · E over named terms: sites, states and tables, and no kernel."""

import dataclasses
import hashlib
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import STATIC, AnyArray, Constant, float_dtype, is_traced, namespace, stacked, tracing_defaults
from pajax._checks import whole_number
from pajax._text import printable
from pajax.geometry.colouring import colouring
from pajax.geometry.graph import Graph
from pajax.geometry.lattices import MAX_SPINS, Lattice, as_lattice
from pajax.models.common_structure import with_one_structure
from pajax.models.composition import Composition, checked_composition
from pajax.models.dense import Lowered, Lowering, Lowerings, as_terms, lowered, lowerings_of, total_of
from pajax.models.energies import Combination
from pajax.models.expansion import Bases, bases_of, expanded, owner
from pajax.models.identity import TermParts, contents_of_functions, contents_of_tables
from pajax.models.moves.move import Sites
from pajax.models.moves.updates import LAZY, Update, as_update
from pajax.models.noise import without_noise
from pajax.models.observables import Observables, checked_observables, flattened, of_each, on_spins
from pajax.models.orders import checked_order
from pajax.models.precision import Scales
from pajax.models.products import as_couplings
from pajax.models.protocol import Model
from pajax.models.spaces import Space, States, as_space
from pajax.models.symmetries import are_labels, are_potts_labels, is_isotropic, is_lopsided, is_odd
from pajax.models.terms import Form, Interaction, Term, checked_term, is_linear
from pajax.models.vacancies import checked_occupied, on_occupied_rows
from pajax.records.columns import HIDDEN, term_column
from pajax.records.identity import Identity
from pajax.records.parts import Traits
from pajax.records.paths import THERMAL
from pajax.records.system import ISING, System, emptied

BUILT_IN = ("energy", "magnetization")
USUAL_BINS = 128
_WRITTEN_OUT = "hamiltonian"
_PROBE_ROWS = 256


def _projection(values: AnyArray) -> AnyArray:
    """One number that tells arrays apart. Its terms are positive, so rounding changes it little."""
    values = flattened(values)
    weights = np.random.RandomState(0).uniform(size=(2, len(values)))
    return weights[0] @ abs(values) + weights[1] @ (abs(values) + values)


def _own_parameters(model: "Hamiltonian") -> dict[str, AnyArray]:
    space, found = model.structure.space, dict[str, AnyArray]()
    for name, term in model.terms.items():
        found |= {f"strength of {name}": term.strength, f"factors of {name}": term.factors}
        if isinstance(term.form.energy, Combination):  # too many for every run to hold. The identity covers them all
            found[f"parameters of {name}"] = term.numbers[-1][:: 1 + len(term) // _PROBE_ROWS]
        elif term.form.by_row:
            found[f"parameters of {name}"] = jax.vmap(_projection)(term.numbers[-1])
        else:
            rows = term.of_single_rows(space, space.fixed_states((_PROBE_ROWS, term.form.width)))
            found[f"energy of {name}"] = _projection([rows, term.numbers, term.form.table])
    if composition := model.structure.composition:
        found["composition"] = composition.counts.array / model.num_spins
    return found if model.occupied is None else found | {"occupied": model.occupied}


@dataclasses.dataclass(frozen=True)
class Structure:
    """What is compiled in, beside the forms of the terms."""

    graph: Graph  # its edges are the rows of the terms on two sites
    space: Space
    order: Constant | None = None  # (patterns, N), or (patterns, N, components) for a vector on each site
    kind: str = _WRITTEN_OUT  # a named model keeps its name in files, and its parameters' names
    parameters: Callable[["Hamiltonian"], dict[str, AnyArray]] = _own_parameters
    update: Update = LAZY
    energy_bins: int = USUAL_BINS
    labels: bool = False  # for the magnetization and the overlap; see `are_labels`
    potts_labels: bool = False  # the values only name the states for S(q) and G(r) too
    lopsided: bool = False  # see `is_lopsided`
    fields: tuple[str, ...] = ()
    signed: bool = False  # some term tells spins from their negatives
    composition: Composition | None = None
    box: Lattice | None = None  # one cell that holds all sites, if they have positions but are no lattice
    notes: tuple[str, ...] = dataclasses.field(default=(), compare=False)  # from a reader, for printing

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (*self.graph.state_shape, *self.space.shape)


def bins_for(bonds: int) -> int:
    """The default number of energy bins. Up to 32x32, each level of ±1 couplings has a bin of its own."""
    return min(bonds + 1, 8 * math.isqrt(bonds) + 8, 384)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian(Model):
    """Made by `hamiltonian`. Concrete strengths and factors are held in float64, for exact energies."""

    structure: Structure = dataclasses.field(metadata=STATIC)
    terms: dict[str, Interaction]
    own: dict[str, Any]  # the user's observables
    pair_observables: dict[str, Any] = dataclasses.field(default_factory=dict)
    occupied: AnyArray | None = None  # the terms' factors are already 0 for the rows that hold an empty site
    own_order: AnyArray | None = None  # in place of the structure's, if it is traced or differs between samples
    rounding: AnyArray | None = None  # `Traits.rounding`, which `cooled_to` works out
    matrices: dict[str, Lowered] = dataclasses.field(default_factory=dict)  # of its dense terms, once a job has begun

    def __repr__(self) -> str:
        fixed = ", at a fixed composition" * bool(self.structure.composition)
        return "\n".join([f"Hamiltonian({self.system()}{fixed})", *map(printable, self.structure.notes)])

    @property
    def graph(self) -> Graph:  # type: ignore[override]
        return self.structure.graph

    @property
    def observables(self) -> dict[str, Any]:  # type: ignore[override]
        return {name: each for name, each in self.own.items() if not isinstance(each, Interaction)}

    @property
    def observed(self) -> dict[str, Interaction]:  # type: ignore[override]
        return {name: each for name, each in self.own.items() if isinstance(each, Interaction)}

    @property
    def num_spins(self) -> int:
        return self.graph.num_spins

    @property
    def geometry(self) -> Lattice | None:  # type: ignore[override]
        return self.graph.lattice or self.structure.box

    @property
    def positions(self) -> np.ndarray:
        """The Cartesian positions of the sites, `(N, d)`."""
        if not self.geometry:
            raise AttributeError("only a model on a lattice, or from icet, has positions")
        return self.geometry.positions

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
    def order(self) -> AnyArray | None:
        return self.structure.order.array if self.structure.order else self.own_order

    @property
    def log_z0(self) -> AnyArray:  # type: ignore[override]
        space, composition = self.structure.space, self.structure.composition
        if composition:
            return composition.log_states
        spins = self.num_spins if self.occupied is None else self.occupied.sum(-1)
        return spins * math.log(len(space)) if isinstance(space, States) else 0.0

    def with_vacancies(self, states: AnyArray) -> AnyArray:
        return (
            states if self.occupied is None else emptied(states, self.occupied, self.graph, self.structure.space.shape)
        )

    def by_site(self, spins: AnyArray) -> AnyArray:
        """The user's states as the terms take them. Whatever stands on an empty site is ignored."""
        space = self.structure.space
        spins = flat_sites(spins, self.graph, space.shape)
        if self.occupied is not None:
            xp, occupied = namespace((spins, self.occupied)), self.occupied.reshape(-1, *[1] * len(space.shape))
            stand_ins = space.fixed_states((self.num_spins,))
            spins = xp.where(xp.broadcast_to(occupied, spins.shape), spins, xp.broadcast_to(stand_ins, spins.shape))
        return space.by_site(spins)

    def energy(self, spins: AnyArray) -> AnyArray:
        """The total energy of states with any leading axes, in float64 unless something is traced."""
        space, spins = self.structure.space, self.by_site(spins)
        return sum(term.strength * total_of(term, space, spins, self.num_spins) for term in self.terms.values())

    @property
    def sites(self) -> Sites:
        return Sites(self.structure.space, self.graph.state_shape, self.structure.composition, self.occupied)

    def with_structure(self, **changes: Any) -> Self:
        return dataclasses.replace(self, structure=dataclasses.replace(self.structure, **changes))

    def with_update(self, update: Any) -> Self:
        """The model with other moves. As for `hamiltonian`, "metropolis" is the ergodic kind."""
        update = as_update(update).made_for(self.sites)
        if objection := self.objection_to(update):
            raise ValueError(f'update="{update.name}" {objection}. Use "metropolis"')
        return self.with_structure(update=update)

    def objection_to(self, update: Update) -> str | None:
        return update.objection(self.expanded().terms if update.clusters else self.terms, self.sites)

    def sweeps_in_words(self) -> str:
        update, space = self.structure.update, self.structure.space
        if isinstance(space, States):
            return update.words()
        # A spin is reflected about its local field, and only dense terms and those that are linear in it give one.
        over_relaxes = bool(lowerings_of(self.terms, space, self.num_spins)) or any(
            is_linear(term.form) and not term.vanishes for term in self.expanded().terms.values()
        )
        return update.words(" of rotations" + " with over-relaxation" * over_relaxes)

    # What engines ask.

    @property
    def forms(self) -> dict[str, Form]:
        return {name: self.terms[name].form for name in sorted(self.terms)}

    @property
    def site_shares(self) -> AnyArray:
        """`(N,)`: the weight of each site in a mean over the spins, which is 0 for an empty one."""
        if self.occupied is None:
            return np.full(self.num_spins, 1 / self.num_spins, float_dtype())
        return (self.occupied / self.occupied.sum().clip(1)).astype(float_dtype())

    @property
    def has_labels(self) -> bool:
        return self.structure.labels

    def expanded(self, bases: Bases | None = None, lowerings: Lowerings = ()) -> Self:
        """The model with its terms as the fast kernels want them. The parameters choose the `bases`, unless those are
        given.
        """
        terms, matrices = expanded(self.terms, bases_of(self.terms) if bases is None else bases), self.matrices
        if lowerings and not matrices:
            matrices = self.with_matrices(lowerings).matrices
        for name, lowering in lowerings:
            terms |= as_terms(name, terms[name], lowering, matrices[name])
        return dataclasses.replace(self, terms=terms, matrices={})

    def with_matrices(self, lowerings: Lowerings) -> Self:
        """The model with the matrices of its dense terms. They are made once for a job, since that is slow."""

        def of_all_samples(term: Interaction, lowering: Lowering) -> Lowered:
            samples = (jax.tree.map(operator.itemgetter(sample), term) for sample in np.ndindex(self.sample_axes))
            each = [lowered(sample, lowering, self.structure.space, self.num_spins) for sample in samples]
            return stacked(each) if self.sample_axes else each[0]

        return dataclasses.replace(self, matrices={n: of_all_samples(self.terms[n], how) for n, how in lowerings})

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
        for part, form in self.expanded().forms.items() if names and not structure.update.single_sites else ():
            if (name := owner(part)) in names and any(move.ignores(form) for move in structure.update.moves):
                raise ValueError(
                    f'update="{structure.update.name}" ignores the term {name!r}, so strengths cannot move it: use '
                    '"metropolis"'
                )
        structure = dataclasses.replace(
            structure, signed=structure.signed or not set(names).isdisjoint(structure.fields)
        )
        terms |= {name: terms[name].with_form(signs=False) for name in names}
        return dataclasses.replace(self, structure=structure, terms=terms)

    def _scales(self, strengths: Mapping[str, AnyArray]) -> Scales:
        return Scales(self.terms, strengths, self.structure.space, self.num_spins)

    def cooled_to(self, beta: AnyArray, strengths: Mapping[str, AnyArray]) -> Self:
        known = None if is_traced(beta) else float(beta)
        model = dataclasses.replace(self, terms=without_noise(self.terms, known, strengths))
        # An entry that was rounded at an unknown β may have mattered, and only the tables as they were can tell.
        scales = Scales((self if known is None else model).terms, strengths, self.structure.space, self.num_spins)
        scales.require_visible_strengths(known or 0)
        penalties, rounding = scales.penalties(known) if known != 0 else [], scales.rounding(beta)
        terms = {name: term.with_form(penalty=name in penalties) for name, term in model.terms.items()}
        return dataclasses.replace(self, terms=terms, rounding=namespace(rounding).full(self.sample_axes, rounding))

    def rounding_doubt(self, beta: float, strengths: Mapping[str, AnyArray]) -> str | None:
        return self._scales(strengths).doubt(beta)

    @property
    def may_have_huge_energies(self) -> bool:
        return any(form.penalty for form in self.forms.values())

    @classmethod
    def alike(cls, models: Sequence[Self]) -> Sequence[Self]:
        return with_one_structure(models, USUAL_BINS)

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
            diluted=self.occupied is not None,
        )

    def with_its_symmetries(self) -> Self:
        """Notes which terms are fields, and records the signed magnetization if any term is odd."""
        space, terms = self.structure.space, without_noise(self.terms, None, {})
        labels = self.order is None and are_labels(space, terms.values())
        odd = [name for name in self.forms if is_odd(terms[name], space, labels)]
        fields = tuple(name for name in odd if terms[name].form.width == 1)
        structure = dataclasses.replace(
            self.structure,
            labels=labels,
            potts_labels=self.structure.potts_labels or are_potts_labels(space, terms.values()),
            lopsided=is_lopsided(space, terms.values(), labels),
            fields=fields,
            signed=bool(odd),
        )
        terms = {name: term.with_form(isotropic=is_isotropic(term, space)) for name, term in self.terms.items()}
        return dataclasses.replace(self, structure=structure, terms=terms)

    @property
    def components(self) -> int:
        """The number of components of a spin as a vector. Labels point to the corners of a simplex."""
        space = self.structure.space
        return len(space) if self.has_labels else math.prod(space.shape)  # type: ignore[arg-type]

    def as_vectors(self, states: Array) -> Array:
        space = self.structure.space
        spins = states.reshape(len(states), self.num_spins, *space.shape)
        if self.structure.potts_labels:
            count = len(space)  # type: ignore[arg-type]
            corners = jax.nn.one_hot(space.by_site(spins), count, dtype=states.dtype) - 1 / count
            spins = corners * math.sqrt(count / (count - 1))
        spins = spins.reshape(len(states), self.num_spins, -1)
        return spins if self.occupied is None else spins * self.occupied[None, :, None]

    def valid(self) -> Array:
        promised = [(abs(term.weights()) == 1).all() for term in self.terms.values() if term.form.signs]
        return jnp.isfinite(flattened((self.terms, self.observed))).all() & jnp.array([True, *promised]).all()

    def log_densities(self, states: Array, beta: Array) -> Array:
        return -beta * self.energy(states)

    def probe_states(self) -> Array:
        return jnp.asarray(self.structure.space.fixed_states((3, *self.graph.state_shape)))

    def parameters(self) -> dict[str, AnyArray]:
        return {name: flattened(part) for name, part in self.structure.parameters(self).items()}

    def probe(self, betas: AnyArray) -> Array:
        states, order = self.probe_states(), self.order
        observed, space = of_each(self.observables, states), self.structure.space
        by_site = space.by_site(flat_sites(states, self.graph, space.shape)) if self.observed else None
        probe = [
            jax.vmap(flattened)(observed) if observed else None,
            of_each(self.pair_observables, states, jnp.roll(states, 1, axis=0)),
            None if order is None else _projection(order),
            [term.strength * term.total(space, by_site) for term in self.observed.values()],
        ]
        return flattened(probe)

    def identity(self) -> Identity:
        """A named model's kind and parameters say what its terms are, so its tables are left out."""
        structure, lattice, observed = self.structure, self.graph.lattice, self.observed
        ours = TermParts.of({name: self.terms[name] for name in self.forms if structure.kind == _WRITTEN_OUT})
        arrays = [] if self.order is None else [self.order]
        arrays += [structure.space.values.array] if isinstance(structure.space, States) else []
        if fixed := structure.composition:
            arrays += [fixed.sublattices.array, fixed.counts.array, *[np.array(fixed.free)] * any(fixed.free)]
        theirs, sites = TermParts.of(observed), "".join(term.form.sites.digest.hex() for term in observed.values())
        return Identity(
            self.parameters(),
            contents_of_tables(
                ours.text, [*ours.tables, *arrays, *([lattice.cell.sites] if lattice else [])], ours.of_tables
            ),
            contents_of_functions(
                (self.observables, self.pair_observables),
                [*ours.programs, *theirs.programs],
                (ours.of_programs, observed),
                theirs.text + sites,
                theirs.tables,
            ),
        )

    def traits(self, with_couplings: bool) -> Traits:
        fields_on = jnp.array([(self.terms[name].weights() != 0).any() for name in self.structure.fields], bool)
        with_couplings &= self.system().values == ISING
        return Traits(
            fields_on,
            *(as_couplings(self.terms) if with_couplings else (jnp.zeros(0), jnp.zeros(()))),
            occupied=jnp.zeros(0, bool) if self.occupied is None else jnp.asarray(self.occupied),
            rounding=jnp.asarray(0 if self.rounding is None else self.rounding, float),
            huge_totals=jnp.array(self.may_have_huge_energies),
        )


def flat_sites(spins: AnyArray, graph: Graph, spin_shape: tuple[int, ...]) -> AnyArray:
    """The user's states as floats with one axis of sites, which they may have already."""
    spins = namespace(spins).asarray(spins, dtype=float)
    for shape in ((*graph.state_shape, *spin_shape), (graph.num_spins, *spin_shape)):
        if spins.shape[-len(shape) :] == shape:
            return spins.reshape(*spins.shape[: -len(shape)], graph.num_spins, *spin_shape)
    raise ValueError(f"spins must end in shape {(*graph.state_shape, *spin_shape)}, got {spins.shape}")


def own_observables(observables: Any, graph: Graph, space: Space, terms: Collection[str]) -> dict[str, Any]:
    """The user's observables, with functions traced and terms checked."""
    taken, shape = (*BUILT_IN, *HIDDEN, *map(term_column, terms)), (*graph.state_shape, *space.shape)
    given = checked_observables(observables, taken, but=Term)
    found = on_spins({name: each for name, each in given.items() if not isinstance(each, Term)}, shape)
    return {
        name: found[name] if name in found else checked_term(name, each, space, graph.num_spins).with_a_table_a_row()
        for name, each in given.items()
    }


def colours_of(graph: Graph, forms: Sequence[Form]) -> np.ndarray:
    return colouring(graph, tuple(dict.fromkeys(form.sites for form in forms if form.width > 1)))


@tracing_defaults
def hamiltonian(
    sites: Lattice | Sequence[int] | int,
    *,
    spins: Any,
    terms: Mapping[str, Term],
    update: Any = "metropolis",
    order: Any = None,
    observables: Observables | None = None,
    composition: Any = None,
    occupied: Any = None,
) -> Hamiltonian:
    """Any spin model, H = Σ strength · E over the named terms. pajax derives its colouring and its fastest kernel.

    The model has `.energy(spins)`, `.strengths` and `.num_spins`. Its move is Metropolis, made ergodic by sometimes
    leaving a spin as it is. docs/hamiltonians.md says what makes a model fast.

    Args:
        sites: a `lattice`, the sides of a periodic hypercubic one, or a number of sites.
        spins: up to 128 numbers or vectors, or `unit_vectors(n)`.
        terms: `{name: Term}`. `Estimates.terms` has the mean energy of each.
        update: "wolff" adds a cluster move to each sweep, for unfrustrated terms that are multiples of s · t or s == t.
            Spins with two states may have "heat_bath". A list makes several in turn, and takes `Flip`, `Loop` and
            `Proposal`.
        order: a pattern `(N,)`, or several `(patterns, N)` that add in quadrature. The magnetization is then that of
            pattern · s, and so are χ, the Binder ratio and ξ. Without it, spins that are not centred on 0, such as
            `range(q)`, are labels and get the Potts magnetization. `(N, components)` gives each site a vector.
        observables: `{name: f(spins)}`, where `spins` is a float array in the shape of a state; or `{name: Term}`, for
            that term's value over N, which is as fast as an energy.
        composition: how many sites are in each state, in the order of `spins`; or a list of `(sites, counts)`, one for
            each sublattice. "metropolis" then swaps two sites of a sublattice, and Z sums over just those states. A
            set of spins in place of the counts leaves a sublattice free among those.
        occupied: `(N,)` booleans. An empty site has no spin: rows that hold it count nothing, and it adds nothing to
            ln Z, m, S(q) or an overlap. Values per spin still divide by N, and states have 0 there.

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
    occupied = checked_occupied(occupied, lattice.state_shape if lattice else (count,))
    structure: dict[str, Any] = {
        "composition": checked_composition(composition, spins, space, count, occupied),
        "potts_labels": isinstance(spins, range) and sum(spins) != 0,
    }
    made = from_interactions(checked, count, lattice, space, order, observables, occupied, **structure)
    return made.with_update(update)


def from_interactions(
    terms: dict[str, Interaction],
    count: int,
    lattice: Lattice | None,
    space: Space,
    order: Any = None,
    observables: Observables | None = None,
    occupied: AnyArray | None = None,
    **named: Any,
) -> Hamiltonian:
    """A Hamiltonian from checked terms. `named` has what a named model sets in its `Structure`."""
    forms = [terms[name].form for name in sorted(terms)]
    rows = [form.sites.array for form in forms]
    graph = Graph(
        np.concatenate([np.zeros((0, 2), np.int32), *(each for each in rows if each.shape[1] == 2)]), count, lattice
    )
    colours_of(graph, forms)
    bins = max(USUAL_BINS, bins_for(sum(len(each) for each in rows)) * isinstance(space, States))
    compiled_in, traced = checked_order(order, graph, space)
    structure = Structure(graph, space, compiled_in, energy_bins=named.pop("energy_bins", bins), **named)
    terms, own = (
        {name: on_occupied_rows(each, occupied) for name, each in group.items()}
        for group in (terms, own_observables(observables, graph, space, terms))
    )
    return Hamiltonian(structure, terms, own, occupied=occupied, own_order=traced).with_its_symmetries()
