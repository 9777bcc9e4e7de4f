"""Runs as the named arrays of a file, and back. The format is documented in docs/file-format.md."""

import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pajax._arrays import Constant, PyTree
from pajax._checks import one_of
from pajax._version import __version__
from pajax.geometry.graph import Graph
from pajax.geometry.lattices import lattice
from pajax.io.older_versions import UPGRADES
from pajax.io.trees import filled, outline
from pajax.models.moves.updates import UPDATE_NAMES
from pajax.records.identity import CONTENTS, Contents, Identity
from pajax.records.parts import (
    RESAMPLING_NAMES,
    Correlations,
    Histogram,
    Kept,
    Moments,
    Origin,
    Pairs,
    Recipe,
    Traits,
    Tuning,
    sweeps_in_short,
)
from pajax.records.paths import PATHS
from pajax.records.run import BY_STEP, Run
from pajax.records.system import System, spin_values
from pajax.records.umbrellas import StatesByStep, Umbrella

FORMAT_VERSION = 5

_GROUPS: dict[str, Any] = {
    "moments": Moments,
    "histogram": Histogram,
    "pairs": Pairs,
    "correlations": Correlations,
    "umbrella": Umbrella,
}
_SHAPES = ("observables", "pair_observables", "sampled")
_AS_THEY_ARE = ("layout", "pairing", "labels", "diluted", "sampled_unlike_magnetization", "in_temperatures")
_PLAIN = ("betas", *(name for name in BY_STEP if name not in (*_GROUPS, "sweeps", "strengths", "states_by_step")))


def described_system(system: System) -> dict[str, Any]:
    """The system as JSON. The edges of its graph and any tuning are arrays, which are stored beside it."""
    grid = system.graph.lattice if system.graph else None
    return {
        "model": system.kind,
        "size": system.size,
        "lattice": grid and grid.shape,
        "lattice_kind": grid and grid.kind,
        "boundary": grid and grid.boundary,
        "lattice_vectors": grid and grid.vectors,
        "lattice_basis": grid and grid.basis,
        "lattice_tolerance": grid and grid.tolerance,
        "asked": {name: value.array.tolist() for name, value in system.asked},
        "values": system.values and system.values.array.tolist(),
        "path": system.path.name,
        **{name: getattr(system, name) for name in (*_SHAPES, "terms", "moving", "fields", *_AS_THEY_ARE)},
    }


