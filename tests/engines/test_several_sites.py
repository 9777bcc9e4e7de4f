"""Swaps, flips and proposals on both engines, against the enumeration of a few spins."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from pajax import Flip, Proposal, Term
from pajax.records.paths import CEILING
from tests.reference import as_words, assert_boltzmann, boltzmann, prepared, sweeper

COUNT, RING = 2**14, np.array([[i, (i + 1) % 7] for i in range(7)])
SUBLATTICES = [([5, 0, 3, 2], (1, 2, 1)), ([1, 4, 6], (2, 0, 1))]
TABLE = np.random.default_rng(0).integers(-8, 9, (3, 3, 3)) / 16
EVERY = np.array(list(itertools.product(range(3), repeat=7)))


def ring(penalty=1e8 * np.pi, **options):
    """Its values are the codes less 1. A move's sites share rows, and a state halfway may break the constraint."""
    terms = {
        "triples": Term([[0, 3, 5], [2, 2, 6], [1, 4, 0], [5, 0, 1]], lambda r, s, t: TABLE[r + 1, s + 1, t + 1]),
        "pairs": Term(RING, lambda s, t: s * t - (s > t), factors=np.arange(-3, 4) / 8),
        "hard": Term([[0, 3], [3, 5], [0, 2]], lambda s, t: (s == 1) * (t == -1) + (s == t == -1), strength=penalty),
    }
    return pajax.hamiltonian(7, spins=(-1, 0, 1), terms=terms, **options)


def numbers(states):
    return (states.astype(int) + 1) @ 3 ** np.arange(7)[::-1]


def has_the_composition(codes):
    return np.all([(np.sort(codes[:, at]) == np.repeat(range(3), n)).all(1) for at, n in SUBLATTICES], axis=0)


def test_the_first_states_are_uniform_among_the_allowed_ones():
    model, settings = prepared(ring(composition=SUBLATTICES), COUNT)
    first = jax.jit(lambda key: settings.engine.take(settings.engine.initial(model, key, COUNT), np.arange(COUNT)))
    allowed = has_the_composition(EVERY)
    assert_boltzmann(numbers(settings.system.plain(np.asarray(first(jax.random.key(0))))), allowed / allowed.sum())
    assert model.log_z0 == pytest.approx(np.log(allowed.sum()))


