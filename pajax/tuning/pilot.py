"""The pilot: a population that the host leads from point to point, to learn from it and then throw it away.

Only a pilot may look at its replicas to choose its next step or to tune its move. Runs get the frozen result.
"""

import bisect
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, PyTree, float_dtype, namespace, stacked
from pajax._text import point_in_words
from pajax._xla import available_devices, jit_for
from pajax.annealing.recording import observe
from pajax.annealing.settings import Settings
from pajax.annealing.state import State, Step
from pajax.annealing.weighing import population_of
from pajax.execution.budget import STEPS_PER_CPU_CALL
from pajax.execution.costs import Cost, sweep_cost
from pajax.execution.devices import programs
from pajax.execution.job import Job
from pajax.execution.transfer import records_on_host
from pajax.methods.options import Options
from pajax.models.protocol import Model
from pajax.models.target import Target
from pajax.records.columns import BEYOND_A_WALL
from pajax.records.parts import Tuning
from pajax.records.paths import Point, Population
from pajax.records.status import AnnealError, raise_on_status
from pajax.records.umbrellas import Umbrella
from pajax.records.words import pack_codes
from pajax.tuning.moves import Tuner
from pajax.tuning.rounding import is_too_rough, roughness, rounding_doubt

_MOST_FORCED_STEPS = 20
_STEP_BITS = 8  # to which a step's length is found. The overlap of a population is no more precise


class NoWayOn(AnnealError):
    """The pilot's steps are too short or too many to reach the end of its path."""


class Leg(NamedTuple):
    """A straight part of the path. Its position is β while it cools, and goes from 0 to 1 at a fixed β."""

    start: AnyArray
    limit: AnyArray
    cools: AnyArray
    first: dict[str, AnyArray]
    last: Point

    @classmethod
    def cooling(cls, betas: Any, strengths: dict[str, AnyArray]) -> "Leg":
        start, end = np.array(betas, float_dtype())
        return cls(start, end, np.True_, strengths, Point(end, strengths))

    def at(self, position: AnyArray) -> Point:
        xp, share = namespace(position), (position - self.start) / (self.limit - self.start)
        strengths = jax.tree.map(
            lambda first, last: xp.where(position < self.limit, first + share * (last - first), last),
            self.first,
            self.last.strengths,
        )
        return Point(xp.where(self.cools, position, self.last.beta), strengths)


def _next_position(overlap_at: Callable[[Any], float], now: Any, limit: Any, wanted: float) -> tuple[Any, bool]:
    """The largest step that keeps the wanted overlap, and whether even the smallest possible one does not."""
    if overlap_at(limit) >= wanted:
        return limit, False
    real = float_dtype()
    integer = np.dtype(f"int{8 * real.itemsize}")

    def reached(pattern: int) -> Any:
        return min(now + integer.type(pattern).view(real), limit)

    # Positive floats are ordered like their bit patterns, so bisecting those works on every scale.
    patterns = range(0, int(real.type(2 * (limit - now)).view(integer)), 2 ** (np.finfo(real).nmant - _STEP_BITS))
    too_long = bisect.bisect(patterns, False, key=lambda each: not overlap_at(reached(each)) >= wanted)
    position = reached(patterns[max(0, too_long - 1)]) if patterns else now
    least = max(np.nextafter(now, limit), now + np.finfo(real).tiny)
    return max(position, least), position < least


class PilotMeasurement(NamedTuple):
    """What a pilot sees of its population after a step. The arrays have the replicas along axis 0."""

    histogram_overlap: AnyArray  # of the step that was just taken
    acceptance: AnyArray
    beyond_a_wall: float  # the share of a tuned move's trajectories that ended there
    log_weights: AnyArray  # that the step into this point would give the replicas now
    observed: dict[str, AnyArray]
    positions: AnyArray | None  # of a Target that is being tuned


def _only_run(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], tree)


