"""The pilot: a population that the host leads from point to point, to learn from it and then throw it away.

Only a pilot may look at its replicas to choose its next step or to tune its move. Runs get the frozen result.
"""

import time
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pajax._arrays import AnyArray, float_dtype, namespace
from pajax._text import point_in_words
from pajax._xla import jit_for
from pajax.annealing.recording import observe
from pajax.annealing.scan import begin
from pajax.annealing.settings import Settings
from pajax.annealing.state import State, Step
from pajax.annealing.step import population_of, step, weigh
from pajax.execution.costs import Cost, sweep_cost
from pajax.methods.options import Options
from pajax.methods.samples import stacked
from pajax.models.paths import LOG_WEIGHTS, Point
from pajax.models.protocol import Model
from pajax.models.target import Target
from pajax.records.parts import Tuning
from pajax.records.status import AnnealError, raise_on_status
from pajax.records.words import pack_codes
from pajax.tuning.moves import Tuner, edge_doubt

_MOST_FORCED_STEPS = 20


class Leg(NamedTuple):
    """A straight part of the path. Its position is β while it cools, and goes from 0 to 1 at a fixed β."""

    start: AnyArray
    limit: AnyArray
    cools: AnyArray
    first: dict[str, AnyArray]
    last: Point

    @classmethod
    def cooling(cls, start: float, end: float) -> "Leg":
        start, end = np.array([start, end], float_dtype())
        return cls(start, end, np.True_, {}, Point(end, {}))

    def at(self, position: AnyArray) -> Point:
        xp, share = namespace(position), (position - self.start) / (self.limit - self.start)
        strengths = jax.tree.map(
            lambda first, last: xp.where(position < self.limit, first + share * (last - first), last),
            self.first,
            self.last.strengths,
        )
        return Point(xp.where(self.cools, position, self.last.beta), strengths)


def _next_position(
    model: Model, state: State, leg: Leg, now: Array, wanted: Array, settings: Settings
) -> tuple[Array, Array]:
    """The largest step that keeps the wanted overlap, and whether even the smallest possible one does not."""
    limit, bits = leg.limit, jnp.finfo(leg.limit.dtype).bits
    integer = jnp.dtype(f"int{bits}")

    def reached(pattern: Array) -> Array:
        return jnp.minimum(now + lax.bitcast_convert_type(pattern, limit.dtype), limit)

    # Positive floats are ordered like their bit patterns, so bisecting those works on every scale.
    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = low + (high - low + 1) // 2
        weights = weigh(model, state, leg.at(reached(middle)), settings)
        enough = (weights.status == 0) & (weights.overlap >= wanted)
        return jnp.where(enough, middle, low), jnp.where(enough, high, jnp.maximum(middle - 1, low))

    widest = lax.bitcast_convert_type(2 * (limit - now), integer)
    position = reached(lax.fori_loop(0, bits - 1, bisect, (jnp.zeros((), integer), widest))[0])
    least = jnp.maximum(jnp.nextafter(now, limit), now + jnp.finfo(limit.dtype).tiny)
    return jnp.maximum(position, least), position < least


class Sight(NamedTuple):
    """A population, with the replicas along axis 0."""

    status: AnyArray
    kept: AnyArray  # the histogram overlap of the step that was just taken
    acceptance: AnyArray
    log_weights: AnyArray  # that the step into this point would give the replicas now
    observed: dict[str, AnyArray]
    positions: AnyArray | None  # of a Target that is being tuned


def _visit(model: Model, state: State, entry: Step, earlier: Point, settings: Settings, tunes: bool) -> tuple:
    state, records = step(model, settings, state, entry)
    model = model.at(entry.point.strengths)
    population = population_of(model, state, settings)
    offset, log_weights = LOG_WEIGHTS[settings.system.path](population, earlier, entry.point)
    observed = observe(model, settings, state.replicas, {})
    positions = jax.vmap(lambda each: model.chart.position(each)[0])(population.states()) if tunes else None  # type: ignore[attr-defined]
    parts = (records["histogram_overlap"], records["acceptance"], offset + log_weights, observed, positions)
    return state, Sight(state.status, *parts)


def _half_replaced(model: Model, state: State, replica: Array, settings: Settings) -> State:
    stored = population_of(model, state, settings).states()
    second = (jnp.arange(len(stored)) % 2 == 1).reshape(-1, *[1] * (stored.ndim - 1))
    replaced = jnp.where(second, replica.reshape(1, *stored.shape[1:]), stored)
    return state._replace(replicas=settings.engine.restore(model, replaced))


