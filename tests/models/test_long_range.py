"""Dipoles and charges, against published constants and against direct sums over images."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax.models import long_range
from tests.reference import assert_agrees, assert_thermodynamics

RNG, VECTORS = np.random.default_rng(0), pajax.unit_vectors(3)
TRICLINIC = {"vectors": [[1.1, 0.2, -0.1], [1.9, 1.2, 0.3], [-0.3, 0.4, 1.3]], "basis": RNG.uniform(0, 1.2, (3, 3))}


def energy(grid, spins, term, state, **options):
    return pajax.hamiltonian(grid, spins=spins, terms={"long": term}, **options).energy(state)


@pytest.mark.parametrize("shape", [(2, 2, 2), (2, 4, 38)])
def test_rock_salt(shape):
    grid = pajax.lattice(shape)
    found = energy(grid, (-1, 1), pajax.charges(grid), (-1) ** grid.positions.sum(1))
    assert 2 * found / grid.num_spins == pytest.approx(-1.747564594633, abs=1e-11)


def test_zincblende_and_a_crystal_of_electrons():
    diamond, bcc = pajax.lattice((1, 1, 1), kind="diamond"), pajax.lattice((1, 2, 1), kind="bcc")
    found = energy(diamond, (30, 16), pajax.charges(diamond, values=(2, -2), strength=0.25), np.repeat([30, 16], 4))
    assert found / 4 == pytest.approx(-1.638055053388, abs=1e-11)
    radius = (3 * bcc.cell.volume / 2 / (4 * np.pi)) ** (1 / 3)  # Wigner and Seitz's
    assert energy(bcc, (0, 1), pajax.charges(bcc), np.ones(4)) / 4 * radius == pytest.approx(-0.895929255682, abs=1e-11)


def test_layers_and_chains():
    square, chain, triangular = pajax.lattice((4, 6)), pajax.lattice((6,)), pajax.lattice((1, 1), kind="triangular")
    for grid, constant in ((square, 1.615542626713), (chain, 2 * np.log(2))):
        found = energy(grid, (-1, 1), pajax.charges(grid), (-1) ** grid.positions.sum(1))
        assert 2 * found / grid.num_spins == pytest.approx(-constant, abs=1e-11)
    electrons = energy(triangular, (0, 1), pajax.charges(triangular), np.ones(1))
    assert electrons * triangular.cell.volume**0.5 == pytest.approx(-1.960515789, abs=1e-8)  # Bonsall and Maradudin
    across = energy(square, (-1, 1), pajax.dipoles(square, axes=(0, 0, 2)), np.ones(24))
    assert across / 24 == pytest.approx(9.033621683101 / 2, abs=1e-11)


def test_the_arrays_of_luttinger_and_tisza():
    cubic, fcc = pajax.lattice((2, 4, 3)), pajax.lattice((2, 2, 2), kind="fcc")
    strings = (-1) ** cubic.positions[:, :2].sum(1)
    for spins, axes, state in ((VECTORS, None, np.outer(strings, [0, 0, 1])), ((-1, 1), (0, 0, 1), strings)):
        assert energy(cubic, spins, pajax.dipoles(cubic, axes=axes), state) / 24 == pytest.approx(-2.67678868438, 1e-10)
    layers = (-1) ** np.round(fcc.in_cells @ [1, 1, -1])
    found = energy(fcc, (-1, 1), pajax.dipoles(fcc, axes=(0, 1, 1)), layers) / 32 * fcc.cell.volume / 4
    assert found == pytest.approx(-1.80757363405, 1e-10)
    assert energy(cubic, (-1, 1), pajax.dipoles(cubic, axes=(1, 2, 3)), np.ones(24)) / 24 == pytest.approx(
        -2 * np.pi / 3
    )


def directly(grid, charges, moments):
    """The images are faded out smoothly within a sphere, so that the sum of a neutral box converges quickly.

    What is left falls as a power of the radius. A crystal's sphere has a surface, whose energy is taken out.
    """
    periods = (grid.cell.vectors * np.array(grid.shape)[:, None])[np.equal(grid.boundary, "periodic")]
    places, radii = grid.positions, np.array([1, 1.3, 1.6, 2]) * [1, 400, 60, 14][len(periods)]
    most = np.ceil(2 * radii[-1] * np.linalg.norm(np.linalg.pinv(periods), axis=0)).astype(int)
    images = np.array(list(itertools.product(*(range(-n, n + 1) for n in most)))) @ periods
    images = images[np.linalg.norm(images, axis=1) < 2 * radii[-1]]
    of_images = np.zeros((2, len(images)))
    for i, j in itertools.product(range(len(places)), repeat=2):
        r = images + (places[j] - places[i])[None]
        inverse = 1 / np.where(r.any(1), np.linalg.norm(r, axis=1), np.inf)
        of_images[0] += charges[i] * charges[j] * inverse / 2
        of_images[1] += (
            (moments[i] @ moments[j] - 3 * (r @ moments[i]) * (r @ moments[j]) * inverse**2) * inverse**3 / 2
        )
    sums = of_images @ np.exp(-((np.linalg.norm(images, axis=1)[:, None] / radii[None]) ** 6))
    powers = [0, *np.array([2, 4, 6]) - (len(periods) == 2)]
    limit = np.linalg.solve((radii[:, None] / radii[0]) ** -np.array(powers)[None], sums.T)[0]
    if len(periods) == 3:
        totals = np.array([charges @ places, moments.sum(0)])
        limit -= 2 * np.pi / 3 * (totals**2).sum(1) / abs(np.linalg.det(periods))
    return limit


@pytest.mark.parametrize("periodic", [(1, 1, 1), (1, 0, 1), (0, 1, 0), (0, 0, 0)])
def test_a_disordered_triclinic_cell_agrees_with_a_direct_sum(periodic):
    grid = pajax.lattice((1, 2, 2), boundary=np.where(periodic, "periodic", "open").tolist(), **TRICLINIC)
    rng, occupied = np.random.default_rng(1), np.arange(12) % 5 != 3
    charges, moments, values = np.zeros(12), VECTORS.fixed_states((12,)), np.array([1.5, -1, -0.5])
    charges[occupied] = rng.permutation([1.5] * 3 + [-1] * 2 + [-0.5] * 5)
    expected = directly(grid, charges, moments * occupied[:, None])
    codes = abs(charges[:, None] - values[None]).argmin(1)
    found = [
        energy(grid, range(3), pajax.charges(grid, values=values), codes, occupied=occupied),
        energy(grid, VECTORS, pajax.dipoles(grid), moments, occupied=occupied),
        energy(grid, (-1, 1), pajax.dipoles(grid, axes=-moments), -np.ones(12), occupied=occupied),
        energy(grid, moments, pajax.dipoles(grid), moments, occupied=occupied),
    ]
    np.testing.assert_allclose(found, expected[[0, 1, 1, 1]], atol=2e-6)


def test_a_charged_slab_has_its_background_in_its_layers():
    """Two layers that lie far apart are then neutral each, and do not feel each other."""
    layer, two = pajax.lattice((2, 2)), pajax.lattice((2, 2), basis=[[0, 0, 0], [0, 0, 12]])
    one, both = (energy(grid, (0, 1), pajax.charges(grid), np.ones(grid.num_spins)) for grid in (layer, two))
    assert both == pytest.approx(2 * one, abs=1e-10)


@pytest.mark.parametrize("spins", [(-1, 1), (1, -1)])
def test_values_follow_the_order_of_the_spins(spins):
    grid = pajax.lattice((2,), boundary="open")
    assert energy(grid, spins, pajax.charges(grid, values=(2, 3)), np.full(2, spins[0])) == 4


@pytest.mark.slow
def test_an_ionic_crystal_with_a_moving_strength_agrees_with_enumeration(engine):
    grid, occupied = pajax.lattice((1, 2, 2), **TRICLINIC), np.arange(12) != 5
    betas, strengths = np.linspace(0, 1, 21), np.linspace(0.1, 0.6, 21)

    def crystal(strength):
        terms = {"coulomb": pajax.charges(grid, values=(2, -1, 0), strength=strength)}
        return pajax.hamiltonian(grid, spins=(20, 9, 2), terms=terms, composition=(3, 6, 2), occupied=occupied)

    effort = {"runs": 20, "population": 500, "sweeps": 4, "strengths": {"coulomb": strengths}}
    found = pajax.estimate(pajax.ensemble(jax.random.key(0), crystal(0.0), betas, **effort))
    assert_thermodynamics(found, pajax.exact.solve(crystal(0.6), betas), 20, slice(-1, None))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["strength", "axes", "values"])
def test_derivatives_agree_with_enumeration(kind):
    grid, betas = pajax.lattice((2, 2, 2), vectors=TRICLINIC["vectors"]), np.linspace(0, 0.4, 11)

    def model(x):
        spins, term = {
            "strength": lambda: (np.eye(3), pajax.dipoles(grid, strength=x)),
            "axes": lambda: ((-1, 1), pajax.dipoles(grid, axes=[1.0, x, 0.3])),
            "values": lambda: (range(3), pajax.charges(grid, values=[-1.0, 0.0, x])),
        }[kind]()
        return pajax.hamiltonian(grid, spins=spins, terms={"long": term})

    def slope(key):
        return jax.grad(lambda x: pajax.log_partition(key, model(x), betas, population=2000, sweeps=4))(0.7)

    slopes = np.asarray(jax.lax.map(slope, jax.random.split(jax.random.key(0), 16)))
    exact = np.diff([pajax.exact.solve(model(0.7 + step), betas[-1]).log_z for step in (-1e-4, 1e-4)]) / 2e-4
    assert_agrees(pajax.Measurement(slopes.mean(), slopes.std(ddof=1) / 4), exact, 16)


def test_dipoles_can_be_observed_without_being_in_the_energy():
    grid = pajax.lattice((2, 3))
    terms, observed = {"dipolar": pajax.dipoles(grid)}, {"seen": pajax.dipoles(grid)}
    model = pajax.hamiltonian(grid, spins=jnp.eye(2), terms=terms, observables=observed)
    found = pajax.estimate(pajax.anneal(jax.random.key(0), model, [0, 0.3], population=100, sweeps=1))
    np.testing.assert_allclose(found.observables["seen"].value, found.energy.value, 1e-5)


@pytest.mark.parametrize(
    ("spins", "term", "message"),
    [
        ((-1, 1), pajax.dipoles, "axes="),
        (pajax.unit_vectors(4), pajax.dipoles, "up to three components"),
        (VECTORS, lambda grid: pajax.dipoles(grid, axes=(0, 0, 1)), "must be numbers"),
        ((-1, 1), lambda grid: pajax.dipoles(grid, axes=np.ones((3, 3))), r"shape \(4, 3\)"),
        ((-1, 1), lambda grid: pajax.dipoles(grid, axes=np.eye(4, 3)), r"axes\[3\] is 0"),
        (VECTORS, pajax.charges, "spins that are numbers"),
        (range(3), lambda grid: pajax.charges(grid, values=(1, -1)), "each of the 3 states"),
        ((-1, 1), lambda grid: pajax.charges(4), "needs a lattice"),
        ((-1, 1), lambda grid: pajax.charges((2, 1, 1, 2)), "at most three dimensions"),
    ],
)
def test_wrong_input_is_refused(spins, term, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pajax.hamiltonian((2, 2), spins=spins, terms={"long": term(pajax.lattice((2, 2)))})


def test_a_size_that_cannot_fit_is_refused_with_the_limit(monkeypatch):
    monkeypatch.setattr(long_range, "host_memory", lambda: 256 * 1000**2)
    with pytest.raises(MemoryError, match="the limit is 1,000 sites"):
        pajax.dipoles(pajax.lattice((100, 100, 100)))


def test_a_strength_that_32_bits_round_to_zero_is_refused():
    in_metres = pajax.lattice((3, 3, 3), vectors=3e-10 * np.eye(3))
    in_joules = pajax.dipoles(in_metres, strength=8.6e-54, axes=np.tile([0, 0, 1], (27, 1)))
    model = pajax.hamiltonian(in_metres, spins=(-1, 1), terms={"dipolar": in_joules})
    with pytest.raises(ValueError, match=r"strength of 'dipolar', 8\.6e-54, is too small for float32"):
        pajax.anneal(jax.random.key(0), model, [0, 1e24], population=32, sweeps=1)
