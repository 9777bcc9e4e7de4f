"""The engine of a spin model. A backend has the kernels, and all that is the same for every backend is here."""

import dataclasses
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from pajax._arrays import AnyArray, float_dtype
from pajax._checks import as_key
from pajax._loops import if_active
from pajax._threefry import random_words
from pajax.engines.protocol import Packed, Sweeps
from pajax.measurements.meter import Summed
from pajax.measurements.overlaps import of_overlaps
from pajax.measurements.reading import Reading
from pajax.models.expansion import Bases
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.move import Move
from pajax.models.spaces import States
from pajax.records.system import System
from pajax.records.words import pack_codes

_SECONDS_A_PROPOSAL = 3e-9  # for each spin


class Backend(Protocol):
    """Holds a population as `words` in a layout of its own. Its methods are otherwise those of `Engine`."""

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Any: ...

    def restore(self, stored: Array) -> Any: ...

    def take(self, words: Any, indices: AnyArray) -> Array: ...

    def advance(self, reading: Reading, key: Array, words: Any, parents: Array, beta: Array, sweeps: Sweeps) -> Packed:
        """Of the reading's model, with the local move and with clusters."""

    def seconds_per_sweep(self, model: Hamiltonian) -> float: ...


@dataclasses.dataclass(frozen=True)
class SpinEngine:
    backend: Backend
    meters: tuple[Summed, ...]
    system: System
    bases: Bases = ()
    for_overlaps: "SpinEngine | None" = None

    def _unmeasured(self, model: Hamiltonian, words: Any, count: int) -> Packed:
        reading, zeros = Reading(self.meters, model.expanded(self.bases)), jnp.zeros(count, float_dtype())
        sums = [jnp.zeros((len(each.weights), model.components, count)) for each in reading.sums]
        uniform = jnp.zeros((1, model.components, count))
        shapes = jax.eval_shape(lambda: reading.values(dict.fromkeys(reading.terms, zeros), uniform, sums))
        return Packed(words, {name: jnp.zeros(each.shape, float_dtype()) for name, each in shapes.items()})

    def initial(self, model: Hamiltonian, key: Array, count: int) -> Packed:
        return self._unmeasured(model, self.backend.initial(model, key, count), count)

    def restore(self, model: Hamiltonian, stored: Array) -> Packed:
        return self._unmeasured(model, self.backend.restore(stored), len(stored))

    def take(self, replicas: Packed, indices: AnyArray) -> Array:
        return self.backend.take(replicas.words, indices)

    def measure(self, model: Hamiltonian, replicas: Packed) -> dict[str, Array]:
        return replicas.measured

    def seconds_per_sweep(self, model: Hamiltonian) -> float:
        proposals = _SECONDS_A_PROPOSAL * model.num_spins * len(model.structure.update.proposals)
        return self.backend.seconds_per_sweep(model) + proposals

    def kernels_per_sweep(self, model: Hamiltonian) -> float:
        update = model.structure.update
        # A cluster grows by one step a kernel, across about twice the side of a square lattice.
        return 10 + 50 * len(update.proposals) + update.clusters * (40 + 3 * model.num_spins**0.5)

    def _swept(self, model: Hamiltonian, key: Array, words: Any, parents: Array, beta: Array, sweeps: Sweeps) -> Packed:
        return self.backend.advance(Reading(self.meters, model.expanded(self.bases)), key, words, parents, beta, sweeps)

    def _measured(self, model: Hamiltonian, stored: Array) -> Packed:
        everyone, key = jnp.arange(len(stored), dtype=jnp.int32), as_key(jnp.zeros(2, jnp.uint32))
        return self._swept(model, key, self.backend.restore(stored), everyone, jnp.zeros((), float_dtype()), Sweeps(0))

    def _after_proposal(self, model: Hamiltonian, move: Move, key: Array, now: Packed, beta: Array) -> Packed:
        """Metropolis's test of the whole energy. Under a ceiling, β is minus the ceiling."""
        space, energy = model.structure.space, now.measured["energy"]
        old = self.take(now, jnp.arange(count := len(energy), dtype=jnp.int32))
        spins = self.system.plain(old).reshape(count, model.num_spins, *space.shape).astype(float_dtype())
        spins = jax.vmap(move.proposed)(as_key(random_words(key, count, 2)), spins)
        new = (pack_codes(space.by_site(spins), len(space)) if isinstance(space, States) else spins).reshape(old.shape)
        then, uniform = self._measured(model, new).measured["energy"], random_words(key, count, stream=1) * 2.0**-32
        accepted = then <= -beta if self.system.under_ceiling else uniform < jnp.exp(beta * (energy - then))
        return self._measured(model, jax.vmap(jnp.where)(accepted, new, old))

    def advance(
        self, model: Hamiltonian, key: Array, replicas: Packed, parents: Array, beta: Array, sweeps: Sweeps
    ) -> Packed:
        if not (moves := model.structure.update.proposals):
            return self._swept(model, key, replicas.words, parents, beta, sweeps)

        def sweep(number: Array, active: Array | bool, now: Packed) -> Packed:
            local_key, *keys = as_key(random_words(key, 1 + len(moves), 2, stream=number))
            later = self._swept(model, local_key, now.words, jnp.arange(len(parents), dtype=jnp.int32), beta, Sweeps(1))
            for move, own_key in zip(moves, keys, strict=True):
                later = self._after_proposal(model, move, own_key, later, beta)
            return if_active(active, later, now)

        return sweeps.repeat(sweep, self._measured(model, self.take(replicas, parents)))

    def distances(self, replicas: Packed, first: Array, second: Array) -> Array:
        return self.backend.distances(replicas.words, first, second)  # type: ignore[attr-defined]

    def measure_stored(self, model: Hamiltonian, stored: Array) -> dict[str, Array]:
        return self._measured(model, stored).measured

    def measure_overlaps(self, replicas: Packed, first: Array, second: Array) -> dict[str, Array]:
        assert self.for_overlaps is not None
        differing = self.take(replicas, first) ^ self.take(replicas, second)
        return self.for_overlaps.measure_stored(of_overlaps(self.system)[0], differing)