class Pilot:
    """Its `sight` is what it saw last. A `Target` with no move is tuned at every point that it goes to."""

    def __init__(
        self, key: AnyArray, model: Model, population: int, betas: Any, moving: Collection[str] = (), **options: Any
    ) -> None:
        """Of the betas, only the first and the last count."""
        chosen = Options(population=population, sweeps=0, strengths=dict.fromkeys(moving, 0), energy_bins=0, **options)
        job = chosen.job((), stacked([model]), [betas[0], betas[-1]], None)
        self.model: Any = job.model
        self.settings, self._first_beta = job.settings, job.schedule.betas[0]
        self._tuner = Tuner(self.model, population) if isinstance(self.model, Target) and not self.model.move else None
        self._state = self._compiled(begin)(key, job.model, job.schedule.betas)[0]
        self._on_device, self._visits, self._betas = jax.device_put(self.model), 0, list[float]()
        self.seconds = 0.0  # that the last visit took
        self.worked = 0.0  # seconds in all visits but the first, which compiles
        self.doubt: str | None = None  # about the tuned move

    def _compiled(self, function: Callable, **fixed: Any) -> Callable:
        return jit_for(function, self.model, outermost=True, settings=self.settings, **fixed)

    @property
    def tuning(self) -> Tuning | None:
        return self._tuner.frozen() if self._tuner else None

    @property
    def tunes(self) -> bool:
        return self._tuner is not None

    def sweep_cost(self) -> Cost:
        """With the move as it is now."""
        model = self.model.with_tuning(self._tuner.latest) if self._tuner else self.model
        return sweep_cost(self.settings.engine, model)

    def _look(self, sweeps: int, idle: bool = False, trial: Tuning | None = None) -> Sight:
        model = self._on_device.with_tuning(trial or self._tuner.latest) if self._tuner else self._on_device
        entry, start = Step(np.int32(self._visits), self.point, np.int32(sweeps), np.bool_(idle), {}), time.monotonic()
        self._state, sight = self._compiled(_visit, tunes=self.tunes)(model, self._state, entry, self._earlier)
        self.sight: Sight = jax.tree.map(np.asarray, sight)
        self._visits, self.seconds = self._visits + 1, time.monotonic() - start
        self.worked += self.seconds * (self._visits > 1)
        raise_on_status(np.pad([self.sight.status], (len(self._betas) - 1, 0)), np.array(self._betas))
        return self.sight

    def _set(self, point: Point) -> None:
        self.point: Point = jax.tree.map(float_dtype().type, jax.device_get(point))
        self._betas.append(self.point.beta)

    def begin(self, point: Point | None = None) -> Point:
        self._set(point or Point(self._first_beta, {}))
        self._earlier = self.point
        self._look(0, idle=True)
        if self._tuner and (doubt := edge_doubt(self.model, np.asarray(self.sight.positions))):
            self.doubt = doubt
            warnings.warn(doubt, stacklevel=2)
        return self.point

    def go(self, point: Point, sweeps: int = 0) -> None:
        """Resample for the next point, and sweep there. `kept` is then the histogram overlap of that step."""
        self._earlier = self.point
        self._set(point)
        self.kept = float(self._look(0 if self._tuner else sweeps).kept)
        if self._tuner:
            self._tuner.adapt(self.point.beta, self.sight, lambda trial: self._look(1, trial=trial))
            self.sweep(sweeps)

    def jump(self, beta: float) -> None:
        """To another β with no resampling, and so out of equilibrium."""
        self._earlier = self.point
        self._set(self.point._replace(beta=beta))
        self._look(0, idle=True)

    def replace_half(self, spins: np.ndarray) -> None:
        """Every second replica of a spin model gets these spins, `(N, *spin)`."""
        space, replica = self.model.structure.space, spins.astype(float_dtype())
        if self.settings.system.in_bits:
            replica = pack_codes(space.by_site(spins), len(space))
        self._state = self._compiled(_half_replaced)(self._on_device, self._state, replica)

    def sweep(self, count: int) -> Sight:
        """A step to the same point copies each replica once, so replicas keep their places."""
        return self._look(count)

    def along(self, leg: Leg, overlap: float, sweeps: int = 0, most_steps: int = 10_000) -> Iterator[Point]:
        """Goes to the end of the leg in steps that keep this share of the replicas, and stops at each."""
        position, forced_in_a_row, wanted = leg.start, 0, float_dtype().type(overlap)
        while position < leg.limit:
            if len(self._betas) > most_steps:
                raise AnnealError(
                    f"the schedule has reached only {point_in_words(*self.point)} after max_steps = {most_steps} "
                    "steps: lower histogram_overlap or beta_max, or raise max_steps."
                )
            found = self._compiled(_next_position)(self._on_device, self._state, leg, position, wanted)
            position, forced = jax.device_get(found)
            self.go(leg.at(position), sweeps)
            forced_in_a_row = forced_in_a_row + 1 if forced else 0
            if forced_in_a_row > _MOST_FORCED_STEPS:
                raise AnnealError(
                    f"the schedule cannot advance beyond {point_in_words(*self.point)}: the smallest step in "
                    f"{float_dtype()} keeps too few replicas. Lower histogram_overlap, rescale the energy or switch "
                    "x64 on."
                )
            yield self.point
