"""Warn of doubtful runs that the user never sees, from inside `jit`, `vmap` and `grad` too."""

import warnings

import jax
import numpy as np
from jax import Array

from pajax._arrays import float_dtype, is_traced
from pajax.analysis.findings import ADVICE, findings_without_measurements
from pajax.records.run import Run


def _warn(runs: Run) -> np.ndarray:
    """Warns if M runs are doubtful. `vmap` may have added axes. The words hold no number, so a loop warns only once."""
    runs = jax.tree.map(np.asarray, runs)
    for index in np.ndindex(runs.shape[:-1]):
        own = runs[index] if index else runs
        with np.errstate(all="ignore"):
            findings = findings_without_measurements(own) if own.ok.all() else []
        if findings:
            warnings.warn(
                f"This ln Z or average may be far off: its anneal is not in equilibrium ({findings[0].kind}). "
                f"{ADVICE[findings[0].remedy].format(size='')} For the details, print diagnose of an ensemble with "
                "the same settings.",
                stacklevel=6,
            )
            break
    return np.zeros(runs.shape[:-1], runs.log_q.dtype)


def zero_after_diagnosis(runs: Run) -> Array | np.ndarray:
    """A result must depend on this 0, or the compiler would drop the diagnosis."""
    if not is_traced(runs):
        return _warn(runs)
    return jax.pure_callback(_warn, jax.ShapeDtypeStruct((), float_dtype()), runs, vmap_method="broadcast_all")