@pytest.mark.parametrize("ceiling", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("move", ["swap", "flip"])
def test_one_state_becomes_the_boltzmann_distribution_of_all_that_it_can_reach(engine, move, ceiling):
    options = {"composition": SUBLATTICES} if move == "swap" else {"update": Flip([[0, 3, 2], [5, 3, 1], [6, 0, 4]])}
    model = ring(64, **options) if ceiling else ring(**options)
    energies, start = model.energy(EVERY - 1), np.array([2, 0, 1, 1, 0, 0, 2])
    reached = has_the_composition(EVERY)
    if move == "flip":
        signs = np.where(np.array([np.isin(range(7), row) for row in options["update"].rows]), -1, 1)
        images = [(start - 1) * signs[list(some)].prod(0) for some in itertools.product([False, True], repeat=3)]
        reached = np.isin(range(len(EVERY)), numbers(np.array(images)))
    assert energies[numbers(start - 1)] < 3
    weights = reached * ((energies <= 3) if ceiling else boltzmann(energies, 1.3))
    moved = sweeper(model.cooled_to(1.3, {}), COUNT, CEILING if ceiling else None)
    stored = moved(as_words(np.tile(start, (COUNT, 1)), 3), -3 if ceiling else 1.3, 60)
    assert_boltzmann(numbers(stored[0]), weights / weights.sum())
    np.testing.assert_allclose(stored[1]["energy"], model.energy(stored[0]), atol=1e-5)


def test_a_flip_negates_unit_vectors():
    terms = {"bond": Term([[0, 1], [1, 2]], lambda s, t: -s @ t), "field": Term([[0]], lambda s: -0.4 * s[1])}
    model = pajax.hamiltonian(3, spins=pajax.unit_vectors(2), terms=terms, update=[Flip([[0, 1]])])
    start = np.float32([[0.6, 0.8], [1, 0], [0.8, 0.6]])
    states = sweeper(model, COUNT)(np.tile(start, (COUNT, 1, 1)), 0.5, 30)[0]
    assert_boltzmann(
        (states[:, 0, 0] < 0) * 1, boltzmann(model.energy(np.stack([start, start * [[-1], [-1], [1]]])), 0.5)
    )


def biased(key, spins):
    """Draws a site's new state from fixed chances, and gives the Hastings ratio."""
    site_key, state_key = jax.random.split(key)
    site, logs = jax.random.randint(site_key, (), 0, 7), jnp.log(jnp.array([0.6, 0.3, 0.1]))
    code = jax.random.categorical(state_key, logs)
    return spins.at[site].set(code - 1.0), logs[spins[site].astype(int) + 1] - logs[code]


@pytest.mark.slow
@pytest.mark.parametrize("ceiling", [False, True])
def test_a_hastings_ratio_makes_up_for_a_bias(ceiling):
    model = ring(1, update=["metropolis", *[Proposal(biased)] * 2])
    energies = model.energy(EVERY - 1)
    weights = 1.0 * (energies <= 1) if ceiling else boltzmann(energies, 1.3)
    moved = sweeper(model, COUNT, CEILING if ceiling else None)
    states = moved(as_words(np.tile(EVERY[energies.argmin()], (COUNT, 1)), 3), -1 if ceiling else 1.3, 100)[0]
    assert_boltzmann(numbers(states), weights / weights.sum())


@pytest.mark.slow
def test_a_proposal_that_rarely_leaves_the_states_is_rejected_then():
    def swap(key, spins):
        return jnp.where(
            jax.random.uniform(key) < 2e-4, -spins, spins.at[jnp.array([0, 2])].set(spins[jnp.array([2, 0])])
        )

    model, start = ring(0, composition=SUBLATTICES, update=[Proposal(swap)]), np.array([2, 0, 1, 1, 0, 0, 2])
    states = sweeper(model, COUNT)(as_words(np.tile(start, (COUNT, 1)), 3), 0.7, 9)[0]
    assert has_the_composition(states + 1).all() and len(np.unique(numbers(states))) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"composition": (2, 2, 2)}, "add up to 6, but it has 7 sites"),
        ({"composition": (3, 4)}, "each of the 3 states"),
        ({"composition": (0.5, 0.25, 0.25)}, "not shares"),
        ({"composition": SUBLATTICES[:1]}, "leaves out the site 1"),
        ({"composition": [*SUBLATTICES, ([3], (1, 0, 0))]}, "site 3 twice"),
        ({"composition": SUBLATTICES, "update": "wolff"}, "breaks the composition"),
        ({"composition": SUBLATTICES, "update": ["metropolis", Flip(RING)]}, "breaks the composition"),
        ({"composition": SUBLATTICES, "update": [Proposal(lambda key, s: s[::-1])]}, "breaks the composition"),
        ({"update": [Proposal(lambda key, s: s + 1)]}, "set of states"),
        ({"update": [Proposal(lambda key, s: s[1:])]}, r"shape \(7,\)"),
        ({"update": [Proposal(lambda key, s: (s + 2) % 3 - 1)]}, "way back"),
        (
            {"update": [Proposal(lambda key, s: jnp.roll(s, jnp.where(jax.random.uniform(key) < 0.7, 1, -1)))]},
            "way back",
        ),
        ({"update": [Proposal(lambda key, s: (biased(key, s)[0], -biased(key, s)[1]))]}, "Hastings ratio"),
        ({"update": [Proposal(lambda key, s: (s, s))]}, "one number"),
        ({"update": [Proposal(lambda key, s: (s, jnp.nan))]}, "gave nan"),
        ({"update": [Flip([[0, 7]])]}, "from 0 to 6"),
        ({"update": ["metropolis", len]}, "a Flip, a Loop or a Proposal"),
    ],
)
def test_a_model_with_a_wrong_move_is_not_built(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ring(**options)


def test_a_flip_needs_negatives_and_distinct_sites():
    with pytest.raises(ValueError, match="no negative"):
        pajax.potts((3,), 3, update=[Flip([[0, 1]])])
    with pytest.raises(ValueError, match="twice"):
        Flip([[1, 1]])


def test_the_memory_of_a_swap_on_xla_is_in_proportion_to_the_rows_at_a_site(on_xla):
    def needed(rows):
        term = pajax.Term(np.random.default_rng(0).integers(0, 12, (rows, 3)), lambda r, s, t: r * s * t)
        model = pajax.hamiltonian(12, spins=(0, 1), terms={"triples": term}, composition=(6, 6))
        anneal = jax.jit(lambda key: pajax.anneal(key, model, [0, 0.1], population=64, sweeps=1).log_q)
        return anneal.lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes

    assert needed(8000) < 5 * needed(2000)
