"""Whether two jobs have the same settings. Merges, checkpoints and `extend` all ask here.

The numbers of their models are compared in identity.py.
"""

import dataclasses
import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pajax._arrays import AnyArray, Constant
from pajax.records.columns import RECORDED_AUTOMATICALLY
from pajax.records.parts import Recipe, in_columns, sweeps_in_short
from pajax.records.run import Run
from pajax.records.sameness import agree, same_path
from pajax.records.system import System

Description = dict[str, Any]  # by the names that the user knows. Checkpoints hold it as arrays
_UP_TO_ROUNDING = {"betas": agree, "strengths": lambda first, second: same_path({"": first}, {"": second})}
# These are held as hashes, whose values would tell the user nothing.
_IN_WORDS = {"model's sites": "model's sites or bonds", "model's kind": "model's kind, or rows of its terms"}


def short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def asked_for(observables: Iterable[Any]) -> str:
    """The observables that the user asked for, as text."""
    return json.dumps([pair for pair in observables if pair[0] not in RECORDED_AUTOMATICALLY])


def _in_short(value: Constant) -> Any:
    return value.array.tolist() if value.array.size == 1 else short_hash(value.array.astype(np.float32).tobytes())


def of_system(system: System) -> Description:
    """What was annealed and measured."""
    grid = system.graph.lattice if system.graph else None
    graph = system.graph and (grid and grid.shape, short_hash(system.graph.edges.tobytes()))
    return {
        "model": f"a {system}",
        "model's sites": json.dumps([graph, system.size, system.thermal]),
        "model's kind": system.kind + system.layout,
        "model's lattice": repr(grid),
        "model's spins": json.dumps(system.values and system.values.array.tolist()),
        "options for measuring": json.dumps({name: _in_short(value) for name, value in system.asked}),
        "observables": asked_for(system.observables),
        "pair_observables": json.dumps(system.pair_observables),
        "overlap": str(system.pairing or False),
        "moving terms": json.dumps(system.moving),
    }


def of_path(system: System, steps: Any, only: slice = slice(None)) -> Description:
    """The points of one `Run` or of a `Schedule`."""
    return {
        "betas": steps.betas[only],
        "strengths": np.ravel([steps.strengths[name][only] for name in system.moving]),
        "umbrella": np.ravel([values[only] for values in steps.umbrella.weighing.values()] if steps.umbrella else []),
    }


def described(system: System, recipe: Recipe, steps: Any, only: slice = slice(None)) -> Description:
    """The system, the path and the effort of a job together."""
    effort = {name: sweeps_in_short(getattr(steps, name)[only]) for name in ("sweeps", "dwell")}
    effort |= {"umbrella's block": steps.umbrella.block[only]} if steps.umbrella else {}
    precision = {"precision": str(steps.betas.dtype)}
    return of_system(system) | of_path(system, steps, only) | effort | precision | recipe.settings()


class Difference(NamedTuple):
    """A setting in which two jobs differ. It prints as words for a message."""

    name: str
    was: AnyArray
    now: AnyArray

    def __str__(self) -> str:
        return _IN_WORDS.get(self.name) or self.name + f" ({self.was}, and now {self.now})" * (self.now.ndim == 0)


def difference(was: Mapping[str, Any], now: Mapping[str, Any], but: Collection[str] = ()) -> Difference | None:
    """The first setting that differs, among those that both describe. An older file describes fewer."""
    for name in now:
        if name in was and name not in but and not _UP_TO_ROUNDING.get(name, np.array_equal)(was[name], now[name]):
            return Difference(name, np.asarray(was[name]), np.asarray(now[name]))
    return None


def with_columns_of(runs: Run, system: System) -> Run:
    """The runs with the columns of this system, which may record more things automatically.

    Columns that the runs lack are NaN. So are S(q) and G(r), if an older release measured them in another way.
    """
    if runs.correlations and system.sampled_unlike_magnetization > runs.system.sampled_unlike_magnetization:
        unknown = runs.correlations._replace(sums=runs.correlations.sums * np.nan)
        changed = dataclasses.replace(runs.system, sampled_unlike_magnetization=True)
        runs = dataclasses.replace(runs, system=changed, correlations=unknown)
    if runs.system.observables == system.observables:
        return runs
    own = {(name, shape): range(at.start, at.stop) for name, (at, shape) in runs.system.columns.items()}
    places = [
        place
        for name, (at, shape) in system.columns.items()
        for place in own.get((name, shape), [-1] * (at.stop - at.start))
    ]

    def with_all_columns(part: Any) -> Any:
        return part and type(part)(*(in_columns(field, array, places) for field, array in part._asdict().items()))

    system = dataclasses.replace(runs.system, observables=system.observables)
    moments, histogram = map(with_all_columns, (runs.moments, runs.histogram))
    return dataclasses.replace(runs, system=system, moments=moments, histogram=histogram)
