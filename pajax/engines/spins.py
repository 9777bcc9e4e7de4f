"""The engine of a spin model. A backend has the kernels, and all that is the same for every backend is here."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, float_dtype
from pajax._checks import as_key
from pajax._loops import if_active
from pajax._threefry import random_words
from pajax.engines.blocks import Held, in_blocks
from pajax.engines.first_states import random_arrangements
from pajax.engines.protocol import Packed, Sweeps
from pajax.engines.xla import several
from pajax.measurements.energy import Energy
from pajax.measurements.meter import Summed
from pajax.measurements.overlaps import of_overlaps
from pajax.measurements.reading import Reading
from pajax.models.expansion import Bases
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.move import Move
from pajax.models.moves.several import SeveralSites
from pajax.models.spaces import States
from pajax.records.system import System, move_column
from pajax.records.umbrellas import Umbrella
from pajax.records.words import pack_codes, unpack_codes

_SECONDS_A_PROPOSAL, _SECONDS_A_LINK = 3e-9, 2e-9  # for each spin; and for a link of a site that is moved in plain JAX
_KERNELS_A_MOVE = 8  # of several sites
_ACCEPTED = move_column("acceptance")  # sweeps, in the blocks under an umbrella


class Backend(Protocol):
    """Holds a population as `words` in a layout of its own. Its methods are otherwise those of `Engine`."""

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Any: ...

    def restore(self, stored: Array) -> Any: ...

    def take(self, words: Any, indices: AnyArray) -> Array: ...

    def advance(self, reading: Reading, key: Array, words: Any, parents: Array, beta: Array, sweeps: Sweeps) -> Packed:
        """Of the reading's model, with the stage of its update that the backend was made for."""

    def seconds_per_sweep(self, model: Hamiltonian) -> float: ...


