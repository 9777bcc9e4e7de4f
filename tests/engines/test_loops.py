"""Loop moves on both engines, against enumeration and the known numbers of ice states."""

import jax
import numpy as np
import pytest

import pajax
from pajax import Loop, Term
from pajax.records.paths import CEILING
from tests.reference import all_states, as_words, assert_agrees, assert_boltzmann, boltzmann, sweeper

RNG, COUNT, ARROWS = np.random.default_rng(0), 2**14, (1, 1, -1, -1)


def square_ice(*shape):
    links = pajax.lattice(shape, basis=[[0.5, 0], [0, 0.5]])
    return links, links.motif([(0, 0, 0), (0, 0, 1), (-1, 0, 0), (0, -1, 1)])


def tetrahedra(grid):
    """The sites around each corner of a bond's triangles."""
    near = np.eye(grid.num_spins, dtype=bool)
    near[*grid.edges.T] = near[*grid.edges.T[::-1]] = True
    return np.unique([np.flatnonzero(near[one] & near[other]) for one, other in grid.edges], axis=0)


TRIANGLES = [(0, 0, 0), (0, 0, 1), (0, 0, 2)], [(0, 0, 0), (-1, 0, 1), (0, -1, 2)]
# Each has a start with defects. The last has rows that no signs turn into arrows, and a site twice in one row.
RULES = {
    "square": (square_ice(3, 2)[1], ARROWS),
    "kagome": (np.vstack(list(map(pajax.lattice((2, 2), kind="kagome").motif, TRIANGLES))), None),
    "odd cycles": (
        [[0, 1, 2, 3], [0, 4, 5, 6], [1, 4, 7, 8], [2, 5, 7, 9], [3, 6, 10, 10], [8, 9, 11, 11]],
        RNG.choice([-1, 1], (6, 4)),
    ),
}
PAIRS = np.argwhere(np.tri(12))


def loops_alone(rows, signs, dense, penalty):
    pairs = np.tile(PAIRS, (6, 1)) if dense else PAIRS[::3]
    factors = np.random.default_rng(1).integers(-2, 3, len(pairs)) / 16
    terms = {
        "pairs": Term(pairs, lambda s, t: s * t, factors=factors),
        "triples": Term([[0, 5, 7], [1, 2, 2], [3, 4, 9]], lambda r, s, t: (r == s) * t / 4),
    }
    if penalty:
        own = np.broadcast_to(1 if signs is None else signs, np.shape(rows))
        rule = Term(rows, lambda *all: abs(all[-1] @ jax.numpy.array(all[:-1])) > 2, strength=penalty, parameters=own)
        terms["rule"] = rule
    return pajax.hamiltonian(12, spins=(-1, 1), terms=terms, update=Loop(rows, signs))


@pytest.mark.parametrize(
    ("rule", "kind"),
    [
        ("square", "dense"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("square", "ceiling"), ("kagome", "sparse"), ("odd cycles", "penalty")]
        ),
    ],
)
def test_one_state_becomes_the_boltzmann_distribution_of_all_with_its_defects(engine, rule, kind):
    (rows, signs), every = RULES[rule], all_states(12)
    model = loops_alone(rows, signs, kind == "dense", 1e8 * np.pi * (kind == "penalty"))
    sums, energies = (
        (every[:, rows] * np.broadcast_to(signs if signs is not None else 1, np.shape(rows))[None]).sum(2),
        model.energy(every),
    )
    candidates = np.flatnonzero((abs(sums).max(1) <= 2) & (np.count_nonzero(sums, axis=1) >= 2) & (energies < 0))
    start = max(candidates, key=lambda state: (sums == sums[[state]]).all(1).sum())
    weights = (sums == sums[[start]]).all(1) * ((energies <= 1) if kind == "ceiling" else boltzmann(energies, 0.8))
    assert np.count_nonzero(weights) >= 8
    moved = sweeper(model.cooled_to(0.8, {}), COUNT, CEILING if kind == "ceiling" else None)
    spins, measured = moved(np.full((COUNT, 1), start, np.uint32), -1 if kind == "ceiling" else 0.8, 100)
    assert_boltzmann(numbers := (spins < 0) @ 2 ** np.arange(12), weights / weights.sum())
    np.testing.assert_allclose(measured["energy"], energies[numbers], atol=1e-5)


def ice(grid, rows, signs=None, update=("metropolis",)):
    a, b, c, d = signs or (1, 1, 1, 1)
    rule = Term(rows, lambda r, s, t, u: (a * r + b * s + c * t + d * u) ** 2)
    return pajax.hamiltonian(grid, spins=(-1, 1), terms={"rule": rule}, update=[*update, Loop(rows, signs)])


@pytest.mark.slow
def test_loops_unwind_a_saturated_state(engine):
    """By the transfer matrix of the 6x6 lattice, in which each row has the same number of arrows that point up."""
    side, (links, vertices) = 6, square_ice(6, 6)
    rows = (all_states(side) < 0) * 1
    flux = np.cumsum(rows[:, None] - rows[None], axis=2)  # through the horizontal links, less that of the first
    transfer = (flux[..., -1] == 0) * ((np.ptp(flux, axis=2) == 0) + (np.ptp(flux, axis=2) <= 1) * 1.0)
    sectors = np.bincount(rows.sum(1), np.diag(np.linalg.matrix_power(transfer, side)))
    assert sectors.sum() == 16_448_400
    spins = sweeper(ice(links, vertices, ARROWS, ()), 4096)(as_words(np.zeros((4096, 72), int), 2), 1, 100)[0]
    assert_boltzmann((spins[:, :, 0, 1] < 0).sum(1), sectors / sectors.sum())


@pytest.mark.slow
def test_the_ice_states_of_the_pyrochlore_lattice_are_counted():
    grid = pajax.lattice((1, 1, 1), kind="pyrochlore")
    rows = np.unique(np.sort(tetrahedra(pajax.lattice((2, 2, 2), kind="pyrochlore")) % 16), axis=0)
    runs = pajax.ensemble(jax.random.key(0), ice(grid, rows), np.linspace(0, 4, 41), runs=20, population=500, sweeps=2)
    assert_agrees(pajax.estimate(runs).log_z[-1], np.log(90), 20)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda rows: Loop(rows[1:]), "in two rows, but the site 0 is in 1"),
        (lambda rows: Loop(np.vstack([rows, rows[:1]])), "the site 0 is in 3"),
        (lambda rows: Loop(rows, (1, -1)), r"shape \(4,\) or \(9, 4\)"),
        (lambda rows: Loop(rows, (1, 1, 0, -1)), "1 or -1, got 0"),
        (lambda rows: pajax.ferromagnet((3, 3), update=Loop(rows)), "from 0 to 8"),
        (lambda rows: pajax.potts((18,), 3, update=Loop(rows)), "two states"),
    ],
)
def test_wrong_loops_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build(square_ice(3, 3)[1])