def system_in(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> System:
    shape = description["lattice"]
    grid = shape and lattice(
        shape,
        kind=description["lattice_kind"],
        boundary=description["boundary"],
        vectors=description["lattice_vectors"],
        basis=description["lattice_basis"],
        tolerance=description["lattice_tolerance"],
    )
    parts: dict[str, Any] = {name: description[name] for name in _AS_THEY_ARE}
    parts |= {kind: tuple((name, tuple(shape)) for name, shape in description[kind]) for kind in _SHAPES}
    return System(
        kind=description["model"],
        graph=Graph(arrays["edges"], description["size"], grid) if description["model"] != "target" else None,
        size=description["size"],
        path=PATHS[one_of("its path", description["path"], PATHS)],
        values=description["values"] and spin_values(description["values"]),
        terms=tuple(description["terms"]),
        moving=tuple(one_of("a moving term", name, description["terms"]) for name in description["moving"]),
        fields=tuple(one_of("a field", name, description["terms"]) for name in description["fields"]),
        asked=tuple((name, Constant(value)) for name, value in description["asked"].items()),
        tuning=tuning_in(arrays),
        **parts,
    )


def header() -> dict[str, str]:
    """The entries with which every file's description begins."""
    return {"format": "pajax", "pajax_version": __version__, "jax_version": jax.__version__}


def to_arrays(runs: Run) -> dict[str, np.ndarray]:
    system, graph = runs.system, runs.system.graph
    description: dict[str, Any] = {
        **header(),
        **described_system(system),
        "resamplings": RESAMPLING_NAMES,
        "updates": UPDATE_NAMES,
        "signature": sorted([*runs.origin.identity.parameters, "probe"]),
    }
    origin = runs.origin._asdict()
    arrays = {
        "format_version": FORMAT_VERSION,
        "sweeps": sweeps_in_short(runs.sweeps),
        "strengths": np.stack([runs.log_q, *(runs.strengths[name] for name in system.terms)], axis=-1)[..., 1:],
        "edges": graph and graph.edges,
        **runs.origin.identity.parameters,
        **contents_to_arrays(origin.pop("identity")),
        **origin.pop("recipe")._asdict(),
        **{f"traits.{name}": part for name, part in origin.pop("traits")._asdict().items()},
        **origin,
        **{name: getattr(runs, name) for name in _PLAIN},
        "best_energy": runs.best_energy,
        "best_state": runs.best_state if graph else None,
    }
    for prefix in _GROUPS:
        if (group := getattr(runs, prefix)) is not None:
            arrays |= {f"{prefix}.{name}": value for name, value in group._asdict().items()}
    arrays |= tuning_to_arrays(system.tuning)
    if kept := runs.kept:
        description["states"], description["state_dtypes"], leaves = _tree_to_arrays(kept.states, "kept.states")
        arrays |= {"kept.count": kept.count, "kept.family_ends": kept.family_ends, **leaves}
    if by_step := runs.states_by_step:
        _, description["states_by_step_dtypes"], leaves = _tree_to_arrays(by_step.states, "states_by_step.states")
        arrays |= {"states_by_step.count": by_step.count, "states_by_step.energies": by_step.energies, **leaves}
    if runs.best_state is not None and not graph:
        *description["best_state"], leaves = _tree_to_arrays(runs.best_state, "best_state")
        arrays |= leaves
    arrays["description"] = json.dumps(description)
    return {name: np.asarray(value) for name, value in arrays.items() if value is not None}


def contents_to_arrays(identity: Identity) -> dict[str, np.ndarray]:
    return {f"{kind}.{name}": part for kind in CONTENTS for name, part in getattr(identity, kind)._asdict().items()}


def identity_in(arrays: dict[str, np.ndarray], parameters: dict[str, np.ndarray]) -> Identity:
    return Identity(parameters, *(Contents(*(arrays[f"{kind}.{n}"] for n in Contents._fields)) for kind in CONTENTS))


def tuning_to_arrays(tuning: Tuning | None, prefix: str = "tuning") -> dict[str, np.ndarray]:
    parts = tuning._asdict() if tuning else {}
    return {f"{prefix}.{name}": np.asarray(part) for name, part in parts.items() if part is not None}


def tuning_in(arrays: dict[str, np.ndarray], prefix: str = "tuning") -> Tuning | None:
    if f"{prefix}.betas" not in arrays:
        return None
    betas, scales, step_sizes = (arrays[f"{prefix}.{name}"] for name in Tuning._fields[:-1])
    return Tuning(betas, scales, step_sizes, arrays.get(f"{prefix}.lengths"))


def _in_numpys_types(array: np.ndarray) -> np.ndarray:
    """bfloat16 and its like are stored as their bits."""
    return array if array.dtype.isbuiltin == 1 else array.view(f"u{array.itemsize}")


def _tree_to_arrays(tree: PyTree, prefix: str) -> tuple[Any, list[str], dict[str, np.ndarray]]:
    """The outline of a pytree, the dtypes of its leaves, and the leaves under numbered names."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    numbered = {f"{prefix}.{number}": _in_numpys_types(leaf) for number, leaf in enumerate(leaves)}
    return outline(tree), [leaf.dtype.name for leaf in leaves], numbered


def _leaves_in(arrays: dict[str, np.ndarray], prefix: str, dtypes: list[str]) -> tuple[np.ndarray, ...]:
    return tuple(arrays[f"{prefix}.{number}"].view(jnp.dtype(name)) for number, name in enumerate(dtypes))


def _tree_in(arrays: dict[str, np.ndarray], prefix: str, structure: Any, dtypes: list[str]) -> PyTree:
    return filled(structure, iter(_leaves_in(arrays, prefix, dtypes)))


def _kept(arrays: dict[str, np.ndarray], description: dict[str, Any], recipe: Recipe) -> Kept | None:
    if "states" not in description:
        return None
    states = _tree_in(arrays, "kept.states", description["states"], description["state_dtypes"])
    family_ends = arrays["kept.family_ends"]
    return Kept(states, arrays["kept.count"], family_ends, recipe.common() if family_ends.size else None)


def _from_arrays(arrays: dict[str, np.ndarray], description: dict[str, Any]) -> Run:
    system = system_in(description, arrays)
    spins = system.graph is not None
    parameters = {name: arrays[name] for name in description["signature"] if name != "probe"}
    present = {
        "moments": True,
        "histogram": any(name.startswith("histogram.") for name in arrays),
        "pairs": system.pairing is not None,
        "correlations": bool(system.sampled),
        "umbrella": system.under_umbrella,
    }
    parts: dict[str, Any] = {
        prefix: kind(*(arrays[f"{prefix}.{name}"] for name in kind._fields)) if present[prefix] else None
        for prefix, kind in _GROUPS.items()
    }
    parts |= {name: arrays[name] for name in _PLAIN}
    if system.under_umbrella:
        states = _leaves_in(arrays, "states_by_step.states", description["states_by_step_dtypes"])
        parts["states_by_step"] = StatesByStep(
            arrays["states_by_step.count"], arrays["states_by_step.energies"], states
        )
    best_energy = best_state = None
    if spins or "best_state" in description:
        best_energy = arrays["best_energy"]
        best_state = arrays["best_state"] if spins else _tree_in(arrays, "best_state", *description["best_state"])
    sweeps, steps = arrays["sweeps"], arrays["log_q"].shape
    if sweeps.ndim < len(steps):
        sweeps = np.where(np.arange(steps[-1]) > 0, sweeps[..., None], 0).astype(sweeps.dtype)
    parts["sweeps"] = sweeps
    parts["strengths"] = dict(zip(system.terms, np.moveaxis(arrays["strengths"], -1, 0), strict=True))
    traits = Traits(*(arrays[f"traits.{name}"] for name in Traits._fields))
    recipe = Recipe(*(arrays[name] for name in Recipe._fields))
    runs = Run(
        kept=_kept(arrays, description, recipe),
        origin=Origin(
            arrays["key"],
            recipe,
            arrays["update"].astype(np.int32),
            arrays["log_z0"],
            identity_in(arrays, parameters),
            arrays["probe"],
            traits,
        ),
        system=system,
        best_energy=best_energy,
        best_state=best_state,
        **parts,
    )

    for leaves, shape in ((runs, runs.shape), (parts, runs.log_q.shape)):
        if any(leaf.shape[: len(shape)] != shape for leaf in jax.tree.leaves(leaves)):
            raise ValueError("its arrays disagree on the number of runs or of betas")
    return runs


def version_and_description(arrays: dict[str, np.ndarray], path: str | os.PathLike) -> tuple[int, dict[str, Any]]:
    """Reads a file's header. Raises ValueError for a foreign file, and for one from a newer pajax."""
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
    return version, description


@contextlib.contextmanager
def reporting_damage(path: str | os.PathLike) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from error
    except (TypeError, ValueError, StopIteration) as error:
        raise ValueError(f"{path} is damaged: {error}") from error


def runs_in(arrays: dict[str, np.ndarray], path: str | os.PathLike) -> Run:
    (version, description), arrays = version_and_description(arrays, path), dict(arrays)
    with reporting_damage(path):
        for upgrade in UPGRADES[version - 1 :]:
            upgrade(arrays, description)
        return _from_arrays(arrays, description)
