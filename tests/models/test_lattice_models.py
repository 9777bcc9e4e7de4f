"""Potts, Blume-Capel and vector spins, fields and cluster moves, against answers worked out here."""

import itertools

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats

import pajax
from pajax.records.paths import CEILING
from tests.reference import (
    FALSE_ALARM,
    as_words,
    assert_agrees,
    assert_boltzmann,
    assert_identical,
    assert_thermodynamics,
    boltzmann,
    bound,
    deviations,
    sweeper,
)

KEY = jax.random.key(0)
slow = pytest.mark.slow
STRIP = pajax.lattice((2, 3), kind="triangular", boundary=("open", "periodic"))
SQUARE, FIELDS = pajax.lattice((2, 2), boundary="open"), np.array([[1, 0, -1], [0.5, 0, 2]])
GAUGE = np.array([1, -1, -1, 1, 1, -1])


def ends(lattice, states):
    return states[:, lattice.edges[:, 0]], states[:, lattice.edges[:, 1]]


def potts(lattice, count, **more):
    return pajax.potts(lattice, count, **more), range(count), lambda s: -np.equal(*ends(lattice, s)).sum(1)


def blume_capel(lattice, strength):
    def energy(s):
        return -np.multiply(*ends(lattice, s)).sum(1) + strength * (s**2).sum(1)

    return pajax.blume_capel(lattice, strength), (1, -1, 0), energy


def ising(model, couplings, fields=0):
    return model, (1, -1), lambda s: -(couplings * np.multiply(*ends(STRIP, s))).sum(1) - (s * fields).sum(1)


MATTIS = GAUGE[STRIP.edges].prod(1) * np.linspace(0.2, 1, len(STRIP.edges))
# The model, the spins' values in the order of their codes, and the energy of flat states.
CASES = {
    "potts 3": potts(STRIP, 3),
    "potts 4": potts(SQUARE, 4),
    "potts 10": potts(pajax.lattice((3,)), 10),
    "blume-capel": blume_capel(STRIP, 1.5),
    "blume-capel, D < 0": blume_capel(SQUARE, -0.5),
    "blume-capel, bonds to itself": blume_capel(pajax.lattice((3, 1)), 1.5),
    "wolff": ising(pajax.ferromagnet(STRIP, update="wolff"), 1),
    "wolff, mixed signs": ising(pajax.spin_glass(MATTIS, STRIP, update="wolff"), MATTIS),
    "potts 3, wolff": potts(STRIP, 3, update="wolff"),
    "random-bond potts, wolff": (
        pajax.hamiltonian(
            STRIP,
            spins=range(3),
            terms={"bonds": pajax.Term(STRIP.edges, np.not_equal, factors=abs(MATTIS))},
            update="wolff",
        ),
        range(3),
        lambda s: np.not_equal(*ends(STRIP, s)) @ abs(MATTIS),
    ),
    "antiferromagnet in a field": ising(pajax.ferromagnet(STRIP, coupling=-1, field=FIELDS), -1, FIELDS.ravel()),
}


def enumerated(name):
    model, values, energy = CASES[name]
    codes = np.array(list(itertools.product(range(len(values)), repeat=model.num_spins)))
    return model, codes, np.array(values)[codes], energy(np.array(values)[codes])


def assert_invariant(name, model, beta, probabilities, path=None):
    (_, codes, states, energies), words = enumerated(name), 2**14
    start = np.random.default_rng(1).choice(len(states), 32 * words, p=probabilities)
    after, measured = sweeper(model, len(start), path)(as_words(codes, int(codes.max()) + 1)[start], beta, 3)
    after = (after.reshape(len(start), -1, 1) == np.reshape(CASES[name][1], (1, 1, -1))).argmax(-1)
    after = np.ravel_multi_index(after.T, codes.max(0) + 1)
    # One replica from each word, since the replicas of a word share random bits.
    assert_boltzmann(after[32 * np.arange(words) + np.arange(words) % 32], probabilities)
    assert (after != start).mean() > 0.5
    # The mean energy of all replicas shows a slightly wrong β, which so many cells hide.
    gains = (energies[after] - energies[start]).reshape(words, 32).mean(1)
    assert abs(gains.mean()) < bound(1) * gains.std() / np.sqrt(words)
    np.testing.assert_allclose(measured["energy"], energies[after], atol=1e-5)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in ("potts 3", "blume-capel", "wolff", "potts 3, wolff") else slow) for n in CASES],
)
def test_sweeps_keep_the_boltzmann_distribution(name, engine):
    model, _, _, energies = enumerated(name)
    assert_invariant(name, model, 0.4, boltzmann(energies, 0.4))


