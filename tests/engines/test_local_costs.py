"""Random Hamiltonians, against energies that are added up here row by row."""

import functools
import itertools

import numpy as np
import pytest

import pajax
from pajax.engines.xla import acceptance, dense_bonds, lookup, real_bonds
from pajax.models.moves.local import Metropolis
from pajax.records.columns import term_column
from tests.reference import as_words, assert_boltzmann, boltzmann, bound, kernels_of, prepared, sweeper

SEEDS, QUICK = range(32), (0, 2, 5, 11)
SHAPES = [
    ((1,), "periodic"),
    ((2, 2), "open"),
    ((2, 1), "periodic"),
    ((5,), "open"),
    ((2, 3), "periodic"),
    ((3, 3), "open"),
]
DENSE = 7  # this seed draws a dense term of five states, whose sweeps test_dense.py covers
LEVEL = 0.3  # stands for every uniform number
TRIED = Metropolis(lazy=True).tried


class Drawn:
    """Seeds take turns at the kinds of term, so that each kernel gets some."""

    def __init__(self, seed):
        generator = np.random.default_rng(seed)
        self.states = 2 if seed % 2 == 0 else int(generator.integers(3, 6))
        shape, boundary = SHAPES[generator.integers(len(SHAPES))]
        lattice, style = pajax.lattice(shape, boundary=boundary), ("few", "real", "disordered", "many")[seed // 2 % 4]
        self.count, self.terms = lattice.num_spins, {}
        for name in "ab"[: generator.integers(1, 3)]:
            sites = (
                2
                if style == "many" and seed % 16 == 6
                else int(generator.integers(1, 3 if style == "few" and seed % 2 else 5))
            )
            rows = generator.integers(self.count, size=(150 if style == "many" else generator.integers(1, 7), sites))
            motif = lattice.motif(generator.integers(2, size=(sites, len(shape))))
            rows = motif if style == "few" and len(motif) else rows
            table = generator.normal(size=(self.states,) * sites)
            if style == "few":
                table = np.prod(1 - 2 * np.indices(table.shape), axis=0) if self.states == 2 else np.sign(table)
            factors = generator.normal(size=len(rows)) if style == "disordered" else None
            if style == "few" and seed % 16 == 8:
                factors = generator.choice([-1.0, 0, 1], len(rows))
            self.terms[name] = (rows, table, generator.normal() / np.sqrt(1 + len(rows) / self.count), factors)
        terms = {
            name: pajax.Term(rows, lambda *spins, table=table: table[spins], strength=strength, factors=factors)
            for name, (rows, table, strength, factors) in self.terms.items()
        }
        self.model = pajax.hamiltonian(
            self.count if style == "many" else lattice, spins=range(self.states), terms=terms
        )

    def term(self, name, codes):
        rows, table, _, factors = self.terms[name]
        return table[tuple(codes[:, column] for column in rows.T)] @ (
            np.ones(len(rows)) if factors is None else factors
        )

    def energy(self, codes):
        return sum(strength * self.term(name, codes) for name, (_, _, strength, _) in self.terms.items())


drawn = functools.cache(Drawn)


def kernels(seed):
    return kernels_of(drawn(seed).model, 256)


@pytest.mark.slow
def test_the_draws_reach_every_kernel():
    assert set().union(*map(kernels, SEEDS)) == {
        "Counting",
        "tabulated",
        "real",
        "DenseKernel",
        "LevelKernel",
        "LookupKernel",
    }


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=() if seed in QUICK else pytest.mark.slow) for seed in SEEDS if seed != DENSE]
)
def test_a_kernels_cost_is_the_difference_of_two_energies(seed, monkeypatch, on_xla):
    """With one fixed uniform number, a move is accepted just if β ΔE is below a limit. At β = 0 the moves show."""
    monkeypatch.setattr(acceptance, "to_threshold", lambda chance: np.uint32(2**32 - 1) * (chance > LEVEL))
    for module, level in ((lookup, LEVEL), (real_bonds, LEVEL * TRIED), (dense_bonds, LEVEL * TRIED)):
        monkeypatch.setattr(module, "uniform_of", lambda words, dtype, level=level: level + 0 * words.astype(dtype))
    case = drawn(seed)
    start, sweep = np.random.default_rng(seed).integers(case.states, size=(256, case.count)), sweeper(case.model, 256)
    order = np.concatenate(
        [group.sites[group.sites >= 0] for group in prepared(case.model, 256)[1].engine.backend.kernel.plan.groups]
    )
    proposed = sweep(as_words(start, case.states), 0, 1)[0].reshape(start.shape)
    assert (proposed != start).mean() > 0.2
    for beta in np.geomspace(0.03, 300, 100):
        expected, clear = start.copy(), np.ones(len(start), bool)
        for site in order:
            moved = np.where(np.arange(case.count)[None] == site, proposed, expected)
            margin = beta * (case.energy(moved) - case.energy(expected)) + np.log(LEVEL)
            expected, clear = np.where(margin[:, None] < 0, moved, expected), clear & (abs(margin) > 1e-5 * (1 + beta))
        found, measured = sweep(as_words(start, case.states), beta, 1)
        np.testing.assert_array_equal(found.reshape(start.shape)[clear], expected[clear])
    np.testing.assert_allclose(measured["energy"], case.model.energy(found), atol=1e-4)
    for name in case.terms:
        np.testing.assert_allclose(measured[term_column(name)], case.term(name, found.reshape(start.shape)), atol=1e-4)


def small_enough(seed):
    """So that chi-square has states that are seen ten times."""
    return drawn(seed).states ** drawn(seed).count <= 2**10 and drawn(seed).count > 2


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["Counting", "tabulated", "real", "DenseKernel", "LevelKernel", "LookupKernel"])
def test_sweeps_from_one_state_reach_the_boltzmann_distribution(kernel, on_xla):
    assert_relaxes(drawn(next(seed for seed in range(200) if small_enough(seed) and kernel in kernels(seed))))


@pytest.mark.parametrize("seed", [seed for seed in range(48) if small_enough(seed)])
def test_native_sweeps_from_one_state_reach_the_boltzmann_distribution(seed):
    assert pajax.engine(drawn(seed).model) == "native"
    assert_relaxes(drawn(seed))


def assert_relaxes(case):
    words = 2**12
    codes = np.array(list(itertools.product(range(case.states), repeat=case.count)))
    energies = case.energy(codes)
    beta = 1 / (energies.std() or 1)
    after = sweeper(case.model, 32 * words)(as_words(np.zeros((32 * words, case.count), int), case.states), beta, 150)[
        0
    ]
    after = np.ravel_multi_index(after.reshape(len(after), -1).T, (case.states,) * case.count)
    # One replica from each word, since the replicas of a word share random bits.
    assert_boltzmann(after[32 * np.arange(words) + np.arange(words) % 32], boltzmann(energies, beta))
    means = energies[after].reshape(words, 32).mean(1)
    assert abs(means.mean() - boltzmann(energies, beta) @ energies) <= 1e-12 + bound(1) * means.std() / np.sqrt(words)
