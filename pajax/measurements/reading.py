"""What an engine adds up for some meters, and what those make of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from jax import Array

from pajax.geometry.patterns import Sums, site_by_site
from pajax.measurements.energy import Energy
from pajax.measurements.meter import UNIFORM, Summed
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.terms import Interaction

Key = tuple[int, str]  # a meter's number, and its own name for a total
_OCCUPIED = (-1, UNIFORM)  # takes the place of the sum over all spins


def terms_of(meters: Sequence[Summed], model: Hamiltonian) -> dict[Key, Interaction]:
    return {(n, name): term for n, meter in enumerate(meters) for name, term in meter.terms(model).items()}


class Reading:
    """What an engine must add up for the meters of one sample.

    The sums may be traced, so they are made outside its loops.
    """

    def __init__(self, meters: Sequence[Summed], model: Hamiltonian) -> None:
        self._meters, self.model, self.terms = meters, model, terms_of(meters, model)
        self._sums = {(n, name): sums for n, meter in enumerate(meters) for name, sums in meter.sums(model).items()}
        self.needs_the_spins = not all(isinstance(meter, Energy) for meter in meters)  # their plain sum, that is
        if model.occupied is not None:
            self._sums[_OCCUPIED] = site_by_site(model.occupied[None] * 1.0)
        self.sums: list[Sums] = list({id(sums): sums for sums in self._sums.values()}.values())

    def values(self, of_terms: Mapping[Key, Array], uniform: Any, of_sums: Sequence[Array]) -> dict[str, Array]:
        """The meters' values, from the totals of its `terms`, of all spins if it `needs_the_spins`,
        and of its `sums`.
        """
        by_identity = dict(zip(map(id, self.sums), of_sums, strict=True))
        totals = {**of_terms, **{key: by_identity[id(sums)] for key, sums in self._sums.items()}}
        found: dict[str, Array] = {}
        for number, meter in enumerate(self._meters):
            own = {name: total for (owner, name), total in totals.items() if owner == number}
            found |= meter.values(self.model, own | {UNIFORM: totals.get(_OCCUPIED, uniform)})
        return found
