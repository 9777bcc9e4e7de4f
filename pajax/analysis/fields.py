"""Results whose usual formula assumes that there is no field."""

import warnings
from typing import Any

import numpy as np

from pajax._arrays import AnyArray, is_traced, namespace
from pajax.analysis.averaging.inputs import constants_of
from pajax.records.run import Run

_STORED = "field_free_"


def in_field(runs: Run) -> AnyArray:
    """`(T,)`, for M runs. A file from before strengths were recorded still has the model's fields."""
    xp, found = namespace(runs), np.zeros(runs.log_q.shape[1], bool)
    for name in runs.system.fields:
        strengths = runs.strengths[name][0]
        own = constants_of(runs).get("fields", 1) != 0
        found = found | ((strengths != 0) & (own | (name in runs.system.moving) & ~xp.isnan(strengths)))
    return found


def stored_name(name: str) -> str:
    return _STORED + name


def public_name(name: str) -> str:
    return name.removeprefix(_STORED)


def field_free(name: str) -> Any:
    """A property that gives a stored result, and warns if there is a field."""

    def read(result: Any) -> Any:
        found = getattr(result, stored_name(name))
        if not is_traced(result) and np.any(result.in_field) and np.isfinite(found.value).any():
            warnings.warn(
                f"{name} is by the formula for no field, which subtracts no mean, and this model has a field. "
                "docs/distributions.md gives the connected forms",
                stacklevel=2,
            )
        return found

    return property(read)
