"""Schedules: from temperatures, or from a pilot run that holds the histogram overlap constant (Barash et al. 2017)."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, float_dtype, is_traced, tracing_defaults
from pajax._checks import checked_strengths, finite_array, key_words, whole_number
from pajax.execution.staging import is_staged
from pajax.methods.more_bits import with_enough_bits
from pajax.methods.samples import checked_model
from pajax.models.protocol import Model
from pajax.models.spin_model import AnyModel
from pajax.records.paths import Point
from pajax.records.status import AnnealError
from pajax.tuning.pilot import Leg, NoWayOn, Pilot


def _legs(model: Model, ends: np.ndarray, strengths: dict[str, AnyArray]) -> list[Leg]:
    corners = np.zeros((3, len(strengths)), float_dtype())
    for column, (name, values) in enumerate(strengths.items()):
        if values.shape not in ((), (2,)):
            raise ValueError(f"strengths[{name!r}] must be its last value, or (first, last); got shape {values.shape}")
        corners[:, column] = values[[0, 1, 1]] if values.shape else [*[model.strengths[name]] * 2, values]
    first, cold, last = (dict(zip(strengths, row, strict=True)) for row in corners)
    zero, one = np.arange(2, dtype=float_dtype())
    legs = [
        Leg(ends[0], ends[1], np.True_, first, Point(ends[1], cold)),
        Leg(zero, one, np.False_, cold, Point(ends[1], last)),
    ]
    return legs[: 1 + (cold != last)]


@with_enough_bits
@tracing_defaults
def adaptive_schedule(
    key: Array,
    model: AnyModel,
    beta_max: float,
    *,
    population: int,
    sweeps: int,
    strengths: Mapping[str, Any] | None = None,
    histogram_overlap: float = 0.85,
    beta_min: float = 0.0,
    max_steps: int = 10_000,
) -> Any:
    """Betas up to exactly `beta_max`, spaced so that each step keeps the same share of the population.

    Weighted averages need one schedule for all runs, so the pilot run is thrown away and only its betas
    are returned. Anneal with another key.

    Args:
        strengths: `{name: (first, last)}` moves a term along with β. `{name: last}` moves it afterwards, at
            `beta_max`, from the model's own strength. The result is then `betas, strengths`, as `anneal` takes them.
        histogram_overlap: that share, Σ min(τ, 1) / R. The last step may keep more. Where ln v jumps, as
            when forbidden states drop out just above β = 0, the smallest possible step crosses the jump.
        beta_min: the first beta, for a `Target` whose `sample` does not belong to 0.
        max_steps: a schedule that would be longer raises an `AnnealError`.

    Example:
        >>> model = pajax.ferromagnet((8, 8))
        >>> betas = pajax.adaptive_schedule(jax.random.key(0), model, 1.0, population=1000, sweeps=5)
        >>> float(betas[0]), float(betas[-1])
        (0.0, 1.0)
    """
    checked, words = checked_model(model), key_words(key)
    ends: Any = [finite_array("beta_min", beta_min), finite_array("beta_max", beta_max)]
    moving = checked_strengths(strengths, checked.strengths)
    if is_staged(checked, words, ends, moving):
        raise TypeError("adaptive_schedule decides the length of its result: call it outside jit and vmap")
    if ends[0].shape or ends[1].shape or not ends[0] < ends[1]:
        raise ValueError(f"beta_max must be one number above {beta_min}, got {beta_max}")
    if not 0 < histogram_overlap < 1:
        raise ValueError(f"histogram_overlap must lie between 0 and 1, got {histogram_overlap}")
    sweeps, pilot = whole_number("sweeps", sweeps, 0), Pilot(words, checked, population, ends, moving)
    legs = _legs(checked, np.array(ends, float_dtype()), moving)
    points = [pilot.begin(legs[0].at(legs[0].start))]
    try:
        for leg in legs:
            points += pilot.along(leg, histogram_overlap, sweeps, whole_number("max_steps", max_steps, 1))
    except NoWayOn as error:
        raise AnnealError(f"{error} Or lower histogram_overlap or beta_max, or raise max_steps.") from None
    path = jax.tree.map(lambda *values: jnp.asarray(np.array(values)), *points)
    return path.beta if strengths is None else (path.beta, path.strengths)


def temperature_schedule(temperatures: Any, *, approach_steps: int | None = None) -> np.ndarray:
    """Betas that visit the temperatures from the hottest to the coldest, after equal steps from β = 0.

    Args:
        temperatures: in any order. They become the last entries, so `[-len(temperatures):]` selects them.
        approach_steps: from 0 to the hottest. By default these are as wide as the mean step between the
            temperatures, but there are at least 20 and at most 200.

    Example:
        >>> pajax.temperature_schedule([1.0, 2.0], approach_steps=2).tolist()
        [0.0, 0.25, 0.5, 1.0]
    """
    if is_traced(temperatures):
        raise TypeError("temperature_schedule decides the length of its result: call it outside jit and vmap")
    temperatures = np.atleast_1d(finite_array("temperatures", temperatures))
    if temperatures.ndim != 1 or len(temperatures) == 0 or temperatures.min() <= 0:
        raise ValueError(f"temperatures must be a list of positive numbers, got {temperatures}")
    betas = np.sort(1 / temperatures)
    if approach_steps is None:
        alike = betas[0] * (len(betas) - 1) / np.ptp(betas) if np.ptp(betas) else 0
        approach_steps = int(np.clip(round(alike), 20, 200))
    return np.append(np.linspace(0, betas[0], whole_number("approach_steps", approach_steps, 1), endpoint=False), betas)
