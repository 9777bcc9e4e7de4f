"""A checkpoint of `simulate`: `plan.npz` holds the protocols, and a folder for each holds its runs."""

import contextlib
import dataclasses
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pajax.annealing.pairing import PAIRINGS
from pajax.execution.processes import broadcast_from_first_process
from pajax.io.archive import tuning_in, tuning_to_arrays
from pajax.io.files import read_arrays, write_arrays
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.moves.updates import CLUSTERS, UPDATES
from pajax.models.protocol import Model
from pajax.records.sameness import agree
from pajax.records.umbrellas import Umbrella
from pajax.simulation.ceiling_protocol import CeilingProtocol
from pajax.simulation.doubt import Doubt
from pajax.simulation.protocol import Protocol
from pajax.simulation.request import BY_ERRORS, Request

PLAN_VERSION = 3
_ASKED = "options for measuring"  # in job.npz, from version 4 on
_BY_SAMPLE = ("key", "sweeps", "dwell", "population", "runs", "stage", "missed_phase")
# Version 2 stored a doubt that began with these words. The checks now judge that case anew.
_NOW_CHECKED = "The pilot met a first-order transition"


def move_of(model: Model) -> dict[str, np.ndarray]:
    if isinstance(model, Hamiltonian):
        return {"update": np.array(model.structure.update.name)}
    return tuning_to_arrays(model.tuning) | {"wide": np.array(model.needs_64_bits)}


def with_move(model: Any, move: dict[str, np.ndarray]) -> Model:
    if isinstance(model, Hamiltonian):
        own = model.structure.update
        known = {update.name: update for update in (*UPDATES, own.under_a_ceiling, own)}
        return model.with_update(known[str(move["update"])])
    model = model.in_64_bits() if move.get("wide") else model
    return model.with_tuning(tuning) if model.reversible and (tuning := tuning_in(move)) else model


def agreed_by_all_processes(protocols: list[Protocol]) -> list[Protocol]:
    """Under `jax.distributed` each process has a clock of its own, so the first one's plan holds for all."""
    if jax.process_count() == 1:
        return protocols
    plain: list[dict[str, Any]] = [vars(each) | {"model": move_of(each.model), "options": None} for each in protocols]
    for each, ours in zip(plain := broadcast_from_first_process(plain), protocols, strict=True):
        each.update(model=with_move(ours.model, each["model"]), options=ours.options)
    return [type(protocols[0])(**each) for each in plain]


