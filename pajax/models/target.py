"""Any sequence of distributions v(state, β), given by the user's own functions."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from pajax._arrays import AnyArray, PyTree, float_dtype
from pajax._checks import as_key, finite_array, whole_number
from pajax._loops import Stride
from pajax.models.identity import contents_of_functions, contents_of_tables
from pajax.models.observables import Observables, as_pytree, checked_observables, flattened, of_each
from pajax.models.programs import frozen, result_of
from pajax.models.protocol import Model
from pajax.models.random_walk import is_random_walk, random_walk
from pajax.models.tuned_moves import Chart, Mishaps, tuned_move, tuned_step
from pajax.records.identity import Identity
from pajax.records.parts import ONE_STEP, OWN_MOVE, PROBE_STATES, Tuning
from pajax.records.paths import OTHER, THERMAL
from pajax.records.run import RunsOrResult, checked_runs
from pajax.records.system import System
from pajax.records.umbrellas import Umbrella

Move = Callable[[Array, PyTree, Array], PyTree]

MOVE_TRIALS = 64  # many, because a few could all be rejected
_FUNCTIONS = ("sample", "log_density", "move", "observables", "chart", "log_prior", "arviz_groups")


class NeedsMoreBits(ValueError):
    """A `Target` needs 64 bits. A call outside `jit` catches this, and begins again with them."""

    def __str__(self) -> str:
        return "this Target needs 64 bits, which pajax cannot switch on under jit, vmap or grad: set jax_enable_x64"


def any_key() -> Any:
    return jax.eval_shape(as_key, jax.ShapeDtypeStruct((2,), jnp.uint32))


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
class Target(Model):
    """A sequence of unnormalised distributions v(state, β), where a state is any pytree of arrays.

    Each function handles one replica, and pajax vmaps it. The functions are traced now, so a later change of a
    global or an array does not reach this target. A function may be a `jax.tree_util.Partial`, whose arguments can
    then differ between targets without compiling again.

    Args:
        sample: `sample(key)` draws a state exactly from v(·, betas[0]).
        log_density: `log_density(state, beta)` is ln v, and -inf for a forbidden state. A state that is
            forbidden at one beta must stay so at all later ones.
        move: `move(key, state, beta)` is one sweep, and must leave v(·, beta) invariant. Without it, `simulate`
            or `tune` makes one for a state of floats.
        observables: `{name: f(state)}`, numbers or arrays. One named "energy" or "magnetization" is a total,
            which the estimate of that name divides by `size`. If ln v is -β energy plus a part without β, they
            also give `.heat_capacity`, `.entropy` and `.susceptibility`.
        log_z0: ln Σ v(·, betas[0]); 0 for a normalised prior.
        size: what the per-spin estimates are divided by.

    Example:
        >>> def log_density(x, beta):
        ...     return -0.5 * (1 + beta) * x**2
        >>> target = pajax.Target(sample=jax.random.normal, log_density=log_density,
        ...                       move=pajax.random_walk(log_density, 1.0), log_z0=0.5 * jnp.log(2 * jnp.pi))
    """

    graph = None

    def __init__(
        self,
        *,
        sample: Callable[[Array], PyTree],
        log_density: Callable[[PyTree, Array], Any],
        move: Move | None = None,
        observables: Observables | None = None,
        log_z0: Any = 0.0,
        size: int = 1,
    ) -> None:
        self.sample = frozen(as_pytree("sample", sample), any_key())
        state, beta = result_of(self.sample), jax.ShapeDtypeStruct((), float_dtype())
        self.log_density = frozen(as_pytree("log_density", log_density), state, beta)
        self.move = None if move is None else as_pytree("move", move)
        if self.move is not None and self.tuning is None:
            self.move = frozen(self.move, any_key(), state, beta)
        self.observables = {name: frozen(each, state) for name, each in checked_observables(observables, ()).items()}
        self.chart, self.arviz_groups = Chart(), None
        self.log_prior: Partial | None = None
        self.log_z0 = finite_array("log_z0", log_z0)
        if self.log_z0.shape != ():
            raise ValueError(f"log_z0 must be one number, got shape {self.log_z0.shape}")
        self.size = whole_number("size", size, 1)
        self.thermal = self.needs_64_bits = False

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
            move: as for `Target`. Without it, `step_size` gives a `random_walk`, and with neither the move is
                tuned. Both need `log_prior`.
            observables, log_z0, size: as for `Target`.
        """
        if move is not None and step_size is not None:
            raise ValueError("give either move, or step_size for a random walk")
        if move is None and log_prior is None:
            raise ValueError(
                "a random walk needs log_prior, as a tuned move does, or it would leave the prior that sample draws"
            )
        sample = frozen(as_pytree("sample", sample), any_key())
        energy = frozen(as_pytree("energy", energy), result_of(sample))
        prior = frozen(as_pytree("log_prior", log_prior or _flat_prior), result_of(sample))
        log_density = Partial(_tempered, energy, prior)
        target = cls(
            sample=sample,
            log_density=log_density,
            move=random_walk(log_density, step_size) if step_size is not None else move,
            observables={"energy": energy, **checked_observables(observables, ("energy",))},
            log_z0=log_z0,
            size=size,
        )
        target.thermal, target.log_prior = True, None if log_prior is None else prior
        return target

    def tree_flatten(self) -> tuple[list[Any], tuple[int, bool, bool]]:
        return [getattr(self, name) for name in (*_FUNCTIONS, "log_z0")], (self.size, self.thermal, self.needs_64_bits)

    @classmethod
    def tree_unflatten(cls, static: tuple[int, bool, bool], children: Any) -> "Target":
        target = object.__new__(cls)
        vars(target).update(zip((*_FUNCTIONS, "log_z0"), children, strict=True))
        target.size, target.thermal, target.needs_64_bits = static
        return target

    def __repr__(self) -> str:
        return f"Target(observables={list(self.observables)}, size={self.size})"

    @property
    def tuning(self) -> Tuning | None:
        return self.move.args[2] if self.move is not None and self.move.func is tuned_move else None

    @property
    def reversible(self) -> bool:
        """pajax's own moves are one Metropolis step, and so keep detailed balance."""
        return self.move is None or self.tuning is not None or is_random_walk(self.move)

    @property
    def lacks_prior(self) -> bool:
        """Whether only its own move knows the prior."""
        return self.thermal and self.log_prior is None

    def with_tuning(self, tuning: Tuning) -> "Target":
        target = copy.copy(self)
        target.move = Partial(tuned_move, self.log_density, self.chart, tuning)
        return target.in_64_bits() if tuning.betas.dtype == np.float64 else target

    def in_64_bits(self) -> "Target":
        target = copy.copy(self)
        target.needs_64_bits = True
        return target

    def tuned_as(self, runs: RunsOrResult) -> "Target":
        """The target with the tuned move that these runs were made with, for more runs like them."""
        if (tuning := checked_runs(runs).system.tuning) is None:
            raise ValueError("these runs were not made with a tuned move: give the Target theirs, or call tune")
        return self.with_tuning(tuning)

    @property
    def update_code(self) -> int:  # type: ignore[override]
        return ONE_STEP if self.reversible else OWN_MOVE

    @property
    def energy_bins(self) -> int:  # type: ignore[override]
        return 128 if self.thermal else 0

    def system(self) -> System:
        return System("target", None, self.size, (), THERMAL if self.thermal else OTHER)

    def valid(self) -> Array:
        return jnp.isfinite(self.log_z0)

    def log_densities(self, states: PyTree, beta: Array) -> Array:
        return jax.vmap(lambda state: _scalar("log_density", self.log_density(state, beta)))(states)

    def drawn(self, keys: Array) -> PyTree:
        states = jax.vmap(self.sample)(keys)
        # Python numbers in a state would be weakly typed, and compile the loop a second time.
        return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), states)

    def _under(self, umbrella: Umbrella, state: PyTree, beta: Array) -> Array:
        """The log-density under an umbrella. The energy is traced only once, since that may take seconds."""
        energy = self.observables["energy"](state)
        return _tempered(lambda _: energy, self.log_prior, state, beta + umbrella.tilt) - umbrella.penalty(energy)  # type: ignore[arg-type]

    def _walked_under(self, umbrella: Umbrella, key: Array, state: PyTree, beta: Array) -> PyTree:
        """A step of a random walk knows no umbrella, and so is a proposal for the quadratic term."""
        move_key, test_key = jax.random.split(key)
        moved = self.move(move_key, state, beta + umbrella.tilt)  # type: ignore[misc]
        before, after = (umbrella.penalty(self.observables["energy"](each)) for each in (state, moved))
        accepted = jnp.log(jax.random.uniform(test_key)) < before - after
        return jax.tree.map(functools.partial(jnp.where, accepted), moved, state)

    def moved(
        self, keys: Array, states: PyTree, beta: Array, leaps: Stride | None = None, umbrella: Umbrella | None = None
    ) -> tuple[PyTree, Mishaps]:
        """The states after one move each, and how their trajectories went."""
        if self.move is None:
            raise ValueError("this Target has no move: get one from pajax.tune, or let pajax.simulate anneal it")
        if self.tuning is not None:
            density, chart, tuning = self.move.args
            density = functools.partial(self._under, umbrella) if umbrella else density
            return jax.vmap(lambda key, x: tuned_step(density, chart, tuning, key, x, beta, leaps))(keys, states)
        move = functools.partial(self._walked_under, umbrella) if umbrella else self.move
        moved = jax.vmap(move, (0, 0, None))(keys, states, beta)
        given, returned = (jax.tree.map(lambda x: f"{x.dtype}{list(x.shape[1:])}", s) for s in (states, moved))
        if given != returned:
            raise TypeError(f"move must return a state like sample's, {given}, but returned {returned}")
        return moved, Mishaps(*[jnp.zeros(len(keys), bool)] * 2)

    def probe_states(self) -> PyTree:
        return self.drawn(jax.random.split(as_key(jnp.zeros(2, jnp.uint32)), PROBE_STATES))

    @property
    def numbers_in_a_state(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(Target.probe_states, self))) // PROBE_STATES

    def probe(self, betas: AnyArray) -> Array:
        states = self.probe_states()
        probe_betas = jnp.stack([betas[0], betas[len(betas) // 2], betas[-1]])
        densities = jax.vmap(self.log_densities, (None, 0))(states, probe_betas)
        return flattened([self.log_z0, densities, of_each(self.observables, states)])

    def identity(self) -> Identity:
        functions = contents_of_functions([self.sample, self.log_density, self.observables], own=self.log_z0)
        return Identity({}, contents_of_tables(""), functions)

    def trial_moves(self, states: PyTree, betas: Array) -> list[PyTree]:
        keys = jax.random.split(jax.random.fold_in(as_key(jnp.ones(2, jnp.uint32)), 0), MOVE_TRIALS)
        copies = jax.tree.map(lambda leaf: leaf[jnp.arange(MOVE_TRIALS) % PROBE_STATES], states)
        return [self.moved(keys, copies, betas[step])[0] for step in (0, -1) if self.move and not self.tuning]

    def first_log_densities(self, states: PyTree, beta: Array) -> Array:
        """ln v at the first beta. A prior is evaluated alone, so that it does not seem to depend on the energy."""
        if not self.thermal:
            return self.log_densities(states, beta)
        log_prior = self.log_prior or _flat_prior
        return jax.vmap(lambda state: _scalar("log_prior", log_prior(state)))(states)