def _of_each_replica(models: Model, states: State, settings: Settings, tunes: bool) -> tuple:
    model, state = _only_run((models, states))
    model = model.at(state.point.strengths)
    population = population_of(model, state, settings)
    positions = jax.vmap(lambda each: model.chart.position(each)[0])(population.states()) if tunes else None
    return population.measured, observe(model, settings, state.replicas, {}), positions


def _log_weights(models: Model, states: State, now: Point, then: Point, settings: Settings) -> tuple[Array, Array]:
    model, state = _only_run((models, states))
    return settings.system.path.costs(population_of(model, state, settings), now, then).log_weights(np.True_)


def _roughness(models: Target, states: State, beta: Array, settings: Settings) -> Array:
    model, state = _only_run((models, states))
    return roughness(model, population_of(model, state, settings).states(), beta)


def _half_replaced(models: Model, states: State, replica: PyTree, settings: Settings) -> PyTree:
    def replaced(stored: Array, new: Array) -> Array:
        second = (jnp.arange(len(stored)) % 2 == 1).reshape(-1, *[1] * (stored.ndim - 1))
        return jnp.where(second, new.reshape(1, *stored.shape[1:]).astype(stored.dtype), stored)

    model, state = _only_run((models, states))
    leaves, structure = jax.tree.flatten(population_of(model, state, settings).states())
    stored = jax.tree.unflatten(structure, map(replaced, leaves, jax.tree.leaves(replica)))
    return jax.tree.map(lambda leaf: leaf[None], settings.engine.restore(model, stored))


