"""What all other parts ask of a move."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

from jax import Array

from pajax.models.spaces import Space
from pajax.models.terms import Form, Interaction


@dataclasses.dataclass(frozen=True)
class Move:
    """A part of a sweep. It is compiled in, so it is hashable and holds none of the model's numbers."""

    words: ClassVar[str]  # for a methods section, such as "a Wolff cluster move"

    def objection(self, terms: Mapping[str, Interaction], space: Space, num_spins: int) -> str | None:
        """Why it is not valid, as words that follow its name. The terms may have leading axes of disorder samples."""
        return None

    def ignores(self, form: Form) -> bool:
        """Whether it is valid only while a term of this form stays 0."""
        return False

    def proposed(self, key: Array, spins: Array) -> Array:
        """For a move that the engines have no kernel for: new spins `(N, *spin)` for one replica, in plain JAX.

        The way back must be as likely. The engine accepts or rejects them as a whole.
        """
        raise NotImplementedError
