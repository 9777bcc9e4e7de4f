"""Results whose usual formula assumes that there is no field."""

from collections.abc import Mapping

import jax
import numpy as np

from pajax._arrays import AnyArray, namespace
from pajax.analysis.averaging.measurement import Measurement
from pajax.records.run import Run


def in_field(runs: Run) -> AnyArray:
    """A mask of the steps of M runs at which a field is on."""
    xp, found = namespace(runs), np.zeros(runs.log_q.shape[1], bool)
    for name, own in zip(runs.system.fields, runs.origin.traits.fields_on[0], strict=True):
        strengths = runs.strengths[name][0]
        found = found | xp.where((name in runs.system.moving) & ~xp.isnan(strengths), strengths != 0, own)
    return found


def unknown_where(field: AnyArray, results: Mapping[str, Measurement], *names: str) -> dict[str, Measurement]:
    """These of the results, with NaN at the betas where the field is on."""
    xp = namespace((field, results))
    return {name: jax.tree.map(lambda part: xp.where(field, xp.nan, part), results[name]) for name in names}
