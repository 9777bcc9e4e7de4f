import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pajax.annealing import genealogy, in_cpp, resampling
from pajax.annealing.resampling import RESAMPLINGS, cumulative_copies, owners
from tests.reference import bound

every_scheme = pytest.mark.parametrize("scheme", RESAMPLINGS)
in_both_languages = pytest.mark.parametrize("scheme", [*RESAMPLINGS, "systematic in C++"])


@functools.cache
def compiled(scheme, population):
    draw = RESAMPLINGS.get(scheme, in_cpp.systematic)
    return jax.jit(jax.vmap(lambda key, expected: draw(key, expected, population)))


def copies(scheme, weights):
    """For each row of weights, with a key of its own."""
    population = weights.shape[1]
    weights = weights.astype(np.float32)
    expected = weights * (population / weights.sum(1, keepdims=True))
    ends = compiled(scheme, population)(jax.random.split(jax.random.key(0), len(weights)), expected)
    return np.diff(ends, prepend=0), expected


def awkward_weights(rows, population):
    generator = np.random.default_rng(0)
    weights = np.exp(generator.normal(size=(rows, population)) * generator.uniform(0, 9, (rows, 1)))
    weights *= generator.random((rows, population)) < generator.random((rows, 1))
    weights[np.arange(rows), generator.integers(population, size=rows)] += 1e-3
    return weights


@in_both_languages
def test_sizes_zero_weights_and_bounds(scheme):
    counts, expected = copies(scheme, awkward_weights(4000, 37))
    assert counts.min() >= 0
    assert not counts[expected == 0].any()
    assert scheme == "nearest_integer" or (counts.sum(1) == 37).all()
    assert (
        np.abs(counts - expected).max()
        < {"systematic": 1, "nearest_integer": 1, "stratified": 2}.get(scheme.split()[0], 37) + 1e-4
    )
    assert scheme != "residual" or (counts >= np.floor(expected - 1e-4)).all()


@in_both_languages
def test_unbiased(scheme):
    weights = np.random.default_rng(1).exponential(size=37) + 0.05
    counts, expected = copies(scheme, np.tile(weights, (4000, 1)))
    fraction = expected[0] % 1
    # A count has at least the variance of rounding, even if the sample shows none.
    variance = np.maximum(counts.var(0), fraction * (1 - fraction))
    assert (np.abs(counts.mean(0) - expected[0]) < bound(37) * np.sqrt(variance / 4000)).all()


@in_both_languages
def test_equal_weights_change_nothing(scheme):
    assert (copies(scheme, np.ones((4000, 37)))[0] == 1).all() == (scheme != "multinomial")


@every_scheme
@pytest.mark.parametrize("word", [0, 2**32 - 1])
def test_extreme_uniforms_harm_nothing(scheme, word, monkeypatch):
    monkeypatch.setattr(resampling, "random_words", lambda key, *shape: jnp.full(shape, word, jnp.uint32))
    expected = np.array([0, 0, 2.3, 0, 1.7, 3.999999, 0, 0], np.float32)  # the sum ends below 8
    counts = np.diff(jax.jit(lambda tau: RESAMPLINGS[scheme](None, tau, 8))(expected), prepend=0)
    assert counts.min() >= 0 and not counts[expected == 0].any()
    assert scheme == "nearest_integer" or counts.sum() == 8


@in_both_languages
def test_unbiased_for_five_million_replicas_in_32_bits(scheme):
    population = 5_000_000
    weights = np.tile([0, 0.3, 1.0, 1.45, 2.25], population // 5)[None]
    counts, expected = (array[0].reshape(10, -1, 5) for array in copies(scheme, weights * 0.7))
    assert scheme == "nearest_integer" or counts.sum() == population
    assert not counts[..., 0].any() and counts.min() >= 0
    if scheme.startswith("systematic"):  # one uniform for all, so judge it by its exact property
        assert np.abs(np.cumsum(counts) - np.cumsum(weights)).max() < 1.5
    else:  # no scheme is noisier than Poisson
        totals = expected.sum(1, dtype=float)
        assert (np.abs(counts.sum(1) - totals) <= bound(40) * np.sqrt(totals)).all()


def test_a_large_shortfall_is_spread_over_the_population():
    population = 2**19
    expected = jnp.full(population, 1 + 2.0**-15).at[0].set(0)  # 15 copies too many
    total = cumulative_copies(expected, population)
    steps = np.diff(np.asarray(total.whole) + np.asarray(total.fraction) / 2**32, prepend=0)
    assert (total.whole[-1], total.fraction[-1], steps[0]) == (population, 0, 0)
    np.testing.assert_allclose(steps[1:], 1, atol=1e-3)


def test_copies_and_families_stand_side_by_side():
    generator, family, family_ends = np.random.default_rng(2), np.arange(50), jnp.arange(1, 51)
    for _ in range(20):
        counts = generator.multinomial(50, generator.dirichlet(np.ones(50)))
        ends = jnp.asarray(np.cumsum(counts))
        np.testing.assert_array_equal(owners(ends, 50), np.repeat(np.arange(50), counts))
        family, family_ends = np.repeat(family, counts), genealogy.inherit(family_ends, ends)
        shares = np.unique(family, return_counts=True)[1] / 50
        found = genealogy.family_statistics(family_ends)
        assert found["rho_t"] == pytest.approx(50 * (shares**2).sum())
        assert found["rho_s"] == pytest.approx(50 * np.prod(shares**shares), rel=1e-5)
        assert (found["families"], found["largest_family"]) == (len(shares), round(50 * shares.max()))


def test_a_huge_family_does_not_overflow():
    assert genealogy.family_statistics(jnp.full(100_000, 100_000))["rho_t"] == pytest.approx(100_000)


def test_block_sums_stay_accurate_for_millions_of_replicas():
    ends = jnp.array([0, 7, 7, 64, 3_000_001])
    sums = jax.jit(genealogy.sum_in_blocks)(jnp.full((3_000_001, 1), 0.1), ends)
    np.testing.assert_allclose(sums[:, 0], 0.1 * np.diff(ends, prepend=0), rtol=1e-5)