@pytest.mark.parametrize(
    "name",
    ["potts 3", *(pytest.param(n, marks=slow) for n in ("blume-capel, bonds to itself", "antiferromagnet in a field"))],
)
def test_sweeps_under_a_ceiling_keep_all_allowed_states_equally_likely(name):
    model, _, _, energies = enumerated(name)
    ceiling = float(np.median(energies))
    assert_invariant(name, model, -ceiling, (energies <= ceiling) / (energies <= ceiling).sum(), CEILING)


@pytest.mark.parametrize("name", CASES)
def test_exact_solutions_are_those_of_plain_enumeration(name):
    model, _, _, energies = enumerated(name)
    exact = pajax.exact.solve(model, 0.7)
    assert exact.log_z == pytest.approx(scipy.special.logsumexp(-0.7 * energies))
    assert exact.energy * model.num_spins == pytest.approx(boltzmann(energies, 0.7) @ energies)


def chain(components, **more):
    return pajax.vector_model(pajax.lattice((6,), boundary="open"), components, **more)


def bond_cosines(components, beta):
    """The bonds of an open chain are independent. The cumulative distribution of their angles."""
    angles = np.linspace(0, np.pi, 20_001)
    density = np.exp(beta * np.cos(angles)) * np.sin(angles) ** (components - 2)
    return angles, scipy.integrate.cumulative_trapezoid(density, initial=0) / np.trapezoid(density)


@pytest.mark.parametrize(("update", "sweeps"), [("metropolis", 2000), ("wolff", 100)])
@pytest.mark.parametrize("components", [2, pytest.param(3, marks=slow)])
def test_vector_spins_relax_to_the_exact_chain_and_stay_normalised(components, update, sweeps, engine):
    start = np.zeros((2**14, 6, components), np.float32)
    start[..., 0] = 1
    spins, measured = sweeper(chain(components, update=update), len(start))(start, 1.5, sweeps)
    cosines = (spins[:, 1:] * spins[:, :-1]).sum(-1)
    shares = np.interp(np.arccos(cosines.clip(-1, 1)), *bond_cosines(components, 1.5))
    cells = (4 * shares).astype(int).clip(0, 3) @ 4 ** np.arange(5)
    assert scipy.stats.chisquare(np.bincount(cells, minlength=4**5)).pvalue > FALSE_ALARM
    assert scipy.stats.kstest(shares.ravel(), "uniform").pvalue > FALSE_ALARM
    np.testing.assert_allclose(np.linalg.norm(spins, axis=-1), 1, atol=1e-6)
    np.testing.assert_allclose(measured["energy"], -cosines.sum(1), atol=1e-5)


@pytest.mark.parametrize("states", [2, 5, "xy"])
def test_a_cluster_move_turns_a_cold_lattice_as_a_whole(states, engine):
    model, start = pajax.vector_model((5, 7), 2, update="wolff"), np.tile(np.float32([1, 0]), (600, 5, 7, 1))
    if states != "xy":
        model, start = pajax.potts((5, 7), states, update="wolff"), as_words(np.zeros((600, 35), int), states)
    spins, measured = sweeper(model, 600)(start, 1e4, 1)
    assert (measured["energy"] < -69.9).all() and (abs(spins - (start if states == "xy" else 0)) > 0.1).mean() > 0.7


@pytest.mark.parametrize(
    ("energy", "spins", "reason"),
    [
        (np.equal, range(3), "prefer equal spins"),
        (np.multiply, (-1, 0, 1), "a multiple of s · t or of s == t"),
        (lambda s, t: -s[0] * t[0], pajax.unit_vectors(2), "a multiple of s · t"),
    ],
)
def test_clusters_are_refused_where_they_would_be_wrong(energy, spins, reason):
    with pytest.raises(ValueError, match=reason):
        pajax.hamiltonian(SQUARE, spins=spins, terms={"bonds": pajax.Term(SQUARE.edges, energy)}, update="wolff")


def test_a_potts_coupling_that_turns_negative_goes_without_clusters(engine):
    model, path = pajax.potts(STRIP, 3, update="wolff"), {"bonds": np.linspace(1, -1, 9)}
    runs = pajax.ensemble(KEY, model, np.linspace(0, 0.8, 9), runs=32, population=512, sweeps=3, strengths=path)
    assert_agrees(pajax.estimate(runs).log_z[-1], scipy.special.logsumexp(0.8 * enumerated("potts 3")[-1]), 32)


def tiny_population(model):
    options = {"runs": 20_000, "population": 8, "sweeps": 1, "energy_bins": 0, "structure_factor": True}
    runs = pajax.ensemble(KEY, model, [0, 0.3, 0.6, 0.9], **options)
    return pajax.estimate(runs), pajax.estimate(runs, weights="equal")


