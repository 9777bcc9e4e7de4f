"""Check what the user asked for. An option of `anneal` and `ensemble` is declared, explained and checked here."""

import dataclasses
import functools
import inspect
import numbers
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import AnyArray, PyTree, float_dtype, is_traced, stacked, tracing_defaults
from pajax._checks import checked_betas, checked_strengths, nearest_steps, one_of, whole_number
from pajax.annealing.pairing import PAIRINGS
from pajax.annealing.resampling import MAX_POPULATION, RESAMPLINGS
from pajax.annealing.settings import MOST_SPACED, Settings
from pajax.annealing.state import Schedule
from pajax.engines.choice import engine_for
from pajax.engines.protocol import Engine
from pajax.execution.job import Job
from pajax.measurements.meters import BY_OPTION, checked_options, sampled_meters
from pajax.methods.by_step import checked_dwell, checked_sweeps, checked_umbrella, strengths_by_step
from pajax.methods.more_bits import with_enough_bits
from pajax.models.observables import Observables, checked_observables, of_each, on_spins
from pajax.models.protocol import Model
from pajax.models.target import NeedsMoreBits
from pajax.native.library import loop_is_in_cpp
from pajax.records.columns import MOVE_COLUMNS, term_column
from pajax.records.parts import Recipe
from pajax.records.paths import UMBRELLA, Path
from pajax.records.run import Run
from pajax.records.system import ISING, System

_IRREVERSIBLE = "needs a reversible move, which a Target's own may not be: give it step_size=, or no move"


@functools.partial(jax.jit, static_argnames="engine")
def _measured(model: Model, engine: Engine) -> tuple[dict[str, AnyArray], ...]:
    built_in, states = engine.measure(model, engine.initial(model, jax.random.key(0), 1)), model.probe_states()
    return built_in, of_each(model.observables, states), of_each(model.pair_observables, states, states)


def _with_observables(system: System, model: Model, engine: Engine) -> System:
    built_in, own, of_pairs = _measured.eval_shape(model, engine)
    built_in = {
        name: built_in[name] for name in built_in if name not in (*own, *MOVE_COLUMNS, *map(term_column, system.terms))
    }
    shapes, pairs = ({name: value.shape[1:] for name, value in part.items()} for part in (built_in | own, of_pairs))
    if shapes.get("energy", ()) != ():
        raise ValueError(f"energy must return one number for one state, got shape {shapes['energy']}: sum it")
    return dataclasses.replace(system, observables=tuple(shapes.items()), pair_observables=tuple(pairs.items()))


