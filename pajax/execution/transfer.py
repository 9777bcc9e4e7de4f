"""Bring a chunk's records to the host. XLA compiles a kernel for each array that a loop records, so on a CPU the
records of a step travel as one array of bytes."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from pajax._arrays import STATIC, AnyArray
from pajax.annealing.state import Records
from pajax.native.calls import array_of, call


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JoinedRecords:
    bytes: AnyArray  # along the last axis
    structure: Any = dataclasses.field(metadata=STATIC)
    forms: tuple[jax.ShapeDtypeStruct, ...] = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, records: Records) -> "JoinedRecords":
        parts, structure = jax.tree.flatten(records)
        forms = tuple(array_of(part.dtype, *part.shape) for part in parts)
        room = array_of(np.uint8, sum(form.size * form.dtype.itemsize for form in forms))
        return cls(call("joined", {"bytes": room}, {"parts": parts})["bytes"], structure, forms)


def records_on_host(records: Records | JoinedRecords, runs: slice, steps: slice) -> Records:
    """NumPy's copies of these runs and steps."""
    if not isinstance(records, JoinedRecords):
        return jax.tree.map(lambda leaf: np.asarray(leaf)[runs, steps].copy(), records)
    chosen = np.asarray(records.bytes)[runs, steps]
    ends = itertools.accumulate((form.size * form.dtype.itemsize for form in records.forms), initial=0)
    parts = [
        chosen[..., start:end].copy().view(form.dtype).reshape(*chosen.shape[:2], *form.shape)
        for form, (start, end) in zip(records.forms, itertools.pairwise(ends), strict=True)
    ]
    return jax.tree.unflatten(records.structure, parts)
