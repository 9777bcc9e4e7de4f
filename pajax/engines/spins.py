"""The engine of a spin model. A backend has the kernels, and all that is the same for every backend is here."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, float_dtype
from pajax._checks import as_key
from pajax._loops import if_active
from pajax._threefry import random_words
from pajax.engines.blocks import Held, in_blocks
from pajax.engines.first_states import random_arrangements
from pajax.engines.layout import SECONDS_A_MULTIPLY_ADD
from pajax.engines.protocol import Packed, Sweeps
from pajax.engines.xla import in_turn, loops
from pajax.engines.xla.in_turn import Visiting
from pajax.measurements.energy import Energy
from pajax.measurements.meter import Summed
from pajax.measurements.overlaps import of_overlaps
from pajax.measurements.reading import Reading
from pajax.models.dense import Lowerings
from pajax.models.expansion import Bases
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.local import Local
from pajax.models.moves.loop import Loop
from pajax.models.moves.move import Move
from pajax.models.spaces import States
from pajax.records.columns import ACCEPTED
from pajax.records.paths import CEILING
from pajax.records.system import System
from pajax.records.umbrellas import Umbrella
from pajax.records.words import pack_codes, unpack_codes

_SECONDS_A_PROPOSAL = 3e-9  # for each spin of a replica that is tested as a whole
_SECONDS_A_LINK = 2e-9  # for each link of a site that is moved in plain JAX
_KERNELS_A_MOVE = 8  # on an accelerator, for each move that is made after another, and for each step of a loop


class Backend(Protocol):
    """Holds a population as `words` in a layout of its own. Its methods are otherwise those of `Engine`."""

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Any: ...

    def restore(self, stored: Array) -> Any: ...

    def take(self, words: Any, indices: AnyArray) -> Array: ...

    def advance(self, reading: Reading, key: Array, words: Any, parents: Array, beta: Array, sweeps: Sweeps) -> Packed:
        """Sweeps the reading's model, with the stage of its update that the backend was made for."""

    def has_a_kernel_for(self, move: Move) -> bool: ...

    def seconds_per_sweep(self, model: Hamiltonian) -> float: ...


def _with_acceptance(replicas: Packed, accepted: Array) -> Packed:
    return Packed(replicas.words, replicas.measured | {ACCEPTED: accepted})


def _apart_from_acceptance(replicas: Packed) -> tuple[Packed, AnyArray]:
    measured = dict(replicas.measured)
    accepted = measured.pop(ACCEPTED, 0)
    return Packed(replicas.words, measured), accepted


