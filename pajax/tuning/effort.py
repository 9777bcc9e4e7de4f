"""Spread the sweeps over a schedule, from the relaxation that a pilot run measures at each beta."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.optimize
from jax import Array, lax

from pajax._arrays import tracing_defaults
from pajax._checks import checked_betas, finite_array, key_words, whole_number
from pajax._xla import outermost_jit
from pajax.annealing.scan import begin
from pajax.annealing.settings import Settings
from pajax.annealing.state import State, Step
from pajax.annealing.step import step, weigh
from pajax.execution.staging import is_staged
from pajax.methods.options import Options
from pajax.methods.samples import checked_model, stacked
from pajax.models.paths import Point
from pajax.models.protocol import Model
from pajax.models.spin_model import AnyModel
from pajax.records.status import raise_on_status

_LEAST_EXPECTED = 0.01  # copies; keeps the logarithm of a forbidden replica's weight finite


def _pilot(words: Array, model: Model, path: Point, sweeps: Array, settings: Settings) -> tuple[Array, Array]:
    """At each beta but the last, the covariance of the next log-weights before and after more and more sweeps."""

    def point(index: Array) -> Point:
        return jax.tree.map(lambda values: values[index], path)

    def visit(carry: tuple[State, Array], place: tuple) -> tuple[tuple[State, Array], tuple]:
        (state, first), (index, stage) = carry, place
        number = index * len(sweeps) + stage
        # A step to the same beta copies each replica once, so replicas keep their places.
        entry = Step(number, point(index), jnp.where(index == 0, 0, sweeps[stage]), index == 0, {})
        state = step(model, settings, state, entry)[0]
        values = jnp.log(weigh(model, state, point(index + 1), settings).expected + _LEAST_EXPECTED)
        values -= values.mean()
        first = jnp.where(stage == 0, values, first)
        return (state, first), ((first * values).mean(), state.status)

    betas = path.beta
    start = (begin(words, model, betas, settings)[0], jnp.zeros(settings.slots, betas.dtype))
    places = np.indices((len(betas) - 1, len(sweeps)), np.int32)
    covariances, status = lax.scan(visit, start, tuple(places.reshape(2, -1)))[1]
    return covariances.reshape(places.shape[1:]), status.reshape(places.shape[1:])[:, -1]


def _correlation_times(covariances: np.ndarray, lags: np.ndarray, population: int) -> np.ndarray:
    """Averaged over three neighbouring betas, and cut off where the correlation sinks into its noise."""
    correlation = covariances / np.where(covariances[:, :1] > 0, covariances[:, :1], np.inf)
    correlation = scipy.ndimage.uniform_filter1d(correlation, 3, axis=0, mode="nearest")
    correlation = np.where(correlation > 2 / np.sqrt(3 * population), correlation, 0)
    return np.maximum(np.trapezoid(np.minimum.accumulate(correlation, axis=1), lags, axis=1), 0.5)


def _shared_out(need: np.ndarray, mean: float) -> np.ndarray:
    """Whole numbers with this mean, in proportion to the need, but at least 1."""
    need = need / need.max() if need.any() else np.ones_like(need)
    scale = scipy.optimize.brentq(lambda s: np.maximum(s * need, 1).mean() - mean, 0, 2 * mean * len(need))
    return 1 + np.diff(np.cumsum(np.maximum(scale * need - 1, 0)).round(), prepend=0).astype(np.int32)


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

    At each beta a pilot run measures the variance v of the next step's log-weights and their correlation
    time τ, with 64 or more sweeps. A step adds about v τ / θ to ρ_t, which is least in total for θ ∝ (v τ)^½.
    The power used is ¾, because a population that lags loses more than that. Anneal with another key,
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
    options = Options(
        population=whole_number("population", population, 2), sweeps=0, strengths=strengths, energy_bins=0
    )
    job = options.job((), stacked([checked]), betas, None)
    checked, settings, path = job.model, job.settings, Point(betas, job.schedule.strengths)
    if len(betas) < 3:
        return np.full(len(betas), flat, np.int32)

    lags = np.append(0, 2 ** np.arange(max(6, (2 * flat).bit_length()) + 1))
    stages = np.append(flat, np.diff(lags)).astype(np.int32)
    covariances, status = jax.device_get(outermost_jit(_pilot, "settings")(words, checked, path, stages, settings))
    raise_on_status(status, betas)
    covariances = covariances[1:].astype(float)
    need = (covariances[:, 0] * _correlation_times(covariances, lags, settings.population)) ** 0.75
    return np.append(np.int32(flat), _shared_out(np.append(need, need[-1]), float(mean)))