@dataclasses.dataclass(frozen=True)
class SpinEngine:
    backend: Backend
    stages: tuple[Backend | Move, ...]  # of a sweep. A move for which no backend has a kernel is made here
    meters: tuple[Summed, ...]
    system: System
    bases: Bases = ()
    for_overlaps: "SpinEngine | None" = None

    def _unmeasured(self, model: Hamiltonian, words: Any, count: int) -> Packed:
        reading, zeros = Reading(self.meters, model.expanded(self.bases)), jnp.zeros(count, float_dtype())
        sums = [jnp.zeros((len(each.weights), model.components, count)) for each in reading.sums]
        uniform = jnp.zeros((1, model.components, count))
        shapes = jax.eval_shape(lambda: reading.values(dict.fromkeys(reading.terms, zeros), uniform, sums))
        measured = {name: jnp.zeros(each.shape, float_dtype()) for name, each in shapes.items()}
        return Packed(words, measured | ({_ACCEPTED: zeros} if self.system.under_umbrella else {}))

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
        def of_stage(stage: Backend | Move) -> float:
            if isinstance(stage, SeveralSites):
                links = sum(form.sites.array.size for form in model.forms.values()) / model.num_spins
                return _SECONDS_A_LINK * stage.rows.size * (1 + links)
            return _SECONDS_A_PROPOSAL * model.num_spins if isinstance(stage, Move) else stage.seconds_per_sweep(model)

        return sum(map(of_stage, self.stages))

    def kernels_per_sweep(self, model: Hamiltonian) -> float:
        moves = sum(len(stage.rows) for stage in self.stages if isinstance(stage, SeveralSites))
        # A cluster grows by one step a kernel, across about twice the side of a square lattice.
        clusters = model.structure.update.clusters * (40 + 3 * model.num_spins**0.5)
        return 10 + 50 * (len(self.stages) - 1) + _KERNELS_A_MOVE * moves + clusters

    def _reading(self, model: Hamiltonian) -> Reading:
        return Reading(self.meters, model.expanded(self.bases))

    def _measured(self, model: Hamiltonian, stored: Array) -> Packed:
        everyone, key = jnp.arange(len(stored), dtype=jnp.int32), as_key(jnp.zeros(2, jnp.uint32))
        words, beta = self.backend.restore(stored), jnp.zeros((), float_dtype())
        return self.backend.advance(self._reading(model), key, words, everyone, beta, Sweeps(0))

    def _after_proposal(self, model: Hamiltonian, move: Move, key: Array, now: Packed, beta: Array) -> Packed:
        """Metropolis's test of the whole energy. Under a ceiling, β is minus the ceiling."""
        space, energy = model.structure.space, now.measured["energy"]
        old = self.take(now, jnp.arange(count := len(energy), dtype=jnp.int32))
        spins = self.system.plain(old).reshape(count, model.num_spins, *space.shape).astype(float_dtype())
        spins = jax.vmap(move.proposed)(as_key(random_words(key, count, 2)), spins)
        new = (pack_codes(space.by_site(spins), len(space)) if isinstance(space, States) else spins).reshape(old.shape)
        measured, uniform = self._measured(model, new).measured, random_words(key, count, stream=1) * 2.0**-32
        then = measured["energy"]
        accepted = then <= -beta if self.system.under_ceiling else uniform < jnp.exp(beta * (energy - then))
        chosen: Any = functools.partial(jax.vmap(jnp.where), accepted & model.sites.allows(spins))
        return Packed(self.backend.restore(chosen(new, old)), jax.tree.map(chosen, measured, now.measured))

    def _after_several(
        self,
        model: Hamiltonian,
        move: SeveralSites,
        key: Array,
        now: Packed,
        parents: Array,
        beta: Array,
        sweeps: Sweeps,
    ) -> Packed:
        space, old, count = model.structure.space, self.take(now, parents), model.num_spins
        spins = unpack_codes(old, count) if isinstance(space, States) else old.reshape(len(old), count, -1)
        slack = -beta - now.measured["energy"][parents] if self.system.under_ceiling else None
        spins = several.moved(model, move, key, spins, beta, slack, sweeps)
        return self._measured(
            model, (pack_codes(spins, len(space)) if isinstance(space, States) else spins).reshape(old.shape)
        )

    def swept(
        self, model: Hamiltonian, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        """`advance` with no umbrella."""

        def after(stage: Backend | Move, key: Array, now: Packed, parents: Array, sweeps: Sweeps) -> Packed:
            if isinstance(stage, SeveralSites):
                return self._after_several(model, stage, key, now, parents, beta, sweeps)
            if isinstance(stage, Move):
                return self._after_proposal(model, stage, key, now, beta)
            return stage.advance(self._reading(model), key, now.words, parents, beta, sweeps)

        def sweep(number: Array, active: Array | bool, now: Packed) -> Packed:
            later, keys = now, as_key(random_words(key, len(self.stages), 2, stream=number))
            shared = random_words(
                sweeps.shared_key(key), len(self.stages), 2, stream=sweeps.in_order(number, sweeps.count)
            )
            for place in range(len(self.stages)):
                stage = sweeps.in_order(place, len(self.stages))
                one = Sweeps(1, backwards=sweeps.backwards, shared=as_key(shared[stage]))
                later = after(self.stages[stage], keys[stage], later, jnp.arange(len(parents), dtype=jnp.int32), one)
            return if_active(active, later, now)

        if len(self.stages) == 1 and (isinstance(only := self.stages[0], SeveralSites) or not isinstance(only, Move)):
            return after(only, key, replicas, parents, sweeps)
        return sweeps.repeat(sweep, self._measured(model, self.take(replicas, parents)))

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
            needed = sweeps.backwards or any(isinstance(stage, Move) for stage in self.stages)
            swept = from_stored(dataclasses.replace(self, meters=(Energy(),) * needed), key, stored, sweeps)
            return Held(self.take(swept, everyone), swept.measured.get("energy", start.energy))

        start = Held(self.take(replicas, parents), replicas.measured["energy"][parents])
        stored, accepted = in_blocks(held, blocks_key, start, jnp.where(stiff, sweeps.count, 0), umbrella)
        end = from_stored(self, last_key, stored, sweeps._replace(count=jnp.where(stiff, 0, sweeps.count)))
        return Packed(end.words, end.measured | {_ACCEPTED: accepted * sweeps.count})

    def distances(self, replicas: Packed, first: Array, second: Array) -> Array:
        return self.backend.distances(replicas.words, first, second)  # type: ignore[attr-defined]

    def measure_stored(self, model: Hamiltonian, stored: Array) -> dict[str, Array]:
        return self._measured(model, stored).measured

    def measure_overlaps(self, replicas: Packed, first: Array, second: Array) -> dict[str, Array]:
        assert self.for_overlaps is not None
        differing = self.take(replicas, first) ^ self.take(replicas, second)
        return self.for_overlaps.measure_stored(of_overlaps(self.system)[0], differing)
