"""Choose the fastest kernels that an Ising model allows, and run them on a tile."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from pajax.engines.xla.block import BlockUpdate
from pajax.engines.xla.equal_bonds import MOST_NEIGHBOURS, counted_energy, counting_update
from pajax.engines.xla.packing import WORD
from pajax.engines.xla.plan import Group, Plan
from pajax.engines.xla.real_bonds import real_energy, real_update
from pajax.engines.xla.tabulated_bonds import MOST_TERMS, tabulated_update
from pajax.engines.xla.traits import Traits

# A table of thresholds takes up to 2 kB a site, and as long to fill as a sweep of a hundred replicas.
_LEAST_REPLICAS_FOR_TABLES = 256
_MOST_SITES_FOR_TABLES = 2**17


def kernel_for(group: Group, traits: Traits, replicas: int) -> str:
    width = group.bonds.shape[1]
    if traits.equal and width <= MOST_NEIGHBOURS:
        return "counting"
    small = width + traits.fields <= MOST_TERMS and group.slots.size <= _MOST_SITES_FOR_TABLES
    return "tabulated" if small and replicas >= _LEAST_REPLICAS_FOR_TABLES else "real"


def ising_updates(
    plan: Plan, traits: Traits, replicas: int, couplings: Array, fields: Array | None, beta: Array, update: str
) -> list[BlockUpdate]:
    kernels: dict[str, Callable[..., BlockUpdate]] = {
        "counting": functools.partial(counting_update, traits=traits),
        "tabulated": tabulated_update,
        "real": real_update,
    }
    return [kernels[kernel_for(g, traits, replicas)](g, couplings, fields, beta, update) for g in plan.groups]


def ising_energy(slices: Array, plan: Plan, traits: Traits, couplings: Array, fields: Array | None) -> Array:
    energy = jnp.zeros(slices.shape[1] * WORD, couplings.dtype)
    if len(couplings) and traits.equal:
        energy = counted_energy(slices, plan.bond_slots, couplings, traits.diluted)
    elif len(couplings):
        energy = real_energy(slices, plan.bond_slots, couplings)
    if fields is None:
        return energy
    sites = plan.slot_of_site[: len(fields)]
    to_ghost = np.stack([sites, np.full_like(sites, plan.slots - 1)])
    if traits.equal_fields:
        return energy + counted_energy(slices, to_ghost, fields, False)
    return energy + real_energy(slices, to_ghost, fields)