# Each measurement declares its own option.
_ForMeasuring: Any = dataclasses.make_dataclass(
    "_ForMeasuring", [(name, Any, None) for name in BY_OPTION], frozen=True, kw_only=True
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options(_ForMeasuring):
    """
    population: the target size R.
    sweeps: θ, the sweeps at each beta after the first; may be 0. In an array `(T,)`, entry i is θ at
        `betas[i]`, and the first is unused.
    strengths: `{name: (T,)}`, that term's strength at each step, in place of the model's. `betas` may repeat.
    umbrella: `{"stiffness": γ, "centre": E₀}`, each one number or `(T,)`, anneals in exp(-βE - γ (E - E₀)² / 2), which
        crosses a first-order transition. `"tilt"` is added to β there, and `"block"` sweeps are tested together.
    dwell: the measurements at each beta after the first, each after θ sweeps, which are averaged. One number or `(T,)`.
    resampling: "systematic", "nearest_integer", "stratified", "residual" or "multinomial".
    overlap: record what `pajax.overlap` needs. True means "index_shift"; the other ways to pair
        replicas within the run are "permutation" and "random_permutation".
    overlap_samples: replicas kept at each beta for overlaps across runs; by default 256, or 32 of unit vectors.
    pair_observables: `{name: f(s, t)}` of two replicas' spins, with `overlap`. The means are `Overlap.observables`.
    moments: the highest central moment that is recorded of each observable.
    energy_bins: the size of the energy histogram that `reweight` uses; 0 records none. For other strengths it uses
        twice as many single replicas a step.
    lean: record less, for thousands of samples: by default no energy histogram and 8 `overlap_samples`, and half
        as many blocks for the errors of a single run.
    keep: how many evenly spaced final states of each run to keep for `Run.states` and `draw`, or "all",
        which `extend` needs.
    measure_at: measure the model's `observables` only at the simulated betas nearest to these; a dict
        `{name: betas}` chooses for each. They are NaN at the other betas.
    memory_limit: the bytes that the job may use, in place of 80% of the free memory. `math.inf` refuses no job.
    progress: show a progress bar. By default only long jobs do, in a terminal or notebook.
    """

    population: int
    sweeps: Any
    strengths: Mapping[str, Any] | None = None
    umbrella: Mapping[str, Any] | None = None
    dwell: Any = 1
    resampling: str = "systematic"
    overlap: bool | str = False
    overlap_samples: int | None = None
    pair_observables: Observables | None = None
    moments: int = 4
    energy_bins: int | None = None
    lean: bool = False
    keep: int | str | None = None
    measure_at: Any = None
    memory_limit: float | None = None
    progress: bool | None = None

    def job(
        self, shape: tuple[int, ...], models: PyTree, betas: Any, key: AnyArray | None, like: System | None = None
    ) -> Job:
        """`models` has a leading axis of disorder samples. The runs take their path from `like`, if that is given."""
        if models.needs_64_bits and float_dtype() != np.float64:
            raise NeedsMoreBits
        models = models.moving(moving := checked_strengths(self.strengths, models.strengths))
        if (like or models.system()).thermal:
            slopes = checked_betas(betas, True)
            slopes = slopes if self.umbrella is None else slopes + checked_umbrella(self.umbrella, slopes).tilt
            models = models.cooled_to(slopes.max(), moving)
        models = self._with_pair_observables(models, shape[0] if len(shape) == 2 else 1)
        limit = self.memory_limit
        if limit is not None and not (isinstance(limit, numbers.Real) and limit > 0):
            raise ValueError(f"memory_limit must be a positive number of bytes, such as 16e9; got {limit!r}")
        settings = self.settings(models, like.path if like else None)
        schedule = self.schedule(models, betas, settings)
        # In C++ the loop over visits costs next to nothing, so there one program serves every `dwell`.
        dwells = settings.in_cpp or is_traced(schedule.dwell) or bool((schedule.dwell > 1).any())
        settings = dataclasses.replace(settings, dwells=dwells)
        if (tuning := jax.tree.map(lambda leaf: leaf[0], models.tuning)) and len(shape) < 2 and not is_traced(tuning):
            settings = dataclasses.replace(settings, system=dataclasses.replace(settings.system, tuning=tuning))
        return Job(shape, settings.engine.prepared(models), schedule, settings, key, memory_limit=limit)

    def _with_pair_observables(self, models: Any, samples: int) -> PyTree:
        functions = checked_observables(self.pair_observables, (), "pair_observables")
        if not functions:
            return models
        if not self._pairing(models.system(), 2):
            raise ValueError("pair_observables needs pairs of replicas: pass overlap=True too")
        functions = on_spins(functions, models.structure.state_shape, 2)
        return dataclasses.replace(models, pair_observables=stacked([functions] * samples))

    def settings(self, models: Model, path: Path | None = None) -> Settings:
        population = whole_number("population", self.population, 1, MAX_POPULATION)
        system, first = models.system(), jax.tree.map(lambda leaf: leaf[0], models)
        samples = 8 if self.lean else 256 if system.in_bits else 32
        samples = samples if self.overlap_samples is None else self.overlap_samples
        system = dataclasses.replace(system, path=path or system.path, asked=checked_options(vars(self), first))
        system = system if self.umbrella is None else self._under_umbrella(first, system)
        if "distributions" in dict(system.asked) and self._energy_bins(models, population) == 0:
            raise ValueError("distributions needs the energy histogram: leave out lean, or set energy_bins")
        moving = tuple(checked_strengths(self.strengths, system.terms))
        if moving and system.under_ceiling:
            raise ValueError("strengths cannot move under an energy ceiling: anneal in beta")
        system = dataclasses.replace(system, pairing=self._pairing(system, population), moving=moving)
        system = dataclasses.replace(
            system, labels=bool(system.pairing) and system.values != ISING and first.has_labels
        )
        system, correlated = self._with_sampled(first, system, population)
        engine = engine_for(models, system, population)
        return Settings(
            system=_with_observables(system, first, engine),
            engine=engine,
            population=population,
            resampling=one_of("resampling", self.resampling, RESAMPLINGS),
            moments=whole_number("moments", self.moments, 4, 32),
            energy_bins=self._energy_bins(models, population),
            overlap_samples=whole_number("overlap_samples", samples, 1, 2**15),
            lean=bool(self.lean),
            keep=self._keep(population),
            correlated=correlated,
            in_cpp=loop_is_in_cpp(),
        )

    def schedule(self, model: Model, betas: Any, settings: Settings) -> Schedule:
        betas = checked_betas(betas, settings.system.thermal)
        return Schedule(
            betas,
            strengths_by_step(self.strengths, settings.system.terms, len(betas)),
            checked_sweeps(self.sweeps, len(betas), 1),
            checked_dwell(self.dwell, len(betas), settings.slots, 1),
            self._measured(model, betas),
            None if self.umbrella is None else checked_umbrella(self.umbrella, betas),
        )

    def _under_umbrella(self, model: Model, system: System) -> System:
        """The results at one β then come from the histograms of many steps."""
        moving = checked_strengths(self.strengths, system.terms).values()
        objections = {
            "needs a spin model or Target.from_energy, annealed in beta": not system.thermal,
            "needs strengths that stay as they are": any(is_traced(each) or np.ptp(each) for each in moving),
            "needs the energy histograms: leave out energy_bins=0": self.energy_bins == 0,
            "needs the observables at every step: leave out measure_at": self.measure_at is not None,
            "gives no overlap, since no step has pairs from both phases": self.overlap,
            _IRREVERSIBLE: not model.reversible,
        }
        for objection in (text for text, holds in objections.items() if holds):
            raise ValueError(f"an umbrella {objection}")
        return dataclasses.replace(system, path=UMBRELLA)

    def _with_sampled(self, model: Any, system: System, population: int) -> tuple[System, int]:
        """The system with its `Sampled` measurements, and the number of replicas that they are made on."""
        meters, shapes = sampled_meters(system), []
        for meter in meters:
            spins = jax.ShapeDtypeStruct((1, system.size, model.components), float_dtype())
            shapes.append((meter.name, jax.eval_shape(lambda s, m=meter: m.values(s, model.geometry), spins).shape[1:]))
        counts = [meter.count(getattr(self, meter.option), population, system, model.components) for meter in meters]
        apart = bool(meters) and model.structure.potts_labels != model.has_labels
        system = dataclasses.replace(system, sampled=tuple(shapes), sampled_unlike_magnetization=apart)
        return system, min(population, MOST_SPACED, max(counts, default=0))

    def _keep(self, population: int) -> int | str:
        if isinstance(self.keep, str | bool):
            if self.keep != "all":
                raise ValueError(f'keep must be a number of states or "all", got {self.keep!r}')
            return "all"
        return 0 if self.keep is None else whole_number("keep", self.keep, 0, population)

    def _measured(self, model: Model, betas: AnyArray) -> dict[str, AnyArray]:
        if self.measure_at is None:
            return {}
        own = [
            name for name in (*model.observables, *model.observed) if not (name == "energy" and model.system().thermal)
        ]
        if not own:
            raise ValueError("measure_at is for a model's own observables, and this one has none: give it some")
        chosen = self.measure_at if isinstance(self.measure_at, Mapping) else dict.fromkeys(own, self.measure_at)
        xp: Any = jnp if is_traced((betas, chosen)) else np

        def steps(wanted: Any) -> AnyArray:
            if xp is jnp:
                return jnp.abs(betas[None] - jnp.asarray(wanted).reshape(-1, 1)).argmin(1)
            return nearest_steps(betas, wanted, "measure_at")

        # A beta that the schedule repeats is measured each time.
        return {
            one_of("each name in measure_at", n, own): xp.isin(betas, xp.asarray(betas)[steps(chosen[n])])
            for n in chosen
        }

    def _pairing(self, system: System, population: int) -> str | None:
        if not self.overlap:
            return None
        if not (system.graph and system.thermal):
            raise ValueError("overlap needs a spin model, annealed in beta: no other has one defined")
        if population < 2:
            raise ValueError("overlap needs a population of 2 or more")
        return one_of("overlap", PAIRINGS[0] if self.overlap is True else self.overlap, PAIRINGS)

    def _energy_bins(self, model: Model, population: int) -> int:
        if self.energy_bins is None:
            return 0 if self.lean and self.umbrella is None else min(model.energy_bins, max(population, 33))
        bins = whole_number("energy_bins", self.energy_bins, 0, 2**17)
        if bins == 1:
            raise ValueError("energy_bins must be 2 or more, or 0 to record no histogram")
        if bins and not model.system().thermal:
            raise ValueError("energy_bins needs a spin model or Target.from_energy")
        return bins


def recorded_options(system: System, recipe: Recipe, pair_observables: Observables | None) -> dict[str, Any]:
    """The options with which new runs are like those of this system and recipe."""
    pair_observables = system.pair_functions if pair_observables is None else pair_observables
    if sorted(pair_observables or ()) != (names := [name for name, _ in system.pair_observables]):
        raise ValueError(f"the runs recorded the pair observables {names}: pass those again")
    options = {name: value for name, value in recipe.settings().items() if name != "correlated"}
    options |= {name: value.array.tolist() for name, value in system.asked}
    return options | {
        "overlap": system.pairing or False,
        "overlap_samples": recipe.overlap_samples or None,
        "pair_observables": pair_observables,
        "correlations": "correlations" in options and recipe.correlated,
    }


def takes_options(function: Callable[..., Run]) -> Callable[..., Run]:
    """Spell out the function's `**options` in its signature, and where its docstring says `options`."""
    own = inspect.signature(function)
    parameters = [*list(own.parameters.values())[:-1], *inspect.signature(Options).parameters.values()]
    whole = own.replace(parameters=parameters)

    @functools.wraps(function)
    @with_enough_bits
    @tracing_defaults
    def checked(*arguments: Any, **keywords: Any) -> Run:
        try:
            whole.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{function.__name__}(): {error}") from None
        return function(*arguments, **keywords)

    lines = [inspect.getdoc(Options) or "", *(f"{name}: {kind.explained}" for name, kind in BY_OPTION.items())]
    explained = textwrap.indent("\n".join(lines), "    ")
    checked.__doc__ = (inspect.getdoc(function) or "").replace("    options\n", f"{explained}\n")
    checked.__signature__ = whole  # type: ignore[attr-defined]
    return checked
