"""Spread the sweeps over a schedule, from the relaxation that a pilot run measures at each beta."""

import operator
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array

from pajax._arrays import tracing_defaults
from pajax._checks import checked_betas, finite_array, key_words, whole_number
from pajax.execution.staging import is_staged
from pajax.methods.by_step import strengths_by_step
from pajax.methods.more_bits import with_enough_bits
from pajax.methods.samples import checked_model
from pajax.models.spin_model import AnyModel
from pajax.records.paths import Point
from pajax.tuning.pilot import Pilot
from pajax.tuning.relaxation import relax


def sweeps_needed(pilot: Pilot, path: Point, sweeps: int, longest: int) -> np.ndarray:
    """The sweeps that each point but the first needs, up to a factor. The pilot makes from `sweeps` to `longest`."""
    points, need = [jax.tree.map(operator.itemgetter(step), path) for step in range(len(path.beta))], []
    pilot.begin(points[0])
    for point in points[1:]:
        pilot.go(point, sweeps)
        need.append(relax(pilot, longest).need)
    return scipy.ndimage.uniform_filter1d(np.array(need), 3, mode="nearest").clip(0)


def _shared_out(need: np.ndarray, mean: float) -> np.ndarray:
    """Whole numbers with this mean, in proportion to the need, but at least 1."""
    need = need / need.max() if need.any() else np.ones_like(need)
    scale = scipy.optimize.brentq(lambda s: np.maximum(s * need, 1).mean() - mean, 0, 2 * mean * len(need))
    return 1 + np.diff(np.cumsum(np.maximum(scale * need - 1, 0)).round(), prepend=0).astype(np.int32)


@with_enough_bits
@tracing_defaults
def adaptive_sweeps(
    key: Array,
    model: AnyModel,
    betas: Any,
    *,
    population: int,
    mean_sweeps: float,
    strengths: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """An array for `sweeps=` with about this mean, which puts the effort where relaxation is slow.

    At each beta a pilot run measures the variance v of the step's log-weights and their correlation
    time τ, with up to 64 sweeps or twice the mean. Then θ ∝ (v τ)^¾. Anneal with another key,
    and with the same `strengths` if there are any.

    Example:
        >>> model, betas = pajax.ferromagnet((8, 8)), jnp.linspace(0, 0.6, 13)
        >>> sweeps = pajax.adaptive_sweeps(jax.random.key(0), model, betas, population=1000, mean_sweeps=5)
        >>> int(sweeps.sum()), bool(sweeps[8] > sweeps[3])
        (65, True)
    """
    checked, words, mean = checked_model(model), key_words(key), finite_array("mean_sweeps", mean_sweeps)
    if is_staged(checked, words, betas, mean, strengths):
        raise TypeError("adaptive_sweeps decides on the host: call it outside jit and vmap")
    if mean.shape or not 1 <= mean <= 1e6:
        raise ValueError(f"mean_sweeps must be one number from 1 to a million, got {mean_sweeps}")
    betas, flat = checked_betas(betas, checked.system().thermal), int(mean.round())
    path = Point(betas, strengths_by_step(strengths, checked.strengths, len(betas)))
    pilot = Pilot(words, checked, whole_number("population", population, 2), betas, path.strengths)
    if len(betas) < 3:
        return np.full(len(betas), flat, np.int32)
    return np.append(np.int32(flat), _shared_out(sweeps_needed(pilot, path, flat, max(64, 2 * flat)), float(mean)))
