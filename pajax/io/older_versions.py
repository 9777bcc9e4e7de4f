"""Each function brings a file's arrays and description from one format version to the next."""

import math
from typing import Any

import numpy as np

from pajax._arrays import AnyArray
from pajax.geometry.lattices import lattice
from pajax.io.probes import PROBE_ROUNDING
from pajax.models.moves.updates import LAZY
from pajax.records.columns import CORRELATION, FOR_DISTRIBUTION, TWIST
from pajax.records.identity import CONTENTS, unknown_contents
from pajax.records.parts import (
    KEEP_ALL,
    MOVE_RECORDS,
    block_count,
    in_columns,
    unknown_drift,
    with_unknown_terms,
    without_sample,
)
from pajax.records.paths import CEILING, OTHER, THERMAL
from pajax.records.sameness import close

# The terms and the spins of the only models that version 2 knew.
_TERMS = {
    "spins": ["bonds", "field"],
    "blume_capel": ["bonds", "crystal_field"],
    "potts": ["bonds"],
    "vector": ["bonds"],
}
_VALUES = {"spins": [1, -1], "blume_capel": [1, -1, 0]}


def known_update(codes: np.ndarray) -> np.ndarray:
    """The update codes of spin models. Before version 4, a model with just one local move did not name it."""
    return np.where(codes < 0, LAZY.code, codes).astype(codes.dtype)


def _from_version_1(arrays: dict[str, np.ndarray], description: dict[str, Any]) -> None:
    arrays["moments.drift"] = unknown_drift(arrays["moments.influence"])
    description |= {"lattice_kind": "hypercubic", "boundary": "periodic", "structure_factor": False}
    description["pair_observables"] = []
    description["signature"] = ["couplings", "fields", "probe"] if description["model"] == "spins" else ["probe"]


def _from_version_2(arrays: dict[str, np.ndarray], description: dict[str, Any]) -> None:
    kind = description["model"]
    description |= {
        "path": (THERMAL if description["linear"] else OTHER if kind == "target" else CEILING).name,
        "values": list(range(int(arrays["states"].flat[0]))) if kind == "potts" else _VALUES.get(kind),
        "terms": _TERMS.get(kind, []),
        "moving": [],
        "fields": ["field"] * (kind == "spins"),
        "correlations": False,
        "layout": "",
        "lattice_vectors": None,
        "lattice_basis": None,
    }
    steps = arrays["log_q"]
    arrays |= dict.fromkeys(MOVE_RECORDS, np.full_like(steps, np.nan))
    arrays["dwell"] = np.ones(steps.shape, np.int32)
    arrays["strengths"] = np.full((*steps.shape, len(description["terms"])), np.nan, steps.dtype)
    if "histogram.sums" in arrays:
        arrays |= {f"histogram.{field}": part for field, part in without_sample(arrays["histogram.sums"]).items()}
    for name in [name for name in arrays if name.startswith(("moments.", "histogram."))]:
        arrays[name] = with_unknown_terms(name.partition(".")[2], arrays[name], len(description["terms"]))