@slow
@pytest.mark.parametrize("name", ["potts 3", "blume-capel", "wolff", "antiferromagnet in a field"])
def test_weights_remove_the_bias_of_a_tiny_population(name):
    (model, _, states, energies), spins = enumerated(name), 6
    (weighted, plain), exact = tiny_population(model), pajax.exact.solve(model, [0, 0.3, 0.6, 0.9])
    assert_thermodynamics(weighted, exact, 20_000)
    assert deviations(plain.log_z, exact.log_z)[-1] < -2 * bound(1)

    probabilities, order = boltzmann(energies, 0.9), states[..., None]
    if name == "potts 3":
        order = ((order == np.arange(3)[None, None]) - 1 / 3) * 1.5**0.5
    phases = [np.ones(spins), *np.exp(2j * np.pi * np.indices((2, 3)).reshape(2, -1) / [[2], [3]])]
    squares = [(abs(np.einsum("i,sic->sc", phase, order)) ** 2).sum(1) for phase in phases]
    uniform, *waves = (probabilities @ square / spins for square in squares)
    assert_agrees(weighted.magnetization[-1], probabilities @ np.sqrt(squares[0]) / spins, 20_000)
    assert_agrees(weighted.observables["structure_factor"][-1], waves, 20_000)
    if model.__dict__.get("fields") is None:
        assert_agrees(weighted.correlation_length[-1], np.sqrt(uniform / waves[1] - 1) / 3**0.5, 20_000)
    else:
        assert_agrees(weighted.observables["signed_magnetization"][-1], probabilities @ states.mean(1), 20_000)


@slow
@pytest.mark.parametrize("components", [2, 3])
def test_weights_remove_the_bias_of_a_tiny_population_of_vectors(components):
    weighted, plain = tiny_population(chain(components))
    bond_z = scipy.special.i0(0.9) if components == 2 else np.sinh(0.9) / 0.9
    cosine = scipy.special.iv(components / 2, 0.9) / scipy.special.iv(components / 2 - 1, 0.9)
    assert_agrees(weighted.log_z[-1], 5 * np.log(bond_z), 20_000)
    assert_agrees(weighted.energy[-1], -5 * cosine / 6, 20_000)
    distances = np.subtract.outer(np.arange(6), np.arange(6))
    wave = (cosine ** abs(distances) * np.cos(np.pi / 3 * distances)).sum() / 6
    assert_agrees(weighted.observables["structure_factor"][-1, 0], wave, 20_000)
    assert deviations(plain.log_z[-1], 5 * np.log(bond_z)) < -2 * bound(1)


@slow
@pytest.mark.parametrize(
    ("model", "other"),
    [
        (pajax.potts(STRIP, 5), pajax.potts(STRIP, 6)),
        (pajax.blume_capel(STRIP, 1), pajax.blume_capel(STRIP, 2)),
        (pajax.vector_model(STRIP, 2), pajax.vector_model(STRIP, 3)),
    ],
    ids=["potts", "blume-capel", "xy"],
)
def test_a_model_gets_states_files_checkpoints_and_plots_from_the_loop(model, other, tmp_path):
    betas, options = np.linspace(0, 1, 6), {"runs": 2, "population": 200, "sweeps": 2, "keep": "all"}
    options |= {"structure_factor": True, "batch_size": 1}
    runs = pajax.ensemble(KEY, model, betas, checkpoint=tmp_path / "work", **options)
    pajax.save(tmp_path / "warm.npz", pajax.ensemble(KEY, model, betas[:3], **options))
    warm = pajax.load(tmp_path / "warm.npz")
    assert_identical(pajax.extend(warm, model, betas[3:], sweeps=2, batch_size=1), runs)
    assert_identical(pajax.merge(runs[0], runs[1]), runs)
    mean = model.energy(runs.states).mean() / 6
    assert pajax.estimate(runs, weights="equal").energy.value[-1] == pytest.approx(mean, rel=1e-5)
    np.testing.assert_allclose(model.energy(runs.best_state), runs.best_energy, rtol=1e-5)
    assert pajax.plot.spins(runs).images[0].get_array().shape == (2, 3)
    assert pajax.plot.thermodynamics(pajax.reweight(runs, [0.5, 0.7]), "correlation_length").lines
    with pytest.raises(ValueError, match="was made with different"):
        pajax.ensemble(KEY, other, betas, checkpoint=tmp_path / "work", **options)
    with pytest.raises(ValueError, match="model is"):
        pajax.extend(warm, other, [1], sweeps=1)


def test_options_that_a_model_cannot_have_are_refused():
    with pytest.raises(ValueError, match="annealed in beta"):
        pajax.microcanonical(KEY, CASES["potts 3"][0], runs=1, population=8, sweeps=1, overlap=True)
    with pytest.raises(ValueError, match="on a lattice"):
        pajax.anneal(KEY, pajax.ising([(0, 1)], 1), [0, 1], population=8, sweeps=1, structure_factor=True)
