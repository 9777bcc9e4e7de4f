"""What one spin can be."""

import dataclasses
from typing import Any

import numpy as np

from pajax._arrays import AnyArray, Constant, is_traced, namespace
from pajax._checks import finite_array, whole_number
from pajax.records.system import ISING, spin_values

MOST_STATES = 128  # so that a code is int8
MOST_COMPONENTS = 16


@dataclasses.dataclass(frozen=True)
class States:
    """A finite set. Terms and engines know a spin by its code, which is its place among the values."""

    values: Constant  # (q,) or (q, components)
    listed_as_coded: bool = dataclasses.field(default=False, compare=False)  # ±1 are coded as (1, -1) in any case

    def __len__(self) -> int:
        return len(self.values.array)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.array.shape[1:]

    def by_code(self, listed: AnyArray) -> AnyArray:
        """Reorders an entry for each state from the order in which the user listed the spins to that of their codes."""
        return listed[::-1] if self.values == ISING and not self.listed_as_coded else listed

    def nearest(self, spins: AnyArray) -> AnyArray:
        xp, values = namespace(spins), self.values.array.astype(float)
        if self.shape:
            return ((values**2).sum(1).reshape(*[1] * (spins.ndim - 1), -1) - 2 * spins @ values.T).argmin(-1)
        order = np.argsort(values)
        return xp.asarray(order)[xp.searchsorted((values[order][1:] + values[order][:-1]) / 2, spins)]

    def by_site(self, spins: AnyArray) -> AnyArray:
        """The codes of spins `(..., N, *shape)`."""
        codes, values = self.nearest(spins), self.values.array.astype(float)
        if not is_traced(spins) and (wrong := abs(values[codes] - spins) > 1e-5 * abs(values).max()).any():
            raise ValueError(f"spins holds {spins[wrong][0]:g}, which is in none of the model's {len(self)} states")
        return codes

    def take(self, codes: AnyArray, sites: AnyArray) -> AnyArray:
        return codes[..., sites]

    def fixed_states(self, shape: tuple[int, ...]) -> np.ndarray:
        values = self.values.array.astype(float)
        return (values if self.shape else np.sort(values))[np.random.RandomState(0).choice(len(self), shape)]


@dataclasses.dataclass(frozen=True)
class UnitVectors:
    """Made by `unit_vectors`. Terms and engines know a spin as a list of its components."""

    components: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.components,)

    def by_site(self, spins: AnyArray) -> AnyArray:
        return spins

    def take(self, spins: AnyArray, sites: AnyArray) -> list[AnyArray]:
        return [spins[..., sites, component] for component in range(self.components)]

    def fixed_states(self, shape: tuple[int, ...]) -> np.ndarray:
        normal = np.random.RandomState(0).randn(*shape, self.components)
        return normal / np.linalg.norm(normal, axis=-1, keepdims=True)


Space = States | UnitVectors


def unit_vectors(components: int) -> UnitVectors:
    """For `hamiltonian`: spins on the unit sphere, with 2 components for XY and 3 for Heisenberg. Z is 1 at β = 0."""
    return UnitVectors(whole_number("components", components, 2, MOST_COMPONENTS))


def as_space(spins: Any) -> Space:
    if isinstance(spins, States | UnitVectors):
        return spins
    if is_traced(spins):
        raise TypeError("spins cannot be traced, because they fix the program: build them with NumPy")
    values = finite_array("spins", spins)
    if values.ndim not in (1, 2) or not values.size or not 2 <= len(values) <= MOST_STATES:
        raise ValueError(
            f"spins must be unit_vectors(n), or from 2 to {MOST_STATES} numbers or vectors; got shape {values.shape}"
        )
    if len(np.unique(values, axis=0)) < len(values):
        raise ValueError("spins lists a state twice: give each once")
    return States(ISING if sorted(values.tolist()) == [-1, 1] else spin_values(values), values.tolist() != [-1, 1])