def _recipe(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The `Recipe` of older runs, as far as their records tell it."""
    population = arrays["population"]
    blocks = np.count_nonzero(arrays["moments.counts"][..., 0, :], axis=-1)
    whole = arrays.get("kept.family_ends", np.zeros(0)).any(-1)
    found = {
        "resampling": arrays["resampling"],
        "moments": arrays["moments.sums"].shape[-1],
        "energy_bins": arrays.get("histogram.counts", np.zeros(0)).shape[-1],
        "overlap_samples": arrays.get("pairs.sample_size", np.zeros(1))[..., 0],
        "lean": blocks < block_count(population, False),
        "correlated": arrays.get("correlations.counts", np.zeros((1, 0)))[..., 0, :].sum(-1),
        "keep": np.where(whole, KEEP_ALL, arrays.get("kept.count", 0)),
    }
    return {name: np.full(population.shape, value, np.int32) for name, value in found.items()}


def _traits(arrays: dict[str, np.ndarray], description: dict[str, Any]) -> dict[str, np.ndarray]:
    def is_on(name: str) -> AnyArray:
        if description["model"] == "spins":
            return arrays["fields"].any(-1)
        factors = arrays[f"factors of {name}"]
        return arrays[f"strength of {name}"].any(-1) & (factors.any(-1) | (not factors.size))

    offset = np.zeros_like(arrays["log_q"][..., 0])
    on, couplings = (
        np.stack([offset != 0, *map(is_on, description["fields"])], axis=-1)[..., 1:],
        offset[..., None][..., :0],
    )
    if description["model"] == "spins" and description["pairing"]:
        couplings = np.where(on, np.nan, arrays["couplings"])
    return {"traits.fields_on": on, "traits.couplings": couplings, "traits.offset": offset}


def _with_currents(arrays: dict[str, np.ndarray], description: dict[str, Any], number: int) -> None:
    """The mean square current becomes the second moment of a current along each axis, whose mean is 0."""
    axes = len(lattice(description["lattice"], boundary=description["boundary"]).twisted_axes)
    old = 1 + sum(math.prod(shape) for _, shape in description["observables"][:number])
    description["observables"][number] = TWIST, [1 + axes]
    centre, scale = (arrays[f"moments.{field}"][..., old, None] for field in ("centre", "scale"))
    places = [*range(old), *[-1] * axes, *range(old + 1, arrays["moments.centre"].shape[-1])]
    for name in [name for name in arrays if name.startswith(("moments.", "histogram."))]:
        (group, _, field), before, new = name.partition("."), arrays[name], slice(old, old + axes)
        arrays[name] = in_columns(field, before, places)
        if field == "sums":
            squares = arrays[f"{group}.counts"].astype(centre.dtype) * centre + scale * before[..., old, 0]
            arrays[name][..., new, 0], arrays[name][..., new, 1] = 0, squares[..., None]
        elif field in ("centre", "scale"):
            arrays[name][..., new] = field == "scale"


def _from_version_3(arrays: dict[str, np.ndarray], description: dict[str, Any]) -> None:
    arrays |= _recipe(arrays) | _traits(arrays, description)
    names = [name for name, _ in description["observables"]]
    asked = {
        "correlations": description["correlations"],
        "distributions": ["magnetization"] * (FOR_DISTRIBUTION in names),
    }
    asked["structure_factor"] = description["structure_factor"]
    description["asked"] = {name: value for name, value in asked.items() if value}
    description["sampled"] = [(CORRELATION, arrays["correlations.sums"].shape[-1:])] if asked["correlations"] else []
    if description["model"] == "vector" and TWIST in names:
        _with_currents(arrays, description, names.index(TWIST))
    description |= {"lattice_tolerance": None, "labels": False}
    if description["model"] != "target":
        arrays["update"] = known_update(arrays["update"])
    unknown = unknown_contents(arrays["log_q"].shape[:-1], arrays["log_q"].dtype)
    arrays |= {f"{kind}.{name}": part for kind in CONTENTS for name, part in unknown._asdict().items()}
    if (probes := arrays["probe"]).ndim > 1 and not close(probes, probes[..., :1, :], PROBE_ROUNDING).all():
        # Several models side by side, as from `jax.vmap`. Only their probes can keep `estimate` from mixing them.
        arrays |= {"functions.versions": unknown.versions + 1, "functions.numbers": probes}


def with_no_exact_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Adds an empty `Contents.exact`. Before version 5, such arrays only went into the one digest."""
    shape = (*arrays["tables.versions"].shape, 0, 5)
    return {f"{kind}.exact": np.zeros(shape, np.uint32) for kind in CONTENTS} | arrays


def _from_version_4(arrays: dict[str, np.ndarray], description: dict[str, Any]) -> None:
    offset = arrays["traits.offset"]
    description |= {"diluted": False, "sampled_unlike_magnetization": False, "in_temperatures": False}
    arrays |= with_no_exact_arrays(arrays) | {
        "traits.occupied": np.zeros((*offset.shape, 0), bool),
        "traits.rounding": np.zeros_like(offset),
        "traits.huge_totals": np.full(offset.shape, description["model"] == "target"),
    }


UPGRADES = (_from_version_1, _from_version_2, _from_version_3, _from_version_4)
