"""Results whose usual formula assumes that there is no field."""

import dataclasses
import warnings
from typing import Any, TypeVar

import jax
import numpy as np

from pajax._arrays import AnyArray, is_traced, namespace
from pajax.analysis.averaging.measurement import Tabular
from pajax.records.run import Run

Result = TypeVar("Result", bound=Tabular)


def in_field(runs: Run) -> AnyArray:
    """`(T,)`, for M runs."""
    xp, found = namespace(runs), np.zeros(runs.log_q.shape[1], bool)
    for name, own in zip(runs.system.fields, runs.origin.traits.fields_on[0], strict=True):
        strengths = runs.strengths[name][0]
        found = found | xp.where((name in runs.system.moving) & ~xp.isnan(strengths), strengths != 0, own)
    return found


def _warning_in_a_field(name: str) -> property:
    def read(result: Any) -> Any:
        found = vars(result)[name]
        if not is_traced(result) and np.any(result.in_field) and np.isfinite(found.value).any():
            warnings.warn(
                f"{name} is by the formula for no field, which subtracts no mean, and this model has a field. "
                "docs/distributions.md gives the connected forms",
                stacklevel=2,
            )
        return found

    return property(read, lambda result, value: vars(result).update({name: value}))


def result_pytree(result: type[Result]) -> type[Result]:
    """Makes a dataclass a pytree, whose `field_free` results warn when they are read. `vars` reads them silently."""
    names = [field.name for field in dataclasses.fields(result)]  # type: ignore[arg-type]
    for name in result.field_free:
        setattr(result, name, _warning_in_a_field(name))
    jax.tree_util.register_pytree_with_keys(
        result,
        lambda found: ([(jax.tree_util.GetAttrKey(name), vars(found)[name]) for name in names], None),
        lambda _, parts: result(*parts),
    )
    return result
