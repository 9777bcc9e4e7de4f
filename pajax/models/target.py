"""Any sequence of distributions v(state, β), given by the user's own functions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from pajax._arrays import AnyArray, PyTree, float_dtype, tree_sum
from pajax._checks import as_key, finite_array, whole_number
from pajax.kernels.xla import take_rows
from pajax.models.observables import Observables, as_pytree, checked_observables, evaluate, flattened
from pajax.models.protocol import energy_log_weights
from pajax.models.random_walk import random_walk
from pajax.run import System

Move = Callable[[Array, PyTree, Array], PyTree]

_FUNCTIONS = ("sample", "log_density", "move", "observables")
_PROBE_STATES = 4


def _flat_prior(state: PyTree) -> float:
    return 0.0


def _tempered(energy: Callable, log_prior: Callable, state: PyTree, beta: Array) -> Array:
    # At β = 0 even a state of infinite energy has its prior weight.
    value = energy(state)
    return log_prior(state) - beta * jnp.where((beta == 0) & jnp.isinf(value), 0, value)


def _scalar(name: str, value: Any) -> Array:
    if jnp.shape(value) != ():
        raise ValueError(f"{name} must return one number for one state, got shape {jnp.shape(value)}: sum it")
    return jnp.asarray(value, float_dtype())


@jax.tree_util.register_pytree_node_class
class Target:
    """A sequence of unnormalised distributions v(state, β), where a state is any pytree of arrays.

    Each function handles one replica, and pajax vmaps it. A function may close over arrays, or be a
    `jax.tree_util.Partial`, whose arguments can then change without compiling again.

    Args:
        sample: `sample(key)` draws a state exactly from v(·, betas[0]).
        log_density: `log_density(state, beta)` is ln v, and -inf for a forbidden state. A state that is
            forbidden at one beta must stay so at all later ones.
        move: `move(key, state, beta)` is one sweep, and must leave v(·, beta) invariant.
        observables: `{name: f(state)}`, numbers or arrays. One named "energy" also gives the estimates
            `.energy`, `.heat_capacity` and `.entropy`.
        log_z0: ln Σ v(·, betas[0]); 0 for a normalised prior.
        size: what the per-spin estimates are divided by.

    Example:
        >>> def log_density(x, beta):
        ...     return -0.5 * (1 + beta) * x**2
        >>> target = pajax.Target(sample=jax.random.normal, log_density=log_density,
        ...                       move=pajax.random_walk(log_density, 1.0), log_z0=0.5 * jnp.log(2 * jnp.pi))
    """

    def __init__(
        self,
        *,
        sample: Callable[[Array], PyTree],
        log_density: Callable[[PyTree, Array], Any],
        move: Move,
        observables: Observables | None = None,
        log_z0: Any = 0.0,
        size: int = 1,
    ) -> None:
        self.sample = as_pytree("sample", sample)
        self.log_density = as_pytree("log_density", log_density)
        self.move = as_pytree("move", move)
        self.observables = checked_observables(observables, ())
        self.log_z0 = finite_array("log_z0", log_z0)
        if self.log_z0.shape != ():
            raise ValueError(f"log_z0 must be one number, got shape {self.log_z0.shape}")
        self.size = whole_number("size", size, 1)
        self._linear = False

    @classmethod
    def from_energy(
        cls,
        *,
        sample: Callable[[Array], PyTree],
        energy: Callable[[PyTree], Any],
        log_prior: Callable[[PyTree], Any] | None = None,
        move: Move | None = None,
        step_size: Any = None,
        observables: Observables | None = None,
        log_z0: Any = 0.0,
        size: int = 1,
    ) -> "Target":
        """v = prior(state) exp(-β energy(state)), annealed from β = 0. Such a target can be reweighted.

        Args:
            sample: draws from the prior.
            energy: may be +inf. For a Bayesian posterior it is minus the log-likelihood.
            log_prior: left out if the prior is uniform, and `move` stays inside its support.
            move: as for `Target`. Without it, `step_size` gives a `random_walk`, which needs `log_prior`.
            observables, log_z0, size: as for `Target`.
        """
        if (move is None) == (step_size is None):
            raise ValueError("give either move, or step_size for a random walk")
        if move is None and log_prior is None:
            raise ValueError("a random walk needs log_prior, or it would leave the distribution that sample draws")
        energy = as_pytree("energy", energy)
        log_density = Partial(_tempered, energy, as_pytree("log_prior", log_prior or _flat_prior))
        target = cls(
            sample=sample,
            log_density=log_density,
            move=random_walk(log_density, step_size) if move is None else move,
            observables={"energy": energy, **checked_observables(observables, ("energy",))},
            log_z0=log_z0,
            size=size,
        )
        target._linear = True
        return target

    def tree_flatten(self) -> tuple[list[Any], tuple[int, bool]]:
        return [getattr(self, name) for name in (*_FUNCTIONS, "log_z0")], (self.size, self._linear)

    @classmethod
    def tree_unflatten(cls, static: tuple[int, bool], children: Any) -> "Target":
        target = object.__new__(cls)
        vars(target).update(zip((*_FUNCTIONS, "log_z0"), children, strict=True))
        target.size, target._linear = static
        return target

    def __repr__(self) -> str:
        return f"Target(observables={list(self.observables)}, size={self.size})"

    def _log_densities(self, states: PyTree, beta: Array) -> Array:
        return jax.vmap(lambda state: _scalar("log_density", self.log_density(state, beta)))(states)

    def _probe_states(self) -> PyTree:
        return self._initial(as_key(jnp.zeros(2, jnp.uint32)), _PROBE_STATES)

    def _system(self) -> System:
        values = jax.eval_shape(lambda target: target._measure(target._probe_states()), self)
        shapes = {name: value.shape[1:] for name, value in values.items()}
        if shapes.get("energy", ()) != ():
            raise ValueError(f"energy must return one number for one state, got shape {shapes['energy']}: sum it")
        return System(None, self.size, tuple(shapes.items()), self._linear)

    def _signature(self, betas: Array) -> dict[str, AnyArray]:
        """Functions cannot be compared or saved, so their values on a few fixed states stand for them."""
        states = self._probe_states()
        densities = [self._log_densities(states, betas[step]) for step in (0, len(betas) // 2, -1)]
        return {"probe": flattened([self.log_z0, densities, self._measure(states)])}

    def _move_signature(self, betas: Array) -> Array:
        # Many tries, because a few could all be rejected.
        key, parents = as_key(jnp.ones(2, jnp.uint32)), jnp.arange(64) % _PROBE_STATES
        states = self._probe_states()
        return flattened([self._propagate(key, states, parents, betas[step], jnp.int32(1)) for step in (0, -1)])

    def _valid(self) -> Array:
        return jnp.isfinite(self.log_z0)

    def _seconds_per_sweep(self) -> float:
        return 5e-8 * sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(self._probe_states))) / _PROBE_STATES

    def _energy_bins(self) -> int:
        return 128 if self._linear else 0

    def _initial(self, key: Array, count: int) -> PyTree:
        states = jax.vmap(self.sample)(jax.random.split(key, count))
        # Python numbers in a state would be weakly typed, and compile the loop a second time.
        return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), states)

    def _log_weights(self, replicas: PyTree, alive: Array, beta: Array, next_beta: Array) -> tuple[Array, Array]:
        if self._linear:
            energy = jax.vmap(self.observables["energy"])(replicas).astype(float_dtype())
            return energy_log_weights(energy, alive, next_beta - beta)
        before, after = self._log_densities(replicas, beta), self._log_densities(replicas, next_beta)
        return jnp.zeros_like(beta), after - before

    def _propagate(self, key: Array, replicas: PyTree, parents: Array, beta: Array, sweeps: Array) -> PyTree:
        def sweep(index: Array, states: PyTree) -> PyTree:
            keys = jax.random.split(jax.random.fold_in(key, index), len(parents))
            moved = jax.vmap(self.move, (0, 0, None))(keys, states, beta)
            given, returned = (jax.tree.map(lambda x: f"{x.dtype}{list(x.shape[1:])}", s) for s in (states, moved))
            if given != returned:
                raise TypeError(f"move must return a state like sample's, {given}, but returned {returned}")
            return moved

        return lax.fori_loop(0, sweeps, sweep, jax.tree.map(lambda leaf: take_rows(leaf, parents), replicas))

    def _measure(self, replicas: PyTree) -> dict[str, Array]:
        return jax.vmap(evaluate, (None, 0))(self.observables, replicas)

    def _improve(self, best: None, replicas: PyTree, alive: Array) -> None:
        return None

    def _mean_log_density(self, replicas: PyTree, alive: Array, beta: Array) -> Array:
        # Padding is replaced, not only masked: a NaN gradient would survive the mask.
        living = jnp.where(alive, jnp.arange(len(alive)), 0)
        densities = self._log_densities(jax.tree.map(lambda leaf: leaf[living], replicas), beta)
        return tree_sum(jnp.where(alive, densities, 0)) / alive.sum()

    def _detached(self, beta: Array) -> "Target":
        """The same target with no gradient flowing into what its functions close over."""

        def detach(function: Callable, *example: Any) -> Partial:
            converted, closed_over = jax.closure_convert(lambda *args: function(*args), *example)
            return Partial(lambda values, *args: converted(*args, *values), lax.stop_gradient(closed_over))

        key = as_key(jnp.zeros(2, jnp.uint32))
        state = lax.stop_gradient(jax.tree.map(lambda leaf: leaf[0], self._probe_states()))
        children = [
            detach(self.sample, key),
            detach(self.log_density, state, beta),
            detach(self.move, key, state, beta),
            {name: detach(function, state) for name, function in self.observables.items()},
            lax.stop_gradient(self.log_z0),
        ]
        return self.tree_unflatten((self.size, self._linear), children)
