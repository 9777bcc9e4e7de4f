"""`Run.acceptance` of spin models, against the rates that enumeration gives."""

import itertools

import jax
import numpy as np
import pytest

import pajax

BETA, RUNS, TRIED = 0.6, 64, 7 / 8  # a spin that can only flip rests in one visit of eight
RING = np.array([(site, (site + 1) % 6) for site in range(6)])
COUPLINGS = np.array([1, -0.5, 0.8, 0.3, 1.2, 0.7])
BONDS = {"bonds": pajax.Term(RING, lambda s, t: -s * t, factors=COUPLINGS)}
STATES = np.array(list(itertools.product((-1, 1), repeat=6)))


def exact_rate(model, states, proposals):
    """The mean over Boltzmann's states of the chance that a proposal is accepted and changes something."""
    energies = np.asarray(model.energy(states))
    weights = np.exp(-BETA * energies) / np.exp(-BETA * energies).sum()
    chances = [np.exp(-BETA * (model.energy(new) - energies)).clip(0, 1) * (new != states).any(1) for new in proposals]
    return np.mean(chances, axis=0) @ weights


def of_flips(model, sites=range(6)):
    return model, TRIED * exact_rate(model, STATES, [STATES * (1 - 2 * (np.arange(6) == site)) for site in sites])


def of_swaps():
    model, states = pajax.hamiltonian(6, spins=(-1, 1), terms=BONDS, composition=(3, 3)), STATES[STATES.sum(1) == 0]
    orders = [np.where(np.arange(6) == i, j, np.where(np.arange(6) == j, i, np.arange(6))) for i, j in np.ndindex(6, 6)]
    return model, TRIED * exact_rate(model, states, [states[:, order] for order in orders])


def of_four_states():
    model, states = pajax.potts((6,), 4), np.array(list(itertools.product(range(4), repeat=6)))
    return model, exact_rate(model, states, [np.where(np.arange(6) == 0, code, states) for code in range(4)])


def of_a_diluted_ring():
    occupied = np.arange(6) != 2
    return of_flips(pajax.hamiltonian(6, spins=(-1, 1), terms=BONDS, occupied=occupied), np.flatnonzero(occupied))


CASES = {
    "flips": lambda: of_flips(pajax.hamiltonian(6, spins=(-1, 1), terms=BONDS)),
    "clusters": lambda: of_flips(pajax.ferromagnet((6,), update="wolff")),
    "a list": lambda: of_flips(pajax.ising(RING, COUPLINGS, update=[pajax.Proposal(lambda _, s: -s), "metropolis"])),
    "empty sites": of_a_diluted_ring,
    "swaps": of_swaps,
    "four states": of_four_states,
}


def acceptance_of(model):
    runs = pajax.ensemble(jax.random.key(0), model, [0, BETA, BETA], runs=RUNS, population=512, sweeps=8, lean=True)
    assert np.isnan(runs.acceptance[:, 0]).all()
    return np.mean(runs.acceptance[:, -1]), np.std(runs.acceptance[:, -1], ddof=1) / RUNS**0.5


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "flips")) for name in CASES])
def test_the_acceptance_of_discrete_spins_is_exact(name, engine):
    model, exact = CASES[name]()
    found, error = acceptance_of(model)
    assert abs(found - exact) < 4.5 * error < 0.1 * exact


def test_free_unit_vectors_accept_every_rotation_and_those_in_a_field_do_not(engine):
    field = pajax.Term([[0], [1]], lambda s: -10 * s[0], factors=[1, 0])
    found, error = acceptance_of(pajax.hamiltonian(2, spins=pajax.unit_vectors(2), terms={"field": field}))
    assert 0.5 + 0.3 / 2 < found < 0.5 + 0.8 / 2 and error < 0.01
