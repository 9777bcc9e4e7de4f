"""Tune the mass matrix, the step size and the length of a move on a pilot's population."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pajax._arrays import float_dtype
from pajax.models.target import Target
from pajax.records.parts import Tuning

REPLICAS_A_DIMENSION = 10  # with fewer, a dense mass matrix would be mostly noise
_WORTH_A_MATRIX = 2  # a dense matrix pays if the correlation's eigenvalues differ by this factor, beyond noise
_ACCEPTANCE = {True: 0.75, False: 0.35}  # with a gradient, and without
_LEAST_INSIDE = 0.45  # the share of the trajectories that meet no wall. Near 1 / e they get furthest for their cost
_CLEARLY_BETTER = 0.05  # a difference between two acceptance rates
_LONGEST, _MOST_TRIALS = 128, 25
_KNOTS = 64
_WIDEST = 6  # half ranges between the quartiles, at which heavy tails are cut


def _has_gradient(target: Target) -> bool:
    def force(state: Any) -> jax.Array:
        position, unravel = target.chart.position(state)
        return jax.grad(lambda at: 1.0 * target.log_density(target.chart.from_free(unravel(at))[0], np.float32(1)))(
            position
        )

    states = jax.eval_shape(Target.probe_states, target)
    jax.eval_shape(jax.vmap(lambda state: target.chart.position(state)[0]), states)  # which refuses discrete states
    try:
        jax.eval_shape(jax.vmap(force), states)
    except (TypeError, ValueError, NotImplementedError):  # as from a callback or a while loop
        return False
    return True


def _root_of_covariance(positions: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    positions = positions[np.isfinite(positions).all(1)].astype(float)
    if len(positions) < 2:
        return earlier
    low, middle, high = np.quantile(positions, [0.25, 0.5, 0.75], axis=0)
    reach = np.where(high > low, _WIDEST * (high - low) / 2, np.inf)
    centred = np.clip(positions - middle, -reach, reach)
    centred -= centred.mean(0)
    spread = centred.std(0)
    if earlier.ndim == 1:
        return np.where(spread > 0, spread, earlier)
    if not spread.all():
        return earlier
    correlation = (centred / spread).T @ (centred / spread) / len(centred)
    # Noise alone spreads the eigenvalues over (1 ± √(d / n))², by the law of Marchenko and Pastur.
    noise, (least, *_, most) = math.sqrt(len(spread) / len(centred)), np.linalg.eigvalsh(correlation)
    if most * (1 - noise) ** 2 < _WORTH_A_MATRIX * least * (1 + noise) ** 2:
        return np.diag(spread)
    return spread[:, None] * np.linalg.cholesky(correlation + 1e-8 * np.eye(len(spread)))


def _diagonal_of_equal_volume(root: np.ndarray) -> np.ndarray:
    spreads = np.linalg.norm(root, axis=1)
    return np.diag(spreads * np.exp(np.log(root.diagonal() / spreads).mean()))


def from_knots(knots: list[Tuning]) -> Tuning:
    """Joins knots into one tuning. The last is repeated, so that most tunings have one shape and share programs."""
    knots = [*knots, *knots[-1:] * (-len(knots) % _KNOTS)]
    return jax.tree.map(lambda *parts: np.stack([part[0] for part in parts]), *knots)


class Tuner:
    """Tunes a move at one point after another. Each point starts from the settings of the one before."""

    def __init__(self, target: Target, population: int) -> None:
        self._hamiltonian, self._knots = _has_gradient(target), list[Tuning]()
        size = jax.eval_shape(lambda t: t.chart.position(t.sample(jax.random.key(0)))[0], target).size
        self._scale = np.eye(size) if 1 < size <= population / REPLICAS_A_DIMENSION else np.ones(size)
        self._misled = False
        self._beta, self._step_size, self._length = 0.0, size ** (-0.25 if self._hamiltonian else -0.5), 4

    def _step_size_for(self, length: int) -> float:
        """A short trajectory bears a longer step. Without this, a tuning would stay short once it is."""
        return self._step_size * (1 + 1 / length) / (1 + 1 / self._length)

    def _with(self, length: int) -> Tuning:
        """The present settings at every knot, in the shape that the frozen tuning will have."""
        betas, scales, step_sizes = (
            np.asarray(part, float_dtype())[None] for part in (self._beta, self._scale, self._step_size_for(length))
        )
        knot = Tuning(betas, scales, step_sizes, np.array([length], np.int32) if self._hamiltonian else None)
        return jax.tree.map(lambda part: np.broadcast_to(part, (_KNOTS, *part.shape[1:])), knot)

    @property
    def latest(self) -> Tuning:
        return self._with(self._length)

    def frozen(self) -> Tuning:
        return from_knots(self._knots or [self.latest])

    def _progress(self, before: Any, after: Any, length: int) -> float:
        """The mean square jumps of the whitened position and of the log-weight, for one gradient."""
        shifts = (after.positions - before.positions).astype(float)
        shifts = shifts[np.isfinite(shifts).all(1)]
        whitened = shifts / self._scale if self._scale.ndim == 1 else np.linalg.inv(self._scale) @ shifts.T
        jumps = np.mean(np.minimum(whitened**2, 16)) if whitened.size else 0
        weights = np.mean(np.abs(after.log_weights.astype(float) - before.log_weights)) ** 2
        return math.sqrt(jumps * (weights if weights > 0 else jumps)) / (length + 1)

    def _with_fitted_step(self, seen: Any, sweep: Callable[[Tuning], Any]) -> tuple[Any, Any]:
        """Fits the step size, and gives the pilot's measurements before and after the last trial."""
        for _ in range(_MOST_TRIALS):
            before, seen = seen, sweep(self.latest)
            # A wall stops long trajectories, however fine their steps are. So it has a looser limit of its own.
            inside = max(1 - seen.beyond_a_wall, 1e-3)
            excess = min(float(seen.acceptance) / inside - _ACCEPTANCE[self._hamiltonian], inside - _LEAST_INSIDE)
            self._step_size *= math.exp(2 * excess)
            if abs(excess) < 0.1:
                break
        return before, seen

    def adapt(self, beta: float, seen: Any, sweep: Callable[[Tuning], Any]) -> None:
        """Tunes the move for this β. `sweep(tuning)` moves the pilot once, and gives its new measurement."""
        root = _root_of_covariance(seen.positions, self._scale)
        # Correlations can mislead, as those of a cluster that turns and drifts. A diagonal matrix may then do better.
        scales = [root, _diagonal_of_equal_volume(root)] if root.ndim == 2 and np.tril(root, -1).any() else [root]
        self._beta, self._scale = beta, scales[-self._misled]
        before, seen = self._with_fitted_step(seen, sweep)
        if len(scales) > 1:
            own, self._scale = sweep(self.latest), scales[1 - self._misled]
            other = sweep(self.latest)
            self._misled ^= bool(other.acceptance > own.acceptance + _CLEARLY_BETTER)
            self._scale = scales[self._misled]
            before, seen = self._with_fitted_step(other, sweep)
        if self._hamiltonian:
            progress = {self._length: self._progress(before, seen, self._length)}
            for length in {max(1, self._length // 2), min(_LONGEST, 2 * self._length)} - {self._length}:
                before, seen = seen, sweep(self._with(length))
                progress[length] = self._progress(before, seen, length)
            best = max(progress, key=progress.__getitem__)
            self._step_size, self._length = self._step_size_for(best), best
        self._knots.append(self.latest)
