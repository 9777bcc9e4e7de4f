"""A named model has no feature that its terms lack, and each measurement agrees with a sum over all states."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax import Term
from pajax.engines.layout import Layout
from pajax.methods.samples import checked_model
from pajax.records.columns import TWIST
from tests.reference import all_states, assert_agrees, boltzmann, known, prepared, same_model

KEY, GRID = jax.random.key(0), pajax.lattice((3, 4))
EDGES, SITES, BETAS = GRID.edges, np.arange(12)[:, None], np.linspace(0, 0.6, 7)
COUPLINGS, FIELDS = np.random.default_rng(0).normal(size=24), np.random.default_rng(1).normal(size=12)
JOB = {"runs": 16, "population": 1024, "sweeps": 3}


def written(spins, bond, on_site=None, grid=GRID, **options):
    terms = {"bonds": bond if isinstance(bond, Term) else Term(grid.edges, bond)} | (on_site or {})
    return pajax.hamiltonian(grid, spins=spins, terms=terms, **options)


GLASS = Term(EDGES, lambda s, t: -s * t, factors=COUPLINGS)
SPELLINGS = {
    "ferromagnet": lambda: (
        pajax.ferromagnet(GRID, field=0.2, update="heat_bath"),
        written((-1, 1), lambda s, t: -s * t, {"field": Term(SITES, lambda s: -s, strength=0.2)}, update="heat_bath"),
    ),
    "glass": lambda: (
        pajax.spin_glass(COUPLINGS, GRID, field=FIELDS, update="heat_bath"),
        written((-1, 1), GLASS, {"field": Term(SITES, lambda s: -s, factors=FIELDS)}, update="heat_bath"),
    ),
    "potts": lambda: (
        pajax.potts(GRID, 3, update="wolff"),
        written(range(3), lambda s, t: -1 * (s == t), update="wolff"),
    ),
    "blume-capel": lambda: (
        pajax.blume_capel(GRID, 0.5),
        written((1, -1, 0), lambda s, t: -s * t, {"crystal_field": Term(SITES, lambda s: s * s, strength=0.5)}),
    ),
    "xy": lambda: (pajax.vector_model(GRID, 2), written(pajax.unit_vectors(2), lambda s, t: -s @ t)),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_named_model_gets_the_engine_the_records_and_the_traits_of_its_terms(name):
    (named, ours), (model, theirs) = map(prepared, SPELLINGS[name]())
    assert ours.engine.backend == theirs.engine.backend and ours.engine.meters == theirs.engine.meters
    assert dataclasses.replace(theirs.system, kind=ours.system.kind, layout="") == ours.system
    jax.tree.map(np.testing.assert_allclose, *(each.traits(name == "glass") for each in (named, model)))


@pytest.mark.parametrize(("shape", "boundary"), [((6, 7), "periodic"), ((2, 20), "periodic"), ((7, 6), "open")])
def test_the_square_lattice_is_solved_however_it_is_written(shape, boundary):
    grid, betas = pajax.lattice(shape, boundary=boundary), np.array([0, 0.2, 0.5])
    ising, sites = pajax.exact.solve(pajax.ferromagnet(grid), betas), np.arange(grid.num_spins)[:, None]
    potts = pajax.exact.solve(written((0, 1), lambda s, t: -1 * (s == t), grid=grid), 2 * betas)
    np.testing.assert_allclose(potts.log_z, ising.log_z + betas * len(grid.edges))
    np.testing.assert_allclose(potts.heat_capacity, ising.heat_capacity)
    half_filling = {"mu": Term(sites, lambda s: 2 * s, factors=np.bincount(grid.edges.ravel()))}
    gas = pajax.exact.solve(written((0, 1), lambda s, t: -4 * s * t, half_filling, grid), betas)
    np.testing.assert_allclose(gas.energy, ising.energy + len(grid.edges) / grid.num_spins)
    with pytest.raises(ValueError, match="no exact solution"):
        pajax.exact.solve(written((0, 1), lambda s, t: -4 * s * t, grid=grid), betas)


def test_the_link_test_gets_the_couplings_of_any_spelling():
    halves = {"rest": Term(EDGES[12:], lambda s, t, j: j * (s != t), parameters=2 * COUPLINGS[12:])}
    model = written((-1, 1), Term(EDGES[:12], lambda s, t: s * t, strength=-2, factors=COUPLINGS[:12] / 2), halves)
    np.testing.assert_allclose(model.traits(True).couplings, COUPLINGS, rtol=1e-6)
    assert model.traits(True).offset == pytest.approx(COUPLINGS[12:].sum(), rel=1e-5)
    assert np.isnan(SPELLINGS["glass"]()[1].traits(True).couplings).all()


@pytest.mark.slow
def test_a_written_gaussian_glass_takes_the_link_test():
    samples = [
        written((-1, 1), Term(EDGES, lambda s, t: 1 - s * t, factors=np.random.default_rng(seed).normal(size=24)))
        for seed in range(40)
    ]
    runs = pajax.ensemble(KEY, samples, np.linspace(0, 1, 11), runs=1, population=1024, sweeps=5, overlap=True)
    assert "pass the test of Katzgraber" in pajax.diagnose(runs).summary


def ring_helicity(energy, beta, sites):
    """Of a ring whose bonds have this function of the angle, from the eigenvalues of its transfer operator."""
    angles, waves = np.arange(256) * 2 * np.pi / 256, np.fft.fftfreq(256, 1 / 256)
    powers = np.fft.fft(np.exp(-beta * energy(angles))) ** sites
    first, second = ((powers * (1j * waves * sites) ** order).sum() / powers.sum() for order in (1, 2))
    return -(second - first**2).real / beta / sites


RING = pajax.lattice((5,))
PHASES = Term(
    RING.edges,
    lambda s, t, a: -jnp.cos(a) * (s @ t) - jnp.sin(a) * (s[0] * t[1] - s[1] * t[0]),
    parameters=[0.9, 0.4, -0.3, 0, 0],
)
TWISTED = {
    "joules": (Term(RING.edges[:, ::-1], lambda s, t: -s @ t, strength=1.6e-21), 1.6e-21, lambda a: -np.cos(a)),
    "phases": (PHASES, 1, lambda a: -np.cos(a - 0.2)),
    "nematic": (Term(RING.edges, lambda s, t: -s @ t - (s @ t) ** 2), 1, lambda a: -np.cos(a) - np.cos(a) ** 2),
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "phases")) for n in TWISTED])
def test_any_term_that_bears_a_rotation_has_a_helicity_modulus(name):
    (term, unit, energy), betas = TWISTED[name], np.linspace(0, 2, 11)
    runs = pajax.ensemble(KEY, written(pajax.unit_vectors(2), term, grid=RING), betas / unit, **JOB)
    assert_agrees(pajax.estimate(runs).helicity_modulus[-1], unit * ring_helicity(energy, 2, 5), 16)
    assert_agrees(pajax.reweight(runs, 1.5 / unit).helicity_modulus, unit * ring_helicity(energy, 1.5, 5), 16)


@pytest.mark.parametrize("bond", [lambda s, t: -s[0] * t[0], lambda s, t: -jnp.sign(s @ t), lambda s, t: s @ t + s[1]])
def test_an_axis_or_a_step_gives_no_helicity_modulus(bond):
    assert TWIST not in prepared(written(pajax.unit_vectors(2), bond))[1].system.columns


WAVES = np.random.default_rng(2).normal(size=(5, 2))
OBSERVED = {
    "far": Term(GRID.neighbours(2), lambda s, t: s * t, strength=0.5),
    "odd": Term(np.c_[EDGES, EDGES[::-1, 0]], lambda s, t, u, p: jnp.exp(p * s + t * u), parameters=COUPLINGS),
}


def test_observed_terms_and_scattering_are_those_of_all_states(engine, tmp_path):
    model, states = pajax.spin_glass(COUPLINGS, GRID, field=0.3, observables=OBSERVED), all_states(12)
    runs = pajax.ensemble(KEY, model, BETAS, wavevectors=WAVES, correlations=True, measure_at={"odd": 0.6}, **JOB)
    pajax.save(tmp_path / "runs.npz", runs)
    found, chances = pajax.estimate(pajax.load(tmp_path / "runs.npz")), boltzmann(model.energy(states), 0.6)
    s, t, u = states[:, OBSERVED["odd"].sites].transpose(2, 0, 1)
    assert_agrees(found.observables["odd"][-1], chances @ np.exp(COUPLINGS * s + t * u).sum(1) / 12, 16)
    assert_agrees(found.observables["far"][-1], chances @ states[:, GRID.neighbours(2)].prod(2).sum(1) / 24, 16)
    assert np.isnan(found.observables["odd"].value[:-1]).all()
    assert_agrees(found.scattering[-1], chances @ abs(states @ np.exp(1j * GRID.positions @ WAVES.T)) ** 2 / 12, 16)
    assert found.scattering.value.shape == (7, 5) and found.correlation.value[-1, 0] == pytest.approx(1)
    assert pajax.plot.scattering(found, beta=0.3).get_title().endswith("0.3")
    other = dataclasses.replace(runs.system, asked=runs.system.asked[:1])
    with pytest.raises(ValueError, match="options for measuring"):
        pajax.merge(runs[:8], dataclasses.replace(runs[8:], system=other))


def test_an_observed_term_is_no_part_of_h_but_tells_models_apart():
    grid = pajax.lattice((4, 4))
    models = [
        pajax.ferromagnet(grid, observables={"far": Term(grid.neighbours(n), lambda s, t: s * t)}) for n in (2, 3)
    ]
    idle = written((-1, 1), lambda s, t: -s * t, {"far": Term(grid.neighbours(2), np.hypot, strength=0)}, grid)
    assert [Layout.of(checked_model(model)).colours.max() for model in (*models, idle)] == [1, 1, 1]
    assert models[0].energy(np.ones((4, 4))) == -32 and pajax.engine(models[0]) == pajax.engine(idle) == "native"
    assert not same_model(*map(known, models))


@pytest.mark.slow
@pytest.mark.parametrize("spins", [range(3), [(1, 0), (0, 1), (-1, 0), (0, -1)]])
def test_scattering_of_labels_and_of_vectors_on_a_cell_with_a_basis(spins):
    grid, count = pajax.lattice((1, 2), kind="kagome", boundary=("periodic", "open")), len(spins)
    model = written(spins, lambda s, t: 1.0 * np.all(s == t), grid=grid)
    codes = np.array(list(itertools.product(range(count), repeat=6)))
    vectors = (np.eye(3) - 1 / 3) * 1.5**0.5 if count == 3 else np.array(spins)
    each = (abs(np.einsum("snc,nk->skc", vectors[codes], np.exp(1j * grid.positions @ WAVES.T))) ** 2).sum(-1) / 6
    found = pajax.simulate(KEY, model, [0.6], errors={"scattering": 0.01}, wavevectors=WAVES, progress=False)
    assert found.reached
    assert_agrees(found.estimates.scattering[0], boltzmann(model.energy(np.array(spins)[codes]), 0.6) @ each, 64)


def test_free_vectors_in_a_field_follow_langevin_and_an_order_of_vectors_follows_each_site(engine):
    axes = np.array([[0.6, 0, 0.8], [0, 0, 1], [0, -1, 0], [0, 0.8, 0.6]])
    term = Term(np.arange(4)[:, None], lambda s, n: -s @ n, parameters=axes)
    model, beta = pajax.hamiltonian((4,), spins=pajax.unit_vectors(3), terms={"field": term}, order=axes), 2.0
    found = pajax.estimate(pajax.ensemble(KEY, model, np.linspace(0, beta, 9), **JOB))
    mean = 1 / np.tanh(beta) - 1 / beta
    assert_agrees(found.observables["signed_magnetization"][-1], mean * axes.mean(0), 16)
    assert_agrees(found.connected_susceptibility[-1], beta * (1 - mean**2), 16)
    assert_agrees(found.derive(lambda a: a.moment("magnetization", 2))[-1], (1 - 2 * mean / beta + 3 * mean**2) / 4, 16)


def test_a_vector_on_each_site_of_plain_numbers_is_several_patterns():
    axes = np.random.default_rng(0).normal(size=(12, 3))
    orders = [
        checked_model(pajax.ferromagnet(GRID, order=each)).structure.order
        for each in (axes, axes.T, axes.reshape(3, 4, 3))
    ]
    assert orders[0] == orders[1] == orders[2]
    with pytest.raises(ValueError, match=r"order must have shape .* or \(12, 2\)"):
        pajax.vector_model(GRID, 2, order=axes)


@pytest.mark.parametrize(
    ("model", "given", "message"),
    [(pajax.ferromagnet(GRID), np.ones((4, 4, 2)), r"shape \(K, 2\)"), (pajax.ising(EDGES, 1), WAVES, "on a lattice")],
)
def test_bad_wavevectors_are_named(model, given, message):
    with pytest.raises(ValueError, match=message):
        pajax.anneal(KEY, model, BETAS, population=8, sweeps=1, wavevectors=given)
