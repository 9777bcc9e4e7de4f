"""Every kind of move must keep the umbrella's distribution, and must fail to if its blocks do not turn back."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import pajax
from pajax import Term
from pajax._arrays import float_dtype
from pajax._xla import compiler_options
from pajax.engines import blocks
from pajax.engines.protocol import Sweeps
from pajax.models.spaces import States
from pajax.records.paths import UMBRELLA
from pajax.records.umbrellas import Umbrella
from tests.reference import FALSE_ALARM, as_words, chi_square_p, prepared

BETA, SWEEPS = 0.8, 24
PAIRS = np.array([(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)])
FACTORS, FIELDS = np.array([1.5, 0.4, 1.0, 0.7, 0.2]), np.array([0.9, -0.3, 0.0, 0.5])


def ising(**options):
    return pajax.ising(PAIRS, FACTORS, FIELDS, **options)


def of_pairs(spins, energy, factors=FACTORS, **options):
    return pajax.hamiltonian(4, spins=spins, terms={"pairs": Term(PAIRS, energy, factors=factors)}, **options)


def of_vectors(components, bent, update="metropolis"):
    terms = {"pairs": Term(PAIRS[:2], lambda s, t: -s @ t, factors=[3, 1])}
    terms |= {"bent": Term([(0, 2)], lambda s, t: -2 * (s @ t) ** 2)} if bent else {}
    return pajax.hamiltonian(3, spins=pajax.unit_vectors(components), terms=terms, update=update)


def dense(count, spins, energy, **options):
    rows = PAIRS.max(1) < count
    term = Term(np.tile(PAIRS[rows], (30, 1)), energy, factors=np.tile(FACTORS[rows] / 30, 30))
    return pajax.hamiltonian(count, spins=spins, terms={"pairs": term}, **options)


def shifted(key, spins):
    return jnp.roll(spins, jax.random.choice(key, jnp.array([-1, 1])))


def alike(s, t):
    return -1.0 * (s == t)


MODELS = {
    "metropolis": ising,
    "heat bath": lambda: ising(update="heat_bath"),
    "dense": lambda: pajax.ising(np.tile(PAIRS, (30, 1)), np.tile(FACTORS / 30, 30), FIELDS),
    "dense swaps": lambda: dense(4, range(3), lambda s, t: np.cos(s + 2 * t), composition=(2, 1, 1)),
    "dense vectors": lambda: dense(3, pajax.unit_vectors(3), lambda s, t: -2 * s @ t),
    "loops": lambda: ising(update=["metropolis", pajax.Loop([(0, 1, 2, 3)] * 2)]),
    "levels": lambda: of_pairs(range(3), lambda s, t: 2 * alike(s, t), None),
    "lookups": lambda: of_pairs(range(3), lambda s, t: np.cos(s + 2 * t)),
    "clusters": lambda: pajax.ising(PAIRS, FACTORS, update="wolff"),
    "potts clusters": lambda: of_pairs(range(3), alike, 1.5 * FACTORS, update="wolff"),
    "swaps": lambda: of_pairs(range(3), lambda s, t: np.cos(s + 2 * t), composition=(2, 1, 1)),
    "flips": lambda: ising(update=pajax.Flip([(0, 1), (1, 2), (2, 3)])),
    "list": lambda: ising(update=[pajax.Proposal(shifted), pajax.Flip([(0, 1), (1, 2)]), pajax.Flip([[3]])]),
    "rotations": lambda: of_vectors(3, False),
    "formulas": lambda: of_vectors(2, True),
    "four components": lambda: of_vectors(4, True),
    "vector clusters": lambda: of_vectors(2, False, "wolff"),
}


def states_and_cells(model, rng):
    """All states, or very many random ones; as they are stored; and a function that sorts plain states into cells."""
    space = model.structure.space
    if isinstance(space, States):
        codes = np.array(list(itertools.product(range(len(space)), repeat=4)))
        codes = codes[model.sites.allows(space.values.array[codes])]
        places = len(space) ** np.arange(4)
        return space.values.array[codes], as_words(codes, len(space)), lambda spins: space.nearest(spins) @ places
    spins = rng.normal(size=(2**21, 3, space.components))
    spins = (spins / np.linalg.norm(spins, axis=2, keepdims=True)).astype(float_dtype())

    def cells(spins):
        return np.digitize((spins * np.roll(spins, 1, 1)).sum(2), [-0.5, 0, 0.5]) @ 4 ** np.arange(3)

    return spins, spins, cells


def balance_p(before, after):
    """Bowker's chi-square test that as many replicas go from each cell to another as come back."""
    flows = np.zeros((1 + max(before.max(), after.max()),) * 2)
    np.add.at(flows, (before, after), 1)
    busy = np.triu(flows + flows.T >= 20, 1)
    return scipy.stats.chi2.sf(((flows - flows.T)[busy] ** 2 / (flows + flows.T)[busy]).sum(), busy.sum())


def p_value(name):
    """Of a population that begins in an umbrella above the canonical energies, and is swept there.

    The smaller of two: for its distribution, and for detailed balance in its last block.
    """
    rng, model = np.random.default_rng(0), prepared(MODELS[name]())[0].cooled_to(1, {})
    states, stored, cells = states_and_cells(model, rng)
    energy = np.asarray(model.energy(states), float)
    stiffness, centre = 1.5 / energy.var(), energy.mean() + energy.std()
    chances = scipy.special.softmax(-BETA * energy - stiffness * (energy - centre) ** 2 / 2)
    if name == "flips":  # which keep the number of spins that are down even or odd
        chances = (chances := chances * (states.prod(1) > 0)) / chances.sum()
    apart, samples = (32, 2**14) if model.system().in_bits else (1, 2**16)  # the replicas of a word share random bits
    (model, settings), everyone = prepared(model, apart * samples, UMBRELLA), np.arange(apart * samples)
    engine, real = settings.engine, float_dtype().type
    umbrella = Umbrella(real(stiffness**0.5), real(centre), real(0.25), np.int32(2))

    def swept(replicas, number, count):
        return engine.advance(
            model, jax.random.key(number), replicas, everyone, real(BETA - 0.25), Sweeps(count), umbrella
        )

    def moved(stored, counts):
        def step(now, number):
            later = swept(now, number, counts[number])
            return later, engine.take(later, apart * everyone[:samples] + everyone[:samples] % apart)

        return jax.lax.scan(step, engine.restore(model, stored), np.arange(len(counts)))[1]

    start = stored[rng.choice(len(stored), len(everyone), p=chances)]
    seen = jax.jit(moved, compiler_options=compiler_options())(start, np.array([0, SWEEPS, 2], np.int32))
    before, after = (cells(settings.system.plain(each)) for each in np.asarray(seen[1:]))
    return min(chi_square_p(after, np.bincount(cells(states), chances)), balance_p(before, after))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_blocks_keep_the_distribution_of_the_umbrella(name, engine):
    assert p_value(name) > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_in_a_fixed_order_they_do_not(name, engine, monkeypatch):
    monkeypatch.setattr(blocks, "Sweeps", lambda count, backwards=False, shared=None: Sweeps(count, shared=shared))
    assert p_value(name) < FALSE_ALARM
