import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pajax
from tests.reference import all_states, assert_agrees, assert_identical, assert_thermodynamics, boltzmann, deviations

KEY, CRITICAL = jax.random.key(0), np.log(1 + 2**0.5) / 2


def test_the_records_are_those_of_all_visits_together():
    """The move is known, so every measurement is. The population is frozen at first, and then spreads."""
    target = pajax.Target.from_energy(
        sample=lambda key: (jax.random.randint(key, (), 0, 4) * 1.0, jnp.zeros(())),
        energy=lambda state: 1000 + state[0] * jnp.maximum(state[1] - 2, 0) - 3 * state[1],
        move=lambda key, state, beta: (state[0], state[1] + 1),
        observables={"third": lambda state: jnp.stack([state[1] / 3, 7.0])},
    )
    run = pajax.anneal(KEY, target, [0, 0], population=100, sweeps=1, dwell=9, keep="all", moments=5)
    slope, time = np.asarray(run.states[0], float), np.arange(1.0, 10)[:, None]
    energies, found = (1000 + slope * np.maximum(time - 2, 0) - 3 * time).ravel(), pajax.estimate(run)
    assert found.energy.value[1] == pytest.approx(energies.mean(), rel=1e-7)
    for order in range(2, 6):
        exact = np.mean((energies - energies.mean()) ** order)
        assert found.central_moment("energy", order).value[1] == pytest.approx(exact, rel=1e-3)
    assert found.central_moment("third", 2).value[1] == pytest.approx([time.var() / 9, 0], rel=1e-5)
    bins = jax.tree.map(lambda leaf: np.asarray(leaf[1]), run.histogram)
    levels, counts = np.unique(energies, return_counts=True)
    assert bins.resolved and (bins.lowest + bins.width * np.flatnonzero(bins.counts)).tolist() == levels.tolist()
    assert bins.counts[bins.counts > 0].tolist() == counts.tolist()


@pytest.mark.slow
def test_estimates_reweighting_and_the_overlap_use_the_averages():
    model, betas = pajax.spin_glass(pajax.random_couplings(KEY, (3, 3), "gaussian")), np.linspace(0, 0.8, 9)
    options = {"runs": 32, "population": 256, "sweeps": 3, "overlap": True, "resampling": "nearest_integer"}
    long, short = (pajax.ensemble(KEY, model, betas, dwell=[2] * 8 + [n], **options) for n in (64, 1))
    assert_thermodynamics(pajax.estimate(long), pajax.exact.solve(model, betas), 32)
    assert_thermodynamics(pajax.reweight(long, [0.33, 0.78]), pajax.exact.solve(model, [0.33, 0.78]), 32, slice(None))
    stronger = pajax.reweight(long, 0.7, strengths={"bonds": 1.1})
    assert_agrees(stronger.energy, 1.1 * pajax.exact.solve(model, 0.77).energy, 32)
    states = all_states(9)
    correlations = states.T * boltzmann(model.energy(states), 0.8) @ states
    assert_agrees(pajax.overlap(long, pairs="across").mean_square[-1], np.mean(correlations**2), 32)
    # 64 nearly independent visits would give 8, and an error from 32 runs is known to 13%.
    for measure in (
        lambda runs: pajax.estimate(runs).energy,
        lambda runs: pajax.reweight(runs, 0.79).energy,
        lambda runs: pajax.overlap(runs).mean_square,
    ):
        assert measure(short).error[-1] > 2 * measure(long).error[-1]
    assert list(map(np.shape, jax.tree.leaves(long))) == list(map(np.shape, jax.tree.leaves(short)))


@pytest.mark.slow
def test_a_hundred_visits_at_the_critical_point_give_honest_and_smaller_errors():
    model, betas = pajax.ferromagnet((16, 16)), np.linspace(0, CRITICAL, 45)
    options, exact = {"runs": 200, "population": 1024, "sweeps": 10}, pajax.exact.solve(model, CRITICAL).energy

    def energies(dwell):
        runs = pajax.ensemble(KEY, model, betas, dwell=[1] * 44 + [dwell], **options)
        return pajax.estimate(runs[:, None]).energy[:, -1]

    long, short = energies(100), energies(1)
    assert np.mean(abs(deviations(long, exact)) < 2) >= 0.88
    assert short.error.mean() >= 3 * long.error.mean()


@pytest.mark.slow
def test_a_population_that_relaxes_while_it_dwells_is_doubted():
    """First at a repeated beta, where there are no weights to drift, and then after a quench."""

    def move(key, state, beta, equilibrium):
        width = jax.lax.rsqrt(1 + beta) * jnp.where(equilibrium, 1, 0.8)
        return 0.99 * state + (1 - 0.99**2) ** 0.5 * width * jax.random.normal(key)

    for equilibrium in (True, False):
        moves = jax.tree_util.Partial(move, equilibrium=equilibrium)
        target = pajax.Target.from_energy(sample=jax.random.normal, energy=lambda x: x**2 / 2, move=moves)
        run = pajax.anneal(KEY, target, [0, 0.5, 0.5], population=4096, sweeps=[0, 0, 1], dwell=100)
        assert pajax.estimate(run).doubtful.tolist() == [False, False, not equilibrium]

    quenched = pajax.anneal(KEY, pajax.ferromagnet((32, 32)), [0, 0.1, CRITICAL], population=1024, sweeps=1, dwell=100)
    assert pajax.estimate(quenched).doubtful[-1]


@pytest.mark.slow
def test_dwelling_extends_and_resumes_bit_for_bit(tmp_path):
    model, betas = pajax.ferromagnet((4, 4)), np.linspace(0, 0.5, 6)
    options = {"runs": 2, "population": 64, "sweeps": 2, "keep": "all", "overlap": True}
    whole = pajax.ensemble(KEY, model, betas, dwell=[1, 1, 1, 5, 1, 3], checkpoint=tmp_path, **options)
    warm = pajax.ensemble(KEY, model, betas[:3], **options)
    assert_identical(pajax.extend(warm, model, betas[3:], sweeps=2, dwell=[5, 1, 3]), whole)
    with pytest.raises(ValueError, match="different dwell"):
        pajax.ensemble(KEY, model, betas, dwell=3, checkpoint=tmp_path, **options)
    plain = pajax.ensemble(jax.random.key(1), model, betas, **options)
    merged = pajax.merge(whole, plain)
    assert_agrees(pajax.reweight(merged, 0.45).energy, pajax.exact.solve(model, 0.45).energy, 8)
