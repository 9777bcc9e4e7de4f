"""One call, from a model and the errors that are wanted to the results."""

import dataclasses
import functools
import math
import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from pajax._arrays import stacked, tracing_defaults
from pajax._checks import as_key, checked_strengths, finite_array, key_words
from pajax._threefry import folded_in
from pajax.execution.staging import is_staged
from pajax.methods.more_bits import with_enough_bits
from pajax.methods.options import Options
from pajax.methods.samples import as_samples, checked_model
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.updates import CLUSTERS, LAZY
from pajax.models.protocol import Model
from pajax.models.spin_model import AnyModel
from pajax.models.target import Target
from pajax.simulation.doubt import INTERRUPTED
from pajax.simulation.drawn_samples import disorder_average_of
from pajax.simulation.reporting import Reporter
from pajax.simulation.request import OF_THE_OVERLAP, Request, turned_on_by, wanted_points
from pajax.simulation.result import Simulation, of_all_paths
from pajax.simulation.streams import Stream
from pajax.simulation.task import Plane, Task, TooLong, simulate_path

_CHOSEN = ("population", "sweeps", "dwell", "runs", "strengths", "umbrella", "resampling")
_KEPT_NUMBERS = 2**20  # of a Target's final states, in each run
# A term looks like a glass's if it has so many rows, and the mean of its factors is below this share of their spread.
_LEAST_GLASS, _MOST_MEAN = 16, 0.3


def _with_local_move(model: Model, update: Any) -> Model:
    """The model with the lazy kind of Metropolis, since a fixed order is not always ergodic, and is
    slow at a small β.
    """
    if not isinstance(model, Hamiltonian):
        if update is not None:
            raise ValueError("update is for spin models: give a Target its own move, or none")
        return model
    return model.with_update(model.structure.update.ergodic if update is None else update)


def _checked_options(options: dict[str, Any], errors: Any) -> dict[str, Any]:
    known = [field.name for field in dataclasses.fields(Options) if field.name not in _CHOSEN]
    for name in options.keys() - known:
        hint = "chooses it; ensemble takes it" if name in _CHOSEN else f"takes {', '.join(known)}"
        raise TypeError(f"{name} is no option of simulate, which {hint}")
    return turned_on_by(errors if isinstance(errors, Mapping) else ()) | options


