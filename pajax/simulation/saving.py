"""`save` and `load`, for runs and for results of `simulate`. docs/file-format.md has both formats."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from pajax._arrays import is_traced
from pajax.analysis.averaging.averages import Averages, Replicates
from pajax.analysis.averaging.measurement import Measurement
from pajax.analysis.diagnosis import Diagnosis
from pajax.analysis.findings import Finding
from pajax.analysis.glasses.overlaps import Overlap
from pajax.analysis.glasses.pair_averages import PairAverages
from pajax.analysis.thermal.estimates import Estimates
from pajax.io import archive
from pajax.io.files import read_arrays, write_arrays
from pajax.records.run import Run, RunsOrResult, checked_runs
from pajax.records.system import System
from pajax.simulation.doubt import Doubt
from pajax.simulation.result import Simulation

Arrays = dict[str, np.ndarray]

# A file can name no other classes. It holds their fields by name, so a change of one needs a new format version.
_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Simulation, Estimates, Overlap, Measurement, Replicates, Averages, PairAverages, Diagnosis, Doubt)
}


def _outline(value: Any, name: str, arrays: Arrays) -> Any:
    """A part of a result as JSON. Its arrays are added to `arrays`, under names such as "estimates.energy.value"."""

    def of_each(parts: Any) -> dict[str, Any]:
        return {str(key): _outline(part, f"{name}{'.' * bool(name)}{key}", arrays) for key, part in parts}

    if isinstance(value, Run):
        arrays |= {f"{name}.{own}": array for own, array in archive.to_arrays(value).items()}
        return {"kind": "runs", "name": name}
    if isinstance(value, System):  # all parts of a result have the same graph
        arrays |= {"edges": value.graph.edges} if value.graph else {}
        return {"kind": "system", "description": archive.described_system(value)}
    if isinstance(value, Finding):
        return {"kind": "finding", "text": str(value), "parts": of_each(vars(value).items())}
    if dataclasses.is_dataclass(value):
        fields = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {"kind": type(value).__name__, "parts": of_each(fields)}
    if isinstance(value, dict | tuple):
        parts = value.items() if isinstance(value, dict) else enumerate(value)
        return {"kind": "dict" if isinstance(value, dict) else "tuple", "parts": of_each(parts)}
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"kind": "array", "name": name}
    return value.item() if isinstance(value, np.generic) else value


def _rebuilt(outline: Any, arrays: Arrays, path: str | os.PathLike) -> Any:
    if not isinstance(outline, dict):
        return outline
    parts = {name: _rebuilt(part, arrays, path) for name, part in outline.get("parts", {}).items()}
    match outline["kind"]:
        case "runs":
            prefix = f"{outline['name']}."
            return archive.runs_in({n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}, path)
        case "system":
            return archive.system_in(outline["description"], arrays)
        case "finding":
            vars(finding := Finding(outline["text"])).update(parts)
            return finding
        case "dict":
            return parts
        case "tuple":
            return tuple(parts.values())
        case "array":
            return arrays[outline["name"]]
    return _CLASSES[outline["kind"]](**parts)


def _arrays_of(result: Simulation) -> Arrays:
    """The protocol is kept as its text, since no file holds the functions of a model."""
    arrays: Arrays = {}
    outline = _outline(dataclasses.replace(result, protocol=str(result.protocol)), "", arrays)
    description = json.dumps(archive.header() | {"result": outline})
    return arrays | {"format_version": np.array(archive.FORMAT_VERSION), "description": np.array(description)}


def save(path: str | os.PathLike, runs: RunsOrResult) -> None:
    """Write runs, or a whole result of `simulate`, to one `.npz` file at exactly this path.

    An older file is replaced only by a whole new one. NumPy alone can open the file, and it holds no pickle.
    """
    if isinstance(path, RunsOrResult):
        raise TypeError("save takes the path first: save(path, runs)")
    if is_traced(runs):
        raise TypeError("save cannot run under jit or vmap: return the runs, then save them")
    arrays = _arrays_of(runs) if isinstance(runs, Simulation) else archive.to_arrays(checked_runs(runs))
    write_arrays(Path(path), arrays, compress=True)


def load(path: str | os.PathLike) -> Any:
    """Read what `save` wrote: runs, or a result of `simulate`. The arrays are NumPy's, in their saved precision.

    Raises:
        ValueError: if the file is cut short, foreign, or from a newer pajax.
    """
    arrays = read_arrays(Path(path))
    if "result" not in (description := archive.version_and_description(arrays, path)[1]):
        return archive.runs_in(arrays, path)
    with archive.reporting_damage(path):
        return _rebuilt(description["result"], arrays, path)
