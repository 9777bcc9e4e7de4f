"""The part of a Hamiltonian that fixes an engine's tables of indices."""

from typing import NamedTuple

import numpy as np

from pajax.geometry.graph import Graph
from pajax.models.hamiltonians import Hamiltonian, colours_of
from pajax.models.moves.updates import Update
from pajax.models.products import Named, products_of
from pajax.models.terms import Form, Piece, roles


class Layout(NamedTuple):
    graph: Graph
    forms: tuple[tuple[str, Form], ...]
    active: tuple[str, ...]  # the terms that are not known to vanish, which are all that a sweep needs
    update: Update

    @classmethod
    def of(cls, models: Hamiltonian) -> "Layout":
        active = tuple(name for name in models.forms if not models.terms[name].vanishes)
        return cls(models.graph, tuple(models.forms.items()), active, models.structure.update)

    @property
    def active_forms(self) -> dict[str, Form]:
        return {name: form for name, form in self.forms if name in self.active}

    @property
    def colours(self) -> np.ndarray:
        return colours_of(self.graph, [form for _, form in self.forms])

    @property
    def roles(self) -> list[tuple[str, Piece]]:
        return [(name, role) for name, form in self.active_forms.items() for role in roles(form)]

    @property
    def products(self) -> tuple[Named, Named]:
        """Of one spin and of several, for terms that are known to have such."""
        found = products_of(self.active_forms)
        assert found is not None
        return found