def _upgraded(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 1 kept no doubts, and version 2 kept only their sentences."""
    if arrays["plan version"] >= 3:
        return arrays
    texts = [text for text in arrays.get("doubts", ()) if not text.startswith(_NOW_CHECKED)]
    doubts = {"doubts": np.array(texts, str), "doubts.kind": np.full(len(texts), "rounding")}
    return arrays | doubts | {"samples.missed_phase": np.full((len(arrays["samples.key"]), 2), np.nan)}


@contextlib.contextmanager
def claimed(path: Path, wait: bool = False) -> Iterator[bool]:
    """Whether no other process holds this lock. On a file system without locks, none does."""
    import filelock

    with contextlib.ExitStack() as held:
        try:
            held.enter_context(filelock.FileLock(path, fallback_to_soft=False, blocking=wait))
            free = True
        except OSError as error:
            free = not isinstance(error, filelock.Timeout)
        yield free


class PlanFile:
    """Reads and writes the plan. The folders of the runs check the model and the options, as they do for `ensemble`."""

    def __init__(self, folder: str | os.PathLike, key: np.ndarray, request: Request) -> None:
        self._folder, self._asked = Path(folder), {"key": key, "betas asked for": np.unique(request.betas)}
        self._in_temperatures = request.in_temperatures
        if self._folder.exists() and not self._folder.is_dir():
            raise NotADirectoryError(f"checkpoint must be a folder, but {self._folder} is a file")
        self._folder.mkdir(parents=True, exist_ok=True)
        self.doubts: list[Doubt] = []  # the pilot's
        self.seconds_a_run: list[float] = []  # of each sample, once the plan is read

    def in_turn(self) -> contextlib.AbstractContextManager:
        """A lock. A second caller waits, and then finds the work done. The processes of one job go on together."""
        return claimed(self._folder / "plan.lock", True) if jax.process_count() == 1 else contextlib.nullcontext()

    def folder_of(self, sample: int, protocol: Protocol) -> Path:
        return self._folder / f"sample-{sample}-stage-{protocol.stage}"

    def write(self, protocols: Sequence[Protocol], seconds_a_run: Sequence[float]) -> None:
        first = protocols[0]
        arrays = {f"samples.{name}": np.array([getattr(each, name) for each in protocols]) for name in _BY_SAMPLE}
        arrays |= {"plan version": np.array(PLAN_VERSION), "betas": first.betas}
        arrays |= {
            "samples.seconds": np.array(seconds_a_run),
            "doubts": np.array([doubt.text for doubt in self.doubts], str),
        }
        arrays["doubts.kind"] = np.array([doubt.kind for doubt in self.doubts], str)
        arrays |= {
            f"umbrella.{name}": part for name, part in (first.umbrella._asdict() if first.umbrella else {}).items()
        }
        for name in ("plan.npz", "plan-copy.npz"):  # a pilot cannot be repeated bit for bit on another machine
            write_arrays(self._folder / name, arrays | self._asked | move_of(first.model))

    def _arrays(self) -> dict[str, np.ndarray] | None:
        for name in ("plan.npz", "plan-copy.npz"):
            try:
                return read_arrays(self._folder / name)
            except FileNotFoundError:
                continue
            except ValueError as error:
                warnings.warn(f"{error}; it is written again", stacklevel=2)
        return None

    def _as_recorded(self, protocol: Protocol, sample: int) -> Protocol:
        """The protocol with the options that its stored runs have, which other names in `errors` may have turned on."""
        try:
            job = read_arrays(
                self.folder_of(sample, protocol) / "job.npz", only=("observables", "correlated", "overlap", _ASKED)
            )
            names, correlated = dict(json.loads(job["observables"].item())), int(job["correlated"])
        except (FileNotFoundError, KeyError, ValueError):
            return protocol
        options = {name: value for name, value in protocol.options.items() if name not in BY_ERRORS}
        if (pairing := str(job.get("overlap", protocol.options.get("overlap", False)))) in (*PAIRINGS, "True"):
            options["overlap"] = protocol.options.get("overlap") or pairing
        if "structure_factor" in names.keys() - {*protocol.model.observables, *protocol.model.observed}:
            options["structure_factor"] = True
        if correlated and "correlations" in str(job.get(_ASKED, "correlations")):
            options["correlations"] = protocol.options.get("correlations") or correlated
        return dataclasses.replace(protocol, options=options)

    def read(self, models: Sequence[Model], options: dict[str, Any], free_move: bool) -> list[Protocol] | None:
        if (arrays := self._arrays()) is None:
            return None
        try:
            if arrays["plan version"] > PLAN_VERSION:
                raise ValueError(f"the checkpoint in {self._folder} is from a newer pajax: upgrade pajax")
            arrays = _upgraded(arrays)
            same = {
                "key": np.array_equal(arrays["key"], self._asked["key"]),
                "betas": agree(arrays["betas asked for"], self._asked["betas asked for"]),
                "model": len(arrays["samples.key"]) == len(models)
                and ("update" in arrays) == ("update" in move_of(models[0])),
            }
            if same["model"] and "update" in arrays:
                own = models[0].structure.update  # type: ignore[attr-defined]
                allowed = [own, *[CLUSTERS] * free_move] if len(arrays["betas"]) else [own.under_a_ceiling]
                same["update"] = arrays["update"] in [update.name for update in allowed]
            for name in [name for name in same if not same[name]][:1]:
                raise ValueError(
                    f"the checkpoint in {self._folder} was made with different {name}: repeat the first call's, or use "
                    "another folder. Only errors and seconds may change"
                )
            kind = Protocol if len(betas := arrays["betas"]) else CeilingProtocol
            parts = [arrays[f"umbrella.{name}"] for name in Umbrella._fields if "umbrella.centre" in arrays]
            protocols = [
                kind(
                    key,
                    with_move(model, arrays),
                    betas,
                    sweeps,
                    dwell,
                    int(population),
                    int(runs),
                    options,
                    self._in_temperatures,
                    int(stage),
                    tuple(missed),
                    umbrella=Umbrella(*parts) if parts else None,
                )
                for model, key, sweeps, dwell, population, runs, stage, missed in zip(
                    models, *(arrays[f"samples.{name}"] for name in _BY_SAMPLE), strict=True
                )
            ]
            self.doubts = list(map(Doubt, arrays["doubts.kind"].tolist(), arrays["doubts"].tolist()))
            self.seconds_a_run = arrays["samples.seconds"].tolist()
            return [self._as_recorded(each, n) for n, each in enumerate(protocols)]
        except KeyError as error:
            raise ValueError(f"the plan in {self._folder} is not one of simulate: it lacks {error}") from None