def _keeping_draws(model: Model, options: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(model, Target) or "keep" in options:
        return options
    return options | {"keep": "all" if model.numbers_in_a_state * 2**14 <= _KEPT_NUMBERS else 256}


def _may_take_clusters(model: Model, moving: Mapping[str, Any]) -> bool:
    if not (isinstance(model, Hamiltonian) and model.structure.update == LAZY):
        return False
    try:
        return bool(model.with_structure(update=CLUSTERS).moving(moving))
    except ValueError:
        return False


def _warn_of_a_glass(model: Model, request: Request) -> None:
    """A glass's magnetization does not order, so errors asked of it are most likely meant for the overlap."""
    names = sorted(request.errors.keys() & {"correlation_length", "binder", "susceptibility"})
    if not names or not isinstance(model, Hamiltonian) or model.order is not None:
        return
    weights = [t.weights() for t in model.expanded().terms.values() if t.form.width > 1 and not t.vanishes]
    if weights and all(len(w) >= _LEAST_GLASS and abs(w.mean()) < _MOST_MEAN * w.std() for w in weights):
        warnings.warn(
            f"errors[{names[0]!r}] is that of the magnetization, which does not order in a spin glass. For the "
            f"overlap's, ask for {OF_THE_OVERLAP + names[0]!r}",
            stacklevel=5,
        )


def _along(task: Task, work: Callable[[Task], Simulation], spent: float) -> Simulation:
    """Works along one path.

    Once seconds were `spent` on earlier paths it must give a result, or theirs would be lost.
    """
    try:
        return work(task)
    except (TooLong, KeyboardInterrupt) as reason:
        if not spent:
            raise
        interrupted = isinstance(reason, KeyboardInterrupt)
    found = work(dataclasses.replace(task, deadline=time.monotonic() + (0 if interrupted else spent)))
    return found.interrupted() if interrupted else found


@with_enough_bits
@tracing_defaults
def simulate(
    key: Array,
    model: AnyModel | Sequence[AnyModel] | Callable[[Array], AnyModel],
    betas: Any = None,
    *,
    temperatures: Any = None,
    strengths: Mapping[str, Any] | None = None,
    errors: Mapping[str, Any] | None = None,
    seconds: float | None = None,
    checkpoint: str | os.PathLike | None = None,
    update: Any = None,
    beta_min: float = 0.0,
    progress: bool | None = None,
    **options: Any,
) -> Simulation:
    """Results with the errors that you ask for. A pilot run chooses the schedule, the sweeps, R, M and the move.

    A result is reached only if runs with fewer sweeps agree with it, and if it accounts for the lowest states that a
    search finds. docs/choosing.md explains both checks. If they show a first-order transition, an umbrella crosses it.

    Args:
        model: any model, or a list of disorder samples, each of which is to reach the errors. Or a function that draws
            a sample from a key. The errors are then those of disorder averages, and samples are added until they are
            met. Sample n is drawn from `jax.random.fold_in(key, n)`.
        betas, temperatures: either, in any order. For a `Target` the default is β = 1.
        strengths: `{name: values}` of terms. They broadcast with the betas to a list of points, a grid row by row.
        errors: `{name: largest error}`, for fields of `Estimates`, observables or terms; or for fields of `Overlap`,
            as in "overlap.binder". An error may also be an array with one for each point.
        seconds: return after about this long, with what has been reached. Without it, work of more than a day is
            refused. With it, the result depends on the machine's speed as well as on the key.
        checkpoint: a folder for the work. The same call again resumes, and one with smaller errors adds runs.
        update: "metropolis", "heat_bath", "wolff" or a list of moves, to choose a spin model's move yourself.
        beta_min: the first beta, for a `Target` whose `sample` does not belong to 0.
        progress: say what each round does and why, and show a progress bar. By default only long work does.
        options: what the runs record, as for `ensemble`: `overlap`, `structure_factor`, `keep` and so on. The runs of
            a `Target` keep their final states by default.

    Returns:
        `.estimates`, `.overlap`, `.samples`, `.runs`, `.reached`, `.protocol`, `.diagnosis`, `.doubts` and
        `.seconds_missing`. After Ctrl-C they hold what was finished, as not reached.

    Example:
        >>> result = pajax.simulate(jax.random.key(0), pajax.ferromagnet((8, 8)), [0.4], errors={"energy": 0.003})
        >>> result.reached, round(float(result.estimates.energy.value[0]), 1)
        (True, -1.2)
    """
    start, words, drawn = time.monotonic(), key_words(key), callable(model) and not isinstance(model, Model)
    if is_staged(words, betas, temperatures, errors, strengths):
        raise TypeError("simulate decides on the host: call it outside jit and vmap")
    function: Any = model
    together, axes = as_samples(function(as_key(folded_in(words, 0))) if drawn else model)
    samples = [jax.tree.map(lambda leaf, i=i: leaf[i], together) for i in range(math.prod(axes))]
    if is_staged(samples[0]):
        raise TypeError("simulate decides on the host: call it outside jit and vmap")
    if seconds is not None and ((limit := finite_array("seconds", seconds)).shape or limit <= 0):
        raise ValueError(f"seconds must be one positive number, got {seconds!r}")
    if not errors and seconds is None:
        raise ValueError('say when to stop: give errors, such as {"energy": 0.001}, or seconds')
    if drawn and axes:
        raise ValueError("the function must draw one sample from its key, and gave several")
    samples, moving = (
        [_with_local_move(each, update) for each in samples],
        checked_strengths(strengths, samples[0].strengths),
    )
    if (axes or drawn) and getattr(samples[0], "move", True) is None:
        raise ValueError("each Target needs a tuning of its own: call simulate for each")
    options, first = _checked_options(options, errors), float(finite_array("beta_min", beta_min))
    options = {"lean": True} | options if drawn else _keeping_draws(samples[0], options)
    trial = Options(population=2**15, sweeps=0, strengths=dict.fromkeys(moving, 0), **options)
    system = trial.job((), stacked(samples[:1]), [first], None).settings.system
    points, values = wanted_points(betas, temperatures, moving, first, None if system.graph else 1.0)
    request = Request.checked(points, errors, system, first, temperatures is not None)
    _warn_of_a_glass(samples[0], request)

    def draw(at: dict[str, np.ndarray], number: int) -> Model:
        return _with_local_move(checked_model(function(as_key(folded_in(words, number)))), update).at(at)

    # Each path cools at fixed strengths. A ramp would be shorter, but could cross a first-order line unnoticed.
    distinct, path_of = np.unique(values, axis=0, return_inverse=True)
    paths, names, deadline = list[Simulation](), [], start + (seconds or math.inf)
    plane = Plane(len(distinct))
    for number, row in enumerate(distinct):
        at = dict(zip(moving, map(np.asarray, row), strict=True))
        several, left = len(distinct) > 1, (deadline - time.monotonic()) / (len(distinct) - number)
        names.append(", ".join(f"{name} = {value:g}" for name, value in at.items()))
        task = Task(
            np.asarray(folded_in(Stream.PATHS.key_from(words), number) if several or drawn else words),
            request.only(path_of.ravel() == number),
            options | ({"strengths": at} if at else {}),
            time.monotonic() + left,
            None if checkpoint is None else Path(checkpoint, *[f"path-{number}"] * several),
            Reporter(progress, start, names[-1] * several),
            update is None and not drawn and _may_take_clusters(samples[0], moving),
            plane,
        )
        work = functools.partial(simulate_path, samples=[each.at(at) for each in samples], listed=bool(axes))
        work = functools.partial(disorder_average_of, draw=functools.partial(draw, at)) if drawn else work
        paths.append(_along(task, work, time.monotonic() - start if paths else 0))
        if any(doubt.kind == INTERRUPTED.kind for doubt in paths[-1].doubts):
            deadline = start  # the other paths get only their first runs, so that every point has a result
    return of_all_paths(paths, names, np.argsort(np.argsort(path_of.ravel(), kind="stable")))
