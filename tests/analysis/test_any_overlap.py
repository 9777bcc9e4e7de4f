"""Overlaps of Potts and vector glasses, and between temperatures or models, against sums over all pairs of states."""

import itertools

import jax
import numpy as np
import pytest

import pajax
from tests.generated.drawing import Drawn
from tests.reference import assert_agrees, boltzmann

GRID, RUNS, BETAS = pajax.lattice((3,)), 24, np.linspace(0, 1.2, 7)
CORNERS = np.array([[1, 0], [-0.5, 0.75**0.5], [-0.5, -(0.75**0.5)]])
CIRCLE = np.array(Drawn(1, 2, ()).points[0])[::2]
# The spins, their states with the vectors that those stand for, and a bond.
KINDS = {
    "ising": ((-1, 1), np.array([-1, 1]), np.array([[-1], [1]]), lambda s, t: -s * t),
    "potts": (range(3), np.arange(3), CORNERS, lambda s, t: -1.0 * (s == t)),
    "spin 3/2": (np.arange(4) - 1.5, np.arange(4) - 1.5, np.arange(4)[:, None] - 1.5, lambda s, t: -s * t / 2),
    "xy": (pajax.unit_vectors(2), CIRCLE, CIRCLE, lambda s, t: -s @ t),
}


def glass(kind, couplings=(1.0, -0.6, 0.9)):
    bonds = pajax.Term(GRID.edges, KINDS[kind][3], factors=couplings)
    return pajax.hamiltonian(GRID, spins=KINDS[kind][0], terms={"bonds": bonds})


def exact(kind, *points):
    _, values, vectors, _ = KINDS[kind]
    codes = np.array(list(itertools.product(range(len(values)), repeat=3)))
    ours, theirs = (boltzmann(model.energy(values[codes]), beta) for model, beta in points)
    spins, wave = vectors[codes], np.exp(2j * np.pi * np.arange(3) / 3)
    square = (np.einsum("pna,rnb->prab", spins, spins) ** 2).sum((2, 3)) / 9
    waves = (abs(np.einsum("pna,rnb->prab", spins * wave[None, :, None], spins)) ** 2).sum((2, 3)) / 3
    bonds = (spins[:, GRID.edges[:, 0]] * spins[:, GRID.edges[:, 1]]).sum(2)
    found = {"mean_square": square, "mean_fourth": square**2, "link_overlap": bonds @ bonds.T / 3}
    return {name: ours @ values @ theirs for name, values in (found | {"structure_factor": waves}).items()}


def annealed(model, seed=0):
    job = {"runs": RUNS, "population": 512, "sweeps": 4, "overlap": True, "structure_factor": True}
    return pajax.ensemble(jax.random.key(seed), model, BETAS, dwell=2, batch_size=RUNS, **job)


def assert_overlap(found, expected):
    for name, value in expected.items():
        assert_agrees(getattr(found, name), value, RUNS)


@pytest.mark.parametrize("kind", ["potts", *(pytest.param(k, marks=pytest.mark.slow) for k in KINDS if k != "potts")])
def test_overlaps_within_across_and_between(kind, tmp_path):
    model, other = glass(kind), glass(kind, (-0.3, 1.0, 0.5))
    pajax.save(tmp_path / "runs", annealed(model))
    runs = pajax.load(tmp_path / "runs")
    for pairs in ("within", "across"):
        found = pajax.overlap(runs, pairs=pairs, betas=[1.2])
        assert_overlap(found, exact(kind, (model, 1.2), (model, 1.2)))
        assert found.distribution[0] @ found.q**2 == pytest.approx(found.mean_square.value[0], abs=found.q[-1] ** 2 / 3)
    assert_overlap(pajax.overlap_between(runs, 1.2, runs, 0.4), exact(kind, (model, 1.2), (model, 0.4)))
    for seed in range(2):  # with the same keys, and with others
        between = pajax.overlap_between(runs, 1.0, annealed(other, seed), 1.2)
        assert_overlap(between, exact(kind, (model, 1.0), (other, 1.2)))
    with pytest.raises(ValueError, match="only one"):
        pajax.overlap_between(runs[0], 1.2, runs[0], 0.4)
