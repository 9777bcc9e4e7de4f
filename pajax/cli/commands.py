"""What each command does."""

import argparse
import csv
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import pajax
from pajax._checks import whole_number
from pajax.cli import models
from pajax.io.files import write_whole
from pajax.io.text import read_lines

_PILOT = 2**32 - 1  # no run has this number
_PILOT_POPULATION = 2048


def _writable(options: argparse.Namespace) -> Path:
    """Checked before the work, so that none is lost."""
    path: Path = options.output
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: name a file in a writable folder that exists")
    if path.exists() and not options.force:
        raise ValueError(f"{path} exists: choose another --output, or replace it with --force")
    return path


def _numbers(path: Path) -> np.ndarray:
    return np.array([line.number(i) for line in read_lines(path) for i in range(len(line.words))])


def _equal_steps(options: argparse.Namespace, start: float) -> np.ndarray:
    steps = 100 if options.steps is None else whole_number("--steps", options.steps, 1)
    return np.linspace(start, options.beta_max, steps + 1)


def _sweeps(options: argparse.Namespace) -> int | np.ndarray:
    return _numbers(options.sweeps) if isinstance(options.sweeps, Path) else options.sweeps


def _chosen(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in (*names, "keep", "checkpoint", "memory_limit")}


def _save(output: Path, runs: pajax.Run) -> None:
    pajax.save(output, runs)
    print(f"{output}: {runs}")


def run(options: argparse.Namespace) -> None:
    output, model, key, sweeps = (
        _writable(options),
        models.model(options),
        jax.random.key(options.seed),
        _sweeps(options),
    )
    chosen = _chosen(options, "runs", "population", "resampling", "overlap", "structure_factor")
    if options.microcanonical:
        if options.adaptive_sweeps or options.steps is not None:
            raise ValueError("--microcanonical makes its own schedule: leave out --steps and --adaptive-sweeps")
        _save(output, pajax.microcanonical(key, model, sweeps=sweeps, **chosen))
        return
    if options.temperatures:
        betas = pajax.temperature_schedule(options.temperatures, approach_steps=options.steps)
    else:
        betas = _numbers(options.betas) if options.betas else _equal_steps(options, 0)
    if options.adaptive_sweeps:
        pilot_key, population = jax.random.fold_in(key, _PILOT), min(options.population, _PILOT_POPULATION)
        mean = float(np.mean(sweeps))
        sweeps = pajax.adaptive_sweeps(pilot_key, model, betas, population=population, mean_sweeps=mean)
    _save(output, pajax.ensemble(key, model, betas, sweeps=sweeps, **chosen))


def extend(options: argparse.Namespace) -> None:
    output, runs = _writable(options), _merged(options.files)
    if options.temperatures:
        betas = pajax.temperature_schedule(options.temperatures)[-len(options.temperatures) :]
    else:
        betas = _numbers(options.betas) if options.betas else _equal_steps(options, float(runs.betas.max()))[1:]
    _save(output, pajax.extend(runs, models.model(options), betas, sweeps=_sweeps(options), **_chosen(options)))


def draw(options: argparse.Namespace) -> None:
    output = _writable(options)
    states = pajax.draw(jax.random.key(options.seed), _merged(options.files), options.count)
    write_whole(output, lambda file: np.save(file, states))
    print(f"{output}: states of shape {states.shape}")


def _merged(paths: Sequence[Path]) -> pajax.Run:
    parts = [pajax.load(path) for path in paths]
    try:
        return pajax.merge(*parts)
    except ValueError as error:
        raise ValueError(re.sub(r"argument (\d+)", lambda match: str(paths[int(match[1])]), str(error))) from None


def merge(options: argparse.Namespace) -> None:
    _save(_writable(options), _merged(options.files))


def report(options: argparse.Namespace) -> None:
    runs = _merged(options.files)
    estimates = pajax.estimate(runs, weights=options.weights)
    estimates = pajax.disorder_average(estimates) if len(runs.shape) == 2 else estimates
    if options.csv:
        columns = {"beta": estimates.betas, **estimates._arrays()}
        csv.writer(sys.stdout, lineterminator="\n").writerows(
            [list(columns), *np.transpose(list(columns.values())).tolist()]
        )
    else:
        print(estimates.table(), end="\n\n")
    print(pajax.diagnose(runs), file=sys.stderr if options.csv else sys.stdout)


def minimize(options: argparse.Namespace) -> None:
    instance = models.instance(options)
    best = pajax.minimize(
        jax.random.key(options.seed), instance.model, population=options.population, sweeps=options.sweeps
    )
    state = (best.state + 1) // 2 if options.format == "qubo" else best.state
    print(f"objective {instance.objective(best.energy):.16g}\nenergy {best.energy:.16g}\nfamilies {best.families}")
    print("state", *state.ravel())
