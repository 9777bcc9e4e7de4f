"""The search for the ground state of unit vectors or of a `Target`: cool until frozen, and then go downhill."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from pajax._arrays import AnyArray, PyTree, float_dtype, stacked, tracing_defaults
from pajax._threefry import folded_in
from pajax._xla import jit_for
from pajax.execution.dispatch import execute
from pajax.methods.options import Options
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.protocol import Model
from pajax.models.target import Target
from pajax.optimisation.minimum import Minimum
from pajax.records.run import Run
from pajax.records.status import AnnealError
from pajax.tuning.pilot import Leg, Pilot
from pajax.tuning.timing import growing_efforts

_ANNEALS, _POPULATION = 4, 256
_SWEEPS, _TUNED_SWEEPS = 20, 4  # a trajectory does the work of many sweeps
_OVERLAP, _MOST_STEPS, _COLDEST = 0.5, 2000, 1e30
_FROZEN = 3e-6  # the spread of the energies over their size: some twenty of float32's last bits
_SAME_ENERGY = 1e-5  # likewise, between two minima


class _Found(NamedTuple):
    energy: float
    state: PyTree
    tolerance: float  # within which another energy is the same
    anneal: Callable[[], Run]


def _coordinates(model: Any, state: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """Numbers that are free of constraints, and the way back to a state."""
    if isinstance(model, Hamiltonian):

        def normalised(position: Array) -> Array:
            spins = position.reshape(state.shape)
            return spins / jnp.linalg.norm(spins, axis=-1, keepdims=True)

        return jnp.where(jnp.any(state, -1, keepdims=True), state, 1).ravel(), normalised  # an empty site holds 0
    position, unravel = model.chart.position(state)
    return position, lambda position: model.chart.from_free(unravel(position))[0]


def _energy(model: Any, state: PyTree) -> Array:
    """The energy of a state, which is infinite outside a `Target`'s prior."""
    if isinstance(model, Hamiltonian):
        return jnp.asarray(model.energy(state))
    return jnp.where(model.log_prior(state) > -jnp.inf, model.observables["energy"](state), jnp.inf)


def _slope(model: Model, start: PyTree, shift: Array) -> tuple[Array, Array, PyTree]:
    """The energy, its gradient and the state, at a shift from the start."""
    position, state_at = _coordinates(model, start)
    position += shift.astype(position.dtype)
    return *jax.value_and_grad(lambda at: 1.0 * _energy(model, state_at(at)))(position), state_at(position)


def _descended(model: Model, energy: float, state: PyTree) -> tuple[float, PyTree]:
    """The local minimum by L-BFGS. A `Target` stays as it is with no gradient, or if only its move knows its prior."""
    if isinstance(model, Target) and model.lacks_prior:
        return energy, state
    slope, best = functools.partial(jit_for(_slope, model, outermost=True), model, state), [(energy, state)]
    try:
        size = jax.eval_shape(lambda: _coordinates(model, state)[0]).size
        slope(np.zeros(size, float_dtype()))
    except (TypeError, ValueError, NotImplementedError):  # as from discrete parts, a callback or a while loop
        return energy, state

    def objective(shift: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, there = jax.device_get(slope(shift.astype(float_dtype())))
        best[0] = min(best[0], (float(value), there), key=lambda found: found[0])
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient.astype(float)
        return energy + 1 + abs(energy), np.zeros(size)  # a line search backs off from this, but gives up on infinity

    scipy.optimize.minimize(
        objective, np.zeros(size), jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 0, "maxfun": 1000}
    )
    return best[0]


@tracing_defaults
def _repeated(key: AnyArray, model: Model, betas: list[float], population: int, sweeps: int) -> Run:
    job = Options(population=population, sweeps=sweeps, energy_bins=0).job((), stacked([model]), betas, key)
    return jax.device_get(execute(dataclasses.replace(job, thermal_results=False), False))


def _annealed(key: AnyArray, model: Any, population: int, sweeps: int, deadline: float) -> _Found:
    pilot = Pilot(key, model, population, (0, 1), searches=True, energy_bins=0)
    betas, spread = [pilot.begin().beta], 0.0
    with contextlib.suppress(AnnealError):  # the steps have become too small, or the weights overflow
        for point in pilot.along(Leg.cooling((0, _COLDEST), {}), _OVERLAP, sweeps, _MOST_STEPS):
            betas.append(point.beta)
            low, high = np.quantile(pilot.latest.observed["energy"].astype(float), [0.1, 0.9])
            spread = spread or float(high - low)
            if high - low <= _FROZEN * abs(low) or time.monotonic() > deadline:
                break
    if not math.isfinite(pilot.lowest[0]):
        raise AnnealError(f"the lowest energy that minimize met is {pilot.lowest[0]}: check the energy and the prior")
    energy, state = _descended(model, *pilot.lowest)
    if isinstance(model, Hamiltonian):
        state = np.asarray(state, float)
        state = model.with_vacancies(state / np.linalg.norm(state, axis=-1, keepdims=True).clip(0.5))
        energy = float(model.energy(state))
    tuned = model.with_tuning(pilot.tuning) if pilot.tuning else model
    tolerance = _SAME_ENERGY * max(abs(energy), min(spread, 1) * _SAME_ENERGY)
    return _Found(energy, state, tolerance, functools.partial(_repeated, key, tuned, betas, population, sweeps))


def lowest_of_anneals(
    key: AnyArray, model: Model, population: int | None, sweeps: int | None, deadline: float
) -> Minimum:
    """The best of four independent anneals. With a deadline, they are repeated with more and more sweeps."""
    usual, found = _TUNED_SWEEPS if isinstance(model, Target) and not model.move else _SWEEPS, list[_Found]()
    efforts = [1.0] if math.isinf(deadline) else growing_efforts(deadline)
    for number, effort in enumerate(effort for effort in efforts for _ in range(_ANNEALS)):
        if found and time.monotonic() > deadline:
            break
        chosen = round(usual * effort) if sweeps is None else sweeps
        own_key = np.asarray(folded_in(key, number))
        found.append(_annealed(own_key, model, population or _POPULATION, chosen, deadline if found else math.inf))
    best = min(found, key=lambda each: each.energy)
    agreeing = sum(each.energy <= best.energy + best.tolerance for each in found)
    return Minimum(best.energy, best.state, agreeing, best.anneal)
