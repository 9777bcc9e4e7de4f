"""`solve`: pick the method that suits the model."""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse

from pajax._arrays import is_traced
from pajax._checks import FOR_DERIVATIVES, finite_array
from pajax.exact.enumeration import MOST_SPINS, solve_by_enumeration, solve_many_states
from pajax.exact.fermions import solve_spin_glass
from pajax.exact.kaufman import solve_ferromagnet
from pajax.models.hamiltonians import Hamiltonian
from pajax.models.spin_model import SpinModel, as_hamiltonian

_QUICK_ENUMERATION = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """float64 arrays shaped like `betas`, in the units of `pajax.estimate`: all but `log_z` are per spin."""

    betas: np.ndarray
    log_z: np.ndarray
    energy: np.ndarray
    heat_capacity: np.ndarray
    free_energy: np.ndarray
    entropy: np.ndarray


def _at_infinite_temperature(model: SpinModel, couplings: np.ndarray) -> tuple[float, ...]:
    """Only bonds from a site to itself have a mean, and bonds between the same two sites add."""
    bonds = scipy.sparse.coo_array((couplings.ravel(), tuple(np.sort(model.edges).T)), (model.num_spins,) * 2).tocsr()
    return model.num_spins * math.log(2), -bonds.trace(), scipy.sparse.triu(bonds, 1).power(2).sum()


def _totals(model: Any, betas: np.ndarray) -> np.ndarray:
    if not isinstance(model, SpinModel):
        return solve_many_states(model, model.structure.space.values.array, betas)
    lattice, couplings = model.graph.lattice, np.asarray(model.couplings, float)
    fields = np.zeros(model.num_spins) if model.fields is None else np.asarray(model.fields, float)
    planar = lattice and lattice.kind == "hypercubic" and len(lattice.shape) <= 2 and not fields.any()
    if model.num_spins <= (_QUICK_ENUMERATION if planar else MOST_SPINS):
        return solve_by_enumeration(model.edges, couplings.ravel(), fields, betas)
    if not (lattice and planar):
        raise ValueError(
            f"no exact solution is known for {model}: it needs at most {MOST_SPINS} spins, or a hypercubic "
            "lattice in one or two dimensions without fields"
        )
    # An open lattice is a torus with missing bonds, and so is a ring, with a width of 1.
    closed = np.zeros(lattice.uncut.shape)
    closed[lattice.uncut] = couplings.ravel()
    torus = closed if closed.ndim == 3 else np.stack([closed[0], 0 * closed[0]])[..., None]

    def at(beta: float) -> tuple[float, ...]:
        if beta == 0:
            return _at_infinite_temperature(model, couplings)
        return solve_ferromagnet(torus.shape[1:], beta) if (torus == 1).all() else solve_spin_glass(torus, beta)

    return np.array([at(float(beta)) for beta in betas]).T


def solve(model: Hamiltonian | SpinModel, betas: Any) -> Solution:
    """The exact thermodynamics of a finite system.

    It uses Kaufman's formula for the two-dimensional ferromagnet, free fermions for any other chain or square
    lattice without fields, and enumeration for up to 28 spins of `ising`, or 3¹⁶ states of any other model.

    Example:
        >>> pajax.exact.solve(pajax.ferromagnet((4, 4)), [0.4]).log_z.round(6)
        array([14.561093])
    """
    terms = as_hamiltonian(model)
    if not (isinstance(terms, Hamiltonian) and terms.system().in_bits) or terms.sample_axes:
        raise TypeError(f"model must be a single spin model with discrete states, got {model!r:.80}")
    if is_traced((model, betas)):
        raise TypeError(f"exact.solve runs on the host: call it outside jit, vmap and grad. {FOR_DERIVATIVES}")
    betas = finite_array("betas", betas)
    if betas.size == 0:
        raise ValueError("betas is empty: give at least one")
    log_z, energy, variance = (total.reshape(betas.shape) for total in _totals(model, betas.ravel()))
    spins = model.num_spins
    with np.errstate(divide="ignore"):
        free_energy = -log_z / (betas * spins)
    return Solution(
        betas, log_z, energy / spins, betas**2 * variance / spins, free_energy, (betas * energy + log_z) / spins
    )
