"""One call, from a model and the errors that are wanted to the results."""

import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from pajax._arrays import tracing_defaults
from pajax._checks import finite_array, key_words
from pajax._text import duration, printable
from pajax._threefry import folded_in
from pajax.analysis.diagnosis import Diagnosis, diagnose
from pajax.analysis.thermal.estimates import Estimates
from pajax.execution.checkpoint import Checkpoint
from pajax.execution.staging import is_staged
from pajax.io.merging import concatenated
from pajax.methods.options import Options
from pajax.methods.samples import as_samples, stacked
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.updates import LAZY
from pajax.models.protocol import Model
from pajax.models.spin_model import AnyModel
from pajax.records.run import Run
from pajax.records.status import totals_doubt
from pajax.simulation import planning, rules
from pajax.simulation.ordered_states import lowest_regular_state
from pajax.simulation.plan_file import PlanFile, move_of, with_move
from pajax.simulation.production import NEEDS_A_CEILING, NO_TIME_FOR_A_CEILING, Production, Sample, estimates_of
from pajax.simulation.protocol import Protocol, Protocols
from pajax.simulation.request import BY_ERRORS, Request, wanted_betas
from pajax.simulation.survey import survey

_CHOSEN = ("population", "sweeps", "dwell", "runs", "strengths", "resampling")
_PILOT = 2**32 - 1  # no run or sample has this number
_COMPILING = 3.0  # seconds for a new population, until a pilot has timed it
_SURE = 5  # errors
_MOST_DOUBTS = 3  # sentences in a verdict
_KEPT_NUMBERS = 2**20  # of a Target's final states, in each run


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Print it.

    Attributes:
        estimates: at the betas that were asked for, in their order.
        runs: with all steps, for `reweight`, `overlap`, `draw` or `save`.
        reached: whether every error is met and `diagnose` passes.
        protocol: the settings. For disorder samples it holds one for each.
        diagnosis: that of `diagnose(runs)`.
        seconds_missing: about how much longer the next round would have taken; 0 if none was cut.
    """

    estimates: Estimates
    runs: Run
    reached: bool
    protocol: Protocol | Protocols
    diagnosis: Diagnosis
    seconds_missing: float
    verdict: str
    _asked: tuple[str, ...] = ()

    def __repr__(self) -> str:
        columns, printed = self.estimates.columns(), self.estimates.printed_columns()
        left_out = [f"{name}: {columns[name]}" for name in self._asked if name in columns.keys() - printed]
        return "\n".join([str(self.estimates), *left_out, printable(self.verdict), str(self.diagnosis)])


def _with_local_move(model: Model, update: Any) -> Model:
    """Metropolis in a fixed order is not ergodic everywhere, and is slow at a small β. The lazy kind is neither."""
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
    names = errors.keys() if isinstance(errors, Mapping) else set()
    return {option: True for option, turning in BY_ERRORS.items() if turning & names} | options


def _keeping_draws(model: Model, options: dict[str, Any]) -> dict[str, Any]:
    if model.graph or "keep" in options:
        return options
    states = jax.eval_shape(type(model).probe_states, model)
    numbers = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(states))
    return options | {"keep": "all" if numbers * 2**14 <= _KEPT_NUMBERS else 256}


def _ceiling_for(protocol: Protocol, alone: bool) -> Protocol | None:
    if (
        not alone
        or protocol.betas is None
        or not isinstance(protocol.model, Hamiltonian)
        or protocol.options.get("overlap")
    ):
        return None
    model = protocol.model.with_update(protocol.model.structure.update.under_a_ceiling)
    found = planning.under_a_ceiling(dataclasses.replace(protocol, model=model))
    try:
        found.job(0)
    except ValueError:
        return None
    return found


def _too_large(ratio: float) -> str:
    return f"{math.ceil(100 * (ratio - 1))}% too large" if ratio < 2 else f"{ratio:.2g} times too large"


def _verdict(shortfalls: list[dict[str, float]], ok: bool, missing: float, note: str) -> tuple[bool, str]:
    worst = {name: max(each[name] for each in shortfalls) for name in shortfalls[0]}
    short = [
        f"the error of {name} is {'unknown' if math.isinf(ratio) else _too_large(ratio)}"
        for name, ratio in worst.items()
        if ratio > 1
    ] + ["the diagnosis objects"] * (not ok)
    if not (short or note):
        return True, "Reached." if worst else "Reached, with no error asked for."
    rest = f" The rest would take about {duration(missing)} more." * bool(missing)
    return False, f"Not reached{': ' * bool(short)}{', and '.join(short)}.{rest} {note}".strip()


def _missed_phase(model: Model, estimates: Estimates) -> str | None:
    """Z is at least the Boltzmann factor of any one state."""
    if not (isinstance(model, Hamiltonian) and model.system().in_bits):
        return None
    least, found = -estimates.betas * lowest_regular_state(model)[1], estimates.log_z
    missing = least - found.value - _SURE * np.fmax(found.error, 0) - 1e-5 * abs(least)
    if not (missing > 1).any():
        return None
    worst = np.nanargmax(missing)
    return (
        f"The runs have missed an ordered phase: at beta = {estimates.betas[worst]:.4g} one state alone gives "
        f"ln Z = {least[worst]:.5g}, and they give {found.value[worst]:.5g}."
    )


def _doubts(sample: Sample) -> list[str | None]:
    job = sample.protocol.job(0)
    huge = job.rounding_doubt() or (totals_doubt(sample.runs) if job.model.may_stay_huge else None)
    return [huge, _missed_phase(sample.protocol.model, sample.estimates)]


def _resumed(production: Production, protocols: list[Protocol], seconds: list[float], options: dict) -> list[Sample]:
    """New runs must replace those that have not recorded what the errors now need."""
    assert production.store is not None
    if any(doubt.startswith(NO_TIME_FOR_A_CEILING) for doubt in production.doubts):
        Checkpoint(production.store.folder_of(0, protocols[0]), protocols[0].job(0))
        if done := production.under_a_ceiling(protocols[0].followed_by(options=protocols[0].options | options)):
            return done
    more = {name: options[name] for name in BY_ERRORS if options.get(name) and not protocols[0].options.get(name)}
    if not more:
        return production.resumed(protocols, seconds)
    for number, protocol in enumerate(protocols):
        Checkpoint(production.store.folder_of(number, protocol), protocol.job(0))  # which refuses another model
    return production.first_round([each.followed_by(options=each.options | more) for each in protocols], max(seconds))


@tracing_defaults
def simulate(
    key: Array,
    model: AnyModel | Sequence[AnyModel],
    betas: Any = None,
    *,
    temperatures: Any = None,
    errors: Mapping[str, Any] | None = None,
    seconds: float | None = None,
    checkpoint: str | os.PathLike | None = None,
    update: Any = None,
    beta_min: float = 0.0,
    progress: bool | None = None,
    **options: Any,
) -> Simulation:
    """Results with the errors that you ask for. A pilot run chooses the schedule, the sweeps, R, M and the move.

    Args:
        model: any model, or a list of disorder samples, each of which is to reach the errors.
        betas, temperatures: either, in any order. For a `Target` the default is β = 1.
        errors: `{name: largest error}`, for fields of `Estimates`, observables or terms. An error may also be an
            array with one for each beta.
        seconds: return after about this long, with what has been reached. Without it, work of more than a day is
            refused. With it, the result depends on the machine's speed as well as on the key.
        checkpoint: a folder for the work. The same call again resumes, and one with smaller errors adds runs.
        update: "metropolis", "heat_bath", "wolff" or a list of moves, to choose a spin model's move yourself.
        beta_min: the first beta, for a `Target` whose `sample` does not belong to 0.
        progress: show the expected time and a progress bar. By default only long work does.
        options: what the runs record, as for `ensemble`: `overlap`, `structure_factor`, `keep` and so on. The runs of
            a `Target` keep their final states by default.

    Returns:
        `.estimates`, `.runs`, `.reached`, `.protocol`, `.diagnosis` and `.seconds_missing`.

    Example:
        >>> result = pajax.simulate(jax.random.key(0), pajax.ferromagnet((8, 8)), [0.4], errors={"energy": 0.003})
        >>> result.reached, round(float(result.estimates.energy.value[0]), 1)
        (True, -1.2)
    """
    start, words, (together, axes) = time.monotonic(), key_words(key), as_samples(model)
    samples = [jax.tree.map(lambda leaf, i=i: leaf[i], together) for i in range(math.prod(axes))]
    if is_staged(samples[0], words, betas, temperatures, errors):
        raise TypeError("simulate decides on the host: call it outside jit and vmap")
    if seconds is not None and ((limit := finite_array("seconds", seconds)).shape or limit <= 0):
        raise ValueError(f"seconds must be one positive number, got {seconds!r}")
    if not errors and seconds is None:
        raise ValueError('say when to stop: give errors, such as {"energy": 0.001}, or seconds')
    samples = [_with_local_move(each, update) for each in samples]
    free_move = update is None and isinstance(samples[0], Hamiltonian) and samples[0].structure.update == LAZY
    if axes and getattr(samples[0], "move", True) is None:
        raise ValueError("each Target needs a tuning of its own: call simulate for each")
    options, first = _checked_options(options, errors), float(finite_array("beta_min", beta_min))
    system = Options(population=2**15, sweeps=0, **options).job((), stacked(samples[:1]), [first], None).settings.system
    options = _keeping_draws(samples[0], options)
    request = Request.checked(wanted_betas(betas, temperatures, first, None if system.graph else 1.0), errors, system)

    def key_of(number: int) -> np.ndarray:
        return np.asarray(folded_in(words, number))

    deadline = start + (seconds or math.inf)
    store = None if checkpoint is None else PlanFile(checkpoint, np.asarray(words), request.betas)
    production = Production(
        request, deadline, store, progress, _COMPILING, lambda protocol: _ceiling_for(protocol, not axes)
    )

    def begun() -> list[Sample]:
        pilots_end = start + rules.PILOTS_SHARE * (deadline - start)
        found = survey(key_of(_PILOT), samples, first, request, pilots_end, free_move, options)
        route, production.compiling = planning.Route(found), found.compiling
        protocol = planning.plan(route, request, np.asarray(words), options)
        production.doubts = [found.doubt] if found.doubt else []
        if found.first_order and (done := production.under_a_ceiling(protocol)):
            return done
        protocols = [
            dataclasses.replace(protocol, key=key_of(number), model=with_move(sample, move_of(protocol.model)))
            for number, sample in enumerate(samples)
        ]
        return production.first_round(protocols if axes else [protocol], route.seconds(protocol))

    with store.in_turn() if store else contextlib.nullcontext():
        if store and (stored := store.read(samples, options, free_move)):
            production.doubts = list(store.doubts)
            done = _resumed(production, *stored, options)
        else:
            done = begun()
        done = done if NEEDS_A_CEILING in production.doubts else production.finished(done)

    runs = production.judged(done[0].runs)
    if axes:
        runs = concatenated([jax.tree.map(lambda leaf: leaf[None], sample.runs) for sample in done], 0)
    diagnosis = diagnose(runs)
    doubts = [*production.doubts, *(doubt for sample in done for doubt in _doubts(sample))]
    note = " ".join(list(dict.fromkeys(filter(None, doubts)))[:_MOST_DOUBTS])
    reached, verdict = _verdict([sample.shortfalls for sample in done], diagnosis.ok, production.remaining, note)
    made_by = Protocols(sample.protocol for sample in done) if axes else done[0].protocol
    missing = 0.0 if reached else production.remaining
    estimates = estimates_of(runs, request.betas)
    return Simulation(estimates, runs, reached, made_by, diagnosis, missing, verdict, tuple(request.errors))