class Pilot:
    """`latest` is its latest measurement. A `Target` with no move is tuned at every point that it goes to.

    It takes its steps with the program of the runs, so runs with its population and options compile nothing.
    """

    def __init__(
        self,
        key: AnyArray,
        model: Any,
        population: int,
        betas: Any,
        moving: Collection[str] = (),
        searches: bool = False,
        in_temperatures: bool = False,
        **options: Any,
    ) -> None:
        """Only the first and the last of the betas count.

        A pilot that only `searches` for low states does not warn where rounding spoils a `Target`'s density. It notes
        that it `is_rough` instead.
        """
        self._searches, self._in_temperatures, self.is_rough = searches, in_temperatures, False
        self._tuner = Tuner(model, population) if isinstance(model, Target) and not model.move else None
        model = model.with_tuning(self._tuner.latest) if self._tuner else model
        self._sees_positions = self.tunes  # also after `stop_tuning`, which then compiles nothing
        chosen = Options(population=population, sweeps=0, strengths=dict.fromkeys(moving, 0), **options)
        job = chosen.job((), stacked([model]), [betas[0], betas[-1]], key)
        self.model: Any = job.model
        self.settings, self._first_beta = job.settings, job.schedule.betas[0]
        self._use(job)
        self._visits, self._betas = 0, list[float]()
        self._state = self._programs.begin(self._programs.place(job.keys), self._models, job.probe_betas)[0]
        self.seconds = 0.0  # that the last visit took
        self.worked = 0.0  # seconds in all visits but the first, which compiles
        self.doubt: str | None = None  # about rounding

    def _use(self, job: Job) -> None:
        self._job, self._programs = job, programs(job.settings, available_devices()[:1])
        if not jax.config.values["jax_disable_jit"]:
            self._programs = self._programs.compiled_for(job, 1, STEPS_PER_CPU_CALL)[0]
        self._models = self._programs.place(job.models)

    def _compiled(self, function: Callable, **fixed: Any) -> Callable:
        program = jit_for(function, self.model, outermost=True, settings=self.settings, **fixed)
        return functools.partial(program, self._models, self._state)

    @property
    def tuning(self) -> Tuning | None:
        return self._tuner.frozen() if self._tuner else None

    @property
    def latest_knot(self) -> Tuning | None:
        """The settings of the tuned move at the present point."""
        return self._tuner.latest if self._tuner else None

    @property
    def tunes(self) -> bool:
        return self._tuner is not None

    def sweep_cost(self) -> Cost:
        """What a sweep costs with the move as it is now."""
        model = self.model.with_tuning(self._tuner.latest) if self._tuner else self.model
        return sweep_cost(self.settings.engine, model)

    def log_weights(self, now: Point, then: Point) -> tuple[AnyArray, AnyArray]:
        """The log-weights that a step would give the replicas: the largest, and each replica's less that."""
        now, then = self._completed(now), self._completed(then)
        if not self.settings.system.thermal:
            return jax.device_get(self._compiled(_log_weights)(now, then))
        with np.errstate(all="ignore"):
            population = Population(self.model, None, self._measured, np.True_)  # type: ignore[arg-type]
            return self.settings.system.path.costs(population, now, then).log_weights(np.True_)

    def _overlap_at(self, point: Point) -> float:
        """The histogram overlap of a step to this point; NaN if it would fail."""
        offset, log_weights = self.log_weights(self.point, point)
        with np.errstate(all="ignore"):
            weights = np.exp(log_weights - log_weights.max())
            return float(np.minimum(weights / weights.mean(), 1).mean() + 0 * offset)

    def _look(self, sweeps: int, idle: bool = False, trial: Tuning | None = None) -> PilotMeasurement:
        models, start = self._models, time.monotonic()
        if self._tuner:
            models = models.with_tuning(stacked([trial or self._tuner.latest]))
        entry = Step(np.int32(self._visits), self.point, np.int32(sweeps), np.bool_(idle), {}, np.int32(1))
        entries = jax.tree.map(lambda leaf: np.full(STEPS_PER_CPU_CALL, leaf), entry)
        self._state, records = self._programs.advance(self._state, models, entries, np.int32(1))
        seen = self._compiled(_of_each_replica, tunes=self._sees_positions)()
        self._measured, observed, positions = jax.tree.map(np.asarray, seen)
        records = records_on_host(records, slice(1), slice(1))
        status, overlap, acceptance = (records[n][0, 0] for n in ("status", "histogram_overlap", "acceptance"))
        raise_on_status(np.pad([status], (len(self._betas) - 1, 0)), np.array(self._betas), None, self._in_temperatures)
        offset, log_weights = self.log_weights(self._earlier, self.point)
        beyond_a_wall = float(np.mean(self._measured.get(BEYOND_A_WALL, 0))) / max(sweeps, 1)
        self.latest = PilotMeasurement(overlap, acceptance, beyond_a_wall, offset + log_weights, observed, positions)
        self._visits, self.seconds = self._visits + 1, time.monotonic() - start
        self.worked += self.seconds * (self._visits > 1)
        return self.latest

    def _completed(self, point: Point) -> Point:
        """The point in the types that the program takes. If that has an umbrella, a point in β gets a closed one."""
        umbrella = point.umbrella or (Umbrella(0, 0, 0, 0) if self.settings.system.under_umbrella else None)  # type: ignore[arg-type]
        beta, strengths, reals = jax.tree.map(float_dtype().type, (point.beta, point.strengths, umbrella))
        return Point(beta, strengths, umbrella and reals._replace(block=np.int32(umbrella.block)))

    def _set(self, point: Point) -> None:
        self.point: Point = self._completed(jax.device_get(point))
        self._betas.append(self.point.beta)

    def begin(self, point: Point | None = None) -> Point:
        self._set(point or Point(self._first_beta, {}))
        self._earlier = self.point
        self._look(0, idle=True)
        self._check_rounding()
        return self.point

    def _check_rounding(self) -> None:
        # A move of the user's own may use floats for discrete states, where every bit matters and none is rounded.
        if not (isinstance(self.model, Target) and self.model.reversible) or self.doubt:
            return
        rough = np.asarray(self._compiled(_roughness)(self.point.beta))
        if self._searches:
            self.is_rough = is_too_rough(rough)
        elif doubt := rounding_doubt(self.model, rough, float(self.point.beta), self._in_words):
            self.doubt = doubt
            warnings.warn(doubt, stacklevel=2)

    def go(self, point: Point, sweeps: int = 0) -> None:
        """Resample for the next point, and sweep there. `histogram_overlap` is then that of the step."""
        self._earlier = self.point
        self._set(point)
        self.histogram_overlap = float(self._look(0 if self._tuner else sweeps).histogram_overlap)
        self._check_rounding()
        self._retune(sweeps)

    def _retune(self, sweeps: int) -> None:
        if self._tuner:
            self._tuner.adapt(self.point.beta, self.latest, lambda trial: self._look(1, trial=trial))
            self.sweep(sweeps)

    def jump(self, point: Point, sweeps: int = 0) -> None:
        """Like `go`, but with no resampling. So replicas keep their places, and the point may be a warmer one."""
        self._earlier = self.point
        self._set(point)
        self._look(0 if self._tuner else sweeps, idle=True)
        self._retune(sweeps)

    def restart(self) -> None:
        """Lets it go on from the states that it had before an `AnnealError`."""
        self._state = self._state._replace(status=self._programs.place(np.zeros(1, np.int8)))

    def stop_tuning(self, model: Model) -> None:
        """Makes the frozen move of this version of the model from now on."""
        if self._tuner:
            self._tuner = None
            self._use(dataclasses.replace(self._job, models=stacked([model])))

    @property
    def lowest(self) -> tuple[float, PyTree]:
        """The lowest energy that it has seen, and the state that has it."""
        energy, state = _only_run(jax.device_get(self._state.best))
        return float(energy), state

    @property
    def replicas(self) -> PyTree:
        """A copy, in the engine's own form, to which the pilot can be set back."""
        return jax.tree.map(np.array, self._state.replicas)

    @replicas.setter
    def replicas(self, earlier: PyTree) -> None:
        # The program overwrites its input, which on a CPU can be the very array that it was given.
        self._state = self._state._replace(replicas=self._programs.place(jax.tree.map(np.array, earlier)))

    def replace_half(self, state: PyTree) -> None:
        """Every second replica gets this state, which is as the user knows it. The pilot must `jump` next."""
        replica = self.model.by_site(state) if self.settings.system.graph else state
        if self.settings.system.in_bits:
            replica = pack_codes(replica, len(self.model.structure.space))
        self._state = self._state._replace(replicas=self._programs.place(self._compiled(_half_replaced)(replica)))

    def sweep(self, count: int) -> PilotMeasurement:
        """Sweeps at the present point. That step copies each replica once, so the replicas keep their places."""
        return self._look(count)

    @property
    def _in_words(self) -> str:
        return point_in_words(self.point.beta, self.point.strengths, self._in_temperatures)

    def furthest(self, at: Callable[[Any], Point], start: Any, limit: Any, overlap: float) -> tuple[Any, bool]:
        """The last position to which a step keeps this share of the replicas, and whether even the nearest does not."""
        return _next_position(lambda position: self._overlap_at(at(position)), start, limit, overlap)

    def along(self, leg: Leg, overlap: float, sweeps: int = 0, most_steps: int = 10_000) -> Iterator[Point]:
        """Goes to the end of the leg in steps that keep this share of the replicas, and stops at each."""
        position, forced_in_a_row = leg.start, 0
        while position < leg.limit:
            if len(self._betas) > most_steps:
                raise NoWayOn(
                    f"the schedule has reached only {self._in_words} after {most_steps} steps. Check the units of the "
                    "energy and that it is bounded below, or stop at a higher temperature."
                )
            position, forced = self.furthest(leg.at, position, leg.limit, overlap)
            self.go(leg.at(position), sweeps)
            forced_in_a_row = forced_in_a_row + 1 if forced else 0
            if forced_in_a_row > _MOST_FORCED_STEPS:
                raise NoWayOn(
                    f"the schedule cannot advance beyond {self._in_words}: the smallest step in {float_dtype()} keeps "
                    "too few replicas. Rescale the energy, or switch jax_enable_x64 on."
                )
            yield self.point
