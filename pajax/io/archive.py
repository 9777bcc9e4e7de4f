"""`save` and `load`. The format is documented in docs/file-format.md."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pajax._arrays import is_traced
from pajax._version import __version__
from pajax.geometry.graph import Graph
from pajax.io.files import read_arrays, write_arrays
from pajax.run import RESAMPLING_NAMES, UPDATES, Histogram, Moments, Origin, Pairs, Run, System, checked_runs

FORMAT_VERSION = 1

_PLAIN = tuple(field.name for field in dataclasses.fields(Run) if not field.name.startswith("_"))
_GROUPS: dict[str, Any] = {"moments": Moments, "histogram": Histogram, "pairs": Pairs}


def to_arrays(runs: Run) -> dict[str, np.ndarray]:
    system, graph = runs._system, runs._system.graph
    description = {
        "format": "pajax",
        "pajax_version": __version__,
        "jax_version": jax.__version__,
        "model": system.kind,
        "size": system.size,
        "lattice": graph and graph.lattice,
        "observables": system.observables,
        "linear": system.linear,
        "pairing": system.pairing,
        "resamplings": RESAMPLING_NAMES,
        "updates": UPDATES,
    }
    origin = runs._origin._asdict()
    arrays = {
        "format_version": FORMAT_VERSION,
        "description": json.dumps(description),
        "edges": graph and graph.edges,
        **origin.pop("signature"),
        **origin,
        **{name: getattr(runs, name) for name in _PLAIN},
    }
    for prefix in _GROUPS:
        if (group := getattr(runs, f"_{prefix}")) is not None:
            arrays |= {f"{prefix}.{name}": value for name, value in group._asdict().items()}
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def _from_arrays(arrays: dict[str, np.ndarray], description: dict[str, Any]) -> Run:
    spins = description["model"] != "target"
    lattice = description["lattice"] and tuple(description["lattice"])
    system = System(
        kind=description["model"],
        graph=Graph(arrays["edges"], description["size"], lattice) if spins else None,
        size=description["size"],
        observables=tuple((name, tuple(shape)) for name, shape in description["observables"]),
        linear=description["linear"],
        pairing=description["pairing"],
    )
    signature = {name: arrays[name] for name in (("couplings", "fields", "probe") if spins else ("probe",))}
    present = {
        "moments": True,
        "histogram": any(name.startswith("histogram.") for name in arrays),
        "pairs": system.pairing is not None,
    }
    parts: dict[str, Any] = {
        f"_{prefix}": kind(*(arrays[f"{prefix}.{name}"] for name in kind._fields)) if present[prefix] else None
        for prefix, kind in _GROUPS.items()
    }
    parts |= {name: arrays[name] if spins or not name.startswith("best_") else None for name in _PLAIN}
    runs = Run(_origin=Origin._make([*(arrays[n] for n in Origin._fields[:-1]), signature]), _system=system, **parts)

    by_step = [parts[name] for name in parts if not name.startswith("best_")]
    for leaves, shape in ((runs, runs.shape), (by_step, runs.log_q.shape)):
        if any(leaf.shape[: len(shape)] != shape for leaf in jax.tree.leaves(leaves)):
            raise ValueError("its arrays disagree on the number of runs or of betas")
    return runs


def save(path: str | os.PathLike, runs: Run) -> None:
    """Write runs to one `.npz` file at exactly this path. An older file is replaced only by a whole new one.

    NumPy alone can open the file, and it holds no pickle.
    """
    if isinstance(path, Run):
        raise TypeError("save takes the path first: save(path, runs)")
    if is_traced(checked_runs(runs)):
        raise TypeError("save cannot run under jit or vmap: return the runs, then save them")
    write_arrays(Path(path), to_arrays(runs), compress=True)


def load(path: str | os.PathLike) -> Run:
    """Read what `save` wrote. The arrays are NumPy's, in the precision they were saved in.

    Raises:
        ValueError: if the file is cut short, foreign, or from a newer pajax.
    """
    arrays = read_arrays(Path(path))
    try:
        version, description = int(arrays["format_version"].item()), json.loads(arrays["description"].item())
        foreign = description["format"] != "pajax" or version < 1
    except (KeyError, TypeError, ValueError):
        foreign = True
    if foreign:
        raise ValueError(f"{path} is an .npz file, but not one that pajax.save wrote")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has the newer format version {version}, from pajax {description.get('pajax_version')}, and "
            f"pajax {__version__} reads up to version {FORMAT_VERSION}: upgrade pajax"
        )
    try:
        return _from_arrays(arrays, description)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from error
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
