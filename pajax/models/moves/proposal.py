"""Any move that the user can write in JAX."""

import dataclasses
import functools
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.tree_util import Partial

from pajax._arrays import Constant, float_dtype, is_traced
from pajax._checks import as_key
from pajax.models.moves.move import Move, Sites
from pajax.models.programs import frozen
from pajax.models.spaces import States

_MOST_TRIALS, _TRIED_SPINS = 256, 2**20
_MOST_RETURNS, _RETURNED_SPINS = 2**16, 2**24  # proposals that look for the way back, and the spins in them all
_SAME_SPIN = 1e-4
_FALSE_ALARM = 1e-6


@dataclasses.dataclass(frozen=True)
class _Traced(Move):
    """A `Proposal` for one shape of states. It is known by what it did in its trials."""

    function: Callable
    shape: tuple[int, ...]
    name: str  # type: ignore[misc]
    words = "a proposal of our own"

    def keeps(self, sites: Sites) -> bool:
        return True

    def proposed(self, key: Array, spins: Array) -> Array | tuple[Array, Array]:
        return self.function([], [], key, spins.reshape(self.shape))


def _trial_states(sites: Sites) -> np.ndarray:
    count, space = int(np.clip(_TRIED_SPINS // sites.count, 4, _MOST_TRIALS)), sites.space
    if not isinstance(space, States):
        return space.fixed_states((count, sites.count))
    return space.values.array[sites.random_codes(np.random.RandomState(0), count)]


@functools.lru_cache(maxsize=16)
def _require_a_way_back(move: _Traced, before: Constant, after: Constant) -> None:
    """Counts how often new proposals repeat the trials' changes, and how often they undo them, as they would at β = 0.

    Only a move with the right Hastings ratio does both equally often. One with very many outcomes does neither, and
    passes.
    """
    rounds = min(_MOST_RETURNS // len(before.array), max(16, _RETURNED_SPINS // before.array.size))

    def arrivals(key: Array, starts: Array, ends: Array) -> Array:
        def of_round(key: Array) -> Array:
            keys = jax.random.split(key, len(starts) + 1)
            proposed, log_ratio = jax.vmap(move.proposed_with_ratio)(keys[1:], starts)
            accepted = jax.random.uniform(keys[0], log_ratio.shape) < jnp.exp(log_ratio)
            return accepted & (abs(proposed - ends) <= _SAME_SPIN).reshape(len(starts), -1).all(1)

        return lax.map(of_round, jax.random.split(key, rounds)).sum(0)

    changed = (abs(after.array - before.array) > _SAME_SPIN).reshape(len(before.array), -1).any(1)
    with jax.ensure_compile_time_eval():
        counted, key = jax.jit(arrivals), as_key(np.ones(2, np.uint32))
        there, back = (
            int(np.asarray(counted(key, start.array, end.array))[changed].sum())
            for start, end in ((before, after), (after, before))
        )
    if scipy.special.bdtr(min(there, back), there + back, 0.5) < _FALSE_ALARM:
        raise ValueError(
            f"a Proposal's way back must be as likely as its way there, but in trials it made {there} changes again "
            f"and undid {back}. Let the key choose between each change and its reverse, or return the spins with the "
            "right Hastings ratio, ln q(back) - ln q(there)"
        )


@dataclasses.dataclass(frozen=True)
class Proposal(Move):
    """A move for `update=`, in plain JAX. pajax accepts or rejects what it proposes, once in each sweep.

    Args:
        function: `function(key, spins)` gives new spins for one replica, where `spins` is a float array in the shape
            of a state. If the way back is not as likely, it gives `(spins, ln q(back) - ln q(there))`. pajax can check
            that only if the outcomes are few.

    Example:
        >>> def shift(key, spins):
        ...     return jnp.roll(spins, jax.random.choice(key, jnp.array([-1, 1])), axis=0)
        >>> model = pajax.potts((4, 4), 3, update=["metropolis", pajax.Proposal(shift)])
    """

    function: Callable

    def made_for(self, sites: Sites) -> Move:
        """Tries the function on some states, and refuses one that leaves the model's states or
        breaks detailed balance.
        """
        if not callable(self.function):
            raise TypeError(f"a Proposal needs a function of a key and the spins, got {self.function!r:.60}")
        shape, before = (*sites.shape, *sites.space.shape), _trial_states(sites).astype(float_dtype())
        with jax.ensure_compile_time_eval():
            keys = as_key(np.random.RandomState(0).randint(2**32, size=(len(before), 2), dtype=np.uint32))
        forms = jax.ShapeDtypeStruct((), keys.dtype), jax.ShapeDtypeStruct(shape, float_dtype())
        found = jax.tree.map(np.shape, jax.eval_shape(self.function, *forms))
        if found not in (shape, (shape, ()), [shape, ()]):
            raise ValueError(
                f"a Proposal must return one array of spins with the shape {shape}, or that and one number for the "
                f"Hastings ratio; got shapes {found}"
            )
        if is_traced(function := frozen(Partial(functools.partial(self.function)), *forms)):
            raise TypeError("a Proposal cannot use traced numbers, because it is compiled in")
        move = _Traced(name="", function=function.func, shape=shape)
        with jax.ensure_compile_time_eval():
            after, log_ratios = map(np.asarray, jax.vmap(move.proposed_with_ratio)(keys, jnp.asarray(before)))
        if not (log_ratios < np.inf).all():
            raise ValueError(
                f"a Proposal gave {log_ratios.max()} for ln q(back) - ln q(there), which must be below inf"
            )
        if not sites.are_states(after).all():
            kind = "that are none of its states" if isinstance(sites.space, States) else "whose length is not 1"
            raise ValueError(f"a Proposal leaves the model's set of states: it gave spins {kind}")
        if not sites.allows(after).all():
            raise ValueError("a Proposal breaks the composition: it must only exchange spins within a sublattice")
        _require_a_way_back(move, Constant(before), Constant(after))
        changes = np.sign((after - before).round(3)).astype(np.int8)
        return dataclasses.replace(move, name=f"Proposal {zlib.crc32(changes.tobytes()):08x}")
