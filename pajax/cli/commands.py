"""What each command does."""

import argparse
import os
import uuid
from collections.abc import Callable
from typing import Any, BinaryIO

import jax
import numpy as np

import pajax
from pajax._arrays import stacked
from pajax._checks import whole_number
from pajax._text import as_word
from pajax._xla import available_devices
from pajax.cli import models
from pajax.cli.files import joined
from pajax.cli.schedules import betas_of, numbers, path, ramp_steps
from pajax.execution.budget import plan_budget
from pajax.io.archive import to_arrays
from pajax.io.files import write_whole
from pajax.methods.options import Options
from pajax.methods.samples import checked_model
from pajax.records.run import shown_in_temperatures

_RECORDS = ("overlap", "structure_factor", "correlations", "distributions", "lean")
_PILOT = 2**32 - 1  # no run has this number
_PILOT_POPULATION = 2048


class _Output:
    """The file of --output. It is checked before the work, so that none is lost."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._file, self._force = (file := options.output), options.force
        if file.is_dir() or not file.parent.is_dir() or not os.access(file.parent, os.W_OK):
            raise ValueError(f"cannot write {file}: name a file in a writable folder that exists")
        if file.exists() and not options.force:
            raise ValueError(f"{file} exists: choose another --output, or replace it with --force")

    def write(self, content: Callable[[BinaryIO], None], what: object) -> None:
        try:
            write_whole(self._file, content, replace=self._force)
        except FileExistsError:
            write_whole(other := self._file.with_stem(f"{self._file.stem}-{uuid.uuid4().hex[:8]}"), content)
            raise ValueError(
                f"another command has written {self._file} meanwhile, so this one's result is in {other}"
            ) from None
        print(f"{self._file}: {what}")

    def save(self, runs: pajax.Run) -> None:
        self.write(lambda file: np.savez_compressed(file, **to_arrays(runs)), runs)  # type: ignore[arg-type]


def _chosen(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in (*names, "keep", "checkpoint", "memory_limit")}


def _model_of(runs: pajax.Run, options: argparse.Namespace) -> Any:
    def require_as_many(first: pajax.SpinModel, samples: int) -> None:
        if samples != (held := runs.shape[0] if len(runs.shape) > 1 else 1):
            raise ValueError(f"--disorder-seed names {samples:,} samples, but the files hold {held}")

    return models.model(options, require_as_many)


def run(options: argparse.Namespace) -> None:
    output, key, sweeps = _Output(options), jax.random.key(options.seed), numbers(options.sweeps)
    chosen = _chosen(options, "runs", "population", "resampling", *_RECORDS)
    dwell = numbers(options.dwell)
    if options.microcanonical:
        if options.adaptive_sweeps or options.steps is not None or options.strength or ramp_steps(options):
            raise ValueError(
                "--microcanonical makes its own schedule: leave out --steps, --adaptive-sweeps, --strength and --ramp"
            )
        if isinstance(options.disorder_seed, range):
            raise ValueError("--microcanonical takes one disorder seed, since samples differ in their levels")
        output.save(pajax.microcanonical(key, models.model(options), sweeps=sweeps, dwell=dwell, **chosen))
        return
    betas = betas_of(options)

    def require_room(first: pajax.SpinModel, samples: int) -> None:
        recorded = {name: value for name, value in chosen.items() if name not in ("runs", "checkpoint")}
        job = Options(sweeps=0, **recorded).job((), stacked([checked_model(first)]), betas, None)
        plan_budget(job, samples * whole_number("runs", options.runs, 1), None, available_devices())

    model = models.model(options, require_room)
    steps = path(options, betas, model)
    if options.adaptive_sweeps:
        pilot_key, population = jax.random.fold_in(key, _PILOT), min(options.population, _PILOT_POPULATION)
        mean, first = float(np.mean(sweeps)), model[0] if isinstance(model, list) else model
        sweeps = pajax.adaptive_sweeps(pilot_key, first, population=population, mean_sweeps=mean, **steps)
    runs = pajax.ensemble(key, model, sweeps=sweeps, dwell=dwell, **steps, **chosen)
    output.save(shown_in_temperatures(runs, bool(options.temperatures)))


def simulate(options: argparse.Namespace) -> None:
    output = options.output and _Output(options)
    names = ("temperatures", "seconds", "checkpoint", "update", *_RECORDS)
    chosen = {name: value for name in names if (value := getattr(options, name)) is not None and value is not False}
    key, model = jax.random.key(options.seed), models.model(options)
    result = pajax.simulate(key, model, options.betas, errors=dict(options.error), **chosen)
    try:
        print(result.estimates.table(), result.verdict, result.diagnosis, result.protocol, sep="\n\n", flush=True)
    finally:  # neither a closed pipe nor a full disk may lose both the table and the runs
        if output:
            output.save(result.runs)


def extend(options: argparse.Namespace) -> None:
    output, runs = _Output(options), joined(options.files)
    betas, model = betas_of(options, float(runs.betas.max())), _model_of(runs, options)
    effort = {"sweeps": numbers(options.sweeps), "dwell": numbers(options.dwell)}
    output.save(pajax.extend(runs, model, **path(options, betas, model, runs), **effort, **_chosen(options)))


def draw(options: argparse.Namespace) -> None:
    output = _Output(options)
    states = pajax.draw(jax.random.key(options.seed), joined(options.files), options.count)
    output.write(lambda file: np.save(file, states), f"states of shape {states.shape}")


def merge(options: argparse.Namespace) -> None:
    _Output(options).save(joined(options.files))


def stack(options: argparse.Namespace) -> None:
    _Output(options).save(joined(options.files, pajax.stack))


def reanneal(options: argparse.Namespace) -> None:
    output, runs = _Output(options), joined(options.files, pajax.stack)
    samples = _model_of(runs, options)
    samples = samples if isinstance(samples, list) else [samples]
    chosen = {name: getattr(options, name) for name in ("population", "checkpoint", "memory_limit")}
    runs = pajax.reanneal(jax.random.key(options.seed), runs, samples, sweeps=numbers(options.sweeps), **chosen)
    output.save(runs)
    print(pajax.diagnose(runs))


def minimize(options: argparse.Namespace) -> None:
    instance = models.instance(options)
    best = pajax.minimize(
        jax.random.key(options.seed),
        instance.model,
        population=options.population,
        sweeps=options.sweeps,
        seconds=options.seconds,
    )
    state = (best.state + 1) // 2 if options.format == "qubo" else best.state
    print(f"objective {instance.objective(best.energy):.16g}\nenergy {best.energy:.16g}\nfamilies {best.families}")
    print("state", *state.ravel())
    if list(instance.labels) not in (list(range(state.size)), list(range(1, state.size + 1))):
        print("labels", *map(as_word, instance.labels))
