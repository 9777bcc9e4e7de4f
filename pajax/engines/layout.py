"""A Hamiltonian lowered to tables of indices, once for both engines. It holds none of the model's numbers."""

import dataclasses
import functools

import numpy as np

from pajax.engines.links import Links, side_by_side
from pajax.geometry.graph import Graph
from pajax.models.hamiltonians import Hamiltonian, colours_of
from pajax.models.moves.several import Swap
from pajax.models.moves.updates import Update
from pajax.models.moves.wolff import bond_sites
from pajax.models.products import Named, products_of
from pajax.models.terms import Form, Piece, roles

SECONDS_A_MULTIPLY_ADD = 1e-11  # of a matrix product, on two cores


@dataclasses.dataclass(frozen=True)
class Layout:
    graph: Graph
    forms: tuple[tuple[str, Form], ...]
    active: tuple[str, ...]  # the terms that a sweep visits row by row, and that are not known to vanish
    dense: tuple[str, ...]  # and those whose fields come from a matrix product
    update: Update

    @classmethod
    def of(cls, models: Hamiltonian) -> "Layout":
        """The layout for the first stage of the models' update."""
        forms, needed = models.forms, [name for name in models.forms if not models.terms[name].vanishes]
        active, dense = (tuple(name for name in needed if bool(forms[name].dense) == kind) for kind in (False, True))
        return _first_made(cls(models.graph, tuple(forms.items()), active, dense, models.structure.update.stages[0]))

    @property
    def multiply_adds(self) -> int:
        """What the matrix products take for a visit to one site."""
        each = (form.dense.multiply_adds for name, form in self.forms if form.dense and name in self.dense)
        return self.graph.num_spins * sum(each)

    @property
    def active_forms(self) -> dict[str, Form]:
        return {name: form for name, form in self.forms if name in self.active}

    @property
    def visits(self) -> float:
        """How often a sweep visits a site, on average."""
        if not (move := self.update.several):
            return 1
        return len(move.rows) * (2 if isinstance(move, Swap) else move.rows.shape[1]) / self.graph.num_spins

    @property
    def colours(self) -> np.ndarray:
        return colours_of(self.graph, list(self.active_forms.values()))

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The sites, colour by colour."""
        return np.argsort(self.colours, kind="stable")

    @property
    def roles(self) -> list[tuple[str, Piece]]:
        return [(name, role) for name, form in self.active_forms.items() for role in roles(form)]

    @functools.cached_property
    def role_links(self) -> list[Links]:
        """The links of each role. Their rows are those of the role's term."""
        return [Links.of_first(role.sites, role.rows, self.graph.num_spins) for _, role in self.roles]

    @property
    def products(self) -> tuple[Named, Named]:
        """The products of one spin, and those of several. The terms must be known to have such a form."""
        found = products_of(self.active_forms)
        assert found is not None
        return found

    @property
    def product_sites(self) -> np.ndarray:
        """The sites of all products of several spins."""
        return side_by_side([part.sites for _, part in self.products[1]])

    @functools.cached_property
    def product_links(self) -> Links:
        """The links of each site to the products that it is in.

        Products of several spins come first, then any field.
        """
        fields = np.arange(self.graph.num_spins * bool(self.products[0]))[:, None]
        return Links.of_each(side_by_side([self.product_sites, fields]), self.graph.num_spins)

    @property
    def bonds(self) -> np.ndarray:
        """The bonds along which clusters grow."""
        return bond_sites(self.active_forms)

    @functools.cached_property
    def bond_links(self) -> Links:
        return Links.of_each(self.bonds, self.graph.num_spins)


@functools.lru_cache(maxsize=16)
def _first_made(layout: Layout) -> Layout:
    """The first equal layout that was made, so that equal layouts share their tables."""
    return layout
