"""Draws and ln Z for ArviZ (the `arviz` extra)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from pajax._arrays import PyTree, on_device, tracing_defaults
from pajax._checks import whole_number
from pajax._version import __version__
from pajax.analysis.averaging.measurement import optional_module
from pajax.analysis.thermal.at_steps import estimate
from pajax.methods.draw import drawn
from pajax.methods.samples import checked_model
from pajax.models.programs import result_of
from pajax.records.run import Run, RunsOrResult, checked_runs, kept_states

_CHAINS = 4
_MOST_NUMBERS, _FEWEST_DRAWS = 2**26, 1000  # by default, where each draw has a log-likelihood of each datum


def _default_count(runs: Run, arviz_groups: Partial | None) -> int:
    numbers = sum(leaf.size for leaf in jax.tree.leaves(arviz_groups and result_of(arviz_groups)))
    return min(int(np.sum(kept_states(runs).count)), max(_FEWEST_DRAWS, _MOST_NUMBERS // max(numbers, 1)))


def _groups(states: PyTree, arviz_groups: Callable | None) -> dict[str, dict[str, np.ndarray]]:
    if arviz_groups is not None:
        return jax.device_get(jax.vmap(arviz_groups)(on_device(states)))
    leaves = jax.tree.leaves_with_path(jax.device_get(states))
    return {"posterior": {jax.tree_util.keystr(at, simple=True, separator=".") or "state": leaf for at, leaf in leaves}}


@tracing_defaults
def to_arviz(key: Array, runs: RunsOrResult, count: int | None = None, *, model: Any = None) -> Any:
    """Equally weighted states at the last beta as ArviZ's posterior, with ln Z and its error among the `attrs`.

    Relatives stay next to one another, and the draws are cut into four chains. So ArviZ takes a family for
    autocorrelation, and its effective sample size and its errors allow for it. A NumPyro model also gives its
    deterministic sites, and the `log_likelihood` of each datum. A "/" in a name becomes ".", as ArviZ's files need.

    Args:
        runs: made with `keep=`, or the result of `simulate`.
        count: by default as many as were kept, or fewer if their log-likelihoods would take over 256 MB.
        model: the NumPyro target, for runs that come from a file or from `jit`.
    """
    arviz, xarray = optional_module("arviz", "arviz"), optional_module("xarray", "arviz")
    runs = checked_runs(runs)
    if len(runs.shape) > 1:
        raise ValueError("ArviZ takes the draws of one model: call to_arviz(key, runs[sample]) for each")
    arviz_groups = (runs.system if model is None else checked_model(model)).arviz_groups
    count = whole_number("count", _default_count(runs, arviz_groups) if count is None else count, _CHAINS)
    each, log_z = count // _CHAINS, estimate(runs).log_z[-1]
    attrs = {"inference_library": "pajax", "inference_library_version": __version__}
    attrs |= {"log_z": float(log_z.value), "log_z_error": float(log_z.error)}  # type: ignore[dict-item]

    def variable(name: str, values: np.ndarray) -> tuple[list[str], np.ndarray]:
        axes = ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(values.ndim - 1))]
        return axes, np.reshape(values, (_CHAINS, each, *values.shape[1:]))

    def dataset(arrays: dict[str, np.ndarray]) -> Any:
        named = {name.replace("/", "."): values for name, values in arrays.items()}
        places = {"chain": np.arange(_CHAINS), "draw": np.arange(each)}
        return xarray.Dataset({name: variable(name, values) for name, values in named.items()}, places, attrs)

    found = _groups(drawn(key, runs, _CHAINS * each, shuffled=False), arviz_groups)
    found["sample_stats"] = {"log_marginal_likelihood": np.full(_CHAINS * each, log_z.value)}
    groups = {name: dataset(arrays) for name, arrays in found.items() if arrays}
    data = arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(groups)
    data.attrs = attrs
    return data