@dataclasses.dataclass(frozen=True)
class SpinEngine:
    backend: Backend
    stages: tuple[Backend | Move, ...]  # of a sweep. A move for which no backend has a kernel is made here
    meters: tuple[Summed, ...]
    system: System
    bases: Bases = ()
    lowerings: Lowerings = ()
    for_overlaps: "SpinEngine | None" = None

    def prepared(self, models: Hamiltonian) -> Hamiltonian:
        return models.with_matrices(self.lowerings)

    def _unmeasured(self, model: Hamiltonian, words: Any, count: int) -> Packed:
        reading, zeros = self._reading(model), jnp.zeros(count, float_dtype())
        sums = [jnp.zeros((len(each.weights), model.components, count)) for each in reading.sums]
        uniform = jnp.zeros((1, model.components, count))
        shapes = jax.eval_shape(lambda: reading.values(dict.fromkeys(reading.terms, zeros), uniform, sums))
        measured = {name: jnp.zeros(each.shape, float_dtype()) for name, each in shapes.items()}
        return Packed(words, measured | {ACCEPTED: zeros})

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Packed:
        if composition := model.structure.composition:
            return self.restore(model, random_arrangements(key, composition, model.occupied, count))
        return self._unmeasured(model, self.backend.initial(model, key, count), count)

    def restore(self, model: Hamiltonian, stored: Array) -> Packed:
        return self._unmeasured(model, self.backend.restore(stored), len(stored))

    def take(self, replicas: Packed, indices: AnyArray) -> Array:
        return self.backend.take(replicas.words, indices)

    def measure(self, model: Hamiltonian, replicas: Packed) -> dict[str, Array]:
        return replicas.measured

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        sparse = [form for name, form in model.forms.items() if name not in dict(self.lowerings)]
        links = sum(form.sites.array.size for form in sparse) / model.num_spins
        multiply_adds = model.num_spins * sum(lowering.features.multiply_adds for _, lowering in self.lowerings)
        a_visit = _SECONDS_A_LINK * (1 + links) + SECONDS_A_MULTIPLY_ADD * multiply_adds

        def of_stage(stage: Backend | Move) -> float:
            if isinstance(stage, Visiting):
                return a_visit * (model.num_spins if isinstance(stage, Local) else stage.rows.size)
            if not isinstance(stage, Move):
                return stage.seconds_per_sweep(model)
            proposals = 2 * min(stage.attempts, loops.MOST_ATTEMPTS) if isinstance(stage, Loop) else 1
            return proposals * (_SECONDS_A_PROPOSAL + SECONDS_A_MULTIPLY_ADD * multiply_adds) * model.num_spins

        return sum(map(of_stage, self.stages))

    def kernels_per_sweep(self, model: Hamiltonian) -> float:
        # The longest walk of a population is a few times as long as the lattice has sites.
        moves = sum(
            model.num_spins
            if isinstance(stage, Local)
            else stage.longest_walk
            if isinstance(stage, Loop)
            else len(stage.rows)
            for stage in self.stages
            if isinstance(stage, Visiting | Loop)
        )
        # A cluster grows by one step a kernel, across about twice the side of a square lattice.
        clusters = model.structure.update.clusters * (40 + 3 * model.num_spins**0.5)
        return 10 + 50 * (len(self.stages) - 1) + _KERNELS_A_MOVE * moves + clusters

    def _reading(self, model: Hamiltonian) -> Reading:
        return Reading(self.meters, model.expanded(self.bases, self.lowerings))

    def measured(self, model: Hamiltonian, stored: Array) -> Packed:
        if not self.meters:
            return Packed(self.backend.restore(stored), {})
        everyone, key = jnp.arange(len(stored), dtype=jnp.int32), as_key(jnp.zeros(2, jnp.uint32))
        words, beta = self.backend.restore(stored), jnp.zeros((), float_dtype())
        return _apart_from_acceptance(
            self.backend.advance(self._reading(model), key, words, everyone, beta, Sweeps(0))
        )[0]

    def _stored(self, now: Packed) -> Array:
        return self.take(now, jnp.arange(len(now.measured["energy"]), dtype=jnp.int32))

    def _tested(self, model: Hamiltonian, key: Array, now: Packed, new: Array, log_ratio: Any, beta: Array) -> Packed:
        """Metropolis and Hastings's test of stored replicas as a whole."""
        measured, uniform = self.measured(model, new).measured, (random_words(key, len(new), stream=1) >> 8) * 2.0**-24
        energy, then = now.measured["energy"], measured["energy"]
        gain = (
            jnp.where(then <= CEILING.ceilings(beta), 0, -jnp.inf)
            if self.system.under_ceiling
            else beta * (energy - then)
        )
        chosen: Any = functools.partial(jax.vmap(jnp.where), uniform < jnp.exp(gain + log_ratio))
        stored = chosen(new, self._stored(now))
        return Packed(self.backend.restore(stored), jax.tree.map(chosen, measured, now.measured))

    def _after_proposal(self, model: Hamiltonian, move: Move, key: Array, now: Packed, beta: Array) -> Packed:
        space, old = model.structure.space, self._stored(now)
        spins = self.system.plain(old).reshape(len(old), model.num_spins, *space.shape).astype(float_dtype())
        spins, log_ratio = jax.vmap(move.proposed_with_ratio)(as_key(random_words(key, len(old), 2)), spins)
        new = (pack_codes(space.by_site(spins), len(space)) if isinstance(space, States) else spins).reshape(old.shape)
        return self._tested(model, key, now, new, jnp.where(model.sites.allows(spins), log_ratio, -jnp.inf), beta)

    def _after_loops(
        self, model: Hamiltonian, move: Loop, key: Array, now: Packed, beta: Array, sweeps: Sweeps
    ) -> Packed:
        attempts = min(move.attempts, loops.MOST_ATTEMPTS)

        def attempt(number: Array, now: Packed) -> Packed:
            walk_key, test_key = as_key(random_words(key, 2, 2, stream=number))
            codes = unpack_codes(self._stored(now), model.num_spins)
            turned = loops.with_a_loop_turned(move, walk_key, codes, long=sweeps.in_order(number, attempts) == 0)
            return self._tested(model, test_key, now, pack_codes(turned, 2), 0, beta)

        return lax.fori_loop(np.int32(0), np.int32(attempts), attempt, now)

    def _after_visits(
        self, model: Hamiltonian, move: Visiting, key: Array, now: Packed, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        space, old, count = model.structure.space, self.take(now, parents), model.num_spins
        spins = unpack_codes(old, count) if isinstance(space, States) else old.reshape(len(old), count, -1)
        slack = CEILING.ceilings(beta) - now.measured["energy"][parents] if self.system.under_ceiling else None
        spins, accepted = in_turn.moved(
            model.expanded(self.bases, self.lowerings), move, key, spins, beta, slack, sweeps
        )
        stored = pack_codes(spins, len(space)) if isinstance(space, States) else spins
        return _with_acceptance(self.measured(model, stored.reshape(old.shape)), accepted)

    def after(
        self,
        model: Hamiltonian,
        stage: Backend | Move,
        key: Array,
        now: Packed,
        parents: Array,
        beta: Array,
        sweeps: Sweeps,
    ) -> Packed:
        if isinstance(stage, Visiting):
            return self._after_visits(model, stage, key, now, parents, beta, sweeps)
        if isinstance(stage, Loop):
            return self._after_loops(model, stage, key, now, beta, sweeps)
        if isinstance(stage, Move):
            return self._after_proposal(model, stage, key, now, beta)
        return stage.advance(self._reading(model), key, now.words, parents, beta, sweeps)

    @property
    def _tests_whole_replicas(self) -> bool:
        """Whether some stage needs the energy that the stage before it left."""
        in_jax = [stage for stage in self.stages if isinstance(stage, Move)]
        return any(self.system.under_ceiling or not isinstance(stage, Visiting) for stage in in_jax)

    def swept(
        self, model: Hamiltonian, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        """`advance` with no umbrella."""
        only, *others = self.stages
        if not others and (isinstance(only, Visiting) or not isinstance(only, Move)):
            return self.after(model, only, key, replicas, parents, beta, sweeps)
        # Measuring can take as long as a stage, so between two stages only what they need is measured.
        between = dataclasses.replace(self, meters=(Energy(),) * self._tests_whole_replicas)
        everyone, count = jnp.arange(len(parents), dtype=jnp.int32), len(self.stages)

        # The acceptance of a list is that of its first move that goes site by site, or row by row.
        moves = (stage.moves[0] for stage in model.structure.update.stages)
        counted = next((place for place, move in enumerate(moves) if isinstance(move, Visiting)), None)

        def sweep(number: Array, active: Array | bool, carry: tuple[Packed, Array]) -> tuple[Packed, Array]:
            (later, accepted), keys = carry, as_key(random_words(key, count, 2, stream=number))
            shared = random_words(sweeps.shared_key(key), count, 2, stream=sweeps.in_order(number, sweeps.count))
            for stage in (sweeps.in_order(place, count) for place in range(count)):
                one = Sweeps(1, backwards=sweeps.backwards, shared=as_key(shared[stage]))
                later = between.after(model, self.stages[stage], keys[stage], later, everyone, beta, one)
                later, more = _apart_from_acceptance(later)
                accepted = accepted + more if stage == counted else accepted
            return if_active(active, (later, accepted), carry)

        nothing_yet = jnp.full(len(parents), jnp.nan if counted is None else 0, float_dtype())
        end, accepted = sweeps.repeat(sweep, (between.measured(model, self.take(replicas, parents)), nothing_yet))
        end = end if between.meters == self.meters else self.measured(model, self.take(end, everyone))
        return _with_acceptance(end, accepted)

    def advance(
        self,
        model: Hamiltonian,
        key: Array,
        replicas: Packed,
        parents: Array,
        beta: Array,
        sweeps: Sweeps,
        umbrella: Umbrella | None = None,
    ) -> Packed:
        if umbrella is None:
            return self.swept(model, key, replicas, parents, beta, sweeps)
        everyone, slope = jnp.arange(len(parents), dtype=jnp.int32), beta + umbrella.tilt
        (blocks_key, last_key), stiff = as_key(random_words(key, 2, 2)), umbrella.inverse_width > 0

        def from_stored(engine: SpinEngine, key: Array, stored: Array, sweeps: Sweeps) -> Packed:
            return engine.swept(model, key, Packed(self.backend.restore(stored), {}), everyone, slope, sweeps)

        def held(key: Array, stored: Array, sweeps: Sweeps) -> Held:
            """A block is tested by its energy at the end, and a move in plain JAX may need it too."""
            needed = sweeps.backwards or self._tests_whole_replicas
            swept = from_stored(dataclasses.replace(self, meters=(Energy(),) * needed), key, stored, sweeps)
            return Held(self.take(swept, everyone), swept.measured.get("energy", start.energy))

        start = Held(self.take(replicas, parents), replicas.measured["energy"][parents])
        stored, accepted = in_blocks(held, blocks_key, start, jnp.where(stiff, sweeps.count, 0), umbrella)
        end = from_stored(self, last_key, stored, sweeps._replace(count=jnp.where(stiff, 0, sweeps.count)))
        return _with_acceptance(end, jnp.where(stiff, accepted * sweeps.count, end.measured[ACCEPTED]))

    def distances(self, replicas: Packed, first: Array, second: Array) -> Array:
        return self.backend.distances(replicas.words, first, second)  # type: ignore[attr-defined]

    def measure_stored(self, model: Hamiltonian, stored: Array) -> dict[str, Array]:
        return self.measured(model, stored).measured

    def measure_overlaps(self, replicas: Packed, first: Array, second: Array) -> dict[str, Array]:
        assert self.for_overlaps is not None
        differing = self.take(replicas, first) ^ self.take(replicas, second)
        return self.for_overlaps.measure_stored(of_overlaps(self.system)[0], differing)
