"""Dense terms of any spins on both engines, against enumeration and against the kernels that visit each row."""

import itertools

import jax
import numpy as np
import pytest

import pajax
from pajax import Flip, Term
from pajax._arrays import float_dtype
from pajax.models import dense
from tests.reference import as_words, assert_below, assert_boltzmann, boltzmann, bound, prepared, sweeper

RNG = np.random.default_rng(0)
SITES, LIVE, BETA = 45, np.array([0, 11, 12, 30, 44]), 0.9  # within a block of each engine, and across its ends
PAIRS = np.argwhere(np.ones((SITES, SITES)))  # in both orders, and each site with itself
FACTORS, MATRICES = RNG.normal(size=len(PAIRS)), RNG.normal(size=(len(PAIRS), 3, 3)) / 2
TRIPLES = Term([[0, 12, 30], [11, 44, 44]], lambda r, s, t: (r == s) * t / 2)
SUBLATTICES = [(range(20), (1, 1, 1)), (range(20, SITES), {0, 2})]


def of_codes(energy, states=3, more=None, parameters=None, **options):
    terms = {"pairs": Term(PAIRS, energy, strength=0.7, factors=FACTORS, parameters=parameters)} | (more or {})
    return pajax.hamiltonian(SITES, spins=range(states), terms=terms, occupied=np.isin(range(SITES), LIVE), **options)


DISCRETE = {
    "lattice gas": lambda: of_codes(lambda s, t: 2 * s * t + s, 2, {"bond": Term([[0, 44]], lambda s, t: s == t)}),
    "heat bath": lambda: of_codes(lambda s, t: s != t, 2, {"triples": TRIPLES}, update="heat_bath"),
    "potts": lambda: of_codes(lambda s, t: s == t, more={"triples": TRIPLES}),
    "a table a row": lambda: of_codes(lambda s, t, table: table[s, t], parameters=MATRICES),
    "swaps": lambda: of_codes(lambda s, t: np.cos(s + 2 * t), more={"triples": TRIPLES}, composition=SUBLATTICES),
    "flips": lambda: of_codes(lambda s, t: s * t, 2, update=[Flip([[0, 11, 30], [44, 30, 12]]), Flip(LIVE[:, None])]),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "swaps")) for n in DISCRETE])
def test_one_state_becomes_the_boltzmann_distribution(engine, name):
    model, count = DISCRETE[name](), 2**14
    assert [name for name, _ in prepared(model)[1].engine.lowerings] == ["pairs"]
    states = len(model.structure.space)
    every = np.zeros((states ** len(LIVE), SITES), int)
    every[:, LIVE] = list(itertools.product(range(states), repeat=len(LIVE)))
    allowed, energies = (
        model.sites.allows(every),
        sum(term.strength * term.total(model.structure.space, every) for term in model.terms.values()),
    )
    spins, measured = sweeper(model, count)(as_words(np.tile(every[allowed][0], (count, 1)), states), BETA, 60)
    numbers, chances = spins[:, LIVE] @ states ** np.arange(len(LIVE))[::-1], allowed * boltzmann(energies, BETA)
    assert_boltzmann(numbers, chances / chances.sum())
    np.testing.assert_allclose(measured["energy"], energies[numbers], atol=1e-5)
    np.testing.assert_allclose(model.energy(every), energies, atol=1e-12)


def of_vectors(components, energy, **disorder):
    terms = {"pairs": Term(PAIRS, energy, strength=0.3, **disorder), "bond": Term([[3, 40]], lambda s, t: -2 * s @ t)}
    return pajax.hamiltonian(SITES, spins=pajax.unit_vectors(components), terms=terms)


def slab(spins):
    grid = pajax.lattice((3, 2, 6), boundary=("periodic", "periodic", "open"))
    return pajax.hamiltonian(grid, spins=spins, terms={"dipolar": pajax.dipoles(grid)})


def in_many_columns():
    pairs = np.argwhere(np.tri(210, k=-1))
    term = Term(pairs, lambda s, t: np.cos(0.3 * s) * np.cos(0.3 * t), factors=RNG.normal(size=len(pairs)) / 12)
    return pajax.hamiltonian(210, spins=range(20), terms={"pairs": term})


LARGER = {
    "one table": lambda: of_vectors(2, lambda s, t: 1 - s @ t + s[0] + t[0], factors=FACTORS),
    "a matrix a row": lambda: of_vectors(3, lambda s, t, matrix: s @ matrix @ t, parameters=MATRICES),
    "dipoles": lambda: slab(pajax.unit_vectors(3)),
    "dipoles along six axes": lambda: slab(np.vstack([np.eye(3), -np.eye(3)])),
    "twenty states": in_many_columns,
}


def energies_after_sweeps(model, sweeps, count=1024):
    space = model.structure.space
    start = space.fixed_states((count, *model.graph.state_shape)).astype(float_dtype())
    if model.system().in_bits:
        start = as_words(model.by_site(start), len(space))
    spins, measured = sweeper(model, count)(start, BETA, sweeps)
    by_rows = sum(t.strength * t.total(space, model.by_site(spins[:16])) for t in model.terms.values())
    np.testing.assert_allclose(measured["energy"][:16], by_rows, atol=2e-4)
    return measured["energy"]


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGER)
def test_matrix_products_give_the_mean_energy_that_a_visit_to_each_row_gives(name, monkeypatch):
    model, found = LARGER[name](), []
    for engine in ("xla", "native"):
        monkeypatch.setenv("PAJAX_ENGINE", engine)
        assert prepared(model)[1].engine.lowerings
        found.append(energies_after_sweeps(model, 100))
    monkeypatch.setattr(dense, "is_dense", lambda *_: False)
    by_rows = energies_after_sweeps(model, 300)  # a row that names a site twice leaves vectors no over-relaxation
    for energies in found:
        assert_below(abs(energies.mean() - by_rows.mean()), bound(2) * by_rows.std() * (2 / len(by_rows)) ** 0.5)


def test_whole_numbers_stay_exact(x64):
    factors = RNG.integers(-3, 4, len(PAIRS))
    model = pajax.hamiltonian(SITES, spins=range(5), terms={"pairs": Term(PAIRS, lambda s, t: s == t, factors=factors)})
    spins, measured = sweeper(model, 64)(as_words(RNG.integers(5, size=(64, SITES)), 5), BETA, 3)
    np.testing.assert_array_equal(measured["energy"], (spins[:, PAIRS[:, 0]] == spins[:, PAIRS[:, 1]]) @ factors)


@pytest.mark.slow
def test_a_run_does_not_depend_on_its_batch(engine):
    """XLA may round rotations and dense energies differently in another batch."""
    spins = pajax.unit_vectors(3) if engine == "native" else np.vstack([np.eye(3), -np.eye(3)])
    job = {"model": slab(spins), "betas": [0, 0.1, 0.2], "runs": 2, "population": 40, "sweeps": 2, "keep": "all"}
    runs = [pajax.ensemble(jax.random.key(0), **job, batch_size=size) for size in (1, 2)]
    np.testing.assert_array_equal(*(each.states for each in runs))
    np.testing.assert_allclose(*(each.log_q for each in runs), rtol=0 if engine == "native" else 1e-6)
