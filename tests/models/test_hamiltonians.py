"""A Hamiltonian of the user's own gets all that a built-in model gets."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import pajax
from pajax import Measurement, Term
from tests.reference import (
    all_states,
    as_words,
    assert_agrees,
    assert_boltzmann,
    assert_identical,
    assert_sound_plan,
    assert_thermodynamics,
    boltzmann,
    kernels_of,
    sweeper,
)

KEY, BETAS, slow = jax.random.key(0), np.linspace(0, 0.6, 7), pytest.mark.slow
GRID = pajax.lattice((2, 2), kind="kagome")
STATES, CORNERS = all_states(12), GRID.motif([(0, 0, 0), (0, 0, 1), (1, 0, 2)])
ORDER = np.array([np.cos(np.pi * GRID.positions[:, 0]), np.arange(12) % 3 - 1])
JOB = {
    "runs": 24,
    "population": 512,
    "sweeps": 4,
    "overlap": True,
    "structure_factor": True,
    "keep": "all",
    "batch_size": 24,
}


def own_model(strength=0.5, factors=(1.0, -1, 1, 1)):
    terms = {
        "far": Term(GRID.neighbours(2), lambda s, t: -s * t),
        "lopsided": Term(CORNERS, lambda r, s, t: r * s * t + 2 * (r > s), strength=strength, factors=factors),
    }
    return pajax.hamiltonian(GRID, spins=(-1, 1), terms=terms, order=ORDER)


def term_energies(factors=(1.0, -1, 1, 1)):
    r, s, t = np.moveaxis(STATES[:, CORNERS], -1, 0)
    return {
        "far": -STATES[:, GRID.neighbours(2)].prod(-1).sum(1),
        "lopsided": (r * s * t + 2 * (r > s)) @ np.array(factors),
    }


TERMS = term_energies()
ENERGIES = TERMS["far"] + 0.5 * TERMS["lopsided"]


@pytest.fixture(scope="module")
def runs():
    return jax.device_get(pajax.ensemble(KEY, own_model(), BETAS, **JOB))


def test_the_energy_and_the_exact_solution_are_those_of_the_terms():
    model = own_model()
    assert model.strengths == {"far": 1, "lopsided": 0.5} and model.num_spins == 12
    np.testing.assert_array_equal(model.energy(STATES.reshape(-1, 2, 2, 3)), ENERGIES)
    np.testing.assert_array_equal(jax.jit(model.energy)(STATES), ENERGIES)
    assert pajax.exact.solve(model, 0.6).log_z == pytest.approx(scipy.special.logsumexp(-0.6 * ENERGIES))
    with pytest.raises(ValueError, match="none of the model's 2 states"):
        model.energy(STATES // 2)


def test_estimates_terms_order_and_overlap_match_enumeration(runs):
    p = boltzmann(ENERGIES, 0.6)
    assert_thermodynamics(pajax.estimate(runs), pajax.exact.solve(own_model(), BETAS), 24)
    waves = np.exp(1j * np.pi * np.linalg.solve([[2, 1], [0, 3**0.5]], GRID.positions.T))
    for found in (pajax.estimate(runs), pajax.reweight(runs, [0.6])):
        for name, energies in TERMS.items():
            assert_agrees(found.terms[name][-1], p @ energies / 12, 24)
        assert_agrees(found.magnetization[-1], p @ np.linalg.norm(STATES @ ORDER.T, axis=1) / 12, 24)
        factors = [p @ (abs(STATES @ (ORDER * wave[None]).T) ** 2).sum(1) / 12 for wave in waves]
        assert_agrees(found.observables["structure_factor"][-1], factors, 24)
    squares = np.einsum("s,si,sj->ij", p, STATES, STATES) ** 2
    for pairs in ("within", "across"):
        found = pajax.overlap(runs, pairs=pairs, betas=[0.6])
        assert_agrees(found.mean_square[0], squares.mean(), 24)
        assert_agrees(found.structure_factor[0], [(wave.conj() @ squares @ wave).real / 12 for wave in waves], 24)
    assert pajax.diagnose(runs).ok and "terms.far" in pajax.estimate(runs).table()


def test_its_runs_are_saved_and_told_from_those_of_other_hamiltonians(runs, tmp_path):
    pajax.save(tmp_path / "runs.npz", runs)
    assert_identical(pajax.load(tmp_path / "runs.npz"), runs)
    np.testing.assert_array_equal(own_model().energy(runs.best_state), runs.best_energy)
    far, lopsided = (
        Term(GRID.neighbours(2), lambda s, t: -s * t),
        Term(CORNERS, lambda r, s, t: r * s * t + 2 * (r > s), strength=0.5, factors=(1, -1, 1, 1)),
    )
    for change, order in (
        ({"strength": 0.6}, ORDER),
        ({"factors": (1, 1, 1, -1)}, ORDER),
        ({"sites": CORNERS[:, ::-1]}, ORDER),
        ({"energy": lambda r, s, t: r * s * t + 2 * (r < s)}, ORDER),
        ({}, ORDER[:1]),
    ):
        terms = {"far": far, "lopsided": dataclasses.replace(lopsided, **change)}
        with pytest.raises(ValueError, match="model is"):
            pajax.extend(runs, pajax.hamiltonian(GRID, spins=(-1, 1), terms=terms, order=order), [1], sweeps=1)


@slow
def test_it_is_extended_and_checkpointed(runs, tmp_path):
    for _ in ("computed", "read"):
        warm = pajax.ensemble(KEY, own_model(), BETAS[:4], checkpoint=tmp_path, **JOB)
    assert_identical(pajax.extend(warm, own_model(), BETAS[4:], sweeps=4, batch_size=24), runs)


@slow
def test_a_list_of_samples_may_hold_a_strength_of_zero_and_lack_factors():
    samples = [own_model(0, None), own_model(-0.7, (0.3, 1, 2, 0))]
    found = pajax.estimate(pajax.ensemble(KEY, samples, BETAS, runs=24, population=512, sweeps=4))
    assert_agrees(found.log_z[:, -1], [pajax.exact.solve(sample, 0.6).log_z for sample in samples], 24)
    assert_agrees(
        found.terms["lopsided"][0, -1], boltzmann(TERMS["far"], 0.6) @ term_energies([1] * 4)["lopsided"] / 12, 24
    )


@slow
def test_a_list_of_glasses_may_hold_a_field_of_zero():
    couplings = np.random.default_rng(0).choice([-1, 1], (2, 3, 4))
    samples = [pajax.spin_glass(couplings, field=field, update="heat_bath") for field in (0, 0.4)]
    assert [sample.strengths for sample in samples] == [{"bonds": 1, "field": 0}, {"bonds": 1, "field": 0.4}]
    found = pajax.estimate(pajax.ensemble(KEY, samples, BETAS, runs=24, population=512, sweeps=4))
    exact = [boltzmann(sample.energy(STATES), 0.6) @ STATES.mean(1) for sample in samples]
    assert_agrees(found.observables["signed_magnetization"][:, -1], exact, 24)
    assert_agrees(found.terms["field"][:, -1], np.negative(exact), 24)


@slow
def test_its_levels_and_its_ground_state_are_found():
    found = pajax.density_of_states(pajax.microcanonical(KEY, own_model(), runs=24, population=1024, sweeps=3))
    levels, counts = np.unique(ENERGIES, return_counts=True)
    low = levels[levels <= 0]
    np.testing.assert_array_equal(found.energies[: len(low)], low)
    assert_agrees(found.log_states[: len(low)], np.log(counts[: len(low)]), 24)
    best = pajax.minimize(KEY, own_model(), population=64, sweeps=1)
    assert best.energy == own_model().energy(best.state) == levels[0]


@slow
def test_gradients_reach_strengths_factors_and_closures_under_jit_and_vmap():
    def log_z(key, strength, factors, inside):
        terms = {
            "far": Term(GRID.neighbours(2), lambda s, t: -inside * s * t),
            "lopsided": Term(CORNERS, lambda r, s, t: r * s * t + 2 * (r > s), strength=strength, factors=factors),
        }
        return pajax.log_partition(
            key, pajax.hamiltonian(GRID, spins=(-1, 1), terms=terms), BETAS, population=1024, sweeps=8
        )

    slopes = jax.jit(jax.vmap(jax.grad(log_z, (1, 2, 3)), (0, None, None, None)))
    found = np.column_stack(slopes(jax.random.split(KEY, 24), 0.5, jnp.array([1.0, -1, 1, 1]), 1.0))
    by_row = [0.5 * term_energies(row)["lopsided"] for row in np.eye(4)]
    exact = -0.6 * np.array([TERMS["lopsided"], *by_row, TERMS["far"]]) @ boltzmann(ENERGIES, 0.6)
    assert_agrees(Measurement(found.mean(0), found.std(0, ddof=1) / 24**0.5), exact, 24)


def test_the_default_move_is_ergodic_where_metropolis_is_not():
    ring, words = pajax.lattice((6,)), 2**12
    model = pajax.hamiltonian(ring, spins=(-1, 1), terms={"bonds": Term(ring.edges, lambda s, t: -s * t)})
    probabilities = boltzmann(model.energy(all_states(6)), 0.3)
    after = sweeper(model, 32 * words)(np.zeros((32 * words, 1), np.uint32), 0.3, 100)[0]
    assert_boltzmann(((after < 0) @ 2 ** np.arange(6))[32 * np.arange(words) + np.arange(words) % 32], probabilities)


CLOCK = [(np.cos(angle), np.sin(angle)) for angle in np.arange(6) * np.pi / 3]


def on_a_ring(spins, energy, **options):
    return pajax.hamiltonian((4,), spins=spins, terms={"bonds": Term(pajax.lattice((4,)).edges, energy)}, **options)


@pytest.mark.parametrize(
    ("spins", "energy", "square"),
    [
        (range(1, 4), lambda s, t: -(s == t), (3 * 3 / 8 - 1) / 2),
        pytest.param((-1, 0, 1), lambda s, t: -1.0 * (s == t), (3 * 3 / 8 - 1) / 2, marks=slow),
        pytest.param((-1.5, 0.5, 1), lambda s, t: -s * t, (1.5 / 4) ** 2, marks=slow),
        pytest.param(CLOCK, lambda s, t: -s @ t, (2**2 + 3) / 16, marks=slow),
    ],
    ids=["labels", "labels around 0", "numbers", "vectors"],
)
def test_labels_get_the_potts_magnetization(spins, energy, square):
    measured = sweeper(on_a_ring(spins, energy), 1)(as_words(np.array([[0, 0, 1, 2]]), len(spins)), 0, 0)[1]
    assert measured["magnetization"] / 4 == pytest.approx(square**0.5)


def test_the_fastest_kernel_is_chosen():
    grid = pajax.lattice((12, 12))
    near, far = (functools.partial(Term, grid.neighbours(shell)) for shell in (1, 2))
    edges = np.vstack([grid.neighbours(1), grid.neighbours(2)])
    square = Term(grid.motif([(0, 0), (0, 1), (1, 0), (1, 1)]), lambda a, b, c, d: a * b * c * d)
    for spins, terms, kernel in (
        ((-1, 1), [near(lambda s, t: -s * t), far(lambda s, t: s * t, strength=0.67)], "Counting"),
        ((-1, 1), [Term(edges, lambda s, t: s * t, factors=np.repeat([-1, 0.67], 288))], "Counting"),
        ((0, 1), [near(lambda s, t: s * t), far(lambda s, t: 2 * s * t)], "Counting"),
        ((-1, 1), [near(lambda s, t: s * t), square], "Counting"),
        ((-1, 1), [near(lambda s, t: s * t, factors=np.arange(288))], "tabulated"),
        (CLOCK, [near(lambda s, t: -s @ t)], "LevelKernel"),
        (range(128), [near(lambda s, t: -1.0 * (s == t))], "LevelKernel"),
        (range(7), [near(lambda s, t: np.cos(2 * np.pi / 7 * (s - t)))], "LookupKernel"),
    ):
        model = pajax.hamiltonian(grid, spins=spins, terms=dict(zip("ab", terms, strict=False)))
        assert kernels_of(model) == {kernel}


@pytest.mark.parametrize("degree", [10, 1000])
@pytest.mark.parametrize("states", [2, 3])
def test_one_site_of_a_high_degree_pads_no_other(states, degree):
    rows = np.c_[np.zeros(degree), np.arange(2 * degree).reshape(-1, 2) + 1]
    ring = Term(pajax.lattice((2001,)).edges, lambda s, t: s * t)
    model = pajax.hamiltonian(
        2001,
        spins=range(-1, states - 1),
        terms={"hub": Term(rows, lambda r, s, t: (2 * r + 1) * (2 * s + 1) * (2 * t + 1)), "ring": ring},
    )
    assert sorted(group.width for group in assert_sound_plan(model).groups if group.slots.size > 1000)[-1] <= 4


VECTOR_BONDS = {
    "twisted": (3, lambda s, t: 1 - s @ t - 0.7 * (s[0] * t[1] - s[1] * t[0]) - 0.2 * s[2] * t[2]),
    "nematic": (3, lambda s, t: -((s @ t) ** 2)),
    "narrow": (2, lambda s, t: jnp.where(s @ t > 0.99999, -9.0, 0) - s @ t),
    "five components": (5, lambda s, t: -s @ t),
}


def test_only_terms_that_are_linear_in_each_vector_count_as_such():
    linear = {
        name: type(on_a_ring(pajax.unit_vectors(n), bond).terms["bonds"].form.energy).__name__
        for name, (n, bond) in VECTOR_BONDS.items()
    }
    assert linear == {
        "twisted": "Multilinear",
        "nematic": "OfVectors",
        "narrow": "OfVectors",
        "five components": "Multilinear",
    }


@slow
@pytest.mark.parametrize("name", ["twisted", "nematic", "five components"])
def test_unit_vectors_match_a_plain_average_over_the_sphere(name):
    (components, bond), generator = VECTOR_BONDS[name], np.random.default_rng(0)
    rows, factors = np.array([(0, 1), (1, 2), (2, 0), *[(1, 1)] * (name == "nematic")]), np.array([1, -0.5, 2, 1])
    terms = {
        "bonds": Term(rows, bond, factors=factors[: len(rows)]),
        "field": Term([[0], [2]], lambda s: -s[0], strength=0.8),
    }
    model = pajax.hamiltonian(3, spins=pajax.unit_vectors(components), terms=terms, order=[1, -1, 1])
    found = pajax.estimate(pajax.ensemble(KEY, model, BETAS, runs=32, population=512, sweeps=20))
    normal = generator.normal(size=(32, 20_000, 3, components))
    spins = normal / np.linalg.norm(normal, axis=-1, keepdims=True)
    bonds = sum(
        f * jnp.vectorize(bond, signature="(n),(n)->()")(spins[..., i, :], spins[..., j, :])
        for (i, j), f in zip(rows, factors, strict=False)
    )
    energies = np.asarray(bonds, float) - 0.8 * spins[..., ::2, 0].sum(-1)
    np.testing.assert_allclose(model.energy(spins[0]), energies[0], atol=1e-5)
    weights, size = np.exp(-0.6 * energies), np.linalg.norm(np.einsum("i,abic->abc", [1, -1, 1], spins), axis=-1)
    for ours, batches in (
        (found.log_z, np.log(weights.mean(1))),
        (found.energy, (weights * energies).sum(1) / weights.sum(1) / 3),
        (found.magnetization, (weights * size).sum(1) / weights.sum(1) / 3),
    ):
        assert_agrees(
            Measurement(ours.value[-1], np.hypot(ours.error[-1], batches.std(ddof=1) / 32**0.5)), batches.mean(), 32
        )


@slow
def test_thermal_boundaries_get_the_shares_of_their_partition_functions():
    edges, couplings = pajax.lattice((3, 4)).edges, np.random.default_rng(0).normal(size=24)
    across, axis = edges[:, 1] < edges[:, 0], np.arange(24) // 12
    terms = {
        "inside": Term(edges[~across], lambda s, t: -s * t, factors=couplings[~across]),
        "across": Term(np.c_[edges, 12 + axis][across], lambda s, t, b: -s * t * b, factors=couplings[across]),
    }
    shares = {"shares": lambda s: jnp.arange(4) == 2 * (s[-2] < 0) + (s[-1] < 0)}
    model = pajax.hamiltonian(14, spins=(-1, 1), terms=terms, observables=shares)
    found = pajax.estimate(pajax.ensemble(KEY, model, np.linspace(0, 1.5, 16), runs=32, population=1024, sweeps=5))
    signs = [np.where(across, np.take(twist, axis), 1) for twist in itertools.product((1, -1), repeat=2)]
    log_z = [scipy.special.logsumexp(1.5 * STATES[:, edges].prod(-1) @ (sign * couplings)) for sign in signs]
    assert_agrees(found.observables["shares"][-1], scipy.special.softmax(log_z), 32)
    assert np.ptp(scipy.special.softmax(log_z)) > 20 * found.observables["shares"].error[-1].max()


@slow
def test_x64(x64):
    model = on_a_ring(CLOCK, lambda s, t: -s @ t + 0.1 * s[0])
    runs = pajax.ensemble(KEY, model, BETAS, runs=24, population=256, sweeps=4)
    assert runs.log_q.dtype == np.float64
    assert_thermodynamics(pajax.estimate(runs), pajax.exact.solve(model, BETAS), 24)


PAIR = [(0, 1)]


@pytest.mark.parametrize(
    ("term", "spins", "message"),
    [
        (Term([(0, 4)], lambda s, t: s * t), (-1, 1), r"row 0 is \[0.0, 4.0\].*from 0 to 3"),
        (Term([(0, -1)], lambda s, t: s * t), (-1, 1), "from 0 to 3"),
        (Term([0, 1], lambda s: s), (-1, 1), r"shape \(rows, k\)"),
        (Term(np.zeros((0, 2)), lambda s, t: s * t), (-1, 1), "no sites"),
        (Term(PAIR, lambda s, t: 1 / (s + t)), (-1.0, 1.0), "must be finite|division"),
        (Term(PAIR, lambda s, t: jnp.log(s @ t)), pajax.unit_vectors(2), "must be finite"),
        (Term(PAIR, lambda s, t: s * t), CLOCK, "one real number"),
        (Term(PAIR, lambda s, t: s * t), pajax.unit_vectors(3), "one real number"),
        (Term(PAIR, lambda s, t: None), (-1, 1), "one real number"),
        (Term(PAIR, lambda s: s), (-1, 1), "positional argument"),
        (Term(PAIR, 1.0), (-1, 1), "must be a function"),
        (Term([(0, 1, 2, 3)], lambda *s: 0.0), range(128), r"128\^4 entries"),
        (Term(PAIR, lambda s, t: s * t, strength=[1, 2]), (-1, 1), "strength must be one number"),
        (Term(PAIR, lambda s, t: s * t, strength=np.nan), (-1, 1), "strength must be finite"),
        (Term(PAIR, lambda s, t: s * t, factors=[1, 2]), (-1, 1), r"factors must have shape \(1,\)"),
        ((PAIR, lambda s, t: s * t), (-1, 1), "must be a pajax.Term"),
    ],
)
def test_a_bad_term_is_refused_by_its_name(term, spins, message):
    with pytest.raises((TypeError, ValueError), match=f"the term 'mine'.*({message})"):
        pajax.hamiltonian(4, spins=spins, terms={"mine": term})


def test_bad_spins_and_orders_are_refused():
    for spins, order, message in (
        ((1, 1), None, "twice"),
        (range(129), None, "2 to 128"),
        ((1,), None, "2 to 128"),
        ((-1, 1), [1, -1], "order must have shape"),
    ):
        with pytest.raises(ValueError, match=message):
            on_a_ring(spins, lambda s, t: s * t, order=order)
