import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pajax.annealing.pairing import PAIRINGS, choose_pairs, separate_relatives


def plain_repair(family, first, second):
    second = list(second)
    for place, own in enumerate(family[first]):
        if family[second[place]] == own:
            others = (other % len(first) for other in range(place + 1, place + len(first)))
            other = next(o for o in others if own not in (family[first[o]], family[second[o]]))
            second[place], second[other] = second[other], second[place]
    return second


def test_the_repair_is_wangs():
    repair = jax.jit(separate_relatives)
    for seed in range(20):
        generator = np.random.default_rng(seed)
        family = np.sort(np.append(np.zeros(150), generator.integers(1, 2 + seed, size=150))).astype(np.int32)
        first = generator.permutation(300) if seed % 2 else np.arange(300)
        second = generator.permutation(300)
        assert repair(family, first, second, 300).tolist() == plain_repair(family, first, second)


@pytest.mark.parametrize("pairing", PAIRINGS)
def test_pairs_are_unrelated_unless_a_family_exceeds_half(pairing):
    choose, generator, exceeded = jax.jit(choose_pairs, static_argnums=(2, 3)), np.random.default_rng(0), set()
    for seed in range(200):
        size = generator.integers(2, 61)
        sizes = generator.multinomial(size, generator.dirichlet(np.full(8, 0.5)))
        first, second, count = map(np.asarray, choose(jax.random.key(seed), jnp.asarray(sizes.cumsum()), 60, pairing))
        first, second, family = first[:count], second[:count], np.repeat(np.arange(8), sizes)
        assert count == (size // 2 if pairing == "index_shift" else size)
        assert len(set(second)) == count and second.max() < size
        exceeded.add(2 * sizes.max() > size)
        assert 2 * sizes.max() > size or (family[first] != family[second]).all()
    assert exceeded == {True, False}
