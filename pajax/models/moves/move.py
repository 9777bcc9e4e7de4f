"""What all other parts ask of a move."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax._arrays import AnyArray, namespace
from pajax.models.composition import Composition
from pajax.models.spaces import Space, States
from pajax.models.terms import Form, Interaction

_ROUNDING = 1e-4  # of a spin


class Sites(NamedTuple):
    """The states that a move must stay among."""

    space: Space
    shape: tuple[int, ...]
    composition: Composition | None
    occupied: AnyArray | None = None

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.shape)

    def are_states(self, spins: AnyArray) -> AnyArray:
        """Whether each of the configurations `(n, N, *spin)` holds only values that the spins can take."""
        if not isinstance(self.space, States):
            return (abs((spins**2).sum(-1) - 1) <= _ROUNDING).all(1)
        values = namespace(spins).asarray(self.space.values.array, float)
        gaps = abs(values[self.space.nearest(spins)] - spins).reshape(len(spins), -1)
        return (gaps <= _ROUNDING * np.abs(self.space.values.array).max()).all(1)

    def allows(self, spins: AnyArray) -> AnyArray:
        """Whether each configuration holds only such values, and has the model's composition."""
        if not self.composition:
            return self.are_states(spins)
        return self.are_states(spins) & self.composition.holds_for(self.space.nearest(spins), self.occupied)  # type: ignore[union-attr]

    def random_codes(self, generator: Any, count: int) -> np.ndarray:
        """Draws `(count, N)` codes of discrete spins, as at β = 0."""
        if self.composition:
            return self.composition.shuffled(generator, count, self.occupied)
        return generator.choice(len(self.space), (count, self.count)).astype(np.int8)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Move:
    """A part of a sweep. It is compiled in, so it is hashable and holds none of the model's numbers."""

    name: ClassVar[str]  # which tells it from other moves in a list
    words: ClassVar[str]  # for a methods section, such as "a Wolff cluster move"

    def made_for(self, sites: Sites) -> "Move":
        """This move, prepared for the sites of a model. Raises an error if it does not fit them."""
        return self

    def keeps(self, sites: Sites) -> bool:
        """Whether it keeps their composition."""
        return False

    def objection(self, terms: Mapping[str, Interaction], space: Space, num_spins: int) -> str | None:
        """Why it is not valid, as words that follow its name. The terms may have leading axes of disorder samples."""
        return None

    def ignores(self, form: Form) -> bool:
        """Whether it is valid only while a term of this form stays 0."""
        return False

    def proposed(self, key: Array, spins: Array) -> Array | tuple[Array, Array]:
        """For a move that the engines have no kernel for: new spins `(N, *spin)` for one replica, in plain JAX.

        The engine accepts or rejects them as a whole. Unless the way back is as likely, ln q(back) - ln q(there)
        must follow them.
        """
        raise NotImplementedError

    def proposed_with_ratio(self, key: Array, spins: Array) -> tuple[Array, Array]:
        found = self.proposed(key, spins)
        new, log_ratio = found if isinstance(found, tuple | list) else (found, 0)
        return jnp.asarray(new, spins.dtype).reshape(spins.shape), jnp.asarray(log_ratio, spins.dtype)
