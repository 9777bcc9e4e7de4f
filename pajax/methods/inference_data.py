"""Draws and ln Z for ArviZ (the `arviz` extra)."""

from typing import Any

import jax
import numpy as np
from jax import Array

from pajax._arrays import tracing_defaults
from pajax._checks import whole_number
from pajax._version import __version__
from pajax.analysis.averaging.measurement import optional_module
from pajax.analysis.thermal.estimates import estimate
from pajax.methods.draw import drawn
from pajax.records.run import checked_runs, kept_states

_CHAINS = 4


@tracing_defaults
def to_arviz(key: Array, runs: Any, count: int | None = None) -> Any:
    """Equally weighted states at the last beta as ArviZ's posterior, with ln Z and its error among the `attrs`.

    Relatives stay next to one another, and the draws are cut into four chains. So ArviZ takes a family for
    autocorrelation, and its effective sample size and its errors allow for it.

    Args:
        runs: made with `keep=`, or the result of `simulate`.
        count: by default as many as were kept.
    """
    arviz, xarray = optional_module("arviz", "arviz"), optional_module("xarray", "arviz")
    runs = checked_runs(getattr(runs, "runs", runs))
    if len(runs.shape) > 1:
        raise ValueError("ArviZ takes the draws of one model: call to_arviz(key, runs[sample]) for each")
    count = whole_number("count", int(np.sum(kept_states(runs).count)) if count is None else count, _CHAINS)
    each, log_z = count // _CHAINS, estimate(runs).log_z[-1]

    def variable(name: str, values: np.ndarray) -> tuple[list[str], np.ndarray]:
        axes = ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 1))]
        return axes, np.reshape(values, (_CHAINS, each, *values.shape[1:]))

    leaves = jax.tree.leaves_with_path(jax.device_get(drawn(key, runs, _CHAINS * each, shuffled=False)))
    named = {jax.tree_util.keystr(place, simple=True, separator=".") or "state": leaf for place, leaf in leaves}
    attrs = {"inference_library": "pajax", "inference_library_version": __version__}
    attrs |= {"log_z": float(log_z.value), "log_z_error": float(log_z.error)}  # type: ignore[dict-item]
    places = {"chain": np.arange(_CHAINS), "draw": np.arange(each)}
    evidence = {"log_marginal_likelihood": variable("", np.full(_CHAINS * each, log_z.value))}
    groups = {"posterior": {name: variable(name, leaf) for name, leaf in named.items()}, "sample_stats": evidence}
    groups = {name: xarray.Dataset(variables, places, attrs) for name, variables in groups.items()}
    data = arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)
    data.attrs = attrs
    return data
